//! Server-guided insertion: one MPD for all of a stream's viewers, and a pod for each who asks.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::directory::Sessions;
use super::due::decide_pod;
use super::profile::{Form, Profile};
use super::serve::once_decided;
use super::state::Playing;
use super::visit::{BreakContext, SessionError, Visit};
use crate::ads::Device;
use crate::format::digest;
use crate::format::time::Time;
use crate::platform::clock;
use crate::render::{Document, Guide, PodUrls, Renderer, Shape, Viewer};
use crate::splice::breaks::{Break, BreakId};
use crate::splice::viewing::Viewing;
use crate::splice::{EMPTY_POD, Fill, Snapshot};
use crate::stream::Streams;

/// A player asks for a pod this long before its break, and the ad server's time more.
const LOADING: Time = Time::from_secs(4);
/// For how long an MPD that will not be updated may be cached. A blackout can still be booked.
const LONGEST_AGE: Duration = Duration::from_secs(10);
/// An empty pod is held back no longer than this, since Shaka Player gives up after 10 s.
const LONGEST_HOLD: Duration = Duration::from_secs(6);
const HOLD_STEP: Duration = Duration::from_millis(250);
/// How far from the live window the id of a break that has been withdrawn can be.
const WITHDRAWN: Time = Time::from_secs(120);

/// A guided MPD.
pub struct GuidedMpd {
    pub text: String,
    /// For how long it is true for every viewer of the stream. `None` if it is this session's own.
    pub max_age: Option<Duration>,
}

/// The stream's content, with its blackouts cut in and its other breaks left to the player.
pub async fn manifest(
    visit: &Visit,
    sessions: &Sessions,
    viewer: &Viewer<'_>,
    pods: &PodUrls,
) -> Result<GuidedMpd, SessionError> {
    let lead = lead(visit);
    let write = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        let snapshot = &renderer.snapshot;
        let guide = Guide { breaks: viewing.guided_breaks(snapshot), pods, lead };
        let text = renderer.write(Document::Guided(&guide), viewing.plan(snapshot), viewer);
        let is_current = visit.view.current().is_some_and(|current| Arc::ptr_eq(current, snapshot));
        GuidedMpd {
            text,
            max_age: if is_current && !viewing.has_earlier_breaks() { max_age(snapshot) } else { None },
        }
    };
    let on_demand = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        renderer.snapshot.window.is_none().then(|| write(viewing, renderer))
    };
    match once_decided(visit, sessions, viewer.now, on_demand).await? {
        Some(mpd) => Ok(mpd),
        None => once_decided(&audience(visit, sessions).await?, sessions, viewer.now, write).await,
    }
}

fn lead(visit: &Visit) -> Time {
    visit.session.channel.settings.load().rules.ads.timeout.0 + LOADING
}

fn max_age(snapshot: &Snapshot) -> Option<Duration> {
    // On demand, each session decides what covers a blackout.
    if snapshot.window.is_none() && snapshot.breaks.iter().any(Break::is_blackout) {
        return None;
    }
    let Some(period) = snapshot.mpd.minimum_update_period else { return Some(LONGEST_AGE) };
    let half = period.min(snapshot.grid.step()).to_std() / 2;
    Some(half.clamp(Duration::from_secs(1), LONGEST_AGE))
}

/// The visit as one of the session that stands for all of a live stream's guided viewers.
///
/// A blackout leaves its mark on a live MPD for good, in the Period that follows it. That session
/// holds those decisions, so the text is the same for every viewer and on every replica.
async fn audience(visit: &Visit, sessions: &Sessions) -> Result<Visit, SessionError> {
    let Visit { session, stream, view } = visit;
    // No viewer's id has this character.
    let id = format!("{}!{}", digest::hex(stream.target.as_bytes(), 16), view.epoch);
    let session = match sessions.held(&session.channel, &id, Instant::now()) {
        Some(audience) => audience,
        None => {
            let profile = Profile {
                started: clock::now(),
                params: "".into(),
                device: Device::default(),
                // Nothing in a shared text may send a beacon.
                client_tracking: true,
                target: None,
                form: Form { shape: Shape::Guided, svta: false },
            };
            let opening = Box::pin(sessions.open(&session.channel, &id, profile, false));
            opening.await.map_err(|_| SessionError::Interrupted)?
        }
    };
    Ok(Visit { session, ..visit.clone() })
}

