//! One creative's way from the queue to the store.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use url::Url;

use super::ffmpeg::{Ffmpeg, SOURCE};
use super::key::{Key, Take};
use super::store::{CLAIM_LIFETIME, Record, StoreError};
use super::transcode::{Tracks, Transcoder};
use super::{BRIEFLY, Ladder, Shared, manifest};
use crate::format::reason::{Reason, Skip};
use crate::platform::clock;
use crate::platform::fetch::{Cause, Guard, Request, redact};

/// For the download, the transcode and the upload together.
pub const TIME_LIMIT: Duration = Duration::from_secs(600);
const DOWNLOAD_TIME_LIMIT: Duration = Duration::from_secs(120);
const MAX_SOURCE_BYTES: u64 = 1 << 30;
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

pub enum Source {
    File(Url, Guard),
    Filler,
}

impl Source {
    pub fn label(&self) -> String {
        match self {
            Self::File(url, _) => redact(url),
            Self::Filler => "filler".to_owned(),
        }
    }
}

pub struct Job {
    pub key: Key,
    pub source: Source,
    pub ladder: Ladder,
}

/// Who did, or is doing, the work.
enum Worker {
    ThisReplica,
    Another,
}

impl Job {
    pub(super) async fn run(self, shared: Arc<Shared>, ffmpeg: Ffmpeg) {
        // Filler is quick and stands in for the ads that are not ready, so it does not wait behind them.
        let _worker = match self.source {
            Source::File(..) => shared.workers.acquire().await.ok(),
            Source::Filler => None,
        };
        let (started, source) = (Instant::now(), self.source.label());
        let outcome = match self.claimed(&shared, &ffmpeg).await {
            Ok(Worker::ThisReplica) => {
                tracing::info!(source, key = %self.key, "conditioned a creative");
                Some(JobOutcome::Conditioned)
            }
            Ok(Worker::Another) => {
                shared.set_back(&self, None, BRIEFLY);
                None
            }
            Err(skip) => {
                let Skip { reason, ref detail, .. } = skip;
                tracing::warn!(source, %reason, detail, "could not condition a creative");
                let bad_media = matches!(reason, Reason::Unplayable | Reason::MissingTrack);
                shared.set_back(&self, Some(skip), if bad_media { AFTER_BAD_MEDIA } else { AFTER_OUTAGE });
                Some(JobOutcome::Failed(reason))
            }
        };
        if let Some(outcome) = outcome {
            (shared.report)(outcome, started.elapsed());
        }
        shared.jobs.lock().remove(&self.key);
    }

    /// Does the work, if this replica gets the claim.
    async fn claimed(&self, shared: &Shared, ffmpeg: &Ffmpeg) -> Result<Worker, Skip> {
        if !shared.store.claim(self.key, clock::now()).await? {
            return Ok(Worker::Another);
        }
        let late = || Skip::new(Reason::Unplayable, format!("it was not done in {} s", TIME_LIMIT.as_secs()));
        let result = tokio::select! {
            result = timeout(TIME_LIMIT, self.work(shared, ffmpeg)) => result.unwrap_or_else(|_| Err(late())),
            never = self.keep_claim(shared) => match never {},
        };
        // A claim that stays behind expires.
        let _ = shared.store.release(self.key).await;
        result
    }

    async fn keep_claim(&self, shared: &Shared) -> Infallible {
        loop {
            sleep(CLAIM_LIFETIME / 4).await;
            // At worst a second replica does the same work, and the first to finish is served.
            let _ = shared.store.renew(self.key).await;
        }
    }

    async fn work(&self, shared: &Shared, ffmpeg: &Ffmpeg) -> Result<Worker, Skip> {
        // It may have been finished while this job was queued.
        if shared.store.record(self.key).await?.is_some() {
            return Ok(Worker::Another);
        }
        let scratch = shared.store.scratch()?;
        let transcoder = Transcoder { ffmpeg, folder: scratch.path(), ladder: &self.ladder };
        let tracks = match &self.source {
            Source::File(url, guard) => {
                let request =
                    Request::new(url.clone(), guard, MAX_SOURCE_BYTES, Instant::now() + DOWNLOAD_TIME_LIMIT);
                shared.client.download(request, &scratch.path().join(SOURCE)).await.map_err(|error| {
                    let reason = match error.cause {
                        Cause::Timeout => Reason::MediaTimeout,
                        Cause::Refused(_) => Reason::AddressRefused,
                        Cause::TooLarge { .. } => Reason::Unplayable,
                        Cause::Disk(_) => Reason::StoreUnavailable,
                        _ => Reason::MediaUnavailable,
                    };
                    Skip::new(reason, error)
                })?;
                transcoder.source().await?
            }
            Source::Filler => transcoder.filler().await?,
        };
        self.publish(shared, &tracks).await?;
        Ok(Worker::ThisReplica)
    }

    async fn publish(&self, shared: &Shared, tracks: &Tracks) -> Result<(), StoreError> {
        let record = Record {
            take: Take::random(),
            source: self.source.label(),
            bytes: tracks.all().map(|track| track.bytes).sum(),
            mpd: manifest::write(&self.ladder, tracks),
        };
        let full = StoreError::Full { max_bytes: shared.max_bytes };
        let Some(room) = shared.max_bytes.checked_sub(record.bytes) else { return Err(full) };
        if shared.store.sweep(room, clock::now()).await? > room {
            return Err(full);
        }
        let files = tracks.all().flat_map(|track| track.files.clone()).collect();
        shared.store.publish(self.key, &record, files).await
    }
}
