//! `[hls]` in a channel file.

use std::num::NonZeroU8;

use schemars::JsonSchema;
use serde::Deserialize;

/// How playlists are written.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Hls {
    /// `EXT-X-TARGETDURATION` in seconds, if it is to be more than the content's. Ads with longer
    /// segments are conditioned or skipped. Players start three of these behind the live edge.
    pub target_duration: Option<NonZeroU8>,
    /// FairPlay's key URI where the MPD has none, such as "skd://[kid]".
    pub fairplay_uri: Option<String>,
}