/// What the session plays in that break, as a static MPD. `None` if the stream has no such break.
pub async fn pod(
    visit: &Visit,
    sessions: &Sessions,
    streams: &Streams,
    id: BreakId,
    viewer: &Viewer<'_>,
) -> Result<Option<String>, SessionError> {
    let Some(subject) = once_decided(visit, sessions, viewer.now, |v, r| find(v, r, id)).await? else {
        return Ok(withdrawn(visit, id, viewer));
    };
    let name = visit.stream.break_name(id);
    if visit.session.decision(&name).is_none() {
        // On a task of its own, so that a viewer who hangs up leaves nothing half done.
        let deciding = Box::pin(decide_pod(visit.clone(), sessions.clone(), subject));
        visit.session.channel.services.tasks.spawn(deciding).await.map_err(|_| SessionError::Interrupted)?;
    }
    let decision = visit.session.decision(&name).ok_or(SessionError::Interrupted)?;
    let visit = if decision.pod.is_empty() { once_listed(visit, streams, id).await } else { visit.clone() };
    let write = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        let subject = find(viewing, renderer, id)?;
        let slots = renderer.snapshot.plan_pod(Fill { at: &subject.ad_break, pod: &decision.pod });
        Some(renderer.write(Document::Pod, slots, viewer))
    };
    let written = once_decided(&visit, sessions, viewer.now, write).await?;
    Ok(written.or_else(|| withdrawn(&visit, id, viewer)))
}

/// The break, as if it had begun, if a guided MPD tells of it.
fn find(viewing: &Viewing<Playing>, renderer: &Renderer, id: BreakId) -> Option<BreakContext> {
    let snapshot = &renderer.snapshot;
    let scoped = viewing.find_break(snapshot, id)?;
    snapshot.guided_break(scoped.ad_break)?;
    Some(BreakContext::new(scoped, snapshot).with_opening())
}

/// An empty pod is the content at the break's start, so it waits a little for that to be listed.
async fn once_listed(visit: &Visit, streams: &Streams, id: BreakId) -> Visit {
    let (mut visit, deadline) = (visit.clone(), Instant::now() + LONGEST_HOLD);
    let is_nearly_listed = |visit: &Visit| {
        let snapshot = &visit.view.live.as_ref()?.snapshot;
        let start = snapshot.expected_span(snapshot.find_break(id)?).start;
        let ahead = start + EMPTY_POD - snapshot.window?.ready;
        Some(ahead > Time::ZERO && ahead.to_std() <= LONGEST_HOLD)
    };
    while is_nearly_listed(&visit) == Some(true) && Instant::now() < deadline {
        tokio::time::sleep(HOLD_STEP).await;
        match streams.view(&visit.stream, Instant::now()).await {
            Ok(view) => visit.view = view,
            Err(_) => break,
        }
    }
    visit
}

/// A player cannot be told that a live break is cancelled, so it gets an empty pod.
fn withdrawn(visit: &Visit, id: BreakId, viewer: &Viewer<'_>) -> Option<String> {
    let renderer = visit.view.live.as_ref()?;
    let (window, start) = (renderer.snapshot.window?, Time::from_millis(id.0));
    let is_near = (window.start - WITHDRAWN..window.edge + WITHDRAWN).contains(&start);
    is_near.then(|| renderer.write(Document::Pod, renderer.snapshot.plan_empty_pod(start), viewer))
}
