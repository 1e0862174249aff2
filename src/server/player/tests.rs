//! Tokens and floods over minutes of paused time.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use http_body_util::Empty;
use hyper::{HeaderMap, Request, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use url::Url;

use crate::channel::rules::Rules;
use crate::platform::clock;
use crate::platform::fetch::simulated::Servers;
use crate::platform::fetch::{Cause, Client};
use crate::platform::metrics::Metrics;
use crate::platform::store::Store;
use crate::server::config::Config;
use crate::server::peer::Peer;
use crate::server::proxy::Proxy;

const FILM: &str = r#"<MPD type="static" mediaPresentationDuration="PT4S"><Period><AdaptationSet contentType="video">
    <SegmentTemplate duration="2" media="$Number$.m4s"/><Representation id="v"/></AdaptationSet></Period></MPD>"#;
const PROTECTED: &str = "origin.headers = { X-Key = 'own' }\nviewer.tokens = ['t']";
const LATENCY: Duration = Duration::from_millis(50);
const MINUTE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mood {
    /// Lets in the proxy's key, and tokens that start with `good`.
    Checking,
    Open,
    Revoking,
    /// Only `origin.test` does, and its backup goes on checking.
    Hanging,
}

#[derive(Debug)]
struct Origin {
    mood: Mutex<Mood>,
    /// The requests that came without the proxy's key.
    asked: Mutex<usize>,
}

impl Servers for Origin {
    fn answer(
        self: Arc<Self>,
        url: Url,
        headers: HeaderMap,
    ) -> BoxFuture<'static, Result<Response<Bytes>, Cause>> {
        let (mood, is_own) = (*self.mood.lock(), headers.contains_key("x-key"));
        *self.asked.lock() += usize::from(!is_own);
        let is_good = url.query().is_some_and(|query| query.contains("t=good")) && mood != Mood::Revoking;
        let status = if is_own || is_good || mood == Mood::Open { 200 } else { 403 };
        let hangs = mood == Mood::Hanging && url.host_str() == Some("origin.test");
        Box::pin(async move {
            sleep(if hangs { MINUTE } else { LATENCY }).await;
            Ok(Response::builder().status(status).body(FILM.into()).unwrap())
        })
    }
}

struct Rig {
    proxy: Arc<Proxy>,
    origin: Arc<Origin>,
}

impl Rig {
    fn new(mood: Mood, rules: &str) -> Self {
        clock::simulated::start_at(jiff::Timestamp::UNIX_EPOCH);
        let origin = Arc::new(Origin { mood: mood.into(), asked: 0.into() });
        let rules = format!("origin.url = 'https://origin.test/'\norigin.stale_for = '2h'\n{rules}");
        let channels = vec![("tv".into(), Rules::parse("tv.toml", rules.as_bytes()).unwrap())];
        let unused = SocketAddr::from(([127, 0, 0, 1], 0));
        let (config, client) = (Config::new(unused, unused), Client::simulated(origin.clone()));
        let proxy = Proxy::new(config, Store::memory(), client, Arc::new(Metrics::new()), None, channels);
        Self { proxy: Arc::new(proxy), origin }
    }

    /// The status that the viewer at `192.0.2.{host}` gets. `query` starts with the session's id.
    async fn ask(&self, host: u8, query: impl AsRef<str>) -> u16 {
        let peer = Peer { proxy: self.proxy.clone(), ip: [192, 0, 2, host].into(), over_cap: false };
        let url = format!("http://proxy.test/v1/dash/tv/film.mpd?session={}", query.as_ref());
        let request = Request::get(url).body(Empty::<Bytes>::new()).unwrap();
        super::handle(&peer, request).await.status().as_u16()
    }

    /// 500 requests a second from one address for 4 s. Gives how many reached the origin.
    async fn flood(&self, query: impl Fn(u32) -> String) -> usize {
        let before = self.asked();
        let one = async |n: u32| {
            sleep(Duration::from_millis(2) * n).await;
            self.ask(66, query(n)).await
        };
        assert!(join_all((0..2000).map(one)).await.contains(&503));
        self.asked() - before
    }

