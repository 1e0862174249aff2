//! `[output]` in a channel file.

use schemars::JsonSchema;
use serde::Deserialize;

/// How the MPD is written.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Output {
    /// Write `@eptDelta` beside a SegmentTimeline. Default true.
    pub ept_delta: bool,
    /// List one more audio segment before each cut in content that uses `@duration`, for packagers
    /// whose audio segments end before their nominal time, as ffmpeg's do beside B-frames.
    pub early_audio: bool,
    /// Give every Period the content's Adaptation Sets and Representation ids, for players that
    /// cannot change ladder at a Period. A session can choose with `splice.uniform`.
    pub uniform: bool,
    /// Leave the content uncut, and have the player ask for each pod. A session can choose with
    /// `splice.guided`.
    pub guided: bool,
    /// Let players refresh a live MPD by MPD Patch between breaks. A session can choose with
    /// `splice.patch`.
    pub patch: bool,
    /// What a viewer may choose in the MPD's URL. Default: all. A viewer who may pick "guided",
    /// "resume" or "suppression" can shed the ads.
    pub choices: Option<Vec<OutputChoice>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OutputChoice {
    Uniform,
    Guided,
    Patch,
    Svta,
    Resume,
    Suppression,
}

impl Output {
    pub fn allows(&self, choice: OutputChoice) -> bool {
        self.choices.as_ref().is_none_or(|allowed| allowed.contains(&choice))
    }
}

impl Default for Output {
    fn default() -> Self {
        Self {
            ept_delta: true,
            early_audio: false,
            uniform: false,
            guided: false,
            patch: false,
            choices: None,
        }
    }
}
