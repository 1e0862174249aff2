//! Refreshes that cannot follow what was published, and telling which of them are a restart.

use jiff::Timestamp;

use crate::format::time::Time;

/// A balancer that alternates two origins comes back to the first sooner than this.
const PATIENCE: Time = Time::from_secs(3);
/// For an MPD that could as well have come from a cache.
const PATIENCE_IN_DOUBT: Time = Time::from_secs(10);
const REFRESHES: u32 = 3;

/// Why a refresh cannot follow what was published.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Regression {
    /// An older MPD. The origin will catch up.
    #[error("the origin went back: its segments end at {now} s, and had reached {before} s")]
    Edge { before: Time, now: Time },
    /// Media times that do not follow the published ones, in an MPD that does not prove a restart.
    #[error("the origin went back or restarted: its segments end at {now} s, and had reached {before} s")]
    Restart {
        before: Time,
        now: Time,
        /// It also looks like an old copy.
        doubtful: bool,
    },
    /// A stream that had ended has begun again, as the next event.
    #[error("the origin changed its availabilityStartTime")]
    Anchor,
}

/// Tells a restart from an older MPD, and from a balancer that alternates two origins: after a
/// restart the old timeline never comes back, and the new one moves.
#[derive(Clone, Debug, Default)]
pub struct Suspicion(Option<Sightings>);

#[derive(Clone, Debug)]
struct Sightings {
    since: Timestamp,
    first_edge: Time,
    count: u32,
    moving: bool,
}

impl Suspicion {
    /// Notes a refused refresh. `true` says to take that MPD with `Snapshot::restarted`.
    pub fn confirms(&mut self, regression: &Regression, now: Timestamp) -> bool {
        let &Regression::Restart { now: edge, doubtful, .. } = regression else {
            self.clear();
            return false;
        };
        let seen = self.0.get_or_insert(Sightings { since: now, first_edge: edge, count: 0, moving: false });
        seen.count = seen.count.saturating_add(1);
        seen.first_edge = seen.first_edge.min(edge);
        seen.moving = edge > seen.first_edge;
        let patience = if doubtful { PATIENCE_IN_DOUBT } else { PATIENCE };
        seen.count >= REFRESHES && seen.moving && Time::between(seen.since, now) >= patience
    }

    /// Call after each good refresh from the origin.
    pub fn clear(&mut self) {
        self.0 = None;
    }

    /// Whether the last refresh may have been a restart.
    pub fn is_raised(&self) -> bool {
        self.0.is_some()
    }

    /// Whether the suspected timeline has moved, so that only time is lacking to confirm it.
    pub fn is_moving(&self) -> bool {
        self.0.as_ref().is_some_and(|seen| seen.moving)
    }
}
