//! Each case plants one fault in a right playlist.

use super::*;
use crate::conformance::report::Finding;
use crate::testing::{Edit, RAW_KEY, Workshop};

const MULTIVARIANT: &str = r#"#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",LANGUAGE="en",DEFAULT=YES,URI="en.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="fr",LANGUAGE="fr",DEFAULT=NO,URI="fr.m3u8"
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="de",LANGUAGE="de",URI="de.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=9,AVERAGE-BANDWIDTH=8,CODECS="avc1.64001f,mp4a.40.2",RESOLUTION=16x9,FRAME-RATE=25,AUDIO="a",SUBTITLES="s"
v.m3u8
"#;

const HEAD: &str =
    "#EXTM3U\n#EXT-X-VERSION:9\n#EXT-X-TARGETDURATION:2\n#EXT-X-SERVER-CONTROL:CAN-SKIP-UNTIL=12\n";
const CUE: &str =
    "#EXT-X-DATERANGE:ID=\"b\",START-DATE=\"2026-01-01T00:00:08Z\",DURATION=4,SCTE35-OUT=0xFC30\n";
const KEY_A: &str = "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"a\",KEYFORMAT=\"a\"\n";
const KEY_B: &str = "#EXT-X-KEY:METHOD=SAMPLE-AES,URI=\"b\",KEYFORMAT=\"b\"\n";
const CLEAR_MAP: &str = "#EXT-X-KEY:METHOD=NONE\n#EXT-X-MAP:URI=\"ad.mp4\"\n";

/// Twelve segments of an encrypted channel, whose segments 4 and 5 are a clear ad.
fn live(first: u64, skipped: u64) -> String {
    let passed = u64::from(first > 4) + u64::from(first > 6);
    let mut text = format!("{HEAD}#EXT-X-MEDIA-SEQUENCE:{first}\n#EXT-X-DISCONTINUITY-SEQUENCE:{passed}\n");
    if skipped > 0 {
        text += &format!("#EXT-X-SKIP:SKIPPED-SEGMENTS={skipped}\n");
    }
    if first < 6 {
        text += CUE;
    }
    for number in first + skipped..first + 12 {
        let is_seam = number == 4 || number == 6;
        if is_seam {
            text += "#EXT-X-DISCONTINUITY\n";
        }
        if is_seam || number == first {
            let content = format!("{KEY_A}{KEY_B}#EXT-X-MAP:URI=\"show.mp4\"\n");
            text += if (4..6).contains(&number) { CLEAR_MAP } else { &content };
            text += &format!("#EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:{:02}Z\n", 2 * number);
        }
        text += &format!("#EXTINF:2.0,\n{number}.m4s\n");
    }
    text
}

fn on_demand() -> String {
    live(0, 0).edit("#EXT-X-MEDIA-SEQUENCE:0", "#EXT-X-PLAYLIST-TYPE:VOD") + "#EXT-X-ENDLIST\n"
}

fn rules(findings: &[Finding]) -> String {
    let mut ids: Vec<&str> = findings.iter().map(|finding| &finding.rule.id()["hls-".len()..]).collect();
    ids.dedup();
    ids.join(" ")
}

/// Each case is a text, what replaces its first occurrence, and the rules that are then broken.
fn assert_found(right: &str, judge: impl Fn(&str) -> Vec<Finding>, cases: &[(&str, &str, &str)]) {
    assert_eq!(judge(right), []);
    for (from, to, expected) in cases {
        assert!(right.contains(from), "{from}");
        let findings = judge(&right.replacen(from, to, 1));
        assert_eq!(rules(&findings), *expected, "{from} as {to}: {findings:?}");
    }
}

#[test]
fn faults_in_a_multivariant_playlist() {
    let cases = [
        ("\nv.m3u8", "", "syntax"),
        ("RESOLUTION=16x9,", "", "variant"),
        ("FRAME-RATE=25,", "", "variant"),
        ("BANDWIDTH=9", "BANDWIDTH=7", "variant"),
        (",mp4a.40.2", "", "variant"),
        ("AUDIO=\"a\"", "AUDIO=\"s\"", "variant"),
        ("NAME=\"fr\"", "NAME=\"en\"", "rendition"),
        ("DEFAULT=NO", "DEFAULT=YES", "rendition"),
        (",URI=\"de.m3u8\"", "", "rendition"),
        ("LANGUAGE=\"de\",", "", "rendition"),
        ("#EXTM3U\n", "#EXTM3U\n#EXT-X-SESSION-KEY:METHOD=NONE\n", "key"),
    ];
    assert_found(MULTIVARIANT, check_multivariant, &cases);
}

