//! The origin's MPDs, as an ordinary packager would write them: one Period, with a SegmentTimeline.

use std::ops::Range;

use jiff::Timestamp;

use super::clips::{Clip, FRAME_RATE, HEIGHT, Kind, PROGRAMME, SEGMENT_SECONDS, Track, WIDTH};
use super::cues;
use crate::format::time::Time;
use crate::format::xml::Element;

const WINDOW_SECONDS: u64 = 60;
/// Audio segments end a little after video's, and neither may be listed before it ends.
const PACKAGING_DELAY: Time = Time::from_millis(100);

/// The live channel as it stands at `now`.
pub fn live(site: &str, on_air: Timestamp, now: Timestamp) -> Option<Element> {
    let packaged = u64::try_from((Time::between(on_air, now) - PACKAGING_DELAY).as_millis()).ok()?;
    let end = packaged / 1000 / SEGMENT_SECONDS;
    let first = end.saturating_sub(WINDOW_SECONDS / SEGMENT_SECONDS);
    let edge = end * SEGMENT_SECONDS;

    let mut period = period(site, &PROGRAMME).with("start", "PT0S");
    period.push(cues::event_stream(first * SEGMENT_SECONDS, edge));
    add_tracks(&mut period, &PROGRAMME, first..end)?;

    let mut mpd = mpd("dynamic")
        .with("availabilityStartTime", on_air.to_string())
        .with("publishTime", (Time::from_secs(edge as i64) + PACKAGING_DELAY).after(on_air).to_string())
        .with("minimumUpdatePeriod", seconds(SEGMENT_SECONDS))
        .with("timeShiftBufferDepth", seconds(WINDOW_SECONDS))
        .with("suggestedPresentationDelay", seconds(4 * SEGMENT_SECONDS));
    mpd.push(period);
    mpd.push(
        Element::new("UTCTiming")
            .with("schemeIdUri", "urn:mpeg:dash:utc:http-iso:2014")
            .with("value", format!("{site}/time")),
    );
    Some(mpd)
}

/// A clip played `laps` times.
pub fn on_demand(site: &str, clip: &Clip, laps: u64) -> Option<Element> {
    let length = clip.seconds * laps;
    let mut period = period(site, clip).with("duration", seconds(length));
    add_tracks(&mut period, clip, 0..length / SEGMENT_SECONDS)?;
    let mut mpd = mpd("static").with("mediaPresentationDuration", seconds(length));
    mpd.push(period);
    Some(mpd)
}

fn mpd(kind: &str) -> Element {
    Element::new("MPD")
        .with("xmlns", "urn:mpeg:dash:schema:mpd:2011")
        .with("profiles", "urn:mpeg:dash:profile:isoff-live:2011")
        .with("type", kind)
        .with("minBufferTime", seconds(SEGMENT_SECONDS))
}

fn period(site: &str, clip: &Clip) -> Element {
    let mut period = Element::new("Period").with("id", clip.name);
    period.push(Element::new("BaseURL").with_text(format!("{site}/media/{}/", clip.name)));
    period
}

fn add_tracks(period: &mut Element, clip: &Clip, numbers: Range<u64>) -> Option<()> {
    for (id, kind) in (1..).zip(Kind::ALL) {
        let track = clip.track(kind)?;
        let name = kind.name();
        let mut template = Element::new("SegmentTemplate")
            .with("timescale", kind.timescale())
            .with("initialization", format!("{name}/init.mp4"))
            .with("media", format!("{name}/$Number$.m4s"))
            .with("startNumber", numbers.start);
        template.push(timeline(&track, numbers.clone()));

        let mut set = Element::new("AdaptationSet")
            .with("id", id)
            .with("contentType", name)
            .with("mimeType", format!("{name}/mp4"))
            .with("segmentAlignment", true)
            .with("startWithSAP", 1);
        if let Kind::Video = kind {
            set = set.with("maxWidth", WIDTH).with("maxHeight", HEIGHT).with("maxFrameRate", FRAME_RATE);
        }
        set.push(template);
        set.push(representation(kind).with("bandwidth", track.bandwidth()));
        period.push(set);
    }
    Some(())
}

fn representation(kind: Kind) -> Element {
    let element = Element::new("Representation").with("id", kind.name());
    match kind {
        Kind::Video => element
            .with("codecs", "avc1.4d401e")
            .with("width", WIDTH)
            .with("height", HEIGHT)
            .with("frameRate", FRAME_RATE),
        Kind::Audio => {
            let mut element = element.with("codecs", "mp4a.40.2").with("audioSamplingRate", kind.timescale());
            element.push(
                Element::new("AudioChannelConfiguration")
                    .with("schemeIdUri", "urn:mpeg:mpegB:cicp:ChannelConfiguration")
                    .with("value", 1),
            );
            element
        }
    }
}

fn timeline(track: &Track, numbers: Range<u64>) -> Element {
    let mut start = Some(track.start(numbers.start));
    let durations: Vec<u64> = numbers.map(|number| track.start(number + 1) - track.start(number)).collect();
    let mut timeline = Element::new("SegmentTimeline");
    for run in durations.chunk_by(|a, b| a == b) {
        let mut entry = Element::new("S");
        if let Some(start) = start.take() {
            entry.set("t", start);
        }
        entry.set("d", run[0]);
        if run.len() > 1 {
            entry.set("r", run.len() - 1);
        }
        timeline.push(entry);
    }
    timeline
}

fn seconds(count: u64) -> String {
    format!("PT{count}S")
}
