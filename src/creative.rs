//! Creatives: each ad's MPD fetched or conditioned once, and shared by all who play it.

pub mod conditioning;
mod failure;
mod identity;
mod ladder;
pub mod media;
mod signature;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::HeaderMap;
use moka::sync::Cache;
use tokio::time::Instant;
use url::Url;

pub use ladder::FixedLadder;

use crate::ads::Ad;
use crate::creative::conditioning::{Conditioner, Offered, State};
use crate::creative::identity::Identity;
use crate::creative::ladder::ladder;
use crate::creative::media::Media;
use crate::format::mpd::Shape;
use crate::format::reason::{Reason, Skip};
use crate::platform::cache::Fetched;
use crate::platform::fetch::{self, Client, Guard, Request};
use crate::platform::store::{self, Store, StoreError};
use crate::splice::{Creative, CreativeSource, Evidence, HOSTED};

/// Where the player port serves conditioned creatives.
pub const ROUTE: &str = "/v1/creative/";
const MAX_MPD_BYTES: u64 = 2 << 20;
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
/// Headers only decide links, so an ad does not wait long for them.
const HEADER_WAIT: Duration = Duration::from_millis(250);
const STORED_FOR: Duration = Duration::from_secs(3 * 24 * 3600);

#[derive(Clone)]
pub struct Creatives {
    client: Client,
    media: Media,
    store: Store,
    pub conditioner: Option<Conditioner>,
    /// By channel too, since what one channel's guard allows another's may not.
    by_url: Fetched<(Arc<str>, Url), Arc<Creative>, Skip>,
    by_key: Cache<String, Arc<Creative>>,
    /// The store's generation when each key was last written there.
    stored: Cache<String, u32>,
}

/// On whose behalf creatives are loaded, and by when.
#[derive(Clone, Copy)]
pub struct LoadOptions<'a> {
    pub channel: &'a Arc<str>,
    pub guard: &'a Guard,
    pub loudness: i8,
    pub ladder: &'a FixedLadder,
    pub deadline: Instant,
}

/// Why a creative that a decision names cannot be had.
#[derive(Clone, Debug, thiserror::Error)]
pub enum RecallError {
    /// It may well be there, so asking again later can succeed.
    #[error(transparent)]
    StoreAway(StoreError),
    #[error("the store does not hold the creative")]
    Missing,
    #[error("the stored creative cannot be read: {0}")]
    Damaged(String),
}

/// A parsed MPD takes several times its text.
fn weight(creative: &Arc<Creative>) -> usize {
    8 * creative.source.mpd.len() + 8 * creative.source.evidence.weight()
}

impl Creatives {
    pub fn new(client: Client, media: Media, store: Store, conditioner: Option<Conditioner>) -> Self {
        const MAX_BYTES: u64 = 256 << 20;
        let by_key = Cache::builder()
            .max_capacity(MAX_BYTES)
            .weigher(|_, creative| weight(creative).try_into().unwrap_or(u32::MAX));
        Self {
            client,
            media,
            store,
            conditioner,
            by_url: Fetched::new(MAX_BYTES, Duration::from_secs(300), Duration::from_secs(3), weight),
            by_key: by_key
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .time_to_idle(Duration::from_secs(6 * 3600))
                .build(),
            stored: Cache::builder().max_capacity(100_000).time_to_live(STORED_FOR / 6).build(),
        }
    }

    /// The ad's own MPD if that suits the content, else its media conditioned to the content's ladder.
    pub async fn of_ad(
        &self,
        ad: &Ad,
        shape: &Arc<Shape>,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let own = match &ad.dash {
            Some(url) => self.at(url, options).await,
            None => Err(Reason::NoMediaFile.into()),
        };
        let suits = |creative: &Arc<Creative>| creative.rendition(shape, None).is_ok();
        let Some(source) = ad.source.as_ref().filter(|_| !own.as_ref().is_ok_and(suits)) else { return own };
        let Some(conditioner) = self.conditioner.clone() else {
            return own.map_err(|skip| {
                if ad.dash.is_some() {
                    skip
                } else {
                    Skip::new(skip.reason, "the ad offers no MPD, and conditioning is off")
                }
            });
        };
        let offered = Offered {
            identity: Identity::of(ad, source),
            url: source.clone(),
            fallbacks: ad.other_sources.clone(),
            guard: options.guard.clone(),
        };
        let ladder = ladder(shape, options.ladder, options.loudness);
        self.conditioned(async move { conditioner.request(offered, &ladder).await }, options).await
    }

