//! One call to the ad server, and what a VMAP in its answer comes to.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::accounts;
use super::context;
use super::decision::AdResponse;
use super::visit::{BreakContext, Visit};
use super::vmap::{MAX_BREAKS, Placement, objection_to};
use crate::ads::{Answer, Budget, Context, Inquiry, Reply};
use crate::channel::Policy;
use crate::channel::rules::{Action, Body, UrlTemplate};
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::format::vast::{AdBreak, AdData};
use crate::platform::fetch::Guard;
use crate::splice::Snapshot;
use crate::splice::breaks::Break;
use crate::splice::viewing::Scope;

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
    /// That of the server that gave it.
    guard: Guard,
    /// What is left of the call's, for all its breaks together.
    budget: Budget,
}

pub(super) struct AdCall<'a> {
    pub visit: &'a Visit,
    pub policy: &'a Policy,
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

/// `warning` may say why.
fn no_break(vmap: &Vmap, warning: Option<&String>) -> AdResponse {
    let cause = warning.map(|warning| format!("; {warning}")).unwrap_or_default();
    no_ads(vmap.url.clone(), Skip::new(Reason::NoAd, format!("the VMAP has no break here{cause}")))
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
        let (context, rules) = (self.visit.context(subject, self.policy), &self.policy.settings.rules.ads);
        let Some(server) = self.server(subject, &context) else { return Called::Ads(AdResponse::default()) };
        if let Some(limit) = &self.policy.settings.rate_limit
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
                guard: &self.policy.settings.backfill_guard,
            };
            let more = match self.ask(&server, subject, &context, deadline).await {
                Called::Ads(more) => more,
                Called::Vmap(vmap) => self.first_pod(&vmap, subject, deadline).await,
            };
            response.answer = Answer::joined([std::mem::take(&mut response.answer), more.answer]);
        }
        called
    }

    fn server(&self, subject: &BreakContext, context: &Context) -> Option<Server<'_>> {
        let (rules, guard) = (&self.policy.settings.rules, &self.policy.settings.ad_server_guard);
        if subject.scope == Scope::LivePreroll {
            return Some(Server { url: rules.preroll.as_ref()?.vast.as_ref()?, body: None, guard });
        }
        let chosen = rules.ads.choice.as_ref().and_then(|choice| {
            choice.url_for(&context.value(&format!("player_params.{}", choice.parameter))?)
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
            (self.visit.loader(subject, self.policy, deadline), server.body.map(|body| &body.0));
        let budget = Budget::default();
        let inquiry = Inquiry { audition: &loader, context, guard: server.guard, deadline, budget: &budget };
        let reply = channel.services.resolver.resolve_for(inquiry, &source, body).await;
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
                Called::Vmap(Vmap { url, breaks, guard: server.guard.clone(), budget })
            }
        }
    }

    /// A live break has its own time, so of a VMAP it takes only the first break's ads.
    pub async fn first_pod(&self, vmap: &Vmap, subject: &BreakContext, deadline: Instant) -> AdResponse {
        let usable = || vmap.breaks.iter().filter(|entry| objection_to(entry).is_none());
        let Some(first) = usable().next() else {
            let skip = Skip::new(Reason::NoAd, "the VMAP has no linear break with a source of ads");
            return no_ads(vmap.url.clone(), skip);
        };
        let pod: Vec<&AdBreak> =
            usable().filter(|entry| entry.time_offset == first.time_offset).take(MAX_BREAKS).collect();
        self.resolve_pod(vmap, &pod, subject, deadline).await
    }

    /// A guided MPD's breaks are the same for all, so a VMAP gives ads to one of them and adds none.
    pub async fn pod_at(&self, vmap: &Vmap, subject: &BreakContext, deadline: Instant) -> AdResponse {
        let Placement { breaks, warnings, .. } = self.place(vmap, &subject.snapshot);
        match breaks.iter().find(|(other, _)| other.ad_break.start() == subject.ad_break.start()) {
            Some((_, entries)) => self.resolve_pod(vmap, entries, subject, deadline).await,
            None => no_break(vmap, warnings.first()),
        }
    }

    fn place<'v>(&self, vmap: &'v Vmap, snapshot: &Arc<Snapshot>) -> Placement<'v> {
        let placement = Placement::of(&vmap.breaks, snapshot);
        if let Some(first) = placement.warnings.first() {
            tracing::info!(channel = %self.visit.session.channel.name, first, "a VMAP has breaks that cannot play");
        }
        placement
    }

    /// Each break of an on-demand title, and each that the VMAP adds, with its ads. Then a warning
    /// for each break of the VMAP that is left out.
    pub async fn follow_vmap(
        &self,
        vmap: &Vmap,
        snapshot: &Arc<Snapshot>,
        deadline: Instant,
    ) -> (Vec<(BreakContext, AdResponse)>, Vec<String>) {
        let Placement { breaks: mut placed, warnings, .. } = self.place(vmap, snapshot);
        placed.retain(|(subject, _)| {
            let is_behind =
                self.visit.with_title(|title| title.viewing.joined.has_resumed_after(&subject.ad_break));
            let is_hidden = self.visit.with_viewing(|viewing, snapshot| {
                viewing
                    .is_hidden(snapshot, subject.ad_break.start()..subject.ad_break.start() + Time::EPSILON)
            });
            is_behind != Some(true)
                && is_hidden != Some(true)
                && self.visit.policy(subject).action == Action::Fill
        });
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
                all.push((subject, no_break(vmap, None)));
            }
        }
        (all, warnings)
    }

    /// Many servers write a pod as several breaks at one time.
    async fn resolve_pod(
        &self,
        vmap: &Vmap,
        entries: &[&AdBreak],
        subject: &BreakContext,
        deadline: Instant,
    ) -> AdResponse {
        let parts = entries.iter().map(|entry| self.resolve_entry(vmap, entry, subject, deadline));
        AdResponse {
            url: vmap.url.clone(),
            answer: Answer::joined(join_all(parts.collect::<Vec<_>>()).await),
            tracking: entries.iter().flat_map(|entry| entry.tracking.iter().cloned()).collect(),
            ..AdResponse::default()
        }
    }

    async fn resolve_entry(
        &self,
        vmap: &Vmap,
        entry: &AdBreak,
        subject: &BreakContext,
        deadline: Instant,
    ) -> Answer {
        let Some(source) = &entry.source else { return no_ads(None, Reason::NoAd.into()).answer };
        let resolver = &self.visit.session.channel.services.resolver;
        let (loader, context) =
            (self.visit.loader(subject, self.policy, deadline), self.visit.context(subject, self.policy));
        let inquiry = Inquiry {
            audition: &loader,
            context: &context,
            guard: &vmap.guard,
            deadline,
            budget: &vmap.budget,
        };
        match resolver.resolve_for(inquiry, source, None).await {
            Reply::Ads(answer) => answer,
            Reply::Schedule(_) => {
                no_ads(None, Skip::new(Reason::InvalidVast, "a VMAP break's source is another VMAP")).answer
            }
        }
    }
}
