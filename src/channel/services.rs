//! What every channel, stream and session of one process shares.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::TaskTracker;

use crate::ads::Resolver;
use crate::creative::Creatives;
use crate::creative::media::Media;
use crate::platform::fetch::Client;
use crate::platform::journal::Journal;
use crate::platform::metrics::Metrics;
use crate::platform::rate_limit::RateLimit;
use crate::platform::store::Store;
use crate::render::AdTexts;

pub struct Services {
    pub client: Client,
    pub store: Store,
    pub metrics: Arc<Metrics>,
    pub journal: Journal,
    pub resolver: Resolver,
    /// Spaces out the calls about a coming break, which every session makes at once.
    pub call_pace: RateLimit,
    /// Spaces out the sessions that are written back to a store that has lost them.
    pub write_back_pace: RateLimit,
    pub media: Media,
    pub ad_texts: AdTexts,
    pub creatives: Creatives,
    /// Work that a shutdown waits for.
    pub tasks: TaskTracker,
    /// A session that is silent for this long may be forgotten.
    pub session_idle: Duration,
}

impl Services {
    /// Longer than any replica or the store keeps a silent session.
    pub fn store_ttl(&self) -> Duration {
        self.session_idle.saturating_mul(2)
    }
}
