//! Counting each rendition's segments through a row of Periods: the origin's, or an alternate's.
//!
//! A segment is counted only once its end is certain, so nothing that is counted ever changes.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::cadence::{Cadence, SLACK};
use super::rendition::{Rendition, RenditionId};
use crate::format::mpd::{Period, Representation};
use crate::format::time::{ROUNDING, Time};

/// A shorter hole is a few lost frames, and goes into the next segment's duration.
const HOLE: Time = Time::from_millis(100);
/// A title's track that ends this much before its Period is not given a gap.
const SHORT_TRACK: Time = Time::from_millis(500);
/// A live track this far behind, and three of its own segments, gets gaps.
const STALLED: Time = Time::from_secs(10);
/// The length of gaps where no segment says what is usual.
const USUAL_STEP: Time = Time::from_secs(2);
/// No playlist has more segments of one Period.
pub(super) const MAX_SEGMENTS: usize = 100_000;
const MAX_RUNS: usize = 8192;
const MAX_BASES: usize = 16;
/// An origin that names another host at each refresh gets a discontinuity no more often than this.
const BETWEEN_MOVES: Time = Time::from_secs(30);

/// A Period, and the time for which it plays.
#[derive(Clone, Copy)]
pub(super) struct Part<'a> {
    pub period: &'a Period,
    pub from: Time,
    pub to: Option<Time>,
}

/// How far a live stream has come.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    /// Segments that end before this need not be listed.
    pub floor: Time,
    /// No cut can come before this.
    pub frontier: Time,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Lanes {
    /// Its boundaries are the discontinuities.
    pub periods: Cadence,
    /// That of the reference track. Other tracks' boundaries that are near its own are moved to them.
    pub beat: Cadence,
    lanes: Vec<Lane>,
    /// The last start or end of a Period that `periods` has.
    sealed: Option<Time>,
    /// The reference track's BaseURL, and since when that has been so.
    base: Option<(Url, Time)>,
}

/// One rendition's segments.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lane {
    id: RenditionId,
    pub cadence: Cadence,
    /// The BaseURL from each segment on. A segment keeps its URL when the origin fails over.
    pub bases: Vec<(u64, Url)>,
}

/// The track of one Period, as it is counted up to `to`.
struct Counting<'a> {
    period: &'a Period,
    track: &'a Representation,
    to: Option<Time>,
    /// `None` on demand.
    reach: Option<Reach>,
    /// A last segment with less than this in the Period is left out.
    sliver: Time,
}

impl Lanes {
    pub fn lane(&self, id: RenditionId) -> Option<&Lane> {
        self.lanes.iter().find(|lane| lane.id == id)
    }

