//! CMAF headers and segment indexes, fetched once and kept as [`Evidence`].

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::format::mpd::{Mpd, Resource};
use crate::platform::cache::Fetched;
use crate::platform::fetch::{self, Client, Guard, Request};
use crate::splice::Evidence;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_FETCHES: usize = 32;

#[derive(Clone)]
pub struct Media {
    client: Client,
    /// By channel too, since what one channel's guard allows another's may not.
    cache: Fetched<(Arc<str>, Resource), Arc<Evidence>, ()>,
    turns: Arc<Semaphore>,
}

impl Media {
    pub fn new(client: Client) -> Self {
        let cache = Fetched::new(
            128 << 20,
            Duration::from_secs(3600),
            Duration::from_secs(30),
            |evidence: &Arc<Evidence>| evidence.weight(),
        );
        Self { client, cache, turns: Arc::new(Semaphore::new(MAX_FETCHES)) }
    }

    /// What has been read of `mpd`'s media by the deadline, and whether that is all of it.
    pub async fn evidence(
        &self,
        channel: &Arc<str>,
        guard: &Guard,
        mpd: &Mpd,
        deadline: Instant,
    ) -> (Evidence, bool) {
        let indexes = Evidence::wanted_indexes(mpd).into_iter().map(|resource| (resource, true));
        let wanted =
            indexes.chain(Evidence::wanted_headers(mpd).into_iter().map(|resource| (resource, false)));
        let fetches = wanted.map(|(resource, is_index)| {
            self.cache.get((channel.clone(), resource.clone()), deadline, move || {
                self.clone().read(resource, is_index, guard.clone())
            })
        });
        let (mut evidence, mut complete) = (Evidence::default(), true);
        for found in join_all(fetches.collect::<Vec<_>>()).await {
            match found {
                Some(Ok(found)) => evidence.add(&found),
                _ => complete = false,
            }
        }
        (evidence, complete)
    }

    async fn read(self, resource: Resource, is_index: bool, guard: Guard) -> Result<Arc<Evidence>, ()> {
        let deadline = Instant::now() + TIMEOUT;
        let _turn = tokio::time::timeout_at(deadline, self.turns.acquire()).await.map_err(drop)?;
        let read = async {
            let body = self
                .client
                .get(request(&resource, &guard, Evidence::MAX_BYTES, deadline))
                .await
                .map_err(|error| error.to_string())?
                .body;
            let found = if is_index {
                Evidence::of_index(&resource, &body)
            } else {
                Evidence::of_header(&resource, &body)
            };
            found.map_err(|error| format!("{}: {error}", fetch::redact(&resource.url)))
        };
        read.await
            .map(Arc::new)
            .map_err(|error: String| tracing::info!(%error, "a CMAF header or index could not be read"))
    }
}

/// A request for a file, or for its byte range.
pub fn request(resource: &Resource, guard: &Guard, limit: u64, deadline: Instant) -> Request {
    let range = resource.range.as_ref().map(|range| *range.start()..range.end().saturating_add(1));
    Request { range, ..Request::new(resource.url.clone(), guard, limit, deadline) }
}
