//! Listing, scheduling and cancelling breaks.

use serde_json::{Value, json};

use crate::support::documents::instant;
use crate::support::*;

const POD: &str = "ads.pod = ['{ads}/a/index.mpd']";

fn schedule(rig: &Rig, start: u32, duration: u32) -> Answer {
    rig.proxy.api("POST", BREAKS, json!({ "stream": LIVE, "start": instant(start), "duration": duration }))
}

fn path(created: Answer) -> String {
    format!("{BREAKS}/{}", created.expect(201).json()["id"].as_str().unwrap())
}

#[test]
fn breaks_are_listed_with_their_state_and_cue_after_the_origin_drops_it() {
    let rig = Rig::new(&[]);
    rig.step(22, &[Cue::Out(10, 4), Cue::Out(20, 8), Cue::Out(40, 6)]);
    rig.step(24, &[Cue::Out(40, 6)]);
    let breaks = &rig.read(BREAKS)["breaks"];
    assert_eq!(each(breaks, "state"), ["past", "current", "coming"]);
    assert_eq!(each(breaks, "start"), [10, 20, 40].map(instant));
    assert_eq!(each(breaks, "duration"), ["4.0", "8.0", "6.0"]);
    assert_eq!(breaks[2]["cue"]["event_id"], 77);
}

#[test]
fn a_scheduled_break_plays_and_a_repeat_of_the_call_is_harmless() {
    let rig = Rig::new(&[POD]);
    rig.step(20, &[]);
    rig.warm(&["a"]);
    rig.mpd(LIVE, "s");
    let created = schedule(&rig, 30, 4);
    let location = created.header("location").to_owned();
    let first = path(created);
    assert_eq!(location, format!("/api/v1{first}"));
    assert_eq!(rig.read(&first)["source"], "scheduled");
    for edge in [22, 32, 40] {
        rig.step(edge, &[]);
        assert_eq!(path(schedule(&rig, 30, 4)), first);
    }
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@30 show@34");
    assert_eq!(each(&rig.read(BREAKS)["breaks"], "state"), ["past"]);
}

