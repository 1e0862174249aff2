//! Server-side tracking: beacons are fired when the player fetches the part of the ad that they mark.
//!
//! Nothing here takes a gate of the session, and the stored decision is all that firing needs.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, timeout};
use url::Url;

use super::context;
use super::decision::{Decision, DecisionRecord};
use super::directory::Sessions;
use super::restore::{restore, watched_streams};
use super::state::{Session, Title};
use super::stored::Field;
use super::visit::Visit;
use crate::channel::BreakName;
use crate::format::reason::Reason;
use crate::format::time::Time;
use crate::platform::metrics::{Funnel, JOINED_LATE, Stage};
use crate::render::SegmentPath;
use crate::splice::Creative;
use crate::splice::breaks::{BreakId, Mode};
use crate::stream::{Streams, View};
use crate::tracking::{
    AdTiming, BreakSchedule, DecisionPlace, Fetched, PlayedAd, Playout, ScheduledAd, ScheduledMoment, Watch,
    WatchedBreak,
};

/// The longest that a redirect waits for its beacons to be in the store.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// The longest that a break's first redirect on a replica waits to learn of an early return.
const STREAM_WAIT: Duration = Duration::from_millis(500);

/// How often an interstitial's beacons look at the live edge, and for how long if it stands still.
const EDGE_POLL: Duration = Duration::from_millis(500);
const LONGEST_STALL: Duration = Duration::from_secs(30);

/// A request for a segment of a session's break.
#[derive(Clone, Copy)]
pub struct SegmentRequest<'a> {
    pub session: &'a Arc<Session>,
    pub name: &'a BreakName,
    pub segment: &'a SegmentPath<'a>,
    pub sessions: &'a Sessions,
    pub streams: &'a Streams,
}

/// The creative at the segment's place in the session's break, if this replica holds the decision.
pub fn creative_at(session: &Session, name: &BreakName, segment: &SegmentPath<'_>) -> Option<Arc<Creative>> {
    let decision = session.decision(name)?;
    let creative = &decision.pod.ads.get(segment.place - 1)?.fitted.creative;
    (creative.key == segment.creative).then(|| creative.clone())
}

