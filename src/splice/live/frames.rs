//! What was first published of each origin Period, and holding the origin to it.
//!
//! Origins slide a Period's start with the window, rebase it when the stream ends, and drop a
//! track that has no samples. Players break on each of these.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use serde::{Deserialize, Serialize};

use crate::format::mpd::{
    AdaptationSet, ContentType, EventStream, Mpd, Period, Representation, Segments, StreamId,
};
use crate::format::time::{Ticks, Time, Timescale};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Frame {
    /// What the origin calls the Period, if anything, and what is published.
    origin_id: Option<CompactString>,
    id: CompactString,
    start: Time,
    /// Where its video has reached.
    pub reached: Time,
    tracks: Vec<Track>,
    event_streams: Vec<StreamId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Track {
    content_type: ContentType,
    id: CompactString,
    timescale: Timescale,
    presentation_time_offset: Ticks,
    /// With `@duration`, the media time of segment number zero.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    numbering: Option<Ticks>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    absent: Vec<Range<Time>>,
}

fn numbering(segments: &Segments) -> Option<Ticks> {
    let first = segments.timeline.as_ref()?.first().filter(|_| !segments.uses_time())?;
    Some(first.t - segments.duration?.times(first.number))
}

fn tracks(period: &Period) -> impl Iterator<Item = (&AdaptationSet, &Representation)> {
    period.sets.iter().flat_map(|set| set.representations.iter().map(move |track| (set, track)))
}

fn reach(period: &Period) -> Option<Time> {
    Some(period.start + period.reference()?.segments.span()?.1)
}

impl Track {
    fn of((set, track): (&AdaptationSet, &Representation)) -> Self {
        Self {
            content_type: set.content_type,
            id: track.id().into(),
            timescale: track.segments.timescale,
            presentation_time_offset: track.segments.presentation_time_offset,
            numbering: numbering(&track.segments),
            absent: Vec::new(),
        }
    }

    fn is(&self, content_type: ContentType, track: &Representation) -> bool {
        self.content_type == content_type
            && self.id == track.id()
            && self.timescale == track.segments.timescale
    }

    fn restore(&self, segments: &mut Segments) {
        if std::mem::replace(&mut segments.presentation_time_offset, self.presentation_time_offset)
            != self.presentation_time_offset
        {
            segments.element.set("presentationTimeOffset", self.presentation_time_offset);
        }
        if let Some((first, now)) =
            self.numbering.zip(numbering(segments)).filter(|(first, now)| first != now)
        {
            segments.timeline =
                segments.timeline.take().map(|t| Arc::new(t.mapped(|t| t + first - now, |d| d)));
        }
    }
}

impl Frame {
    fn of(period: &Period, origin_id: Option<CompactString>) -> Self {
        Self {
            origin_id,
            id: period.id.clone(),
            start: period.start,
            reached: period.start,
            tracks: tracks(period).map(Track::of).collect(),
            event_streams: Vec::new(),
        }
    }

    /// The Period's reference track, or one of its type if that track is new, and how it is known.
    fn known_reference<'a>(&self, period: &'a Period) -> Option<(&'a Segments, &Track)> {
        let reference =
            tracks(period).find(|(_, track)| period.reference().is_some_and(|r| std::ptr::eq(*track, r)))?;
        let alike = tracks(period).filter(|(set, _)| set.content_type == reference.0.content_type);
        [reference].into_iter().chain(alike).take(64).find_map(|(set, track)| {
            Some((&track.segments, self.tracks.iter().find(|known| known.is(set.content_type, track))?))
        })
    }

    /// Where the Period's video starts and ends once its first timing is restored.
    fn restored_span(&self, period: &Period) -> Option<Range<Time>> {
        let (segments, known) = self.known_reference(period)?;
        let mut segments = segments.clone();
        known.restore(&mut segments);
        segments.span().map(|(from, to)| self.start + from..self.start + to)
    }

    /// An encoder that restarts can reuse a Period's id for media that starts over.
    fn is_superseded_by(&self, period: &Period) -> bool {
        reach(period).is_some_and(|own| own > self.reached)
            && self.restored_span(period).is_none_or(|restored| restored.end < self.reached)
    }

    fn restore(&mut self, period: &mut Period, previous: Option<&Period>, horizon: Time) {
        let own = self.known_reference(period).and_then(|(segments, _)| segments.span());
        let spans = self.restored_span(period).zip(own);
        let moved = spans.map_or(Time::ZERO, |(restored, own)| restored.end - (period.start + own.1));
        period.event_streams.iter_mut().for_each(|stream| stream.shift(moved));
        (period.id, period.start, period.end) =
            (self.id.clone(), self.start, period.end.map(|end| end + moved));
        let same = |(known, (set, track)): (&Track, (&AdaptationSet, _))| known.is(set.content_type, track);
        if self.tracks.len() != tracks(period).count() || !self.tracks.iter().zip(tracks(period)).all(same) {
            self.follow_track_change(period, previous, horizon);
        } else {
            self.tracks.iter_mut().for_each(|track| set_offered(&mut track.absent, true, horizon));
        }
        let mut known = self.tracks.iter();
        for set in &mut period.sets {
            for track in &mut set.representations {
                let matches = |known: &&Track| known.is(set.content_type, track);
                if let Some(known) = known.next().filter(matches).or_else(|| self.tracks.iter().find(matches))
                {
                    known.restore(&mut track.segments);
                    track.absent.clone_from(&known.absent);
                }
            }
        }
    }

    /// Published Periods keep their tracks, in order. The change shows in Periods that start later.
    fn follow_track_change(&mut self, period: &mut Period, previous: Option<&Period>, horizon: Time) {
        for known in &mut self.tracks {
            let offered = tracks(period).any(|(set, track)| known.is(set.content_type, track));
            set_offered(&mut known.absent, offered || known.content_type == ContentType::Text, horizon);
        }
        for added in tracks(period) {
            if !self.tracks.iter().any(|known| known.is(added.0.content_type, added.1)) {
                self.tracks.push(Track { absent: vec![Time::MIN..horizon; 1], ..Track::of(added) });
            }
        }
        let Some(previous) = previous else { return };
        let mut sets = previous.sets.clone();
        for mut set in std::mem::take(&mut period.sets) {
            let shares_track = |old: &&mut AdaptationSet| {
                old.content_type == set.content_type
                    && old
                        .representations
                        .iter()
                        .any(|old| set.representations.iter().any(|new| new.id() == old.id()))
            };
            let Some(old) = sets.iter_mut().find(shares_track) else {
                if sets.iter().any(|old| old.id == set.id) {
                    set.id = format_compact!("{}", 1000 + sets.len());
                }
                sets.push(set);
                continue;
            };
            // Keys rotate, so what the set itself says must stay current.
            old.element = set.element;
            for track in set.representations {
                match old.representations.iter_mut().find(|old| old.id() == track.id()) {
                    Some(old) => *old = track,
                    None => old.representations.push(track),
                }
            }
        }
        period.sets = sets;
    }

    fn keep_event_streams(&mut self, period: &mut Period) {
        let mut streams = std::mem::take(&mut period.event_streams);
        for id in &self.event_streams {
            let found = streams.iter().position(|stream| stream.id == *id);
            period
                .event_streams
                .push(found.map_or_else(|| EventStream::empty(id.clone()), |at| streams.remove(at)));
        }
        self.event_streams.extend(streams.iter().map(|stream| stream.id.clone()));
        self.event_streams.truncate(64);
        period.event_streams.extend(streams);
    }
}

