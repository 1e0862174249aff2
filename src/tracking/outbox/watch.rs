//! One session's way through one break: which moments have come, and whose each one is.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::book::EntryHandle;
use super::entry::Pointing;
use super::stored::{DecisionPlace, Pointer, began_field, fired_field};
use crate::ads::Context;
use crate::channel::BreakName;
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::fetch::Guard;
use crate::platform::store::{Claim, Claimed, Slot, Terms};
use crate::tracking::beacon::{BeaconMaker, Numbered, Source};
use crate::tracking::playback::{BreakSchedule, Fetched, MomentId, ScheduledMoment};

/// Other replicas are told of a stall once the break is this much later than they know.
const UNTOLD_DELAY: Time = Time::from_millis(250);
/// How many times, a second apart, the store is asked for an impression that another replica may be firing.
const IMPRESSION_RETRIES: u8 = 5;

/// Told of each moment that some replica has fired. If this one has, it is given when the break began.
pub type OnFired = Box<dyn Fn(&ScheduledMoment, Option<Timestamp>) + Send + Sync>;

/// All that a break's beacons are made from.
pub struct WatchedBreak {
    pub name: BreakName,
    pub schedule: BreakSchedule,
    pub context: Context,
    pub guard: Guard,
    pub decision: DecisionPlace,
    /// Whether the store has the decision, as far as this replica knows.
    pub is_stored: bool,
    /// For how long a claim keeps the session, at the least.
    pub ttl: Duration,
    /// The moments that are known to be fired, and when the break began by them.
    pub fired: Vec<MomentId>,
    pub began: Option<Timestamp>,
    pub on_fired: OnFired,
}

pub struct Watch {
    pub name: BreakName,
    pub schedule: BreakSchedule,
    pub(super) guard: Guard,
    pub(super) decision: DecisionPlace,
    pub(super) slot: Slot,
    pub(super) ttl: Duration,
    pub(super) on_fired: OnFired,
    /// Takes the place of the schedule's last moment.
    early_end: OnceLock<ScheduledMoment>,
    progress: Mutex<Progress>,
    pub(super) settled: Notify,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Unfired,
    Claiming,
    Ours,
    Theirs,
}

/// A moment that has come, and that no replica is known to have fired.
#[derive(Clone, Copy)]
pub(super) struct Due {
    pub index: usize,
    /// When the break began, going by the request for its segment.
    began: Timestamp,
    /// A moment that some replica must have fired first.
    needs: Option<usize>,
}

pub(super) struct Progress {
    /// For each moment of the schedule.
    standings: Vec<Standing>,
    /// To be claimed in the next round.
    due: Vec<Due>,
    /// Those that came with no impression before them. Each is fired if the viewer makes up all that it missed.
    unearned: Vec<Due>,
    retries_left: u8,
    /// The end of the furthest segment so far, from the start of the first ad.
    reached: Time,
    /// When the break began to play, going by its beacons. A stall makes it later.
    began: Option<Timestamp>,
    /// The same, as the store is known to have it.
    stored_began: Option<Timestamp>,
    maker: BeaconMaker,
    /// Whether the store has the decision, and its generation then.
    pub is_stored: bool,
    pub generation: u32,
    pub entry: Option<EntryHandle>,
    pub last_fetch: Instant,
    /// A round of claims is planned or under way.
    pub is_busy: bool,
    /// The outbox keeps the watch.
    pub is_kept: bool,
}

impl Progress {
    fn is_fired(&self, index: usize) -> bool {
        matches!(self.standings[index], Standing::Ours | Standing::Theirs)
    }

