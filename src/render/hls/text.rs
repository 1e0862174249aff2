//! The lines of a media playlist, and what goes into them for one viewer.

use std::borrow::Cow;
use std::fmt::Write;
use std::ops::RangeInclusive;

use super::file::HlsFile;
use crate::format::hls::keys::{Keys, keys};
use crate::format::mpd::{AdaptationSet, Representation, Resource};
use crate::format::time::Time;
use crate::render::tokens::{Place, Position, Tokens};
use crate::splice::Snapshot;

/// What a playlist says of whom it is for.
#[derive(Clone, Copy, Default)]
pub struct HlsViewer<'a> {
    /// The scheme and host by which the viewer reaches the proxy.
    pub proxy: &'a str,
    /// The path below which the session's tracked segments are.
    pub segments: &'a str,
    /// The parameters that name the stream.
    pub query: &'a str,
    pub tokens: Tokens<'a>,
    /// Oldest first.
    pub earlier: &'a [EarlierTokens],
}

/// Tokens that have since been renewed. What was published with them keeps them (RFC 8216bis, 6.2.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EarlierTokens {
    pub path: Box<str>,
    pub query: Box<str>,
    /// The last segment that has them, and the last discontinuity sequence whose header does.
    pub media_number: u64,
    pub discontinuity_number: u64,
}

impl EarlierTokens {
    pub fn tokens(&self) -> Tokens<'_> {
        Tokens { path: &self.path, query: &self.query }
    }
}

/// Text that viewers share, with marks where their tokens go.
#[derive(Default)]
pub(super) struct Marked {
    text: Box<str>,
    has_marks: bool,
}

impl From<String> for Marked {
    fn from(text: String) -> Self {
        Self { has_marks: Place::find(&text).is_some(), text: text.into() }
    }
}

impl<'a> HlsViewer<'a> {
    pub(super) fn tokens_of_segment(&self, media_number: u64) -> Tokens<'a> {
        let own = self.earlier.iter().find(|earlier| media_number <= earlier.media_number);
        own.map_or(self.tokens, EarlierTokens::tokens)
    }

    pub(super) fn tokens_of_header(&self, discontinuity_number: u64) -> Tokens<'a> {
        let own = self.earlier.iter().find(|earlier| discontinuity_number <= earlier.discontinuity_number);
        own.map_or(self.tokens, EarlierTokens::tokens)
    }

    pub(super) fn push(&self, out: &mut String, marked: &Marked, tokens: Tokens<'_>) {
        if marked.has_marks { self.push_text(out, &marked.text, tokens) } else { out.push_str(&marked.text) }
    }

    pub(super) fn push_text(&self, out: &mut String, mut text: &str, tokens: Tokens<'_>) {
        let push = |out: &mut String, before: &str, value: &str, after: &str| {
            if !value.is_empty() {
                out.extend([before, &quotable(value), after]);
            }
        };
        while let Some((found, place)) = Place::find(text) {
            out.push_str(&text[..found.start]);
            match place.position {
                Position::Path => push(out, "", tokens.path, "/"),
                Position::NewQuery => push(out, "?", tokens.query, ""),
                Position::Query => push(out, "&", tokens.query, ""),
                Position::TextFolder | Position::TextQuery => {
                    push(out, "?", self.query, "");
                    push(out, if self.query.is_empty() { "?" } else { "&" }, tokens.query, "");
                }
            }
            text = &text[found.end..];
        }
        out.push_str(text);
    }
}

/// A part of a URL as it can stand in a quoted attribute, and beside variables (RFC 8216bis, 4.2, 4.3).
pub(super) fn quotable(url: &str) -> Cow<'_, str> {
    if url.contains(['"', '{']) { url.replace('"', "%22").replace("{$", "%7B$").into() } else { url.into() }
}

/// The URI of one of the proxy's own files, with a mark for its query.
pub(super) fn own_uri(file: &HlsFile) -> String {
    format!("{file}{}", Place { position: Position::TextQuery, in_template: false }.mark())
}

/// Each end is rounded, so that the durations add up to the truth.
pub(super) fn push_duration(out: &mut String, from: Time, to: Time) {
    let millis = to.as_millis().saturating_sub(from.as_millis()).max(1);
    let mut digits = itoa::Buffer::new();
    out.extend(["#EXTINF:", digits.format(millis / 1000), "."]);
    out.extend([&digits.format(1000 + millis % 1000)[1..], ",\n"]);
}

fn byte_range(range: &RangeInclusive<u64>) -> String {
    format!("{}@{}", (range.end() - range.start()).saturating_add(1), range.start())
}

/// What goes before the URI of `resource`.
pub(super) fn push_range(out: &mut String, resource: &Resource) {
    if let Some(range) = &resource.range {
        out.extend(["#EXT-X-BYTERANGE:", &byte_range(range), "\n"]);
    }
}

pub(super) fn push_gap(out: &mut String) {
    let _ = writeln!(out, "#EXT-X-GAP\n{}", HlsFile::Gap);
}

pub(super) fn push_map(out: &mut String, header: Option<&Resource>, uri: &str) {
    out.extend(["#EXT-X-MAP:URI=\"", &quotable(uri), "\""]);
    if let Some(range) = header.and_then(|header| header.range.as_ref()) {
        out.extend([",BYTERANGE=\"", &byte_range(range), "\""]);
    }
    out.push('\n');
}

/// The error names the track, and why HLS cannot state its key.
pub(super) fn keys_of(
    snapshot: &Snapshot,
    set: &AdaptationSet,
    track: &Representation,
) -> Result<Keys, String> {
    let levels = [&set.element, &track.element];
    let descriptors: Vec<_> = levels.into_iter().flat_map(|level| level.all("ContentProtection")).collect();
    keys(&descriptors, snapshot.options.hls.fairplay_uri.as_deref())
        .map_err(|cause| format!("Representation {}: {cause}", track.id()))
}
