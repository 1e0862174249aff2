//! Which of the outputs a session gets.

use serde::{Deserialize, Serialize};

/// How a plan is written for one session. The default is the usual output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Form {
    /// Every Period has the content's Adaptation Sets and Representation ids.
    pub uniform: bool,
    /// Breaks are Alternative MPD events, and the player asks for each pod.
    pub guided: bool,
    /// Ad Periods carry SVTA 2053 signalling, from which the player sends the beacons.
    pub svta: bool,
}

impl Form {
    pub fn is_usual(&self) -> bool {
        *self == Self::default()
    }
}
