//! The ladder that ads are conditioned to, from what the content offers.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::creative::conditioning::{AudioRendition, FrameRate, Ladder, LadderError, VideoRung};
use crate::format::mpd::{ContentType, Rung, TrackLayout};
use crate::format::time::Time;

/// An ad's length is rounded to a moment at which every rung starts a frame. A rung whose rate would
/// put those further apart than this takes the fastest rung's.
const LONGEST_SHARED_FRAME: Time = Time::from_millis(250);
/// A pixel more than this many times as wide as high, or as high as wide, is a mistake in the MPD.
const MAX_PIXEL_STRETCH: u32 = 4;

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
    let slower = slower_rates(empty.frame_rate, rungs(ContentType::Video));
    let video = rungs(ContentType::Video).map(|rung| VideoRung {
        codecs: codecs(rung, "avc1.64001f"),
        width: rung.width.unwrap_or(1280),
        height: rung.height.unwrap_or(720),
        bandwidth: rung.bandwidth.into(),
        sample_aspect_ratio: sample_aspect_ratio(rung),
        frame_rate: frame_rate(rung).filter(|rate| slower.contains(rate)),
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

fn frame_rate(rung: &Rung) -> Option<FrameRate> {
    rung.frame_rate.map(|(frames, seconds)| FrameRate { frames, seconds })
}

/// The rungs' other rates that can share a timeline with the fastest, and with each other.
fn slower_rates<'a>(fastest: FrameRate, rungs: impl Iterator<Item = &'a Rung>) -> Vec<FrameRate> {
    let mut rates: Vec<FrameRate> = rungs.filter_map(frame_rate).collect();
    rates.sort_by_key(|rate| rate.span(1));
    let mut shared = fastest;
    rates.retain(|&rate| match shared.shared_with(rate) {
        Some(next) if rate.span(1) > fastest.span(1) && next.span(1) <= LONGEST_SHARED_FRAME => {
            shared = next;
            true
        }
        _ => false,
    });
    rates
}

fn sample_aspect_ratio(rung: &Rung) -> Option<(u16, u16)> {
    let (across, down) = rung.sample_aspect_ratio?;
    if across.max(down) > across.min(down).saturating_mul(MAX_PIXEL_STRETCH) {
        return None;
    }
    // H.264 has 16 bits for each.
    let factor = across.max(down).div_ceil(u16::MAX.into()).max(1);
    Some(((across / factor).try_into().ok()?, (down / factor).try_into().ok()?))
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
    use crate::format::mpd::Mpd;

    /// For one set with a Representation for each list of attributes.
    fn of_video(rungs: &[&str]) -> Vec<VideoRung> {
        let tracks = rungs
            .iter()
            .zip(1000..)
            .map(|(rung, n)| format!("<Representation id='{n}' bandwidth='{n}' {rung}/>"));
        let set =
            format!("<AdaptationSet mimeType='video/mp4'>{}</AdaptationSet>", tracks.collect::<String>());
        let text = format!("<MPD mediaPresentationDuration='PT9S'><Period>{set}</Period></MPD>");
        let mpd = Mpd::parse(text.as_bytes(), &"https://origin.test/".parse().unwrap()).unwrap();
        of_content(&TrackLayout::of(&mpd.periods[0], false), -24).video
    }

    #[test]
    fn a_rung_keeps_its_frame_rate_if_the_rungs_can_share_a_timeline() {
        for (stated, expected) in [
            ("50 25 25/2 100/2", ",25,25/2,"),
            ("30000/1001 60000/1001", "30000/1001,"),
            ("25 30", "25,"),
            ("25 30000/1001", ","),
            ("24 25 30", ",25,"),
        ] {
            let rungs: Vec<String> = stated.split(' ').map(|rate| format!("frameRate='{rate}'")).collect();
            let rungs = of_video(&rungs.iter().map(String::as_str).collect::<Vec<_>>());
            let own =
                rungs.iter().map(|rung| rung.frame_rate.map(|rate| rate.to_string()).unwrap_or_default());
            assert_eq!(own.collect::<Vec<_>>().join(","), expected, "{stated}");
        }
    }

    #[test]
    fn a_rung_has_the_contents_pixels_and_a_codec_that_can_be_encoded() {
        let rungs = of_video(&[
            "codecs='hvc1.2.4.L120.B0' width='1440' height='1080' sar='4:3'",
            "codecs='dvh1.08.06,hvc1.2.4.L120.B0' sar='1:1'",
            "codecs='hvc1.2.4.L120.B0' sar='100:1'",
            "codecs='dvh1.05.06'",
        ]);
        let shapes: Vec<_> = rungs.iter().map(|rung| rung.sample_aspect_ratio).collect();
        assert_eq!(shapes, [Some((4, 3)), None, None]);
    }

    #[test]
    fn a_fixed_ladder_that_cannot_be_encoded_is_refused_with_the_rules() {
        let rules = "video = [{ codecs = 'avc1.64001f', width = 8, height = 720, bandwidth = 900000 }]";
        let error = FixedLadder::checked(toml::Deserializer::parse(rules).unwrap()).unwrap_err();
        assert_eq!(error.message(), "the width is 8, and conditioning needs 16 to 4096");
    }
}
