//! Counting what was watched: when each beacon is due, the outbox that sends it, and the tracking JSON.

mod beacon;
mod json;
mod outbox;
mod playback;
mod schedule;
mod svta;
mod undelivered;

pub use beacon::reporter;
pub use json::{Timeline, TrackedBreak, to_json};
pub use outbox::{Beacons, DecisionPlace, Limits, Watch, WatchedBreak, fired_field};
pub use playback::{
    AdTiming, BreakSchedule, Fetched, MomentId, PlayedAd, Playout, ScheduledAd, ScheduledMoment,
};
pub use schedule::{AdPlace, callbacks, moments};
pub use svta::SignaledAd;
pub use undelivered::FailedBeacons;
