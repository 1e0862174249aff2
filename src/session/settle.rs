//! The slow path of a request: join a title, and decide the breaks that have begun.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::accounts;
use super::ad_call::{AdCall, MAX_BREAKS, Vmap};
use super::ask::{Asker, Waiting};
use super::decide::{Decider, Offered, Outcome};
use super::decision::AdResponse;
use super::directory::Sessions;
use super::recall::{self, Unrestored};
use super::state::Playing;
use super::stored::{Field, Fields};
use super::visit::{BreakContext, SessionError, Visit, policy};
use crate::channel::rules::BehindLiveEdge;
use crate::channel::{BreakName, Push, Settings};
use crate::format::reason::Reason;
use crate::format::time::Time;
use crate::platform::{clock, store};
use crate::splice::Snapshot;
use crate::splice::breaks::BreakId;
use crate::splice::viewing::{Attempt, Event, Joined, LiveJoin, Progress, Scope, Viewing, Wait};

/// How long a decision waits for a creative that is not at hand, once the ad server's time is up.
const CREATIVE_WAIT: Duration = Duration::from_millis(400);
const LONGEST_STAY: Duration = Duration::from_secs(6 * 3600);

/// Leaves the session with nothing to decide in the visit's view.
pub(super) async fn settle(visit: Visit, sessions: Sessions) -> Result<(), SessionError> {
    let _gate = visit.session.gate.lock().await;
    let settings = visit.session.channel.settings.load_full();
    let deadline = Instant::now() + settings.rules.ads.timeout.std();
    let mut settling = Settling::new(&visit, &sessions, settings);
    // Another request may have done the work while this one waited at the gate.
    if settling.due().is_some_and(|due| due.is_empty()) {
        return Ok(());
    }
    settling.read_store().await;
    settling.leave_old_timeline().await?;
    let is_first_request = visit.with_title(|_| ()).is_none();
    if is_first_request {
        settling.join(deadline).await?;
    } else {
        settling.take_in_breaks().await;
        if settling.settings.rules.ads.wait_without_notice {
            settling.ask(&settling.due_ids(), Waiting { wait: Wait::StreamBreaks, deadline }).await;
        }
    }
    let soon = Instant::now() + CREATIVE_WAIT;
    let deadline = if is_first_request { deadline.max(soon) } else { soon };
    let due = settling.due().unwrap_or_default();
    join_all(due.iter().map(|subject| settling.decide(subject, deadline)).collect::<Vec<_>>()).await;
    Ok(())
}

/// Decides the guided break whose pod the player has asked for, unless some replica has.
pub(super) async fn settle_pod(visit: Visit, sessions: Sessions, subject: BreakContext) {
    let _gate = visit.session.gate.lock().await;
    let (id, settings) = (subject.ad_break.id, visit.session.channel.settings.load_full());
    let deadline = Instant::now() + settings.rules.ads.timeout.std();
    let mut settling = Settling::new(&visit, &sessions, settings);
    settling.read_store().await;
    settling.take_in_breaks().await;
    if visit.session.decision(&visit.stream.break_name(id)).is_some() {
        return;
    }
    if settling.unrestored.iter().all(|(other, _)| *other != id) {
        settling.ask(&[id], Waiting { wait: Wait::Pod(id), deadline }).await;
    }
    settling.decide(&subject, deadline.max(Instant::now() + CREATIVE_WAIT)).await;
}

struct Settling<'a> {
    visit: &'a Visit,
    sessions: &'a Sessions,
    settings: Arc<Settings>,
    /// `None` while the store is away.
    stored: Option<Fields>,
    unrestored: Unrestored,
}

impl<'a> Settling<'a> {
    fn new(visit: &'a Visit, sessions: &'a Sessions, settings: Arc<Settings>) -> Self {
        Self { visit, sessions, settings, stored: None, unrestored: Vec::new() }
    }

    /// The breaks that must be decided now. `None` if the title has yet to be joined.
    fn due(&self) -> Option<Vec<BreakContext>> {
        let policy = policy(&self.settings, Wait::Never);
        self.visit.with_viewing(|viewing, snapshot| {
            let begun = viewing.next(snapshot, policy, clock::now()).map(|(scoped, _)| scoped);
            let begun = begun.filter(|scoped| scoped.ad_break.opening.is_some());
            begun.map(|scoped| BreakContext::new(scoped, snapshot)).collect()
        })
    }

    /// Those of [`Settling::due`] that the ad server may be asked about.
    fn due_ids(&self) -> Vec<BreakId> {
        let due =
            self.due().unwrap_or_default().into_iter().filter(|subject| !subject.ad_break.is_blackout());
        let ids = due.map(|subject| subject.ad_break.id);
        ids.filter(|id| self.unrestored.iter().all(|(other, _)| other != id)).take(MAX_BREAKS).collect()
    }

    async fn read_store(&mut self) {
        let session = &self.visit.session;
        let stored = session.stored();
        let (fields, ()) = tokio::join!(stored.all(), session.channel.board.sync_if_old());
        self.stored = fields.ok();
        if let Some(fields) = &self.stored {
            recall::take_in_title(self.visit, fields);
        }
    }

