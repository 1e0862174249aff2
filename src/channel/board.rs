//! What the API has been told for a channel: scheduled breaks, cancellations and decisions.
//!
//! Each entry is written to the store before it is acknowledged. Copies merge by keeping the later
//! entry of each name, so a replica can restore what a store has lost.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{BreakName, TitleId};
use crate::ads::Answer;
use crate::format::digest;
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::metrics::Metrics;
use crate::platform::store::{self, Store, StoreError};
use crate::splice::breaks::{Schedule, Signal, Source};

/// Sessions are decided from a copy that is no older than this.
const FRESH_FOR: Duration = Duration::from_millis(100);
const MAX_BYTES: usize = 32 << 20;
const STORED_FOR: Duration = Duration::from_secs(400 * 24 * 3600);

#[derive(Debug, thiserror::Error)]
pub enum BoardError {
    #[error("the channel holds {} MiB of scheduled breaks and decisions, which is the limit", MAX_BYTES >> 20)]
    Full,
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    Break { start: Time, duration: Time, blackout: bool },
    Cancelled,
    Push(Arc<Push>),
}

/// A decision that an ad-decision server sent.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Push {
    /// The player parameters that a session must have. None means everyone.
    pub audience: BTreeMap<String, String>,
    /// It is for one session, and is kept with that session.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub for_session: bool,
    pub answer: Answer,
    pub at: Timestamp,
}

#[derive(Serialize, Deserialize)]
struct Posted {
    at: Timestamp,
    expires: Timestamp,
    entry: Entry,
}

struct Held {
    posted: Posted,
    packed: Vec<u8>,
}

pub struct Board {
    key: String,
    store: Store,
    /// By field: `break:{name}` or `push:{name}:{audience}`.
    entries: RwLock<BTreeMap<String, Held>>,
    /// The store's version and generation when last read.
    seen: Mutex<(Option<Vec<u8>>, u32)>,
    /// When the last read on behalf of deciding sessions began.
    read_at: tokio::sync::Mutex<Option<Instant>>,
    metrics: Arc<Metrics>,
}

impl Board {
    pub(super) fn new(channel: &str, store: Store, metrics: Arc<Metrics>) -> Self {
        Self {
            key: format!("board:{channel}"),
            store,
            entries: RwLock::default(),
            seen: Mutex::default(),
            read_at: Default::default(),
            metrics,
        }
    }

    pub async fn post(&self, name: &BreakName, entry: Entry, expires: Timestamp) -> Result<(), BoardError> {
        let field = match &entry {
            Entry::Push(push) => format!("push:{name}:{}", digest::hex(&store::pack(&push.audience), 16)),
            Entry::Break { .. } | Entry::Cancelled => format!("break:{name}"),
        };
        self.sync().await?;
        let now = clock::now();
        let (expired, posted) = {
            let mut entries = self.entries.write();
            let expired: Vec<String> =
                entries.extract_if(.., |_, held| held.posted.expires < now).map(|(field, _)| field).collect();
            if entry != Entry::Cancelled
                && entries.values().map(|held| 256 + held.packed.len()).sum::<usize>() > MAX_BYTES
            {
                return Err(BoardError::Full);
            }
            // Replicas' clocks differ, and the later call must still win.
            let after = entries.get(&field).map_or(now, |held| Time::EPSILON.after(held.posted.at));
            (expired, Posted { at: now.max(after), expires, entry })
        };
        let packed = store::pack(&posted);
        let is_push = matches!(posted.entry, Entry::Push(_));
        self.write(vec![(&field, &packed)]).await?;
        self.entries.write().insert(field, Held { posted, packed });
        if !expired.is_empty() {
            // What stays behind is ignored, and removed by a later call.
            let _ =
                self.store.remove(&self.key, &expired.iter().map(String::as_str).collect::<Vec<_>>()).await;
        }
        if is_push && self.store.is_shared() {
            // By the time that the push is acknowledged, no replica decides from a copy without it.
            tokio::time::sleep(FRESH_FOR).await;
        }
        Ok(())
    }

