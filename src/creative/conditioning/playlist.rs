//! HLS playlists (RFC 8216), as far as is needed to fetch a finished ad.

use std::collections::HashMap;

use url::Url;

use crate::format::mpd::Resource;
use crate::format::time::Time;

pub const SIGNATURE: &str = "#EXTM3U";
const MAX_SEGMENTS: usize = 1000;
const VIDEO_CODECS: [&str; 6] = ["avc", "hvc", "hev", "vp0", "av0", "dvh"];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlaylistError {
    #[error("it is not an HLS playlist")]
    NotHls,
    #[error("line {0} of the playlist cannot be read")]
    Line(usize),
    #[error("the playlist is encrypted")]
    Encrypted,
    #[error("the playlist is live, and an ad has an end")]
    Live,
    #[error("the playlist has no segments, or more than {MAX_SEGMENTS}")]
    Size,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Playlist {
    /// The best variant of a multivariant playlist, and its sound if that has a playlist of its own.
    Variant {
        main: Url,
        audio: Option<Url>,
    },
    Media(Vec<Run>),
}

/// Segments with one header and no discontinuity, which make one file when they are joined.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Run {
    /// The header first, if there is one.
    pub parts: Vec<Resource>,
    pub duration: Time,
}

/// A tag and its value, or a URI with no tag.
struct Line<'a> {
    number: usize,
    tag: &'a str,
    value: &'a str,
}

impl Playlist {
    /// `base` is where the playlist was fetched, after redirects.
    pub fn parse(text: &str, base: &Url) -> Result<Self, PlaylistError> {
        if !text.trim_start_matches('\u{feff}').trim_start().starts_with(SIGNATURE) {
            return Err(PlaylistError::NotHls);
        }
        let mut lines = Vec::new();
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim)) {
            if line.starts_with('#') {
                let (tag, value) = line.split_once(':').unwrap_or((line, ""));
                lines.push(Line { number, tag, value });
            } else if !line.is_empty() {
                lines.push(Line { number, tag: "", value: line });
            }
        }
        if lines.iter().any(|line| line.tag == "#EXT-X-STREAM-INF") {
            best_variant(&lines, base)
        } else {
            runs(&lines, base).map(Self::Media)
        }
    }
}

impl Line<'_> {
    fn error(&self) -> PlaylistError {
        PlaylistError::Line(self.number)
    }

    fn url(&self, base: &Url, reference: &str) -> Result<Url, PlaylistError> {
        base.join(reference).map_err(|_| self.error())
    }

    /// The value as an attribute list (4.2).
    fn attributes(&self) -> HashMap<&str, &str> {
        let mut attributes = HashMap::new();
        let mut rest = self.value;
        while let Some((name, after)) = rest.split_once('=') {
            let (value, after) = match after.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
                None => after.split_once(',').unwrap_or((after, "")),
            };
            attributes.insert(name.trim_start_matches([',', ' ']), value);
            rest = after;
        }
        attributes
    }
}

/// The largest picture, at the highest bit rate.
fn best_variant(lines: &[Line<'_>], base: &Url) -> Result<Playlist, PlaylistError> {
    let quality = |line: &Line<'_>| {
        let attributes = line.attributes();
        let number = |text: &str| text.parse::<u64>().ok();
        let height = attributes.get("RESOLUTION").and_then(|size| number(size.split_once('x')?.1));
        let codecs = attributes.get("CODECS");
        let has_video = codecs.is_none_or(|codecs| VIDEO_CODECS.iter().any(|video| codecs.contains(video)));
        (has_video, height, attributes.get("BANDWIDTH").and_then(|rate| number(rate)))
    };
    let variants = lines.iter().enumerate().filter(|(_, line)| line.tag == "#EXT-X-STREAM-INF");
    let (index, variant) = variants.max_by_key(|(_, line)| quality(line)).ok_or(PlaylistError::Size)?;
    let uri = lines[index..].iter().find(|line| line.tag.is_empty()).ok_or(variant.error())?;

    let attributes = variant.attributes();
    let renditions = lines.iter().filter(|line| line.tag == "#EXT-X-MEDIA").map(Line::attributes);
    let sound = renditions
        .filter(|own| own.get("TYPE") == Some(&"AUDIO") && own.get("GROUP-ID") == attributes.get("AUDIO"))
        .min_by_key(|own| own.get("DEFAULT") != Some(&"YES"));
    // With no URI, the sound is in the variant's own segments.
    let audio = sound.and_then(|own| own.get("URI").map(|uri| variant.url(base, uri))).transpose()?;
    Ok(Playlist::Variant { main: uri.url(base, uri.value)?, audio })
}

