//! The entries that this replica holds in the store's streams: adding, renewing and removing them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tokio_util::task::TaskTracker;

use crate::platform::store::{EntryId, Slot, Store, StoreError};

/// Enough for a Cluster to spread them over its shards.
pub const STREAMS: usize = 16;
/// An entry that has not been renewed for this long may be taken over.
pub const LEASE: Duration = Duration::from_secs(12);
const RENEW_EVERY: Duration = Duration::from_secs(4);
/// A lease this old is in doubt, since it could lapse while its beacon is in flight.
const DOUBTFUL: Duration = Duration::from_secs(7);
pub const TICK: Duration = Duration::from_secs(1);
/// A beacon that has gone is removed this soon. If the replica dies sooner, it is sent again.
const REMOVE_WITHIN: Duration = Duration::from_millis(10);
/// Longer than any beacon is tried for.
const STREAM_TTL: Duration = Duration::from_secs(2 * 3600);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(10);
/// Keeps Redis from being busy with one call for more than a few milliseconds.
const IDS_PER_CALL: usize = 1000;

/// An entry that this replica has held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lease {
    pub stream: usize,
    pub id: EntryId,
}

#[derive(Clone, Copy)]
enum Holding {
    /// `generation` is the store's when the entry was last known to be there.
    Stored { renewed: Instant, generation: u32 },
    /// The store has lost it, so it is only in memory.
    Lost,
    /// Its beacon has ended, and it has yet to be removed.
    Done,
}

pub struct Stream {
    pub key: String,
    pub slot: Slot,
}

pub struct Leases {
    pub store: Store,
    pub streams: Vec<Stream>,
    /// This process's name in the consumer groups.
    pub consumer: String,
    tasks: TaskTracker,
    state: Mutex<State>,
    /// Told after each round of renewals.
    checked: Notify,
}

#[derive(Default)]
struct State {
    held: BTreeMap<Lease, Holding>,
    /// Those that are done, and that no call is removing.
    done: Vec<Lease>,
    is_removal_planned: bool,
    /// Where entries are added. It moves each tick, so that most calls concern one stream.
    current: usize,
    /// When the store last refused the stream commands, if it has taken no entry since.
    refused_at: Option<Instant>,
}

impl Leases {
    pub fn new(store: Store, tasks: TaskTracker) -> Arc<Self> {
        let stream = |number| {
            let key = format!("outbox:{number}");
            Stream { slot: Slot::of(&key), key }
        };
        Arc::new(Self {
            store,
            streams: (0..STREAMS).map(stream).collect(),
            consumer: format!("{:016x}", fastrand::u64(..)),
            tasks,
            state: Mutex::new(State { current: fastrand::usize(..STREAMS), ..State::default() }),
            checked: Notify::new(),
        })
    }

    pub fn is_up(&self, stream: usize) -> bool {
        self.store.is_up_at(self.streams[stream].slot)
    }

    /// A stream whose shard is up, if there is one.
    pub fn choose_stream(&self) -> usize {
        let current = self.state.lock().current;
        let mut in_turn = (current..STREAMS).chain(0..current);
        in_turn.find(|&stream| self.is_up(stream)).unwrap_or(current)
    }

    /// Whether the store has lately refused the stream commands.
    pub fn is_refused(&self) -> bool {
        self.state.lock().refused_at.is_some_and(|at| at.elapsed() < PAUSE_AFTER_REFUSAL)
    }

    /// Warns once if the store will not keep beacons, as with an ACL that lacks the commands, or no memory.
    pub fn note_failure(&self, error: &StoreError) {
        if matches!(error, StoreError::Refused { .. })
            && self.state.lock().refused_at.replace(Instant::now()).is_none()
        {
            tracing::warn!(%error, "the store refuses the outbox, so beacons are queued only in memory");
        }
    }

    pub async fn append(&self, stream: usize, values: Vec<Vec<u8>>) -> Result<Vec<Lease>, StoreError> {
        let asked = Instant::now();
        let appended = self.store.append(&self.streams[stream].key, &self.consumer, values, STREAM_TTL).await;
        let ids = appended.inspect_err(|error| self.note_failure(error))?;
        let leases: Vec<Lease> = ids.into_iter().map(|id| Lease { stream, id }).collect();
        let holding = self.stored(stream, asked);
        let mut state = self.state.lock();
        state.refused_at = None;
        state.held.extend(leases.iter().map(|&lease| (lease, holding)));
        Ok(leases)
    }

    /// Holds an entry that a call made at `asked` has taken over. `false` if it was this replica's already.
    pub fn adopt(&self, lease: Lease, asked: Instant) -> bool {
        let mut state = self.state.lock();
        let is_new = !state.held.contains_key(&lease);
        if is_new {
            state.held.insert(lease, self.stored(lease.stream, asked));
        }
        is_new
    }

    fn stored(&self, stream: usize, renewed: Instant) -> Holding {
        Holding::Stored { renewed, generation: self.store.generation(self.streams[stream].slot) }
    }

