//! The boundaries of a rendition's segments, numbered from the stream's start.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::format::time::Time;

/// A boundary this close to a cut is at the cut. It is two or three audio frames.
pub const SLACK: Time = Time::from_millis(50);
/// A boundary this close to where its run would put it joins the run.
const JITTER: Time = Time::from_nanos(500_000);

/// Segment `n` lasts from boundary `n` to boundary `n + 1`. A boundary never moves.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cadence {
    runs: Vec<Run>,
    longest: Time,
}

/// `count` boundaries, `step` apart, from number `first` at `start`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Run {
    first: u64,
    start: Time,
    step: Time,
    count: u64,
    /// The segments that end at these boundaries have no media.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_gap: bool,
}

impl Run {
    fn nth(&self, index: u64) -> Time {
        self.start + self.step.scaled(i64::try_from(index).unwrap_or(i64::MAX), 1)
    }

    fn last(&self) -> Time {
        self.nth(self.count - 1)
    }
}

impl Cadence {
    pub(super) fn begin(&mut self, start: Time, number: u64) {
        self.runs = vec![Run { first: number, start, step: Time::ZERO, count: 1, is_gap: false }];
    }

    /// Its last boundary, if it has begun.
    pub fn reached(&self) -> Option<Time> {
        self.runs.last().map(Run::last)
    }

    /// The numbers of the segments that it knows.
    pub fn numbers(&self) -> Range<u64> {
        let first = self.runs.first().map_or(0, |run| run.first);
        first..self.runs.last().map_or(0, |run| run.first + run.count - 1)
    }

    /// The length of the longest segment that it has had.
    pub fn longest(&self) -> Time {
        self.longest
    }

    /// Adds a segment that ends at `end`.
    pub(super) fn push(&mut self, end: Time) {
        let Some(last) = self.runs.last_mut().filter(|last| end > last.last() + JITTER) else { return };
        self.longest = self.longest.max(end - last.last());
        if last.count == 1 && !last.is_gap {
            (last.step, last.count) = (end - last.start, 2);
        } else if !last.is_gap && (last.nth(last.count) - end).abs() <= JITTER {
            last.count += 1;
        } else {
            let first = last.first + last.count;
            self.runs.push(Run { first, start: end, step: Time::ZERO, count: 1, is_gap: false });
        }
    }

    /// Adds segments with no media up to `end`, none longer than `step`.
    pub(super) fn push_gap(&mut self, end: Time, step: Time) {
        let Some(reached) = self.reached().filter(|&reached| end > reached + SLACK) else { return };
        let count = (end - reached - SLACK).as_nanos() / step.max(SLACK).as_nanos() + 1;
        let step = (end - reached).scaled(1, count);
        let first = self.numbers().end + 1;
        self.runs.push(Run { first, start: reached + step, step, count: count.unsigned_abs(), is_gap: true });
    }

    /// Forgets what lies before `time`, and the oldest runs past `most`.
    pub(super) fn forget(&mut self, time: Time, most: usize) {
        let stale = self.runs.partition_point(|run| run.start <= time).saturating_sub(1);
        self.runs.drain(..stale.max(self.runs.len().saturating_sub(most)));
    }

    fn run_of(&self, number: u64) -> Option<&Run> {
        self.runs.get(self.runs.partition_point(|run| run.first <= number).saturating_sub(1))
    }

    /// Where that segment starts, or the nearest boundary that is known.
    pub fn boundary(&self, number: u64) -> Time {
        let within = |run: &Run| run.nth(number.saturating_sub(run.first).min(run.count - 1));
        self.run_of(number).map_or(Time::ZERO, within)
    }

    pub fn is_gap(&self, number: u64) -> bool {
        self.run_of(number + 1).is_some_and(|run| run.is_gap)
    }

    /// The last boundary at or before `time`.
    pub(super) fn at_or_before(&self, time: Time) -> Option<u64> {
        let run = self.runs.get(self.runs.partition_point(|run| run.start <= time).checked_sub(1)?)?;
        let index = (time - run.start).as_nanos().checked_div(run.step.as_nanos()).unwrap_or_default();
        Some(run.first + index.unsigned_abs().min(run.count - 1))
    }

    /// The nearest boundary, if that is within [`SLACK`].
    fn near(&self, time: Time) -> Option<u64> {
        let before = self.at_or_before(time).unwrap_or(self.runs.first()?.first);
        let distance = |number: &u64| (self.boundary(*number) - time).abs();
        [before, before + 1].into_iter().min_by_key(distance).filter(|number| distance(number) <= SLACK)
    }

    /// `time`, or the boundary that it is within [`SLACK`] of.
    pub fn snap(&self, time: Time) -> Time {
        self.near(time).map_or(time, |number| self.boundary(number))
    }

    /// The first segment that plays after a cut at `time`.
    pub fn first_from(&self, time: Time) -> u64 {
        self.near(time).or_else(|| self.at_or_before(time)).unwrap_or(self.numbers().start)
    }

    /// The first segment that does not play before a cut at `time`.
    pub fn first_after(&self, time: Time) -> u64 {
        self.near(time).or_else(|| Some(self.at_or_before(time)? + 1)).unwrap_or(self.numbers().start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(ends: impl IntoIterator<Item = i64>) -> Cadence {
        let mut cadence = Cadence::default();
        cadence.begin(Time::ZERO, 100);
        ends.into_iter().for_each(|end| cadence.push(Time::from_millis(end)));
        cadence
    }

    #[test]
    fn a_segment_across_a_cut_plays_on_both_sides_unless_its_boundary_is_near() {
        let cadence = of([1920, 3840, 5760]);
        let sides = |millis| {
            let time = Time::from_millis(millis);
            (cadence.first_after(time), cadence.first_from(time))
        };
        assert_eq!([sides(2000), sides(1960), sides(3800)], [(102, 101), (101, 101), (102, 102)]);
    }

    #[test]
    fn numbers_outlive_the_segments_before_them() {
        let mut cadence = of((1..=1000).map(|index| index * 2000 + index / 10 * 500));
        let (time, runs) = (Time::from_millis(995 * 2000 + 99 * 500), cadence.runs.len());
        cadence.forget(time, 4096);
        assert_eq!((runs, cadence.runs.len(), cadence.first_from(time)), (101, 2, 1095));
    }

    #[test]
    fn a_long_hole_is_one_run_of_gaps() {
        let mut cadence = of([2000]);
        cadence.push_gap(Time::from_secs(2 + 86_400), Time::from_secs(2));
        cadence.push(Time::from_secs(4 + 86_400));
        assert_eq!((cadence.runs.len(), cadence.numbers()), (3, 100..43_302));
        assert_eq!(
            [100, 101, 43_300, 43_301].map(|number| cadence.is_gap(number)),
            [false, true, true, false]
        );
    }
}
