//! What a replica holds of one session.

use std::borrow::Borrow;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use compact_str::CompactString;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::decision::{AdResponse, Decision};
use super::gates::Gates;
use super::history::History;
use super::policies::Policies;
use super::profile::{Profile, is_valid_id};
use super::renewals::Renewals;
use super::stored::{Field, Stored};
use super::watching::{FiredMoments, Watching};
use crate::channel::{BreakName, Channel, Settings, TitleId};
use crate::format::conditions::Facts;
use crate::format::digest;
use crate::platform::store::{Slot, StoreError};
use crate::splice::viewing::{Decided, Viewing};
use crate::splice::{Pod, Snapshot};
use crate::stream::Stream;

/// A viewer can watch several titles under one id. The one that was served longest ago makes way.
pub(super) const MAX_TITLES: usize = 8;
/// Each title costs ad calls and room in the store. No viewer changes title as often as this.
const MAX_JOINS_A_MINUTE: u8 = 60;

pub struct Session {
    pub id: CompactString,
    pub channel: Arc<Channel>,
    pub profile: Profile,
    pub(super) titles: Mutex<Vec<Title>>,
    pub(super) gates: Gates,
    pub(super) history: Mutex<History>,
    /// A digest of the last pass and headers that gave the session's facts.
    proof: AtomicU64,
    /// A minute of the day, and how many titles were joined in it.
    joins: Mutex<(u16, u8)>,
    pub(super) watching: Watching,
    /// For how long it is kept after a request, beyond the usual, in seconds.
    pub(super) stay: AtomicU32,
    /// It has made one request, and may never make another.
    pub(super) on_trial: AtomicBool,
    pub(super) slot: Slot,
    pub(super) written_in: WrittenIn,
    /// The value of this replica's claims, by which it knows one whose reply was lost.
    claim_mark: u32,
}

/// The store's generation in which all of a session was written, if there is one.
pub(super) struct WrittenIn(AtomicU32);

impl WrittenIn {
    /// No generation is 0.
    const NONE: u32 = 0;

    fn new(generation: Option<u32>) -> Self {
        Self(generation.unwrap_or(Self::NONE).into())
    }

    pub fn is(&self, generation: u32) -> bool {
        self.0.load(Relaxed) == generation
    }

    fn forget(&self) {
        self.0.store(Self::NONE, Relaxed);
    }

    /// Gives true to the one caller who is to write the session back.
    pub fn claim(&self, generation: u32) -> bool {
        self.0.swap(generation, Relaxed) != generation
    }
}

/// One title that the session watches.
pub(super) struct Title {
    pub id: TitleId,
    /// That of the stream that it was last served from.
    pub target: Arc<str>,
    /// Weak, so that the cache of streams stays within its bound.
    pub stream: Weak<Stream>,
    pub viewing: Viewing<Playing>,
    pub policies: Policies,
    pub renewals: Option<Box<Renewals>>,
    pub served: Timestamp,
}

/// A decided break.
pub(super) struct Playing {
    pub decision: Arc<Decision>,
    pub fired: FiredMoments,
}

impl Playing {
    pub fn new(decision: Arc<Decision>) -> Self {
        Self { decision, fired: FiredMoments::default() }
    }
}

impl Decided for Playing {
    type Answer = Arc<AdResponse>;
}

impl Borrow<Pod> for Playing {
    fn borrow(&self) -> &Pod {
        &self.decision.pod
    }
}

impl Title {
    /// Works out the viewer's breaks in `snapshot`, and their policies. `settings` are the channel's.
    pub fn follow(&mut self, snapshot: &Snapshot, settings: &Arc<Settings>, viewer: &Facts) {
        self.viewing.follow_title(snapshot, viewer);
        self.policies.follow(&self.viewing, snapshot, settings, viewer);
    }
}

impl Session {
    /// `is_stored`: the store has its profile.
    pub(super) fn new(channel: &Arc<Channel>, id: &str, profile: Profile, is_stored: bool) -> Self {
        let slot = Stored::new(channel, id).slot();
        // The session that stands for a guided audience is no viewer's.
        if is_valid_id(id) {
            channel.metrics.sessions.inc();
            channel.session_ids.add(id);
        }
        Self {
            id: id.into(),
            channel: channel.clone(),
            profile,
            titles: Mutex::default(),
            gates: Gates::default(),
            history: Mutex::default(),
            proof: 0.into(),
            joins: Mutex::default(),
            watching: Watching::default(),
            stay: 0.into(),
            on_trial: true.into(),
            slot,
            written_in: WrittenIn::new(is_stored.then(|| channel.services.store.generation(slot))),
            claim_mark: fastrand::u32(..),
        }
    }

