//! EventStreams for one output Period. Times are written from its start, with no offset, which
//! old and new players read alike.

use std::ops::Range;

use crate::format::mpd::{Event, EventStream, Mpd};
use crate::format::time::{Time, Timescale};

const MAX_ERROR: Time = Time::from_millis(1);

/// The origin's events that are not cues, in order of time. Those under an ad move to its Period.
pub(super) struct Index(Vec<Place>);

pub(super) struct Place {
    time: Time,
    /// Of the Period, the stream and the event.
    indexes: [usize; 3],
}

impl Index {
    pub fn of(mpd: &Mpd) -> Self {
        let mut places = Vec::new();
        for (p, period) in mpd.periods.iter().enumerate() {
            for (s, stream) in period.event_streams.iter().enumerate() {
                let others = stream.events.iter().enumerate().filter(|(_, event)| !event.is_cue);
                places.extend(
                    others.map(|(e, event)| Place { time: period.place_of(event), indexes: [p, s, e] }),
                );
            }
        }
        places.sort_by_key(|place| place.time);
        Self(places)
    }

    pub fn within(&self, span: Range<Time>) -> &[Place] {
        let from = &self.0[self.0.partition_point(|place| place.time < span.start)..];
        &from[..from.partition_point(|place| place.time < span.end)]
    }
}

impl Place {
    /// `mpd` is the one that was indexed.
    pub fn in_mpd<'a>(&self, mpd: &'a Mpd) -> (&'a EventStream, &'a Event) {
        let stream = &mpd.periods[self.indexes[0]].event_streams[self.indexes[1]];
        (stream, &stream.events[self.indexes[2]])
    }
}

/// `start` is where the Period starts on the origin's timeline.
pub(super) fn write<'a>(
    stream: &EventStream,
    events: impl Iterator<Item = &'a Event>,
    start: Time,
    out: &mut String,
) {
    let own = stream.timescale;
    let events: Vec<&Event> = events.collect();
    let inexact = |time: Time| (own.time(own.ticks(time - start)) - (time - start)).abs() > MAX_ERROR;
    let mut tag = stream.element.clone();
    let mut timescale = own;
    if events.iter().filter_map(|event| event.time).any(inexact) {
        timescale = Timescale::new(own.get().saturating_mul(1000)).unwrap_or(own);
        tag.set("timescale", timescale);
    }
    tag.remove("presentationTimeOffset");
    for event in events {
        let mut element = event.element.clone();
        if let Some(time) = event.time {
            if time > start || element.get("presentationTime").is_some() {
                element.set("presentationTime", timescale.ticks(time.max(start) - start));
            }
            // What began before the Period has that much less to run.
            if let Some(duration) = event.duration {
                element
                    .set("duration", timescale.ticks((duration + time.min(start) - start).max(Time::ZERO)));
            }
        }
        tag.push(element);
    }
    tag.write(out);
}
