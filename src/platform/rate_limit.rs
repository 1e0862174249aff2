//! A cap on how often something is done, so that an audience does not do it in the same second.

use std::num::NonZeroU32;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::format::reason::Reason;

/// Hands out evenly spaced turns, in order of asking. Idle time does not save up a burst.
#[derive(Debug)]
pub struct RateLimit {
    spacing: Duration,
    next: Mutex<Instant>,
}

impl RateLimit {
    pub fn new(per_second: NonZeroU32) -> Self {
        Self { spacing: Duration::from_secs(1) / per_second.get(), next: Mutex::new(Instant::now()) }
    }

    /// Waits for the next free turn. Refuses at once, and takes none, if that is after `deadline`.
    pub async fn turn(&self, deadline: Instant) -> Result<(), Reason> {
        let turn = self.reserve(deadline).ok_or(Reason::RateLimited)?;
        if turn > Instant::now() {
            tokio::time::sleep_until(turn).await;
        }
        Ok(())
    }

    /// Takes the next free turn, unless that is after `deadline`.
    pub fn reserve(&self, deadline: Instant) -> Option<Instant> {
        let mut next = self.next.lock();
        let turn = Instant::now().max(*next);
        if turn > deadline {
            return None;
        }
        *next = turn + self.spacing;
        Some(turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn turns_are_even_and_a_late_one_is_refused_at_once() {
        let limit = RateLimit::new(NonZeroU32::new(10).unwrap());
        tokio::time::sleep(Duration::from_secs(5)).await;
        let start = Instant::now();
        let ask = async |millis| {
            let granted = limit.turn(start + Duration::from_millis(millis)).await.is_ok();
            (granted, start.elapsed().as_millis())
        };
        let turns = futures_util::future::join_all([250, 250, 250, 250, 900].map(ask)).await;
        assert_eq!(turns, [(true, 0), (true, 100), (true, 200), (false, 0), (true, 300)]);
    }
}
