//! Segments as runs, so that `r="4000000000"` costs what `r="1"` does.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::pattern::Patterns;
use super::{Attributes, Budget, MpdError};
use crate::format::time::Ticks;
use crate::format::xml::Element;

/// The count of a run that has no known end.
const ENDLESS: u64 = 1 << 48;

/// `count` segments of `d` ticks each, from `t` and from `number`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub t: Ticks,
    pub d: Ticks,
    pub count: u64,
    pub number: u64,
    /// The `S` element's other attributes, such as `@k`, ready to write.
    pub extra: Option<Arc<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub t: Ticks,
    pub d: Ticks,
    pub number: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeline {
    pub runs: Vec<Run>,
    /// The numbers that it skips were taken by an `S` with no duration.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    marks_lost: bool,
}

impl Run {
    /// Segments of `d` from `t` up to `stop`, or without end.
    pub(super) fn until(t: Ticks, d: Ticks, number: u64, stop: Option<Ticks>) -> Self {
        Self {
            t,
            d,
            count: stop.map_or(ENDLESS, |stop| (stop - t).covered_by(d).min(ENDLESS)),
            number,
            extra: None,
        }
    }

    pub fn end(&self) -> Ticks {
        self.t + self.d.times(self.count)
    }

    fn nth(&self, index: u64) -> Segment {
        Segment { t: self.t + self.d.times(index), d: self.d, number: self.number.saturating_add(index) }
    }

    fn part(&self, from: u64, to: u64) -> Option<Self> {
        let (first, to) = (self.nth(from), to.min(self.count));
        (from < to).then(|| Self { t: first.t, number: first.number, count: to - from, ..self.clone() })
    }
}

impl Timeline {
    pub fn of(run: Run) -> Self {
        Self { runs: vec![run], marks_lost: false }
    }

    /// Reads a SegmentTimeline. `stop` is the Period's end, in media time. Also says whether the
    /// last `S` repeats without a count. `numbered`: URLs depend on segment numbers.
    pub(super) fn read(
        element: &Element,
        mut number: u64,
        stop: Option<Ticks>,
        numbered: bool,
        budget: &mut Budget,
    ) -> Result<(Self, bool), MpdError> {
        // An inherited timeline is read again for each track that numbers it in its own way.
        budget.spend(element.elements().map(|child| 64 * (1 + child.children.len())).sum())?;
        let patterns = Patterns::read(element)?;
        let mut timeline = Self::default();
        let (mut next, mut open) = (Ticks::ZERO, false);
        let mut entries = element.all("S").peekable();
        while let Some(s) = entries.next() {
            let t = s.ticks("t")?.unwrap_or(next);
            let (d, repeat) = (s.ticks("d")?.unwrap_or_default(), s.ticks("r")?.unwrap_or_default().0);
            number = s.number("n")?.unwrap_or(number);
            next = t;
            if s.get("p").is_some() {
                let count = s.number("r")?.unwrap_or(0).saturating_add(1);
                let run = Run { t, d, count, number, extra: other_attributes(s) };
                patterns.expand(s, run, &mut timeline, budget)?;
                (next, number) = (timeline.end().unwrap_or(t), number.saturating_add(count));
                continue;
            } else if d <= Ticks::ZERO {
                // A packager marks a lost segment so, and gives it a number.
                if numbered && s.get("d").is_some() {
                    number = number.saturating_add(u64::try_from(repeat).unwrap_or(0)).saturating_add(1);
                    timeline.marks_lost = true;
                }
                continue;
            }
            open = repeat < 0 && entries.peek().is_none();
            let mut run = match entries.peek() {
                _ if repeat >= 0 => {
                    Run::until(t, d, number, Some(t + d.times((repeat + 1).min(ENDLESS.into()) as u64)))
                }
                Some(following) => Run::until(t, d, number, Some(following.ticks("t")?.unwrap_or(t + d))),
                None => Run::until(t, d, number, stop),
            };
            run.extra = other_attributes(s);
            (next, number) = (run.end(), number.saturating_add(run.count));
            timeline.push(run);
        }
        Ok((timeline, open))
    }

