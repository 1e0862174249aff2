//! Takes over the beacons that replicas of the second release left in their Redis Streams, one to an entry.
//!
//! Each moves to this replica's book before it leaves its stream, and is sent only after that.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;
use tokio::time::{Instant, sleep};

use super::book::LEASE;
use super::takeover::{SEARCH_EVERY, Takeover};
use crate::format::time::Time;
use crate::platform::store::{Claim, Claimed, EntryId, Slot, StoreError, Terms};
use crate::tracking::beacon::Beacon;

const STREAMS: usize = 16;
/// While there is no stream. It is shorter than a lease, so a new stream is seen before any entry lapses.
const LOOK_EVERY: Duration = Duration::from_secs(10);
/// After an outage every entry looks lapsed. Their holders get this long to renew them.
const GRACE: Duration = Duration::from_secs(5);
/// Entries are put in order this many at a time, which takes about a KiB of the queue for each.
const ENTRIES_PER_SEARCH: usize = 20_000;
const ENTRIES_PER_CALL: usize = 200;
/// The session has most often outlived this already, and a claim never shortens its life.
const CLAIM_TTL: Duration = Duration::from_secs(600);

#[derive(Deserialize)]
struct StreamEntry {
    beacon: Beacon,
    claim: Option<StreamClaim>,
}

/// An entry is sent only if its mark is the one in its field. Its holder may not have lived to write that.
#[derive(Deserialize)]
struct StreamClaim {
    key: String,
    field: String,
    mark: String,
    began_field: String,
}

/// A stream's number, and an entry of it.
type Place = (usize, EntryId);

struct Stream {
    key: String,
    cursor: EntryId,
    up_since: Option<Instant>,
}

struct Search {
    takeover: Arc<Takeover>,
    streams: Vec<Stream>,
    has_streams: bool,
    /// Entries that are dealt with, and still in their streams.
    done: BTreeSet<Place>,
}

pub async fn take_over(takeover: Arc<Takeover>) {
    let stream =
        |number| Stream { key: format!("outbox:{number}"), cursor: EntryId::default(), up_since: None };
    let streams = (0..STREAMS).map(stream).collect();
    let mut search = Search { takeover, streams, has_streams: true, done: BTreeSet::new() };
    while !search.takeover.sender.is_draining() {
        search.remove_done().await;
        let mut taken = search.take_idle().await;
        let has_more = taken.len() >= ENTRIES_PER_SEARCH;
        taken.sort_by_key(|(place, entry)| (entry.beacon.position, *place));
        while !taken.is_empty() {
            search.resume(taken.drain(..taken.len().min(ENTRIES_PER_CALL)).collect()).await;
        }
        if !has_more {
            sleep(if search.has_streams { SEARCH_EVERY } else { LOOK_EVERY }).await;
        }
    }
}

impl Search {
    /// Goes on only while it finds something, so that a search costs little however much live replicas hold.
    async fn take_idle(&mut self) -> Vec<(Place, StreamEntry)> {
        let Takeover { books, sender, metrics, .. } = &*self.takeover;
        for stream in &mut self.streams {
            let is_up = books.store.is_up_at(Slot::of(&stream.key));
            stream.up_since = is_up.then(|| stream.up_since.unwrap_or_else(Instant::now));
        }
        let is_ready =
            |&number: &usize| self.streams[number].up_since.is_some_and(|since| since.elapsed() >= GRACE);
        let mut open: Vec<usize> = (0..STREAMS).filter(is_ready).collect();
        self.has_streams = open.len() < STREAMS;
        let (mut taken, most) = (Vec::new(), ENTRIES_PER_SEARCH.min(sender.rooms.free_bytes() >> 11));
        while !open.is_empty() && taken.len() < most {
            let cursors =
                open.iter().map(|&number| (self.streams[number].key.as_str(), self.streams[number].cursor));
            let steps = books.store.take_over(cursors.collect(), LEASE).await;
            for (number, step) in std::mem::take(&mut open).into_iter().zip(steps) {
                let stream = &mut self.streams[number];
                if matches!(step, Err(StoreError::Away { .. })) {
                    stream.up_since = None;
                }
                let Ok(Some(step)) = step else { continue };
                (stream.cursor, self.has_streams) = (step.cursor, true);
                open.extend((!step.entries.is_empty()).then_some(number));
                for (id, value) in step.entries {
                    match serde_json::from_slice(&value) {
                        _ if self.done.contains(&(number, id)) => {}
                        Ok(entry) => taken.push(((number, id), entry)),
                        Err(error) => {
                            metrics.unreadable("beacon", &stream.key, &error);
                            self.done.insert((number, id));
                        }
                    }
                }
            }
        }
        taken
    }

    /// Repeats each entry's claim, and sends those that win. One that is passed over lapses again.
    async fn resume(&mut self, taken: Vec<(Place, StreamEntry)>) {
        let takeover = self.takeover.clone();
        let claims =
            taken.iter().filter_map(|(_, entry)| Some(entry.claim.as_ref()?.repeated(&entry.beacon)));
        let mut answers = takeover.books.store.claim_all(claims.collect()).await.into_iter();
        let Some(entry) = takeover.books.open_entry(None) else { return };
        let mut moved = Vec::new();
        for (place, StreamEntry { mut beacon, claim }) in taken {
            match claim.and_then(|_| answers.next()) {
                Some(Ok(Claimed::Won { greatest: Some(millis) })) => {
                    let began = Timestamp::from_millisecond(millis).unwrap_or_default();
                    beacon.due = beacon.due.max(beacon.position.after(began));
                }
                Some(Ok(Claimed::Lost)) => {
                    self.done.insert(place);
                    continue;
                }
                Some(Err(_)) => continue,
                Some(Ok(_)) | None => {}
            }
            let beacon = (moved.len(), Arc::new(beacon));
            if let Some(room) =
                takeover.find_rooms(std::slice::from_ref(&beacon)).and_then(|mut rooms| rooms.pop())
            {
                entry.add(beacon.clone(), false);
                moved.push((place, beacon, room));
            }
        }
        entry.close();
        entry.stored().await;
        self.done.extend(moved.iter().map(|(place, ..)| *place));
        self.remove_done().await;
        for (_, beacon, room) in moved {
            takeover.resume(beacon, room, &entry);
        }
    }

    /// Those that cannot be removed now are kept for the next time.
    async fn remove_done(&mut self) {
        let done = Vec::from_iter(std::mem::take(&mut self.done));
        let by_stream: Vec<&[Place]> = done.chunk_by(|a, b| a.0 == b.0).collect();
        let call = |places: &&[Place]| {
            (self.streams[places[0].0].key.as_str(), places.iter().map(|place| place.1).collect())
        };
        let outcomes = self.takeover.books.store.remove_entries(by_stream.iter().map(call).collect()).await;
        for (places, _) in by_stream.into_iter().zip(outcomes).filter(|(_, outcome)| outcome.is_err()) {
            self.done.extend(places);
        }
    }
}

impl StreamClaim {
    fn repeated(&self, beacon: &Beacon) -> (String, Claim) {
        let terms = Terms {
            needs: None,
            greatest_field: self.began_field.clone(),
            number: (Time::ZERO - beacon.position).after(beacon.due).as_millisecond(),
            ttl: CLAIM_TTL,
        };
        (self.key.clone(), Claim { field: self.field.clone(), mark: self.mark.clone(), terms: Some(terms) })
    }
}
