//! Carries out what the state machine wants done before a break is decided: claim, call or wait.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::accounts;
use super::ad_call::{AdCall, Called, Vmap, has_failed};
use super::decision::AdResponse;
use super::stored::Field;
use super::visit::{BreakContext, BreakEvent, Visit};
use crate::ads::Ad;
use crate::channel::{BreakName, Policy};
use crate::format::mpd::TrackLayout;
use crate::platform::{clock, store};
use crate::splice::Role;
use crate::splice::breaks::BreakId;
use crate::splice::viewing::{Action, Attempt, Event, Wait};

/// The first pause between reads of another replica's answer. Each is twice the last.
const POLL: Duration = Duration::from_millis(50);
/// The time that another replica gets to store an answer, beyond the ad server's.
const STORING: Duration = Duration::from_millis(500);

/// Asks about the breaks of one visit.
#[derive(Clone)]
pub(super) struct Asker {
    pub visit: Visit,
    /// `None` for breaks that are coming, which nobody waits for.
    pub waiting: Option<Waiting>,
}

#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub wait: Wait,
    pub deadline: Instant,
}

impl Asker {
    /// Does `action`, which has been recorded as begun, and all that follows it short of the
    /// decision. Returns a VMAP that is to schedule an on-demand title.
    pub async fn pursue(mut self, mut subject: BreakContext, mut action: Action) -> Option<Vmap> {
        let tasks = self.visit.session.channel.services.tasks.clone();
        let id = subject.ad_break.id;
        let policy = self.visit.policy(&subject);
        // A shutdown waits for a call that is claimed here, and leaves the rest to other replicas.
        let mut _claim = None;
        loop {
            let event = match action {
                Action::Claim(attempt) => {
                    if self.waiting.is_none() {
                        self.pace(&subject, &policy).await;
                        _claim = Some(tasks.token());
                        if tasks.is_closed() {
                            return None;
                        }
                    }
                    self.claim(&subject, attempt).await
                }
                Action::Call { attempt, is_early } => {
                    accounts::note_attempt(&self.visit, &subject, attempt);
                    match self.call(&subject, &policy).await {
                        Called::Ads(response) => self.share(&subject, attempt, is_early, response).await,
                        Called::Vmap(vmap) => return Some(vmap),
                    }
                }
                Action::Await(attempt) => {
                    _claim = None;
                    self.await_answer(&subject, &policy, attempt).await
                }
                Action::Decide => return None,
            };
            (subject, action) = self.record_and_take_next(id, event)?;
        }
    }

    /// Records `event`, and begins the break's next action unless that is its decision.
    fn record_and_take_next(&mut self, id: BreakId, event: BreakEvent) -> Option<(BreakContext, Action)> {
        self.visit.record(id, event);
        if self.waiting.is_none() {
            // The break may have moved, begun or gone since this visit.
            self.visit.view = self.visit.stream.health().view?;
        }
        self.take_next(id)
    }

    pub fn take_next(&self, id: BreakId) -> Option<(BreakContext, Action)> {
        let settings = self.visit.session.channel.settings.load();
        // What was begun for a coming break is finished though the break has begun since. The answer
        // is of use until the viewer's next request decides the break.
        let wait = self.waiting.map_or(Wait::AllBreaks, |waiting| waiting.wait);
        self.visit.with_current_title(|title, snapshot| {
            let (viewing, asking) = (&mut title.viewing, title.policies.asking(&settings, wait));
            let (scoped, action) =
                viewing.next(snapshot, asking, clock::now()).find(|(scoped, _)| scoped.ad_break.id == id)?;
            if action == Action::Decide {
                return None;
            }
            let subject = BreakContext::new(scoped, snapshot);
            viewing.record(id, Event::Began(action));
            Some((subject, action))
        })?
    }

    fn name(&self, subject: &BreakContext) -> BreakName {
        self.visit.stream.break_name(subject.ad_break.id)
    }

    /// When the answer is needed.
    fn due(&self, subject: &BreakContext) -> Instant {
        match self.waiting {
            Some(waiting) => waiting.deadline,
            None => Instant::now() + (subject.ad_break.start() - subject.snapshot.grid.edge()).to_std(),
        }
    }

    /// A crowd too large for the pace is spread over half the time that can be spared.
    async fn pace(&self, subject: &BreakContext, policy: &Policy) {
        let now = Instant::now();
        let spread = self.due(subject).saturating_duration_since(now + timeout(policy)) / 2;
        if self.visit.session.channel.services.call_pace.turn(now + spread).await.is_err() {
            tokio::time::sleep(spread.mul_f64(fastrand::f64())).await;
        }
    }

