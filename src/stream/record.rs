//! What replicas agree on about a live stream.

use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::format::time::Time;
use crate::splice::breaks::{Break, BreakId};
use crate::splice::live::{Ledger, Window};

/// Two replicas that published a break differently keep apart until it is this far behind the edge,
/// or has left the window. Each of their viewers has then played past it.
const LONGEST_DIVERGENCE: Time = Time::from_secs(300);
/// Time for each session to refresh, and so to note where its content resumed.
const GRACE: Time = Time::from_secs(60);

/// An MPD as an origin sent it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct OriginMpd {
    /// After redirects.
    pub url: Url,
    pub body: Bytes,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct StreamRecord {
    pub ledger: Ledger,
    pub epoch: u32,
    pub restarted: Option<Timestamp>,
    /// Breaks that began while the store was away.
    pub unshared: Vec<BreakId>,
    /// The time by which open templates were listed.
    pub clock: Timestamp,
    /// The origin in use: 0 for `origin.url`, and from 1 for the backups.
    #[serde(default)]
    pub origin: usize,
}

impl StreamRecord {
    pub fn is_ahead_of(&self, other: &Self) -> bool {
        let rank = |record: &Self| (record.epoch, record.edge(), record.ledger.publish_time);
        rank(self) > rank(other)
    }

    pub fn edge(&self) -> Option<Time> {
        self.ledger.window.map(|window| window.edge)
    }

    /// Whether the two have published the same recent media under different breaks, as replicas
    /// can while the store is away. Taking either for the other would change a viewer's Periods.
    pub fn contradicts(&self, other: &Self) -> bool {
        let (Some(ours), Some(theirs)) = (self.ledger.window, other.ledger.window) else { return false };
        let later: Window = if ours.edge > theirs.edge { ours } else { theirs };
        let from = later.start.max(later.edge - LONGEST_DIVERGENCE) - GRACE;
        let until = ours.edge.min(theirs.edge);
        let cuts = |record: &Self| -> Vec<(BreakId, Time, Time)> {
            let blackouts = record.ledger.blackouts.iter().filter(|blackout| !blackout.is_always);
            let all = record.ledger.breaks.iter().chain(blackouts.map(|blackout| &blackout.span));
            let published = all.filter(|ad_break| ad_break.opening.is_some());
            let span =
                |ad_break: &Break| (ad_break.id, ad_break.start(), ad_break.end.unwrap_or(until).min(until));
            published.map(span).filter(|&(_, start, end)| start < until && end > from).collect()
        };
        let has_other_alternate = self.ledger.blackouts.iter().any(|ours| {
            let theirs = other.ledger.blackouts.iter().find(|theirs| theirs.span.id == ours.span.id);
            let span = later.start..until.min(ours.span.expected_end());
            !span.is_empty() && theirs.is_some_and(|theirs| ours.played.contradicts(&theirs.played, span))
        });
        self.epoch == other.epoch && (cuts(self) != cuts(other) || has_other_alternate)
    }
}
