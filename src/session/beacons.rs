//! Server-side tracking: beacons are queued when the player fetches the part of the ad that they mark.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use url::Url;

use super::context;
use super::directory::Sessions;
use super::state::{Session, Title};
use super::stored::Field;
use super::watching::Watching;
use crate::ads::Context;
use crate::channel::BreakName;
use crate::format::reason::Reason;
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::metrics::Stage;
use crate::render::SegmentPath;
use crate::splice::Creative;
use crate::splice::breaks::Mode;
use crate::stream::{Streams, View};
use crate::tracking::{self, Beacon, ClaimKey, Due, Fetched, FiredMoment, Firing, Playback, Source};

/// The longest that a redirect waits for its beacons to be in the store.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// A live viewer who has fetched no ad segment for this long has left the break.
const WATCHED_FOR: Time = Time::from_secs(60);

/// A player's request, which has made some of a break's moments due.
struct Request {
    name: BreakName,
    /// `None` for a request for the MPD.
    fetched: Option<Fetched>,
    view: Option<Arc<View>>,
}

/// The creative at the segment's place in the session's break, if this replica knows the break.
pub fn creative_at(session: &Session, name: &BreakName, segment: &SegmentPath<'_>) -> Option<Arc<Creative>> {
    let decision = session.decision(name)?;
    let creative = &decision.pod.ads.get(segment.place - 1)?.fitted.creative;
    (creative.key == segment.creative).then(|| creative.clone())
}

/// The URL by which the ad at the segment's place was offered to the session, with its signature.
/// `None` if its segments are known to have the URLs that other viewers' have.
pub fn offered_url(session: &Session, name: &BreakName, segment: &SegmentPath<'_>) -> Option<Url> {
    let decision = session.decision(name)?;
    let own = decision.pod.ads.get(segment.place - 1)?;
    if own.direct_audio || own.fitted.creative.key != segment.creative {
        return None;
    }
    let schedule = session.with_title(&name.title, |title| {
        title.watching.as_ref().filter(|watching| watching.id == name.id)?.schedule.clone()
    });
    // Unpacking the decision would cost more than the rest of the redirect.
    if let Some(schedule) = schedule.flatten() {
        return schedule.ad(segment.place)?.dash.clone();
    }
    decision.record().ads.get(segment.place - 1)?.ad.dash.clone()
}

/// Queues the beacons that fall in the segment, unless some replica has already.
pub async fn fire(
    session: &Arc<Session>,
    name: &BreakName,
    segment: &SegmentPath<'_>,
    sessions: &Sessions,
    streams: &Streams,
) {
    let request = session.with_title(&name.title, |title| {
        let fetched = Some(note_fetch(title, name, segment)?);
        // A segment never waits for the origin, so this is only what is at hand.
        let stream = title.stream.upgrade().unwrap_or_else(|| streams.open(&session.channel, &title.target));
        let view = stream.health().view;
        has_due(title, view.as_deref(), fetched).then(|| Request { name: name.clone(), fetched, view })
    });
    let Some(request) = request.flatten() else { return };
    // On a task of its own, so that a player who hangs up leaves nothing half done.
    let queuing = session.channel.services.tasks.spawn(queue(session.clone(), request, sessions.clone()));
    let _ = tokio::time::timeout(LONGEST_WAIT, queuing).await;
}

/// At each refresh of the MPD. An early return is often signalled only after the last segment before it
/// has been fetched, and then no segment is left to end the break.
pub(super) fn follow_stream(
    session: &Arc<Session>,
    title: &mut Title,
    view: &Arc<View>,
    sessions: &Sessions,
    now: Timestamp,
) {
    let Some(watching) = &title.watching else { return };
    if has_due(title, Some(view), None) {
        let name = BreakName { title: title.id.clone(), id: watching.id };
        let request = Request { name, fetched: None, view: Some(view.clone()) };
        session.channel.services.tasks.spawn(queue(session.clone(), request, sessions.clone()));
    } else if Time::between(watching.last_fetch, now) > WATCHED_FOR {
        title.watching = None;
    }
}

/// Makes the segment's break the one that is watched. `None` if the segment can have no beacons.
fn note_fetch(title: &mut Title, name: &BreakName, segment: &SegmentPath<'_>) -> Option<Fetched> {
    let decision = &title.viewing.decision(name.id)?.decision;
    let own = decision.pod.ads.get(segment.place - 1)?;
    let fitted = &own.fitted;
    if !own.tracked || fitted.creative.key != segment.creative {
        return None;
    }
    let span = fitted.creative.span_of(segment.track, segment.number?)?;
    let fetched =
        Fetched { place: segment.place, from: span.start - fitted.lead, to: span.end - fitted.lead };
    let now = clock::now();
    title.watching.take_if(|watching| watching.id != name.id);
    let watching = title.watching.get_or_insert_with(|| Box::new(Watching::new(name.id, decision, now)));
    watching.reached = watching.reached.max(watching.schedule.as_ref()?.end_of(fetched));
    watching.last_fetch = now;
    Some(fetched)
}

