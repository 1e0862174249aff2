//! A live origin that follows the clock, an ad server, 64 creatives and a tracker.

#[path = "../common/mod.rs"]
mod documents;

use std::collections::HashSet;
use std::convert::Infallible;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ETAG, IF_NONE_MATCH};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;

use crate::Result;

/// In seconds.
pub struct Workload {
    pub name: &'static str,
    pub window: u64,
    /// A break of `length` starts this often.
    pub every: u64,
    pub length: u64,
}

pub const MINUTE: Workload = Workload { name: "minute", window: 64, every: 64, length: 32 };
pub const TWO_HOURS: Workload = Workload { name: "two-hours", window: 7200, every: 600, length: 64 };
pub const CREATIVES: u64 = 64;
/// Long enough for every session to be heard from while servers take turns.
const NOTICE: u64 = 20;
pub const SHORT_NOTICE: u64 = 10;

#[expect(clippy::disallowed_methods, reason = "the origin is live")]
pub fn now() -> u64 {
    jiff::Timestamp::now().as_second().unsigned_abs()
}

pub fn sleep_until(second: u64) {
    while now() < second {
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Answers at once and keeps nothing, except between `begin` and `end`.
#[derive(Default)]
pub struct Tracker {
    count: Mutex<Option<Count>>,
    /// It answers 503.
    is_dead: AtomicBool,
}

struct Count {
    delay: Duration,
    urls_per_event: usize,
    /// A hash of each beacon's query.
    seen: HashSet<u64>,
    repeated: usize,
}

impl Tracker {
    pub fn begin(&self, delay: Duration, urls_per_event: usize) {
        *self.count.lock() = Some(Count { delay, urls_per_event, seen: HashSet::new(), repeated: 0 });
    }

    pub fn set_dead(&self, is_dead: bool) {
        self.is_dead.store(is_dead, Relaxed);
    }

    /// How many different beacons have come.
    pub fn arrived(&self) -> usize {
        self.count.lock().as_ref().map_or(0, |count| count.seen.len())
    }

    /// Gives how many came again.
    pub fn end(&self) -> usize {
        self.count.lock().take().map_or(0, |count| count.repeated)
    }

    /// How many the ad server gives each event of an ad.
    fn urls_per_event(&self) -> usize {
        self.count.lock().as_ref().map_or(1, |count| count.urls_per_event)
    }

    /// How long to take over a request, if it is a beacon that is counted.
    fn note<B>(&self, request: &Request<B>) -> Option<Duration> {
        let mut count = self.count.lock();
        let count = count.as_mut().filter(|_| request.uri().path() == "/beacon")?;
        let hash = foldhash::quality::FixedState::default().hash_one(request.uri().query());
        count.repeated += usize::from(!count.seen.insert(hash));
        Some(count.delay)
    }
}

pub struct Origin {
    pub address: SocketAddr,
    pub tracker: Arc<Tracker>,
    fetches: Arc<AtomicUsize>,
    _runtime: tokio::runtime::Runtime,
}

impl Origin {
    pub fn start(address: SocketAddr) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let listener = runtime.block_on(async {
            let socket = tokio::net::TcpSocket::new_v4()?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(8192)
        })?;
        let (address, fetches) = (listener.local_addr()?, Arc::new(AtomicUsize::new(0)));
        let tracker = Arc::<Tracker>::default();
        let (counter, noting) = (fetches.clone(), tracker.clone());
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (counter, tracker) = (counter.clone(), noting.clone());
                let service = hyper::service::service_fn(move |request| {
                    let (delay, response) =
                        (tracker.note(&request), answer(&request, address, &counter, &tracker));
                    async move {
                        if let Some(delay) = delay {
                            tokio::time::sleep(delay).await;
                        }
                        Ok::<_, Infallible>(response)
                    }
                });
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service),
                );
            }
        });
        Ok(Self { address, tracker, fetches, _runtime: runtime })
    }

    /// How often a live MPD has been asked for.
    pub fn fetches(&self) -> usize {
        self.fetches.load(Relaxed)
    }
}

