//! Fires the moments that have come: claims them in batches over all sessions, and queues the beacons of those
//! that this replica wins.
//!
//! A Cluster cannot write to a book and to a session in one step. So the entry is written first, once for a
//! break. A claim that bears its mark is then all that another replica needs to send the moment's beacons.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep};
use tokio_util::task::TaskTracker;

use super::book::{EntryHandle, TICK, was_a_stall};
use super::books::Books;
use super::sender::Sender;
use super::watch::{Due, Progress, Settled, Watch, WatchedBreak};
use crate::format::time::Time;
use crate::platform::store::{Claimed, Slot, StoreError};
use crate::tracking::playback::Fetched;

/// A round trip costs both ends more than a dozen claims, so a smaller batch waits for up to three beats.
const WORTH_A_CALL: usize = 16;
const MOST_BEATS: usize = 3;
const WATCHES_PER_CALL: usize = 128;
/// A viewer who has fetched no segment of a break for this long has left it.
const WATCHED_FOR: Duration = Duration::from_secs(60);
/// A watch outlasts its last claim by enough to learn that the store had lost the session by then.
const SPENT_KEPT_FOR: Duration = Duration::from_secs(3);
/// How long moments wait for a store that is away to tell of their impression.
const IMPRESSION_AWAITED_FOR: Duration = Duration::from_secs(600);
const MAX_OWED_CLAIMS: usize = 100_000;
/// An ACL that was written for an earlier release refuses bare claims.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(600);

pub struct Firing {
    books: Arc<Books>,
    sender: Arc<Sender>,
    tasks: TaskTracker,
    watches: Mutex<Vec<Arc<Watch>>>,
    /// Those with moments for the next batch.
    gathered: Mutex<Vec<Arc<Watch>>>,
    owed: Mutex<VecDeque<OwedClaim>>,
    bare_claim_refused: Mutex<Option<Instant>>,
}

/// A claim that the store missed or has lost, and whose beacons were queued all the same.
struct OwedClaim {
    key: String,
    field: String,
    ttl: Duration,
}

/// One watch's claims in a batch.
struct Round {
    watch: Arc<Watch>,
    entry: Option<EntryHandle>,
    /// Each with the store's answer, once it has come.
    claims: Vec<(Due, Option<Claimed>)>,
}

impl Round {
    fn begin(watch: Arc<Watch>) -> Self {
        let mut progress = watch.progress();
        let claims = progress.take_due().into_iter().map(|due| (due, None)).collect();
        let entry = progress.entry.clone();
        drop(progress);
        Self { watch, entry, claims }
    }
}

impl Firing {
    pub fn new(books: Arc<Books>, sender: Arc<Sender>, tasks: TaskTracker) -> Arc<Self> {
        let (watches, gathered, owed, bare_claim_refused) = Default::default();
        Arc::new(Self { books, sender, tasks, watches, gathered, owed, bare_claim_refused })
    }

    pub fn watch(&self, watched: WatchedBreak) -> Arc<Watch> {
        let watch = Arc::new(Watch::new(watched, |slot| self.books.store.generation(slot)));
        self.keep(&watch, &mut watch.progress());
        watch
    }

    fn keep(&self, watch: &Arc<Watch>, progress: &mut Progress) {
        if !std::mem::replace(&mut progress.is_kept, true) {
            self.watches.lock().push(watch.clone());
        }
    }

    /// Returns whether the request has moments to wait for.
    pub fn fire(self: &Arc<Self>, watch: &Arc<Watch>, fetched: Option<Fetched>, end: Option<Time>) -> bool {
        let mut progress = watch.progress();
        if !watch.note(&mut progress, fetched, end) {
            return false;
        }
        self.keep(watch, &mut progress);
        if self.books.store.is_shared() {
            self.gather(watch, &mut progress);
            return true;
        }
        // With no other replica to ask, the request that comes first settles all that is due, in order.
        if !std::mem::replace(&mut progress.is_busy, true) {
            while progress.has_due() {
                MutexGuard::unlocked(&mut progress, || self.settle(&Round::begin(watch.clone())));
            }
            progress.is_busy = false;
        }
        false
    }

    /// Puts the watch in the next batch. One round at a time keeps its beacons in order.
    fn gather(self: &Arc<Self>, watch: &Arc<Watch>, progress: &mut Progress) {
        if std::mem::replace(&mut progress.is_busy, true) {
            return;
        }
        if progress.entry.is_none() {
            progress.entry = self.books.open_entry(watch.pointing(progress));
        }
        let mut gathered = self.gathered.lock();
        gathered.push(watch.clone());
        if gathered.len() == 1 {
            self.tasks.spawn(self.clone().run_batch());
        }
    }

    async fn run_batch(self: Arc<Self>) {
        for _ in 0..MOST_BEATS {
            self.books.beat.next().await;
            if self.gathered.lock().len() >= WORTH_A_CALL {
                break;
            }
        }
        let watches = std::mem::take(&mut *self.gathered.lock());
        let mut rounds: Vec<Round> = watches.into_iter().map(Round::begin).collect();
        join_all(
            rounds.chunks_mut(WATCHES_PER_CALL).map(|rounds| self.run_rounds(rounds)).collect::<Vec<_>>(),
        )
        .await;
    }

