//! Subtitles in MP4 that say nothing (ISO/IEC 14496-30): WebVTT, and IMSC1's text profile.

use std::ops::Range;

use crate::format::cmaf::write::{boxed, table, tfdt, words};
use crate::format::time::Time;

const TIMESCALE: u32 = 1000;
const IDENTITY: [u32; 9] = [0x1_0000, 0, 0, 0, 0x1_0000, 0, 0, 0, 0x4000_0000];
const IMSC_DOCUMENT: &str = concat!(
    r#"<?xml version="1.0" encoding="UTF-8"?>"#,
    r#"<tt xmlns="http://www.w3.org/ns/ttml" xmlns:ttp="http://www.w3.org/ns/ttml#parameter" "#,
    r#"ttp:profile="http://www.w3.org/ns/ttml/profile/imsc1/text" xml:lang=""><head/><body><div/></body></tt>"#,
);

/// The CMAF header of the WebVTT track.
pub fn header() -> Vec<u8> {
    let entry = boxed(b"wvtt", &[&words(&[0, 1]), &boxed(b"vttC", &[b"WEBVTT"])]);
    track_header(b"text", b"nmhd", &entry)
}

/// A WebVTT fragment of one empty sample, from time zero.
pub fn segment(millis: u32) -> Vec<u8> {
    fragment(&table(b"tfdt", &[0, 0]), millis, &boxed(b"vtte", &[]))
}

pub fn empty_imsc_header() -> Vec<u8> {
    let mime = boxed(b"mime", &[&[0; 4], b"application/ttml+xml;codecs=im1t\0"]);
    // The namespace, then no schema location and no auxiliary types.
    let entry = boxed(b"stpp", &[&words(&[0, 1]), b"http://www.w3.org/ns/ttml\0\0\0", &mime]);
    track_header(b"subt", b"sthd", &entry)
}

/// One empty document that lasts for `span`, in microseconds of media time.
pub fn empty_imsc_segment(span: Range<i64>) -> Vec<u8> {
    let [start, end] = [span.start, span.end].map(|micros| Time::from_micros(micros).as_millis().max(0));
    let millis = (end - start).max(1).try_into().unwrap_or(u32::MAX);
    fragment(&tfdt(start.unsigned_abs()), millis, IMSC_DOCUMENT.as_bytes())
}

fn track_header(handler: &[u8; 4], media_header: &[u8; 4], entry: &[u8]) -> Vec<u8> {
    let none = words(&[0, 0]);
    let tables = [b"stts", b"stsc", b"stco"].map(|name| boxed(name, &[&none])).concat();
    let sizes = boxed(b"stsz", &[&words(&[0; 3])]);
    let stbl = boxed(b"stbl", &[&boxed(b"stsd", &[&words(&[0, 1]), entry]), &tables, &sizes]);
    let dref = boxed(b"dref", &[&words(&[0, 1]), &boxed(b"url ", &[&words(&[1])])]);
    let minf = boxed(b"minf", &[&boxed(media_header, &[&words(&[0])]), &boxed(b"dinf", &[&dref]), &stbl]);
    // The last word is the language `und`.
    let mdhd = boxed(b"mdhd", &[&words(&[0, 0, 0, TIMESCALE, 0, 0x55c4_0000])]);
    let hdlr = boxed(b"hdlr", &[&none, handler, &[0; 13]]);
    let tkhd = boxed(b"tkhd", &[&words(&[7, 0, 0, 1, 0, 0, 0, 0, 0, 0]), &words(&IDENTITY), &none]);
    let trak = boxed(b"trak", &[&tkhd, &boxed(b"mdia", &[&mdhd, &hdlr, &minf])]);
    let clock = words(&[0, 0, 0, TIMESCALE, 0, 0x1_0000, 0x100_0000, 0, 0]);
    let mvhd = boxed(b"mvhd", &[&clock, &words(&IDENTITY), &words(&[0, 0, 0, 0, 0, 0, 2])]);
    let mvex = boxed(b"mvex", &[&boxed(b"trex", &[&words(&[0, 1, 1, 0, 0, 0])])]);
    [boxed(b"ftyp", &[b"iso6", &[0; 4], b"iso6cmfc"]), boxed(b"moov", &[&mvhd, &trak, &mvex])].concat()
}

fn fragment(tfdt: &[u8], millis: u32, sample: &[u8]) -> Vec<u8> {
    let moof = |data_offset: u32| {
        let tfhd = boxed(b"tfhd", &[&words(&[0x2_0000, 1])]);
        let trun = boxed(b"trun", &[&words(&[0x301, 1, data_offset, millis, sample.len() as u32])]);
        let traf = boxed(b"traf", &[&tfhd, tfdt, &trun]);
        boxed(b"moof", &[&boxed(b"mfhd", &[&words(&[0, 1])]), &traf])
    };
    [moof(moof(0).len() as u32 + 8), boxed(b"mdat", &[sample])].concat()
}
