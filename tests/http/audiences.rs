//! Facts about a viewer, and the rules that give each audience its own breaks.

use serde_json::{Value, json};

use crate::support::*;

pub const POD: &str = "ads.pod = ['{ads}/a/index.mpd']";
pub const WITH_AD: &str = "show@0 a@10 show@14";
const TIER: &str = "viewer.facts.tier = { parameter = 'tier' }";
const COUNTRY: &str = "viewer.facts.country = { header = 'X-Country' }";
const TRUSTED: [(&str, &str); 1] = [("DASHSPLICE_TRUSTED_PROXIES", "127.0.0.1/32")];
const SUBSCRIBERS: &str = "[[rule]]\nname = 'subscribers'\nviewer.tier = 'premium'\naction = 'content'";

fn ask_from(rig: &Rig, country: &str, session: &str) -> Answer {
    let request = rig.proxy.request("GET", &format!("/v1/dash/tv/{FILM}?session={session}"));
    rig.proxy.send(request.header("X-Country", country))
}

/// Whether none of the title is cut out, and nothing is put in.
fn is_only_content(mpd: &Mpd) -> bool {
    mpd.plays().split(' ').all(|period| period.starts_with("show@"))
}

#[test]
fn a_header_is_a_fact_only_from_a_trusted_proxy_and_is_fixed_for_the_session() {
    let rules = [POD, COUNTRY, "[[rule]]\nviewer.country = { not = ['GB', 'IE'] }\naction = 'content'"];
    let rig = Rig::with(&rules, &TRUSTED).film();
    assert_eq!(ask_from(&rig, "ie", "home").mpd().plays(), WITH_AD);
    assert_eq!(ask_from(&rig, "FR", "away").mpd().plays(), "show@0");
    assert_eq!(rig.plays(FILM, "unknown"), WITH_AD);
    assert_eq!(rig.read("/channels/tv/sessions/away")["facts"], json!({ "country": "FR" }));
    ask_from(&rig, "GB", "away").problem(403, "start a new session");
    rig.ask(FILM, "away").expect(403);
    assert_eq!(ask_from(&rig, "FR", "away").mpd().plays(), "show@0");

    let rig = Rig::new(&rules).film();
    assert_eq!(ask_from(&rig, "FR", "away").mpd().plays(), WITH_AD);
}

#[test]
fn the_first_rule_that_matches_gives_its_action_live_and_on_demand() {
    let rules = "[[rule]]\nviewer.tier = 'plain'\n[[rule]]\nviewer.tier = 'p*'\naction = 'content'
        [[rule]]\nviewer.tier = ['child', 'school']\naction = 'slate'
        [[rule]]\nviewer.tier = 'cut'\naction = 'remove'";
    let rig = Rig::new(&[VAST, SLATE, TIER, rules]);
    rig.offer(&["a"]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 4)]));
    rig.step(12, &[Cue::Out(10, 4)]);
    rig.warm(&["a", "slate"]);
    for (tier, on_demand, length, live) in [
        ("plain", WITH_AD, "PT40S", "show@0 a@10"),
        ("PREMIUM", "show@0", "PT40S", "show@0"),
        ("school", "show@0 slate@10 slate@12 show@14", "PT40S", "show@0 slate@10"),
        ("cut", "show@0 show@10", "PT36S", "show@0"),
    ] {
        let mpd = rig.mpd(FILM, &format!("{tier}&ads.tier={tier}"));
        assert_eq!((&*mpd.plays(), mpd.get("mediaPresentationDuration")), (on_demand, Some(length)));
        assert_eq!(rig.plays(LIVE, &format!("live-{tier}&ads.tier={tier}")), live);
    }
    let asked: Vec<String> = rig.ads.seen("/vast").iter().map(|call| call.parameter("s")).collect();
    assert_eq!(asked, ["plain", "live-plain"]);
}

#[test]
fn a_rule_lays_its_ad_settings_over_the_channels() {
    let rule = "[[rule]]\nviewer.tier = 'tv'\nads.vast = '{ads}/ctv?tier=[viewer.tier]'";
    let rig = Rig::new(&[VAST, SLATE, TIER, rule]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 6)]));
    rig.offer(&["a"]);
    rig.ads.serve("/ctv", rig.pod(&["b"]));
    assert_eq!(rig.plays(FILM, "s&ads.tier=tv"), "show@0 b@10 slate@14 show@16");
    assert_eq!(rig.plays(FILM, "t"), "show@0 a@10 slate@14 show@16");
    assert_eq!(rig.ads.seen("/ctv")[0].parameter("tier"), "tv");
}

