//! Segments that the proxy makes from the origin's or an ad's: cut at a seam, or turned into WebVTT.
//!
//! A copy's name says all that it is made from, so it is the same for every viewer and replica.

use std::fmt;
use std::ops::Range;

use crate::format::mpd::{AdaptationSet, Period, Representation, Resource, Segment};
use crate::format::subtitles::{HlsSource, hls_segment};
use crate::format::time::{ROUNDING, Ticks, Time, Timescale};
use crate::format::{cmaf, digest};
use crate::splice::breaks::BreakId;
use crate::splice::hls::{Kind, RenditionId, SLACK};
use crate::splice::{Creative, Snapshot};

const SEAL_DIGITS: usize = 12;
/// Players jump a hole in the sound, and pay no heed to a short overlap.
const AUDIO_OVERLAP: Time = Time::from_millis(25);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SegmentCopy {
    pub(super) original: Original,
    /// Microseconds of media time. An end that is not cut is [`i64::MIN`] or [`i64::MAX`].
    pub(super) keep: Range<i64>,
    pub(super) is_webvtt: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Original {
    /// The segment that plays at that millisecond, in the origin or in a blackout's alternate.
    Content {
        blackout: Option<BreakId>,
        rendition: RenditionId,
        millis: i64,
    },
    Ad {
        creative: String,
        track: usize,
        number: u64,
    },
}

/// What to fetch for a copy, and what to do with it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Recipe {
    pub header: Option<Resource>,
    pub media: Resource,
    keep: Range<i64>,
    /// For WebVTT, the picture's time at the start of `keep`.
    mpegts: Option<u64>,
}

/// One track's segment, as it is listed in a discontinuity sequence.
pub(super) struct Seam {
    pub kind: Kind,
    /// Where it plays from and to, at each end that is the sequence's own.
    pub listed: (Option<Time>, Option<Time>),
    /// Its own span on the same timeline, and the media time at that timeline's zero.
    pub own: Range<Time>,
    pub media_zero: Time,
    pub is_live: bool,
}

pub(super) fn micros(time: Time) -> i64 {
    time.as_nanos().saturating_add(500).div_euclid(1000)
}

/// The media time at the start of the track's Period.
pub(super) fn offset(track: &Representation) -> Time {
    track.segments.timescale.time(track.segments.presentation_time_offset)
}

/// The segment that has the most of `span` on the MPD's timeline, and its own span.
pub(super) fn segment_in(
    period: &Period,
    track: &Representation,
    span: &Range<Time>,
) -> Option<(Segment, Range<Time>)> {
    let segments = &track.segments;
    let (from, to) = (segments.ticks(span.start - period.start), segments.ticks(span.end - period.start));
    let inside = segments.timeline.as_ref()?.window(Some(from), Some(to.max(from + Ticks(1))));
    let segment = inside.segments().take(8).max_by_key(|own| (own.t + own.d).min(to) - own.t.max(from))?;
    let time = |ticks| period.start + segments.elapsed(ticks);
    Some((segment, time(segment.t)..time(segment.t + segment.d)))
}

impl Seam {
    /// What to keep of it, if it cannot play whole.
    pub fn keep(&self) -> Option<Range<i64>> {
        let media_time = |time: Time| micros(time + self.media_zero);
        // A live segment this near to a cut was listed whole before the cut was known.
        let slack = if self.kind == Kind::Video && !self.is_live { ROUNDING } else { SLACK + ROUNDING };
        let from = self.listed.0.filter(|&from| from > self.own.start + slack);
        let to = self.listed.1.filter(|&to| to + slack < self.own.end);
        // Video can start only at its keyframe.
        let (from, to) = match self.kind {
            Kind::Audio => (from, to.map(|to| to + AUDIO_OVERLAP)),
            Kind::Video => (None, to),
            _ => return None,
        };
        from.or(to).map(|_| from.map_or(i64::MIN, media_time)..to.map_or(i64::MAX, media_time))
    }

    /// Only its keyframe, as an I-frame playlist lists it.
    pub fn keyframe(&self) -> Range<i64> {
        i64::MIN..micros(self.own.start + self.media_zero + ROUNDING)
    }
}

impl SegmentCopy {
    pub(super) fn parse(fields: &str, extension: &str) -> Option<Self> {
        let [source, track, place, from, to] = fields.splitn(6, '_').collect::<Vec<_>>().try_into().ok()?;
        let content = |blackout| {
            Some(Original::Content {
                blackout,
                rendition: RenditionId(track.parse().ok()?),
                millis: place.parse().ok()?,
            })
        };
        let original = match source.split_at_checked(1)? {
            ("c", "") => content(None)?,
            ("b", id) => content(Some(BreakId(id.parse().ok()?)))?,
            ("a", key) => {
                Original::Ad { creative: key.into(), track: track.parse().ok()?, number: place.parse().ok()? }
            }
            _ => return None,
        };
        let end = |text: &str, open: i64| if text == "x" { Some(open) } else { text.parse().ok() };
        let copy =
            Self { original, keep: end(from, i64::MIN)?..end(to, i64::MAX)?, is_webvtt: extension == "vtt" };
        (copy.extension() == extension).then_some(copy)
    }

