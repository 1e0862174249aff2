//! What each call means, and how values and URLs are read.

mod cluster;
mod faults;
mod forms;
mod outbox;
mod rig;
mod simulation;

use std::io::Write;

use futures_util::future::join_all;

use super::address::Topology;
use super::*;
use outbox::exercise_queues;
use rig::Redis;

const HOUR: Duration = Duration::from_secs(3600);

/// A user beside the default one, which the tests keep for themselves. These rights are enough to run.
const MINIMAL_USER: &str = "user proxy on >secret ~dashsplice:* +eval +hget +hgetall +hset +hdel +pttl +pexpire \
                            +select +ping +cluster|slots";

/// The same user, with the rights that the manual lists.
fn documented_user() -> String {
    let manual = std::fs::read_to_string("docs/operate/failures.md").unwrap();
    let rights = manual.split('`').find(|code| code.starts_with("~dashsplice:*")).unwrap();
    format!("user proxy on >secret {rights}")
}

/// A loaded machine must not pass for an outage.
fn patient(url: &str) -> String {
    format!("{url}{}timeout_ms=20000", if url.contains('?') { '&' } else { '?' })
}

async fn open(url: &str) -> Store {
    let store = Store::open(&patient(url), |_| {}).await.unwrap();
    rig::until("the store is up", async || store.is_up()).await;
    store
}

async fn write(store: &Store, key: &str) -> Result<(), StoreError> {
    store.put(key, &[("field", b"value")], HOUR).await
}

fn generation(store: &Store) -> u32 {
    store.generation(Slot::of("key"))
}

/// Uses every call, whatever form of Redis is behind `store`.
async fn exercise(store: &Store, key: &str) {
    assert_eq!(store.get(key, "a").await.unwrap(), None);
    store.put(key, &[("a", b"\0\xff"), ("b", b"")], HOUR).await.unwrap();
    assert_eq!(store.get(key, "a").await.unwrap().unwrap(), b"\0\xff");
    assert_eq!(store.put_if_absent(key, "b", b"late", HOUR).await.unwrap().unwrap(), b"");
    assert_eq!(store.put_if_absent(key, "c", b"first", HOUR).await.unwrap(), None);

    assert!(!store.swap(key, Some(b""), &[("version", b"0")], HOUR).await.unwrap());
    assert!(store.swap(key, None, &[("version", b"1")], HOUR).await.unwrap());
    assert!(!store.swap(key, None, &[("c", b"lost")], HOUR).await.unwrap());
    assert!(!store.swap(key, Some(b"0"), &[("c", b"lost")], HOUR).await.unwrap());
    assert!(store.swap(key, Some(b"1"), &[("version", b"2"), ("d", b"won")], HOUR).await.unwrap());

    store.put_missing(key, &[("c", b"lost"), ("e", b"missing")], HOUR).await.unwrap();
    assert_eq!(store.get(key, "e").await.unwrap().unwrap(), b"missing");

    store.remove(key, &[]).await.unwrap();
    store.remove(key, &["a", "b", "e", "absent"]).await.unwrap();
    let left =
        [("c", "first"), ("version", "2"), ("d", "won")].map(|(field, value)| (field.into(), value.into()));
    assert_eq!(store.get_all(key).await.unwrap(), HashMap::from(left));
}

