//! `dashsplice report`. The fleet's tests hold its counts to a tracker's log.

use std::io::Write;
use std::process::Output;

use serde_json::{Value, json};

use crate::support::*;

const HEADER: &str = "day,channel,ad,creative,ad_title,placed,untracked,\
    impressions,starts,first_quartiles,midpoints,third_quartiles,completes,failed\n";
const SECOND_RELEASE: &str = include_str!("../samples/journal-v1/journal.jsonl");
const SECOND_RELEASES_ROW: &str = "2026-12-25,tv,a,,,1,0,1,0,0,0,0,0,0\n";

struct Report {
    code: i32,
    printed: String,
    said: String,
}

/// The files are named 1, 2 and so on.
fn report(files: &[&[u8]], flags: &[&str]) -> Report {
    let folder = tempfile::TempDir::new().unwrap();
    let mut command = command();
    command.arg("report").args(flags).current_dir(&folder);
    for (number, bytes) in (1..).zip(files) {
        std::fs::write(folder.path().join(number.to_string()), bytes).unwrap();
        command.arg(number.to_string());
    }
    let Output { status, stdout, stderr } = command.output().unwrap();
    let [printed, said] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Report { code: status.code().unwrap(), printed, said }
}

impl Report {
    #[track_caller]
    fn rows(&self) -> &str {
        self.printed.strip_prefix(HEADER).unwrap_or_else(|| panic!("{}{}", self.printed, self.said))
    }
}

/// `fields` go over those of an impression that was sent.
fn line(fields: Value) -> String {
    let mut line = json!({
        "time": "2026-03-01T12:00:00Z", "kind": "beacon", "channel": "tv", "session": "s", "transaction": "t",
        "ad": "a", "event": "impression", "url_index": 0, "due": "2026-03-01T12:00:00Z", "outcome": "sent",
    });
    line.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    format!("{line}\n")
}

