//! The content's segments in a media playlist. Each is written once in a refresh, for all viewers.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use url::{Position, Url};

use super::copy::{self, Original, Seam, SegmentCopy, micros};
use super::file::HlsFile;
use super::listing::Listing;
use super::text::{self, Marked};
use crate::format::mpd::{Period, Representation, Resource, Segment};
use crate::format::time::Time;
use crate::splice::breaks::BreakId;
use crate::splice::hls::{Kind, Lane, RenditionId, Sequence};

/// What has been written of one snapshot, by rendition, and by blackout for an alternate.
#[derive(Default)]
pub(in crate::render) struct ContentLines(RwLock<foldhash::HashMap<LinesKey, Arc<Lines>>>);

type LinesKey = (RenditionId, Option<BreakId>);

struct Lines {
    /// The number in its lane of the first of `segments`.
    first: u64,
    segments: Box<[OnceLock<Line>]>,
    periods: Box<[OnceLock<Result<Track, String>>]>,
}

/// One segment as it is listed when no cut is near.
struct Line {
    text: Marked,
    media: Option<Media>,
}

/// The track's segment, and where it plays on the origin's timeline.
type Media = (Segment, Range<Time>);

/// What plays for a rendition in one Period.
struct Track {
    place: Option<(usize, usize)>,
    keys: Vec<String>,
    /// With the BaseURL of each of the lane's `bases`.
    maps: Box<[OnceLock<Marked>]>,
}

/// One discontinuity sequence of the content, or of an alternate.
struct Content<'a> {
    listing: &'a Listing<'a>,
    blackout: Option<BreakId>,
    lane: &'a Lane,
    period: &'a Period,
    track: Option<&'a Representation>,
    /// Video stands in for an I-frame playlist's trick mode.
    is_keyframes: bool,
}

impl ContentLines {
    /// `keys` are those in force, before the sequence and after.
    pub(super) fn write(
        &self,
        listing: &Listing<'_>,
        sequence: &Sequence<'_>,
        (blackout, lane): (Option<BreakId>, &Lane),
        keys: &mut Vec<String>,
        out: &mut String,
    ) -> Result<(), String> {
        let (lines, viewer, first) =
            (self.of(listing, blackout, lane), listing.viewer, sequence.listed.start);
        let at = middle(&(sequence.boundary(first)..sequence.boundary(first + 1)));
        let (index, period) =
            copy::period_at(listing.snapshot, blackout, at).ok_or("a Period has been lost")?;
        let track = lines.periods[index].get_or_init(|| Track::of(listing, period, lane)).as_ref()?;
        let playing = track.place.map(|place| copy::track_of(period, place));
        let is_keyframes = listing.rendition.kind == Kind::IFrames
            && playing.is_some_and(|(set, track)| !set.is_trick_mode(track));
        let content =
            Content { listing, blackout, lane, period, track: playing.map(|(_, track)| track), is_keyframes };

        listing.write_keys(keys, &track.keys, out);
        let base = base_of(lane, sequence.all.start);
        let map = track.maps[base].get_or_init(|| content.map(base).into());
        viewer.push(out, map, viewer.tokens_of_header(sequence.discontinuity_number));
        listing.write_date(sequence, out);
        for (media_number, number) in (sequence.media_number..).zip(sequence.listed.clone()) {
            let slot = number.checked_sub(lines.first).and_then(|index| lines.segments.get(index as usize));
            let line = slot.ok_or("a segment has been lost")?.get_or_init(|| content.line(number));
            let tokens = viewer.tokens_of_segment(media_number);
            let is_at_seam = number == sequence.all.start || number + 1 == sequence.all.end;
            match is_at_seam.then(|| content.at_seam(sequence, number, line)).flatten() {
                Some(own) => viewer.push_text(out, &own, tokens),
                None => viewer.push(out, &line.text, tokens),
            }
        }
        Ok(())
    }

    fn of(&self, listing: &Listing<'_>, blackout: Option<BreakId>, lane: &Lane) -> Arc<Lines> {
        let key = (listing.rendition.id, blackout);
        if let Some(lines) = self.0.read().get(&key) {
            return lines.clone();
        }
        let snapshot = listing.snapshot;
        let shown_from = snapshot.window.map_or(Time::MIN, |window| window.start);
        let first = lane.cadence.first_from(shown_from).saturating_sub(1).max(lane.cadence.numbers().start);
        let alternate = blackout.and_then(|id| snapshot.find_blackout(id));
        let periods = alternate.map_or(snapshot.mpd.periods.len(), |blackout| blackout.played.parts.len());
        let lines = Lines {
            first,
            segments: (first..lane.cadence.numbers().end).map(|_| OnceLock::new()).collect(),
            periods: (0..periods).map(|_| OnceLock::new()).collect(),
        };
        self.0.write().entry(key).or_insert(Arc::new(lines)).clone()
    }
}

impl Track {
    fn of(listing: &Listing<'_>, period: &Period, lane: &Lane) -> Result<Self, String> {
        let place = listing.rendition.track_in(period.sets.iter());
        let keys = match place
            .filter(|_| !listing.rendition.kind.is_text())
            .map(|place| copy::track_of(period, place))
        {
            Some((set, track)) => text::keys_of(listing.snapshot, set, track)?.attributes,
            None => Vec::new(),
        };
        Ok(Self { place, keys, maps: (0..lane.bases.len().max(1)).map(|_| OnceLock::new()).collect() })
    }
}

