//! Finding the creative that serves an ad on a ladder: stored, under way, or lately failed.
//!
//! A name and a ladder without its bandwidths have a few keys, which are tried in order. Each holds
//! the creative at one set of bandwidths, and serves every title whose own are near. Rounding the
//! bandwidths would instead part two titles that lie on either side of a step.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use moka::policy::EvictionPolicy;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::job::{Footage, Job, Offered};
use super::key::Key;
use super::ladder::Ladder;
use super::provenance::Provenance;
use super::queue::Queue;
use super::store::{DataStore, DataStoreError, Published};
use crate::creative::identity::{self, Identity, Name};
use crate::format::reason::Skip;

/// A decision waits on this look-up.
pub const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(2);
/// A creative in use is looked up, and so marked as used, this often.
pub const PUBLISHED_LIFETIME: Duration = Duration::from_secs(300);
/// How long to remember what may change at any moment.
pub const BRIEFLY: Duration = Duration::from_secs(1);
/// Spares the store a search for each viewer while a transcode runs.
const STAND_BY_LIFETIME: Duration = Duration::from_secs(10);
/// The most transcodes of one creative that differ only in their bandwidths.
const MAX_VARIANTS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    /// The MPD's URLs are relative to `{key}/`, the folder that its files are served from.
    Ready {
        key: String,
        mpd: Bytes,
    },
    Pending,
    Failed(Skip),
}

impl State {
    fn ready(key: Key, entry: &Published) -> Self {
        Self::Ready { key: key.with(entry.encode), mpd: Bytes::from(entry.mpd.clone()) }
    }
}

/// What answers for a key with nothing stored, for a while: a failure, another replica's job, or
/// the same creative under another key.
#[derive(Clone)]
pub struct Note {
    pub source: String,
    pub state: State,
    pub until: Instant,
    provenance: Provenance,
}

pub enum Found {
    Known(State),
    /// Nothing serves, and this job would make it.
    Missing(Box<Job>),
}

/// What the keys of one name hold.
enum UnderName {
    Known(State),
    Free(Key),
    AnotherAd,
}

pub struct Catalogue {
    pub store: DataStore,
    pub queue: Mutex<Queue>,
    pub notes: moka::sync::Cache<Key, Note>,
    published: moka::future::Cache<Key, Arc<Published>>,
    stand_bys: moka::future::Cache<Key, Option<State>>,
    repairs: moka::future::Cache<Key, Option<State>>,
}

impl Catalogue {
    pub fn new(store: DataStore) -> Self {
        let weight =
            |_: &Key, entry: &Arc<Published>| u32::try_from(entry.mpd.len() + 512).unwrap_or(u32::MAX);
        Self {
            store,
            queue: Mutex::new(Queue::new()),
            notes: moka::sync::Cache::builder()
                .max_capacity(4096)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
            published: moka::future::Cache::builder()
                .weigher(weight)
                .max_capacity(16 << 20)
                .time_to_live(PUBLISHED_LIFETIME)
                .build(),
            stand_bys: moka::future::Cache::builder()
                .max_capacity(1024)
                .time_to_live(STAND_BY_LIFETIME)
                .build(),
            repairs: moka::future::Cache::builder().max_capacity(1024).time_to_live(BRIEFLY).build(),
        }
    }

    /// `exact` is the ladder as the content states it.
    pub async fn find(&self, source: Footage, exact: &Ladder) -> Found {
        let (ladder, first_read) = (exact.encodable(), exact.as_first_read());
        let was_read_rightly = first_read.encodable_as_stated() == ladder;
        self.find_made_to(ladder, source, was_read_rightly.then_some(&first_read)).await
    }

