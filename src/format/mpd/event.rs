//! MPD events, placed on the MPD timeline.

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::{Attributes, Period};
use crate::format::time::{Ticks, Time, Timescale};
use crate::format::xml::Element;

/// Period starts are often rounded, so an event this close to a Period is inside it.
const SLACK: Time = Time::from_millis(100);
/// How far past an open Period's last segment an event may plausibly be announced.
const LOOKAHEAD: Time = Time::from_secs(24 * 3600);

/// What makes two EventStreams the same one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StreamId {
    pub scheme: CompactString,
    pub value: Option<CompactString>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventStream {
    /// Less its Events.
    pub element: Element,
    pub id: StreamId,
    pub timescale: Timescale,
    /// The packager wrote media time with no offset, and the times were read that way.
    pub in_media_time: bool,
    pub events: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub element: Element,
    /// `None` when its time cannot be read. That costs the event its meaning, not its place.
    pub time: Option<Time>,
    pub duration: Option<Time>,
    /// It starts, ends or cancels a break. Set when the cues are read.
    pub is_cue: bool,
}

impl EventStream {
    pub fn empty(id: StreamId) -> Self {
        let mut element = Element::new("EventStream").with("schemeIdUri", &id.scheme);
        if let Some(value) = &id.value {
            element.set("value", value);
        }
        Self { element, id, timescale: Timescale::SECONDS, in_media_time: false, events: Vec::new() }
    }

    pub(super) fn read(mut element: Element, period: &Period) -> Self {
        // Events can move to an ad Period, and must take their prefixes along.
        for (name, value) in period.element.attributes.iter().filter(|(name, _)| name.starts_with("xmlns:")) {
            if element.get(name).is_none() {
                element.set(name, value);
            }
        }
        let (timescale, offset) = (element.timescale().ok(), element.ticks("presentationTimeOffset").ok());
        let read = |element: Element| {
            let time = || {
                let ticks = element.ticks("presentationTime").ok()?.unwrap_or_default();
                Some(period.start + timescale?.time(ticks - offset?.unwrap_or_default()))
            };
            // All ones is the `emsg` value for unknown, which packagers copy.
            let known = element
                .ticks("duration")
                .ok()
                .flatten()
                .filter(|d| d.0 >= 0)
                .and_then(Ticks::unless_all_ones);
            Event {
                time: time(),
                duration: known.zip(timescale).map(|(d, timescale)| timescale.time(d)),
                is_cue: false,
                element,
            }
        };
        let mut stream = Self {
            events: element.take(|e| e.name == "Event").into_iter().map(read).collect(),
            id: StreamId {
                scheme: element.get("schemeIdUri").unwrap_or_default().trim().into(),
                value: element.get("value").map(Into::into),
            },
            timescale: timescale.unwrap_or(Timescale::SECONDS),
            in_media_time: false,
            element,
        };
        if offset == Some(None) {
            stream.try_media_time(period);
        }
        stream
    }

    /// Takes the times as media time when only that reading puts them inside the Period.
    fn try_media_time(&mut self, period: &Period) {
        let Some(segments) = period.reference().map(|r| &r.segments) else { return };
        let offset = segments.timescale.time(segments.presentation_time_offset);
        let listed_end = segments.span().map_or(Time::MAX, |(_, end)| period.start + end);
        let times = || self.events.iter().filter_map(|event| event.time);
        // A Period that was opened for its cue has no end yet to rule out the other reading.
        let opens_period =
            times().any(|time| time > listed_end && (time - offset - period.start).abs() <= SLACK);
        let end = period.end.unwrap_or(if opens_period { listed_end } else { listed_end + LOOKAHEAD });
        let inside =
            |shift| times().filter(|&t| (period.start - SLACK..=end + SLACK).contains(&(t - shift))).count();
        if inside(offset) > inside(Time::ZERO) {
            self.in_media_time = true;
            self.shift(Time::ZERO - offset);
        }
    }

    pub fn shift(&mut self, by: Time) {
        self.events.iter_mut().filter_map(|event| event.time.as_mut()).for_each(|time| *time += by);
    }
}
