//! Text tracks that the proxy serves: parts of sidecar subtitles, and an empty track.
//!
//! dash.js and Shaka Player ignore a sidecar file's offset, so each part of a title gets a copy
//! that holds only its own cues, at the times that need no offset.

use std::fmt;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use url::Url;

use super::absolute::set_base_url;
use super::route::Route;
use super::tokens::{Place, Position};
use crate::format::mpd::{
    AdaptationSet, Addressing, ContentType, Mpd, Period, Representation, Run, Segments, Timeline,
};
use crate::format::subtitles::{Excerpt, Syntax, empty};
use crate::format::time::{Ticks, Time, Timescale};
use crate::format::xml::{Element, escape_into};
use crate::splice::{Extent, HOSTED};

const MP4: &str = "application/mp4";
/// How long a part is taken to be, when its Period does not say.
pub(super) const UNKNOWN_LENGTH: Time = Time::from_secs(24 * 3600);

/// The name of one part of a sidecar file: `{period}_{set}_{track}_{from}_{to}_{shift}.{syntax}`,
/// by places in the origin's MPD and in milliseconds. Viewers whose ads are as long share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TextFile {
    period: usize,
    set: usize,
    track: usize,
    pub excerpt: Excerpt,
    pub syntax: Syntax,
}

impl TextFile {
    pub fn parse(name: &str) -> Option<Self> {
        let (stem, extension) = name.split_once('.')?;
        let [period, set, track, from, to, shift] = stem.split('_').collect::<Vec<_>>().try_into().ok()?;
        let time = |millis: &str| Some(Time::from_millis(millis.parse().ok()?));
        Some(Self {
            period: period.parse().ok()?,
            set: set.parse().ok()?,
            track: track.parse().ok()?,
            excerpt: Excerpt { from: time(from)?, to: time(to)?, shift: time(shift)? },
            syntax: Syntax::ALL.into_iter().find(|syntax| syntax.extension() == extension)?,
        })
    }

    /// The origin's file, if `mpd` has sidecar subtitles of this syntax at that place.
    pub fn source<'a>(&self, mpd: &'a Mpd) -> Option<&'a Url> {
        let set = mpd.periods.get(self.period)?.sets.get(self.set)?;
        let track = set.representations.get(self.track)?;
        (sidecar_syntax(set, track) == Some(self.syntax)).then_some(&track.base)
    }
}

impl fmt::Display for TextFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { period, set, track, excerpt, syntax } = self;
        let [from, to, shift] = [excerpt.from, excerpt.to, excerpt.shift].map(Time::as_millis);
        write!(f, "{period}_{set}_{track}_{from}_{to}_{shift}.{}", syntax.extension())
    }
}

fn sidecar_syntax(set: &AdaptationSet, track: &Representation) -> Option<Syntax> {
    if set.content_type != ContentType::Text || track.segments.addressing != Addressing::File {
        return None;
    }
    Syntax::of_media_type(set.common(track, "mimeType")?)
}

pub(super) fn has_sidecar(period: &Period) -> bool {
    period.sets.iter().any(|set| set.representations.iter().any(|track| sidecar_syntax(set, track).is_some()))
}

/// Points the sidecar tracks of the origin's Period at `index` to copies of the part in `extent`,
/// whose cues are `shift` later. dash.js reads only the BaseURL, so that names the copy too.
pub(super) fn use_copies(period: &mut Period, index: usize, extent: &Extent, shift: Time) {
    let rounded = |time: Time| Timescale::MILLIS.time(Timescale::MILLIS.ticks(time));
    let to = extent.to.or(period.length()).unwrap_or(extent.from + UNKNOWN_LENGTH);
    let from = rounded(extent.from);
    let excerpt = Excerpt { from, to: rounded(to), shift: rounded(shift).max(Time::ZERO - from) };
    for (set_index, set) in period.sets.iter_mut().enumerate() {
        for track_index in 0..set.representations.len() {
            let Some(syntax) = sidecar_syntax(set, &set.representations[track_index]) else { continue };
            let file = TextFile { period: index, set: set_index, track: track_index, excerpt, syntax };
            let url = |in_template| {
                let mark = |position| Place { position, in_template }.mark();
                format!("{}{file}{}", mark(Position::TextFolder), mark(Position::TextQuery))
            };
            let track = &mut set.representations[track_index];
            track.segments = one_segment(&url(true), excerpt);
            set_base_url(track, &url(false));
        }
    }
}