    /// Black and silence that suits the content.
    pub async fn filler(&self, shape: &Shape, options: LoadOptions<'_>) -> Result<Arc<Creative>, Skip> {
        let conditioner =
            self.conditioner.clone().ok_or_else(|| Skip::new(Reason::NoMediaFile, "conditioning is off"))?;
        let ladder = ladder(shape, options.ladder, options.loudness);
        self.conditioned(async move { conditioner.filler(&ladder).await }, options).await
    }

    /// The creative whose MPD is at `url`.
    pub async fn at(&self, url: &Url, options: LoadOptions<'_>) -> Result<Arc<Creative>, Skip> {
        let fetch = || self.clone().fetch(url.clone(), options.channel.clone(), options.guard.clone());
        let late =
            || Skip::new(Reason::MediaTimeout, format!("{}: it did not arrive in time", fetch::redact(url)));
        self.by_url
            .get((options.channel.clone(), url.clone()), options.deadline, fetch)
            .await
            .ok_or_else(late)?
    }

    async fn fetch(self, url: Url, channel: Arc<str>, guard: Guard) -> Result<Arc<Creative>, Skip> {
        let deadline = Instant::now() + FETCH_TIMEOUT;
        let response = self
            .client
            .get(Request::new(url, &guard, MAX_MPD_BYTES, deadline))
            .await
            .map_err(failure::of_fetch)?;
        let mut source = CreativeSource::new(response.url, &response.body);
        let mpd = source.parse()?;
        let deadline =
            if Evidence::wanted_indexes(&mpd).is_empty() { Instant::now() + HEADER_WAIT } else { deadline };
        source.evidence = self.media.evidence(&channel, &guard, &mpd, deadline).await.0;
        self.intern(source)
    }

    async fn conditioned(
        &self,
        state: impl Future<Output = State> + Send + 'static,
        options: LoadOptions<'_>,
    ) -> Result<Arc<Creative>, Skip> {
        let state =
            tokio::time::timeout_at(options.deadline, tokio::spawn(state)).await.ok().and_then(Result::ok);
        let (key, mpd) = match state.unwrap_or(State::Pending) {
            State::Ready { key, mpd } => (key, mpd),
            State::Pending => return Err(Reason::Conditioning.into()),
            State::Failed(skip) => return Err(skip),
        };
        let url = Url::parse(&format!("{HOSTED}{ROUTE}{key}/index.mpd"))
            .map_err(|error| Skip::new(Reason::Unplayable, error))?;
        let read = || self.clone().read_conditioned(url.clone(), mpd);
        self.by_url.get(("".into(), url.clone()), options.deadline, read).await.ok_or(Reason::Conditioning)?
    }

    async fn read_conditioned(self, url: Url, mpd: Bytes) -> Result<Arc<Creative>, Skip> {
        let mut source = CreativeSource::new(url, &mpd);
        for header in Evidence::wanted_headers(&source.parse()?) {
            let (Some(conditioner), Some(path)) = (&self.conditioner, header.url.path().strip_prefix(ROUTE))
            else {
                continue;
            };
            let response = conditioner.serve(path, &HeaderMap::new(), false).await;
            Evidence::of_header(&header, response.body()).iter().for_each(|found| source.evidence.add(found));
        }
        self.intern(source)
    }

    fn intern(&self, source: CreativeSource) -> Result<Arc<Creative>, Skip> {
        let creative = Creative::new(source)?;
        Ok(self.by_key.get_with(creative.key.clone(), || Arc::new(creative)))
    }

    /// Makes sure that other replicas can [`Creatives::recall`] it.
    pub async fn share(&self, creative: &Creative) -> Result<(), StoreError> {
        let key = format!("creative:{}", creative.key);
        let generation = self.store.generation(store::Slot::of(&key));
        if self.store.is_shared() && self.stored.get(&creative.key) != Some(generation) {
            let value = store::pack(&creative.source);
            self.store.put(&key, &[("source", &value)], STORED_FOR).await?;
            self.stored.insert(creative.key.clone(), generation);
        }
        Ok(())
    }

    /// The creative with that key, exactly as it was when a decision named it.
    pub async fn recall(&self, key: &str) -> Result<Arc<Creative>, RecallError> {
        if let Some(known) = self.by_key.get(key) {
            return Ok(known);
        }
        let stored =
            self.store.get(&format!("creative:{key}"), "source").await.map_err(RecallError::StoreAway)?;
        let stored = stored.ok_or(RecallError::Missing)?;
        let source = store::unpack(&stored).map_err(|error| RecallError::Damaged(error.to_string()))?;
        let mut creative = Creative::new(source).map_err(|skip| RecallError::Damaged(skip.detail))?;
        // The key that was published stands, even if a later release would work out another.
        key.clone_into(&mut creative.key);
        Ok(self.by_key.get_with(key.to_owned(), || Arc::new(creative)))
    }
}
