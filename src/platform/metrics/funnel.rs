//! The funnel: how many ads reach each stage from the ad call to the end of play, and why the rest do not.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

use crate::format::reason::Reason;

/// The reason for an ad whose play the proxy cannot see: the player tracks it, or it has no beacons.
pub const UNTRACKED: &str = "untracked";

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

    /// The reasons for not reaching `stage`, the commonest first.
    pub fn losses_before(&self, stage: Stage) -> Vec<(&'static str, u64)> {
        let mut losses = Vec::new();
        for (&(before, reason), counter) in self.losses.lock().iter() {
            if before == stage && counter.get() > 0 {
                losses.push((reason, counter.get()));
            }
        }
        losses.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        losses
    }
}
