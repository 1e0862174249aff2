//! Server-guided insertion: one MPD for all of a stream's viewers, and a pod for each who asks.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::decision::Decision;
use super::directory::Sessions;
use super::due::decide_pod;
use super::policies;
use super::profile::{Form, Profile};
use super::serve::once_decided;
use super::state::{Playing, Session};
use super::visit::{BreakContext, SessionError, Visit};
use crate::ads::Device;
use crate::channel::rules::Action;
use crate::format::digest;
use crate::format::time::Time;
use crate::platform::clock;
use crate::render::{Document, Guide, PodUrls, Renderer, Shape, Viewer};
use crate::splice::breaks::{Break, BreakId};
use crate::splice::viewing::Viewing;
use crate::splice::{Body, EMPTY_POD, Fill, GuidedBreak, Slot, Snapshot};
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
    let write = |viewing: &Viewing<Playing>, renderer: &Renderer, breaks| {
        renderer.write(
            Document::Guided(&Guide { breaks, pods, lead }),
            viewing.plan(&renderer.snapshot),
            viewer,
        )
    };
    let (text, max_age) = shared(visit, sessions, viewer.now, write).await?;
    Ok(GuidedMpd { text, max_age })
}

/// What `write` makes of the viewing that guided viewers share, and of the breaks left to their
/// players. With it comes for how long that is true for every viewer of the stream.
pub(super) async fn shared<T>(
    visit: &Visit,
    sessions: &Sessions,
    now: Timestamp,
    write: impl Fn(&Viewing<Playing>, &Renderer, Vec<GuidedBreak>) -> T,
) -> Result<(T, Option<Duration>), SessionError> {
    let write = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        let snapshot = &renderer.snapshot;
        let mut breaks = viewing.guided_breaks(snapshot);
        breaks.retain(|guided| !is_spared(&visit.session, viewing, snapshot, guided.id));
        let is_current = visit.view.current().is_some_and(|current| Arc::ptr_eq(current, snapshot));
        (
            write(viewing, renderer, breaks),
            max_age(snapshot).filter(|_| is_current && viewing.has_usual_breaks()),
        )
    };
    let on_demand = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        renderer.snapshot.window.is_none().then(|| write(viewing, renderer))
    };
    if let Some(written) = once_decided(visit, sessions, now, on_demand).await? {
        return Ok(written);
    }
    // The whole audience shares one viewing, so its lock is held only to copy it.
    let copy = |viewing: &Viewing<Playing>, _: &Renderer| {
        viewing.decided_copy(|playing| Playing::new(playing.decision.clone()))
    };
    let viewing = once_decided(&audience(visit, sessions).await?, sessions, now, copy).await?;
    let renderer = visit.view.renderer_for(&viewing.joined).ok_or(SessionError::Interrupted)?;
    Ok(write(&viewing, renderer))
}

/// Whether a rule leaves the break as it is for this viewer, so that the player need not ask.
fn is_spared(session: &Session, viewing: &Viewing<Playing>, snapshot: &Snapshot, id: BreakId) -> bool {
    let settings = session.channel.settings.load();
    let Some(scoped) = viewing.find_break(snapshot, id).filter(|_| !settings.rules.rules.is_empty()) else {
        return false;
    };
    matches!(
        policies::resolve(&settings, &session.profile.facts, scoped, snapshot).action,
        Action::Content | Action::Remove
    )
}

fn lead(visit: &Visit) -> Time {
    let settings = visit.session.channel.settings.load();
    settings.all().map(|settings| settings.rules.ads.timeout.0).max().unwrap_or_default() + LOADING
}

fn max_age(snapshot: &Snapshot) -> Option<Duration> {
    // On demand, each session decides what covers a blackout.
    if snapshot.window.is_none() && snapshot.all_breaks().any(Break::is_blackout) {
        return None;
    }
    let Some(period) = snapshot.mpd.minimum_update_period else { return Some(LONGEST_AGE) };
    let half = period.min(snapshot.grid.step()).to_std() / 2;
    Some(half.clamp(Duration::from_secs(1), LONGEST_AGE))
}

