//! Which ads play, for how long, and on which tracks.

use super::*;
use crate::testing::{Track, ad_text};

fn replaced(ads: &[i128], slate: Option<i128>, length: i64) -> String {
    let mut stitcher = with_ads(Mode::Auto, ads);
    stitcher.set_slate(slate.map(|millis| ad("slate", millis)));
    let seen = on_demand(&mut stitcher, &film(Addressing::Time, &cue_out(1, 10_000, Some(length))));
    seen.periods.iter().for_each(|period| period.assert_covered(0));
    assert_eq!(seen.duration("mediaPresentationDuration"), Some(60 * SECOND));
    seen.outline()
}

fn skip_reason(content: &str, ad: &str) -> String {
    let mut stitcher = Stitcher::new(Mode::Insert);
    stitcher.set_ads([custom_ad(ad)]);
    stitcher.add_break(seconds(10.0), None);
    let (mpd, warnings) = stitch(&mut stitcher, content, 0.0);
    assert_eq!(read(&mpd).periods.len(), 1, "a break that gets nothing is not cut");
    warnings[0].split(['(', ')']).nth(1).unwrap().to_owned()
}

fn inserted(content: &str, ad: &str) -> Seen {
    let mut stitcher = Stitcher::new(Mode::Insert);
    stitcher.set_ads([custom_ad(ad)]);
    stitcher.add_break(seconds(10.0), None);
    on_demand(&mut stitcher, content)
}

#[test]
fn whole_ads_play_in_order_while_they_fit_and_slate_takes_the_rest() {
    assert_eq!(
        replaced(&[8000, 20_000, 4000], Some(3000), 20_000),
        "c@0 a@10000 c@18000 slate@22000 slate@25000 slate@28000 c@30000"
    );
    assert_eq!(replaced(&[], Some(12_000), 20_000), "c@0 slate@10000 slate@22000 c@30000");
}

#[test]
fn an_ad_is_trimmed_by_half_a_second_at_most() {
    assert_eq!(replaced(&[10_480], None, 10_000), "c@0 a@10000 c@20000");
    assert_eq!(replaced(&[10_520], None, 10_000), "c@0");
}

#[test]
fn with_no_slate_the_ads_end_on_a_keyframe_by_a_trim_or_a_later_start() {
    assert_eq!(replaced(&[6400], None, 20_000), "c@0 a@10000 c@16000");
    assert_eq!(replaced(&[7000], None, 20_000), "c@0 a@11000 c@18000");
}

#[test]
fn there_are_no_slivers_of_slate() {
    assert_eq!(replaced(&[9960], Some(3000), 10_000), "c@0 a@10040 c@20000");
    assert_eq!(
        replaced(&[3960], Some(3000), 10_000),
        "c@0 a@10000 slate@13960 slate@16710 slate@19710 c@20000"
    );
}

#[test]
fn insertion_moves_starts_and_not_offsets() {
    let mut stitcher = with_ads(Mode::Auto, &[5000]);
    [0.0, 21.2, 60.0].into_iter().for_each(|at| stitcher.add_break(seconds(at), None));
    let seen = on_demand(&mut stitcher, &film(Addressing::Time, ""));
    assert_eq!(seen.outline(), "a@0 c@5000 a@27000 c@32000 a@70000");
    let resumed = &seen.periods[3].tracks[0];
    assert_eq!(resumed.info.get("presentationTimeOffset"), Some("1980000"));
    assert_eq!(resumed.link, Some(("connectivity".into(), seen.periods[1].id.clone())));
    assert!(
        seen.periods[2].tracks.iter().all(|track| track.link.is_none()),
        "with no headers read, nothing is claimed"
    );
}

#[test]
fn removal_shortens_the_timeline() {
    let cues = cue_out(1, 10_000, None) + &cue_in(1, 20_000);
    let seen = on_demand(&mut Stitcher::new(Mode::Remove), &film(Addressing::Number, &cues));
    assert_eq!((seen.outline().as_str(), seen.periods[1].end), ("c@0 c@10000", Some(50 * SECOND)));
    assert_eq!(seen.periods[1].tracks[0].segments[0].url, "https://origin.test/c/v/11.m4s");
    assert_eq!(seen.periods[1].tracks[0].link, Some(("connectivity".into(), "p".into())));
    let whole =
        on_demand(&mut Stitcher::new(Mode::Remove), &film(Addressing::Number, &cue_out(1, 0, Some(60_000))));
    assert_eq!(whole.outline(), "c@0", "an MPD cannot be left with no Period");
}

#[test]
fn an_ad_is_as_long_as_its_shortest_track() {
    let with_audio_of = |samples: i128| {
        let video = Track::video(90_000, 180_000, 6 * SECOND);
        let audio = Track { bounds: vec![0, samples], ..Track::audio_for(&video, 48_000, "und") };
        inserted(
            &film(Addressing::Time, ""),
            &Origin::new(vec![video, audio], Addressing::Time).on_demand(7 * SECOND),
        )
        .outline()
    };
    assert_eq!(with_audio_of(240_000), "c@0 x@10000 c@15000");
    assert_eq!(with_audio_of(288_000 - 1000), "c@0 x@10000 c@16000");
}

