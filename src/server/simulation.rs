//! The whole proxy in simulated time: real replicas between a simulated store, origin, ad server and viewers.
//!
//! One thread runs everything, on a clock that jumps to the next timer, and a seed picks every delay
//! and fault. So a run takes a fraction of a second, and its seed replays it exactly.

mod blackouts;
mod broadcast;
mod faults;
mod hls;
mod hls_player;
mod hours;
mod laws;
mod packager_seeds;
mod races;
mod replica;
mod runner;
mod scenarios;
mod seeds;
mod world;

use jiff::Timestamp;

use crate::platform::clock;

/// Runs `test` with the wall clock starting at `start`.
fn simulate<T>(seed: u64, start: Timestamp, test: impl Future<Output = T>) -> T {
    fastrand::seed(seed);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async {
        clock::simulated::start_at(start);
        test.await
    })
}

/// Nanoseconds on the timeline of a stream whose anchor is 1970.
fn now() -> i128 {
    clock::now().as_nanosecond()
}

async fn sleep_until(time: i128) {
    tokio::time::sleep(std::time::Duration::from_nanos((time - now()).max(0) as u64)).await;
}
