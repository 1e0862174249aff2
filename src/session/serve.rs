//! Answering a request from a session's state.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;

use super::ask::Asker;
use super::directory::Sessions;
use super::due::decide_due_breaks;
use super::restore::restore;
use super::state::{Playing, Title};
use super::visit::{BreakContext, SessionError, Visit};
use super::{beacons, context, write_back};
use crate::format::time::Time;
use crate::platform::clock;
use crate::render::{Document, PlayerVersion, Renderer, Unpatchable, Viewer};
use crate::splice::Snapshot;
use crate::splice::breaks::BreakId;
use crate::splice::viewing::{Action, Event, Standing, Viewing, Wait};
use crate::tracking::{self, Timeline, TrackedBreak};

/// By this long after a live break's end, its viewers have played it.
const PLAYED_WITHIN: Time = Time::from_secs(60);

/// The session's MPD.
pub async fn manifest(
    visit: &Visit,
    sessions: &Sessions,
    viewer: &Viewer<'_>,
) -> Result<String, SessionError> {
    let write = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        renderer.write(Document::Stitched, viewing.plan(&renderer.snapshot), viewer)
    };
    once_decided(visit, sessions, viewer.now, write).await
}

/// What is new in the session's MPD since `held`. It moves the session on as its MPD would.
pub async fn patch(
    visit: &Visit,
    sessions: &Sessions,
    viewer: &Viewer<'_>,
    held: &PlayerVersion,
) -> Result<Result<String, Unpatchable>, SessionError> {
    let write = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        renderer.write_patch(&viewing.plan(&renderer.snapshot), viewer, held)
    };
    once_decided(visit, sessions, viewer.now, write).await
}

/// The ads that are in the session's MPD now, for a player that sends its own beacons.
pub async fn tracking(visit: &Visit, sessions: &Sessions) -> Result<Value, SessionError> {
    let describe = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        let snapshot = &renderer.snapshot;
        let tracked = |id: BreakId| {
            let (scoped, decision) = (viewing.find_break(snapshot, id)?, &viewing.decision(id)?.decision);
            let record = decision.record();
            Some(TrackedBreak {
                pod: &decision.pod,
                ads: record.ads.iter().map(|played| played.ad.clone()).collect(),
                tracking: record.tracking.clone(),
                context: context::of_break(
                    &visit.session,
                    &visit.stream.break_name(id),
                    scoped,
                    snapshot,
                    context::usual_dialect(&visit.session),
                ),
            })
        };
        let mut slots = visit.session.profile.form.shape.timed(snapshot, viewing.plan(snapshot));
        slots.extend(viewing.guided_pods(snapshot));
        let profile = &visit.session.profile;
        let timeline = match viewing.joined.hls_anchor.as_deref() {
            _ if !profile.form.is_hls => Timeline::Mpd,
            anchor => Timeline::Playlist(anchor.copied()),
        };
        tracking::to_json(snapshot, &slots, (profile.started, timeline), tracked)
    };
    if visit.session.profile.form.is_guided() {
        // Another replica may have given the player a pod.
        restore(visit).await;
    }
    once_decided(visit, sessions, clock::now(), describe).await
}

/// Runs `read` once every break that has begun is decided. Most requests find that so already.
pub(super) async fn once_decided<T>(
    visit: &Visit,
    sessions: &Sessions,
    now: Timestamp,
    read: impl Fn(&Viewing<Playing>, &Renderer) -> T,
) -> Result<T, SessionError> {
    let read = |viewing: &Viewing<Playing>, renderer: &Renderer| {
        if viewing.has_nothing_to_show(&renderer.snapshot) {
            return Err(SessionError::BlackedOut);
        }
        Ok(read(viewing, renderer))
    };
    for _ in 0..2 {
        if let Some(result) = if_decided(visit, sessions, now, read) {
            return result;
        }
        // On a task of its own, so that a viewer who hangs up leaves nothing half done.
        let deciding = visit
            .session
            .channel
            .services
            .tasks
            .spawn(Box::pin(decide_due_breaks(visit.clone(), sessions.clone())));
        deciding.await.map_err(|_| SessionError::Interrupted)??;
    }
    if_decided(visit, sessions, now, read).ok_or(SessionError::Interrupted)?
}

/// Starts what the state machine wants done for coming breaks, and runs `read`. Gives `None` if
/// the title has to be joined or a break decided first.
fn if_decided<T>(
    visit: &Visit,
    sessions: &Sessions,
    now: Timestamp,
    read: impl Fn(&Viewing<Playing>, &Renderer) -> T,
) -> Option<T> {
    let Visit { session, stream, view, .. } = visit;
    let settings = session.channel.settings.load();
    visit.with_title(|title| {
        let renderer = view.renderer_for(&title.viewing.joined)?;
        let snapshot = &renderer.snapshot;
        if title.viewing.standing() != Standing::Agreed {
            return None;
        }
        title.follow(snapshot, &settings, &session.profile.facts);
        title.served = now;
        let mut actions = Vec::new();
        for (scoped, action) in
            title.viewing.next(snapshot, title.policies.asking(&settings, Wait::Never), now)
        {
            if action == Action::Decide {
                return None;
            }
            actions.push((BreakContext::new(scoped, snapshot), action));
        }
        for (subject, action) in actions {
            title.viewing.record(subject.ad_break.id, Event::Began(action));
            let asker = Asker { visit: visit.clone(), waiting: None };
            tokio::spawn(asker.pursue(subject, action));
        }
        if title.stream.as_ptr() != Arc::as_ptr(stream) {
            title.target = stream.target.clone();
            write_back::save_target(session, title);
            title.stream = Arc::downgrade(stream);
        }
        if let Some(forgotten) = title.viewing.follow_window(snapshot) {
            write_back::save_resume(session, title, forgotten);
        }
        pack_away_played_breaks(title, snapshot);
        beacons::follow_stream(session, title, view, sessions);
        write_back::write_back_if_lost(session);
        Some(read(&title.viewing, renderer))
    })?
}

/// A decision is kept for as long as its break is in the window, and is rarely read once it has played.
fn pack_away_played_breaks(title: &Title, snapshot: &Snapshot) {
    let Some(window) = snapshot.window else { return };
    let played =
        snapshot.breaks.iter().rev().filter(|at| at.end.is_some_and(|end| end + PLAYED_WITHIN < window.edge));
    for playing in played.map_while(|ad_break| title.viewing.decision(ad_break.id)) {
        if !playing.decision.pack_away() {
            return;
        }
    }
}
