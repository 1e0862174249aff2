use super::build::*;
use super::index::Reference;
use super::*;
use crate::format::time::{Ticks, Time};

const HD: (u16, u16) = (1280, 720);

fn video(kind: &[u8; 4], size: (u16, u16), children: &[&[u8]]) -> Header {
    Header::parse(&header(b"vide", 1000, &video_entry(kind, size, children), &[])).unwrap()
}

fn audio(bit_rate: u32, specific: &[u8]) -> Header {
    Header::parse(&header(b"soun", 48_000, &aac_entry(bit_rate, specific), &[])).unwrap()
}

fn edited(edits: &[(u32, i32)]) -> Header {
    Header::parse(&avc_header(HD, edits)).unwrap()
}

#[test]
fn a_header_is_read_whatever_follows_it() {
    let bytes = [avc_header(HD, &[(300, -1), (0, 80)]), words(&[9999]), b"sidx".into()].concat();
    let header = Header::parse(&bytes).unwrap();
    assert_eq!((header.handler, header.timescale.get()), (FourCc(*b"vide"), 1000));
    assert_eq!(header.sample_entry.media, Media::Video { width: 1280, height: 720 });
    assert_eq!(header.edit_offset, Ticks(500 - 80));
    assert_eq!(audio(1, &[0x11, 0x90]).sample_entry.media, Media::Audio { channels: 2, sample_rate: 48_000 });
}

#[test]
fn what_is_not_a_header_says_why() {
    let error = |bytes: &[u8]| Header::parse(bytes).unwrap_err().to_string();
    assert_eq!(error(b"<html><body>Not found</body></html>"), "the data has no moov box");
    assert_eq!(error(&avc_header(HD, &[])[..100]), "the moov box is cut off");
    assert_eq!(error(&boxed(b"moov", &[])), "the moov box has no trak box");
    assert_eq!(error(&header(b"vide", 0, &[], &[])), "the mdhd box has a timescale of 0");
}

#[test]
fn the_format_is_seen_through_encryption_and_restriction() {
    let scheme = |kind, name: &[u8; 4]| boxed(kind, &[&[0; 4], name, &[0; 4]]);
    let rinf =
        boxed(b"rinf", &[&boxed(b"frma", &[b"avc1"]), &scheme(b"schm", b"podv"), &scheme(b"csch", b"erpv")]);
    let config = avc_config(100, 31);
    let clear_lead = video_entry(b"avc1", HD, &[&config]);
    let protected = video_entry(b"encv", HD, &[&config, &rinf, &protection(b"resv", b"cbcs", 7)]);
    let header = Header::parse(&header(b"vide", 1000, &[clear_lead, protected].concat(), &[])).unwrap();
    let encryption = header.sample_entry.encryption.unwrap();
    assert_eq!((encryption.scheme, encryption.default_kid), (FourCc(*b"cbcs"), Some([7; 16])));
    assert_eq!(header.codecs().unwrap(), "resv.podv+erpv.avc1.64001f");
}

#[test]
fn codec_strings() {
    let of = |entry, kind, config: &[u8]| video(entry, HD, &[&boxed(kind, &[config])]).codecs();
    // The two examples of ISO/IEC 14496-15, annex E.3.
    let main = [1, 0x01, 0x60, 0, 0, 0, 0xb0, 0, 0, 0, 0, 0, 93];
    assert_eq!(of(b"hev1", b"hvcC", &main).unwrap(), "hev1.1.6.L93.B0");
    let other = [1, 0x64, 0x82, 0, 0, 0, 0xb0, 0x23, 0, 0, 0, 0, 120];
    assert_eq!(of(b"hev1", b"hvcC", &other).unwrap(), "hev1.A4.41.H120.B0.23");
    assert_eq!(of(b"av01", b"av1C", &[0x81, 0x04, 0x4c, 0]).unwrap(), "av01.0.04M.10");
    assert_eq!(of(b"vp09", b"vpcC", &[1, 0, 0, 0, 2, 10, 0xa2]).unwrap(), "vp09.02.10.10");
    assert_eq!(of(b"avc1", b"avcC", &[1, 100]), None);
    assert_eq!(audio(1, &[0x11, 0x90]).codecs().unwrap(), "mp4a.40.2");
    assert_eq!(audio(1, &[0xf9, 0x46]).codecs().unwrap(), "mp4a.40.42");
}

