//! Where a VMAP's breaks go in a title, and why any goes nowhere.

use std::sync::Arc;

use super::visit::BreakContext;
use crate::format::time::Time;
use crate::format::vast::AdBreak;
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, Mode};
use crate::splice::viewing::{Scope, insertion_point};

/// The most breaks of one title that are asked about.
pub(super) const MAX_BREAKS: usize = 100;
/// They are stored with the session.
const MAX_WARNINGS: usize = 20;

#[derive(Default)]
pub(super) struct Placement<'a> {
    /// Each break, with the VMAP's entries that make its pod.
    pub breaks: Vec<(BreakContext, Vec<&'a AdBreak>)>,
    pub warnings: Vec<String>,
    /// The times that have been tried, of entries and their repeats.
    tried: usize,
}

/// Why an entry can give no ads, wherever it is placed.
pub(super) fn objection_to(entry: &AdBreak) -> Option<&'static str> {
    if !entry.linear {
        return Some("its breakType is not linear");
    }
    entry.source.is_none().then_some("it has no AdTagURI or VASTAdData")
}

impl<'a> Placement<'a> {
    pub fn of(entries: &'a [AdBreak], snapshot: &Arc<Snapshot>) -> Self {
        let (mut placement, mut left_out) = (Self::default(), 0);
        for (index, entry) in entries.iter().enumerate() {
            let Err(cause) = placement.add(entry, snapshot) else { continue };
            left_out += 1;
            if left_out <= MAX_WARNINGS {
                let id = entry.id.as_ref().map(|id| format!(" ({id:.60})")).unwrap_or_default();
                let at = entry.time_offset.map(|offset| format!(" at {offset}")).unwrap_or_default();
                placement.warnings.push(format!("VMAP break {}{id}{at} is left out: {cause}", index + 1));
            }
        }
        if left_out > MAX_WARNINGS {
            placement.warnings.push(format!("{} more VMAP breaks are left out", left_out - MAX_WARNINGS));
        }
        placement
    }

    /// Places the entry and its repeats. The error is about the first that has no place.
    fn add(&mut self, entry: &'a AdBreak, snapshot: &Arc<Snapshot>) -> Result<(), String> {
        if let Some(objection) = objection_to(entry) {
            return Err(objection.into());
        }
        let first = snapshot.mpd.periods.first().map_or(Time::ZERO, |period| period.start);
        let cued: Vec<Time> = snapshot.breaks.iter().map(|ad_break| ad_break.start() - first).collect();
        let mut result = Ok(());
        for time in entry.times(snapshot.grid.edge() - first, &cued).map_err(|cause| cause.to_string())? {
            if self.tried == MAX_BREAKS {
                return result.and(Err(format!("by {time} s the VMAP has more than {MAX_BREAKS} breaks")));
            }
            self.tried += 1;
            let added = self.add_at(first + time, entry, snapshot);
            result = result.and(added.map_err(|cause| format!("at {time} s {cause}")));
        }
        result
    }

    /// A VMAP break takes the title's own break where there is one, and is otherwise inserted.
    fn add_at(
        &mut self,
        time: Time,
        entry: &'a AdBreak,
        snapshot: &Arc<Snapshot>,
    ) -> Result<(), &'static str> {
        let point = insertion_point(snapshot, time).ok_or("the title has no known keyframe to cut at")?;
        let covers =
            |own: &&Break| (own.start()..=own.expected_end()).contains(&point.start()) || own.id == point.id;
        let (ad_break, scope) = match snapshot.breaks.iter().find(covers) {
            Some(own) => (own.clone(), Scope::Stream),
            None if snapshot.options.mode == Mode::Replace => {
                return Err("the title has no break, and breaks.mode is \"replace\"");
            }
            None => (point, Scope::Vmap),
        };
        match self.breaks.iter_mut().find(|(other, _)| other.ad_break.start() == ad_break.start()) {
            Some((_, entries)) if entries.iter().any(|&known| std::ptr::eq(known, entry)) => {}
            Some((_, entries)) => entries.push(entry),
            None => {
                self.breaks.push((BreakContext { ad_break, scope, snapshot: snapshot.clone() }, vec![entry]));
            }
        }
        Ok(())
    }
}