    fn asked(&self) -> usize {
        *self.origin.asked.lock()
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_is_checked_once_and_again_every_few_minutes() {
    let rig = Rig::new(Mood::Checking, PROTECTED);
    assert_eq!(join_all((0..20).map(|n| rig.ask(1, format!("s{n}&t=good")))).await, [200; 20]);
    sleep(MINUTE).await;
    assert_eq!((rig.ask(1, "s0&t=good").await, rig.asked()), (200, 1));
    sleep(2 * MINUTE).await;
    assert_eq!((rig.ask(1, "s0&t=good").await, rig.asked()), (200, 2));

    *rig.origin.mood.lock() = Mood::Revoking;
    sleep(3 * MINUTE).await;
    for _ in 0..2 {
        assert_eq!((rig.ask(1, "s0&t=good").await, rig.asked()), (403, 3));
    }
}

#[tokio::test(start_paused = true)]
async fn a_pass_outlasts_an_origin_that_hangs_and_a_new_token_gets_none() {
    let rig = Rig::new(Mood::Checking, PROTECTED);
    assert_eq!(rig.ask(1, "s&t=good").await, 200);
    *rig.origin.mood.lock() = Mood::Hanging;
    for _ in 0..10 {
        sleep(MINUTE).await;
        let began = Instant::now();
        assert_eq!(rig.ask(1, "s&t=good").await, 200);
        assert!(began.elapsed() <= Duration::from_secs(2), "{:?}", began.elapsed());
    }
    assert_eq!(rig.ask(1, "s&t=good-new").await, 504);
    sleep(60 * MINUTE).await;
    assert_eq!(rig.ask(1, "s&t=good").await, 504);
}

#[tokio::test(start_paused = true)]
async fn a_backup_checks_tokens_while_the_origin_is_down() {
    let rig = Rig::new(Mood::Hanging, &format!("origin.backups = ['https://backup.test/']\n{PROTECTED}"));
    assert_eq!([rig.ask(1, "s&t=good").await, rig.ask(1, "s&t=bad").await], [200, 403]);
}

#[tokio::test(start_paused = true)]
async fn made_up_tokens_neither_flood_the_origin_nor_keep_viewers_out() {
    let rig = Rig::new(Mood::Checking, PROTECTED);
    assert_eq!(rig.ask(66, "neighbour&t=good").await, 200);
    let viewers = async {
        sleep(Duration::from_secs(2)).await;
        let audience = join_all((0..500).map(|n| rig.ask(1, format!("s{n}&t=good{n}")))).await;
        assert_eq!(audience, [200; 500]);
        assert_eq!(rig.ask(66, "neighbour&t=good").await, 200);
        assert_eq!(rig.ask(66, "neighbour&t=good-renewed").await, 200);
    };
    let (asked, ()) = tokio::join!(biased; rig.flood(|n| format!("x&t=bad{n}")), viewers);
    assert!(asked - 501 < 250, "{asked}");
    sleep(Duration::from_secs(2)).await;
    assert_eq!(rig.ask(66, "late&t=good-late").await, 200);
}

#[tokio::test(start_paused = true)]
async fn made_up_queries_do_not_flood_the_origin_even_with_a_good_token() {
    for (mood, rules) in [(Mood::Open, ""), (Mood::Checking, PROTECTED)] {
        let rig = Rig::new(mood, rules);
        let viewers = async {
            sleep(Duration::from_secs(3)).await;
            assert_eq!(rig.ask(1, "s&t=good&start=5").await, 200);
            assert_eq!(rig.ask(66, "x&t=good&q=0").await, 200);
        };
        let (asked, ()) = tokio::join!(biased; rig.flood(|n| format!("x&t=good&q={n}")), viewers);
        assert!(asked < 400, "{mood:?}: {asked}");
    }
}

#[tokio::test(start_paused = true)]
async fn tokens_that_the_rules_do_not_name_are_limited_only_when_the_origin_refuses_them() {
    let rig = Rig::new(Mood::Checking, "");
    let audience = join_all((0..600).map(|n| rig.ask(1, format!("s{n}&t=good{n}")))).await;
    assert_eq!(audience, [200; 600]);
    let asked = rig.flood(|n| format!("x&t=bad{n}")).await;
    assert!(asked < 250, "{asked}");
}
