//! What a source holds, read from ffmpeg's log, since ffprobe may not be installed.
//!
//! The file has a say in that log, so nothing but numbers and constants is taken from it.

/// The outputs that make ffmpeg describe the streams and the first picture.
pub const OUTPUTS: &str = "-map 0:V:0? -map 0:a:0? -vf showinfo=checksum=0 -t 0.1 -map_metadata -1 -f null -";

const STEREO: [&str; 2] = ["FL", "FR"];
/// In the order of SMPTE ST 2035 and EBU R 123.
const SURROUND: [&str; 6] = ["FL", "FR", "FC", "LFE", "BL", "BR"];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Probe {
    /// The colour matrix that players take the picture to have, if the file names none.
    pub assumed_matrix: Option<&'static str>,
    pub sound: Option<Sound>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Sound {
    FirstTrack,
    /// A track for each speaker, as broadcast masters have: the tracks in the layout's order.
    Split {
        layout: &'static str,
        tracks: Vec<(usize, &'static str)>,
    },
}

struct AudioStream<'a> {
    language: Option<&'a str>,
    is_mono: bool,
    speaker: Option<&'a str>,
}

impl Probe {
    pub fn read(log: &str) -> Self {
        let inputs = log.lines().take_while(|line| !line.starts_with("[info] Stream mapping:"));
        let streams: Vec<AudioStream<'_>> = inputs.filter_map(AudioStream::read).collect();
        Self { assumed_matrix: assumed_matrix(log), sound: Sound::of(&streams) }
    }
}

/// ffmpeg takes every untagged picture for BT.601. Players do so only below HD.
fn assumed_matrix(log: &str) -> Option<&'static str> {
    let field = |name: &str| {
        let shown = log.lines().filter(|line| line.starts_with("[Parsed_showinfo"));
        shown.flat_map(str::split_whitespace).find_map(|word| word.strip_prefix(name))
    };
    let is_yuv = ["yuv", "nv", "uyvy", "yuyv", "p0"]
        .iter()
        .any(|kind| field("fmt:").is_some_and(|f| f.starts_with(kind)));
    if !is_yuv || !matches!(field("color_space:")?, "unknown" | "reserved") {
        return None;
    }
    let (width, height) = field("s:")?.split_once('x')?;
    let (width, height): (u32, u32) = (width.parse().ok()?, height.parse().ok()?);
    let is_hd = width.max(height) >= 1280 || width.min(height) > 576;
    Some(if is_hd { "bt709" } else { "smpte170m" })
}

impl<'a> AudioStream<'a> {
    /// Reads `Stream #0:1[0x2](eng): Audio: pcm_s24le, 48000 Hz, 1 channels (FL), s32`.
    fn read(line: &'a str) -> Option<Self> {
        let (name, details) = line.strip_prefix("[info]   Stream #0:")?.split_once(": Audio: ")?;
        let layout =
            details.split_once(" Hz, ").and_then(|(_, rest)| rest.split(',').next()).unwrap_or_default();
        let in_brackets = |text: &'a str| Some(text.split_once('(')?.1.trim_end_matches(')'));
        Some(Self {
            language: in_brackets(name).filter(|&language| language != "und"),
            is_mono: layout == "mono" || layout.starts_with("1 channels"),
            speaker: if layout == "mono" { Some("FC") } else { in_brackets(layout) },
        })
    }

    fn is_for(&self, speaker: &str) -> bool {
        // The surround pair goes by two names.
        self.speaker.is_some_and(|own| own == speaker || own.replacen('S', "B", 1) == speaker)
    }
}

impl Sound {
    fn of(streams: &[AudioStream<'_>]) -> Option<Self> {
        let first = streams.first()?;
        // A track in another language is an alternative, not a channel.
        let is_channel = |stream: &&AudioStream<'_>| {
            stream.is_mono
                && (stream.language.is_none()
                    || first.language.is_none()
                    || stream.language == first.language)
        };
        let channels: Vec<&AudioStream<'_>> = streams.iter().take_while(is_channel).collect();
        let labelled = |speakers: &[&'static str]| -> Option<Vec<_>> {
            let track = |&speaker| Some((channels.iter().position(|own| own.is_for(speaker))?, speaker));
            speakers.iter().map(track).collect()
        };
        let in_order = |speakers: &[&'static str]| speakers.iter().copied().enumerate().collect();
        let (layout, tracks) = match (labelled(&SURROUND), labelled(&STEREO), channels.len()) {
            (Some(tracks), ..) => ("5.1", tracks),
            (_, Some(tracks), _) => ("stereo", tracks),
            (.., 0 | 1) => return Some(Self::FirstTrack),
            (.., 2..=5) => ("stereo", in_order(&STEREO)),
            _ => ("5.1", in_order(&SURROUND)),
        };
        Some(Self::Split { layout, tracks })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each stream is a language in brackets or nothing, and a layout.
    fn sound(streams: &[(&str, &str)]) -> Option<Sound> {
        let line = |(name, layout): &(&str, &str)| {
            format!(
                "[info]   Stream #0:1[0x2]{name}: Audio: pcm_s24le (in24 / 0x34326E69), 48000 Hz, {layout}, s32\n"
            )
        };
        Probe::read(&streams.iter().map(line).collect::<String>()).sound
    }

    #[test]
    fn mono_tracks_are_channels_unless_their_languages_differ() {
        let stereo =
            |left, right| Some(Sound::Split { layout: "stereo", tracks: vec![(left, "FL"), (right, "FR")] });
        assert_eq!(sound(&[("", "mono"); 4]), stereo(0, 1));
        assert_eq!(sound(&[("", "1 channels (FR)"), ("(eng)", "1 channels (FL)")]), stereo(1, 0));
        assert_eq!(sound(&[("(eng)", "mono"), ("(spa)", "mono")]), Some(Sound::FirstTrack));
        assert_eq!(sound(&[("", "stereo"), ("", "mono"), ("", "mono")]), Some(Sound::FirstTrack));
        assert!(matches!(sound(&[("", "1 channels"); 8]), Some(Sound::Split { layout: "5.1", .. })));
        assert_eq!(sound(&[]), None);
    }
}
