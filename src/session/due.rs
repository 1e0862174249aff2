//! The slow path of a request: decide the breaks that have begun.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::ask::Waiting;
use super::decide::{Decider, Outcome};
use super::directory::Sessions;
use super::gates::Work;
use super::offer::{Offered, Sources};
use super::pushes::{PackedPush, Verdict};
use super::round::Round;
use super::state::Playing;
use super::stored::Field;
use super::visit::{BreakContext, SessionError, Visit};
use super::{accounts, join, policies, restore, write_back};
use crate::channel::rules::Action;
use crate::channel::{BreakName, Policy};
use crate::format::reason::Reason;
use crate::splice::breaks::Source;
use crate::splice::viewing::{Event, Progress, Scope, Wait};

/// How long a decision waits for a creative that is not at hand, once the ad server's time is up.
const CREATIVE_WAIT: Duration = Duration::from_millis(400);
/// How often one break is decided anew for pushes that keep coming.
const MAX_TRIES: usize = 8;

/// Leaves the session with nothing to decide in the visit's view.
pub(super) async fn decide_due_breaks(visit: Visit, sessions: Sessions) -> Result<(), SessionError> {
    let _turn = visit.session.gates.wait_for(Work::Title(visit.stream.title.clone())).await;
    let mut round = Round::new(&visit, &sessions);
    let began = Instant::now();
    // Another request may have done the work while this one waited at the gate.
    let is_ready = round.has_joined() && round.due().iter().all(|subject| has_all_it_needs(&round, subject));
    if !is_ready {
        round.read_store().await;
        join::leave_old_timeline(&mut round).await?;
    }
    let is_first_request = !round.has_joined();
    if is_first_request {
        join::join(&mut round, began).await?;
    } else if !is_ready {
        round.restore_breaks().await;
        // A break that an operator starts now has no notice either.
        let waits = |subject: &BreakContext| {
            subject.ad_break.signal.source == Source::Scheduled
                || visit.policy(subject).settings.rules.ads.wait_without_notice
        };
        if round.due().iter().any(waits) {
            let waiting = Waiting { wait: Wait::StreamBreaks, deadline: round.deadline(began) };
            round.ask(&round.due_ids(), waiting).await;
        }
    }
    let soon = Instant::now() + CREATIVE_WAIT;
    round.is_refresh = !is_first_request && visit.view.live.is_some();
    let deadline = if round.is_refresh { soon } else { round.deadline(began).max(soon) };
    let mut due = round.due();
    due.sort_by_key(|subject| subject.ad_break.start());
    if due.iter().any(|subject| visit.policy(subject).settings.rules.ads.repeat_after.is_some()) {
        // What one break plays rules out ads for the next.
        for subject in &due {
            decide(&round, subject, deadline.max(Instant::now() + CREATIVE_WAIT / 4)).await?;
        }
        return Ok(());
    }
    join_all(due.iter().map(|subject| decide(&round, subject, deadline)).collect::<Vec<_>>())
        .await
        .into_iter()
        .collect()
}

fn asks_about(policy: &Policy, subject: &BreakContext) -> bool {
    policies::asking(&policy.settings, policy.action, Wait::Never).asks_about(subject.scoped())
}

/// Whether the break can be decided without reading the session from the store. The write that
/// decides it will show another replica's decision, or a push.
fn has_all_it_needs(round: &Round<'_>, subject: &BreakContext) -> bool {
    let id = subject.ad_break.id;
    let is_answered =
        round.visit.with_title(|title| matches!(title.viewing.progress(id), Some(Progress::Answered(..))));
    let policy = round.visit.policy(subject);
    let needs_store = policy.settings.rules.ads.repeat_after.is_some()
        || !round.visit.stream.identity.other_titles().is_empty();
    // Of a break that is over, the store may have only where the content resumed.
    subject.ad_break.end.is_none()
        && !needs_store
        && (is_answered == Some(true) || !asks_about(&policy, subject))
}

