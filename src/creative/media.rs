//! CMAF headers and segment indexes, fetched once and kept as [`MediaFacts`].

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::format::cmaf::{CmafError, IndexPlace, IndexReader};
use crate::format::mpd::{Mpd, Resource};
use crate::platform::cache::Fetched;
use crate::platform::fetch::{self, Client, Guard, Request};
use crate::splice::MediaFacts;

/// For one request.
const TIMEOUT: Duration = Duration::from_secs(5);
/// For all the requests of one index, which in a chain can only follow each other.
const INDEX_TIMEOUT: Duration = Duration::from_secs(120);
/// At once for the content, and as many for ads.
const MAX_FETCHES: usize = 32;
/// For the further boxes of one index.
const PARALLEL_READS: usize = 4;

#[derive(Clone)]
pub struct Media {
    client: Client,
    cache: Fetched<Key, Arc<MediaFacts>, ()>,
    origin_turns: Arc<Semaphore>,
    ad_turns: Arc<Semaphore>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    /// What one channel's guard allows, another's may not.
    channel: Arc<str>,
    /// An ad that names the content's files neither gains by the origin's credential nor leaves its
    /// failure for the content.
    is_anonymous: bool,
    wanted: MediaPart,
}

impl Media {
    pub fn new(client: Client) -> Self {
        let cache = Fetched::new(
            128 << 20,
            Duration::from_secs(3600),
            Duration::from_secs(30),
            |media_facts: &Arc<MediaFacts>| media_facts.weight(),
        );
        let turns = || Arc::new(Semaphore::new(MAX_FETCHES));
        Self { client, cache, origin_turns: turns(), ad_turns: turns() }
    }

    /// What has been read of `mpd`'s media by the deadline, and whether that is all of it.
    pub async fn media_facts(
        &self,
        channel: &Arc<str>,
        guard: &Guard,
        mpd: &Mpd,
        deadline: Instant,
    ) -> (MediaFacts, bool) {
        let fetches = MediaPart::all(mpd).into_iter().map(|wanted| {
            let key =
                Key { channel: channel.clone(), is_anonymous: guard.is_anonymous(), wanted: wanted.clone() };
            self.cache.get(key, deadline, move || self.clone().read(wanted, guard.clone()))
        });
        let (mut media_facts, mut complete) = (MediaFacts::default(), true);
        for found in join_all(fetches.collect::<Vec<_>>()).await {
            match found {
                Some(Ok(found)) => media_facts.add(&found),
                _ => complete = false,
            }
        }
        (media_facts, complete)
    }

    async fn read(self, wanted: MediaPart, guard: Guard) -> Result<Arc<MediaFacts>, ()> {
        let end = Instant::now() + INDEX_TIMEOUT;
        let get = |resource| self.get(resource, &guard, end.min(Instant::now() + TIMEOUT));
        match wanted.read(&get).await {
            Ok(media_facts) => Ok(Arc::new(media_facts)),
            Err(error) => {
                tracing::info!(%error, "a CMAF header or index could not be read");
                Err(())
            }
        }
    }

    async fn get(&self, resource: Resource, guard: &Guard, deadline: Instant) -> Result<Bytes, String> {
        let turns = if guard.is_for_origin() { &self.origin_turns } else { &self.ad_turns };
        let Ok(_turn) = tokio::time::timeout_at(deadline, turns.acquire()).await else {
            return Err(format!("{}: too many others are being read", fetch::redact(&resource.url)));
        };
        let response = self.client.get(request(&resource, guard, MediaFacts::MAX_BYTES, deadline)).await;
        response.map(|response| response.body).map_err(|error| error.to_string())
    }
}

/// A part of an MPD's media that has something to say of it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum MediaPart {
    Header(Resource),
    Index(Resource, IndexPlace),
}

impl MediaPart {
    /// The indexes come first, since a cut needs them.
    pub fn all(mpd: &Mpd) -> Vec<Self> {
        let indexes = MediaFacts::wanted_indexes(mpd).into_iter().map(|index| {
            let place = MediaFacts::place_of_index(mpd, &index);
            Self::Index(index, place)
        });
        indexes.chain(MediaFacts::wanted_headers(mpd).into_iter().map(Self::Header)).collect()
    }

    pub async fn read<F>(&self, get: &impl Fn(Resource) -> F) -> Result<MediaFacts, String>
    where
        F: Future<Output = Result<Bytes, String>>,
    {
        let (Self::Header(resource) | Self::Index(resource, _)) = self;
        let refuse = |error: CmafError| match resource.url.scheme() {
            "file" => format!("{}: {error}", resource.url.path()),
            _ => format!("{}: {error}", fetch::redact(&resource.url)),
        };
        let first = get(resource.clone()).await?;
        let Self::Index(_, place) = *self else {
            return MediaFacts::of_header(resource, &first).map_err(refuse);
        };

        let offset = resource.range.as_ref().map_or(0, |range| *range.start());
        // An index range or file often holds the further boxes too.
        let read = |range: &Range<u64>| {
            let held = first.get((range.start - offset) as usize..(range.end - offset) as usize);
            let held = held.map(|bytes| first.slice_ref(bytes));
            let part = Resource { url: resource.url.clone(), range: Some(range.start..=range.end - 1) };
            async move {
                match held {
                    Some(bytes) => Ok(bytes),
                    None => get(part).await,
                }
            }
        };
        let mut reader = IndexReader::new(&first, offset, place).map_err(refuse)?;
        loop {
            let wanted = reader.wanted();
            if wanted.is_empty() {
                return Ok(MediaFacts::of_segment_index(resource, reader.finish().map_err(refuse)?));
            }
            for ranges in wanted.chunks(PARALLEL_READS) {
                let reads: Vec<_> = ranges.iter().map(read).collect();
                for (range, bytes) in ranges.iter().zip(try_join_all(reads).await?) {
                    reader.supply(range, &bytes).map_err(refuse)?;
                }
            }
        }
    }
}

/// A request for a file, or for its byte range.
pub fn request(resource: &Resource, guard: &Guard, limit: u64, deadline: Instant) -> Request {
    let range = resource.range.as_ref().map(|range| *range.start()..range.end().saturating_add(1));
    Request { range, ..Request::new(guard.complete(&resource.url), guard, limit, deadline) }
}
