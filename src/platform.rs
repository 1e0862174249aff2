//! What the proxy runs on: the store, the HTTP client, caches, metrics and the clock.

pub mod cache;
pub mod clock;
pub mod fetch;
pub mod journal;
pub mod metrics;
pub mod rate_limit;
pub mod store;
pub mod task;
