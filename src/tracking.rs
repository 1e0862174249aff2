//! Counting what was watched: when each beacon is due, the outbox that sends it, and the tracking JSON.

mod outbox;

pub use outbox::Beacons;
