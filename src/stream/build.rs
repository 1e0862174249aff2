//! Making a view from an origin MPD, the ledger and the schedule.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::alternates::{self, Alternates, Asker};
use super::built::{Basis, Built, Recipe};
use super::catalogue::{self, Listing};
use super::error::OriginError;
use super::heritage::Heritage;
use super::inband::Follower;
use super::record::{OriginMpd, StreamRecord};
use super::view::View;
use crate::channel::{BreakName, Channel, Identity, Settings, TitleId};
use crate::format::mpd::{Mpd, TrackLayout};
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::fetch::CookieJar;
use crate::render::{AdTexts, Renderer};
use crate::splice::breaks::{Booking, Break, Mode, Order, Schedule, Source, When};
use crate::splice::live::{self, Ledger};
use crate::splice::{About, Snapshot};

/// How long a live stream's first viewer waits for headers, which only decide links.
const HEADER_WAIT: Duration = Duration::from_millis(250);
/// An on-demand title whose headers or indexes did not all come is built again after this.
const MEDIA_RETRY: Time = Time::from_secs(30);
/// An on-demand title whose alternate has failed is built again after this.
const ALTERNATE_RETRY: Time = Time::from_secs(5);

/// Builds one stream's views.
pub(super) struct Builder {
    channel: Arc<Channel>,
    identity: Identity,
    follower: Follower,
    catalogue: catalogue::Entry,
    alternates: Alternates,
    /// The [`Ledger::origin_timeline`] that `follower` has read on.
    followed: (u32, Time),
    cookies: CookieJar,
    /// For the first view to follow from, if it suits.
    pub heritage: Option<Heritage>,
}

impl Builder {
    pub fn new(channel: Arc<Channel>, identity: Identity, cookies: CookieJar) -> Self {
        Self {
            channel,
            identity,
            follower: Follower::default(),
            catalogue: catalogue::Entry::default(),
            alternates: Alternates::default(),
            followed: Default::default(),
            cookies,
            heritage: None,
        }
    }

    pub fn schedule(&self) -> Schedule {
        Schedule { inband: self.follower.cues(), ..self.channel.board.schedule(&self.identity) }
    }

    pub async fn build(&mut self, recipe: Recipe, settings: &Arc<Settings>) -> Result<Built, OriginError> {
        let is_first = recipe.basis == Basis::Continued && recipe.record.ledger.window.is_none();
        let fresh = self.follow_recipe(recipe, settings).await?;
        let Some(heritage) = self.heritage.take().filter(|heritage| is_first && heritage.suits(&fresh))
        else {
            return Ok(fresh);
        };
        let record =
            StreamRecord { clock: fresh.record.clock, origin: fresh.record.origin, ..heritage.record };
        let recipe = Recipe { mpd: fresh.mpd.clone(), record, basis: Basis::Continued, previous: None };
        Ok(self.follow_recipe(recipe, settings).await.unwrap_or(fresh))
    }

