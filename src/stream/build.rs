//! Making a view from an origin MPD, the ledger and the schedule.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::origin::Copy;
use super::refresh::Work;
use super::shared::Record;
use super::{OriginError, Stream, View};
use crate::channel::Settings;
use crate::format::mpd::{Mpd, Shape};
use crate::format::time::Time;
use crate::render::Renderer;
use crate::splice::Snapshot;
use crate::splice::breaks::{Mode, Schedule, Signal, Source};
use crate::splice::live::{self, Ledger};

/// How long a live stream's first viewer waits for headers, which only decide links.
const HEADER_WAIT: Duration = Duration::from_millis(250);

/// A view, and all that it was made from.
pub(super) struct Built {
    pub view: Arc<View>,
    pub record: Record,
    pub copy: Copy,
    pub settings: Arc<Settings>,
    pub schedule: Schedule,
    /// When it must be made again though nothing else has changed.
    pub due: Option<Timestamp>,
}

impl Stream {
    pub(super) fn schedule(&self, work: &Work) -> Schedule {
        Schedule { inband: work.follower.cues(), ..self.channel.board.schedule(&self.title) }
    }

    /// `adopted`: another replica has published `record` already, so it is taken as it is.
    pub(super) async fn build(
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
        let previous = work
            .built
            .as_ref()
            .filter(same_timeline)
            .and_then(|built| Some(built.view.live.as_ref()?.snapshot.clone()));
        let (copy, settings, ad_texts) = (copy.clone(), settings.clone(), services.ad_texts.clone());
        blocking(move || {
            let mut view = View {
                epoch: record.epoch,
                restarted: record.restarted,
                bytes: copy.body.len(),
                ..View::default()
            };
            view.on_demand = (!mpd.dynamic)
                .then(|| Renderer::new(on_demand(mpd.clone(), &schedule, &settings), ad_texts.clone()));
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
                view.live = Some(Renderer::new(snapshot, ad_texts));
            }
            view.unshared.clone_from(&record.unshared);
            // What this replica knows of the schedule may be newer than what was published.
            let schedule = if adopted { Schedule::default() } else { schedule };
            Ok(Built { view: Arc::new(view), record, copy, settings, schedule, due })
        })
        .await
    }

    /// Has fixed ads, pushed ads and filler ready before a break's first viewer needs them.
    pub(super) fn prepare_creatives(&self, snapshot: &Snapshot, settings: &Arc<Settings>) {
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
}

impl Built {
    /// Whether it shows live viewers nothing that `old` did not.
    pub fn repeats(&self, old: &Self) -> bool {
        self.view.on_demand.is_none()
            && self.copy == old.copy
            && Arc::ptr_eq(&self.settings, &old.settings)
            && old.due.is_none_or(|due| self.record.clock < due)
            && (self.view.epoch, &self.view.unshared) == (old.view.epoch, &old.view.unshared)
            && old.record.ledger.is_same_but_for_publish_time(&self.record.ledger)
    }

    pub fn note_unshared(&mut self, before: Option<&Self>) {
        let was_open = |id| {
            before
                .and_then(|before| before.view.live.as_ref()?.snapshot.find_break(id))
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
