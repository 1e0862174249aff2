//! Which of the outputs a session gets.

use serde::{Deserialize, Serialize};

use super::whole::on_whole_segments;
use crate::splice::{Slot, Snapshot};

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
    /// A live MPD is refreshed by MPD Patch between breaks.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub patch: bool,
}

impl Form {
    pub fn is_usual(&self) -> bool {
        *self == Self::default()
    }

    /// A guided MPD names no session, and no player that needs the uniform output reads patches.
    pub(super) fn has_patches(self) -> bool {
        self.patch && !self.uniform && !self.guided
    }

    /// The plan's Periods as this form times them. Whatever describes a session's MPD starts from these.
    pub fn timed<'a>(self, snapshot: &Snapshot, plan: Vec<Slot<'a>>) -> Vec<Slot<'a>> {
        if self.uniform && !self.guided { on_whole_segments(snapshot, plan) } else { plan }
    }
}

/// What the MPD as a whole means for the text of each Period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Style {
    /// On demand, with single-file Periods beside templated ones (IOP 8.2.3).
    pub mixed: bool,
    pub uniform: bool,
    pub guided: bool,
    /// Sidecar subtitles come from the proxy, a part for each Period.
    pub copies_text: bool,
}
