//! A break as it was asked for, by a cue, the rules or an operator.

use serde::{Deserialize, Serialize};

use super::{Cue, Mode, SAME_INSTANT};
use crate::format::mpd::Mpd;
use crate::format::time::Time;

/// No break is longer, whatever its cue says.
const LONGEST: Time = Time::from_secs(24 * 3600);

/// A break before its ends snap to segments.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredSignal", into = "StoredSignal")]
pub struct Signal {
    pub start: Time,
    pub length: Length,
    /// Where the content under it ends, as far as is known.
    pub end: Time,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// An insertion point. It covers no content, so nothing ends it or merges with it.
    Point,
    /// Stated, or given by a cue-in.
    Known(Time),
    /// It runs until its cue-in, its origin Period's end or the cap.
    Open,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// The cue that opened it.
    Cue(Cue),
    /// The rules, the command line or a VMAP.
    #[serde(rename = "point")]
    Rules,
    Scheduled,
    /// Scheduled, and the content under it must not be shown.
    Blackout,
}

/// What a length that is not stated comes to in one stream.
#[derive(Clone, Copy)]
pub struct Lengths<'a> {
    pub mpd: &'a Mpd,
    pub mode: Mode,
    pub max_duration: Time,
}

impl Lengths<'_> {
    /// Whether a break that has neither a length nor a cue-in is an insertion point.
    pub(super) fn has_points(&self) -> bool {
        !self.mpd.dynamic && !matches!(self.mode, Mode::Replace | Mode::Remove)
    }

    pub fn signal(&self, start: Time, stated: Option<Time>, source: Source) -> Signal {
        match stated {
            Some(length) => Signal::lasting(start, length, source),
            None if self.has_points() => Signal::point(start, source),
            None => self.open(start, source),
        }
    }

    pub(super) fn open(&self, start: Time, source: Source) -> Signal {
        let period_end = match self.mpd.periods.get(self.mpd.period_at(start + SAME_INSTANT)) {
            Some(period) if period.start > start + SAME_INSTANT => period.start,
            period => period.and_then(|period| period.end).unwrap_or(Time::MAX),
        };
        let end = period_end.min(start + self.max_duration);
        if end > start {
            Signal { start, length: Length::Open, end, source }
        } else {
            Signal::point(start, source)
        }
    }
}

impl Signal {
    pub fn point(start: Time, source: Source) -> Self {
        Self { start, length: Length::Point, end: start, source }
    }

    /// One of no length is a point.
    pub fn lasting(start: Time, length: Time, source: Source) -> Self {
        if length <= Time::ZERO {
            return Self::point(start, source);
        }
        let length = length.min(LONGEST);
        Self { start, length: Length::Known(length), end: start + length, source }
    }

    /// Its length, if that is known.
    pub fn duration(&self) -> Option<Time> {
        if let Length::Known(length) = self.length { Some(length) } else { None }
    }

    pub fn cue(&self) -> Option<&Cue> {
        if let Source::Cue(cue) = &self.source { Some(cue) } else { None }
    }

    pub fn is_blackout(&self) -> bool {
        self.source == Source::Blackout
    }

    pub(super) fn set_end(&mut self, end: Time) {
        self.end = end.max(self.start);
        self.length =
            if self.end > self.start { Length::Known(self.end - self.start) } else { Length::Point };
    }

    /// Ends it there, unless it has ended before.
    pub(super) fn end_by(&mut self, end: Time) {
        let latest = match self.length {
            Length::Point => return,
            Length::Known(_) => self.end,
            Length::Open => self.end + SAME_INSTANT,
        };
        if end <= latest {
            self.set_end(end);
        }
    }
}

/// As every release stores it.
#[derive(Serialize, Deserialize)]
struct StoredSignal {
    start: Time,
    duration: Option<Time>,
    end: Time,
    source: Source,
}

impl From<Signal> for StoredSignal {
    fn from(signal: Signal) -> Self {
        Self { start: signal.start, duration: signal.duration(), end: signal.end, source: signal.source }
    }
}

impl From<StoredSignal> for Signal {
    fn from(StoredSignal { start, duration, end, source }: StoredSignal) -> Self {
        let length = match duration {
            Some(length) if length > Time::ZERO => Length::Known(length),
            None if end != start => Length::Open,
            _ => Length::Point,
        };
        Self { start, length, end, source }
    }
}
