//! Events, links, URLs and everything that is only passed through.

use super::*;
use crate::testing::{ad_text, event};

fn with_break(mode: Mode, content: &str) -> (String, Seen) {
    let mut stitcher = with_ads(mode, &[10_000]);
    stitcher.add_break(seconds(20.0), Some(seconds(10.0)));
    let text = stitch(&mut stitcher, content, 0.0).0;
    (text.clone(), read(&text))
}

#[test]
fn each_event_lands_in_one_period_and_a_filled_cue_in_none() {
    let events = [104, 123, 131].map(|time| event(time, "", "x")).concat();
    let markup =
        format!(r#"<EventStream schemeIdUri="urn:x" presentationTimeOffset="100">{events}</EventStream>"#);
    let cues = cue_out(1, 20_000, Some(10_000)) + &cue_in(1, 30_000) + &cue_out(2, 40_000, Some(4000));
    let content = Origin { cues, markup, ..Origin::plain(60, Addressing::Time) }.on_demand(60 * SECOND);
    let seen = on_demand(&mut with_ads(Mode::Auto, &[10_000]), &content);
    let times: Vec<Vec<i128>> = seen
        .periods
        .iter()
        .map(|period| period.events().iter().map(|event| event.1 / SECOND).collect())
        .collect();
    // The ad does not fit the second break, whose cue is passed on.
    assert_eq!(times, [vec![4], vec![23], vec![40, 31]]);
}

#[test]
fn protection_and_vendor_markup_go_into_every_content_piece_and_no_ad() {
    let drm = r#"<ContentProtection schemeIdUri="urn:uuid:1" cenc:default_KID="k"><cenc:pssh>AAAA</cenc:pssh></ContentProtection><v:x v:y="1"/>"#;
    let preselection = r#"<Preselection id="9" preselectionComponents="1"/>"#;
    let content = film(Addressing::Time, "")
        .edit_first("<SegmentTemplate", &format!("{drm}<SegmentTemplate"), 1)
        .edit("</Period>", &format!("{preselection}</Period>"))
        .edit("<MPD ", r#"<MPD xmlns:v="urn:vendor" "#);
    let (_, seen) = with_break(Mode::Replace, &content);
    let has = |part: &str| {
        seen.periods.iter().map(|period| period.element.to_string().contains(part)).collect::<Vec<_>>()
    };
    for part in ["<cenc:pssh>AAAA</cenc:pssh>", r#"<v:x v:y="1"/>"#, preselection] {
        assert_eq!(has(part), [true, false, true], "{part}");
    }
}

#[test]
fn an_ad_period_declares_the_prefixes_that_it_uses() {
    let ad = ad_text(4000, 2000)
        .edit("<MPD ", r#"<MPD xmlns:v="urn:ad" xmlns:unused="urn:u" "#)
        .edit("<Representation ", r#"<Representation v:y="1" "#);
    let mut stitcher = Stitcher::new(Mode::Insert);
    stitcher.set_ads([custom_ad(&ad)]);
    stitcher.add_break(seconds(0.0), None);
    let period = on_demand(&mut stitcher, &film(Addressing::Time, "")).periods.remove(0).element;
    assert_eq!((period.get("xmlns:v"), period.get("xmlns:unused")), (Some("urn:ad"), None));
    assert!(period.child("AssetIdentifier").is_some());
}

#[test]
fn nothing_of_the_contents_urls_reaches_an_ad() {
    let head = r#"><BaseURL availabilityTimeOffset="1.5">t0ken/</BaseURL><BaseURL>https://b.test/t0ken/</BaseURL><Location>x</Location><PatchLocation>y</PatchLocation><Period"#;
    let query = r#"<EssentialProperty schemeIdUri="urn:mpeg:dash:urlparam:2014"><up:UrlQueryInfo queryTemplate="$querypart$" queryString="k=s3cret&amp;p=$"/></EssentialProperty></MPD>"#;
    let (text, seen) = with_break(
        Mode::Replace,
        &film(Addressing::Time, "").edit_first("><Period", head, 1).edit("</MPD>", query),
    );
    assert!(
        !text.contains("Location")
            && seen.root.child("BaseURL").is_none()
            && !text.contains("urlparam:2014\"><")
    );
    assert_eq!(seen.periods[2].element.all("BaseURL").count(), 2);
    assert_eq!(
        seen.periods[2].tracks[0].segments[0].url,
        "https://origin.test/c/t0ken/v/2700000.m4s?k=s3cret&p=$$"
    );
    assert!(
        ["t0ken", "s3cret", "availabilityTimeOffset"]
            .iter()
            .all(|part| !seen.periods[1].element.to_string().contains(part))
    );
}

/// Three Periods of 10 s that run on from each other, each linked to the one before.
fn linked_periods(scheme: &str) -> String {
    let period = |n: usize| {
        let link = if n > 0 {
            format!(r#"<SupplementalProperty schemeIdUri="{scheme}" value="o{}"/>"#, n - 1)
        } else {
            String::new()
        };
        let template = format!(
            r#"<SegmentTemplate duration="2" presentationTimeOffset="{}" startNumber="{}" media="$Number$"/>"#,
            n * 10,
            n * 5
        );
        let set = |kind, codecs| {
            format!(
                r#"<AdaptationSet contentType="{kind}" codecs="{codecs}">{link}{template}<Representation id="{kind}"/></AdaptationSet>"#
            )
        };
        format!(
            r#"<Period id="o{n}" duration="PT10S">{}{}</Period>"#,
            set("video", "avc1"),
            set("audio", "mp4a.40.2")
        )
    };
    format!("<MPD>{}</MPD>", (0..3).map(period).collect::<String>())
}

#[test]
fn the_origins_links_are_repaired_when_their_target_is_cut_replaced_or_removed() {
    let last_link = |mode: Mode, at: f64, length: Option<f64>, scheme: &str| {
        let mut stitcher = with_ads(mode, &[10_000]);
        stitcher.add_break(seconds(at), length.map(seconds));
        let (kind, target) = on_demand(&mut stitcher, &linked_periods(scheme))
            .periods
            .pop()
            .unwrap()
            .tracks
            .remove(0)
            .link
            .unwrap();
        format!("{kind} {target}")
    };
    for scheme in ["urn:mpeg:dash:period-continuity:2015", "urn:dvb:dash:period_continuity:2014"] {
        assert_eq!(last_link(Mode::Split, 14.0, None, scheme), "continuity o1-14000");
        assert_eq!(last_link(Mode::Insert, 20.0, None, scheme), "connectivity o1");
        assert_eq!(last_link(Mode::Replace, 10.0, Some(10.0), scheme), "connectivity o0");
        assert_eq!(last_link(Mode::Remove, 10.0, Some(10.0), scheme), "connectivity o0");
    }
}

#[test]
fn a_remote_period_stays_remote_and_later_starts_are_left_to_the_player() {
    let remote = r#"<Period xlink:href="remote.xml" xlink:actuate="onLoad"/><Period id="o1""#;
    let content = linked_periods("urn:none")
        .edit(r#"<Period id="o1""#, remote)
        .edit("<MPD>", r#"<MPD mediaPresentationDuration="PT45S">"#);
    let mut stitcher = with_ads(Mode::Insert, &[4000]);
    stitcher.add_break(seconds(4.0), None);
    let root = crate::format::xml::parse(stitch(&mut stitcher, &content, 0.0).0.as_bytes()).unwrap();
    let starts: Vec<_> = root.all("Period").map(|period| period.get("start")).collect();
    assert_eq!(starts, [Some("PT0S"), Some("PT4S"), Some("PT8S"), Some("PT14S"), None, None]);
    assert_eq!(
        root.all("Period").nth(3).unwrap().get("xlink:href"),
        Some("https://origin.test/c/remote.xml")
    );
    assert_eq!(root.get("mediaPresentationDuration"), Some("PT49S"));
}

#[test]
fn a_period_with_remote_parts_is_not_cut_whatever_stands_in_for_them() {
    for tag in ["<Period ", "<AdaptationSet "] {
        let content = film(Addressing::Time, "").edit_first(tag, &format!(r#"{tag}xlink:href="r.xml" "#), 1);
        assert_eq!(with_break(Mode::Insert, &content).1.outline(), "c@0", "{tag}");
    }
}

#[test]
fn an_ad_brings_the_prefixes_of_its_segments_and_no_remote_link() {
    let ad = Origin::plain(4, Addressing::List)
        .on_demand(4 * SECOND)
        .edit("<MPD ", r#"<MPD xmlns:s="urn:s" xmlns:u="urn:u" "#)
        .edit("<Period ", r#"<Period xlink:href="other.xml" "#)
        .edit("<S ", r#"<S s:x="1" "#)
        .edit("<SegmentURL ", r#"<SegmentURL u:x="1" "#);
    let mut stitcher = Stitcher::new(Mode::Insert);
    stitcher.set_ads([custom_ad(&ad)]);
    stitcher.add_break(seconds(0.0), None);
    let period = on_demand(&mut stitcher, &film(Addressing::Time, "")).periods.remove(0).element;
    let stated = ["xmlns:s", "xmlns:u", "xlink:href"].map(|name| period.get(name));
    assert_eq!(stated, [Some("urn:s"), Some("urn:u"), None]);
}

#[test]
fn a_made_id_does_not_repeat_one_of_the_origins() {
    let content = film(Addressing::Time, "");
    let period = &content[content.find("<Period").unwrap()..content.find("</MPD>").unwrap()];
    let later = [("p-30000", 60), ("p-20000-ad1", 120)].map(|(id, start)| {
        period.edit(r#"id="p" start="PT0."#, &format!(r#"id="{id}" duration="PT60S" start="PT{start}."#))
    });
    let (_, seen) = with_break(Mode::Replace, &content.edit("</MPD>", &(later.concat() + "</MPD>")));
    let ids: Vec<&str> = seen.periods.iter().map(|period| period.id.as_str()).collect();
    assert_eq!(ids[3..], ["p-30000", "p-20000-ad1"]);
    assert_eq!(ids.iter().collect::<std::collections::HashSet<_>>().len(), 5, "{ids:?}");
}
