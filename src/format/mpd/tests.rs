use super::*;
use crate::format::time::Ticks;
use crate::testing::Edit;

const CLEAN: &str = r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" mediaPresentationDuration="PT10S"><Period id="a"><AdaptationSet id="1" mimeType="video/mp4"><SegmentTemplate timescale="1000" duration="2000" media="$RepresentationID$/$Number%03d$.m4s"/><Representation id="v" bandwidth="5"/></AdaptationSet></Period></MPD>"#;

fn parse(text: &str) -> Result<Mpd, MpdError> {
    Mpd::parse(text.as_bytes(), &"https://cdn.test/a/index.mpd?token=t&x=1".parse().unwrap())
}

fn urls(text: &str) -> Vec<String> {
    let mut mpd = parse(text).unwrap();
    mpd.resolve_url_parameters(None);
    let track = mpd.representations().next().unwrap();
    let segments = track.segments.timeline.as_ref().unwrap().segments();
    segments.map(|segment| track.media(segment).unwrap().url.into()).collect()
}

fn with_timeline(template: &str, entries: &str) -> String {
    let info = format!(
        r#"<SegmentTemplate {template}><SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate>"#
    );
    let old =
        r#"<SegmentTemplate timescale="1000" duration="2000" media="$RepresentationID$/$Number%03d$.m4s"/>"#;
    CLEAN.edit(old, &info)
}

#[test]
fn a_duration_template_fills_its_period() {
    assert_eq!(urls(CLEAN), (1..=5).map(|n| format!("https://cdn.test/a/v/00{n}.m4s")).collect::<Vec<_>>());
    assert_eq!(urls(&CLEAN.edit("PT10S", "PT10.001S")).len(), 5);
    assert_eq!(urls(&CLEAN.edit("duration=\"2000\"", "duration=\"2000\" endNumber=\"3\"")).len(), 3);
    assert_eq!(urls(&CLEAN.edit("timescale=\"1000\" duration=\"2000\"", "duration=\"2.5\"")).len(), 4);
}

