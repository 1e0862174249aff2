//! Tokens, floods and caps over minutes of paused time.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use http_body_util::{BodyExt, Empty};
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
use crate::server::admin::Admin;
use crate::server::config::Config;
use crate::server::peer::Peer;
use crate::server::proxy::Proxy;

const FILM: &str = r#"<MPD type="static" mediaPresentationDuration="PT4S"><Period><AdaptationSet contentType="video">
    <SegmentTemplate duration="2" media="$Number$.m4s"/><Representation id="v"/></AdaptationSet></Period></MPD>"#;
const LIVE: &str = r#"<MPD type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z" minimumUpdatePeriod="PT2S"
    timeShiftBufferDepth="PT20S"><Period id="p" start="PT0S"><AdaptationSet contentType="video">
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
    /// Has no MPD at all.
    Empty,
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
        let status = if url.path().starts_with("/nothing") || mood == Mood::Empty { 404 } else { status };
        let body = if url.path() == "/live.mpd" { LIVE } else { FILM };
        let hangs = mood == Mood::Hanging && url.host_str() == Some("origin.test");
        Box::pin(async move {
            sleep(if hangs { MINUTE } else { LATENCY }).await;
            Ok(Response::builder().status(status).body(body.into()).unwrap())
        })
    }
}

struct Rig {
    proxy: Arc<Proxy>,
    origin: Arc<Origin>,
}

impl Rig {
    fn new(mood: Mood, rules: &str) -> Self {
        Self::with(mood, rules, |_| {})
    }

    fn with(mood: Mood, rules: &str, configure: impl FnOnce(&mut Config)) -> Self {
        clock::simulated::start_at(jiff::Timestamp::UNIX_EPOCH);
        let origin = Arc::new(Origin { mood: mood.into(), asked: 0.into() });
        let rules = format!("origin.url = 'https://origin.test/'\norigin.stale_for = '2h'\n{rules}");
        let channels = vec![("tv".into(), Rules::parse("tv.toml", rules.as_bytes()).unwrap())];
        let unused = SocketAddr::from(([127, 0, 0, 1], 0));
        let (mut config, client) = (Config::new(unused, unused), Client::simulated(origin.clone()));
        configure(&mut config);
        let proxy = Proxy::new(config, Store::memory(), client, Arc::new(Metrics::new()), None, channels);
        Self { proxy: Arc::new(proxy), origin }
    }

    /// The status that the viewer at `192.0.2.{host}` gets. `query` starts with the session's id.
    async fn ask(&self, host: u8, query: impl AsRef<str>) -> u16 {
        self.get(host, "player", &format!("dash/tv/film.mpd?session={}", query.as_ref())).await
    }

    /// `path` follows `/v1/`.
    async fn get(&self, host: u8, user_agent: &str, path: &str) -> u16 {
        let peer = Peer { proxy: self.proxy.clone(), ip: [192, 0, 2, host].into(), over_cap: false };
        let request = Request::get(format!("http://proxy.test/v1/{path}")).header("user-agent", user_agent);
        super::handle(&peer, request.body(Empty::<Bytes>::new()).unwrap()).await.status().as_u16()
    }

    /// How many of `count` new sessions that caller is given.
    async fn start_sessions(&self, host: u8, user_agent: &str, count: usize) -> usize {
        let mut started = 0;
        for _ in 0..count {
            let path = format!("dash/tv/film.mpd?session={}", fastrand::u64(..));
            started += usize::from(self.get(host, user_agent, &path).await == 200);
        }
        started
    }

