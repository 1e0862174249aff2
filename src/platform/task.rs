//! Background tasks that last as long as the process. One that panics is started again.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;

/// Keeps a task that panics at once from taking a whole core.
const PAUSE_BEFORE_RESTART: Duration = Duration::from_secs(1);

static RESTARTS: AtomicU64 = AtomicU64::new(0);

/// Runs the work that `start` gives until it returns, and calls `start` again after each panic.
pub async fn keep_running<F: Future<Output = ()>>(name: &'static str, mut start: impl FnMut() -> F) {
    while needs_restart(name, start()).await {}
}

/// Runs `work`, and says whether it panicked. This is [`keep_running`] for work that borrows its state mutably.
pub async fn needs_restart(name: &'static str, work: impl Future<Output = ()>) -> bool {
    if AssertUnwindSafe(work).catch_unwind().await.is_ok() {
        return false;
    }
    RESTARTS.fetch_add(1, Relaxed);
    tracing::error!(task = name, "a background task died, and will be started again");
    tokio::time::sleep(PAUSE_BEFORE_RESTART).await;
    true
}

/// How often a task of this process has been started again.
pub fn restarts() -> u64 {
    RESTARTS.load(Relaxed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_task_is_started_again_after_a_panic_and_not_after_it_returns() {
        let (began, mut starts) = (tokio::time::Instant::now(), 0);
        keep_running("test", || {
            starts += 1;
            async move {
                tokio::task::yield_now().await;
                assert!(starts > 2, "the first two runs die");
            }
        })
        .await;
        assert_eq!((starts, began.elapsed()), (3, 2 * PAUSE_BEFORE_RESTART));
        assert!(restarts() >= 2);
    }
}
