//! The queue of jobs, and the creatives that they have made.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::{HeaderMap, Response, StatusCode};
use moka::policy::EvictionPolicy;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use url::Url;

use super::ffmpeg::Ffmpeg;
use super::job::{Job, Source, Tools, Worker};
use super::key::Key;
use super::ladder::Ladder;
use super::serve::{self, FilePath, MPD};
use super::store::{DataStore, DataStoreError, Published};
use crate::format::reason::{Reason, Skip};
use crate::format::vast::UniversalAdId;
use crate::platform::fetch::{Client, Guard};

pub(super) const MAX_JOBS: usize = 64;
const MAX_LISTED: usize = 1000;
/// A decision waits on this look-up.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(2);
/// A creative in use is looked up, and so marked as used, this often.
const PUBLISHED_LIFETIME: Duration = Duration::from_secs(300);
/// How long to remember what may change at any moment.
const BRIEFLY: Duration = Duration::from_secs(1);
/// How long a failure is remembered: when the file is at fault, and when a server may recover.
const AFTER_BAD_MEDIA: Duration = Duration::from_secs(600);
const AFTER_OUTAGE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum JobOutcome {
    Conditioned,
    Failed(Reason),
    /// The queue was full.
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    /// The MPD's URLs are relative to `{key}/`, as [`Conditioner::serve`] takes it.
    Ready {
        key: String,
        mpd: Bytes,
    },
    Pending,
    Failed(Skip),
}

/// One row of [`Conditioner::list`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ListedCreative {
    /// Of the source and the ladder together.
    pub id: String,
    /// The URL without its query, or `filler`.
    pub source: String,
    #[serde(flatten)]
    pub status: Status,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum Status {
    Ready { key: String, bytes: u64 },
    Pending,
    Failed { reason: Reason, detail: String },
}

/// Clones share their queue and caches.
#[derive(Clone)]
pub struct Conditioner(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub store: DataStore,
    max_bytes: u64,
    client: Client,
    ffmpeg: Option<Ffmpeg>,
    report: Box<dyn Fn(JobOutcome, Duration) + Send + Sync>,
    pub workers: Semaphore,
    /// The sources of the jobs queued or running here.
    jobs: Mutex<HashMap<Key, String>>,
    setbacks: moka::sync::Cache<Key, Setback>,
    published: moka::future::Cache<Key, Arc<Published>>,
    /// By path.
    files: moka::future::Cache<String, Bytes>,
}

