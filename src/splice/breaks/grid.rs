//! The places where content can resume: the starts of its video segments.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::format::mpd::{Mpd, Period, Segments};
use crate::format::time::{Ticks, Time, Timescale};

/// A segment start this close to a Period's start or end is that start or end, rounded.
const PERIOD_ROUNDING: Time = Time::from_millis(50);
/// A hole this long is an outage. A shorter one is a few lost frames.
const OUTAGE: Time = Time::from_millis(500);
const MAX_HOLES: usize = 256;
/// Rounding in a forecast.
const TOLERANCE: Time = Time::from_millis(1);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Grid {
    spans: Vec<Span>,
    /// Where the last listed segment ends.
    edge: Time,
    /// The usual segment duration at the edge.
    step: Time,
    /// Where a live stream has no segments, in order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    holes: Vec<Range<Time>>,
}

/// `count` starts, `d` apart, from `t` ticks after `zero`. A lone start has a `d` of zero.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Span {
    zero: Time,
    timescale: Timescale,
    t: Ticks,
    d: Ticks,
    count: u64,
}

impl Span {
    fn point(time: Time) -> Self {
        Self { zero: time, timescale: Timescale::SECONDS, t: Ticks::ZERO, d: Ticks::ZERO, count: 1 }
    }

    fn nth(&self, index: u64) -> Time {
        self.zero + self.timescale.time(self.t + self.d.times(index))
    }

    /// How many of its starts are at or before `time`.
    fn count_to(&self, time: Time) -> u64 {
        let index =
            (self.timescale.ticks(time - self.zero) - self.t).whole(self.d).min(self.count.saturating_sub(1));
        index + u64::from(self.nth(index) <= time)
    }
}

impl Grid {
    /// `cut_anywhere` allows a cut anywhere in a Period whose segment times are not known.
    pub fn of(mpd: &Mpd, cut_anywhere: bool) -> Self {
        let mut grid = Self::default();
        for period in mpd.periods.iter().filter(|period| period.end != Some(period.start)) {
            grid.add_period(period, mpd.dynamic, cut_anywhere);
        }
        grid
    }

    fn add_period(&mut self, period: &Period, live: bool, cut_anywhere: bool) {
        let (zero, end) = (period.start, period.end.unwrap_or(Time::MAX));
        let whole = period.has_remote_parts();
        let segments = period.reference().map(|track| &track.segments);
        let Some((segments, (first, last))) =
            segments.and_then(|segments| Some((segments, segments.span()?)))
        else {
            // An empty timeline says that there are no segments, not that they are unknown.
            let cut_anywhere =
                cut_anywhere && !(live && segments.is_some_and(|segments| segments.timeline.is_some()));
            self.spans.push(Span::point(zero));
            let count = Timescale::MILLIS.ticks(end - zero).whole(Ticks(1)).saturating_sub(1);
            if cut_anywhere && count > 0 && !whole {
                self.spans.push(Span { zero, timescale: Timescale::MILLIS, t: Ticks(1), d: Ticks(1), count });
            }
            self.edge = if cut_anywhere { end } else { period.end.unwrap_or(zero) };
            return;
        };
        if live && !whole {
            self.add_holes(period, segments);
        }
        if first <= PERIOD_ROUNDING || !live || !self.spans.is_empty() && self.hole_at(zero).is_none() {
            self.spans.push(Span::point(zero));
        }
        let (from, to) =
            (segments.ticks(PERIOD_ROUNDING) + Ticks(1), segments.ticks(end - zero - PERIOD_ROUNDING));
        for run in segments.timeline.iter().filter(|_| !whole).flat_map(|timeline| timeline.runs.iter()) {
            let (skipped, kept) =
                ((from - run.t).covered_by(run.d), (to - run.t).covered_by(run.d).min(run.count));
            let t = run.t + run.d.times(skipped) - segments.presentation_time_offset;
            self.push(Span {
                zero,
                timescale: segments.timescale,
                t,
                d: run.d,
                count: kept.saturating_sub(skipped),
            });
        }
        self.edge = end.min(zero + last);
        self.step = segments.usual_duration().unwrap_or_default();
    }

    fn add_holes(&mut self, period: &Period, segments: &Segments) {
        let step = segments.usual_duration().unwrap_or_default();
        let mut reached = (!self.spans.is_empty()).then_some(self.edge);
        for run in segments.timeline.iter().flat_map(|timeline| timeline.runs.iter()) {
            let elapsed = segments.elapsed(run.t);
            // Some packagers start each Period a little before its first segment.
            let opens_period = elapsed < step && reached.is_some_and(|reached| reached <= period.start);
            let start = if opens_period { period.start } else { period.start + elapsed };
            if start >= period.end.unwrap_or(Time::MAX) {
                break;
            }
            // Ads that end with a Period's last segment must find the next Period, however near it is.
            let rounding = if opens_period { TOLERANCE } else { PERIOD_ROUNDING };
            if let Some(from) = reached.filter(|&from| from + rounding < start) {
                self.holes.push(from..start);
            }
            reached = Some(period.start + segments.elapsed(run.end()));
        }
    }

