//! From cues to breaks: what was signalled, and where the content can be cut for it.

mod blackout;
mod condition;
mod cue;
mod grid;
mod on_demand;
mod pairing;
mod reader;
mod related;
mod schedule;
mod signal;
mod size_limit;

use std::ops::Range;
use std::sync::Arc;

use compact_str::CompactString;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use blackout::{Blackout, LONGEST_EVENT, Order, Terms, When, lay_over, ordered};
pub use condition::{CueCondition, CueRules};
pub use cue::{Cue, CueKind, Move};
pub use grid::Grid;
pub use on_demand::on_demand;
pub use pairing::signals;
pub use reader::CueReader;
pub use related::{Change, Related, TimeWindow, Timeline};
pub use schedule::{Booking, Schedule, lay};
pub use signal::{Length, Lengths, Signal, Source};
pub use size_limit::limit_size;

use crate::format::mpd::{Mpd, StreamId, TrackLayout};
use crate::format::time::Time;

/// The segmentation types that start a break unless the rules name others.
pub const BREAK_TYPES: [u8; 5] = [0x22, 0x30, 0x32, 0x34, 0x36];
/// How long a break with no length and no cue-in runs unless the rules say otherwise.
pub const MAX_DURATION: Time = Time::from_secs(600);
/// Two cues this close together mean the same instant.
pub const SAME_INSTANT: Time = Time::from_millis(100);
/// How many of the origin's EventStreams go on under ads.
const MAX_EVENT_STREAMS: usize = 64;

/// What is done at a break.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// Replace, except that an on-demand break with no length is an insertion point.
    #[default]
    Auto,
    /// Ads play instead of the content, and the timeline is kept.
    Replace,
    /// Ads lengthen the timeline. On demand only.
    Insert,
    /// The break is taken out, and the timeline shortened. On demand only.
    Remove,
    /// Periods are cut at the break, and nothing else changes.
    Split,
}

/// The milliseconds of the start that a break was first signalled for. Every replica arrives at
/// the same one, which event ids would not give.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BreakId(pub i64);

impl BreakId {
    pub fn at(start: Time) -> Self {
        Self(start.as_millis())
    }
}

impl std::fmt::Display for BreakId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Break {
    pub id: BreakId,
    pub signal: Signal,
    /// Never `Auto`.
    pub mode: Mode,
    /// Fixed once the origin lists the segment that the break starts on.
    pub opening: Option<Opening>,
    /// A segment start, fixed in the same way.
    pub end: Option<Time>,
    /// The origin's EventStreams that have had an event under the break.
    pub event_streams: Vec<StreamId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Opening {
    pub start: Time,
    /// The origin Period there, and its layout.
    pub period: CompactString,
    #[serde(rename = "shape")]
    pub layout: Arc<TrackLayout>,
}

impl Opening {
    pub fn at(start: Time, mpd: &Mpd) -> Option<Self> {
        Self::after(None, start, mpd)
    }

    /// Shares the layout of `earlier`, an opening in this same MPD, if they are in one Period.
    pub fn after(earlier: Option<&Self>, start: Time, mpd: &Mpd) -> Option<Self> {
        let period = mpd.periods.get(mpd.period_at(start))?;
        let shared = earlier.filter(|earlier| earlier.period == period.id).map(|e| e.layout.clone());
        let layout = shared.unwrap_or_else(|| Arc::new(TrackLayout::of(period, mpd.dynamic)));
        Some(Self { start, period: period.id.clone(), layout })
    }
}

impl Break {
    pub fn announced(signal: Signal, mode: Mode) -> Self {
        Self {
            id: BreakId::at(signal.start),
            signal,
            mode,
            opening: None,
            end: None,
            event_streams: Vec::new(),
        }
    }

    /// As fixed, else as signalled.
    pub fn start(&self) -> Time {
        self.opening.as_ref().map_or(self.signal.start, |opening| opening.start)
    }

    /// As fixed, else as signalled.
    pub fn expected_end(&self) -> Time {
        self.end.unwrap_or(self.signal.end)
    }

    pub fn is_blackout(&self) -> bool {
        self.signal.is_blackout()
    }

    /// Whether it was called off before it began.
    pub fn is_withdrawn(&self) -> bool {
        self.opening.is_none() && self.signal.end <= self.signal.start
    }

    /// The outage that ends it, should it last that long. A blackout outlasts any.
    pub fn outage<'a>(&self, grid: &'a Grid) -> Option<&'a Range<Time>> {
        if self.is_blackout() { None } else { grid.outage_after(self.start()) }
    }

    /// Notes the streams whose events an ad Period of this break may have to carry.
    pub fn note_event_streams(&mut self, mpd: &Mpd) {
        let under = self.start()..self.end.unwrap_or(Time::MAX);
        let periods = mpd.periods.iter().skip(mpd.period_at(under.start));
        for period in periods.take_while(|period| period.start < under.end) {
            for stream in &period.event_streams {
                let mut others = stream.events.iter().filter(|event| !event.is_cue);
                if self.event_streams.len() < MAX_EVENT_STREAMS
                    && others.any(|event| under.contains(&period.place_of(event)))
                    && !self.event_streams.contains(&stream.id)
                {
                    self.event_streams.push(stream.id.clone());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
