//! An ad server that schedules a title's breaks.

use crate::support::*;

fn ad_break(rig: &Rig, offset: &str, ad: &str) -> String {
    let site = &rig.ads.url;
    rig.ads.serve(&format!("/{ad}.xml"), rig.pod(&[ad]));
    let tracking = ["breakStart", "breakEnd", "error"]
        .map(|event| format!(r#"<Tracking event="{event}">{site}/beacon?e=break-{ad}.{event}</Tracking>"#));
    format!(
        r#"<AdBreak timeOffset="{offset}" breakType="linear"><AdSource><AdTagURI>{site}/{ad}.xml</AdTagURI>
        </AdSource><TrackingEvents>{}</TrackingEvents></AdBreak>"#,
        tracking.concat()
    )
}

pub fn scheduled(breaks: &[(&str, &str)]) -> Rig {
    let rig = Rig::new(&[VAST]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    let breaks: String = breaks.iter().map(|(offset, ad)| ad_break(&rig, offset, ad)).collect();
    rig.ads.serve(
        "/vast",
        format!(r#"<VMAP xmlns="http://www.iab.net/videosuite/vmap" version="1.0">{breaks}</VMAP>"#),
    );
    rig
}

#[test]
fn one_call_schedules_the_whole_title() {
    let rig = scheduled(&[("start", "a"), ("00:00:10", "b"), ("50%", "c"), ("end", "in")]);
    for _ in 0..2 {
        assert_eq!(rig.plays(FILM, "s"), "a@0 show@4 b@14 show@18 c@28 show@32 in@52");
    }
    assert_eq!(rig.ads.seen("/vast").len(), 1);
}

#[test]
fn breaks_at_one_time_make_one_pod() {
    let rig = scheduled(&[("00:00:10", "a"), ("00:00:20", "c"), ("00:00:10", "b")]);
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 b@14 show@18 c@28 show@32");
}

#[test]
fn a_break_takes_the_titles_own_where_there_is_one() {
    let rig = scheduled(&[("#1", "a")]).film();
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 show@14");
    assert_eq!(rig.mpd(FILM, "s").get("mediaPresentationDuration"), Some("PT40S"));
}

#[test]
fn break_beacons_go_around_the_ads_and_an_empty_break_reports_an_error() {
    let mut rig = scheduled(&[("start", "a"), ("end", "gone")]);
    let mpd = rig.mpd(FILM, "s");
    let of_break =
        |all: Vec<String>| all.into_iter().filter(|name| name.starts_with("break")).collect::<Vec<_>>();
    rig.proxy.get(&mpd.periods[0].url(0, Some(0)));
    until("the break's start", || rig.beacons().contains(&"break-a.breakStart".into()));
    assert!(!rig.beacons().contains(&"break-a.breakEnd".into()));
    rig.proxy.get(&mpd.periods[0].url(0, Some(1)));
    assert_eq!(of_break(rig.all_beacons()), ["break-a.breakEnd", "break-a.breakStart", "break-gone.error"]);
}

#[test]
fn a_break_that_allows_one_ad_takes_the_first_of_a_waterfall_that_plays() {
    let rig = Rig::new(&[VAST]).film();
    let steps = crate::ad_server::waterfall(["gone", "b", "c"].map(|name| rig.ad(name)));
    let source =
        format!(r#"<AdSource allowMultipleAds="false"><VASTAdData>{}</VASTAdData></AdSource>"#, vast(&steps));
    rig.ads.serve("/vast", format!(r##"<VMAP><AdBreak timeOffset="#1">{source}</AdBreak></VMAP>"##));
    assert_eq!(rig.plays(FILM, "s"), "show@0 b@10 show@14");
}

#[test]
fn a_break_just_past_the_end_is_a_post_roll_and_one_with_no_place_is_a_warning() {
    let rig =
        scheduled(&[("00:00:40.020", "a"), ("PT10S", "b"), ("00:05:00", "c"), ("soon", "c"), ("#3", "c")]);
    assert_eq!(rig.plays(FILM, "s"), "show@0 b@10 show@14 a@44");
    let expected = [
        "VMAP break 3 at 00:05:00.000 is left out: the title ends at 40 s",
        "VMAP break 4 is left out: its timeOffset is missing or cannot be read",
        "VMAP break 5 at #3 is left out: the title has 0 breaks of its own",
    ];
    assert_eq!(rig.read("/channels/tv/sessions/s")["warnings"], serde_json::json!(expected));
}

#[test]
fn all_the_breaks_share_one_budget_of_requests() {
    let offsets: Vec<String> = (0..20).map(|index| format!("00:00:{:02}", 2 * index)).collect();
    let rig = scheduled(&offsets.iter().map(|offset| (offset.as_str(), "fan")).collect::<Vec<_>>());
    let wrapper = format!("<Ad><Wrapper><VASTAdTagURI>{}/leaf</VASTAdTagURI></Wrapper></Ad>", rig.ads.url);
    rig.ads.serve("/fan.xml", vast(&wrapper.repeat(30)));
    rig.ads.serve("/leaf", vast(""));
    assert_eq!(rig.plays(FILM, "s"), "show@0");
    let requests: usize = ["/vast", "/fan.xml", "/leaf"].iter().map(|path| rig.ads.seen(path).len()).sum();
    assert!((22..=256).contains(&requests), "{requests}");
}
