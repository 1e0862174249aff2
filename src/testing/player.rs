//! An MPD as a player works it out (IOP 6.4.2.2), in nanoseconds.

use crate::format::xml::{self, Element};

pub const MS: i128 = 1_000_000;
pub const SECOND: i128 = 1000 * MS;

#[derive(Clone, Debug)]
pub struct Seen {
    pub root: Element,
    pub periods: Vec<SeenPeriod>,
}

#[derive(Clone, Debug)]
pub struct SeenPeriod {
    pub id: String,
    pub start: i128,
    pub end: Option<i128>,
    pub base: String,
    pub tracks: Vec<SeenTrack>,
    pub element: Element,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SeenTrack {
    pub set: String,
    pub id: String,
    pub kind: String,
    /// The merged attributes of its segment information.
    pub info: Element,
    pub explicit: bool,
    pub segments: Vec<SeenSegment>,
    /// Each link's kind, `continuity` or `connectivity`, and its target.
    pub link: Option<(String, String)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SeenSegment {
    pub url: String,
    /// On the MPD timeline.
    pub start: i128,
    pub end: i128,
}

fn nanos(duration: &str) -> i128 {
    let seconds = duration.strip_prefix("PT").unwrap().strip_suffix('S').unwrap();
    let (whole, fraction) = seconds.split_once('.').unwrap_or((seconds, ""));
    format!("{whole}{fraction:0<9}").parse().unwrap()
}

fn number(element: &Element, name: &str) -> Option<i128> {
    element.get(name).map(|text| text.parse().unwrap())
}

pub fn read(text: &str) -> Seen {
    let root = xml::parse(text.as_bytes()).unwrap();
    let period = |element: &Element| {
        let start = nanos(element.get("start").unwrap());
        let end = element.get("duration").map(|duration| start + nanos(duration));
        let base = element.child("BaseURL").map(Element::text).unwrap_or_default();
        let sets = element.all("AdaptationSet");
        let tracks = sets
            .flat_map(|set| {
                set.all("Representation").map(|own| track(set, own, &base, start, end)).collect::<Vec<_>>()
            })
            .collect();
        SeenPeriod {
            id: element.get("id").unwrap().into(),
            start,
            end,
            base,
            tracks,
            element: element.clone(),
        }
    };
    Seen { periods: root.all("Period").map(period).collect(), root }
}

fn track(set: &Element, own: &Element, base: &str, start: i128, end: Option<i128>) -> SeenTrack {
    let mut info = Element::default();
    for level in set.elements().chain(own.elements()).filter(|e| e.name.starts_with("Segment")) {
        level.attributes.iter().for_each(|(name, value)| info.set(name, value));
        info.children.extend(level.children.clone());
    }
    let (timescale, offset) =
        (number(&info, "timescale").unwrap_or(1), number(&info, "presentationTimeOffset").unwrap_or(0));
    let mut spans = Vec::new();
    for s in info.child("SegmentTimeline").iter().flat_map(|timeline| timeline.all("S")) {
        let (d, repeat) = (number(s, "d").unwrap(), number(s, "r").unwrap_or(0));
        assert!(repeat >= 0, "r=-1 is never written");
        let t = number(s, "t").or(spans.last().map(|(t, d)| t + d)).expect("the first S has a @t");
        spans.extend((0..=repeat).map(|n| (t + n * d, d)));
    }
    let explicit = info.child("SegmentTimeline").is_some();
    if let Some(d) = number(&info, "duration").filter(|_| !explicit) {
        // Players read no eptDelta, and round the count up.
        let length = (end.expect("an open Period has a timeline") - start - MS) * timescale / SECOND;
        spans.extend((0..(length + d - 1) / d).map(|n| (offset + n * d, d)));
    }
    let id = own.get("id").unwrap_or_default();
    let urls: Vec<&Element> = info.all("SegmentURL").collect();
    let place = |t: i128| start + ((t - offset) * SECOND + timescale / 2).div_euclid(timescale);
    let segment = |(index, &(t, d)): (usize, &(i128, i128))| {
        let number = number(&info, "startNumber").unwrap_or(1) + index as i128;
        let media = info.get("media").unwrap_or_else(|| urls[index].get("media").unwrap_or_default());
        let media = media
            .replace("$RepresentationID$", id)
            .replace("$Number$", &number.to_string())
            .replace("$Time$", &t.to_string());
        SeenSegment { url: format!("{base}{media}"), start: place(t), end: place(t + d) }
    };
    let link = set.all("SupplementalProperty").find_map(|property| {
        let kind =
            property.get("schemeIdUri")?.strip_prefix("urn:mpeg:dash:period-")?.strip_suffix(":2015")?;
        Some((kind.to_owned(), property.get("value")?.to_owned()))
    });
    let [set_id, kind] = ["id", "contentType"].map(|name| set.get(name).unwrap_or_default().to_owned());
    SeenTrack {
        set: set_id,
        id: id.into(),
        kind,
        explicit,
        // As in dash.js, an `S` with no duration takes a number and `@n` is not read.
        segments: spans.iter().enumerate().filter(|(_, span)| span.1 > 0).map(segment).collect(),
        link,
        info: info.shell(),
    }
}

impl Seen {
    /// Each Period as `name@milliseconds`, where content is named `c` and an ad by its folder.
    pub fn outline(&self) -> String {
        let outline =
            self.periods.iter().map(|period| format!("{}@{}", period.name(), (period.start + MS / 2) / MS));
        outline.collect::<Vec<_>>().join(" ")
    }

    pub fn duration(&self, name: &str) -> Option<i128> {
        self.root.get(name).map(nanos)
    }
}

impl SeenPeriod {
    pub fn name(&self) -> &str {
        self.base.trim_end_matches('/').rsplit('/').next().unwrap()
    }

    pub fn is_content(&self) -> bool {
        self.base.starts_with("https://origin.test/")
    }

    /// Each Event's stream's scheme and its time on the MPD timeline.
    pub fn events(&self) -> Vec<(String, i128)> {
        let of_stream = |stream: &Element| {
            assert_eq!(stream.get("presentationTimeOffset"), None);
            let time = |event: &Element| {
                self.start
                    + number(event, "presentationTime").unwrap_or(0) * SECOND
                        / number(stream, "timescale").unwrap_or(1)
            };
            stream
                .all("Event")
                .map(|event| (stream.get("schemeIdUri").unwrap().to_owned(), time(event)))
                .collect::<Vec<_>>()
        };
        self.element.all("EventStream").flat_map(of_stream).collect()
    }

    /// Panics unless each audio and video track has media from `from` to the Period's end.
    pub fn assert_covered(&self, from: i128) {
        for track in self.tracks.iter().filter(|track| track.kind != "text") {
            let place = format!("Period {}, track {}", self.id, track.id);
            let (first, last) = (track.segments.first().expect(&place), track.segments.last().unwrap());
            // Audio that is short by less than a frame does not shorten an ad.
            let slack = if track.kind == "audio" { 24 * MS } else { MS };
            assert!(first.start <= self.start.max(from) + slack, "{place} starts late");
            assert!(self.end.is_none_or(|end| last.end + slack >= end), "{place} ends early");
            assert!(
                first.end + MS > self.start && self.end.is_none_or(|end| last.start < end + MS),
                "{place} lists a segment outside it"
            );
            assert!(track.segments.windows(2).all(|pair| pair[0].end == pair[1].start), "{place} has a gap");
        }
    }
}