    /// Appends a run, joined to the last one if it carries on from it.
    pub fn push(&mut self, run: Run) {
        match self.runs.last_mut() {
            _ if run.count == 0 => {}
            Some(last) if last.nth(last.count) == run.nth(0) && last.extra == run.extra => {
                last.count = last.count.saturating_add(run.count);
            }
            _ => self.runs.push(run),
        }
    }

    pub fn first(&self) -> Option<Segment> {
        self.runs.first().map(|run| run.nth(0))
    }

    pub fn last(&self) -> Option<Segment> {
        self.runs.last().map(|run| run.nth(run.count.saturating_sub(1)))
    }

    pub fn end(&self) -> Option<Ticks> {
        self.runs.last().map(Run::end)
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
        self.runs.iter().max_by_key(|run| run.d.times(run.count)).map(|run| run.d)
    }

    /// Every segment in turn. A timeline can hold trillions, so take what you need.
    pub fn segments(&self) -> impl Iterator<Item = Segment> {
        self.runs.iter().flat_map(|run| (0..run.count).map(|index| run.nth(index)))
    }

    /// The segments that end after `from` and start before `to`.
    pub fn window(&self, from: Option<Ticks>, to: Option<Ticks>) -> Self {
        let first = from.map_or(0, |from| self.runs.partition_point(|run| run.end() <= from));
        let inside = self.runs[first..].iter().take_while(|run| to.is_none_or(|to| run.t < to));
        let part = |run: &Run| {
            let skipped = from.map_or(0, |from| (from - run.t).whole(run.d));
            run.part(skipped, to.map_or(run.count, |to| (to - run.t).covered_by(run.d)))
        };
        Self { runs: inside.filter_map(part).collect(), ..*self }
    }

    /// The last segment that starts before `time`.
    pub fn last_before(&self, time: Ticks) -> Option<Segment> {
        let run = self.runs[..self.runs.partition_point(|run| run.t < time)].last()?;
        Some(run.nth((time - run.t).covered_by(run.d).min(run.count).saturating_sub(1)))
    }

    /// The segments that are complete at `time`.
    pub fn ended_by(&self, time: Ticks) -> Self {
        Self {
            runs: self.runs.iter().filter_map(|run| run.part(0, (time - run.t).whole(run.d))).collect(),
            ..*self
        }
    }

    /// The segments numbered up to `last`.
    pub(super) fn numbered_to(&self, last: u64) -> Self {
        let part = |run: &Run| run.part(0, last.saturating_add(1).saturating_sub(run.number));
        Self { runs: self.runs.iter().filter_map(part).collect(), ..*self }
    }

    /// The same segments, with each start and duration mapped.
    pub fn mapped(&self, t: impl Fn(Ticks) -> Ticks, d: impl Fn(Ticks) -> Ticks) -> Self {
        Self {
            runs: self.runs.iter().map(|run| Run { t: t(run.t), d: d(run.d), ..run.clone() }).collect(),
            ..*self
        }
    }

    /// Appends the SegmentTimeline element. The first `S` always has its `@t`.
    pub fn write(&self, out: &mut String) {
        let mut digits = itoa::Buffer::new();
        let mut attribute =
            |out: &mut String, name: &str, value: i128| out.extend([name, digits.format(value), "\""]);
        let mut expected: Option<Segment> = None;
        out.push_str("<SegmentTimeline>");
        for run in &self.runs {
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
        out.push_str("</SegmentTimeline>");
    }
}

fn other_attributes(s: &Element) -> Option<Arc<str>> {
    let mut others = Element::default();
    others.attributes.extend(
        s.attributes
            .iter()
            .filter(|(name, _)| !matches!(name.as_str(), "t" | "d" | "r" | "n" | "p" | "pE"))
            .cloned(),
    );
    let mut text = String::new();
    others.write_attributes(&mut text);
    (!text.is_empty()).then(|| text.into())
}
