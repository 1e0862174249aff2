//! Each test spoils a sound MPD in one way, and names all that must then be found.

mod guided;

use super::*;
use crate::format::cmaf::{self, Header, SegmentIndex, build};
use crate::format::time::Time;
use crate::testing::Edit as _;

/// Two continuous Periods, cut at 4 s. An audio segment straddles the cut.
const SOUND: &str = r#"<MPD type="static" mediaPresentationDuration="PT10S" maxSegmentDuration="PT3S" profiles="x">
<Period id="a" start="PT0S" duration="PT4S">
 <AdaptationSet id="1" VIDEO><SegmentTemplate timescale="1000" initialization="a.mp4" media="v$Number$">
  <SegmentTimeline><S t="0" d="2000" r="1"/></SegmentTimeline></SegmentTemplate>
  <Representation id="v"/></AdaptationSet>
 <AdaptationSet id="2" AUDIO><SegmentTemplate timescale="100" media="s$Time$">
  <SegmentTimeline><S t="0" d="300" r="1"/></SegmentTimeline></SegmentTemplate>
  <Representation id="s"/></AdaptationSet>
</Period>
<Period id="b" start="PT4S" duration="PT6S">
 <AdaptationSet id="1" VIDEO>LINK<SegmentTemplate timescale="1000" presentationTimeOffset="4000" startNumber="3"
   initialization="b.mp4" media="v$Number$">
  <SegmentTimeline><S t="4000" d="2000" r="2"/></SegmentTimeline></SegmentTemplate>
  <Representation id="v" bandwidth="1"/></AdaptationSet>
 <AdaptationSet id="2" AUDIO>LINK<SegmentTemplate timescale="100" presentationTimeOffset="400" eptDelta="-100"
   media="s$Time$"><SegmentTimeline><S t="300" d="300" r="2"/></SegmentTimeline></SegmentTemplate>
  <Representation id="s"/></AdaptationSet>
</Period></MPD>"#;
const VIDEO: &str = r#"contentType="video" mimeType="video/mp4" codecs="avc1.64001f" segmentAlignment="true"
    startWithSAP="1" maxWidth="1280" maxHeight="720" frameRate="25""#;
const AUDIO: &str = r#"contentType="audio" mimeType="audio/mp4" codecs="mp4a.40.2" segmentAlignment="true""#;
const LINK: &str = r#"<SupplementalProperty schemeIdUri="urn:mpeg:dash:period-continuity:2015" value="a"/>"#;

