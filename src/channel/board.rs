//! What the API has been told for a channel: its bookings, cancellations and pushes.
//!
//! Each entry is written to the store before it is acknowledged. Copies merge by keeping the later
//! entry of each name, so a replica can restore what a store has lost.

mod entries;
mod entry;
mod pushes;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use self::entries::{Entries, EntryCopy};
pub use self::entry::{Entry, Push};
use self::entry::{Link, Posted, PostedStream};
use super::{BreakName, Identity};
use crate::format::conditions::Facts;
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::metrics::Metrics;
use crate::platform::store::{self, Slot, Store, StoreError};
use crate::splice::Snapshot;
use crate::splice::breaks::{BreakId, Schedule, Timeline};

/// A blackout is kept for this long after its end, for the catch-ups of its programme.
pub const CATCH_UP: Time = Time::from_secs(45 * 24 * 3600);
/// Sessions are decided from a copy that is no older than this.
const FRESH_FOR: Duration = Duration::from_millis(100);
const MAX_BYTES: usize = 32 << 20;
const STORED_FOR: Duration = Duration::from_secs(400 * 24 * 3600);
/// A replica that is further behind than this, and than an eighth of the board, reads it whole.
const MAX_LINKS: usize = 64;
/// How often a post gives way to other replicas' before it is written with no link.
const MAX_TRIES: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum BoardError {
    #[error("the channel holds {} MiB of scheduled breaks and decisions, which is the limit", MAX_BYTES >> 20)]
    Full,
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Board {
    key: String,
    store: Store,
    entries: RwLock<Entries>,
    /// `None` until the store has been read.
    seen: Mutex<Option<Seen>>,
    /// When the last read on behalf of deciding sessions began.
    read_at: tokio::sync::Mutex<Option<Instant>>,
    /// Held while changes are read, so that many streams' refreshes read them once.
    catching_up: tokio::sync::Mutex<()>,
    /// Held from a post's read to its write, so that this replica's posts do not race each other.
    posting: tokio::sync::Mutex<()>,
    metrics: Arc<Metrics>,
}

/// The state of the store that this replica's copy has all of.
#[derive(Clone, PartialEq)]
struct Seen {
    version: Option<String>,
    generation: u32,
}

impl Board {
    pub(super) fn new(channel: &str, store: Store, metrics: Arc<Metrics>) -> Self {
        Self {
            key: format!("board:{channel}"),
            store,
            entries: RwLock::default(),
            seen: Mutex::default(),
            read_at: Default::default(),
            catching_up: Default::default(),
            posting: Default::default(),
            metrics,
        }
    }

    /// `snapshot` is the stream's, on whose timeline the entry's times are.
    pub async fn post(
        &self,
        (stream, snapshot): (&Identity, &Snapshot),
        id: BreakId,
        entry: Entry,
        expires: Timestamp,
    ) -> Result<(), BoardError> {
        let field = entry.field(&BreakName { title: stream.title.clone(), id });
        let is_push = matches!(entry, Entry::Push(_));
        let stream = PostedStream {
            path: stream.path.clone(),
            picks: stream.picks().map(str::to_owned).collect(),
            timeline: Timeline::of(&snapshot.mpd),
        };
        self.write(&field, Posted { at: clock::now(), expires, entry, stream: Some(stream), link: None })
            .await?;
        if is_push && self.store.is_shared() {
            // By the time that the push is acknowledged, no replica decides from a copy without it.
            tokio::time::sleep(FRESH_FOR).await;
        }
        Ok(())
    }

    async fn write(&self, field: &str, mut posted: Posted) -> Result<(), BoardError> {
        let _posting = self.posting.lock().await;
        for _ in 0..MAX_TRIES {
            self.sync().await?;
            self.admit(field, &mut posted)?;
            let before = self.seen.lock().as_ref().and_then(|seen| seen.version.clone());
            let version = format!("{} {field}", fastrand::u64(..));
            posted.link = Some(Link { version: version.clone(), before: before.clone() });
            let packed = store::pack(&posted);
            let fields = [("version", version.as_bytes()), (field, &packed)];
            if self.store.swap(&self.key, before.as_deref().map(str::as_bytes), &fields, STORED_FOR).await? {
                self.entries.write().insert(field, EntryCopy { posted, packed });
                if let Some(seen) = self.seen.lock().as_mut().filter(|seen| seen.version == before) {
                    seen.version = Some(version);
                }
                return Ok(());
            }
        }
        let packed = store::pack(&posted);
        self.put_unlinked(&[(field, &packed)]).await?;
        self.entries.write().insert(field, EntryCopy { posted, packed });
        Ok(())
    }

    fn admit(&self, field: &str, posted: &mut Posted) -> Result<(), BoardError> {
        let entries = self.entries.read();
        if posted.entry != Entry::Cancelled && entries.bytes() > MAX_BYTES {
            return Err(BoardError::Full);
        }
        // Replicas' clocks differ, and the later call must still win.
        if let Some(held) = entries.get(field) {
            posted.at = posted.at.max(Time::EPSILON.after(held.posted.at));
        }
        Ok(())
    }

    /// Writes a version that names no field, so every replica reads the board whole.
    async fn put_unlinked(&self, fields: &[(&str, &[u8])]) -> Result<(), StoreError> {
        let version = fastrand::u64(..).to_string();
        let all = [&[("version", version.as_bytes())], fields].concat();
        self.store.put(&self.key, &all, STORED_FOR).await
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

    /// Takes in what other replicas were told. One call, unless something has changed.
    pub async fn sync(&self) -> Result<(), StoreError> {
        self.catch_up().await?;
        // Only now, since another replica may have posted an entry again with a later expiry.
        let now = clock::now();
        if self.entries.read().has_expired(now) {
            let fields = self.entries.write().drop_expired(now);
            // What stays behind is dropped again by the next replica that reads the board whole.
            let _ =
                self.store.remove(&self.key, &fields.iter().map(String::as_str).collect::<Vec<_>>()).await;
        }
        Ok(())
    }

    async fn catch_up(&self) -> Result<(), StoreError> {
        if !self.store.is_shared() {
            return Ok(());
        }
        let current = self.read_version().await?;
        let seen = self.seen.lock().clone();
        if seen.as_ref() == Some(&current) {
            return Ok(());
        }
        let _catching_up = self.catching_up.lock().await;
        // Whoever was catching up may have gone past `current`.
        let latest_seen = self.seen.lock().clone();
        let current = if latest_seen == seen { current } else { self.read_version().await? };
        let is_caught_up = match latest_seen.filter(|seen| seen.generation == current.generation) {
            Some(seen) => self.follow_links(current.version.clone(), &seen.version).await?,
            None => false,
        };
        if !is_caught_up {
            self.read_whole().await?;
        }
        *self.seen.lock() = Some(current);
        Ok(())
    }

    async fn read_version(&self) -> Result<Seen, StoreError> {
        let version = self.store.get(&self.key, "version").await?;
        let version = version.map(|version| String::from_utf8_lossy(&version).into_owned());
        Ok(Seen { version, generation: self.store.generation(Slot::of(&self.key)) })
    }

    /// Reads each change from `version` back to `seen`. Gives false where a link is missing.
    async fn follow_links(
        &self,
        mut version: Option<String>,
        seen: &Option<String>,
    ) -> Result<bool, StoreError> {
        let most = MAX_LINKS.max(self.entries.read().iter().len() / 8);
        for _ in 0..most {
            if version == *seen {
                return Ok(true);
            }
            let Some((_, field)) = version.as_ref().and_then(|version| version.split_once(' ')) else {
                break;
            };
            let Some(packed) = self.store.get(&self.key, field).await? else { break };
            let Ok(posted) = store::unpack::<Posted>(&packed) else { break };
            let Some(link) = posted.link.as_ref().filter(|link| Some(&link.version) == version.as_ref())
            else {
                break;
            };
            let before = link.before.clone();
            self.entries.write().insert(field, EntryCopy { posted, packed });
            version = before;
        }
        Ok(false)
    }

    /// Also gives the store back what it has lost.
    async fn read_whole(&self) -> Result<(), StoreError> {
        // What is posted here from now on is in the store, though not in this read of it.
        let held_before: Vec<(String, Timestamp)> =
            self.entries.read().iter().map(|(field, copy)| (field.clone(), copy.posted.at)).collect();
        let stored = self.store.get_all(&self.key).await?;
        let mut lost: Vec<(&str, Vec<u8>)> = Vec::new();
        {
            let mut entries = self.entries.write();
            for (field, packed) in stored.iter().filter(|(field, _)| *field != "version") {
                if entries.get(field).is_some_and(|held| held.packed == *packed) {
                    continue;
                }
                match store::unpack(packed) {
                    Ok(posted) => entries.insert(field, EntryCopy { posted, packed: packed.clone() }),
                    Err(error) => {
                        self.metrics.unreadable("board", &format!("{}, field {field}", self.key), &error)
                    }
                }
            }
            for (field, at) in &held_before {
                let held = entries.get(field).filter(|held| held.posted.at == *at);
                if let Some(held) = held.filter(|held| stored.get(field) != Some(&held.packed)) {
                    lost.push((field, held.packed.clone()));
                }
            }
        }
        if lost.is_empty() {
            return Ok(());
        }
        self.put_unlinked(&lost.iter().map(|(field, packed)| (*field, packed.as_slice())).collect::<Vec<_>>())
            .await
    }

    /// A replica that is told nothing new must still let go of what it holds.
    pub async fn drop_expired(&self) {
        let has_expired = self.entries.read().has_expired(clock::now());
        if has_expired && let Err(error) = self.sync().await {
            tracing::debug!(%error, "expired bookings and pushes stay for now");
        }
    }

    pub fn has_been_read(&self) -> bool {
        self.seen.lock().is_some()
    }

    /// What has been booked or cancelled in a stream.
    pub fn schedule(&self, stream: &Identity) -> Schedule {
        self.entries.read().schedule(stream)
    }

    /// Whether the break was ever scheduled or cancelled.
    pub fn knows(&self, name: &BreakName) -> bool {
        self.entries.read().get(&format!("break:{name}")).is_some()
    }

    /// What is posted under the name that `entry` would have.
    pub fn in_place_of(&self, name: &BreakName, entry: &Entry) -> Option<Entry> {
        Some(self.entries.read().get(&entry.field(name))?.posted.entry.clone())
    }

    /// Up to `count` of the break's pushes.
    pub fn pushes(&self, name: &BreakName, count: usize) -> Vec<Arc<Push>> {
        self.entries.read().pushes(name, count)
    }

    /// The push that a viewer with those facts gets.
    pub fn push_for(
        &self,
        (stream, snapshot): (&Identity, &Snapshot),
        id: BreakId,
        viewer: impl FnOnce() -> Facts,
    ) -> Option<Arc<Push>> {
        self.entries.read().push_for(stream, &Timeline::of(&snapshot.mpd), id, viewer)
    }
}