/// Decides the guided break whose pod the player has asked for, unless some replica has.
pub(super) async fn decide_pod(
    visit: Visit,
    sessions: Sessions,
    subject: BreakContext,
) -> Result<(), SessionError> {
    let (id, name) = (subject.ad_break.id, visit.stream.break_name(subject.ad_break.id));
    let _turn = visit.session.gates.wait_for(Work::Pod(name.clone())).await;
    let mut round = Round::new(&visit, &sessions);
    let deadline = Instant::now() + visit.policy(&subject).settings.rules.ads.timeout.std();
    round.read_store().await;
    round.restore_breaks().await;
    if visit.session.decision(&name).is_none() && round.unrestored.iter().all(|(other, _)| *other != id) {
        round.ask(&[id], Waiting { wait: Wait::Pod(id), deadline }).await;
    }
    decide(&round, &subject, deadline.max(Instant::now() + CREATIVE_WAIT)).await
}

async fn decide(round: &Round<'_>, subject: &BreakContext, deadline: Instant) -> Result<(), SessionError> {
    let (visit, id) = (round.visit, subject.ad_break.id);
    let (Some(opening), name) = (&subject.ad_break.opening, visit.stream.break_name(id)) else {
        return Ok(());
    };
    if visit.session.decision(&name).is_some() {
        return Ok(());
    }
    let mut policy = visit.policy(subject);
    // It was asked about only in case the answer was a VMAP.
    if subject.scope == Scope::TitlePreroll
        && visit.with_title(|title| title.viewing.joined.resumed_at.is_some()) == Some(true)
    {
        policy.action = Action::Content;
    }
    let policy = &policy;
    // With nothing to show instead, an audience's blackout is not decided, and its viewer gets no MPD.
    let must_cover = subject.snapshot.find_blackout(id).is_some_and(|own| subject.snapshot.needs_slate(own));
    let covered = |outcome: Arc<Outcome>| {
        let is_making_black =
            subject.ad_break.is_blackout() && outcome.reasons.contains(&Reason::Conditioning);
        if (must_cover || is_making_black) && outcome.decision.pod.slate.is_none() {
            Err(SessionError::BlackedOut)
        } else {
            Ok(outcome)
        }
    };
    // The ad server may have used up the time, so a push has its own. Pushes that keep coming share it.
    let push_wait = if round.is_refresh { CREATIVE_WAIT } else { policy.settings.rules.ads.timeout.std() };
    let mut push_deadline: Option<Instant> = None;
    let mut work_out = |offered| {
        let deadline = match offered {
            Offered::Push(_) => *push_deadline.get_or_insert(deadline.max(Instant::now() + push_wait)),
            _ => deadline,
        };
        Decider { visit, policy, subject, opening, offered, deadline }.decide(round.sessions.memos())
    };
    let mut failure = round.unrestored.iter().find(|(other, _)| *other == id).map(|&(_, reason)| reason);
    let mut own_push: Option<PackedPush> = round.stored.get(Field::Push(&name)).map(Into::into);
    let board = &visit.session.channel.board;
    let was_asked = accounts::was_asked(visit, subject);
    for _ in 0..MAX_TRIES {
        if failure.is_some() {
            break;
        }
        let offered = offer(round, subject, policy, &name, own_push.as_deref());
        let outcome = covered(work_out(offered.clone()).await)?;
        share_creatives(round, &outcome).await;
        // Last, since the ad call and the creatives can take seconds.
        board.sync_if_old().await;
        if offer(round, subject, policy, &name, own_push.as_deref()).overrules(&offered) {
            continue;
        }
        let (packed, play) = (|| outcome.decision.packed(), || play(round, subject, &outcome));
        match round.sessions.pushes().decide(&visit.session, &name, own_push.as_deref(), packed, play).await {
            Verdict::Won => {
                report(round, subject, policy, &outcome, was_asked);
                return Ok(());
            }
            Verdict::Pushed(push) => own_push = push,
            Verdict::Lost(first) => match restore::restore_decision(visit, id, &opening.layout, &first).await
            {
                Ok(()) => return Ok(()),
                Err(reason) => failure = Some(reason),
            },
        }
    }
    // A stored decision stands for other replicas. This one keeps the programme playing, and says why.
    let outcome = covered(work_out(Offered::Missing(failure.unwrap_or(Reason::DecisionLate))).await)?;
    play(round, subject, &outcome);
    report(round, subject, policy, &outcome, was_asked);
    Ok(())
}

