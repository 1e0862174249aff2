//! A session's first request for a title, which waits for the ad server.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::ad_call::{AdCall, Vmap};
use super::ask::Waiting;
use super::round::Round;
use super::state::MAX_TITLES;
use super::stored::{Field, Fields};
use super::visit::{SessionError, Visit};
use super::write_back;
use crate::channel::TitleId;
use crate::channel::rules::{Action, BehindLiveEdge, OutputChoice};
use crate::format::time::Time;
use crate::platform::{clock, store};
use crate::splice::Snapshot;
use crate::splice::breaks::BreakId;
use crate::splice::hls::Anchor;
use crate::splice::viewing::{Joined, LiveJoin, Scope, Standing, TitleEvent, Viewing, Wait};

const LONGEST_STAY: Duration = Duration::from_secs(6 * 3600);
/// The store keeps more of a session's titles than a replica does, since each replica may have others.
const MAX_STORED_TITLES: usize = 2 * MAX_TITLES;

pub(super) async fn join(round: &mut Round<'_>, began: Instant) -> Result<(), SessionError> {
    let visit = round.visit;
    let snapshot = visit.view.current().ok_or(SessionError::Interrupted)?;
    if !visit.session.may_join(clock::now()) {
        return Err(SessionError::TooManyTitles);
    }
    make_room(round).await;
    visit.begin(Viewing::proposed(proposal(round, snapshot)));
    round.restore_breaks().await;
    let waiting = Waiting { wait: Wait::AllBreaks, deadline: round.deadline(began) };
    if snapshot.window.is_some() {
        round.ask(&round.due_ids(), waiting).await;
    } else {
        ask_about_title(round, snapshot, waiting).await;
    }
    // Only now, so that a request that races this one on another replica also waits for the answers.
    match offer_to_replicas(round).await {
        None => visit.hear(TitleEvent::JoinWon),
        Some(first) => {
            visit.hear(TitleEvent::JoinLost(first));
            round.read_store().await;
            round.restore_breaks().await;
        }
    }
    Ok(())
}

/// Drops a viewing whose timeline has gone, or refuses its player.
pub(super) async fn leave_old_timeline(round: &mut Round<'_>) -> Result<(), SessionError> {
    let (session, view, title) = (&round.visit.session, &round.visit.view, &round.visit.stream.title);
    let lost = round.visit.with_title(|own| {
        view.renderer_for(&own.viewing.joined).is_none().then_some(own.viewing.joined.live)
    });
    let Some(Some(joined_live)) = lost else { return Ok(()) };
    // Its player holds later times than the stream now has. In time the id is free to start anew.
    let idle = Time::from(session.channel.services.session_idle);
    if joined_live.is_some() && view.restarted.is_some_and(|at| Time::between(at, clock::now()) < idle) {
        return Err(SessionError::Restarted);
    }
    session.titles.lock().retain(|own| own.id != *title);
    round.stored = Fields::default();
    forget(round, std::slice::from_ref(title)).await;
    Ok(())
}

/// Takes the session's oldest titles out of the store, so that one id cannot grow without end.
async fn make_room(round: &Round<'_>) {
    let mut titles = round.stored.titles();
    let Some(excess) = (titles.len() + 1).checked_sub(MAX_STORED_TITLES).filter(|&excess| excess > 0) else {
        return;
    };
    titles.retain(|title| round.visit.session.with_title(title, |_| ()).is_none());
    let joined = |title: &TitleId| store::unpack::<Joined>(round.stored.get(Field::Joined(title))?).ok();
    // A live viewer would see the loss at the next refresh, and an on-demand one makes none.
    titles.sort_by_cached_key(|title| joined(title).map(|joined| (joined.live.is_some(), joined.at)));
    titles.truncate(excess);
    forget(round, &titles).await;
}

async fn forget(round: &Round<'_>, titles: &[TitleId]) {
    let session = &round.visit.session;
    let is_of_titles = |name: &str| titles.iter().any(|title| name.contains(title.as_str()));
    if let Err(error) = session.stored().forget(is_of_titles).await {
        tracing::debug!(channel = %session.channel.name, %error, "an old viewing stays in the store");
    }
}

