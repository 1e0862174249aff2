//! A packager: tracks of known segments, written as on-demand and live MPDs.

use std::fmt::Write;

use base64::Engine;

use super::player::SECOND;
use crate::format::scte35::encode::splice_insert;
use crate::format::time::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Addressing {
    Time,
    Number,
    /// `$Number$` with `@duration`.
    Duration,
    List,
}

#[derive(Clone, Debug)]
pub struct Track {
    pub id: String,
    pub kind: &'static str,
    pub lang: &'static str,
    pub timescale: i128,
    /// The media time at the start of the presentation.
    pub offset: i128,
    /// Each segment's start, and then the last one's end, in ticks from `offset`.
    pub bounds: Vec<i128>,
}

impl Track {
    /// `length` is in nanoseconds.
    pub fn video(timescale: i128, duration: i128, length: i128) -> Self {
        let end = length * timescale / SECOND;
        let bounds = (0..).map(|n| n * duration).take_while(|&t| t < end).chain([end]).collect();
        Self { id: "v".into(), kind: "video", lang: "und", timescale, offset: 0, bounds }
    }

    /// Whole AAC frames, cut at the first one at or after each video segment's start.
    pub fn audio_for(video: &Self, rate: i128, lang: &'static str) -> Self {
        let frames = |t: &i128| (t * rate + video.timescale * 1024 - 1) / (video.timescale * 1024) * 1024;
        let (offset, bounds) =
            (video.offset * rate / video.timescale, video.bounds.iter().map(frames).collect());
        Self { id: format!("a-{lang}"), kind: "audio", lang, timescale: rate, offset, bounds }
    }

    pub fn nanos(&self, ticks: i128) -> i128 {
        (ticks * SECOND + self.timescale / 2) / self.timescale
    }

    /// The segment that a URL of this track names.
    pub fn index_of(&self, url: &str, addressing: Addressing) -> Option<usize> {
        let name: i128 = url
            .strip_prefix(&format!("https://origin.test/c/{}/", self.id))?
            .strip_suffix(".m4s")?
            .parse()
            .ok()?;
        match addressing {
            Addressing::Time => self.bounds.binary_search(&(name - self.offset)).ok(),
            _ => usize::try_from(name - 1).ok().filter(|&index| index + 1 < self.bounds.len()),
        }
    }

    /// The segments that have ended by `until`, and end after `from`.
    pub fn listed(&self, from: i128, until: i128) -> std::ops::Range<usize> {
        let ended_by = |time: i128| self.bounds[1..].partition_point(|&end| self.nanos(end) <= time);
        ended_by(from)..ended_by(until)
    }
}

#[derive(Debug)]
pub struct Origin {
    pub tracks: Vec<Track>,
    pub addressing: Addressing,
    /// The Events of a SCTE-35 stream in milliseconds, and other markup for the Period.
    pub cues: String,
    pub markup: String,
}

impl Origin {
    pub fn new(tracks: Vec<Track>, addressing: Addressing) -> Self {
        Self { tracks, addressing, cues: String::new(), markup: String::new() }
    }

    /// Video in segments of 2 s, and one audio track.
    pub fn plain(seconds: i128, addressing: Addressing) -> Self {
        let video = Track::video(90_000, 180_000, seconds * SECOND);
        let mut audio = Track::audio_for(&video, 48_000, "en");
        if addressing == Addressing::Duration {
            audio.bounds = video.bounds.iter().map(|t| t * 48 / 90).collect();
        }
        Self::new(vec![video, audio], addressing)
    }