    /// Counts what is new in `parts`, which are in order. `reach` is `None` on demand.
    pub fn follow(&mut self, renditions: &[Rendition], parts: &[Part<'_>], reach: Option<Reach>) {
        self.follow_beat(parts, reach);
        let mut known = std::mem::take(&mut self.lanes);
        for rendition in renditions {
            let new = || Lane { id: rendition.id, cadence: Cadence::default(), bases: Vec::new() };
            let place = known.iter().position(|lane| lane.id == rendition.id);
            let mut lane = place.map_or_else(new, |place| known.swap_remove(place));
            self.follow_lane(&mut lane, rendition, parts, reach);
            self.lanes.push(lane);
        }
    }

    pub fn forget(&mut self, time: Time, window_start: Time) {
        self.periods.forget(time, MAX_RUNS);
        self.beat.forget(time, MAX_RUNS);
        // A header keeps the BaseURL that its discontinuity sequence began with.
        let begun =
            self.periods.at_or_before(window_start).map_or(window_start, |own| self.periods.boundary(own));
        for Lane { cadence, bases, .. } in &mut self.lanes {
            cadence.forget(time, MAX_RUNS);
            let first = cadence.first_from(begun);
            let stale = bases.partition_point(|(since, _)| *since <= first).saturating_sub(1);
            bases.drain(..stale.max(bases.len().saturating_sub(MAX_BASES)));
        }
    }

    fn follow_beat(&mut self, parts: &[Part<'_>], reach: Option<Reach>) {
        let frontier = reach.map_or(Time::MAX, |reach| reach.frontier);
        for (index, part) in parts.iter().enumerate().take_while(|(_, part)| part.from < frontier) {
            if part.to.is_some_and(|to| Some(to) <= self.sealed) {
                continue;
            }
            let track = part.period.reference().filter(|track| track.segments.timeline.is_some());
            let is_last = index + 1 == parts.len();
            let counting = track.map(|track| Counting::of(part.period, track, part.to, reach, is_last));
            let step = counting.as_ref().map_or(USUAL_STEP, Counting::step);
            if self.sealed.is_none() {
                let start = counting.as_ref().map_or(part.from, |counting| counting.start(part.from));
                self.beat.begin(start, first_number(start, step, reach));
                self.periods.begin(part.from, 0);
                self.sealed = Some(part.from);
            }
            self.seal(part.from, step);
            if let Some(counting) = counting {
                let before = self.beat.reached();
                counting.count(&mut self.beat, |time| time);
                before
                    .filter(|_| self.beat.reached() > before)
                    .inspect(|&from| self.note_move(&counting, from));
            }
            match part.to.filter(|&to| to <= frontier + SLACK) {
                Some(to) => self.seal(to, step),
                None => return,
            }
        }
    }

    /// A header's URL can change only at a discontinuity, so there is one where the origin fails over.
    fn note_move(&mut self, counting: &Counting<'_>, from: Time) {
        let (base, is_at_start) = (&counting.track.base, self.periods.reached() >= Some(from));
        match &self.base {
            Some((known, _)) if is_same_place(known, base) => {}
            Some((_, since)) if !is_at_start && from < *since + BETWEEN_MOVES => {}
            Some(_) if !is_at_start => {
                self.periods.push(from);
                self.base = Some((place_of(base), from));
            }
            _ => self.base = Some((place_of(base), Time::MIN)),
        }
    }

    /// Makes a discontinuity at `time`, or as near to it as the counted segments allow.
    fn seal(&mut self, time: Time, step: Time) {
        if Some(time) <= self.sealed {
            return;
        }
        if self.beat.reached().is_some_and(|reached| time > reached + HOLE) {
            self.beat.push_gap(time, step);
        }
        self.periods.push(self.beat.reached().unwrap_or(time));
        self.sealed = Some(time);
    }

    fn follow_lane(&self, lane: &mut Lane, rendition: &Rendition, parts: &[Part<'_>], reach: Option<Reach>) {
        let Some(frontier) = self.beat.reached() else { return };
        let reach = reach.map(|reach| Reach { frontier, ..reach });
        let floor = reach.map_or(Time::MIN, |reach| reach.floor);
        let (first, last) =
            (self.periods.first_from(lane.cadence.reached().unwrap_or(floor)), self.periods.numbers().end);
        let track_of = |number: u64| {
            let end = if number < last { self.periods.boundary(number + 1) } else { frontier };
            let period = part_at(parts, self.periods.boundary(number)..end)?.period;
            let (set, track) = rendition.track_in(period.sets.iter())?;
            let track = &period.sets[set].representations[track];
            track.segments.timeline.is_some().then_some((period, track))
        };
        for number in first..=last {
            let from = self.periods.boundary(number);
            let to = (number < last).then(|| self.periods.boundary(number + 1));
            let Some((period, track)) = track_of(number) else {
                self.keep_time(&mut lane.cadence, from..to.unwrap_or(frontier), reach);
                continue;
            };
            let counting = Counting::of(period, track, to, reach, number + 1 == last);
            if lane.cadence.reached().is_none() {
                let start = self.beat.snap(counting.start(from)).min(frontier);
                lane.cadence.begin(start, first_number(start, counting.step(), reach));
            }
            let next = lane.cadence.numbers().end;
            counting.count(&mut lane.cadence, |time| self.beat.snap(time));
            lane.note_base(next, &track.base);

            let is_listed = |(_, track): (_, &Representation)| track.segments.span().is_some();
            let overdue = match (reach, to) {
                (None, _) => Time::MAX,
                (_, Some(_)) if track_of(number + 1).is_some_and(is_listed) => Time::MAX,
                _ => floor.max(frontier - STALLED.max(counting.step().scaled(3, 1))),
            };
            let on_beat = self.beat.at_or_before(overdue).map_or(Time::MIN, |beat| self.beat.boundary(beat));
            lane.cadence.push_gap(on_beat.min(to.unwrap_or(Time::MAX)), counting.step());
            if lane.cadence.reached().is_some_and(|reached| reached + SLACK < to.unwrap_or(Time::MAX)) {
                return;
            }
        }
    }

    /// Gives the reference track's segments to a rendition that has none of its own in `span`.
    fn keep_time(&self, cadence: &mut Cadence, span: Range<Time>, reach: Option<Reach>) {
        let floor = reach.map_or(Time::MIN, |reach| reach.floor).min(span.end);
        let first = self.beat.first_from(span.start.max(floor).max(cadence.reached().unwrap_or(Time::MIN)));
        if cadence.reached().is_none() {
            cadence.begin(self.beat.boundary(first), first);
        }
        cadence.push_gap(self.beat.boundary(first), self.beat.longest());
        for number in (first..self.beat.first_from(span.end)).take(MAX_SEGMENTS) {
            cadence.push(self.beat.boundary(number + 1));
        }
    }
}

impl Lane {
    /// The segments from `number` on were counted with that BaseURL.
    fn note_base(&mut self, number: u64, base: &Url) {
        let is_known = self.bases.last().is_some_and(|(_, known)| is_same_place(known, base));
        if number < self.cadence.numbers().end && !is_known {
            self.bases.push((number, place_of(base)));
        }
    }
}

/// A new signature is not a new place.
fn is_same_place(a: &Url, b: &Url) -> bool {
    a[..Position::AfterPath] == b[..Position::AfterPath]
}

fn place_of(base: &Url) -> Url {
    let mut place = base.clone();
    place.set_query(None);
    place
}

/// The part that plays in `span`, which lies between two discontinuities.
fn part_at<'a>(parts: &[Part<'a>], span: Range<Time>) -> Option<Part<'a>> {
    let middle = span.start + (span.end - span.start).scaled(1, 2);
    let part = parts.get(parts.partition_point(|part| part.from <= middle).checked_sub(1)?)?;
    part.to.is_none_or(|to| middle < to).then_some(*part)
}

