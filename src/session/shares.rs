//! How many sessions each client has, so that the last of a cap can be kept for those who have few.
//!
//! No client has a limit of its own, since a carrier can put any number of viewers behind one address.

use crate::ads::Device;
use crate::stream::Caller;

/// Clients are counted by digest in a fixed table. Those that share a counter add far less than [`is_large`] asks.
const COUNTERS: usize = 8192;
/// A household never has a large share, however small the cap.
const HOUSEHOLD: usize = 16;

pub(super) struct Shares {
    total: usize,
    by_address: Box<[u32]>,
    /// By address and `User-Agent`.
    by_agent: Box<[u32]>,
}

impl Shares {
    pub fn new() -> Self {
        Self { total: 0, by_address: vec![0; COUNTERS].into(), by_agent: vec![0; COUNTERS].into() }
    }

    pub fn total(&self) -> usize {
        self.total
    }

    pub fn add(&mut self, device: &Device) {
        self.change(device, 1);
    }

    pub fn remove(&mut self, device: &Device) {
        self.change(device, -1);
    }

    fn change(&mut self, device: &Device, by: i8) {
        self.total = self.total.saturating_add_signed(by.into());
        if let Some((address, agent)) = counters(device) {
            for count in [&mut self.by_address[address], &mut self.by_agent[agent]] {
                *count = count.saturating_add_signed(by.into());
            }
        }
    }

    /// Whether what is left of `cap` is kept for others. The last fifth is closed to a user agent that has a
    /// large share at its address, and the last tenth to that whole address.
    pub fn is_kept_from(&self, device: &Device, cap: usize) -> bool {
        let Some((address, agent)) = counters(device) else { return false };
        let left = cap.saturating_sub(self.total);
        (left <= cap / 5 && is_large(self.by_agent[agent], cap))
            || (left <= cap / 10 && is_large(self.by_address[address], cap))
    }
}

fn is_large(share: u32, cap: usize) -> bool {
    share as usize >= (cap / 100).max(HOUSEHOLD)
}

/// `None` for a session of the proxy's own.
fn counters(device: &Device) -> Option<(usize, usize)> {
    let caller = Caller::new(device.ip?, device.user_agent.as_deref().unwrap_or_default().as_bytes(), None);
    Some((caller.address as usize % COUNTERS, caller.agent as usize % COUNTERS))
}