    fn make_due(&mut self, due: Due) {
        self.unearned.retain(|other| other.index != due.index);
        self.standings[due.index] = Standing::Claiming;
        self.due.push(due);
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Whether the store may yet tell of an impression that this replica's moments wait for.
    pub fn awaits_impression(&self) -> bool {
        self.retries_left > 0 && !self.unearned.is_empty()
    }

    /// Starts a round of claims.
    pub fn take_due(&mut self) -> Vec<Due> {
        self.due.sort_unstable_by_key(|due| due.index);
        std::mem::take(&mut self.due)
    }
}

/// What became of a moment's claim.
pub(super) enum Settled {
    Ours { beacons: Vec<Numbered>, began: Timestamp },
    Theirs,
    Unearned,
}

impl Watch {
    pub(super) fn new(watched: WatchedBreak, generation: impl FnOnce(Slot) -> u32) -> Self {
        let WatchedBreak { name, schedule, context, guard, decision, ttl, on_fired, .. } = watched;
        let standing = |moment: &ScheduledMoment| match watched.fired.contains(&moment.id) {
            true => Standing::Theirs,
            false => Standing::Unfired,
        };
        let slot = Slot::of(&decision.key);
        let progress = Mutex::new(Progress {
            standings: schedule.moments.iter().map(standing).collect(),
            due: Vec::new(),
            unearned: Vec::new(),
            retries_left: 0,
            reached: Time::ZERO,
            began: watched.began,
            stored_began: None,
            maker: BeaconMaker { source: Source::of_break(&context), context },
            is_stored: watched.is_stored,
            generation: generation(slot),
            entry: None,
            last_fetch: Instant::now(),
            is_busy: false,
            is_kept: false,
        });
        let (early_end, settled) = Default::default();
        Self { name, schedule, guard, decision, slot, ttl, on_fired, early_end, progress, settled }
    }

    pub(super) fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock()
    }

    pub(super) fn moment(&self, index: usize) -> &ScheduledMoment {
        let is_last = index + 1 == self.schedule.moments.len();
        self.early_end.get().filter(|_| is_last).unwrap_or(&self.schedule.moments[index])
    }

    /// Whether the viewer has come to an early return at `end`, and the break's end is yet to be fired.
    pub fn has_returned(&self, end: Time) -> bool {
        self.is_end_due(&self.progress(), end)
    }

    fn is_end_due(&self, progress: &Progress, end: Time) -> bool {
        progress.standings.last() == Some(&Standing::Unfired)
            && self.schedule.has_returned(progress.reached, end)
    }

    /// Waits until no claim is under way.
    pub(super) async fn settled(&self) {
        loop {
            let settled = self.settled.notified();
            if !self.progress().is_busy {
                return;
            }
            settled.await;
        }
    }

    /// Notes a request. Returns whether any of its moments has yet to be settled.
    pub(super) fn note(&self, progress: &mut Progress, fetched: Option<Fetched>, end: Option<Time>) -> bool {
        let mut come = Vec::new();
        if let Some(fetched) = fetched {
            progress.reached = progress.reached.max(self.schedule.end_of(fetched));
            progress.last_fetch = Instant::now();
            come.extend(self.schedule.moments_in(fetched, end).filter(|&index| !progress.is_fired(index)));
        }
        if let Some(end) = end.filter(|&end| self.is_end_due(progress, end))
            && let Some(early_end) = self.schedule.early_end(end)
        {
            let end = self.early_end.get_or_init(|| early_end).position;
            progress
                .entry
                .iter()
                .for_each(|entry| entry.change_pointer(|pointer| pointer.early_end = Some(end)));
            come.push(progress.standings.len() - 1);
        }
        let is_unsettled = !come.is_empty();
        come.retain(|&index| progress.standings[index] == Standing::Unfired);
        let Some(&first) = come.first() else { return is_unsettled };
        // The first of these is due now at the earliest, and the picture cannot be ahead of that.
        let began = (Time::ZERO - self.moment(first).position).after(clock::now());
        let impression = self.moment(first).impression.unwrap_or(first);
        if progress.unearned.iter().all(|due| self.moment(due.index).impression != Some(impression)) {
            progress.retries_left = IMPRESSION_RETRIES;
        }
        for index in come {
            progress.make_due(Due { index, began, needs: self.moment(index).impression });
        }
        self.try_unearned(progress, |moment| moment.impression == Some(impression));
        true
    }

    /// Asks once more about the moments that lack an impression.
    pub(super) fn retry(&self, progress: &mut Progress) {
        progress.retries_left -= 1;
        self.try_unearned(progress, |_| true);
    }

    /// Each now needs the moment before it, so that a viewer who goes back to an ad's start has to watch it all.
    fn try_unearned(&self, progress: &mut Progress, is_wanted: impl Fn(&ScheduledMoment) -> bool) {
        let wanted: Vec<Due> =
            progress.unearned.extract_if(.., |due| is_wanted(self.moment(due.index))).collect();
        for due in wanted {
            progress.make_due(Due { needs: self.schedule.tracked_before(due.index), ..due });
        }
    }