#[test]
fn an_ad_whose_media_starts_late_is_offset_to_its_first_frame() {
    let late = ad_text(4000, 2000)
        .edit(r#"<S t="0" d="180000""#, r#"<S t="90000" d="180000""#)
        .edit(r#"<S t="0""#, r#"<S t="48000""#);
    let seen = inserted(&film(Addressing::Time, ""), &late.edit("PT4.0", "PT5.0"));
    assert_eq!(seen.outline(), "c@0 x@10000 c@14000");
    seen.periods[1].assert_covered(0);
}

#[test]
fn a_rounded_up_ad_gains_no_segment() {
    let ad = Origin::plain(6, Addressing::Duration).on_demand(6036 * MS);
    let seen = inserted(&film(Addressing::Time, ""), &ad);
    assert_eq!(
        (seen.outline().as_str(), seen.periods[1].tracks[0].segments.len()),
        ("c@0 x@10000 c@16000", 3)
    );
}

#[test]
fn an_ad_that_the_contents_players_cannot_play_is_skipped_with_a_reason() {
    let (content, ad) = (film(Addressing::Time, ""), ad_text(4000, 2000));
    let silent =
        Origin::new(vec![Track::video(90_000, 180_000, 4 * SECOND)], Addressing::Time).on_demand(4 * SECOND);
    assert_eq!(skip_reason(&content, &silent), "missing_track");
    assert_eq!(skip_reason(&content, &ad.edit("avc1.64001f", "hvc1.1.6.L93.B0")), "codec_mismatch");
    assert_eq!(
        skip_reason(&content.edit("avc1.64001f", "resv.podv+erpv.avc1.64001f"), &ad),
        "codec_mismatch"
    );
    let locked = ad.edit_first(
        "<SegmentTemplate",
        r#"<ContentProtection schemeIdUri="urn:uuid:1"/><SegmentTemplate"#,
        1,
    );
    assert_eq!(skip_reason(&content, &locked), "drm_mismatch");
}

#[test]
fn the_ad_stands_in_for_every_language_under_the_contents_ids() {
    let mut origin = Origin::plain(60, Addressing::Time);
    origin.tracks.insert(1, Track::audio_for(&origin.tracks[0], 48_000, "fr"));
    let role = r#"<Role schemeIdUri="urn:mpeg:dash:role:2011" value="dub"/>"#;
    let content = origin.on_demand(60 * SECOND).edit_first(r#"mp4a.40.2">"#, &format!(r#"ec-3">{role}"#), 1);
    let seen = inserted(&content, &ad_text(4000, 2000).edit("avc1.64001f", "avc3.42c01e"));
    let sets: Vec<_> = seen.periods[1]
        .element
        .all("AdaptationSet")
        .map(|set| ["id", "lang", "codecs"].map(|name| set.get(name).unwrap()))
        .collect();
    assert_eq!(sets, [["0", "und", "avc3.42c01e"], ["1", "fr", "mp4a.40.2"], ["2", "en", "mp4a.40.2"]]);
    assert!(seen.periods[1].element.to_string().contains(role));
    let [french, english] = [1, 2].map(|index| &seen.periods[1].tracks[index]);
    assert!(french.id != english.id && french.segments == english.segments);
}

#[test]
fn the_mpds_own_attributes_stay_true() {
    let head = r#"maxSegmentDuration="PT2S"><InitializationSet id="1"/><Period"#;
    let content = film(Addressing::Time, "")
        .edit_first("><Period", &format!(" {head}"), 1)
        .edit("isoff-live:2011", "cmaf:2019");
    let seen =
        inserted(&content, &ad_text(8000, 4000).edit(r#"minBufferTime="PT2S""#, r#"minBufferTime="PT6S""#));
    assert!(seen.duration("maxSegmentDuration").unwrap() >= 4 * SECOND);
    assert_eq!(seen.duration("minBufferTime"), Some(6 * SECOND));
    assert_eq!(seen.root.child("InitializationSet").unwrap().get("inAllPeriods"), Some("false"));
    assert!(!seen.root.get("profiles").unwrap().contains("cmaf"), "the ad does not claim that profile");
}

#[test]
fn a_huge_label_is_not_copied_into_ads() {
    let labels = format!("<Label>short</Label><Label>{}</Label><SegmentTemplate", "x".repeat(2000));
    let content = film(Addressing::Time, "").edit_first("<SegmentTemplate", &labels, 1);
    let seen = inserted(&content, &ad_text(4000, 2000));
    assert_eq!(seen.periods[1].element.to_string().matches("<Label>").count(), 1);
}

#[test]
fn content_with_hundreds_of_sets_gets_no_ad() {
    let mut origin = Origin::plain(20, Addressing::Duration);
    origin.tracks.extend((0..300).map(|_| Track::video(90_000, 180_000, 20 * SECOND)));
    assert_eq!(skip_reason(&origin.on_demand(20 * SECOND), &ad_text(4000, 2000)), "missing_track");
}