#[test]
fn negative_repeats_numbers_and_gaps_are_read() {
    let entries = r#"<S t="0" d="2" r="-1"/><S t="4" d="1" n="20"/><S t="6" d="2" r="-1"/>"#;
    let names = urls(&with_timeline(r#"media="$Number$-$Time$""#, entries));
    let expected = ["1-0", "2-2", "20-4", "21-6", "22-8"].map(|name| format!("https://cdn.test/a/{name}"));
    assert_eq!(names, expected);
}

#[test]
fn a_run_of_billions_stays_a_run() {
    let mpd = parse(&with_timeline(r#"media="$Time$""#, r#"<S d="2" r="4000000000"/>"#)).unwrap();
    let timeline = mpd.representations().next().unwrap().segments.timeline.clone().unwrap();
    let mut text = String::new();
    timeline.window(Some(Ticks(7_000_000_001)), None).write(&mut text);
    assert_eq!(text, r#"<SegmentTimeline><S t="7000000000" d="2" r="500000000"/></SegmentTimeline>"#);
}

#[test]
fn untidy_files_read_as_the_clean_one() {
    let prefixed = CLEAN.replace('<', "<d:").edit("<d:/", "</d:").edit("xmlns=", "xmlns:d=");
    for text in [
        prefixed.clone(),
        prefixed.edit(r#" xmlns:d="urn:mpeg:dash:schema:mpd:2011""#, ""),
        CLEAN.edit(r#" xmlns="urn:mpeg:dash:schema:mpd:2011""#, ""),
        CLEAN.edit("dash:schema:mpd", "DASH:schema:MPD"),
        CLEAN.edit("\"2000\"", "\" 2\u{200b}000\u{a0}\""),
        CLEAN.edit("PT10S", " P0Y0M0DT0H0M10.000S"),
    ] {
        let mpd = parse(&text).unwrap();
        assert_eq!(urls(&text), urls(CLEAN), "{text}");

        assert_eq!(mpd.element.get("mediaPresentationDuration"), Some("PT10S"));
        assert_eq!(mpd.periods[0].sets[0].element.name, "AdaptationSet");
    }
}

#[test]
fn undeclared_prefixes_and_zoneless_times_are_mended() {
    let text = CLEAN
        .edit("type=", r#"availabilityStartTime="2026-01-01T00:00:00" type="#)
        .edit("<Representation", r#"<ContentProtection cenc:default_KID="k"/><Representation"#);
    let root = parse(&text).unwrap().element;
    assert_eq!(root.get("xmlns:cenc"), Some("urn:mpeg:cenc:2013"));
    assert_eq!(root.get("availabilityStartTime"), Some("2026-01-01T00:00:00Z"));
}

#[test]
fn base_urls_keep_their_alternatives() {
    let bases = r#"<BaseURL serviceLocation="x">//x.test/</BaseURL><BaseURL>y/</BaseURL><Period id="a"><BaseURL>p/</BaseURL>"#;
    let mpd = parse(&CLEAN.edit(r#"<Period id="a">"#, bases)).unwrap();
    let written: Vec<_> = mpd.periods[0].base_urls.iter().map(Element::to_string).collect();
    let first = r#"<BaseURL serviceLocation="x">https://x.test/p/</BaseURL>"#;
    assert_eq!(written, [first, "<BaseURL>https://cdn.test/a/y/p/</BaseURL>"]);
}

#[test]
fn annex_i_parameters_come_from_the_origins_url() {
    let descriptor = r#"<EssentialProperty schemeIdUri="urn:mpeg:dash:urlparam:2014"><up:UrlQueryInfo queryTemplate="t=$query:token$" useMPDUrlQuery="true"/></EssentialProperty></MPD>"#;
    assert_eq!(urls(&CLEAN.edit("</MPD>", descriptor))[0], "https://cdn.test/a/v/001.m4s?t=t");
}

#[test]
fn event_times_count_from_the_streams_offset_or_else_from_media_time() {
    let time = |stream: &str| {
        let events = format!(
            r#"<EventStream schemeIdUri="s" {stream}><Event presentationTime="104"/></EventStream><AdaptationSet"#
        );
        let text = CLEAN
            .edit("<AdaptationSet", &events)
            .edit(" duration=", r#" presentationTimeOffset="100000" duration="#);
        let stream = &parse(&text).unwrap().periods[0].event_streams[0];
        (stream.events[0].time.unwrap().as_millis(), stream.in_media_time)
    };
    assert_eq!(time(r#"presentationTimeOffset="101""#), (3000, false));
    assert_eq!(time(""), (4000, true));
    assert_eq!(time(r#"timescale="100""#), (1040, false));
}

#[test]
fn errors_name_the_place() {
    let error = parse(&CLEAN.edit("\"1000\"", "\"0\"")).unwrap_err().to_string();
    let place = "Period a, AdaptationSet 1, Representation v, SegmentTemplate@timescale";
    assert_eq!(error, format!("{place}: \"0\" is not from 1 to 4294967295"));
    assert_eq!(parse("<VAST/>").unwrap_err(), MpdError::NotMpd("VAST".into()));
}

#[test]
fn inheritance_cannot_multiply_without_bound() {
    let many = format!("{}</AdaptationSet>", "<Representation/>".repeat(999));
    let text = CLEAN.replace("$Number%03d$", &"x".repeat(1 << 20)).edit("</AdaptationSet>", &many);
    assert_eq!(parse(&text).unwrap_err(), MpdError::TooLarge);
}

/// One set for each of `templates`, under a timeline that the Period states.
fn inheriting(entries: &str, templates: impl Iterator<Item = String>) -> Result<Mpd, MpdError> {
    let set = |own| format!("<AdaptationSet><SegmentTemplate {own}/><Representation/></AdaptationSet>");
    parse(&format!(
        r#"<MPD mediaPresentationDuration="PT10S"><Period><SegmentTemplate media="$Number$">
        <SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate>{}</Period></MPD>"#,
        templates.map(set).collect::<String>()
    ))
}

#[test]
fn an_inherited_timeline_is_read_and_held_once_however_its_tracks_number_it() {
    let entries = r#"<S d="1"/><S d="2"/>"#.repeat(100) + &"<S/>".repeat(4000) + r#"<S d="2" r="-1"/>"#;
    let own = |n| format!(r#"startNumber="{n}" endNumber="{}" timescale="{}""#, 2 * n, n + 1);
    let mpd = inheriting(&entries, (0..2000).map(own)).unwrap();
    let timelines: Vec<_> = mpd.representations().flat_map(|track| &track.segments.timeline).collect();
    assert_eq!(timelines.len(), 2000);
    for (n, timeline) in (0..).zip(&timelines) {
        assert!(timeline.runs.unshared_with(&timelines[0].runs) <= 1, "track {n} has a copy");
        assert_eq!((timeline.first().unwrap().number, timeline.last().unwrap().number), (n, 2 * n));
    }
}

#[test]
fn a_shared_timeline_still_counts_for_each_track_towards_the_limit() {
    let entries = r#"<S d="1"/><S d="2"/>"#.repeat(2000);
    assert_eq!(inheriting(&entries, (0..2000).map(|_| String::new())).unwrap_err(), MpdError::TooLarge);
}

#[test]
fn each_track_numbers_and_ends_a_shared_timeline_in_its_own_way() {
    let plain = r#"<S d="3"/><S d="0"/><S d="2"/><S d="2" r="-1"/>"#;
    let renumbered = r#"<S d="3"/><S d="1" n="20"/><S d="3" r="-1"/>"#;
    let templates =
        ["", r#"startNumber="7" presentationTimeOffset="2""#, r#"media="$Time$""#, r#"endNumber="3""#];
    let cases = [
        (
            plain,
            ["1@0 3@3 4@5 5@7 6@9", "7@0 9@3 10@5 11@7 12@9 13@11", "1@0 2@3 3@5 4@7 5@9", "1@0 3@3"],
            [2, 2, 2, 3],
        ),
        (renumbered, ["1@0 20@3 21@4 22@7", "7@0 20@3 21@4 22@7 23@10", "1@0 20@3 21@4 22@7", "1@0"], [3; 4]),
    ];
    for (entries, expected, usual) in cases {
        let mpd = inheriting(entries, templates.into_iter().map(String::from)).unwrap();
        for (index, track) in mpd.representations().enumerate() {
            let timeline = track.segments.timeline.as_deref().unwrap();
            let segments: Vec<_> = timeline.segments().map(|s| format!("{}@{}", s.number, s.t.0)).collect();
            assert_eq!(segments.join(" "), expected[index]);
            assert_eq!(timeline.usual_duration(), Some(Ticks(usual[index])));
            let stored = serde_json::to_string(timeline).unwrap();
            assert!(stored.starts_with(r#"{"runs":[{"t":"#), "{stored}");
            assert_eq!(serde_json::from_str::<Timeline>(&stored).unwrap(), *timeline);
        }
    }
}

#[test]
fn a_pattern_is_read_from_its_entry_point() {
    let pattern = r#"<Pattern id="1"><P d="3" r="1"/><P d="2"/></Pattern>"#;
    let entries = format!(r#"{pattern}<S t="10" r="4" p="1" pE="1"/><S d="7"/>"#);
    let mpd = parse(&with_timeline(r#"media="$Time$""#, &entries)).unwrap();
    let mut text = String::new();
    mpd.representations().next().unwrap().segments.timeline.as_ref().unwrap().write(&mut text);
    let plain = r#"<S t="10" d="3"/><S d="2"/><S d="3" r="1"/><S d="2"/><S d="7"/>"#;
    assert_eq!(text, format!("<SegmentTimeline>{plain}</SegmentTimeline>"));
    let error = parse(&with_timeline("", r#"<S p="2"/>"#)).unwrap_err().to_string();
    assert!(error.ends_with("S@p: it names no Pattern"), "{error}");
    let endless = format!(r#"{pattern}<S r="4000000000" p="1"/>"#);
    assert_eq!(parse(&with_timeline("", &endless)).unwrap_err(), MpdError::TooLarge);
}

#[test]
fn misspelt_advice_costs_only_itself() {
    let mpd = parse(&CLEAN.edit("type=", r#"maxSegmentDuration="2S" minBufferTime="2" type="#)).unwrap();
    assert_eq!((mpd.max_segment_duration, mpd.min_buffer_time), (None, None));
}

#[test]
fn a_length_that_ends_before_the_period_starts_counts_from_that_start() {
    let late = CLEAN.edit("<Period ", r#"<Period start="PT700S" "#);
    assert_eq!(parse(&late).unwrap().periods[0].end, Some(Time::from_secs(710)));
    assert_eq!(parse(&late.edit("static", "dynamic")).unwrap().periods[0].end, None);
}
