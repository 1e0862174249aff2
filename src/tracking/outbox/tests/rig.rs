//! Outboxes in simulated time, between simulated trackers and a simulated Redis.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::{HeaderMap, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use url::Url;

use crate::ads::{Ad, Context};
use crate::channel::BreakName;
use crate::format::time::Time;
use crate::format::vast::{Offset, Tracking};
use crate::platform::clock;
use crate::platform::fetch::simulated::Servers;
use crate::platform::fetch::{Cause, Client, Guard};
use crate::platform::metrics::Metrics;
use crate::platform::store::simulated::{Link, Redis};
use crate::platform::store::{self, Store};
use crate::tracking::beacon::{Beacon, BeaconOutcome};
use crate::tracking::outbox::{Beacons, DecisionPlace, Limits, Watch, WatchedBreak};
use crate::tracking::playback::{AdTiming, BreakSchedule, Fetched, PlayedAd};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MILLI: Duration = Duration::from_millis(1);

/// The name of every session's break.
pub const BREAK: &str = "0b437ebe270b-14000";
pub const SESSION_TTL: Duration = Duration::from_secs(400);
const TIMING: AdTiming = AdTiming { lead: Time::ZERO, duration: Time::from_secs(60) };

/// Gives the status for a URL, and how long it takes, from how many requests its host has in flight.
type Manner = Box<dyn Fn(&Url, usize) -> (u16, Duration) + Send>;

pub struct Trackers {
    pub manner: Manner,
    /// Each request that was counted, as its path and the milliseconds since the start.
    pub counted: Vec<(String, u128)>,
    pub requests: usize,
    pub most_in_flight: usize,
    in_flight: BTreeMap<String, usize>,
    began: Instant,
}

#[derive(Clone)]
pub struct World {
    pub trackers: Arc<Mutex<Trackers>>,
    pub redis: Redis,
    /// The one ad of each session's break.
    ads: Arc<Mutex<BTreeMap<usize, Ad>>>,
}

pub struct Replica {
    pub beacons: Beacons,
    pub metrics: Arc<Metrics>,
    pub link: Option<Link>,
    world: World,
    watches: Mutex<BTreeMap<usize, Weak<Watch>>>,
    network: Arc<Network>,
    outcomes: Arc<Mutex<Vec<BeaconOutcome>>>,
}

struct Network {
    trackers: Arc<Mutex<Trackers>>,
    is_cut: AtomicBool,
}

impl std::fmt::Debug for Network {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Network")
    }
}

impl Servers for Network {
    fn answer(self: Arc<Self>, url: Url, _: HeaderMap) -> BoxFuture<'static, Result<Response<Bytes>, Cause>> {
        if self.is_cut.load(Relaxed) {
            return Box::pin(std::future::pending());
        }
        let (host, mut trackers) = (url.host_str().unwrap().to_owned(), self.trackers.lock());
        let in_flight = *trackers.in_flight.entry(host.clone()).and_modify(|count| *count += 1).or_insert(1);
        trackers.most_in_flight = trackers.most_in_flight.max(in_flight);
        trackers.requests += 1;
        let (status, takes) = (trackers.manner)(&url, in_flight);
        if status == 204 {
            let millis = trackers.began.elapsed().as_millis();
            trackers.counted.push((url.path()[1..].into(), millis));
        }
        let trackers = self.trackers.clone();
        let answering = tokio::spawn(async move {
            sleep(takes).await;
            *trackers.lock().in_flight.get_mut(&host).unwrap() -= 1;
            Response::builder().status(status).body(Bytes::new()).unwrap()
        });
        Box::pin(async { Ok(answering.await.unwrap()) })
    }
}

impl World {
    pub fn new() -> Self {
        fastrand::seed(1);
        clock::simulated::start_at("2026-01-01T00:00:00Z".parse().unwrap());
        let trackers = Trackers {
            manner: Box::new(|_, _| (204, Duration::ZERO)),
            counted: Vec::new(),
            requests: 0,
            most_in_flight: 0,
            in_flight: BTreeMap::new(),
            began: Instant::now(),
        };
        Self { trackers: Arc::new(Mutex::new(trackers)), redis: Redis::new(), ads: Arc::default() }
    }

    pub fn answer(&self, manner: impl Fn(&Url, usize) -> (u16, Duration) + Send + 'static) {
        self.trackers.lock().manner = Box::new(manner);
    }

    /// Gives the session an ad of a minute, with the beacon `/{session}.{second}` at each of these seconds.
    pub fn decide(&self, session: usize, seconds: &[i64]) {
        self.decide_with("tracker.test", session, seconds);
    }

