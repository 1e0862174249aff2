//! The funnel: how many ads reach each stage from the ad call to the end of play, and why the rest do not.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

use crate::format::reason::Reason;

/// The reason for an ad whose play the proxy cannot see: the player tracks it, or it has no beacons.
pub const UNTRACKED: &str = "untracked";
/// For an ad that had begun where its viewer joined the stream.
pub const JOINED_LATE: &str = "joined_late";
/// For a call that failed, or whose answer was lost, with time for a second.
pub const ASKED_AGAIN: &str = "asked_again";
/// For a call whose answer gave way to a push.
pub const PUSHED_OVER: &str = "pushed_over";
/// For a call about a break that never began.
const BREAK_CANCELLED: &str = "break_cancelled";
/// Coming breaks that have been asked about. One whose stream is dropped is never settled.
const MAX_COMING: usize = 4096;

type Counters = Family<Vec<(&'static str, String)>, Counter>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// This one counts calls, and the others count ads.
    Asked,
    Offered,
    Placed,
    Started,
    Completed,
}

impl Stage {
    pub const ALL: [Self; 5] = [Self::Asked, Self::Offered, Self::Placed, Self::Started, Self::Completed];

    pub fn name(self) -> &'static str {
        match self {
            Self::Asked => "asked",
            Self::Offered => "offered",
            Self::Placed => "placed",
            Self::Started => "started",
            Self::Completed => "completed",
        }
    }
}

/// One channel's.
pub struct Funnel {
    channel: String,
    reached: [Counter; 5],
    all_losses: Counters,
    /// By the stage that was not reached. A family cannot be read back, so the handles are kept.
    losses: Mutex<BTreeMap<(Stage, &'static str), Counter>>,
    /// Calls about live breaks, less the decisions of those breaks.
    unreached_calls: AtomicI64,
    /// This replica's calls about each coming break, by its id.
    coming: Mutex<BTreeMap<String, usize>>,
}

impl Funnel {
    pub(super) fn new(channel: &str, all_reached: &Counters, all_losses: &Counters) -> Self {
        let counter = |stage: Stage| {
            all_reached
                .get_or_create_owned(&vec![("channel", channel.into()), ("stage", stage.name().into())])
        };
        let funnel = Self {
            channel: channel.into(),
            reached: Stage::ALL.map(counter),
            all_losses: all_losses.clone(),
            losses: Mutex::default(),
            unreached_calls: 0.into(),
            coming: Mutex::default(),
        };
        // The commonest start at zero, which lets `increase` see their first event.
        funnel.add_loss(Stage::Offered, Reason::NoAd.name(), 0);
        funnel.add_loss(Stage::Started, UNTRACKED, 0);
        funnel
    }

    pub fn reach(&self, stage: Stage, count: usize) {
        self.reached[stage as usize].inc_by(count as u64);
    }

    pub fn lose(&self, before: Stage, reason: &'static str, count: usize) {
        if count > 0 {
            self.add_loss(before, reason, count);
        }
    }

    /// A call about a live break. `coming` is its id, unless it can no longer be cancelled.
    pub fn open_call(&self, coming: Option<String>) {
        self.unreached_calls.fetch_add(1, Relaxed);
        let Some(id) = coming else { return };
        let mut coming = self.coming.lock();
        if coming.len() == MAX_COMING {
            coming.pop_first();
        }
        *coming.entry(id).or_default() += 1;
    }

    /// The break of a call, on whichever replica, has been decided.
    pub fn close_call(&self) {
        self.unreached_calls.fetch_sub(1, Relaxed);
    }

    pub fn note_begun(&self, id: &str) {
        self.coming.lock().remove(id);
    }

    pub fn note_cancelled(&self, id: &str) {
        let calls = self.coming.lock().remove(id).unwrap_or(0);
        self.unreached_calls.fetch_sub(calls as i64, Relaxed);
        self.lose(Stage::Offered, BREAK_CANCELLED, calls);
    }

    pub fn unreached_calls(&self) -> i64 {
        self.unreached_calls.load(Relaxed)
    }

    fn add_loss(&self, before: Stage, reason: &'static str, count: usize) {
        let series = || {
            let labels = [("channel", self.channel.as_str()), ("before", before.name()), ("reason", reason)];
            self.all_losses.get_or_create_owned(&labels.map(|(name, value)| (name, value.to_owned())).into())
        };
        self.losses.lock().entry((before, reason)).or_insert_with(series).inc_by(count as u64);
    }

    pub fn reached(&self, stage: Stage) -> u64 {
        self.reached[stage as usize].get()
    }

    /// How often each reason has kept something from reaching `stage`.
    pub fn losses_before(&self, stage: Stage) -> BTreeMap<String, u64> {
        let mut losses = BTreeMap::new();
        for (&(before, reason), counter) in self.losses.lock().iter() {
            if before == stage && counter.get() > 0 {
                losses.insert(reason.to_owned(), counter.get());
            }
        }
        losses
    }
}
