//! Asking the ad server, once for each session and break.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::Visit;
use super::decision::Pulled;
use super::stored::Field;
use super::viewing::Progress;
use crate::ads::{Answer, Context, Reply};
use crate::channel::Settings;
use crate::channel::rules::UrlTemplate;
use crate::format::mpd::Shape;
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::format::vast::{AdBreak, AdData};
use crate::platform::store;
use crate::splice::Snapshot;
use crate::splice::breaks::{self, Break, Mode, Signal, Source};

/// The most breaks of one title that are asked about.
pub(super) const MAX_BREAKS: usize = 100;
const POLL: Duration = Duration::from_millis(50);

/// One round of asking.
#[derive(Clone)]
pub(super) struct Asker {
    pub visit: Visit,
    pub snapshot: Arc<Snapshot>,
    pub settings: Arc<Settings>,
}

enum Asked {
    Ads(Pulled),
    /// The URL asked, and the VMAP's breaks.
    Schedule(Option<String>, Vec<AdBreak>),
}

fn nothing(skip: Skip) -> Answer {
    Answer { skips: vec![skip], ..Answer::default() }
}

impl Asker {
    /// Asks about a live break that is coming, in the background.
    pub fn ask_ahead(&self, at: Break, template: UrlTemplate) {
        let asker = self.clone();
        let notice = (at.start() - self.snapshot.grid.edge()).to_std();
        tokio::spawn(async move {
            let services = &asker.visit.session.channel.services;
            let (timeout, began) = (asker.settings.rules.ads.timeout.std(), Instant::now());
            // A crowd too large for the pace is spread over half the time that can be spared.
            let spread = notice.saturating_sub(timeout) / 2;
            if services.pace.turn(began + spread).await.is_err() {
                tokio::time::sleep(spread.mul_f64(fastrand::f64())).await;
            }
            // A shutdown waits for a call that is claimed here, and leaves the rest to other replicas.
            let claiming = services.tasks.token();
            if services.tasks.is_closed() {
                return;
            }
            let last_turn = asker.last_turn(began + notice);
            let pulled = if asker.claim(&at).await {
                let asked = asker.call(&at, &template, last_turn, None).await;
                let pulled = asker.first_source(asked, &at, Instant::now() + timeout).await;
                asker.share(&at, &pulled).await;
                Some(pulled)
            } else {
                drop(claiming);
                // This replica may be the one to decide, perhaps with the store away by then.
                asker.await_answer(&at, last_turn.max(Instant::now() + timeout)).await
            };
            if let Some(pulled) = pulled {
                asker.visit.viewing(|viewing| {
                    viewing.record(at.id, Progress::Asked(Some(store::pack(&pulled).into())))
                });
                asker.prepare(&at, &pulled).await;
            }
        });
    }

    /// Asks about a live break that has begun, for a viewer who waits.
    pub async fn ask_now(&self, at: &Break, template: &UrlTemplate, deadline: Instant) -> Option<Pulled> {
        if !self.claim(at).await {
            return self.await_answer(at, deadline).await;
        }
        let asked = self.call(at, template, self.last_turn(deadline), Some(deadline)).await;
        let pulled = self.first_source(asked, at, deadline).await;
        self.share(at, &pulled).await;
        Some(pulled)
    }

    /// Asks about an on-demand title. Returns each break with its answer; a VMAP can add breaks.
    pub async fn ask_title(
        &self,
        breaks: Vec<Break>,
        template: &UrlTemplate,
        deadline: Instant,
    ) -> Vec<(Break, Pulled)> {
        let speaks_vmap = &self.visit.session.channel.speaks_vmap;
        let mut answers = Vec::new();
        let (first, rest) =
            breaks.split_at(if speaks_vmap.load(Relaxed) { breaks.len().min(1) } else { breaks.len() });
        for round in [first, rest] {
            let calls = round.iter().map(|at| self.ask_on_demand(at, template, deadline));
            for (at, asked) in round.iter().zip(join_all(calls.collect::<Vec<_>>()).await) {
                match asked {
                    Some(Asked::Schedule(url, schedule)) => {
                        speaks_vmap.store(true, Relaxed);
                        return self.follow_schedule(url, &schedule, deadline).await;
                    }
                    Some(Asked::Ads(pulled)) => {
                        speaks_vmap.fetch_and(pulled.answer.ads.is_empty(), Relaxed);
                        answers.push((at.clone(), pulled));
                    }
                    None => {}
                }
            }
        }
        answers
    }

