//! A player's view of a live MPD, and the rules that it and its updates must keep.
//!
//! It shares no code with the proxy.

use std::collections::HashSet;

use jiff::{SignedDuration, Timestamp};
use quick_xml::events::Event;
use url::Url;

/// Times are in milliseconds on the MPD's timeline.
#[derive(Clone, Debug, PartialEq)]
pub struct Mpd {
    pub published: Timestamp,
    window: i64,
    pub periods: Vec<Period>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Period {
    pub id: String,
    pub start: i64,
    pub duration: Option<i64>,
    pub tracks: Vec<Track>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Track {
    pub id: String,
    clip: String,
    pub offset: i64,
    pub header: Url,
    pub segments: Vec<Segment>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    pub start: i64,
    pub end: i64,
    pub url: Url,
}

impl Mpd {
    /// Reads an MPD, and fails the test unless it is sound.
    pub fn read(text: &str) -> Self {
        let root = Node::parse(text);
        let mpd = Self {
            published: root.get("publishTime").unwrap().parse().unwrap(),
            window: root.millis("timeShiftBufferDepth").unwrap(),
            periods: Self::periods_of(text),
        };
        if let Err(fault) = mpd.soundness() {
            panic!("{fault}:\n{text}");
        }
        mpd
    }

    /// Judges nothing, so it reads an on-demand MPD too.
    pub fn periods_of(text: &str) -> Vec<Period> {
        let root = Node::parse(text);
        let base = root.base(&"http://relative.invalid".parse().unwrap());
        root.all("Period").map(|period| Period::read(period, &base)).collect()
    }

    fn soundness(&self) -> Result<(), &'static str> {
        let ids: HashSet<_> = self.periods.iter().map(|period| &period.id).collect();
        rule(!ids.is_empty() && ids.len() == self.periods.len(), "Period ids repeat, or there are none")?;
        for (index, period) in self.periods.iter().enumerate() {
            let end = self.periods.get(index + 1).map(|next| next.start);
            rule(period.duration == end.map(|end| end - period.start), "a duration disagrees with a start")?;
            rule(period.tracks.len() == 2, "a Period lacks a track")?;
            for Track { segments, .. } in &period.tracks {
                let due = period.start.max(self.window_start());
                rule(segments.first().is_some_and(|first| first.start <= due), "a track starts late")?;
                rule(segments.is_sorted_by(|a, b| a.end == b.start), "a track has a gap")?;
                // Audio may be short by less than a frame.
                let reached = segments[segments.len() - 1].end + 22;
                rule(end.is_none_or(|end| reached >= end), "a track ends early")?;
            }
        }
        Ok(())
    }

    /// Whether a player that holds `old` may be given this.
    pub fn follows(&self, old: &Self) -> Result<(), &'static str> {
        rule(self.published >= old.published, "publishTime fell")?;
        rule(self.published > old.published || self.periods == old.periods, "a change kept its publishTime")?;
        let has_left = |period: &&Period| {
            period.id != self.periods[0].id
                && period.duration.is_some_and(|duration| period.start + duration <= self.window_start())
        };
        let kept: Vec<_> = old.periods.iter().skip_while(has_left).collect();
        rule(self.periods.len() >= kept.len(), "a Period was withdrawn")?;
        for (new, old) in self.periods.iter().zip(kept) {
            rule((&new.id, new.start) == (&old.id, old.start), "a Period was replaced")?;
            for (track, was) in new.tracks.iter().zip(&old.tracks) {
                let same = (&track.id, &track.clip, track.offset, &track.header)
                    == (&was.id, &was.clip, was.offset, &was.header);
                rule(same, "a track changed")?;
                let mut owed = was.segments.iter().filter(|segment| segment.end > self.window_start());
                rule(
                    owed.all(|segment| track.segments.contains(segment)),
                    "a segment was withdrawn or changed",
                )?;
            }
        }
        Ok(())
    }

    fn window_start(&self) -> i64 {
        self.edge() as i64 * 1000 - self.window
    }

    /// The second that the video reaches.
    pub fn edge(&self) -> u64 {
        let last = self.periods.last().and_then(|period| period.tracks[0].segments.last());
        last.unwrap().end as u64 / 1000
    }

