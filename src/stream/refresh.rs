//! One refresh of a stream: catch up with the fleet, ask the origin, build and publish.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::inband::Follower;
use super::origin::{Answered, Copy};
use super::shared::Record;
use super::{MAX_AGE, OriginError, State, Stream, View};
use crate::breaks::{Mode, Schedule, Signal, Source};
use crate::channel::Settings;
use crate::clock;
use crate::live::{self, Ledger};
use crate::mpd::{Mpd, Shape};
use crate::splice::Snapshot;
use crate::store::StoreError;
use crate::time::Time;

/// How often a replica tries again when others keep publishing first.
const ATTEMPTS: usize = 3;
/// How long a live stream's first viewer waits for headers, which only decide links.
const HEADER_WAIT: Duration = Duration::from_millis(250);

/// What only the refresh under way may touch.
#[derive(Default)]
pub(super) struct Work {
    answered: Option<Answered>,
    built: Option<Built>,
    /// The store's version that `built` follows from, and whether the store holds `built` itself.
    version: Option<Vec<u8>>,
    saved: bool,
    follower: Follower,
    went_back: Option<Instant>,
}

/// A view, and all that it was made from.
struct Built {
    view: Arc<View>,
    record: Record,
    copy: Copy,
    settings: Arc<Settings>,
    schedule: Schedule,
    /// When it must be made again though nothing else has changed.
    due: Option<Timestamp>,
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

    fn schedule(&self, work: &Work) -> Schedule {
        Schedule { inband: work.follower.cues(), ..self.channel.board.schedule(&self.title) }
    }

