//! Fixing a live break's ends on segment starts, once and for all viewers.

use super::window::Window;
use crate::format::mpd::Mpd;
use crate::format::time::Time;
use crate::splice::breaks::{Break, Grid, Opening};

/// Fixes each start and end whose segment the origin now lists. One that was signalled too
/// late moves to the first segment not yet published.
pub(super) fn fix(breaks: &mut Vec<Break>, grid: &Grid, mpd: &Mpd, window: &Window, horizon: Time) {
    let place = |time: Time, earliest: Time| match grid.nearest(time) {
        // Before the window there is nothing to cut, and the break keeps its true time.
        _ if time >= earliest
            && time < window.start
            && grid.at_or_before(time).is_none_or(|b| time - b > grid.step()) =>
        {
            Some(time)
        }
        Some(nearest) if nearest >= earliest => Some(nearest),
        Some(_) => grid.at_or_after(earliest),
        None => grid.last().filter(|&last| window.ended && last == grid.edge()),
    };
    let last_fixed = breaks.iter().rposition(|known| known.opening.is_some());
    let (mut free_from, mut index, mut opened) = (Some(Time::MIN), 0, None);
    breaks.retain_mut(|known| {
        index += 1;
        if known.opening.is_none() {
            let earliest = free_from.map(|free_from| free_from.max(horizon));
            let over = earliest.is_some_and(|earliest| known.signal.end < earliest.max(window.start));
            let lost = grid.hole_at(known.signal.start).is_some_and(|hole| known.signal.end <= hole.end);
            if over || lost || last_fixed.is_some_and(|last| index <= last) {
                return false;
            }
            let start = earliest.and_then(|earliest| place(known.signal.start, earliest));
            let Some(start) = start.filter(|&start| start < window.edge) else {
                free_from = None;
                return true;
            };
            opened = Opening::after(opened.as_ref(), start, mpd);
            known.opening.clone_from(&opened);
        }
        if known.end.is_none() {
            known.note_event_streams(mpd);
            let outage = known.outage(grid).filter(|outage| outage.start < known.signal.end);
            let end = outage.map_or(known.signal.end, |outage| outage.end);
            known.end = place(end, known.start().max(horizon));
        }
        free_from = known.end;
        true
    });
}

/// The next start or end that is signalled and not yet fixed.
pub(super) fn next_cut(breaks: &[Break]) -> Option<Time> {
    let unfixed = breaks.iter().find(|known| known.end.is_none())?;
    Some(if unfixed.opening.is_some() { unfixed.signal.end } else { unfixed.signal.start })
}
