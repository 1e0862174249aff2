//! Outboxes in simulated time, between simulated trackers and a simulated Redis.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use hyper::{HeaderMap, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use url::Url;

use crate::ads::Context;
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::fetch::simulated::Servers;
use crate::platform::fetch::{Cause, Client, Guard};
use crate::platform::metrics::Metrics;
use crate::platform::store::Store;
use crate::platform::store::simulated::{Link, Redis};
use crate::tracking::beacon::{Beacon, BeaconOutcome, Source};
use crate::tracking::outbox::{Beacons, ClaimKey, FiredMoment, Firing, Limits};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MILLI: Duration = Duration::from_millis(1);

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
}

pub struct Replica {
    pub beacons: Beacons,
    pub metrics: Arc<Metrics>,
    pub link: Option<Link>,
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
        Self { trackers: Arc::new(Mutex::new(trackers)), redis: Redis::new() }
    }

    pub fn answer(&self, manner: impl Fn(&Url, usize) -> (u16, Duration) + Send + 'static) {
        self.trackers.lock().manner = Box::new(manner);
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
        let (store, link) = self.redis.connect().await;
        self.start(store, Some(link), Limits::DEFAULT)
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
        Replica { beacons, metrics, link, network, outcomes }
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

    /// Fires the moments at these seconds of the session's break. Each has the beacon `/{session}.{second}`.
    pub fn fire(&self, session: usize, seconds: &[i64]) -> impl Future<Output = ()> + use<> {
        self.fire_to("tracker.test", session, seconds)
    }

    pub fn fire_to(&self, host: &str, session: usize, seconds: &[i64]) -> impl Future<Output = ()> + use<> {
        let mut context = Context::default();
        context.set("TRANSACTIONID", format!("{session:x}"));
        let (source, began) = (Source::of_break(&context), Time::from_secs(-seconds[0]).after(clock::now()));
        let moment = |&second: &i64| {
            let position = Time::from_secs(second);
            let (url, due) =
                (format!("http://{host}/{session}.{second}").parse().ok(), position.after(began));
            let beacon =
                Beacon { source: source.clone(), url, event: "start".into(), ad: None, position, due };
            FiredMoment { field: format!("fired:{second}"), beacons: vec![beacon] }
        };
        let claim =
            ClaimKey { key: format!("session:{session}"), began_field: "began".into(), ttl: 1200 * SECOND };
        let moments = seconds.iter().map(moment).collect();
        let fired =
            self.beacons.0.intake.submit(Firing { guard: Guard::open(), claim: Some(claim), began, moments });
        async { drop(fired.await) }
    }
}
