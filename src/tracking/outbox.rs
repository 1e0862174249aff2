//! The queue through which tracking and error URLs are requested.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::{Origin, Url};

use crate::ads::{Context, ErrorSink};
use crate::platform::fetch::{Cause, Client, FetchError, Guard, Request};

/// The queue is counted in slots, and a beacon takes one for each started KiB of URL and headers.
const SLOT_BYTES: usize = 1024;
const SLOTS: usize = 65_536;
const SLOTS_PER_HOST: usize = SLOTS / 4;
const CONNECTIONS: usize = 512;
const CONNECTIONS_PER_HOST: usize = CONNECTIONS / 8;
/// Longer than the client's wait for a connection, so that a failure to connect is known as one.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_BODY: u64 = 16 << 10;
const BACK_OFF: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(5), Duration::from_secs(30)];
const MAX_RETRY_AFTER: Duration = Duration::from_secs(120);

/// Each beacon ends in exactly one of these, after any number of `Retried`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BeaconOutcome {
    Sent,
    Retried,
    Failed,
    /// The queue was full, or the process stopped first.
    Dropped,
    /// The URL is not valid, or the guard forbids it.
    Refused,
}

impl BeaconOutcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sent => "sent",
            Self::Retried => "retried",
            Self::Failed => "failed",
            Self::Dropped => "dropped",
            Self::Refused => "refused",
        }
    }
}

/// Clones share one queue. Each host has a share of it, so a dead one cannot starve the rest.
#[derive(Clone)]
pub struct Beacons(Arc<Queue>);

type Report = dyn Fn(&str, BeaconOutcome) + Send + Sync;

struct Queue {
    client: Client,
    report: Box<Report>,
    slots: Arc<Semaphore>,
    connections: Semaphore,
    /// Only those with beacons waiting, so the slots bound it.
    hosts: Mutex<HashMap<Origin, Arc<Host>>>,
    tasks: TaskTracker,
    draining: CancellationToken,
    stopped: CancellationToken,
}

struct Host {
    slots: Arc<Semaphore>,
    connections: Semaphore,
}

/// Beacons that go to one host, one after another.
struct Batch {
    origin: Origin,
    host: Arc<Host>,
    beacons: Vec<(Url, [OwnedSemaphorePermit; 2])>,
    channel: String,
    headers: HeaderMap,
    guard: Guard,
}

impl Beacons {
    /// `report` is told the channel and what happened.
    pub fn new(client: Client, report: impl Fn(&str, BeaconOutcome) + Send + Sync + 'static) -> Self {
        Self(Arc::new(Queue {
            client,
            report: Box::new(report),
            slots: Arc::new(Semaphore::new(SLOTS)),
            connections: Semaphore::new(CONNECTIONS),
            hosts: Mutex::default(),
            tasks: TaskTracker::new(),
            draining: CancellationToken::new(),
            stopped: CancellationToken::new(),
        }))
    }

    /// Expands the macros now and queues the requests, without waiting. Each host gets its beacons
    /// in this order, and hosts do not wait for each other.
    pub fn send_in_order<T: AsRef<str>>(
        &self,
        templates: impl IntoIterator<Item = T>,
        context: &Context,
        guard: &Guard,
    ) {
        let mut by_host: HashMap<Origin, Vec<Url>> = HashMap::new();
        for template in templates {
            match context.expand(template.as_ref()) {
                Ok(url) => by_host.entry(url.origin()).or_default().push(url),
                Err(_) => (self.0.report)(&context.channel, BeaconOutcome::Refused),
            }
        }
        for (origin, urls) in by_host {
            let batch = self.0.admit(origin, urls, context, guard);
            self.0.tasks.spawn(Arc::clone(&self.0).run(batch));
        }
    }

    /// Sends error URLs with that `[ERRORCODE]`.
    pub fn send_errors(&self, templates: &[String], code: u16, context: &Context, guard: &Guard) {
        let mut context = context.clone();
        context.set("ERRORCODE", code);
        self.send_in_order(templates, &context, guard);
    }

