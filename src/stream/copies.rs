//! Segments that are cut or converted for HLS, each made once for all viewers.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::channel::Channel;
use crate::creative::media::request;
use crate::format::mpd::Resource;
use crate::platform::cache::Fetched;
use crate::platform::clock;
use crate::platform::fetch::Guard;
use crate::render::hls::Recipe;

const MAX_BYTES: u64 = 128 << 20;
const KEPT_FOR: Duration = Duration::from_secs(300);
/// A player tries again at once, and a live segment may have been just too new.
const FAILURE_KEPT_FOR: Duration = Duration::from_millis(500);
/// A copy is asked for again within this, as by the other end of a seam, or seldom.
const ORIGINAL_KEPT_FOR: Duration = Duration::from_secs(60);

/// By channel too, since what one channel's guard allows another's may not.
type Cache<K> = Fetched<(Arc<str>, K), Bytes, String>;

#[derive(Clone)]
pub struct Copies {
    made: Cache<Recipe>,
    /// What they are made from. One header or sidecar file serves many.
    originals: Cache<Resource>,
}

impl Default for Copies {
    fn default() -> Self {
        Self {
            made: Fetched::new(MAX_BYTES, KEPT_FOR, FAILURE_KEPT_FOR, Bytes::len),
            originals: Fetched::new(MAX_BYTES / 2, ORIGINAL_KEPT_FOR, FAILURE_KEPT_FOR, Bytes::len),
        }
    }
}

impl Copies {
    /// The error is its cause, in words.
    pub async fn get(&self, channel: &Arc<Channel>, recipe: Recipe, guard: Guard) -> Result<Bytes, String> {
        let deadline = Instant::now() + channel.settings.load().rules.origin.timeout.std();
        let key = (channel.name.clone(), recipe.clone());
        let making = || self.clone().make(channel.clone(), recipe, guard, deadline);
        self.made.get(key, deadline, making).await.unwrap_or_else(|| Err(LATE.into()))
    }

    async fn make(
        self,
        channel: Arc<Channel>,
        recipe: Recipe,
        guard: Guard,
        deadline: Instant,
    ) -> Result<Bytes, String> {
        let original = |resource| self.original(&channel, resource, &guard, deadline);
        let header = futures_util::future::OptionFuture::from(recipe.header.as_ref().map(original));
        let (header, media) = tokio::join!(header, original(&recipe.media));
        let (header, media, name) = (header.transpose()?, media?, channel.name.clone());
        let making = clock::off_thread(move || {
            recipe.make(header.as_deref(), &media).map(Bytes::from).unwrap_or_else(|cause| {
                // Too much sound at a seam is better than a stall.
                tracing::warn!(channel = %name, %cause, "a segment cannot be cut or converted for HLS");
                recipe.without_cues().map_or(media, Bytes::from)
            })
        });
        making.await.ok_or_else(|| "the work was interrupted".into())
    }

    async fn original(
        &self,
        channel: &Channel,
        resource: &Resource,
        guard: &Guard,
        deadline: Instant,
    ) -> Result<Bytes, String> {
        let fetch = || {
            let (services, resource) = (&channel.services, resource.clone());
            let (client, creatives) = (services.client.clone(), services.creatives.clone());
            let request = request(&resource, guard, Recipe::MAX_BYTES, deadline);
            async move {
                match creatives.hosted_file(&resource.url).await {
                    Some(file) => file,
                    None => client
                        .get(request)
                        .await
                        .map(|file| file.body_to_keep())
                        .map_err(|error| error.to_string()),
                }
            }
        };
        let fetched = self.originals.get((channel.name.clone(), resource.clone()), deadline, fetch).await;
        fetched.unwrap_or_else(|| Err(LATE.into()))
    }
}

const LATE: &str = "the segment did not come in time";