    /// The channel, as the admin API lists it.
    async fn channel(&self) -> serde_json::Value {
        let request = Request::get("/api/v1/channels").header("host", "localhost").body("".into()).unwrap();
        let body = Admin::new(self.proxy.clone()).handle(request).await.into_body().collect().await.unwrap();
        serde_json::from_slice::<serde_json::Value>(&body.to_bytes()).unwrap()["channels"][0].take()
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

#[tokio::test(start_paused = true)]
async fn made_up_paths_neither_flood_the_origin_nor_start_sessions_nor_keep_viewers_out() {
    for route in ["dash", "session"] {
        let rig = Rig::new(Mood::Open, "");
        let scan = async |n: u32| {
            sleep(Duration::from_millis(2) * n).await;
            // The second half asks for the same paths again.
            rig.get(66, "scanner", &format!("{route}/tv/nothing/{}.mpd?session=s{n}", n % 1000)).await
        };
        let viewers = async {
            sleep(Duration::from_secs(3)).await;
            assert_eq!(rig.get(66, "player", "dash/tv/a.mpd?session=neighbour").await, 200);
            assert_eq!(rig.get(1, "scanner", "dash/tv/b.mpd?session=stranger").await, 200);
        };
        let (statuses, ()) = tokio::join!(biased; join_all((0..2000).map(scan)), viewers);
        assert!(statuses.iter().all(|status| [404, 503].contains(status)));
        assert!(rig.asked() < 250, "{route}: {}", rig.asked());
        let channel = rig.channel().await;
        assert_eq!((&channel["health"], &channel["sessions"]), (&"ok".into(), &2.into()));
        assert_eq!(channel["streams"].as_array().unwrap().len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn made_up_paths_evict_no_stream() {
    let rig = Rig::with(Mood::Open, "", |config| config.caps.stream_cache_bytes = 64 << 10);
    assert_eq!(rig.ask(1, "s").await, 200);
    for n in 0..1000 {
        assert_eq!(rig.get(66, "scanner", &format!("dash/tv/nothing/{n}.mpd?session=x")).await, 404);
    }
    assert_eq!(rig.channel().await["streams"][0]["path"], "film.mpd");
}

#[tokio::test(start_paused = true)]
async fn a_crowd_that_waits_for_a_stream_to_begin_is_no_flood() {
    let rig = Rig::new(Mood::Empty, "");
    for _ in 0..3 {
        assert_eq!(join_all((0..500).map(|n| rig.ask(1, format!("s{n}")))).await, [404; 500]);
        assert_eq!(rig.get(1, "player", "dash/tv/other.mpd?session=s").await, 404);
        sleep(Duration::from_secs(1)).await;
    }
    *rig.origin.mood.lock() = Mood::Open;
    assert_eq!(join_all((0..500).map(|n| rig.ask(1, format!("s{n}")))).await, [200; 500]);
}

#[tokio::test(start_paused = true)]
async fn the_last_of_each_cap_on_sessions_is_kept_from_a_client_that_has_many() {
    let held: fn(&mut Config) = |config| config.caps.sessions = 200;
    for cap in [held, |config| config.max_new_sessions = 200] {
        let rig = Rig::with(Mood::Open, "", cap);
        assert_eq!(rig.start_sessions(66, "script", 300).await, 160);
        assert_eq!(rig.start_sessions(66, "phone", 10).await, 10);
        assert_eq!(rig.start_sessions(66, "television", 15).await, 10);
        assert_eq!(rig.start_sessions(1, "phone", 10).await, 10);
        assert_eq!(rig.start_sessions(2, "phone", 15).await, 10);

        sleep(60 * MINUTE).await;
        rig.proxy.sessions.sweep();
        assert_eq!(rig.start_sessions(1, "phone", 300).await, 160);
        assert_eq!(rig.start_sessions(66, "script", 10).await, 10);
    }
}

#[tokio::test(start_paused = true)]
async fn while_memory_is_short_only_new_viewers_are_refused() {
    let rig = Rig::new(Mood::Open, "");
    assert_eq!(rig.ask(1, "current").await, 200);
    rig.proxy.sessions.set_short_of_memory(true);
    assert_eq!([rig.ask(1, "current").await, rig.ask(2, "new").await], [200, 503]);
    rig.proxy.sessions.set_short_of_memory(false);
    assert_eq!(rig.ask(2, "new").await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_channel_that_is_refused_from_the_start_is_failing_and_says_why() {
    for (mood, status) in [(Mood::Checking, 403), (Mood::Empty, 404)] {
        let rig = Rig::new(mood, "");
        assert_eq!(rig.ask(1, "s").await, status);
        let channel = rig.channel().await;
        assert_eq!(channel["health"], "failing");
        assert!(channel["streams"][0]["error"].as_str().unwrap().contains(&status.to_string()), "{channel}");
        sleep(MINUTE).await;
        assert_eq!(rig.channel().await["health"], "idle");
    }
}

#[tokio::test(start_paused = true)]
async fn a_title_that_has_worked_tells_a_made_up_path_from_an_origin_that_refuses_all() {
    let rig = Rig::new(Mood::Open, "");
    assert_eq!(rig.ask(1, "s").await, 200);
    sleep(MINUTE).await;
    assert_eq!(rig.get(66, "scanner", "dash/tv/nothing/a.mpd?session=x").await, 404);
    assert_eq!(rig.channel().await["health"], "ok");

    sleep(MINUTE).await;
    *rig.origin.mood.lock() = Mood::Checking;
    assert_eq!(rig.get(1, "player", "dash/tv/other.mpd?session=t").await, 403);
    for _ in 0..60 {
        assert_eq!(rig.channel().await["health"], "failing");
        sleep(Duration::from_secs(2)).await;
    }
    *rig.origin.mood.lock() = Mood::Open;
    sleep(Duration::from_secs(4)).await;
    let channel = rig.channel().await;
    assert_eq!(channel["health"], "ok");
    assert!(!channel.to_string().contains("403"), "{channel}");
}

#[tokio::test(start_paused = true)]
async fn a_live_origin_that_is_back_shows_as_ok_though_its_viewers_have_left() {
    let rig = Rig::new(Mood::Open, "");
    let watch = async || rig.get(1, "player", "dash/tv/live.mpd?session=s").await;
    sleep(MINUTE).await;
    assert_eq!(watch().await, 200);
    *rig.origin.mood.lock() = Mood::Empty;
    sleep(Duration::from_secs(2)).await;
    assert_eq!(watch().await, 404);
    for _ in 0..60 {
        sleep(Duration::from_secs(2)).await;
        assert_eq!(rig.channel().await["health"], "failing");
    }
    *rig.origin.mood.lock() = Mood::Open;
    sleep(Duration::from_secs(5)).await;
    let channel = rig.channel().await;
    assert_eq!((&channel["health"], &channel["streams"][0]["error"]), (&"ok".into(), &().into()));
}