/// A set of one WebVTT track that says nothing for `length`. video.js reads only one `in_mp4`.
pub(super) fn empty_set(length: Time, in_mp4: bool, proxied: bool) -> AdaptationSet {
    let excerpt = Excerpt { from: Time::ZERO, to: length, shift: Time::ZERO };
    let name = if in_mp4 { format!("empty-{}.m4s", length.as_millis()) } else { "empty.vtt".to_owned() };
    let mut segments = one_segment(&empty_url(&name, proxied), excerpt);
    let mut element = Element::new("AdaptationSet").with("mimeType", Syntax::WebVtt.media_type());
    if in_mp4 {
        segments.element.set("initialization", empty_url("empty.mp4", proxied));
        element = element.with("mimeType", MP4).with("codecs", "wvtt");
    }
    let track = Url::parse(HOSTED).ok().map(|base| Representation {
        element: Element::new("Representation").with("id", "").with("bandwidth", 1),
        base,
        availability_time_offset: Time::ZERO,
        segments,
        header: None,
        absent: Vec::new(),
    });
    AdaptationSet {
        element,
        id: Default::default(),
        content_type: ContentType::Text,
        links: Vec::new(),
        representations: track.into_iter().collect(),
    }
}

/// The media type and bytes of the file of an empty track that has this name.
pub fn empty_text(name: &str) -> Option<(&'static str, Vec<u8>)> {
    match name.strip_prefix("empty")? {
        ".vtt" => Some((Syntax::WebVtt.media_type(), Syntax::WebVtt.empty().into())),
        ".mp4" => Some((MP4, empty::header())),
        rest => Some((MP4, empty::segment(rest.strip_prefix('-')?.strip_suffix(".m4s")?.parse().ok()?))),
    }
}

/// With no proxy to serve the file, the URL holds it.
fn empty_url(name: &str, proxied: bool) -> String {
    if proxied {
        return Place { position: Position::TextFolder, in_template: true }.mark() + name;
    }
    let (media_type, bytes) = empty_text(name).unwrap_or_default();
    format!("data:{media_type};base64,{}", BASE64_STANDARD.encode(bytes))
}

fn one_segment(media: &str, Excerpt { from, to, shift }: Excerpt) -> Segments {
    let timescale = Timescale::MILLIS;
    let offset = timescale.ticks(shift);
    let mut element = Element::new("SegmentTemplate").with("timescale", timescale).with("media", media);
    if offset != Ticks::ZERO {
        element.set("presentationTimeOffset", offset);
    }
    let (t, d) = (timescale.ticks(from + shift), timescale.ticks(to - from).max(Ticks(1)));
    let timeline = Timeline::of(Run { t, d, count: 1, number: 1, extra: None });
    Segments {
        addressing: Addressing::Template,
        element,
        timescale,
        presentation_time_offset: offset,
        duration: None,
        start_number: 1,
        timeline: Some(Arc::new(timeline)),
        open: false,
        list: Arc::default(),
    }
}

/// The escaped text on either side of a text file's name, in one viewer's MPD.
pub(super) struct TextUrls {
    folder: String,
    /// What names the stream and proves the viewer's right to it, and nothing of the session.
    query: String,
}

impl TextUrls {
    /// `manifest` is the path and query of the session's MPD.
    pub fn of(proxy: &str, manifest: &str) -> Self {
        let (route, query) = manifest.split_once('?').unwrap_or((manifest, ""));
        let mut urls = Self { folder: String::new(), query: String::new() };
        if let Some(Route::Manifest { channel, path }) = Route::parse(route) {
            escape_into(&mut urls.folder, &format!("{proxy}{}/", Route::Text { channel, path }));
        }
        let is_personal =
            |pair: &str| ["session=", "ads.", "splice."].iter().any(|own| pair.starts_with(own));
        for pair in query.split('&').filter(|pair| !pair.is_empty() && !is_personal(pair)) {
            urls.query.push_str(if urls.query.is_empty() { "?" } else { "&amp;" });
            escape_into(&mut urls.query, pair);
        }
        urls
    }

    pub fn write(&self, place: Place, out: &mut String) {
        let text = if place.position == Position::TextFolder { &self.folder } else { &self.query };
        if place.in_template { out.push_str(&text.replace('$', "$$")) } else { out.push_str(text) }
    }
}
