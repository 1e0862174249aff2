//! A cap on the calls in flight to each ad host, so that one that hangs cannot take every socket.

use std::num::NonZero;
use std::sync::Arc;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use url::{Origin, Url};

/// At the 500 calls a second that a core starts, this is reached when answers take half a second.
const CALLS_PER_CORE: usize = 256;
/// One host may take half of the eighth of the open files that is kept for outgoing connections.
const FILES_PER_CALL: usize = 16;
const MAX_HOSTS: u64 = 10_000;

#[derive(Clone)]
pub(super) struct Hosts {
    turns: Cache<Origin, Arc<Semaphore>>,
    pub max_calls: usize,
}

impl Hosts {
    pub fn for_this_machine() -> Self {
        let by_cores = CALLS_PER_CORE * std::thread::available_parallelism().map_or(1, NonZero::get);
        let open_files =
            rlimit::Resource::NOFILE.get_soft().ok().and_then(|limit| usize::try_from(limit).ok());
        Self::new(open_files.map_or(by_cores, |limit| by_cores.min(limit / FILES_PER_CALL)))
    }

    fn new(max_calls: usize) -> Self {
        let turns = Cache::builder().max_capacity(MAX_HOSTS).eviction_policy(EvictionPolicy::lru()).build();
        Self { turns, max_calls }
    }

    /// `None` if no turn comes in half of the time left. A later one would leave too little for the
    /// call, and under load every call would then time out.
    pub async fn turn(&self, url: &Url, deadline: Instant) -> Option<OwnedSemaphorePermit> {
        let turns = self.turns.get_with(url.origin(), || Arc::new(Semaphore::new(self.max_calls)));
        let patience = deadline.saturating_duration_since(Instant::now()) / 2;
        timeout(patience, turns.acquire_owned()).await.ok()?.ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_host_that_hangs_uses_up_only_its_own_turns() {
        let (hosts, start) = (Hosts::new(2), Instant::now());
        let turn = async |url: &str| hosts.turn(&url.parse().unwrap(), start + Duration::from_secs(2)).await;
        let mut held = vec![turn("https://a.test/1").await.unwrap(), turn("https://a.test/2").await.unwrap()];
        assert!(turn("https://b.test/").await.is_some());
        assert!(turn("https://a.test/3").await.is_none());
        assert_eq!(start.elapsed(), Duration::from_secs(1));
        held.pop();
        assert!(turn("https://a.test/3").await.is_some());
    }
}