    async fn ask_on_demand(&self, at: &Break, template: &UrlTemplate, deadline: Instant) -> Option<Asked> {
        if !self.claim(at).await {
            return self.await_answer(at, deadline).await.map(Asked::Ads);
        }
        let asked = self.call(at, template, self.last_turn(deadline), Some(deadline)).await;
        if let Asked::Ads(pulled) = &asked {
            self.share(at, pulled).await;
        }
        Some(asked)
    }

    /// A VMAP break takes the title's own break where there is one, and is otherwise inserted.
    async fn follow_schedule(
        &self,
        url: Option<String>,
        schedule: &[AdBreak],
        deadline: Instant,
    ) -> Vec<(Break, Pulled)> {
        let snapshot = &self.snapshot;
        let first = snapshot.mpd.periods.first().map_or(Time::ZERO, |period| period.start);
        let own: Vec<Time> = snapshot.breaks.iter().map(|at| at.start() - first).collect();
        let times = schedule.iter().flat_map(|entry| {
            entry.times(snapshot.grid.edge() - first, &own).into_iter().map(move |time| (time, entry))
        });
        let mut placed: Vec<(Break, Vec<&AdBreak>)> = Vec::new();
        for (time, entry) in times.take(MAX_BREAKS) {
            let Some(point) = insertion_point(snapshot, first + time) else { continue };
            let covers =
                |at: &&Break| (at.start()..=at.expected_end()).contains(&point.start()) || at.id == point.id;
            let at = snapshot.breaks.iter().find(covers).cloned();
            let Some(at) = at.or(Some(point).filter(|_| snapshot.options.mode != Mode::Replace)) else {
                continue;
            };
            match placed.iter_mut().find(|(other, _)| other.start() == at.start()) {
                Some((_, entries)) if entries.iter().any(|&known| std::ptr::eq(known, entry)) => {}
                Some((_, entries)) => entries.push(entry),
                None => placed.push((at, vec![entry])),
            }
        }
        let answers = placed.iter().map(|(at, entries)| self.resolve_pod(url.clone(), entries, at, deadline));
        let answers = join_all(answers.collect::<Vec<_>>()).await;
        let mut all: Vec<(Break, Pulled)> = placed.into_iter().map(|(at, _)| at).zip(answers).collect();
        for at in snapshot.breaks.iter().filter(|at| !at.is_blackout()) {
            if !all.iter().any(|(other, _)| other.id == at.id) {
                let answer = nothing(Skip::new(Reason::NoAd, "the VMAP has no break here"));
                all.push((at.clone(), Pulled { url: url.clone(), answer, tracking: Vec::new() }));
            }
        }
        all
    }

    /// A live break has its own time, so of a VMAP it takes only the first break's ads.
    async fn first_source(&self, asked: Asked, at: &Break, deadline: Instant) -> Pulled {
        match asked {
            Asked::Ads(pulled) => pulled,
            Asked::Schedule(url, schedule) => match schedule.first() {
                Some(first) => {
                    let pod = schedule.iter().filter(|entry| entry.time_offset == first.time_offset);
                    self.resolve_pod(url, &pod.collect::<Vec<_>>(), at, deadline).await
                }
                None => Pulled { url, answer: nothing(Reason::NoAd.into()), tracking: Vec::new() },
            },
        }
    }

    /// Many servers write a pod as several breaks at one time.
    async fn resolve_pod(
        &self,
        url: Option<String>,
        entries: &[&AdBreak],
        at: &Break,
        deadline: Instant,
    ) -> Pulled {
        let parts = entries.iter().map(|entry| self.resolve_entry(None, entry, at, deadline));
        let mut all = Pulled { url, ..Pulled::default() };
        for Pulled { answer, tracking, .. } in join_all(parts.collect::<Vec<_>>()).await {
            all.answer.ads.extend(answer.ads);
            all.answer.spares.extend(answer.spares);
            all.answer.skips.extend(answer.skips);
            all.tracking.extend(tracking);
        }
        all
    }

    async fn resolve_entry(
        &self,
        url: Option<String>,
        entry: &AdBreak,
        at: &Break,
        deadline: Instant,
    ) -> Pulled {
        let resolver = &self.visit.session.channel.services.resolver;
        let answer = match &entry.source {
            Some(source) => {
                match resolver.resolve(source, &self.context(at), &self.settings.guard, deadline).await {
                    Reply::Ads(answer) => answer,
                    Reply::Schedule(_) => {
                        nothing(Skip::new(Reason::InvalidVast, "a VMAP break's source is another VMAP"))
                    }
                }
            }
            None => nothing(Reason::NoAd.into()),
        };
        Pulled { url, answer, tracking: entry.tracking.clone() }
    }