    pub fn uuid(&self) -> String {
        session_uuid(&self.channel.name, &self.id)
    }

    /// Its stream of that target, which saves a look-up on each refresh.
    pub fn stream(&self, target: &str) -> Option<Arc<Stream>> {
        self.titles.lock().iter().find(|title| *title.target == *target)?.stream.upgrade()
    }

    pub fn has_proved(&self, proof: u64) -> bool {
        self.proof.load(Relaxed) == proof
    }

    pub fn note_proof(&self, proof: u64) {
        self.proof.store(proof, Relaxed);
    }

    pub fn has_watched(&self) -> bool {
        !self.titles.lock().is_empty()
    }

    /// That of the stream that it last began to watch.
    pub fn target(&self) -> Option<Arc<str>> {
        match self.titles.lock().last() {
            Some(title) => Some(title.target.clone()),
            None => self.profile.target.as_deref().map(Arc::from),
        }
    }

    pub(super) fn with_title<T>(&self, id: &TitleId, work: impl FnOnce(&mut Title) -> T) -> Option<T> {
        self.titles.lock().iter_mut().find(|title| title.id == *id).map(work)
    }

    /// Counts a title that the session is about to join, unless it has joined too many lately.
    pub(super) fn may_join(&self, now: Timestamp) -> bool {
        let minute = (now.as_second() / 60).rem_euclid(24 * 60) as u16;
        let mut joins = self.joins.lock();
        let count = if joins.0 == minute { joins.1.saturating_add(1) } else { 1 };
        *joins = (minute, count);
        count <= MAX_JOINS_A_MINUTE
    }

    /// Does nothing if another request has added it meanwhile.
    pub(super) fn add_title(&self, title: Title) {
        let mut titles = self.titles.lock();
        if titles.iter().any(|held| held.id == title.id) {
            return;
        }
        if titles.len() >= MAX_TITLES {
            let least_recent = (0..titles.len()).min_by_key(|&index| titles[index].served);
            titles.remove(least_recent.unwrap_or_default());
        }
        titles.reserve_exact(1);
        titles.push(title);
    }

    pub(super) fn decision(&self, name: &BreakName) -> Option<Arc<Decision>> {
        self.with_title(&name.title, |title| Some(title.viewing.decision(name.id)?.decision.clone()))?
    }

    pub(super) fn stored(&self) -> Stored<'_> {
        let stored = Stored::new(&self.channel, &self.id);
        Stored { ttl: stored.ttl + Duration::from_secs(self.stay.load(Relaxed).into()), ..stored }
    }

    /// Has the session written back at a later request, since the store lacks some of it.
    pub(super) fn note_failed_write(&self, error: &StoreError) {
        self.written_in.forget();
        tracing::debug!(channel = %self.channel.name, %error, "a session will be written back");
    }

    /// Like [`Stored::first_write`], but a failed write is made up for later.
    pub(super) async fn first_write(
        &self,
        field: Field<'_>,
        value: &[u8],
    ) -> Result<Option<Vec<u8>>, StoreError> {
        if !self.channel.services.store.is_shared() {
            return Ok(None);
        }
        self.stored().first_write(field, value).await.inspect_err(|error| self.note_failed_write(error))
    }

    pub(super) fn mark(&self) -> [u8; 4] {
        self.claim_mark.to_be_bytes()
    }

    /// Whether this replica is the one to do what `field` stands for.
    pub(super) async fn claim(&self, field: Field<'_>) -> Result<bool, StoreError> {
        Ok(self.first_write(field, &self.mark()).await?.is_none())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if is_valid_id(&self.id) {
            self.channel.metrics.sessions.dec();
            self.channel.session_ids.remove(&self.id);
        }
    }
}

/// `[session.uuid]`, by which ad servers and the journal know a session. Unlike its id, it gives no access.
pub fn session_uuid(channel: &str, id: &str) -> String {
    digest::uuid(&format!("{channel}/{id}"))
}
