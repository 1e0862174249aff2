//! Starts jobs, and serves and lists the creatives that they have made.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::{HeaderMap, Response, StatusCode};
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use url::Url;
use utoipa::ToSchema;

use super::catalogue::{BRIEFLY, Catalogue, Found, LOOK_UP_TIMEOUT, PUBLISHED_LIFETIME, State};
use super::ffmpeg::Ffmpeg;
use super::job::{Footage, Job, Offered, Tools, Worker, is_bad_media};
use super::key::Key;
use super::ladder::Ladder;
use super::queue::MAX_JOBS;
use super::serve::{self, FilePath, MPD};
use super::store::{DataStore, DataStoreError};
use super::transcode::Loudness;
use crate::format::reason::{Reason, ReasonName, Skip};
use crate::platform::clock;
use crate::platform::fetch::{Client, redact};

const MAX_LISTED: usize = 1000;
/// How long a failure is remembered: when the file is at fault, and when a server may recover.
const AFTER_BAD_MEDIA: Duration = Duration::from_secs(600);
const AFTER_OUTAGE: Duration = Duration::from_secs(30);
const AFTER_TELLING: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum JobOutcome {
    Conditioned,
    Failed(Reason),
    /// The queue was full, or the ad had its share of it.
    Refused,
}

impl JobOutcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Conditioned => "conditioned",
            Self::Failed(reason) => reason.name(),
            Self::Refused => "queue_full",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// A folder, or `s3://bucket/prefix`.
    pub location: String,
    /// The most that the store may hold, for all replicas together.
    pub max_bytes: u64,
    /// How many jobs this replica runs at once.
    pub workers: usize,
}

