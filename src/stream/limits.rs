//! What a channel's viewers may ask of its origin beyond the shared fetches.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::budget::{Budget, Caller, LANES};
use super::error::{NotAdmitted, OriginError};
use crate::platform::rate_limit::Rate;

/// Requests at the origin at once, in each lane.
const MAX_IN_FLIGHT: usize = 64;
const MAX_QUEUE_WAIT: Duration = Duration::from_secs(3);
const FAILURES: Rate = Rate { per_second: 20, burst: 64 };
const VARIANTS: Rate = Rate { per_second: 200, burst: 1000 };
/// For callers that have opened a variant lately. Many viewers can share one address.
const FURTHER_VARIANTS: Rate = Rate { per_second: 20, burst: 256 };

pub(super) struct Limits {
    /// Only requests that the origin does not grant are counted, so real viewers use none of it.
    failures: Budget,
    /// New streams that differ from their title by a query.
    pub variants: Budget,
    /// By lane.
    in_flight: [Arc<Semaphore>; LANES],
    /// For tokens that have passed before, which a flood cannot make up.
    pub rechecks: Semaphore,
}

/// The right to make one request that the origin may refuse.
///
/// One that is dropped unsettled counts as a failure, so that hanging up saves a caller nothing.
pub(super) struct Ticket {
    limits: Arc<Limits>,
    caller: Caller,
    is_settled: bool,
    _permit: OwnedSemaphorePermit,
}

impl Limits {
    pub fn new() -> Self {
        Self {
            failures: Budget::new([FAILURES; LANES]),
            variants: Budget::new([VARIANTS, VARIANTS, FURTHER_VARIANTS, FURTHER_VARIANTS]),
            in_flight: [(); LANES].map(|()| Arc::new(Semaphore::new(MAX_IN_FLIGHT))),
            rechecks: Semaphore::new(MAX_IN_FLIGHT),
        }
    }

    /// Waits behind other requests, but refuses at once when the caller's lanes are spent.
    pub async fn ticket(self: &Arc<Self>, caller: Caller) -> Result<Ticket, NotAdmitted> {
        let lane = self.failures.lane(caller).ok_or(NotAdmitted::Checks)?;
        let queued = self.in_flight[lane as usize].clone().acquire_owned();
        match tokio::time::timeout(MAX_QUEUE_WAIT, queued).await {
            // Those ahead in the queue may have spent the rest.
            Ok(Ok(permit)) if self.failures.lane(caller).is_some() => {
                Ok(Ticket { limits: self.clone(), caller, is_settled: false, _permit: permit })
            }
            _ => Err(NotAdmitted::Checks),
        }
    }
}

impl Ticket {
    pub fn settle(mut self, failure: Option<&OriginError>) {
        self.is_settled = true;
        match failure {
            Some(failure) if failure.is_passed_on() => self.limits.failures.charge(self.caller),
            Some(_) => self.limits.failures.spend(self.caller),
            None => {}
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if !self.is_settled {
            self.limits.failures.spend(self.caller);
        }
    }
}
