//! Content of 2 s segments in each way that packagers address and describe it.

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;

use crate::format::hls::read::Segment;
use crate::testing::{Addressing, SECOND, SeenPeriod, Track};

pub const SEGMENT_SECONDS: i128 = 2;
/// The live window, in segments.
const DEPTH: i128 = 10;
const WIDEVINE: &str = r#"<ContentProtection schemeIdUri="urn:uuid:edef8ba9-79d6-4ace-a3c8-27dcd51d21ed">
    <cenc:pssh>AAAAIHBzc2gAAAAA7e+LqXnWSs6jyCfc1R0h7QAAAAA=</cenc:pssh></ContentProtection>"#;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subtitles {
    None,
    Segmented,
    /// One WebVTT file, with its type on the Representation.
    Sidecar,
}

#[derive(Clone, Debug)]
pub struct Programme {
    pub is_live: bool,
    /// `None` for SegmentBase.
    pub addressing: Option<Addressing>,
    pub segments: i128,
    /// The segment that each Period starts on.
    pub periods: Vec<i128>,
    languages: &'static [&'static str],
    subtitles: Subtitles,
    /// The first Period defines the key system, and the rest of the MPD refers to it.
    is_protected: bool,
    /// A second video track depends on the first, and a Preselection names the sets.
    has_references: bool,
    /// The media time at the start, in seconds.
    media_start: i128,
}

impl Programme {
    pub fn pick(random: &mut Rng, is_live: bool, segments: i128) -> Self {
        let ways = [Addressing::Time, Addressing::Number, Addressing::Duration, Addressing::List];
        let addressing = ways.get(random.usize(..if is_live { 4 } else { 5 })).copied();
        let languages: [&[&str]; 3] = [&["en"], &["en", "es"], &["deu", "fr-CA", "fr"]];
        let subtitles = [Subtitles::None, Subtitles::Segmented, Subtitles::Sidecar];
        let subtitles = subtitles[random.usize(..if is_live { 2 } else { 3 })];
        Self {
            is_live,
            addressing,
            segments,
            periods: vec![0],
            languages: languages[random.usize(..3)],
            subtitles: if addressing.is_none() && subtitles == Subtitles::Segmented {
                Subtitles::None
            } else {
                subtitles
            },
            is_protected: random.u8(..3) == 0,
            has_references: random.u8(..4) == 0,
            media_start: if addressing.is_some() && random.bool() { 7200 } else { 0 },
        }
    }

    fn video(&self) -> Track {
        let length = self.segments * SEGMENT_SECONDS * SECOND;
        Track { offset: self.media_start * 90_000, ..Track::video(90_000, SEGMENT_SECONDS * 90_000, length) }
    }

    fn tracks(&self) -> Vec<Track> {
        let video = self.video();
        let mut tracks = vec![video.clone()];
        for lang in self.languages {
            let mut audio = Track::audio_for(&video, 48_000, lang);
            if matches!(self.addressing, None | Some(Addressing::Duration)) {
                audio.bounds = video.bounds.iter().map(|t| t * 48 / 90).collect();
            }
            tracks.push(audio);
        }
        if self.subtitles == Subtitles::Segmented {
            tracks.push(Track { id: "t".into(), kind: "text", lang: "en", ..video });
        }
        tracks
    }

    /// Each file of a SegmentBase title, which is only its index.
    pub fn files(&self) -> Vec<(String, Vec<u8>)> {
        let index = |track: &Track| {
            let count = track.bounds.len() as u32 - 1;
            let mut words = vec![
                32 + 12 * count,
                u32::from_be_bytes(*b"sidx"),
                0,
                1,
                track.timescale as u32,
                0,
                0,
                count,
            ];
            for pair in track.bounds.windows(2) {
                words.extend([1000, (pair[1] - pair[0]) as u32, 0x9000_0000]);
            }
            words.into_iter().flat_map(u32::to_be_bytes).collect()
        };
        let file = |id: &str, track: &Track| (format!("https://origin.test/c/{id}.mp4"), index(track));
        let mut files: Vec<_> = self.tracks().iter().map(|track| file(&track.id, track)).collect();
        files.push(file("v2", &self.video()));
        files
    }

