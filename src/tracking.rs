//! Counting what was watched: when each beacon is due, the outbox that sends it, and the tracking JSON.

mod json;
mod outbox;
mod schedule;
mod svta;

pub use json::{TrackedBreak, to_json};
pub use outbox::Beacons;
pub use schedule::{AdPlace, callbacks, describe_ad, moments};
pub use svta::SignaledAd;
