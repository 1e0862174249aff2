//! A stream's refresh, and its agreement with other replicas, as a state machine.
//!
//! A driver gives [`Refresh::step`] an event and is given the next action, until that is
//! [`Action::Finish`]. A refresh catches up with the fleet, asks the origin, builds a view, and
//! publishes it once the store has taken it.

use std::sync::Arc;

use jiff::Timestamp;

use super::built::{Basis, Built, Recipe};
use super::error::OriginError;
use super::failover::{Failover, Situation, Terms, Trial};
use super::record::{OriginMpd, StreamRecord};
use crate::channel::Settings;
use crate::format::time::Time;
use crate::splice::breaks::Schedule;
use crate::splice::live::{Regression, Suspicion};

/// How often a replica builds again when others keep publishing first.
const MAX_BUILDS: u8 = 3;

pub(super) type Version = Vec<u8>;

pub(super) enum Action {
    /// Read the stream's state, if there can be one, and the channel's board.
    CatchUp {
        is_live: bool,
        known: Option<Version>,
    },
    /// Ask that origin, or go on waiting for it. `from_start`: leave its redirects and `Location`.
    Fetch {
        origin: usize,
        from_start: bool,
    },
    /// Ask an origin that is not in use, or unless `is_new` go on waiting for it.
    Try {
        origin: usize,
        is_new: bool,
    },
    Build(Box<Recipe>),
    /// Store [`Refresh::candidate`] in place of that version.
    Save {
        expected: Option<Version>,
    },
    /// Give a store that has just gone a moment to come back.
    AwaitStore,
    /// Serve [`Refresh::published`] from now on.
    Publish(Basis),
    Finish(Option<OriginError>),
}

pub(super) enum Event {
    Start,
    Store(StoreState),
    /// The origin has not answered yet.
    OriginSlow,
    Fetched(Result<OriginMpd, OriginError>),
    Built(Result<Box<Built>, OriginError>),
    Saved(Saved),
    /// An action with no result is done.
    Done,
}

pub(super) enum StoreState {
    Away,
    /// It has nothing to take in: no record, or the one that is known.
    Version(Option<Version>),
    Changed {
        version: Version,
        record: Box<StreamRecord>,
        mpd: OriginMpd,
    },
}

pub(super) enum Saved {
    As(Version),
    /// Another replica replaced the expected version first.
    Overtaken,
    Failed,
}

/// What a step is taken in.
pub(super) struct Inputs<'a> {
    pub settings: &'a Arc<Settings>,
    pub schedule: &'a Schedule,
    pub now: Timestamp,
}

/// How the published view stands to the store's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    /// There is no store to agree through.
    Alone,
    /// The store holds it.
    Saved,
    /// The store holds something older, or nothing.
    Ahead,
    /// The store holds what it contradicts. Neither replaces the other while viewers would notice.
    Diverged,
}

/// What a refresh is waiting for. With a job it goes on to build, and with none to fetch.
enum Phase {
    Idle,
    CatchingUp(Option<Job>),
    Adopting(Option<Job>),
    PublishingAdopted(Option<Job>),
    Fetching,
    /// The origin in use has given this failure, if any, and another is being asked.
    Trying(Trial, Option<OriginError>),
    Building(Job),
    Saving(Job, Box<Built>),
    AwaitingStore(Job),
    Publishing(Job),
}

/// A view that is to be built and published.
struct Job {
    source: Source,
    basis: Basis,
    builds: u8,
    has_awaited_store: bool,
}

enum Source {
    /// The answer of the origin in use.
    InUse { origin: usize, mpd: OriginMpd },
    /// The answer of another, and the failure of the one in use, if any.
    Trial { trial: Trial, mpd: OriginMpd, failure: Option<OriginError> },
    /// The MPD that is published, since scheduled breaks and the clock go on whatever the origin does.
    LastGood(OriginError),
}

impl Job {
    fn new(source: Source) -> Self {
        Self { source, basis: Basis::Continued, builds: 0, has_awaited_store: false }
    }
}

