//! The outbox, through which tracking and error URLs are requested.
//!
//! A replica holds in memory the beacons that it is to send. With Redis each is also an entry of a stream,
//! which the replica renews until the beacon has gone, and which another takes over if it stops doing so.

mod concurrency;
mod entry;
mod intake;
mod leases;
mod room;
mod sender;
mod takeover;

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub use self::intake::{ClaimKey, Fired, FiredMoment, Firing};
pub use self::room::Limits;

use self::intake::Intake;
use self::leases::Leases;
use self::room::Rooms;
use self::sender::Sender;
use self::takeover::Takeover;
use super::beacon::{Beacon, Report, Source};
use crate::ads::{Context, ErrorSink};
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::fetch::{Client, Guard};
use crate::platform::metrics::Metrics;
use crate::platform::store::Store;

/// Clones share one outbox. Dropping the last ends its work where it stands, as the death of the process would.
#[derive(Clone)]
pub struct Beacons(Arc<Outbox>);

struct Outbox {
    intake: Arc<Intake>,
    sender: Arc<Sender>,
    leases: Arc<Leases>,
    takeover: Arc<Takeover>,
    /// The work that a shutdown waits for.
    tasks: TaskTracker,
    stopped: CancellationToken,
    _stop_when_dropped: DropGuard,
}

impl Beacons {
    pub fn start(
        client: Client,
        store: Store,
        limits: Limits,
        metrics: Arc<Metrics>,
        report: Report,
    ) -> Self {
        let (tasks, stopped) = (TaskTracker::new(), CancellationToken::new());
        let is_shared = store.is_shared();
        let rooms = Rooms::new(limits, metrics.beacon_queue_bytes.clone());
        let leases = Leases::new(store, tasks.clone());
        let sender = Sender::new(client, leases.clone(), report, tasks.clone(), stopped.clone());
        let intake =
            Intake::new(rooms.clone(), leases.clone(), sender.clone(), metrics.clone(), tasks.clone());
        let takeover = Takeover::new(rooms, leases.clone(), sender.clone(), metrics);
        if is_shared {
            tokio::spawn(stopped.clone().run_until_cancelled_owned(leases.clone().keep()));
            tokio::spawn(stopped.clone().run_until_cancelled_owned(intake.clone().make_up_claims()));
            tokio::spawn(stopped.clone().run_until_cancelled_owned(takeover.clone().run()));
        }
        let _stop_when_dropped = stopped.clone().drop_guard();
        Self(Arc::new(Outbox { intake, sender, leases, takeover, tasks, stopped, _stop_when_dropped }))
    }

    /// One with no Redis and the default limits.
    #[cfg(test)]
    pub fn new(
        client: Client,
        report: impl Fn(&Beacon, super::beacon::BeaconOutcome) + Send + Sync + 'static,
    ) -> Self {
        Self::start(client, Store::memory(), Limits::DEFAULT, Arc::new(Metrics::new()), Arc::new(report))
    }

    /// Each channel's guard, for the beacons that are taken over from other replicas.
    pub fn set_guards(&self, guards: BTreeMap<String, Guard>) {
        self.0.takeover.set_guards(guards);
    }

    /// Queues the beacons of each moment that no replica has fired. It goes on if the caller stops waiting.
    pub async fn fire(&self, firing: Firing) -> Option<Fired> {
        self.0.intake.submit(firing).await.ok()
    }

    /// Queues error URLs with that `[ERRORCODE]`, without waiting.
    pub fn send_errors(&self, templates: &[String], code: u16, context: &Context, guard: &Guard) {
        if templates.is_empty() {
            return;
        }
        let mut context = context.clone();
        context.set("ERRORCODE", code);
        let (source, now) = (Source::apart(&context), clock::now());
        let beacon = |template: &String| Beacon {
            source: source.clone(),
            url: context.expand(template).ok(),
            event: "error".into(),
            ad: None,
            position: Time::ZERO,
            due: now,
        };
        let moment = FiredMoment { field: String::new(), beacons: templates.iter().map(beacon).collect() };
        drop(self.0.intake.submit(Firing {
            guard: guard.clone(),
            claim: None,
            began: now,
            moments: vec![moment],
        }));
    }

    /// Where a resolver sends the error URLs of what fails.
    pub fn error_sink(&self) -> ErrorSink {
        let beacons = self.clone();
        Arc::new(move |urls, code, context, guard| beacons.send_errors(urls, code, context, guard))
    }

    /// Sends what is due well before the deadline, and leaves the rest in Redis for other replicas. What is only
    /// in memory is sent at once, due or not, and dropped if it has not gone by the deadline.
    pub async fn drain(&self, deadline: Instant) {
        let Outbox { sender, leases, tasks, stopped, .. } = &*self.0;
        sender.begin_drain(deadline);
        tasks.close();
        let _ = timeout_at(deadline, tasks.wait()).await;
        stopped.cancel();
        tasks.wait().await;
        leases.remove_done().await;
    }
}

#[cfg(test)]
mod tests;
