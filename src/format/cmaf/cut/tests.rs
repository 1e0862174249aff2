use super::*;
use crate::format::cmaf::build::{aac_entry, avc_header, header};
use crate::format::cmaf::{Segment, samples};
use crate::testing::{RAW_KEY, Workshop};

const MS: i64 = 1000;
const NON_SYNC: u32 = 0x1_0000;

/// At 1000 ticks a second, with samples of 40 ticks.
fn sound_header(edits: &[(u32, i32)]) -> Vec<u8> {
    header(b"soun", 1000, &aac_entry(1, &[0x11, 0x90]), edits)
}

/// Each sample is one byte of `media`. `boxes` gets the offset of that media from the `moof`.
fn chunk(decode_time: u64, media: &[u8], boxes: impl Fn(u32) -> Vec<u8>) -> Vec<u8> {
    let moof = |offset| {
        let traf =
            boxed(b"traf", &[&table(b"tfhd", &[0x2_0012, 1, 2, 1]), &tfdt(decode_time), &boxes(offset)]);
        boxed(b"moof", &[&table(b"mfhd", &[0, 1]), &traf])
    };
    [moof(moof(0).len() as u32 + 8), boxed(b"mdat", &[media])].concat()
}

fn plain_chunk(decode_time: u64, media: &[u8]) -> Vec<u8> {
    chunk(decode_time, media, |offset| table(b"trun", &[1, media.len() as u32, offset]))
}

/// The first decode time and the media of the copy.
fn kept(header: &[u8], segment: &[u8], keep: Range<i64>) -> (u64, String) {
    let copy = cut(header, segment, keep).unwrap();
    let samples = samples(&copy, &Header::parse(header).unwrap()).unwrap();
    (samples[0].decode_time, samples.iter().map(|sample| char::from(sample.data[0])).collect())
}

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

#[test]
fn two_cuts_of_sound_at_one_instant_share_no_sample_and_lose_none() {
    let two_runs = |offset| [table(b"trun", &[1, 1, offset]), table(b"trun", &[0, 2])].concat();
    let segment = [chunk(1000, b"abc", two_runs), plain_chunk(1120, b"def")].concat();
    // The edit list makes the midpoints 920, 960, 1000, 1040, 1080 and 1120 ms.
    let header = sound_header(&[(0, 100)]);
    for (instant, count) in [(920_001, 1), (960_000, 1), (960_001, 2), (1_020_000, 3), (1_120_000, 5)] {
        let (before, after) = "abcdef".split_at(count);
        assert_eq!(kept(&header, &segment, i64::MIN..instant), (1000, before.into()));
        assert_eq!(kept(&header, &segment, instant..i64::MAX), (1000 + 40 * count as u64, after.into()));
    }
    assert_eq!(kept(&header, &segment, 990 * MS..1050 * MS), (1080, "cd".into()));
}

#[test]
fn the_nearest_sample_is_kept_when_none_is_in_the_span() {
    let segment = plain_chunk(1000, b"abc");
    for (keep, nearest) in
        [(0..5, "a"), (1041 * MS..1042 * MS, "b"), (1075 * MS..1076 * MS, "b"), (9000 * MS..i64::MAX, "c")]
    {
        assert_eq!(kept(&sound_header(&[]), &segment, keep).1, nearest);
    }
}

#[test]
fn video_keeps_what_its_frames_need() {
    // Two groups of I, P, B, B. The letters are in the order of showing, 40 ms apart.
    let group = [0, 0, NON_SYNC, 80, NON_SYNC, -40_i32 as u32, NON_SYNC, -40_i32 as u32];
    let trun = |offset| table(b"trun", &[&[1 << 24 | 0xc01, 8, offset][..], &group, &group].concat());
    let (header, segment) = (avc_header((16, 9), &[]), chunk(0, b"adbcehfg", trun));
    let cases = [
        (i64::MIN..40 * MS, "a"),
        (i64::MIN..40 * MS + 1, "a"),
        (i64::MIN..80 * MS, "adb"),
        (i64::MIN..160 * MS, "adbc"),
        (150 * MS..200 * MS, "adbce"),
        (160 * MS - 1..i64::MAX, "ehfg"),
        (161 * MS..161 * MS + 1, "e"),
    ];
    for (keep, expected) in cases {
        assert_eq!(kept(&header, &segment, keep.clone()).1, expected, "{keep:?}");
    }
}

