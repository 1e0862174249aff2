//! ffmpeg's options for each track. They are made of numbers and constants, never of outside text.

use super::codec::{AudioCodec, VideoCodec};
use super::frame_rate::FrameRate;
use super::ladder::{AudioRendition, Ladder, LadderError, VideoRung};
use super::probe::Sound;
use crate::format::time::Time;

/// A source's sound, and the gain that brings it to the ladder's loudness.
#[derive(Clone, Copy)]
pub struct Levelled<'a> {
    pub sound: &'a Sound,
    pub gain_db: f64,
}

/// The filter that gives a picture at that rate, from time 0.
pub fn at_rate(rate: FrameRate) -> String {
    format!("fps={rate}:start_time=0")
}

/// One output: the first picture stream, letterboxed to the rung, and cut or held to `length`.
pub fn video(
    id: &str,
    rung: &VideoRung,
    ladder: &Ladder,
    assumed_matrix: Option<&str>,
    length: Time,
) -> Result<String, LadderError> {
    let VideoCodec { encoder, variant, ten_bit, .. } = rung.codec()?;
    let ((width, height), rate) = (rung.even_size(), ladder.frame_rate_of(rung));
    let segment = ladder.shared_rate().span(ladder.shared_frames_per_segment());
    let (frames, all_frames) = (rate.frames_in(segment), rate.frames_in(length));
    let (across, down) = rung.sample_aspect_ratio.unwrap_or((1, 1));
    // The source's width over its height, in the rung's pixels.
    let shape = format!("(dar*{down}/{across})");
    let pixels = if ten_bit { "yuv420p10le" } else { "yuv420p" };
    let tag = assumed_matrix.map(|matrix| format!("setparams=colorspace={matrix},")).unwrap_or_default();
    let filters = format!(
        "{tag}yadif=deint=interlaced,{},\
         scale=w='2*round(min({width},{height}*{shape})/2)':h='2*round(min({height},{width}/{shape})/2)'\
         :out_color_matrix=bt709:out_range=tv,setsar=r={across}/{down}:max=65535,format={pixels},\
         pad={width}:{height}:-1:-1,tpad=stop_mode=clone:stop={all_frames},trim=end_frame={all_frames}",
        at_rate(rate)
    );
    let timescale = ladder.encoded_timescale().map(|scale| format!(":video_track_timescale={scale}"));
    // The muxer cuts at the first keyframe after this long, so it must not be rounded past one.
    let package = package(id, segment - Time::from_millis(1), &timescale.unwrap_or_default());
    // With no B-frames, media time starts at 0 with no edit list, and a tail can be trimmed at any frame.
    let (peak, mean) = (rung.bandwidth, rung.bandwidth / 10 * 9);
    Ok(format!(
        "-map 0:V:0 -vf {filters} {encoder} {variant} -bf 0 -g {frames} -keyint_min {frames} \
         -b:v {mean} -maxrate {peak} -bufsize {peak} \
         -color_primaries bt709 -color_trc bt709 -colorspace bt709 -color_range tv {package}"
    ))
}

/// The options that pass the sound, at the rendition's rate and channels and from time 0 with no
/// gaps, through `filters`.
pub fn mix(sound: &Sound, rendition: &AudioRendition, filters: &str) -> String {
    let input = match sound {
        Sound::FirstTrack => "[0:a:0]".to_owned(),
        Sound::Split { layout, tracks } => {
            let inputs: String = tracks.iter().map(|(track, _)| format!("[0:a:{track}]")).collect();
            let map: Vec<String> = tracks
                .iter()
                .enumerate()
                .map(|(input, (_, speaker))| format!("{input}.0-{speaker}"))
                .collect();
            format!("{inputs}join=inputs={}:channel_layout={layout}:map={},", tracks.len(), map.join("|"))
        }
    };
    // By count alone, ffmpeg would pick layouts such as 2.1 that not every codec has.
    let layout = match rendition.channels {
        1 => "mono",
        2 => "stereo",
        3 => "3.0",
        4 if rendition.codecs == "opus" => "quad",
        4 => "4.0",
        5 => "5.0",
        6 => "5.1",
        _ => "7.1",
    };
    let rate = rendition.sampling_rate;
    format!(
        "-filter_complex {input}aresample={rate}:async=1:first_pts=0,aformat=channel_layouts={layout},{filters}[a] -map [a]"
    )
}

/// One output. With a `duration`, the sound is padded or cut to just cover that.
pub fn audio(
    id: &str,
    rendition: &AudioRendition,
    ladder: &Ladder,
    Levelled { sound, gain_db }: Levelled<'_>,
    duration: Option<Time>,
) -> Result<String, LadderError> {
    let AudioCodec { encoder, priming, withheld, .. } = rendition.codec()?;
    let fit = match duration {
        Some(duration) => {
            let samples = duration.scaled(rendition.sampling_rate.into(), 1).to_std();
            let samples = samples.as_secs() + u64::from(samples.subsec_nanos() > 0);
            format!("apad,atrim=end_sample={}", samples + u64::from(withheld))
        }
        None => format!("apad=pad_len={withheld}"),
    };
    // The priming takes the place of the first samples. Sound then stays in step with the picture,
    // and starts at 0, whether or not a player reads edit lists.
    let filters = format!("volume={gain_db:.1}dB,{fit},atrim=start_sample={priming}");
    let package = package(id, ladder.segment_duration, "");
    Ok(format!("{} -c:a {encoder} -b:a {} {package}", mix(sound, rendition, &filters), rendition.bandwidth))
}

/// Writes `{id}-0.mp4`, the header, and `{id}-1.m4s` onwards. ffmpeg's own MPD is not used.
fn package(id: &str, segment: Time, mp4_options: &str) -> String {
    format!(
        "-map_metadata -1 -map_chapters -1 -f dash -dash_segment_type mp4 -seg_duration {segment} \
         -format_options movflags=+cmaf{mp4_options} \
         -init_seg_name {id}-0.mp4 -media_seg_name {id}-$Number$.m4s {id}.mpd"
    )
}
