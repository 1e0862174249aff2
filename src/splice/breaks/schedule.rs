//! What is known of breaks beside the MPD's own events.

use super::{BreakId, Cue, Length, Lengths, Mode, Order, Related, Signal, Source};
use crate::format::time::Time;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Schedule {
    /// Cues from `emsg` boxes.
    pub inband: Vec<Cue>,
    /// Breaks that have no cue.
    pub added: Vec<Booking>,
    /// Breaks that are not to begin, or are to return as soon as they can.
    pub cancelled: Vec<BreakId>,
    /// Blackouts that are for an audience, or have an alternate.
    pub blackouts: Vec<Order>,
    /// These count only once [`Schedule::on`] has placed them.
    pub related: Vec<Related>,
}

/// A break that has no cue, as it was asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct Booking {
    pub start: Time,
    pub length: Option<Time>,
    pub source: Source,
}

impl Schedule {
    pub fn signals(&self, lengths: Lengths<'_>) -> Vec<Signal> {
        let signal = |&Booking { start, length, ref source }: &Booking| match length {
            // Unlike a cue's break, it does not end with the origin's Period.
            None if lengths.mpd.dynamic => Signal {
                start,
                length: Length::Open,
                end: start + lengths.max_duration,
                source: source.clone(),
            },
            _ => lengths.signal(start, length, source.clone()),
        };
        self.added.iter().map(signal).collect()
    }
}

/// An operator's word wins over the stream's, and a blackout most of all.
fn rank(signal: &Signal) -> u8 {
    match signal.source {
        Source::Blackout => 2,
        Source::Scheduled => 1,
        Source::Cue(_) | Source::Rules => 0,
    }
}

/// Puts the cues' breaks and the booked ones in order, and settles where they collide. Also says
/// which gave way.
pub fn lay(mut all: Vec<Signal>, cancelled: &[BreakId], mode: Mode) -> (Vec<Signal>, Vec<String>) {
    all.retain(|signal| !cancelled.contains(&BreakId::at(signal.start)));
    if mode == Mode::Insert {
        // The length is then only what the ad server is told.
        all.iter_mut().filter(|signal| !signal.is_blackout()).for_each(|signal| signal.end = signal.start);
    }
    all.sort_by_key(|signal| (BreakId::at(signal.start), std::cmp::Reverse(rank(signal))));
    let (mut laid, mut warnings) = (Vec::<Signal>::new(), Vec::new());
    for mut signal in all {
        if let Some(last) = laid.last_mut() {
            let is_inside = signal.start < last.end;
            let gives_way = signal.length == Length::Point || rank(&signal) < rank(last);
            if BreakId::at(signal.start) == BreakId::at(last.start) {
                if signal.is_blackout() && signal.end > last.end {
                    last.set_end(signal.end);
                }
                continue;
            } else if is_inside && gives_way {
                let (start, other) = (signal.start, last.start);
                warnings
                    .push(format!("the break at {start} s is left out: it is inside the one at {other} s"));
                continue;
            } else if is_inside && rank(&signal) > 0 {
                // A blackout inside another does not shorten it.
                if last.is_blackout() && last.end > signal.end {
                    signal.set_end(last.end);
                }
                last.end_by(signal.start);
            }
        }
        if rank(&signal) > 0 && signal.length != Length::Point {
            // Cues and the rules' own breaks can overlap, so the last is not the only one that still runs.
            let running = laid.iter_mut().rev().take_while(|earlier| rank(earlier) == 0);
            running
                .filter(|earlier| earlier.end > signal.start)
                .for_each(|earlier| earlier.end_by(signal.start));
        }
        laid.push(signal);
    }
    (laid, warnings)
}