#[test]
fn events_keep_their_times_and_the_index_goes() {
    let relative = boxed(b"emsg", &[&[0; 4], b"urn:a\0\0", &words(&[100, 50, 0, 7])]);
    let absolute = boxed(b"emsg", &[&words(&[1 << 24, 100, 0, 300, 0, 8]), b"urn:b\0\0"]);
    let prft = table(b"prft", &[0, 1, 2, 3, 1000]);
    let front = [boxed(b"styp", &[b"msix"]), table(b"sidx", &[0, 1, 1000, 0, 0, 0])].concat();
    let segment = [front, prft.clone(), relative, absolute, plain_chunk(1000, b"abc")].concat();
    let copy = cut(&sound_header(&[]), &segment, 1080 * MS..i64::MAX).unwrap();
    assert!(copy.starts_with(&prft));
    let events = Segment::parse(&copy, &Header::parse(&sound_header(&[])).unwrap()).unwrap().events;
    let times: Vec<Time> = events.iter().map(|event| event.presentation_time).collect();
    assert_eq!(times, [Time::from_millis(1500), Time::from_secs(3)]);
}

#[test]
fn each_sample_keeps_its_vector_its_key_and_its_description() {
    let vectors = [[1; 8], [2; 8], [3; 8]].concat();
    let seig = u32::from_be_bytes(*b"seig");
    let groups =
        [table(b"sgpd", &[1 << 24, seig, 0, 0]), table(b"sbgp", &[0, seig, 2, 2, 0x1_0001, 1, 0x1_0002])];
    let trun = |offset| [table(b"trun", &[1, 3, offset]), groups.concat()].concat();
    let saiz = boxed(b"saiz", &[&[0, 0, 0, 0, 8], &words(&[3])]);
    let without_sizes =
        chunk(0, b"abc", |offset| [trun(offset), boxed(b"senc", &[&words(&[0, 3]), &vectors])].concat());
    let in_mdat = chunk(0, &[&vectors[..], b"abc"].concat(), |offset| {
        [trun(offset + 24), saiz.clone(), table(b"saio", &[0, 1, offset])].concat()
    });
    for segment in [without_sizes, in_mdat] {
        let copy = cut(&sound_header(&[]), &segment, 40 * MS..i64::MAX).unwrap();
        assert!(holds(&copy, &table(b"tfhd", &[0x2_0002, 1, 2])) && holds(&copy, &groups[0]));
        assert!(holds(&copy, &table(b"sbgp", &[0, seig, 2, 1, 0x1_0001, 1, 0x1_0002])));
        assert!(holds(&copy, &boxed(b"senc", &[&words(&[0, 2]), &vectors[8..]])));
        let at = copy.windows(16).position(|window| *window == vectors[8..]).unwrap();
        assert!(holds(&copy, &table(b"saio", &[0, 1, at as u32])));
    }
}

#[test]
fn what_cannot_be_cut_says_why() {
    let error = |segment: &[u8]| cut(&sound_header(&[]), segment, 0..1).unwrap_err().to_string();
    let whole = plain_chunk(0, b"abc");
    assert_eq!(error(b"<html>Not found</html>"), "the data has no moof box");
    assert_eq!(error(&whole[..whole.len() - 1]), "the mdat box is cut off");
    assert_eq!(error(&plain_chunk(0, b"")), "the moof box has no samples");
    assert_eq!(
        error(&chunk(0, b"", |_| table(b"trun", &[0, u32::MAX]))),
        "the trun box has too many samples"
    );
    let short =
        chunk(0, b"ab", |offset| [table(b"trun", &[1, 2, offset]), table(b"senc", &[0, 1, 0, 0])].concat());
    assert_eq!(error(&short), "the senc box does not have one entry for each sample");
}

/// Four seconds of video with B-frames and a sync sample each second, and of AAC.
fn workshop() -> Workshop {
    let shop = Workshop::new();
    shop.run(
        "ffmpeg -v error -f lavfi -i testsrc2=s=128x72:r=25:d=4 -f lavfi -i anoisesrc=r=48000:d=4:seed=1
        -c:v libx264 -preset veryfast -g 25 -sc_threshold 0 -bf 2 -b_strategy 0 -c:a aac in.mp4",
    );
    shop
}

