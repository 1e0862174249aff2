//! Server-side ad insertion for MPEG-DASH.
//!
//! The crate is a proxy first: see the README for the `dashsplice` command. As a library it offers
//! the same splice through [`Stitcher`].

mod ads;
mod breaks;
mod cache;
mod channel;
mod cli;
mod clock;
mod cmaf;
mod conditioning;
mod conformance;
mod creatives;
mod demo;
mod digest;
mod fetch;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod live;
mod media;
mod metrics;
mod mpd;
mod output;
mod reason;
mod rules;
mod scte35;
mod server;
mod services;
mod session;
mod splice;
mod stitcher;
mod store;
mod stream;
#[cfg(test)]
mod testing;
mod time;
mod vast;
mod xml;

pub use breaks::Mode;
#[doc(hidden)]
pub use cli::run;
pub use stitcher::{Ad, Content, Error, Stitcher};
