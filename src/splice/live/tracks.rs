//! What was first published of a Period's tracks, and holding the origin to it.
//!
//! Origins drop a track that has no samples, and those behind a balancer can agree on the video and
//! differ on another track. Players break on each of these.

use std::ops::Range;
use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use serde::{Deserialize, Serialize};

use crate::format::mpd::{AdaptationSet, ContentType, Period, Representation, Segments};
use crate::format::time::{Ticks, Time, Timescale};

/// A track's absences before these are forgotten.
const MAX_ABSENCES: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct PublishedTrack {
    content_type: ContentType,
    id: CompactString,
    timescale: Timescale,
    presentation_time_offset: Ticks,
    /// With `@duration`, the media time of segment number zero.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    numbering: Option<Ticks>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    absent: Vec<Range<Time>>,
    /// For audio and video that playback waits for, what a decoder is set up by.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    format: Option<CompactString>,
}

/// A Representation in its set.
#[derive(Clone, Copy)]
pub(super) struct Listed<'a> {
    pub set: &'a AdaptationSet,
    pub track: &'a Representation,
}

pub(super) fn listed(sets: &[AdaptationSet]) -> impl Iterator<Item = Listed<'_>> {
    sets.iter().flat_map(|set| set.representations.iter().map(move |track| Listed { set, track }))
}

impl Listed<'_> {
    /// Packagers measure `@bandwidth` anew as they go, so that is no part of it.
    pub fn format(self) -> Option<CompactString> {
        let [codecs, width, height] =
            ["codecs", "width", "height"].map(|name| self.set.common(self.track, name).unwrap_or_default());
        self.set.is_main().then(|| format_compact!("{codecs} {width}x{height}"))
    }
}

fn numbering(segments: &Segments) -> Option<Ticks> {
    let first = segments.timeline.as_ref()?.first().filter(|_| !segments.uses_time())?;
    Some(first.t - segments.duration?.times(first.number))
}

impl PublishedTrack {
    pub fn of(listed: Listed<'_>) -> Self {
        let segments = &listed.track.segments;
        Self {
            content_type: listed.set.content_type,
            id: listed.track.id().into(),
            timescale: segments.timescale,
            presentation_time_offset: segments.presentation_time_offset,
            numbering: numbering(segments),
            absent: Vec::new(),
            format: listed.format(),
        }
    }

    pub fn is(&self, content_type: ContentType, track: &Representation) -> bool {
        self.content_type == content_type
            && self.id == track.id()
            && self.timescale == track.segments.timescale
    }

    fn is_offered(&self) -> bool {
        self.absent.last().is_none_or(|last| last.end != Time::MAX)
    }

    /// How much later in its Period each segment plays once it is restored.
    pub fn displacement(&self, segments: &Segments) -> Time {
        let offset = segments.presentation_time_offset - self.presentation_time_offset;
        self.timescale.time(offset + self.renumbering(segments))
    }

    fn renumbering(&self, segments: &Segments) -> Ticks {
        self.numbering.zip(numbering(segments)).map_or(Ticks::ZERO, |(first, now)| first - now)
    }

    fn restore(&self, segments: &mut Segments) {
        let by = self.renumbering(segments);
        if by != Ticks::ZERO {
            segments.timeline = segments.timeline.take().map(|t| Arc::new(t.mapped(|t| t + by, |d| d)));
        }
        if segments.presentation_time_offset < self.presentation_time_offset {
            segments.keep(Some(self.presentation_time_offset), None);
        }
        segments.set_presentation_time_offset(self.presentation_time_offset);
    }

    fn set_offered(&mut self, offered: bool, from: Time) {
        match self.absent.last_mut().filter(|last| last.end == Time::MAX) {
            Some(last) if offered => last.end = from,
            None if !offered => self.absent.push(from..Time::MAX),
            _ => {}
        }
        if self.absent.len() > MAX_ABSENCES {
            // The first may be the one that keeps the track out of a published Period.
            self.absent.remove(1);
        }
    }
}

fn are_as_published(published: &[PublishedTrack], period: &Period) -> bool {
    published.len() == period.tracks().count()
        && published
            .iter()
            .zip(listed(&period.sets))
            .all(|(known, now)| known.is(now.set.content_type, now.track))
}

/// Whether an audio or video track has come, gone or changed its format.
pub(super) fn ladder_has_changed(published: &[PublishedTrack], period: &Period) -> bool {
    let is = |known: &PublishedTrack, now: Listed<'_>| {
        known.is(now.set.content_type, now.track) && (known.format.is_none() || known.format == now.format())
    };
    if are_as_published(published, period) {
        return !published.iter().zip(listed(&period.sets)).all(|(known, now)| is(known, now));
    }
    let mut ladder = listed(&period.sets).filter(|now| now.set.is_main());
    let mut running = published.iter().filter(|known| known.format.is_some() && known.is_offered());
    ladder.any(|now| !published.iter().any(|known| known.is_offered() && is(known, now)))
        || running.any(|known| !listed(&period.sets).any(|now| is(known, now)))
}