    pub fn decide_with(&self, host: &str, session: usize, seconds: &[i64]) {
        let tracking = |&second: &i64| Tracking {
            event: "progress".into(),
            offset: Some(Offset::Time(Time::from_secs(second))),
            url: format!("http://{host}/{session}.{second}"),
        };
        let ad = Ad { tracking: seconds.iter().map(tracking).collect(), ..Ad::default() };
        let decision = store::pack(&serde_json::json!({ "ads": [{ "ad": ad, "tracked": true }] }));
        self.redis.set(&format!("session:{session}"), &format!("{BREAK}:decision"), &decision);
        self.ads.lock().insert(session, ad);
    }

    /// What was counted, as `path@second`.
    pub fn counted(&self) -> Vec<String> {
        self.trackers
            .lock()
            .counted
            .iter()
            .map(|(path, millis)| format!("{path}@{}", millis / 1000))
            .collect()
    }

    /// What was counted, in order of name.
    pub fn paths(&self) -> Vec<String> {
        let mut paths: Vec<String> =
            self.trackers.lock().counted.iter().map(|(path, _)| path.clone()).collect();
        paths.sort();
        paths
    }

    pub async fn replica(&self) -> Replica {
        self.replica_with(Limits::DEFAULT).await
    }

    pub async fn replica_with(&self, limits: Limits) -> Replica {
        let (store, link) = self.redis.connect().await;
        self.start(store, Some(link), limits)
    }

    pub fn without_redis(&self, limits: Limits) -> Replica {
        self.start(Store::memory(), None, limits)
    }

    fn start(&self, store: Store, link: Option<Link>, limits: Limits) -> Replica {
        let network = Arc::new(Network { trackers: self.trackers.clone(), is_cut: false.into() });
        let (metrics, outcomes) = (Arc::new(Metrics::new()), Arc::<Mutex<Vec<_>>>::default());
        let seen = outcomes.clone();
        let report = Arc::new(move |_: &Beacon, outcome| seen.lock().push(outcome));
        let beacons =
            Beacons::start(Client::simulated(network.clone()), store, limits, metrics.clone(), report);
        Replica { beacons, metrics, link, world: self.clone(), watches: Mutex::default(), network, outcomes }
    }
}

impl Replica {
    pub fn count(&self, outcome: BeaconOutcome) -> usize {
        self.outcomes.lock().iter().filter(|seen| **seen == outcome).count()
    }

    pub fn cut_from_redis(&self) {
        self.link.as_ref().unwrap().cut();
    }

    pub fn kill(&self) {
        self.cut_from_redis();
        self.network.is_cut.store(true, Relaxed);
    }

    /// Fetches the part of the session's ad from one second to another, both included. The future is the redirect.
    pub fn fetch(&self, session: usize, seconds: RangeInclusive<i64>) -> impl Future<Output = ()> + use<> {
        let (from, to) = (Time::from_secs(*seconds.start()), Time::from_millis(1000 * seconds.end() + 1));
        let (beacons, watch) = (self.beacons.clone(), self.watch(session));
        beacons.fire(&watch, Some(Fetched { place: 1, from, to }), None).now_or_never();
        async move { watch.settled().await }
    }

    /// Decides the session's break, and fetches all of it that has beacons.
    pub fn play(&self, session: usize, seconds: &[i64]) -> impl Future<Output = ()> + use<> {
        self.world.decide(session, seconds);
        self.fetch(session, 0..=seconds[seconds.len() - 1])
    }

    fn watch(&self, session: usize) -> Arc<Watch> {
        if let Some(watch) = self.watches.lock().get(&session).and_then(Weak::upgrade) {
            return watch;
        }
        let (ads, mut context) = (self.world.ads.lock(), Context::default());
        context.set("TRANSACTIONID", format!("{session:x}"));
        let played = PlayedAd { ad: &ads[&session], creative: "", is_tracked: true, timing: TIMING };
        let (key, field) = (format!("session:{session}"), format!("{BREAK}:decision"));
        let watch = self.beacons.watch(WatchedBreak {
            name: BreakName::parse(BREAK).unwrap(),
            schedule: BreakSchedule::new(&[played], &[]),
            context,
            guard: Guard::open(),
            is_stored: self.world.redis.fields(&key).contains_key(&field),
            decision: DecisionPlace { key, field, name: BREAK.into() },
            ttl: SESSION_TTL,
            fired: Vec::new(),
            began: None,
            on_fired: Box::new(|_, _| ()),
        });
        self.watches.lock().insert(session, Arc::downgrade(&watch));
        watch
    }
}
