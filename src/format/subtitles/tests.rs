use super::*;
use crate::format::time::Time;
use crate::testing::Workshop;

/// From 10 s to 20 s, an hour and 4.5 s later.
const PART: Excerpt =
    Excerpt { from: Time::from_secs(10), to: Time::from_secs(20), shift: Time::from_millis(3_604_500) };

#[test]
fn webvtt_keeps_its_styles_and_the_cues_of_the_part() {
    let file = "\u{feff}WEBVTT\r\n\r\nSTYLE\r\n::cue { color: red }\r\n\r\n\
        1\r\n00:01.000 --> 00:10.000\r\nbefore\r\n\r\n\
        2\r\n00:09.000 --> 00:11.000 line:0\r\n<i>across</i> <00:10.500>it\r\n\r\n\r\n\
        00:00:19.250 --> 00:00:25.000\r\nlast\r\nlines\r\n\r\n00:20.000 --> 00:21.000\r\nafter";
    let expected = "WEBVTT\n\nSTYLE\n::cue { color: red }\n\n\
        2\n01:00:14.500 --> 01:00:15.500 line:0\n<i>across</i> <01:00:15.000>it\n\n\
        01:00:23.750 --> 01:00:24.500\nlast\nlines\n\n";
    assert_eq!(Syntax::WebVtt.excerpt(file.as_bytes(), PART).unwrap(), expected);
}

#[test]
fn ttml_times_of_every_form_move_and_nested_ones_stay_relative() {
    let document = |body: &str| {
        format!(r#"<tt xmlns:p="p" p:frameRate="25" p:tickRate="10000000"><body>{body}</body></tt>"#)
    };
    let file = document(concat!(
        r#"<div><p begin="1s" dur="2s">before</p>"#,
        r#"<p begin="00:00:11:05" end="130000000t" style='a'><span>a</span> <span>&amp;</span></p></div>"#,
        r#"<div begin="8s"><p begin="100f" dur="500ms">nested</p><p begin="0.2m">after</p></div>"#,
    ));
    let expected = document(concat!(
        r#"<div><p style="a" begin="01:00:15.700" end="01:00:17.500"><span>a</span> <span>&amp;</span></p></div>"#,
        r#"<div begin="01:00:14.500" end="01:00:24.500"><p begin="00:00:02.000" end="00:00:02.500">nested</p></div>"#,
    ));
    assert_eq!(Syntax::Ttml.excerpt(file.as_bytes(), PART).unwrap(), expected);
}

#[test]
fn a_file_of_another_kind_is_refused() {
    for syntax in Syntax::ALL {
        assert!(syntax.excerpt(b"<html><p>secret</p></html>", PART).is_err());
    }
}

const HLS_HEAD: &str = "WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:900000,LOCAL:00:00:00.000\n\n";
const STYLED: &str = "WEBVTT\nX-TIMESTAMP-MAP=LOCAL:00:00:00.000,MPEGTS:9000\n\nSTYLE\n::cue { color: red }\n\n\
    one\n00:00:01.000 --> 00:00:05.000 align:left\n<i>long</i>\nlines\n\n\
    00:00:04.500 --> 00:00:07.000\nover it\n\n00:00:07.500 --> 00:00:09.000\nafter\n\n";
/// From 4 s to 6.5 s of it.
const STYLED_PART: &str = "STYLE\n::cue { color: red }\n\n\
    00:00:00.000 --> 00:00:01.000 align:left\n<i>long</i>\nlines\n\n00:00:00.500 --> 00:00:02.500\nover it\n\n";

#[test]
fn an_hls_segment_counts_from_its_own_start() {
    let segment = hls_segment(HlsSource::WebVtt(STYLED.as_bytes()), 4_000_000..6_500_000, 900_000);
    assert_eq!(segment.unwrap(), [HLS_HEAD, STYLED_PART].concat());
    assert_eq!(hls_segment(HlsSource::Empty, 0..1, (3 << 33) + 900_000).unwrap(), HLS_HEAD);
    assert!(hls_segment(HlsSource::WebVtt(b"<html/>"), 0..1, 0).is_err());
}

#[test]
fn cue_times_may_count_from_1970() {
    let file = b"WEBVTT\n\n500000:00:01.000 --> 500000:00:02.000\nlive\n";
    let start = 500_000 * 3_600_000_000;
    let segment = hls_segment(HlsSource::WebVtt(file), start..start + 2_000_000, 900_000).unwrap();
    assert_eq!(segment, [HLS_HEAD, "00:00:01.000 --> 00:00:02.000\nlive\n\n"].concat());
}

#[test]
#[ignore = "needs Shaka Packager"]
fn webvtt_in_mp4_gives_the_cues_that_were_packaged() {
    let shop = Workshop::new();
    shop.write(
        "in.vtt",
        &[STYLED.replace("X-TIMESTAMP-MAP=LOCAL:00:00:00.000,MPEGTS:9000\n", "").as_bytes()],
    );
    shop.run("packager in=in.vtt,stream=text,init_segment=0.mp4,segment_template=$Number$.m4s --segment_duration 4");
    let source = HlsSource::Wvtt { header: &shop.read("0.mp4"), segment: &shop.read("2.m4s") };
    // The packager spells out the default alignment, and leaves out the style.
    let segment = hls_segment(source, 4_000_000..6_500_000, 900_000).unwrap().replace(" align:center", "");
    assert_eq!(segment, [HLS_HEAD, STYLED_PART.split_once("\n\n").unwrap().1].concat());
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffprobe_reads_an_empty_imsc_segment() {
    let shop = Workshop::new();
    shop.write(
        "t.mp4",
        &[&empty_imsc_header(), &empty_imsc_segment(1_800_000_000_250_000..1_800_000_002_000_000)],
    );
    let entries = "-show_entries stream=codec_tag_string:packet=pts_time -of csv=p=0";
    assert_eq!(shop.run(&format!("ffprobe -v error {entries} t.mp4")), "1800000000.250000\nstpp\n");
    let document = shop.run("ffmpeg -v error -i t.mp4 -map 0 -c copy -f data -");
    assert!(crate::format::xml::parse(document.as_bytes()).unwrap().child("body").is_some());
}