#[tokio::test]
async fn memory_keeps_nothing_and_every_write_wins() {
    let store = Store::open("memory", |_| {}).await.unwrap();
    assert!(!store.is_shared() && store.generation(Slot::of("key")) == 1);
    write(&store, "key").await.unwrap();
    assert!(store.get_all("key").await.unwrap().is_empty());
    assert_eq!(store.put_if_absent("key", "field", b"other", HOUR).await.unwrap(), None);
    assert!(store.swap("key", Some(b"any"), &[], HOUR).await.unwrap());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lifetime_grows_and_never_shrinks() {
    let redis = Redis::start("").await;
    let store = open(&redis.url()).await;
    let hours = || (redis.ask::<f64>("TTL dashsplice:key").unwrap() / 3600.0).round();
    store.put("key", &[], HOUR).await.unwrap();
    assert!(!redis.ask::<bool>("EXISTS dashsplice:key").unwrap());
    write(&store, "key").await.unwrap();
    assert_eq!(hours(), 1.0);
    store.put("key", &[], 3 * HOUR).await.unwrap();
    store.put_if_absent("key", "other", b"", Duration::ZERO).await.unwrap();
    store.swap("key", None, &[], HOUR).await.unwrap();
    assert_eq!(hours(), 3.0);
    store.put("key", &[], Duration::MAX).await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn racing_writers_agree_on_the_first() {
    let redis = Redis::start("").await;
    let stores = [open(&redis.url()).await, open(&redis.url()).await];
    let race =
        async |n: u8| stores[usize::from(n % 2)].put_if_absent("key", "field", &[n], HOUR).await.unwrap();
    let answers = join_all((0..50).map(race)).await;
    let winner = answers.iter().position(Option::is_none).unwrap() as u8;
    assert_eq!(answers.iter().filter(|answer| **answer == Some(vec![winner])).count(), 49);
}

#[test]
fn slots_are_those_of_another_client() {
    let random = || std::iter::repeat_with(|| fastrand::char('z'..'ÿ')).take(fastrand::usize(..60)).collect();
    let tagged = ["", "{a}", "b{a}c", "{}{a}", "{{a}}", "{a}{b}", "}{", "{a"].map(String::from);
    for key in std::iter::repeat_with(random).take(1000).chain(tagged) {
        let ours = redis::cluster_routing::Slot::new(Slot::of(&key).index() as u16);
        assert_eq!(ours, Some(redis::cluster_routing::Slot::for_key(format!("dashsplice:{key}"))), "{key}");
    }
}

#[test]
fn values_survive_packing() {
    let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(200_000).collect();
    for text in [String::new(), "ab".repeat(100_000), noise] {
        let packed = pack(&text);
        assert_eq!((packed[0], packed.capacity()), (1, packed.len()));
        assert_eq!(unpack::<String>(&packed).unwrap(), text);
    }
}

#[test]
fn bad_values_are_refused_in_words() {
    let refusal = |bytes: &[u8]| unpack::<Vec<u32>>(bytes).unwrap_err().to_string();
    assert!(refusal(&[2, 0]).contains("format 2, which only a later release reads"));
    let whole = pack(&(0..1000).collect::<Vec<u32>>());
    for damaged in [&[][..], &[0], &[1], &[1, 0xff], &whole[..whole.len() / 2], &pack(&"text")] {
        assert!(refusal(damaged).contains("damaged"));
    }
    let mut bomb = flate2::write::DeflateEncoder::new(vec![1], flate2::Compression::fast());
    bomb.write_all(&vec![b' '; 65 << 20]).unwrap();
    assert!(refusal(&bomb.finish().unwrap()).contains("beyond 64 MiB"));
}

#[test]
fn urls_give_nodes_and_logins() {
    let single = Address::parse("rediss://me:p%2Fa@ss@[::1]/3").unwrap();
    assert_eq!(single.nodes, [transport::Node { host: "::1".into(), port: 6379 }]);
    let login = &single.login;
    assert_eq!((login.username(), login.password(), login.db()), (Some("me"), Some("p/a@ss"), 3));
    assert!(single.tls.is_some());

    let watched = Address::parse("redis+sentinel://:a@one,two:7/main/2?sentinel_password=b+c").unwrap();
    assert_eq!((watched.place().as_str(), watched.login.db()), ("one:26379,two:7", 2));
    let Topology::Sentinel { master, login } = watched.topology else { panic!("not Sentinel") };
    assert_eq!((master.as_str(), login.password()), ("main", Some("b+c")));
}

#[test]
fn bad_urls_are_refused_without_their_password() {
    for url in [
        "",
        "secret",
        "http://:secret@host",
        "redis://:secret@",
        "redis://secret@host",
        "redis://:secret@host:port",
        "redis://:secret/x@host",
        "redis://:secret?x@host",
        "redis://:secret%ff@host",
        "redis://:secret@one,two",
        "redis://:secret@host/first",
        "redis://:secret@host?ca=file",
        "redis://:secret@host?timeout_ms=0",
        "redis://host?password=secret",
        "rediss://:secret@host?ca=absent.pem",
        "rediss://:secret@host?ca=Cargo.toml",
        "redis+sentinel://:secret@host",
        "redis+cluster://:secret@host/1",
    ] {
        let error = Address::parse(url).err().unwrap_or_else(|| panic!("{url} was accepted"));
        assert!(!format!("{error} {error:?}").contains("secret"), "{error}");
    }
}
