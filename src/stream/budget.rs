//! How much of something callers may cost a channel's origin, kept so that a flood spends only its own part.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::time::Instant;

use crate::platform::rate_limit::{Bucket, Rate};

/// For how long a caller that was charged is kept out of the better lanes.
const MARKED_FOR: Duration = Duration::from_secs(60);
const MAX_MARKED: u64 = 100_000;

/// Who a request is from, as far as the proxy can tell.
#[derive(Clone, Copy)]
pub struct Caller {
    /// A digest of the session, if this replica holds it.
    session: Option<u64>,
    /// A digest of the address, which a carrier can give to thousands of viewers.
    pub address: u64,
    /// A digest of the address and the `User-Agent`, which tells most of them from a script among them.
    pub agent: u64,
}

impl Caller {
    pub fn new(ip: IpAddr, user_agent: &[u8], known_session: Option<&str>) -> Self {
        let digest = foldhash::quality::FixedState::default();
        // One IPv6 subscriber has a whole /64.
        let network = match ip {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64).into(),
            IpAddr::V4(_) => ip,
        };
        Self {
            session: known_session.map(|id| digest.hash_one(id)),
            address: digest.hash_one(network),
            agent: digest.hash_one((network, user_agent)),
        }
    }
}

/// A part of a budget, the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// Sessions that are watching, and have not been charged lately.
    Watching,
    /// Addresses that have not been charged lately.
    Unmarked,
    /// Other user agents at an address that has been.
    Neighbour,
    Anyone,
}

pub(super) const LANES: usize = 4;

pub(super) struct Budget {
    /// By [`Lane`].
    lanes: [Bucket; LANES],
    /// When each session, address and agent was last charged.
    marked: Cache<u64, Instant>,
}

impl Budget {
    /// One rate for each [`Lane`].
    pub fn new(rates: [Rate; LANES]) -> Self {
        let marked = Cache::builder().max_capacity(MAX_MARKED).eviction_policy(EvictionPolicy::lru());
        Self { lanes: rates.map(Bucket::new), marked: marked.build() }
    }

    /// The best lane that is open to the caller and has room.
    pub fn lane(&self, caller: Caller) -> Option<Lane> {
        let is_unmarked = |key: u64| self.marked.get(&key).is_none_or(|at| at.elapsed() >= MARKED_FOR);
        let may_use = |lane: Lane| match lane {
            Lane::Watching => caller.session.is_some_and(is_unmarked),
            Lane::Unmarked => is_unmarked(caller.address),
            Lane::Neighbour => is_unmarked(caller.agent),
            Lane::Anyone => true,
        };
        let lanes = [Lane::Watching, Lane::Unmarked, Lane::Neighbour, Lane::Anyone];
        lanes.into_iter().find(|&lane| may_use(lane) && self.lanes[lane as usize].has_room())
    }

    /// Counts a cost that is no fault of the caller's.
    pub fn spend(&self, caller: Caller) {
        self.lanes[self.lane(caller).unwrap_or(Lane::Anyone) as usize].spend();
    }

    /// Counts a cost, and sends the caller's next ones to the last lane.
    pub fn charge(&self, caller: Caller) {
        self.spend(caller);
        for key in caller.session.into_iter().chain([caller.address, caller.agent]) {
            self.marked.insert(key, Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn caller(ip: &str, session: Option<&str>) -> Caller {
        Caller::new(ip.parse().unwrap(), b"script", session)
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_spends_only_the_last_lane() {
        let budget = Budget::new([Rate { per_second: 10, burst: 5 }; LANES]);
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
        let neighbour = Caller::new("2001:db8::1".parse().unwrap(), b"player", None);
        assert_eq!(budget.lane(neighbour), Some(Lane::Neighbour));

        for _ in 0..1000 {
            budget.charge(flood);
        }
        tokio::time::sleep(Bucket::MAX_DEBT).await;
        assert_eq!(budget.lane(flood), Some(Lane::Anyone));
        tokio::time::sleep(MARKED_FOR).await;
        assert_eq!(budget.lane(flood), Some(Lane::Watching));
    }
}
