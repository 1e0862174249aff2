//! Takes over the beacons of replicas that have died or stopped.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::time::{Instant, sleep};

use super::entry::{Entry, EntryClaim};
use super::leases::{LEASE, Lease, Leases, STREAMS};
use super::room::Rooms;
use super::sender::{Held, Sender, TRIED_FOR};
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::fetch::Guard;
use crate::platform::metrics::Metrics;
use crate::platform::store::{Claim, Claimed, EntryId};
use crate::tracking::beacon::{Beacon, BeaconOutcome};

const SEARCH_EVERY: Duration = Duration::from_secs(2);
/// After an outage every lease looks lapsed. Their holders get this long to renew them.
const GRACE: Duration = Duration::from_secs(5);
const ENTRIES_PER_CALL: usize = 200;
/// Entries are put in order this many at a time, which takes about a KiB of the queue for each.
const ENTRIES_PER_SEARCH: usize = 20_000;
/// The session has most often outlived this already, and a claim never shortens its life.
const CLAIM_TTL: Duration = Duration::from_secs(600);

pub struct Takeover {
    rooms: Arc<Rooms>,
    leases: Arc<Leases>,
    sender: Arc<Sender>,
    metrics: Arc<Metrics>,
    guards: ArcSwap<BTreeMap<String, Guard>>,
}

/// The search through one stream.
#[derive(Clone, Copy, Default)]
struct Search {
    cursor: EntryId,
    up_since: Option<Instant>,
}

struct Taken {
    lease: Lease,
    entry: Entry<Beacon>,
}

impl Takeover {
    pub fn new(
        rooms: Arc<Rooms>,
        leases: Arc<Leases>,
        sender: Arc<Sender>,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        Arc::new(Self { rooms, leases, sender, metrics, guards: ArcSwap::default() })
    }

    pub fn set_guards(&self, guards: BTreeMap<String, Guard>) {
        self.guards.store(Arc::new(guards));
    }

    pub async fn run(self: Arc<Self>) {
        let mut searches = [Search::default(); STREAMS];
        while !self.sender.is_draining() {
            for (stream, search) in searches.iter_mut().enumerate() {
                let is_up = self.leases.is_up(stream);
                search.up_since = is_up.then(|| search.up_since.unwrap_or_else(Instant::now));
            }
            let most = ENTRIES_PER_SEARCH.min(self.rooms.free_bytes() >> 11);
            let mut taken = self.search(&mut searches, most).await;
            let has_more = taken.len() >= ENTRIES_PER_SEARCH;
            taken.sort_by_key(|taken| (taken.entry.beacon.position, taken.lease));
            while !taken.is_empty() {
                self.resume(taken.drain(..taken.len().min(ENTRIES_PER_CALL)).collect()).await;
            }
            if !has_more {
                sleep(SEARCH_EVERY).await;
            }
        }
    }

    /// Goes on only while it finds something, so that a search costs little however much live replicas hold.
    async fn search(&self, searches: &mut [Search], most: usize) -> Vec<Taken> {
        let Leases { store, streams, consumer, .. } = &*self.leases;
        let is_ready =
            |stream: &usize| searches[*stream].up_since.is_some_and(|since| since.elapsed() >= GRACE);
        let mut open: Vec<usize> = (0..STREAMS).filter(is_ready).collect();
        let mut taken = Vec::new();
        while !open.is_empty() && taken.len() < most && !self.leases.is_refused() {
            let cursors = open.iter().map(|&stream| (streams[stream].key.as_str(), searches[stream].cursor));
            let asked = Instant::now();
            let steps = store.take_over(cursors.collect(), consumer, LEASE, ENTRIES_PER_CALL).await;
            for (stream, step) in std::mem::take(&mut open).into_iter().zip(steps) {
                match step {
                    Ok(step) => {
                        searches[stream].cursor = step.cursor;
                        if !step.entries.is_empty() {
                            open.push(stream);
                        }
                        let read = |(id, value): (_, Vec<u8>)| self.read(Lease { stream, id }, &value, asked);
                        taken.extend(step.entries.into_iter().filter_map(read));
                    }
                    Err(error) => {
                        self.leases.note_failure(&error);
                        searches[stream].up_since = None;
                    }
                }
            }
        }
        taken
    }

    fn read(&self, lease: Lease, value: &[u8], asked: Instant) -> Option<Taken> {
        if !self.leases.adopt(lease, asked) {
            return None;
        }
        match serde_json::from_slice(value) {
            Ok(entry) => Some(Taken { lease, entry }),
            Err(error) => {
                self.metrics.unreadable("beacon", &self.leases.streams[lease.stream].key, &error);
                self.leases.finish(lease);
                None
            }
        }
    }

    /// Repeats each entry's claim, which its last holder may not have lived to make, and sends those that win.
    async fn resume(&self, taken: Vec<Taken>) {
        let claims =
            taken.iter().filter_map(|taken| Some(claim_of(taken.entry.claim.as_ref()?, &taken.entry.beacon)));
        let mut outcomes = self.leases.store.claim_all(claims.collect()).await.into_iter();
        for Taken { lease, entry: Entry { mut beacon, claim } } in taken {
            let Some(claim) = claim else {
                self.send(beacon, lease);
                continue;
            };
            match outcomes.next() {
                Some(Ok(claimed)) if is_won(&claim, &claimed) => {
                    if let Ok(began) = Timestamp::from_millisecond(claimed.greatest) {
                        beacon.due = beacon.due.max(beacon.position.after(began));
                    }
                    self.send(beacon, lease);
                }
                Some(Ok(_)) => self.leases.finish(lease),
                _ => self.put_off(&beacon, lease),
            }
        }
    }

    fn send(&self, beacon: Beacon, lease: Lease) {
        let Ok(room) = self.rooms.admit(&beacon) else { return self.put_off(&beacon, lease) };
        let guard = self.guards.load().get(&beacon.source.channel).cloned().unwrap_or_default();
        self.metrics.beacons_taken_over.inc();
        self.sender.send(Held { beacon, room, guard, lease: Some(lease) });
    }

    /// Leaves the entry for a later search, unless its time is up. That is what bounds the streams.
    fn put_off(&self, beacon: &Beacon, lease: Lease) {
        if Time::between(beacon.due, clock::now()) < Time::from(TRIED_FOR) {
            return self.leases.leave(lease);
        }
        self.sender.report(beacon, BeaconOutcome::Dropped);
        self.leases.finish(lease);
    }
}

fn claim_of(claim: &EntryClaim, beacon: &Beacon) -> (String, Claim) {
    let repeated = Claim {
        fields: vec![claim.field.clone()],
        mark: claim.mark.clone().into(),
        greatest_field: claim.began_field.clone(),
        number: (Time::ZERO - beacon.position).after(beacon.due).as_millisecond(),
        ttl: CLAIM_TTL,
    };
    (claim.key.clone(), repeated)
}

/// A field that was lost and written back is empty, and no longer says whose the moment was.
fn is_won(claim: &EntryClaim, claimed: &Claimed) -> bool {
    claimed.marks.iter().all(|mark| mark.is_empty() || mark == claim.mark.as_bytes())
}
