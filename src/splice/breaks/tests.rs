use super::*;
use crate::testing::{Addressing, Origin, SECOND, URL, cue_in, cue_out, event};

/// Each break's start and signalled length in seconds, and the warnings.
fn found(events: &[String]) -> (Vec<(i64, Option<i64>)>, Vec<String>) {
    found_in(
        &Origin { cues: events.concat(), ..Origin::plain(200, Addressing::Time) }.on_demand(200 * SECOND),
    )
}

fn found_in(text: &str) -> (Vec<(i64, Option<i64>)>, Vec<String>) {
    let mut mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
    let (seen, warnings) = CueReader { types: &BREAK_TYPES, live: false }.read(&mut mpd);
    let mut cues = Vec::new();
    Cue::merge(&mut cues, seen, MAX_DURATION);
    let seconds = |time: Time| time.as_millis() / 1000;
    (
        signals(&cues, &mpd, MAX_DURATION)
            .iter()
            .map(|signal| (seconds(signal.start), signal.duration.map(seconds)))
            .collect(),
        warnings,
    )
}

fn time_signal(second: i128, id: u32, attributes: &str) -> String {
    let descriptor = format!(r#"<s:segmentationdescriptor segmentationEventId="{id}" {attributes}/>"#);
    event(
        second * 1000,
        "",
        &format!("<s:SpliceInfoSection><s:TimeSignal/>{descriptor}</s:SpliceInfoSection>"),
    )
}

fn typed(second: i128, id: u32, type_id: u8, seconds: Option<u32>) -> String {
    let length =
        seconds.map_or(String::new(), |seconds| format!(r#"segmentationDuration="{}""#, seconds * 90_000));
    time_signal(second, id, &format!(r#"segmentationTypeId="{type_id}" {length}"#))
}

#[test]
fn the_length_is_the_events_else_the_payloads_and_a_cue_in_cuts_it_short() {
    let stated = cue_out(1, 10_000, Some(30_000)).replace("<Event ", r#"<Event duration="20000" "#);
    let events = [
        stated,
        cue_out(2, 50_000, Some(30_000)),
        cue_in(9, 62_000),
        cue_out(3, 100_000, None),
        cue_in(3, 110_000),
        cue_out(4, 150_000, None),
    ];
    assert_eq!(found(&events).0, [(10, Some(20)), (50, Some(12)), (100, Some(10)), (150, None)]);
}

#[test]
fn repeated_nested_and_overlapping_cues_make_one_break() {
    let repeats = [
        cue_out(1, 10_000, Some(30_000)),
        cue_out(1, 10_000, Some(30_000)),
        cue_out(1, 12_000, Some(30_000)),
    ];
    assert_eq!(found(&repeats).0, [(10, Some(30))]);
    let nested = [
        typed(10, 1, 0x22, Some(60)),
        typed(10, 2, 0x30, None),
        typed(25, 2, 0x31, None),
        typed(25, 3, 0x30, None),
    ];
    assert_eq!(found(&nested).0, [(10, Some(60))]);
    assert_eq!(found(&[typed(10, 1, 0x34, Some(30)), typed(30, 2, 0x36, Some(30))]).0, [(10, Some(50))]);
}

#[test]
fn a_return_at_the_instant_of_the_next_start_ends_only_the_break_before() {
    let events = [typed(10, 1, 0x34, None), typed(30, 2, 0x34, Some(20)), typed(30, 1, 0x35, None)];
    assert_eq!(found(&events).0, [(10, Some(20)), (30, Some(20))]);
}

#[test]
fn other_segmentation_types_start_no_break() {
    assert_eq!(found(&[typed(10, 1, 0x10, Some(60)), typed(20, 2, 0x23, None)]), (vec![], vec![]));
}

#[test]
fn a_cancel_withdraws_a_break_or_ends_it_and_spares_a_later_one_with_its_id() {
    let cancel = |second| time_signal(second, 7, r#"segmentationEventCancelIndicator="true""#);
    let [first, later] = [20, 120].map(|second| typed(second, 7, 0x34, Some(30)));
    assert_eq!(found(&[first.clone(), cancel(15), later]).0, [(120, Some(30))]);
    assert_eq!(found(&[first, cancel(26)]).0, [(20, Some(6))]);
}

#[test]
fn a_bad_cue_costs_only_itself() {
    let damaged = cue_out(1, 10_000, Some(30_000)).replace("/DA", "/DB");
    let timeless = cue_out(2, 50_000, Some(30_000)).replace("50000", "soon");
    let (breaks, warnings) =
        found(&[damaged, timeless, event(70_000, "", "hello"), cue_out(3, 100_000, Some(8000))]);
    assert_eq!((breaks, warnings.len()), (vec![(100, Some(8))], 3));
}

#[test]
fn every_spelling_of_the_scheme_is_read() {
    let cued = Origin { cues: cue_out(1, 10_000, Some(8000)), ..Origin::plain(200, Addressing::Time) }
        .on_demand(200 * SECOND);
    for scheme in ["2013:xml", "2013:bin", "2013a:xml", "2014:XML"] {
        assert_eq!(
            found_in(&cued.replace("2014:xml+bin", scheme).replace("Binary>", "binary>")).0,
            [(10, Some(8))]
        );
    }
    let simple =
        Origin { cues: event(10_000, r#"duration="8000""#, ""), ..Origin::plain(200, Addressing::Time) }
            .on_demand(200 * SECOND);
    assert_eq!(
        found_in(&simple.replace("urn:scte:scte35:2014:xml+bin", "urn:com:adobe:dpi:simple:2015")).0,
        [(10, Some(8))]
    );
}

#[test]
fn the_time_is_the_events_or_its_periods_start_and_never_the_payloads() {
    let signal = r#"<TimeSignal><SpliceTime ptsTime="900000"/></TimeSignal><SegmentationDescriptor segmentationEventId="1" segmentationTypeId="52"/>"#;
    let timed = event(50_000, "", &format!("<SpliceInfoSection>{signal}</SpliceInfoSection>"));
    assert_eq!(found(std::slice::from_ref(&timed)).0, [(50, None)]);
    assert_eq!(found(&[timed.replace(r#"presentationTime="50000""#, "")]).0, [(0, None)]);
}

#[test]
fn cues_cannot_multiply_an_mpd_without_bound() {
    let markup = format!(r#"<AssetIdentifier value="{}"/>"#, "x".repeat(1 << 20));
    let text = Origin { markup, ..Origin::plain(4, Addressing::Time) }.on_demand(4 * SECOND);
    let mut mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
    let kept = |mpd: &Mpd| {
        let point = |n| Signal::new(Time::from_secs(n), Some(Time::ZERO), Source::Point, mpd, MAX_DURATION);
        let mut signals: Vec<Signal> = (1..=200).map(point).collect();
        assert!(limit_size(&mut signals, mpd).unwrap().starts_with("73 of 200 breaks are left out"));
        signals[0].start.as_millis() / 1000
    };
    // 128 MiB has room for 127 copies of a little over 1 MiB.
    assert_eq!(kept(&mpd), 1);
    mpd.dynamic = true;
    assert_eq!(kept(&mpd), 74);
}
