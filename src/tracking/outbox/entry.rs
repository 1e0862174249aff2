//! An entry of a book as its holder has it: the beacons that wait, and how much of that the store has.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::stored::{Ended, Head, Pointer};
use crate::platform::store::{BookWrite, Slot, Store};
use crate::tracking::beacon::{Beacon, Numbered};

/// Counts an entry's changes, from 1.
pub type Revision = u32;

/// A pointer, and what tells that its session may no longer be in the store.
pub struct Pointing {
    pub pointer: Pointer,
    pub slot: Slot,
    pub generation: u32,
    /// For how long the store keeps a silent session, at the least.
    pub ttl: Duration,
}

struct Waiting {
    number: usize,
    beacon: Arc<Beacon>,
    /// The first revision from which another replica could send it.
    since: Revision,
}

pub struct Entry {
    /// With none, the head lists the waiting beacons.
    pointing: Option<Box<Pointing>>,
    /// More beacons may come.
    is_open: bool,
    waiting: Vec<Waiting>,
    ended: Ended,
    last_added: Instant,
    revision: Revision,
    head_revision: Revision,
    /// The revision that the store has, or 0.
    written: Revision,
}

impl Entry {
    pub fn new(pointing: Option<Pointing>) -> Self {
        Self {
            pointing: pointing.map(Box::new),
            is_open: true,
            waiting: Vec::new(),
            ended: Ended::default(),
            last_added: Instant::now(),
            revision: 1,
            head_revision: 1,
            written: 0,
        }
    }

    /// One that the store has already, with these beacons left to send.
    pub fn taken_over(beacons: Vec<Numbered>, ended: Ended, is_listed: bool) -> Self {
        let waiting = beacons.into_iter().map(|(number, beacon)| Waiting { number, beacon, since: 1 });
        let mut entry =
            Self { is_open: false, waiting: waiting.collect(), ended, written: 1, ..Self::new(None) };
        // Nobody knows how much longer its session will be kept.
        if !is_listed || entry.is_over() {
            entry.change_head();
        }
        entry
    }

    pub fn is_over(&self) -> bool {
        !self.is_open && self.waiting.is_empty()
    }

    pub fn is_written(&self) -> bool {
        self.written == self.revision
    }

    pub fn is_head_written(&self) -> bool {
        self.written >= self.head_revision
    }

    /// Whether another replica could send the beacon. `None` if it is not waiting.
    pub fn is_stored(&self, number: usize) -> Option<bool> {
        let waiting = self.waiting.iter().find(|waiting| waiting.number == number)?;
        Some(waiting.since <= self.written)
    }

    /// Returns whether the beacon is stored already, by a claim with the mark of an entry that points at it.
    pub fn add(&mut self, (number, beacon): Numbered, is_claimed: bool) -> bool {
        let is_stored = is_claimed && self.pointing.is_some() && self.is_head_written();
        if !is_stored {
            self.list_beacons();
        }
        self.waiting.push(Waiting { number, beacon, since: self.head_revision });
        self.last_added = Instant::now();
        is_stored
    }

    pub fn strike_off(&mut self, number: usize) {
        self.waiting.retain(|waiting| waiting.number != number);
        self.ended.add(number);
        self.revision += 1;
    }

    pub fn close(&mut self) {
        self.is_open = false;
        if self.is_over() {
            self.list_beacons();
        }
    }

    pub fn change_pointer(&mut self, change: impl FnOnce(&mut Pointer)) {
        if let Some(pointing) = &mut self.pointing {
            change(&mut pointing.pointer);
            self.change_head();
        }
    }

    /// Stops pointing at a session that the store may have lost, or may forget before a tracker is back.
    pub fn check_pointer(&mut self, store: &Store, now: Instant) {
        let Some(pointing) = &self.pointing else { return };
        let is_stale = !self.waiting.is_empty() && now - self.last_added > pointing.ttl / 4;
        if is_stale || store.generation(pointing.slot) != pointing.generation {
            self.list_beacons();
        }
    }

    /// The store no longer has the entry.
    pub fn note_loss(&mut self) {
        self.written = 0;
        self.list_beacons();
    }

    /// Another replica has the entry, and will send the beacons that were stored.
    pub fn note_takeover(&mut self) {
        self.waiting.retain(|waiting| waiting.since > self.written);
        self.note_loss();
    }

    /// Adds what the store lacks of it to `write`. Gives the revision that this brings the store to.
    pub fn write_to(&self, write: &mut BookWrite, number: u64) -> Revision {
        if self.is_over() {
            write.removed.push(number);
            return self.revision;
        }
        if !self.is_head_written() {
            let head = match &self.pointing {
                Some(pointing) => Head::Break(&pointing.pointer),
                None => {
                    Head::Beacons(self.waiting.iter().map(|own| (own.number, own.beacon.clone())).collect())
                }
            };
            write.heads.push((number, serde_json::to_vec(&head).unwrap_or_default()));
        }
        if !self.ended.0.is_empty() {
            write.notes.push((number, self.ended.0.clone()));
        }
        self.revision
    }

    pub fn note_written(&mut self, revision: Revision) {
        self.written = revision;
    }

    fn list_beacons(&mut self) {
        self.pointing = None;
        self.change_head();
    }

    fn change_head(&mut self) {
        self.revision += 1;
        self.head_revision = self.revision;
    }
}
