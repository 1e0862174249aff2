use super::*;
use crate::testing::Edit;
use crate::testing::{Addressing, Origin, SECOND, URL, cue_in, cue_out, event};

/// Each break's start and signalled length in seconds, and the warnings.
fn found(events: &[String]) -> (Vec<(i64, Option<i64>)>, Vec<String>) {
    found_in(
        &Origin { cues: events.concat(), ..Origin::plain(200, Addressing::Time) }.on_demand(200 * SECOND),
    )
}

fn found_in(text: &str) -> (Vec<(i64, Option<i64>)>, Vec<String>) {
    let mut mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
    let (seen, warnings) =
        CueReader { types: &BREAK_TYPES, rules: CueRules::NONE, live: false }.read(&mut mpd);
    let mut cues = Vec::new();
    Cue::merge(&mut cues, Cue::part(seen).0, MAX_DURATION);
    let seconds = |time: Time| time.as_millis() / 1000;
    (
        signals(&cues, Lengths { mpd: &mpd, mode: Mode::Auto, max_duration: MAX_DURATION }, CueRules::NONE)
            .iter()
            .map(|signal| (seconds(signal.start), signal.duration().map(seconds)))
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
    let stated = cue_out(1, 10_000, Some(30_000)).edit("<Event ", r#"<Event duration="20000" "#);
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
    let damaged = cue_out(1, 10_000, Some(30_000)).edit("/DA", "/DB");
    let timeless = cue_out(2, 50_000, Some(30_000)).edit("50000", "soon");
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
            found_in(&cued.edit("2014:xml+bin", scheme).edit("Binary>", "binary>")).0,
            [(10, Some(8))]
        );
    }
    let simple =
        Origin { cues: event(10_000, r#"duration="8000""#, ""), ..Origin::plain(200, Addressing::Time) }
            .on_demand(200 * SECOND);
    assert_eq!(
        found_in(&simple.edit("urn:scte:scte35:2014:xml+bin", "urn:com:adobe:dpi:simple:2015")).0,
        [(10, Some(8))]
    );
}

#[test]
fn the_time_is_the_events_or_its_periods_start_and_never_the_payloads() {
    let signal = r#"<TimeSignal><SpliceTime ptsTime="900000"/></TimeSignal><SegmentationDescriptor segmentationEventId="1" segmentationTypeId="52"/>"#;
    let timed = event(50_000, "", &format!("<SpliceInfoSection>{signal}</SpliceInfoSection>"));
    assert_eq!(found(std::slice::from_ref(&timed)).0, [(50, None)]);
    assert_eq!(found(&[timed.edit(r#"presentationTime="50000""#, "")]).0, [(0, None)]);
}

#[test]
fn cues_cannot_multiply_an_mpd_without_bound() {
    let markup = format!(r#"<AssetIdentifier value="{}"/>"#, "x".repeat(1 << 20));
    let text = Origin { markup, ..Origin::plain(4, Addressing::Time) }.on_demand(4 * SECOND);
    let mut mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
    let kept = |mpd: &Mpd| {
        let point = |n| Signal::point(Time::from_secs(n), Source::Rules);
        let mut signals: Vec<Signal> = (1..=200).map(point).collect();
        assert!(limit_size(&mut signals, mpd).unwrap().starts_with("73 of 200 breaks are left out"));
        signals[0].start.as_millis() / 1000
    };
    // 128 MiB has room for 127 copies of a little over 1 MiB.
    assert_eq!(kept(&mpd), 1);
    mpd.dynamic = true;
    assert_eq!(kept(&mpd), 74);
}

/// A `splice_insert` that leaves the network, with descriptors of (event id, type, seconds).
fn insert_with(attributes: &str, seconds: Option<u32>, descriptors: &[(u32, u8, Option<u32>)]) -> String {
    let length = seconds.map(|seconds| format!(r#"<BreakDuration duration="{}"/>"#, seconds * 90_000));
    let command = format!(
        r#"<SpliceInsert spliceEventId="9" outOfNetworkIndicator="true">{}</SpliceInsert>"#,
        length.unwrap_or_default()
    );
    message(attributes, &command, descriptors)
}

/// An Event at 10 s.
fn message(attributes: &str, command: &str, descriptors: &[(u32, u8, Option<u32>)]) -> String {
    let mut section = String::from(command);
    for (id, type_id, seconds) in descriptors {
        let length = seconds.map(|seconds| format!(r#"segmentationDuration="{}""#, seconds * 90_000));
        section += &format!(
            r#"<SegmentationDescriptor segmentationEventId="{id}" segmentationTypeId="{type_id}" {}/>"#,
            length.unwrap_or_default()
        );
    }
    event(10_000, attributes, &format!("<SpliceInfoSection>{section}</SpliceInfoSection>"))
}

#[test]
fn of_several_descriptors_each_has_its_own_length() {
    let hour = r#"duration="3600000""#;
    let with_programme = |own| message(hour, "<TimeSignal/>", &[(1, 0x10, Some(3600)), (2, 0x34, own)]);
    assert_eq!(found(&[with_programme(Some(8))]).0, [(10, Some(8))]);
    assert_eq!(found(&[with_programme(None)]).0, [(10, None)]);
    assert_eq!(found(&[insert_with(hour, Some(8), &[(1, 0x10, Some(3600))])]).0, [(10, Some(8))]);
    assert_eq!(found(&[insert_with("", None, &[(1, 0x10, Some(3600))])]).0, [(10, None)]);
}

#[test]
fn a_splice_insert_takes_its_length_and_its_kind_from_its_descriptor() {
    assert_eq!(found(&[insert_with("", None, &[(7, 0x30, Some(8))])]).0, [(10, Some(8))]);
    assert_eq!(found(&[insert_with("", Some(60), &[(7, 0x38, Some(60))])]).0, [], "an overlay");
    let in_promo = insert_with("", Some(60), &[(7, 0x3c, Some(60)), (8, 0x36, Some(20))]);
    assert_eq!(found(&[in_promo]).0, [(10, Some(20))]);
    let opportunity = insert_with("", Some(60), &[(7, 0x34, Some(60))]);
    assert_eq!(found(&[opportunity, typed(30, 7, 0x35, None)]).0, [(10, Some(20))]);
}

#[test]
fn an_end_closes_the_start_with_its_id_and_goes_by_type_only_if_none_has() {
    let nested = |inner_end| {
        found(&[typed(10, 1, 0x34, Some(60)), typed(20, 2, 0x34, Some(10)), typed(30, inner_end, 0x35, None)])
            .0
    };
    assert_eq!(nested(2), [(10, Some(60))]);
    assert_eq!(nested(99), [(10, Some(20))]);
}

#[test]
fn a_point_is_not_merged_with_a_later_break_or_ended_by_its_cue_in() {
    let point = cue_out(1, 10_000, None);
    assert_eq!(found(&[point.clone(), cue_out(2, 100_000, Some(30_000))]).0, [(10, None), (100, Some(30))]);
    for (out, back) in [(2, 2), (2, 9), (1, 1)] {
        let events = [point.clone(), cue_out(out, 100_000, None), cue_in(back, 130_000)];
        assert_eq!(found(&events).0, [(10, None), (100, Some(30))], "ids {out} and {back}");
    }
    let repeated = [point, cue_out(1, 12_000, None), cue_out(1, 14_000, None), cue_in(1, 40_000)];
    assert_eq!(found(&repeated).0, [(10, Some(30))]);
}

#[test]
fn a_duration_of_all_ones_is_unknown() {
    for ones in [0xffff_u32, 0xffff_ffff] {
        let cue = insert_with(&format!(r#"duration="{ones}""#), Some(8), &[]);
        assert_eq!(found(&[cue]).0, [(10, Some(8))]);
    }
}

#[test]
fn every_descriptor_is_kept_as_an_event() {
    let descriptors = r#"<TimeSignal/>
        <SegmentationDescriptor segmentationEventId="1" segmentationTypeId="16" segmentationDuration="324000000">
          <DeliveryRestrictions webDeliveryAllowedFlag="false" noRegionalBlackoutFlag="true" archiveAllowedFlag="true" deviceRestrictions="3"/>
          <SegmentationUpid segmentationUpidType="9" segmentationUpidFormat="text">MATCH</SegmentationUpid>
        </SegmentationDescriptor>
        <SegmentationDescriptor segmentationEventId="2" segmentationTypeId="33"/>"#;
    let cues = event(10_000, "", &format!("<SpliceInfoSection>{descriptors}</SpliceInfoSection>"));
    let text = Origin { cues, ..Origin::plain(20, Addressing::Time) }.on_demand(20 * SECOND);
    let mut mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
    let (of_breaks, events) =
        Cue::part(CueReader { types: &BREAK_TYPES, rules: CueRules::NONE, live: true }.read(&mut mpd).0);
    let [programme, chapter] = &events[..] else { panic!("{events:?}") };
    let described = programme.segmentation.as_ref().unwrap();
    assert_eq!(
        (programme.duration, &described.upids[..]),
        (Some(Time::from_secs(3600)), &["MATCH".to_owned()][..])
    );
    assert!(!described.restrictions.unwrap().web_delivery_allowed);
    assert_eq!((chapter.kind, chapter.segmentation_type, of_breaks.len()), (CueKind::In, Some(0x20), 0));
}

#[test]
fn a_live_cue_that_counts_from_1970_gets_a_warning_and_makes_no_break() {
    let cues = cue_out(1, 1_766_000_000_000, Some(8000));
    let text = Origin { cues, ..Origin::plain(60, Addressing::Time) }.live(&[60 * SECOND], 30 * SECOND, &[]);
    let mut mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
    let (cues, warnings) =
        CueReader { types: &BREAK_TYPES, rules: CueRules::NONE, live: true }.read(&mut mpd);
    assert!(cues.is_empty() && warnings[0].contains("presentationTimeOffset"), "{warnings:?}");
}

#[test]
fn a_booking_ends_no_point_and_a_blackout_shortens_no_other() {
    let at = Time::from_secs;
    let (laid, warnings) = lay(
        vec![
            Signal::point(at(0), Source::Rules),
            Signal::lasting(at(300), at(30), Source::Scheduled),
            Signal::point(at(310), Source::Rules),
            Signal::lasting(at(400), at(100), Source::Blackout),
            Signal::lasting(at(420), at(10), Source::Blackout),
        ],
        &[],
        Mode::Auto,
    );
    let spans: Vec<_> = laid.iter().map(|signal| signal.start..signal.end).collect();
    assert_eq!(spans, [at(0)..at(0), at(300)..at(330), at(400)..at(420), at(420)..at(500)]);
    assert_eq!(warnings, ["the break at 310 s is left out: it is inside the one at 300 s"]);
}

#[test]
fn an_identification_beside_a_start_leaves_it_the_events_duration() {
    let beside = |other| {
        found(&[message(r#"duration="6000""#, "<TimeSignal/>", &[(1, other, None), (2, 0x34, None)])]).0
    };
    assert_eq!([beside(0x01), beside(0x31), beside(0x11)], [[(10, Some(6))], [(10, Some(6))], [(10, None)]]);
    assert_eq!(found(&[insert_with(r#"duration="6000""#, None, &[(1, 0x01, None)])]).0, [(10, Some(6))]);
}

#[test]
fn no_other_breaks_cue_in_closes_a_point() {
    for later in [
        vec![cue_out(2, 100_000, Some(0)), cue_in(2, 100_000)],
        vec![typed(100, 2, 0x30, None), typed(130, 2, 0x31, None), typed(130, 9, 0x35, None)],
        vec![typed(100, 2, 0x38, None), cue_in(9, 130_000)],
        vec![cue_in(2, 10_000), cue_out(3, 100_000, None), cue_in(4, 100_000)],
    ] {
        let events = [vec![cue_out(1, 10_000, None)], later].concat();
        assert_eq!(found(&events).0[0], (10, None), "{events:?}");
    }
}

#[test]
fn a_blackout_hides_each_segment_that_it_touches_whatever_else_is_there() {
    let text = Origin::plain(100, Addressing::Time).on_demand(100 * SECOND);
    let mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
    let lasting = |micros: i64, millis, source| {
        Signal::lasting(Time::from_nanos(micros * 1000), Time::from_millis(millis), source)
    };
    let signals = vec![
        lasting(10_000_000, 40_000, Source::Rules),
        lasting(20_000_000, 10_000, Source::Rules),
        lasting(36_000_000, 10_000, Source::Blackout),
        lasting(60_020_700, 10_000, Source::Rules),
        lasting(60_021_000, 4000, Source::Blackout),
        lasting(81_100_000, 1500, Source::Blackout),
    ];
    let (breaks, _) = on_demand(lay(signals, &[], Mode::Auto).0, Mode::Auto, &mpd, &Grid::of(&mpd, false));
    let seconds = |at: &Break| (at.start().as_millis() / 1000, at.expected_end().as_millis() / 1000);
    let hidden: Vec<_> = breaks.iter().filter(|at| at.is_blackout()).map(seconds).collect();
    assert_eq!(hidden, [(36, 46), (60, 64), (80, 84)]);
}