    /// `adopted`: another replica has published `record` already, so it is taken as it is.
    async fn build(
        &self,
        work: &mut Work,
        copy: &Copy,
        mut record: Record,
        settings: &Arc<Settings>,
        adopted: bool,
    ) -> Result<Built, OriginError> {
        let (services, source, now) = (&self.channel.services, copy.clone(), record.clock);
        let (mut mpd, mut due) = blocking(move || {
            let mut mpd = Mpd::parse(&source.body, &source.url)
                .map_err(|error| OriginError::Invalid(error.to_string()))?;
            let due = if mpd.dynamic { live::follow_clock(&mut mpd, now) } else { None };
            Ok((mpd, due))
        })
        .await?;
        if mpd.dynamic && settings.rules.breaks.inband && !adopted {
            work.follower.follow(&mpd, now, &services.client, settings).await;
        }
        let schedule = self.schedule(work);
        if may_be_cut(&mpd, &record.ledger, &schedule, settings) {
            let wait = match (mpd.dynamic, &work.built) {
                (false, _) => settings.rules.origin.timeout.std(),
                (true, None) => HEADER_WAIT,
                (true, Some(_)) => Duration::ZERO,
            };
            let (evidence, complete) = services
                .media
                .evidence(&self.channel.name, &settings.guard, &mpd, Instant::now() + wait)
                .await;
            evidence.apply(&mut mpd);
            due = due.or((!complete && !mpd.dynamic).then(|| Time::from_secs(30).after(now)));
        }
        let same_timeline = |built: &&Built| built.record.epoch == record.epoch;
        let previous = work.built.as_ref().filter(same_timeline).and_then(|built| built.view.live.clone());
        let (copy, settings) = (copy.clone(), settings.clone());
        blocking(move || {
            let mut view = View {
                epoch: record.epoch,
                restarted: record.restarted,
                bytes: copy.body.len(),
                ..View::default()
            };
            view.on_demand = (!mpd.dynamic).then(|| Arc::new(on_demand(mpd.clone(), &schedule, &settings)));
            if mpd.dynamic || record.ledger.window.is_some() {
                let before = (&record.ledger, previous.as_deref());
                let snapshot = if adopted {
                    Snapshot::published(mpd, &settings.options, before)
                } else {
                    let (snapshot, ledger) = Snapshot::live(mpd, &settings.options, &schedule, before, now)?;
                    record.ledger = ledger;
                    snapshot
                };
                record.unshared.retain(|&id| snapshot.find_break(id).is_some());
                view.live = Some(Arc::new(snapshot));
            }
            view.unshared.clone_from(&record.unshared);
            // What this replica knows of the schedule may be newer than what was published.
            let schedule = if adopted { Schedule::default() } else { schedule };
            Ok(Built { view: Arc::new(view), record, copy, settings, schedule, due })
        })
        .await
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

    /// Has fixed ads, pushed ads and filler ready before a break's first viewer needs them.
    fn prepare_creatives(&self, snapshot: &Snapshot, settings: &Arc<Settings>) {
        let coming: Vec<_> = snapshot
            .breaks
            .iter()
            .filter(|at| at.mode == Mode::Replace && at.opening.is_none())
            .take(4)
            .collect();
        let Some(period) = snapshot.mpd.periods.last().filter(|_| !coming.is_empty()) else { return };
        let pushes: Vec<_> = coming
            .iter()
            .flat_map(|at| self.channel.board.pushes(&self.break_name(at.id)))
            .take(64)
            .collect();
        let needs_filler =
            coming.iter().any(|at| snapshot.may_need_filler(at)) && settings.rules.ads.slate.is_none();
        let (channel, settings, shape) =
            (self.channel.clone(), settings.clone(), Arc::new(Shape::of(period, true)));
        tokio::spawn(async move {
            // A deadline that has passed starts each fetch and waits for none.
            let (creatives, order) = (&channel.services.creatives, channel.order(&settings, Instant::now()));
            for url in settings.rules.creatives() {
                let _ = creatives.at(url, order).await;
            }
            for ad in pushes.iter().flat_map(|push| &push.answer.ads) {
                let _ = creatives.of_ad(ad, &shape, order).await;
            }
            if needs_filler {
                let _ = creatives.filler(&shape, order).await;
            }
        });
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

impl Built {
    /// Whether it shows live viewers nothing that `old` did not.
    fn repeats(&self, old: &Self) -> bool {
        self.view.on_demand.is_none()
            && self.copy == old.copy
            && Arc::ptr_eq(&self.settings, &old.settings)
            && old.due.is_none_or(|due| self.record.clock < due)
            && (self.view.epoch, &self.view.unshared) == (old.view.epoch, &old.view.unshared)
            && old.record.ledger.is_same_but_for_publish_time(&self.record.ledger)
    }

    fn note_unshared(&mut self, before: Option<&Self>) {
        let was_open = |id| {
            before
                .and_then(|before| before.view.live.as_ref()?.find_break(id))
                .is_some_and(|at| at.opening.is_some())
        };
        let opened = self.record.ledger.breaks.iter().filter(|at| at.opening.is_some() && !was_open(at.id));
        self.record.unshared.extend(opened.map(|at| at.id));
        if let Some(view) = Arc::get_mut(&mut self.view) {
            view.unshared.clone_from(&self.record.unshared);
        }
    }
}

fn on_demand(mpd: Mpd, schedule: &Schedule, settings: &Settings) -> Snapshot {
    let first = mpd.periods.first().map_or(Time::ZERO, |period| period.start);
    let end = mpd
        .periods
        .last()
        .and_then(|last| last.end.or_else(|| Some(last.start + last.reference()?.segments.span()?.1)));
    let point = |time| Signal::new(time, None, Source::Point, &mpd, settings.options.max_duration);
    // With nothing to say how much, a point removes nothing.
    let points =
        settings.rules.break_times(first, end).filter(|_| settings.options.mode != Mode::Remove).map(point);
    let schedule =
        Schedule { added: schedule.added.iter().cloned().chain(points).collect(), ..schedule.clone() };
    Snapshot::on_demand(mpd, &settings.options, &schedule)
}

/// Only then are the content's headers and indexes worth fetching.
fn may_be_cut(mpd: &Mpd, ledger: &Ledger, schedule: &Schedule, settings: &Settings) -> bool {
    let rules = &settings.rules;
    let by_rule = if mpd.dynamic {
        rules.preroll.is_some()
    } else {
        !rules.breaks.at.is_empty() || rules.ads.vast.is_some()
    };
    let has_events =
        mpd.periods.iter().flat_map(|period| &period.event_streams).any(|stream| !stream.events.is_empty());
    by_rule || has_events || !ledger.breaks.is_empty() || !schedule.added.is_empty()
}

/// A long MPD takes milliseconds, which viewers on this thread must not wait for.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, OriginError> + Send + 'static,
) -> Result<T, OriginError> {
    tokio::task::spawn_blocking(work).await.unwrap_or(Err(OriginError::Interrupted))
}
