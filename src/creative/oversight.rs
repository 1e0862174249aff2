//! Creatives as an operator has them: listed, blocked and made again.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::creatives::Creatives;
use super::orders::{Change, OrderError};
use super::record::{CreativeState, Record, SeenCreative};
use super::seen::{Records, merge_into};
use super::sighting::{Loaded, Sighting};
use crate::format::reason::Reason;

/// Longer than the fetch of an ad's MPD may take, so that one which is late by then has failed.
const LOAD_PATIENCE: Duration = Duration::from_secs(6);

impl Creatives {
    /// The latest first.
    pub async fn list_seen(&self) -> Vec<SeenCreative> {
        let mut all: Vec<_> =
            self.records().await.into_values().map(|record| self.describe(record)).collect();
        all.sort_by_key(|creative| std::cmp::Reverse(creative.last_seen));
        all
    }

    pub async fn order(&self, id: &str, change: Change) -> Result<SeenCreative, OrderError> {
        self.orders.sync().await?;
        let record = self.records().await.remove(id).ok_or(OrderError::Unknown)?;
        if change != Change::Remake || self.describe(record.clone()).state != CreativeState::Pending {
            self.orders.change(&record, change).await?;
        }
        Ok(self.describe(record))
    }

    /// Takes in the orders that other replicas were given.
    pub async fn read_orders(&self) {
        if let Err(error) = self.orders.sync().await {
            tracing::debug!(%error, "the blocks that were read before still hold");
        }
    }

    /// Learns what has become of the creatives that were on their way, and starts on those that are to
    /// be made again. No viewer may be offered them for a long time.
    pub async fn follow_up(&self) {
        join_all(self.seen.sightings().into_iter().map(|sighting| self.settle(sighting))).await;
        self.seen.share().await;
    }

    async fn settle(&self, sighting: Arc<Sighting>) {
        let edition = self.orders.standing(&sighting.names).edition;
        if let Some(recipe) = sighting.recipe_if_unsettled(edition) {
            let options = recipe.options(Instant::now() + LOAD_PATIENCE);
            let loaded = Box::pin(self.load(&sighting, edition, &recipe.ad, &recipe.layout, options)).await;
            if let Some(skip) = loaded.err().filter(|skip| skip.reason == Reason::MediaTimeout) {
                sighting.note_load(edition, Loaded::Failed(&skip));
            }
        }
        if let (Some(key), Some(conditioner)) = (sighting.unmeasured(), &self.conditioner)
            && let Ok(loudness) = Box::pin(conditioner.loudness(&key)).await
        {
            sighting.note_loudness(key, loudness);
        }
    }

    async fn records(&self) -> Records {
        let mut records = self.seen.all().await;
        for record in self.orders.blocked() {
            merge_into(&mut records, record);
        }
        records
    }

    fn describe(&self, record: Record) -> SeenCreative {
        let standing = self.orders.standing(&record.names);
        let creative = SeenCreative { blocked: standing.is_blocked, ..record.creative };
        if standing.edition <= record.edition {
            return creative;
        }
        SeenCreative { state: CreativeState::Pending, failure: None, key: None, loudness: None, ..creative }
    }
}
