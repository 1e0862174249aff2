//! What a creative must be made into, to play in some content.

use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::codec::{AudioCodec, VideoCodec};
use super::frame_rate::FrameRate;
use crate::format::time::{Time, Timescale};

/// Its JSON is hashed into stored keys: a new field must be left out when it has its default.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Ladder {
    pub video: Vec<VideoRung>,
    /// That of the fastest rung. Unused when there is no video.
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
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct VideoRung {
    /// As in an MPD, such as `avc1.64001f`.
    pub codecs: String,
    pub width: u32,
    pub height: u32,
    /// In bits per second.
    pub bandwidth: u64,
    /// A pixel's width and height, unless it is square. Rungs in the rules have none.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    #[schemars(skip)]
    pub sample_aspect_ratio: Option<(u16, u16)>,
    /// Unless it is the ladder's. Rungs in the rules have none.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    #[schemars(skip)]
    pub frame_rate: Option<FrameRate>,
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
        Self { audio: self.audio.iter().map(AudioRendition::as_heard).collect(), ..self.clone() }
            .encodable_as_stated()
    }

    /// The ladder as release 0.1 took it: with square pixels, and one frame rate.
    pub(super) fn as_first_read(&self) -> Self {
        let plain =
            |rung: &VideoRung| VideoRung { sample_aspect_ratio: None, frame_rate: None, ..rung.clone() };
        let mut video: Vec<VideoRung> = self.video.iter().map(plain).collect();
        video.dedup();
        Self { video, ..self.clone() }
    }

    /// [`Ladder::encodable`], with HE-AAC's rate and channels taken at the MPD's word.
    pub(super) fn encodable_as_stated(&self) -> Self {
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

    pub(super) fn frame_rate_of(&self, rung: &VideoRung) -> FrameRate {
        rung.frame_rate.unwrap_or(self.frame_rate)
    }

    /// The rate of the moments at which every rung starts a frame. Segments and the ad end on one,
    /// so all rungs have one timeline.
    pub(super) fn shared_rate(&self) -> FrameRate {
        let rates = self.video.iter().filter_map(|rung| rung.frame_rate);
        rates.fold(self.frame_rate, |shared, rate| shared.shared_with(rate).unwrap_or(shared))
    }

    /// The segments' length, in frames of the shared rate.
    pub(super) fn shared_frames_per_segment(&self) -> u32 {
        self.shared_rate().frames_in(self.segment_duration).max(1)
    }

    /// One in which each rung's frames are whole ticks. `None` leaves a lone rate's to ffmpeg.
    pub(super) fn encoded_timescale(&self) -> Option<Timescale> {
        let rates = || self.video.iter().map(|rung| self.frame_rate_of(rung));
        let of_content = self.video_timescale.filter(|&scale| rates().all(|rate| rate.is_whole_in(scale)));
        if of_content.is_some() || rates().all(|rate| rate == self.frame_rate) {
            return of_content;
        }
        FrameRate::timescale_for(rates())
    }
}

impl AudioRendition {
    /// Some packagers state HE-AAC's core. SBR doubles its rate, and parametric stereo its channels.
    fn as_heard(&self) -> Self {
        const HIGHEST_CORE_RATE: u32 = 24_000;
        let codecs = self.codecs.to_ascii_lowercase();
        let has_parametric_stereo = codecs == "mp4a.40.29";
        let has_sbr = has_parametric_stereo || matches!(codecs.as_str(), "mp4a.40.5" | "mp4a.40.05");
        let mut heard = self.clone();
        if has_sbr && self.sampling_rate <= HIGHEST_CORE_RATE {
            heard.sampling_rate *= 2;
        }
        if has_parametric_stereo {
            heard.channels = self.channels.max(2);
        }
        heard
    }

    fn encodable(&self) -> Self {
        let Ok(codec) = self.codec() else { return self.clone() };
        // Few players decode 6.1.
        let channels = if self.channels == 7 { 6 } else { self.channels };
        Self {
            codecs: codec.name.to_owned(),
            sampling_rate: codec.sampling_rate_for(self.sampling_rate),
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
