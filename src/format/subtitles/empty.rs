//! WebVTT in MP4 that says nothing (ISO/IEC 14496-30, clause 6).

const TIMESCALE: u32 = 1000;
const IDENTITY: [u32; 9] = [0x1_0000, 0, 0, 0, 0x1_0000, 0, 0, 0, 0x4000_0000];

/// The CMAF header of the track.
pub fn header() -> Vec<u8> {
    let entry = boxed(b"wvtt", &[&words(&[0, 1]), &boxed(b"vttC", &[b"WEBVTT"])]);
    let none = words(&[0, 0]);
    let tables = [b"stts", b"stsc", b"stco"].map(|name| boxed(name, &[&none])).concat();
    let sizes = boxed(b"stsz", &[&words(&[0; 3])]);
    let stbl = boxed(b"stbl", &[&boxed(b"stsd", &[&words(&[0, 1]), &entry]), &tables, &sizes]);
    let dref = boxed(b"dref", &[&words(&[0, 1]), &boxed(b"url ", &[&words(&[1])])]);
    let minf = boxed(b"minf", &[&boxed(b"nmhd", &[&words(&[0])]), &boxed(b"dinf", &[&dref]), &stbl]);
    // The last word is the language `und`.
    let mdhd = boxed(b"mdhd", &[&words(&[0, 0, 0, TIMESCALE, 0, 0x55c4_0000])]);
    let hdlr = boxed(b"hdlr", &[&none, b"text", &[0; 13]]);
    let tkhd = boxed(b"tkhd", &[&words(&[7, 0, 0, 1, 0, 0, 0, 0, 0, 0]), &words(&IDENTITY), &none]);
    let trak = boxed(b"trak", &[&tkhd, &boxed(b"mdia", &[&mdhd, &hdlr, &minf])]);
    let clock = words(&[0, 0, 0, TIMESCALE, 0, 0x1_0000, 0x100_0000, 0, 0]);
    let mvhd = boxed(b"mvhd", &[&clock, &words(&IDENTITY), &words(&[0, 0, 0, 0, 0, 0, 2])]);
    let mvex = boxed(b"mvex", &[&boxed(b"trex", &[&words(&[0, 1, 1, 0, 0, 0])])]);
    [boxed(b"ftyp", &[b"iso6", &[0; 4], b"iso6cmfc"]), boxed(b"moov", &[&mvhd, &trak, &mvex])].concat()
}

/// A fragment of one empty sample, from time zero.
pub fn segment(millis: u32) -> Vec<u8> {
    let sample = boxed(b"vtte", &[]);
    let moof = |data_offset: u32| {
        let tfhd = boxed(b"tfhd", &[&words(&[0x2_0000, 1])]);
        let trun = boxed(b"trun", &[&words(&[0x301, 1, data_offset, millis, sample.len() as u32])]);
        let traf = boxed(b"traf", &[&tfhd, &boxed(b"tfdt", &[&words(&[0, 0])]), &trun]);
        boxed(b"moof", &[&boxed(b"mfhd", &[&words(&[0, 1])]), &traf])
    };
    [moof(moof(0).len() as u32 + 8), boxed(b"mdat", &[&sample])].concat()
}

fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

fn boxed(name: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32 + 8).to_be_bytes()[..], &name[..], &body[..]].concat()
}
