//! Takes beacons in: first into a stream, then by a claim on their moment, in batches over all sessions.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::TaskTracker;

use super::entry::{Entry, EntryClaim};
use super::leases::{Lease, Leases, TICK};
use super::room::{Room, Rooms};
use super::sender::{Held, Sender};
use crate::platform::fetch::Guard;
use crate::platform::metrics::Metrics;
use crate::platform::store::{Claim, Claimed, Slot, StoreError};
use crate::tracking::beacon::{Beacon, BeaconOutcome};

/// Batches are at least this far apart, which is the most that a busy replica adds to a redirect.
const BATCH_SPACING: Duration = Duration::from_millis(10);
const FIRINGS_PER_BATCH: usize = 128;
/// How long a call that failed waits for the store to come back, to be made once more.
const RECOVERY_WAIT: Duration = Duration::from_secs(1);
const MAX_OWED_CLAIMS: usize = 100_000;

/// Moments of one session's break that have come.
pub struct Firing {
    pub guard: Guard,
    /// `None` for beacons that no other replica can have.
    pub claim: Option<ClaimKey>,
    /// When the break began to play, as far as this replica knows. Its beacons are due from then.
    pub began: Timestamp,
    pub moments: Vec<FiredMoment>,
}

/// Where replicas agree on a session's beacons.
pub struct ClaimKey {
    pub key: String,
    /// Holds the latest `began` of any replica.
    pub began_field: String,
    pub ttl: Duration,
}

pub struct FiredMoment {
    /// Whoever writes this field has the moment.
    pub field: String,
    pub beacons: Vec<Beacon>,
}

pub struct Fired {
    /// As far as any replica knows.
    pub began: Timestamp,
    /// For each moment, whether this was its first firing.
    pub is_first: Vec<bool>,
}

/// A firing on its way through the store.
struct Pending {
    guard: Guard,
    claim: Option<ClaimKey>,
    began: Timestamp,
    fields: Vec<String>,
    parcels: Vec<Parcel>,
    /// New for each try at appending, so that an entry whose reply was lost fails its claim.
    mark: String,
    /// `None` until the store answers.
    claimed: Option<Claimed>,
    reply: oneshot::Sender<Fired>,
}

struct Parcel {
    moment: usize,
    beacon: Beacon,
    room: Result<Room, BeaconOutcome>,
    lease: Option<Lease>,
}

pub struct Intake {
    rooms: Arc<Rooms>,
    leases: Arc<Leases>,
    sender: Arc<Sender>,
    metrics: Arc<Metrics>,
    tasks: TaskTracker,
    gathering: Mutex<Gathering>,
    /// Claims that the store did not answer, and whose beacons were sent all the same.
    owed: Mutex<VecDeque<(String, Claim)>>,
}

struct Gathering {
    pending: Vec<Pending>,
    next_batch: Instant,
}

fn new_mark() -> String {
    format!("{:x}", fastrand::u64(..))
}

impl Pending {
    fn entries(&self) -> impl Iterator<Item = Vec<u8>> {
        self.parcels.iter().filter(|parcel| parcel.room.is_ok()).map(|parcel| {
            let claim = self.claim.as_ref().map(|claim| EntryClaim {
                key: claim.key.clone(),
                field: self.fields[parcel.moment].clone(),
                mark: self.mark.clone(),
                began_field: claim.began_field.clone(),
            });
            serde_json::to_vec(&Entry { beacon: &parcel.beacon, claim }).unwrap_or_default()
        })
    }

    /// The claim that has yet to be answered, if there is one.
    fn open_claim(&self) -> Option<(String, Claim)> {
        let ClaimKey { key, began_field, ttl } = self.claim.as_ref().filter(|_| self.claimed.is_none())?;
        let claim = Claim {
            fields: self.fields.clone(),
            mark: self.mark.clone().into(),
            greatest_field: began_field.clone(),
            number: self.began.as_millisecond(),
            ttl: *ttl,
        };
        Some((key.clone(), claim))
    }
}

impl Intake {
    pub fn new(
        rooms: Arc<Rooms>,
        leases: Arc<Leases>,
        sender: Arc<Sender>,
        metrics: Arc<Metrics>,
        tasks: TaskTracker,
    ) -> Arc<Self> {
        let gathering = Mutex::new(Gathering { pending: Vec::new(), next_batch: Instant::now() });
        Arc::new(Self { rooms, leases, sender, metrics, tasks, gathering, owed: Mutex::default() })
    }

    pub fn submit(
        self: &Arc<Self>,
        Firing { guard, claim, began, moments }: Firing,
    ) -> oneshot::Receiver<Fired> {
        let (mut fields, mut parcels) = (Vec::new(), Vec::new());
        for (moment, FiredMoment { field, beacons }) in moments.into_iter().enumerate() {
            fields.push(field);
            for beacon in beacons {
                parcels.push(Parcel { moment, room: self.rooms.admit(&beacon), beacon, lease: None });
            }
        }
        let (reply, fired) = oneshot::channel();
        let pending =
            Pending { guard, claim, began, fields, parcels, mark: String::new(), claimed: None, reply };
        if !self.leases.store.is_shared() {
            self.hand_to_sender(pending);
            return fired;
        }
        let mut gathering = self.gathering.lock();
        gathering.pending.push(pending);
        if gathering.pending.len() == 1 {
            self.tasks.spawn(self.clone().run_batch(gathering.next_batch));
        }
        fired
    }

    #[cfg(test)]
    pub fn trackers(&self) -> usize {
        self.rooms.trackers()
    }