pub(super) struct Refresh {
    phase: Phase,
    published: Option<Built>,
    standing: Standing,
    /// The store's version when it was last read or written.
    version: Option<Version>,
    is_store_away: bool,
    /// The origin that is being asked. A published record overrules it.
    asked: usize,
    has_failed: bool,
    failover: Failover,
    /// A trial that has not been answered yet, and the failure of the origin in use, if any.
    slow_trial: Option<(Trial, Option<OriginError>)>,
    went_back_at: Option<Timestamp>,
    suspicion: Suspicion,
}

impl Refresh {
    /// `origin` is the one to ask first.
    pub fn new(has_store: bool, origin: usize) -> Self {
        Self {
            phase: Phase::Idle,
            published: None,
            standing: if has_store { Standing::Ahead } else { Standing::Alone },
            version: None,
            is_store_away: false,
            asked: origin,
            has_failed: false,
            failover: Failover::default(),
            slow_trial: None,
            went_back_at: None,
            suspicion: Suspicion::default(),
        }
    }

    pub fn published(&self) -> Option<&Built> {
        self.published.as_ref()
    }

    /// The view that waits for the store to take it.
    pub fn candidate(&self) -> Option<&Built> {
        match &self.phase {
            Phase::Saving(_, built) => Some(built),
            _ => None,
        }
    }

    pub fn step(&mut self, event: Event, inputs: &Inputs<'_>) -> Action {
        match (std::mem::replace(&mut self.phase, Phase::Idle), event) {
            (_, Event::Start) => self.catch_up(None, inputs),
            // While the origin is slow here, other replicas may be hearing from it.
            (Phase::Fetching, Event::OriginSlow) => self.catch_up(None, inputs),
            (Phase::CatchingUp(job), Event::Store(state)) => self.compare(state, job, inputs),
            (Phase::Adopting(job), Event::Built(Ok(built))) => self.adopt(*built, job, inputs),
            (Phase::Adopting(job), Event::Built(Err(_))) | (Phase::PublishingAdopted(job), Event::Done) => {
                self.carry_on(job, inputs)
            }
            (Phase::Fetching, Event::Fetched(Ok(mpd))) => {
                self.build(Job::new(Source::InUse { origin: self.asked, mpd }), inputs)
            }
            (Phase::Fetching, Event::Fetched(Err(error))) => self.consider_trial(Some(error), inputs),
            (Phase::Trying(trial, failure), Event::OriginSlow) => {
                // While the origin in use is well, no refresh waits for another.
                let is_needed = failure.is_some();
                self.slow_trial = Some((trial, failure));
                if is_needed { self.catch_up(None, inputs) } else { self.finish(None) }
            }
            (Phase::Trying(trial, failure), Event::Fetched(fetched)) => {
                self.tried(trial, fetched, failure, inputs)
            }
            (Phase::Building(job), Event::Built(Ok(built))) => self.offer(job, built, inputs),
            (Phase::Building(job), Event::Built(Err(error))) => self.not_built(job, error, inputs),
            (Phase::Saving(job, built), Event::Saved(saved)) => self.saved(saved, job, *built, inputs),
            (Phase::AwaitingStore(job), Event::Done) => self.catch_up(Some(job), inputs),
            (Phase::Publishing(job), Event::Done) => self.job_done(job, inputs),
            // No driver sends any other event.
            _ => Action::Finish(Some(OriginError::Interrupted)),
        }
    }

    fn catch_up(&mut self, job: Option<Job>, inputs: &Inputs<'_>) -> Action {
        if self.standing == Standing::Alone {
            return self.carry_on(job, inputs);
        }
        self.phase = Phase::CatchingUp(job);
        let is_live = self.published.as_ref().is_none_or(|built| built.view.live.is_some());
        // A replica that has diverged reads the record each time, to see when they agree again.
        let known = if self.standing == Standing::Diverged { None } else { self.version.clone() };
        Action::CatchUp { is_live, known }
    }

