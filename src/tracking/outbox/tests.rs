//! Delivery to real servers. `simulation` has pacing, concurrency and faults.

mod rig;
mod simulation;
mod stored;

use std::time::Duration;

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use wiremock::matchers::{any, path};
use wiremock::{Mock, MockServer, ResponseTemplate};

use super::sender::retry_after;
use super::*;
use crate::ads::tests::{requested, soon};
use crate::platform::fetch::{Cause, FetchError};
use crate::tracking::beacon::BeaconOutcome::{self, *};

const QUEUE_BYTES: usize = 24 << 20;

fn queue() -> (Beacons, UnboundedReceiver<BeaconOutcome>, Arc<Metrics>) {
    let (sender, receiver) = unbounded_channel();
    let (limits, metrics) =
        (Limits { queue_bytes: QUEUE_BYTES, ..Limits::DEFAULT }, Arc::new(Metrics::new()));
    let report = Arc::new(move |_: &Beacon, outcome| _ = sender.send(outcome));
    (
        Beacons::start(Client::new().unwrap(), Store::memory(), limits, metrics.clone(), report),
        receiver,
        metrics,
    )
}

impl Beacons {
    fn send_in_order(&self, urls: impl IntoIterator<Item: ToString>, context: &Context, guard: &Guard) {
        let urls: Vec<String> = urls.into_iter().map(|url| url.to_string()).collect();
        self.send_errors(&urls, 900, context, guard);
    }
}

async fn next(outcomes: &mut UnboundedReceiver<BeaconOutcome>, count: usize) -> Vec<BeaconOutcome> {
    let mut seen = Vec::new();
    while seen.len() < count {
        seen.extend(timeout_at(soon(), outcomes.recv()).await.unwrap());
    }
    seen
}

async fn tracker() -> MockServer {
    let server = MockServer::start().await;
    Mock::given(any()).respond_with(ResponseTemplate::new(204)).with_priority(9).mount(&server).await;
    server
}

#[tokio::test]
async fn a_batch_keeps_its_order_through_a_retry() {
    let server = tracker().await;
    Mock::given(path("/a")).respond_with(ResponseTemplate::new(503)).up_to_n_times(1).mount(&server).await;
    let (beacons, mut outcomes, _) = queue();
    let urls = ["a", "b", "c"].map(|name| format!("{}/{name}", server.uri()));
    beacons.send_in_order(urls, &Context::default(), &Guard::open());
    assert_eq!(next(&mut outcomes, 4).await, [Retried, Sent, Sent, Sent]);
    assert_eq!(requested(&server, "/").await, ["/a", "/a", "/b", "/c"]);
    beacons.drain(soon()).await;
    assert_eq!(beacons.0.sender.rooms.trackers(), 0);
}

#[test]
fn what_may_have_been_counted_is_not_retried() {
    let status = |code: u16, secs: Option<u64>| Cause::Status {
        status: code.try_into().unwrap(),
        retry_after: secs.map(Duration::from_secs),
    };
    for (cause, redirected, expected) in [
        (Cause::Unreachable(String::new()), false, Some(0)),
        (Cause::Unreachable(String::new()), true, None),
        (status(500, None), false, Some(0)),
        (status(429, Some(7)), false, Some(7)),
        (status(429, Some(u64::MAX)), false, None),
        (status(404, None), false, None),
        (Cause::Timeout, false, None),
        (Cause::CutOff(String::new()), false, None),
    ] {
        let error = FetchError { place: String::new(), cause, redirected };
        assert_eq!(retry_after(&error), expected.map(Duration::from_secs), "{error}");
    }
}

#[tokio::test]
async fn bad_and_private_urls_are_refused() {
    let server = tracker().await;
    let (beacons, mut outcomes, _) = queue();
    beacons.send_in_order(["no URL", "data:,x", &server.uri()], &Context::default(), &Guard::default());
    assert_eq!(next(&mut outcomes, 3).await, [Refused; 3]);
    assert!(requested(&server, "/").await.is_empty());
}

#[tokio::test]
async fn a_dead_host_fills_only_its_own_share() {
    // It never accepts, so requests to it hang.
    let dead = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    // With its overhead it takes 16 KiB.
    let long_url = format!("{:x<15872}", format!("http://{}/?", dead.local_addr().unwrap()));
    let alive = tracker().await;
    let (beacons, mut outcomes, metrics) = queue();
    let (context, guard) = (Context::default(), Guard::open());
    let room = QUEUE_BYTES * 2 / 3 / (16 << 10);
    for _ in 0..room + 3 {
        beacons.send_in_order([&long_url], &context, &guard);
    }
    assert_eq!(next(&mut outcomes, 3).await, [Dropped; 3]);

    beacons.send_in_order([alive.uri()], &context, &guard);
    while next(&mut outcomes, 1).await != [Sent] {}
    beacons.drain(Instant::now()).await;
    let left = std::iter::from_fn(|| outcomes.try_recv().ok()).filter(|&outcome| outcome == Dropped);
    assert!(left.count() > room / 2, "the live host waited for the dead one");
    assert_eq!(metrics.beacon_queue_bytes.get(), 0);
}
