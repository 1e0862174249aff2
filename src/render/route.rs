//! The URLs of the player port. Each is written and read here, and nowhere else.

use std::fmt::{self, Write};

use super::hls::HlsFile;
use crate::splice::breaks::BreakId;

/// The path of a request, in its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route<'a> {
    /// `/v1/dash/{channel}/{path}`
    Manifest { channel: &'a str, path: &'a str },
    /// `/v1/hls/{channel}/{path}`, where `path` is a multivariant playlist's, or an MPD's and then a file's name.
    Hls { channel: &'a str, path: &'a str },
    /// `/v1/session/{channel}/{path}`
    Session { channel: &'a str, path: &'a str },
    /// `/v1/tracking/{channel}/{session}`
    Tracking { channel: &'a str, session: &'a str },
    /// `/v1/segment/{channel}/{path}`, where `path` is a [`SegmentPath`].
    Segment { channel: &'a str, path: &'a str },
    /// `/v1/pod/{channel}/{path}`, where `path` is a [`PodPath`].
    Pod { channel: &'a str, path: &'a str },
    /// `/v1/patch/{channel}/{path}`, where `path` is a [`PatchPath`].
    Patch { channel: &'a str, path: &'a str },
    /// `/v1/text/{channel}/{path}`, where `path` is an MPD's and then a file's name.
    Text { channel: &'a str, path: &'a str },
    /// `/v1/creative/{path}`
    Creative { path: &'a str },
}

impl<'a> Route<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let split = |text: &'a str| text.split_once('/').unwrap_or((text, ""));
        let (kind, below) = split(path.strip_prefix("/v1/")?);
        let (channel, path) = split(below);
        match kind {
            "dash" => Some(Self::Manifest { channel, path }),
            "hls" => Some(Self::Hls { channel, path }),
            "session" => Some(Self::Session { channel, path }),
            "tracking" => Some(Self::Tracking { channel, session: path }),
            "segment" => Some(Self::Segment { channel, path }),
            "pod" => Some(Self::Pod { channel, path }),
            "patch" => Some(Self::Patch { channel, path }),
            "text" => Some(Self::Text { channel, path }),
            "creative" => Some(Self::Creative { path: below }),
            _ => None,
        }
    }

    /// As the log and the metrics call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Manifest { .. } => "manifest",
            Self::Hls { path, .. } => match HlsFile::split(path) {
                None => "hls_multivariant",
                Some((_, name)) if name.ends_with(".m3u8") => "hls_playlist",
                Some((_, name)) if name.ends_with(".json") => "hls_pod",
                Some(_) => "hls_segment",
            },
            Self::Session { .. } => "session",
            Self::Tracking { .. } => "tracking",
            Self::Segment { .. } => "segment",
            Self::Pod { .. } => "pod",
            Self::Patch { .. } => "patch",
            Self::Text { .. } => "text",
            Self::Creative { .. } => "creative",
        }
    }

    pub fn channel(self) -> Option<&'a str> {
        match self {
            Self::Manifest { channel, .. }
            | Self::Hls { channel, .. }
            | Self::Session { channel, .. }
            | Self::Text { channel, .. }
            | Self::Tracking { channel, .. }
            | Self::Pod { channel, .. }
            | Self::Patch { channel, .. }
            | Self::Segment { channel, .. } => Some(channel),
            Self::Creative { .. } => None,
        }
    }
}

impl fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manifest { channel, path } => write!(f, "/v1/dash/{channel}/{path}"),
            Self::Hls { channel, path } => write!(f, "/v1/hls/{channel}/{path}"),
            Self::Session { channel, path } => write!(f, "/v1/session/{channel}/{path}"),
            Self::Tracking { channel, session } => write!(f, "/v1/tracking/{channel}/{session}"),
            Self::Segment { channel, path } => write!(f, "/v1/segment/{channel}/{path}"),
            Self::Pod { channel, path } => write!(f, "/v1/pod/{channel}/{path}"),
            Self::Patch { channel, path } => write!(f, "/v1/patch/{channel}/{path}"),
            Self::Text { channel, path } => write!(f, "/v1/text/{channel}/{path}"),
            Self::Creative { path } => write!(f, "/v1/creative/{path}"),
        }
    }
}

/// One break of a guided MPD: `{the MPD's path}/{break}.mpd`. With any other ending, Shaka Player
/// would first send a HEAD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PodPath<'a> {
    /// As in [`Route::Manifest`].
    pub manifest: &'a str,
    pub break_id: BreakId,
}

impl<'a> PodPath<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let (manifest, file) = path.rsplit_once('/')?;
        Some(Self { manifest, break_id: BreakId(file.strip_suffix(".mpd")?.parse().ok()?) })
    }

    /// The part that an MPD's pods share, from the root of the proxy.
    pub fn folder(channel: &str, manifest: &str) -> String {
        format!("{}/", Route::Pod { channel, path: manifest })
    }

    pub(super) fn file_name(break_id: BreakId) -> String {
        format!("{break_id}.mpd")
    }
}

