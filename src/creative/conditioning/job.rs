//! One creative's way from the queue to the store.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use url::Url;

use super::ffmpeg::{Ffmpeg, SOURCE};
use super::key::{EncodeId, Key};
use super::ladder::Ladder;
use super::manifest;
use super::store::{CLAIM_LIFETIME, DataStore, DataStoreError, JOB_TIME_LIMIT, Published};
use super::transcode::{EncodedTracks, Transcoder};
use crate::format::reason::{Reason, Skip};
use crate::platform::clock;
use crate::platform::fetch::{Cause, Client, Guard, Request, redact};

const DOWNLOAD_TIME_LIMIT: Duration = Duration::from_secs(120);
const MAX_SOURCE_BYTES: u64 = 1 << 30;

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

/// What a job works with.
#[derive(Clone, Copy)]
pub struct Tools<'a> {
    pub store: &'a DataStore,
    /// The most that the store may hold.
    pub max_bytes: u64,
    pub client: &'a Client,
    pub ffmpeg: &'a Ffmpeg,
}

/// Who did, or is doing, the work.
pub enum Worker {
    ThisReplica,
    Another,
}

impl Job {
    /// Does the work, if this replica gets the claim.
    pub async fn run(&self, tools: Tools<'_>) -> Result<Worker, Skip> {
        if !tools.store.claim(self.key, clock::now()).await? {
            return Ok(Worker::Another);
        }
        let late =
            || Skip::new(Reason::Unplayable, format!("it was not done in {} s", JOB_TIME_LIMIT.as_secs()));
        let result = tokio::select! {
            result = timeout(JOB_TIME_LIMIT, self.work(tools)) => result.unwrap_or_else(|_| Err(late())),
            never = self.keep_claim(tools) => match never {},
        };
        // A claim that stays behind expires.
        let _ = tools.store.release(self.key).await;
        result
    }

    async fn keep_claim(&self, tools: Tools<'_>) -> Infallible {
        loop {
            sleep(CLAIM_LIFETIME / 4).await;
            // At worst a second replica does the same work, and the first to finish is served.
            let _ = tools.store.renew(self.key).await;
        }
    }

    async fn work(&self, tools: Tools<'_>) -> Result<Worker, Skip> {
        // It may have been finished while this job was queued.
        if tools.store.published(self.key).await?.is_some() {
            return Ok(Worker::Another);
        }
        let scratch = tools.store.scratch()?;
        let transcoder = Transcoder { ffmpeg: tools.ffmpeg, folder: scratch.path(), ladder: &self.ladder };
        let tracks = match &self.source {
            Source::File(url, guard) => {
                let request =
                    Request::new(url.clone(), guard, MAX_SOURCE_BYTES, Instant::now() + DOWNLOAD_TIME_LIMIT);
                tools.client.download(request, &scratch.path().join(SOURCE)).await.map_err(|error| {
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
        self.publish(tools, &tracks).await?;
        Ok(Worker::ThisReplica)
    }

    async fn publish(&self, tools: Tools<'_>, tracks: &EncodedTracks) -> Result<(), DataStoreError> {
        let entry = Published {
            encode: EncodeId::random(),
            source: self.source.label(),
            bytes: tracks.all().map(|track| track.bytes).sum(),
            mpd: manifest::write(&self.ladder, tracks),
        };
        let full = DataStoreError::Full { max_bytes: tools.max_bytes };
        let Some(room) = tools.max_bytes.checked_sub(entry.bytes) else { return Err(full) };
        if tools.store.sweep(room, clock::now()).await? > room {
            return Err(full);
        }
        let files = tracks.all().flat_map(|track| track.files.clone()).collect();
        tools.store.publish(self.key, &entry, files).await
    }
}
