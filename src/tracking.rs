//! Counting what was watched: when each beacon is due, the outbox that sends it, and the tracking JSON.

mod beacon;
mod json;
mod outbox;
mod playback;
mod schedule;
mod svta;

pub use beacon::{Beacon, Source, reporter};
pub use json::{TrackedBreak, to_json};
pub use outbox::{Beacons, ClaimKey, FiredMoment, Firing, Limits};
pub use playback::{BreakSchedule, Due, Fetched, MomentId, Playback};
pub use schedule::{AdPlace, callbacks, describe_ad, moments};
pub use svta::SignaledAd;
