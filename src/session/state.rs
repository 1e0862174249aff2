//! What a replica holds of one session.

use std::borrow::Borrow;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use compact_str::CompactString;
use parking_lot::Mutex;

use super::decision::Decision;
use super::profile::Profile;
use super::stored::{Field, Stored};
use super::watching::{FiredMoments, Watching};
use crate::channel::{BreakName, Channel, TitleId};
use crate::platform::store::{Slot, StoreError};
use crate::render::Renderer;
use crate::splice::Pod;
use crate::splice::viewing::Viewing;
use crate::stream::{Stream, View};

/// A viewer can watch several titles under one id. The oldest makes way for more.
const MAX_TITLES: usize = 8;

pub struct Session {
    pub id: CompactString,
    pub channel: Arc<Channel>,
    pub profile: Profile,
    pub(super) titles: Mutex<Vec<Title>>,
    /// Held while a title is joined and breaks are decided or beacons queued, so that concurrent requests agree.
    pub(super) gate: tokio::sync::Mutex<()>,
    /// For how long it is kept after a request, beyond the usual, in seconds.
    pub(super) stay: AtomicU32,
    /// It has made one request, and may never make another.
    pub(super) on_trial: AtomicBool,
    pub(super) slot: Slot,
    /// The store's generation when all of it was known to be there. Zero: it is not.
    pub(super) stored_in: AtomicU32,
    /// The value of this replica's claims, by which it knows one whose reply was lost.
    claim_mark: u32,
}

/// One title that the session watches.
pub(super) struct Title {
    pub id: TitleId,
    /// That of the stream that it was last served from.
    pub target: Arc<str>,
    /// Weak, so that the cache of streams stays within its bound.
    pub stream: Weak<Stream>,
    pub viewing: Viewing<Playing>,
    pub watching: Option<Box<Watching>>,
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

impl Borrow<Pod> for Playing {
    fn borrow(&self) -> &Pod {
        &self.decision.pod
    }
}

impl Title {
    /// `None` if the view no longer has the timeline that the viewing began on.
    pub fn renderer<'a>(&self, view: &'a View) -> Option<&'a Renderer> {
        match self.viewing.joined.live {
            Some(join) if join.epoch == view.epoch => view.live.as_deref(),
            Some(_) => None,
            None => view.on_demand.as_deref(),
        }
    }
}

impl Session {
    /// `is_stored`: the store has its profile.
    pub(super) fn new(channel: &Arc<Channel>, id: &str, profile: Profile, is_stored: bool) -> Self {
        let slot = Stored::new(channel, id).slot();
        channel.metrics.sessions.inc();
        Self {
            id: id.into(),
            channel: channel.clone(),
            profile,
            titles: Mutex::default(),
            gate: tokio::sync::Mutex::default(),
            stay: 0.into(),
            on_trial: true.into(),
            slot,
            stored_in: if is_stored { channel.services.store.generation(slot) } else { 0 }.into(),
            claim_mark: fastrand::u32(..),
        }
    }

    /// Its stream of that target, which saves a look-up on each refresh.
    pub fn stream(&self, target: &str) -> Option<Arc<Stream>> {
        self.titles.lock().iter().find(|title| *title.target == *target)?.stream.upgrade()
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

    pub(super) fn add_title(&self, title: Title) {
        let mut titles = self.titles.lock();
        if titles.len() >= MAX_TITLES {
            titles.remove(0);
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
        self.stored_in.store(0, Relaxed);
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

    /// Whether this replica is the one to do what `field` stands for.
    pub(super) async fn claim(&self, field: Field<'_>) -> Result<bool, StoreError> {
        Ok(self.first_write(field, &self.claim_mark.to_be_bytes()).await?.is_none())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.channel.metrics.sessions.dec();
    }
}