    /// What an earlier release made for content whose pixels, frame rates or sound it misread. That
    /// plays until the right transcode is ready.
    pub async fn stand_by(&self, source: Footage, exact: &Ladder) -> Option<State> {
        let first_read = exact.as_first_read();
        let ladder = first_read.encodable_as_stated();
        if ladder == exact.encodable() {
            return None;
        }
        let name = source.identity().map_or(&[][..], |identity| &identity.by_url.parts);
        let key = Key::of_variant(name, &first_read, 0);
        let look_up = async {
            match self.find_made_to(ladder, source, Some(&first_read)).await {
                Found::Known(ready @ State::Ready { .. }) => Some(ready),
                _ => None,
            }
        };
        self.stand_bys.get_with(key, Box::pin(look_up)).await
    }

    /// `first_read` is the ladder under which release 0.1 would have stored the same transcode.
    async fn find_made_to(&self, ladder: Ladder, source: Footage, first_read: Option<&Ladder>) -> Found {
        let filler = Name::new(&["filler"]);
        let (by_id, last) = match source.identity() {
            Some(identity) => (identity.by_id.as_slice(), &identity.by_url),
            None => (&[][..], &filler),
        };
        let mut free = None;
        for name in by_id.iter().chain([last]) {
            match self.under(name, &ladder).await {
                UnderName::Known(failed @ State::Failed(_)) => {
                    return Found::Known(self.repaired(name, &source, &ladder).await.unwrap_or(failed));
                }
                UnderName::Known(state) => return Found::Known(state),
                UnderName::AnotherAd => {}
                UnderName::Free(key) => {
                    free = Some((key, Provenance::new(name, &ladder)));
                    break;
                }
            }
        }
        // The last name has no marks, so it is never another ad's.
        let Some((key, provenance)) = free else { return Found::Known(State::Pending) };
        let job = Job { key, source, ladder, provenance };
        match self.stored_otherwise(&job, first_read).await {
            Ok(Some(ready @ State::Ready { .. })) => Found::Known(self.note(&job, ready, PUBLISHED_LIFETIME)),
            Ok(Some(pending)) => Found::Known(pending),
            Ok(None) => Found::Missing(Box::new(job)),
            Err(skip) => Found::Known(self.note(&job, State::Failed(skip), BRIEFLY)),
        }
    }

    /// What the operator has prepared of an ad that failed under `name`.
    async fn repaired(&self, name: &Name, source: &Footage, ladder: &Ladder) -> Option<State> {
        let identity = source.identity()?;
        let parts: Vec<String> = name.parts.iter().chain(&name.marks).cloned().collect();
        let look_up = async {
            self.as_prepared(identity, ladder).await.filter(|state| matches!(state, State::Ready { .. }))
        };
        self.repairs.get_with(Key::of_variant(&parts, ladder, 0), Box::pin(look_up)).await
    }

    /// The operator prepares a creative under its UniversalAdId, or its URL.
    async fn as_prepared(&self, identity: &Identity, ladder: &Ladder) -> Option<State> {
        let prepared =
            identity.universal_ad_id.as_ref().map(|id| identity::prepared(id).in_edition(identity.edition));
        for name in prepared.iter().chain([&identity.by_url]) {
            match self.under(name, ladder).await {
                UnderName::Known(State::Failed(_)) | UnderName::Free(_) | UnderName::AnotherAd => {}
                UnderName::Known(state) => return Some(state),
            }
        }
        None
    }

    async fn under(&self, name: &Name, ladder: &Ladder) -> UnderName {
        let (wanted, family) = (Provenance::new(name, ladder), ladder.without_bandwidths());
        let mut first = None;
        for variant in 0..MAX_VARIANTS {
            let key = Key::of_variant(&name.parts, &family, variant);
            let Some((held, state)) = self.holder(key, &wanted).await else { return UnderName::Free(key) };
            if !held.is_same_ad(&wanted) {
                return UnderName::AnotherAd;
            }
            if held.has_near_bandwidths(&wanted) {
                return UnderName::Known(state);
            }
            first.get_or_insert(state);
        }
        UnderName::Known(first.unwrap_or(State::Pending))
    }

