//! `[breaks]` in a channel file.

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{At, Span, UrlTemplate};
use crate::splice::breaks::{self, Mode};

/// Where the breaks are, and what is done at them.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Breaks {
    pub mode: Mode,
    /// On-demand breaks that have no cue: durations from the start, or "end".
    pub at: Vec<At>,
    /// The URL of a title's cue points and metadata, with `[content.path]` for the MPD's path.
    pub catalogue: Option<UrlTemplate>,
    /// What a viewer finds in live breaks that ended before the session began.
    pub behind_live_edge: BehindLiveEdge,
    /// The SCTE-35 segmentation types that start a break. Default 0x22, 0x30, 0x32, 0x34 and 0x36.
    pub segmentation_types: Vec<u8>,
    /// How long a break with no length and no cue-in runs. Default 10m.
    pub max_duration: Span,
    /// Also read live cues from the `emsg` boxes of the lightest Representation that has them.
    pub inband: bool,
}

impl Default for Breaks {
    fn default() -> Self {
        Self {
            mode: Mode::Auto,
            at: Vec::new(),
            catalogue: None,
            behind_live_edge: BehindLiveEdge::Content,
            segmentation_types: breaks::BREAK_TYPES.into(),
            max_duration: Span(breaks::MAX_DURATION),
            inband: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum BehindLiveEdge {
    Content,
    Ads,
}
