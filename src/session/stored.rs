//! A session in the store: one key, with a field for each thing that replicas must agree on.
//!
//! With the memory store every call here returns at once, and keeps nothing.

use std::collections::HashMap;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::channel::{BreakName, Channel, TitleId};
use crate::platform::store::{self, Slot, StoreError};
use crate::splice::viewing::Attempt;
use crate::tracking::{MomentId, fired_field};

/// How long a call that failed waits for the store to come back, to be made once more.
const RECOVERY_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) enum Field<'a> {
    Profile,
    /// The creatives that have played lately. Each replica merges it with its own.
    History,
    Joined(&'a TitleId),
    Resume(&'a TitleId),
    /// The target that the title was last served from, if that has a query.
    Target(&'a TitleId),
    /// Whoever writes it asks the ad server.
    Ask(&'a BreakName, Attempt),
    Answer(&'a BreakName, Attempt),
    Push(&'a BreakName),
    Decision(&'a BreakName),
    /// The mark of the replica that made the decision, and so counts it.
    Winner(&'a BreakName),
    /// Whoever writes it counts the ads that the viewer joined too late for.
    Entered(&'a BreakName),
    /// Whoever writes it sends the beacons of that moment of the ad at that place.
    Fired {
        name: &'a BreakName,
        place: usize,
        moment: usize,
    },
}

impl Field<'_> {
    pub fn name(self) -> String {
        match self {
            Self::Profile => "profile".into(),
            Self::History => "history".into(),
            Self::Joined(title) => format!("joined:{}", title.as_str()),
            Self::Resume(title) => format!("resume:{}", title.as_str()),
            Self::Target(title) => format!("target:{}", title.as_str()),
            Self::Ask(name, Attempt::First) => format!("{name}:ask"),
            Self::Ask(name, Attempt::Second) => format!("{name}:ask:2"),
            Self::Answer(name, Attempt::First) => format!("{name}:answer"),
            Self::Answer(name, Attempt::Second) => format!("{name}:answer:2"),
            Self::Push(name) => format!("{name}:push"),
            Self::Decision(name) => format!("{name}:decision"),
            Self::Winner(name) => format!("{name}:winner"),
            Self::Entered(name) => format!("{name}:entered"),
            Self::Fired { name, place, moment } => fired_field(name, MomentId { place, index: moment }),
        }
    }
}

/// All that the store had of a session.
#[derive(Default)]
pub(super) struct Fields(HashMap<String, Vec<u8>>);

impl Fields {
    pub fn get(&self, field: Field<'_>) -> Option<&[u8]> {
        self.0.get(&field.name()).map(Vec::as_slice)
    }

    /// Adds a copy of each field of one title under another, and gives the copies.
    pub fn copy_title(&mut self, from: &TitleId, to: &TitleId) -> Vec<(String, Vec<u8>)> {
        let of_title = self.0.iter().filter(|(name, _)| name.contains(from.as_str()));
        let mut copies: Vec<_> =
            of_title.map(|(name, value)| (name.replace(from.as_str(), to.as_str()), value.clone())).collect();
        copies.retain(|(name, _)| !self.0.contains_key(name));
        self.0.extend(copies.iter().cloned());
        copies
    }

    /// The titles that the session has joined, in an order that is the same on every replica.
    pub fn titles(&self) -> Vec<TitleId> {
        let mut ids: Vec<&str> = self.0.keys().filter_map(|name| name.strip_prefix("joined:")).collect();
        ids.sort_unstable();
        ids.into_iter().filter_map(TitleId::parse).collect()
    }
}

/// One session's key.
pub(super) struct Stored<'a> {
    pub channel: &'a Channel,
    pub id: &'a str,
    /// For how long a write keeps the key, at the least.
    pub ttl: Duration,
}

impl<'a> Stored<'a> {
    pub fn new(channel: &'a Channel, id: &'a str) -> Self {
        Self { channel, id, ttl: channel.services.store_ttl() }
    }

    pub fn key(&self) -> String {
        format!("session:{}:{}", self.channel.name, self.id)
    }

    pub fn slot(&self) -> Slot {
        Slot::of(&self.key())
    }

    /// Makes a call, and once more if the store was only stalled.
    async fn insist<T, F>(&self, call: impl Fn() -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        let first = call().await;
        let store = &self.channel.services.store;
        if matches!(first, Err(StoreError::Away { .. }))
            && store.recovered(self.slot(), Instant::now() + RECOVERY_WAIT).await
        {
            return call().await;
        }
        first
    }

    pub async fn all(&self) -> Result<Fields, StoreError> {
        let key = self.key();
        self.insist(|| self.channel.services.store.get_all(&key)).await.map(Fields)
    }

    pub async fn get(&self, field: Field<'_>) -> Result<Option<Vec<u8>>, StoreError> {
        let (key, field) = (self.key(), field.name());
        self.insist(|| self.channel.services.store.get(&key, &field)).await
    }

    pub async fn put(&self, field: Field<'_>, value: &[u8]) -> Result<(), StoreError> {
        self.channel.services.store.put(&self.key(), &[(&field.name(), value)], self.ttl).await
    }

    /// Writes a field unless it exists. Returns another writer's value, if that came first.
    pub async fn first_write(&self, field: Field<'_>, value: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let (key, field) = (self.key(), field.name());
        let store = &self.channel.services.store;
        let first = self.insist(|| store.put_if_absent(&key, &field, value, self.ttl)).await?;
        // A write whose reply was lost is met again by the next try.
        Ok(first.filter(|first| first != value))
    }

    /// Writes `fields` at once if each of `expected` holds that value, or is absent for `None`.
    /// Otherwise it gives what they hold.
    pub async fn put_if<const N: usize>(
        &self,
        expected: &[(Field<'_>, Option<&[u8]>); N],
        fields: &[(Field<'_>, &[u8])],
    ) -> Result<Option<[Option<Vec<u8>>; N]>, StoreError> {
        self.put_named_if(
            expected,
            fields.iter().map(|(field, value)| (field.name(), value.to_vec())).collect(),
        )
        .await
    }

    pub async fn put_named_if<const N: usize>(
        &self,
        expected: &[(Field<'_>, Option<&[u8]>); N],
        fields: Vec<(String, Vec<u8>)>,
    ) -> Result<Option<[Option<Vec<u8>>; N]>, StoreError> {
        let (key, store) = (self.key(), &self.channel.services.store);
        let expected = expected.map(|(field, value)| (field.name(), value.unwrap_or_default().to_vec()));
        let found = self.insist(|| store.put_if(&key, &expected, &fields, self.ttl)).await?;
        Ok(found.map(|found| {
            let mut values = found.into_iter();
            std::array::from_fn(|_| values.next().filter(|value| !value.is_empty()))
        }))
    }

    pub async fn put_missing(&self, fields: &[(String, Vec<u8>)]) -> Result<(), StoreError> {
        let fields: Vec<(&str, &[u8])> = fields.iter().map(|(name, value)| (&**name, &**value)).collect();
        self.channel.services.store.put_missing(&self.key(), &fields, self.ttl).await
    }

    pub async fn renew(&self) -> Result<(), StoreError> {
        self.channel.services.store.put(&self.key(), &[], self.ttl).await
    }

    /// Removes each field for whose name `is_needless` holds.
    pub async fn forget(&self, is_needless: impl Fn(&str) -> bool) -> Result<(), StoreError> {
        let fields = self.all().await?;
        let names: Vec<&str> = fields.0.keys().map(String::as_str).filter(|name| is_needless(name)).collect();
        self.channel.services.store.remove(&self.key(), &names).await
    }

    /// Reads a field's value. One that cannot be read is logged and counted.
    pub fn unpack<T: DeserializeOwned>(&self, field: Field<'_>, packed: &[u8]) -> Option<T> {
        store::unpack(packed).inspect_err(|error| self.report_unreadable("session", field, error)).ok()
    }

    pub fn report_unreadable(&self, kind: &str, field: Field<'_>, cause: &dyn std::fmt::Display) {
        // The session's id is all that guards it, so the log leaves it out.
        let place = format!("session:{}:*, field {}", self.channel.name, field.name());
        self.channel.services.metrics.unreadable(kind, &place, cause);
    }
}