/// The next patch of an MPD: `{the MPD's path}/{what the player holds}.mpp`, with the MPD's query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PatchPath<'a> {
    /// As in [`Route::Manifest`].
    pub manifest: &'a str,
    pub held: &'a str,
}

impl<'a> PatchPath<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let (manifest, file) = path.rsplit_once('/')?;
        Some(Self { manifest, held: file.strip_suffix(".mpp")? })
    }

    /// Appends the patch's path and query, given the MPD's. Their text goes through `push_text`.
    pub(super) fn push(
        out: &mut String,
        manifest: &str,
        held: impl fmt::Display,
        push_text: impl Fn(&mut String, &str),
    ) {
        let (path, query) = manifest.split_at(manifest.find('?').unwrap_or(manifest.len()));
        out.push_str("/v1/patch/");
        push_text(out, path.strip_prefix("/v1/dash/").unwrap_or(path));
        let _ = write!(out, "/{held}.mpp");
        push_text(out, query);
    }
}

/// One file of an ad whose requests pass through the proxy:
/// `{session}/{title}-{break}/{place}/{creative}/{track}/{number}.m4s`, or `…/{track}/init.mp4`.
///
/// An MPD holds it in four parts, each shared more widely than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentPath<'a> {
    pub session: &'a str,
    pub title: &'a str,
    pub break_id: BreakId,
    /// The ad's place in its break, from 1.
    pub place: usize,
    /// The creative's key.
    pub creative: &'a str,
    /// The Representation's place among the creative's, from 0.
    pub track: usize,
    /// `None` for the header.
    pub number: Option<u64>,
}

impl<'a> SegmentPath<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let [session, name, place, creative, track, file] =
            path.split('/').collect::<Vec<_>>().try_into().ok()?;
        let (title, break_id) = name.split_once('-')?;
        let place = place.parse().ok()?;
        if place == 0 || creative.len() != 16 || !creative.bytes().all(|b| b.is_ascii_hexdigit()) {
            return None;
        }
        let number = if file == "init.mp4" { None } else { Some(file.strip_suffix(".m4s")?.parse().ok()?) };
        let track = track.split('-').next()?.parse().ok()?;
        Some(Self {
            session,
            title,
            break_id: BreakId(break_id.parse().ok()?),
            place,
            creative,
            track,
            number,
        })
    }

    /// The part that a session's ads of one title share, from the root of the proxy.
    pub fn session_part(channel: &str, session: &str, title: &str) -> String {
        ["/v1/segment/", channel, "/", session, "/", title, "-"].concat()
    }

    pub(super) fn push_place_part(out: &mut String, break_id: BreakId, place: usize) {
        let mut digits = itoa::Buffer::new();
        out.push_str(digits.format(break_id.0));
        out.push('/');
        out.push_str(digits.format(place));
        out.push('/');
    }

    pub(super) fn creative_part(creative: &str) -> String {
        format!("{creative}/")
    }

    /// A Representation's id. One that stands in several sets has a `copy` above 0 in the later ones.
    pub(super) fn track_id(track: usize, copy: u32) -> String {
        if copy == 0 { track.to_string() } else { format!("{track}-{copy}") }
    }

    /// `track_id` and `number` may be template identifiers.
    pub(super) fn media_part(track_id: &str, number: impl fmt::Display) -> String {
        format!("{track_id}/{number}.m4s")
    }

    pub(super) fn header_part(track_id: &str) -> String {
        format!("{track_id}/init.mp4")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_a_pod_url_read_back_as_one() {
        let url = PodPath::folder("tv", "news/index.mpd") + &PodPath::file_name(BreakId(58_000));
        assert_eq!(url, "/v1/pod/tv/news/index.mpd/58000.mpd");
        let Some(Route::Pod { channel: "tv", path }) = Route::parse(&url) else { panic!("{url}") };
        assert_eq!(
            PodPath::parse(path),
            Some(PodPath { manifest: "news/index.mpd", break_id: BreakId(58_000) })
        );
        assert_eq!(PodPath::parse("news/index.mpd"), None);
    }

    #[test]
    fn the_parts_of_a_segment_url_read_back_as_one() {
        let mut url = SegmentPath::session_part("tv", "ann", "0123456789ab");
        SegmentPath::push_place_part(&mut url, BreakId(-2000), 2);
        url += &SegmentPath::creative_part("00112233445566ff");
        url += &SegmentPath::media_part(&SegmentPath::track_id(3, 1), 7);
        assert_eq!(url, "/v1/segment/tv/ann/0123456789ab--2000/2/00112233445566ff/3-1/7.m4s");
        let Some(route @ Route::Segment { channel: "tv", path }) = Route::parse(&url) else {
            panic!("{url}")
        };
        assert_eq!(route.to_string(), url);
        let read = SegmentPath::parse(path).unwrap();
        assert_eq!((read.session, read.title, read.creative), ("ann", "0123456789ab", "00112233445566ff"));
        assert_eq!((read.break_id, read.place, read.track, read.number), (BreakId(-2000), 2, 3, Some(7)));
    }
}
