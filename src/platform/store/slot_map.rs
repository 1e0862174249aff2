//! Which shard has each slot, and each slot's generation. Every request reads this, so reads take no lock.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use arc_swap::ArcSwap;
use tokio::sync::Notify;

use super::shard::Shard;
use super::slot::{SLOTS, Slot};

pub struct SlotMap {
    owners: ArcSwap<Owners>,
    generations: Box<[AtomicU32]>,
    /// Told when a slot may have come up.
    pub changed: Notify,
    /// Told when a node says that a slot has another owner.
    pub outdated: Notify,
}

#[derive(Clone)]
pub struct Owners {
    by_slot: Vec<Option<Arc<Shard>>>,
    /// Each owner once.
    shards: Vec<Arc<Shard>>,
}

impl Owners {
    pub fn none() -> Self {
        Self { by_slot: vec![None; SLOTS], shards: Vec::new() }
    }

    pub fn give(&mut self, slots: RangeInclusive<usize>, shard: &Arc<Shard>) {
        if let Some(owners) = self.by_slot.get_mut(slots) {
            owners.fill(Some(shard.clone()));
        }
        if !self.includes(shard) {
            self.shards.push(shard.clone());
        }
    }

    pub fn includes(&self, shard: &Arc<Shard>) -> bool {
        self.shards.iter().any(|owner| Arc::ptr_eq(owner, shard))
    }
}

impl SlotMap {
    pub fn new() -> Self {
        Self {
            owners: ArcSwap::from_pointee(Owners::none()),
            generations: (0..SLOTS).map(|_| AtomicU32::new(1)).collect(),
            changed: Notify::new(),
            outdated: Notify::new(),
        }
    }

    pub fn owner(&self, slot: Slot) -> Option<Arc<Shard>> {
        self.owners.load().by_slot[slot.index()].clone()
    }

    pub fn shards(&self) -> Vec<Arc<Shard>> {
        self.owners.load().shards.clone()
    }

    pub fn has_slots(&self, shard: &Arc<Shard>) -> bool {
        self.owners.load().includes(shard)
    }

    pub fn is_up(&self) -> bool {
        let shards = &self.owners.load().shards;
        !shards.is_empty() && shards.iter().all(|shard| shard.is_up())
    }

    pub fn is_full(&self) -> bool {
        self.owners.load().shards.iter().any(|shard| shard.is_full())
    }

    pub fn is_up_at(&self, slot: Slot) -> bool {
        self.owners.load().by_slot[slot.index()].as_ref().is_some_and(|shard| shard.is_up())
    }

    pub fn generation(&self, slot: Slot) -> u32 {
        self.generations[slot.index()].load(Ordering::Acquire)
    }

    /// Raises the generation of each slot that `shard` has.
    pub fn note_loss(&self, shard: &Arc<Shard>) {
        for (index, owner) in self.owners.load().by_slot.iter().enumerate() {
            if owner.as_ref().is_some_and(|owner| Arc::ptr_eq(owner, shard)) {
                self.raise(index);
            }
        }
    }

    /// Changes the owners. Gives the number of slots that may have lost writes by it.
    pub fn replace(&self, owners: Owners) -> usize {
        let after = Arc::new(owners);
        // Generations rise after the swap, so that nothing is written back to the old master.
        let before = self.owners.swap(after.clone());
        let mut lost = 0;
        for (index, (old, new)) in before.by_slot.iter().zip(&after.by_slot).enumerate() {
            let is_whole = match (old, new) {
                (None, _) => true,
                (Some(_), None) => false,
                (Some(old), Some(new)) => {
                    // A slot migrates from a master that stays one, or that hands its last slots to
                    // another master. In a failover, a node that had no slots takes them all.
                    Arc::ptr_eq(old, new) || after.includes(old) || (old.is_up() && before.includes(new))
                }
            };
            if !is_whole {
                self.raise(index);
                lost += 1;
            }
        }
        self.changed.notify_waiters();
        lost
    }

    fn raise(&self, index: usize) {
        let next = |generation: u32| Some(generation.checked_add(1).unwrap_or(1));
        let _ = self.generations[index].fetch_update(Ordering::Release, Ordering::Relaxed, next);
    }
}