#[test]
fn the_rungs_of_a_ladder_are_one_family() {
    let top = edited(&[]).family();
    let low = avc_config(100, 21);
    assert_eq!(video(b"avc1", (426, 240), &[&low, &table(b"btrt", &[0, 9, 9])]).family(), top);
    assert_eq!(video(b"avc1", (1440, 1080), &[&table(b"pasp", &[4, 3]), &low]).family(), top);
    assert_eq!(audio(64_000, &[0x11, 0x90]).family(), audio(128_000, &[0x11, 0x90]).family());
}

#[test]
fn what_needs_a_new_decoder_is_a_new_family() {
    let config = avc_config(100, 31);
    let encrypted = |scheme, kid| video(b"encv", HD, &[&config, &protection(b"avc1", scheme, kid)]);
    let headers = [
        edited(&[]),
        edited(&[(0, 80)]),
        Header::parse(&header(b"vide", 90_000, &video_entry(b"avc1", HD, &[&config]), &[])).unwrap(),
        video(b"avc3", HD, &[&config]),
        video(b"avc1", (640, 480), &[&config]),
        video(b"avc1", HD, &[&avc_config(77, 31)]),
        video(b"avc1", HD, &[&config, &boxed(b"colr", &[b"nclx", &[0, 9, 0, 16, 0, 9, 0]])]),
        encrypted(b"cenc", 1),
        encrypted(b"cenc", 2),
        encrypted(b"cbcs", 1),
        audio(1, &[0x11, 0x90]),
        audio(1, &[0x11, 0x88]),
    ];
    let families: std::collections::HashSet<_> = headers.iter().map(Header::family).collect();
    assert_eq!(families.len(), headers.len());
}

#[test]
fn a_family_does_not_change_between_releases() {
    assert_eq!(edited(&[]).family(), 0x8549_f546_6a0e_91f3);
}

#[test]
fn an_index_gives_ranges_in_the_file() {
    let references = [2, 500, 2000, 0x9000_0000, 700, 1000, 0];
    for head in [&[0, 1, 1000, 80, 10][..], &[1 << 24, 1, 1000, 0, 80, 0, 10]] {
        let bytes = [boxed(b"free", &[]), table(b"sidx", &[head, &references].concat())].concat();
        let index = SegmentIndex::parse(&[&bytes[..], b"\0\0\x10\0moof"].concat(), 800).unwrap();
        let first = 800 + bytes.len() as u64 + 10;
        assert_eq!((index.timescale.get(), index.earliest_presentation_time), (1000, Ticks(80)));
        let expected = [
            Reference { bytes: first..first + 500, duration: Ticks(2000), starts_with_sap: true },
            Reference { bytes: first + 500..first + 1200, duration: Ticks(1000), starts_with_sap: false },
        ];
        assert_eq!(index.references, expected);
        assert!(matches!(SegmentIndex::parse(&bytes, u64::MAX), Err(CmafError::Invalid(..))));
    }
    let nested = table(b"sidx", &[0, 1, 1000, 0, 0, 1, 0x8000_0100, 2000, 0]);
    assert_eq!(SegmentIndex::parse(&nested, 0), Err(CmafError::HierarchicalIndex));
}

/// A version 0 `sidx` at 1000 ticks a second. Each reference is a size, with its type, and a duration.
fn sidx(first_offset: u32, references: &[(u32, u32)]) -> Vec<u8> {
    let rows: Vec<u32> = references.iter().flat_map(|&(size, duration)| [size, duration, 0]).collect();
    table(b"sidx", &[&[0, 1, 1000, 0, first_offset, references.len() as u32], &rows[..]].concat())
}

const FURTHER: u32 = 1 << 31;

/// The first byte and the duration of each subsegment.
fn read_index(file: &[u8], place: IndexPlace) -> Result<Vec<(u64, i64)>, CmafError> {
    let mut reader = IndexReader::new(file, 0, place)?;
    while let Some(range) = reader.wanted().pop() {
        let within = |offset: u64| file.len().min(offset as usize);
        reader.supply(&range, &file[within(range.start)..within(range.end)])?;
    }
    Ok(reader.finish()?.references.iter().map(|one| (one.bytes.start, one.duration.0 as i64)).collect())
}