#[test]
fn audiences_with_fixed_pods_never_get_each_others() {
    let rule = "[[rule]]\nviewer.tier = 'tv'\nads.pod = ['{ads}/b/index.mpd']";
    let rig = Rig::new(&[POD, TIER, rule, SUBSCRIBERS]);
    rig.step(12, &[Cue::Out(10, 4)]);
    rig.warm(&["a", "b"]);
    for round in 0..3 {
        for (tier, plays) in [("free", "show@0 a@10"), ("tv", "show@0 b@10"), ("premium", "show@0")] {
            assert_eq!(rig.plays(LIVE, &format!("{tier}{round}&ads.tier={tier}")), plays);
        }
    }
}

#[test]
fn a_subscriber_gets_no_live_preroll() {
    let rig = Rig::new(&["preroll.pod = ['{ads}/a/index.mpd']", TIER, SUBSCRIBERS]);
    rig.step(20, &[]);
    rig.warm(&["a"]);
    assert!(rig.plays(LIVE, "s").contains("a@"));
    assert_eq!(rig.plays(LIVE, "t&ads.tier=premium"), "show@0");
}

#[test]
fn the_networks_break_is_left_and_the_distributors_inside_it_is_filled() {
    let event = |(start, length, type_id, upid): (u32, u32, u8, &str)| {
        format!(
            r#"<Event id="{start}" presentationTime="{start}" duration="{length}">
            <SpliceInfoSection xmlns="http://www.scte.org/schemas/35/2016"><TimeSignal><SpliceTime/></TimeSignal>
            <SegmentationDescriptor segmentationEventId="{start}" segmentationTypeId="{type_id}"
            segmentationDuration="{}"><SegmentationUpid segmentationUpidType="9"
            segmentationUpidFormat="text">{upid}</SegmentationUpid></SegmentationDescriptor>
            </SpliceInfoSection></Event>"#,
            length * 90_000
        )
    };
    let events = [(4, 20, 0x34, "NET0042"), (10, 4, 0x36, "LOCAL7")].map(event).concat();
    let title = clip("show", 40, &[]);
    let (head, sets) = title.split_at(title.find("<AdaptationSet").unwrap());
    let title =
        format!(r#"{head}<EventStream schemeIdUri="urn:scte:scte35:2013:xml">{events}</EventStream>{sets}"#);
    for (rule, plays) in
        [("[[rule]]\ncue.upid = 'net*'\naction = 'content'", WITH_AD), ("", "show@0 a@4 show@8")]
    {
        let rig = Rig::new(&[POD, rule]);
        rig.origin.serve("/tv/film.mpd", title.clone());
        assert_eq!(rig.plays(FILM, "s"), plays);
    }
}

#[test]
fn a_changed_rule_reaches_only_breaks_that_a_session_has_not_been_given() {
    let rig = Rig::new(&[POD, TIER]).film();
    let cues = [Cue::Out(10, 4), Cue::Out(30, 4)];
    rig.step(12, &cues);
    rig.warm(&["a"]);
    assert_eq!(rig.plays(FILM, "s&ads.tier=premium"), WITH_AD);
    assert_eq!(rig.plays(LIVE, "t&ads.tier=premium"), "show@0 a@10");

    let file = rig.folder.path().join("tv.toml");
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap() + SUBSCRIBERS).unwrap();
    let mut fresh = (0..).map(|number| format!("new{number}&ads.tier=premium"));
    until("the new rule", || rig.plays(FILM, &fresh.next().unwrap()) == "show@0");
    assert_eq!(rig.plays(FILM, "s"), WITH_AD);
    rig.step(36, &cues);
    assert_eq!(rig.plays(LIVE, "t"), WITH_AD);
}