impl SegmentRequest<'_> {
    /// The URL by which the ad was offered to the session, with its signature. `None` if its segments are known
    /// to have the URLs that other viewers' have.
    pub async fn offered_url(self) -> Option<Url> {
        if let Some(decision) = self.session.decision(self.name)
            && decision.pod.ads.get(self.segment.place - 1)?.direct_audio
        {
            return None;
        }
        self.ad_in(&*self.watch().await?)?.offered_url().cloned()
    }

    /// Queues the beacons that fall in the segment, unless some replica has already.
    pub async fn fire(self, creative: &Creative) -> Option<()> {
        let span = creative.span_of(self.segment.track, self.segment.number?)?;
        let watch = self.watch().await?;
        let lead = self.ad_in(&watch).filter(|own| own.is_tracked)?.timing.lead;
        let fetched = Fetched { place: self.segment.place, from: span.start - lead, to: span.end - lead };
        self.note_entry(&watch, fetched);
        let form = self.session.profile.form;
        if form.is_hls && form.is_guided() && self.fire_when_played(&watch, fetched).is_some() {
            return Some(());
        }
        let fetched = if form.is_hls { watch.schedule.up_to_next_moment(fetched) } else { fetched };
        let end = self.session.with_title(&self.name.title, |title| {
            // Only a live break can return early.
            title.viewing.joined.live?;
            end_of(title, self.name.id, &*self.view_at_hand(title)?)
        });
        timeout(LONGEST_WAIT, self.sessions.beacons().fire(&watch, Some(fetched), end.flatten())).await.ok()
    }

    /// A player fetches an interstitial whole, before a live break can return early. So the beacons
    /// wait until the live edge has passed the segment. Gives `None` if they need not.
    fn fire_when_played(self, watch: &Arc<Watch>, fetched: Fetched) -> Option<()> {
        let (stream, ads_start) = self.session.with_title(&self.name.title, |title| {
            let view = self.view_at_hand(title)?;
            let snapshot = &view.renderer_for(&title.viewing.joined)?.snapshot;
            let ad_break = title.viewing.find_break(snapshot, self.name.id)?.ad_break;
            let is_open = ad_break.end.is_none()
                && snapshot.expected_span(ad_break).start + watch.schedule.end_of(fetched)
                    > snapshot.window?.edge;
            is_open.then(|| {
                (
                    self.streams.open(&self.session.channel, &title.target),
                    snapshot.expected_span(ad_break).start,
                )
            })
        })??;
        let (watch, id) = (watch.clone(), self.name.id);
        let (streams, beacons) = (self.streams.clone(), self.sessions.beacons().clone());
        let (played_at, mut end) = (ads_start + watch.schedule.end_of(fetched), None);
        let deadline = Instant::now() + watch.schedule.end_of(fetched).to_std() + LONGEST_STALL;
        self.session.channel.services.tasks.spawn(async move {
            while Instant::now() < deadline && !stream.channel.services.tasks.is_closed() {
                tokio::time::sleep(EDGE_POLL).await;
                let Ok(view) = streams.view(&stream, Instant::now()).await else { continue };
                let Some(snapshot) = view.live.as_ref().map(|live| &live.snapshot) else { break };
                end = snapshot.find_break(id).and_then(|ad_break| Some(ad_break.end? - ads_start));
                if end.is_some() || snapshot.window.is_some_and(|window| window.edge > played_at) {
                    break;
                }
            }
            beacons.fire(&watch, Some(watch.schedule.up_to_next_moment(fetched)), end).await
        });
        Some(())
    }

    /// A viewer who joins in a break never starts the ads before their first segment of it.
    fn note_entry(self, watch: &Watch, fetched: Fetched) {
        let (id, (periods, ads)) = (self.name.id, watch.schedule.missed_before(fetched));
        let is_first = self.session.with_title(&self.name.title, |title| {
            title.viewing.joined.live.filter(|join| BreakId::at(join.edge) > id)?;
            let fired = &mut title.viewing.decision_mut(id)?.fired;
            fired.missed.is_none().then(|| fired.missed = periods.try_into().ok())
        });
        if is_first.flatten().is_none() {
            return;
        }
        let (session, name) = (self.session.clone(), self.name.clone());
        self.session.channel.services.tasks.spawn(async move {
            if session.claim(Field::Entered(&name)).await.unwrap_or(true) {
                session.channel.metrics.funnel.lose(Stage::Started, JOINED_LATE, ads);
            } else {
                session.with_title(&name.title, |title| {
                    title.viewing.decision_mut(id).map(|playing| playing.fired.missed = Some(0))
                });
            }
        });
    }

    fn ad_in(self, watch: &Watch) -> Option<&ScheduledAd> {
        watch.schedule.ads.get(self.segment.place - 1).filter(|own| own.creative == self.segment.creative)
    }

    /// A segment never asks the origin for this.
    fn view_at_hand(self, title: &Title) -> Option<Arc<View>> {
        let open = || self.streams.open(&self.session.channel, &title.target);
        title.stream.upgrade().unwrap_or_else(open).health().view
    }

    async fn watch(self) -> Option<Arc<Watch>> {
        if let Some(watch) = self.session.watching.get(self.name) {
            return Some(watch);
        }
        match self.session.decision(self.name) {
            Some(decision) => Some(self.watch_held(&decision)),
            None => Box::pin(self.watch_stored()).await,
        }
    }

    fn watch_held(self, decision: &Decision) -> Arc<Watch> {
        let record = decision.record();
        let playout = record.playout.clone().unwrap_or_else(|| self.playout_from_stream(decision));
        let store = &self.session.channel.services.store;
        let is_stored = self.session.written_in.is(store.generation(self.session.slot));
        self.start_watch(&record, playout, is_stored)
    }

    /// For a break that another replica decided.
    async fn watch_stored(self) -> Option<Arc<Watch>> {
        let (stored, field) = (self.session.stored(), Field::Decision(self.name));
        let record: DecisionRecord = stored.unpack(field, &stored.get(field).await.ok()??)?;
        if record.playout.as_ref().is_none_or(|playout| playout.is_live) {
            let following = follow_break(self.session.clone(), self.name.clone(), self.streams.clone());
            let _ = timeout(STREAM_WAIT, self.session.channel.services.tasks.spawn(following)).await;
        }
        let playout = match (&record.playout, self.session.decision(self.name)) {
            (Some(playout), _) => playout.clone(),
            (None, Some(decision)) => self.playout_from_stream(&decision),
            (None, None) => self.playout_from_creatives(&record).await?,
        };
        Some(self.start_watch(&record, playout, true))
    }

    /// For a decision of an earlier release, which stored no playout.
    fn playout_from_stream(self, decision: &Decision) -> Playout {
        let variables = self.session.with_title(&self.name.title, |title| {
            let view = self.view_at_hand(title)?;
            let snapshot = &view.renderer_for(&title.viewing.joined)?.snapshot;
            Some(context::break_variables(
                title.viewing.find_break(snapshot, self.name.id)?,
                snapshot,
                context::usual_dialect(self.session),
            ))
        });
        Playout { variables: variables.flatten().unwrap_or_default(), ..Playout::of(&decision.pod) }
    }

    /// The same, with the origin away. An ad is taken to last as long as all its tracks do.
    async fn playout_from_creatives(self, record: &DecisionRecord) -> Option<Playout> {
        let mut playout = Playout::default();
        for played in &record.ads {
            let creative = self.session.channel.services.creatives.recall(&played.creative).await.ok()?;
            let period = creative.mpd.periods.first()?;
            let (mut lead, mut end) = (Time::ZERO, period.length().unwrap_or(Time::MAX));
            for (from, to) in period.main_tracks().filter_map(|track| track.segments.span()) {
                (lead, end) = (lead.max(from), end.min(to));
            }
            playout.ads.push(AdTiming { lead, duration: end - lead });
        }
        Some(playout)
    }

    fn start_watch(self, record: &DecisionRecord, playout: Playout, is_stored: bool) -> Arc<Watch> {
        let Self { session, name, .. } = self;
        let mut ads = Vec::new();
        for (played, timing) in record.ads.iter().zip(playout.ads) {
            ads.push(PlayedAd {
                ad: &played.ad,
                creative: &played.creative,
                is_tracked: played.tracked,
                timing,
            });
        }
        let mut context = context::of_session(session, name, context::usual_dialect(session));
        context.variables.extend(playout.variables);
        let known = session.with_title(&name.title, |title| {
            let fired = &title.viewing.decision(name.id)?.fired;
            Some((fired.all().collect(), fired.began))
        });
        let (fired, began) = known.flatten().unwrap_or_default();
        let stored = session.stored();
        let (channel, viewer, own_name) = (session.channel.clone(), Arc::downgrade(session), name.clone());
        let watched = WatchedBreak {
            name: name.clone(),
            schedule: BreakSchedule::new(&ads, &record.tracking),
            context,
            guard: session.channel.settings.load().guard.clone(),
            decision: DecisionPlace {
                key: stored.key(),
                field: Field::Decision(name).name(),
                name: name.to_string(),
            },
            is_stored,
            ttl: stored.ttl,
            fired,
            began,
            on_fired: Box::new(move |moment, began| {
                let missed =
                    viewer.upgrade().and_then(|session| remember(&session, &own_name, moment, began));
                if began.is_some() {
                    count(&channel.metrics.funnel, moment, missed.unwrap_or(0).into());
                }
            }),
        };
        session.watching.get_or_start(name, || self.sessions.beacons().watch(watched))
    }
}

