//! An operator's orders about creatives: which are blocked, and which are to be made again.
//!
//! They are kept in Redis, or with none in the data store. Copies merge by keeping the later order for
//! each name, so a replica can restore what a store has lost.

use std::collections::BTreeMap;
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::conditioning::{Conditioner, DataStoreError};
use super::record::Record;
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::store::{self, Slot, Store, StoreError};

const KEY: &str = "orders";
const VERSION: &str = "version";
const STORED_FOR: Duration = Duration::from_secs(400 * 24 * 3600);
/// An unblocking is kept for this long, to overrule the copies of its block.
const LIFTED_KEPT_FOR: Time = Time::from_secs(7 * 24 * 3600);
/// A creative has about four.
const MAX_NAMES: usize = 20_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Block,
    Unblock,
    Remake,
}

#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    #[error("no such creative has been seen")]
    Unknown,
    #[error("too many creatives are blocked or have been made again")]
    Full,
    #[error("the call was not recorded, and can be repeated: {0}")]
    Store(#[from] StoreError),
    #[error("the call was not recorded, and can be repeated: {0}")]
    DataStore(#[from] DataStoreError),
}

/// What holds for a creative.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Standing {
    pub is_blocked: bool,
    /// Rises each time that it is to be made again. Each edition is fetched and stored apart.
    pub edition: u64,
}

/// Other releases read this from the store, so a new field needs a default.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Order {
    standing: Standing,
    at: Timestamp,
    /// Under a blocked creative's id, so that it can be listed for as long as it is blocked.
    record: Option<Record>,
}

type ByName = BTreeMap<String, Order>;

/// The store's version that this replica has all of, and its generation then.
type Read = (Option<Vec<u8>>, u32);

pub struct Orders {
    store: Store,
    conditioner: Option<Conditioner>,
    by_name: ArcSwap<ByName>,
    /// Held through each read and each change. `None` until the first read.
    read: Mutex<Option<Read>>,
}

impl Orders {
    pub fn new(store: Store, conditioner: Option<Conditioner>) -> Self {
        Self { store, conditioner, by_name: ArcSwap::default(), read: Mutex::default() }
    }

    pub fn standing(&self, names: &[String]) -> Standing {
        let (by_name, mut standing) = (self.by_name.load(), Standing::default());
        for order in names.iter().filter_map(|name| by_name.get(name)) {
            standing.is_blocked |= order.standing.is_blocked;
            standing.edition = standing.edition.max(order.standing.edition);
        }
        standing
    }

    pub fn blocked(&self) -> Vec<Record> {
        self.by_name.load().values().filter_map(|order| order.record.clone()).collect()
    }

    /// Takes in what other replicas were told. One call, unless something has changed.
    pub async fn sync(&self) -> Result<(), OrderError> {
        self.catch_up(&mut *self.read.lock().await).await
    }

    /// It is stored before it holds.
    pub async fn change(&self, record: &Record, change: Change) -> Result<(), OrderError> {
        let mut read = self.read.lock().await;
        self.catch_up(&mut read).await?;
        let (mut all, mut standing, now) =
            (ByName::clone(&self.by_name.load()), self.standing(&record.names), clock::now());
        match change {
            Change::Block | Change::Unblock => standing.is_blocked = change == Change::Block,
            // By the clock, so that it is new even after all orders have been lost.
            Change::Remake => {
                standing.edition = now.as_millisecond().unsigned_abs().max(standing.edition + 1)
            }
        }
        for name in &record.names {
            // Replicas' clocks differ, and the later call must still win.
            let at = all.get(name).map_or(now, |old| now.max(Time::EPSILON.after(old.at)));
            let record = (standing.is_blocked && *name == record.creative.id).then(|| record.clone());
            all.insert(name.clone(), Order { standing, at, record });
        }
        if all.len() > MAX_NAMES && change != Change::Unblock {
            return Err(OrderError::Full);
        }
        match &self.conditioner {
            Some(conditioner) if !self.store.is_shared() => {
                conditioner.data_store().write_orders(&all).await?
            }
            _ => self.put(all.iter().filter(|(name, _)| record.names.contains(name)).collect()).await?,
        }
        self.by_name.store(all.into());
        Ok(())
    }

