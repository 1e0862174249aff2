//! A book of entries under one lease, and the task that keeps the store's copy of it up to date.
//!
//! One write has the changes of all its entries. Beacons that only wait cost one renewal of the lease
//! every few seconds, however many they are.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::entry::{Entry, Revision};
use super::stored::Pointer;
use crate::platform::store::{BookKey, BookWrite, ENTRIES_PER_WRITE, Slot, Store, StoreError, Written};
use crate::tracking::beacon::Numbered;

/// A lease that has not changed for this long may be taken over.
pub const LEASE: Duration = Duration::from_secs(12);
/// The lease of a book whose holder has stopped, which may be taken over at once.
pub const LEFT: &str = "left";
const RENEW_EVERY: Duration = Duration::from_secs(4);
/// A lease this old is in doubt, since it could lapse while a beacon is in flight.
const DOUBTFUL: Duration = Duration::from_secs(7);
pub const TICK: Duration = Duration::from_secs(1);
/// A beacon that has gone is struck off this soon.
const BEAT: Duration = Duration::from_millis(10);
/// How long a call that failed waits for the store to come back, to be made once more.
const RECOVERY_WAIT: Duration = Duration::from_secs(1);
/// Longer than any beacon is tried for.
const BOOK_TTL: Duration = Duration::from_secs(2 * 3600);

/// The times at which batches go to the store. They are the same for all batches, so that those share a
/// write to the socket.
#[derive(Clone, Copy)]
pub struct Beat(pub Instant);

impl Beat {
    pub async fn next(self) {
        let beats = self.0.elapsed().as_nanos() / BEAT.as_nanos() + 1;
        sleep_until(self.0 + Duration::from_nanos((beats * BEAT.as_nanos()) as u64)).await;
    }
}

/// Whether a call that failed so is worth making again, once the store is back.
pub async fn was_a_stall(store: &Store, error: &StoreError, slot: Slot) -> bool {
    matches!(error, StoreError::Away { .. }) && store.recovered(slot, Instant::now() + RECOVERY_WAIT).await
}

/// What an entry writes to its session's fields, to say that a moment's beacons are its own.
pub fn mark(key: &BookKey, number: u64) -> String {
    format!("{}.{number}", key.name)
}

pub struct Book {
    store: Store,
    slot: Slot,
    /// Starts each lease that this holder writes.
    holder: String,
    state: Mutex<State>,
    /// Wakes the task.
    changed: Notify,
    /// Told after each write, however it went.
    tried: Notify,
}

struct State {
    key: BookKey,
    entries: BTreeMap<u64, Entry>,
    /// The entries of which the store lacks something.
    unwritten: BTreeSet<u64>,
    next_number: u64,
    writes: u64,
    /// When the last write that succeeded was sent. `None` while the store has no lease for the book.
    renewed: Option<Instant>,
    /// The store's, when the book was last known to be whole there.
    generation: u32,
    failure: Option<StoreError>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// It takes new entries.
    Current,
    /// It was another replica's, and the store has entries that are not read yet.
    Unread,
    /// It ends with its last entry.
    Ending,
}

fn random_name() -> String {
    format!("{:016x}", fastrand::u64(..))
}

impl State {
    fn is_fresh(&self) -> bool {
        self.renewed.is_some_and(|at| at.elapsed() < RENEW_EVERY)
    }

    fn is_in_doubt(&self) -> bool {
        self.renewed.is_some_and(|at| at.elapsed() >= DOUBTFUL)
    }

    fn change_all(&mut self, change: impl Fn(&mut Entry)) {
        for (&number, entry) in &mut self.entries {
            change(entry);
            if !entry.is_written() {
                self.unwritten.insert(number);
            }
        }
    }

    /// Writes all anew. Older data may have brought back entries that had ended, and those go with the book.
    fn note_loss(&mut self) {
        self.change_all(Entry::note_loss);
        self.renewed = None;
        if self.stage == Stage::Current {
            self.stage = Stage::Ending;
        }
    }

    /// Leaves what was stored to the new holder, and goes on with the rest under another name.
    fn note_takeover(&mut self) {
        self.change_all(Entry::note_takeover);
        (self.key.name, self.renewed, self.stage) = (random_name(), None, Stage::Ending);
    }

    fn note_written(&mut self, revisions: Vec<(u64, Revision)>) {
        for (number, revision) in revisions {
            let Some(entry) = self.entries.get_mut(&number) else { continue };
            entry.note_written(revision);
            if entry.is_written() {
                self.unwritten.remove(&number);
                if entry.is_over() {
                    self.entries.remove(&number);
                }
            }
        }
    }
}

impl Book {
    /// A book that the store does not have yet.
    pub fn new(store: Store, shelf: String) -> Arc<Self> {
        Self::with(store, BookKey { shelf, name: random_name() }, Stage::Current)
    }