    /// Takes the fleet's record, unless this replica's is ahead of it or contradicts it.
    fn compare(&mut self, state: StoreState, job: Option<Job>, inputs: &Inputs<'_>) -> Action {
        self.is_store_away = matches!(state, StoreState::Away);
        let (record, mpd) = match state {
            StoreState::Away => return self.carry_on(job, inputs),
            StoreState::Version(version) => {
                if version != self.version {
                    self.standing = Standing::Ahead;
                    self.version = version;
                }
                return self.carry_on(job, inputs);
            }
            StoreState::Changed { version, record, mpd } => {
                self.version = Some(version);
                (*record, mpd)
            }
        };
        self.standing = Standing::Ahead;
        if let Some(own) = &mut self.published {
            own.add_unshared(&record.unshared);
            if own.record.contradicts(&record) {
                self.standing = Standing::Diverged;
            }
            if self.standing == Standing::Diverged || own.record.is_ahead_of(&record) {
                return self.carry_on(job, inputs);
            }
        }
        self.phase = Phase::Adopting(job);
        self.recipe(mpd, record, Basis::Adopted)
    }

    fn adopt(&mut self, mut built: Built, job: Option<Job>, inputs: &Inputs<'_>) -> Action {
        let stored_unshared = built.record.unshared.len();
        if let Some(own) = &self.published {
            let is_remembered = |id: &_| built.record.ledger.breaks.iter().any(|ad_break| ad_break.id == *id);
            let unshared: Vec<_> = own.record.unshared.iter().copied().filter(is_remembered).collect();
            built.add_unshared(&unshared);
        }
        if built.record.unshared.len() == stored_unshared {
            self.standing = Standing::Saved;
        }
        self.phase = Phase::PublishingAdopted(job);
        self.publish(built, Basis::Adopted, inputs)
    }

    fn carry_on(&mut self, job: Option<Job>, inputs: &Inputs<'_>) -> Action {
        if let Some(job) = job {
            return self.build(job, inputs);
        }
        let needed = self.slow_trial.take_if(|(_, failure)| failure.is_some());
        // Unless another replica has changed the origin meanwhile.
        if let Some((trial, failure)) = needed.filter(|_| self.asked == self.in_use(inputs)) {
            self.phase = Phase::Trying(trial, failure);
            return Action::Try { origin: trial.origin, is_new: false };
        }
        self.asked = self.in_use(inputs);
        self.phase = Phase::Fetching;
        let from_start = self.has_failed || self.failover.is_still(self.segment(), inputs.now);
        Action::Fetch { origin: self.asked, from_start }
    }

    fn in_use(&self, inputs: &Inputs<'_>) -> usize {
        let origin = self.published.as_ref().map_or(self.asked, |built| built.record.origin);
        // The rules may have lost a backup since.
        if origin < inputs.settings.rules.origin.urls().count() { origin } else { 0 }
    }

    /// The usual segment's length, while the stream is live and running.
    fn segment(&self) -> Option<Time> {
        let ledger = &self.published.as_ref()?.record.ledger;
        (!ledger.window?.ended).then(|| ledger.grid.step())
    }

    fn build(&mut self, mut job: Job, inputs: &Inputs<'_>) -> Action {
        let in_use = self.in_use(inputs);
        let (origin, mpd) = match (&job.source, &self.published) {
            (Source::InUse { origin, mpd }, _) if *origin == in_use => (in_use, mpd),
            (Source::Trial { trial, mpd, .. }, _) => (trial.origin, mpd),
            (Source::LastGood(_), Some(published)) => (in_use, &published.mpd),
            // Another replica has changed the origin, or there is no last good MPD.
            _ => return self.job_done(job, inputs),
        };
        let is_up_to_date = self.published.as_ref().is_some_and(|built| {
            let is_owed_to_store =
                self.standing == Standing::Ahead && !self.is_store_away && built.view.live.is_some();
            built.is_made_from(mpd, inputs.settings, inputs.now)
                && built.record.origin == origin
                && built.schedule == *inputs.schedule
                && !is_owed_to_store
        });
        if is_up_to_date || job.builds == MAX_BUILDS {
            return self.job_done(job, inputs);
        }
        let mut record = self.published.as_ref().map(|built| built.record.clone()).unwrap_or_default();
        if job.basis == Basis::Restarted {
            let epoch = record.epoch.wrapping_add(1);
            record = StreamRecord { epoch, restarted: Some(inputs.now), ..StreamRecord::default() };
        }
        let action =
            self.recipe(mpd.clone(), StreamRecord { clock: inputs.now, origin, ..record }, job.basis);
        job.builds += 1;
        self.phase = Phase::Building(job);
        action
    }