    pub(super) fn extension(&self) -> &'static str {
        if self.is_webvtt { "vtt" } else { "m4s" }
    }

    pub fn is_webvtt(&self) -> bool {
        self.is_webvtt
    }

    pub fn media_type(&self) -> &'static str {
        if self.is_webvtt { "text/vtt" } else { "video/mp4" }
    }

    pub fn seal(&self, key: &str) -> String {
        digest::hex(format!("{key} {self}.{}", self.extension()).as_bytes(), SEAL_DIGITS)
    }

    /// The key of the creative that it is made from, if it is an ad's.
    pub fn creative(&self) -> Option<&str> {
        if let Original::Ad { creative, .. } = &self.original { Some(creative) } else { None }
    }

    pub fn of_ad(&self, creative: &Creative) -> Option<Recipe> {
        let Original::Ad { track, number, .. } = self.original else { return None };
        let (header, media) = (creative.header(track), creative.segment(track, number)?);
        Some(Recipe { header, media, keep: self.keep.clone(), mpegts: None })
    }

    /// `None` if the snapshot does not list the segment.
    pub fn of_content(&self, snapshot: &Snapshot) -> Option<Recipe> {
        let Original::Content { blackout, rendition, millis } = self.original else { return None };
        let time = Time::from_millis(millis);
        let (_, period) = period_at(snapshot, blackout, time)?;
        let (_, track) =
            track_of(period, snapshot.ladder().rendition(rendition)?.track_in(period.sets.iter())?);
        let media = match track.segments.timeline {
            Some(_) => track.media(segment_in(period, track, &(time..time))?.0)?,
            None => Resource { url: track.base.clone(), range: None },
        };
        // Players put cues beside the picture by its timestamps (RFC 8216bis, 3.1.4).
        let elapsed = Time::from_nanos(self.keep.start.saturating_mul(1000)) - offset(track);
        let ticks = Timescale::MPEG.ticks(period.reference().map_or(Time::ZERO, offset) + elapsed);
        let mpegts = self.is_webvtt.then(|| ticks.0.rem_euclid(1 << 33) as u64);
        Some(Recipe { header: track.initialization(), media, keep: self.keep.clone(), mpegts })
    }
}

/// The Period that plays at `time`, and its place among the origin's or the alternate's.
pub(super) fn period_at(
    snapshot: &Snapshot,
    blackout: Option<BreakId>,
    time: Time,
) -> Option<(usize, &Period)> {
    let Some(id) = blackout else {
        let index = snapshot.mpd.period_at(time);
        return Some((index, snapshot.mpd.periods.get(index)?));
    };
    let parts = &snapshot.find_blackout(id)?.played.parts;
    let index = parts.partition_point(|part| part.from <= time).checked_sub(1)?;
    Some((index, &parts[index].period))
}

pub(super) fn track_of(period: &Period, (set, track): (usize, usize)) -> (&AdaptationSet, &Representation) {
    (&period.sets[set], &period.sets[set].representations[track])
}

impl fmt::Display for SegmentCopy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.original {
            Original::Content { blackout: None, rendition, millis } => {
                write!(f, "c_{}_{millis}", rendition.0)?
            }
            Original::Content { blackout: Some(id), rendition, millis } => {
                write!(f, "b{id}_{}_{millis}", rendition.0)?;
            }
            Original::Ad { creative, track, number } => write!(f, "a{creative}_{track}_{number}")?,
        }
        for end in [self.keep.start, self.keep.end] {
            if matches!(end, i64::MIN | i64::MAX) { f.write_str("_x")? } else { write!(f, "_{end}")? }
        }
        Ok(())
    }
}

impl Recipe {
    /// The most that is fetched of a header or a segment.
    pub const MAX_BYTES: u64 = 32 << 20;

    /// The copy, from the bytes of `header` and `media`. The error is its cause, in words.
    pub fn make(&self, header: Option<&[u8]>, media: &[u8]) -> Result<Vec<u8>, String> {
        let Some(mpegts) = self.mpegts else {
            return cmaf::cut(header.unwrap_or(media), media, self.keep.clone())
                .map_err(|error| error.to_string());
        };
        let is_mp4 = |header: &&[u8]| header.get(4..8) == Some(b"ftyp");
        let source = match header.filter(is_mp4) {
            Some(header) => HlsSource::Wvtt { header, segment: media },
            None => HlsSource::WebVtt(media),
        };
        hls_segment(source, self.keep.clone(), mpegts).map(String::into_bytes)
    }

    /// What stands in for a copy of subtitles that cannot be made. An error would stop the programme.
    pub fn without_cues(&self) -> Option<Vec<u8>> {
        hls_segment(HlsSource::Empty, self.keep.clone(), self.mpegts?).ok().map(String::into_bytes)
    }
}
