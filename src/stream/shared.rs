//! A live stream's state in the store: its ledger, and the origin MPD that led to it.
//!
//! A replica publishes a change only once it has replaced the version that it built on. So there
//! is one order of refreshes for the fleet, and a late cue is placed once.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use url::Url;

use super::Stream;
use super::origin::Copy;
use crate::format::digest;
use crate::format::time::Time;
use crate::platform::store::{self, StoreError};
use crate::splice::breaks::BreakId;
use crate::splice::live::Ledger;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub ledger: Ledger,
    pub epoch: u32,
    pub restarted: Option<Timestamp>,
    /// Breaks that began while the store was away.
    pub unshared: Vec<BreakId>,
    /// The time by which open templates were listed.
    pub clock: Timestamp,
}

impl Record {
    /// Later records rank higher.
    pub fn rank(&self) -> (u32, Option<Time>, Option<Timestamp>) {
        (self.epoch, self.ledger.window.map(|window| window.edge), self.ledger.publish_time)
    }
}

#[derive(Serialize, Deserialize)]
struct StoredCopy {
    url: Url,
    mpd: String,
}

impl Stream {
    fn store_key(&self) -> String {
        format!("stream:{}:{}", self.channel.name, digest::hex(self.target.as_bytes(), 32))
    }

    pub(super) async fn stored_version(&self) -> Result<Option<Vec<u8>>, StoreError> {
        self.channel.services.store.get(&self.store_key(), "version").await
    }

    /// The version, and what it holds.
    pub(super) async fn load(&self) -> Result<Option<(Vec<u8>, Record, Copy)>, StoreError> {
        let mut fields = self.channel.services.store.get_all(&self.store_key()).await?;
        let (Some(version), Some(record), Some(copy)) =
            (fields.remove("version"), fields.get("record"), fields.get("copy"))
        else {
            return Ok(None);
        };
        let StoredCopy { url, mpd } = store::unpack(copy)?;
        Ok(Some((version, store::unpack(record)?, Copy { url, body: mpd.into() })))
    }

    /// The new version, or `None` if another replica has replaced `expected` first.
    pub(super) async fn save(
        &self,
        expected: Option<&[u8]>,
        record: &Record,
        copy: &Copy,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let services = &self.channel.services;
        let version = fastrand::u64(..).to_string().into_bytes();
        let copy =
            StoredCopy { url: copy.url.clone(), mpd: crate::format::xml::decode(&copy.body).into_owned() };
        let fields: [(&str, &[u8]); 3] =
            [("version", &version), ("record", &store::pack(record)), ("copy", &store::pack(&copy))];
        let saved = services
            .store
            .swap(&self.store_key(), expected, &fields, services.memory() + Duration::from_secs(60))
            .await?;
        Ok(saved.then_some(version))
    }
}