    async fn run_rounds(self: &Arc<Self>, rounds: &mut [Round]) {
        for round in &*rounds {
            self.until_stored(round).await;
        }
        let may_be_bare = self.bare_claim_refused.lock().is_none_or(|at| at.elapsed() >= PAUSE_AFTER_REFUSAL);
        if let Some((error, slot)) = self.claim(rounds, may_be_bare).await {
            let is_refused = may_be_bare && matches!(error, StoreError::Refused { .. });
            if is_refused || was_a_stall(&self.books.store, &error, slot).await {
                // Only a claim with terms knows its own mark, should the first reply have been lost.
                let failure = self.claim(rounds, false).await;
                if is_refused && failure.is_none() {
                    *self.bare_claim_refused.lock() = Some(Instant::now());
                }
            }
        }
        rounds.iter().for_each(|round| self.settle(round));
        for round in &*rounds {
            // An entry that lists its beacons has just changed.
            self.until_stored(round).await;
            let mut progress = round.watch.progress();
            progress.is_busy = false;
            if progress.has_due() {
                self.gather(&round.watch, &mut progress);
            } else {
                round.watch.settled.notify_waiters();
            }
        }
    }

    async fn until_stored(&self, round: &Round) {
        if let Some(entry) = &round.entry {
            self.books.stopped.run_until_cancelled(entry.stored()).await;
        }
    }

    /// Makes the claims that have no answer yet. Returns one of the failures, if there were any.
    async fn claim(&self, rounds: &mut [Round], may_be_bare: bool) -> Option<(StoreError, Slot)> {
        let (mut claims, mut unanswered) = (Vec::new(), Vec::new());
        for Round { watch, entry, claims: own } in rounds {
            let (mark, progress) =
                (entry.as_ref().map(EntryHandle::mark).unwrap_or_default(), watch.progress());
            // A bare claim would make a lost session anew, with no lifetime.
            let may_be_bare = may_be_bare && progress.generation == self.books.store.generation(watch.slot);
            for (due, answer) in own.iter_mut().filter(|(_, answer)| answer.is_none()) {
                claims.push((watch.decision.key.clone(), watch.claim(&progress, *due, &mark, may_be_bare)));
                unanswered.push((answer, watch.slot));
            }
        }
        let mut failure = None;
        for ((answer, slot), outcome) in unanswered.into_iter().zip(self.books.store.claim_all(claims).await)
        {
            match outcome {
                Ok(claimed) => *answer = Some(claimed),
                Err(error) => failure = Some((error, slot)),
            }
        }
        failure
    }

    fn settle(&self, Round { watch, entry, claims }: &Round) {
        for &(due, answer) in claims {
            let settled = watch.settle(&mut watch.progress(), due, answer);
            match settled {
                Settled::Ours { beacons, began } => {
                    let is_claimed = matches!(answer, Some(Claimed::Won { .. }));
                    self.sender.accept(beacons, &watch.guard, entry.as_ref(), is_claimed);
                    if entry.is_some() && !is_claimed {
                        self.owe(watch, watch.field(due.index));
                    }
                    (watch.on_fired)(watch.moment(due.index), Some(began));
                }
                Settled::Theirs => (watch.on_fired)(watch.moment(due.index), None),
                Settled::Unearned => {}
            }
        }
    }

    fn owe(&self, watch: &Watch, field: String) {
        let mut owed = self.owed.lock();
        if owed.len() < MAX_OWED_CLAIMS {
            owed.push_back(OwedClaim { key: watch.decision.key.clone(), field, ttl: watch.ttl });
        }
    }

    /// Looks after the watches, for as long as the replica lives.
    pub async fn tend(self: Arc<Self>) {
        loop {
            sleep(TICK).await;
            let (mut watches, now) = (std::mem::take(&mut *self.watches.lock()), Instant::now());
            watches.retain(|watch| self.look_over(watch, now));
            self.watches.lock().append(&mut watches);
            self.make_owed_claims().await;
        }
    }

    /// Returns whether the watch is still needed.
    fn look_over(self: &Arc<Self>, watch: &Arc<Watch>, now: Instant) -> bool {
        let (store, mut progress) = (&self.books.store, watch.progress());
        let generation = store.generation(watch.slot);
        if progress.generation != generation {
            watch.note_loss(&mut progress, generation).into_iter().for_each(|field| self.owe(watch, field));
        }
        let awaits_impression = store.is_shared() && progress.awaits_impression();
        if awaits_impression && !progress.is_busy && store.is_up_at(watch.slot) {
            watch.retry(&mut progress);
            self.gather(watch, &mut progress);
        }
        let idle = now.saturating_duration_since(progress.last_fetch);
        let longest = if awaits_impression { IMPRESSION_AWAITED_FOR } else { WATCHED_FOR };
        let is_over = idle >= longest || (idle >= SPENT_KEPT_FOR && watch.is_spent(&progress));
        if is_over && !progress.is_busy {
            progress.is_kept = false;
            progress.entry.take().iter().for_each(EntryHandle::close);
        }
        progress.is_kept
    }

    /// Keeps other replicas from firing those moments again, once the store is back.
    async fn make_owed_claims(&self) {
        let store = &self.books.store;
        let is_settled = async |OwedClaim { key, field, ttl }: &OwedClaim| {
            store.is_up_at(Slot::of(key))
                && !matches!(
                    store.put_missing(key, &[(field, b"owed")], *ttl).await,
                    Err(StoreError::Away { .. })
                )
        };
        let mut owed = std::mem::take(&mut *self.owed.lock());
        let mut still_owed = VecDeque::new();
        while !owed.is_empty() {
            let some: Vec<OwedClaim> = owed.drain(..owed.len().min(WATCHES_PER_CALL)).collect();
            let settled = join_all(some.iter().map(is_settled).collect::<Vec<_>>()).await;
            still_owed.extend(
                some.into_iter().zip(settled).filter(|(_, settled)| !settled).map(|(claim, _)| claim),
            );
        }
        let mut owed = self.owed.lock();
        still_owed.append(&mut owed);
        still_owed.truncate(MAX_OWED_CLAIMS);
        *owed = still_owed;
    }
}