fn proposal(round: &Round<'_>, snapshot: &Snapshot) -> Joined {
    let Visit { session, stream, view, resume } = round.visit;
    let policy = round.visit.viewing_policy(snapshot);
    let (rules, is_filled) = (&policy.settings.rules, policy.action == Action::Fill);
    let Some(window) = snapshot.window else {
        let resume = resume.filter(|_| rules.output.allows(OutputChoice::Resume));
        let resumed_at = resume.filter(|&time| time > Time::ZERO).map(|time| snapshot.start() + time);
        // The only use of a call about a pre-roll that is left out is a VMAP in its answer.
        let may_get_vmap =
            session.channel.speaks_vmap.load(Relaxed) || !session.channel.has_heard_ad_server.load(Relaxed);
        let asks = is_filled && rules.ads.vast.is_some() && (resumed_at.is_none() || may_get_vmap);
        return Joined::on_demand(snapshot, asks, resumed_at, clock::now());
    };
    // A guided MPD is the same for all: it offers each break in the window, and has no pre-roll.
    let (is_guided, starts_over) = (session.profile.form.is_guided(), stream.identity.is_time_window());
    let ads_from = match rules.breaks.behind_live_edge {
        _ if is_guided || starts_over => window.start,
        BehindLiveEdge::Ads => window.start,
        BehindLiveEdge::Content => window.edge,
    };
    let mut join = LiveJoin {
        epoch: view.epoch,
        ads_from,
        window_start: window.start,
        edge: window.edge,
        suppressed: None,
    };
    let may_suppress = !is_guided && rules.output.allows(OutputChoice::Suppression);
    if let Some(suppression) = session.profile.suppression.as_ref().filter(|_| may_suppress) {
        suppression.apply(&mut join, &window);
    }
    let is_blacked_out = snapshot.blackouts.iter().any(|blackout| {
        let is_near = blackout.span.opening.is_some() && blackout.span.expected_end() > window.start;
        is_near && blackout.terms.hold_for(&session.profile.facts)
    });
    // A live pre-roll replaces the content at the edge, where a viewer who starts over is not.
    let has_preroll = is_filled && !is_guided && !starts_over && !is_blacked_out;
    let longest = rules.preroll.as_ref().map(|preroll| preroll.max_duration.0);
    let preroll = longest.filter(|&longest| has_preroll && longest > Time::ZERO);
    let mut joined = Joined::live(join, snapshot, preroll, clock::now());
    if session.profile.form.is_hls {
        joined.hls_anchor = Anchor::of(snapshot).map(Box::new);
    }
    joined
}

/// Gives how another replica joined, if it was first. A VMAP's answers are stored in the same write,
/// so that no replica finds its breaks without them.
async fn offer_to_replicas(round: &Round<'_>) -> Option<Joined> {
    let (session, field) = (&round.visit.session, Field::Joined(&round.visit.stream.title));
    if !session.channel.services.store.is_shared() {
        return None;
    }
    let (own, answers) = round.visit.with_title(|title| {
        let has_vmap = title.viewing.standing() == Standing::Scheduled;
        (store::pack(&title.viewing.joined), if has_vmap { write_back::answers(title) } else { Vec::new() })
    })?;
    let mut fields = vec![(field.name(), own.clone())];
    fields.extend(answers);
    match session.stored().put_named_if(&[(field, None)], fields).await {
        Ok(Some([Some(first)])) if first != own => session.stored().unpack(field, &first),
        Ok(_) => None,
        Err(error) => {
            session.note_failed_write(&error);
            None
        }
    }
}

async fn ask_about_title(round: &Round<'_>, snapshot: &Arc<Snapshot>, waiting: Waiting) {
    let speaks_vmap = &round.visit.session.channel.speaks_vmap;
    let ids = round.due_ids();
    // One call serves a whole title if the answer is a VMAP, so the others wait to see.
    let (first, rest) = ids.split_at(if speaks_vmap.load(Relaxed) { ids.len().min(1) } else { ids.len() });
    let vmap = match round.ask(first, waiting).await {
        None => round.ask(rest, waiting).await,
        vmap => vmap,
    };
    if vmap.is_some()
        || ids.iter().any(|&id| round.response(id).is_some_and(|response| !response.answer.ads.is_empty()))
    {
        round.visit.session.channel.has_heard_ad_server.store(true, Relaxed);
    }
    if let Some(vmap) = vmap {
        speaks_vmap.store(true, Relaxed);
        follow_vmap(round, &vmap, snapshot, waiting.deadline).await;
    } else if speaks_vmap.load(Relaxed) {
        let has_ads =
            |id: &BreakId| round.response(*id).is_some_and(|response| !response.answer.ads.is_empty());
        speaks_vmap.store(!ids.iter().any(has_ads), Relaxed);
    }
    if round.visit.with_viewing(|viewing, snapshot| viewing.breaks(snapshot).next().is_some()) == Some(true) {
        let start = snapshot.mpd.periods.first().map_or(Time::ZERO, |period| period.start);
        let length = (snapshot.grid.edge() - start).to_std();
        round.sessions.keep_for(&round.visit.session, length.min(LONGEST_STAY));
    }
}

async fn follow_vmap(round: &Round<'_>, vmap: &Vmap, snapshot: &Arc<Snapshot>, deadline: Instant) {
    let policy = round.visit.viewing_policy(snapshot);
    let call = AdCall { visit: round.visit, policy: &policy };
    let (mut added, mut answers) = (Vec::new(), Vec::new());
    let (answered, warnings) = call.follow_vmap(vmap, snapshot, deadline).await;
    for (subject, response) in answered {
        answers.push((subject.ad_break.id, Arc::new(response)));
        if subject.scope == Scope::Vmap {
            added.push(subject.ad_break);
        }
    }
    round.visit.hear(TitleEvent::Scheduled { added, answers, warnings });
}