    /// Like [`Board::sync`], but one read serves all the sessions that are being decided.
    pub async fn sync_if_old(&self) {
        if !self.store.is_shared() {
            return;
        }
        let asked_at = Instant::now();
        let mut read_at = self.read_at.lock().await;
        if read_at.is_none_or(|began| began + FRESH_FOR <= asked_at) {
            *read_at = Some(Instant::now());
            if let Err(error) = self.sync().await {
                tracing::debug!(%error, "breaks are decided from the pushes that were read before");
            }
        }
    }

    async fn write(&self, mut fields: Vec<(&str, &[u8])>) -> Result<(), StoreError> {
        let version = fastrand::u64(..).to_string();
        let mut all: Vec<(&str, &[u8])> = vec![("version", version.as_bytes())];
        all.append(&mut fields);
        self.store.put(&self.key, &all, STORED_FOR).await
    }

    /// Takes in what other replicas were told. One call, unless something has changed.
    pub async fn sync(&self) -> Result<(), StoreError> {
        if !self.store.is_shared() {
            return Ok(());
        }
        let current =
            (self.store.get(&self.key, "version").await?, self.store.generation(store::Slot::of(&self.key)));
        if *self.seen.lock() == current {
            return Ok(());
        }
        let stored = self.store.get_all(&self.key).await?;
        let lost: Vec<(String, Vec<u8>)> = {
            let mut entries = self.entries.write();
            for (field, packed) in stored.iter().filter(|(field, _)| *field != "version") {
                let held = entries.get(field);
                if held.is_some_and(|held| held.packed == *packed) {
                    continue;
                }
                match store::unpack::<Posted>(packed) {
                    Ok(posted) if held.is_some_and(|held| held.posted.at > posted.at) => {}
                    Ok(posted) => {
                        drop(entries.insert(field.clone(), Held { posted, packed: packed.clone() }))
                    }
                    Err(error) => {
                        self.metrics.unreadable("board", &format!("{}, field {field}", self.key), &error)
                    }
                }
            }
            let now = clock::now();
            let lost = entries.iter().filter(|(field, held)| {
                held.posted.expires > now && stored.get(*field) != Some(&held.packed)
            });
            lost.map(|(field, held)| (field.clone(), held.packed.clone())).collect()
        };
        if !lost.is_empty() {
            self.write(lost.iter().map(|(field, packed)| (field.as_str(), packed.as_slice())).collect())
                .await?;
        }
        *self.seen.lock() = current;
        Ok(())
    }

    pub fn has_been_read(&self) -> bool {
        // No generation is 0.
        self.seen.lock().1 != 0
    }

    fn with_prefix<T>(&self, prefix: &str, mut read: impl FnMut(&str, &Entry) -> Option<T>) -> Vec<T> {
        let entries = self.entries.read();
        let range = entries.range::<str, _>((std::ops::Bound::Included(prefix), std::ops::Bound::Unbounded));
        range
            .take_while(|(field, _)| field.starts_with(prefix))
            .filter_map(|(field, held)| read(field, &held.posted.entry))
            .collect()
    }

    /// What has been scheduled or cancelled in a title.
    pub fn schedule(&self, title: &TitleId) -> Schedule {
        let mut schedule = Schedule::default();
        self.with_prefix(&format!("break:{}-", title.as_str()), |field, entry| {
            match *entry {
                Entry::Break { start, duration, blackout } => {
                    let source = if blackout { Source::Blackout } else { Source::Scheduled };
                    schedule.added.push(Signal {
                        start,
                        duration: Some(duration),
                        end: start + duration,
                        source,
                    });
                }
                _ => schedule.cancelled.push(BreakName::parse(field.strip_prefix("break:")?)?.id),
            }
            None::<()>
        });
        schedule
    }

    /// Whether the break was ever scheduled or cancelled.
    pub fn knows(&self, name: &BreakName) -> bool {
        self.entries.read().contains_key(&format!("break:{name}"))
    }

    pub fn pushes(&self, name: &BreakName) -> Vec<Arc<Push>> {
        self.with_prefix(&format!("push:{name}:"), |_, entry| {
            if let Entry::Push(push) = entry { Some(push.clone()) } else { None }
        })
    }
}