/// `/{workload}/{t}/index.mpd` has a break at `t` seconds, among the others. `/once/{t}/index.mpd`
/// has only that break, and keeps it in its window.
fn answer<B>(
    request: &Request<B>,
    address: SocketAddr,
    fetches: &AtomicUsize,
    tracker: &Tracker,
) -> Response<Full<Bytes>> {
    let (path, edge) = (request.uri().path().split('/').skip(1).collect::<Vec<_>>(), now() / 2 * 2);
    let mut response = Response::new(Full::default());
    let body = match path[..] {
        ["vast"] => vast(request.uri().query().unwrap_or_default(), address, tracker.urls_per_event()).into(),
        ["beacon"] if tracker.is_dead.load(Relaxed) => {
            *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
            return response;
        }
        ["film", _, "index.mpd"] => documents::film().into(),
        ["ad", _, "long.mpd"] => documents::ad_of(30).into(),
        ["ad", _, "index.mpd"] => documents::ad().into(),
        ["ad", _, "a-und", "init.mp4"] => {
            Bytes::from_static(include_bytes!("../../src/demo/media/slate-audio.mp4"))
        }
        ["ad", _, _, "init.mp4"] => {
            Bytes::from_static(include_bytes!("../../src/demo/media/slate-video.mp4"))
        }
        [_, _, rung, "init.mp4"] if rung.starts_with('a') => {
            Bytes::from_static(include_bytes!("../../src/demo/media/slate-audio.mp4"))
        }
        [_, _, _, "init.mp4"] => Bytes::from_static(include_bytes!("../../src/demo/media/slate-video.mp4")),
        ["title", _, "index.mpd"] => documents::title().into(),
        [name, anchor, "index.mpd"] => {
            fetches.fetch_add(1, Relaxed);
            response.headers_mut().insert(ETAG, edge.into());
            if request.headers().get(IF_NONE_MATCH) == response.headers().get(ETAG) {
                *response.status_mut() = StatusCode::NOT_MODIFIED;
                return response;
            }
            live(name, anchor.parse().unwrap_or_default(), edge).into()
        }
        _ => Bytes::new(),
    };
    response.map(|_| Full::new(body))
}

fn live(name: &str, anchor: u64, edge: u64) -> String {
    let Some(workload) = [MINUTE, TWO_HOURS].into_iter().find(|workload| workload.name == name) else {
        let announced = Some(anchor..anchor + MINUTE.length).filter(|_| anchor <= edge + SHORT_NOTICE);
        return documents::live((edge - MINUTE.window).min(anchor - 16)..edge, announced.into_iter());
    };
    let from = edge - workload.window;
    let first = (from - workload.every) / workload.every * workload.every + anchor % workload.every;
    let starts = (first..=edge + NOTICE).step_by(workload.every as usize);
    documents::live(from..edge, starts.map(|start| start..start + workload.length).filter(|at| at.end > from))
}

/// The creatives that a session gets in the break of that SCTE-35 event, in order.
pub fn pod(session: &str, event: &str, seconds: u64) -> impl Iterator<Item = u64> + use<> {
    let hash = foldhash::quality::FixedState::default().hash_one((session, event));
    (0..seconds / 16)
        .map(move |place| (hash % CREATIVES + place * (((hash >> 8) % CREATIVES) | 1)) % CREATIVES)
}

/// Each ad has six events, whose URLs are the session's own. Its media URL is signed afresh each time.
fn vast(query: &str, address: SocketAddr, urls_per_event: usize) -> String {
    let value = |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name)).unwrap_or_default();
    let (session, event) = (value("s="), value("e="));
    let (seconds, name, length) = match value("d=").parse().unwrap_or(32) {
        // The film's break, which gets two ads of 30 s.
        60 => (32, "long", 30),
        seconds => (seconds, "index", 16),
    };
    let ads = (1..).zip(pod(session, event, seconds)).map(|(sequence, creative)| {
        let beacons = |element: &str, attributes: &str, name: &str| {
            let url = format!("http://{address}/beacon?event={name}&ad={creative}&session={session}&break={event}");
            let copy = |number: usize| format!("<{element}{attributes}><![CDATA[{url}{}]]></{element}>", "&w".repeat(number));
            (0..urls_per_event).map(copy).collect::<String>()
        };
        let events = ["start", "firstQuartile", "midpoint", "thirdQuartile", "complete"].map(|name| beacons("Tracking", &format!(r#" event="{name}""#), name));
        let signature = format!("?Expires={}&amp;Signature={:032x}", now() + 3600, fastrand::u128(..));
        let file = format!(r#"<MediaFile delivery="streaming" type="application/dash+xml">http://{address}/ad/{creative}/{name}.mpd{signature}</MediaFile>"#);
        let linear = format!("<Duration>00:00:{length}</Duration><TrackingEvents>{}</TrackingEvents><MediaFiles>{file}</MediaFiles>", events.concat());
        let creative_xml = format!(r#"<Creative><UniversalAdId idRegistry="bench">c{creative}</UniversalAdId><Linear>{linear}</Linear></Creative>"#);
        let inline = format!("<AdSystem>bench</AdSystem><AdTitle>Ad {creative}</AdTitle>{}<Creatives>{creative_xml}</Creatives>", beacons("Impression", "", "impression"));
        format!(r#"<Ad id="{creative}" sequence="{sequence}"><InLine>{inline}</InLine></Ad>"#)
    });
    format!(r#"<VAST version="4.2">{}</VAST>"#, ads.collect::<String>())
}