/// Why a creative is not tried again yet.
#[derive(Clone)]
struct Setback {
    source: String,
    /// `None` if another replica has the job.
    failure: Option<Skip>,
    until: Instant,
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
            Err(error @ (DataStoreError::Timeout | DataStoreError::Access(_))) => tracing::warn!("{error}"),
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
        tokio::spawn(
            async move { shared.store.sweep(shared.max_bytes, crate::platform::clock::now()).await },
        );
        Ok(conditioner)
    }

    pub(super) fn new(
        store: DataStore,
        ffmpeg: Option<Ffmpeg>,
        settings: &Settings,
        client: Client,
        report: impl Fn(JobOutcome, Duration) + Send + Sync + 'static,
    ) -> Self {
        fn weight(bytes: usize) -> u32 {
            u32::try_from(bytes + 512).unwrap_or(u32::MAX)
        }
        Self(Arc::new(Shared {
            store,
            max_bytes: settings.max_bytes,
            client,
            ffmpeg,
            report: Box::new(report),
            workers: Semaphore::new(settings.workers.clamp(1, MAX_JOBS)),
            jobs: Mutex::default(),
            setbacks: moka::sync::Cache::builder()
                .max_capacity(4096)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
            published: moka::future::Cache::builder()
                .weigher(|_, entry: &Arc<Published>| weight(entry.mpd.len()))
                .max_capacity(16 << 20)
                .time_to_live(PUBLISHED_LIFETIME)
                .build(),
            files: moka::future::Cache::builder()
                .weigher(|_, file: &Bytes| weight(file.len()))
                .max_capacity(64 << 20)
                .time_to_idle(PUBLISHED_LIFETIME)
                .build(),
        }))
    }

    /// Whether this replica has ffmpeg.
    pub fn can_transcode(&self) -> bool {
        self.0.ffmpeg.is_some()
    }

    /// The creative on that ladder. Starts the job if need be, and does not wait for it.
    pub async fn request(
        &self,
        source: &Url,
        id: Option<&UniversalAdId>,
        ladder: &Ladder,
        guard: &Guard,
    ) -> State {
        let key = match id {
            Some(id) => Key::new(&["id", &id.registry, &id.value], ladder),
            None => Key::new(&["url", source.as_str()], ladder),
        };
        self.state(key, ladder, || Source::File(source.clone(), guard.clone())).await
    }

    /// About ten seconds of black and silence, in whole segments.
    pub async fn filler(&self, ladder: &Ladder) -> State {
        self.state(Key::new(&["filler"], ladder), ladder, || Source::Filler).await
    }

    async fn state(&self, key: Key, ladder: &Ladder, source: impl FnOnce() -> Source) -> State {
        if let Some(entry) = self.0.published.get(&key).await {
            return State::ready(key, &entry);
        }
        if let Some(state) = self.0.unfinished(key, &self.0.jobs.lock()) {
            return state;
        }
        let job = || Job { key, source: source(), ladder: ladder.clone() };
        match self.0.published(key).await {
            Ok(Some(entry)) => State::ready(key, &entry),
            Ok(None) => self.start(job()),
            Err(skip) => self.0.set_back(&job(), Some(skip), BRIEFLY),
        }
    }

    fn start(&self, job: Job) -> State {
        let refuse = |skip| self.0.set_back(&job, Some(skip), BRIEFLY);
        if let Err(error) = job.ladder.check() {
            return refuse(Skip::new(Reason::CodecMismatch, error));
        }
        let Some(ffmpeg) = self.0.ffmpeg.clone() else {
            return refuse(Skip::new(
                Reason::NoMediaFile,
                "it needs transcoding, and ffmpeg is not on the PATH",
            ));
        };
        let mut jobs = self.0.jobs.lock();
        if let Some(state) = self.0.unfinished(job.key, &jobs) {
            return state;
        }
        if jobs.len() >= MAX_JOBS {
            (self.0.report)(JobOutcome::Refused, Duration::ZERO);
            return refuse(Skip::new(
                Reason::Conditioning,
                format!("{MAX_JOBS} creatives are queued already"),
            ));
        }
        jobs.insert(job.key, job.source.label());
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
        let entry = self.0.published(key).await.map_err(|skip| unavailable(&skip.detail))?;
        let entry = entry.filter(|entry| entry.encode == encode).ok_or(StatusCode::NOT_FOUND)?;
        if name == MPD {
            return Ok(Bytes::from(entry.mpd.clone()));
        }
        // An audience asks for the same segment at the same moment, and shares one copy.
        let read = async {
            let found = self.0.store.file(key, encode, name).await;
            found.map_err(|error| unavailable(&error))?.ok_or(StatusCode::NOT_FOUND)
        };
        self.0.files.try_get_with_by_ref(path, Box::pin(read)).await.map_err(|status| *status)
    }

    /// This replica's jobs and recent failures, then up to 1,000 stored creatives.
    pub async fn list(&self) -> Result<Vec<ListedCreative>, DataStoreError> {
        let Shared { store, jobs, setbacks, .. } = &*self.0;
        let row = |key: Key, source: &str, status| ListedCreative {
            id: key.to_string(),
            source: source.into(),
            status,
        };
        let mut rows: Vec<_> =
            jobs.lock().iter().map(|(key, source)| row(*key, source, Status::Pending)).collect();
        for (key, setback) in setbacks.iter().filter(|(_, setback)| setback.until > Instant::now()) {
            let failed = |skip: Skip| Status::Failed { reason: skip.reason, detail: skip.detail };
            rows.push(row(*key, &setback.source, setback.failure.map_or(Status::Pending, failed)));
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

impl State {
    fn ready(key: Key, entry: &Published) -> Self {
        Self::Ready { key: key.with(entry.encode), mpd: Bytes::from(entry.mpd.clone()) }
    }
}

impl Shared {
    /// Runs a queued job when its turn comes, and notes how it ended.
    async fn run(self: Arc<Self>, job: Job, ffmpeg: Ffmpeg) {
        // Filler is quick and stands in for the ads that are not ready, so it does not wait behind them.
        let _worker = match job.source {
            Source::File(..) => self.workers.acquire().await.ok(),
            Source::Filler => None,
        };
        let (started, source) = (Instant::now(), job.source.label());
        let tools =
            Tools { store: &self.store, max_bytes: self.max_bytes, client: &self.client, ffmpeg: &ffmpeg };
        match job.run(tools).await {
            Ok(Worker::ThisReplica) => {
                tracing::info!(source, key = %job.key, "conditioned a creative");
                (self.report)(JobOutcome::Conditioned, started.elapsed());
            }
            Ok(Worker::Another) => {
                self.set_back(&job, None, BRIEFLY);
            }
            Err(skip) => {
                let Skip { reason, ref detail, .. } = skip;
                tracing::warn!(source, %reason, detail, "could not condition a creative");
                let bad_media = matches!(reason, Reason::Unplayable | Reason::MissingTrack);
                self.set_back(&job, Some(skip), if bad_media { AFTER_BAD_MEDIA } else { AFTER_OUTAGE });
                (self.report)(JobOutcome::Failed(reason), started.elapsed());
            }
        }
        self.jobs.lock().remove(&job.key);
    }

    /// The stored creative. Requests for one key share one look-up.
    async fn published(&self, key: Key) -> Result<Option<Arc<Published>>, Skip> {
        // Absence travels as an error, so that it is not cached.
        let look_up = async {
            let deadline = Instant::now() + LOOK_UP_TIMEOUT;
            let found = tokio::time::timeout_at(deadline, self.store.published(key)).await;
            let entry = found.unwrap_or(Err(DataStoreError::Timeout)).map_err(Some)?.ok_or(None)?;
            // A store that cannot be written can still be served from.
            let _ = tokio::time::timeout_at(deadline, self.store.mark_used(key)).await;
            Ok::<_, Option<DataStoreError>>(Arc::new(entry))
        };
        match self.published.try_get_with(key, Box::pin(look_up)).await {
            Ok(entry) => Ok(Some(entry)),
            Err(error) => Option::as_ref(&error).map_or(Ok(None), |error| Err(error.into())),
        }
    }

    fn unfinished(&self, key: Key, jobs: &HashMap<Key, String>) -> Option<State> {
        if jobs.contains_key(&key) {
            return Some(State::Pending);
        }
        let setback = self.setbacks.get(&key).filter(|setback| setback.until > Instant::now())?;
        Some(setback.failure.map_or(State::Pending, State::Failed))
    }

    fn set_back(&self, job: &Job, failure: Option<Skip>, span: Duration) -> State {
        let setback =
            Setback { source: job.source.label(), failure: failure.clone(), until: Instant::now() + span };
        self.setbacks.insert(job.key, setback);
        failure.map_or(State::Pending, State::Failed)
    }
}