    /// What has the key. The store is asked last, and its failure stands for `wanted`.
    async fn holder(&self, key: Key, wanted: &Provenance) -> Option<(Provenance, State)> {
        let ready = |entry: Arc<Published>| (entry.provenance.clone(), State::ready(key, &entry));
        if let Some(entry) = self.published.get(&key).await {
            return Some(ready(entry));
        }
        if let Some(job) = self.queue.lock().get(key) {
            return Some((job.provenance.clone(), State::Pending));
        }
        if let Some(note) = self.current_note(key) {
            return Some((note.provenance, note.state));
        }
        match self.published(key).await {
            Ok(entry) => entry.map(ready),
            Err(skip) => {
                let (state, until) = (State::Failed(skip), Instant::now() + BRIEFLY);
                let note =
                    Note { source: String::new(), state: state.clone(), until, provenance: wanted.clone() };
                self.notes.insert(key, note);
                Some((wanted.clone(), state))
            }
        }
    }

    /// The creative as the operator prepared it, or as release 0.1 stored it.
    async fn stored_otherwise(&self, job: &Job, first_read: Option<&Ladder>) -> Result<Option<State>, Skip> {
        let Footage::Ad(offered) = &job.source else {
            let Some(exact) = first_read else { return Ok(None) };
            let key = Key::new(&["filler"], exact);
            return Ok(self.published(key).await?.map(|entry| State::ready(key, &entry)));
        };
        if let Some(state) = self.as_prepared(&offered.identity, &job.ladder).await {
            return Ok(Some(state));
        }
        let Some(exact) = first_read.filter(|_| offered.identity.edition == 0) else { return Ok(None) };
        self.stored_by_first_release(offered, exact).await
    }

    /// Release 0.1 knew a creative by its whole URL, or by its UniversalAdId whoever gave it.
    async fn stored_by_first_release(
        &self,
        offered: &Offered,
        exact: &Ladder,
    ) -> Result<Option<State>, Skip> {
        if let Some(id) = &offered.identity.universal_ad_id {
            let key = Key::new(&["id", &id.registry, &id.value], exact);
            if let Some(entry) = self.published(key).await? {
                let same_host = Url::parse(&entry.source).is_ok_and(|url| url.host() == offered.url.host());
                if id.is_ad_id() || same_host {
                    return Ok(Some(State::ready(key, &entry)));
                }
            }
        }
        let key = Key::new(&["url", offered.url.as_str()], exact);
        Ok(self.published(key).await?.map(|entry| State::ready(key, &entry)))
    }

    /// The stored creative. Requests for one key share one look-up.
    pub async fn published(&self, key: Key) -> Result<Option<Arc<Published>>, Skip> {
        // Absence travels as an error, so that it is not cached.
        let look_up = async {
            let deadline = Instant::now() + LOOK_UP_TIMEOUT;
            let found = timeout_at(deadline, self.store.published(key)).await;
            let entry = found.unwrap_or(Err(DataStoreError::Timeout)).map_err(Some)?.ok_or(None)?;
            // A store that cannot be written can still be served from.
            let _ = timeout_at(deadline, self.store.mark_used(key)).await;
            Ok::<_, Option<DataStoreError>>(Arc::new(entry))
        };
        match self.published.try_get_with(key, Box::pin(look_up)).await {
            Ok(entry) => Ok(Some(entry)),
            Err(error) => Option::as_ref(&error).map_or(Ok(None), |error| Err(error.into())),
        }
    }

    pub fn current_note(&self, key: Key) -> Option<Note> {
        self.notes.get(&key).filter(|note| note.until > Instant::now())
    }

    /// Has `state` answer for the job's key for that long, and gives it back.
    pub fn note(&self, job: &Job, state: State, span: Duration) -> State {
        let note = Note {
            source: job.source.label(),
            state: state.clone(),
            until: Instant::now() + span,
            provenance: job.provenance.clone(),
        };
        self.notes.insert(job.key, note);
        state
    }
}
