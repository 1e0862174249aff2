//! Segments as runs, so that `r="4000000000"` costs what `r="1"` does.

use serde::{Deserialize, Serialize};

use super::runs::{ENDLESS, Run, Runs, Segment};
use crate::format::time::Ticks;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeline {
    pub runs: Runs,
    /// The numbers that it skips were taken by an `S` with no duration.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) marks_lost: bool,
}

impl Timeline {
    pub fn of(run: Run) -> Self {
        Self { runs: Runs::from_iter([run]), marks_lost: false }
    }

    /// Appends a run, joined to the last one if it carries on from it.
    pub fn push(&mut self, run: Run) {
        self.runs.push(run);
    }

    pub fn first(&self) -> Option<Segment> {
        self.runs.first().map(|run| run.nth(0))
    }

    pub fn last(&self) -> Option<Segment> {
        self.runs.last().map(|run| run.nth(run.count.saturating_sub(1)))
    }

    pub fn end(&self) -> Option<Ticks> {
        self.runs.last().map(|run| run.end())
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Whether the last run goes on for as long as an open Period does.
    pub fn is_endless(&self) -> bool {
        self.runs.last().is_some_and(|run| run.count >= ENDLESS / 2)
    }

    pub fn count(&self) -> u64 {
        self.runs.iter().fold(0, |count, run| count.saturating_add(run.count))
    }

    /// The duration that covers the most time.
    pub fn usual_duration(&self) -> Option<Ticks> {
        self.runs.longest().map(|run| run.d)
    }

    /// Every segment in turn. A timeline can hold trillions, so take what you need.
    pub fn segments(&self) -> impl Iterator<Item = Segment> {
        self.runs.iter().flat_map(|run| (0..run.count).map(move |index| run.nth(index)))
    }

    /// The segments that end after `from` and start before `to`.
    pub fn window(&self, from: Option<Ticks>, to: Option<Ticks>) -> Self {
        let first = from.map_or(0, |from| self.runs.partition_point(|run| run.end() <= from));
        let inside = self.runs.iter_from(first).take_while(|run| to.is_none_or(|to| run.t < to));
        let part = |run: Run| {
            let skipped = from.map_or(0, |from| (from - run.t).whole(run.d));
            run.part(skipped, to.map_or(run.count, |to| (to - run.t).covered_by(run.d)))
        };
        Self { runs: inside.filter_map(part).collect(), ..*self }
    }

    /// The last segment that starts before `time`.
    pub fn last_before(&self, time: Ticks) -> Option<Segment> {
        let run = self.runs.get(self.runs.partition_point(|run| run.t < time).checked_sub(1)?)?;
        Some(run.nth((time - run.t).covered_by(run.d).min(run.count).saturating_sub(1)))
    }

    /// The segments that are complete at `time`.
    pub fn ended_by(&self, time: Ticks) -> Self {
        Self {
            runs: self.runs.iter().filter_map(|run| run.part(0, (time - run.t).whole(run.d))).collect(),
            ..*self
        }
    }

    /// The segments numbered up to `last`. Numbers only rise along a timeline.
    pub(super) fn numbered_to(&self, last: u64) -> Self {
        let whole = self.runs.partition_point(|run| run.nth(run.count.saturating_sub(1)).number <= last);
        let mut kept = self.clone();
        kept.runs.truncate(whole);
        if let Some(run) = self.runs.get(whole) {
            kept.push(Run { count: last.saturating_add(1).saturating_sub(run.number), ..run });
        }
        kept
    }

    /// The same segments, with each start and duration mapped.
    pub fn mapped(&self, t: impl Fn(Ticks) -> Ticks, d: impl Fn(Ticks) -> Ticks) -> Self {
        Self { runs: self.runs.iter().map(|run| Run { t: t(run.t), d: d(run.d), ..run }).collect(), ..*self }
    }

    /// Appends the SegmentTimeline element. The first `S` always has its `@t`.
    pub fn write(&self, out: &mut String) {
        out.push_str("<SegmentTimeline>");
        self.write_entries(out);
        out.push_str("</SegmentTimeline>");
    }

    /// Appends only the `S` elements.
    pub fn write_entries(&self, out: &mut String) {
        let mut digits = itoa::Buffer::new();
        let mut attribute =
            |out: &mut String, name: &str, value: i128| out.extend([name, digits.format(value), "\""]);
        let mut expected: Option<Segment> = None;
        for run in self.runs.iter() {
            // dash.js reads no `@n`, and counts these instead.
            let lost = expected.map_or(0, |next| run.number.saturating_sub(next.number));
            if self.marks_lost && lost > 0 {
                out.push_str("<S");
                attribute(out, " d=\"", 0);
                if lost > 1 {
                    attribute(out, " r=\"", i128::from(lost) - 1);
                }
                out.push_str("/>");
            }
            out.push_str("<S");
            if expected.is_none_or(|next| next.t != run.t) {
                attribute(out, " t=\"", run.t.0);
            }
            if expected.is_some_and(|next| next.number != run.number) {
                attribute(out, " n=\"", run.number.into());
            }
            attribute(out, " d=\"", run.d.0);
            if run.count >= ENDLESS / 2 {
                // Only a static MPD that states no length at all has a run that cannot be counted.
                attribute(out, " r=\"", -1);
            } else if run.count > 1 {
                attribute(out, " r=\"", i128::from(run.count) - 1);
            }
            out.extend([run.extra.as_deref().unwrap_or_default(), "/>"]);
            expected = Some(run.nth(run.count));
        }
    }
}
