//! Which of an ad's media plays: its own MPD, or its files conditioned to the content.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::HeaderMap;
use moka::sync::Cache;
use url::Url;

use super::conditioning::{Conditioner, Offered, State};
use super::dash::DashAds;
use super::identity::Identity;
use super::ladder::ladder;
use super::media::Media;
use super::options::LoadOptions;
use super::orders::Orders;
use super::pods::Pods;
use super::record;
use super::registry::{self, RecallError, Registry};
use super::seen::Seen;
use super::sighting::{Loaded, Sighting};
use crate::ads::Ad;
use crate::format::mpd::TrackLayout;
use crate::format::reason::{Reason, Skip};
use crate::platform::cache::Fetched;
use crate::platform::fetch::Client;
use crate::platform::store::{Store, StoreError};
use crate::splice::{Creative, CreativeSource, HOSTED, MediaFacts};

/// Where the player port serves conditioned creatives.
const ROUTE: &str = "/v1/creative/";
const KEPT_FOR: Duration = Duration::from_secs(300);
const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone)]
pub struct Creatives {
    pub pods: Pods,
    pub conditioner: Option<Conditioner>,
    pub(super) seen: Arc<Seen>,
    pub(super) orders: Arc<Orders>,
    registry: Registry,
    dash: DashAds,
    conditioned: Fetched<Url, Arc<Creative>, Skip>,
    /// By a creative's key, and the InitializationSets that it is held to.
    held: Cache<(String, Vec<String>), Arc<Creative>>,
}

/// The folder that a conditioned creative is served from.
fn conditioned_key(creative: &Creative) -> Option<&str> {
    creative.source.url.as_str().strip_prefix(HOSTED)?.strip_prefix(ROUTE)?.split('/').next()
}

impl Creatives {
    pub fn new(client: Client, media: Media, store: Store, conditioner: Option<Conditioner>) -> Self {
        let registry = Registry::new(store.clone());
        let held = Cache::builder()
            .max_capacity(MAX_BYTES)
            .weigher(|_, creative| registry::weight(creative).try_into().unwrap_or(u32::MAX))
            .time_to_idle(KEPT_FOR);
        Self {
            seen: Seen::new(store.clone()).into(),
            orders: Orders::new(store, conditioner.clone()).into(),
            conditioner,
            dash: DashAds::new(client, media, registry.clone()),
            pods: Pods::new(),
            registry,
            conditioned: Fetched::new(MAX_BYTES, KEPT_FOR, Duration::from_secs(3), registry::weight),
            held: held.build(),
        }
    }

    /// The ad's own MPD if that suits the content, else its media conditioned to the content's ladder.
    pub async fn of_ad(
        &self,
        ad: &Ad,
        layout: &Arc<TrackLayout>,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let sighting = self.seen.of(ad);
        sighting.note_offer(ad, layout, options);
        let standing = self.orders.standing(&sighting.names);
        if standing.is_blocked {
            return Err(Reason::Blocked.into());
        }
        self.load(&sighting, standing.edition, ad, layout, options).await
    }

    /// An ad of a decision that has been made, which stands even if the ad has been blocked since.
    pub async fn of_decided_ad(
        &self,
        ad: &Ad,
        layout: &Arc<TrackLayout>,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let edition = self.orders.standing(&record::names(ad)).edition;
        self.choose(ad, edition, layout, options).await
    }

    /// Loads that edition of the ad, and notes what came of it.
    pub(super) async fn load(
        &self,
        sighting: &Sighting,
        edition: u64,
        ad: &Ad,
        layout: &Arc<TrackLayout>,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let result = self.choose(ad, edition, layout, options).await;
        let loaded = match &result {
            Ok(creative) => Loaded::Ready(creative, conditioned_key(creative)),
            Err(skip) if skip.reason == Reason::MediaTimeout || *skip == Reason::Conditioning.into() => {
                Loaded::Pending
            }
            Err(skip) => Loaded::Failed(skip),
        };
        sighting.note_load(edition, loaded);
        result
    }

    async fn choose(
        &self,
        ad: &Ad,
        edition: u64,
        layout: &Arc<TrackLayout>,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let own = match &ad.dash {
            Some(url) => self.own(ad, url, edition, layout, options).await,
            None => Err(Reason::NoMediaFile.into()),
        };
        let (Err(skip), Some(source)) = (&own, &ad.source) else { return own };
        let Some(conditioner) = self.conditioner.clone() else {
            return match ad.dash {
                Some(_) => own,
                None => Err(Skip::new(skip.reason, "the ad offers no MPD, and conditioning is off")),
            };
        };
        let offered = Offered {
            identity: Identity::of(ad, source).in_edition(edition),
            url: source.clone(),
            fallbacks: ad.other_sources.clone(),
            guard: options.guard.clone(),
        };
        let ladder = ladder(layout, options.ladder, options.loudness);
        let creative =
            self.conditioned(async move { conditioner.request(offered, &ladder).await }, options).await?;
        Ok(self.hold_if_able(creative, layout, options))
    }

