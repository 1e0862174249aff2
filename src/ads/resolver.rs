//! From an ad tag or a document to ads that can play, within one deadline.

use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all, maybe_done, select};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::ad::{Ad, absolute, error_urls, label};
use super::answer::{self, Answer, Budget, MAX_ADS, Reply};
use super::context::Context;
use super::google;
use super::hosts::Hosts;
use super::waterfall::{self, Audition, MAX_FALLBACKS, Waterfall};
use crate::format::reason::{Reason, Skip};
use crate::format::vast::{self, AdData, AdSource, BodyTemplate, Document, Vast, VastError, Wrapper};
use crate::platform::fetch::{Allowance, Cause, Client, Guard, Request, redact};

const MAX_WRAPPERS: usize = 7;
/// For one break, so that it cannot spend the whole of a VMAP's [`Budget`].
const MAX_DOCUMENTS: usize = 64;
const MAX_WATERFALL_STEPS: usize = 32;
/// VAST's "undefined error".
const UNDEFINED_ERROR: u16 = 900;

/// Takes VAST error URLs, with the `[ERRORCODE]` to request them with.
pub type ErrorSink = Arc<dyn Fn(&[String], u16, &Context, &Guard) + Send + Sync>;

#[derive(Clone)]
pub struct Resolver {
    client: Client,
    hosts: Hosts,
    send_errors: ErrorSink,
}

/// For whom ads are sought, and within what limits.
#[derive(Clone, Copy)]
pub struct Inquiry<'a> {
    pub audition: &'a dyn Audition,
    pub context: &'a Context,
    pub guard: &'a Guard,
    pub deadline: Instant,
    pub budget: &'a Budget,
}

impl Resolver {
    pub fn new(client: Client, send_errors: ErrorSink) -> Self {
        Self { client, hosts: Hosts::for_this_machine(), send_errors }
    }

    /// For an answer that is not for one known break.
    pub async fn resolve(
        &self,
        source: &AdSource,
        context: &Context,
        guard: &Guard,
        deadline: Instant,
    ) -> Reply {
        let budget = &Budget::default();
        self.resolve_for(
            Inquiry { audition: &waterfall::Unknown, context, guard, deadline, budget },
            source,
            None,
        )
        .await
    }

    /// Returns by the deadline, with whatever has resolved by then. `body` is posted to the source's URL.
    pub async fn resolve_for(
        &self,
        inquiry: Inquiry<'_>,
        source: &AdSource,
        body: Option<&BodyTemplate>,
    ) -> Reply {
        let search = Search {
            resolver: self,
            inquiry,
            documents: Allowance::new(MAX_DOCUMENTS),
            skips: Mutex::default(),
        };
        let mut trail = Trail {
            wrappers: Vec::new(),
            tags: Vec::new(),
            allow_multiple_ads: source.allow_multiple_ads,
            follow_wrappers: source.follow_redirects,
        };
        let loaded = match &source.data {
            AdData::Document(text) => {
                Document::parse(text.as_bytes()).map(|d| (d, None)).map_err(Failure::from)
            }
            AdData::Url(tag) => {
                trail.tags.push(absolute(tag, None));
                search.load(&absolute(tag, None), body).await.map(|(document, url)| (document, Some(url)))
            }
        };
        let found = match loaded {
            Ok((Document::Vmap(vmap), _)) => return Reply::Schedule(vmap.breaks),
            Ok((Document::Vast(vast), url)) => search.document(&vast, url.as_ref(), &trail).await,
            Err(failure) => search.fail(failure, &trail, None, &[]),
        };
        let answer = Answer { ads: found.ads, spares: found.spares, skips: search.skips.into_inner() };
        Reply::Ads(Answer::joined([answer]))
    }
}

/// The state that the branches of one break's answer share.
struct Search<'a> {
    resolver: &'a Resolver,
    inquiry: Inquiry<'a>,
    documents: Allowance,
    skips: Mutex<Vec<Skip>>,
}

/// The way to a document, and what is allowed of it.
struct Trail<'a> {
    /// From the outermost in.
    wrappers: Vec<&'a vast::Ad>,
    /// The ad tags requested, unexpanded, so that a cache buster does not hide a loop.
    tags: Vec<String>,
    allow_multiple_ads: bool,
    follow_wrappers: bool,
}

#[derive(Default)]
struct Found {
    ads: Vec<Ad>,
    spares: Vec<Ad>,
}

impl Found {
    fn append(&mut self, other: Self) {
        self.ads.extend(other.ads);
        self.spares.extend(other.spares);
    }
}

