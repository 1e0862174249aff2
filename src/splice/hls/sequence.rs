//! One viewer's discontinuity sequences in one rendition, and their numbers.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ad_track::AdTrack;
use super::cadence::{Cadence, SLACK};
use super::lanes::{Lane, Lanes};
use super::rendition::{Rendition, RenditionId};
use super::{Ladder, TargetDuration};
use crate::format::time::{ROUNDING, Time};
use crate::splice::breaks::BreakId;
use crate::splice::{FittedAd, PodAd, Snapshot};

/// Anything shorter is left out of every rendition, since some would have no segment in it.
const SHORTEST: Time = Time::from_millis(101);

/// A part of a viewer's plan. Unlike a Period it is kept when it has left the window, to be counted.
#[derive(Clone)]
pub enum Stretch<'a> {
    /// The origin's Periods, or those of that blackout's alternate.
    Periods {
        blackout: Option<BreakId>,
        span: Range<Time>,
        shift: Time,
    },
    Ad(AdSlot<'a>),
    /// Whole loops of slate that have left the window.
    Loops {
        slate: &'a FittedAd,
        count: u64,
    },
}

#[derive(Clone)]
pub struct AdSlot<'a> {
    pub break_id: BreakId,
    /// Its place in the break, from 1.
    pub place: usize,
    /// `None` for slate and filler.
    pub ad: Option<&'a PodAd>,
    pub fitted: &'a FittedAd,
    /// On the origin's timeline.
    pub span: Range<Time>,
    /// Output time less origin time.
    pub shift: Time,
}

/// A viewer's numbers less the stream's own, after the breaks that have left the window.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    discontinuities: i64,
    segments: BTreeMap<RenditionId, i64>,
}

/// The segments between two discontinuities.
#[derive(Clone)]
pub struct Sequence<'a> {
    pub discontinuity_number: u64,
    /// The media sequence number of the first of `listed`.
    pub media_number: u64,
    /// On the origin's timeline. It ends at [`Time::MAX`] while a live stream goes on.
    pub span: Range<Time>,
    pub shift: Time,
    /// Its segments' places in their source: all, and those that the playlist has.
    pub all: Range<u64>,
    pub listed: Range<u64>,
    pub source: Source<'a>,
}

#[derive(Clone)]
pub enum Source<'a> {
    Period {
        blackout: Option<BreakId>,
        lane: &'a Lane,
    },
    /// In a live stream, its boundaries that are near those of `beat` are moved to them.
    Ad {
        slot: AdSlot<'a>,
        track: Arc<AdTrack>,
        beat: Option<&'a Cadence>,
    },
}

/// What is counted: a rendition's segments, or with none the discontinuity sequences.
#[derive(Clone, Copy)]
struct Counter<'a> {
    ladder: &'a Ladder,
    rendition: Option<&'a Rendition>,
    is_live: bool,
}

impl Counter<'_> {
    fn cadence(&self, blackout: Option<BreakId>) -> Option<&Cadence> {
        let lanes = self.ladder.lanes(blackout)?;
        self.rendition.map_or(Some(&lanes.periods), |rendition| Some(&lanes.lane(rendition.id)?.cadence))
    }

    /// The stream's own number for what plays first from `time`.
    fn own_number(&self, time: Time) -> i64 {
        self.cadence(None).map_or(0, |cadence| cadence.first_from(time).cast_signed())
    }

    fn in_ad(&self, fitted: &FittedAd, length: Time) -> u64 {
        let segments =
            |rendition| fitted.track_for(rendition).map_or(0, |track| track.count(length, self.is_live));
        self.rendition.map_or(1, segments)
    }

    fn count(&self, stretch: &Stretch<'_>) -> i64 {
        let count = match stretch {
            _ if stretch.is_too_short() => 0,
            Stretch::Periods { blackout, span, .. } => self.cadence(*blackout).map_or(0, |cadence| {
                cadence.first_after(span.end).saturating_sub(cadence.first_from(span.start))
            }),
            Stretch::Ad(slot) => self.in_ad(slot.fitted, slot.span.end - slot.span.start),
            Stretch::Loops { slate, count } => self.in_ad(slate, slate.duration).saturating_mul(*count),
        };
        count.cast_signed()
    }

    /// The offset at `to`, given that at `from`, where `course` begins.
    fn offset_at(&self, to: Time, course: &[Stretch<'_>], from: Time, offset: i64) -> i64 {
        let mut number = self.own_number(from) + offset;
        for stretch in course {
            match stretch {
                Stretch::Periods { blackout: None, span, .. } if span.end > to => {
                    return number - self.own_number(span.start);
                }
                Stretch::Periods { span, .. } | Stretch::Ad(AdSlot { span, .. }) if span.start >= to => break,
                _ => number += self.count(stretch),
            }
        }
        number - self.own_number(to)
    }
}

