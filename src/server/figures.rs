//! One channel's figures on one replica, and their sum over several.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::health::{self, StreamReport};
use crate::channel::{Channel, SessionSample};
use crate::platform::metrics::Stage;
use crate::stream::Stream;

type Counts = BTreeMap<String, u64>;

/// Other releases read this from the store.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Figures {
    pub sessions: u64,
    pub sample: SessionSample,
    pub break_seconds: f64,
    pub ad_seconds: f64,
    pub slate_seconds: f64,
    /// By stage.
    pub reached: Counts,
    /// By the stage that was not reached, and then by reason.
    pub lost: BTreeMap<String, Counts>,
    /// Below zero on a replica that decides the breaks which others asked about.
    pub unreached_calls: i64,
    /// By outcome.
    pub beacons: Counts,
    pub streams: Vec<StreamReport>,
}

impl Figures {
    /// `held` are the channel's streams.
    pub fn of(channel: &Channel, held: &[Arc<Stream>]) -> Self {
        let (metrics, funnel) = (&channel.metrics, &channel.metrics.funnel);
        Self {
            sessions: metrics.sessions.get().try_into().unwrap_or(0),
            sample: channel.session_ids.sample(),
            break_seconds: metrics.break_seconds.get(),
            ad_seconds: metrics.ad_seconds.get(),
            slate_seconds: metrics.slate_seconds.get(),
            reached: Stage::ALL.map(|stage| (stage.name().into(), funnel.reached(stage))).into(),
            lost: Stage::ALL.map(|stage| (stage.name().into(), funnel.losses_before(stage))).into(),
            unreached_calls: funnel.unreached_calls(),
            beacons: channel.services.metrics.beacons_of(&channel.name),
            streams: health::reports(held),
        }
    }

    /// Leaves only the counts, which is all that holds of a replica that has stopped.
    pub fn keep_counts(&mut self) {
        (self.sessions, self.sample, self.streams) = Default::default();
    }

    pub fn with(mut self, others: Vec<Self>) -> Self {
        let mut samples = vec![std::mem::take(&mut self.sample)];
        for other in others {
            samples.push(other.sample);
            self.sessions += other.sessions;
            self.break_seconds += other.break_seconds;
            self.ad_seconds += other.ad_seconds;
            self.slate_seconds += other.slate_seconds;
            self.unreached_calls += other.unreached_calls;
            add(&mut self.reached, other.reached);
            add(&mut self.beacons, other.beacons);
            for (stage, reasons) in other.lost {
                add(self.lost.entry(stage).or_default(), reasons);
            }
            for stream in other.streams {
                health::merge(&mut self.streams, stream);
            }
        }
        self.sessions = SessionSample::distinct(self.sessions, &samples);
        self
    }
}

fn add(sum: &mut Counts, more: Counts) {
    for (name, count) in more {
        *sum.entry(name).or_default() += count;
    }
}