/// A live count starts from the clock, so that one which is begun anew carries on much as the last did.
fn first_number(start: Time, step: Time, reach: Option<Reach>) -> u64 {
    let segments = (start + step.scaled(1, 2)).as_nanos() / step.as_nanos().max(1);
    reach.map_or(0, |_| segments.max(0).unsigned_abs())
}

impl<'a> Counting<'a> {
    fn of(
        period: &'a Period,
        track: &'a Representation,
        to: Option<Time>,
        reach: Option<Reach>,
        is_last: bool,
    ) -> Self {
        // A title's last frame can be a segment of its own. With `@duration` such a one is only rounding.
        let is_exact = is_last && reach.is_none() && track.segments.duration.is_none();
        let is_reference =
            period.reference().is_some_and(|own| own.segments.timeline == track.segments.timeline);
        Self { period, track, to, reach, sliver: if is_exact && is_reference { ROUNDING } else { SLACK } }
    }

    fn step(&self) -> Time {
        self.track.segments.usual_duration().unwrap_or(USUAL_STEP).max(HOLE)
    }

    /// The spans of the segments that end after `from`.
    fn spans(&self, from: Time) -> Vec<Range<Time>> {
        let (segments, zero) = (&self.track.segments, self.period.start);
        let until = self.to.into_iter().chain(self.reach.map(|reach| reach.frontier + HOLE)).min();
        let ticks = |time: Time| segments.ticks(time - zero);
        let Some(listed) =
            segments.timeline.as_ref().map(|all| all.window(Some(ticks(from)), until.map(ticks)))
        else {
            return Vec::new();
        };
        let time = |ticks| zero + segments.elapsed(ticks);
        let spans = listed.segments().take(MAX_SEGMENTS).map(|own| time(own.t)..time(own.t + own.d));
        spans.take_while(|span| self.to.is_none_or(|to| span.start + self.sliver < to)).collect()
    }

    /// Where a count begins in a Period that starts at `from`.
    fn start(&self, from: Time) -> Time {
        let Some(reach) = self.reach else { return from };
        let first = self.spans(reach.floor.max(from)).first().map_or(reach.floor, |span| span.start);
        if first > from + HOLE { first.min(reach.frontier) } else { from }
    }

    fn count(&self, cadence: &mut Cadence, snap: impl Fn(Time) -> Time) {
        let Some(mut reached) = cadence.reached() else { return };
        let (floor, frontier) =
            self.reach.map_or((Time::MIN, Time::MAX), |reach| (reach.floor, reach.frontier));
        let (spans, to) = (self.spans(reached.max(floor)), self.to.unwrap_or(Time::MAX));
        let shortfall = if self.reach.is_some() { HOLE } else { SHORT_TRACK };
        for (index, span) in spans.iter().enumerate() {
            let is_last = index + 1 == spans.len() && span.end + shortfall >= to;
            let end = if is_last { to } else { snap(span.end).min(to) };
            if end > frontier + ROUNDING {
                return;
            }
            if span.end > reached + self.sliver {
                if span.start > reached + HOLE {
                    cadence.push_gap(snap(span.start), self.step());
                }
                cadence.push(end);
                reached = end;
            }
        }
    }
}