    async fn claim(&self, subject: &BreakContext, attempt: Attempt) -> BreakEvent {
        // The first answer may have reached the store after this replica gave up on it.
        if attempt == Attempt::Second
            && let Some(event @ Event::Answer(..)) = self.read_answer(subject, Attempt::First).await
        {
            return event;
        }
        match self.visit.session.claim(Field::Ask(&self.name(subject), attempt)).await {
            Ok(true) => Event::ClaimWon(attempt),
            Ok(false) => Event::ClaimLost(attempt),
            // With the store away no replica calls, since none could share the answer.
            Err(_) => Event::ClaimFailed(attempt, clock::now()),
        }
    }

    async fn call(&self, subject: &BreakContext, policy: &Policy) -> Called {
        let call = AdCall { visit: &self.visit, policy };
        let deadline = self.waiting.map(|waiting| waiting.deadline);
        // The latest start leaves the ad server half its time.
        let last_turn = self.due(subject) - timeout(policy) / 2;
        match call.call(subject, last_turn, deadline).await {
            Called::Vmap(vmap) if subject.snapshot.window.is_some() => {
                let deadline = deadline.unwrap_or(Instant::now() + timeout(policy));
                Called::Ads(call.first_pod(&vmap, subject, deadline).await)
            }
            Called::Vmap(vmap) if self.visit.session.profile.form.is_guided() => {
                let deadline = deadline.unwrap_or(Instant::now() + timeout(policy));
                Called::Ads(call.pod_at(&vmap, subject, deadline).await)
            }
            called => called,
        }
    }

    async fn share(
        &self,
        subject: &BreakContext,
        attempt: Attempt,
        is_early: bool,
        mut response: AdResponse,
    ) -> BreakEvent {
        response.is_early_failure = is_early && has_failed(&response.answer);
        load_ads(&self.visit, subject, &response);
        if self.visit.session.channel.services.store.is_shared() {
            let (name, packed) = (self.name(subject), store::pack(&response));
            // If this fails, the answer is written back with the session.
            let _ = self.visit.session.first_write(Field::Answer(&name, attempt), &packed).await;
        }
        answer_event(attempt, response)
    }

    /// This replica may be the one to decide, perhaps with the store away by then.
    async fn await_answer(&self, subject: &BreakContext, policy: &Policy, attempt: Attempt) -> BreakEvent {
        let (session, call) = (&self.visit.session, timeout(policy) + STORING);
        let deadline = match self.waiting {
            Some(waiting) => waiting.deadline,
            // The other replica's call may be waiting for its turn.
            None if policy.settings.rate_limit.is_some() => self.due(subject) + call,
            None => Instant::now() + call,
        };
        let mut pause = POLL;
        loop {
            if let Some(event) = self.read_answer(subject, attempt).await {
                return event;
            }
            if Instant::now() >= deadline || !session.channel.services.store.is_up_at(session.slot) {
                return Event::NoAnswer(attempt);
            }
            tokio::time::sleep_until(deadline.min(Instant::now() + pause)).await;
            pause *= 2;
        }
    }

    async fn read_answer(&self, subject: &BreakContext, attempt: Attempt) -> Option<BreakEvent> {
        let (stored, name) = (self.visit.session.stored(), self.name(subject));
        let field = Field::Answer(&name, attempt);
        let packed = stored.get(field).await.ok()??;
        let Some(response) = stored.unpack(field, &packed) else { return Some(Event::NoAnswer(attempt)) };
        load_ads(&self.visit, subject, &response);
        Some(answer_event(attempt, response))
    }
}

fn timeout(policy: &Policy) -> Duration {
    policy.settings.rules.ads.timeout.std()
}

/// Starts to fetch or condition the creatives of a coming break.
pub(super) fn load_ads(visit: &Visit, subject: &BreakContext, response: &AdResponse) {
    let (mpd, answer) = (&subject.snapshot.mpd, &response.answer);
    let Some(period) = mpd.periods.get(mpd.period_at(subject.ad_break.start())) else { return };
    if subject.ad_break.opening.is_some() || answer.ads.is_empty() {
        return;
    }
    let layout = Arc::new(TrackLayout::of(period, true));
    let ads: Vec<Ad> = answer.ads.iter().chain(&answer.spares).cloned().collect();
    let (visit, subject) = (visit.clone(), subject.clone());
    tokio::spawn(async move {
        // A deadline that has passed starts each fetch and waits for none. A decision reports what failed.
        let policy = visit.policy(&subject);
        let loader = visit.loader(&subject, &policy, Instant::now());
        loader.load(ads.iter().map(|ad| (Role::Ad, ad)).collect(), &layout).await;
    });
}

pub(super) fn answer_event(attempt: Attempt, response: AdResponse) -> BreakEvent {
    if response.is_early_failure {
        Event::EarlyFailure(response.into())
    } else {
        Event::Answer(attempt, response.into())
    }
}