    fn context(&self, at: &Break) -> Context {
        self.visit.session.break_context(&self.visit.stream.break_name(at.id), at, &self.snapshot)
    }

    /// The latest start of a call, which leaves the ad server half its time before `deadline`.
    fn last_turn(&self, deadline: Instant) -> Instant {
        deadline - self.settings.rules.ads.timeout.std() / 2
    }

    /// With no `deadline`, the ad server has its whole timeout from the call's turn.
    async fn call(
        &self,
        at: &Break,
        template: &UrlTemplate,
        last_turn: Instant,
        deadline: Option<Instant>,
    ) -> Asked {
        let (channel, settings) = (&self.visit.session.channel, &self.settings);
        if let Some(limit) = &settings.rate_limit
            && let Err(reason) = limit.turn(last_turn.max(Instant::now() + POLL)).await
        {
            return Asked::Ads(Pulled { answer: nothing(reason.into()), ..Pulled::default() });
        }
        let (began, context) = (Instant::now(), self.context(at));
        // Expanded here, so that what is reported is what was sent, random parts and all.
        let url = context.expand(&template.text).ok();
        let source =
            AdData::Url(url.as_ref().map_or_else(|| template.text.clone(), ToString::to_string)).into();
        let deadline = deadline.unwrap_or(began + settings.rules.ads.timeout.std());
        let reply = channel.services.resolver.resolve(&source, &context, &settings.guard, deadline).await;
        let outcome = match &reply {
            Reply::Ads(answer) if answer.ads.is_empty() => match answer.skips.first().map(|skip| skip.reason)
            {
                Some(Reason::AdServerTimeout) => "timeout",
                Some(Reason::AdServerError | Reason::InvalidVast | Reason::AddressRefused) => "error",
                _ => "no_ad",
            },
            _ => "ads",
        };
        channel.metrics.ad_server_call(outcome, began.elapsed());
        let url = url.map(|mut url| {
            let _ = (url.set_username(""), url.set_password(None));
            String::from(url)
        });
        match reply {
            Reply::Ads(answer) => Asked::Ads(Pulled { url, answer, tracking: Vec::new() }),
            Reply::Schedule(schedule) => Asked::Schedule(url, schedule),
        }
    }

    /// Whether this replica is the one to ask. With the store away none is, since none could share the answer.
    async fn claim(&self, at: &Break) -> bool {
        matches!(
            self.visit.session.first_write(Field::Ask(&self.visit.stream.break_name(at.id)), Vec::new).await,
            Ok(None)
        )
    }

    async fn await_answer(&self, at: &Break, deadline: Instant) -> Option<Pulled> {
        let (session, name) = (&self.visit.session, self.visit.stream.break_name(at.id));
        let mut pause = POLL;
        while session.channel.services.store.is_up() && Instant::now() < deadline {
            if let Some(answer) = session.load_field(Field::Answer(&name)).await {
                return store::unpack(&answer).ok();
            }
            tokio::time::sleep_until(
                (Instant::now() + pause).min(deadline - POLL).max(Instant::now() + POLL),
            )
            .await;
            pause *= 2;
        }
        None
    }

    async fn share(&self, at: &Break, pulled: &Pulled) {
        let _ = self
            .visit
            .session
            .first_write(Field::Answer(&self.visit.stream.break_name(at.id)), || store::pack(pulled))
            .await;
    }

    /// Starts to fetch or condition the answer's creatives.
    async fn prepare(&self, at: &Break, pulled: &Pulled) {
        let (channel, mpd) = (&self.visit.session.channel, &self.snapshot.mpd);
        let Some(period) = mpd.periods.get(mpd.period_at(at.start())) else { return };
        let (shape, order) =
            (Arc::new(Shape::of(period, true)), channel.order(&self.settings, Instant::now()));
        for ad in pulled.answer.ads.iter().chain(&pulled.answer.spares) {
            let _ = channel.services.creatives.of_ad(ad, &shape, order).await;
        }
    }
}

/// A break of the viewer's own in an on-demand title.
pub(super) fn insertion_point(snapshot: &Snapshot, time: Time) -> Option<Break> {
    let signal = Signal { start: time, duration: None, end: time, source: Source::Point };
    breaks::on_demand(vec![signal], Mode::Insert, &snapshot.mpd, &snapshot.grid).0.pop()
}
