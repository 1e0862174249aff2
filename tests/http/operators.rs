//! What an operator does in a live event, and who may.

use serde_json::{Value, json};

use crate::support::documents::instant;
use crate::support::*;

const SEEN: &str = "/creatives/seen";
const COUNTRY: &str = "viewer.facts.country = { parameter = 'country' }";

/// Gives the break's path.
#[track_caller]
fn book(rig: &Rig, mut body: Value) -> String {
    body["stream"] = LIVE.into();
    let created = rig.proxy.api("POST", BREAKS, body).expect(201).json();
    assert_eq!(created["warning"], Value::Null);
    format!("{BREAKS}/{}", created["id"].as_str().unwrap())
}

fn delete(rig: &Rig, path: &str) {
    rig.proxy.api("DELETE", path, Value::Null).expect(204);
}

/// Each stage as `count`, then `reason:count` for each loss.
fn funnel(rig: &Rig) -> Vec<String> {
    let channel = rig.read("/channels")["channels"][0].take();
    let tell = |stage: &Value| {
        let lost = each(&stage["lost"], "reason").into_iter().zip(each(&stage["lost"], "count"));
        lost.fold(stage["count"].to_string(), |text, (reason, count)| format!("{text} {reason}:{count}"))
    };
    channel["funnel"].as_array().unwrap().iter().map(tell).collect()
}

fn seen(rig: &Rig, ad: &str) -> Value {
    let all = rig.read(SEEN)["creatives"].take();
    all.as_array().unwrap().iter().find(|creative| creative["ad_ids"] == json!([ad])).unwrap().clone()
}

