//! Keeping each break's id while its cue is restated, moved or merged with another.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use crate::format::time::Time;
use crate::splice::breaks::{Break, BreakId, Cue, Mode, Move, SAME_INSTANT, Signal, Source};

/// A cue whose time is restated by no more than this is the same cue.
const JITTER: Time = Time::from_millis(500);

/// Brings `breaks` in line with what is now signalled, as far as nothing is fixed.
pub(super) fn follow(
    breaks: &mut Vec<Break>,
    signals: Vec<Signal>,
    mode: Mode,
    horizon: Time,
    cancelled: &[BreakId],
) {
    let cancelled: HashSet<BreakId> = cancelled.iter().copied().collect();
    let mut taken: HashSet<BreakId> = breaks.iter().map(|known| known.id).collect();
    let mut known = std::mem::take(breaks).into_iter().peekable();
    let withdraw = |mut gone: Break| {
        gone.signal.end = gone.signal.end.min(horizon);
        gone.opening.is_some().then_some(gone)
    };
    for signal in signals {
        let same = |old: &Break| !cancelled.contains(&old.id) && is_signalled_by(old, &signal);
        while let Some(gone) = known.next_if(|old| !same(old) && old.signal.start <= signal.start) {
            if gone.opening.is_none() {
                taken.remove(&gone.id);
            }
            breaks.extend(withdraw(gone));
        }
        match known.next_if(same) {
            Some(old) if old.end.is_some() => breaks.push(old),
            Some(old) => breaks.push(Break { signal, ..old }),
            None => {
                let mode = if signal.is_blackout() { Mode::Replace } else { mode };
                let mut new = Break::announced(signal, mode);
                while cancelled.contains(&new.id) || !taken.insert(new.id) {
                    new.id.0 += 1;
                }
                breaks.push(new);
            }
        }
    }
    breaks.extend(known.filter_map(withdraw));
}

fn is_signalled_by(known: &Break, signal: &Signal) -> bool {
    let old = &known.signal;
    let starts_inside = signal.start < old.start && old.start + SAME_INSTANT < signal.end;
    match (old.cue(), signal.cue()) {
        (Some(_), Some(_)) => (old.start - signal.start).abs() <= JITTER || starts_inside,
        // A booking is never restated: one for another time is another booking.
        (None, None) => old.start == signal.start || (known.opening.is_some() && starts_inside),
        _ => false,
    }
}

/// Takes a break that has not begun to where its cue has moved.
pub(super) fn move_break(breaks: &mut [Break], moved: &Move) {
    let begun = breaks.iter().rposition(|known| known.opening.is_some()).map_or(0, |last| last + 1);
    let coming = &mut breaks[begun..];
    for known in coming.iter_mut() {
        move_signal(&mut known.signal, moved);
    }
    coming.sort_by_key(|known| known.signal.start);
}

fn move_signal(signal: &mut Signal, moved: &Move) {
    if signal.cue().map(Cue::identity) == Some(moved.from.identity()) {
        signal.end += moved.to.time - signal.start;
        signal.start = moved.to.time;
        signal.source = Source::Cue(moved.to.clone());
    }
}

/// What each cancelled break was last signalled as. An id says only where it was first signalled.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Cancellations(Vec<Cancellation>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Cancellation {
    id: BreakId,
    signal: Signal,
}

impl Cancellations {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes those of `breaks` that are `cancelled`, and forgets what no longer is.
    pub fn note(&mut self, breaks: &[Break], cancelled: &[BreakId]) {
        let mut unnoted: HashSet<BreakId> = cancelled.iter().copied().collect();
        self.0.retain(|cancellation| unnoted.remove(&cancellation.id));
        for known in breaks.iter().filter(|known| unnoted.contains(&known.id)) {
            self.0.push(Cancellation { id: known.id, signal: known.signal.clone() });
        }
    }

    pub fn follow_move(&mut self, moved: &Move) {
        for cancellation in &mut self.0 {
            move_signal(&mut cancellation.signal, moved);
        }
    }

    /// Takes the cancelled breaks' signals out of `cued` and `booked`. A cancellation is forgotten
    /// with its signal.
    pub fn remove_from(&mut self, cued: &mut Vec<Signal>, booked: &mut Vec<Signal>) {
        let mut removed: Vec<Signal> = Vec::new();
        self.0.retain_mut(|cancellation| {
            let old = &cancellation.signal;
            let is_same = |signal: &Signal| match (old.cue(), signal.cue()) {
                (Some(_), Some(_)) => is_one_break(old, signal),
                (None, None) => old.start == signal.start,
                _ => false,
            };
            let listed = if old.cue().is_some() { &mut *cued } else { &mut *booked };
            if let Some(index) = listed.iter().position(is_same) {
                removed.push(listed.remove(index));
            }
            // Two cancelled breaks can have merged, and then share a signal.
            let Some(signal) = removed.iter().rfind(|signal| is_same(signal)) else { return false };
            cancellation.signal = signal.clone();
            true
        });
    }
}

fn is_one_break(old: &Signal, new: &Signal) -> bool {
    let overlaps = new.start + SAME_INSTANT < old.end && old.start + SAME_INSTANT < new.end;
    overlaps || (old.start - new.start).abs() <= JITTER
}
