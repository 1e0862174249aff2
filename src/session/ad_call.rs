//! One call to the ad server, and what a VMAP in its answer comes to.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::accounts;
use super::context;
use super::decision::AdResponse;
use super::visit::{BreakContext, Visit};
use crate::ads::{Answer, Context, Reply};
use crate::channel::Settings;
use crate::channel::rules::{Body, UrlTemplate};
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::format::vast::{AdBreak, AdData};
use crate::platform::fetch::Guard;
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, Mode};
use crate::splice::viewing::{Scope, insertion_point};

/// The most breaks of one title that are asked about.
pub(super) const MAX_BREAKS: usize = 100;
/// However late a call is, it takes a turn that is this near.
const SHORTEST_QUEUE: Duration = Duration::from_millis(50);
const SHORTEST_AD: Time = Time::from_secs(2);

pub(super) enum Called {
    Ads(AdResponse),
    Vmap(Vmap),
}

pub(super) struct Vmap {
    /// The URL that was asked.
    url: Option<String>,
    breaks: Vec<AdBreak>,
}

pub(super) struct AdCall<'a> {
    pub visit: &'a Visit,
    pub settings: &'a Settings,
}

/// An ad server, and how it is asked.
struct Server<'a> {
    url: &'a UrlTemplate,
    body: Option<&'a Body>,
    guard: &'a Guard,
}

/// The context of a call for what `answer` leaves of the break, unless that is too little to sell.
fn for_unsold_time(mut context: Context, ad_break: &Break, answer: &Answer) -> Option<Context> {
    let Some(length) = ad_break.signal.duration().filter(|&length| length > Time::ZERO) else {
        return answer.ads.is_empty().then_some(context);
    };
    let unsold = answer.ads.iter().filter_map(|ad| ad.duration).fold(length, |left, ad| left - ad);
    context::set_length(&mut context, unsold);
    (unsold >= SHORTEST_AD).then_some(context)
}

fn no_ads(url: Option<String>, skip: Skip) -> AdResponse {
    AdResponse { url, answer: Answer { skips: vec![skip], ..Answer::default() }, ..AdResponse::default() }
}

fn no_break(vmap: &Vmap) -> AdResponse {
    no_ads(vmap.url.clone(), Skip::new(Reason::NoAd, "the VMAP has no break here"))
}

/// How a call went, as the metrics name it.
fn outcome(answer: &Answer) -> &'static str {
    match answer.skips.first().map(|skip| skip.reason) {
        _ if !answer.ads.is_empty() => "ads",
        Some(Reason::AdServerTimeout) => "timeout",
        Some(Reason::AdServerError | Reason::InvalidVast | Reason::AddressRefused) => "error",
        _ => "no_ad",
    }
}

/// Whether the ad server gave no answer at all, so that another call may do better.
pub(super) fn has_failed(answer: &Answer) -> bool {
    let is_failure = |skip: &Skip| {
        skip.ad.is_none() && matches!(skip.reason, Reason::AdServerTimeout | Reason::AdServerError)
    };
    answer.ads.is_empty() && answer.skips.first().is_some_and(is_failure)
}

