//! ffmpeg's options for each track. They are made of numbers and constants, never of outside text.

use super::ladder::{AudioRendition, Ladder, LadderError, VideoRung};
use crate::format::time::{Time, Timescale};

const X264: &str = "-c:v libx264 -preset veryfast -sc_threshold 0";
const X265: &str =
    "-c:v libx265 -preset veryfast -x265-params scenecut=0:open-gop=0:bframes=0:info=0:log-level=error";
const VP9: &str = "-c:v libvpx-vp9 -deadline realtime -cpu-used 6";

pub struct VideoCodec {
    encoder: &'static str,
    variant: &'static str,
    ten_bit: bool,
}

pub struct AudioCodec {
    encoder: &'static str,
    /// The samples that the encoder puts before the first one it is given.
    priming: u32,
}

impl VideoCodec {
    /// By an RFC 6381 string. The profile is kept, and the level follows from the rung.
    pub fn of(codecs: &str) -> Result<Self, LadderError> {
        let lower = codecs.to_ascii_lowercase();
        let (format, profile) = lower.split_once('.').unwrap_or((&lower, ""));
        let (encoder, variant, ten_bit) = match (format, profile.get(..2)) {
            ("avc1" | "avc3", Some("42" | "66")) => (X264, "-profile:v baseline", false),
            ("avc1" | "avc3", Some("4d" | "77")) => (X264, "-profile:v main", false),
            ("avc1" | "avc3", _) => (X264, "-profile:v high", false),
            ("hvc1", profile) => (X265, "-tag:v hvc1", profile == Some("2.")),
            ("hev1", profile) => (X265, "-tag:v hev1", profile == Some("2.")),
            ("vp09" | "vp9", profile) => (VP9, "", profile == Some("02")),
            _ => return Err(LadderError::Codec(codecs.to_owned())),
        };
        Ok(Self { encoder, variant, ten_bit })
    }
}

impl AudioCodec {
    pub fn of(codecs: &str) -> Result<Self, LadderError> {
        let (encoder, priming) = match codecs.to_ascii_lowercase().as_str() {
            // Any decoder of HE-AAC or xHE-AAC also decodes AAC-LC.
            "mp4a.40.2" | "mp4a.40.02" | "mp4a.40.5" | "mp4a.40.05" | "mp4a.40.29" | "mp4a.40.42"
            | "mp4a.67" => ("aac", 1024),
            "ac-3" | "mp4a.a5" => ("ac3", 256),
            "ec-3" | "mp4a.a6" => ("eac3", 256),
            "opus" => ("libopus", 312),
            _ => return Err(LadderError::Codec(codecs.to_owned())),
        };
        Ok(Self { encoder, priming })
    }
}

/// One output: the first picture stream, letterboxed to the rung, cut off at `limit`.
pub fn video(id: &str, rung: &VideoRung, ladder: &Ladder, limit: Time) -> Result<String, LadderError> {
    let VideoCodec { encoder, variant, ten_bit } = VideoCodec::of(&rung.codecs)?;
    let ((width, height), rate, frames) = (rung.even_size(), ladder.frame_rate, ladder.frames_per_segment());
    let pixels = if ten_bit { "yuv420p10le" } else { "yuv420p" };
    let filters = format!(
        "yadif=deint=interlaced,fps={rate}:start_time=0,\
         scale=w='2*round(min({width},{height}*dar)/2)':h='2*round(min({height},{width}/dar)/2)'\
         :out_color_matrix=bt709:out_range=tv,setsar=1,format={pixels},pad={width}:{height}:-1:-1"
    );
    let whole_ticks = |scale: &Timescale| {
        (u64::from(scale.get()) * u64::from(rate.seconds)).is_multiple_of(rate.frames.into())
    };
    let timescale =
        ladder.video_timescale.filter(whole_ticks).map(|scale| format!(":video_track_timescale={scale}"));
    // The muxer cuts at the first keyframe after this long, so it must not be rounded past one.
    let package = package(id, rate.span(frames) - Time::from_millis(1), &timescale.unwrap_or_default());
    // With no B-frames, media time starts at 0 with no edit list, and a tail can be trimmed at any frame.
    let (peak, mean) = (rung.bandwidth, rung.bandwidth / 10 * 9);
    Ok(format!(
        "-map 0:V:0 -t {limit} -vf {filters} {encoder} {variant} -bf 0 -g {frames} -keyint_min {frames} \
         -b:v {mean} -maxrate {peak} -bufsize {peak} \
         -color_primaries bt709 -color_trc bt709 -colorspace bt709 -color_range tv {package}"
    ))
}

/// The filters that give the rendition's rate and channels, from time 0 with no gaps.
pub fn mix(rendition: &AudioRendition) -> String {
    let AudioRendition { sampling_rate, channels, .. } = rendition;
    format!("aresample={sampling_rate}:async=1:first_pts=0,aformat=channel_layouts={channels}c")
}

/// One output: the first audio stream. With a `duration`, it is padded or cut to just cover that.
pub fn audio(
    id: &str,
    rendition: &AudioRendition,
    ladder: &Ladder,
    gain_db: f64,
    duration: Option<Time>,
) -> Result<String, LadderError> {
    let AudioCodec { encoder, priming } = AudioCodec::of(&rendition.codecs)?;
    let fit = duration.map(|duration| {
        let samples = duration.scaled(rendition.sampling_rate.into(), 1).to_std();
        format!(",apad,atrim=end_sample={}", samples.as_secs() + u64::from(samples.subsec_nanos() > 0))
    });
    // The priming takes the place of the first samples. Sound then stays in step with the picture,
    // and starts at 0, whether or not a player reads edit lists.
    Ok(format!(
        "-map 0:a:0 -af {},volume={gain_db:.1}dB{},atrim=start_sample={priming} -c:a {encoder} -b:a {} {}",
        mix(rendition),
        fit.unwrap_or_default(),
        rendition.bandwidth,
        package(id, ladder.segment_duration, ""),
    ))
}

/// Writes `{id}-0.mp4`, the header, and `{id}-1.m4s` onwards. ffmpeg's own MPD is not used.
fn package(id: &str, segment: Time, mp4_options: &str) -> String {
    format!(
        "-map_metadata -1 -map_chapters -1 -f dash -dash_segment_type mp4 -seg_duration {segment} \
         -format_options movflags=+cmaf{mp4_options} \
         -init_seg_name {id}-0.mp4 -media_seg_name {id}-$Number$.m4s {id}.mpd"
    )
}
