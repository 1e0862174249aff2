//! A quick, repeatable run of each target, on mutations of a few small documents.

use crate::testing::Edit;
use std::panic::catch_unwind;

use fastrand::Rng;

use crate::format::cmaf::build;
use crate::format::scte35::encode;
use crate::format::time::Time;

const MPD: &str = r#"<?xml version="1.0"?><MPD xmlns:s="urn:s" type="static" mediaPresentationDuration="PT20S">
<BaseURL>media/</BaseURL><!-- note --><Period id="a" start="PT0S" duration="PT12S">
<EventStream schemeIdUri="urn:scte:scte35:2013:xml" timescale="10"><Event presentationTime="40" duration="40">
<s:SpliceInfoSection><s:SpliceInsert spliceEventId="1" outOfNetworkIndicator="true"/></s:SpliceInfoSection></Event></EventStream>
<AdaptationSet id="1" mimeType="video/mp4" codecs="avc1.64001f"><Label><![CDATA[a<b]]>&amp;&#233;</Label>
<SegmentTemplate timescale="1000" presentationTimeOffset="500" initialization="i" media="$Number%03d$" startNumber="7">
<SegmentTimeline><S t="500" d="2000" r="2"/><S n="20" d="1000" r="-1"/></SegmentTimeline></SegmentTemplate>
<Representation id="v" bandwidth="9"/></AdaptationSet><AdaptationSet id="2" mimeType="audio/mp4" codecs="mp4a.40.2">
<Representation id="s"><SegmentTemplate timescale="48" duration="96" eptDelta="-1" endNumber="9" media="s$Number$"/>
</Representation></AdaptationSet></Period><Period id="b"><AdaptationSet id="1" mimeType="video/mp4" codecs="avc1.64001f">
<SupplementalProperty schemeIdUri="urn:mpeg:dash:period-continuity:2015" value="a"/><Representation id="v">
<SegmentList duration="4"><SegmentURL mediaRange="1-5"/><SegmentURL media="2"/></SegmentList></Representation>
<Representation id="w"><SegmentBase indexRange="10-50"/></Representation></AdaptationSet></Period></MPD>"#;

const CUE: &str = r#"<SpliceInfoSection ptsAdjustment="5"><TimeSignal><SpliceTime ptsTime="9"/></TimeSignal>
<SegmentationDescriptor segmentationEventId="1" segmentationTypeId="52" segmentationDuration="90000">
<SegmentationUpid segmentationUpidType="12" formatIdentifier="7">3a613a62</SegmentationUpid>
<SegmentationUpid segmentationUpidType="9">text</SegmentationUpid></SegmentationDescriptor></SpliceInfoSection>"#;

