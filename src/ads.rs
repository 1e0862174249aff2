//! Talking to ad servers: asking for ads, following wrappers and sending beacons.

mod ad;
mod beacons;
mod context;
mod rate_limit;
mod resolver;

pub use ad::Ad;
pub use beacons::Beacons;
pub use context::{Context, Device};
pub use rate_limit::RateLimit;
pub use resolver::{Answer, Reply, Resolver};

#[cfg(test)]
mod tests;
