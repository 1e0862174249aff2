//! Beacons: sent by the server, by the player from the tracking JSON, or as callback events.

use serde_json::{Value, json};

use crate::support::documents::{EVENTS, instant};
use crate::support::*;

const ALL: [&str; 6] =
    ["a.complete", "a.firstQuartile", "a.impression", "a.midpoint", "a.start", "a.thirdQuartile"];

fn with_ad(rules: &[&str]) -> Rig {
    let rig = Rig::new(&[&[VAST], rules].concat()).film();
    rig.offer(&["a"]);
    rig
}

/// Returns the manifest and tracking URLs.
fn start(rig: &Rig, stream: &str, body: &Value) -> [String; 2] {
    let request = rig.proxy.request("POST", &format!("/v1/session/tv/{stream}")).body(body.to_string());
    let urls = rig.proxy.send(request).expect(200).json();
    ["manifestUrl", "trackingUrl"].map(|name| urls[name].as_str().unwrap().to_owned())
}

fn timetable(ad: &Value) -> Vec<String> {
    let [names, times] = ["eventType", "startTimeInSeconds"].map(|field| each(&ad["trackingEvents"], field));
    let timed = names.iter().zip(times).filter(|(name, _)| EVENTS.contains(&name.as_str()));
    timed.map(|(name, time)| format!("{name}@{time}")).collect()
}

#[test]
fn an_mpd_a_header_or_a_head_request_fires_nothing() {
    let mut rig = with_ad(&[]);
    let ad = &rig.mpd(FILM, "s").periods[1];
    assert_eq!(
        rig.proxy.get(&ad.url(0, None)).header("location"),
        format!("{}/a/video/init.mp4", rig.ads.url)
    );
    rig.proxy.send(rig.proxy.request("HEAD", &ad.url(0, Some(0)))).expect(302);
    rig.proxy.get(&ad.url(0, Some(2))).expect(404);
    rig.proxy.get("/v1/tracking/tv/s").expect(200);
    assert_eq!(rig.all_beacons(), [""; 0]);
}

#[test]
fn a_segment_fires_only_its_own_beacons() {
    let mut rig = with_ad(&[]);
    let request = rig.proxy.request("GET", "/v1/dash/tv/film.mpd?session=s").header("user-agent", "TV/1");
    let url = rig.proxy.send(request).mpd().periods[1].url(0, Some(0));
    let redirect = rig.proxy.get(&url).expect(302);
    assert_eq!(redirect.header("location"), format!("{}/a/video/1.m4s", rig.ads.url));
    assert_eq!(redirect.header("access-control-allow-origin"), "*");
    assert_eq!(rig.all_beacons(), ["a.firstQuartile", "a.impression", "a.start"]);
    let beacon = &rig.ads.seen("/beacon")[0];
    assert_eq!([beacon.header("x-device-ip"), beacon.header("x-device-user-agent")], ["127.0.0.1", "TV/1"]);
}

#[test]
fn each_beacon_fires_once_for_each_session() {
    let mut rig = with_ad(&[]);
    for session in ["s", "t", "s"] {
        let ad = &rig.mpd(FILM, session).periods[1];
        for segment in [0, 0, 1, 1, 0] {
            rig.proxy.get(&ad.url(0, Some(segment))).expect(302);
        }
    }
    assert_eq!(rig.all_beacons(), ALL.map(|name| [name; 2]).concat());
}

#[test]
fn audio_comes_straight_from_the_ads_host() {
    let rig = with_ad(&[]);
    for form in ["s", "t&splice.uniform=1"] {
        let mpd = rig.mpd(FILM, form);
        assert!(mpd.periods[1].url(0, Some(0)).contains("/v1/segment/"));
        let files = [None, Some(1)].map(|segment| mpd.periods[1].url(1, segment));
        assert_eq!(files, ["init.mp4", "2.m4s"].map(|file| format!("{}/a/audio/{file}", rig.ads.url)));
    }
}

/// A replica of the first release gives such URLs.
#[test]
fn audio_that_is_asked_of_the_proxy_is_redirected_and_fires_nothing_twice() {
    let mut rig = with_ad(&[]);
    let video = rig.mpd(FILM, "s").periods[1].url(0, Some(0));
    let redirect = rig.proxy.get(&video.edit("/0/1.m4s", "/1/1.m4s")).expect(302);
    assert_eq!(redirect.header("location"), format!("{}/a/audio/1.m4s", rig.ads.url));
    rig.proxy.get(&video).expect(302);
    assert_eq!(rig.all_beacons(), ["a.firstQuartile", "a.impression", "a.start"]);
}