/// The visit as one of the session that stands for all of a live stream's guided viewers with its facts.
///
/// A blackout leaves its mark on a live MPD for good, in the Period that follows it. That session
/// holds those decisions, so the text is the same for every viewer and on every replica.
async fn audience(visit: &Visit, sessions: &Sessions) -> Result<Visit, SessionError> {
    let Visit { session, stream, view, .. } = visit;
    // No viewer's id has this character.
    let mut id = format!("{}!{}", digest::hex(stream.target.as_bytes(), 16), view.epoch);
    let (facts, is_hls) = (&session.profile.facts, session.profile.form.is_hls);
    if is_hls {
        id.push_str("!hls");
    }
    if !facts.is_empty() {
        id = format!("{id}!{}", digest::hex(&serde_json::to_vec(facts).unwrap_or_default(), 16));
    }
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
                facts: facts.clone(),
                suppression: None,
                form: Form { shape: Shape::Guided, svta: false, is_hls },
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
    let Some((_, decision)) = decided(visit, sessions, id, viewer.now).await? else {
        return once_decided(visit, sessions, viewer.now, |v, r| withdrawn(v, r, id, viewer)).await;
    };
    let visit = if decision.pod.is_empty() { once_listed(visit, streams, id).await } else { visit.clone() };
    let write = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        let Some(subject) = find(viewing, renderer, id) else {
            return withdrawn(viewing, renderer, id, viewer);
        };
        let slots = renderer.snapshot.plan_pod(Fill { at: &subject.ad_break, pod: &decision.pod });
        write_pod(viewing, renderer, slots, viewer)
    };
    once_decided(&visit, sessions, viewer.now, write).await
}

/// The break and the session's decision, which is made now if need be. `None` if there is no such break.
pub(super) async fn decided(
    visit: &Visit,
    sessions: &Sessions,
    id: BreakId,
    now: Timestamp,
) -> Result<Option<(BreakContext, Arc<Decision>)>, SessionError> {
    let Some(subject) = once_decided(visit, sessions, now, |v, r| find(v, r, id)).await? else {
        return Ok(None);
    };
    let name = visit.stream.break_name(id);
    if visit.session.decision(&name).is_none() {
        // On a task of its own, so that a viewer who hangs up leaves nothing half done.
        let deciding = Box::pin(decide_pod(visit.clone(), sessions.clone(), subject.clone()));
        visit
            .session
            .channel
            .services
            .tasks
            .spawn(deciding)
            .await
            .map_err(|_| SessionError::Interrupted)??;
    }
    Ok(Some((subject, visit.session.decision(&name).ok_or(SessionError::Interrupted)?)))
}

/// A pod can hold some of the content. `None` if a blackout hides that from the viewer.
fn write_pod(
    viewing: &Viewing<Playing>,
    renderer: &Renderer,
    slots: Vec<Slot<'_>>,
    viewer: &Viewer<'_>,
) -> Option<String> {
    let is_hidden = |slot: &Slot<'_>| match slot.body {
        Body::Content { from, .. } => {
            viewing.is_hidden(&renderer.snapshot, from..from + (slot.end.unwrap_or(Time::MAX) - slot.start))
        }
        _ => false,
    };
    (!slots.iter().any(is_hidden)).then(|| renderer.write(Document::Pod, slots, viewer))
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
fn withdrawn(
    viewing: &Viewing<Playing>,
    renderer: &Renderer,
    id: BreakId,
    viewer: &Viewer<'_>,
) -> Option<String> {
    let (window, start) = (renderer.snapshot.window?, Time::from_millis(id.0));
    let is_near = (window.start - WITHDRAWN..window.edge + WITHDRAWN).contains(&start);
    is_near.then(|| write_pod(viewing, renderer, renderer.snapshot.plan_empty_pod(start), viewer))?
}
