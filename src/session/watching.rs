//! What a replica keeps of a break for its beacons: which have been fired, and the schedule of the rest.

use std::sync::Arc;

use jiff::Timestamp;

use super::decision::Decision;
use crate::ads::Context;
use crate::format::time::Time;
use crate::splice::breaks::BreakId;
use crate::tracking::{AdPlace, BreakSchedule, MomentId};

/// The moments that this replica knows to have been fired.
#[derive(Default)]
pub(super) struct FiredMoments {
    /// For each ad, a bit for each moment.
    bits: Box<[u64]>,
    /// When the break began to play, going by the beacons so far.
    pub began: Option<Timestamp>,
}

impl FiredMoments {
    pub fn has(&self, id: MomentId) -> bool {
        self.bits.get(id.place - 1).is_some_and(|bits| bits >> id.index & 1 == 1)
    }

    pub fn add(&mut self, id: MomentId) {
        if self.bits.len() < id.place {
            let mut bits = self.bits.to_vec();
            bits.resize(id.place, 0);
            self.bits = bits.into();
        }
        self.bits[id.place - 1] |= 1 << id.index;
    }

    pub fn all(&self) -> impl Iterator<Item = MomentId> {
        let places = 1..=self.bits.len();
        places
            .flat_map(|place| (0..64).map(move |index| MomentId { place, index }))
            .filter(|&id| self.has(id))
    }
}

/// The break whose ads the player is fetching. It is kept only meanwhile, since it holds every URL unpacked.
pub(super) struct Watching {
    pub id: BreakId,
    /// `None` once every moment has been fired.
    pub schedule: Option<Arc<BreakSchedule>>,
    /// The values of its beacons' macros, between one firing and the next.
    pub context: Option<Context>,
    /// The end of the furthest segment so far, from the start of the first ad.
    pub reached: Time,
    pub last_fetch: Timestamp,
}

impl Watching {
    pub fn new(id: BreakId, decision: &Decision, now: Timestamp) -> Self {
        let (record, ads) = (decision.record(), &decision.pod.ads);
        let mut schedule = BreakSchedule::default();
        for (index, (own, played)) in ads.iter().zip(&record.ads).enumerate() {
            let place = AdPlace { place: index + 1, of: ads.len(), duration: own.fitted.duration };
            schedule.push(played.ad.clone(), place, own.tracked, &record.tracking);
        }
        Self { id, schedule: Some(Arc::new(schedule)), context: None, reached: Time::ZERO, last_fetch: now }
    }
}
