//! Caps on how often something is done.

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

#[derive(Clone, Copy)]
pub struct Rate {
    pub per_second: u32,
    pub burst: u32,
}

/// A token bucket: an allowance that builds up to a burst while it is not spent.
pub struct Bucket {
    spacing: Duration,
    depth: Duration,
    /// When all that has been spent will have been earned back.
    full_at: Mutex<Instant>,
}

impl Bucket {
    /// Costs that are known only afterwards can overdraw it. It has room again within this.
    pub const MAX_DEBT: Duration = Duration::from_secs(2);

    pub fn new(rate: Rate) -> Self {
        let spacing = Duration::from_secs(1) / rate.per_second;
        Self { spacing, depth: spacing * rate.burst, full_at: Mutex::new(Instant::now()) }
    }

    pub fn has_room(&self) -> bool {
        *self.full_at.lock() + self.spacing <= Instant::now() + self.depth
    }

    pub fn spend(&self) {
        let (now, mut full_at) = (Instant::now(), self.full_at.lock());
        *full_at = (now.max(*full_at) + self.spacing).min(now + self.depth + Self::MAX_DEBT - self.spacing);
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