fn journal<const N: usize>(lines: [Value; N]) -> Vec<u8> {
    lines.map(line).concat().into()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_second_releases_journal_is_read_plain_gzipped_and_as_windows_saves_it() {
    let (first, rest) = SECOND_RELEASE.split_at(SECOND_RELEASE.find('\n').unwrap() + 1);
    let two_members = [gzip(first), gzip(rest)].concat();
    let windows = format!("\u{feff}{}\r\n", SECOND_RELEASE.replace('\n', "\r\n"));
    for file in
        [SECOND_RELEASE.as_bytes(), SECOND_RELEASE.trim_end().as_bytes(), &two_members, windows.as_bytes()]
    {
        let report = report(&[file, b""], &[]);
        assert_eq!((report.code, report.rows(), report.said.as_str()), (0, SECOND_RELEASES_ROW, ""));
    }
}

#[test]
fn a_last_line_may_be_cut_off_at_any_byte() {
    let last = line(json!({"ad": "é\"", "creative": null, "took_ms": 15}));
    let cut = |length| [SECOND_RELEASE.as_bytes(), &last.as_bytes()[..length]].concat();
    let files: Vec<Vec<u8>> = (1..last.len() - 1).map(cut).collect();
    let report = report(&files.iter().map(Vec::as_slice).collect::<Vec<_>>(), &[]);
    let count = files.len();
    assert_eq!(report.rows(), format!("2026-12-25,tv,a,,,{count},0,{count},0,0,0,0,0,0\n"));
    assert_eq!((report.code, report.said.matches(":4: the last line is cut off").count()), (0, count));
    assert!(report.said.contains("warning: 2 begins as 1 does"));
}

#[test]
fn each_bad_line_is_named_and_the_rest_are_counted() {
    let good = line(json!({}));
    let lines = [
        "hello\n",
        &good,
        &line(json!({"outcome": null})),
        &good[..40],
        &good,
        &format!("{}\n", "x".repeat(5 << 20)),
        &line(json!({"kind": "of_a_later_release", "ads": 7})),
        "{\"timestamp\":\"2026-03-01T12:00:00Z\",\"level\":\"INFO\",\"message\":\"listening\"}\n",
        "{\"time\":\"2026-03-01T12:00:00Z\",\"kind\":\"beacon\"}\n",
        &line(json!({"kind": "Beacon "})),
        &good,
    ];
    let packed = gzip(SECOND_RELEASE);
    let report = report(&[lines.concat().as_bytes(), &packed[..packed.len() - 4]], &[]);
    assert_eq!(report.rows(), format!("2026-03-01,tv,a,,,0,0,3,0,0,0,0,0,0\n{SECOND_RELEASES_ROW}"));
    let expected = [
        "error: 1:1: it is not a JSON object",
        "error: 1:3: missing field `outcome`",
        "error: 1:4: the first 40 bytes are not a whole line",
        "error: 1:5: the line is over 4 MiB",
        "error: 1:8: missing field `channel` at column 47",
        "error: 1:9: \"Beacon \" is not a kind of line",
        "error: 2:4: the file cannot be read from here on: unexpected end of file",
        "error: the report leaves out the 7 places named above",
    ];
    assert_eq!((report.code, report.said.lines().collect::<Vec<_>>()), (1, expected.to_vec()));
}

#[test]
fn a_file_that_is_missing_gives_no_report_and_one_named_twice_counts_once() {
    let missing = report(&[SECOND_RELEASE.as_bytes()], &["nowhere"]);
    assert_eq!((missing.code, missing.printed.as_str()), (1, ""));
    assert!(missing.said.starts_with("error: nowhere: "), "{}", missing.said);
    assert_eq!(report(&[SECOND_RELEASE.as_bytes()], &["./1"]).rows(), SECOND_RELEASES_ROW);
}

#[test]
fn an_event_with_several_urls_counts_once_and_each_failed_beacon_counts() {
    let numbered = journal([
        json!({"outcome": "failed"}),
        json!({"url_index": 1}),
        json!({"transaction": "u"}),
        json!({"transaction": "u", "url_index": 1}),
        json!({"event": "complete", "outcome": "dropped"}),
        json!({"event": "breakEnd", "outcome": "failed"}),
        json!({"event": "error", "ad": null}),
    ]);
    assert_eq!(report(&[&numbered], &[]).rows(), "2026-03-01,tv,a,,,0,0,2,0,0,0,0,0,2\n");
    let unnumbered = journal([
        json!({"url_index": null, "tracker": "one.example"}),
        json!({"url_index": null, "tracker": "one.example", "transaction": "u"}),
        json!({"url_index": null, "tracker": "two.example"}),
        json!({"url_index": null, "tracker": "one.example", "due": "2026-03-01T12:00:30Z"}),
    ]);
    assert_eq!(report(&[&unnumbered], &[]).rows(), "2026-03-01,tv,a,,,0,0,3,0,0,0,0,0,0\n");
}

#[test]
fn a_wrapped_ad_has_two_impression_beacons_and_one_impression() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let journal = [("DASHSPLICE_JOURNAL", file.path().to_str().unwrap())];
    let mut rig = Rig::with(&["ads.vast = '{ads}/vast'"], &journal).film();
    let wrapper = documents::wrapper(&rig.ads.url, "w", &format!("{}/inline", rig.ads.url));
    rig.ads.serve("/vast", documents::pod([wrapper]));
    rig.ads.serve("/inline", documents::pod([rig.ad("a")]));
    let mpd = rig.mpd(FILM, "ann");
    rig.proxy.get(&mpd.periods[1].url(0, Some(0))).expect(302);
    rig.proxy.stop();

    let journal = std::fs::read_to_string(file.path()).unwrap();
    assert_eq!(journal.matches(r#""event":"impression""#).count(), 2);
    // All on one day, even at midnight.
    let on_one_day = |text: &str| {
        let mut fields: Value = serde_json::from_str(text).unwrap();
        fields["time"] = "2026-03-01T12:00:00Z".into();
        format!("{fields}\n")
    };
    let report = report(&[journal.lines().map(on_one_day).collect::<String>().as_bytes()], &[]);
    assert_eq!(report.rows(), "2026-03-01,tv,a,creative-a,Ad a,1,0,1,1,1,0,0,0,0\n");
}

#[test]
fn a_row_is_of_one_day_channel_and_ad() {
    let period = |creative, continues| json!({"ad": "a", "creative": creative, "duration": 5, "tracked": false, "continues": continues});
    let ads = [period("c2", false), period("c2", true), period("c1", false)];
    let file = journal([
        json!({"time": "2026-03-02T00:00:00Z"}),
        json!({"channel": "radio"}),
        json!({"ad": null, "creative": "c3"}),
        json!({"kind": "decision", "decided_by": "ad_server", "ads": ads}),
    ]);
    let expected = [
        "2026-03-01,radio,a,,,0,0,1,0,0,0,0,0,0",
        "2026-03-01,tv,a,c1 | c2,,2,2,0,0,0,0,0,0,0",
        "2026-03-01,tv,,c3,,0,0,1,0,0,0,0,0,0",
        "2026-03-02,tv,a,,,0,0,1,0,0,0,0,0,0",
    ];
    assert_eq!(report(&[&file], &[]).rows().lines().collect::<Vec<_>>(), expected);
}

#[test]
#[ignore = "needs the system's time zones"]
fn a_day_can_be_that_of_the_ad_servers_time_zone() {
    // New York's clocks go forward on 8 March 2026, so that day runs from 05:00 to 04:00 UTC.
    let times =
        ["2026-03-08T04:59:59Z", "2026-03-08T05:00:00Z", "2026-03-09T03:59:59Z", "2026-03-09T04:00:00Z"];
    let report =
        report(&[&journal(times.map(|time| json!({"time": time})))], &["--time-zone", "America/New_York"]);
    let row = |day, count| format!("2026-03-{day},tv,a,,,0,0,{count},0,0,0,0,0,0\n");
    assert_eq!(report.rows(), [row("07", 1), row("08", 2), row("09", 1)].concat());
}

#[test]
fn an_ad_servers_text_is_no_formula() {
    for (given, written) in [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-1", "'-1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("\t=1", "' =1"),
        ("a;=1", "a;'=1"),
        ("a,\"b\"\r\n=1", "\"a,\"\"b\"\"  =1\""),
        ("a-1", "a-1"),
    ] {
        let ad = json!({"ad": given, "creative": given, "ad_title": given, "duration": 5, "tracked": true});
        let report =
            report(&[&journal([json!({"kind": "decision", "decided_by": "push", "ads": [ad]})])], &[]);
        assert_eq!(report.rows(), format!("2026-03-01,tv,{written},{written},{written},1,0,0,0,0,0,0,0,0\n"));
    }
}

#[test]
fn a_session_is_told_what_it_was_given_and_why() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let rules = [
        "ads.vast = '{ads}/vast?s=[session.uuid]'",
        "viewer.facts.tier = { parameter = 'tier' }",
        "[[rule]]\nname = 'subscribers'\nviewer = { tier = 'premium' }\naction = 'content'",
    ];
    let mut rig = Rig::with(&rules, &[("DASHSPLICE_JOURNAL", file.path().to_str().unwrap())]).film();
    let missing = documents::inline(&rig.ads.url, "gone", &rig.ad_url("gone"));
    rig.ads.serve("/vast", documents::pod([rig.ad("a"), missing]));
    let mpd = rig.mpd(FILM, "ann");
    rig.proxy.get(&mpd.periods[1].url(0, Some(0))).expect(302);
    rig.mpd(FILM, "bob&ads.tier=premium");
    rig.proxy.stop();

    let journal = std::fs::read(file.path()).unwrap();
    let told = |session: &str| report(&[&journal], &["--session", session]);
    let ann = told("ann").printed;
    for sentence in [
        "Channel tv, title film.mpd, break ",
        "The ad server answered with ads after ",
        "Placed ad a \"Ad a\", creative creative-a, 4.0 s\n",
        "Skipped ad gone: the ad's media could not be fetched (media_unavailable)\n",
        "Beacon impression of ad a: sent\n",
    ] {
        assert_eq!(ann.matches(sentence).count(), 1, "{sentence} in {ann}");
    }
    assert_eq!(told(&rig.ads.seen("/vast")[0].parameter("s")).printed, ann);
    let bob = told("bob").printed;
    assert!(bob.ends_with("under the rule or blackout \"subscribers\": the programme plays on\n"), "{bob}");
    assert_eq!(bob.lines().count(), 2, "{bob}");
    let nobody = told("eve");
    assert!(nobody.code == 1 && nobody.said.contains("no line of the session eve"), "{}", nobody.said);
}
