//! From an ad tag or a document to ads that can play, within one deadline.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::future::{BoxFuture, join_all, maybe_done, select};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::ad::{Ad, absolute, error_urls, label};
use super::context::Context;
use super::waterfall::{self, Audition, Slot};
use crate::format::reason::{Reason, Skip};
use crate::format::vast::{
    self, AdBreak, AdData, AdSource, BodyTemplate, Document, Vast, VastError, Wrapper,
};
use crate::platform::fetch::{Cause, Client, Guard, Request};

const MAX_WRAPPERS: usize = 7;
const MAX_ADS_PER_DOCUMENT: usize = 32;
/// These three are for one answer, over all its documents.
const MAX_REQUESTS: usize = 64;
const MAX_ADS: usize = 64;
const MAX_SKIPS: usize = 64;
const MAX_BREAKS: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Answer {
    /// In playing order: the pod, or with no pod the stand-alone ads.
    pub ads: Vec<Ad>,
    /// Stand-alone ads beside a pod, to stand in for ads that cannot play.
    pub spares: Vec<Ad>,
    /// What failed. Its error URLs have been fired.
    pub skips: Vec<Skip>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Ads(Answer),
    /// A VMAP's linear breaks that have a time and a source.
    Schedule(Vec<AdBreak>),
}

/// Takes VAST error URLs, with the `[ERRORCODE]` to request them with.
pub type ErrorSink = Arc<dyn Fn(&[String], u16, &Context, &Guard) + Send + Sync>;

#[derive(Clone)]
pub struct Resolver {
    client: Client,
    send_errors: ErrorSink,
}

impl Resolver {
    pub fn new(client: Client, send_errors: ErrorSink) -> Self {
        Self { client, send_errors }
    }

    /// For an answer that is not for one known break.
    pub async fn resolve(
        &self,
        source: &AdSource,
        context: &Context,
        guard: &Guard,
        deadline: Instant,
    ) -> Reply {
        self.resolve_for(&waterfall::Unknown, source, None, context, guard, deadline).await
    }

    /// Returns by the deadline, with whatever has resolved by then. `body` is posted to the source's URL.
    pub async fn resolve_for(
        &self,
        audition: &dyn Audition,
        source: &AdSource,
        body: Option<&BodyTemplate>,
        context: &Context,
        guard: &Guard,
        deadline: Instant,
    ) -> Reply {
        let (requests, ads, skips) = Default::default();
        let search = Search { resolver: self, audition, context, guard, deadline, requests, ads, skips };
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
            Ok((Document::Vmap(vmap), _)) => {
                let usable = |b: &AdBreak| b.linear && b.time_offset.is_some() && b.source.is_some();
                return Reply::Schedule(vmap.breaks.into_iter().filter(usable).take(MAX_BREAKS).collect());
            }
            Ok((Document::Vast(vast), url)) => search.document(&vast, url.as_ref(), &trail).await,
            Err(failure) => search.fail(failure, &trail, None, &[]),
        };
        Reply::Ads(Answer { ads: found.ads, spares: found.spares, skips: search.skips.into_inner() })
    }
}

/// The state that the branches of one answer share.
struct Search<'a> {
    resolver: &'a Resolver,
    audition: &'a dyn Audition,
    context: &'a Context,
    guard: &'a Guard,
    deadline: Instant,
    requests: AtomicUsize,
    ads: AtomicUsize,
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
        Self { skip: Skip::new(reason, detail), code: reason.vast_code() }
    }
}

impl From<VastError> for Failure {
    fn from(error: VastError) -> Self {
        Self { code: Some(error.code()), ..Self::new(Reason::InvalidVast, label(&error.to_string())) }
    }
}