fn set_offered(absent: &mut Vec<Range<Time>>, offered: bool, from: Time) {
    match absent.last_mut().filter(|last| last.end == Time::MAX) {
        Some(last) if offered => last.end = from,
        None if !offered => absent.push(from..Time::MAX),
        _ => {}
    }
}

/// Gives each Period of `mpd` the id, start, offsets and tracks that it was first published with.
/// No segment has been published that starts at or after `horizon`.
pub(super) fn restore(frames: &mut Vec<Frame>, mpd: &mut Mpd, previous: Option<&Mpd>, horizon: Time) {
    let mut earliest = 0;
    let mut ids: HashSet<CompactString> = frames.iter().map(|frame| frame.id.clone()).collect();
    let mut namesakes = HashMap::<CompactString, usize>::new();
    for frame in frames.iter() {
        *namesakes.entry(frame.origin_id.as_ref().unwrap_or(&frame.id).clone()).or_default() += 1;
    }
    for (index, period) in mpd.periods.iter_mut().enumerate() {
        let origin_id = period.element.get("id").map(|_| period.id.clone());
        let named =
            |frame: &Frame| frame.origin_id == origin_id && (origin_id.is_some() || frame.id == period.id);
        // With no id, the first Period is known by the media that it carries on from.
        let carries_on = |frame: &Frame| {
            frame.origin_id.is_none()
                && frame
                    .restored_span(period)
                    .is_some_and(|s| s.start < frame.reached && frame.reached <= s.end)
        };
        let later = &frames[earliest..];
        // The latest of that name. A search from the back for every Period would be quadratic.
        let found = match namesakes.get(&period.id) {
            None => None,
            Some(1) => later.iter().position(named),
            Some(_) => later.iter().rposition(named),
        };
        let found =
            found.or_else(|| later.iter().position(|f| index == 0 && origin_id.is_none() && carries_on(f)));
        let at = match found.map(|at| earliest + at) {
            Some(at) if !frames[at].is_superseded_by(period) => {
                let was = previous.and_then(|mpd| mpd.periods.get(mpd.period_at(frames[at].start)));
                let was = was.filter(|was| was.id == frames[at].id);
                frames[at].restore(period, was, horizon);
                period.choose_reference();
                at
            }
            Some(at) if period.start <= frames[at].start => {
                period.id = frames[at].id.clone();
                frames[at] = Frame::of(period, origin_id);
                at
            }
            _ => {
                if !ids.insert(period.id.clone()) {
                    period.id = format_compact!("{}_{}", period.id, period.start.as_millis());
                    ids.insert(period.id.clone());
                }
                let at = frames.partition_point(|frame| frame.start <= period.start).max(earliest);
                frames.insert(at, Frame::of(period, origin_id));
                at
            }
        };
        frames[at].reached = frames[at].reached.max(reach(period).unwrap_or(period.start));
        frames[at].keep_event_streams(period);
        earliest = at + 1;
    }
    let starts: Vec<Time> = mpd.periods.iter().skip(1).map(|period| period.start).collect();
    mpd.periods.iter_mut().zip(starts).for_each(|(period, next)| period.end = Some(next));
}

/// Origins behind a load balancer can agree on the video and still differ on another track. What
/// was published of that track stays until the origin passes it.
pub(super) fn keep_published_segments(mpd: &mut Mpd, previous: &Mpd) {
    let Some(before) = previous.periods.last() else { return };
    let Some(period) = mpd.periods.iter_mut().rfind(|period| period.id == before.id) else { return };
    let end = |track: &Representation| track.segments.timeline.as_ref().and_then(|timeline| timeline.end());
    let now = period.sets.iter_mut().flat_map(|set| &mut set.representations);
    for (track, (_, before)) in now.zip(tracks(before)) {
        // A track with nothing in the window has not gone back.
        if track.id() == before.id() && end(track).is_some() && end(track) < end(before) {
            track.segments = before.segments.clone();
        }
    }
}