impl Stretch<'_> {
    fn is_too_short(&self) -> bool {
        match self {
            Self::Periods { span, .. } | Self::Ad(AdSlot { span, .. }) => span.end - span.start < SHORTEST,
            Self::Loops { .. } => false,
        }
    }

    /// The target duration that it needs, if it is not the content.
    pub fn target_duration(&self, ladder: &Ladder) -> Option<TargetDuration> {
        match self {
            Self::Periods { blackout, .. } => {
                Some(TargetDuration::covering(ladder.lanes(Some((*blackout)?))?.beat.longest()))
            }
            Self::Ad(slot) => Some(slot.fitted.target_duration()),
            Self::Loops { .. } => None,
        }
    }
}

impl Tally {
    /// The tally for content that resumes at `span.end`. This is the one for `span.start`, where `course` begins.
    pub(in crate::splice) fn after(
        &self,
        snapshot: &Snapshot,
        course: &[Stretch<'_>],
        span: Range<Time>,
    ) -> Self {
        let ladder = snapshot.ladder();
        let moved = |rendition, offset| {
            Counter { ladder, rendition, is_live: true }.offset_at(span.end, course, span.start, offset)
        };
        let segments = ladder.renditions().iter().map(|own| (own.id, moved(Some(own), self.of(own))));
        Self {
            discontinuities: moved(None, self.discontinuities),
            segments: segments.filter(|(_, offset)| *offset != 0).collect(),
        }
    }

    fn of(&self, rendition: &Rendition) -> i64 {
        self.segments.get(&rendition.id).copied().unwrap_or_default()
    }
}

impl Snapshot {
    /// What a media playlist lists now. `course` begins at `from`, with that tally.
    pub fn sequences<'a>(
        &'a self,
        rendition: &'a Rendition,
        course: &[Stretch<'a>],
        (from, tally): (Time, &Tally),
    ) -> Vec<Sequence<'a>> {
        let (ladder, is_live) = (&**self.ladder(), self.window.is_some());
        let counters = [None, Some(rendition)].map(|rendition| Counter { ladder, rendition, is_live });
        let offsets = [tally.discontinuities, tally.of(rendition)];
        let mut numbers = [0, 1].map(|index| counters[index].own_number(from) + offsets[index]);
        let shown_from = self.window.map_or(Time::MIN, |window| window.start);
        let mut sequences = Vec::with_capacity(course.len());
        for stretch in course.iter().filter(|stretch| !stretch.is_too_short()) {
            let first_numbers = numbers.map(|number| number.max(0).unsigned_abs());
            match stretch {
                Stretch::Periods { blackout, span, shift } if span.end > shown_from => {
                    let Some(lanes) = ladder.lanes(*blackout) else { break };
                    let Some(lane) = lanes.lane(rendition.id) else { break };
                    let periods = Periods { lanes, lane, blackout: *blackout, shift: *shift };
                    let snap = |time: Time| if is_live { ladder.origin.beat.snap(time) } else { time };
                    periods.list(span.clone(), snap, shown_from, first_numbers, &mut sequences);
                }
                Stretch::Ad(slot) if slot.span.end > shown_from => {
                    let beat = is_live.then_some(&ladder.origin.beat);
                    sequences.extend(Sequence::of_ad(slot, rendition, beat, first_numbers));
                }
                _ => {}
            }
            if sequences.last().is_some_and(|last| last.listed.end < last.all.end) {
                break;
            }
            numbers = [0, 1].map(|index| numbers[index] + counters[index].count(stretch));
        }
        Sequence::drop_before(&mut sequences, shown_from);
        sequences.retain(|sequence| !sequence.listed.is_empty());
        sequences
    }
}

/// One rendition's way through some Periods.
struct Periods<'a> {
    lanes: &'a Lanes,
    lane: &'a Lane,
    blackout: Option<BreakId>,
    shift: Time,
}

