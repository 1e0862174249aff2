//! When to try another origin, and when to go back to the first.

use jiff::Timestamp;

use crate::format::time::Time;

/// An origin that fails is left after this, so that one lost request changes nothing.
const FAILING: Time = Time::from_secs(1);
/// An origin whose edge stands still for this many segments is left.
const STILL_SEGMENTS: i64 = 3;
/// Between two tries of another origin while the one in use is in trouble.
const TRIAL_PAUSE: Time = Time::from_secs(1);
/// Between two looks at the first origin while a backup is in use.
const LOOK_PAUSE: Time = Time::from_secs(10);
/// The first origin is used again once it has answered every look for this long.
const PROVEN: Time = Time::from_secs(300);

/// A fetch from an origin that is not in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Trial {
    pub origin: usize,
    pub terms: Terms,
}

/// What a trial's MPD must be for its origin to be taken into use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Terms {
    /// It follows from what was published.
    Usable,
    /// It reaches further than what was published.
    Ahead,
    /// The origin is only being watched.
    Never,
}

/// What the refresh knows when the origin in use has answered or failed.
#[derive(Clone, Copy)]
pub(super) struct Situation {
    pub origins: usize,
    pub in_use: usize,
    pub has_failed: bool,
    /// The usual segment of a stream that is published, live and running.
    pub segment: Option<Time>,
    pub now: Timestamp,
}

#[derive(Default)]
pub(super) struct Failover {
    failing_since: Option<Timestamp>,
    /// When any replica last had a new MPD, and when the edge last moved.
    changed_at: Option<Timestamp>,
    moved_at: Option<Timestamp>,
    last_trial: Option<(usize, Timestamp)>,
    first_answers_since: Option<Timestamp>,
}

impl Failover {
    pub fn note_new_mpd(&mut self, now: Timestamp) {
        self.changed_at = Some(now);
    }

    pub fn note_new_edge(&mut self, now: Timestamp) {
        self.moved_at = Some(now);
    }

    pub fn note_switch(&mut self) {
        self.failing_since = None;
        self.first_answers_since = None;
    }

    pub fn note_trial(&mut self, trial: Trial, has_answered: bool, now: Timestamp) {
        if trial.origin == 0 {
            self.first_answers_since = has_answered.then(|| self.first_answers_since.unwrap_or(now));
        }
    }

    pub fn is_still(&self, segment: Option<Time>, now: Timestamp) -> bool {
        segment.is_some_and(|segment| has_passed(segment.scaled(STILL_SEGMENTS, 1), self.moved_at, now))
    }

    /// The trial that is due, which is then counted as made.
    pub fn next_trial(&mut self, situation: Situation) -> Option<Trial> {
        let Situation { origins, in_use, has_failed, segment, now } = situation;
        self.failing_since = has_failed.then(|| self.failing_since.unwrap_or(now));
        let tried_at = self.last_trial.map(|(_, at)| at);
        let is_failing = match segment {
            // While another replica brings new MPDs, the fault is this replica's and not the origin's.
            Some(segment) => {
                has_failed
                    && has_passed(FAILING, self.failing_since, now)
                    && has_passed(segment.scaled(3, 2), self.changed_at, now)
                    && has_passed(TRIAL_PAUSE, tried_at, now)
            }
            None => has_failed,
        };
        let trial = if origins < 2 {
            return None;
        } else if is_failing {
            Trial { origin: self.next_other(origins, in_use), terms: Terms::Usable }
        } else if self.is_still(segment, now) && has_passed(TRIAL_PAUSE, tried_at, now) {
            Trial { origin: self.next_other(origins, in_use), terms: Terms::Ahead }
        } else if in_use != 0 && has_passed(LOOK_PAUSE, tried_at, now) {
            let is_proven = self.first_answers_since.is_some_and(|since| Time::between(since, now) >= PROVEN);
            Trial { origin: 0, terms: if is_proven { Terms::Usable } else { Terms::Never } }
        } else {
            return None;
        };
        self.last_trial = Some((trial.origin, now));
        Some(trial)
    }

    /// The origins take turns, so that a dead backup does not hide the next.
    fn next_other(&self, origins: usize, in_use: usize) -> usize {
        let next = (self.last_trial.map_or(in_use, |(origin, _)| origin) + 1) % origins;
        if next == in_use { (next + 1) % origins } else { next }
    }
}

fn has_passed(length: Time, since: Option<Timestamp>, now: Timestamp) -> bool {
    since.is_none_or(|since| Time::between(since, now) >= length)
}
