//! The benchmarks' documents: a live channel of six video rungs, two languages and subtitles.

use std::fmt::Write;
use std::ops::Range;

const RUNGS: [(u32, u32, u32); 6] = [
    (416, 234, 300),
    (640, 360, 700),
    (768, 432, 1200),
    (960, 540, 2200),
    (1280, 720, 3800),
    (1920, 1080, 6500),
];

/// Where a 2 s segment's AAC begins: on the first whole frame at or after its video.
fn audio_start(segment: u64) -> u64 {
    (segment * 96_000).div_ceil(1024) * 1024
}

fn template(timescale: u32, segments: &Range<u64>, start: impl Fn(u64) -> u64) -> String {
    let mut runs: Vec<(u64, u64)> = Vec::new();
    for segment in segments.clone() {
        let d = start(segment + 1) - start(segment);
        match runs.last_mut() {
            Some(last) if last.0 == d => last.1 += 1,
            _ => runs.push((d, 0)),
        }
    }
    let urls = r#"initialization="$RepresentationID$/init.mp4" media="$RepresentationID$/$Time$.m4s""#;
    let mut text = format!(r#"<SegmentTemplate timescale="{timescale}" {urls}><SegmentTimeline>"#);
    for (index, (d, repeats)) in runs.into_iter().enumerate() {
        let t = if index == 0 { format!(r#" t="{}""#, start(segments.start)) } else { String::new() };
        let r = if repeats > 0 { format!(r#" r="{repeats}""#) } else { String::new() };
        let _ = write!(text, r#"<S{t} d="{d}"{r}/>"#);
    }
    text + "</SegmentTimeline></SegmentTemplate>"
}

fn sets(segments: &Range<u64>, languages: &[&str]) -> String {
    let rung = |(width, height, kbps)| {
        format!(
            r#"<Representation id="v{height}" bandwidth="{kbps}000" width="{width}" height="{height}" codecs="avc1.640028"/>"#
        )
    };
    let video = r#"<AdaptationSet id="1" contentType="video" mimeType="video/mp4" frameRate="25" segmentAlignment="true" startWithSAP="1">"#;
    let mut text = format!(
        "{video}{}{}</AdaptationSet>",
        template(90_000, segments, |n| n * 180_000),
        RUNGS.map(rung).concat()
    );
    for (id, lang) in (2..).zip(languages) {
        let set = format!(
            r#"<AdaptationSet id="{id}" contentType="audio" mimeType="audio/mp4" lang="{lang}" startWithSAP="1">"#
        );
        let track = format!(
            r#"<Representation id="a-{lang}" bandwidth="128000" audioSamplingRate="48000" codecs="mp4a.40.2"/>"#
        );
        let _ = write!(text, "{set}{}{track}</AdaptationSet>", template(48_000, segments, audio_start));
    }
    text
}

const HEAD: &str = r#"<?xml version="1.0"?><MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" minBufferTime="PT2S""#;

/// The one Period of the content. All times are in seconds from its start.
fn period(listed: &Range<u64>, breaks: impl Iterator<Item = Range<u64>>) -> String {
    let mut events = String::new();
    for Range { start, end } in breaks {
        let (id, ticks) = (start % 1_000_000_000, (end - start) * 90_000);
        let insert = format!(
            r#"<SpliceInsert spliceEventId="{id}" outOfNetworkIndicator="true"><BreakDuration autoReturn="true" duration="{ticks}"/></SpliceInsert>"#
        );
        let section = format!(
            r#"<SpliceInfoSection xmlns="http://www.scte.org/schemas/35/2016">{insert}</SpliceInfoSection>"#
        );
        let _ = write!(
            events,
            r#"<Event id="{id}" presentationTime="{start}" duration="{}">{section}</Event>"#,
            end - start
        );
    }
    let segments = listed.start / 2..listed.end / 2;
    format!(
        concat!(
            r#"<Period id="1" start="PT0S"><EventStream schemeIdUri="urn:scte:scte35:2013:xml" timescale="1">{events}</EventStream>{sets}"#,
            r#"<AdaptationSet id="4" contentType="text" mimeType="application/mp4" lang="en">{text}<Representation id="t-en" bandwidth="2000" codecs="wvtt"/></AdaptationSet>"#,
            "</Period>"
        ),
        events = events,
        sets = sets(&segments, &["en", "es"]),
        text = template(1000, &segments, |n| n * 2000),
    )
}

/// `window` and each of `breaks` are in seconds from 1970.
pub fn live(window: Range<u64>, breaks: impl Iterator<Item = Range<u64>>) -> String {
    let published = jiff::Timestamp::from_second((window.end / 2 * 2).cast_signed()).unwrap_or_default();
    let (depth, period) = (window.end - window.start, period(&window, breaks));
    format!(
        r#"{HEAD} type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z" publishTime="{published}" minimumUpdatePeriod="PT2S" timeShiftBufferDepth="PT{depth}S">{period}</MPD>"#
    )
}

/// Two hours on demand, with eight breaks of 32 s.
#[allow(dead_code, reason = "only the load benchmark has titles")]
pub fn title() -> String {
    let period = period(&(0..7200), (1..=8).map(|index| 800 * index..800 * index + 32));
    format!(r#"{HEAD} type="static" mediaPresentationDuration="PT7200S">{period}</MPD>"#)
}

/// Ten minutes on demand, with one break of 60 s.
#[allow(dead_code, reason = "only the load benchmark has titles")]
pub fn film() -> String {
    let period = period(&(0..600), std::iter::once(100..160));
    format!(r#"{HEAD} type="static" mediaPresentationDuration="PT600S">{period}</MPD>"#)
}

/// 16 s on the channel's ladder, in one language.
pub fn ad() -> String {
    ad_of(16)
}

pub fn ad_of(seconds: u64) -> String {
    format!(
        r#"{HEAD} type="static" mediaPresentationDuration="PT{seconds}S"><Period>{}</Period></MPD>"#,
        sets(&(0..seconds / 2), &["und"])
    )
}
