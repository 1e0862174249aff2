//! `[tracking]` in a channel file.

use schemars::JsonSchema;
use serde::Deserialize;

/// How beacons are sent.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Tracking {
    /// Send the beacons of sessions that were started by GET. Default true.
    pub server: bool,
    /// Write beacons into ad Periods as DASH callback events, and leave them to the player.
    pub callbacks: bool,
    /// Write SVTA 2053 signalling into ad Periods, and leave the beacons to the player. A session
    /// can choose with `splice.svta`.
    pub svta: bool,
}

impl Default for Tracking {
    fn default() -> Self {
        Self { server: true, callbacks: false, svta: false }
    }
}
