//! What a replica can reach by HTTP: the origin, the ad server, the ads' host and a tracker.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::{HeaderMap, Response, StatusCode};
use parking_lot::Mutex;
use url::Url;

use crate::platform::fetch::Cause;
use crate::platform::fetch::simulated::Servers;
use crate::testing::{ad_text, ad_url};

/// Each ad's name, length and segment length, in milliseconds.
pub const ADS: [(&str, i128, i128); 7] = [
    ("a", 10_000, 2000),
    ("b", 15_015, 2002),
    ("long", 12_000, 6000),
    ("d", 5200, 1000),
    ("e", 29_960, 1920),
    ("short", 4000, 2000),
    ("slate", 4000, 1000),
];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Condition {
    #[default]
    Well,
    Errs,
    Hangs,
}

type Page = Box<dyn FnMut(&Url) -> Option<String> + Send>;

pub struct World {
    /// The MPD at a URL of `origin.test` or `backup.test`.
    pub mpd: Page,
    /// The names of the ads in the next answer.
    pub pod: Box<dyn FnMut() -> Vec<&'static str> + Send>,
    /// Served in place of anything else, by URL less its query.
    pub files: BTreeMap<String, Vec<u8>>,
    /// Where each URL that has moved now is.
    pub redirects: BTreeMap<String, String>,
    pub origin: Condition,
    pub ad_server: Condition,
    /// Of a request, and of its answer.
    pub latency: Range<Duration>,
    /// Each request that has arrived at the ad server, and at the tracker.
    pub ad_calls: Vec<Url>,
    pub beacons: Vec<Url>,
}

pub type SharedWorld = Arc<Mutex<World>>;

impl World {
    pub fn new(mpd: impl FnMut(&Url) -> Option<String> + Send + 'static) -> SharedWorld {
        Arc::new(Mutex::new(Self {
            mpd: Box::new(mpd),
            pod: Box::new(|| vec!["short", "d"]),
            files: BTreeMap::new(),
            redirects: BTreeMap::new(),
            origin: Condition::Well,
            ad_server: Condition::Well,
            latency: Duration::from_millis(1)..Duration::from_millis(2),
            ad_calls: Vec::new(),
            beacons: Vec::new(),
        }))
    }

    fn answer(&mut self, url: &Url) -> (Condition, Option<String>) {
        match (url.host_str().unwrap(), url.path()) {
            ("origin.test" | "backup.test", path) if !path.ends_with(".mpd") => (Condition::Well, None),
            ("origin.test", _) => (self.origin, (self.mpd)(url)),
            ("backup.test", _) => (Condition::Well, (self.mpd)(url)),
            ("ads.test", "/vast") => {
                self.ad_calls.push(url.clone());
                (self.ad_server, Some(vast(&(self.pod)(), url.query().unwrap_or_default())))
            }
            ("ads.test", _) => {
                let ad = ADS.iter().find(|(name, ..)| ad_url(name) == url.as_str());
                (Condition::Well, ad.map(|&(_, length, segment)| ad_text(length, segment)))
            }
            _ => {
                self.beacons.push(url.clone());
                (Condition::Well, Some(String::new()))
            }
        }
    }

    fn delay(&self) -> Duration {
        self.latency.start + (self.latency.end - self.latency.start).mul_f64(fastrand::f64())
    }
}

/// Each ad has an impression that repeats the call's query, and adds the ad's place.
fn vast(pod: &[&str], query: &str) -> String {
    let ad = |(index, name): (usize, &&str)| {
        format!(
            r#"<Ad id="{name}" sequence="{}"><InLine>
            <Impression><![CDATA[https://tracker.test/impression?{query}&place=[ADCOUNT]]]></Impression>
            <Creatives><Creative><Linear><MediaFiles><MediaFile type="application/dash+xml">{}</MediaFile>
            </MediaFiles></Linear></Creative></Creatives></InLine></Ad>"#,
            index + 1,
            ad_url(name)
        )
    };
    format!(r#"<VAST version="4.1">{}</VAST>"#, pod.iter().enumerate().map(ad).collect::<String>())
}

/// One replica's way to the world.
pub struct Network {
    pub world: SharedWorld,
    pub is_cut: AtomicBool,
}

impl std::fmt::Debug for Network {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a simulated network")
    }
}

impl Network {
    async fn travel(&self) {
        let delay = self.world.lock().delay();
        tokio::time::sleep(delay).await;
        if self.is_cut.load(Relaxed) {
            std::future::pending::<()>().await;
        }
    }
}

impl Servers for Network {
    fn answer(self: Arc<Self>, url: Url, _: HeaderMap) -> BoxFuture<'static, Result<Response<Bytes>, Cause>> {
        Box::pin(async move {
            self.travel().await;
            if let Some(location) = self.world.lock().redirects.get(url.as_str()) {
                let moved = Response::builder().status(StatusCode::FOUND).header("location", location);
                return Ok(moved.body(Bytes::new()).unwrap());
            }
            let file = self.world.lock().files.get(&url[..url::Position::AfterPath]).cloned();
            let answer = match file {
                Some(file) => (Condition::Well, Some(file)),
                None => {
                    let (condition, page) = self.world.lock().answer(&url);
                    (condition, page.map(String::into_bytes))
                }
            };
            let (status, body) = match answer {
                (Condition::Hangs, _) => std::future::pending().await,
                (Condition::Errs, _) => (StatusCode::SERVICE_UNAVAILABLE, Vec::new()),
                (Condition::Well, None) => (StatusCode::NOT_FOUND, Vec::new()),
                (Condition::Well, Some(body)) => (StatusCode::OK, body),
            };
            self.travel().await;
            Ok(Response::builder().status(status).body(body.into()).unwrap())
        })
    }
}