    async fn follow_recipe(
        &mut self,
        recipe: Recipe,
        settings: &Arc<Settings>,
    ) -> Result<Built, OriginError> {
        let (source, now) = (recipe.mpd.clone(), recipe.record.clock);
        let (mut mpd, mut due) = blocking(move || {
            let mut mpd = Mpd::parse(&source.body, &source.url)
                .map_err(|error| OriginError::Invalid(error.to_string()))?;
            let due = if mpd.dynamic { live::follow_clock(&mut mpd, now) } else { None };
            Ok((mpd, due))
        })
        .await?;
        let services = &self.channel.services;
        let timeline = recipe.record.ledger.origin_timeline();
        if recipe.basis == Basis::Restarted || timeline != self.followed {
            self.followed = timeline;
            self.follower = Follower::default();
        }
        if mpd.dynamic && settings.rules.breaks.inband && recipe.basis != Basis::Adopted {
            self.follower.follow(&mpd, now, &services.client, settings, &self.cookies).await;
        }
        let path = self.identity.plain_path();
        if !mpd.dynamic {
            self.catalogue.refresh(&services.client, settings, &path, now).await;
        }
        let (schedule, catalogue) = (self.schedule(), self.catalogue.clone());
        let about = About {
            path,
            asset: catalogue.listing.as_ref().map(|listing| listing.asset.clone()).unwrap_or_default(),
            is_asset_known: catalogue.listing.is_some() || catalogue.warning.is_none(),
        };
        let has_indexes = mpd.representations().any(|track| track.index().is_some());
        if has_indexes || may_be_cut(&mpd, &recipe.record.ledger, &schedule, settings) {
            let wait = match (mpd.dynamic, &recipe.previous) {
                (false, _) => settings.rules.origin.timeout.std(),
                (true, None) => HEADER_WAIT,
                (true, Some(_)) => Duration::ZERO,
            };
            let deadline = Instant::now() + wait;
            let guard = settings.origin_guard.with_cookies(&self.cookies);
            let (media_facts, is_complete) =
                services.media.media_facts(&self.channel.name, &guard, &mpd, deadline).await;
            media_facts.apply(&mut mpd);
            if !is_complete && !mpd.dynamic {
                due = Some(MEDIA_RETRY.after(now));
            }
        }
        let ad_texts = services.ad_texts.clone();
        let due = due.into_iter().chain(catalogue.due().filter(|_| !mpd.dynamic)).min();
        let known = Known { schedule, about, catalogue, is_replay: self.identity.is_time_window() };
        let is_first = recipe.previous.is_none() || !mpd.dynamic;
        let (origin, own_settings) = (recipe.record.origin, settings.clone());
        let draft = blocking(move || Draft::of(mpd, recipe, known, own_settings)).await?;
        let asker = Asker { channel: &self.channel, settings, stream: &self.identity, origin, is_first };
        let alternates = match draft.basis {
            // What the fleet has published needs no fetch, and must not end one that is under way.
            Basis::Adopted if draft.on_demand.is_none() => BTreeMap::new(),
            _ => self.alternates.refresh(draft.wanted_alternates(), &asker).await,
        };
        blocking(move || Ok(draft.finish(&alternates, &ad_texts, due))).await
    }
}

/// What is known of a stream beside its MPD.
struct Known {
    schedule: Schedule,
    about: About,
    catalogue: catalogue::Entry,
    /// It is a start-over or a catch-up.
    is_replay: bool,
}

impl Known {
    /// All that is booked or ordered, on the timeline of `mpd`.
    fn schedule_on(&self, mpd: &Mpd, anchor: Option<Timestamp>, settings: &Settings) -> Schedule {
        let mut schedule = self.schedule.on(mpd, anchor);
        let of_rules: Vec<Order> =
            settings.rules.blackouts.iter().filter_map(|rule| rule.order(&self.about)).collect();
        // A record follows its rule as that now is, and goes with it.
        schedule.blackouts.retain_mut(|order| {
            if !matches!(order.when, When::Recorded { .. }) || order.terms.name.is_none() {
                return true;
            }
            let rule = of_rules.iter().find(|rule| rule.terms.name == order.terms.name);
            rule.map(|rule| order.terms = rule.terms.clone()).is_some()
        });
        schedule.blackouts.extend(of_rules);
        schedule.blackouts.retain(|order| !(self.is_replay && order.terms.replay));
        schedule
    }
}

/// A view's snapshots, before their blackouts have their alternates.
struct Draft {
    on_demand: Option<Snapshot>,
    live: Option<Snapshot>,
    source: OriginMpd,
    record: StreamRecord,
    basis: Basis,
    known: Known,
    settings: Arc<Settings>,
}