impl Search<'_> {
    async fn load(&self, tag: &str, body: Option<&BodyTemplate>) -> Result<(Document, Url), Failure> {
        if self.requests.fetch_add(1, Relaxed) >= MAX_REQUESTS {
            let detail = format!("the answer needs more than {MAX_REQUESTS} requests");
            return Err(Failure::new(Reason::WrapperLimit, detail));
        }
        let url = self.context.expand(tag).map_err(|error| Failure::new(Reason::AddressRefused, error))?;
        let request = Request::new(url, self.guard, vast::MAX_SIZE as u64, self.deadline);
        let mut request = Request { headers: self.context.device.headers(), ..request };
        if let Some(body) = body {
            request.headers.insert(CONTENT_TYPE, HeaderValue::from_static(body.content_type()));
            request.body = Some(body.expand(|name| self.context.value(name)).into());
        }
        let response = self.resolver.client.get(request).await.map_err(|error| {
            let reason = match error.cause {
                Cause::Timeout => Reason::AdServerTimeout,
                Cause::Refused(_) => Reason::AddressRefused,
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
            failure.skip.detail =
                format!("{}: {}", crate::platform::fetch::redact(&response.url), failure.skip.detail);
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
            return self.single(if alone.is_empty() { pod } else { alone }, base, trail).await;
        }
        if !pod.is_empty() {
            // Beside a pod, each ad of a waterfall can stand in for another of the pod's.
            alone = alone.into_iter().flatten().map(|ad| vec![ad]).collect();
        }
        pod.truncate(MAX_ADS_PER_DOCUMENT);
        alone.truncate(MAX_ADS_PER_DOCUMENT - pod.len());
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
    async fn single(&self, slots: Vec<Slot<'_>>, base: Option<&Url>, trail: &Trail<'_>) -> Found {
        for slot in slots.iter().take(MAX_ADS_PER_DOCUMENT) {
            let found = self.slot(slot, base, trail).await;
            let gives_way = |ad: &&vast::Ad| {
                let is_ignored = ad.wrapper.is_some() && !trail.follow_wrappers;
                is_ignored || ad.fallback_index.is_some() || fallback_on_no_ad(ad) == Some(true)
            };
            if !found.ads.is_empty() || !slot.last().is_some_and(gives_way) {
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
            let (first, rest) = match &ads[..ads.len().min(MAX_ADS_PER_DOCUMENT)] {
                [] => return Found::default(),
                [only] => return self.ad(only, base, trail).await,
                [first, rest @ ..] => (first, rest),
            };
            let first = maybe_done(self.audition(first, base, trail));
            let later = maybe_done(self.slot(rest, base, trail));
            tokio::pin!(first, later);
            // A slow buyer keeps its place, but after half of the time left the next is asked too.
            let patience = self.deadline.saturating_duration_since(Instant::now()) / 2;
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
            found.ads = waterfall::chain(found.ads, next.ads);
            found.spares.extend(next.spares);
            found
        })
    }

    /// Resolves an ad, and says whether anything that it gives can play.
    async fn audition(&self, ad: &vast::Ad, base: Option<&Url>, trail: &Trail<'_>) -> (Found, bool) {
        let found = self.ad(ad, base, trail).await;
        let mut candidates: Vec<&Ad> = found.ads.iter().rev().collect();
        while let Some(ad) = candidates.pop() {
            if timeout_at(self.deadline, self.audition.can_play(ad)).await == Ok(true) {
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
        resolved.into_iter().fold(Vec::new(), |earlier, found| waterfall::chain(earlier, found.ads))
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
        if self.ads.fetch_add(1, Relaxed) >= MAX_ADS {
            return Err(Failure::new(
                Reason::WrapperLimit,
                format!("the answer has more than {MAX_ADS} ads"),
            ));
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
        let mut skips = self.skips.lock();
        if skips.len() < MAX_SKIPS {
            let id = id.or_else(|| trail.wrappers.last()?.id.as_deref());
            skips.push(Skip { ad: id.map(label), ..failure.skip });
            let urls = error_urls(trail.wrappers.iter().flat_map(|wrapper| &wrapper.errors).chain(errors));
            // 900 is "undefined error".
            (self.resolver.send_errors)(&urls, failure.code.unwrap_or(900), self.context, self.guard);
        }
        Found::default()
    }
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