    async fn take_in_breaks(&mut self) {
        if let Some(fields) = &self.stored {
            self.unrestored = recall::take_in_breaks(self.visit, fields).await;
        }
    }

    /// Drops a viewing whose timeline has gone, or refuses its player.
    async fn leave_old_timeline(&mut self) -> Result<(), SessionError> {
        let Visit { session, stream, view } = self.visit;
        let lost = self
            .visit
            .with_title(|title| title.renderer(view).is_none().then_some(title.viewing.joined.live));
        let Some(Some(joined_live)) = lost else { return Ok(()) };
        // Its player holds later times than the stream now has. In time the id is free to start anew.
        let idle = Time::from(session.channel.services.session_idle);
        if joined_live.is_some() && view.restarted.is_some_and(|at| Time::between(at, clock::now()) < idle) {
            return Err(SessionError::Restarted);
        }
        session.titles.lock().retain(|title| title.id != stream.title);
        if let Some(fields) = &mut self.stored {
            *fields = Fields::default();
        }
        if let Err(error) = session.stored().forget(|name| name.contains(stream.title.as_str())).await {
            tracing::debug!(channel = %session.channel.name, %error, "an old viewing stays in the store");
        }
        Ok(())
    }

    /// A session's first request for a title, which waits for the ad server.
    async fn join(&mut self, deadline: Instant) -> Result<(), SessionError> {
        let visit = self.visit;
        let snapshot = visit.view.current().ok_or(SessionError::Interrupted)?;
        visit.begin(self.joining(snapshot));
        self.take_in_breaks().await;
        let waiting = Waiting { wait: Wait::AllBreaks, deadline };
        if snapshot.window.is_some() {
            self.ask(&self.due_ids(), waiting).await;
        } else {
            self.ask_about_title(snapshot, waiting).await;
        }

        // Only now, so that a request that races this one on another replica also waits for the answers.
        let field = Field::Joined(&visit.stream.title);
        let own = visit.with_title(|title| store::pack(&title.viewing.joined)).unwrap_or_default();
        if let Ok(Some(first)) = visit.session.first_write(field, &own).await
            && let Some(first) = visit.session.stored().unpack(field, &first)
        {
            visit.with_title(|title| title.viewing.joined = first);
            self.read_store().await;
            self.take_in_breaks().await;
        }
        Ok(())
    }

    fn joining(&self, snapshot: &Snapshot) -> Joined {
        let rules = &self.settings.rules;
        let Some(window) = snapshot.window else {
            return Joined::on_demand(snapshot, rules.ads.vast.is_some());
        };
        // A guided MPD is the same for all: it offers each break in the window, and has no pre-roll.
        let is_guided = self.visit.session.profile.form.is_guided();
        let ads_from = match rules.breaks.behind_live_edge {
            _ if is_guided => window.start,
            BehindLiveEdge::Ads => window.start,
            BehindLiveEdge::Content => window.edge,
        };
        let join = LiveJoin { epoch: self.visit.view.epoch, ads_from, window_start: window.start };
        let preroll = if is_guided { None } else { rules.preroll.as_ref() };
        Joined::live(join, snapshot, preroll.map(|preroll| preroll.max_duration.0))
    }

    async fn ask_about_title(&self, snapshot: &Arc<Snapshot>, waiting: Waiting) {
        let speaks_vmap = &self.visit.session.channel.speaks_vmap;
        let ids = self.due_ids();
        // One call serves a whole title if the answer is a VMAP, so the others wait to see.
        let (first, rest) =
            ids.split_at(if speaks_vmap.load(Relaxed) { ids.len().min(1) } else { ids.len() });
        let vmap = match self.ask(first, waiting).await {
            None => self.ask(rest, waiting).await,
            vmap => vmap,
        };
        if let Some(vmap) = vmap {
            speaks_vmap.store(true, Relaxed);
            self.follow_vmap(&vmap, snapshot, waiting.deadline).await;
        } else if speaks_vmap.load(Relaxed) {
            let has_ads =
                |id: &BreakId| self.response(*id).is_some_and(|response| !response.answer.ads.is_empty());
            speaks_vmap.store(!ids.iter().any(has_ads), Relaxed);
        }
        if self.visit.with_viewing(|viewing, snapshot| viewing.breaks(snapshot).next().is_some())
            == Some(true)
        {
            let start = snapshot.mpd.periods.first().map_or(Time::ZERO, |period| period.start);
            let length = (snapshot.grid.edge() - start).to_std();
            self.sessions.keep_for(&self.visit.session, length.min(LONGEST_STAY));
        }
    }

    async fn follow_vmap(&self, vmap: &Vmap, snapshot: &Arc<Snapshot>, deadline: Instant) {
        let call = AdCall { visit: self.visit, settings: &self.settings };
        let answered = call.follow_vmap(vmap, snapshot, deadline).await;
        let added =
            answered.iter().map(|(subject, _)| subject).filter(|subject| subject.scope == Scope::Vmap);
        let mut viewing =
            Viewing::new(Joined::with_vmap(added.map(|subject| subject.ad_break.clone()).collect()));
        for (subject, response) in &answered {
            viewing.record(subject.ad_break.id, Event::Answer(Attempt::First, store::pack(response).into()));
        }
        self.visit.with_title(|title| title.viewing = viewing);
    }