    async fn run_batch(self: Arc<Self>, at: Instant) {
        if at > Instant::now() {
            sleep_until(at).await;
        }
        let mut all = {
            let mut gathering = self.gathering.lock();
            gathering.next_batch = Instant::now() + BATCH_SPACING;
            std::mem::take(&mut gathering.pending)
        };
        let store = async |batch: &mut [Pending]| {
            self.append(batch).await;
            self.claim(batch).await;
        };
        join_all(all.chunks_mut(FIRINGS_PER_BATCH).map(store).collect::<Vec<_>>()).await;
        for pending in all {
            self.hand_to_sender(pending);
        }
    }

    /// Whether a call that failed so is worth making again, once the store is back.
    async fn was_a_stall(&self, error: &StoreError, slot: Slot) -> bool {
        matches!(error, StoreError::Away { .. })
            && self.leases.store.recovered(slot, Instant::now() + RECOVERY_WAIT).await
    }

    async fn append(&self, batch: &mut [Pending]) {
        for is_last_try in [false, true] {
            renew_marks(batch);
            let entries: Vec<Vec<u8>> = batch.iter().flat_map(Pending::entries).collect();
            if entries.is_empty() || self.leases.is_refused() {
                return;
            }
            let stream = self.leases.choose_stream();
            match self.leases.append(stream, entries).await {
                Ok(leases) => {
                    let parcels = batch.iter_mut().flat_map(|pending| &mut pending.parcels);
                    for (parcel, lease) in parcels.filter(|parcel| parcel.room.is_ok()).zip(leases) {
                        parcel.lease = Some(lease);
                    }
                    return;
                }
                Err(error)
                    if !is_last_try && self.was_a_stall(&error, self.leases.streams[stream].slot).await => {}
                Err(_) => break,
            }
        }
        renew_marks(batch);
    }

    async fn claim(&self, batch: &mut [Pending]) {
        if let Some((error, slot)) = self.try_claims(batch).await
            && self.was_a_stall(&error, slot).await
        {
            self.try_claims(batch).await;
        }
        let mut owed = self.owed.lock();
        let room = MAX_OWED_CLAIMS.saturating_sub(owed.len());
        owed.extend(batch.iter().filter_map(Pending::open_claim).take(room));
    }

    /// Returns one of the failures, if there were any.
    async fn try_claims(&self, batch: &mut [Pending]) -> Option<(StoreError, Slot)> {
        let (mut asking, mut claims) = (Vec::new(), Vec::new());
        for pending in batch {
            if let Some(claim) = pending.open_claim() {
                asking.push(pending);
                claims.push(claim);
            }
        }
        let mut failure = None;
        for (pending, outcome) in asking.into_iter().zip(self.leases.store.claim_all(claims).await) {
            match outcome {
                Ok(claimed) => pending.claimed = Some(claimed),
                Err(error) => failure = pending.claim.as_ref().map(|claim| (error, Slot::of(&claim.key))),
            }
        }
        failure
    }

    fn hand_to_sender(&self, Pending { guard, began, fields, parcels, mark, claimed, reply, .. }: Pending) {
        let fired = match claimed {
            Some(claimed) => Fired {
                began: began.max(Timestamp::from_millisecond(claimed.greatest).unwrap_or(began)),
                is_first: claimed.marks.iter().map(|first| first == mark.as_bytes()).collect(),
            },
            // With the store away, a beacon sent twice is better than one that is lost.
            None => Fired { began, is_first: vec![true; fields.len()] },
        };
        for Parcel { moment, mut beacon, room, lease } in parcels {
            if fired.is_first.get(moment) != Some(&true) {
                if let Some(lease) = lease {
                    self.leases.finish(lease);
                }
                continue;
            }
            beacon.due = beacon.position.after(fired.began);
            match room {
                Ok(room) => {
                    if lease.is_none() && self.leases.store.is_shared() {
                        self.metrics.beacons_unstored.inc();
                    }
                    self.sender.send(Held { beacon, room, guard: guard.clone(), lease });
                }
                Err(outcome) => self.sender.report(&beacon, outcome),
            }
        }
        let _ = reply.send(fired);
    }

    /// Writes the claims that the store missed, once it is back. They overwrite, since their beacons have
    /// gone: any entry with another mark, such as one whose reply was lost, is then not sent.
    pub async fn make_up_claims(self: Arc<Self>) {
        let store = &self.leases.store;
        let write = async |(key, claim): &(String, Claim)| {
            let fields: Vec<(&str, &[u8])> =
                claim.fields.iter().map(|field| (&**field, &*claim.mark)).collect();
            store.is_up_at(Slot::of(key))
                && !matches!(store.put(key, &fields, claim.ttl).await, Err(StoreError::Away { .. }))
        };
        loop {
            sleep(TICK).await;
            let mut owed = std::mem::take(&mut *self.owed.lock());
            let mut still_owed = VecDeque::new();
            while !owed.is_empty() {
                let round: Vec<_> = owed.drain(..owed.len().min(FIRINGS_PER_BATCH)).collect();
                let written = join_all(round.iter().map(write).collect::<Vec<_>>()).await;
                still_owed.extend(
                    round.into_iter().zip(written).filter(|(_, written)| !written).map(|(claim, _)| claim),
                );
            }
            let mut owed = self.owed.lock();
            still_owed.append(&mut owed);
            still_owed.truncate(MAX_OWED_CLAIMS);
            *owed = still_owed;
        }
    }
}

fn renew_marks(batch: &mut [Pending]) {
    for pending in batch {
        pending.mark = new_mark();
    }
}