fn offer(
    round: &Round<'_>,
    subject: &BreakContext,
    policy: &Policy,
    name: &BreakName,
    own_push: Option<&[u8]>,
) -> Offered {
    let Visit { session, stream, view, .. } = round.visit;
    let params = || session.profile.audience();
    let was_unclaimed = round
        .visit
        .with_title(|title| matches!(title.viewing.progress(name.id), Some(Progress::Unclaimed { .. })));
    let other = round.sessions.pushes().under_other_title(session, &stream.identity, name.id, &round.stored);
    let own_push = own_push.or(other.as_deref());
    let sources = Sources {
        // No push shows the programme in a blackout.
        own_push: own_push
            .filter(|_| !subject.ad_break.is_blackout())
            .and_then(|packed| session.stored().unpack(Field::Push(name), packed)),
        shared_push: session.channel.board.push_for((&stream.identity, &subject.snapshot), name.id, params),
        action: policy.action,
        has_ad_server: asks_about(policy, subject),
        response: round.response(name.id),
        is_past_cap: subject.snapshot.window.is_none()
            && round.visit.with_title(|title| title.viewing.progress(name.id).is_none()) == Some(true),
        is_unshared: view.unshared.contains(&name.id),
        has_store_failed: round.is_store_away || was_unclaimed == Some(true),
    };
    sources.choose()
}

/// Before the decision is stored, so that no replica finds it without its creatives.
async fn share_creatives(round: &Round<'_>, outcome: &Outcome) {
    let session = &round.visit.session;
    for creative in outcome.decision.creatives().collect::<Vec<_>>() {
        if let Err(error) = session.channel.services.creatives.share(creative, session.stored().ttl).await {
            session.note_failed_write(&error);
        }
    }
}

fn play(round: &Round<'_>, subject: &BreakContext, outcome: &Outcome) {
    round.visit.record(subject.ad_break.id, Event::Decision(Playing::new(Arc::clone(&outcome.decision))));
}

/// Counts a decision that this replica made, and tells the ad server of the ads that cannot play.
fn report(round: &Round<'_>, subject: &BreakContext, policy: &Policy, outcome: &Outcome, was_asked: bool) {
    let (visit, channel) = (round.visit, &round.visit.session.channel);
    if was_asked {
        accounts::note_reached(visit, subject, &outcome.decision);
    }
    channel.metrics.decided(outcome.seconds);
    accounts::note_decision(visit, subject, policy, &outcome.decision, &outcome.tally);
    for &reason in &outcome.reasons {
        channel.metrics.skip(reason);
        let id = visit.stream.break_name(subject.ad_break.id);
        tracing::debug!(channel = %channel.name, %id, %reason, "an ad was skipped");
    }
    for (urls, code) in &outcome.errors {
        round.sessions.beacons().send_errors(
            urls,
            *code,
            &visit.context(subject, policy),
            &policy.settings.guard,
        );
    }
    if policy.settings.rules.ads.repeat_after.is_some() && !outcome.decision.pod.ads.is_empty() {
        let at = visit.plays_at(subject);
        visit.session.history.lock().add(&outcome.decision.pod, at);
        write_back::save_history(&visit.session);
    }
    if subject.snapshot.window.is_none() {
        // Most of a title's breaks are a long way off.
        outcome.decision.pack_away();
    }
}