    /// Takes over another replica's book, if its lease is still `lease`.
    pub async fn seize(store: Store, key: BookKey, lease: String) -> Option<Arc<Self>> {
        let (book, asked) = (Self::with(store, key.clone(), Stage::Unread), Instant::now());
        let write = BookWrite {
            expected: lease,
            lease: Some(format!("{}0.", book.holder)),
            ttl: BOOK_TTL,
            ..BookWrite::default()
        };
        if book.store.write_book(&key, write).await.ok()? != Written::Done {
            return None;
        }
        book.state.lock().renewed = Some(asked);
        Some(book)
    }

    fn with(store: Store, key: BookKey, stage: Stage) -> Arc<Self> {
        let slot = Slot::of(&key.shelf);
        let state = Mutex::new(State {
            key,
            entries: BTreeMap::new(),
            unwritten: BTreeSet::new(),
            next_number: 0,
            writes: 0,
            renewed: None,
            generation: store.generation(slot),
            failure: None,
            stage,
        });
        let holder = format!("{}:", random_name());
        Arc::new(Self { store, slot, holder, state, changed: Notify::new(), tried: Notify::new() })
    }

    pub fn key(&self) -> BookKey {
        self.state.lock().key.clone()
    }

    pub fn is_up(&self) -> bool {
        self.store.is_up_at(self.slot)
    }

    /// Gives the entry back if the book takes no more.
    pub fn open_entry(self: &Arc<Self>, entry: Entry) -> Result<EntryHandle, Entry> {
        let mut state = self.state.lock();
        if state.stage != Stage::Current {
            return Err(entry);
        }
        let number = state.next_number;
        state.next_number += 1;
        Ok(self.insert(&mut state, number, entry))
    }

    /// Holds an entry that was read from the store. `None` if the book has changed hands again.
    pub fn adopt(self: &Arc<Self>, number: u64, entry: Entry) -> Option<EntryHandle> {
        let mut state = self.state.lock();
        (state.stage == Stage::Unread).then(|| self.insert(&mut state, number, entry))
    }

    fn insert(self: &Arc<Self>, state: &mut State, number: u64, entry: Entry) -> EntryHandle {
        if !entry.is_written() {
            state.unwritten.insert(number);
            self.changed.notify_one();
        }
        state.entries.insert(number, entry);
        EntryHandle { book: self.clone(), number }
    }

    pub fn is_unread(&self) -> bool {
        self.state.lock().stage == Stage::Unread
    }

    /// Takes no more entries, from the store or from this replica.
    pub fn end(&self) {
        self.state.lock().stage = Stage::Ending;
    }

    /// Writes changes and renews the lease, until the book is empty and has left the store.
    pub async fn keep(&self, beat: Beat) {
        let mut next_tick = Instant::now() + TICK;
        loop {
            if self.state.lock().failure.is_some() {
                sleep_until(next_tick).await;
            } else if timeout_at(next_tick, self.changed.notified()).await.is_ok() {
                beat.next().await;
            }
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                if self.look_over() && self.write(None).await.is_ok() {
                    return;
                }
            }
            if self.needs_write() {
                self.write_changes().await;
            }
        }
    }

    /// Returns whether the book has come to its end.
    fn look_over(&self) -> bool {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.change_all(|entry| entry.check_pointer(&self.store, now));
        let has_ended = state.entries.is_empty() && state.stage != Stage::Unread;
        if has_ended {
            state.stage = Stage::Ending;
        }
        has_ended
    }

    fn needs_write(&self) -> bool {
        let state = self.state.lock();
        !state.unwritten.is_empty()
            || !state.is_fresh()
            || state.generation != self.store.generation(self.slot)
    }

    async fn write_changes(&self) {
        let mut outcome = self.write(Some(self.next_lease())).await;
        if let Err(error) = &outcome
            && was_a_stall(&self.store, error, self.slot).await
        {
            outcome = self.write(Some(self.next_lease())).await;
        }
        let mut state = self.state.lock();
        match (&outcome, &state.failure) {
            (Err(error @ StoreError::Refused { .. }), None | Some(StoreError::Away { .. })) => {
                tracing::warn!(%error, "the store refuses the outbox, so beacons are queued only in memory");
            }
            (Ok(()), _) if !state.unwritten.is_empty() => self.changed.notify_one(),
            _ => {}
        }
        state.failure = outcome.err();
        self.tried.notify_waiters();
    }

    fn next_lease(&self) -> String {
        let mut state = self.state.lock();
        state.writes += 1;
        format!("{}{}.", self.holder, state.writes)
    }

    /// Writes as many changes as one write takes, and `lease` unless notes are all that needs writing. With no
    /// lease, removes the book.
    async fn write(&self, lease: Option<String>) -> Result<(), StoreError> {
        let mut write =
            BookWrite { expected: self.holder.clone(), lease, ttl: BOOK_TTL, ..BookWrite::default() };
        let (key, revisions, is_fresh) = {
            let (mut state, generation) = (self.state.lock(), self.store.generation(self.slot));
            if std::mem::replace(&mut state.generation, generation) != generation {
                state.note_loss();
            }
            write.may_open = state.renewed.is_none();
            let numbers = state.unwritten.iter().take(ENTRIES_PER_WRITE);
            let revisions =
                numbers.map(|number| (*number, state.entries[number].write_to(&mut write, *number)));
            (state.key.clone(), revisions.collect(), state.is_fresh())
        };
        if is_fresh && !write.notes.is_empty() && write.heads.is_empty() && write.removed.is_empty() {
            self.store.write_notes(&key, write.notes).await?;
            self.state.lock().note_written(revisions);
            return Ok(());
        }
        let asked = Instant::now();
        let written = self.store.write_book(&key, write).await?;
        let mut state = self.state.lock();
        // If the lease had lapsed and the store has lost nothing, another replica has seen the book to its end.
        let had_lapsed = state.renewed.is_some_and(|at| at.elapsed() >= LEASE);
        let is_whole = state.generation == self.store.generation(self.slot);
        match written {
            Written::Done => {
                state.renewed = Some(asked);
                state.note_written(revisions);
            }
            Written::NoLease if !(had_lapsed && is_whole) => state.note_loss(),
            Written::NoLease | Written::OtherHolder => state.note_takeover(),
        }
        Ok(())
    }

    /// At a shutdown, once `keep` has stopped: hands what still waits to any other replica.
    pub async fn leave(&self) -> Result<(), StoreError> {
        let is_empty = {
            let mut state = self.state.lock();
            state.change_all(Entry::close);
            state.stage != Stage::Unread && state.entries.values().all(Entry::is_over)
        };
        if is_empty {
            return self.write(None).await;
        }
        while !self.state.lock().unwritten.is_empty() {
            self.write(Some(self.next_lease())).await?;
        }
        self.write(Some(LEFT.into())).await
    }
}