/// What a Period's tracks were at the last refresh.
#[derive(Clone, Copy)]
pub(super) struct Before<'a> {
    pub sets: &'a [AdaptationSet],
    /// The Period was still growing, so its tracks must not get shorter.
    pub growing: bool,
}

/// Gives `period` its published tracks, in order and with their offsets. A change shows in Periods
/// that start at or after `horizon`.
///
/// If anything is taken from `before`, returns the sets from which that can be taken again.
pub(super) fn restore(
    published: &mut Vec<PublishedTrack>,
    period: &mut Period,
    before: Option<Before<'_>>,
    horizon: Time,
) -> Option<Vec<AdaptationSet>> {
    let unchanged = are_as_published(published, period);
    if unchanged {
        for (known, now) in published.iter_mut().zip(listed(&period.sets)) {
            known.set_offered(true, horizon);
            known.format = known.format.take().or_else(|| now.format());
        }
    } else {
        note_change(published, period, horizon);
    }
    visit(published, period, |known, track| known.restore(&mut track.segments));
    let mut supplement = None;
    if let Some(before) = before {
        let mut pairs = listed(before.sets).zip(period.tracks());
        let length = period.length();
        if !unchanged || before.growing && pairs.any(|(old, now)| has_gone_back(old.track, now, length)) {
            drop(pairs);
            supplement = Some(merge(period, before));
        }
    }
    visit(published, period, |known, track| track.absent.clone_from(&known.absent));
    supplement
}

fn visit(
    published: &[PublishedTrack],
    period: &mut Period,
    mut change: impl FnMut(&PublishedTrack, &mut Representation),
) {
    let mut in_order = published.iter();
    for set in &mut period.sets {
        for track in &mut set.representations {
            let matches = |known: &&PublishedTrack| known.is(set.content_type, track);
            if let Some(known) = in_order.next().filter(matches).or_else(|| published.iter().find(matches)) {
                change(known, track);
            }
        }
    }
}

fn note_change(published: &mut Vec<PublishedTrack>, period: &Period, horizon: Time) {
    for known in published.iter_mut() {
        let offered = listed(&period.sets).any(|now| known.is(now.set.content_type, now.track));
        known.set_offered(offered || known.content_type == ContentType::Text, horizon);
    }
    for now in listed(&period.sets) {
        if !published.iter().any(|known| known.is(now.set.content_type, now.track)) {
            published.push(PublishedTrack { absent: vec![Time::MIN..horizon; 1], ..PublishedTrack::of(now) });
        }
    }
}

/// A track with nothing in the window has not gone back. Nor has one that reaches `length`, its
/// Period's: subtitles are listed ahead, and so past an end that the origin tells late.
fn has_gone_back(old: &Representation, now: &Representation, length: Option<Time>) -> bool {
    let ends = old.segments.span().zip(now.segments.span());
    old.id() == now.id() && ends.is_some_and(|(old, now)| now.1 < old.1.min(length.unwrap_or(Time::MAX)))
}

/// Lays the Period's sets over those `before`. Returns the result, less the origin's own segments.
fn merge(period: &mut Period, before: Before<'_>) -> Vec<AdaptationSet> {
    let (mut sets, length) = (before.sets.to_vec(), period.length());
    // The places in `sets` of the tracks that are as the origin lists them.
    let mut own = Vec::new();
    for mut set in std::mem::take(&mut period.sets) {
        let shares_track = |old: &AdaptationSet| {
            old.content_type == set.content_type
                && old
                    .representations
                    .iter()
                    .any(|old| set.representations.iter().any(|new| new.id() == old.id()))
        };
        let Some(index) = sets.iter().position(shares_track) else {
            if sets.iter().any(|old| old.id == set.id) {
                set.id = format_compact!("{}", 1000 + sets.len());
            }
            own.extend((0..set.representations.len()).map(|place| (sets.len(), place)));
            sets.push(set);
            continue;
        };
        // Keys rotate, so what the set itself says must stay current.
        sets[index].element = set.element;
        let tracks = &mut sets[index].representations;
        for track in set.representations {
            match tracks.iter().position(|old| old.id() == track.id()) {
                Some(place) if before.growing && has_gone_back(&tracks[place], &track, length) => {}
                Some(place) => {
                    tracks[place] = track;
                    own.push((index, place));
                }
                None => {
                    own.push((index, tracks.len()));
                    tracks.push(track);
                }
            }
        }
    }
    period.sets = sets.clone();
    for (set, place) in own {
        let segments = &mut sets[set].representations[place].segments;
        segments.timeline = None;
        segments.list = Arc::default();
    }
    sets
}