#[test]
fn a_break_started_now_has_the_ad_servers_ads_and_a_second_call_means_the_same_one() {
    let rig = Rig::new(&[VAST]);
    rig.offer(&["a"]);
    rig.step(20, &[]);
    rig.warm(&["a"]);
    rig.mpd(LIVE, "s");
    let now = json!({ "start": "now", "duration": 4 });
    let first = book(&rig, now.clone());
    rig.step(22, &[]);
    assert_eq!(book(&rig, now.clone()), first);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@20");
    rig.step(30, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@20 show@24");
    assert_ne!(book(&rig, now), first);
}

#[test]
fn a_break_with_no_length_runs_until_it_is_deleted_or_capped() {
    let rig = Rig::new(&["ads.pod = ['{ads}/long/index.mpd']", "breaks.max_duration = '24s'", SLATE]);
    rig.step(20, &[]);
    rig.warm(&["long", "slate"]);
    rig.mpd(LIVE, "s");
    let first = book(&rig, json!({ "start": "now" }));
    assert_eq!(rig.read(&first)["duration"], Value::Null);
    rig.step(26, &[]);
    assert_eq!(book(&rig, json!({ "start": "now" })), first);
    rig.mpd(LIVE, "s");
    delete(&rig, &first);
    book(&rig, json!({ "start": instant(30) }));
    rig.step(32, &[]);
    rig.mpd(LIVE, "s");
    rig.step(60, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 long@20 show@26 long@30 slate@50 slate@52 show@54");
}

#[test]
fn a_blackout_with_no_length_outlasts_the_cap_and_can_be_started_again_at_once() {
    let rig = Rig::new(&[SLATE, COUNTRY, "breaks.max_duration = '2s'"]);
    rig.step(20, &[]);
    rig.warm(&["slate"]);
    let (abroad, home) = ("abroad&ads.country=FR", "home&ads.country=GB");
    rig.mpd(LIVE, abroad);
    let blackout = json!({ "start": "now", "blackout": true, "viewer": { "country": "FR" } });
    delete(&rig, &book(&rig, blackout.clone()));
    let path = book(&rig, blackout.clone());
    rig.step(24, &[]);
    assert_eq!(book(&rig, blackout), path);
    delete(&rig, &path);
    rig.step(30, &[]);
    assert_eq!(rig.plays(LIVE, abroad), "show@0 slate@20 slate@22 show@24");
    assert_eq!(rig.plays(LIVE, home), "show@0");
}

#[test]
fn a_break_can_be_booked_at_a_titles_end() {
    let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd']"]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    rig.proxy.api("POST", BREAKS, json!({ "stream": FILM, "start": "end" })).expect(201);
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@40");
}

#[test]
fn one_viewers_refused_token_fails_no_channel_and_keeps_no_break_from_being_run() {
    let rig = Rig::new(&["ads.pod = ['{ads}/long/index.mpd']"]);
    let serve = |edge, tokens: &'static [&str]| {
        rig.origin.handle("/tv/live.mpd", move |request| {
            let is_valid = tokens.contains(&request.parameter("token").as_str());
            if is_valid { live(edge, &[]).into() } else { Reply::status(403) }
        });
    };
    let (ann, bob) = ("ann&token=a", "bob&token=b");
    let health = || rig.read("/channels")["channels"][0]["health"].take();
    serve(20, &["a", "b"]);
    rig.mpd(LIVE, ann);
    rig.mpd(LIVE, bob);
    rig.warm(&["long"]);
    let path = book(&rig, json!({ "start": "now" }));

    serve(24, &["b"]);
    until("the break", || rig.plays(LIVE, bob) == "show@0 long@20");
    until("the refusal", || rig.ask(LIVE, ann).status == 403);
    assert_eq!(health(), "ok");
    delete(&rig, &path);
    serve(28, &["b"]);
    until("the return", || rig.plays(LIVE, bob) == "show@0 long@20 show@24");

    serve(28, &[]);
    until("the failure", || rig.ask(LIVE, bob).status == 403);
    assert_eq!(health(), "failing");
}

#[test]
fn hls_counts_in_a_channels_health_and_a_session_tells_its_format() {
    let rig = Rig::new(&[]);
    let ask = |query: &str| rig.proxy.get(&format!("/v1/hls/tv/live.m3u8?session={query}"));
    let channel = |field: &str| rig.read("/channels")["channels"][0][field].take();
    ask("ann").expect(404);
    assert_eq!(channel("health"), "failing");
    rig.origin.serve("/tv/live.mpd", live(20, &[]));
    until("the playlist", || ask("ann").status == 200);
    rig.mpd(LIVE, "bob&splice.guided=1");
    assert_eq!((channel("health"), channel("sessions")), (json!("ok"), json!(2)));
    for (session, format, is_guided) in [("ann", "hls", false), ("bob", "dash", true)] {
        let told = rig.read(&format!("/channels/tv/sessions/{session}"));
        assert_eq!((&told["format"], &told["guided"]), (&json!(format), &json!(is_guided)));
    }
    let booked = rig.proxy.api("POST", BREAKS, json!({ "stream": "live.m3u8", "start": "now" }));
    assert_eq!(booked.expect(201).json()["stream"], LIVE);
}

#[test]
fn the_funnel_accounts_for_calls_whose_break_is_cancelled_pushed_over_or_not_reached() {
    let rig = Rig::new(&[VAST]);
    rig.offer(&["a"]);
    rig.step(20, &[]);
    rig.warm(&["a", "b"]);
    let unreached = || rig.read("/channels")["channels"][0]["unreached_calls"].take();
    let cancelled = book(&rig, json!({ "start": instant(30), "duration": 4 }));
    ["ann", "bob"].into_iter().for_each(|viewer| rig.join_and_await_answer(viewer));
    assert_eq!(unreached(), 2);
    delete(&rig, &cancelled);

    let kept = book(&rig, json!({ "start": instant(40), "duration": 4 }));
    ["ann", "bob", "leaves"].into_iter().for_each(|viewer| rig.join_and_await_answer(viewer));
    let push = json!({ "session": "bob", "ads": [{ "url": rig.ad_url("b") }] });
    rig.proxy.api("PUT", &format!("{kept}/decision"), push).expect(200);
    rig.step(42, &[]);
    assert_eq!([rig.plays(LIVE, "ann"), rig.plays(LIVE, "bob")], ["show@0 a@40", "show@0 b@40"]);
    assert_eq!(funnel(&rig)[..2], ["5", "2 break_cancelled:2 pushed_over:1"]);
    assert_eq!(unreached(), 1);
}

#[test]
fn the_ads_that_a_viewer_joins_too_late_for_are_lost_for_that_reason() {
    let rig = Rig::new(&[VAST]);
    rig.offer(&["a", "b", "c"]);
    rig.step(32, &[Cue::Out(20, 14)]);
    let mpd = rig.mpd(LIVE, "s");
    assert_eq!(mpd.plays(), "show@0 a@20 b@24 c@28");
    for (ad, segment) in [(2, 1), (3, 0), (3, 1)] {
        rig.proxy.get(&mpd.periods[ad].url(0, Some(segment))).expect(302);
    }
    until("the losses", || funnel(&rig) == ["1", "3", "3", "1 joined_late:2", "1"]);
}

#[test]
fn a_blocked_creative_is_skipped_under_any_signature_and_after_a_restart() {
    let mut rig = Rig::new(&[VAST]).film();
    rig.offer(&["a", "b"]);
    assert_eq!(rig.plays(FILM, "before"), "show@0 a@10 b@14 show@18");
    let creative = seen(&rig, "a");
    assert_eq!((&creative["state"], &creative["duration"]), (&json!("ready"), &json!(4.0)));
    assert!(creative["last_played"].is_string());
    let block = format!("{SEEN}/{}/block", creative["id"].as_str().unwrap());
    for _ in 0..2 {
        assert_eq!(rig.proxy.api("PUT", &block, Value::Null).expect(200).json()["blocked"], true);
    }
    assert_eq!(rig.plays(FILM, "before"), "show@0 a@10 b@14 show@18", "a decision stands");

    rig.proxy.stop();
    rig.proxy = Proxy::serve(rig.folder.path(), &[]);
    assert_eq!(seen(&rig, "a")["blocked"], true);
    rig.ads.serve("/vast", rig.pod(&["a", "b"]).edit("/a/index.mpd", "/a/index.mpd?sig=2"));
    assert_eq!(rig.plays(FILM, "blocked"), "show@0 b@10 show@14");
    assert_eq!(rig.reasons("blocked"), ["blocked"]);
    rig.proxy.api("POST", "/creatives", json!({ "url": rig.ad_url("a") })).problem(422, "blocked");
    rig.proxy.api("DELETE", &block, Value::Null).expect(200);
    assert_eq!(rig.plays(FILM, "after"), "show@0 a@10 b@14 show@18");
    rig.proxy.api("PUT", &format!("{SEEN}/other/block"), Value::Null).problem(404, "other");
}

#[test]
fn an_ads_own_mpd_is_fetched_anew_when_it_is_made_again() {
    let rig = Rig::new(&[VAST]).film();
    rig.offer(&["a", "lost"]);
    rig.mpd(FILM, "before");
    assert_eq!(seen(&rig, "lost")["failure"]["reason"], "media_unavailable");
    rig.ads.serve("/a/index.mpd", clip("a", 6, &[]));
    let remake = format!("{SEEN}/{}/remake", seen(&rig, "a")["id"].as_str().unwrap());
    assert_eq!(rig.proxy.api("POST", &remake, Value::Null).expect(200).json()["state"], "pending");
    until("the new MPD", || seen(&rig, "a")["duration"] == 6.0);
    assert_eq!(rig.plays(FILM, "after"), "show@0 a@10 show@16");
}

#[test]
fn the_read_token_only_reads_and_no_other_sites_page_changes_anything() {
    for token in [TOKEN, ""] {
        let read_token = if token.is_empty() { "" } else { "onlooker" };
        let variables = [("DASHSPLICE_ADMIN_TOKEN", token), ("DASHSPLICE_READ_TOKEN", read_token)];
        let rig = Rig::with(&[], &variables).film();
        let call = |method| rig.proxy.request(method, &format!("{}/api/v1{BREAKS}", rig.proxy.admin));
        let post = || call("POST").body(json!({ "stream": FILM, "start": 30 }).to_string());
        for (name, value) in [
            ("origin", "https://page.invalid"),
            ("origin", "null"),
            ("origin", rig.ads.url.as_str()),
            ("sec-fetch-site", "cross-site"),
            ("sec-fetch-site", "same-site"),
        ] {
            rig.proxy.send(post().bearer_auth(token).header(name, value)).expect(403);
        }
        if !token.is_empty() {
            rig.proxy.send(post().bearer_auth(read_token)).problem(403, "only read");
            rig.proxy.send(call("GET").bearer_auth(read_token)).expect(200);
        }
        assert_eq!(each(&rig.read(&format!("{BREAKS}?stream={FILM}"))["breaks"], "source"), ["cue"]);
        rig.proxy.send(post().bearer_auth(token).header("origin", &rig.proxy.admin)).expect(201);
    }
}
