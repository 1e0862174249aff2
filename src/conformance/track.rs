//! Places in an MPD: a Period, a set in it, a Representation in that.

use std::fmt;

use super::report::Quoted;
use crate::format::mpd::{AdaptationSet, Event, Mpd, Period, Representation, Segments};
use crate::format::time::{ROUNDING, Ticks, Time};

#[derive(Clone, Copy)]
pub struct PeriodAt<'a> {
    pub mpd: &'a Mpd,
    pub index: usize,
    pub period: &'a Period,
}

#[derive(Clone, Copy)]
pub struct EventAt<'a> {
    pub at: PeriodAt<'a>,
    pub event: &'a Event,
}

impl fmt::Display for EventAt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.event.element.get("id") {
            Some(id) => write!(f, "{}, Event {}", self.at, Quoted(id)),
            None => write!(f, "{}, the Event at {} s", self.at, self.at.period.place_of(self.event)),
        }
    }
}

#[derive(Clone, Copy)]
pub struct SetAt<'a> {
    pub at: PeriodAt<'a>,
    pub set: &'a AdaptationSet,
}

#[derive(Clone, Copy)]
pub struct Track<'a> {
    pub at: PeriodAt<'a>,
    pub set: &'a AdaptationSet,
    pub representation: &'a Representation,
    /// Its place among the set's Representations.
    pub index: usize,
}

pub fn periods(mpd: &Mpd) -> impl Iterator<Item = PeriodAt<'_>> {
    mpd.periods.iter().enumerate().map(move |(index, period)| PeriodAt { mpd, index, period })
}

/// Every Representation, in document order.
pub fn tracks(mpd: &Mpd) -> impl Iterator<Item = Track<'_>> {
    periods(mpd).flat_map(PeriodAt::sets).flat_map(SetAt::tracks)
}

impl<'a> PeriodAt<'a> {
    pub fn sets(self) -> impl Iterator<Item = SetAt<'a>> {
        self.period.sets.iter().map(move |set| SetAt { at: self, set })
    }

    pub fn is_last(self) -> bool {
        self.index + 1 == self.mpd.periods.len()
    }

    /// In a live MPD, whether the window has not yet begun to leave this Period.
    pub fn has_its_start(self) -> bool {
        !self.mpd.dynamic || self.index.checked_sub(1).is_some_and(|before| self.lists_segments(before))
    }

    /// In a live MPD, whether the edge has moved on from this Period.
    pub fn has_its_end(self) -> bool {
        !self.mpd.dynamic || self.lists_segments(self.index + 1)
    }

    fn lists_segments(self, index: usize) -> bool {
        let reference = self.mpd.periods.get(index).and_then(Period::reference);
        reference.is_some_and(|reference| reference.segments.span().is_some())
    }
}

impl<'a> SetAt<'a> {
    pub fn tracks(self) -> impl Iterator<Item = Track<'a>> {
        let Self { at, set } = self;
        set.representations.iter().enumerate().map(move |(index, representation)| Track {
            at,
            set,
            representation,
            index,
        })
    }
}

impl<'a> Track<'a> {
    pub fn segments(self) -> &'a Segments {
        &self.representation.segments
    }

    /// An attribute of the Representation, or else of its set.
    pub fn common(self, name: &str) -> Option<&'a str> {
        self.set.common(self.representation, name)
    }

    pub fn is_mp4(self) -> bool {
        self.common("mimeType").is_some_and(|mime| mime.contains("/mp4"))
    }

    /// What rounding can explain: a millisecond, or a tick if that is longer.
    pub(super) fn slack(self) -> Time {
        ROUNDING.max(self.segments().timescale.time(Ticks(1)))
    }

    /// Where the listed segments start and end in the Period, if the MPD says so exactly.
    pub(super) fn exact_span(self) -> Option<(Time, Time)> {
        self.segments().span().filter(|_| self.segments().duration.is_none())
    }
}

impl fmt::Display for PeriodAt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.period.element.get("id") {
            Some(id) => write!(f, "Period {}", Quoted(id)),
            None => write!(f, "Period number {}", self.index + 1),
        }
    }
}

impl fmt::Display for SetAt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.set.element.get("id") {
            Some(id) => write!(f, "{}, AdaptationSet {}", self.at, Quoted(id)),
            None => write!(f, "{}, {} AdaptationSet", self.at, self.set.content_type.name()),
        }
    }
}

impl fmt::Display for Track<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, Representation {}", self.at, Quoted(self.representation.id()))
    }
}
