//! One creative as this replica has met it: its record, and how to load it again.

use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::conditioning::Loudness;
use super::ladder::FixedLadder;
use super::options::LoadOptions;
use super::record::{CreativeState, Failure, Record, add_new};
use crate::ads::Ad;
use crate::format::mpd::TrackLayout;
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::fetch::Guard;
use crate::splice::Creative;

/// A crowd is offered one ad many times a second. Its times, and its signed URL, are renewed this often.
const RENEW_EVERY: Time = Time::from_secs(1);

pub struct Sighting {
    /// Those of its record.
    pub names: Vec<String>,
    known: Mutex<Known>,
}

struct Known {
    record: Record,
    recipe: Option<Arc<Recipe>>,
    /// The store lacks some of the record.
    is_unshared: bool,
    /// The key whose loudness has been read.
    measured: Option<String>,
}

/// How the creative was last asked for.
pub struct Recipe {
    pub ad: Ad,
    pub layout: Arc<TrackLayout>,
    channel: Arc<str>,
    guard: Guard,
    loudness: i8,
    ladder: FixedLadder,
    needs_tracking: bool,
}

impl Recipe {
    fn new(ad: &Ad, layout: &Arc<TrackLayout>, options: LoadOptions<'_>) -> Self {
        Self {
            ad: Ad { tracking: Vec::new(), errors: Vec::new(), fallback: Vec::new(), ..ad.clone() },
            layout: layout.clone(),
            channel: options.channel.clone(),
            guard: options.guard.clone(),
            loudness: options.loudness,
            ladder: options.ladder.clone(),
            needs_tracking: options.needs_tracking,
        }
    }

    pub fn options(&self, deadline: Instant) -> LoadOptions<'_> {
        let Self { channel, guard, ladder, .. } = self;
        let (loudness, needs_tracking) = (self.loudness, self.needs_tracking);
        LoadOptions { channel, guard, loudness, ladder, deadline, content: None, needs_tracking, hls: None }
    }
}

/// What came of loading a creative.
pub enum Loaded<'a> {
    /// With its key, if it is conditioned.
    Ready(&'a Creative, Option<&'a str>),
    Pending,
    Failed(&'a Skip),
}

fn is_old(time: Timestamp, now: Timestamp) -> bool {
    Time::between(time, now) >= RENEW_EVERY
}

fn failure(skip: &Skip) -> Option<Failure> {
    Some(Failure { reason: skip.reason, detail: skip.detail.clone() })
}

impl Sighting {
    pub fn new(ad: &Ad) -> Self {
        let record = Record::new(ad, clock::now());
        let names = record.names.clone();
        Self { names, known: Known { record, recipe: None, is_unshared: true, measured: None }.into() }
    }

    pub fn note_offer(&self, ad: &Ad, layout: &Arc<TrackLayout>, options: LoadOptions<'_>) {
        let (known, now) = (&mut *self.known.lock(), clock::now());
        let creative = &mut known.record.creative;
        known.is_unshared |= ad.id.as_ref().is_some_and(|id| add_new(&mut creative.ad_ids, id));
        // One that was prepared by its URL has no title until an ad server offers it.
        if creative.title.is_none() && ad.title.is_some() {
            (creative.title, known.is_unshared) = (ad.title.clone(), true);
        }
        known.is_unshared |= add_new(&mut creative.channels, options.channel);
        if known.recipe.is_none() || is_old(creative.last_seen, now) {
            (creative.last_seen, known.is_unshared) = (now, true);
            known.recipe = Some(Recipe::new(ad, layout, options).into());
        }
    }

    pub fn note_load(&self, edition: u64, loaded: Loaded<'_>) {
        let known = &mut *self.known.lock();
        let (is_same_edition, seen) = (edition == known.record.edition, &mut known.record.creative);
        let is_ready = is_same_edition && seen.state == CreativeState::Ready;
        match loaded {
            _ if edition < known.record.edition => return,
            // A caller with no time to wait is told so even of one that is ready.
            Loaded::Pending if is_ready || (is_same_edition && seen.state == CreativeState::Pending) => {
                return;
            }
            Loaded::Ready(_, key) if is_ready && seen.key.as_deref() == key => return,
            Loaded::Pending => (seen.state, seen.failure, seen.key) = (CreativeState::Pending, None, None),
            Loaded::Failed(skip) => {
                (seen.state, seen.failure, seen.key) = (CreativeState::Failed, failure(skip), None)
            }
            Loaded::Ready(creative, key) => {
                let lengths = creative.mpd.periods.iter().map(|period| Some(period.length()?.as_secs_f64()));
                seen.duration = lengths.sum();
                (seen.state, seen.failure, seen.key) = (CreativeState::Ready, None, key.map(str::to_owned));
            }
        }
        (seen.loudness, known.measured) = (None, None);
        (known.record.edition, known.record.changed, known.is_unshared) = (edition, clock::now(), true);
    }

    /// It was loaded, and then left out of a break.
    pub fn note_skip(&self, skip: &Skip) {
        if matches!(
            skip.reason,
            Reason::MissingTrack | Reason::CodecMismatch | Reason::DrmMismatch | Reason::SegmentTooLong
        ) {
            let known = &mut *self.known.lock();
            known.record.creative.failure = failure(skip);
            (known.record.changed, known.is_unshared) = (clock::now(), true);
        }
    }

    pub fn note_play(&self) {
        let (known, now) = (&mut *self.known.lock(), clock::now());
        let creative = &mut known.record.creative;
        if creative.last_played.is_none_or(|last| is_old(last, now)) {
            (creative.last_played, creative.failure) = (Some(now), None);
            (known.record.changed, known.is_unshared) = (now, true);
        }
    }

    /// How to load it, if it is not known what becomes of that edition.
    pub fn recipe_if_unsettled(&self, edition: u64) -> Option<Arc<Recipe>> {
        let known = self.known.lock();
        let is_unsettled =
            known.record.edition < edition || known.record.creative.state == CreativeState::Pending;
        known.recipe.clone().filter(|_| is_unsettled)
    }

    /// The key of its transcode, if the loudness of that has not been read.
    pub fn unmeasured(&self) -> Option<String> {
        let known = self.known.lock();
        known.record.creative.key.clone().filter(|key| known.measured.as_ref() != Some(key))
    }

    pub fn note_loudness(&self, key: String, loudness: Option<Loudness>) {
        let known = &mut *self.known.lock();
        if known.record.creative.key.as_ref() == Some(&key) {
            (known.record.creative.loudness, known.measured, known.is_unshared) = (loudness, Some(key), true);
        }
    }

    pub fn record(&self) -> Record {
        self.known.lock().record.clone()
    }

    /// Gives whether the store lacked some of the record.
    pub fn set_unshared(&self, is_unshared: bool) -> bool {
        std::mem::replace(&mut self.known.lock().is_unshared, is_unshared)
    }
}
