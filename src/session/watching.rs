//! What a session keeps for its beacons: which moments have been fired, and the breaks that it is in.

use std::sync::{Arc, Weak};

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::channel::BreakName;
use crate::tracking::{MomentId, Watch};

/// The moments that this replica knows to have been fired.
#[derive(Default)]
pub(super) struct FiredMoments {
    /// For each ad, a bit for each moment.
    bits: Box<[u64]>,
    /// When the break began to play, going by the beacons so far.
    pub began: Option<Timestamp>,
    /// If the viewer joined in the break: how many of its Periods had begun where they came in.
    pub missed: Option<u16>,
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

/// The breaks whose ads the player is fetching. The outbox owns each watch, and drops it after its break.
#[derive(Default)]
pub(super) struct Watching(Mutex<Box<[Weak<Watch>]>>);

impl Watching {
    pub fn get(&self, name: &BreakName) -> Option<Arc<Watch>> {
        find(&self.0.lock(), name)
    }

    /// Of two requests that race, both get the same watch.
    pub fn get_or_start(&self, name: &BreakName, start: impl FnOnce() -> Arc<Watch>) -> Arc<Watch> {
        let mut watches = self.0.lock();
        find(&watches, name).unwrap_or_else(|| {
            let watch = start();
            let living = watches.iter().filter(|other| other.strong_count() > 0).cloned();
            *watches = living.chain([Arc::downgrade(&watch)]).collect();
            watch
        })
    }

    pub fn all(&self) -> Vec<Arc<Watch>> {
        let mut watches = self.0.lock();
        let living: Vec<Arc<Watch>> = watches.iter().filter_map(Weak::upgrade).collect();
        if living.is_empty() {
            *watches = Box::default();
        }
        living
    }
}

fn find(watches: &[Weak<Watch>], name: &BreakName) -> Option<Arc<Watch>> {
    watches.iter().filter_map(Weak::upgrade).find(|watch| watch.name == *name)
}