    fn recipe(&self, mpd: OriginMpd, record: StreamRecord, basis: Basis) -> Action {
        let previous = self.published.as_ref().map(|built| built.view.clone());
        Action::Build(Box::new(Recipe { mpd, record, basis, previous }))
    }

    fn not_built(&mut self, mut job: Job, error: OriginError, inputs: &Inputs<'_>) -> Action {
        match job.source {
            Source::InUse { .. } if job.basis == Basis::Continued && self.has_restarted(&error, inputs) => {
                job.basis = Basis::Resumed;
                self.build(job, inputs)
            }
            // A backup on a timeline of its own is better than an origin that has failed.
            Source::Trial { failure: Some(_), .. }
                if job.basis == Basis::Continued
                    && matches!(
                        error,
                        OriginError::WentBack(Regression::Restart { doubtful: false, .. })
                    ) =>
            {
                job.basis = Basis::Resumed;
                self.build(job, inputs)
            }
            Source::InUse { .. }
                if job.basis == Basis::Continued && self.has_started_over(&error, inputs) =>
            {
                job.basis = Basis::Restarted;
                self.build(job, inputs)
            }
            Source::InUse { .. } => self.consider_trial(Some(error), inputs),
            Source::Trial { trial, failure, .. } => {
                // An origin that is only a little behind has still answered.
                self.failover.note_trial(trial, matches!(error, OriginError::WentBack(_)), inputs.now);
                self.conclude(failure, inputs)
            }
            Source::LastGood(failure) => self.finish(Some(failure)),
        }
    }

    fn has_restarted(&mut self, error: &OriginError, inputs: &Inputs<'_>) -> bool {
        matches!(error, OriginError::WentBack(cause) if self.suspicion.confirms(cause, inputs.now))
    }

    /// An origin that stays behind for longer than the last good MPD is served has started over.
    fn has_started_over(&mut self, error: &OriginError, inputs: &Inputs<'_>) -> bool {
        let OriginError::WentBack(cause) = error else { return false };
        let since = *self.went_back_at.get_or_insert(inputs.now);
        let is_next_event = self.segment().is_none() && *cause == Regression::Anchor;
        let has_waited = Time::between(since, inputs.now) > inputs.settings.rules.origin.stale_for.0;
        is_next_event || has_waited && !self.suspicion.is_moving()
    }

    /// Decides what becomes of a view that has been built.
    fn offer(&mut self, job: Job, mut built: Box<Built>, inputs: &Inputs<'_>) -> Action {
        if let Source::Trial { trial, failure, .. } = &job.source {
            self.failover.note_trial(*trial, true, inputs.now);
            let is_ahead = built.record.edge() > self.published.as_ref().and_then(|own| own.record.edge());
            if trial.terms == Terms::Never || (trial.terms == Terms::Ahead && !is_ahead) {
                return self.conclude(failure.clone(), inputs);
            }
        }
        if let Some(old) = self.published.as_mut().filter(|old| built.repeats(old)) {
            // Or replicas would take turns to raise `publishTime`, each rebuilding what the other saved.
            built.view = old.view.clone();
            built.record.ledger = old.record.ledger.clone();
            if self.standing != Standing::Ahead {
                *old = *built;
                return self.job_done(job, inputs);
            }
        }
        if built.view.live.is_none() || matches!(self.standing, Standing::Alone | Standing::Diverged) {
            return self.publish_own(job, *built, inputs);
        }
        self.standing = Standing::Ahead;
        if self.is_store_away {
            return self.saved(Saved::Failed, job, *built, inputs);
        }
        self.phase = Phase::Saving(job, built);
        Action::Save { expected: self.version.clone() }
    }