    pub fn on_demand(&self, length: i128) -> String {
        let sets: String = self
            .tracks
            .iter()
            .enumerate()
            .map(|(id, track)| self.set(id, track, 0, 0..track.bounds.len() - 1))
            .collect();
        let attributes = format!(r#"type="static" mediaPresentationDuration="{}""#, duration(length));
        document(&attributes, &self.period("p", 0, &self.cues, &sets))
    }

    /// Each track lists what has ended by its own time in `now`. A Period starts at each of `splits`.
    pub fn live(&self, now: &[i128], depth: i128, splits: &[(i128, String)]) -> String {
        let mut periods = String::new();
        let starts: Vec<(i128, &str)> = [(0, self.cues.as_str())]
            .into_iter()
            .chain(splits.iter().map(|(at, cues)| (*at, cues.as_str())))
            .collect();
        for (index, &(start, cues)) in starts.iter().enumerate() {
            let end = starts.get(index + 1).map_or(i128::MAX, |next| next.0);
            let set = |(id, track): (usize, &Track)| {
                let listed = track.listed((now[0] - depth).max(start), now[id.min(now.len() - 1)]);
                let inside = track.bounds.partition_point(|&t| track.nanos(t) < end);
                self.set(id, track, start, listed.start..listed.end.min(inside))
            };
            if end > now[0] - depth {
                let sets: String = self.tracks.iter().enumerate().map(set).collect();
                periods += &self.period(&format!("p{index}"), start, cues, &sets);
            }
        }
        let published = jiff::Timestamp::from_nanosecond(if self.addressing == Addressing::Duration {
            0
        } else {
            now[0]
        })
        .unwrap();
        let anchor =
            r#"type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z" minimumUpdatePeriod="PT30S""#;
        document(
            &format!(r#"{anchor} publishTime="{published}" timeShiftBufferDepth="{}""#, duration(depth)),
            &periods,
        )
    }

    fn period(&self, id: &str, start: i128, cues: &str, sets: &str) -> String {
        let scte35 = r#"<EventStream schemeIdUri="urn:scte:scte35:2014:xml+bin" timescale="1000">"#;
        let cues = if cues.is_empty() { String::new() } else { format!("{scte35}{cues}</EventStream>") };
        format!(r#"<Period id="{id}" start="{}">{cues}{}{sets}</Period>"#, duration(start), self.markup)
    }

    fn set(&self, id: usize, track: &Track, start: i128, listed: std::ops::Range<usize>) -> String {
        let offset = track.offset + (start * track.timescale + SECOND / 2) / SECOND;
        let common = format!(r#"timescale="{}" presentationTimeOffset="{offset}""#, track.timescale);
        let mut timeline = String::from("<SegmentTimeline>");
        for index in listed.clone() {
            let t = if index == listed.start {
                format!(r#" t="{}""#, track.offset + track.bounds[index])
            } else {
                String::new()
            };
            write!(timeline, r#"<S{t} d="{}"/>"#, track.bounds[index + 1] - track.bounds[index]).unwrap();
        }
        timeline += "</SegmentTimeline>";
        let template = |name: &str| {
            format!(
                r#"<SegmentTemplate {common} initialization="$RepresentationID$/init.mp4" media="$RepresentationID$/${name}$.m4s""#
            )
        };
        let info = match self.addressing {
            Addressing::Time => format!("{}>{timeline}</SegmentTemplate>", template("Time")),
            Addressing::Number => format!(
                r#"{} startNumber="{}">{timeline}</SegmentTemplate>"#,
                template("Number"),
                listed.start + 1
            ),
            Addressing::Duration => format!(r#"{} duration="{}"/>"#, template("Number"), track.bounds[1]),
            Addressing::List => {
                let urls: String = listed
                    .clone()
                    .map(|index| format!(r#"<SegmentURL media="{}/{}.m4s"/>"#, track.id, index + 1))
                    .collect();
                format!(
                    r#"<SegmentList {common} startNumber="{}">{timeline}{urls}</SegmentList>"#,
                    listed.start + 1
                )
            }
        };
        let (mime, codecs) = match track.kind {
            "video" => ("video", "avc1.64001f"),
            "audio" => ("audio", "mp4a.40.2"),
            _ => ("application", "wvtt"),
        };
        let size = if track.kind == "video" { r#" width="1280" height="720""# } else { "" };
        let labels = format!(
            r#"id="{id}" contentType="{}" lang="{}" mimeType="{mime}/mp4" codecs="{codecs}"{size}"#,
            track.kind, track.lang
        );
        format!(
            r#"<AdaptationSet {labels}>{info}<Representation id="{}" bandwidth="1000"/></AdaptationSet>"#,
            track.id
        )
    }
}

fn duration(nanos: i128) -> String {
    format!("PT{}.{:09}S", nanos / SECOND, nanos % SECOND)
}

fn document(attributes: &str, periods: &str) -> String {
    let common = r#"xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" minBufferTime="PT2S""#;
    format!("<MPD {common} {attributes}>{periods}</MPD>")
}

/// An Event at `millis` with that content.
pub fn event(millis: i128, attributes: &str, content: &str) -> String {
    format!(r#"<Event presentationTime="{millis}" {attributes}>{content}</Event>"#)
}

fn signal(section: Vec<u8>) -> String {
    let binary = base64::engine::general_purpose::STANDARD.encode(section);
    format!(r#"<Signal xmlns="http://www.scte.org/schemas/35/2016"><Binary>{binary}</Binary></Signal>"#)
}

pub fn cue_out(id: u32, millis: i128, length: Option<i64>) -> String {
    event(millis, "", &signal(splice_insert(id, true, length.map(Time::from_millis))))
}

pub fn cue_in(id: u32, millis: i128) -> String {
    event(millis, "", &signal(splice_insert(id, false, None)))
}
