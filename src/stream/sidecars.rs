//! The origin's sidecar subtitles, each fetched once for all the parts that are made of it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;
use url::Url;

use super::state::Stream;
use crate::channel::Settings;
use crate::format::subtitles;
use crate::platform::cache::Fetched;
use crate::platform::fetch::Request;

const MAX_BYTES: u64 = 64 << 20;
const KEPT_FOR: Duration = Duration::from_secs(300);
const FAILURE_KEPT_FOR: Duration = Duration::from_secs(5);

/// By channel too, since what one channel's guard allows another's may not.
pub struct Sidecars(Fetched<(Arc<str>, Url), Bytes, String>);

impl Default for Sidecars {
    fn default() -> Self {
        Self(Fetched::new(MAX_BYTES, KEPT_FOR, FAILURE_KEPT_FOR, Bytes::len))
    }
}

impl Sidecars {
    /// A file that the stream's MPD names. The error is its cause, in words.
    pub async fn get(&self, stream: &Stream, url: &Url, settings: &Settings) -> Result<Bytes, String> {
        let channel = &stream.channel;
        let deadline = Instant::now() + settings.rules.origin.timeout.std();
        let fetch = || {
            let client = channel.services.client.clone();
            let guard = stream.guard(settings);
            let request = Request::new(url.clone(), &guard, subtitles::MAX_BYTES, deadline);
            async move {
                client.get(request).await.map(|file| file.body_to_keep()).map_err(|error| error.to_string())
            }
        };
        let fetched = self.0.get((channel.name.clone(), url.clone()), deadline, fetch).await;
        fetched.unwrap_or_else(|| Err("the origin did not answer in time".into()))
    }
}
