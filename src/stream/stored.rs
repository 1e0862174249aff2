//! A live stream's state in the store: its record, and the origin MPD that led to it.
//!
//! A replica publishes a change only once it has replaced the version that it built on. So there
//! is one order of refreshes for the fleet, and a late cue is placed once.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use super::built::Built;
use super::origin::OriginSession;
use super::record::OriginMpd;
use super::refresh::{Saved, StoreState, Version};
use super::remote::StoredPeriods;
use crate::channel::Channel;
use crate::format::{digest, xml};
use crate::platform::clock;
use crate::platform::fetch::StoredCookie;
use crate::platform::store::{self, Slot, StoreError};

/// A stream outlives its sessions in the store by this much.
const SPARE: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct StoredMpd {
    url: Url,
    mpd: String,
    /// So that any replica can go on once the token in the URL has expired.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    cookies: Vec<StoredCookie>,
    /// So that every replica puts the same Periods in place of a link.
    #[serde(default, skip_serializing_if = "StoredPeriods::is_empty")]
    remote_periods: StoredPeriods,
}

/// One stream's key.
pub(super) struct Stored<'a> {
    channel: &'a Channel,
    key: String,
    kept: &'a OriginSession,
}

impl<'a> Stored<'a> {
    pub fn new(channel: &'a Channel, target: &str, kept: &'a OriginSession) -> Self {
        Self { channel, key: format!("stream:{}:{}", channel.name, digest::hex(target.as_bytes(), 32)), kept }
    }

    pub fn slot(&self) -> Slot {
        Slot::of(&self.key)
    }

    /// Reads the record only if its version is not `known`.
    pub async fn read(&self, known: Option<&Version>) -> StoreState {
        self.try_read(known).await.unwrap_or_else(|error| {
            tracing::debug!(channel = %self.channel.name, %error, "a stream is refreshed without the store");
            StoreState::Away
        })
    }

    async fn try_read(&self, known: Option<&Version>) -> Result<StoreState, StoreError> {
        let store = &self.channel.services.store;
        let version = store.get(&self.key, "version").await?;
        if version.is_none() || version.as_ref() == known {
            return Ok(StoreState::Version(version));
        }
        let mut fields = store.get_all(&self.key).await?;
        let version = fields.remove("version");
        let (Some(version), Some(record), Some(mpd)) =
            (version.clone(), fields.remove("record"), fields.remove("copy"))
        else {
            return Ok(StoreState::Version(version));
        };
        let unpacking = clock::off_thread(move || Ok((store::unpack(&record)?, store::unpack(&mpd)?)));
        let Some(unpacked) = unpacking.await else { return Ok(StoreState::Away) };
        match unpacked {
            Ok((record, mpd)) => Ok(StoreState::Changed { version, record, mpd: self.take_in(mpd) }),
            Err(error) => {
                self.channel.services.metrics.unreadable("stream", &self.key, &error);
                // A later release's record is left to it. A damaged one is of use to nobody.
                match error {
                    StoreError::LaterFormat(_) => Err(error),
                    _ => Ok(StoreState::Version(Some(version))),
                }
            }
        }
    }

    pub async fn save(&self, expected: Option<&Version>, built: &Built) -> Saved {
        let services = &self.channel.services;
        let version = fastrand::u64(..).to_string().into_bytes();
        let mpd = StoredMpd {
            url: built.mpd.url.clone(),
            mpd: xml::decode(&built.mpd.body).into_owned(),
            cookies: self.kept.cookies.to_stored(),
            remote_periods: self.kept.remote_periods.to_stored(),
        };
        // A long MPD takes milliseconds to pack, which viewers on this thread must not wait for.
        let record = built.record.clone();
        let packing = clock::off_thread(move || (store::pack(&record), store::pack(&mpd)));
        let Some((record, mpd)) = packing.await else { return Saved::Failed };
        let fields: [(&str, &[u8]); 3] = [("version", &version), ("record", &record), ("copy", &mpd)];
        match services
            .store
            .swap(&self.key, expected.map(Vec::as_slice), &fields, services.store_ttl() + SPARE)
            .await
        {
            Ok(true) => Saved::As(version),
            Ok(false) => Saved::Overtaken,
            Err(error) => {
                tracing::debug!(channel = %self.channel.name, %error, "a refresh was not stored");
                Saved::Failed
            }
        }
    }

    /// Takes in what the other replica has kept of the origin, and gives its MPD.
    fn take_in(&self, StoredMpd { url, mpd, cookies, remote_periods }: StoredMpd) -> OriginMpd {
        self.kept.cookies.merge(cookies, clock::now());
        self.kept.remote_periods.merge(remote_periods);
        OriginMpd { url, body: mpd.into() }
    }
}
