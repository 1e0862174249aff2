//! A cache of things fetched, which remembers failures briefly and never abandons a fetch.

use std::hash::Hash;
use std::time::{Duration, Instant};

use moka::future::Cache;
use moka::policy::EvictionPolicy;

#[derive(Clone)]
pub struct Fetched<K, V, E>(Cache<K, Result<V, E>>);

struct Lifetimes {
    good: Duration,
    failed: Duration,
}

impl<K, V, E> moka::Expiry<K, Result<V, E>> for Lifetimes {
    fn expire_after_create(&self, _: &K, value: &Result<V, E>, _: Instant) -> Option<Duration> {
        Some(if value.is_ok() { self.good } else { self.failed })
    }
}

impl<K, V, E> Fetched<K, V, E>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Clone + Send + Sync + 'static,
{
    pub fn new(max_bytes: u64, good: Duration, failed: Duration, weigh: fn(&V) -> usize) -> Self {
        // The flat part stands for the key, or for an error.
        let weigher = move |_: &K, value: &Result<V, E>| {
            u32::try_from(2048 + value.as_ref().map_or(0, weigh)).unwrap_or(u32::MAX)
        };
        let builder =
            Cache::builder().max_capacity(max_bytes).weigher(weigher).eviction_policy(EvictionPolicy::lru());
        Self(builder.expire_after(Lifetimes { good, failed }).build())
    }

    /// `None` if it has not come by the deadline. The fetch then goes on, for the next who asks.
    pub async fn get<F>(
        &self,
        key: K,
        deadline: tokio::time::Instant,
        fetch: impl FnOnce() -> F,
    ) -> Option<Result<V, E>>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        if let Some(known) = self.0.get(&key).await {
            return Some(known);
        }
        let (cache, fetch) = (self.0.clone(), Box::pin(fetch()));
        let fetching = tokio::spawn(async move { cache.get_with(key, fetch).await });
        tokio::time::timeout_at(deadline, fetching).await.ok()?.ok()
    }
}
