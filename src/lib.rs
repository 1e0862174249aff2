//! Server-side ad insertion for MPEG-DASH.

mod ads;
mod breaks;
mod clock;
mod cmaf;
mod conditioning;
mod conformance;
mod demo;
mod fetch;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod live;
mod mpd;
mod output;
mod reason;
mod scte35;
mod splice;
mod store;
mod time;
mod vast;
mod xml;
