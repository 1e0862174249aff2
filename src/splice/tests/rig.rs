//! One viewer of a live stream, whose every MPD a replica that has just started must reproduce.

use std::fmt::Write;
use std::ops::Range;
use std::time::UNIX_EPOCH;

use jiff::Timestamp;

use super::with_ads;
use crate::testing::{MS, Seen, URL, ad, read};
use crate::{Content, Mode, Stitcher};

pub struct Rig {
    pub stitcher: Stitcher,
}

impl Rig {
    /// Two ads of 4 s, named `a` and `b`, and slate if asked for.
    pub fn new(slate: bool) -> Self {
        let mut stitcher = with_ads(Mode::Auto, &[4000, 4000]);
        stitcher.set_slate(slate.then(|| ad("slate", 4000)));
        Self { stitcher }
    }

    /// The viewer's MPD, or why the refresh was refused. The replica then takes over.
    pub fn refresh(&mut self, mpd: &str, now: Timestamp) -> Result<String, String> {
        let content = Content::parse(mpd.as_bytes(), URL).unwrap();
        self.stitcher
            .refresh(content.clone(), UNIX_EPOCH + now.as_duration().unsigned_abs())
            .map_err(|error| error.to_string())?;
        let text = self.stitcher.mpd().unwrap();
        self.stitcher.hand_over(content);
        assert_eq!(self.stitcher.mpd().unwrap(), text, "a replica differs at {now}");
        Ok(text)
    }

    /// Refreshes in each of `seconds` from 1970, which must all succeed. Returns the last MPD.
    pub fn watch(&mut self, seconds: Range<i64>, origin: impl Fn(i64) -> String) -> Seen {
        let mut last = String::new();
        for now in seconds {
            last =
                self.refresh(&origin(now), second(now)).unwrap_or_else(|error| panic!("at {now}: {error}"));
        }
        read(&last)
    }

    /// Those of `seconds` in which the refresh is refused.
    pub fn refusals(&mut self, seconds: Range<i64>, origin: impl Fn(i64) -> String) -> Vec<i64> {
        seconds.filter(|&now| self.refresh(&origin(now), second(now)).is_err()).collect()
    }

    pub fn seen(&self) -> Seen {
        read(&self.stitcher.mpd().unwrap())
    }
}

pub fn second(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

/// The starts of the 2 s segments that have ended by `now`, in a window of 30 s.
pub fn listed(now: i64) -> Vec<i64> {
    (0..now - 1).step_by(2).filter(|start| start + 32 > now).collect()
}

/// An origin Period, with its times in seconds. Its segments' URLs end in their media times.
#[derive(Clone)]
pub struct Part {
    pub id: i64,
    pub start: i64,
    pub offset: i64,
    pub folder: String,
    pub video: Vec<i64>,
    pub audio: Vec<i64>,
    pub rungs: &'static [&'static str],
    /// Events in milliseconds.
    pub cues: String,
}

impl Part {
    pub fn of(starts: Vec<i64>) -> Self {
        let (folder, cues) = ("c".into(), String::new());
        Self { id: 0, start: 0, offset: 0, folder, video: starts.clone(), audio: starts, rungs: &["v"], cues }
    }

    pub fn in_folder(self, folder: &str) -> Self {
        Self { folder: folder.into(), ..self }
    }

    fn write(&self, text: &mut String) {
        let Self { id, start, offset, folder, cues, .. } = self;
        write!(
            text,
            r#"<Period id="{id}" start="PT{start}S"><BaseURL>/{folder}/</BaseURL>
            <EventStream schemeIdUri="urn:scte:scte35:2014:xml+bin" timescale="1000">{cues}</EventStream>"#
        )
        .unwrap();
        let sets =
            [("video", "avc1.64001f", &self.video, self.rungs), ("audio", "mp4a.40.2", &self.audio, &["a"])];
        for (kind, codecs, starts, ids) in sets {
            let entries: String = starts.iter().map(|t| format!(r#"<S t="{t}" d="2"/>"#)).collect();
            let tracks: String = ids.iter().map(|id| format!(r#"<Representation id="{id}"/>"#)).collect();
            write!(
                text,
                r#"<AdaptationSet contentType="{kind}" mimeType="{kind}/mp4" codecs="{codecs}">
                <SegmentTemplate presentationTimeOffset="{offset}" media="$RepresentationID$-$Time$">
                <SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate>{tracks}</AdaptationSet>"#
            )
            .unwrap();
        }
        text.push_str("</Period>");
    }
}

/// A live MPD that was written at second `now`. Its anchor is in milliseconds from 1970.
pub fn live(anchor: i64, now: i64, parts: &[Part]) -> String {
    let mut text = format!(
        r#"<MPD type="dynamic" availabilityStartTime="{}" publishTime="{}" minimumUpdatePeriod="PT2S"
        timeShiftBufferDepth="PT30S">"#,
        Timestamp::from_millisecond(anchor).unwrap(),
        second(now),
    );
    for part in parts {
        part.write(&mut text);
    }
    text + "</MPD>"
}

/// The channel while nothing is wrong with it.
pub fn plain(now: i64) -> String {
    live(0, now, &[Part::of(listed(now))])
}

/// Each Period's folder, and the seconds for which its first track has segments.
pub fn media(seen: &Seen) -> String {
    let seconds = |nanos: i128| (nanos / MS) as f64 / 1000.0;
    let periods = seen.periods.iter().map(|period| {
        let segments = &period.tracks[0].segments;
        match segments.first().zip(segments.last()) {
            Some((first, last)) => {
                format!("{}:{}-{}", period.name(), seconds(first.start), seconds(last.end))
            }
            None => format!("{}:none", period.name()),
        }
    });
    periods.collect::<Vec<_>>().join(" ")
}
