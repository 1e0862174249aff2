//! Answering a request from a session's state.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;

use super::ask::Asker;
use super::directory::Sessions;
use super::recall::recall;
use super::settle::settle;
use super::state::Playing;
use super::visit::{BreakContext, SessionError, Visit, policy};
use super::{beacons, context, write_back};
use crate::platform::clock;
use crate::render::{Document, PlayerVersion, Renderer, Unpatchable, Viewer};
use crate::splice::breaks::BreakId;
use crate::splice::viewing::{Action, Event, Viewing, Wait};
use crate::tracking::{self, TrackedBreak};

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
                ads: record.ads.into_iter().map(|played| played.ad).collect(),
                tracking: record.tracking,
                context: context::of_break(&visit.session, &visit.stream.break_name(id), scoped, snapshot),
            })
        };
        let mut slots = visit.session.profile.form.shape.timed(snapshot, viewing.plan(snapshot));
        slots.extend(viewing.guided_pods(snapshot));
        tracking::to_json(snapshot, &slots, visit.session.profile.started, tracked)
    };
    if visit.session.profile.form.is_guided() {
        // Another replica may have given the player a pod.
        recall(visit).await;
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
    for _ in 0..2 {
        if let Some(result) = if_decided(visit, sessions, now, &read) {
            return Ok(result);
        }
        // On a task of its own, so that a viewer who hangs up leaves nothing half done.
        let settling =
            visit.session.channel.services.tasks.spawn(Box::pin(settle(visit.clone(), sessions.clone())));
        settling.await.map_err(|_| SessionError::Interrupted)??;
    }
    if_decided(visit, sessions, now, &read).ok_or(SessionError::Interrupted)
}

/// Starts what the state machine wants done for coming breaks, and runs `read`. Gives `None` if
/// the title has to be joined or a break decided first.
fn if_decided<T>(
    visit: &Visit,
    sessions: &Sessions,
    now: Timestamp,
    read: impl Fn(&Viewing<Playing>, &Renderer) -> T,
) -> Option<T> {
    let Visit { session, stream, view } = visit;
    let settings = session.channel.settings.load();
    visit.with_title(|title| {
        let renderer = title.renderer(view)?;
        let snapshot = &renderer.snapshot;
        let mut actions = Vec::new();
        for (scoped, action) in title.viewing.next(snapshot, policy(&settings, Wait::Never), now) {
            if action == Action::Decide {
                return None;
            }
            actions.push((BreakContext::new(scoped, snapshot), action));
        }
        for (subject, action) in actions {
            title.viewing.record(subject.ad_break.id, Event::Began(action));
            let asker = Asker { visit: visit.clone(), settings: Arc::clone(&settings), waiting: None };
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
        beacons::follow_stream(session, title, view, sessions, now);
        write_back::write_back_if_lost(session);
        Some(read(&title.viewing, renderer))
    })?
}
