//! The live channel's schedule of breaks, in seconds on its timeline.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::format::scte35::encode::splice_insert;
use crate::format::time::Time;
use crate::format::xml::Element;

/// How long the channel has been on air when the demo starts, so that players have a window to join.
pub const HEAD_START: u64 = 30;
const FIRST_BREAK: u64 = HEAD_START + 12;
const INTERVAL: u64 = 60;
const LENGTH: u64 = 20;
const NOTICE: u64 = 10;
/// One break in three is cut to this length, in the middle of its second ad.
const CUT_LENGTH: u64 = 14;
const RETURN_NOTICE: u64 = 2;

/// The cues announced by `edge`, of the breaks that end after `window_start`.
pub fn event_stream(window_start: u64, edge: u64) -> Element {
    let mut stream =
        Element::new("EventStream").with("schemeIdUri", "urn:scte:scte35:2014:xml+bin").with("timescale", 1);
    let first = (window_start + INTERVAL).saturating_sub(FIRST_BREAK + LENGTH) / INTERVAL;
    let starts = (first..).map(|index| (index, FIRST_BREAK + index * INTERVAL));
    for (index, start) in starts.take_while(|&(_, start)| start <= edge + NOTICE) {
        let splice_id = index as u32 + 1;
        let out = splice_insert(splice_id, true, Some(Time::from_secs(LENGTH as i64)));
        stream.push(event(2 * index, start, &out).with("duration", LENGTH));
        if index % 3 == 1 && start + CUT_LENGTH <= edge + RETURN_NOTICE {
            stream.push(event(2 * index + 1, start + CUT_LENGTH, &splice_insert(splice_id, false, None)));
        }
    }
    stream
}

fn event(id: u64, time: u64, section: &[u8]) -> Element {
    let mut signal = Element::new("Signal").with("xmlns", "http://www.scte.org/schemas/35/2016");
    signal.push(Element::new("Binary").with_text(BASE64_STANDARD.encode(section)));
    let mut event = Element::new("Event").with("id", id).with("presentationTime", time);
    event.push(signal);
    event
}
