//! Reads playlists (RFC 8216bis, section 4). Unknown tags are passed over, as a player does.

mod attributes;
mod media;

pub use attributes::Attributes;
pub use media::{MediaPlaylist, Segment};

/// Why a playlist could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct PlaylistError {
    line: usize,
    problem: String,
}

#[derive(Clone, Debug, Default)]
pub struct Multivariant {
    /// Each `EXT-X-STREAM-INF`, with the line after it as its `URI`.
    pub variants: Vec<Attributes>,
    pub i_frame_variants: Vec<Attributes>,
    /// Each `EXT-X-MEDIA`.
    pub renditions: Vec<Attributes>,
    pub session_keys: Vec<Attributes>,
}

impl Multivariant {
    pub fn parse(text: &str) -> Result<Self, PlaylistError> {
        let (mut playlist, mut pending) = (Self::default(), None::<Attributes>);
        each_line(text, |line| {
            match line {
                Line::Tag("EXT-X-STREAM-INF", _) | Line::End if pending.is_some() => {
                    return Err("an EXT-X-STREAM-INF has no URI after it".into());
                }
                Line::Tag("EXT-X-STREAM-INF", list) => pending = Some(list.parse()?),
                Line::Tag("EXT-X-I-FRAME-STREAM-INF", list) => playlist.i_frame_variants.push(list.parse()?),
                Line::Tag("EXT-X-MEDIA", list) => playlist.renditions.push(list.parse()?),
                Line::Tag("EXT-X-SESSION-KEY", list) => playlist.session_keys.push(list.parse()?),
                Line::Uri(uri) => {
                    let variant = pending.take().ok_or("a URI has no EXT-X-STREAM-INF before it")?;
                    playlist.variants.push(variant.with("URI", uri));
                }
                Line::Tag(..) | Line::End => {}
            }
            Ok(())
        })?;
        Ok(playlist)
    }

    /// The URI of each media playlist, once, with the variants' first.
    pub fn uris(&self) -> Vec<&str> {
        let mut seen = foldhash::HashSet::default();
        let all = self.variants.iter().chain(&self.renditions).chain(&self.i_frame_variants);
        all.filter_map(|attributes| attributes.get("URI")).filter(|uri| seen.insert(*uri)).collect()
    }
}

/// Whether a document is meant as a playlist, even one that a byte order mark spoils.
pub fn is_playlist(bytes: &[u8]) -> bool {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii_start().starts_with(b"#EXT")
}

pub fn is_multivariant(text: &str) -> bool {
    text.lines().any(|line| line.starts_with("#EXT-X-STREAM-INF:") || line.starts_with("#EXT-X-MEDIA:"))
}

#[derive(Clone, Copy)]
enum Line<'a> {
    /// Its name, and what follows the colon.
    Tag(&'a str, &'a str),
    Uri(&'a str),
    End,
}

fn each_line<'a>(
    text: &'a str,
    mut read: impl FnMut(Line<'a>) -> Result<(), String>,
) -> Result<(), PlaylistError> {
    let mut lines = text.lines().map(str::trim_end);
    if lines.next() != Some("#EXTM3U") {
        let problem = "a playlist begins with #EXTM3U, and with no byte order mark".into();
        return Err(PlaylistError { line: 1, problem });
    }
    let mut line = 1;
    for text in lines {
        line += 1;
        let outcome = match text.strip_prefix('#') {
            Some(tag) => {
                let (name, value) = tag.split_once(':').unwrap_or((tag, ""));
                read(Line::Tag(name, value))
            }
            None if text.is_empty() => Ok(()),
            None => read(Line::Uri(text)),
        };
        outcome.map_err(|problem| PlaylistError { line, problem })?;
    }
    read(Line::End).map_err(|problem| PlaylistError { line, problem })
}
