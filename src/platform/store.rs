//! What the replicas of a fleet share: keys that each hold a hash of fields, in Redis.
//!
//! Callers keep their own copy of what they use. The store makes replicas agree, and may be away.

mod address;
mod cluster;
mod commands;
mod connection;
mod error;
mod packing;
mod probe;
mod router;
mod sentinel;
mod shard;
mod shared;
#[cfg(test)]
pub mod simulated;
mod slot;
mod slot_map;
mod tcp;
#[cfg(test)]
mod tests;
mod transport;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use redis::FromRedisValue;
use tokio::time::Instant;

pub use error::StoreError;
pub use packing::{pack, unpack};
pub use slot::Slot;

use address::Address;
use commands::{Fields, Operation};
use shared::Shared;

/// A handle to the store. Clones share its connections.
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

    /// Whether every shard is up.
    pub fn is_up(&self) -> bool {
        self.shared.as_ref().is_none_or(|shared| shared.slots().is_up())
    }

    /// While this is false, calls for that slot's keys fail at once.
    pub fn is_up_at(&self, slot: Slot) -> bool {
        self.shared.as_ref().is_none_or(|shared| shared.slots().is_up_at(slot))
    }

    /// Waits for the slot to be up, until `deadline` at most. Only an outage's first 2 s are waited for.
    pub async fn recovered(&self, slot: Slot, deadline: Instant) -> bool {
        match &self.shared {
            Some(shared) => shared.recovered(slot, deadline).await,
            None => true,
        }
    }

    /// Rises whenever the slot may have lost writes, so that callers write back what they hold. Never 0.
    ///
    /// An outage alone does not raise it. A write that failed is its caller's to repeat.
    pub fn generation(&self, slot: Slot) -> u32 {
        self.shared.as_ref().map_or(1, |shared| shared.slots().generation(slot))
    }

    /// One field of a key.
    pub async fn get(&self, key: &str, field: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.call(key, None, || Operation::Get { field: field.into() }).await
    }

    /// Every field of a key.
    pub async fn get_all(&self, key: &str) -> Result<HashMap<String, Vec<u8>>, StoreError> {
        self.call(key, HashMap::new(), || Operation::GetAll).await
    }

    /// Writes `fields` at once, and keeps the key for at least `ttl`. With none, it only keeps the key.
    pub async fn put(&self, key: &str, fields: &[(&str, &[u8])], ttl: Duration) -> Result<(), StoreError> {
        self.call(key, (), || Operation::Put { fields: owned(fields), ttl }).await
    }

    /// Writes a field unless it exists, in which case the first writer's value comes back.
    pub async fn put_if_absent(
        &self,
        key: &str,
        field: &str,
        value: &[u8],
        ttl: Duration,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        self.call(key, None, || Operation::PutIfAbsent { field: field.into(), value: value.into(), ttl })
            .await
    }

    /// Writes those of `fields` that do not exist.
    pub async fn put_missing(
        &self,
        key: &str,
        fields: &[(&str, &[u8])],
        ttl: Duration,
    ) -> Result<(), StoreError> {
        self.call(key, (), || Operation::PutMissing { fields: owned(fields), ttl }).await
    }

    /// Writes `fields` only if the field `version` holds `expected`, and says whether it did.
    pub async fn swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        fields: &[(&str, &[u8])],
        ttl: Duration,
    ) -> Result<bool, StoreError> {
        let swap = || Operation::Swap { expected: expected.map(Vec::from), fields: owned(fields), ttl };
        self.call(key, true, swap).await
    }

    /// Removes fields. A key goes with its last field.
    pub async fn remove(&self, key: &str, fields: &[&str]) -> Result<(), StoreError> {
        if fields.is_empty() {
            return Ok(());
        }
        let remove = || Operation::Remove { fields: fields.iter().map(|&field| field.into()).collect() };
        self.call(key, (), remove).await
    }

    /// Runs an operation, or gives `unshared` when there is no Redis.
    async fn call<T: FromRedisValue + Send + 'static>(
        &self,
        key: &str,
        unshared: T,
        operation: impl FnOnce() -> Operation,
    ) -> Result<T, StoreError> {
        match &self.shared {
            Some(shared) => shared.call(key, operation()).await,
            None => Ok(unshared),
        }
    }
}

fn owned(fields: &[(&str, &[u8])]) -> Fields {
    fields.iter().map(|&(field, value)| (field.into(), value.into())).collect()
}
