//! Alternative MPD events, List MPDs and SVTA events.

use super::*;
use crate::testing::Edit as _;

/// Puts an EventStream into the first Period, which lasts 4 s.
fn with_events(scheme: &str, events: &str, more: &[Edit]) -> String {
    let start = r#"<Period id="a" start="PT0S" duration="PT4S">"#;
    let with =
        format!(r#"{start}<EventStream schemeIdUri="{scheme}" timescale="1000">{events}</EventStream>"#);
    judged(&mpd(&[&[(start, with.as_str())], more].concat()), &Media::default())
}

const INSERT: &str = "urn:mpeg:dash:event:alternativeMPD:insert:2025";
const REPLACE: &str = "urn:mpeg:dash:event:alternativeMPD:replace:2025";
const INSERTION: &str = r#"<Event id="1" presentationTime="2000"><InsertPresentation uri="https://a.test/1.mpd" noJump="1"/></Event>"#;
const REPLACEMENT: &str = r#"<Event id="1" presentationTime="1000" duration="2000">
    <ReplacePresentation uri="https://a.test/1.mpd" earliestResolutionTimeOffset="10000"/></Event>"#;

#[test]
fn an_alternative_event_names_a_pod_that_can_be_played() {
    assert_eq!(with_events(INSERT, INSERTION, &[]), "");
    assert_eq!(with_events(REPLACE, REPLACEMENT, &[LIVE]), "");
    assert_eq!(with_events(INSERT, INSERTION, &[LIVE]), "alternative-event");
    assert_eq!(with_events(REPLACE, INSERTION, &[]), "alternative-event");
    for (from, to, expected) in [
        ("uri=", "url=", "alternative-event"),
        (r#"noJump="1""#, r#"noJump="3""#, "alternative-event"),
        (r#"noJump="1""#, r#"maxDuration="PT2S""#, "alternative-event"),
        (r#"noJump="1""#, r#"maxDuration="-1""#, "alternative-event"),
        ("https://a.test", "", "(alternative-event)"),
        (r#"noJump="1""#, "", "(alternative-timing)"),
        ("2000", "5000", "(alternative-timing)"),
    ] {
        assert_eq!(with_events(INSERT, &INSERTION.edit(from, to), &[]), expected, "{to}");
    }
}

#[test]
fn replacements_have_their_own_ids_and_times() {
    let with_second = |id: &str, time: &str| {
        let second = REPLACEMENT.edit(r#"id="1""#, id).edit(r#""1000""#, time);
        with_events(REPLACE, &(REPLACEMENT.to_owned() + &second), &[])
    };
    assert_eq!(with_second(r#"id="2""#, r#""3000""#), "");
    assert_eq!(with_second(r#"id="1""#, r#""3000""#), "alternative-event");
    assert_eq!(with_second(r#"id="2""#, r#""2000""#), "(alternative-timing)");
    assert_eq!(with_second(r#"id="1" status="update""#, r#""1000""#), "");
}

const LIST: &str = r#"<MPD type="list" profiles="urn:mpeg:dash:profile:list:2024">
    <Period id="a" duration="PT4S"><ImportedMPD>https://ads.test/a.mpd</ImportedMPD></Period>
    <Period id="b"><ImportedMPD>b.mpd</ImportedMPD></Period></MPD>"#;

fn parse(text: &str) -> Mpd {
    Mpd::parse(text.as_bytes(), &"http://origin.test/pod.mpd".parse().unwrap()).unwrap()
}

#[test]
fn each_period_of_a_list_imports_an_mpd() {
    for (from, to, expected) in [
        ("", "", ""),
        (r#" duration="PT4S""#, "", ""),
        ("list:2024", "full:2011", "(list-mpd)"),
        (">b.mpd<", "><", "list-mpd"),
        ("<ImportedMPD>b.mpd</ImportedMPD>", "", "list-mpd"),
        (r#"type="list""#, r#"mediaPresentationDuration="PT8S""#, "list-mpd"),
    ] {
        assert_eq!(judged(&parse(&LIST.edit(from, to)), &Media::default()), expected, "{from}");
    }
}

#[test]
fn an_imported_mpd_is_one_static_period_that_fills_its_place() {
    let judge = |imported: &str| {
        let mut report = Report::default();
        report.check_import(&parse(LIST), 0, &parse(imported));
        summary(&report)
    };
    assert_eq!(judge(r#"<MPD><Period duration="PT4S"/></MPD>"#), "");
    assert_eq!(judge(r#"<MPD><Period duration="PT3S"/></MPD>"#), "(list-import)");
    assert_eq!(judge(r#"<MPD type="dynamic"><Period id="a"/></MPD>"#), "list-import");
    assert_eq!(judge(r#"<MPD><Period duration="PT2S"/><Period duration="PT2S"/></MPD>"#), "list-import");
}

#[test]
fn an_svta_event_is_json_that_names_and_times_its_ad() {
    const SLOT: &str = r#"{"version": 2, "type": "slot", "payload": [{"type": "linear", "start": 0, "duration": 4,
        "identifiers": [{"scheme": "urn:example:ad", "value": "a"}],
        "tracking": [{"type": "start", "urls": ["https://ads.test/t?e=start&amp;s=1"]}]}]}"#;
    let judge = |text: &str, more: &[Edit]| {
        with_events("urn:svta:advertising-wg:ad-creative-signaling", &format!("<Event>{text}</Event>"), more)
    };
    for (from, to, expected) in [
        ("", "", ""),
        ("]}]}]}", "", "svta-event"),
        (r#""version": 2"#, r#""version": 7"#, "svta-event"),
        (r#""slot""#, r#""break""#, "svta-event"),
        (r#""duration": 4,"#, "", "svta-event"),
        (r#""duration": 4"#, r#""duration": 0"#, "svta-event"),
        (r#"{"scheme": "urn:example:ad", "value": "a"}"#, "", "svta-event"),
        (r#""duration": 4"#, r#""duration": 6"#, "(svta-tracking)"),
        (r#""type": "start""#, r#""type": "progress""#, "svta-tracking"),
        ("https://ads.test", "", "svta-tracking"),
    ] {
        assert_eq!(judge(&SLOT.edit(from, to), &[]), expected, "{from}");
    }
    assert_eq!(
        judge(r#"{"version": 1, "identifiers": [{"scheme": "urn:example:ad", "value": "a"}]}"#, &[]),
        ""
    );
    assert_eq!(judge(r#"{"version": 2, "type": "pod", "payload": [{"duration": 4}]}"#, &[]), "");
    let callbacks = r#"</EventStream><EventStream schemeIdUri="urn:mpeg:dash:event:callback:2015">
        <Event>https://ads.test/t</Event></EventStream>"#;
    assert_eq!(judge(SLOT, &[("</EventStream>", callbacks)]), "(svta-tracking)");
}
