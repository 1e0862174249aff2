//! Talking to ad servers: asking for ads, following wrappers and sending beacons.

mod ad;
mod answer;
mod context;
mod google;
mod hosts;
mod resolver;
mod waterfall;

pub use ad::Ad;
pub use answer::{Answer, Budget, Reply};
pub use context::{Context, Device};
pub use resolver::{ErrorSink, Inquiry, Resolver};
pub use waterfall::Audition;

#[cfg(test)]
pub mod tests;