    /// Whether this replica is still the one to send the entry's beacon. After a pause in which another may
    /// have taken it over, this waits to learn. With the store away, twice is better than never.
    pub async fn may_send(&self, lease: Lease) -> bool {
        let checked = self.checked.notified();
        let holding = self.state.lock().held.get(&lease).copied();
        match holding {
            Some(Holding::Stored { renewed, .. })
                if renewed.elapsed() >= DOUBTFUL && self.is_up(lease.stream) =>
            {
                checked.await;
                matches!(self.state.lock().held.get(&lease), Some(Holding::Stored { .. } | Holding::Lost))
            }
            Some(Holding::Stored { .. } | Holding::Lost) => true,
            Some(Holding::Done) | None => false,
        }
    }

    /// Whether another replica can be left to send it.
    pub fn is_safe(&self, lease: Lease) -> bool {
        self.is_up(lease.stream) && !matches!(self.state.lock().held.get(&lease), Some(Holding::Lost))
    }

    /// Stops renewing the entry, so that some replica takes it over.
    pub fn leave(&self, lease: Lease) {
        let mut state = self.state.lock();
        if !matches!(state.held.get(&lease), Some(Holding::Done)) {
            state.held.remove(&lease);
        }
    }

    /// Has the entry removed, together with others that end about now.
    pub fn finish(self: &Arc<Self>, lease: Lease) {
        let mut state = self.state.lock();
        state.held.insert(lease, Holding::Done);
        state.done.push(lease);
        if !std::mem::replace(&mut state.is_removal_planned, true) {
            let leases = self.clone();
            self.tasks.spawn(async move {
                sleep(REMOVE_WITHIN).await;
                leases.state.lock().is_removal_planned = false;
                leases.remove_done().await;
            });
        }
    }

    /// Those that cannot be removed now are kept for the next time.
    pub async fn remove_done(&self) {
        let mut done: Vec<Lease> = {
            let up: Vec<bool> = (0..STREAMS).map(|stream| self.is_up(stream)).collect();
            self.state.lock().done.extract_if(.., |lease| up[lease.stream]).collect()
        };
        done.sort_unstable();
        for round in done.chunks(IDS_PER_CALL) {
            let by_stream: Vec<&[Lease]> = round.chunk_by(|a, b| a.stream == b.stream).collect();
            let calls =
                by_stream.iter().map(|leases| (self.streams[leases[0].stream].key.as_str(), ids(leases)));
            let outcomes = self.store.remove_entries(calls.collect()).await;
            let mut state = self.state.lock();
            for (leases, outcome) in by_stream.into_iter().zip(outcomes) {
                if matches!(outcome, Err(StoreError::Away { .. } | StoreError::Denied { .. })) {
                    state.done.extend(leases);
                    continue;
                }
                for lease in leases {
                    state.held.remove(lease);
                }
            }
        }
    }

    /// Renews what is held, for as long as the replica lives.
    pub async fn keep(self: Arc<Self>) {
        let mut renew_at = Instant::now();
        loop {
            sleep(TICK).await;
            self.state.lock().current = fastrand::usize(..STREAMS);
            self.remove_done().await;
            let began = Instant::now();
            if began >= renew_at && self.renew_all().await {
                renew_at = began + RENEW_EVERY;
            }
            self.checked.notify_waiters();
        }
    }

    /// All are renewed together, so that those of one viewer lapse together and are taken over in order.
    /// Returns whether every call got through.
    async fn renew_all(&self) -> bool {
        let stored: Vec<Lease> = {
            let held = &self.state.lock().held;
            let stored = held.iter().filter(|(_, holding)| matches!(holding, Holding::Stored { .. }));
            stored.map(|(&lease, _)| lease).collect()
        };
        let mut is_whole = true;
        for of_stream in stored.chunk_by(|a, b| a.stream == b.stream) {
            for leases in of_stream.chunks(IDS_PER_CALL) {
                if !self.is_up(leases[0].stream) || self.renew(leases).await.is_err() {
                    is_whole = false;
                    break;
                }
            }
        }
        is_whole
    }

    /// `leases` are of one stream, and in order.
    async fn renew(&self, leases: &[Lease]) -> Result<(), StoreError> {
        let (Stream { key, slot }, asked) = (&self.streams[leases[0].stream], Instant::now());
        let missing = self.store.renew(key, &self.consumer, ids(leases), STREAM_TTL).await?;
        let generation_now = self.store.generation(*slot);
        let held = &mut self.state.lock().held;
        for &lease in leases {
            let Some(&Holding::Stored { renewed, generation }) = held.get(&lease) else { continue };
            if missing.binary_search(&lease.id).is_err() {
                held.insert(lease, Holding::Stored { renewed: asked, generation: generation_now });
            } else if renewed.elapsed() >= LEASE && generation == generation_now {
                // Its lease had lapsed and the store has lost nothing, so another replica has it.
                held.remove(&lease);
            } else {
                held.insert(lease, Holding::Lost);
            }
        }
        Ok(())
    }
}

fn ids(leases: &[Lease]) -> Vec<EntryId> {
    leases.iter().map(|lease| lease.id).collect()
}