    fn push(&mut self, span: Span) {
        match self.spans.last_mut() {
            _ if span.count == 0 => {}
            Some(last) if last.nth(last.count - 1) >= span.nth(0) => {}
            Some(last)
                if span == (Span { t: last.t + last.d.times(last.count), count: span.count, ..*last }) =>
            {
                last.count = last.count.saturating_add(span.count);
            }
            _ => self.spans.push(span),
        }
    }

    /// Makes the presentation's end a place to cut, as for a post-roll.
    pub fn close(&mut self, end: Time) {
        self.push(Span::point(end));
        self.edge = end;
    }

    /// Takes the starts of a later refresh that are new, and forgets runs that end before `keep_from`.
    /// That refresh lists no segment before `listed_from`.
    pub fn extend(&mut self, later: Self, listed_from: Time, keep_from: Time) {
        // No refresh will show what followed the edge: a hole, or segments that nobody asked for.
        let in_old_hole = later
            .hole_at(self.edge + PERIOD_ROUNDING)
            .is_some_and(|hole| hole.start < self.edge - PERIOD_ROUNDING);
        if !self.spans.is_empty() && (listed_from > self.edge + PERIOD_ROUNDING || in_old_hole) {
            self.start_at_edge();
        }
        // A hole in what was published is too late to act on.
        let published = if self.spans.is_empty() { Time::MIN } else { self.edge - PERIOD_ROUNDING };
        self.holes.extend(later.holes.into_iter().filter(|hole| hole.start >= published));
        let past = self.holes.partition_point(|hole| hole.end < keep_from);
        self.holes.drain(..past.max(self.holes.len().saturating_sub(MAX_HOLES)));
        for span in later.spans {
            let known = self.last().map_or(0, |last| span.count_to(last));
            self.push(Span { t: span.t + span.d.times(known), count: span.count - known, ..span });
        }
        let stale = self.spans.partition_point(|span| span.nth(span.count - 1) < keep_from);
        self.spans.drain(..stale.saturating_sub(1));
        (self.edge, self.step) = (later.edge, later.step);
    }

    /// Lets content resume at the edge. The start before it lies under ads that were published.
    fn start_at_edge(&mut self) {
        // With the usual duration, it is not taken for an odd segment.
        let timescale = Timescale::MILLIS;
        self.push(Span {
            zero: self.edge,
            timescale,
            t: Ticks::ZERO,
            d: timescale.ticks(self.step),
            count: 1,
        });
    }

    pub fn edge(&self) -> Time {
        self.edge
    }

    pub fn step(&self) -> Time {
        self.step
    }

    pub fn holes(&self) -> &[Range<Time>] {
        &self.holes
    }

    pub fn hole_at(&self, time: Time) -> Option<&Range<Time>> {
        self.holes.get(self.holes.partition_point(|hole| hole.end <= time)).filter(|hole| hole.start <= time)
    }

    /// The first outage that begins after `time`.
    pub fn outage_after(&self, time: Time) -> Option<&Range<Time>> {
        let later = &self.holes[self.holes.partition_point(|hole| hole.start <= time)..];
        later.iter().find(|hole| hole.end - hole.start >= OUTAGE)
    }

    pub fn last(&self) -> Option<Time> {
        self.spans.last().map(|span| span.nth(span.count.saturating_sub(1)))
    }

    pub fn at_or_before(&self, time: Time) -> Option<Time> {
        let span = self.spans[..self.spans.partition_point(|span| span.nth(0) <= time)].last()?;
        Some(span.nth(span.count_to(time).checked_sub(1)?))
    }

    pub fn at_or_after(&self, time: Time) -> Option<Time> {
        let span = self
            .spans
            .get(self.spans.partition_point(|span| span.nth(span.count.saturating_sub(1)) < time))?;
        Some(span.nth(span.count_to(time - Time::EPSILON)))
    }

    /// The nearest start, the later of two as near. `None` while that one is not listed yet.
    pub fn nearest(&self, time: Time) -> Option<Time> {
        let (before, after) = (self.at_or_before(time), self.at_or_after(time));
        let next = after.unwrap_or(self.edge);
        // The segment before a hole ends where the hole starts.
        let end = self.hole_at(next - Time::EPSILON).map_or(next, |hole| hole.start);
        before.filter(|&before| time - before < end - time).or(after)
    }

    /// The first start at or after `time`, supposing that segments go on as they are now.
    pub fn forecast(&self, time: Time) -> Time {
        self.at_or_after(time - TOLERANCE).unwrap_or_else(|| {
            let (ahead, step) =
                ((time - TOLERANCE - self.edge).as_nanos().max(0), self.step.as_nanos().max(1));
            self.edge
                + Time::from_nanos(step).scaled(ahead.unsigned_abs().div_ceil(step.unsigned_abs()) as i64, 1)
        })
    }

    /// Where a break that is signalled to end at `time` will most likely end.
    pub fn forecast_nearest(&self, time: Time) -> Time {
        match self.nearest(time) {
            Some(known) => known,
            None if self.follows_cues() => time,
            None => self.forecast(time - self.step.scaled(1, 2) + TOLERANCE + TOLERANCE),
        }
    }

    /// An encoder that has cut an odd segment or opened a Period does so at splice points.
    fn follows_cues(&self) -> bool {
        let odd = |span: &Span| (span.timescale.time(span.d) - self.step).abs() > self.step.scaled(1, 10);
        self.spans.iter().skip(1).any(odd)
    }
}
