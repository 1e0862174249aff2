//! Server-side ad insertion for MPEG-DASH.
//!
//! The crate is a proxy first: see the README for the `dashsplice` command. As a library it offers
//! the same splice through [`Stitcher`].

mod ads;
mod channel;
mod cli;
mod conformance;
mod creative;
mod demo;
mod format;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod platform;
mod render;
mod server;
mod session;
mod splice;
mod stitcher;
mod stream;
#[cfg(test)]
mod testing;
mod tracking;

#[doc(hidden)]
pub use cli::run;
pub use splice::breaks::Mode;
pub use stitcher::{Ad, Content, Error, Stitcher};
