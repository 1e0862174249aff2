//! Text tracks that the proxy serves: parts of WebVTT and TTML files, and an empty track.
//!
//! dash.js and Shaka Player ignore such a file's offset, so each part of a title gets a copy
//! that holds only its own cues, at the times that need no offset.

use std::ops::Range;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use url::Url;

use super::route::Route;
use super::tokens::{Place, Position};
use crate::format::mpd::{
    AdaptationSet, Addressing, ContentType, Mpd, Period, Representation, Run, Segments, Timeline,
};
use crate::format::subtitles::{Excerpt, Syntax, empty};
use crate::format::time::{Ticks, Time, Timescale};
use crate::format::xml::{Element, escape_into};
use crate::splice::{Cut, Extent, HOSTED};

const MP4: &str = "application/mp4";
/// How long a part is taken to be, when its Period does not say.
pub(super) const UNKNOWN_LENGTH: Time = Time::from_secs(24 * 3600);
const MAX_SEGMENTS: u64 = 100_000;

/// The name of one part of a text file: `{period}_{set}_{track}_{from}_{to}_{shift}.{syntax}`, by
/// places in the origin's MPD and in milliseconds. A segment's has `_{number}` before the dot.
/// Viewers whose ads are as long share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TextFile {
    period: usize,
    set: usize,
    track: usize,
    number: Option<u64>,
    pub excerpt: Excerpt,
    pub syntax: Syntax,
}

impl TextFile {
    pub fn parse(name: &str) -> Option<Self> {
        let (stem, extension) = name.split_once('.')?;
        let parts: Vec<&str> = stem.splitn(7, '_').collect();
        let [period, set, track, from, to, shift] = *parts.first_chunk()?;
        let time = |millis: &str| Some(Time::from_millis(millis.parse().ok()?));
        Some(Self {
            period: period.parse().ok()?,
            set: set.parse().ok()?,
            track: track.parse().ok()?,
            number: parts.get(6).map(|number| number.parse()).transpose().ok()?,
            excerpt: Excerpt { from: time(from)?, to: time(to)?, shift: time(shift)? },
            syntax: Syntax::ALL.into_iter().find(|syntax| syntax.extension() == extension)?,
        })
    }

    /// The origin's file, if `mpd` has subtitles of this syntax at that place.
    pub fn source(&self, mpd: &Mpd) -> Option<Url> {
        let set = mpd.periods.get(self.period)?.sets.get(self.set)?;
        let track = set
            .representations
            .get(self.track)
            .filter(|track| plain_syntax(set, track) == Some(self.syntax))?;
        match (self.number, &track.segments.timeline) {
            (None, None) => Some(track.base.clone()),
            (Some(number), Some(timeline)) => {
                Some(track.media(timeline.segments().find(|segment| segment.number == number)?)?.url)
            }
            _ => None,
        }
    }

    /// Its URL, with marks for what is the viewer's own. `number` is the end of a segment's stem.
    fn url(&self, number: &str, in_template: bool) -> String {
        let Self { period, set, track, excerpt, syntax, .. } = self;
        let [from, to, shift] = [excerpt.from, excerpt.to, excerpt.shift].map(Time::as_millis);
        let [folder, query] = [Position::TextFolder, Position::TextQuery]
            .map(|position| Place { position, in_template }.mark());
        format!("{folder}{period}_{set}_{track}_{from}_{to}_{shift}{number}.{}{query}", syntax.extension())
    }
}

/// `None` unless the track is one text file, or one for each segment.
fn plain_syntax(set: &AdaptationSet, track: &Representation) -> Option<Syntax> {
    if set.content_type != ContentType::Text {
        return None;
    }
    let syntax = Syntax::of_media_type(set.common(track, "mimeType")?)?;
    let segments = &track.segments;
    let has_header = segments.element.get("initialization").is_some()
        || segments.element.child("Initialization").is_some();
    let is_files = match segments.addressing {
        Addressing::File => return Some(syntax),
        Addressing::Template => !has_header,
        Addressing::List => !has_header && segments.list.first()?.get("mediaRange").is_none(),
        Addressing::Base => false,
    };
    (is_files && segments.timeline.as_ref()?.count() <= MAX_SEGMENTS).then_some(syntax)
}

pub(super) fn has_plain_text(period: &Period) -> bool {
    period.sets.iter().any(|set| set.representations.iter().any(|track| plain_syntax(set, track).is_some()))
}

/// Points the plain-text tracks of the origin's Period at `index` to copies of the part in `extent`,
/// whose cues are at their times in the Period plus `shift`.
pub(super) fn use_copies(period: &mut Period, index: usize, extent: &Extent, shift: Time) {
    let rounded = |time: Time| Timescale::MILLIS.time(Timescale::MILLIS.ticks(time));
    let from = rounded(extent.from);
    let to = rounded(extent.to.or(period.length()).unwrap_or(extent.from + UNKNOWN_LENGTH));
    let shift = rounded(shift).max(Time::ZERO - from);
    for (set_index, set) in period.sets.iter_mut().enumerate() {
        for track_index in 0..set.representations.len() {
            let Some(syntax) = plain_syntax(set, &set.representations[track_index]) else { continue };
            let track = &mut set.representations[track_index];
            // Cues are written in media time.
            let offset = rounded(track.segments.timescale.time(track.segments.presentation_time_offset));
            let excerpt = Excerpt { from: from + offset, to: to + offset, shift: shift - offset };
            let file =
                TextFile { period: index, set: set_index, track: track_index, number: None, excerpt, syntax };
            let cut = Cut::of(&track.segments, extent);
            let Some(listed) = &cut.segments else {
                track.segments = template(&file.url("", true), shift, [(1, from..to)]);
                // dash.js reads only the BaseURL.
                track.set_base_url(&file.url("", false));
                continue;
            };
            let in_part =
                |t: Ticks| rounded(extent.from + cut.timescale.time(t - cut.start)).max(from).min(to);
            let spans = listed.segments().map(|own| (own.number, in_part(own.t)..in_part(own.t + own.d)));
            track.segments =
                template(&file.url("_$Number$", true), shift, spans.filter(|(_, span)| !span.is_empty()));
        }
    }
}

/// A set of one WebVTT track that says nothing for `length`. video.js reads only one `in_mp4`.
pub(super) fn empty_set(length: Time, in_mp4: bool, proxied: bool) -> AdaptationSet {
    let name = if in_mp4 { format!("empty-{}.m4s", length.as_millis()) } else { "empty.vtt".to_owned() };
    let mut segments = template(&empty_url(&name, proxied), Time::ZERO, [(1, Time::ZERO..length)]);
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

/// `segments` are numbers and times in the Period. Their media times are `shift` later.
fn template(media: &str, shift: Time, segments: impl IntoIterator<Item = (u64, Range<Time>)>) -> Segments {
    let timescale = Timescale::MILLIS;
    let offset = timescale.ticks(shift);
    let mut element = Element::new("SegmentTemplate").with("timescale", timescale).with("media", media);
    if offset != Ticks::ZERO {
        element.set("presentationTimeOffset", offset);
    }
    let mut timeline = Timeline::default();
    for (number, span) in segments {
        let (t, d) =
            (timescale.ticks(span.start + shift), timescale.ticks(span.end - span.start).max(Ticks(1)));
        timeline.push(Run { t, d, count: 1, number, extra: None });
    }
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
