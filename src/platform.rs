//! What the proxy runs on: the store, the HTTP client, caches, metrics, the log and the clock.

pub mod cache;
pub mod clock;
pub mod fetch;
pub mod journal;
pub mod log;
pub mod machine;
pub mod metrics;
pub mod rate_limit;
pub mod spool;
pub mod store;
pub mod task;
