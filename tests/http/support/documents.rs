//! What origins and ad servers send. Segments are 2 s long, and times are whole seconds.

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;

pub const EVENTS: [&str; 5] = ["start", "firstQuartile", "midpoint", "thirdQuartile", "complete"];
const ON_AIR: i64 = 1_700_000_000;

#[derive(Clone, Copy)]
pub enum Cue {
    /// A start and a length.
    Out(u32, u32),
    In(u32),
}

impl Cue {
    /// An immediate `splice_insert` with event id 77.
    pub fn section(self) -> Vec<u8> {
        let mut command = vec![0, 0, 0, 77, 0x7f];
        match self {
            Self::Out(_, length) => {
                command.extend([0xff, 0xfe]);
                command.extend((length * 90_000).to_be_bytes());
            }
            Self::In(_) => command.push(0x5f),
        }
        command.extend([0; 4]);
        let length = command.len() as u8;
        let head = [0xfc, 0x30, 17 + length, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xf0, length, 5];
        let section = [&head, &command[..], &[0, 0]].concat();
        let shift = |crc: u32, _| (crc << 1) ^ ((crc >> 31) * 0x04c1_1db7);
        let crc =
            section.iter().fold(u32::MAX, |crc, &byte| (0..8).fold(crc ^ (u32::from(byte) << 24), shift));
        [&section[..], &crc.to_be_bytes()].concat()
    }

    fn event(self) -> String {
        let (Self::Out(time, _) | Self::In(time)) = self;
        let binary = BASE64_STANDARD.encode(self.section());
        format!(
            r#"<Event id="{time}" presentationTime="{time}"><Signal xmlns="http://www.scte.org/schemas/35/2016">
            <Binary>{binary}</Binary></Signal></Event>"#
        )
    }
}

/// The wall-clock time of a second of the live stream.
pub fn instant(second: u32) -> String {
    Timestamp::from_second(ON_AIR + i64::from(second)).unwrap().to_string()
}

pub fn mpd(attributes: &str, cues: &[Cue], sets: &str) -> String {
    let events: String = cues.iter().map(|cue| cue.event()).collect();
    let events = match cues {
        [] => events,
        _ => format!(
            r#"<EventStream schemeIdUri="urn:scte:scte35:2014:xml+bin" timescale="1">{events}</EventStream>"#
        ),
    };
    format!(
        r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"
        minBufferTime="PT2S" {attributes}><Period id="p" start="PT0S">{events}{sets}</Period></MPD>"#
    )
}

fn sets(name: &str, seconds: u32) -> String {
    let set = |id, kind, details| {
        format!(
            r#"<AdaptationSet id="{id}" contentType="{kind}" mimeType="{kind}/mp4" startWithSAP="1">
            <SegmentTemplate timescale="1000" initialization="{kind}/init.mp4" media="{kind}/$Number$.m4s">
            <SegmentTimeline><S t="0" d="2000" r="{}"/></SegmentTimeline></SegmentTemplate>
            <Representation id="{name}_{kind}" {details}/></AdaptationSet>"#,
            seconds / 2 - 1
        )
    };
    set(1, "video", r#"bandwidth="90000" codecs="avc1.64001f" width="160" height="90" frameRate="25""#)
        + &set(2, "audio", r#"bandwidth="64000" codecs="mp4a.40.2" audioSamplingRate="48000""#)
}

pub fn clip(name: &str, seconds: u32, cues: &[Cue]) -> String {
    mpd(&format!(r#"type="static" mediaPresentationDuration="PT{seconds}S""#), cues, &sets(name, seconds))
}

/// The short update period keeps the proxy's copy fresh.
pub fn live(edge: u32, cues: &[Cue]) -> String {
    let attributes = format!(
        r#"type="dynamic" availabilityStartTime="{}" publishTime="{}" minimumUpdatePeriod="PT0.4S"
        timeShiftBufferDepth="PT10M" suggestedPresentationDelay="PT6S""#,
        instant(0),
        instant(edge)
    );
    mpd(&attributes, cues, &sets("show", edge))
}

pub fn vast(ads: &str) -> String {
    format!(r#"<VAST xmlns="http://www.iab.com/VAST" version="4.2">{ads}</VAST>"#)
}

pub fn pod(ads: impl IntoIterator<Item = String>) -> String {
    let numbered =
        (1..).zip(ads).map(|(place, ad)| ad.replace("<Ad ", &format!(r#"<Ad sequence="{place}" "#)));
    vast(&numbered.collect::<String>())
}

/// Beacons go to `{site}/beacon?e={name}.{event}`, and errors have their code as the event.
pub fn inline(site: &str, name: &str, media: &str) -> String {
    let beacon = format!("{site}/beacon?e={name}");
    let events =
        EVENTS.map(|event| format!(r#"<Tracking event="{event}">{beacon}.{event}</Tracking>"#)).concat();
    let (delivery, kind) = if media.contains(".mpd") {
        ("streaming", "application/dash+xml")
    } else {
        ("progressive", "video/mp4")
    };
    format!(
        r#"<Ad id="{name}"><InLine><AdSystem>tests</AdSystem><AdTitle>Ad {name}</AdTitle>
        <Impression>{beacon}.impression</Impression><Error>{beacon}.[ERRORCODE]</Error>
        <Creatives><Creative id="creative-{name}"><UniversalAdId idRegistry="ad-id.org">ID-{name}</UniversalAdId>
        <Linear><Duration>00:00:04</Duration><TrackingEvents>{events}</TrackingEvents><MediaFiles>
        <MediaFile delivery="{delivery}" type="{kind}" width="160" height="90"><![CDATA[{media}]]></MediaFile>
        </MediaFiles></Linear></Creative></Creatives></InLine></Ad>"#
    )
}

pub fn wrapper(site: &str, name: &str, tag: &str) -> String {
    format!(
        r#"<Ad id="{name}"><Wrapper><AdSystem>tests</AdSystem><VASTAdTagURI><![CDATA[{tag}]]></VASTAdTagURI>
        <Impression>{site}/beacon?e={name}.impression</Impression>
        <Error>{site}/beacon?e={name}.[ERRORCODE]</Error></Wrapper></Ad>"#
    )
}