impl AdCall<'_> {
    /// The call begins by `last_turn` or not at all. With no `deadline` it then has its whole timeout.
    pub async fn call(
        &self,
        subject: &BreakContext,
        last_turn: Instant,
        deadline: Option<Instant>,
    ) -> Called {
        let (context, rules) = (self.visit.context(subject), &self.settings.rules.ads);
        let Some(server) = self.server(subject, &context) else { return Called::Ads(AdResponse::default()) };
        if let Some(limit) = &self.settings.rate_limit
            && let Err(reason) = limit.turn(last_turn.max(Instant::now() + SHORTEST_QUEUE)).await
        {
            return Called::Ads(no_ads(None, reason.into()));
        }
        let now = Instant::now();
        let deadline = deadline.unwrap_or(now + rules.timeout.std());
        let Some(backfill) = rules.backfill.as_ref().filter(|_| subject.scope != Scope::LivePreroll) else {
            return self.ask(&server, subject, &context, deadline).await;
        };
        // A first server that hangs must leave the second some time.
        let first_deadline = now + deadline.saturating_duration_since(now) * 2 / 3;
        let mut called = self.ask(&server, subject, &context, first_deadline).await;
        if let Called::Ads(response) = &mut called
            && let Some(context) = for_unsold_time(context, &subject.ad_break, &response.answer)
        {
            let server = Server {
                url: &backfill.vast,
                body: backfill.body.as_ref(),
                guard: &self.settings.backfill_guard,
            };
            let more = match self.ask(&server, subject, &context, deadline).await {
                Called::Ads(more) => more,
                Called::Vmap(vmap) => self.first_pod(&vmap, subject, deadline).await,
            };
            response.answer.ads.extend(more.answer.ads);
            response.answer.spares.extend(more.answer.spares);
            response.answer.skips.extend(more.answer.skips);
        }
        called
    }

    fn server(&self, subject: &BreakContext, context: &Context) -> Option<Server<'_>> {
        let (rules, guard) = (&self.settings.rules, &self.settings.ad_server_guard);
        if subject.scope == Scope::LivePreroll {
            return Some(Server { url: rules.preroll.as_ref()?.vast.as_ref()?, body: None, guard });
        }
        let chosen = rules.ads.choice.as_ref().and_then(|choice| {
            choice.vast.get(&context.value(&format!("player_params.{}", choice.parameter))?)
        });
        Some(Server { url: chosen.or(rules.ads.vast.as_ref())?, body: rules.ads.body.as_ref(), guard })
    }

    async fn ask(
        &self,
        server: &Server<'_>,
        subject: &BreakContext,
        context: &Context,
        deadline: Instant,
    ) -> Called {
        let (channel, began) = (&self.visit.session.channel, Instant::now());
        // Expanded here, so that what is reported is what was sent, random parts and all.
        let url = context.expand(&server.url.text).ok();
        let source =
            AdData::Url(url.as_ref().map_or_else(|| server.url.text.clone(), ToString::to_string)).into();
        let (loader, body) =
            (self.visit.loader(subject, self.settings, deadline), server.body.map(|body| &body.0));
        let reply = channel
            .services
            .resolver
            .resolve_for(&loader, &source, body, context, server.guard, deadline)
            .await;
        let url = url.map(|mut url| {
            let _ = (url.set_username(""), url.set_password(None));
            String::from(url)
        });
        match reply {
            Reply::Ads(answer) => {
                accounts::note_call(self.visit, context, outcome(&answer), began.elapsed());
                Called::Ads(AdResponse { url, answer, ..AdResponse::default() })
            }
            Reply::Schedule(breaks) => {
                accounts::note_call(self.visit, context, "ads", began.elapsed());
                Called::Vmap(Vmap { url, breaks })
            }
        }
    }

    /// A live break has its own time, so of a VMAP it takes only the first break's ads.
    pub async fn first_pod(&self, vmap: &Vmap, subject: &BreakContext, deadline: Instant) -> AdResponse {
        let Some(first) = vmap.breaks.first() else { return no_ads(vmap.url.clone(), Reason::NoAd.into()) };
        let pod: Vec<&AdBreak> =
            vmap.breaks.iter().filter(|entry| entry.time_offset == first.time_offset).collect();
        self.resolve_pod(vmap, &pod, subject, deadline).await
    }

    /// A guided MPD's breaks are the same for all, so a VMAP gives ads to one of them and adds none.
    pub async fn pod_at(&self, vmap: &Vmap, subject: &BreakContext, deadline: Instant) -> AdResponse {
        let placed = place(vmap, &subject.snapshot);
        match placed.iter().find(|(other, _)| other.ad_break.start() == subject.ad_break.start()) {
            Some((_, entries)) => self.resolve_pod(vmap, entries, subject, deadline).await,
            None => no_break(vmap),
        }
    }

    /// Each break of an on-demand title, and each that the VMAP adds, with its ads.
    pub async fn follow_vmap(
        &self,
        vmap: &Vmap,
        snapshot: &Arc<Snapshot>,
        deadline: Instant,
    ) -> Vec<(BreakContext, AdResponse)> {
        let placed = place(vmap, snapshot);
        let pods = placed.iter().map(|(subject, entries)| self.resolve_pod(vmap, entries, subject, deadline));
        let responses = join_all(pods.collect::<Vec<_>>()).await;
        let mut all: Vec<_> = placed.into_iter().map(|(subject, _)| subject).zip(responses).collect();
        for ad_break in snapshot.breaks.iter().filter(|ad_break| !ad_break.is_blackout()) {
            if !all.iter().any(|(subject, _)| subject.ad_break.id == ad_break.id) {
                let subject = BreakContext {
                    ad_break: ad_break.clone(),
                    scope: Scope::Stream,
                    snapshot: snapshot.clone(),
                };
                all.push((subject, no_break(vmap)));
            }
        }
        all
    }

    /// Many servers write a pod as several breaks at one time.
    async fn resolve_pod(
        &self,
        vmap: &Vmap,
        entries: &[&AdBreak],
        subject: &BreakContext,
        deadline: Instant,
    ) -> AdResponse {
        let parts = entries.iter().map(|entry| self.resolve_entry(entry, subject, deadline));
        let mut pod = AdResponse { url: vmap.url.clone(), ..AdResponse::default() };
        for (entry, answer) in entries.iter().zip(join_all(parts.collect::<Vec<_>>()).await) {
            pod.answer.ads.extend(answer.ads);
            pod.answer.spares.extend(answer.spares);
            pod.answer.skips.extend(answer.skips);
            pod.tracking.extend(entry.tracking.iter().cloned());
        }
        pod
    }

    async fn resolve_entry(&self, entry: &AdBreak, subject: &BreakContext, deadline: Instant) -> Answer {
        let Some(source) = &entry.source else { return no_ads(None, Reason::NoAd.into()).answer };
        let resolver = &self.visit.session.channel.services.resolver;
        let (loader, context) =
            (self.visit.loader(subject, self.settings, deadline), self.visit.context(subject));
        match resolver
            .resolve_for(&loader, source, None, &context, &self.settings.ad_server_guard, deadline)
            .await
        {
            Reply::Ads(answer) => answer,
            Reply::Schedule(_) => {
                no_ads(None, Skip::new(Reason::InvalidVast, "a VMAP break's source is another VMAP")).answer
            }
        }
    }
}

