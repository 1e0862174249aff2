//! EventStreams for one output Period. Times are written from its start, with no offset, which
//! old and new players read alike.

use crate::mpd::{Event, EventStream};
use crate::time::{Time, Timescale};

const MAX_ERROR: Time = Time::from_millis(1);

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