#[test]
fn a_viewer_picks_only_the_outputs_that_the_rules_allow() {
    let rule = "[[rule]]\nviewer.tier = 'shaka'\noutput.choices = ['guided']";
    let rig = Rig::new(&[POD, TIER, "output.choices = ['uniform']", rule]).film();
    assert_eq!(rig.plays(FILM, "s&splice.guided=1"), WITH_AD);
    assert_eq!(rig.plays(FILM, "u&splice.resume=9999"), WITH_AD);
    rig.step(12, &[Cue::Out(10, 4)]);
    let suppressing = "v&aws.availSuppressionMode=AFTER_LIVE_EDGE&aws.availSuppressionValue=99:00:00";
    assert_eq!(rig.plays(LIVE, suppressing), "show@0 a@10");
    let guided = rig.ask(FILM, "t&splice.guided=1&ads.tier=shaka");
    // A CDN cannot tell one audience from another.
    assert_eq!(guided.header("cache-control"), "private, no-store");
    assert!(guided.text().contains("alternativeMPD") && is_only_content(&guided.mpd()));
}

#[test]
fn a_choice_of_ad_server_matches_as_a_rule_does() {
    let choice = "ads.choice = { parameter = 'zone', vast = { 'eu*' = '{ads}/eu', 'eu-fr' = '{ads}/fr' } }";
    let rig = Rig::new(&[VAST, choice]).film();
    for (path, ad) in [("/vast", "a"), ("/eu", "b"), ("/fr", "c")] {
        rig.ads.serve(path, rig.pod(&[ad]));
    }
    for (zone, ad) in [("us", "a"), ("EU-de", "b"), ("EU-FR", "c")] {
        assert_eq!(rig.plays(FILM, &format!("{zone}&ads.zone={zone}")), format!("show@0 {ad}@10 show@14"));
    }
}

#[test]
fn a_push_matches_facts_as_a_rule_does_and_spares_subscribers() {
    let rig = Rig::with(&[POD, TIER, COUNTRY, SUBSCRIBERS], &TRUSTED).film();
    let id = &each(&rig.read(&format!("{BREAKS}?stream={FILM}"))["breaks"], "id")[0];
    let push = json!({ "match": { "country": ["f*", "DE"] }, "ads": [{ "url": rig.ad_url("b") }] });
    rig.proxy.api("PUT", &format!("{BREAKS}/{id}/decision"), push).expect(200);
    for (country, session, plays) in [
        ("FR", "s", "show@0 b@10 show@14"),
        ("GB", "t&ads.country=FR", WITH_AD),
        ("DE", "u&ads.tier=premium", "show@0"),
    ] {
        assert_eq!(ask_from(&rig, country, session).mpd().plays(), plays);
    }
}

#[test]
fn a_booked_blackout_hides_part_of_a_title_from_its_audience_and_from_the_unknown() {
    let rig = Rig::with(&[POD, SLATE, COUNTRY], &TRUSTED);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 4)]));
    let book = |viewer: Value| {
        let body = json!({ "stream": FILM, "start": 20, "duration": 4, "blackout": true, "viewer": viewer });
        rig.proxy.api("POST", BREAKS, body)
    };
    book(json!({ "contry": "FR" })).problem(400, "did you mean country?");
    book(json!({ "country": "FR" })).expect(201);
    let hidden = format!("{WITH_AD} slate@20 slate@22 show@24");
    assert_eq!(ask_from(&rig, "FR", "s").mpd().plays(), hidden);
    assert_eq!(rig.plays(FILM, "unknown"), hidden);
    assert_eq!(ask_from(&rig, "GB", "t").mpd().plays(), WITH_AD);
}

#[test]
fn the_api_the_metrics_and_the_journal_name_the_rule_that_decided() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let journal = [("DASHSPLICE_JOURNAL", file.path().to_str().unwrap())];
    let mut rig = Rig::with(&[POD, TIER, SUBSCRIBERS], &journal).film();
    let expected = [json!(["subscribers", "content"]), json!([null, "fill"])];
    let named = |told: Value| json!([told["rule"], told["action"]]);
    rig.mpd(FILM, "s&ads.tier=premium");
    rig.mpd(FILM, "t");
    assert_eq!([rig.why("s"), rig.why("t")].map(named), expected);
    let metrics = rig.proxy.get(&format!("{}/metrics", rig.proxy.admin)).text();
    let counted: Vec<&str> =
        metrics.lines().filter_map(|line| line.strip_prefix("dashsplice_rule_decisions_total")).collect();
    assert_eq!(counted, [r#"{channel="tv",rule="subscribers",action="content"} 1"#]);
    rig.proxy.stop();
    let text = std::fs::read_to_string(file.path()).unwrap();
    let lines: Vec<Value> = text.lines().map(|line| named(serde_json::from_str(line).unwrap())).collect();
    assert_eq!(lines, expected);
}