struct Failure {
    skip: Skip,
    /// The VAST error code.
    code: Option<u16>,
}

impl Failure {
    fn new(reason: Reason, detail: impl ToString) -> Self {
        Skip::new(reason, detail).into()
    }
}

impl From<Skip> for Failure {
    fn from(skip: Skip) -> Self {
        Self { code: skip.reason.vast_code(), skip }
    }
}

impl From<VastError> for Failure {
    fn from(error: VastError) -> Self {
        Self { code: Some(error.code()), ..Self::new(Reason::InvalidVast, label(&error.to_string())) }
    }
}

impl Search<'_> {
    async fn load(&self, tag: &str, body: Option<&BodyTemplate>) -> Result<(Document, Url), Failure> {
        let Inquiry { context, guard, deadline, budget, .. } = self.inquiry;
        if !self.documents.take_one() {
            let detail = format!("the break needs more than {MAX_DOCUMENTS} documents");
            return Err(Failure::new(Reason::WrapperLimit, detail));
        }
        let url = context.expand(tag).map_err(|error| Failure::new(Reason::AddressRefused, error))?;
        let url = google::server_side(&url, guard).unwrap_or(url);
        let hosts = &self.resolver.hosts;
        let Some(_turn) = hosts.turn(&url, deadline).await else {
            let detail =
                format!("{}: not asked, since {} calls to it are unanswered", redact(&url), hosts.max_calls);
            return Err(Failure::new(Reason::AdServerTimeout, detail));
        };
        let mut request = Request {
            headers: context.device.headers(),
            allowance: Some(budget.requests.clone()),
            ..Request::new(url, guard, vast::MAX_SIZE as u64, deadline)
        };
        if let Some(body) = body {
            request.headers.insert(CONTENT_TYPE, HeaderValue::from_static(body.content_type()));
            request.body = Some(body.expand(|name| context.value(name)).into());
        }
        let response = self.resolver.client.get(request).await.map_err(|error| {
            let reason = match error.cause {
                Cause::Timeout => Reason::AdServerTimeout,
                Cause::Refused(_) => Reason::AddressRefused,
                Cause::AllowanceSpent => Reason::WrapperLimit,
                Cause::TooLarge { .. } => Reason::InvalidVast,
                _ => Reason::AdServerError,
            };
            Failure::new(reason, error)
        })?;
        // Many servers say "no ad" with an empty body, or with 204.
        if response.body.trim_ascii().is_empty() {
            return Ok((Document::Vast(Vast::default()), response.url));
        }
        let placed = |mut failure: Failure| {
            failure.skip.detail = format!("{}: {}", redact(&response.url), failure.skip.detail);
            failure
        };
        let document = Document::parse(&response.body).map_err(|error| placed(error.into()))?;
        Ok((document, response.url))
    }

    async fn document(&self, vast: &Vast, base: Option<&Url>, trail: &Trail<'_>) -> Found {
        if vast.ads.is_empty() {
            return self.fail(Failure::new(Reason::NoAd, Reason::NoAd.meaning()), trail, None, &vast.errors);
        }
        let (pod, alone): (Vec<_>, Vec<_>) = vast.ads.iter().partition(|ad| ad.sequence.is_some());
        let (mut pod, mut alone) = (waterfall::of_pod(pod), waterfall::of_stand_alone(alone));
        if !trail.allow_multiple_ads {
            // Only a stand-alone ad is allowed, but many servers number a lone ad.
            let (slots, barred) = if alone.is_empty() { (pod, Vec::new()) } else { (alone, pod) };
            let found = self.single(slots, base, trail).await;
            self.pass_over(barred.iter().flatten(), trail, only_one);
            return found;
        }
        if !pod.is_empty() {
            // Beside a pod, each ad of a waterfall can stand in for another of the pod's.
            alone = alone.into_iter().flatten().map(|ad| vec![ad]).collect();
        }
        let mut excess = pod.split_off(pod.len().min(MAX_ADS));
        excess.extend(alone.split_off(alone.len().min(MAX_ADS - pod.len())));
        for ad in excess.iter().flatten() {
            self.fail(answer::too_many().into(), trail, ad.id.as_deref(), &ad.errors);
        }
        let mut in_pod = join_all(pod.iter().chain(&alone).map(|slot| self.slot(slot, base, trail))).await;
        let mut buffet = Found::default();
        for found in in_pod.drain(pod.len()..) {
            buffet.append(found);
        }
        if pod.is_empty() {
            return buffet;
        }
        let mut spares = buffet.ads.into_iter().chain(buffet.spares);
        let mut all = Found::default();
        for (slot, mut found) in pod.into_iter().zip(in_pod) {
            if found.ads.is_empty() && slot.last().and_then(|ad| fallback_on_no_ad(ad)) != Some(false) {
                found.ads.extend(spares.next());
            }
            all.append(found);
        }
        all.spares.extend(spares);
        all
    }

    /// The first slot, or a later one if those before it ask for a fallback and give nothing.
    async fn single(&self, slots: Vec<Waterfall<'_>>, base: Option<&Url>, trail: &Trail<'_>) -> Found {
        for (index, slot) in slots.iter().enumerate() {
            if index == MAX_WATERFALL_STEPS {
                self.pass_over(slots[index..].iter().flatten(), trail, too_many_steps);
                break;
            }
            let found = self.slot(slot, base, trail).await;
            let gives_way = |ad: &&vast::Ad| {
                let is_ignored = ad.wrapper.is_some() && !trail.follow_wrappers;
                is_ignored || ad.fallback_index.is_some() || fallback_on_no_ad(ad) == Some(true)
            };
            if !found.ads.is_empty() || !slot.last().is_some_and(gives_way) {
                // Other stand-alone ads are only alternatives, but a pod's were meant to play.
                let rest_of_pod = slots[index + 1..].iter().flatten().filter(|ad| ad.sequence.is_some());
                self.pass_over(rest_of_pod, trail, only_one);
                return found;
            }
        }
        Found::default()
    }

    /// A waterfall's first ad that resolves, with the later ones as its fallbacks. No buyer is asked
    /// once an earlier ad is known to play.
    fn slot<'a>(
        &'a self,
        ads: &'a [&'a vast::Ad],
        base: Option<&'a Url>,
        trail: &'a Trail<'_>,
    ) -> BoxFuture<'a, Found> {
        Box::pin(async move {
            let (ads, excess) = ads.split_at(ads.len().min(MAX_WATERFALL_STEPS));
            self.pass_over(excess, trail, too_many_steps);
            let (first, rest) = match ads {
                [] => return Found::default(),
                [only] => return self.ad(only, base, trail).await,
                [first, rest @ ..] => (first, rest),
            };
            let first = maybe_done(self.audition(first, base, trail));
            let later = maybe_done(self.slot(rest, base, trail));
            tokio::pin!(first, later);
            // A slow buyer keeps its place, but after half of the time left the next is asked too.
            let patience = self.inquiry.deadline.saturating_duration_since(Instant::now()) / 2;
            if timeout(patience, &mut first).await.is_err() {
                select(&mut first, &mut later).await;
                first.as_mut().await;
            }
            let (mut found, can_play) = first.take_output().unwrap_or_default();
            let next = if can_play {
                Found { ads: self.inline_fallbacks(rest, base, trail), spares: Vec::new() }
            } else {
                later.as_mut().await;
                later.take_output().unwrap_or_default()
            };
            found.ads = self.chain(found.ads, next.ads);
            found.spares.extend(next.spares);
            found
        })
    }

    /// Resolves an ad, and says whether anything that it gives can play.
    async fn audition(&self, ad: &vast::Ad, base: Option<&Url>, trail: &Trail<'_>) -> (Found, bool) {
        let found = self.ad(ad, base, trail).await;
        let mut candidates: Vec<&Ad> = found.ads.iter().rev().collect();
        while let Some(ad) = candidates.pop() {
            if timeout_at(self.inquiry.deadline, self.inquiry.audition.can_play(ad)).await == Ok(true) {
                return (found, true);
            }
            candidates.extend(ad.fallback.iter().rev());
        }
        (found, false)
    }

    /// The fallbacks that cost no request, for an ad that can play alone but may not fit its pod.
    fn inline_fallbacks(&self, ads: &[&vast::Ad], base: Option<&Url>, trail: &Trail<'_>) -> Vec<Ad> {
        let inlines = ads.iter().filter(|ad| ad.wrapper.is_none());
        let resolved: Vec<Found> = inlines.filter_map(|ad| self.inline(ad, base, trail).ok()).collect();
        resolved.into_iter().fold(Vec::new(), |earlier, found| self.chain(earlier, found.ads))
    }

    fn chain(&self, first: Vec<Ad>, next: Vec<Ad>) -> Vec<Ad> {
        let mut dropped = Vec::new();
        let chain = waterfall::chain(first, next, &mut dropped);
        for ad in dropped {
            let detail = format!("a waterfall keeps {MAX_FALLBACKS} fallbacks");
            self.skips.lock().push(Skip::new(Reason::TooManyAds, detail).of(&ad.label()));
        }
        chain
    }

    fn ad<'a>(
        &'a self,
        ad: &'a vast::Ad,
        base: Option<&'a Url>,
        trail: &'a Trail<'_>,
    ) -> BoxFuture<'a, Found> {
        Box::pin(async move {
            let result = match &ad.wrapper {
                Some(wrapper) => self.follow(ad, wrapper, base, trail).await,
                None => self.inline(ad, base, trail),
            };
            result.unwrap_or_else(|failure| self.fail(failure, trail, ad.id.as_deref(), &ad.errors))
        })
    }

    fn inline(&self, ad: &vast::Ad, base: Option<&Url>, trail: &Trail<'_>) -> Result<Found, Failure> {
        if !self.inquiry.budget.ads.take_one() {
            let detail = format!("the answer has more than {} ads in all", Budget::ADS);
            return Err(Failure::new(Reason::TooManyAds, detail));
        }
        let ad =
            Ad::new(ad, &trail.wrappers, base).map_err(|reason| Failure::new(reason, reason.meaning()))?;
        Ok(Found { ads: vec![ad], spares: Vec::new() })
    }

    async fn follow(
        &self,
        ad: &vast::Ad,
        wrapper: &Wrapper,
        base: Option<&Url>,
        trail: &Trail<'_>,
    ) -> Result<Found, Failure> {
        let off_schema = |detail| Failure { code: Some(101), ..Failure::new(Reason::InvalidVast, detail) };
        let tag = wrapper.ad_tag_uri.as_ref().ok_or_else(|| off_schema("the Wrapper has no VASTAdTagURI"))?;
        let tag = absolute(tag, base);
        if let Some(objection) = trail.objection_to(&tag) {
            return Err(Failure::new(Reason::WrapperLimit, objection));
        }
        let (Document::Vast(vast), url) = self.load(&tag, None).await? else {
            return Err(off_schema("the Wrapper leads to VMAP, not VAST"));
        };
        let trail = Trail {
            wrappers: [&trail.wrappers[..], &[ad]].concat(),
            tags: [&trail.tags[..], &[tag]].concat(),
            allow_multiple_ads: trail.allow_multiple_ads && wrapper.allow_multiple_ads,
            follow_wrappers: wrapper.follow_additional_wrappers,
        };
        Ok(self.document(&vast, Some(&url), &trail).await)
    }

    /// Records a failure, and fires its own error URLs and those of each wrapper that led to it.
    fn fail(&self, failure: Failure, trail: &Trail<'_>, id: Option<&str>, errors: &[String]) -> Found {
        let Inquiry { context, guard, budget, .. } = self.inquiry;
        self.note(failure.skip, trail, id);
        let urls = error_urls(trail.wrappers.iter().flat_map(|wrapper| &wrapper.errors).chain(errors));
        let urls = &urls[..budget.error_beacons.take(urls.len())];
        if !urls.is_empty() {
            (self.resolver.send_errors)(urls, failure.code.unwrap_or(UNDEFINED_ERROR), context, guard);
        }
        Found::default()
    }

    /// Records ads that were never tried. Their servers are told of no error.
    fn pass_over<'v>(
        &self,
        ads: impl IntoIterator<Item = &'v &'v vast::Ad>,
        trail: &Trail<'_>,
        skip: fn() -> Skip,
    ) {
        for ad in ads {
            self.note(skip(), trail, ad.id.as_deref());
        }
    }

    fn note(&self, skip: Skip, trail: &Trail<'_>, id: Option<&str>) {
        let id = id.or_else(|| trail.wrappers.last()?.id.as_deref());
        self.skips.lock().push(Skip { ad: id.map(label), ..skip });
    }
}

fn only_one() -> Skip {
    Skip::new(Reason::TooManyAds, "it is in a pod, and what led to it does not set allowMultipleAds")
}

fn too_many_steps() -> Skip {
    Skip::new(Reason::TooManyAds, format!("its waterfall has more than {MAX_WATERFALL_STEPS} steps"))
}

impl Trail<'_> {
    fn objection_to(&self, tag: &str) -> Option<String> {
        if !self.follow_wrappers {
            Some("it is a wrapper, and what led to it allows none".to_owned())
        } else if self.tags.iter().any(|earlier| earlier == tag) {
            Some("the wrappers loop".to_owned())
        } else {
            (self.wrappers.len() >= MAX_WRAPPERS)
                .then(|| format!("the wrappers go more than {MAX_WRAPPERS} deep"))
        }
    }
}

fn fallback_on_no_ad(ad: &vast::Ad) -> Option<bool> {
    ad.wrapper.as_ref()?.fallback_on_no_ad
}