impl<'a> Periods<'a> {
    /// Adds a sequence for each Period in `span` that lasts past `shown_from`.
    fn list(
        &self,
        span: Range<Time>,
        snap: impl Fn(Time) -> Time,
        shown_from: Time,
        [discontinuity_number, media_number]: [u64; 2],
        sequences: &mut Vec<Sequence<'a>>,
    ) {
        let (periods, cadence) = (&self.lanes.periods, &self.lane.cadence);
        let (first, after) = (periods.first_from(span.start), periods.first_after(span.end));
        let first_segment = cadence.first_from(span.start);
        let shown = periods.at_or_before(shown_from).unwrap_or_default().max(first);
        for period in shown..after {
            let own_end =
                if period < periods.numbers().end { periods.boundary(period + 1) } else { Time::MAX };
            let is_cut_at_start = period == first && span.start + SLACK >= periods.boundary(period);
            let start = if is_cut_at_start { span.start } else { periods.boundary(period) };
            let end = if period + 1 == after && span.end - SLACK <= own_end { span.end } else { own_end };
            let all =
                cadence.first_from(start)..if end == Time::MAX { u64::MAX } else { cadence.first_after(end) };
            let listed = all.start..all.end.min(cadence.numbers().end).max(all.start);
            let is_whole = listed == all;
            // The count can begin long after the Period did.
            let counted_from = cadence.boundary(all.start);
            let start = if snap(start) + SLACK < counted_from { counted_from } else { snap(start) };
            sequences.push(Sequence {
                discontinuity_number: discontinuity_number + (period - first),
                media_number: media_number + all.start.saturating_sub(first_segment),
                span: start..snap(end),
                shift: self.shift,
                all,
                listed,
                source: Source::Period { blackout: self.blackout, lane: self.lane },
            });
            if !is_whole {
                return;
            }
        }
    }
}

impl<'a> Sequence<'a> {
    /// A playlist of only those ads, whole.
    pub fn of_ads(course: &[Stretch<'a>], rendition: &Rendition) -> Vec<Self> {
        let (mut sequences, mut media_number) = (Vec::new(), 0);
        for stretch in course.iter().filter(|stretch| !stretch.is_too_short()) {
            let Stretch::Ad(slot) = stretch else { continue };
            let Some(next) = Self::of_ad(slot, rendition, None, [sequences.len() as u64, media_number])
            else {
                break;
            };
            media_number += next.all.end;
            sequences.push(next);
        }
        sequences
    }

    /// With a `beat`, only the segments that have ended on it are listed.
    fn of_ad(
        slot: &AdSlot<'a>,
        rendition: &Rendition,
        beat: Option<&'a Cadence>,
        [discontinuity_number, media_number]: [u64; 2],
    ) -> Option<Self> {
        let track = slot.fitted.track_for(rendition)?;
        let snap = |time: Time| beat.map_or(time, |beat| beat.snap(time));
        let all = 0..track.count(slot.span.end - slot.span.start, beat.is_some());
        let mut sequence = Self {
            discontinuity_number,
            media_number,
            span: snap(slot.span.start)..snap(slot.span.end),
            shift: slot.shift,
            listed: all.clone(),
            all,
            source: Source::Ad { slot: slot.clone(), track, beat },
        };
        let frontier = beat.and_then(Cadence::reached).unwrap_or(Time::MAX);
        sequence.listed.end = sequence.first_ending_after(frontier);
        Some(sequence)
    }

    /// Where the segment at that place starts, on the origin's timeline.
    pub fn boundary(&self, index: u64) -> Time {
        let own = match &self.source {
            Source::Period { lane, .. } => lane.cadence.boundary(index),
            Source::Ad { slot, track, beat } => {
                let before = index.checked_sub(1).and_then(|before| track.segments.get(before as usize));
                let time = slot.span.start + before.map_or(Time::ZERO, |segment| segment.span.end);
                beat.map_or(time, |beat| beat.snap(time))
            }
        };
        let cut = match index {
            _ if index == self.all.start => self.span.start,
            _ if index == self.all.end => self.span.end,
            _ => own,
        };
        // A segment that was listed before the cut was known must keep its duration to the millisecond.
        if (cut - own).abs() <= ROUNDING { own } else { cut }
    }

    /// The first listed segment that ends after `time`, or the end of them.
    fn first_ending_after(&self, time: Time) -> u64 {
        let (mut low, mut high) = (self.listed.start, self.listed.end);
        if self.boundary(high) <= time {
            return high;
        }
        while low < high {
            let middle = low + (high - low) / 2;
            (low, high) = if self.boundary(middle + 1) > time { (low, middle) } else { (middle + 1, high) };
        }
        low
    }

    /// Takes out the segments that have ended by `time`, and gives their count.
    pub fn drop_before(sequences: &mut [Self], time: Time) -> u64 {
        let mut dropped = 0;
        for sequence in sequences.iter_mut().take_while(|sequence| sequence.span.start < time) {
            let count = sequence.first_ending_after(time + SLACK) - sequence.listed.start;
            sequence.media_number += count;
            sequence.listed.start += count;
            dropped += count;
        }
        dropped
    }
}
