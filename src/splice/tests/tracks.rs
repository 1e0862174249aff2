//! Which of an ad's tracks stands in for each of the content's, and the ids and references around them.

use super::*;
use crate::conformance::broken_references;
use crate::format::xml::{self, Element};

const AVC: &str = r#"contentType="video" codecs="avc1.64001f""#;
const HEVC: &str = r#"contentType="video" codecs="hvc1.2.4.L120.90""#;
const AAC: &str = r#"contentType="audio" codecs="mp4a.40.2""#;
const VTT: &str = r#"contentType="text" codecs="wvtt""#;
const DESCRIBED: &str = r#"<Accessibility schemeIdUri="urn:tva:metadata:cs:AudioPurposeCS:2007" value="1"/>"#;

fn role(value: &str) -> String {
    format!(r#"<Role schemeIdUri="urn:mpeg:dash:role:2011" value="{value}"/>"#)
}

fn transfer(property: &str, value: u8) -> String {
    format!(
        r#"<{property}Property schemeIdUri="urn:mpeg:mpegB:cicp:TransferCharacteristics" value="{value}"/>"#
    )
}

/// A set of one track, whose files are in a folder of that name.
fn set(name: &str, attributes: &str, descriptors: &str) -> String {
    format!(
        r#"<AdaptationSet {attributes}>{descriptors}<SegmentTemplate duration="2" media="{name}/$Number$"/>
        <Representation id="{name}"/></AdaptationSet>"#
    )
}

fn in_language(name: &str, kind: &str, lang: &str, descriptors: &str) -> String {
    set(name, &format!(r#"{kind} lang="{lang}""#), descriptors)
}

fn title(seconds: u32, sets: &[String]) -> String {
    format!(r#"<MPD><Period id="p" duration="PT{seconds}S">{}</Period></MPD>"#, sets.concat())
}

/// The MPD with the ad inserted twice, and the warnings.
fn with_ad(content: &str, ad: Ad) -> (String, Vec<String>) {
    let mut stitcher = Stitcher::new(Mode::Insert);
    stitcher.set_ads([ad]);
    [4.0, 12.0].into_iter().for_each(|at| stitcher.add_break(seconds(at), None));
    let (text, warnings) = stitch(&mut stitcher, content, 0.0);
    assert_eq!(broken_references(&text), [""; 0], "{text}");
    (text, warnings)
}

/// For each of the content's sets, the folder of what plays in its place. Or why the ad is skipped.
fn played(content: &[String], ad: Ad) -> String {
    let (text, warnings) = with_ad(&title(20, content), ad);
    let root = xml::parse(text.as_bytes()).unwrap();
    let Some(period) = root.all("Period").nth(1) else { return warnings[0].clone() };
    let folder = |id: usize| {
        let set = period.all("AdaptationSet").find(|set| set.get("id") == Some(&id.to_string()))?;
        set.descendant("SegmentTemplate")?.get("media")?.split('/').next()
    };
    (1..=content.len()).map(|id| folder(id).unwrap_or("-")).collect::<Vec<_>>().join(" ")
}

fn stand_ins(content: &[String], ad: &[String]) -> String {
    played(content, custom_ad(&title(4, ad)))
}

#[test]
fn languages_are_compared_as_bcp_47_tags() {
    let audio = |tags: &[&str]| tags.iter().map(|tag| in_language(tag, AAC, tag, "")).collect::<Vec<_>>();
    for (content, ad, expected) in [
        (&["es", "de", "fr", "he"][..], &["eng", "fre", "ger", "spa", "iw"][..], "spa ger fre iw"),
        (&["es-MX", "es-AR", "es-ES", "ES"], &["es-ES", "es-419", "es_mx", "es"], "es_mx es-419 es-ES es"),
        (&["zh-Hant", "zho", "pt-BR"], &["zh-Hans", "cmn-Hant", "pt-PT"], "cmn-Hant zh-Hans pt-PT"),
        (&["zh-TW", "zh-CN"], &["zh-Hans", "zh-Hant"], "zh-Hant zh-Hans"),
        (&["fi", "not a tag"], &["en", "und"], "und und"),
    ] {
        assert_eq!(stand_ins(&audio(content), &audio(ad)), expected);
    }
}

#[test]
fn description_and_commentary_are_only_for_those_who_chose_them() {
    let content = [
        in_language("dub", AAC, "fr", &role("dub")),
        in_language("described", AAC, "fr", &role("description")),
        in_language("german", AAC, "de", ""),
        in_language("english", AAC, "en", DESCRIBED),
    ];
    let ad = [
        in_language("fr-ad", AAC, "fr", DESCRIBED),
        in_language("de-talk", AAC, "de", &role("commentary")),
        in_language("fr", AAC, "fr", &role("dub")),
        in_language("en", AAC, "en", &role("main")),
    ];
    assert_eq!(stand_ins(&content, &ad), "fr fr-ad en en");
    assert_eq!(stand_ins(&content[..1], &ad[..1]), "fr-ad", "any sound is better than a stall");
}

#[test]
fn forced_subtitles_stand_in_only_for_forced_subtitles() {
    let text = |name: &str, lang| in_language(name, VTT, lang, &role(name));
    let with_sound = |sets: &[String]| [sets, &[set("a", AAC, "")]].concat();
    let content = with_sound(&[text("subtitle", "en"), text("caption", "en"), text("forced-subtitle", "en")]);
    assert_eq!(stand_ins(&content, &with_sound(&[text("caption", "eng")])), "caption caption - a");
    assert_eq!(stand_ins(&content, &with_sound(&[text("forced_subtitle", "en")])), "- - forced_subtitle a");
    let both = with_sound(&[text("caption", "en"), text("subtitle", "en"), text("forced-subtitle", "fr")]);
    assert_eq!(stand_ins(&content, &both), "subtitle caption - a");
}

#[test]
fn each_screen_gets_its_own_dynamic_range_and_an_sdr_screen_never_hdr() {
    let [pq, hlg] =
        [("pq", 16), ("hlg", 18)].map(|(name, value)| set(name, HEVC, &transfer("Essential", value)));
    let (sdr, compatible) = (set("sdr", HEVC, ""), set("compatible", HEVC, &transfer("Supplemental", 18)));
    let all = [pq.clone(), hlg.clone(), sdr.clone()];
    assert_eq!(stand_ins(&all, &all), "pq hlg sdr");
    assert_eq!(stand_ins(&all, &[hlg, sdr]), "sdr hlg sdr");
    assert_eq!(stand_ins(&all[2..], &[pq.clone(), compatible]), "compatible");
    assert!(stand_ins(&all, &[pq]).ends_with("the ad has only HDR"));
}

#[test]
fn a_codec_stands_in_for_one_whose_decoders_all_play_it() {
    let xhe = set("xhe", r#"contentType="audio" codecs="mp4a.40.42""#, "");
    let vision = set("vision", r#"contentType="video" codecs="dvh1.05.06""#, "");
    let (aac, hevc) = (set("aac", AAC, ""), set("hevc", HEVC, ""));
    let (newer, older) = ([xhe, vision, hevc.clone()], [aac, hevc]);
    assert_eq!(stand_ins(&newer, &older), "aac hevc hevc");
    assert_eq!(stand_ins(&newer, &[&older[..], &newer].concat()), "xhe vision hevc");
    assert!(stand_ins(&older, &newer).contains("codec_mismatch"));
    assert!(stand_ins(&newer[..2], &older).contains("codec_mismatch"));
}

#[test]
fn a_viewers_language_comes_before_a_viewers_codec() {
    let dolby = r#"contentType="audio" codecs="ec-3""#;
    let content = [in_language("a", AAC, "fr", ""), in_language("b", dolby, "fr", "")];
    let ad = [in_language("fr", AAC, "fr", ""), in_language("en", dolby, "en", "")];
    assert_eq!(stand_ins(&content, &ad), "fr fr");
}

#[test]
fn what_the_proxy_has_transcoded_is_refused_only_for_360_degree_video() {
    let text = title(4, &[set("made", AVC, "")]);
    let made =
        || Ad::parse(text.as_bytes(), &format!("{}/v1/creative/k/index.mpd", crate::splice::HOSTED)).unwrap();
    let content = |codecs: &str| [set("v", &format!(r#"contentType="video" codecs="{codecs}""#), "")];
    assert_eq!(played(&content("av01.0.08M.08"), made()), "made");
    assert!(played(&content("resv.podv+erpv.avc1.64001f"), made()).contains("codec_mismatch"));
}

#[test]
fn trick_mode_is_never_the_grid_however_it_is_marked() {
    let mark =
        |property| format!(r#"<{property} schemeIdUri="http://dashif.org/guidelines/trickmode" value="1"/>"#);
    let trick = |on_set: &str, attributes: &str, on_track: &str| {
        format!(
            r#"<AdaptationSet {AVC}>{on_set}<SegmentTemplate duration="10" media="t/$Number$"/>
            <Representation id="t" {attributes}>{on_track}</Representation></AdaptationSet>"#
        )
    };
    for trick in [
        trick(&mark("SupplementalProperty"), "", ""),
        trick("", "", &mark("EssentialProperty")),
        trick("", r#"maxPlayoutRate="50" codingDependency="false""#, ""),
    ] {
        let content = title(20, &[set("v", &format!(r#"id="1" {AVC}"#), ""), trick]);
        let text = with_ad(&content, custom_ad(&title(4, &[set("ad", AVC, "")]))).0;
        assert!(text.contains(r#"id="p-4000-ad1" start="PT4S""#), "{text}");
    }
}

#[test]
fn protection_references_are_written_out_in_content_and_in_ads() {
    let source = |pssh: &str| {
        format!(
            r#"<ContentProtection schemeIdUri="urn:uuid:1" refId="k" value="v"><c:pssh>{pssh}</c:pssh></ContentProtection>"#
        )
    };
    let refers = r#"<ContentProtection ref="k" value="own"/>"#;
    let content =
        title(20, &[set("v", &format!(r#"xmlns:c="urn:c" {AVC}"#), &source("film")), set("a", AAC, refers)]);
    let ad = title(4, &[set("v", AVC, refers), set("a", AAC, refers)]);
    let ad = ad.edit_first("<MPD>", &format!(r#"<MPD xmlns:c="urn:c">{}"#, source("spot")), 1);
    let root = xml::parse(with_ad(&content, custom_ad(&ad)).0.as_bytes()).unwrap();
    let of_audio = |period: &Element| {
        let protection = period.all("AdaptationSet").nth(1).unwrap().child("ContentProtection").unwrap();
        assert_eq!(protection.get("xmlns:c").or(period.get("xmlns:c")), Some("urn:c"));
        assert_eq!(["schemeIdUri", "value"].map(|name| protection.get(name).unwrap()), ["urn:uuid:1", "own"]);
        protection.child("pssh").unwrap().text()
    };
    assert_eq!(
        root.all("Period").map(of_audio).collect::<Vec<_>>(),
        ["film", "spot", "film", "spot", "film"]
    );
}

#[test]
fn the_events_that_count_a_replaced_ad_go_with_it() {
    let schemes = ["urn:mpeg:dash:event:callback:2015", crate::format::svta::SCHEME, "urn:x"];
    let stream = |scheme| {
        format!(r#"<EventStream schemeIdUri="{scheme}"><Event presentationTime="12"/></EventStream>"#)
    };
    let (cues, markup) = (cue_out(1, 10_000, Some(4000)), schemes.map(stream).concat());
    let content = Origin { cues, markup, ..Origin::plain(20, Addressing::Time) }.on_demand(20 * SECOND);
    let seen = on_demand(&mut with_ads(Mode::Replace, &[4000]), &content);
    let moved: Vec<_> = seen.periods[1].element.all("EventStream").map(|e| e.get("schemeIdUri")).collect();
    assert_eq!(moved, [Some("urn:x")]);
}

#[test]
fn a_query_for_segments_reaches_a_file_that_a_set_names() {
    let query = r#"<SupplementalProperty schemeIdUri="urn:mpeg:dash:urlparam:2014">
        <UrlQueryInfo queryTemplate="$querypart$" queryString="token=t"/></SupplementalProperty>"#;
    let content = format!(
        r#"<MPD><Period duration="PT20S"><AdaptationSet {AAC}><BaseURL>sound/a.mp4?v=1</BaseURL>
        <Representation id="a"><SegmentBase indexRange="0-9"/></Representation></AdaptationSet></Period>{query}</MPD>"#
    );
    let text = stitch(&mut Stitcher::new(Mode::Split), &content, 0.0).0;
    let mpd =
        crate::format::mpd::Mpd::parse(text.as_bytes(), &"http://proxy.test/".parse().unwrap()).unwrap();
    let file = &mpd.representations().next().unwrap().base;
    assert_eq!(file.as_str(), "https://origin.test/c/sound/a.mp4?v=1&token=t");
}
