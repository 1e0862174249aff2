//! Talking to ad servers: asking for ads, following wrappers and sending beacons.

mod ad;
mod context;
mod resolver;
mod waterfall;

pub use ad::Ad;
pub use context::{Context, Device};
pub use resolver::{Answer, ErrorSink, Reply, Resolver};
pub use waterfall::Audition;

#[cfg(test)]
pub mod tests;