#[test]
fn the_beacons_of_a_segment_arrive_in_order() {
    let mut rig = with_ad(&[]);
    rig.offer(&["in"]);
    rig.ads.handle("/beacon", |request| {
        // Time for a later beacon to overtake, if one can.
        std::thread::sleep(std::time::Duration::from_millis(
            50 * u64::from(request.parameter("e") == "in.impression"),
        ));
        Reply::status(204)
    });
    rig.proxy.get(&rig.mpd(FILM, "s").periods[1].url(0, Some(0)));
    rig.proxy.stop();
    let expected: Vec<_> = ["impression"].iter().chain(&EVENTS).map(|event| format!("in.{event}")).collect();
    assert_eq!(rig.beacons(), expected);
}

#[test]
fn a_beacon_has_the_macros_of_its_ad_and_break() {
    let mut rig = with_ad(&[]);
    let macros =
        "a.midpoint&amp;at=[ADPLAYHEAD]&amp;n=[ADCOUNT]&amp;p=[BREAKPOSITION]&amp;id=[scte.event_id]";
    rig.ads.serve("/vast", rig.pod(&["b", "a"]).edit("a.midpoint", macros));
    let ad = &rig.mpd(FILM, "s").periods[2];
    (0..2).for_each(|segment| drop(rig.proxy.get(&ad.url(0, Some(segment)))));
    rig.proxy.stop();
    assert_eq!(
        rig.ads.seen("/beacon")[3].url.query(),
        Some("e=a.midpoint&at=00%3A00%3A02.000&n=2&p=2&id=77")
    );
}

#[test]
fn a_viewer_who_lands_in_the_middle_of_an_ad_is_counted_only_for_the_next() {
    let mut rig = with_ad(&[]);
    rig.offer(&["b", "a"]);
    let mpd = rig.mpd(FILM, "s");
    for (period, segment) in [(1, 1), (2, 0), (2, 1)] {
        rig.proxy.get(&mpd.periods[period].url(0, Some(segment))).expect(302);
    }
    assert_eq!(rig.all_beacons(), ALL);
}