    fn saved(&mut self, saved: Saved, mut job: Job, mut built: Built, inputs: &Inputs<'_>) -> Action {
        match saved {
            Saved::As(version) => {
                self.version = Some(version);
                self.standing = Standing::Saved;
            }
            Saved::Overtaken => {
                // The other replica may have followed the restart already.
                job.basis = Basis::Continued;
                return self.catch_up(Some(job), inputs);
            }
            Saved::Failed => {
                let begun = built.begins(self.published.as_ref());
                // A break that begins without the store loses every viewer's ads, which is worth a short wait.
                if !begun.is_empty() && !job.has_awaited_store && job.builds < MAX_BUILDS {
                    job.has_awaited_store = true;
                    job.basis = Basis::Continued;
                    self.phase = Phase::AwaitingStore(job);
                    return Action::AwaitStore;
                }
                built.add_unshared(&begun);
            }
        }
        self.publish_own(job, built, inputs)
    }

    fn publish_own(&mut self, job: Job, built: Built, inputs: &Inputs<'_>) -> Action {
        let basis = job.basis;
        self.phase = Phase::Publishing(job);
        self.publish(built, basis, inputs)
    }

    fn publish(&mut self, built: Built, basis: Basis, inputs: &Inputs<'_>) -> Action {
        let old = self.published.as_ref();
        if old.is_none_or(|old| old.mpd != built.mpd) {
            self.failover.note_new_mpd(inputs.now);
            self.went_back_at = None;
            self.suspicion.clear();
        }
        if old.is_none_or(|old| old.record.edge() != built.record.edge()) {
            self.failover.note_new_edge(inputs.now);
        }
        if old.is_some_and(|old| old.record.origin != built.record.origin) {
            self.failover.note_switch();
        }
        self.published = Some(built);
        Action::Publish(basis)
    }

    fn job_done(&mut self, job: Job, inputs: &Inputs<'_>) -> Action {
        match job.source {
            Source::InUse { .. } => {
                self.went_back_at = None;
                self.suspicion.clear();
                self.consider_trial(None, inputs)
            }
            Source::Trial { .. } => self.finish(None),
            Source::LastGood(failure) => self.finish(Some(failure)),
        }
    }

    /// The origin in use has been heard, or has failed.
    fn consider_trial(&mut self, failure: Option<OriginError>, inputs: &Inputs<'_>) -> Action {
        if failure.as_ref().is_some_and(OriginError::is_denial) {
            return self.conclude(failure, inputs);
        }
        let situation = Situation {
            origins: inputs.settings.rules.origin.urls().count(),
            in_use: self.in_use(inputs),
            has_failed: failure.is_some(),
            segment: self.segment(),
            now: inputs.now,
        };
        let slow = self.slow_trial.take().map(|(trial, _)| trial);
        let slow = slow.filter(|trial| failure.is_none() && trial.origin != situation.in_use);
        let Some(trial) = slow.or_else(|| self.failover.next_trial(situation)) else {
            return self.conclude(failure, inputs);
        };
        self.phase = Phase::Trying(trial, failure);
        Action::Try { origin: trial.origin, is_new: slow.is_none() }
    }

    fn tried(
        &mut self,
        trial: Trial,
        fetched: Result<OriginMpd, OriginError>,
        failure: Option<OriginError>,
        inputs: &Inputs<'_>,
    ) -> Action {
        match fetched {
            Ok(mpd) => self.build(Job::new(Source::Trial { trial, mpd, failure }), inputs),
            Err(_) => {
                self.failover.note_trial(trial, false, inputs.now);
                self.conclude(failure, inputs)
            }
        }
    }

    fn conclude(&mut self, failure: Option<OriginError>, inputs: &Inputs<'_>) -> Action {
        match failure {
            Some(failure) => self.build(Job::new(Source::LastGood(failure)), inputs),
            None => self.finish(None),
        }
    }

    fn finish(&mut self, failure: Option<OriginError>) -> Action {
        self.has_failed = failure.is_some();
        Action::Finish(failure)
    }
}
