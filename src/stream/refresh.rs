//! One refresh of a stream: catch up with the fleet, ask the origin, build and publish.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::build::Built;
use super::inband::Follower;
use super::origin::{Answered, Copy};
use super::shared::Record;
use super::{MAX_AGE, OriginError, State, Stream};
use crate::channel::Settings;
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::store::StoreError;
use crate::splice::Snapshot;
use crate::splice::live;

/// How often a replica tries again when others keep publishing first.
const ATTEMPTS: usize = 3;

/// What only the refresh under way may touch.
#[derive(Default)]
pub(super) struct Work {
    answered: Option<Answered>,
    pub built: Option<Built>,
    /// The store's version that `built` follows from, and whether the store holds `built` itself.
    version: Option<Vec<u8>>,
    saved: bool,
    pub follower: Follower,
    went_back: Option<Instant>,
}

impl Stream {
    pub(super) async fn refresh(&self, work: &mut Work) {
        let (began, settings) = (Instant::now(), self.channel.settings.load_full());
        let mut in_step = self.catch_up(work, &settings).await.is_ok();
        let live = work.built.as_ref().is_some_and(|built| built.view.on_demand.is_none());
        let mut fetching = pin!(self.fetch(&settings, work.answered.clone(), live));
        // While the origin is slow here, other replicas may be hearing from it.
        let fetched = loop {
            match tokio::time::timeout(MAX_AGE, &mut fetching).await {
                Ok(fetched) => break fetched,
                Err(_) => in_step = self.catch_up(work, &settings).await.is_ok(),
            }
        };
        let took = began.elapsed();
        let unchanged = fetched
            .as_ref()
            .ok()
            .zip(work.answered.as_ref())
            .is_some_and(|(now, before)| now.copy == before.copy);
        let mut result = fetched.map(|answered| work.answered.insert(answered).copy.clone());
        if let Ok(copy) = &result {
            result = self.take(work, copy, &settings, in_step).await.map(|()| copy.clone());
        }
        // Scheduled breaks and the clock go on, whatever the origin does.
        if let Some(copy) = work.built.as_ref().filter(|_| result.is_err()).map(|built| built.copy.clone()) {
            let _ = self.advance(work, &copy, &settings, in_step, false).await;
        }
        let outcome =
            result.as_ref().map_or_else(OriginError::outcome, |_| if unchanged { "unchanged" } else { "ok" });
        self.channel.metrics.origin_fetch(outcome, took);
        self.finish(work, began, result.err(), &settings);
    }

    /// An origin that stays behind for longer than the last good MPD is served has started over.
    async fn take(
        &self,
        work: &mut Work,
        copy: &Copy,
        settings: &Arc<Settings>,
        in_step: bool,
    ) -> Result<(), OriginError> {
        let result = self.advance(work, copy, settings, in_step, false).await;
        let Err(OriginError::WentBack(cause)) = &result else {
            work.went_back = None;
            return result;
        };
        let ended = work
            .built
            .as_ref()
            .and_then(|built| built.record.ledger.window)
            .is_some_and(|window| window.ended);
        let waited =
            work.went_back.get_or_insert_with(Instant::now).elapsed() > settings.rules.origin.stale_for.std();
        let is_next_event = ended && *cause == live::Regression::Anchor;
        if !waited && !is_next_event {
            return result;
        }
        tracing::warn!(channel = %self.channel.name, stream = self.path(), %cause, "the stream starts over on a new timeline");
        (work.went_back, work.follower) = Default::default();
        self.advance(work, copy, settings, in_step, true).await
    }

    async fn advance(
        &self,
        work: &mut Work,
        copy: &Copy,
        settings: &Arc<Settings>,
        mut in_step: bool,
        restart: bool,
    ) -> Result<(), OriginError> {
        let shared = self.channel.services.store.is_shared();
        for _ in 0..ATTEMPTS {
            let now = clock::now();
            let current = work.built.as_ref().filter(|built| {
                built.copy == *copy
                    && Arc::ptr_eq(&built.settings, settings)
                    && built.due.is_none_or(|due| now < due)
                    && built.schedule == self.schedule(work)
            });
            if current.is_some_and(|built| !shared || !in_step || work.saved || built.view.live.is_none()) {
                return Ok(());
            }
            let mut base = work.built.as_ref().map(|built| built.record.clone()).unwrap_or_default();
            if restart {
                base =
                    Record { epoch: base.epoch.wrapping_add(1), restarted: Some(now), ..Record::default() };
            }
            let mut built = self.build(work, copy, Record { clock: now, ..base }, settings, false).await?;
            if let Some(old) = work.built.as_ref().filter(|old| built.repeats(old)) {
                // Or replicas would take turns to raise `publishTime`, each rebuilding what the other saved.
                (built.view, built.record.ledger) = (old.view.clone(), old.record.ledger.clone());
                if work.saved {
                    work.built = Some(built);
                    break;
                }
            }
            work.saved = false;
            if shared && built.view.live.is_some() {
                let saved = if in_step {
                    self.save(work.version.as_deref(), &built.record, copy).await.ok()
                } else {
                    None
                };
                match saved {
                    Some(Some(version)) => (work.version, work.saved) = (Some(version), true),
                    Some(None) => {
                        in_step = self.catch_up(work, settings).await.is_ok();
                        continue;
                    }
                    None => built.note_unshared(work.built.as_ref()),
                }
            }
            self.publish(work, built, None);
            break;
        }
        Ok(())
    }

