//! One creative's way from the queue to the store.

use std::convert::Infallible;

use tokio::time::{sleep, timeout};
use url::Url;

use super::download::Download;
use super::ffmpeg::Ffmpeg;
use super::key::{EncodeId, Key};
use super::ladder::Ladder;
use super::manifest;
use super::provenance::Provenance;
use super::store::{CLAIM_LIFETIME, DataStore, DataStoreError, JOB_TIME_LIMIT, Published};
use super::transcode::{EncodedTracks, Transcoder};
use crate::creative::identity::Identity;
use crate::format::reason::{Reason, Skip};
use crate::platform::clock;
use crate::platform::fetch::{Client, Guard, redact};

/// An ad's media, as it is offered.
#[derive(Clone)]
pub struct Offered {
    pub identity: Identity,
    /// The best file or playlist.
    pub url: Url,
    /// Those to try in turn if that one fails.
    pub fallbacks: Vec<Url>,
    pub guard: Guard,
}

/// What a job transcodes.
#[derive(Clone)]
pub enum Footage {
    Ad(Box<Offered>),
    Filler,
}

impl Footage {
    pub fn label(&self) -> String {
        match self {
            Self::Ad(offered) => redact(&offered.url),
            Self::Filler => "filler".to_owned(),
        }
    }

    pub fn identity(&self) -> Option<&Identity> {
        match self {
            Self::Ad(offered) => Some(&offered.identity),
            Self::Filler => None,
        }
    }
}

pub struct Job {
    pub key: Key,
    pub source: Footage,
    pub ladder: Ladder,
    pub provenance: Provenance,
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

/// Whether trying again soon would fail in the same way.
pub fn is_bad_media(skip: &Skip) -> bool {
    matches!(skip.reason, Reason::Unplayable | Reason::MissingTrack)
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
        match &self.source {
            Footage::Ad(offered) => self.first_that_works(tools, offered).await?,
            Footage::Filler => {
                let scratch = tools.store.scratch()?;
                let transcoder =
                    Transcoder { ffmpeg: tools.ffmpeg, folder: scratch.path(), ladder: &self.ladder };
                self.publish(tools, self.source.label(), &transcoder.filler().await?).await?;
            }
        }
        Ok(Worker::ThisReplica)
    }

    async fn first_that_works(&self, tools: Tools<'_>, offered: &Offered) -> Result<(), Skip> {
        let mut failures = Vec::new();
        for url in [&offered.url].into_iter().chain(&offered.fallbacks) {
            let scratch = tools.store.scratch()?;
            let transcoder =
                Transcoder { ffmpeg: tools.ffmpeg, folder: scratch.path(), ladder: &self.ladder };
            let tracks = match Download::new(tools.client, &offered.guard, scratch.path()).fetch(url).await {
                Ok(media) => transcoder.source(&media).await.map_err(Skip::from),
                Err(skip) => Err(skip),
            };
            match tracks {
                Ok(tracks) => return Ok(self.publish(tools, redact(url), &tracks).await?),
                // A lesser file might fit, and would then be kept for good.
                Err(skip) if skip.reason == Reason::StoreUnavailable => return Err(skip),
                Err(skip) => {
                    tracing::debug!(
                        source = redact(url),
                        detail = skip.detail,
                        "a media file cannot be used"
                    );
                    failures.push(skip);
                }
            }
        }
        // If any server may recover, the ad is soon tried again.
        let telling = failures.iter().find(|skip| !is_bad_media(skip)).or(failures.first());
        let details: Vec<&str> = failures.iter().map(|skip| skip.detail.as_str()).collect();
        Err(Skip::new(telling.map_or(Reason::NoMediaFile, |skip| skip.reason), details.join("; ")))
    }

    async fn publish(
        &self,
        tools: Tools<'_>,
        source: String,
        tracks: &EncodedTracks,
    ) -> Result<(), DataStoreError> {
        let entry = Published {
            encode: EncodeId::random(),
            source,
            bytes: tracks.all().map(|track| track.bytes).sum(),
            mpd: manifest::write(&self.ladder, tracks),
            provenance: self.provenance.clone(),
            loudness: tracks.loudness,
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
