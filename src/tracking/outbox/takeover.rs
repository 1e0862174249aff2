//! Takes over the books of replicas that have died or stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::time::{Instant, sleep};

use super::book::{Book, EntryHandle, LEASE, LEFT, mark};
use super::books::Books;
use super::entry::Entry;
use super::room::Room;
use super::sender::{Queued, Sender, TRIED_FOR};
use super::stored::{Ended, Head};
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::fetch::Guard;
use crate::platform::metrics::Metrics;
use crate::platform::store::{BookKey, Page, StoreError};
use crate::tracking::beacon::{BeaconOutcome, Numbered};

pub const SEARCH_EVERY: Duration = Duration::from_secs(2);
/// The longest pause before a book is read again, for the entries that had no room or no session at hand.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const SESSIONS_PER_CALL: usize = 100;

pub struct Takeover {
    pub books: Arc<Books>,
    pub sender: Arc<Sender>,
    pub metrics: Arc<Metrics>,
    guards: ArcSwap<BTreeMap<String, Guard>>,
}

/// Each book's lease, and since when this replica has seen it so. No clock is compared with another's.
type Sightings = BTreeMap<BookKey, (Vec<u8>, Instant)>;

impl Takeover {
    pub fn new(books: Arc<Books>, sender: Arc<Sender>, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self { books, sender, metrics, guards: ArcSwap::default() })
    }

    pub fn set_guards(&self, guards: BTreeMap<String, Guard>) {
        self.guards.store(Arc::new(guards));
    }

    pub async fn run(self: Arc<Self>) {
        let mut sightings = Sightings::new();
        while !self.sender.is_draining() {
            let asked = Instant::now();
            sightings = self.look(&sightings).await;
            for (key, (lease, since)) in &sightings {
                let has_lapsed = lease == LEFT.as_bytes() || asked.saturating_duration_since(*since) >= LEASE;
                if !has_lapsed || self.books.holds(key) || self.sender.is_draining() {
                    continue;
                }
                let lease = String::from_utf8_lossy(lease).into_owned();
                if let Some(book) = Book::seize(self.books.store.clone(), key.clone(), lease).await {
                    self.books.hold(book.clone());
                    tokio::spawn(
                        self.books.stopped.clone().run_until_cancelled_owned(self.clone().read(book)),
                    );
                }
            }
            sleep(SEARCH_EVERY).await;
        }
    }

    /// What was seen of a shelf that is away is forgotten. So after an outage, holders have a whole lease to renew.
    async fn look(&self, earlier: &Sightings) -> Sightings {
        let shelves = &self.books.shelves;
        let mut sightings = Sightings::new();
        for (shelf, leases) in shelves.iter().zip(self.books.store.get_all_of(shelves.clone()).await) {
            for (name, lease) in leases.unwrap_or_default() {
                let key = BookKey { shelf: shelf.clone(), name };
                let unchanged = earlier.get(&key).filter(|(seen, _)| *seen == lease);
                let since = unchanged.map_or_else(Instant::now, |(_, since)| *since);
                sightings.insert(key, (lease, since));
            }
        }
        sightings
    }

    /// Reads the book until this replica holds every entry.
    async fn read(self: Arc<Self>, book: Arc<Book>) {
        let (key, mut adopted, mut pause) = (book.key(), BTreeSet::new(), SEARCH_EVERY);
        while !matches!(self.read_once(&book, &key, &mut adopted).await, Ok(true)) {
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
            if !book.is_unread() || self.sender.is_draining() {
                return;
            }
        }
        book.end();
    }

    /// Returns whether no entry was put off.
    async fn read_once(
        &self,
        book: &Arc<Book>,
        key: &BookKey,
        adopted: &mut BTreeSet<u64>,
    ) -> Result<bool, StoreError> {
        let (mut next, mut is_whole) = (0, true);
        loop {
            let Page { cursor, mut entries } = self.books.store.read_book(key, next).await?;
            entries.retain(|(number, ..)| !adopted.contains(number));
            for entries in entries.chunks(SESSIONS_PER_CALL) {
                for ((number, _, note), beacons) in entries.iter().zip(self.beacons_of(key, entries).await) {
                    let is_adopted = beacons.is_some_and(|(beacons, is_listed)| {
                        self.adopt(book, *number, beacons, Ended(note.clone()), is_listed)
                    });
                    is_whole &= is_adopted;
                    adopted.extend(is_adopted.then_some(*number));
                }
            }
            if cursor == 0 {
                return Ok(is_whole);
            }
            next = cursor;
        }
    }

    /// Each entry's beacons, and whether its head lists them. `None` if its session cannot be read for now.
    async fn beacons_of(
        &self,
        key: &BookKey,
        entries: &[(u64, Vec<u8>, Vec<u8>)],
    ) -> Vec<Option<(Vec<Numbered>, bool)>> {
        let unreadable = |cause: &dyn std::fmt::Display| {
            self.metrics.unreadable("beacon", &key.shelf, cause);
            Vec::new()
        };
        let parse = |head: &[u8]| {
            serde_json::from_slice(head).unwrap_or_else(|error| Head::Beacons(unreadable(&error)))
        };
        let heads: Vec<Head> = entries.iter().map(|(_, head, _)| parse(head)).collect();
        let keys = heads.iter().filter_map(|head| match head {
            Head::Break(pointer) => Some(pointer.decision.key.clone()),
            Head::Beacons(_) => None,
        });
        let mut sessions = self.books.store.get_all_of(keys.collect()).await.into_iter();
        let beacons = |((number, ..), head): (&(u64, _, _), Head)| match head {
            Head::Beacons(beacons) => Some((beacons, true)),
            Head::Break(pointer) => {
                let made = pointer.beacons(&mark(key, *number), &sessions.next()?.ok()?);
                Some((made.unwrap_or_else(|error| unreadable(&error)), false))
            }
        };
        entries.iter().zip(heads).map(beacons).collect()
    }

    /// Returns `false` if the entry is left for later.
    fn adopt(
        &self,
        book: &Arc<Book>,
        number: u64,
        mut beacons: Vec<Numbered>,
        ended: Ended,
        is_listed: bool,
    ) -> bool {
        beacons.retain(|(number, _)| !ended.has(*number));
        beacons.sort_by_key(|(_, beacon)| beacon.position);
        let Some(rooms) = self.find_rooms(&beacons) else { return false };
        let Some(entry) = book.adopt(number, Entry::taken_over(beacons.clone(), ended, is_listed)) else {
            return false;
        };
        for (beacon, room) in beacons.into_iter().zip(rooms) {
            self.resume(beacon, room, &entry);
        }
        true
    }

    /// `None` if any of the beacons has to wait for room. One whose time is up does not, which bounds the store.
    pub fn find_rooms(&self, beacons: &[Numbered]) -> Option<Vec<Result<Room, BeaconOutcome>>> {
        let find = |(_, beacon): &Numbered| match self.sender.rooms.admit(beacon) {
            Err(BeaconOutcome::Dropped)
                if Time::between(beacon.due, clock::now()) < Time::from(TRIED_FOR) =>
            {
                None
            }
            room => Some(room),
        };
        beacons.iter().map(find).collect()
    }

    /// Sends a beacon that was another replica's, and that now waits in `entry`.
    pub fn resume(&self, (number, beacon): Numbered, room: Result<Room, BeaconOutcome>, entry: &EntryHandle) {
        match room {
            Ok(room) => {
                let guard = self.guards.load().get(&beacon.source.channel).cloned().unwrap_or_default();
                self.metrics.beacons_taken_over.inc();
                self.sender.send(Queued { beacon, room, guard, entry: Some(entry.clone()), number });
            }
            Err(outcome) => {
                self.sender.report(&beacon, outcome);
                entry.strike_off(number);
            }
        }
    }
}