/// Takes in the break's stream and viewing, from which this replica learns of an early return.
pub async fn follow_break(session: Arc<Session>, name: BreakName, streams: Streams) {
    if !session.channel.services.store.is_shared() {
        return;
    }
    let watched = watched_streams(&session, &streams).await;
    if let Some(stream) = watched.into_iter().find(|stream| stream.title == name.title)
        && let Ok(view) = streams.view_with_break(&stream, name.id, Instant::now()).await
    {
        restore(&Visit::new(session, stream, view)).await;
    }
}

/// At each refresh of the MPD. An early return is often signalled only after the last segment before it
/// has been fetched, and then no segment is left to end the break.
pub(super) fn follow_stream(session: &Session, title: &Title, view: &View, sessions: &Sessions) {
    for watch in session.watching.all().into_iter().filter(|watch| watch.name.title == title.id) {
        let end = end_of(title, watch.name.id, view);
        if end.is_some_and(|end| watch.has_returned(end)) {
            // On a task, since the caller has the session's titles locked.
            let beacons = sessions.beacons().clone();
            session.channel.services.tasks.spawn(async move { beacons.fire(&watch, None, end).await });
        }
    }
}

/// Where the break ends, from the start of its first ad, if that is known.
fn end_of(title: &Title, id: BreakId, view: &View) -> Option<Time> {
    let ad_break =
        title.viewing.find_break(&view.renderer_for(&title.viewing.joined)?.snapshot, id)?.ad_break;
    let first_ad = ad_break.start() + title.viewing.decision(id)?.decision.pod.delay;
    if ad_break.mode == Mode::Replace { Some(ad_break.end? - first_ad) } else { None }
}

/// Keeps the moment from being fired again once its watch has gone, even if the store loses it.
/// Gives how many of the break's Periods the viewer joined too late for.
fn remember(
    session: &Session,
    name: &BreakName,
    moment: &ScheduledMoment,
    began: Option<Timestamp>,
) -> Option<u16> {
    session.with_title(&name.title, |title| {
        let fired = &mut title.viewing.decision_mut(name.id)?.fired;
        fired.add(moment.id);
        fired.began = began.or(fired.began);
        fired.missed
    })?
}

fn count(funnel: &Funnel, moment: &ScheduledMoment, missed: usize) {
    funnel.reach(Stage::Started, moment.starts_ad.into());
    funnel.reach(Stage::Completed, moment.completes_ad.into());
    funnel.lose(Stage::Started, Reason::BreakShortened.name(), moment.ads_unplayed);
    if moment.place > missed {
        funnel.lose(Stage::Completed, Reason::BreakShortened.name(), moment.ads_cut);
    }
}
