//! Creatives by key: those that this replica holds, and those that it shares through the store.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::time::Instant;

use crate::format::reason::Skip;
use crate::platform::store::{self, Store, StoreError};
use crate::splice::{Creative, CreativeSource};

const MAX_BYTES: u64 = 256 << 20;
const HELD_FOR: Duration = Duration::from_secs(6 * 3600);

/// Why a creative that a decision names cannot be had.
#[derive(Clone, Debug, thiserror::Error)]
pub enum RecallError {
    /// It may well be there, so asking again later can succeed.
    #[error(transparent)]
    StoreAway(StoreError),
    #[error("the store does not hold the creative")]
    Missing,
    #[error("the stored creative cannot be read: {0}")]
    Damaged(String),
}

/// This replica's last write of a creative.
#[derive(Clone, Copy)]
struct Write {
    /// The store's, at the time.
    generation: u32,
    at: Instant,
    ttl: Duration,
}

#[derive(Clone)]
pub struct Registry {
    store: Store,
    by_key: Cache<String, Arc<Creative>>,
    written: Cache<String, Write>,
}

/// A parsed MPD takes several times its text.
pub fn weight(creative: &Arc<Creative>) -> usize {
    let own = 8 * creative.source.mpd.len() + 8 * creative.source.media_facts.weight();
    own + creative.parts.iter().map(weight).sum::<usize>()
}

impl Registry {
    pub fn new(store: Store) -> Self {
        let by_key = Cache::builder()
            .max_capacity(MAX_BYTES)
            .weigher(|_, creative| weight(creative).try_into().unwrap_or(u32::MAX))
            .eviction_policy(EvictionPolicy::lru())
            .time_to_idle(HELD_FOR);
        let written = Cache::builder().max_capacity(100_000).time_to_live(HELD_FOR);
        Self { store, by_key: by_key.build(), written: written.build() }
    }

    /// The one copy of the creative with that source.
    pub fn intern(&self, source: CreativeSource) -> Result<Arc<Creative>, Skip> {
        let creative = Creative::of_periods(source)?;
        for part in &creative.parts {
            self.by_key.get_with(part.key.clone(), || part.clone());
        }
        Ok(self.by_key.get_with(creative.key.clone(), || Arc::new(creative)))
    }

    /// Makes sure that other replicas can recall it for as long as a session with that `ttl` lasts.
    pub async fn share(&self, creative: &Creative, ttl: Duration) -> Result<(), StoreError> {
        if !self.store.is_shared() {
            return Ok(());
        }
        let key = format!("creative:{}", creative.key);
        let generation = self.store.generation(store::Slot::of(&key));
        // A session's own writes keep it a little beyond its last renewal.
        let needed = ttl.saturating_add(ttl / 4);
        let last = self.written.get(&creative.key);
        if last.is_some_and(|last| {
            last.generation == generation && last.ttl.saturating_sub(last.at.elapsed()) >= needed
        }) {
            return Ok(());
        }
        // With some to spare, so that a crowd's sessions share one write.
        let write = Write { generation, at: Instant::now(), ttl: needed.saturating_add(ttl / 8) };
        self.store.put(&key, &[("source", &store::pack(&creative.source))], write.ttl).await?;
        self.written.insert(creative.key.clone(), write);
        Ok(())
    }

    /// The creative with that key, exactly as it was when a decision named it.
    pub async fn recall(&self, key: &str) -> Result<Arc<Creative>, RecallError> {
        if let Some(known) = self.by_key.get(key) {
            return Ok(known);
        }
        let stored =
            self.store.get(&format!("creative:{key}"), "source").await.map_err(RecallError::StoreAway)?;
        let stored = stored.ok_or(RecallError::Missing)?;
        let source = store::unpack(&stored).map_err(|error| RecallError::Damaged(error.to_string()))?;
        let mut creative = Creative::new(source).map_err(|skip| RecallError::Damaged(skip.detail))?;
        // The key that was published stands, even if a later release would work out another.
        key.clone_into(&mut creative.key);
        Ok(self.by_key.get_with(key.to_owned(), || Arc::new(creative)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::platform::store::simulated::Redis;

    #[tokio::test(start_paused = true)]
    async fn a_creative_is_written_again_only_when_a_session_would_outlast_it() {
        let redis = Redis::new();
        let (store, _link) = redis.connect().await;
        let registry = Registry::new(store.clone());
        let source = CreativeSource::new("https://cdn.test/".parse().unwrap(), b"<MPD><Period/></MPD>");
        let creative = registry.intern(source).unwrap();
        let mut writes = Vec::new();
        for (waited, ttl) in [(0, 800), (50, 800), (100, 800), (0, 8000), (100, 800)] {
            tokio::time::sleep(Duration::from_secs(waited)).await;
            registry.share(&creative, Duration::from_secs(ttl)).await.unwrap();
            writes.push(redis.calls("creative:"));
        }
        assert_eq!(writes, [1, 1, 2, 3, 3]);

        let other = Registry::new(store);
        assert_eq!(other.recall(&creative.key).await.unwrap().source, creative.source);
        assert!(matches!(other.recall("0000000000000000").await, Err(RecallError::Missing)));
        redis.stop();
        assert!(matches!(other.recall("0000000000000000").await, Err(RecallError::StoreAway(_))));
    }
}