    /// `events` are a time in milliseconds and the rest of an Event. A live MPD lists the segments before `edge`.
    pub fn mpd(&self, events: &[(i128, String)], edge: i128) -> String {
        let seconds = |segments: i128| segments * SEGMENT_SECONDS;
        let mut text = String::from(
            r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" xmlns:cenc="urn:mpeg:cenc:2013" profiles="urn:mpeg:dash:profile:full:2011" minBufferTime="PT2S" "#,
        );
        let listed = if self.is_live { edge - DEPTH..edge } else { 0..self.segments };
        if self.is_live {
            let published = jiff::Timestamp::from_second(seconds(edge) as i64).unwrap();
            text += &format!(
                r#"type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z" publishTime="{published}"
                minimumUpdatePeriod="PT2S" timeShiftBufferDepth="PT{}S">"#,
                seconds(DEPTH)
            );
        } else {
            text += &format!(r#"type="static" mediaPresentationDuration="PT{}S">"#, seconds(self.segments));
        }
        let (tracks, mut defines_key) = (self.tracks(), true);
        for (index, &first) in self.periods.iter().enumerate() {
            let own = first..self.periods.get(index + 1).copied().unwrap_or(i128::MAX / SECOND);
            let shown = own.start.max(listed.start)..own.end.min(listed.end);
            if shown.is_empty() {
                continue;
            }
            write!(text, r#"<Period id="p{index}" start="PT{}S">"#, seconds(first)).unwrap();
            text += r#"<EventStream schemeIdUri="urn:scte:scte35:2013:xml" timescale="1000">"#;
            for (millis, rest) in events.iter().filter(|(millis, _)| own.contains(&(millis / 2000))) {
                write!(
                    text,
                    r#"<Event presentationTime="{}" {rest}</Event>"#,
                    millis - seconds(first) * 1000
                )
                .unwrap();
            }
            text += "</EventStream>";
            for (id, track) in (1..).zip(&tracks) {
                text += &self.set(id, track, first, shown.clone(), std::mem::take(&mut defines_key));
            }
            if self.subtitles == Subtitles::Sidecar {
                text += &format!(
                    r#"<AdaptationSet id="9" contentType="text" lang="en"><Representation id="s" bandwidth="1"
                    mimeType="text/vtt"><BaseURL>p{index}.vtt</BaseURL></Representation></AdaptationSet>"#
                );
            }
            if self.has_references {
                text += r#"<Preselection id="main" preselectionComponents="2" codecs="mp4a.40.2"/>"#;
            }
            text += "</Period>";
        }
        text + "</MPD>"
    }

    fn set(&self, id: usize, track: &Track, first: i128, shown: Range<i128>, defines_key: bool) -> String {
        let (mime, codecs) = match track.kind {
            "video" => ("video", "avc1.64001f"),
            "audio" => ("audio", "mp4a.40.2"),
            _ => ("application", "wvtt"),
        };
        let size = if track.kind == "video" { r#" width="1280" height="720""# } else { "" };
        let mut text = format!(
            r#"<AdaptationSet id="{id}" contentType="{}" lang="{}" mimeType="{mime}/mp4" codecs="{codecs}"{size}>"#,
            track.kind, track.lang
        );
        if self.is_protected && track.kind != "text" {
            let link = if defines_key { r#"refId="key""# } else { r#"ref="key""# };
            text += &format!(
                r#"<ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011" value="cenc" {link}/>{WIDEVINE}"#
            );
        }
        let mut ids = vec![(track.id.as_str(), "")];
        if self.has_references && track.kind == "video" {
            ids.push(("v2", r#"dependencyId="v""#));
        }
        for (id, dependency) in ids {
            let info = self.segment_information(id, track, first, shown.start as usize..shown.end as usize);
            write!(
                text,
                r#"<Representation id="{id}" bandwidth="1000" {dependency}>{info}</Representation>"#
            )
            .unwrap();
        }
        text + "</AdaptationSet>"
    }

    fn segment_information(&self, id: &str, track: &Track, first: i128, shown: Range<usize>) -> String {
        let header = format!(r#"<Initialization sourceURL="{id}/i.mp4"/>"#);
        let Some(addressing) = self.addressing else {
            let last_byte = 31 + 12 * (track.bounds.len() - 1);
            return format!(
                r#"<BaseURL>{id}.mp4</BaseURL><SegmentBase indexRange="0-{last_byte}">{header}</SegmentBase>"#
            );
        };
        let offset = track.offset + first * SEGMENT_SECONDS * track.timescale;
        let times = format!(r#"timescale="{}" presentationTimeOffset="{offset}""#, track.timescale);
        let entry = |index: usize| {
            let (t, end) = (track.bounds[index], track.bounds[index + 1]);
            format!(r#"<S t="{}" d="{}"/>"#, track.offset + t, end - t)
        };
        let timeline =
            format!("<SegmentTimeline>{}</SegmentTimeline>", shown.clone().map(entry).collect::<String>());
        let template = |name| {
            format!(r#"<SegmentTemplate {times} initialization="{id}/i.mp4" media="{id}/${name}$.m4s""#)
        };
        let number = format!(r#"startNumber="{}""#, shown.start + 1);
        match addressing {
            Addressing::Time => format!("{}>{timeline}</SegmentTemplate>", template("Time")),
            Addressing::Number => format!("{} {number}>{timeline}</SegmentTemplate>", template("Number")),
            Addressing::Duration => {
                format!(
                    r#"{} startNumber="{}" duration="{}"/>"#,
                    template("Number"),
                    first + 1,
                    track.bounds[1]
                )
            }
            Addressing::List => {
                let urls: String =
                    shown.map(|index| format!(r#"<SegmentURL media="{id}/{}.m4s"/>"#, index + 1)).collect();
                format!("<SegmentList {times} {number}>{header}{timeline}{urls}</SegmentList>")
            }
        }
    }

    /// The index of a video segment in an HLS playlist, if it is this content's.
    pub fn index_of(&self, segment: &Segment) -> Option<i128> {
        if let Some(fields) = segment.uri.strip_prefix("splice-copy_c_") {
            return Some(fields.split('_').nth(1)?.parse::<i128>().ok()? / (SEGMENT_SECONDS * 1000));
        }
        match (self.addressing, &segment.range) {
            (Some(addressing), _) => {
                self.video().index_of(&segment.uri, addressing).map(|index| index as i128)
            }
            (None, range) => Some((i128::from(range.as_ref()?.start) - 32 - 12 * self.segments) / 1000),
        }
    }

    /// The start and the index of each video segment in a Period of this content.
    pub fn segments_in(&self, period: &SeenPeriod) -> Vec<(i128, i128)> {
        let (seen, length) = (&period.tracks[0], SEGMENT_SECONDS * SECOND);
        let Some(addressing) = self.addressing else {
            let number = |name| seen.info.get(name).map(|text| text.parse::<i128>().unwrap());
            let offset =
                number("presentationTimeOffset").unwrap_or(0) * SECOND / number("timescale").unwrap_or(1);
            assert_eq!(offset % length, 0, "{} starts in mid-segment", period.id);
            let count = (period.end.unwrap() - period.start + length - 1) / length;
            return (0..count).map(|n| (period.start + n * length, offset / length + n)).collect();
        };
        let video = self.video();
        let index = |url: &str| video.index_of(url, addressing).expect(url) as i128;
        seen.segments.iter().map(|segment| (segment.start, index(&segment.url))).collect()
    }
}
