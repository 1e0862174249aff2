//! What a cut writes for each way of addressing segments (IOP 6.4).

use super::*;
use crate::splice::MediaFacts;
use crate::testing::URL;

fn split(content: &str, at: f64) -> Seen {
    let mut stitcher = Stitcher::new(Mode::Split);
    stitcher.add_break(seconds(at), None);
    on_demand(&mut stitcher, content)
}

fn stated<'a>(seen: &'a Seen, period: usize, track: usize, names: [&str; 4]) -> [Option<&'a str>; 4] {
    names.map(|name| seen.periods[period].tracks[track].info.get(name))
}

const TIMING: [&str; 4] = ["presentationTimeOffset", "eptDelta", "startNumber", "presentationDuration"];

fn one_track(info: &str) -> String {
    let video = r#"<AdaptationSet id="1" contentType="video"><SegmentTemplate timescale="1000" duration="2500" media="v$Number$"/><Representation id="v"/></AdaptationSet>"#;
    format!(
        r#"<MPD mediaPresentationDuration="PT20S"><Period id="p">{video}<AdaptationSet id="2" {info}</AdaptationSet></Period></MPD>"#
    )
}

#[test]
fn audio_that_straddles_the_cut_is_listed_on_both_sides() {
    // 10 s is 480000 samples. The fifth audio segment runs from frame 375 to frame 469 of 1024.
    let seen = split(&film(Addressing::Number, ""), 10.7);
    assert_eq!(seen.outline(), "c@0 c@10000");
    assert_eq!(stated(&seen, 1, 0, TIMING), [Some("900000"), None, Some("6"), None]);
    assert_eq!(stated(&seen, 1, 1, TIMING), [Some("480000"), Some("-96000"), Some("5"), None]);
    assert_eq!(stated(&seen, 0, 1, TIMING), [Some("0"), None, Some("1"), Some("480256")]);
    assert_eq!(
        seen.periods[0].tracks[1].segments.last().unwrap().url,
        seen.periods[1].tracks[1].segments[0].url
    );
    assert!(seen.periods[1].tracks.iter().all(|track| track.link == Some(("continuity".into(), "p".into()))));
}

#[test]
fn duration_stays_only_on_its_own_grid() {
    let content = one_track(
        r#"contentType="audio"><SegmentTemplate timescale="1000" duration="2000" endNumber="10" media="a$Number$"/><Representation id="a"/>"#,
    );
    let (off, on) = (split(&content, 5.0), split(&content, 10.0));
    assert_eq!(off.periods[1].tracks.iter().map(|track| track.explicit).collect::<Vec<_>>(), [false, true]);
    assert_eq!(stated(&off, 1, 1, TIMING), [Some("5000"), Some("-1000"), Some("3"), None]);
    assert!(on.periods.iter().flat_map(|period| &period.tracks).all(|track| !track.explicit));
    assert_eq!(on.periods[0].tracks[1].info.get("endNumber"), Some("5"));
}

#[test]
fn time_with_duration_becomes_a_timeline_with_the_same_urls() {
    let seen = split(
        &one_track(
            r#"contentType="audio"><SegmentTemplate timescale="10" duration="25" media="a$Time$"/><Representation id="a"/>"#,
        ),
        5.0,
    );
    assert_eq!(seen.periods[1].tracks[1].segments[0].url, "https://origin.test/c/a50");
}

#[test]
fn a_coarse_timescale_is_refined_so_that_thumbnails_stay_in_step() {
    let seen = split(
        &one_track(
            r#"contentType="image"><SegmentTemplate duration="10" media="t$Number$.jpg"/><Representation id="t"/>"#,
        ),
        12.5,
    );
    let first = &seen.periods[1].tracks[1].segments[0];
    assert_eq!((first.url.as_str(), first.start), ("https://origin.test/c/t2.jpg", 10 * SECOND));
}

