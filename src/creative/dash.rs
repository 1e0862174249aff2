//! Ads' own MPDs, each fetched once however it is signed.

use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use tokio::time::Instant;
use url::Url;

use super::media::Media;
use super::options::LoadOptions;
use super::registry::{self, Registry};
use super::{failure, index, signature};
use crate::format::mpd::Mpd;
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::platform::cache::Fetched;
use crate::platform::clock;
use crate::platform::fetch::{self, Cause, Client, Guard, Request};
use crate::splice::{Creative, CreativeSource, MediaFacts};

const MAX_MPD_BYTES: u64 = 2 << 20;
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
/// Headers only decide links, so an ad does not wait long for them.
const HEADER_WAIT: Duration = Duration::from_millis(250);
const KEPT_FOR: Duration = Duration::from_secs(300);
/// How soon an ad whose index could not be read is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq, Eq, Hash)]
struct CacheKey {
    /// What one channel's guard allows, another's may not.
    channel: Arc<str>,
    name: String,
    /// Counts the lifetimes of an MPD that goes stale before the cache drops it.
    edition: u128,
}

/// What came of asking for an MPD by one viewer's URL.
#[derive(Clone)]
struct Attempt<T> {
    outcome: T,
    asked: Arc<Url>,
    /// Whether the outcome holds for that URL alone.
    is_personal: bool,
}

#[derive(Clone)]
struct Loaded {
    creative: Arc<Creative>,
    at: Instant,
    lifetime: Duration,
}

#[derive(Clone)]
pub struct DashAds {
    client: Client,
    media: Media,
    registry: Registry,
    cache: Fetched<CacheKey, Attempt<Loaded>, Attempt<Skip>>,
}

impl DashAds {
    pub fn new(client: Client, media: Media, registry: Registry) -> Self {
        let weight = |attempt: &Attempt<Loaded>| registry::weight(&attempt.outcome.creative);
        Self {
            client,
            media,
            registry,
            cache: Fetched::new(256 << 20, KEPT_FOR, Duration::from_secs(3), weight),
        }
    }

    /// The creative at `url`. All URLs with the same `name` are taken to lead to it.
    pub async fn get(
        &self,
        url: &Url,
        name: String,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let mut key = CacheKey { channel: options.channel.clone(), name, edition: 0 };
        let mut result = self.cached(&key, url, options).await;
        let is_anothers = match &result {
            Ok(attempt) => attempt.is_personal && *attempt.asked != *url,
            Err(attempt) => attempt.is_personal && *attempt.asked != *url,
        };
        if is_anothers {
            key.name = format!("only {url}");
            result = self.cached(&key, url, options).await;
        }
        if let Ok(Attempt { outcome: Loaded { at, lifetime, .. }, .. }) = result
            && at.elapsed() >= lifetime
        {
            key.edition = at.elapsed().as_millis() / lifetime.as_millis().max(1);
            result = self.cached(&key, url, options).await;
        }
        result.map(|attempt| attempt.outcome.creative).map_err(|attempt| attempt.outcome)
    }

    async fn cached(
        &self,
        key: &CacheKey,
        url: &Url,
        options: LoadOptions<'_>,
    ) -> Result<Attempt<Loaded>, Attempt<Skip>> {
        let fetch = || self.clone().fetch(url.clone().into(), options.channel.clone(), options.guard.clone());
        self.cache.get(key.clone(), options.deadline, fetch).await.unwrap_or_else(|| {
            let late =
                Skip::new(Reason::MediaTimeout, format!("{}: it did not arrive in time", fetch::redact(url)));
            Err(Attempt { outcome: late, asked: url.clone().into(), is_personal: false })
        })
    }

    async fn fetch(
        self,
        asked: Arc<Url>,
        channel: Arc<str>,
        guard: Guard,
    ) -> Result<Attempt<Loaded>, Attempt<Skip>> {
        let failed = |outcome| Attempt { outcome, asked: asked.clone(), is_personal: false };
        let deadline = Instant::now() + FETCH_TIMEOUT;
        let request = Request::new(Url::clone(&asked), &guard, MAX_MPD_BYTES, deadline);
        let response = self.client.get(request).await.map_err(|error| {
            // One viewer's bad signature must not cost the others their ad.
            let denials = [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN, StatusCode::GONE];
            let is_personal =
                matches!(error.cause, Cause::Status { status, .. } if denials.contains(&status));
            Attempt { is_personal, ..failed(failure::of_fetch(error)) }
        })?;
        if let Some(page) = response.allowed_page.filter(|page| page != "*" && page != "null") {
            tracing::warn!(
                mpd = fetch::redact(&asked),
                page,
                "an ad's host allows one page only. After the proxy's redirect a browser sends Origin: null, \
                 and cannot read the ad's segments: have the host send Access-Control-Allow-Origin: *"
            );
        }
        let mut source = CreativeSource::new(response.url, &response.body);
        let mut mpd = source.parse().map_err(failed)?;
        if let Some(text) = index::with_indexes(&source.mpd, &mpd, &self.client, &guard, deadline).await {
            source.mpd = text;
            mpd = source.parse().map_err(failed)?;
        }
        let has_indexes = !MediaFacts::wanted_indexes(&mpd).is_empty();
        let deadline = if has_indexes { deadline } else { Instant::now() + HEADER_WAIT };
        source.media_facts = self.media.media_facts(&channel, &guard, &mpd, deadline).await.0;

        let signed_apart = urls_signed_apart(&mpd, &asked);
        if signed_apart.is_empty() {
            source.asked = Some(Url::clone(&asked));
        }
        let shared_for = shareable_for(&signed_apart);
        let creative = self.registry.intern(source).map_err(failed)?;
        let lifetime = if creative.lists_segments() { KEPT_FOR } else { RETRY_AFTER };
        let lifetime = lifetime.min(shared_for.unwrap_or(KEPT_FOR));
        let outcome = Loaded { creative, at: Instant::now(), lifetime };
        Ok(Attempt { outcome, asked, is_personal: shared_for.is_none() })
    }
}

/// The MPD's URLs that have a signature which was not in the URL that it was asked by. No other
/// viewer's signature can be put in its place.
fn urls_signed_apart(mpd: &Mpd, asked: &Url) -> Vec<Url> {
    let mut urls: Vec<Url> = Creative::sample_urls(mpd).collect();
    urls.retain(|url| signature::is_signed_apart(url, asked));
    urls
}

/// For how long other viewers may be given those URLs: for a tenth of their life, so that each has
/// nearly as long as if the MPD were fetched anew. `None` if they do not say when they expire.
fn shareable_for(signed_apart: &[Url]) -> Option<Duration> {
    let mut shortest = KEPT_FOR;
    for url in signed_apart {
        shortest = shortest.min(Time::between(clock::now(), signature::expiry(url)?).to_std() / 10);
    }
    (shortest >= Duration::from_secs(1)).then_some(shortest)
}