    async fn catch_up(&self, read: &mut Option<Read>) -> Result<(), OrderError> {
        let current = (self.store.get(KEY, VERSION).await?, self.store.generation(Slot::of(KEY)));
        if read.as_ref() == Some(&current) {
            return Ok(());
        }
        let stored: ByName = match &self.conditioner {
            Some(conditioner) if !self.store.is_shared() => conditioner.data_store().orders().await?,
            _ => {
                let fields = self.store.get_all(KEY).await?.into_iter().filter(|(name, _)| name != VERSION);
                fields.filter_map(|(name, packed)| Some((name, store::unpack(&packed).ok()?))).collect()
            }
        };
        let (mut all, now) = (ByName::clone(&self.by_name.load()), clock::now());
        for (name, order) in &stored {
            if all.get(name).is_none_or(|own| own.at <= order.at) {
                all.insert(name.clone(), order.clone());
            }
        }
        all.retain(|_, order| order.standing != Standing::default() || now < LIFTED_KEPT_FOR.after(order.at));
        self.by_name.store(all.clone().into());

        let spent: Vec<&str> =
            stored.keys().filter(|name| !all.contains_key(*name)).map(String::as_str).collect();
        self.store.remove(KEY, &spent).await?;
        let lost: Vec<_> = all.iter().filter(|&(name, order)| stored.get(name) != Some(order)).collect();
        if !lost.is_empty() {
            self.put(lost).await?;
        }
        *read = Some(current);
        Ok(())
    }

    async fn put(&self, orders: Vec<(&String, &Order)>) -> Result<(), StoreError> {
        let packed: Vec<_> =
            orders.into_iter().map(|(name, order)| (name.as_str(), store::pack(order))).collect();
        let version = fastrand::u64(..).to_string();
        let mut fields = vec![(VERSION, version.as_bytes())];
        fields.extend(packed.iter().map(|(name, value)| (*name, value.as_slice())));
        self.store.put(KEY, &fields, STORED_FOR).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ads::Ad;
    use crate::platform::store::simulated::Redis;

    #[tokio::test(start_paused = true)]
    async fn an_order_reaches_other_replicas_and_outlives_the_stores_loss() {
        let redis = Redis::new();
        let (store, _link) = redis.connect().await;
        let replica = || Orders::new(store.clone(), None);
        let ad = |url: &str| Ad { dash: url.parse().ok(), ..Ad::default() };
        let record = Record::new(&ad("https://cdn.test/a.mpd?sig=1"), clock::now());
        let is_blocked = async |orders: &Orders, url| {
            orders.sync().await.unwrap();
            orders.standing(&Record::new(&ad(url), clock::now()).names).is_blocked
        };
        let (first, second) = (replica(), replica());
        first.change(&record, Change::Block).await.unwrap();
        assert!(is_blocked(&second, "https://cdn.test/a.mpd?sig=2").await);
        assert!(!is_blocked(&second, "https://cdn.test/b.mpd?sig=1").await);

        let fields = store.get_all(KEY).await.unwrap();
        store.remove(KEY, &fields.keys().map(String::as_str).collect::<Vec<_>>()).await.unwrap();
        second.sync().await.unwrap();
        let third = replica();
        assert!(is_blocked(&third, "https://cdn.test/a.mpd").await);
        third.change(&record, Change::Unblock).await.unwrap();
        assert!(!is_blocked(&first, "https://cdn.test/a.mpd").await);

        redis.stop();
        assert!(first.change(&record, Change::Block).await.is_err());
        assert!(!first.standing(&record.names).is_blocked);
    }
}