impl Content<'_> {
    fn map(&self, base: usize) -> String {
        let mut line = String::new();
        match (self.listing.rendition.kind, self.track.and_then(Representation::initialization)) {
            (Kind::WebVtt, _) => {}
            (_, Some(header)) => text::push_map(&mut line, Some(&header), &self.uri(&header, base)),
            (Kind::Imsc, None) => text::push_map(&mut line, None, &text::own_uri(&HlsFile::EmptyImscHeader)),
            _ => {}
        }
        line
    }

    /// Where players get it, below the BaseURL that it was first published with.
    fn uri(&self, resource: &Resource, base: usize) -> String {
        let bases = self.track.zip(self.lane.bases.get(base));
        let moved = bases.and_then(|(track, (_, published))| rebased(&resource.url, &track.base, published));
        let url = moved.as_ref().unwrap_or(&resource.url);
        self.listing.content_urls.map_or_else(|| url.to_string(), |urls| urls.file(url))
    }

    fn counted(&self, number: u64) -> Range<Time> {
        self.lane.cadence.boundary(number)..self.lane.cadence.boundary(number + 1)
    }

    fn line(&self, number: u64) -> Line {
        let span = self.counted(number);
        let media = self.track.filter(|_| !self.lane.cadence.is_gap(number)).and_then(|track| {
            let (segment, own) = copy::segment_in(self.period, track, &span)?;
            // With `@duration`, a last segment is only nominally as long as the others.
            let is_nominal = track.segments.duration.is_some() && self.is_last_of_title();
            Some((segment, own.start..if is_nominal { own.end.min(span.end) } else { own.end }))
        });
        Line { text: self.text(number, span, media.as_ref(), None).into(), media }
    }

    fn is_last_of_title(&self) -> bool {
        let last = self.listing.snapshot.mpd.periods.last();
        !self.listing.is_live && last.is_some_and(|last| std::ptr::eq(last, self.period))
    }

    /// The first or last segment of a sequence, if that differs from its `line`.
    fn at_seam(&self, sequence: &Sequence<'_>, number: u64, line: &Line) -> Option<String> {
        let span = sequence.boundary(number)..sequence.boundary(number + 1);
        let listed = (
            Some(span.start).filter(|_| number == sequence.all.start),
            Some(span.end).filter(|_| number + 1 == sequence.all.end),
        );
        let keep = line.media.as_ref().and_then(|(_, own)| self.seam(own, listed).keep());
        (keep.is_some() || span != self.counted(number))
            .then(|| self.text(number, span, line.media.as_ref(), keep))
    }

    fn seam(&self, own: &Range<Time>, listed: (Option<Time>, Option<Time>)) -> Seam {
        let Listing { rendition, is_live, .. } = *self.listing;
        Seam {
            kind: rendition.kind,
            listed,
            own: own.clone(),
            media_zero: self.media_zero(self.track),
            is_live,
        }
    }

    /// The track's media time at the zero of the origin's timeline.
    fn media_zero(&self, track: Option<&Representation>) -> Time {
        track.map_or(Time::ZERO, copy::offset) - self.period.start
    }

    /// The segment that is listed for `span`. With a `keep` it is a cut copy.
    fn text(
        &self,
        number: u64,
        span: Range<Time>,
        media: Option<&Media>,
        keep: Option<Range<i64>>,
    ) -> String {
        let (mut out, rendition) = (String::new(), self.listing.rendition);
        text::push_duration(&mut out, span.start, span.end);
        let copy = |of: &Range<Time>, keep: Range<i64>| {
            let millis = middle(of).as_millis();
            let original = Original::Content { blackout: self.blackout, rendition: rendition.id, millis };
            self.listing.sealed(SegmentCopy { original, keep, is_webvtt: rendition.kind == Kind::WebVtt })
        };
        let media_span =
            |track| micros(span.start + self.media_zero(track))..micros(span.end + self.media_zero(track));
        let file = match (rendition.kind, media) {
            (Kind::WebVtt, _) if self.track.is_none() || self.lane.cadence.is_gap(number) => {
                Some(HlsFile::EmptyWebVtt)
            }
            (Kind::WebVtt, _) => Some(copy(&span, media_span(self.track))),
            (Kind::Imsc, _) if self.track.is_none() => {
                Some(HlsFile::EmptyImsc(media_span(self.period.reference())))
            }
            (_, Some((_, own))) => {
                let keyframe = self.is_keyframes.then(|| self.seam(own, (None, None)).keyframe());
                keyframe.or(keep).map(|keep| copy(&(own.start.max(span.start)..own.end.min(span.end)), keep))
            }
            (_, None) => None,
        };
        match (file, self.track.zip(media).and_then(|(track, (segment, _))| track.media(*segment))) {
            (Some(file), _) => out.extend([&text::own_uri(&file), "\n"]),
            (None, Some(resource)) => {
                text::push_range(&mut out, &resource);
                out.extend([&self.uri(&resource, base_of(self.lane, number)), "\n"]);
            }
            (None, None) => text::push_gap(&mut out),
        }
        out
    }
}

fn middle(span: &Range<Time>) -> Time {
    span.start + (span.end - span.start).scaled(1, 2)
}

/// The place among the lane's bases of the one that the segment was counted with.
fn base_of(lane: &Lane, number: u64) -> usize {
    lane.bases.partition_point(|(since, _)| *since <= number).saturating_sub(1)
}

/// `url`, moved from below `current` to below `published`. `None` if there is nothing to move.
fn rebased(url: &Url, current: &Url, published: &Url) -> Option<Url> {
    let (current, published) = (&current[..Position::AfterPath], published.as_str());
    let folder = |base: &str| base.rfind('/').map_or(0, |slash| slash + 1);
    let below = url.as_str().strip_prefix(&current[..folder(current)]).filter(|_| current != published)?;
    Url::parse(&[&published[..folder(published)], below].concat()).ok()
}
