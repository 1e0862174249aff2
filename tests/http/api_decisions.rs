//! Pushed decisions, prepared creatives, and the call that explains a session.

use serde_json::{Value, json};

use crate::support::*;

const CUES: [Cue; 1] = [Cue::Out(30, 4)];

/// A live break that is coming, for which the ad server offers `in`.
fn coming() -> Rig {
    let rig = Rig::new(&[VAST]);
    rig.offer(&["in"]);
    rig.step(20, &CUES);
    rig.warm(&["in"]);
    rig
}

fn put(rig: &Rig, body: Value) -> Answer {
    rig.proxy.api("PUT", &format!("{BREAKS}/{}/decision", each(&rig.read(BREAKS)["breaks"], "id")[0]), body)
}

fn push(rig: &Rig, ad: &str, mut audience: Value) -> Answer {
    audience["ads"] = json!([{ "url": rig.ad_url(ad) }]);
    put(rig, audience)
}

#[test]
fn the_narrowest_push_wins_over_the_pulled_answer() {
    let rig = coming();
    let viewers = [
        ("one&ads.zip=1&ads.tier=gold", "a"),
        ("both&ads.zip=1&ads.tier=gold", "b"),
        ("zip&ads.zip=1", "c"),
        ("other&ads.zip=2&ads.tier=gold", "out"),
    ];
    for (viewer, _) in viewers {
        rig.mpd(LIVE, viewer);
        rig.join_and_await_answer(viewer.split('&').next().unwrap());
    }
    // The widest comes last, and a repeat changes nothing.
    for _ in 0..2 {
        push(&rig, "a", json!({ "session": "one" })).expect(200);
        push(&rig, "b", json!({ "match": { "zip": 1, "tier": "gold" } })).expect(200);
        push(&rig, "c", json!({ "match": { "zip": "1" } })).expect(200);
        let receipt = push(&rig, "out", json!({})).expect(200).json();
        assert_eq!([&receipt["late"], &receipt["ads"][0]["ready"]], [false, true]);
    }
    rig.step(32, &CUES);
    for (viewer, ad) in viewers {
        assert_eq!(rig.plays(LIVE, viewer), format!("show@0 {ad}@30"));
    }
    assert_eq!(rig.why("one")["decided_by"], "push");
}

#[test]
fn a_later_push_replaces_one_for_the_same_viewers() {
    let rig = coming();
    for ad in ["a", "b"] {
        push(&rig, ad, json!({ "match": { "zip": 1 } })).expect(200);
        push(&rig, ad, json!({ "session": "unborn" })).expect(200);
    }
    put(&rig, json!({ "ads": [], "match": { "tier": "paid" } })).expect(200);
    rig.step(32, &CUES);
    let plays = ["s&ads.zip=1", "unborn", "t&ads.tier=paid", "u"].map(|viewer| rig.plays(LIVE, viewer));
    assert_eq!(plays, ["show@0 b@30", "show@0 b@30", "show@0", "show@0 in@30"]);
}

#[test]
fn a_push_that_comes_too_late_says_so_and_changes_nothing_published() {
    let rig = coming();
    rig.step(32, &CUES);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 in@30");
    push(&rig, "a", json!({ "session": "s" })).problem(409, "too late");
    assert_eq!(push(&rig, "b", json!({})).expect(200).json()["late"], true);
    assert_eq!([rig.plays(LIVE, "s"), rig.plays(LIVE, "t")], ["show@0 in@30", "show@0 b@30"]);
    rig.step(40, &CUES);
    push(&rig, "c", json!({})).problem(409, "too late");
}

