//! A cache of things fetched, which remembers failures briefly and never abandons a fetch.

use std::hash::Hash;
use std::time::Duration;

use moka::future::Cache;
use moka::policy::EvictionPolicy;
use tokio::time::Instant;

#[derive(Clone)]
pub struct Fetched<K, V, E> {
    /// Each result, with the time at which it came.
    results: Cache<K, (Result<V, E>, Instant)>,
    good: Duration,
    failed: Duration,
}

impl<K, V, E> Fetched<K, V, E>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Clone + Send + Sync + 'static,
{
    pub fn new(max_bytes: u64, good: Duration, failed: Duration, weigh: fn(&V) -> usize) -> Self {
        // The flat part stands for the key, or for an error.
        let weigher = move |_: &K, (value, _): &(Result<V, E>, Instant)| {
            u32::try_from(2048 + value.as_ref().map_or(0, weigh)).unwrap_or(u32::MAX)
        };
        let builder =
            Cache::builder().max_capacity(max_bytes).weigher(weigher).eviction_policy(EvictionPolicy::lru());
        Self { results: builder.time_to_live(good).build(), good, failed }
    }

    /// `None` if it has not come by the deadline. The fetch then goes on, for the next who asks.
    pub async fn get<F>(&self, key: K, deadline: Instant, fetch: impl FnOnce() -> F) -> Option<Result<V, E>>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        // The cache's own expiry only frees memory, since it does not follow simulated time.
        let (good, failed) = (self.good, self.failed);
        let is_spent = move |(result, at): &(Result<V, E>, Instant)| {
            at.elapsed() >= if result.is_ok() { good } else { failed }
        };
        if let Some(known) = self.results.get(&key).await
            && !is_spent(&known)
        {
            return Some(known.0);
        }
        let (results, fetch) = (self.results.clone(), Box::pin(fetch()));
        let fetching = tokio::spawn(async move {
            let dated = async { (fetch.await, Instant::now()) };
            results.entry(key).or_insert_with_if(dated, is_spent).await.into_value().0
        });
        tokio::time::timeout_at(deadline, fetching).await.ok()?.ok()
    }
}
