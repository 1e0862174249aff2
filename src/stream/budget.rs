//! How much of something callers may cost a channel's origin, kept so that a flood spends only its own part.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// For how long a caller that was charged is kept out of the better lanes.
const MARKED_FOR: Duration = Duration::from_secs(60);
const MAX_MARKED: u64 = 100_000;
/// Costs that are known only afterwards can overdraw a lane. It opens again within this.
const MAX_DEBT: Duration = Duration::from_secs(2);

/// Who a request is from, as far as the proxy can tell.
#[derive(Clone, Copy)]
pub struct Caller {
    /// Digests of the session, if this replica holds it, and of the address.
    session: Option<u64>,
    address: u64,
}

impl Caller {
    pub fn new(ip: IpAddr, known_session: Option<&str>) -> Self {
        let digest = foldhash::quality::FixedState::default();
        // One IPv6 subscriber has a whole /64.
        let network = match ip {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64).into(),
            IpAddr::V4(_) => ip,
        };
        Self { session: known_session.map(|id| digest.hash_one(id)), address: digest.hash_one(network) }
    }
}

/// A part of a budget, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// Sessions that are watching, and have not been charged lately.
    Watching,
    /// Addresses that have not been charged lately.
    Unmarked,
    Anyone,
}

#[derive(Clone, Copy)]
pub(super) struct Rate {
    pub per_second: u32,
    pub burst: u32,
}

pub(super) struct Budget {
    /// By [`Lane`].
    lanes: [Bucket; 3],
    /// When each session and address was last charged.
    marked: Cache<u64, Instant>,
}

impl Budget {
    /// One rate for each [`Lane`].
    pub fn new(rates: [Rate; 3]) -> Self {
        let marked = Cache::builder().max_capacity(MAX_MARKED).eviction_policy(EvictionPolicy::lru());
        Self { lanes: rates.map(Bucket::new), marked: marked.build() }
    }

    /// The best lane that is open to the caller and has room.
    pub fn lane(&self, caller: Caller) -> Option<Lane> {
        let is_unmarked = |key: u64| self.marked.get(&key).is_none_or(|at| at.elapsed() >= MARKED_FOR);
        let may_use = |lane: Lane| match lane {
            Lane::Watching => caller.session.is_some_and(is_unmarked),
            Lane::Unmarked => is_unmarked(caller.address),
            Lane::Anyone => true,
        };
        let lanes = [Lane::Watching, Lane::Unmarked, Lane::Anyone];
        lanes.into_iter().find(|&lane| may_use(lane) && self.lanes[lane as usize].has_room())
    }

    /// Counts a cost that is no fault of the caller's.
    pub fn spend(&self, caller: Caller) {
        self.lanes[self.lane(caller).unwrap_or(Lane::Anyone) as usize].spend();
    }

    /// Counts a cost, and sends the caller's next ones to the last lane.
    pub fn charge(&self, caller: Caller) {
        self.spend(caller);
        for key in caller.session.into_iter().chain([caller.address]) {
            self.marked.insert(key, Instant::now());
        }
    }
}

struct Bucket {
    spacing: Duration,
    depth: Duration,
    /// When all that has been spent will have been earned back.
    full_at: Mutex<Instant>,
}

impl Bucket {
    fn new(rate: Rate) -> Self {
        let spacing = Duration::from_secs(1) / rate.per_second;
        Self { spacing, depth: spacing * rate.burst, full_at: Mutex::new(Instant::now()) }
    }

    fn has_room(&self) -> bool {
        *self.full_at.lock() + self.spacing <= Instant::now() + self.depth
    }

    fn spend(&self) {
        let (now, mut full_at) = (Instant::now(), self.full_at.lock());
        *full_at = (now.max(*full_at) + self.spacing).min(now + self.depth + MAX_DEBT - self.spacing);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn caller(ip: &str, session: Option<&str>) -> Caller {
        Caller::new(ip.parse().unwrap(), session)
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_spends_only_the_last_lane() {
        let budget = Budget::new([Rate { per_second: 10, burst: 5 }; 3]);
        let flood = caller("2001:db8::1", Some("own"));
        let mut charges = 0;
        while budget.lane(flood).is_some() {
            budget.charge(flood);
            charges += 1;
        }
        assert_eq!(charges, 1 + 5);
        assert_eq!(budget.lane(caller("2001:db8::2", None)), None);
        assert_eq!(budget.lane(caller("2001:db8::2", Some("other"))), Some(Lane::Watching));
        assert_eq!(budget.lane(caller("2001:db8:0:1::1", None)), Some(Lane::Unmarked));

        for _ in 0..1000 {
            budget.charge(flood);
        }
        tokio::time::sleep(MAX_DEBT).await;
        assert_eq!(budget.lane(flood), Some(Lane::Anyone));
        tokio::time::sleep(MARKED_FOR).await;
        assert_eq!(budget.lane(flood), Some(Lane::Watching));
    }
}