/// An entry of a book that this replica holds.
#[derive(Clone)]
pub struct EntryHandle {
    book: Arc<Book>,
    number: u64,
}

impl EntryHandle {
    pub fn mark(&self) -> String {
        mark(&self.book.state.lock().key, self.number)
    }

    /// Notes a beacon that waits. Returns `false` if the store neither has it nor is about to.
    pub fn add(&self, beacon: Numbered, is_claimed: bool) -> bool {
        let mut state = self.book.state.lock();
        // A replica that has taken the book over may have looked for the mark already.
        let is_claimed = is_claimed && !state.is_in_doubt();
        let is_stored = self.change(&mut state, |entry| entry.add(beacon, is_claimed));
        is_stored == Some(true) || (state.failure.is_none() && self.book.is_up())
    }

    /// Notes a beacon that has ended. If the replica dies before the next write, it is sent again.
    pub fn strike_off(&self, number: usize) {
        self.change(&mut self.book.state.lock(), |entry| entry.strike_off(number));
    }

    /// No more beacons will come, so the entry goes with its last.
    pub fn close(&self) {
        self.change(&mut self.book.state.lock(), Entry::close);
    }

    pub fn change_pointer(&self, change: impl FnOnce(&mut Pointer)) {
        self.change(&mut self.book.state.lock(), |entry| entry.change_pointer(change));
    }

    fn change<T>(&self, state: &mut State, change: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        let entry = state.entries.get_mut(&self.number)?;
        let outcome = change(entry);
        if !entry.is_written() && state.unwritten.insert(self.number) {
            self.book.changed.notify_one();
        }
        Some(outcome)
    }

    /// Waits until the store has the entry's head. `false` if it cannot be written for now.
    pub async fn stored(&self) -> bool {
        loop {
            let tried = self.book.tried.notified();
            {
                let state = self.book.state.lock();
                if state.entries.get(&self.number).is_none_or(Entry::is_head_written) {
                    return true;
                } else if state.failure.is_some() {
                    return false;
                }
            }
            tried.await;
        }
    }

    /// Whether this replica is still the one to send the beacon. After a pause in which another may have taken
    /// it over, this waits to learn. With the store away, twice is better than never.
    pub async fn may_send(&self, number: usize) -> bool {
        let tried = self.book.tried.notified();
        match self.is_stored(number) {
            Some(true) if self.book.state.lock().is_in_doubt() && self.book.is_up() => tried.await,
            is_stored => return is_stored.is_some(),
        }
        self.is_stored(number).is_some()
    }

    /// Whether another replica can be left to send the beacon.
    pub fn is_safe(&self, number: usize) -> bool {
        self.is_stored(number).is_none_or(|is_stored| is_stored && self.book.is_up())
    }

    fn is_stored(&self, number: usize) -> Option<bool> {
        self.book.state.lock().entries.get(&self.number)?.is_stored(number)
    }
}