#[test]
fn faults_in_a_media_playlist() {
    let cases = [
        ("#EXTM3U", "\u{feff}#EXTM3U", "syntax"),
        ("#EXT-X-TARGETDURATION:2\n", "", "syntax"),
        ("3.m4s\n", "3.m4s\n#EXT-X-VERSION:9\n", "syntax"),
        ("#EXTINF:2.0,\n3", "3", "syntax"),
        ("\n3.m4s", "\n#EXT-X-BYTERANGE:10\n3.m4s", "syntax"),
        ("URI=\"ad.mp4\"", "URI=\"ad.mp4", "syntax"),
        ("METHOD=NONE", "METHOD=NONE,URI=\"a\"", "syntax"),
        ("3.m4s\n", "3.m4s\n#EXT-X-DATERANGE:ID=\"b\",DURATION=3\n", "syntax"),
        ("VERSION:9", "VERSION:5", "version"),
        ("2.0,\n12.m4s", "2.5,\n12.m4s", "target"),
        ("2.0,\n12.m4s", "2.499,\n12.m4s", ""),
        ("DURATION:2\n#EXT-X-SERVER-CONTROL:CAN-SKIP-UNTIL=12", "DURATION:9", "window"),
        ("#EXT-X-VERSION:9", "#EXT-X-VERSION:9\n#EXT-X-PLAYLIST-TYPE:VOD", "window"),
        ("#EXT-X-DISCONTINUITY-SEQUENCE:0\n", "", "discontinuity"),
        ("#EXT-X-DISCONTINUITY\n", "#EXT-X-DISCONTINUITY\n#EXT-X-DISCONTINUITY\n", "discontinuity"),
        ("#EXT-X-DISCONTINUITY\n", "", "map"),
        ("#EXT-X-MAP:URI=\"show.mp4\"\n", "", "map"),
        (CLEAR_MAP, "#EXT-X-MAP:URI=\"ad.mp4\"\n#EXT-X-KEY:METHOD=NONE\n", "key"),
        (&format!("DISCONTINUITY\n{KEY_A}"), "DISCONTINUITY\n", "key"),
        ("#EXT-X-PROGRAM-DATE-TIME:2026-01-01T00:00:08Z\n", "", "date"),
        ("00:00:12Z", "00:00:11Z", "date"),
        ("00:00:12Z", "00:00:11.95Z", ""),
        ("0xFC30", "\"/DA=\"", "date-range"),
        ("DURATION=4", "DURATION=4,END-DATE=\"2026-01-01T00:00:13Z\"", "date-range"),
        ("DURATION=4", "CLASS=\"com.apple.hls.interstitial\"", "date-range"),
        ("UNTIL=12", "UNTIL=11", "delta"),
    ];
    assert_found(&live(1, 0), check_media, &cases);
    assert_eq!(check_media(&live(1, 0).replace('\n', "\r\n")), []);
    assert_eq!(rules(&check_media(&live(1, 8))), "delta");
    assert_found(&live(1, 6), check_media, &[("VERSION:9", "VERSION:8", "version")]);
}

#[test]
fn faults_between_renditions() {
    let first = live(1, 0);
    let cases = [
        ("TARGETDURATION:2", "TARGETDURATION:3", "agree-tags"),
        ("UNTIL=12", "UNTIL=14", "agree-tags"),
        ("DURATION=4", "DURATION=5", "agree-tags"),
        ("DISCONTINUITY-SEQUENCE:0", "DISCONTINUITY-SEQUENCE:1", "agree-timeline"),
        ("#EXT-X-DISCONTINUITY\n", "", "agree-timeline"),
        ("2.0,\n5.m4s", "1.8,\n5.m4s", "agree-timeline"),
        ("2.0,\n5.m4s", "2.03,\n5.m4s", ""),
        ("13.m4s\n", "13.m4s\n#EXTINF:2,\na\n#EXTINF:2,\nb\n", "agree-timeline"),
    ];
    assert_found(&live(2, 0), |other| check_renditions(&[&first, other]), &cases);
    let cases = [("2.0,\n11.m4s", "1.8,\n11.m4s", "agree-timeline"), ("ID=\"b\"", "ID=\"c\"", "agree-tags")];
    assert_found(&on_demand(), |other| check_renditions(&[&on_demand(), other]), &cases);
}

