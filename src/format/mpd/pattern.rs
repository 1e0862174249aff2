//! Duration patterns in a SegmentTimeline (`urn:mpeg:dash:pattern:2024`), read as plain runs.

use std::collections::HashMap;

use super::runs::Runs;
use super::{Attributes, Budget, MpdError, Run};
use crate::format::time::Ticks;
use crate::format::xml::Element;

/// For each `Pattern@id`, its durations and how many segments in a row have each.
pub(super) struct Patterns<'a>(HashMap<&'a str, Vec<(Ticks, u64)>>);

impl<'a> Patterns<'a> {
    pub fn read(timeline: &'a Element) -> Result<Self, MpdError> {
        let step = |p: &Element| match p.ticks("d")?.filter(|d| d.0 > 0) {
            Some(d) => Ok((d, p.number("r")?.unwrap_or(0).saturating_add(1))),
            None => Err(invalid("P@d", "it is missing or not above zero")),
        };
        let pattern = |pattern: &'a Element| {
            let id = pattern.get("id").ok_or_else(|| invalid("Pattern@id", "it is missing"))?;
            Ok((id, pattern.all("P").map(step).collect::<Result<_, _>>()?))
        };
        timeline.all("Pattern").map(pattern).collect::<Result<_, _>>().map(Self)
    }

    /// Appends the segments of an `S` that has a `@p`. `run` has their start, count and first number.
    pub fn expand(
        &self,
        s: &Element,
        mut run: Run,
        runs: &mut Runs,
        budget: &mut Budget,
    ) -> Result<(), MpdError> {
        let steps = s.get("p").and_then(|id| self.0.get(id)).filter(|steps| !steps.is_empty());
        let steps = steps.ok_or_else(|| invalid("S@p", "it names no Pattern"))?;
        let (mut skipped, mut left) = (s.number("pE")?.unwrap_or(0), run.count);
        for &(d, count) in steps.iter().cycle() {
            if left == 0 {
                break;
            }
            budget.spend(4 * size_of::<Run>())?;
            (run.d, run.count) = (d, count.saturating_sub(skipped).min(left));
            (skipped, left) = (skipped.saturating_sub(count), left - run.count);
            runs.push(run.clone());
            (run.t, run.number) = (run.end(), run.number.saturating_add(run.count));
        }
        Ok(())
    }
}

fn invalid(place: &str, cause: &str) -> MpdError {
    MpdError::Invalid { place: place.into(), cause: cause.into() }
}