impl Settings {
    pub fn new(location: impl Into<String>) -> Self {
        Self { location: location.into(), max_bytes: 10 << 30, workers: 2 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[schema(as = Creative)]
pub struct ListedCreative {
    // Of the source and the ladder together.
    pub id: String,
    /// Its URL without the query, or `filler`.
    pub source: String,
    #[serde(flatten)]
    #[schema(inline)]
    pub status: Status,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Status {
    Pending,
    Ready {
        /// Its folder below /v1/creative/ on the player port.
        key: String,
        bytes: u64,
    },
    Failed {
        #[schema(value_type = ReasonName)]
        reason: Reason,
        detail: String,
    },
}

/// Clones share their queue and caches.
#[derive(Clone)]
pub struct Conditioner(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub catalogue: Catalogue,
    pub workers: Semaphore,
    max_bytes: u64,
    client: Client,
    ffmpeg: Option<Ffmpeg>,
    report: Box<dyn Fn(JobOutcome, Duration) + Send + Sync>,
    /// By path.
    files: moka::future::Cache<String, Bytes>,
}

impl Conditioner {
    /// `report` is told how each job ended, and how long it ran.
    pub async fn open(
        settings: &Settings,
        client: Client,
        report: impl Fn(JobOutcome, Duration) + Send + Sync + 'static,
    ) -> Result<Self, DataStoreError> {
        let store = DataStore::at(&settings.location)?;
        match timeout(LOOK_UP_TIMEOUT, store.check_format()).await.unwrap_or(Err(DataStoreError::Timeout)) {
            // An outage costs ads while it lasts. The format is checked before the store is first used.
            Err(
                error @ (DataStoreError::Timeout | DataStoreError::Access(_) | DataStoreError::Denied(_)),
            ) => tracing::warn!("{error}"),
            result => result?,
        }
        let ffmpeg = Ffmpeg::find().await;
        if ffmpeg.is_none() {
            tracing::warn!(
                "ffmpeg is not on the PATH: ads offered only as MP4 are skipped and no black filler is made; \
                 creatives conditioned earlier are still served"
            );
        }
        let conditioner = Self::new(store, ffmpeg, settings, client, report);
        let shared = Arc::clone(&conditioner.0);
        // Clears what a killed process left. Each job sweeps too, and reports any trouble.
        tokio::spawn(async move { shared.catalogue.store.sweep(shared.max_bytes, clock::now()).await });
        Ok(conditioner)
    }

    pub(super) fn new(
        store: DataStore,
        ffmpeg: Option<Ffmpeg>,
        settings: &Settings,
        client: Client,
        report: impl Fn(JobOutcome, Duration) + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Shared {
            catalogue: Catalogue::new(store),
            workers: Semaphore::new(settings.workers.clamp(1, MAX_JOBS)),
            max_bytes: settings.max_bytes,
            client,
            ffmpeg,
            report: Box::new(report),
            files: moka::future::Cache::builder()
                .weigher(|_, file: &Bytes| u32::try_from(file.len() + 512).unwrap_or(u32::MAX))
                .max_capacity(64 << 20)
                .time_to_idle(PUBLISHED_LIFETIME)
                .build(),
        }))
    }

    /// Whether this replica has ffmpeg.
    pub fn can_transcode(&self) -> bool {
        self.0.ffmpeg.is_some()
    }

    pub fn data_store(&self) -> &DataStore {
        &self.0.catalogue.store
    }

    /// That of the creative which is served from the folder `key`.
    pub async fn loudness(&self, key: &str) -> Result<Option<Loudness>, Skip> {
        let Some(key) = key.split('-').next().and_then(Key::parse) else { return Ok(None) };
        Ok(self.0.catalogue.published(key).await?.and_then(|entry| entry.loudness))
    }

    /// Soon forgets that the file at `url` has failed.
    pub fn retry_soon(&self, url: &Url) {
        let (notes, source, until) = (&self.0.catalogue.notes, redact(url), Instant::now() + AFTER_TELLING);
        for (key, mut note) in notes.iter() {
            if note.source == source && note.until > until && matches!(note.state, State::Failed(_)) {
                note.until = until;
                notes.insert(*key, note);
            }
        }
    }

    /// The creative on that ladder. Starts the job if need be, and does not wait for it.
    pub async fn request(&self, offered: Offered, ladder: &Ladder) -> State {
        self.state(Footage::Ad(Box::new(offered)), ladder).await
    }

    /// About ten seconds of black and silence, in whole segments.
    pub async fn filler(&self, ladder: &Ladder) -> State {
        self.state(Footage::Filler, ladder).await
    }

    async fn state(&self, source: Footage, ladder: &Ladder) -> State {
        let catalogue = &self.0.catalogue;
        let state = match catalogue.find(source.clone(), ladder).await {
            Found::Known(ready @ State::Ready { .. }) => return ready,
            Found::Known(state) => state,
            Found::Missing(job) => self.start(job.into()),
        };
        catalogue.stand_by(source, ladder).await.unwrap_or(state)
    }

    fn start(&self, job: Arc<Job>) -> State {
        let catalogue = &self.0.catalogue;
        let refuse = |skip| catalogue.note(&job, State::Failed(skip), BRIEFLY);
        if let Err(error) = job.ladder.check() {
            return refuse(Skip::new(Reason::CodecMismatch, error));
        }
        let Some(ffmpeg) = self.0.ffmpeg.clone() else {
            return refuse(Skip::new(
                Reason::NoMediaFile,
                "it needs transcoding, and ffmpeg is not on the PATH",
            ));
        };
        let mut queue = catalogue.queue.lock();
        // Another request may have started it, and it may even have ended, during the look-up.
        if queue.get(job.key).is_some() || catalogue.current_note(job.key).is_some() {
            return State::Pending;
        }
        if let Err(refusal) = queue.add(job.clone()) {
            (self.0.report)(JobOutcome::Refused, Duration::ZERO);
            return refuse(Skip::new(Reason::Conditioning, refusal));
        }
        tokio::spawn(Arc::clone(&self.0).run(job, ffmpeg));
        State::Pending
    }

    /// Answers a GET or HEAD of `{key}/{file}`. The creative's MPD is `{key}/index.mpd`.
    pub async fn serve(&self, path: &str, headers: &HeaderMap, is_head: bool) -> Response<Bytes> {
        serve::answer(path, self.file(path).await, headers, is_head)
    }

    async fn file(&self, path: &str) -> Result<Bytes, StatusCode> {
        let FilePath { key, encode, name } = FilePath::parse(path).ok_or(StatusCode::NOT_FOUND)?;
        let unavailable = |error: &dyn std::fmt::Display| {
            tracing::debug!(path, %error, "could not serve a creative");
            StatusCode::SERVICE_UNAVAILABLE
        };
        let entry = self.0.catalogue.published(key).await.map_err(|skip| unavailable(&skip.detail))?;
        let entry = entry.filter(|entry| entry.encode == encode).ok_or(StatusCode::NOT_FOUND)?;
        if name == MPD {
            return Ok(Bytes::from(entry.mpd.clone()));
        }
        // An audience asks for the same segment at the same moment, and shares one copy.
        let read = async {
            let found = self.0.catalogue.store.file(key, encode, name).await;
            found.map_err(|error| unavailable(&error))?.ok_or(StatusCode::NOT_FOUND)
        };
        self.0.files.try_get_with_by_ref(path, Box::pin(read)).await.map_err(|status| *status)
    }

    /// This replica's jobs and recent failures, then up to 1,000 stored creatives.
    pub async fn list(&self) -> Result<Vec<ListedCreative>, DataStoreError> {
        let Catalogue { store, queue, notes, .. } = &self.0.catalogue;
        let row = |key: Key, source: &str, status| ListedCreative {
            id: key.to_string(),
            source: source.into(),
            status,
        };
        let mut rows: Vec<_> =
            queue.lock().jobs().map(|job| row(job.key, &job.source.label(), Status::Pending)).collect();
        for (key, note) in notes.iter().filter(|(_, note)| note.until > Instant::now()) {
            let status = match note.state {
                State::Pending => Status::Pending,
                State::Failed(Skip { reason, detail, .. }) => Status::Failed { reason, detail },
                // It is listed under the key that it is stored by.
                State::Ready { .. } => continue,
            };
            rows.push(row(*key, &note.source, status));
        }
        let keys = stream::iter(store.keys().await?).take(MAX_LISTED);
        let mut published =
            keys.map(|key| async move { store.published(key).await.map(|r| (key, r)) }).buffered(16);
        while let Some((key, entry)) = published.try_next().await? {
            if let Some(entry) = entry {
                let ready = row(
                    key,
                    &entry.source,
                    Status::Ready { key: key.with(entry.encode), bytes: entry.bytes },
                );
                rows.retain(|row| row.id != ready.id);
                rows.push(ready);
            }
        }
        Ok(rows)
    }
}

impl Shared {
    /// Runs a queued job when its turn comes, and notes how it ended.
    async fn run(self: Arc<Self>, job: Arc<Job>, ffmpeg: Ffmpeg) {
        // Filler is quick and stands in for the ads that are not ready, so it does not wait behind them.
        let _worker = match job.source {
            Footage::Ad(_) => self.workers.acquire().await.ok(),
            Footage::Filler => None,
        };
        let (started, source) = (Instant::now(), job.source.label());
        let tools = Tools {
            store: &self.catalogue.store,
            max_bytes: self.max_bytes,
            client: &self.client,
            ffmpeg: &ffmpeg,
        };
        match job.run(tools).await {
            Ok(Worker::ThisReplica) => {
                tracing::info!(source, key = %job.key, "conditioned a creative");
                (self.report)(JobOutcome::Conditioned, started.elapsed());
            }
            Ok(Worker::Another) => {
                self.catalogue.note(&job, State::Pending, BRIEFLY);
            }
            Err(skip) => {
                let Skip { reason, ref detail, .. } = skip;
                tracing::warn!(source, %reason, detail, "could not condition a creative");
                let span = if is_bad_media(&skip) { AFTER_BAD_MEDIA } else { AFTER_OUTAGE };
                self.catalogue.note(&job, State::Failed(skip), span);
                (self.report)(JobOutcome::Failed(reason), started.elapsed());
            }
        }
        self.catalogue.queue.lock().remove(job.key);
    }
}