#[test]
fn a_break_scheduled_late_takes_what_is_not_yet_published() {
    let rig = Rig::new(&[SLATE]);
    rig.step(20, &[]);
    rig.warm(&["slate"]);
    rig.mpd(LIVE, "s");
    schedule(&rig, 10, 4).problem(409, "too late");
    schedule(&rig, 16, 8).expect(201);
    rig.step(30, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 slate@20 slate@22 show@24");
}

#[test]
fn a_break_that_is_cancelled_in_time_never_begins() {
    let (rig, cues) = (Rig::new(&[POD]), [Cue::Out(40, 4)]);
    rig.step(20, &cues);
    rig.mpd(LIVE, "s");
    let cued = format!("{BREAKS}/{}", each(&rig.read(BREAKS)["breaks"], "id")[0]);
    for path in [path(schedule(&rig, 30, 4)), cued] {
        (0..2).for_each(|_| drop(rig.proxy.api("DELETE", &path, Value::Null).expect(204)));
        rig.proxy.api("GET", &path, Value::Null).problem(404, "cancelled");
        rig.proxy.api("PUT", &format!("{path}/decision"), json!({ "ads": [] })).problem(409, "cancelled");
    }
    rig.step(50, &cues);
    assert_eq!(rig.plays(LIVE, "s"), "show@0");
}

#[test]
fn cancelling_a_running_break_returns_early() {
    let rig = Rig::new(&["ads.pod = ['{ads}/long/index.mpd']"]);
    rig.step(20, &[]);
    let path = path(schedule(&rig, 30, 20));
    rig.step(36, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 long@30");
    rig.proxy.api("DELETE", &path, Value::Null).expect(204);
    rig.step(44, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 long@30 show@36");
}

#[test]
fn a_blackout_is_slate_even_for_a_viewer_who_comes_later() {
    let rig = Rig::new(&[VAST, POD, SLATE]);
    rig.step(20, &[]);
    let blackout = json!({ "stream": LIVE, "start": instant(30), "duration": 4, "blackout": true });
    rig.proxy.api("POST", BREAKS, blackout).expect(201);
    rig.step(50, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 slate@30 slate@32 show@34");
    assert!(rig.ads.seen("/vast").is_empty());
}

#[test]
fn a_blackout_that_nothing_can_cover_says_so() {
    let rig = Rig::new(&[]);
    rig.step(20, &[]);
    let blackout = json!({ "stream": LIVE, "start": instant(30), "duration": 4, "blackout": true });
    let created = rig.proxy.api("POST", BREAKS, blackout).expect(201).json();
    assert!(created["warning"].as_str().unwrap().contains("slate"));
    rig.step(40, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0");
    assert_eq!(each(&rig.why("s")["skipped"], "ad"), ["filler"]);
}

#[test]
fn an_on_demand_break_replaces_or_with_no_length_inserts() {
    let rig = Rig::new(&[POD]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    rig.proxy.api("POST", BREAKS, json!({ "stream": FILM, "start": 10, "duration": 4 })).expect(201);
    rig.proxy.api("POST", BREAKS, json!({ "stream": FILM, "start": 20.2 })).expect(201);
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "show@0 a@10 show@14 a@20 show@24");
    assert_eq!(mpd.get("mediaPresentationDuration"), Some("PT44S"));
}

#[test]
fn a_malformed_break_names_the_field() {
    let rig = Rig::new(&[]).film();
    rig.step(20, &[]);
    for (body, field) in [
        (json!("{"), "JSON"),
        (json!([]), "JSON object"),
        (json!({ "start": 1, "duration": 1 }), "stream"),
        (json!({ "stream": 7, "start": 1 }), "stream"),
        (json!({ "stream": "../film.mpd", "start": 1 }), "stream"),
        (json!({ "stream": FILM }), "start"),
        (json!({ "stream": FILM, "start": -1 }), "start"),
        (json!({ "stream": FILM, "start": 41 }), "start"),
        (json!({ "stream": FILM, "start": 1e300 }), "start"),
        (json!({ "stream": FILM, "start": instant(30) }), "start"),
        (json!({ "stream": LIVE, "start": 30, "duration": 4 }), "start"),
        (json!({ "stream": LIVE, "start": "soon", "duration": 4 }), "start"),
        (json!({ "stream": LIVE, "start": instant(30), "duration": 0 }), "duration"),
        (json!({ "stream": LIVE, "start": "9999-12-30T00:00:00Z", "duration": 86_400 }), "a year ahead"),
        (json!({ "stream": LIVE, "start": "end" }), "start"),
        (json!({ "stream": FILM, "start": "now" }), "start"),
        (json!({ "stream": FILM, "start": 1, "blackout": true }), "duration"),
        (json!({ "stream": LIVE, "start": instant(30), "duration": -4 }), "duration"),
        (json!({ "stream": LIVE, "start": instant(30), "duration": "4" }), "duration"),
        (json!({ "stream": LIVE, "start": instant(30), "duration": 1e9 }), "duration"),
        (json!({ "stream": FILM, "start": 1, "length": 4 }), "length"),
    ] {
        rig.proxy.api("POST", BREAKS, body).problem(400, field);
    }
    rig.proxy.api("POST", BREAKS, json!({ "stream": "none.mpd", "start": 1 })).problem(404, "stream");
    rig.proxy.api("POST", BREAKS, json!(" ".repeat((2 << 20) + 1))).problem(413, "limit");
    for id in ["x", "0123456789ab-1", "0123456789ab-9223372036854775807"] {
        rig.proxy.api("DELETE", &format!("{BREAKS}/{id}"), Value::Null).problem(404, id);
    }
}

#[test]
fn an_origin_that_refuses_the_proxy_does_not_look_like_a_bad_token() {
    let rig = Rig::new(&[]);
    rig.origin.serve("/tv/live.mpd", Reply::status(401));
    schedule(&rig, 30, 4).problem(502, "401");
}
