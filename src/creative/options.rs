//! On whose behalf creatives are loaded, and by when.

use std::sync::Arc;

use tokio::time::Instant;

use super::ladder::FixedLadder;
use crate::format::mpd::Mpd;
use crate::platform::fetch::Guard;
use crate::splice::hls::Fit;

#[derive(Clone, Copy)]
pub struct LoadOptions<'a> {
    pub channel: &'a Arc<str>,
    pub guard: &'a Guard,
    pub loudness: i8,
    pub ladder: &'a FixedLadder,
    pub deadline: Instant,
    /// The MPD that the ads go into, whose InitializationSets they are held to.
    pub content: Option<&'a Mpd>,
    /// Beacons are sent only as an ad's segments pass through the proxy.
    pub needs_tracking: bool,
    /// `None` for a DASH session.
    pub hls: Option<Fit<'a>>,
}