type Edit<'a> = (&'a str, &'a str);
const CMAF: Edit = (r#"profiles="x""#, r#"profiles="x, urn:mpeg:dash:profile:cmaf:2019""#);
const LIVE: Edit = (
    r#"type="static" mediaPresentationDuration="PT10S""#,
    r#"type="dynamic" availabilityStartTime="2026-01-01T00:00:00Z" publishTime="2026-01-01T00:00:10Z""#,
);
const FIRST_VIDEO: &str = r#"<S t="0" d="2000" r="1"/>"#;
const LAST_VIDEO: &str = r#"<S t="4000" d="2000" r="2"/>"#;
const LAST_AUDIO: &str = r#"<S t="300" d="300" r="2"/>"#;

/// Each edit replaces the first match.
fn mpd(edits: &[Edit]) -> Mpd {
    let mut text = SOUND.edit("VIDEO", VIDEO).edit("AUDIO", AUDIO).edit("LINK", LINK);
    for (from, to) in edits {
        assert!(text.contains(from), "{from}");
        text = text.edit_first(from, to, 1);
    }
    Mpd::parse(text.as_bytes(), &"http://origin.test/index.mpd".parse().unwrap()).unwrap()
}

/// The ids found, each once, warnings in brackets.
fn summary(report: &Report) -> String {
    let errors = report.findings(Severity::Error).map(|finding| finding.rule.id().to_owned());
    let warnings = report.findings(Severity::Warning).map(|finding| format!("({})", finding.rule.id()));
    let mut ids: Vec<_> = errors.chain(warnings).collect();
    ids.dedup();
    ids.join(" ")
}

fn judged(mpd: &Mpd, media: &Media) -> String {
    let mut report = Report::default();
    report.check(mpd, media, Profiles::default());
    summary(&report)
}

#[track_caller]
fn finds(expected: &str, edits: &[Edit]) {
    assert_eq!(judged(&mpd(edits), &Media::default()), expected);
}

#[test]
fn a_sound_mpd_has_no_findings() {
    finds("", &[]);
    finds("", &[CMAF]);
    finds("", &[CMAF, LIVE]);
}

#[test]
fn period_timing() {
    finds("", &[(r#"duration="PT4S""#, r#"duration="PT3.9995S""#)]);
    finds("period-timing", &[(r#"duration="PT4S""#, r#"duration="PT3.9S""#)]);
    finds("period-timing", &[(r#"duration="PT4S""#, r#"duration="PT4.1S""#)]);
    finds("period-timing", &[("<Period", r#"<Period id="empty" duration="PT0S"/><Period"#)]);
    finds("total-duration", &[("PT10S", "PT11S")]);
    finds("period-id", &[(r#"Period id="b""#, r#"Period id="a""#)]);
    finds("period-id", &[LIVE, (r#"Period id="b""#, "Period")]);
    finds("set-id link-target", &[(r#"AdaptationSet id="2""#, r#"AdaptationSet id="1""#)]);
}

#[test]
fn holes() {
    finds("coverage", &[(FIRST_VIDEO, r#"<S t="0" d="2000"/>"#)]);
    finds("(coverage)", &[(FIRST_VIDEO, r#"<S t="0" d="1990" r="1"/>"#)]);
    finds("coverage", &[(FIRST_VIDEO, r#"<S t="0" d="1000"/><S t="2000" d="2000"/>"#)]);
    finds("coverage", &[(FIRST_VIDEO, "")]);
    finds("coverage", &[(LAST_VIDEO, r#"<S t="6000" d="2000" r="1"/>"#)]);
    finds("(coverage)", &[(LAST_VIDEO, r#"<S t="4000" d="1900" r="2"/>"#)]);
    finds("timeline-overlap", &[(FIRST_VIDEO, r#"<S t="0" d="2500"/><S t="2000" d="2000"/>"#)]);
    finds("(max-segment-duration)", &[(FIRST_VIDEO, r#"<S t="0" d="4000"/>"#)]);
}

#[test]
fn the_ends_of_a_live_window_are_not_holes() {
    finds("", &[LIVE, (FIRST_VIDEO, r#"<S t="2000" d="2000"/>"#), (LAST_VIDEO, r#"<S t="4000" d="2000"/>"#)]);
    finds("coverage", &[LIVE, (FIRST_VIDEO, r#"<S t="0" d="2000"/>"#)]);
}

#[test]
fn continuous_audio_may_list_a_straddling_segment_on_one_side() {
    let late = [(LAST_AUDIO, r#"<S t="600" d="300" r="1"/>"#), (r#"eptDelta="-100""#, r#"eptDelta="200""#)];
    finds("", &[late[0], late[1], CMAF]);
    finds("coverage continuous-start", &[late[0], late[1], CMAF, (LINK, ""), (LINK, "")]);
}

#[test]
fn summing_attributes() {
    let delta = r#"eptDelta="-100""#;
    finds("ept-delta", &[(delta, r#"eptDelta="100""#)]);
    finds("(ept-delta)", &[(delta, "")]);
    finds("", &[(delta, r#"eptDelta="-100" presentationDuration="800""#)]);
    finds("(presentation-duration)", &[(delta, r#"eptDelta="-100" presentationDuration="700""#)]);
}

#[test]
fn untrue_links() {
    let jump = [(r#"Offset="4000""#, r#"Offset="0""#), (LAST_VIDEO, r#"<S t="0" d="2000" r="2"/>"#)];
    finds("link-continuity", &jump);
    finds("", &[jump[0], jump[1], ("period-continuity", "period-connectivity")]);
    finds("link-target", &[(r#"value="a""#, r#"value="gone""#)]);
    finds("", &[LIVE, (r#"value="a""#, r#"value="gone""#)]);
    finds("link-target", &[LIVE, (r#"value="a""#, r#"value="b""#)]);
    finds("link-header", &[("avc1.64001f", "hvc1.1.6.L93.B0")]);
}

#[test]
fn profile_rules_apply_when_claimed_or_asked_for() {
    let unaligned = r#"<Representation id="w"><SegmentTemplate><SegmentTimeline><S d="1000" r="3"/>
        </SegmentTimeline></SegmentTemplate></Representation></AdaptationSet>"#;
    for (edit, expected) in [
        ((r#"segmentAlignment="true""#, ""), "cmaf-set"),
        (("video/mp4", "video/webm"), "cmaf-set"),
        ((r#"maxWidth="1280""#, ""), "cmaf-set"),
        (("</AdaptationSet>", unaligned), "cmaf-set"),
        ((FIRST_VIDEO, r#"<S t="0" d="2100" r="1"/>"#), "continuous-end"),
        ((LAST_VIDEO, r#"<S t="4001" d="2000" r="2"/>"#), ""),
    ] {
        finds("", &[edit]);
        finds(expected, &[edit, CMAF]);
        let mut report = Report::default();
        report.check(&mpd(&[edit]), &Media::default(), Profiles { cmaf: false, continuous: true });
        assert_eq!(summary(&report), expected);
    }
    finds("continuous-start (ept-delta)", &[CMAF, (LAST_VIDEO, r#"<S t="3000" d="2000" r="3"/>"#)]);
    let short =
        [(LAST_VIDEO, r#"<S t="4000" d="1990" r="2"/>"#), (LAST_AUDIO, r#"<S t="300" d="232" r="2"/>"#)];
    finds("cmaf-period", &[CMAF, short[0], short[1]]);
}

#[test]
fn updates() {
    let later = ("00:00:10Z", "00:00:12Z");
    let open = (r#" duration="PT6S""#, "");
    for (expected, edits) in [
        ("", &[later, (LAST_VIDEO, r#"<S t="4000" d="2000" r="3"/>"#)][..]),
        ("", &[later, (r#"<S t="0" d="300" r="1"/>"#, r#"<S t="300" d="300"/>"#)]),
        ("", &[(FIRST_VIDEO, r#"<S t="2000" d="2000" n="2"/>"#)]),
        ("", &[("<Period", "<!--"), ("</Period>", "-->"), later]),
        ("(update-publish-time)", &[(LAST_VIDEO, r#"<S t="4000" d="2000" r="3"/>"#)]),
        ("update-publish-time", &[("00:00:10Z", "00:00:09Z")]),
        ("update-anchor", &[("00:00:00Z", "00:00:01Z")]),
        ("update-period", &[later, (r#"Period id="b""#, r#"Period id="c""#)]),
        ("update-period", &[later, (r#"start="PT4S""#, r#"start="PT5S""#)]),
        ("update-tracks", &[(r#"Representation id="v""#, r#"Representation id="w""#)]),
        ("update-tracks", &[later, (r#"Offset="4000""#, r#"Offset="4001""#)]),
        ("update-segment", &[later, (LAST_VIDEO, r#"<S t="4000" d="2000" r="1"/>"#)]),
        ("update-segment", &[(FIRST_VIDEO, r#"<S t="2000" d="2000"/>"#)]),
        ("update-segment", &[(r#"media="v"#, r#"media="ad"#)]),
    ] {
        let mut report = Report::default();
        report.check_update(&mpd(&[LIVE, open]), &mpd(&[&[LIVE, open], edits].concat()));
        assert_eq!(summary(&report), expected, "{edits:?}");
    }
}

#[test]
fn a_segment_list_may_slide_by_number() {
    let list = |start: u32, names: [&str; 2]| {
        let urls = names.map(|name| format!(r#"<SegmentURL media="{name}"/>"#)).concat();
        let set = format!(
            r#"<AdaptationSet><Representation><SegmentList duration="2" startNumber="{start}">{urls}
            </SegmentList></Representation></AdaptationSet></Period>"#
        );
        mpd(&[LIVE, ("</Period>", &set)])
    };
    for (next, expected) in [(["two", "three"], ""), (["other", "three"], "update-segment")] {
        let mut report = Report::default();
        report.check_update(&list(1, ["one", "two"]), &list(2, next));
        assert_eq!(summary(&report), expected);
    }
}

/// Video as the MPD describes it, but for the last Period's picture size and last segment.
fn video(mpd: &Mpd, size: (u16, u16), (start, frames): (u64, u32)) -> Media {
    let mut media = Media::default();
    for track in tracks(mpd).filter(|track| track.representation.id() == "v") {
        let size = if track.at.is_last() { size } else { (1280, 720) };
        let header = Header::parse(&build::avc_header(size, &[])).unwrap();
        for (listed, resource) in media.samples(track) {
            let (start, frames) = if listed.number == 5 { (start, frames) } else { (listed.t.0 as u64, 50) };
            let bytes = build::chunk(start, &[0x004, frames, 0]);
            media.segments.insert(resource, cmaf::Segment::parse(&bytes, &header).unwrap());
        }
        media.headers.insert(track.representation.initialization().unwrap(), header);
    }
    media
}

#[test]
fn media_against_the_mpd() {
    let with = |edits: &[Edit], size, last| judged(&mpd(edits), &video(&mpd(edits), size, last));
    assert_eq!(with(&[CMAF], (640, 360), (8000, 50)), "");
    assert_eq!(with(&[], (640, 480), (8000, 50)), "link-header");
    assert_eq!(with(&[], (640, 360), (8100, 50)), "media-time");
    assert_eq!(with(&[], (640, 360), (8020, 50)), "(media-time)");
    assert_eq!(with(&[], (640, 360), (8000, 40)), "media-duration");
    assert_eq!(with(&[CMAF, (LINK, "")], (640, 360), (8000, 50)), "(continuous-link)");
}

#[test]
fn live_samples_are_those_available_now() {
    let endless = (LAST_VIDEO, r#"<S t="4000" d="2000" r="-1"/>"#);
    let mpd =
        mpd(&[LIVE, endless, (r#" duration="PT6S""#, ""), ("<MPD", r#"<MPD timeShiftBufferDepth="PT20S""#)]);
    let media = Media { now: Time::from_secs(101), ..Media::default() };
    let starts: Vec<_> =
        media.samples(tracks(&mpd).nth(2).unwrap()).iter().map(|(segment, _)| segment.t.0).collect();
    assert_eq!(starts, [90_000, 92_000, 96_000]);
}

#[test]
fn an_index_stands_in_for_a_timeline() {
    let text = format!(
        r#"<MPD mediaPresentationDuration="PT6S"><Period><AdaptationSet {VIDEO}><Representation id="v">
        <BaseURL>v.mp4</BaseURL><SegmentBase indexRange="0-55" eptDelta="1"/></Representation></AdaptationSet></Period></MPD>"#
    );
    let mpd = Mpd::parse(text.as_bytes(), &"http://origin.test/".parse().unwrap()).unwrap();
    let track = tracks(&mpd).next().unwrap();
    let sidx = build::table(b"sidx", &[0, 1, 1000, 0, 0, 2, 100, 2000, 0, 200, 2000, 0]);
    let mut media = Media::default();
    media.indexes.insert(track.representation.index().unwrap(), SegmentIndex::parse(&sidx, 0).unwrap());
    let ranges: Vec<_> =
        media.samples(track).into_iter().filter_map(|(_, resource)| resource.range).collect();
    assert_eq!(ranges, [56..=155, 156..=355]);
    assert_eq!(judged(&mpd, &media), "coverage ept-delta");
}

#[test]
fn every_rule_is_documented() {
    let page = include_str!("../../docs/reference/check.md");
    for rule in Rule::ALL {
        assert!(page.contains(&format!("| `{}` | {} |", rule.id(), rule.clause())), "{}", rule.id());
    }
}

#[test]
fn ids_are_unique_and_references_resolve() {
    const WHOLE: &str = r#"<MPD><InitializationSet id="7"/><Period><AdaptationSet id="1" initializationSetRef="7">
        <ContentProtection refId="k"/><Representation id="base"/><Representation id="layer" dependencyId="base"/>
        </AdaptationSet><AdaptationSet id="2"><ContentProtection ref="k"/>
        <EssentialProperty schemeIdUri="http://dashif.org/guidelines/trickmode" value="1"/>
        <SupplementalProperty schemeIdUri="urn:mpeg:dash:adaptation-set-switching:2016" value="1, 2"/>
        <Representation id="fast" associationId="layer"/></AdaptationSet>
        <Subset contains="2"/><Preselection preselectionComponents="2 1"/></Period>
        <Period><AdaptationSet id="3"><Representation id="base"/></AdaptationSet></Period></MPD>"#;
    for (from, to, expected) in [
        ("<MPD>", "<MPD>", ""),
        (r#"id="fast""#, r#"id="base""#, "representation-id"),
        (r#"id="fast" associationId="layer""#, r#"id="base""#, "(representation-id)"),
        (r#"id="3">"#, r#"id="3"><ContentProtection refId="k"/>"#, "protection-id"),
        (r#" ref="k""#, r#" ref="j""#, "reference"),
        (r#"Ref="7""#, r#"Ref="8""#, "reference"),
        (r#"dependencyId="base""#, r#"dependencyId="base lost""#, "reference"),
        (r#"associationId="layer""#, r#"associationId="lost""#, "reference"),
        (r#"value="1""#, r#"value="3""#, "reference"),
        ("1, 2", "1,3", "reference"),
        (r#"contains="2""#, r#"contains="3""#, "reference"),
        ("2 1", "2 3", "reference"),
    ] {
        assert!(WHOLE.contains(from), "{from}");
        let mut report = Report::default();
        report.check_references(WHOLE.edit_first(from, to, 1).as_bytes());
        assert_eq!(summary(&report), expected, "{to}");
    }
}