impl Draft {
    fn of(mpd: Mpd, recipe: Recipe, known: Known, settings: Arc<Settings>) -> Result<Self, OriginError> {
        let Recipe { mpd: source, mut record, basis, previous } = recipe;
        let on_demand = (!mpd.dynamic).then(|| {
            let schedule = known.schedule_on(&mpd, mpd.availability_start_time, &settings);
            on_demand(mpd.clone(), schedule, known.catalogue.listing.as_deref(), &settings)
        });
        let mut live = None;
        if mpd.dynamic || record.ledger.window.is_some() {
            let previous = previous.as_ref().filter(|previous| previous.epoch == record.epoch);
            let before =
                (&record.ledger, previous.and_then(|previous| Some(&*previous.live.as_ref()?.snapshot)));
            let snapshot = if basis == Basis::Adopted {
                Snapshot::published(mpd, &settings.options, before)
            } else {
                let follow = if basis == Basis::Resumed { Snapshot::restarted } else { Snapshot::live };
                let anchor = record.ledger.availability_start_time.or(mpd.availability_start_time);
                let placed = known.schedule_on(&mpd, anchor, &settings);
                let (snapshot, ledger) = follow(mpd, &settings.options, &placed, before, record.clock)?;
                record.ledger = ledger;
                snapshot
            };
            record.unshared.retain(|&id| snapshot.find_break(id).is_some());
            live = Some(snapshot);
        }
        Ok(Self { on_demand, live, source, record, basis, known, settings })
    }

    fn wanted_alternates(&self) -> BTreeSet<String> {
        self.on_demand
            .iter()
            .chain(&self.live)
            .flat_map(Snapshot::wanted_alternates)
            .map(str::to_owned)
            .collect()
    }

    fn finish(
        self,
        alternates: &BTreeMap<String, alternates::Known>,
        ad_texts: &AdTexts,
        mut due: Option<Timestamp>,
    ) -> Built {
        let Self { mut on_demand, mut live, source, mut record, basis, known, settings } = self;
        let state_of = |name: &str| alternates.get(name).map(alternates::Known::state).unwrap_or_default();
        if let Some(title) = &mut on_demand {
            title.follow_alternates(state_of);
            let retry = (!title.alternate_warnings().is_empty()).then(|| ALTERNATE_RETRY.after(record.clock));
            due = due.into_iter().chain(retry).min();
        }
        if let Some(live) = live.as_mut().filter(|_| basis != Basis::Adopted) {
            live.follow_alternates(state_of);
            record.ledger.keep_alternates(live);
        }
        let renderer = |mut snapshot: Snapshot| {
            snapshot.about = known.about.clone();
            snapshot.warnings.extend(known.catalogue.warning.clone());
            snapshot.warnings.extend(snapshot.alternate_warnings());
            Arc::new(Renderer::with_urls(snapshot, ad_texts.clone(), settings.content_urls.as_ref()))
        };
        let view = View {
            live: live.map(renderer),
            on_demand: on_demand.map(renderer),
            epoch: record.epoch,
            restarted: record.restarted,
            unshared: record.unshared.clone(),
            origin: record.origin,
            bytes: source.body.len(),
        };
        // What this replica knows of the schedule may be newer than what was published.
        let schedule = if basis == Basis::Adopted { Schedule::default() } else { known.schedule };
        Built { view: Arc::new(view), record, mpd: source, settings, schedule, due }
    }
}