/// Operators' scripts read these lines.
#[test]
fn the_journal_has_every_field_of_its_first_format() {
    fn has_fields_of(value: &Value, sample: &Value) -> bool {
        match (value, sample) {
            (Value::Object(fields), Value::Object(sample)) => sample
                .iter()
                .all(|(name, sample)| fields.get(name).is_some_and(|own| has_fields_of(own, sample))),
            (Value::Array(items), Value::Array(sample)) => {
                sample.first().is_none_or(|sample| has_fields_of(&items[0], sample))
            }
            _ => sample.is_null() || std::mem::discriminant(value) == std::mem::discriminant(sample),
        }
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut rig = Rig::with(&[VAST], &[("DASHSPLICE_JOURNAL", file.path().to_str().unwrap())]).film();
    rig.offer(&["a"]);
    rig.proxy.get(&rig.mpd(FILM, "s").periods[1].url(0, Some(0))).expect(302);
    rig.proxy.stop();
    let lines =
        |text: &str| -> Vec<Value> { text.lines().map(|line| serde_json::from_str(line).unwrap()).collect() };
    let written = lines(&std::fs::read_to_string(file.path()).unwrap());
    for sample in lines(include_str!("../samples/journal-v1/journal.jsonl")) {
        let line = written.iter().find(|line| line["kind"] == sample["kind"]).unwrap();
        assert!(has_fields_of(line, &sample), "{line} lacks some of {sample}");
    }
}

#[test]
fn a_beacon_that_is_turned_away_is_tried_again() {
    let rig = with_ad(&[]);
    let refused = std::sync::atomic::AtomicBool::new(false);
    rig.ads.handle("/beacon", move |_| {
        Reply::status(if refused.swap(true, std::sync::atomic::Ordering::Relaxed) { 204 } else { 503 })
    });
    rig.proxy.get(&rig.mpd(FILM, "s").periods[1].url(0, Some(0)));
    until("the second try", || rig.beacons().iter().filter(|name| *name == "a.impression").count() == 2);
}

#[test]
fn an_ad_that_is_fetched_at_once_has_its_beacons_spread_over_its_length() {
    let rig = with_ad(&[]);
    rig.offer(&["in"]);
    let url = rig.mpd(FILM, "s").periods[1].url(0, Some(0));
    let fetched = std::time::Instant::now();
    rig.proxy.get(&url).expect(302);
    until("the ad to complete", || rig.beacons().contains(&"in.complete".into()));
    assert!(fetched.elapsed().as_secs_f64() >= 1.99, "the ad is 2 s long");
    assert_eq!(rig.beacons().len(), ALL.len());
}

#[test]
fn an_early_return_ends_the_break_whether_it_is_known_before_the_last_segment_or_after() {
    let mut rig = Rig::new(&[VAST]);
    let end =
        format!(r#"<Tracking event="breakEnd">{}/beacon?e=[session.id].breakEnd</Tracking>"#, rig.ads.url);
    let source = format!("<AdSource><VASTAdData>{}</VASTAdData></AdSource>", rig.pod(&["long"]));
    let entry = format!(
        r#"<AdBreak timeOffset="start" breakType="linear">{source}<TrackingEvents>{end}</TrackingEvents></AdBreak>"#
    );
    rig.ads.serve(
        "/vast",
        format!(r#"<VMAP xmlns="http://www.iab.net/videosuite/vmap" version="1.0">{entry}</VMAP>"#),
    );
    rig.step(18, &[Cue::Out(10, 20)]);
    let [before, after, gone] = ["before", "after", "gone"].map(|session| rig.mpd(LIVE, session));
    let fetch = |mpd: &Mpd, segments: u32| {
        for segment in 0..segments {
            rig.proxy.get(&mpd.periods[1].url(0, Some(segment))).expect(302);
        }
    };
    fetch(&after, 4);
    fetch(&gone, 1);
    rig.step(24, &[Cue::In(18)]);
    fetch(&before, 4);
    for session in ["after", "gone", "after"] {
        rig.mpd(LIVE, session);
    }
    let funnel = || rig.read("/channels")["channels"][0]["funnel"].take();
    until("both to be counted", || {
        funnel()[4]["lost"] == json!([{ "reason": "break_shortened", "count": 2 }])
    });
    assert_eq!(each(&funnel(), "count"), ["3", "3", "3", "3", "0"]);
    let all = rig.all_beacons();
    let ends: Vec<_> =
        all.iter().filter(|name| name.ends_with("breakEnd") || name.ends_with("complete")).collect();
    assert_eq!(ends, ["after.breakEnd", "before.breakEnd"]);
}

#[test]
fn a_client_session_gets_the_tracking_json_and_no_server_beacons() {
    let mut rig = Rig::new(&["ads.vast = '{ads}/vast?zip=[player_params.zip]'"]).film();
    let verification = r#"<AdVerifications><Verification vendor="v"><JavaScriptResource apiFramework="omid">
        https://verify.invalid/v.js</JavaScriptResource></Verification></AdVerifications><Creatives>"#;
    let click = r#"<Linear skipoffset="50%"><VideoClicks><ClickThrough>https://shop.invalid/</ClickThrough></VideoClicks>"#;
    rig.ads.serve("/vast", rig.pod(&["a", "b"]).edit("<Linear>", click).edit("<Creatives>", verification));
    let [manifest, tracking] = start(&rig, FILM, &json!({ "adsParams": { "zip": "a b&c" }, "token": "t" }));
    let early = rig.proxy.get(&tracking).expect(200).json();
    let mpd = rig.proxy.get(&manifest).mpd();
    assert_eq!(rig.proxy.get(&tracking).json(), early, "the order of the two calls does not matter");
    assert_eq!(rig.ads.seen("/vast")[0].parameter("zip"), "a b&c");
    assert_eq!(rig.origin.seen("/tv/film.mpd")[0].url.query(), Some("token=t"));
    assert_eq!(mpd.periods[1].url(0, Some(0)), format!("{}/a/video/1.m4s", rig.ads.url));
    assert_eq!(mpd.periods[1].get("AssetIdentifier", "value"), Some("ID-a"));

    let (avail, ad) = (&early["avails"][0], &early["avails"][0]["ads"][1]);
    assert_eq!(avail["availId"], mpd.periods[1].id());
    assert_eq!(each(&avail["ads"], "adId"), [mpd.periods[1].id(), mpd.periods[2].id()]);
    assert_eq!(
        [&avail["startTime"], &avail["duration"], &avail["adMarkerDuration"]],
        ["PT10S", "PT8S", "PT12S"]
    );
    assert_eq!([&ad["vastAdId"], &ad["creativeId"], &ad["adTitle"]], ["b", "creative-b", "Ad b"]);
    assert_eq!([&ad["startTimeInSeconds"], &ad["durationInSeconds"]], [14.0, 4.0]);
    assert_eq!(ad["skipoffset"], "00:00:02.000");
    assert_eq!(ad["adVerifications"][0]["javaScriptResource"][0]["uri"], "https://verify.invalid/v.js");
    assert_eq!(
        timetable(ad),
        ["start@14.0", "firstQuartile@15.0", "midpoint@16.0", "thirdQuartile@17.0", "complete@18.0"]
    );
    let urls = each(&ad["trackingEvents"], "beaconUrls").concat();
    assert!(
        ["b.impression", "https://shop.invalid/", "b.[ERRORCODE]"].iter().all(|url| urls.contains(url)),
        "{urls}"
    );
    assert_eq!(rig.all_beacons(), [""; 0]);
}

#[test]
fn an_ad_cut_short_keeps_its_times_and_never_completes() {
    let rig = Rig::new(&[VAST]);
    rig.offer(&["long"]);
    rig.step(12, &[Cue::Out(10, 20)]);
    let [manifest, tracking] = start(&rig, LIVE, &json!({}));
    rig.proxy.get(&manifest).mpd();
    let before = rig.proxy.get(&tracking).json();
    assert_eq!(before["dashAvailabilityStartTime"], instant(0));
    assert_eq!(timetable(&before["avails"][0]["ads"][0]).last().unwrap(), "complete@30.0");
    rig.step(24, &[Cue::In(18)]);
    let avail = &rig.proxy.get(&tracking).json()["avails"][0];
    assert_eq!([&avail["durationInSeconds"], &avail["ads"][0]["durationInSeconds"]], [8.0; 2]);
    assert_eq!(timetable(&avail["ads"][0]), ["start@10.0", "firstQuartile@15.0"]);
}

#[test]
fn a_posted_session_can_leave_beacons_to_the_server() {
    let mut rig = with_ad(&[]);
    let [manifest, _] = start(&rig, FILM, &json!({ "reportingMode": "server" }));
    let ad = &rig.proxy.get(&manifest).mpd().periods[1];
    (0..2).for_each(|segment| drop(rig.proxy.get(&ad.url(0, Some(segment)))));
    assert_eq!(rig.all_beacons(), ALL);
}

#[test]
fn a_malformed_session_request_names_the_field() {
    let rig = Rig::new(&[]);
    for (body, status, cause) in [
        ("{".to_owned(), 400, "JSON"),
        (json!({ "adsParams": [] }).to_string(), 400, "adsParams"),
        (json!({ "adsParams": { "zip": {} } }).to_string(), 400, "adsParams.zip"),
        (json!({ "adsParams": { "zip": "1".repeat(5000) } }).to_string(), 400, "4096"),
        (json!({ "reportingMode": "both" }).to_string(), 400, "reportingMode"),
        (" ".repeat((64 << 10) + 1), 413, "limit"),
    ] {
        rig.proxy
            .send(rig.proxy.request("POST", "/v1/session/tv/film.mpd").body(body))
            .problem(status, cause);
    }
}

#[test]
fn callback_events_carry_the_beacons_by_rule() {
    let rig = with_ad(&["tracking.callbacks = true", "tracking.server = false"]);
    let ad = &rig.mpd(FILM, "s").periods[1];
    assert_eq!(ad.get("EventStream", "schemeIdUri"), Some("urn:mpeg:dash:event:callback:2015"));
    let events: Vec<&str> = ad.0.split("<Event ").skip(1).collect();
    assert_eq!(events.len(), ALL.len());
    assert!(events[3].contains(r#"presentationTime="2000""#) && events[3].contains("a.midpoint"), "{}", ad.0);
    // A player drops an event at or past its Period's end, and the ad is 4 s long.
    let complete = events[5].strip_prefix(r#"presentationTime=""#).and_then(|rest| rest.split('"').next());
    assert!(events[5].contains("a.complete") && (3000..4000).contains(&complete.unwrap().parse().unwrap()));
    assert!(ad.url(0, Some(0)).starts_with(&rig.ads.url));
    assert!(!with_ad(&[]).mpd(FILM, "s").text.contains("callback"));
}