/// The presentation time in microseconds and the digest of each packet, as ffprobe reads them.
fn packets(shop: &Workshop, file: &str) -> Vec<(i64, String)> {
    let entries = "-show_entries packet=pts_time,data_hash -show_data_hash md5 -of json";
    let json: serde_json::Value =
        serde_json::from_str(&shop.run(&format!("ffprobe -v error {entries} {file}"))).unwrap();
    let packet = |packet: &serde_json::Value| {
        (
            packet["pts_time"].as_str().unwrap().replace('.', "").parse().unwrap(),
            packet["data_hash"].to_string(),
        )
    };
    json["packets"].as_array().unwrap().iter().map(packet).collect()
}

/// The digest of each decoded frame.
fn frames(shop: &Workshop, input: &str) -> Vec<String> {
    let lines = shop.run(&format!("ffmpeg -v error -xerror {input} -fps_mode passthrough -f framemd5 -"));
    lines
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit(' ').next().unwrap().into())
        .collect()
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_reads_cuts_of_its_own_chunked_segments() {
    let shop = workshop();
    shop.run(
        "ffmpeg -v error -i in.mp4 -c copy -f dash -seg_duration 2 -frag_type duration -frag_duration 0.3
        -write_prft 1 -init_seg_name $RepresentationID$.mp4 -media_seg_name $RepresentationID$-$Number$.m4s x.mpd",
    );
    let write_cut = |track: u8, keep: Range<i64>| {
        let (header, segment) = (shop.read(&format!("{track}.mp4")), shop.read(&format!("{track}-2.m4s")));
        shop.write("whole.mp4", &[&header, &segment]);
        shop.write("cut.mp4", &[&header, &cut(&header, &segment, keep).unwrap()]);
    };
    write_cut(1, 2500 * MS..3300 * MS);
    let mut expected = packets(&shop, "whole.mp4");
    // An AAC frame lasts 21,333 microseconds.
    expected.retain(|(time, _)| (2500 * MS..3300 * MS).contains(&(time + 10_667)));
    assert_eq!((packets(&shop, "cut.mp4"), 38), (expected.clone(), expected.len()));

    write_cut(0, 3100 * MS..3440 * MS);
    let (whole, copy) = (frames(&shop, "-i whole.mp4"), frames(&shop, "-i cut.mp4"));
    // The last frame that is wanted is a B-frame, which needs the P-frame two after it.
    assert_eq!(copy, [&whole[25..36], &whole[37..38]].concat());
}

#[test]
#[ignore = "needs ffmpeg and Shaka Packager"]
fn cuts_of_encrypted_segments_decrypt_to_the_clear_samples() {
    let shop = workshop();
    let package = |name: &str, options: &str| {
        let stream = |kind| {
            format!(
                "in=in.mp4,stream={kind},init_segment={name}-{kind}.mp4,segment_template={name}-{kind}-$Number$.m4s"
            )
        };
        let streams = [stream("audio"), stream("video")].join(" ");
        shop.run(&format!("packager {streams} --segment_duration 2 --fragment_duration 1 {options}"));
    };
    let write_cut = |name: &str, kind: &str| {
        let [header, segment] = [".mp4", "-2.m4s"].map(|end| shop.read(&format!("{name}-{kind}{end}")));
        let keep = if kind == "audio" { 2500 * MS..3300 * MS } else { 3000 * MS..3400 * MS };
        shop.write("cut.mp4", &[&header, &cut(&header, &segment, keep).unwrap()]);
    };
    let digests = |file| packets(&shop, file).into_iter().map(|(_, digest)| digest).collect::<Vec<_>>();
    package("clear", "");
    for scheme in ["cenc", "cbcs"] {
        package(
            scheme,
            &format!("--enable_raw_key_encryption {RAW_KEY} --clear_lead 1 --protection_scheme {scheme}"),
        );
    }
    for (kind, count) in [("audio", 38), ("video", 10)] {
        write_cut("clear", kind);
        let clear = digests("cut.mp4");
        assert_eq!(clear.len(), count);
        for scheme in ["cenc", "cbcs"] {
            write_cut(scheme, kind);
            assert!(holds(&shop.read("cut.mp4"), b"senc"));
            shop.run(&format!(
                "packager in=cut.mp4,stream={kind},output=out.mp4 --enable_raw_key_decryption {RAW_KEY}"
            ));
            assert_eq!(digests("out.mp4"), clear, "{scheme} {kind}");
        }
    }
}
