//! The names of the files that the proxy serves for HLS. They stand below the MPD's path, as
//! `news/index.mpd/splice-3.m3u8`, so a playlist can name them with no host, folder or path token.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use super::copy::SegmentCopy;
use crate::format::time::Time;
use crate::splice::breaks::BreakId;
use crate::splice::hls::RenditionId;

const PREFIX: &str = "splice-";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HlsFile {
    /// The stream's media playlist, or that of an interstitial's asset.
    Media(RenditionId, Option<AssetName>),
    /// The multivariant playlist of an interstitial's asset.
    Asset(AssetName),
    AssetList(BreakId),
    /// With the seal that shows that a playlist has named it.
    Copy(SegmentCopy, String),
    EmptyWebVtt,
    EmptyImscHeader,
    /// For those microseconds of media time.
    EmptyImsc(Range<i64>),
    /// A segment with `EXT-X-GAP`, which no player asks for.
    Gap,
}

/// One ad of a guided break, or its slate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AssetName {
    pub break_id: BreakId,
    /// The ad's place in the break, from 1. Slate and filler come after the last.
    pub place: usize,
    /// It is in the name, so that an early return cannot make the asset's renditions differ.
    pub length: Time,
}

/// The MPD that a multivariant playlist at `path` is made from.
pub fn mpd_path(path: &str) -> Cow<'_, str> {
    path.strip_suffix(".m3u8").map_or(path.into(), |stem| [stem, ".mpd"].concat().into())
}

impl HlsFile {
    /// The MPD's path and the file's name, if `path` ends in a name of the proxy's own.
    pub fn split(path: &str) -> Option<(&str, &str)> {
        path.rsplit_once('/').filter(|(_, name)| name.starts_with(PREFIX))
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (stem, extension) = name.strip_prefix(PREFIX)?.split_once('.')?;
        let (first, rest) = stem.split_once('_').unwrap_or((stem, ""));
        Some(match (first, rest, extension) {
            ("ad", _, "m3u8") => Self::Asset(AssetName::parse(rest)?),
            (_, "", "m3u8") => Self::Media(RenditionId(first.parse().ok()?), None),
            (_, _, "m3u8") => Self::Media(RenditionId(first.parse().ok()?), Some(AssetName::parse(rest)?)),
            ("pod", _, "json") => Self::AssetList(BreakId(rest.parse().ok()?)),
            ("copy", ..) => {
                let (fields, seal) = rest.rsplit_once('_')?;
                Self::Copy(SegmentCopy::parse(fields, extension)?, seal.into())
            }
            ("empty", "", "vtt") => Self::EmptyWebVtt,
            ("empty", "", "mp4") => Self::EmptyImscHeader,
            ("empty", _, "m4s") => {
                let (from, to) = rest.split_once('_')?;
                Self::EmptyImsc(from.parse().ok()?..to.parse().ok()?)
            }
            _ => return None,
        })
    }

    /// The media type and bytes of an empty subtitle file.
    pub fn without_cues(&self) -> Option<(&'static str, Vec<u8>)> {
        use crate::format::subtitles::{empty_imsc_header, empty_imsc_segment};
        match self {
            Self::EmptyWebVtt => {
                Some(("text/vtt", b"WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000\n\n".into()))
            }
            Self::EmptyImscHeader => Some(("application/mp4", empty_imsc_header())),
            Self::EmptyImsc(span) => Some(("application/mp4", empty_imsc_segment(span.clone()))),
            _ => None,
        }
    }
}

impl fmt::Display for HlsFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(PREFIX)?;
        match self {
            Self::Media(id, None) => write!(f, "{}.m3u8", id.0),
            Self::Media(id, Some(asset)) => write!(f, "{}_{asset}.m3u8", id.0),
            Self::Asset(asset) => write!(f, "ad_{asset}.m3u8"),
            Self::AssetList(id) => write!(f, "pod_{id}.json"),
            Self::Copy(copy, seal) => write!(f, "copy_{copy}_{seal}.{}", copy.extension()),
            Self::EmptyWebVtt => f.write_str("empty.vtt"),
            Self::EmptyImscHeader => f.write_str("empty.mp4"),
            Self::EmptyImsc(span) => write!(f, "empty_{}_{}.m4s", span.start, span.end),
            Self::Gap => f.write_str("gap.m4s"),
        }
    }
}

impl AssetName {
    fn parse(text: &str) -> Option<Self> {
        let [break_id, place, millis] = text.splitn(4, '_').collect::<Vec<_>>().try_into().ok()?;
        Some(Self {
            break_id: BreakId(break_id.parse().ok()?),
            place: place.parse().ok()?,
            length: Time::from_millis(millis.parse().ok()?),
        })
    }
}

impl fmt::Display for AssetName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}_{}", self.break_id, self.place, self.length.as_millis())
    }
}
