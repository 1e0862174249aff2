//! The creatives that a viewer has been given lately, for `ads.repeat_after`.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::format::time::Time;
use crate::splice::{CreativeId, Pod};

const MAX_PLAYS: usize = 256;

/// Each creative, with the time of day at which its break plays.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct History(Vec<(Timestamp, CreativeId)>);

impl History {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, pod: &Pod, at: Timestamp) {
        self.merge(Self(pod.ads.iter().map(|ad| (at, CreativeId::of(&ad.fitted))).collect()));
    }

    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
        self.0.sort_unstable();
        self.0.dedup();
        self.0.drain(..self.0.len().saturating_sub(MAX_PLAYS));
    }

    /// Those that play less than `span` before or after `at`.
    pub fn near(&self, at: Timestamp, span: Time) -> Vec<CreativeId> {
        let near = self.0.iter().filter(|(played, _)| Time::between(*played, at).abs() < span);
        near.map(|(_, creative)| *creative).collect()
    }
}
