//! What is known of breaks beside the MPD's own events.

use super::{BreakId, Cue, Signal, Source};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Schedule {
    /// Cues from `emsg` boxes.
    pub inband: Vec<Cue>,
    /// Breaks that have no cue.
    pub added: Vec<Signal>,
    /// Breaks that are not to begin, or are to return as soon as they can.
    pub cancelled: Vec<BreakId>,
}

impl Schedule {
    /// Lays the schedule over the cues' breaks. An operator's word wins, and a blackout most of all.
    pub fn over(&self, cued: Vec<Signal>) -> Vec<Signal> {
        let rank = |signal: &Signal| match signal.source {
            Source::Blackout => 2,
            Source::Scheduled => 1,
            Source::Cue(_) | Source::Point => 0,
        };
        let mut all: Vec<Signal> = cued.into_iter().chain(self.added.iter().cloned()).collect();
        all.retain(|signal| !self.cancelled.contains(&BreakId::at(signal.start)));
        all.sort_by_key(|signal| (signal.start, std::cmp::Reverse(rank(signal))));
        let mut laid: Vec<Signal> = Vec::new();
        for signal in all {
            match laid.last_mut() {
                Some(last) if BreakId::at(signal.start) == BreakId::at(last.start) => continue,
                Some(last) if signal.start < last.end && rank(&signal) < rank(last) => continue,
                Some(last) if signal.start < last.end && rank(&signal) > 0 => last.end_by(signal.start),
                _ => {}
            }
            laid.push(signal);
        }
        laid
    }
}
