//! The one place that reads the wall clock.

use jiff::Timestamp;

#[expect(clippy::disallowed_methods, reason = "this is the clock module")]
pub fn now() -> Timestamp {
    #[cfg(test)]
    if let Some(now) = simulated::now() {
        return now;
    }
    Timestamp::now()
}

/// Runs `work` on a thread that serves no requests. `None` if it was interrupted.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    // Another thread would take real time, and finish in an order that no seed picks.
    #[cfg(test)]
    if simulated::now().is_some() {
        return Some(work());
    }
    tokio::task::spawn_blocking(work).await.ok()
}

/// A wall clock for this thread that follows tokio's paused time.
#[cfg(test)]
pub mod simulated {
    use std::cell::Cell;

    use jiff::Timestamp;
    use tokio::time::Instant;

    thread_local! {
        static START: Cell<Option<(Timestamp, Instant)>> = const { Cell::new(None) };
    }

    pub fn start_at(now: Timestamp) {
        START.set(Some((now, Instant::now())));
    }

    pub(super) fn now() -> Option<Timestamp> {
        START.get().map(|(wall, instant)| wall + instant.elapsed())
    }
}