fn runs(lines: &[Line<'_>], base: &Url) -> Result<Vec<Run>, PlaylistError> {
    let ends = |line: &Line<'_>| {
        line.tag == "#EXT-X-ENDLIST" || (line.tag == "#EXT-X-PLAYLIST-TYPE" && line.value == "VOD")
    };
    if !lines.iter().any(ends) {
        return Err(PlaylistError::Live);
    }
    if !(1..=MAX_SEGMENTS).contains(&lines.iter().filter(|line| line.tag.is_empty()).count()) {
        return Err(PlaylistError::Size);
    }
    let mut runs: Vec<Run> = Vec::new();
    let mut header = None;
    let mut starts_run = true;
    let mut duration = Time::ZERO;
    let mut range = None;
    let mut next_byte = 0;
    for line in lines {
        match line.tag {
            "#EXT-X-KEY" if line.attributes().get("METHOD") != Some(&"NONE") => {
                return Err(PlaylistError::Encrypted);
            }
            "#EXT-X-DISCONTINUITY" => starts_run = true,
            "#EXT-X-MAP" => {
                let attributes = line.attributes();
                let range = attributes.get("BYTERANGE").map(|text| byte_range(text, 0).ok_or(line.error()));
                let url = line.url(base, attributes.get("URI").ok_or(line.error())?)?;
                let named = Some(Resource { url, range: range.transpose()? });
                starts_run |= named != header;
                header = named;
            }
            "#EXTINF" => {
                let seconds = line.value.split(',').next().unwrap_or_default();
                duration = Time::parse_seconds(seconds.trim()).map_err(|_| line.error())?;
            }
            "#EXT-X-BYTERANGE" => {
                let bytes = byte_range(line.value, next_byte).ok_or(line.error())?;
                next_byte = bytes.end().saturating_add(1);
                range = Some(bytes);
            }
            "" => {
                if std::mem::take(&mut starts_run) {
                    runs.push(Run { parts: header.iter().cloned().collect(), duration: Time::ZERO });
                }
                if let Some(run) = runs.last_mut() {
                    run.parts.push(Resource { url: line.url(base, line.value)?, range: range.take() });
                    run.duration += duration;
                }
            }
            _ => {}
        }
    }
    Ok(runs)
}

/// `length[@offset]`. With no offset, it follows the range before it (4.3.2.2).
fn byte_range(text: &str, next_byte: u64) -> Option<std::ops::RangeInclusive<u64>> {
    let (length, first) = match text.split_once('@') {
        Some((length, offset)) => (length, offset.parse().ok()?),
        None => (text, next_byte),
    };
    Some(first..=first.checked_add(length.parse::<u64>().ok()?.checked_sub(1)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(reference: &str) -> Url {
        Url::parse("https://cdn.test/ad/index.m3u8?sig=1").unwrap().join(reference).unwrap()
    }

    fn parse(lines: &str) -> Result<Playlist, PlaylistError> {
        Playlist::parse(&format!("#EXTM3U\r\n{lines}"), &url(""))
    }

    #[test]
    fn the_largest_picture_is_taken_with_its_default_sound() {
        let playlist = parse(
            r#"#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="low",DEFAULT=YES,URI="low.m3u8"
            #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="high",NAME="a,DEFAULT=YES",URI="described.m3u8"
            #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="high",DEFAULT=YES,URI="high.m3u8"
            #EXT-X-STREAM-INF:BANDWIDTH=900,CODECS="mp4a.40.2,avc1.64001f",RESOLUTION=1280x720,AUDIO="high"
            720.m3u8
            #EXT-X-STREAM-INF:BANDWIDTH=950,RESOLUTION=640x360,AUDIO="low"
            360.m3u8
            #EXT-X-STREAM-INF:BANDWIDTH=999,CODECS="ec-3"
            sound.m3u8"#,
        );
        assert_eq!(playlist, Ok(Playlist::Variant { main: url("720.m3u8"), audio: Some(url("high.m3u8")) }));
    }

    #[test]
    fn ranges_run_on_and_a_discontinuity_repeats_the_header() {
        let playlist = parse(
            "#EXT-X-MAP:URI=\"a.mp4\",BYTERANGE=\"10@0\"\n#EXTINF:2,\n#EXT-X-BYTERANGE:20@10\na.mp4\n\
             #EXTINF:1.5,title\n#EXT-X-BYTERANGE:5\na.mp4\n#EXT-X-DISCONTINUITY\n#EXTINF:1\nb.m4s\n#EXT-X-ENDLIST",
        );
        let part = |name, range| Resource { url: url(name), range };
        let header = part("a.mp4", Some(0..=9));
        let first = vec![header.clone(), part("a.mp4", Some(10..=29)), part("a.mp4", Some(30..=34))];
        let expected = vec![
            Run { parts: first, duration: Time::from_millis(3500) },
            Run { parts: vec![header, part("b.m4s", None)], duration: Time::from_secs(1) },
        ];
        assert_eq!(playlist, Ok(Playlist::Media(expected)));
    }

    #[test]
    fn what_is_no_finished_clear_ad_is_refused() {
        let ended = |lines: &str| parse(&format!("{lines}\n#EXT-X-ENDLIST"));
        assert_eq!(parse("#EXTINF:2,\na.ts"), Err(PlaylistError::Live));
        assert_eq!(
            ended("#EXT-X-KEY:METHOD=AES-128,URI=\"k\"\n#EXTINF:2,\na.ts"),
            Err(PlaylistError::Encrypted)
        );
        assert_eq!(ended("#EXT-X-BYTERANGE:0@0\na.ts"), Err(PlaylistError::Line(2)));
        assert_eq!(ended(&"a.ts\n".repeat(1001)), Err(PlaylistError::Size));
        assert_eq!(ended(""), Err(PlaylistError::Size));
    }
}