    /// The second at which each Period starts, and the clip that it plays.
    pub fn clips(&self) -> Vec<(u64, &str)> {
        self.periods.iter().map(|period| (period.start as u64 / 1000, period.clip())).collect()
    }

    /// The second at which each ad starts.
    pub fn ad_starts(&self) -> Vec<u64> {
        self.clips().into_iter().filter(|(_, clip)| *clip != "show").map(|(start, _)| start).collect()
    }
}

fn rule(holds: bool, fault: &'static str) -> Result<(), &'static str> {
    holds.then_some(()).ok_or(fault)
}

impl Period {
    fn read(period: &Node, base: &Url) -> Self {
        let (start, base) = (period.millis("start").unwrap(), period.base(base));
        let tracks = period.all("AdaptationSet").map(|set| Track::read(set, start, &base)).collect();
        Self { id: period.get("id").unwrap().into(), start, duration: period.millis("duration"), tracks }
    }

    pub fn clip(&self) -> &str {
        &self.tracks[0].clip
    }
}

impl Track {
    fn read(set: &Node, period_start: i64, base: &Url) -> Self {
        let representation = set.all("Representation").next().unwrap();
        let (id, base) = (representation.get("id").unwrap(), representation.base(&set.base(base)));
        let templates = || representation.all("SegmentTemplate").chain(set.all("SegmentTemplate"));
        let inherited = |name| templates().find_map(|template| template.get(name));
        let number = |name, default| inherited(name).map_or(default, |text| text.parse::<i64>().unwrap());
        let url = |name, index: i64, time: i64| {
            let path = inherited(name).unwrap().replace("$RepresentationID$", id);
            base.join(&path.replace("$Number$", &index.to_string()).replace("$Time$", &time.to_string()))
                .unwrap()
        };
        let (offset, timescale) = (number("presentationTimeOffset", 0), number("timescale", 1));
        let millis = |ticks: i64| period_start + (ticks - offset) * 1000 / timescale;

        let (mut segments, mut time) = (Vec::new(), 0);
        let timeline = templates().find_map(|template| template.all("SegmentTimeline").next()).unwrap();
        for run in timeline.all("S") {
            let [t, d, r] =
                ["t", "d", "r"].map(|name| run.get(name).map(|text| text.parse::<i64>().unwrap()));
            time = t.unwrap_or(time);
            for _ in 0..=r.unwrap_or(0) {
                let url = url("media", number("startNumber", 1) + segments.len() as i64, time);
                segments.push(Segment { start: millis(time), end: millis(time + d.unwrap()), url });
                time += d.unwrap();
            }
        }
        let clip = representation.all("SupplementalProperty").find_map(|property| property.get("value"));
        let clip = clip.unwrap_or("conditioned").into();
        Self { id: id.into(), clip, offset, header: url("initialization", 0, 0), segments }
    }
}

#[derive(Default)]
struct Node {
    name: String,
    attributes: Vec<(String, String)>,
    text: String,
    children: Vec<Node>,
}

impl Node {
    fn parse(text: &str) -> Self {
        let mut reader = quick_xml::Reader::from_str(text);
        reader.config_mut().expand_empty_elements = true;
        let mut open = vec![Self::default()];
        loop {
            match reader.read_event().unwrap() {
                Event::Start(tag) => {
                    let attributes = tag.attributes().map(Result::unwrap);
                    let attributes =
                        attributes.map(|a| (a.key.as_ref().into(), a.value.replace("&amp;", "&")));
                    let name = tag.local_name().as_ref().into();
                    open.push(Self { name, attributes: attributes.collect(), ..Self::default() });
                }
                Event::End(_) => {
                    let closed = open.pop().unwrap();
                    open.last_mut().unwrap().children.push(closed);
                }
                Event::Text(text) => open.last_mut().unwrap().text += &text,
                Event::Eof => return open.remove(0).children.pop().expect("a whole document"),
                _ => {}
            }
        }
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    fn millis(&self, name: &str) -> Option<i64> {
        Some(self.get(name)?.parse::<SignedDuration>().unwrap().as_millis() as i64)
    }

    fn all(&self, name: &'static str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    fn base(&self, outer: &Url) -> Url {
        outer.join(self.all("BaseURL").next().map_or("", |base| base.text.trim())).unwrap()
    }
}
