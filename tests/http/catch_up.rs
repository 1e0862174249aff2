//! Start-over, catch-up, `availSuppression`, and resuming a title.

use serde_json::{Value, json};

use crate::audiences::{POD, WITH_AD};
use crate::support::*;

fn start(rig: &Rig, stream: &str, body: Value) -> Answer {
    rig.proxy.send(rig.proxy.request("POST", &format!("/v1/session/tv/{stream}")).body(body.to_string()))
}

fn starts_of_ads(mpd: &Mpd) -> Vec<u32> {
    mpd.plays().split(' ').filter_map(|period| period.strip_prefix("a@")?.parse().ok()).collect()
}

#[test]
fn a_viewer_who_starts_over_gets_the_ads_that_a_live_viewer_has_missed() {
    let rig = Rig::new(&[POD]);
    rig.step(30, &[Cue::Out(10, 4)]);
    rig.warm(&["a"]);
    assert_eq!(rig.plays(LIVE, "s&start=0"), WITH_AD);
    assert_eq!(rig.plays(LIVE, "t"), "show@0");
    assert_eq!(rig.plays(LIVE, "u&filter=hd"), "show@0");
}

/// The expected breaks follow MediaTailor's API reference for `AvailSuppression`.
#[test]
fn avail_suppression_leaves_the_breaks_on_or_behind_its_time() {
    let (rig, cues) = (Rig::new(&[POD]), [10, 20, 38, 50, 60].map(|start| Cue::Out(start, 4)));
    rig.step(40, &cues);
    rig.warm(&["a"]);
    let after = |policy| json!({ "mode": "AFTER_LIVE_EDGE", "value": "00:00:12", "fillPolicy": policy });
    let sessions = [
        (Value::Null, vec![38, 50, 60]),
        (json!({ "mode": "OFF" }), vec![10, 20, 38, 50, 60]),
        (json!({ "mode": "BEHIND_LIVE_EDGE", "value": "00:00:00" }), vec![50, 60]),
        (json!({ "mode": "BEHIND_LIVE_EDGE", "value": "00:00:30" }), vec![20, 38, 50, 60]),
        (after("FULL_AVAIL_ONLY"), vec![60]),
        (after("PARTIAL_AVAIL"), vec![50, 60]),
    ]
    .map(|(suppression, filled)| {
        let started = start(&rig, LIVE, json!({ "availSuppression": suppression })).expect(200).json();
        let url = started["manifestUrl"].as_str().unwrap().to_owned();
        rig.proxy.get(&url).expect(200);
        (url, suppression, filled)
    });
    let query = "s&aws.availSuppressionMode=BEHIND_LIVE_EDGE&aws.availSuppressionValue=00%3A00%3A30";
    assert_eq!(starts_of_ads(&rig.mpd(LIVE, query)), [20, 38]);
    rig.step(70, &cues);
    for (url, suppression, filled) in sessions {
        assert_eq!(starts_of_ads(&rig.proxy.get(&url).mpd()), filled, "{suppression}");
    }
    assert!(rig.origin.seen("/").iter().all(|request| request.url.query().is_none()));
    rig.ask(LIVE, "t&aws.availSuppressionMode=SOMETIMES").problem(400, "BEHIND_LIVE_EDGE");
}

#[test]
fn a_resumed_title_has_no_earlier_break_and_tells_where_the_others_are_in_the_content() {
    let rig =
        Rig::new(&["ads.vast = '{ads}/vast?n=[avail.index]'", "breaks.at = ['0s', '10s', '20s', 'end']"]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    rig.offer(&["a"]);
    let urls = start(&rig, FILM, json!({ "splice.resume": 12.5 })).expect(200).json();
    let get = |name: &str| rig.proxy.get(urls[name].as_str().unwrap());
    assert_eq!(get("manifestUrl").mpd().plays(), "show@0 a@20 show@24 a@44");
    let mut asked: Vec<String> = rig.ads.seen("/vast").iter().map(|call| call.parameter("n")).collect();
    asked.sort();
    assert_eq!(asked, ["3", "4"]);
    let avails = &get("trackingUrl").json()["avails"];
    assert_eq!(each(avails, "startTimeInSeconds"), ["20.0", "44.0"]);
    assert_eq!(each(avails, "contentTimeInSeconds"), ["20.0", "40.0"]);
    rig.ask(FILM, "s&splice.resume=soon").problem(400, "splice.resume");
}

#[test]
fn a_resumed_title_follows_only_the_later_breaks_of_a_vmap() {
    let rig = crate::vmap::scheduled(&[("start", "a"), ("00:00:10", "b"), ("00:00:20", "c")]);
    for session in ["s", "t"] {
        assert_eq!(rig.plays(FILM, &format!("{session}&splice.resume=12")), "show@0 c@20 show@24");
    }
    assert!(rig.ads.seen("/a.xml").is_empty() && rig.ads.seen("/b.xml").is_empty());
}