    /// What the watch's entry points at. `None` if the store may not have it.
    pub(super) fn pointing(&self, progress: &Progress) -> Option<Pointing> {
        if !progress.is_stored {
            return None;
        }
        let has_macros = self.schedule.templates().any(|template| template.contains('['));
        let pointer = Pointer {
            decision: self.decision.clone(),
            digest: self.schedule.digest(),
            durations: self.schedule.ads.iter().map(|own| own.timing.duration).collect(),
            source: progress.maker.source.clone(),
            variables: if has_macros { progress.maker.context.variables.clone() } else { BTreeMap::new() },
            early_end: self.early_end.get().map(|moment| moment.position),
        };
        Some(Pointing { pointer, slot: self.slot, generation: progress.generation, ttl: self.ttl })
    }

    pub(super) fn field(&self, index: usize) -> String {
        fired_field(&self.decision.name, self.moment(index).id)
    }

    /// The claim is bare if the store has nothing to tell or learn but who was first. That is so while the
    /// viewer plays on at this replica: no other can have fired a moment since this one's last.
    pub(super) fn claim(&self, progress: &Progress, due: Due, mark: &str, may_be_bare: bool) -> Claim {
        let needs = due.needs.filter(|&needed| !progress.is_fired(needed));
        let began = progress.began.map_or(due.began, |known| known.max(due.began));
        let previous = self.schedule.tracked_before(due.index).map(|index| progress.standings[index]);
        let is_on_pace =
            progress.stored_began.is_some_and(|stored| Time::between(stored, began) <= UNTOLD_DELAY);
        let is_bare = may_be_bare && needs.is_none() && previous == Some(Standing::Ours) && is_on_pace;
        let terms = (!is_bare).then(|| Terms {
            needs: needs.map(|needed| self.field(needed)),
            greatest_field: began_field(&self.decision.name),
            number: began.as_millisecond(),
            ttl: self.ttl,
        });
        Claim { field: self.field(due.index), mark: mark.into(), terms }
    }

    /// Takes in the store's answer. With none, a beacon sent twice is better than one that is lost.
    pub(super) fn settle(&self, progress: &mut Progress, due: Due, answer: Option<Claimed>) -> Settled {
        let is_earned = due.needs.is_none_or(|needed| progress.is_fired(needed));
        let stored = match answer {
            Some(Claimed::Won { greatest }) => {
                greatest.and_then(|millis| Timestamp::from_millisecond(millis).ok())
            }
            None | Some(Claimed::Unmet) if is_earned => None,
            Some(Claimed::Lost | Claimed::Unmarked) => {
                progress.standings[due.index] = Standing::Theirs;
                return Settled::Theirs;
            }
            None | Some(Claimed::Unmet) => {
                if answer.is_none() {
                    progress.retries_left = IMPRESSION_RETRIES;
                }
                progress.standings[due.index] = Standing::Unfired;
                progress.unearned.push(due);
                return Settled::Unearned;
            }
        };
        let began = [progress.began, stored].into_iter().flatten().fold(due.began, Timestamp::max);
        progress.began = Some(began);
        progress.stored_began = stored.or(progress.stored_began);
        progress.standings[due.index] = Standing::Ours;
        Settled::Ours { beacons: progress.maker.make(&self.schedule, self.moment(due.index), began), began }
    }

    /// The store may have lost the session. Gives the fields of the moments that this replica has fired.
    pub(super) fn note_loss(&self, progress: &mut Progress, generation: u32) -> Vec<String> {
        (progress.generation, progress.is_stored, progress.stored_began) = (generation, false, None);
        let ours = (0..progress.standings.len()).filter(|&index| progress.standings[index] == Standing::Ours);
        ours.map(|index| self.field(index)).collect()
    }

    /// Whether no segment can make anything due any more.
    pub(super) fn is_spent(&self, progress: &Progress) -> bool {
        (0..progress.standings.len())
            .all(|index| progress.is_fired(index) || !self.schedule.is_tracked(index))
    }
}
