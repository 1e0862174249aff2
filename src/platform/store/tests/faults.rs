//! The store while Redis is stopped, paused, emptied, full, failed over or flooded.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::rig::{Redis, Watched, until};
use super::*;

/// Waits until the store has told its callers to write back, and takes writes again.
async fn until_renewed(store: &Store, before: u32) {
    until("the generation rises", async || generation(store) > before).await;
    until_writable(store).await;
}

async fn until_writable(store: &Store) {
    until("a write is taken", async || write(store, "after").await.is_ok()).await;
}

/// Closes the store's connection, and waits until it has another.
async fn reconnect(store: &Store, redis: &Redis) {
    redis.run("CLIENT KILL TYPE normal");
    until_writable(store).await;
}

fn as_proxy(redis: &Redis) -> String {
    format!("redis://proxy:secret@127.0.0.1:{}", redis.port)
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_may_start_later_and_restart() {
    let mut redis = Redis::start("").await;
    redis.process.kill();
    let store = Store::open(&redis.url(), |_| {}).await.unwrap();
    // The first start loses nothing, since nothing had been written.
    for expected in [1, 2] {
        until("the probe notices", async || !store.is_up()).await;
        let error = write(&store, "key").await.unwrap_err().to_string();
        assert!(error.contains(&format!("127.0.0.1:{} is away", redis.port)), "{error}");
        redis.restart().await;
        until_writable(&store).await;
        assert_eq!(generation(&store), expected);
        redis.process.kill();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn only_the_first_call_waits_for_a_paused_redis_and_nothing_is_lost() {
    for user in [documented_user().as_str(), MINIMAL_USER] {
        let redis = Redis::start(user).await;
        let store = Store::open(&as_proxy(&redis), |_| {}).await.unwrap();
        until_writable(&store).await;
        redis.process.signal("STOP");
        until("a call fails", async || write(&store, "key").await.is_err()).await;
        let at_once = futures_util::FutureExt::now_or_never(write(&store, "key"));
        assert!(matches!(at_once, Some(Err(StoreError::Away { .. }))));
        // By the end of this wait the probe has tried a second connection.
        assert!(!store.recovered(Slot::of("key"), Instant::now() + HOUR).await);
        redis.process.signal("CONT");
        until_writable(&store).await;
        assert_eq!(generation(&store), 1);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_new_connection_is_a_loss_only_if_redis_will_not_say_that_it_is_the_same_process() {
    for (user, expected) in [(documented_user().as_str(), 1), (MINIMAL_USER, 2)] {
        let redis = Redis::start(user).await;
        let store = open(&as_proxy(&redis)).await;
        reconnect(&store, &redis).await;
        assert_eq!(generation(&store), expected);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_older_snapshot_is_a_loss_though_it_has_the_marker() {
    let mut redis = Redis::start("enable-debug-command yes").await;
    let store = open(&redis.url()).await;
    redis.run("SAVE");
    write(&store, "key").await.unwrap();
    redis.process.kill();
    redis.restart().await;
    until_renewed(&store, 1).await;

    // The same process goes back, as an old master does when it copies a new one.
    let count = || {
        let markers: Vec<String> = redis.ask("KEYS dashsplice:marker:*").unwrap();
        markers.iter().map(|key| redis.ask::<u32>(&format!("HGET {key} count")).unwrap()).sum::<u32>()
    };
    redis.run("SAVE");
    let saved = count();
    until("the probe counts on", async || count() > saved).await;
    redis.run("DEBUG RELOAD NOSAVE");
    until_renewed(&store, 2).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_replica_notices_an_emptied_redis() {
    let redis = Redis::start("").await;
    let stores = [open(&redis.url()).await, open(&redis.url()).await];
    let generations = stores.each_ref().map(generation);
    redis.run("FLUSHALL");
    for (store, before) in stores.iter().zip(generations) {
        until_renewed(store, before).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_full_redis_is_noticed_and_stays_readable() {
    let redis = Redis::start("").await;
    let store = open(&redis.url()).await;
    write(&store, "key").await.unwrap();
    redis.run("CONFIG SET maxmemory 1");
    assert!(matches!(write(&store, "other").await, Err(StoreError::Refused { .. })));
    assert!(store.get("key", "field").await.unwrap().is_some());
    let newcomer = open(&redis.url()).await;
    assert!(newcomer.get("key", "field").await.unwrap().is_some());
    assert!(store.is_full() && store.is_up());
    until("a replica that writes nothing notices", async || newcomer.is_full()).await;
    redis.run("CONFIG SET maxmemory 0");
    until("both see that it has room", async || !store.is_full() && !newcomer.is_full()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinel_failover_is_followed_though_the_old_master_lives() {
    let Watched { master, replica, mut sentinel } = Watched::start().await;
    let absent = rig::free_port();
    let store = open(&format!("redis+sentinel://127.0.0.1:{absent},127.0.0.1:{}/main", sentinel.port)).await;
    exercise(&store, "key").await;
    let before = generation(&store);
    // The Sentinel cannot demote it, so nothing but asking shows that it has been replaced.
    master.run("ACL SETUSER default -slaveof -replicaof -client");
    until("the failover starts", async || sentinel.ask::<()>("SENTINEL FAILOVER main").is_ok()).await;
    until_renewed(&store, before).await;

    sentinel.process.kill();
    let before = generation(&store);
    reconnect(&store, &replica).await;
    assert_eq!(generation(&store), before);
    write(&store, "moved").await.unwrap();
    let holds = |redis: &Redis| redis.ask::<bool>("EXISTS dashsplice:moved").unwrap();
    assert!(holds(&replica) && !holds(&master));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinel_failover_is_followed_while_another_replica_is_still_catching_up() {
    let old = Redis::start("").await;
    let heir = Redis::start(&format!("replicaof 127.0.0.1 {}", old.port)).await;
    let laggard = Redis::start(&format!("replicaof 127.0.0.1 {}\nreplica-priority 0", old.port)).await;
    for replica in [&heir, &laggard] {
        replica.until_it_says("INFO replication", "master_link_status:up").await;
    }
    let sentinel = Redis::start(&format!("sentinel monitor main 127.0.0.1 {} 1", old.port)).await;
    let store = open(&format!("redis+sentinel://127.0.0.1:{}/main", sentinel.port)).await;
    // The failover cannot end, since nothing can copy the heir.
    heir.run("ACL SETUSER default -psync -sync");
    until("the Sentinel knows both replicas", async || {
        let replicas: Vec<HashMap<String, String>> = sentinel.ask("SENTINEL REPLICAS main").unwrap();
        replicas.iter().filter(|replica| replica["master-link-status"] == "ok").count() == 2
    })
    .await;
    until("the failover starts", async || sentinel.ask::<()>("SENTINEL FAILOVER main").is_ok()).await;
    until_renewed(&store, 1).await;
    assert!(heir.ask::<bool>("EXISTS dashsplice:after").unwrap());
    let record: HashMap<String, String> = sentinel.ask("SENTINEL MASTER main").unwrap();
    assert_eq!(record["port"], old.port.to_string());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_burst_is_not_taken_for_an_outage() {
    const CALLS: usize = 100_000;
    static REPORTED: AtomicUsize = AtomicUsize::new(0);
    let redis = Redis::start("").await;
    let report = |_: Result<_, &_>| _ = REPORTED.fetch_add(1, Ordering::Relaxed);
    // Far less than the whole burst takes, and more than a loaded machine stalls for.
    let store = Store::open(&format!("{}?timeout_ms=3000", redis.url()), report).await.unwrap();
    let mut calls = tokio::task::JoinSet::new();
    for number in 0..CALLS {
        let store = store.clone();
        calls.spawn(async move { write(&store, &number.to_string()).await });
    }
    for error in calls.join_all().await.into_iter().filter_map(Result::err) {
        assert!(error.to_string().contains("with the wait for a turn"), "{error}");
    }
    assert_eq!((REPORTED.load(Ordering::Relaxed), generation(&store)), (CALLS, 1));
    write(&store, "after").await.unwrap();
}
