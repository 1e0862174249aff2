//! ffmpeg's options for each track. They are made of numbers and constants, never of outside text.

use super::codec::{AudioCodec, VideoCodec};
use super::ladder::{AudioRendition, Ladder, LadderError, VideoRung};
use crate::format::time::{Time, Timescale};

/// One output: the first picture stream, letterboxed to the rung, cut off at `limit`.
pub fn video(id: &str, rung: &VideoRung, ladder: &Ladder, limit: Time) -> Result<String, LadderError> {
    let VideoCodec { encoder, variant, ten_bit } = rung.codec()?;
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
    let AudioCodec { encoder, priming } = rendition.codec()?;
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