#[test]
fn trees_and_chains_of_indexes_are_read_in_order() {
    // A box is 32 bytes, and 12 for each reference.
    let media = |length| vec![0; length];
    let (first, second) = (sidx(0, &[(100, 1), (200, 2)]), sidx(0, &[(300, 3)]));
    let root = sidx(0, &[(FURTHER | 356, 3), (FURTHER | 344, 3)]);
    let tree = [root, first, media(300), second.clone(), media(300)].concat();
    assert_eq!(read_index(&tree, IndexPlace::WithMedia).unwrap(), [(112, 1), (212, 2), (456, 3)]);

    let links = [sidx(0, &[(100, 1), (FURTHER | 600, 5)]), sidx(0, &[(200, 2), (FURTHER | 344, 3)])];
    let chain = [&links[0][..], &media(100), &links[1], &media(200), &second, &media(300)].concat();
    assert_eq!(read_index(&chain, IndexPlace::WithMedia).unwrap(), [(56, 1), (212, 2), (456, 3)]);

    let root = sidx(700, &[(FURTHER | 56, 3), (FURTHER | 44, 3)]);
    let own_file = [root, sidx(700, &[(100, 1), (200, 2)]), sidx(1000, &[(300, 3)])].concat();
    assert_eq!(read_index(&own_file, IndexPlace::OwnFile).unwrap(), [(700, 1), (800, 2), (1000, 3)]);

    let long = [sidx(0, &[(FURTHER | 99_000, 500)]), sidx(0, &[(10, 1); 500])].concat();
    assert_eq!(read_index(&long, IndexPlace::WithMedia).unwrap()[499], (44 + 6032 + 4990, 1));
}

#[test]
fn an_index_that_leads_nowhere_or_on_and_on_is_refused() {
    let link = sidx(0, &[(FURTHER | 44, 1)]);
    let read = |file: &[u8]| read_index(file, IndexPlace::WithMedia).unwrap_err().to_string();
    assert_eq!(read(&link), "the data has no sidx box");
    assert_eq!(read(&link.repeat(2)[..80]), "the sidx box is cut off");
    assert!(read(&link.repeat(5000)).contains("more boxes or subsegments"));
    assert!(read(&[link, table(b"sidx", &[0, 1, 25, 0, 0, 0])].concat()).contains("another timescale"));
}

#[test]
fn the_earliest_sample_need_not_be_the_first() {
    // Version 1, first_sample_flags, and composition offsets of 40 and -20.
    let first = chunk(1000, &[1 << 24 | 0x804, 2, 0, 40, -20_i32 as u32]);
    let second = chunk(1080, &[0x100, 2, 30, 50]);
    let bytes = [first, second.clone()].concat();
    let segment = Segment::parse(&bytes[..bytes.len() - 5], &edited(&[(0, 15)])).unwrap();
    assert_eq!(segment.base_decode_time, Ticks(1000));
    assert_eq!(segment.earliest_presentation_time, Ticks(1040 - 20 - 15));
    assert_eq!(segment.duration, Ticks(160));
    assert!(segment.starts_with_sync_sample);
    assert!(!Segment::parse(&second, &edited(&[])).unwrap().starts_with_sync_sample);
    assert_eq!(Segment::parse(&second[..20], &edited(&[])), Err(CmafError::CutOff(FourCc(*b"moof"))));
}

#[test]
fn a_huge_sample_count_costs_nothing() {
    let parse = |flags| Segment::parse(&chunk(0, &[flags, u32::MAX]), &edited(&[]));
    assert_eq!(parse(0).unwrap().duration, Ticks(40).times(u32::MAX.into()));
    assert_eq!(parse(0x100), Err(CmafError::CutOff(FourCc(*b"trun"))));
}

#[test]
fn events_are_timed_by_their_version() {
    let relative = boxed(b"emsg", &[&[0; 4], b"urn:a\0v\0", &words(&[10, 5, u32::MAX, 7]), b"one"]);
    let absolute = boxed(b"emsg", &[&words(&[1 << 24, 90_000, 0, 270_000, 45_000, 8]), b"urn:b\0\0two"]);
    let damaged = boxed(b"emsg", &[&[0; 4], b"urn:c"]);
    let bytes = [absolute, damaged, chunk(1000, &[0, 25]), relative, chunk(2000, &[0, 25])].concat();
    let events = Segment::parse(&bytes, &edited(&[(0, 100)])).unwrap().events;
    let read: Vec<_> = events
        .iter()
        .map(|e| (&*e.scheme_id_uri, &*e.value, e.id, e.presentation_time, e.duration, &*e.message_data))
        .collect();
    let expected = [
        ("urn:b", "", 8, Time::from_secs(3), Some(Ticks(45_000)), &b"two"[..]),
        ("urn:a", "v", 7, Time::from_millis(2000 - 100 + 500), None, b"one"),
    ];
    assert_eq!(read, expected);
}
