//! Boxes for tests, laid out from the syntax of ISO/IEC 14496-12.

pub use super::write::{boxed, table, tfdt, words};

pub fn video_entry(kind: &[u8; 4], (width, height): (u16, u16), children: &[&[u8]]) -> Vec<u8> {
    boxed(kind, &[&[0; 24], &width.to_be_bytes(), &height.to_be_bytes(), &[0; 50], &children.concat()])
}

pub fn avc_config(profile: u8, level: u8) -> Vec<u8> {
    boxed(b"avcC", &[&[1, profile, 0, level, 0xff, 0xe0, 0]])
}

/// Stereo at 48 kHz.
pub fn aac_entry(bit_rate: u32, specific: &[u8]) -> Vec<u8> {
    let descriptor = |tag, body: &[u8]| [&[tag, 0x80, 0x80, 0x80, body.len() as u8], body].concat();
    let config = [&[0x40, 0x15, 0, 0, 0], &words(&[bit_rate; 2])[..], &descriptor(5, specific)].concat();
    let stream = descriptor(3, &[&[0, 1, 0], &descriptor(4, &config)[..]].concat());
    let fields = words(&[0, 1, 0, 0, 2 << 16 | 16, 0, 48_000 << 16]);
    boxed(b"mp4a", &[&fields, &boxed(b"esds", &[&[0; 4], &stream])])
}

pub fn protection(original: &[u8; 4], scheme: &[u8; 4], kid: u8) -> Vec<u8> {
    let tenc = boxed(b"tenc", &[&[0, 0, 0, 0, 0, 0, 1, 8], &[kid; 16]]);
    let schm = boxed(b"schm", &[&[0; 4], scheme, &[0, 1, 0, 0]]);
    boxed(b"sinf", &[&boxed(b"frma", &[original]), &schm, &boxed(b"schi", &[&tenc])])
}

/// Track 1, whose samples last 40 ticks and are not sync samples, in a movie of 600 ticks a
/// second. Each edit is a duration and a media time.
pub fn header(handler: &[u8; 4], timescale: u32, entries: &[u8], edits: &[(u32, i32)]) -> Vec<u8> {
    let stsd = boxed(b"stsd", &[&words(&[0, 1]), entries]);
    let minf = boxed(b"minf", &[&boxed(b"stbl", &[&stsd])]);
    let hdlr = boxed(b"hdlr", &[&[0; 8], handler, &[0; 13]]);
    let mdia = boxed(b"mdia", &[&table(b"mdhd", &[1 << 24, 0, 0, 0, 0, timescale, 0, 0, 0]), &hdlr, &minf]);
    let rows: Vec<_> = edits.iter().flat_map(|&(duration, time)| [duration, time as u32, 1 << 16]).collect();
    let edts = boxed(b"edts", &[&boxed(b"elst", &[&words(&[0, edits.len() as u32]), &words(&rows)])]);
    let trak = boxed(b"trak", &[&table(b"tkhd", &[0, 0, 0, 1]), &edts, &mdia]);
    let mvex = boxed(b"mvex", &[&table(b"trex", &[0, 1, 1, 40, 0, 0x1_0000])]);
    let moov = boxed(b"moov", &[&table(b"mvhd", &[0, 0, 0, 600]), &trak, &mvex]);
    [boxed(b"ftyp", &[b"cmfc", &[0; 4]]), moov].concat()
}

/// High profile AVC at 1000 ticks a second.
pub fn avc_header(size: (u16, u16), edits: &[(u32, i32)]) -> Vec<u8> {
    header(b"vide", 1000, &video_entry(b"avc1", size, &[&avc_config(100, 31)]), edits)
}

/// A `moof` with one run, given as the words of its `trun`, and an `mdat`.
pub fn chunk(decode_time: u64, trun: &[u32]) -> Vec<u8> {
    let traf = boxed(b"traf", &[&table(b"tfhd", &[0x2_0000, 1]), &tfdt(decode_time), &table(b"trun", trun)]);
    [boxed(b"moof", &[&table(b"mfhd", &[0, 1]), &traf]), boxed(b"mdat", &[&[0; 32]])].concat()
}
