//! What a creative must be made into, to play in some content.

use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::codec::{AudioCodec, VideoCodec};
use crate::format::time::{Time, Timescale};

/// Its JSON is hashed into stored keys: a new field must be left out when it has its default.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Ladder {
    pub video: Vec<VideoRung>,
    /// Unused when there is no video.
    pub frame_rate: FrameRate,
    /// Used if a frame is a whole number of its ticks.
    pub video_timescale: Option<Timescale>,
    /// Rounded to whole frames.
    pub segment_duration: Time,
    pub audio: Vec<AudioRendition>,
    /// Integrated loudness (ITU-R BS.1770): -23 for EBU R 128, -24 for ATSC A/85.
    pub loudness_lufs: i8,
}

/// One picture size and bit rate.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct VideoRung {
    /// As in an MPD, such as `avc1.64001f`.
    pub codecs: String,
    pub width: u32,
    pub height: u32,
    /// In bits per second.
    pub bandwidth: u64,
}

/// One form of the sound.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AudioRendition {
    /// As in an MPD, such as `mp4a.40.2`.
    pub codecs: String,
    pub sampling_rate: u32,
    pub channels: u32,
    /// In bits per second.
    pub bandwidth: u64,
}

/// So many frames in so many seconds, as in `30000/1001`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct FrameRate {
    pub frames: u32,
    pub seconds: u32,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LadderError {
    #[error("the content has neither video nor audio")]
    Empty,
    #[error("the content's codec {0:?} cannot be encoded; H.264, HEVC, VP9, AAC, AC-3, E-AC-3 and Opus can")]
    Codec(String),
    #[error("the content's {what} is {value}, and conditioning needs {} to {}", range.start(), range.end())]
    Range { what: &'static str, value: u64, range: RangeInclusive<u64> },
}

/// Whether two bandwidths are within a fifth of each other. Packagers state each title's measured peak.
pub fn is_near(one: u64, other: u64) -> bool {
    one.abs_diff(other) <= one.min(other) / 5
}

impl FrameRate {
    /// How long that many frames last.
    pub(super) fn span(self, count: u32) -> Time {
        Time::from_secs(count.into()).scaled(self.seconds.into(), self.frames.into())
    }
}

impl std::fmt::Display for FrameRate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.seconds {
            1 => write!(f, "{}", self.frames),
            seconds => write!(f, "{}/{seconds}", self.frames),
        }
    }
}

impl Ladder {
    /// Whether it can be encoded. The ranges also bound a job's memory and output.
    pub fn check(&self) -> Result<(), LadderError> {
        let within = |what, value: u64, range: RangeInclusive<u64>| {
            if range.contains(&value) { Ok(()) } else { Err(LadderError::Range { what, value, range }) }
        };
        if self.video.is_empty() && self.audio.is_empty() {
            return Err(LadderError::Empty);
        }
        within("number of video rungs", self.video.len() as u64, 0..=24)?;
        within("number of audio renditions", self.audio.len() as u64, 0..=16)?;
        within("segment length in ms", self.segment_duration.to_std().as_millis() as u64, 200..=30_000)?;
        for rung in &self.video {
            rung.codec()?;
            let FrameRate { frames, seconds } = self.frame_rate;
            within("frame rate", frames.checked_div(seconds).unwrap_or(0).into(), 1..=120)?;
            within("width", rung.width.into(), 16..=4096)?;
            within("height", rung.height.into(), 16..=4096)?;
            within("video bandwidth", rung.bandwidth, 1000..=100_000_000)?;
        }
        for rendition in &self.audio {
            rendition.codec()?;
            within("sampling rate", rendition.sampling_rate.into(), 8000..=96_000)?;
            within("number of channels", rendition.channels.into(), 1..=8)?;
            within("audio bandwidth", rendition.bandwidth, 1000..=6_144_000)?;
        }
        Ok(())
    }

    /// What is made for this ladder: what the encoders can give, once each, in an order that
    /// small differences in bandwidth do not change.
    pub(super) fn encodable(&self) -> Self {
        let mut video: Vec<VideoRung> = self.video.iter().map(VideoRung::encodable).collect();
        let mut audio: Vec<AudioRendition> = self.audio.iter().map(AudioRendition::encodable).collect();
        video.sort();
        audio.sort();
        video.dedup_by(|later, kept| {
            is_near(later.bandwidth, kept.bandwidth)
                && *kept == VideoRung { bandwidth: kept.bandwidth, ..later.clone() }
        });
        audio.dedup_by(|later, kept| {
            is_near(later.bandwidth, kept.bandwidth)
                && *kept == AudioRendition { bandwidth: kept.bandwidth, ..later.clone() }
        });
        Self { video, audio, ..*self }
    }

    /// What titles must have in common to share a transcode.
    pub(super) fn without_bandwidths(&self) -> Self {
        Self {
            video: self.video.iter().map(|rung| VideoRung { bandwidth: 0, ..rung.clone() }).collect(),
            audio: self
                .audio
                .iter()
                .map(|rendition| AudioRendition { bandwidth: 0, ..rendition.clone() })
                .collect(),
            ..*self
        }
    }

    pub(super) fn frames_per_segment(&self) -> u32 {
        let FrameRate { frames, seconds } = self.frame_rate;
        let count = Timescale::SECONDS.ticks(self.segment_duration.scaled(frames.into(), seconds.into()));
        u32::try_from(count.0).unwrap_or(1).max(1)
    }
}

impl AudioRendition {
    fn encodable(&self) -> Self {
        let Ok(codec) = self.codec() else { return self.clone() };
        // Few players decode 6.1.
        let channels = if self.channels == 7 { 6 } else { self.channels };
        Self {
            codecs: codec.name.to_owned(),
            sampling_rate: self
                .sampling_rate
                .clamp(*codec.sampling_rates.start(), *codec.sampling_rates.end()),
            channels: channels.min(codec.max_channels),
            bandwidth: self.bandwidth.min(codec.max_bandwidth),
        }
    }

    pub(super) fn codec(&self) -> Result<AudioCodec, LadderError> {
        AudioCodec::of(&self.codecs).ok_or_else(|| LadderError::Codec(self.codecs.clone()))
    }
}

impl VideoRung {
    fn encodable(&self) -> Self {
        let codecs = self.codec().map_or(self.codecs.as_str(), |codec| codec.name);
        Self { codecs: codecs.to_owned(), ..*self }
    }

    pub(super) fn codec(&self) -> Result<VideoCodec, LadderError> {
        VideoCodec::of(&self.codecs).ok_or_else(|| LadderError::Codec(self.codecs.clone()))
    }

    /// 4:2:0 chroma needs an even width and height.
    pub(super) fn even_size(&self) -> (u32, u32) {
        (self.width & !1, self.height & !1)
    }
}
