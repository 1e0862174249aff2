//! Talking to ad servers: asking for ads, following wrappers and sending beacons.

mod ad;
mod context;
mod resolver;

pub use ad::Ad;
pub use context::{Context, Device};
pub use resolver::{Answer, ErrorSink, Reply, Resolver};

#[cfg(test)]
pub mod tests;