    async fn own(
        &self,
        ad: &Ad,
        url: &Url,
        edition: u64,
        layout: &Arc<TrackLayout>,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let name = Identity::of_mpd(ad, url);
        let name = if edition == 0 { name } else { format!("{edition} {name}") };
        let creative = self.dash.get(url, name, options).await?;
        let creative = self.hold(creative, options)?;
        let must_track = options.needs_tracking && ad.has_beacons();
        // Fitting it to the content is left to the fill, unless the answer is needed here.
        if ad.source.is_some() || (must_track && !creative.lists_segments()) {
            let fitted = creative.fitted_to(layout, None)?;
            if must_track && !fitted.is_trackable() {
                return Err(Reason::Untrackable.into());
            }
            options.hls.map_or(Ok(()), |fit| fit.check(&fitted))?;
        }
        Ok(creative)
    }

    /// Black and silence that suits the content.
    pub async fn filler(
        &self,
        layout: &Arc<TrackLayout>,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let conditioner =
            self.conditioner.clone().ok_or_else(|| Skip::new(Reason::NoMediaFile, "conditioning is off"))?;
        let ladder = ladder(layout, options.ladder, options.loudness);
        let creative = self.conditioned(async move { conditioner.filler(&ladder).await }, options).await?;
        Ok(self.hold_if_able(creative, layout, options))
    }

    /// The slate whose MPD is at `url`.
    pub async fn at(&self, url: &Url, options: LoadOptions<'_>) -> Result<Arc<Creative>, Skip> {
        let creative = self.dash.get(url, url.to_string(), options).await?;
        if !creative.parts.is_empty() {
            return Err(Skip::new(Reason::Unplayable, "it has several Periods, and slate has one"));
        }
        self.hold(creative, options)
    }

    /// The creative as it keeps to the content's InitializationSets.
    fn hold(&self, creative: Arc<Creative>, options: LoadOptions<'_>) -> Result<Arc<Creative>, Skip> {
        let sets = options.content.map(CreativeSource::initialization_sets_of).unwrap_or_default();
        if sets.is_empty() {
            return Ok(creative);
        }
        let intern = || {
            self.registry
                .intern(CreativeSource { initialization_sets: sets.clone(), ..creative.source.clone() })
        };
        self.held.try_get_with((creative.key.clone(), sets.clone()), intern).map_err(Arc::unwrap_or_clone)
    }

    /// What was made to the content's own ladder plays even if the encoder chose a higher level.
    fn hold_if_able(
        &self,
        creative: Arc<Creative>,
        layout: &Arc<TrackLayout>,
        options: LoadOptions<'_>,
    ) -> Arc<Creative> {
        match self.hold(creative.clone(), options) {
            Ok(held) if !Arc::ptr_eq(&held, &creative) && held.fitted_to(layout, None).is_ok() => held,
            _ => creative,
        }
    }

    async fn conditioned(
        &self,
        state: impl Future<Output = State> + Send + 'static,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let (key, mpd) = match tokio::time::timeout_at(options.deadline, tokio::spawn(state)).await {
            Ok(Ok(State::Ready { key, mpd })) => (key, mpd),
            Ok(Ok(State::Failed(skip))) => return Err(skip),
            _ => return Err(Reason::Conditioning.into()),
        };
        let url = Url::parse(&format!("{HOSTED}{ROUTE}{key}/index.mpd"))
            .map_err(|error| Skip::new(Reason::Unplayable, error))?;
        let read = || self.clone().read_conditioned(url.clone(), mpd);
        self.conditioned.get(url.clone(), options.deadline, read).await.ok_or(Reason::Conditioning)?
    }

    async fn read_conditioned(self, url: Url, mpd: Bytes) -> Result<Arc<Creative>, Skip> {
        let mut source = CreativeSource::new(url, &mpd);
        for header in MediaFacts::wanted_headers(&source.parse()?) {
            let (Some(conditioner), Some(path)) = (&self.conditioner, header.url.path().strip_prefix(ROUTE))
            else {
                continue;
            };
            let response = conditioner.serve(path, &HeaderMap::new(), false).await;
            if let Ok(found) = MediaFacts::of_header(&header, response.body()) {
                source.media_facts.add(&found);
            }
        }
        self.registry.intern(source)
    }

    /// `None` unless the URL is that of a file that the proxy itself serves.
    pub async fn hosted_file(&self, url: &Url) -> Option<Result<Bytes, String>> {
        let path = url.as_str().strip_prefix(HOSTED)?.strip_prefix(ROUTE)?;
        let response = self.conditioner.as_ref()?.serve(path, &HeaderMap::new(), false).await;
        let status = response.status();
        Some(if status.is_success() { Ok(response.into_body()) } else { Err(format!("{path}: {status}")) })
    }

    /// Makes sure that other replicas can [`Creatives::recall`] it while a session with that `ttl` lasts.
    pub async fn share(&self, creative: &Creative, ttl: Duration) -> Result<(), StoreError> {
        self.registry.share(creative, ttl).await
    }

    /// The creative with that key, exactly as it was when a decision named it.
    pub async fn recall(&self, key: &str) -> Result<Arc<Creative>, RecallError> {
        self.registry.recall(key).await
    }
}