#[test]
fn faults_in_a_refresh() {
    let before = live(3, 0);
    let cases = [
        ("TARGETDURATION:2", "TARGETDURATION:3", "update-tags"),
        ("MEDIA-SEQUENCE:5", "MEDIA-SEQUENCE:6", "update-segment"),
        ("MEDIA-SEQUENCE:5", "MEDIA-SEQUENCE:2", "update-window"),
        ("MEDIA-SEQUENCE:5", "MEDIA-SEQUENCE:50", "update-window"),
        ("DISCONTINUITY-SEQUENCE:1", "DISCONTINUITY-SEQUENCE:0", "update-segment"),
        ("\n7.m4s", "\n7.m4s?token=2", "update-segment"),
        ("\n15.m4s", "\n15.m4s?token=2", ""),
        ("2.0,\n14.m4s", "1.0,\n14.m4s", "update-segment"),
        ("\n7.m4s", "\n#EXT-X-GAP\n7.m4s", "update-segment"),
        ("00:00:12Z", "00:00:12.02Z", "update-segment"),
        ("ad.mp4", "other.mp4", "update-segment"),
        (KEY_B, "", "update-segment"),
        ("#EXTINF:2.0,\n14.m4s\n#EXTINF:2.0,\n15.m4s\n#EXTINF:2.0,\n16.m4s\n", "", "update-window"),
        ("DURATION=4", "DURATION=3", "update-date-range"),
        ("DURATION=4", "DURATION=4,SCTE35-IN=0xFC", ""),
        (CUE, "", "update-date-range"),
    ];
    let first_rule = |after: &str| check_refresh(&before, after).into_iter().take(1).collect();
    assert_found(&live(5, 0), first_rule, &cases);
    assert_eq!(rules(&check_refresh(&(live(3, 0) + "#EXT-X-ENDLIST\n"), &live(4, 0))), "update-window");
}

#[test]
fn a_window_may_slide_any_distance_whole_or_as_a_delta() {
    for (old, new) in (0..9).flat_map(|old| (old..25).map(move |new| (old, new))) {
        assert_eq!(check_refresh(&live(old, 0), &live(new, 0)), [], "{old} to {new}");
        assert_eq!(check_refresh(&live(old, 6), &live(new, 6)), [], "{old} to {new}");
        let expected = if new > old + 6 { "delta" } else { "" };
        assert_eq!(rules(&check_refresh(&live(old, 0), &live(new, 6))), expected, "{old} to {new}");
    }
    let cases = [
        ("DISCONTINUITY-SEQUENCE:1", "DISCONTINUITY-SEQUENCE:2", "delta"),
        ("SKIPPED-SEGMENTS=6", "SKIPPED-SEGMENTS=5", "update-segment"),
    ];
    assert_found(&live(5, 6), |after| check_refresh(&live(3, 0), after), &cases);
}

#[test]
#[ignore = "needs ffmpeg and Shaka Packager"]
fn shaka_packagers_playlists_have_no_faults() {
    let shop = Workshop::new();
    shop.run("ffmpeg -v error -f lavfi -i color=s=16x16:d=4 -f lavfi -i sine=d=4 -g 25 in.mp4");
    shop.run(&format!(
        "packager in=in.mp4,stream=video,output=v.mp4,playlist_name=v.m3u8,iframe_playlist_name=i.m3u8
        in=in.mp4,stream=audio,output=a.mp4,playlist_name=a.m3u8,language=en --segment_duration 1 --clear_lead 0
        --enable_raw_key_encryption {RAW_KEY} --protection_systems Widevine --hls_master_playlist_output all.m3u8"
    ));
    assert_eq!(check_multivariant(&shop.text("all.m3u8")), []);
    let texts = ["v.m3u8", "a.m3u8", "i.m3u8"].map(|name| shop.text(name));
    assert_eq!(texts.iter().flat_map(|text| check_media(text)).collect::<Vec<_>>(), []);
    assert_eq!(check_renditions(&texts.each_ref().map(String::as_str)), []);
}