fn playback(title: &Title, watching: &Watching, view: Option<&View>, fetched: Option<Fetched>) -> Playback {
    let end = || {
        let ad_break = title.viewing.find_break(&title.renderer(view?)?.snapshot, watching.id)?.ad_break;
        let first_ad = ad_break.start() + title.viewing.decision(watching.id)?.decision.pod.delay;
        if ad_break.mode == Mode::Replace { Some(ad_break.end? - first_ad) } else { None }
    };
    Playback { fetched, reached: watching.reached, end: end() }
}

fn has_due(title: &Title, view: Option<&View>, fetched: Option<Fetched>) -> bool {
    let Some(watching) = &title.watching else { return false };
    let (Some(schedule), Some(playing)) = (&watching.schedule, title.viewing.decision(watching.id)) else {
        return false;
    };
    !schedule.due(playback(title, watching, view, fetched), |id| playing.fired.has(id)).is_empty()
}

/// Hands what is due to the outbox, and only then counts it as fired.
async fn queue(session: Arc<Session>, request: Request, sessions: Sessions) -> Option<()> {
    let Request { name, fetched, view } = request;
    // The other track's request waits here, and so does a write-back, which would spoil the claim.
    let _gate = session.gates.wait_for(super::gates::Work::Pod(name.clone())).await;
    let schedule;
    let (due, began, mut context) = {
        let mut titles = session.titles.lock();
        let title = titles.iter_mut().find(|title| title.id == name.title)?;
        let kept =
            title.watching.as_mut().and_then(|watching| watching.context.take_if(|_| watching.id == name.id));
        let playing = title.viewing.decision(name.id)?;
        // A request for another break may have come between.
        let anew;
        let watching = match title.watching.as_deref() {
            Some(watching) if watching.id == name.id => watching,
            _ => {
                anew = Watching::new(name.id, &playing.decision, clock::now());
                &anew
            }
        };
        schedule = watching.schedule.clone()?;
        let due =
            schedule.due(playback(title, watching, view.as_deref(), fetched), |id| playing.fired.has(id));
        // The first of these is due now at the earliest, and the picture cannot be ahead of that.
        let began = (Time::ZERO - due.first()?.position).after(clock::now());
        (
            due,
            playing.fired.began.unwrap_or(began).max(began),
            kept.unwrap_or_else(|| beacon_context(&session, &name, title, view.as_deref())),
        )
    };

    let fired = sessions.beacons().fire(firing(&session, &name, &due, began, &mut context)).await?;
    for (due, _) in due.iter().zip(&fired.is_first).filter(|(_, is_first)| **is_first) {
        count(&session, due);
    }
    session.with_title(&name.title, |title| {
        let known = &mut title.viewing.decision_mut(name.id)?.fired;
        for due in &due {
            known.add(due.id);
        }
        // A segment that another replica has answered before says nothing new of the picture.
        if fired.is_first.contains(&true) {
            known.began = Some(fired.began);
        }
        let watching = title.watching.as_mut().filter(|watching| watching.id == name.id)?;
        if schedule.is_spent(|id| known.has(id)) {
            watching.schedule = None;
        } else if view.is_some() {
            watching.context = Some(context);
        }
        Some(())
    })?
}

/// With the break's values if its stream is at hand.
fn beacon_context(session: &Session, name: &BreakName, title: &Title, view: Option<&View>) -> Context {
    let of_break = || {
        let snapshot = &title.renderer(view?)?.snapshot;
        Some(context::of_break(session, name, title.viewing.find_break(snapshot, name.id)?, snapshot))
    };
    of_break().unwrap_or_else(|| context::of_session(session, name))
}

fn firing(
    session: &Session,
    name: &BreakName,
    due: &[Due<'_>],
    began: Timestamp,
    context: &mut Context,
) -> Firing {
    let source = Source::of_break(context);
    let mut moments = Vec::with_capacity(due.len());
    for due in due {
        let time = due.position.after(began);
        tracking::describe_ad(context, due.ad, due.place, due.playhead);
        context.set("TIMESTAMP", format_args!("{time:.3}"));
        let beacons = due.events.iter().map(|tracking| Beacon {
            source: source.clone(),
            url: context.expand(&tracking.url).ok(),
            event: tracking.event.as_str().into(),
            ad: due.ad.id.as_deref().map(Into::into),
            position: due.position,
            due: time,
        });
        let field = Field::Fired { name, place: due.id.place, moment: due.id.index }.name();
        moments.push(FiredMoment { field, beacons: beacons.collect() });
    }
    let stored = session.stored();
    let claim = ClaimKey { key: stored.key(), began_field: Field::Began(name).name(), ttl: stored.ttl };
    Firing { guard: session.channel.settings.load().guard.clone(), claim: Some(claim), began, moments }
}

fn count(session: &Session, due: &Due<'_>) {
    let funnel = &session.channel.metrics.funnel;
    funnel.reach(Stage::Started, due.starts_ad.into());
    funnel.reach(Stage::Completed, due.completes_ad.into());
    funnel.lose(Stage::Started, Reason::BreakShortened.name(), due.ads_unplayed);
    funnel.lose(Stage::Completed, Reason::BreakShortened.name(), due.ads_cut);
}
