//! The outbox as other replicas read it. A new field needs a default, and no name ever changes.
//!
//! An entry's head is plain JSON, since it lives for a minute and deflating it costs more than sending it.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::ads::{Ad, Context};
use crate::format::time::Time;
use crate::format::vast::Tracking;
use crate::platform::clock;
use crate::platform::store::{self, StoreError};
use crate::tracking::beacon::{BeaconMaker, Numbered, Source};
use crate::tracking::playback::{AdTiming, BreakSchedule, MomentId, PlayedAd};

/// The session's field for a moment of its break. Whoever writes it sends the moment's beacons.
pub fn fired_field(name: impl Display, id: MomentId) -> String {
    format!("{name}:fired:{}:{}", id.place, id.index)
}

/// The session's field for when its break began to play, in Unix milliseconds. Beacons are paced from then.
pub fn began_field(name: impl Display) -> String {
    format!("{name}:began")
}

/// Where a break's decision is stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct DecisionPlace {
    /// The session's.
    pub key: String,
    pub field: String,
    /// The break's, with which the names of its other fields start.
    pub name: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Head<P = Pointer> {
    /// The beacons are those of each moment that has the entry's mark in the session.
    Break(P),
    /// For errors, and for a break whose decision may not be in the store when it is needed.
    Beacons(Vec<Numbered>),
}

/// What makes a break's beacons from its stored decision.
#[derive(Serialize, Deserialize)]
pub struct Pointer {
    pub decision: DecisionPlace,
    /// That of the schedule. After an outage, a replica can be playing another decision than the stored one.
    pub digest: u32,
    pub durations: Vec<Time>,
    pub source: Arc<Source>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, String>,
    /// Where the break returned early, if that is what its last moment stands for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub early_end: Option<Time>,
}

/// An entry's note: a bit for each beacon that has ended, by its number.
#[derive(Clone, Default)]
pub struct Ended(pub Vec<u8>);

impl Ended {
    pub fn has(&self, number: usize) -> bool {
        self.0.get(number / 8).is_some_and(|bits| bits >> (number % 8) & 1 == 1)
    }

    pub fn add(&mut self, number: usize) {
        self.0.resize(self.0.len().max(number / 8 + 1), 0);
        self.0[number / 8] |= 1 << (number % 8);
    }
}

/// The part of a stored decision that beacons are made from.
#[derive(Deserialize)]
struct StoredDecision {
    ads: Vec<StoredAd>,
    #[serde(default)]
    tracking: Vec<Tracking>,
}

#[derive(Deserialize)]
struct StoredAd {
    ad: Ad,
    tracked: bool,
}

impl Pointer {
    /// The beacons of the moments that have `mark` among the `session`'s fields.
    pub fn beacons(
        self,
        mark: &str,
        session: &HashMap<String, Vec<u8>>,
    ) -> Result<Vec<Numbered>, StoreError> {
        if session.values().all(|value| value != mark.as_bytes()) {
            return Ok(Vec::new());
        }
        let schedule = self.schedule(session)?;
        let name = &self.decision.name;
        let millis = session.get(&began_field(name)).and_then(|text| str::from_utf8(text).ok()?.parse().ok());
        let began =
            millis.and_then(|millis| Timestamp::from_millisecond(millis).ok()).unwrap_or_else(clock::now);

        let mut context = Context::default();
        context.channel.clone_from(&self.source.channel);
        context.device.clone_from(&self.source.device);
        context.variables = self.variables;
        let mut maker = BeaconMaker { source: self.source, context };
        let early_end = self.early_end.and_then(|end| schedule.early_end(end));
        let usual = &schedule.moments[..schedule.moments.len() - usize::from(early_end.is_some())];
        let mut beacons = Vec::new();
        for moment in usual.iter().chain(&early_end) {
            if session.get(&fired_field(name, moment.id)).is_some_and(|first| first == mark.as_bytes()) {
                beacons.extend(maker.make(&schedule, moment, began));
            }
        }
        Ok(beacons)
    }

    fn schedule(&self, session: &HashMap<String, Vec<u8>>) -> Result<BreakSchedule, StoreError> {
        let damaged = |cause: &str| StoreError::Damaged(cause.into());
        let packed = session.get(&self.decision.field).ok_or_else(|| damaged("its decision is gone"))?;
        let decision: StoredDecision = store::unpack(packed)?;
        let mut played = Vec::new();
        for (own, &duration) in decision.ads.iter().zip(&self.durations) {
            let timing = AdTiming { lead: Time::ZERO, duration };
            played.push(PlayedAd { ad: &own.ad, creative: "", is_tracked: own.tracked, timing });
        }
        let schedule = BreakSchedule::new(&played, &decision.tracking);
        if schedule.digest() != self.digest {
            return Err(damaged("the stored decision is not the one that was played"));
        }
        Ok(schedule)
    }
}
