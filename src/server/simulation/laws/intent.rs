//! What a broadcaster means to happen in the programme, and the many ways to say it.

use std::ops::Range;

use fastrand::Rng;

use super::programme::SEGMENT_SECONDS;
use crate::Mode;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Ads go between two segments.
    Point,
    /// The segments are a break.
    Span,
    Blackout,
    /// A cue that is none of the proxy's business.
    Decoy,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Cue,
    Booking,
    Rules,
}

#[derive(Clone, Debug)]
pub struct Intent {
    pub kind: Kind,
    pub way: Way,
    pub segments: Range<i128>,
    /// How far it is signalled from a segment's start, in milliseconds.
    pub jitter: i128,
}

impl Intent {
    /// Some within `segments`, with programme between them.
    pub fn pick(random: &mut Rng, segments: Range<i128>, mode: Mode, is_live: bool) -> Vec<Self> {
        let has_points = !is_live && !matches!(mode, Mode::Replace | Mode::Remove);
        let (mut intents, mut next) = (Vec::new(), segments.start + random.i128(0..3));
        while next + 8 < segments.end {
            let kind =
                [Kind::Point, Kind::Point, Kind::Span, Kind::Span, Kind::Span, Kind::Blackout, Kind::Decoy];
            let kind = kind[random.usize(if has_points { 0 } else { 2 }..7)];
            let way = match kind {
                Kind::Point => [Way::Cue, Way::Booking, Way::Rules][random.usize(..3)],
                Kind::Span => [Way::Cue, Way::Cue, Way::Booking][random.usize(..3)],
                Kind::Blackout => Way::Booking,
                Kind::Decoy => Way::Cue,
            };
            let end = next + if kind == Kind::Point { 0 } else { random.i128(4..8) };
            let jitter =
                if next > 0 && kind != Kind::Blackout && random.bool() { random.i128(-400..400) } else { 0 };
            intents.push(Self { kind, way, segments: next..end, jitter });
            next = end + random.i128(4..14);
        }
        intents
    }

    pub fn start_millis(&self) -> i128 {
        self.segments.start * SEGMENT_SECONDS * 1000 + self.jitter
    }

    pub fn seconds(&self) -> i128 {
        (self.segments.end - self.segments.start) * SEGMENT_SECONDS
    }

    /// Its Events: each one's time in milliseconds, and its text after that time. `id` is its own.
    pub fn events(&self, random: &mut Rng, id: i128) -> Vec<(i128, String)> {
        let (start, seconds) = (self.start_millis(), self.seconds());
        let (end, own, hour) = (start + seconds * 1000, Some(seconds), Some(3600));
        let signal = |at, duration, descriptors: &[String]| event(at, duration, "<TimeSignal/>", descriptors);
        let out = |duration, stated, descriptors: &[String]| {
            event(start, duration, &insert(id, true, stated), descriptors)
        };
        let back = |id| event(end, None, &insert(id, false, None), &[]);
        let programme = descriptor(id + 1, 0x10, hour);
        match (self.kind, random.u8(..10)) {
            (Kind::Point, 0..5) => vec![out(None, None, &[])],
            (Kind::Point, 5..7) => vec![out(Some(0), None, &[])],
            (Kind::Point, 7) => vec![signal(start, hour, &[programme, descriptor(id, 0x34, None)])],
            (Kind::Point, _) => vec![signal(start, None, &[descriptor(id, 0x36, None)])],
            (Kind::Span, 0) => vec![out(own, None, &[])],
            (Kind::Span, 1) => vec![out(None, own, &[]), back(id)],
            (Kind::Span, 2) => vec![out(None, None, &[descriptor(id, 0x30, own)])],
            (Kind::Span, 3) => vec![out(None, None, &[]), back(id + random.i128(0..2))],
            (Kind::Span, 4) => vec![out(None, Some(120), &[]), back(id)],
            (Kind::Span, 5) => vec![out(hour, own, &[programme])],
            (Kind::Span, 6) => vec![signal(start, hour, &[programme, descriptor(id, 0x34, own)])],
            (Kind::Span, 7) => {
                vec![signal(start, hour, &[descriptor(id + 1, 0x3c, hour), descriptor(id, 0x36, own)])]
            }
            (Kind::Span, _) => vec![
                signal(start, None, &[descriptor(id, 0x34, own.filter(|_| random.bool()))]),
                signal(start + 2000, None, &[descriptor(id + 1, 0x34, Some(2))]),
                signal(start + 4000, None, &[descriptor(id + 1, 0x35, None)]),
                signal(end, None, &[descriptor(id, 0x35, None)]),
            ],
            (Kind::Decoy | Kind::Blackout, 0..3) => vec![signal(start, hour, &[programme])],
            (Kind::Decoy | Kind::Blackout, 3..6) => vec![
                signal(start, own, &[descriptor(id, 0x20, own)]),
                signal(end, None, &[descriptor(id, 0x21, None)]),
            ],
            _ => vec![out(None, own, &[descriptor(id, 0x38, own)]), back(id)],
        }
    }
}

fn event(millis: i128, seconds: Option<i128>, command: &str, descriptors: &[String]) -> (i128, String) {
    let duration = seconds.map(|seconds| format!(r#"duration="{}""#, seconds * 1000)).unwrap_or_default();
    let section = r#"<SpliceInfoSection xmlns="http://www.scte.org/schemas/35/2016">"#;
    (millis, format!("{duration}>{section}{command}{}</SpliceInfoSection>", descriptors.concat()))
}

fn insert(id: i128, is_out: bool, seconds: Option<i128>) -> String {
    let length = seconds.map(|seconds| format!(r#"<BreakDuration duration="{}"/>"#, seconds * 90_000));
    let length = length.unwrap_or_default();
    format!(r#"<SpliceInsert spliceEventId="{id}" outOfNetworkIndicator="{is_out}">{length}</SpliceInsert>"#)
}

fn descriptor(id: i128, type_id: u8, seconds: Option<i128>) -> String {
    let length = seconds.map(|seconds| format!(r#"segmentationDuration="{}""#, seconds * 90_000));
    let length = length.unwrap_or_default();
    format!(r#"<SegmentationDescriptor segmentationEventId="{id}" segmentationTypeId="{type_id}" {length}/>"#)
}