#[test]
fn open_repeats_become_counts_and_gaps_and_numbers_are_kept() {
    let entries = r#"<S t="0" d="2" r="2"/><S t="8" n="10" d="2" r="-1"/>"#;
    let content = one_track(&format!(
        r#"contentType="text"><SegmentTemplate media="$Number$"><SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate><Representation id="t"/>"#
    ));
    let seen = split(&content, 10.0);
    assert!(seen.periods[0].element.to_string().contains(r#"<S t="0" d="2" r="2"/><S t="8" n="10" d="2"/>"#));
    assert!(
        seen.periods[1]
            .element
            .to_string()
            .contains(r#"startNumber="11"><SegmentTimeline><S t="10" d="2" r="4"/>"#)
    );
}

#[test]
fn sidecar_subtitles_go_into_every_piece_with_their_offset() {
    let seen = split(
        &one_track(
            r#"mimeType="text/vtt"><Representation id="t"><BaseURL>en.vtt</BaseURL></Representation>"#,
        ),
        7.5,
    );
    let file = &seen.periods[1].tracks[1].segments[0];
    assert_eq!((file.url.as_str(), file.start, file.end), ("https://origin.test/c/en.vtt", 0, 20 * SECOND));
}

#[test]
fn a_timeline_that_all_rungs_share_is_written_once() {
    let rung = |id: &str| {
        format!(
            r#"<Representation id="{id}"><SegmentTemplate media="{id}$Number$"><SegmentTimeline><S d="2" r="9"/></SegmentTimeline></SegmentTemplate></Representation>"#
        )
    };
    let seen = split(&one_track(&format!(r#"contentType="audio">{}{}"#, rung("x"), rung("y"))), 10.0);
    assert_eq!(seen.periods[1].element.to_string().matches("<SegmentTimeline>").count(), 1);
    assert_eq!(seen.periods[1].tracks[2].segments[0].url, "https://origin.test/c/y6");
}

/// A `sidx` of version 0 (ISO/IEC 14496-12, 8.16.3) whose subsegments are 1000 bytes each.
fn sidx(timescale: u32, durations: &[u32]) -> Vec<u8> {
    let references = durations.iter().flat_map(|&duration| [1000, duration, 0x9000_0000]);
    let words = [
        32 + 12 * durations.len() as u32,
        u32::from_be_bytes(*b"sidx"),
        0,
        1,
        timescale,
        0,
        0,
        durations.len() as u32,
    ];
    words.into_iter().chain(references).flat_map(u32::to_be_bytes).collect()
}

#[test]
fn segment_base_is_cut_on_the_keyframes_of_its_index() {
    let set = |kind: &str| {
        format!(
            r#"<AdaptationSet contentType="{kind}" codecs="{}"><Representation id="{kind}"><BaseURL>{kind}.mp4</BaseURL><SegmentBase indexRange="700-799"/></Representation></AdaptationSet>"#,
            if kind == "video" { "avc1" } else { "mp4a.40.2" }
        )
    };
    let profile = r#"profiles="urn:mpeg:dash:profile:isoff-on-demand:2011""#;
    let text = format!(
        r#"<MPD {profile} mediaPresentationDuration="PT12S"><Period>{}{}</Period></MPD>"#,
        set("video"),
        set("audio")
    );
    let mut content = crate::Content::parse(text.as_bytes(), URL).unwrap();
    let mut media_facts = MediaFacts::default();
    for (index, bytes) in MediaFacts::wanted_indexes(&content.0)
        .iter()
        .zip([sidx(25, &[100, 75, 125]), sidx(48_000, &[288_000; 2])])
    {
        media_facts.add(&MediaFacts::of_index(index, &bytes).unwrap());
    }
    media_facts.apply(&mut content.0);
    let mut stitcher = with_ads(Mode::Insert, &[4000]);
    stitcher.add_break(seconds(6.0), None);
    stitcher.refresh(content, std::time::UNIX_EPOCH).unwrap();
    let seen = read(&stitcher.mpd().unwrap());
    assert_eq!(seen.outline(), "c@0 a@7000 c@11000");
    let names = ["timescale", "presentationTimeOffset", "eptDelta", "indexRange"];
    assert_eq!(stated(&seen, 2, 0, names), [Some("25"), Some("175"), None, Some("700-799")]);
    assert_eq!(stated(&seen, 2, 1, names), [Some("48000"), Some("336000"), Some("-48000"), Some("700-799")]);
    assert!(
        seen.root
            .get("profiles")
            .unwrap()
            .starts_with("http://dashif.org/guidelines/dash-if-mixed-ondemand,")
    );
}

#[test]
fn a_run_of_billions_is_cut_as_a_run() {
    let timeline = r#"<SegmentTimeline><S t="0" d="2" r="4000000000"/></SegmentTimeline>"#;
    let content = format!(
        r#"<MPD><Period><AdaptationSet contentType="video"><SegmentTemplate timescale="1000" media="$Time$">{timeline}</SegmentTemplate><Representation/></AdaptationSet></Period></MPD>"#
    );
    let mut stitcher = Stitcher::new(Mode::Split);
    stitcher.add_break(seconds(6_000_000.0), None);
    assert!(stitch(&mut stitcher, &content, 0.0).0.contains(r#"<S t="6000000000" d="2" r="1000000000"/>"#));
}

#[test]
fn early_audio_lists_one_more_segment_before_a_cut() {
    let mpd = crate::format::mpd::Mpd::parse(
        film(Addressing::Duration, &cue_out(1, 10_000, Some(0))).as_bytes(),
        &URL.parse().unwrap(),
    );
    let options = crate::splice::Options { mode: Mode::Split, early_audio: true, ..Default::default() };
    let snapshot = crate::splice::Snapshot::on_demand(mpd.unwrap(), &options, &Default::default());
    let renderer = crate::render::Renderer::new(snapshot, Default::default());
    let snapshot = &renderer.snapshot;
    let (pod, now) = (crate::splice::Pod::default(), jiff::Timestamp::UNIX_EPOCH);
    let plan =
        snapshot.plan(None, snapshot.breaks.iter().map(|at| crate::splice::plan::Fill { at, pod: &pod }));
    let viewer = crate::render::Viewer {
        shape: Default::default(),
        proxy: "",
        path: "",
        segments: "",
        tokens: Default::default(),
        now,
    };
    let seen = read(&renderer.write(crate::render::Document::Stitched, plan, &viewer));
    let (before, after) = (&seen.periods[0].tracks[1].segments, &seen.periods[1].tracks[1].segments);
    assert_eq!([&before.last().unwrap().url, &after[0].url], ["https://origin.test/c/a-en/6.m4s"; 2]);
}

#[test]
fn a_template_with_both_number_and_time_keeps_its_numbers() {
    let template = r#"<SegmentTemplate media="$Number$-$Time$"><SegmentTimeline><S d="2" r="9"/></SegmentTimeline></SegmentTemplate>"#;
    let seen = split(&one_track(&format!(r#"contentType="audio">{template}<Representation id="a"/>"#)), 10.0);
    assert_eq!(seen.periods[1].tracks[1].info.get("startNumber"), Some("6"));
}

#[test]
fn segment_information_of_several_levels_merges_to_what_the_schema_allows() {
    let above = r#"<SegmentTemplate duration="10" media="$Number$"><RepresentationIndex sourceURL="x"/></SegmentTemplate>"#;
    let own = r#"<SegmentList><Initialization sourceURL="i"/><SegmentURL media="1"/><SegmentURL media="2"/></SegmentList>"#;
    let mut stitcher = Stitcher::new(Mode::Split);
    let content =
        one_track(&format!(r#"contentType="audio">{above}<Representation id="a">{own}</Representation>"#));
    let merged = r#"<SegmentList duration="10"><Initialization sourceURL="i"/><RepresentationIndex sourceURL="x"/><SegmentURL"#;
    assert!(stitch(&mut stitcher, &content, 0.0).0.contains(merged));
}

#[test]
fn a_list_beside_a_template_claims_only_the_full_profile() {
    let mut stitcher = with_ads(Mode::Insert, &[4000]);
    stitcher.add_break(seconds(6.0), None);
    let seen = on_demand(&mut stitcher, &film(Addressing::List, ""));
    assert_eq!(seen.root.get("profiles"), Some("urn:mpeg:dash:profile:full:2011"));
}