/// A VMAP break takes the title's own break where there is one, and is otherwise inserted.
fn place<'a>(vmap: &'a Vmap, snapshot: &Arc<Snapshot>) -> Vec<(BreakContext, Vec<&'a AdBreak>)> {
    let first = snapshot.mpd.periods.first().map_or(Time::ZERO, |period| period.start);
    let length = snapshot.grid.edge() - first;
    let cued: Vec<Time> = snapshot.breaks.iter().map(|ad_break| ad_break.start() - first).collect();
    let times = vmap
        .breaks
        .iter()
        .flat_map(|entry| entry.times(length, &cued).into_iter().map(move |time| (time, entry)));
    let mut placed: Vec<(BreakContext, Vec<&AdBreak>)> = Vec::new();
    for (time, entry) in times.take(MAX_BREAKS) {
        let Some(point) = insertion_point(snapshot, first + time) else { continue };
        let covers =
            |own: &&Break| (own.start()..=own.expected_end()).contains(&point.start()) || own.id == point.id;
        let (ad_break, scope) = match snapshot.breaks.iter().find(covers) {
            Some(own) => (own.clone(), Scope::Stream),
            None if snapshot.options.mode == Mode::Replace => continue,
            None => (point, Scope::Vmap),
        };
        match placed.iter_mut().find(|(other, _)| other.ad_break.start() == ad_break.start()) {
            Some((_, entries)) if entries.iter().any(|&known| std::ptr::eq(known, entry)) => {}
            Some((_, entries)) => entries.push(entry),
            None => placed.push((BreakContext { ad_break, scope, snapshot: snapshot.clone() }, vec![entry])),
        }
    }
    placed
}
