//! The outbox, through which tracking and error URLs are requested.
//!
//! A [`Watch`] follows one session through one break, and `firing` claims each moment that comes. The replica
//! that wins a moment holds its beacons in memory, and `sender` sends them. With Redis the break is also an
//! `entry` in that replica's `book`, which another takes over if its lease lapses.

mod book;
mod books;
mod concurrency;
mod entry;
mod firing;
mod room;
mod sender;
mod stored;
mod streams;
mod takeover;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub use self::room::Limits;
pub use self::stored::{DecisionPlace, fired_field};
pub use self::watch::{Watch, WatchedBreak};

use self::books::Books;
use self::firing::Firing;
use self::room::Rooms;
use self::sender::Sender;
use self::takeover::Takeover;
use super::beacon::{Beacon, Report, Source};
use super::playback::Fetched;
use super::undelivered::Undelivered;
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
    firing: Arc<Firing>,
    sender: Arc<Sender>,
    books: Arc<Books>,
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
        let rooms = Rooms::new(limits, metrics.beacon_queue_bytes.clone());
        let books = Books::new(store.clone(), stopped.clone());
        let undelivered = Undelivered::new(store.clone());
        let sender =
            Sender::new(client, rooms, metrics.clone(), report, undelivered, tasks.clone(), stopped.clone());
        let firing = Firing::new(books.clone(), sender.clone(), tasks.clone());
        let takeover = Takeover::new(books.clone(), sender.clone(), metrics);
        let (tending, of_books, of_streams) = (firing.clone(), takeover.clone(), takeover.clone());
        books.spawn("outbox watches", move || tending.clone().tend());
        if store.is_shared() {
            books.spawn("outbox takeover", move || of_books.clone().run());
            books.spawn("outbox streams", move || streams::take_over(of_streams.clone()));
        }
        let _stop_when_dropped = stopped.clone().drop_guard();
        Self(Arc::new(Outbox { firing, sender, books, takeover, tasks, stopped, _stop_when_dropped }))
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

    pub fn undelivered(&self) -> &Undelivered {
        &self.0.sender.undelivered
    }

    /// Begins to follow a session's break. The outbox keeps the watch for as long as the viewer is in the break.
    pub fn watch(&self, watched: WatchedBreak) -> Arc<Watch> {
        self.0.firing.watch(watched)
    }

    /// Fires the moments that have come, unless some replica has, and waits until their beacons are queued.
    /// It goes on if the caller stops waiting. `end` is where the break ends, if that is known.
    pub async fn fire(&self, watch: &Arc<Watch>, fetched: Option<Fetched>, end: Option<Time>) {
        if self.0.firing.fire(watch, fetched, end) {
            watch.settled().await;
        }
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
            creative: None,
            url_index: None,
            position: Time::ZERO,
            due: now,
        };
        let beacons = templates.iter().map(beacon).map(Arc::new).enumerate().collect();
        let entry = self.0.books.open_entry(None);
        self.0.sender.accept(beacons, guard, entry.as_ref(), false);
        if let Some(entry) = entry {
            entry.close();
        }
    }

    /// Where a resolver sends the error URLs of what fails.
    pub fn error_sink(&self) -> ErrorSink {
        let beacons = self.clone();
        Arc::new(move |urls, code, context, guard| beacons.send_errors(urls, code, context, guard))
    }

    /// Sends what is due well before the deadline, and leaves the rest in Redis for other replicas. What is only
    /// in memory is sent at once, due or not, and dropped if it has not gone by the deadline.
    pub async fn drain(&self, deadline: Instant) {
        let Outbox { sender, books, tasks, stopped, .. } = &*self.0;
        sender.begin_drain(deadline);
        tasks.close();
        let _ = timeout_at(deadline, tasks.wait()).await;
        stopped.cancel();
        tasks.wait().await;
        books.leave().await;
    }
}

#[cfg(test)]
mod tests;
