//! Keeping a live stream's audience blackouts in line with what is ordered.

use super::fixing;
use super::window::Window;
use crate::format::mpd::Mpd;
use crate::format::time::Time;
use crate::splice::breaks::{Blackout, Break, BreakId, Grid};

/// `known` takes what is `ordered`, as far as nothing is fixed. One that is no longer ordered, or is
/// `cancelled`, ends at `horizon`.
pub(super) fn follow(
    known: &mut Vec<Blackout>,
    mut ordered: Vec<Blackout>,
    breaks: &[Break],
    cancelled: &[BreakId],
    horizon: Time,
) {
    known.retain_mut(|blackout| {
        // One that always holds or was booked, and has been lifted, can come back as a new one.
        let is_unbooked = blackout.terms.name.is_none() && cancelled.contains(&blackout.span.id);
        let is_lifted = is_unbooked || (blackout.is_always && blackout.span.end.is_some());
        let own = ordered.iter().position(|other| !is_lifted && other.is_same_as(blackout));
        let (own, span) = (own.map(|index| ordered.remove(index)), &mut blackout.span);
        match own {
            _ if span.end.is_some() => {}
            // It stays known, so that its cue does not order it again under another id.
            _ if cancelled.contains(&span.id) => {
                span.signal.end = span.signal.end.min(horizon.max(span.signal.start))
            }
            Some(_) if blackout.is_always => {}
            Some(own) => span.signal = own.span.signal,
            None if span.opening.is_some() => span.signal.end = span.signal.end.min(horizon),
            None => return false,
        }
        true
    });
    for mut blackout in ordered.into_iter().filter(|blackout| !cancelled.contains(&blackout.span.id)) {
        let ids = || breaks.iter().chain(known.iter().map(|other| &other.span)).map(|other| other.id);
        blackout.take_free_id(|id| cancelled.contains(&id) || ids().any(|other| other == id));
        known.push(blackout);
    }
}

/// Fixes each on its own, since they can overlap. Gives the next start or end that is not yet fixed.
pub(super) fn fix(
    known: &mut Vec<Blackout>,
    grid: &Grid,
    mpd: &Mpd,
    window: &Window,
    horizon: Time,
) -> Option<Time> {
    let mut next_cut = None;
    known.retain_mut(|blackout| {
        let span = &mut blackout.span;
        if span.is_withdrawn() {
            return span.signal.start >= window.start;
        } else if span.end.is_some() {
            return true;
        }
        let mut alone = vec![span.clone()];
        fixing::fix(&mut alone, grid, mpd, window, horizon);
        next_cut = next_cut.into_iter().chain(fixing::next_cut(&alone)).min();
        alone.pop().map(|fixed| *span = fixed).is_some()
    });
    next_cut
}