#[test]
fn pushed_vast_is_resolved_once_and_tracked_for_each_viewer() {
    let mut rig = Rig::new(&[]).film();
    rig.read(&format!("{BREAKS}?stream={FILM}"));
    rig.ads.serve("/inline", vast(&rig.ad("a")));
    let wrapping = |name| documents::wrapper(&rig.ads.url, name, &format!("{}/{name}", rig.ads.url));
    let document = documents::pod([wrapping("inline"), wrapping("dead"), rig.ad("gone")]);
    let receipt = put(&rig, json!({ "vast": document })).expect(200).json();
    assert_eq!(each(&receipt["ads"], "reason"), ["null", "media_unavailable"]);
    assert_eq!(each(&receipt["skipped"], "reason"), ["ad_server_error"]);
    for session in ["s", "t"] {
        rig.proxy.get(&rig.mpd(FILM, session).periods[1].url(0, Some(0))).expect(302);
    }
    assert_eq!(rig.all_beacons().iter().filter(|name| *name == "inline.impression").count(), 2);
    assert_eq!(rig.ads.seen("/inline").len(), 1);
}

#[test]
fn pushed_and_prepared_urls_are_guarded() {
    let (rig, private) = (coming(), Site::start());
    let url = format!("{}/index.mpd", private.url);
    assert_eq!(put(&rig, json!({ "ads": [{ "url": url }] })).json()["ads"][0]["reason"], "address_refused");
    rig.proxy.api("POST", "/creatives", json!({ "url": url })).problem(422, "address_refused");
    assert!(private.seen("/").is_empty());
}

#[test]
fn a_malformed_decision_or_creative_names_the_field() {
    let rig = coming();
    for (body, field) in [
        (json!({}), "ads"),
        (json!({ "ads": [], "vast": "" }), "vast"),
        (json!({ "ads": [{}] }), "url"),
        (json!({ "ads": [{ "url": "no url" }] }), "ads[0].url"),
        (json!({ "ads": vec![json!({ "url": rig.ad_url("a") }); 65] }), "ads"),
        (json!({ "vast": "<html/>" }), "vast"),
        (json!({ "ads": [], "match": { "zip": [] } }), "match.zip"),
        (json!({ "ads": [], "session": "a b" }), "session"),
        (json!({ "ads": [], "session": "s", "match": {} }), "session"),
        (json!({ "ads": [], "sesion": "s" }), "sesion"),
    ] {
        put(&rig, body).problem(400, field);
    }
    let prepare = |body| rig.proxy.api("POST", "/creatives", body);
    prepare(json!({})).problem(400, "url");
    prepare(json!({ "url": rig.ad_url("a"), "universal_ad_id": "x" })).problem(400, "universal_ad_id");
    prepare(json!({ "url": rig.ad_url("a"), "channel": "radio" })).problem(404, "radio");
}

#[test]
fn one_call_says_what_became_of_each_ad() {
    let rig = Rig::new(&[VAST, SLATE]).film();
    rig.offer(&["gone", "a", "long"]);
    let mpd = rig.mpd(FILM, "s&ads.zip=1");
    let session = rig.read("/channels/tv/sessions/s");
    assert_eq!(session["player_params"], json!({ "zip": "1" }));
    assert_eq!(
        each(&session["periods"], "id"),
        mpd.periods.iter().map(|period| period.id()).collect::<Vec<_>>()
    );
    let at = &session["breaks"][0];
    assert_eq!(at["asked"], format!("{}/vast?s=s", rig.ads.url));
    assert_eq!(at["offered"], json!(["gone", "a", "long"]));
    assert_eq!(each(&at["played"], "ad"), ["a"]);
    assert_eq!(each(&at["skipped"], "ad"), ["gone", "long"]);
    assert_eq!(each(&at["skipped"], "reason"), ["media_unavailable", "does_not_fit"]);
    assert!(each(&at["skipped"], "detail")[0].contains("404"));
    assert_eq!(at["slate"], true);
    assert_eq!(each(&rig.read("/channels/tv/sessions")["sessions"], "id"), ["s"]);
    rig.proxy.api("GET", "/channels/tv/sessions/t", Value::Null).problem(404, "session");
    let metrics = rig.proxy.get(&format!("{}/metrics", rig.proxy.admin)).text();
    assert!(metrics.contains(r#"reason="does_not_fit"} 1"#), "{metrics}");
}

#[test]
fn a_channel_with_nothing_to_play_says_so() {
    let rig = Rig::new(&[]).film();
    rig.mpd(FILM, "s");
    assert_eq!([&rig.why("s")["status"], &rig.why("s")["decided_by"]], ["decided", "none"]);
}
