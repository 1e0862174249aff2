//! Turns an ad's MP4 into CMAF on the content's ladder, once, and serves the result.

mod encoding;
mod ffmpeg;
mod job;
mod key;
mod ladder;
mod manifest;
mod serve;
mod store;
mod sweep;
mod transcode;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use moka::policy::EvictionPolicy;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use url::Url;

use crate::format::reason::{Reason, Skip};
use crate::format::vast::UniversalAdId;
use crate::platform::fetch::{Client, Guard};
use ffmpeg::Ffmpeg;
use job::{Job, Source};
use key::Key;
use store::{Record, Store};

pub use job::JobOutcome;
pub use ladder::{AudioRendition, FrameRate, Ladder, LadderError, VideoRung};
pub use store::StoreError;

const MAX_JOBS: usize = 64;
const MAX_LISTED: usize = 1000;
/// A decision waits on this look-up.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(2);
/// A creative in use is looked up, and so marked as used, this often.
const RECORD_LIFETIME: Duration = Duration::from_secs(300);
/// How long to remember what may change at any moment.
const BRIEFLY: Duration = Duration::from_secs(1);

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
pub struct Creative {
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
pub struct Conditioner(Arc<Shared>);

struct Shared {
    store: Store,
    max_bytes: u64,
    client: Client,
    ffmpeg: Option<Ffmpeg>,
    report: Box<dyn Fn(JobOutcome, Duration) + Send + Sync>,
    workers: Semaphore,
    /// The sources of the jobs queued or running here.
    jobs: Mutex<HashMap<Key, String>>,
    setbacks: moka::sync::Cache<Key, Setback>,
    records: moka::future::Cache<Key, Arc<Record>>,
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
    ) -> Result<Self, StoreError> {
        let store = Store::at(&settings.location)?;
        match timeout(LOOK_UP_TIMEOUT, store.check_format()).await.unwrap_or(Err(StoreError::Timeout)) {
            // An outage costs ads while it lasts. The format is checked before the store is first used.
            Err(error @ (StoreError::Timeout | StoreError::Access(_))) => tracing::warn!("{error}"),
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

    fn new(
        store: Store,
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
            records: moka::future::Cache::builder()
                .weigher(|_, record: &Arc<Record>| weight(record.mpd.len()))
                .max_capacity(16 << 20)
                .time_to_live(RECORD_LIFETIME)
                .build(),
            files: moka::future::Cache::builder()
                .weigher(|_, file: &Bytes| weight(file.len()))
                .max_capacity(64 << 20)
                .time_to_idle(RECORD_LIFETIME)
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
        if let Some(record) = self.0.records.get(&key).await {
            return State::ready(key, &record);
        }
        if let Some(state) = self.0.unfinished(key, &self.0.jobs.lock()) {
            return state;
        }
        let job = || Job { key, source: source(), ladder: ladder.clone() };
        match self.0.record(key).await {
            Ok(Some(record)) => State::ready(key, &record),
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
        tokio::spawn(job.run(Arc::clone(&self.0), ffmpeg));
        State::Pending
    }

    /// This replica's jobs and recent failures, then up to 1,000 stored creatives.
    pub async fn list(&self) -> Result<Vec<Creative>, StoreError> {
        let Shared { store, jobs, setbacks, .. } = &*self.0;
        let row =
            |key: Key, source: &str, status| Creative { id: key.to_string(), source: source.into(), status };
        let mut rows: Vec<_> =
            jobs.lock().iter().map(|(key, source)| row(*key, source, Status::Pending)).collect();
        for (key, setback) in setbacks.iter().filter(|(_, setback)| setback.until > Instant::now()) {
            let failed = |skip: Skip| Status::Failed { reason: skip.reason, detail: skip.detail };
            rows.push(row(*key, &setback.source, setback.failure.map_or(Status::Pending, failed)));
        }
        let keys = stream::iter(store.keys().await?).take(MAX_LISTED);
        let mut records =
            keys.map(|key| async move { store.record(key).await.map(|r| (key, r)) }).buffered(16);
        while let Some((key, record)) = records.try_next().await? {
            if let Some(record) = record {
                let ready = row(
                    key,
                    &record.source,
                    Status::Ready { key: key.with(record.take), bytes: record.bytes },
                );
                rows.retain(|row| row.id != ready.id);
                rows.push(ready);
            }
        }
        Ok(rows)
    }
}

impl State {
    fn ready(key: Key, record: &Record) -> Self {
        Self::Ready { key: key.with(record.take), mpd: Bytes::from(record.mpd.clone()) }
    }
}

impl Shared {
    /// The stored creative. Requests for one key share one look-up.
    async fn record(&self, key: Key) -> Result<Option<Arc<Record>>, Skip> {
        // Absence travels as an error, so that it is not cached.
        let look_up = async {
            let deadline = Instant::now() + LOOK_UP_TIMEOUT;
            let found = tokio::time::timeout_at(deadline, self.store.record(key)).await;
            let record = found.unwrap_or(Err(StoreError::Timeout)).map_err(Some)?.ok_or(None)?;
            // A store that cannot be written can still be served from.
            let _ = tokio::time::timeout_at(deadline, self.store.mark_used(key)).await;
            Ok::<_, Option<StoreError>>(Arc::new(record))
        };
        match self.records.try_get_with(key, Box::pin(look_up)).await {
            Ok(record) => Ok(Some(record)),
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

#[cfg(test)]
mod tests;