    /// Asks about those breaks at once. Returns a VMAP, if that was an answer on demand.
    async fn ask(&self, ids: &[BreakId], waiting: Waiting) -> Option<Vmap> {
        let asker =
            Asker { visit: self.visit.clone(), settings: self.settings.clone(), waiting: Some(waiting) };
        let begun = ids.iter().filter_map(|&id| asker.take_next(id));
        let calls: Vec<_> = begun.map(|(subject, action)| asker.clone().pursue(subject, action)).collect();
        join_all(calls).await.into_iter().flatten().next()
    }

    async fn decide(&self, subject: &BreakContext, deadline: Instant) {
        let (visit, id) = (self.visit, subject.ad_break.id);
        let Some(opening) = &subject.ad_break.opening else { return };
        let name = visit.stream.break_name(id);
        let decide = |offered| {
            Decider { visit, settings: &self.settings, subject, opening, offered, deadline }
                .decide(self.sessions.memos())
        };
        let unrestored = self.unrestored.iter().find(|(other, _)| *other == id);
        let reason = match unrestored {
            Some(&(_, reason)) => reason,
            None => {
                let outcome = decide(self.offered(subject, &name)).await;
                let Some(first) = self.store_decision(&name, &outcome).await else {
                    return self.play(subject, &outcome);
                };
                match recall::take_in_decision(visit, id, &opening.layout, &first).await {
                    Ok(()) => return,
                    Err(reason) => reason,
                }
            }
        };
        // The stored decision stands for other replicas. This one keeps the programme playing, and says why.
        self.play(subject, &*decide(Offered::Missing(reason)).await);
    }

    /// Returns another replica's decision, if that came first.
    async fn store_decision(&self, name: &BreakName, outcome: &Outcome) -> Option<Vec<u8>> {
        let session = &self.visit.session;
        for creative in outcome.decision.creatives().collect::<Vec<_>>() {
            if let Err(error) = session.channel.services.creatives.share(creative, session.stored().ttl).await
            {
                session.note_failed_write(&error);
            }
        }
        session.first_write(Field::Decision(name), &outcome.decision.packed).await.ok()?
    }

    /// Keeps a decision that this replica made, and reports on it.
    fn play(&self, subject: &BreakContext, outcome: &Outcome) {
        let (channel, id) = (&self.visit.session.channel, subject.ad_break.id);
        self.visit.record(id, Event::Decision(Playing::new(outcome.decision.clone())));
        channel.metrics.decided(outcome.seconds);
        accounts::note_decision(self.visit, subject, &outcome.decision, &outcome.tally);
        for &reason in &outcome.reasons {
            channel.metrics.skip(reason);
            tracing::debug!(channel = %channel.name, id = %self.visit.stream.break_name(id), %reason, "an ad was skipped");
        }
        for (urls, code) in &outcome.errors {
            self.sessions.beacons().send_errors(
                urls,
                *code,
                &self.visit.context(subject),
                &self.settings.guard,
            );
        }
    }

    fn offered(&self, subject: &BreakContext, name: &BreakName) -> Offered {
        if let Some(push) = self.push(name) {
            return Offered::Push(push);
        }
        if !policy(&self.settings, Wait::Never).asks_about(subject.scoped()) {
            return Offered::Nothing;
        }
        // Replicas agree on a break that began with the store away by using only what all of them know.
        if self.visit.view.unshared.contains(&name.id) {
            return Offered::Missing(Reason::StoreUnavailable);
        }
        if let Some(response) = self.response(name.id) {
            return Offered::Response(response);
        }
        let was_unclaimed = self
            .visit
            .with_title(|title| matches!(title.viewing.progress(name.id), Some(Progress::Unclaimed { .. })));
        let is_store_at_fault = self.stored.is_none() || was_unclaimed == Some(true);
        Offered::Missing(if is_store_at_fault { Reason::StoreUnavailable } else { Reason::DecisionLate })
    }

    fn response(&self, id: BreakId) -> Option<AdResponse> {
        self.visit.with_title(|title| store::unpack(title.viewing.progress(id)?.answer()?.1).ok())?
    }

    /// The narrowest push that is for this session.
    fn push(&self, name: &BreakName) -> Option<Arc<Push>> {
        let session = &self.visit.session;
        let held = self.sessions.take_push(session, name);
        let own = held.as_deref().or_else(|| self.stored.as_ref()?.get(Field::Push(name)));
        if let Some(push) = own.and_then(|packed| session.stored().unpack(Field::Push(name), packed)) {
            return Some(push);
        }
        let has = |(key, value): (&String, &String)| {
            session
                .profile
                .params()
                .any(|(own_key, own_value)| own_key.eq_ignore_ascii_case(key) && own_value == *value)
        };
        let shared = session.channel.board.pushes(name).into_iter();
        shared.filter(|push| push.audience.iter().all(has)).max_by_key(|push| (push.audience.len(), push.at))
    }
}
