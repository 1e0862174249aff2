//! Faults against real processes: replicas of the built binary, and the `redis-server` they share.
//!
//! Every MPD that a viewer is given is judged, so each test also asserts 200s and legal updates.

#![cfg(test)]
#![cfg(unix)]

mod api;
mod beacons;
mod overload;
mod redis_faults;
mod reload;
mod replicas;
mod restarts;
mod samples;
mod support;
mod upstream;
