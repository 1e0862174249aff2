use super::*;
use crate::format::time::Time;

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
