//! The creatives that this replica has been offered, and those that the others have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::record::{Record, likeness};
use super::sighting::Sighting;
use crate::ads::Ad;
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::store::{self, Store, StoreError};

const KEY: &str = "seen";
const MAX_CREATIVES: usize = 1000;
const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_SHARED_AT_ONCE: usize = 25;

pub struct Seen {
    store: Store,
    by_likeness: Cache<String, Arc<Sighting>, foldhash::fast::RandomState>,
    /// How many records this replica has added to the store since it last pruned that.
    added: AtomicUsize,
}

/// By id.
pub type Records = BTreeMap<String, Record>;

pub fn merge_into(records: &mut Records, record: Record) {
    match records.get_mut(&record.creative.id) {
        Some(known) => known.merge(record),
        None => drop(records.insert(record.creative.id.clone(), record)),
    }
}

impl Seen {
    pub fn new(store: Store) -> Self {
        let cache =
            Cache::builder().max_capacity(MAX_CREATIVES as u64).eviction_policy(EvictionPolicy::lru());
        // A replica that is soon replaced still prunes once.
        Self { store, by_likeness: cache.build_with_hasher(Default::default()), added: MAX_CREATIVES.into() }
    }

    pub fn of(&self, ad: &Ad) -> Arc<Sighting> {
        self.by_likeness.get_with(likeness(ad), || Arc::new(Sighting::new(ad)))
    }

    pub fn sightings(&self) -> Vec<Arc<Sighting>> {
        self.by_likeness.iter().map(|(_, sighting)| sighting).collect()
    }

    /// Tells other replicas of some of the records that have changed.
    pub async fn share(&self) {
        if !self.store.is_shared() {
            return;
        }
        let mut all = self.sightings();
        // So that those which change all the time do not keep the rest waiting.
        fastrand::shuffle(&mut all);
        all.retain(|sighting| sighting.set_unshared(false));
        for later in all.iter().skip(MAX_SHARED_AT_ONCE) {
            later.set_unshared(true);
        }
        all.truncate(MAX_SHARED_AT_ONCE);
        let write = async |sighting: Arc<Sighting>| {
            if self.write(sighting.record()).await.is_err() {
                sighting.set_unshared(true);
            }
        };
        join_all(all.into_iter().map(write)).await;
        if self.added.load(Relaxed) >= MAX_CREATIVES / 4 {
            self.added.store(0, Relaxed);
            self.all().await;
        }
    }

    async fn write(&self, mut record: Record) -> Result<(), StoreError> {
        let id = record.creative.id.clone();
        match self.store.get(KEY, &id).await?.map(|packed| store::unpack(&packed)) {
            Some(Ok(stored)) => record.merge(stored),
            _ => drop(self.added.fetch_add(1, Relaxed)),
        }
        self.store.put(KEY, &[(&id, &store::pack(&record))], KEPT_FOR).await
    }

    /// The latest of every replica's, or of this one's while the store is away. The rest are removed.
    pub async fn all(&self) -> Records {
        let mut records = Records::new();
        let stored = self.store.get_all(KEY).await.unwrap_or_default();
        let theirs = stored.values().filter_map(|packed| store::unpack(packed).ok());
        for record in theirs.chain(self.sightings().iter().map(|sighting| sighting.record())) {
            merge_into(&mut records, record);
        }
        let mut times: Vec<_> = records.values().map(|record| record.creative.last_seen).collect();
        times.sort_unstable();
        let oldest = (Time::ZERO - Time::from(KEPT_FOR)).after(clock::now());
        let cut = times.iter().rev().nth(MAX_CREATIVES).map_or(oldest, |&surplus| surplus.max(oldest));
        records.retain(|_, record| record.creative.last_seen > cut);
        let gone: Vec<&str> =
            stored.keys().filter(|id| !records.contains_key(*id)).map(String::as_str).collect();
        let _ = self.store.remove(KEY, &gone).await;
        records
    }
}