const VAST: &str = r#"<VAST version="4.1"><Ad sequence="1"><InLine><Impression>https://a.example/i</Impression>
<Creatives><Creative><Linear skipoffset="25%"><Duration>00:00:15.500</Duration><TrackingEvents>
<Tracking event="progress" offset="00:00:05">https://a.example/p</Tracking></TrackingEvents><MediaFiles>
<MediaFile type="video/mp4" width="640" height="360" bitrate="900">https://a.example/a.mp4</MediaFile></MediaFiles>
</Linear></Creative></Creatives></InLine></Ad><Ad><Wrapper>
<VASTAdTagURI><![CDATA[https://a.example/?c=[CACHEBUSTING]&t=%5BTIMESTAMP%5D]]></VASTAdTagURI></Wrapper></Ad></VAST>"#;

const VMAP: &str = r##"<VMAP version="1.0"><AdBreak timeOffset="00:10:00" repeatAfter="00:05:00" breakType="linear">
<AdSource><AdTagURI>https://a.example/v</AdTagURI></AdSource></AdBreak><AdBreak timeOffset="#1"/>
<AdBreak timeOffset="50%"><AdSource><VASTAdData><VAST/></VASTAdData></AdSource></AdBreak></VMAP>"##;

/// Values at the edges of the integer types, as text and as fields.
const EDGES: [&[u8]; 10] = [
    b"0",
    b"-1",
    b"4294967295",
    b"9223372036854775807",
    b"18446744073709551615",
    b"0.000000001",
    b"\0\0\0\0",
    b"\0\0\0\x01",
    b"\x7f\xff\xff\xff",
    b"\xff\xff\xff\xff",
];

fn mutate(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let at = rng.usize(..bytes.len());
    let end = (at + rng.usize(1..24)).min(bytes.len());
    let edge = EDGES[rng.usize(..EDGES.len())];
    match rng.u8(..8) {
        0 => bytes[at] ^= 1 << rng.u8(..8),
        1 => bytes[at] = rng.u8(..),
        2 => drop(bytes.drain(at + 1..end)),
        3 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
        4 => bytes[at..].iter_mut().zip(edge).for_each(|(byte, new)| *byte = *new),
        // A changed number leaves XML well-formed, so it reaches the arithmetic.
        _ => {
            let start = at + bytes[at..].iter().take_while(|byte| !byte.is_ascii_digit()).count();
            let length = bytes[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            bytes.splice(start..start + length, EDGES[rng.usize(..6)].iter().copied());
        }
    }
}

fn run(target: fn(&[u8]), rounds: usize, seeds: &[&[u8]]) {
    let mut rng = Rng::with_seed(1);
    for seed in seeds.iter().cycle().take(rounds) {
        let mut input = seed.to_vec();
        for _ in 0..rng.u8(1..5) {
            mutate(&mut input, &mut rng);
        }
        assert!(catch_unwind(|| target(&input)).is_ok(), "on b\"{}\"", input.escape_ascii());
    }
}

#[test]
fn xml() {
    run(super::xml, 1000, &[MPD.as_bytes(), VAST.as_bytes()]);
}

#[test]
fn scte35() {
    let insert = encode::splice_insert(1, true, Some(Time::from_secs(30)));
    let descriptor =
        b"\x02\x1fCUEI\0\0\0\x09\x7f\xd6\0\0\x29\x32\xe0\x0d\x09\x0c\x07ACME:a:\x34\x01\x02\x03\x04";
    let signal = encode::section(0x06, b"\xfe\0\0\0\x09", descriptor);
    run(super::scte35, 6000, &[&insert, &signal, CUE.as_bytes()]);
}

#[test]
fn boxes() {
    let index = build::table(b"sidx", &[0, 1, 1000, 0, 0, 1, 100, 2000, 0]);
    let event = build::boxed(b"emsg", &[&[0; 4], b"urn:a\0\0", &build::words(&[10, 5, 20, 7])]);
    let rest = [index, event, build::chunk(9, &[0x904, 2, 0, 40, 80, 40, 0])].concat();
    let protection = build::protection(b"avc1", b"cenc", 1);
    let video = build::video_entry(b"encv", (16, 9), &[&build::avc_config(100, 31), &protection]);
    let [video, audio] =
        [(b"vide", video), (b"soun", build::aac_entry(1, &[0x11, 0x90]))].map(|(handler, entry)| {
            [build::header(handler, 1000, &entry, &[(5, -1), (0, 80)]), rest.clone()].concat()
        });
    let vectors = build::table(b"senc", &[2, 2, 1, 1, 0, 0, 0]);
    let groups = build::table(b"sbgp", &[0, 0, 1, 2, 1]);
    let trun = build::table(b"trun", &[0x201, 2, 0, 4, 4]);
    let traf =
        build::boxed(b"traf", &[&build::table(b"tfhd", &[0, 1]), &build::tfdt(0), &trun, &groups, &vectors]);
    let encrypted =
        [audio.clone(), build::boxed(b"moof", &[&build::table(b"mfhd", &[0, 1]), &traf])].concat();
    run(super::boxes, 20_000, &[&video, &audio, &encrypted]);
}

#[test]
fn vast() {
    run(super::vast, 2000, &[VAST.as_bytes(), VMAP.as_bytes()]);
}

#[test]
fn check() {
    run(super::check, 1000, &[MPD.as_bytes(), MPD.edit("static", "dynamic").as_bytes()]);
    let playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:4\n#EXT-X-DISCONTINUITY-SEQUENCE:1\n\
        #EXT-X-SKIP:SKIPPED-SEGMENTS=0\n#EXT-X-DATERANGE:ID=\"a\",START-DATE=\"2026-01-01T00:00:00Z\",DURATION=4\n\
        #EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:00Z\n#EXTINF:2,\n#EXT-X-BYTERANGE:5@6\na\n\
        #EXT-X-DISCONTINUITY\n#EXTINF:2,\n#EXT-X-BYTERANGE:7\na\n";
    run(super::check, 2000, &[playlist.as_bytes()]);
}

#[test]
fn stitch() {
    let live =
        r#"type="dynamic" availabilityStartTime="2026-01-01T00:00:00Z" publishTime="2026-01-01T00:00:15Z""#;
    run(super::stitch, 400, &[MPD.as_bytes(), MPD.edit(r#"type="static""#, live).as_bytes()]);
}
