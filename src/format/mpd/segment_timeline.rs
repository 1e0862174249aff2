//! A SegmentTimeline element, read once for all the tracks that inherit it.

use std::cell::OnceCell;
use std::sync::Arc;

use super::pattern::Patterns;
use super::runs::{ENDLESS, Runs, SharedRuns};
use super::{Attributes, Budget, MpdError, Run, Timeline};
use crate::format::time::Ticks;
use crate::format::xml::Element;

pub(super) struct SegmentTimeline {
    pub element: Element,
    /// An `S` with no duration takes a number only where URLs have one, so there are two readings.
    by_time: OnceCell<Reading>,
    by_number: OnceCell<Reading>,
}

/// What a track brings to the timeline that it inherits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Bounds {
    pub start_number: u64,
    /// The Period's end, in media time.
    pub stop: Option<Ticks>,
    /// URLs depend on segment numbers.
    pub numbered: bool,
}

struct Reading {
    runs: Arc<SharedRuns>,
    marks_lost: bool,
    /// A last `S` that repeats to the Period's end, which each track counts for itself.
    open: Option<Run>,
    /// Some `S` has an `@n`. From there on, `@startNumber` does not apply.
    states_number: bool,
}

impl SegmentTimeline {
    pub fn new(element: Element) -> Self {
        Self { element, by_time: OnceCell::new(), by_number: OnceCell::new() }
    }

    /// One track's timeline, and whether its last `S` repeats without a count.
    pub fn for_track(&self, bounds: Bounds, budget: &mut Budget) -> Result<(Timeline, bool), MpdError> {
        let cell = if bounds.numbered { &self.by_number } else { &self.by_time };
        let reading = match cell.get() {
            Some(reading) => reading,
            None => {
                let reading = Reading::of(&self.element, bounds.numbered, budget)?;
                cell.get_or_init(|| reading)
            }
        };
        let mut runs = Runs::sharing(reading.runs.clone(), bounds.start_number);
        if let Some(open) = &reading.open {
            let base = if reading.states_number { 0 } else { bounds.start_number };
            let counted = Run::until(open.t, open.d, open.number.saturating_add(base), bounds.stop);
            runs.push(Run { extra: open.extra.clone(), ..counted });
        }
        Ok((Timeline { runs, marks_lost: reading.marks_lost }, reading.open.is_some()))
    }
}

impl Reading {
    fn of(element: &Element, numbered: bool, budget: &mut Budget) -> Result<Self, MpdError> {
        let patterns = Patterns::read(element)?;
        let (mut relative, mut absolute) = (Runs::default(), Runs::default());
        let (mut next, mut number, mut open) = (Ticks::ZERO, 0, None);
        let (mut marks_lost, mut states_number) = (false, false);
        let mut entries = element.all("S").peekable();
        while let Some(s) = entries.next() {
            let t = s.ticks("t")?.unwrap_or(next);
            let (d, repeat) = (s.ticks("d")?.unwrap_or_default(), s.ticks("r")?.unwrap_or_default().0);
            if let Some(stated) = s.number("n")? {
                (number, states_number) = (stated, true);
            }
            let runs = if states_number { &mut absolute } else { &mut relative };
            next = t;
            if s.get("p").is_some() {
                let count = s.number("r")?.unwrap_or(0).saturating_add(1);
                let run = Run { t, d, count, number, extra: other_attributes(s) };
                patterns.expand(s, run, runs, budget)?;
                (next, number) = (runs.last().map_or(t, |last| last.end()), number.saturating_add(count));
                continue;
            } else if d <= Ticks::ZERO {
                // A packager marks a lost segment so, and gives it a number.
                if numbered && s.get("d").is_some() {
                    number = number.saturating_add(u64::try_from(repeat).unwrap_or(0)).saturating_add(1);
                    marks_lost = true;
                }
                continue;
            }
            let stop = match entries.peek() {
                _ if repeat >= 0 => Some(t + d.times((repeat + 1).min(ENDLESS.into()) as u64)),
                Some(following) => Some(following.ticks("t")?.unwrap_or(t + d)),
                None => None,
            };
            let run = Run { extra: other_attributes(s), ..Run::until(t, d, number, stop) };
            (next, number) = (run.end(), number.saturating_add(run.count));
            if stop.is_some() {
                runs.push(run);
            } else {
                open = Some(run);
            }
        }
        Ok(Self { runs: Arc::new(SharedRuns::new(relative, absolute)), marks_lost, open, states_number })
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