    /// Where a resolver sends the error URLs of what fails.
    pub fn error_sink(&self) -> ErrorSink {
        let beacons = self.clone();
        Arc::new(move |urls, code, context, guard| beacons.send_errors(urls, code, context, guard))
    }

    /// Sends what is queued, cutting back-offs short, and drops what is left at the deadline.
    pub async fn drain(&self, deadline: Instant) {
        self.0.draining.cancel();
        self.0.tasks.close();
        let _ = timeout_at(deadline, self.0.tasks.wait()).await;
        self.0.stopped.cancel();
        self.0.tasks.wait().await;
    }
}

impl Queue {
    fn admit(&self, origin: Origin, urls: Vec<Url>, context: &Context, guard: &Guard) -> Batch {
        let new_host = || {
            let slots = Arc::new(Semaphore::new(SLOTS_PER_HOST));
            Arc::new(Host { slots, connections: Semaphore::new(CONNECTIONS_PER_HOST) })
        };
        let host = Arc::clone(self.hosts.lock().entry(origin.clone()).or_insert_with(new_host));
        let headers = context.device.headers();
        let header_bytes: usize = headers.values().map(|value| value.len()).sum();
        let mut beacons = Vec::new();
        for url in urls {
            let slots = (url.as_str().len() + header_bytes).div_ceil(SLOT_BYTES) as u32;
            match [&host.slots, &self.slots].map(|from| Arc::clone(from).try_acquire_many_owned(slots)) {
                [Ok(of_host), Ok(of_all)] => beacons.push((url, [of_host, of_all])),
                _ => (self.report)(&context.channel, BeaconOutcome::Dropped),
            }
        }
        Batch { origin, host, beacons, channel: context.channel.clone(), headers, guard: guard.clone() }
    }

    async fn run(self: Arc<Self>, mut batch: Batch) {
        for (url, _slots) in std::mem::take(&mut batch.beacons) {
            let outcome = self.stopped.run_until_cancelled(self.deliver(&url, &batch)).await;
            (self.report)(&batch.channel, outcome.unwrap_or(BeaconOutcome::Dropped));
        }
        let mut hosts = self.hosts.lock();
        drop(batch.host);
        if hosts.get(&batch.origin).is_some_and(|host| Arc::strong_count(host) == 1) {
            hosts.remove(&batch.origin);
        }
    }

    async fn deliver(&self, url: &Url, batch: &Batch) -> BeaconOutcome {
        let mut back_off = BACK_OFF.into_iter();
        loop {
            let Err(error) = self.attempt(url, batch).await else { return BeaconOutcome::Sent };
            tracing::debug!(channel = batch.channel, %error, "a beacon was not delivered");
            if matches!(error.cause, Cause::Refused(_)) {
                return BeaconOutcome::Refused;
            }
            let (Some(asked), Some(step), false) =
                (retry_after(&error), back_off.next(), self.draining.is_cancelled())
            else {
                return BeaconOutcome::Failed;
            };
            (self.report)(&batch.channel, BeaconOutcome::Retried);
            // Spread out, because a whole audience's beacons fail together.
            let wait = asked.max(step).mul_f64(1.0 + fastrand::f64() / 2.0);
            self.draining.run_until_cancelled(sleep(wait)).await;
        }
    }

    async fn attempt(&self, url: &Url, batch: &Batch) -> Result<(), FetchError> {
        let _connection = (batch.host.connections.acquire().await, self.connections.acquire().await);
        // Boxed, so that the many beacons that wait stay small.
        Box::pin(async {
            let request = Request::new(url.clone(), &batch.guard, MAX_BODY, Instant::now() + TIMEOUT);
            self.client.ping(Request { headers: batch.headers.clone(), ..request }).await
        })
        .await
    }
}

/// The least wait before trying again, or `None` if the beacon may have been counted or never will be.
fn retry_after(error: &FetchError) -> Option<Duration> {
    match error.cause {
        // A tracker that redirects has counted the beacon.
        _ if error.redirected => None,
        Cause::Unreachable(_) => Some(Duration::ZERO),
        Cause::Status { status, retry_after }
            if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS =>
        {
            Some(retry_after.unwrap_or_default()).filter(|&wait| wait <= MAX_RETRY_AFTER)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests;