    /// Takes the fleet's state where that is ahead, and the channel's board.
    async fn catch_up(&self, work: &mut Work, settings: &Arc<Settings>) -> Result<(), StoreError> {
        if !self.channel.services.store.is_shared() {
            return Ok(());
        }
        let on_demand = work.built.as_ref().is_some_and(|built| built.view.live.is_none());
        let version = if on_demand { None } else { self.stored_version().await? };
        let stored = if version.is_some() && version != work.version { self.load().await? } else { None };
        // After the state, so that the board is no older than the one that the state was built on.
        self.channel.board.sync().await?;
        work.saved &= version == work.version;
        work.version = version;
        let Some((version, mut record, copy)) = stored else { return Ok(()) };
        work.version = Some(version);
        let own = work.built.as_ref().map(|built| &built.record);
        let stored_unshared = record.unshared.len();
        for id in own.iter().flat_map(|own| &own.unshared) {
            if !record.unshared.contains(id) {
                record.unshared.push(*id);
            }
        }
        if own.is_some_and(|own| own.rank() > record.rank()) {
            work.built.iter_mut().for_each(|built| built.record.unshared.clone_from(&record.unshared));
        } else {
            let (agreed, age) =
                (record.unshared.len() == stored_unshared, Time::between(record.clock, clock::now()));
            if let Ok(built) = self.build(work, &copy, record, settings, true).await {
                (work.saved, work.went_back) = (agreed, None);
                self.publish(work, built, Some(age.to_std()));
            }
        }
        Ok(())
    }

    /// `age` is that of an MPD that another replica fetched.
    fn publish(&self, work: &mut Work, built: Built, age: Option<Duration>) {
        let (channel, now) = (&self.channel, Instant::now());
        let old = work.built.as_ref().and_then(|old| old.view.current()).map(Arc::as_ref);
        let Some(new) = built.view.current() else { return };
        for warning in
            new.warnings.iter().filter(|warning| old.is_none_or(|old| !old.warnings.contains(warning)))
        {
            channel.metrics.cue_warnings.inc();
            tracing::warn!(channel = %channel.name, stream = self.path(), "{warning}");
        }
        let edge = |snapshot: &Snapshot| snapshot.window.map(|window| window.edge);
        let moved = old.is_none_or(|old| edge(old) != edge(new));
        let stale_for = built.settings.rules.origin.stale_for.std();
        self.state.rcu(|state| State {
            view: Some(built.view.clone()),
            moved: if moved { now } else { state.moved },
            usable_until: state
                .usable_until
                .max(age.map_or(state.usable_until, |age| now + stale_for.saturating_sub(age))),
            ..State::clone(state)
        });
        channel.notices.compare(channel, self.path(), old, new);
        self.prepare_creatives(new, &built.settings);
        work.built = Some(built);
    }

    fn finish(&self, work: &Work, began: Instant, failure: Option<OriginError>, settings: &Settings) {
        let (state, now) = (self.state.load(), Instant::now());
        match (&state.failure, &failure) {
            (before, Some(error)) if before.as_ref().map(OriginError::outcome) != Some(error.outcome()) => {
                tracing::warn!(channel = %self.channel.name, stream = self.path(), "{error}");
            }
            (Some(_), None) => {
                tracing::info!(channel = %self.channel.name, stream = self.path(), "the origin is back")
            }
            _ => {}
        }
        let max_age = state.view.as_ref().map_or(MAX_AGE, |view| view.max_age());
        let max_age = if failure.is_some() { max_age.min(MAX_AGE) } else { max_age };
        let due = work
            .built
            .as_ref()
            .and_then(|built| built.due)
            .map(|due| now + Time::between(clock::now(), due).to_std());
        // A slow origin is not asked again at once.
        let from = if failure.is_some() || began.elapsed() > max_age { now } else { began };
        let expires = due.map_or(from + max_age, |due| due.clamp(from + max_age / 10, from + max_age));
        self.state.rcu(|state| State {
            refresh_at: expires.min(from + max_age * 9 / 10),
            expires,
            usable_until: if failure.is_none() {
                now + settings.rules.origin.stale_for.std()
            } else {
                state.usable_until
            },
            checked: began,
            // An edge that nobody was asking about has not stood still.
            moved: if began.saturating_duration_since(state.checked) > Duration::from_secs(60) {
                began
            } else {
                state.moved
            },
            failure: failure.clone(),
            view: state.view.clone(),
        });
    }
}
