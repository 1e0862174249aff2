//! The ladder that ads are conditioned to, from what the content offers.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::creative::conditioning::{AudioRendition, FrameRate, Ladder, LadderError, VideoRung};
use crate::format::mpd::{ContentType, Rung, TrackLayout};
use crate::format::time::Time;

/// The rungs that ads are conditioned to, in place of each title's own.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct FixedLadder {
    /// If empty, the content's.
    pub video: Vec<VideoRung>,
    /// If empty, the content's.
    pub audio: Vec<AudioRendition>,
}

impl FixedLadder {
    /// Reads it from the rules, and refuses what cannot be encoded.
    pub fn checked<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fixed = Self::deserialize(deserializer)?;
        let (video, audio) = (fixed.video.clone(), fixed.audio.clone());
        let plain = of_content(&TrackLayout::default(), 0);
        match (Ladder { video, audio, ..plain }).check() {
            Ok(()) | Err(LadderError::Empty) => Ok(fixed),
            Err(error) => Err(serde::de::Error::custom(error.to_string().replace("the content's", "the"))),
        }
    }
}

/// The ladder for that content. A media type that the content lacks is left out, even if it is fixed.
pub fn ladder(layout: &TrackLayout, fixed: &FixedLadder, loudness_lufs: i8) -> Ladder {
    let mut ladder = of_content(layout, loudness_lufs);
    if !ladder.video.is_empty() && !fixed.video.is_empty() {
        ladder.video.clone_from(&fixed.video);
    }
    if !ladder.audio.is_empty() && !fixed.audio.is_empty() {
        ladder.audio.clone_from(&fixed.audio);
    }
    ladder
}

/// What the MPD leaves unsaid takes the commonest value. Release 0.1 hashed the result into its keys,
/// so a change here would lose what it stored.
fn of_content(layout: &TrackLayout, loudness_lufs: i8) -> Ladder {
    let sets = |kind: ContentType| layout.sets.iter().filter(move |set| set.content_type == kind);
    let rungs = |kind: ContentType| sets(kind).flat_map(|set| &set.rungs);
    let codecs = |rung: &Rung, usual: &str| {
        if rung.codecs.is_empty() { usual.to_owned() } else { rung.codecs.clone() }
    };
    let fastest = rungs(ContentType::Video)
        .filter_map(|rung| rung.frame_rate)
        .max_by_key(|&(frames, seconds)| u64::from(frames) * 1000 / u64::from(seconds));
    let (frames, seconds) = fastest.unwrap_or((30, 1));
    // Coarse, so that a few milliseconds between Periods do not make another ladder.
    let segment = layout.segment_duration.map_or(2000, |duration| (duration.as_millis() + 10) / 20 * 20);
    let empty = Ladder {
        video: Vec::new(),
        frame_rate: FrameRate { frames, seconds },
        video_timescale: sets(ContentType::Video).next().map(|set| set.timescale),
        segment_duration: Time::from_millis(segment.clamp(1000, 10_000)),
        audio: Vec::new(),
        loudness_lufs,
    };
    let video = rungs(ContentType::Video).map(|rung| VideoRung {
        codecs: codecs(rung, "avc1.64001f"),
        width: rung.width.unwrap_or(1280),
        height: rung.height.unwrap_or(720),
        bandwidth: rung.bandwidth.into(),
    });
    let audio = rungs(ContentType::Audio).map(|rung| AudioRendition {
        codecs: codecs(rung, "mp4a.40.2"),
        sampling_rate: rung.sampling_rate.unwrap_or(48_000),
        channels: rung.channels.unwrap_or(2),
        bandwidth: rung.bandwidth.into(),
    });
    let mut video = encodable(video.collect(), |video| Ladder { video, ..empty.clone() });
    let mut audio = encodable(audio.collect(), |audio| Ladder { audio, ..empty.clone() });
    video.sort_by_key(|rung| (rung.bandwidth, rung.width, rung.height, rung.codecs.clone()));
    audio.sort_by_key(|track| (track.bandwidth, track.channels, track.sampling_rate, track.codecs.clone()));
    video.dedup();
    audio.dedup();
    Ladder { video, audio, ..empty }
}

/// Leaves out codecs that cannot be encoded, unless that is all of them, which is then reported.
fn encodable<T: Clone>(all: Vec<T>, ladder: impl Fn(Vec<T>) -> Ladder) -> Vec<T> {
    let can = |rung: &&T| !matches!(ladder(vec![(*rung).clone()]).check(), Err(LadderError::Codec(_)));
    let kept: Vec<T> = all.iter().filter(can).cloned().collect();
    if kept.is_empty() { all } else { kept }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixed_ladder_that_cannot_be_encoded_is_refused_with_the_rules() {
        let rules = "video = [{ codecs = 'avc1.64001f', width = 8, height = 720, bandwidth = 900000 }]";
        let error = FixedLadder::checked(toml::Deserializer::parse(rules).unwrap()).unwrap_err();
        assert_eq!(error.message(), "the width is 8, and conditioning needs 16 to 4096");
    }
}
