//! What the replicas of a fleet share: keys that each hold a hash of fields, in Redis.
//!
//! Callers keep their own copy of what they use. The store makes replicas agree, and may be away.

mod address;
mod commands;
mod link;
mod packing;
mod server;
mod shared;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, FromRedisValue};

pub use packing::{pack, unpack};

use address::Address;
use shared::Shared;

/// Why the store did not answer. No variant holds a password.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store's URL is not usable: {0}")]
    Url(String),
    #[error("Redis at {place} refused the credentials: {cause}")]
    Denied { place: String, cause: String },
    /// A write that ends so may still have been applied.
    #[error("Redis at {place} is away: {cause}")]
    Away { place: String, cause: String },
    #[error("Redis at {place} refused a call: {cause}")]
    Refused { place: String, cause: String },
    #[error("a stored value has format {0}, which only a later release reads")]
    LaterFormat(u8),
    #[error("a stored value is damaged: {0}")]
    Damaged(String),
}

/// A key's place in a Cluster. Keys of one slot are up, away and lost together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(redis::cluster_routing::Slot);

impl Slot {
    pub fn of(key: &str) -> Self {
        Self(redis::cluster_routing::Slot::for_key(commands::full_key(key)))
    }
}

/// A handle to the store. Clones share one connection.
#[derive(Clone)]
pub struct Store {
    shared: Option<Arc<Shared>>,
}

impl Store {
    /// No shared tier: reads find nothing, writes win, and nothing is kept.
    pub fn memory() -> Self {
        Self { shared: None }
    }

    /// Opens `memory` or a Redis URL. `report` is told how each call went.
    ///
    /// A bad URL or refused credentials are errors. A Redis out of reach is a warning, and is tried
    /// until it answers.
    pub async fn open(
        url: &str,
        report: impl Fn(Result<Duration, &StoreError>) + Send + Sync + 'static,
    ) -> Result<Self, StoreError> {
        if url == "memory" {
            return Ok(Self::memory());
        }
        let shared = Shared::open(Address::parse(url)?, Box::new(report)).await?;
        Ok(Self { shared: Some(Arc::new(shared)) })
    }

    /// Whether other replicas may see what is written.
    pub fn is_shared(&self) -> bool {
        self.shared.is_some()
    }

    /// While this is false, calls fail at once.
    pub fn is_up(&self) -> bool {
        self.shared.as_ref().is_none_or(|shared| shared.is_up())
    }

    /// While this is false, calls for that slot's keys fail at once.
    pub fn is_up_at(&self, _slot: Slot) -> bool {
        self.is_up()
    }

    /// Waits for the slot to be up, until `deadline` at most. An outage that has lasted is not waited for.
    pub async fn recovered(&self, slot: Slot, _deadline: tokio::time::Instant) -> bool {
        self.is_up_at(slot)
    }

    /// Rises whenever the slot may have lost writes, so that callers write back what they hold. Never 0.
    pub fn generation(&self, _slot: Slot) -> u32 {
        self.shared.as_ref().map_or(1, |shared| shared.generation())
    }

    /// One field of a key.
    pub async fn get(&self, key: &str, field: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.call(None, || commands::get(key, field)).await
    }

    /// Every field of a key.
    pub async fn get_all(&self, key: &str) -> Result<HashMap<String, Vec<u8>>, StoreError> {
        self.call(HashMap::new(), || commands::get_all(key)).await
    }

    /// Writes `fields` at once, and keeps the key for at least `ttl`. With none, it only keeps the key.
    pub async fn put(&self, key: &str, fields: &[(&str, &[u8])], ttl: Duration) -> Result<(), StoreError> {
        self.call((), || commands::put(key, fields, ttl)).await
    }

    /// Writes a field unless it exists, in which case the first writer's value comes back.
    pub async fn put_if_absent(
        &self,
        key: &str,
        field: &str,
        value: &[u8],
        ttl: Duration,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        self.call(None, || commands::put_if_absent(key, field, value, ttl)).await
    }

    /// Writes those of `fields` that do not exist.
    pub async fn put_missing(
        &self,
        key: &str,
        fields: &[(&str, &[u8])],
        ttl: Duration,
    ) -> Result<(), StoreError> {
        self.call((), || commands::put_missing(key, fields, ttl)).await
    }

    /// Writes `fields` only if the field `version` holds `expected`, and says whether it did.
    pub async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        fields: &[(&str, &[u8])],
        ttl: Duration,
    ) -> Result<bool, StoreError> {
        self.call(true, || commands::swap(key, expected, fields, ttl)).await
    }

    /// Removes fields. A key goes with its last field.
    pub async fn remove(&self, key: &str, fields: &[&str]) -> Result<(), StoreError> {
        if fields.is_empty() {
            return Ok(());
        }
        self.call((), || commands::remove(key, fields)).await
    }

    /// Runs a command, or gives `unshared` when there is no Redis.
    async fn call<T: FromRedisValue + Send + 'static>(
        &self,
        unshared: T,
        command: impl FnOnce() -> Cmd,
    ) -> Result<T, StoreError> {
        match &self.shared {
            Some(shared) => shared.call(command()).await,
            None => Ok(unshared),
        }
    }
}