/// Has fixed ads, pushed ads and filler ready before a break's first viewer needs them.
pub(super) fn prepare_creatives(
    channel: &Arc<Channel>,
    title: &TitleId,
    snapshot: &Snapshot,
    settings: &Arc<Settings>,
) {
    let is_coming = |ad_break: &Break| {
        // A title's breaks have all begun, but a blackout that finds no filler shows the content.
        ad_break.opening.is_none()
            || (ad_break.is_blackout() && (snapshot.window.is_none() || ad_break.end.is_none()))
    };
    let coming: Vec<_> = snapshot
        .all_breaks()
        .filter(|ad_break| ad_break.mode == Mode::Replace && is_coming(ad_break))
        .take(4)
        .collect();
    let Some(period) = snapshot.mpd.periods.last().filter(|_| !coming.is_empty()) else { return };
    let pushes: Vec<_> = coming
        .iter()
        .flat_map(|ad_break| channel.board.pushes(&BreakName { title: title.clone(), id: ad_break.id }, 64))
        .take(64)
        .collect();
    let needs_filler = coming.iter().any(|ad_break| snapshot.may_need_filler(ad_break))
        && settings.rules.ads.slate.is_none();
    let opening = coming.iter().find_map(|ad_break| ad_break.opening.as_ref());
    let layout =
        opening.map_or_else(|| Arc::new(TrackLayout::of(period, true)), |opening| opening.layout.clone());
    let (channel, settings) = (channel.clone(), settings.clone());
    tokio::spawn(async move {
        // A deadline that has passed starts each fetch and waits for none.
        let (creatives, options) =
            (&channel.services.creatives, channel.load_options(&settings, Instant::now()));
        for settings in settings.all() {
            for url in settings.rules.creatives() {
                let _ = creatives.at(url, channel.load_options(settings, Instant::now())).await;
            }
        }
        for ad in pushes.iter().flat_map(|push| &push.answer.ads) {
            let _ = creatives.of_ad(ad, &layout, options).await;
        }
        if needs_filler {
            let _ = creatives.filler(&layout, options).await;
        }
    });
}

fn on_demand(mpd: Mpd, mut schedule: Schedule, listing: Option<&Listing>, settings: &Settings) -> Snapshot {
    let first = mpd.periods.first().map_or(Time::ZERO, |period| period.start);
    let end = mpd
        .periods
        .last()
        .and_then(|last| last.end.or_else(|| Some(last.start + last.reference()?.segments.span()?.1)));
    let mut points: Vec<(Time, Option<Time>)> = match listing.and_then(|listing| listing.breaks.as_ref()) {
        Some(listed) => {
            let start = |point: &catalogue::CuePoint| point.start.map(|start| first + start).or(end);
            listed.iter().filter_map(|point| Some((start(point)?, point.duration))).collect()
        }
        None => settings.rules.break_times(first, end).map(|start| (start, None)).collect(),
    };
    // With nothing to say how much, a point removes nothing.
    points.retain(|(_, length)| length.is_some() || settings.options.mode != Mode::Remove);
    schedule.added.extend(points.into_iter().map(|(start, length)| Booking {
        start,
        length,
        source: Source::Rules,
    }));
    Snapshot::on_demand(mpd, &settings.options, &schedule)
}

/// Only then are the content's headers worth fetching. HLS needs its indexes even if it is not cut.
fn may_be_cut(mpd: &Mpd, ledger: &Ledger, schedule: &Schedule, settings: &Settings) -> bool {
    let rules = &settings.rules;
    let by_rule = if !rules.rules.is_empty() || !rules.blackouts.is_empty() || !schedule.blackouts.is_empty()
    {
        true
    } else if mpd.dynamic {
        rules.preroll.is_some()
    } else {
        !rules.breaks.at.is_empty() || rules.breaks.catalogue.is_some() || rules.ads.vast.is_some()
    };
    let has_events =
        mpd.periods.iter().flat_map(|period| &period.event_streams).any(|stream| !stream.events.is_empty());
    // A session keeps a break that is cancelled after its first MPD.
    let has_bookings =
        !(schedule.added.is_empty() && schedule.cancelled.is_empty() && schedule.related.is_empty());
    by_rule || has_events || has_bookings || !ledger.breaks.is_empty()
}

/// A long MPD takes milliseconds, which viewers on this thread must not wait for.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, OriginError> + Send + 'static,
) -> Result<T, OriginError> {
    clock::off_thread(work).await.unwrap_or(Err(OriginError::Interrupted))
}
