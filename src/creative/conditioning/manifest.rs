//! A conditioned creative's MPD, in the form that DASH-IF IOP Part 5 asks of ad content.
//!
//! Every viewer's MPD repeats this text, so it is short, and holds nothing that need differ
//! between two creatives of one length.

use super::ladder::Ladder;
use super::transcode::{EncodedTrack, EncodedTracks};
use crate::format::xml::Element;

const PROFILES: &str = "urn:mpeg:dash:profile:isoff-live:2011,urn:mpeg:dash:profile:cmaf:2019";
const CHANNEL_COUNT: &str = "urn:mpeg:dash:23003:3:audio_channel_configuration:2011";

pub fn write(ladder: &Ladder, tracks: &EncodedTracks) -> String {
    let mut sets = Vec::new();
    let rates: Vec<_> = ladder.video.iter().map(|rung| ladder.frame_rate_of(rung).to_string()).collect();
    let shapes = ladder.video.iter().map(|rung| rung.sample_aspect_ratio.unwrap_or((1, 1)));
    let shapes: Vec<_> = shapes.map(|(across, down)| format!("{across}:{down}")).collect();
    for (index, (rung, track)) in ladder.video.iter().zip(&tracks.video).enumerate() {
        let (width, height) = rung.even_size();
        let mut set = adaptation_set("video");
        let mut representation =
            representation(track, rung.bandwidth).with("width", width).with("height", height);
        // Rungs that differ in these still share a set, so that a player can switch between them.
        for (name, values) in [("frameRate", &rates), ("sar", &shapes)] {
            let is_common = values.iter().all(|value| *value == values[index]);
            let element = if is_common { &mut set } else { &mut representation };
            element.set(name, &values[index]);
        }
        join(&mut sets, set, track, representation);
    }
    // Content with more channels than any set here takes the first in its codec, so that has the most.
    let mut audio: Vec<_> = ladder.audio.iter().zip(&tracks.audio).collect();
    audio.sort_by_key(|(rendition, _)| std::cmp::Reverse(rendition.channels));
    for (rendition, track) in audio {
        let mut set = adaptation_set("audio").with("audioSamplingRate", rendition.sampling_rate);
        let channels = Element::new("AudioChannelConfiguration").with("schemeIdUri", CHANNEL_COUNT);
        set.push(channels.with("value", rendition.channels));
        join(&mut sets, set, track, representation(track, rendition.bandwidth));
    }
    let mut period =
        Element::new("Period").with("id", 0).with("duration", tracks.duration().unwrap_or_default().to_xs());
    for (id, Set { mut shared, representations, .. }) in sets.into_iter().enumerate() {
        representations.into_iter().for_each(|representation| shared.push(representation));
        period.push(shared.with("id", id));
    }
    let mut mpd = Element::new("MPD")
        .with("xmlns", "urn:mpeg:dash:schema:mpd:2011")
        .with("type", "static")
        .with("profiles", PROFILES)
        .with("minBufferTime", ladder.segment_duration.to_xs());
    mpd.push(period);
    let mut text = String::new();
    mpd.write(&mut text);
    text
}

struct Set<'a> {
    /// The sample entry's name, such as `avc1`.
    format: Option<&'a str>,
    /// The AdaptationSet without its Representations.
    shared: Element,
    representations: Vec<Element>,
}

/// Tracks share a set if they agree on the codec, the timeline and all else that the set states.
fn join<'a>(sets: &mut Vec<Set<'a>>, mut shared: Element, track: &'a EncodedTrack, representation: Element) {
    shared.push(segment_template(track));
    let format = track.codecs.split('.').next();
    match sets.iter_mut().find(|set| set.format == format && set.shared == shared) {
        Some(set) => set.representations.push(representation),
        None => sets.push(Set { format, shared, representations: vec![representation] }),
    }
}

fn adaptation_set(content_type: &str) -> Element {
    Element::new("AdaptationSet")
        .with("contentType", content_type)
        .with("mimeType", format!("{content_type}/mp4"))
        .with("segmentAlignment", true)
        .with("startWithSAP", 1)
}

fn representation(track: &EncodedTrack, bandwidth: u64) -> Element {
    Element::new("Representation")
        .with("id", &track.id)
        .with("codecs", &track.codecs)
        .with("bandwidth", bandwidth)
}

fn segment_template(track: &EncodedTrack) -> Element {
    let mut timeline = Element::new("SegmentTimeline");
    for run in track.segments.chunk_by(PartialEq::eq) {
        let s = if timeline.children.is_empty() { Element::new("S").with("t", 0) } else { Element::new("S") };
        let s = s.with("d", run[0]);
        timeline.push(if run.len() > 1 { s.with("r", run.len() - 1) } else { s });
    }
    let mut template = Element::new("SegmentTemplate")
        .with("timescale", track.timescale)
        .with("initialization", "$RepresentationID$-0.mp4")
        .with("media", "$RepresentationID$-$Number$.m4s");
    template.push(timeline);
    template
}
