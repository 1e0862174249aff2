//! What the replicas of a fleet share: keys that each hold a hash of fields, in Redis.
//!
//! Callers keep their own copy of what they use. The store makes replicas agree, and may be away.

mod address;
mod book;
mod claim;
mod cluster;
mod commands;
mod connection;
mod error;
mod lifetime;
mod packing;
mod probe;
mod queue;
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

pub use book::{BookKey, BookWrite, ENTRIES_PER_WRITE, Page, Written};
pub use claim::{Claim, Claimed, Terms};
pub use error::StoreError;
pub use packing::{pack, unpack};
pub use queue::{EntryId, TakenOver};
pub use slot::Slot;

use address::Address;
use book::BookOperation;
use commands::{Command, Fields, Operation};
use queue::QueueOperation;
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

    /// Whether a shard refuses writes for lack of memory. It is still up, and is still read.
    pub fn is_full(&self) -> bool {
        self.shared.as_ref().is_some_and(|shared| shared.slots().is_full())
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

    /// Writes `fields` only if each of `expected` holds that value, where an empty one stands for
    /// none. Otherwise it gives what they hold.
    pub async fn put_if(
        &self,
        key: &str,
        expected: &[(String, Vec<u8>)],
        fields: &[(String, Vec<u8>)],
        ttl: Duration,
    ) -> Result<Option<Vec<Vec<u8>>>, StoreError> {
        self.call(key, None, || Operation::PutIf { expected: expected.into(), fields: fields.into(), ttl })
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

    /// Makes a claim on each key, all in one round trip.
    pub async fn claim_all(&self, claims: Vec<(String, Claim)>) -> Vec<Result<Claimed, StoreError>> {
        let command =
            |(key, claim): (String, Claim)| (Slot::of(&key), Command::OnKey(key, Operation::Claim(claim)));
        self.call_all(claims.into_iter().map(command).collect()).await
    }

    /// Every field of each key, all in one round trip.
    pub async fn get_all_of(&self, keys: Vec<String>) -> Vec<Result<HashMap<String, Vec<u8>>, StoreError>> {
        let command = |key: String| (Slot::of(&key), Command::OnKey(key, Operation::GetAll));
        self.call_all(keys.into_iter().map(command).collect()).await
    }

    /// Changes a book, if its lease is as expected.
    pub async fn write_book(&self, key: &BookKey, write: BookWrite) -> Result<Written, StoreError> {
        self.call_book(key, BookOperation::Write(write)).await
    }

    /// Changes only notes, for a holder whose lease cannot have lapsed. It costs Redis less than a write.
    pub async fn write_notes(&self, key: &BookKey, notes: Vec<(u64, Vec<u8>)>) -> Result<(), StoreError> {
        self.call_book(key, BookOperation::Note(notes)).await
    }

    pub async fn read_book(&self, key: &BookKey, cursor: u64) -> Result<Page, StoreError> {
        self.call_book(key, BookOperation::Read { cursor }).await
    }

    /// Adds values to a queue for a consumer that never renews them.
    #[cfg(test)]
    pub async fn append(&self, queue: &str, values: Vec<Vec<u8>>) -> Result<Vec<EntryId>, StoreError> {
        self.call_all(vec![on_queue(queue, QueueOperation::Append { values })]).await.remove(0)
    }

    /// Removes entries from each queue, whoever holds them, all in one round trip.
    pub async fn remove_entries(&self, entries: Vec<(&str, Vec<EntryId>)>) -> Vec<Result<(), StoreError>> {
        let command = |(queue, ids)| on_queue(queue, QueueOperation::Remove { ids });
        self.call_all(entries.into_iter().map(command).collect()).await
    }

    /// Takes some entries of each queue that have been `idle`, searching from its cursor. `None` stands for a
    /// queue that does not exist.
    pub async fn take_over(
        &self,
        cursors: Vec<(&str, EntryId)>,
        idle: Duration,
    ) -> Vec<Result<Option<TakenOver>, StoreError>> {
        let command = |(queue, cursor)| on_queue(queue, QueueOperation::TakeOver { idle, cursor });
        self.call_all(cursors.into_iter().map(command).collect()).await
    }

    async fn call_book<T: FromRedisValue + Send + 'static>(
        &self,
        key: &BookKey,
        operation: BookOperation,
    ) -> Result<T, StoreError> {
        let shared = self.shared.as_ref().ok_or(StoreError::NotShared)?;
        shared.call(Slot::of(&key.shelf), Command::OnBook(key.clone(), operation)).await
    }

    async fn call_all<T: FromRedisValue + Send + 'static>(
        &self,
        commands: Vec<(Slot, Command)>,
    ) -> Vec<Result<T, StoreError>> {
        match &self.shared {
            Some(shared) if !commands.is_empty() => shared.call_all(commands).await,
            _ => commands.iter().map(|_| Err(StoreError::NotShared)).collect(),
        }
    }

    /// Runs an operation, or gives `unshared` when there is no Redis.
    async fn call<T: FromRedisValue + Send + 'static>(
        &self,
        key: &str,
        unshared: T,
        operation: impl FnOnce() -> Operation,
    ) -> Result<T, StoreError> {
        match &self.shared {
            Some(shared) => shared.call(Slot::of(key), Command::OnKey(key.to_owned(), operation())).await,
            None => Ok(unshared),
        }
    }
}

fn on_queue(queue: &str, operation: QueueOperation) -> (Slot, Command) {
    (Slot::of(queue), Command::OnQueue(queue.to_owned(), operation))
}

fn owned(fields: &[(&str, &[u8])]) -> Fields {
    fields.iter().map(|&(field, value)| (field.into(), value.into())).collect()
}
