//! Server-guided insertion, and SVTA signalling.

use serde_json::{Value, json};

use crate::support::documents::instant;
use crate::support::*;

const GUIDED: &str = "output.guided = true";
const PERSONAL: &str = "private, no-store";

/// The Alternative MPD events, each as its text.
fn events(mpd: &Mpd) -> Vec<&str> {
    let all = mpd.text.split("<Event ").skip(1).filter(|event| event.contains("Presentation "));
    all.map(|event| event.split("</Event>").next().unwrap()).collect()
}

fn attribute(event: &str, name: &str) -> Option<String> {
    let value = event.split_once(&format!("{name}=\""))?.1.split('"').next()?;
    Some(value.replace("&amp;", "&"))
}

/// Each event as `start+duration`, in milliseconds.
fn times(mpd: &Mpd) -> Vec<String> {
    let time = |event: &&str| {
        let [start, duration] = ["presentationTime", " duration"].map(|name| attribute(event, name));
        format!("{}+{}", start.unwrap(), duration.unwrap_or_default())
    };
    events(mpd).iter().map(time).collect()
}

/// Asks for a pod as a player does, with the query of its MPD.
fn ask_pod(rig: &Rig, mpd: &Mpd, event: usize, session: &str) -> Answer {
    rig.proxy.get(&format!("{}?session={session}", attribute(events(mpd)[event], "uri").unwrap()))
}

fn live_rig(rules: &[&str], cues: &[Cue]) -> Rig {
    let rig = Rig::new(&[&[GUIDED, VAST], rules].concat());
    rig.offer(&["a", "b"]);
    rig.step(20, cues);
    rig
}

#[test]
fn all_viewers_get_one_uncut_mpd_that_a_cdn_may_keep() {
    let film = Rig::new(&[GUIDED, VAST]).film();
    let channel = live_rig(&["preroll.pod = ['{ads}/c/index.mpd']"], &[Cue::Out(10, 12)]);
    for (rig, stream, caching) in [(film, FILM, "public, max-age=10"), (channel, LIVE, "public, max-age=1")] {
        let answer = rig.ask(stream, "ann&ads.zip=1");
        assert_eq!(answer.header("cache-control"), caching);
        let mpd = answer.mpd();
        assert_eq!(mpd.text, rig.mpd(stream, "bob").text);
        assert_eq!(mpd.plays(), "show@0");
        assert_eq!(times(&mpd), ["10000+12000"]);
        assert!(mpd.text.contains("urn:mpeg:dash:event:alternativeMPD:replace:2025"));
        assert!(
            mpd.text
                .contains(r#"includeInRequests="altmpd" useMPDUrlQuery="true" queryTemplate="$querypart$""#)
        );
        assert!(mpd.location().is_none() && !mpd.text.contains("Binary"), "{}", mpd.text);
        assert!(rig.ads.seen("/vast").is_empty());
    }
}

#[test]
fn an_mpd_is_kept_only_under_a_url_that_asks_for_the_guided_one() {
    let rig = Rig::new(&[VAST]).film();
    rig.offer(&["a"]);
    assert_eq!(rig.ask(FILM, "ann&splice.guided=1").header("cache-control"), "public, max-age=10");
    let answer = rig.ask(FILM, "ann");
    assert_eq!(answer.header("cache-control"), PERSONAL);
    let guided = answer.mpd();
    assert_eq!(guided.plays(), "show@0");
    assert_eq!(rig.plays(FILM, "bob"), "show@0 a@10 show@14");
    ask_pod(&rig, &guided, 0, "bob").problem(409, "stitched");
}

#[test]
fn a_pod_is_decided_once_when_it_is_asked_for() {
    let rig = Rig::new(&[GUIDED, SLATE, "ads.vast = '{ads}/vast?s=[session.id]&zip=[player_params.zip]'"]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 12), Cue::Out(30, 4)]));
    rig.offer(&["a", "b"]);
    let mpd = rig.mpd(FILM, "ann");
    let url = format!("{}?session=bob", attribute(events(&mpd)[0], "uri").unwrap());
    rig.proxy.send(rig.proxy.request("HEAD", &url)).expect(200);
    assert!(rig.ads.seen("/vast").is_empty());

    // A CDN gave Bob the MPD, so this is the first that the proxy hears of him.
    let answer = ask_pod(&rig, &mpd, 0, "bob&ads.zip=10001");
    assert_eq!(answer.header("cache-control"), PERSONAL);
    let pod = answer.mpd();
    assert_eq!(pod.plays(), "a@0 b@4 slate@8 slate@10");
    assert_eq!([pod.get("type"), pod.get("mediaPresentationDuration")], [Some("static"), Some("PT12S")]);
    rig.offer(&["c"]);
    assert_eq!(ask_pod(&rig, &mpd, 0, "bob").mpd().text, pod.text);
    let asked = rig.ads.seen("/vast");
    assert_eq!(asked.iter().map(|call| call.url.query().unwrap()).collect::<Vec<_>>(), ["s=bob&zip=10001"]);
    assert_eq!(each(&rig.read("/channels/tv/sessions/bob")["breaks"], "status"), ["decided", "waiting"]);
    assert_eq!(rig.mpd(FILM, "bob").text, mpd.text);

    rig.proxy.get("/v1/pod/tv/film.mpd/12000.mpd?session=bob").problem(404, "no such break");
    rig.proxy.get("/v1/pod/tv/film.mpd?session=bob").expect(404);
    let sessionless = rig.proxy.get("/v1/pod/tv/film.mpd/30000.mpd").expect(302);
    assert_eq!(rig.proxy.get(sessionless.header("location")).mpd().plays(), "c@0");
}

#[test]
fn the_server_sends_a_pods_beacons_as_its_segments_are_fetched() {
    let mut rig = live_rig(&[], &[Cue::Out(30, 8)]);
    let pod = ask_pod(&rig, &rig.mpd(LIVE, "ann"), 0, "ann").mpd();
    for _ in 0..2 {
        rig.proxy.get(&pod.periods[0].url(0, Some(0))).expect(302);
    }
    assert_eq!(rig.all_beacons(), ["a.firstQuartile", "a.impression", "a.start"]);
}

#[test]
fn insertions_are_forced_and_a_postroll_starts_before_the_end() {
    let rig = Rig::new(&[GUIDED, "ads.pod = ['{ads}/a/index.mpd']", "breaks.at = ['0s', '10s', 'end']"]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    let mpd = rig.mpd(FILM, "ann");
    assert_eq!(times(&mpd), ["0+", "10000+", "39750+"]);
    assert_eq!(mpd.get("mediaPresentationDuration"), Some("PT40S"));
    for (index, event) in events(&mpd).into_iter().enumerate() {
        assert!(event.contains("<InsertPresentation ") && attribute(event, "noJump").is_some());
        assert_eq!(ask_pod(&rig, &mpd, index, "ann").mpd().plays(), "a@0");
    }
}

#[test]
fn what_ads_leave_of_a_replaced_break_is_its_content() {
    let rig = Rig::new(&[GUIDED, VAST]).film();
    let mpd = rig.mpd(FILM, "ann");
    for (session, ads, plays, first_segment) in
        [("ann", &["a"][..], "a@0 show@4", "video/8.m4s"), ("bob", &[], "show@0", "video/6.m4s")]
    {
        rig.offer(ads);
        let pod = ask_pod(&rig, &mpd, 0, session).mpd();
        assert_eq!(pod.plays(), plays);
        assert_eq!(pod.get("mediaPresentationDuration"), Some("PT12S"));
        assert!(pod.periods.last().unwrap().url(0, Some(0)).ends_with(first_segment));
    }
}

#[test]
fn a_live_pod_is_whole_before_its_break_begins_and_refreshes_ask_nothing() {
    let cues = [Cue::Out(30, 12)];
    let rig = live_rig(&[SLATE], &cues);
    let coming = rig.mpd(LIVE, "ann");
    let pod = ask_pod(&rig, &coming, 0, "ann").mpd();
    assert_eq!(pod.plays(), "a@0 b@4 slate@8 slate@10");
    assert!(pod.periods[1].0.contains(r#"<S t="0" d="2000" r="1"/>"#), "{}", pod.text);
    for edge in [34, 50] {
        rig.step(edge, &cues);
        for session in ["ann", "bob"] {
            let mpd = rig.mpd(LIVE, session);
            assert_eq!(mpd.plays(), "show@0");
            assert_eq!(events(&mpd), events(&coming));
        }
        assert_eq!(ask_pod(&rig, &coming, 0, "ann").mpd().text, pod.text);
    }
    assert_eq!(rig.ads.seen("/vast").len(), 1);
}

#[test]
fn an_early_return_revises_the_event_and_shortens_the_pod() {
    let rig = live_rig(&[SLATE], &[Cue::Out(30, 12)]);
    let first = rig.mpd(LIVE, "ann");
    rig.step(40, &[Cue::Out(30, 12), Cue::In(36)]);
    let mpd = rig.mpd(LIVE, "ann");
    assert_eq!(times(&mpd), ["30000+6000"]);
    assert_eq!(attribute(events(&mpd)[0], "id"), attribute(events(&first)[0], "id"));
    assert_eq!(attribute(events(&mpd)[0], "status").as_deref(), Some("update"));
    assert_eq!(ask_pod(&rig, &mpd, 0, "ann").mpd().get("mediaPresentationDuration"), Some("PT6S"));
}

#[test]
fn a_live_break_with_no_ads_or_that_is_cancelled_gets_a_little_content() {
    let rig = live_rig(&[], &[Cue::Out(30, 12)]);
    rig.offer(&[]);
    let mpd = rig.mpd(LIVE, "ann");
    let empty = ask_pod(&rig, &mpd, 0, "ann").mpd();
    rig.proxy.api("DELETE", &format!("{BREAKS}/{}", each(&rig.read(BREAKS)["breaks"], "id")[0]), Value::Null);
    until("the event to go", || events(&rig.mpd(LIVE, "bob")).is_empty());
    for pod in [empty, ask_pod(&rig, &mpd, 0, "bob").mpd()] {
        assert_eq!(pod.plays(), "show@0");
        assert_eq!(pod.get("mediaPresentationDuration"), Some("PT2S"));
    }
    assert_eq!(rig.ads.seen("/vast").len(), 1);
}

#[test]
fn a_viewer_who_joins_after_a_short_live_pod_gets_the_content_up_to_the_edge() {
    let cues = [Cue::Out(10, 30)];
    let rig = live_rig(&[], &cues);
    rig.offer(&["a"]);
    let pod = ask_pod(&rig, &rig.mpd(LIVE, "ann"), 0, "ann").mpd();
    assert_eq!(pod.plays(), "a@0 show@4");
    assert_eq!(pod.get("mediaPresentationDuration"), Some("PT10S"));
}

#[test]
fn a_push_fills_a_pod() {
    let rig = live_rig(&[], &[Cue::Out(30, 4)]);
    let decision = format!("{BREAKS}/{}/decision", each(&rig.read(BREAKS)["breaks"], "id")[0]);
    let push = json!({ "match": { "zip": 1 }, "ads": [{ "url": rig.ad_url("c") }] });
    rig.proxy.api("PUT", &decision, push).expect(200);
    let mpd = rig.mpd(LIVE, "ann");
    assert_eq!(ask_pod(&rig, &mpd, 0, "ann").mpd().plays(), "a@0");
    assert_eq!(ask_pod(&rig, &mpd, 0, "bob&ads.zip=1").mpd().plays(), "c@0");
}

#[test]
fn a_blackout_is_cut_in_and_never_left_to_the_player() {
    let rig = live_rig(&[SLATE], &[]);
    rig.warm(&["slate"]);
    rig.mpd(LIVE, "ann");
    let blackout = json!({ "stream": LIVE, "start": instant(30), "duration": 4, "blackout": true });
    rig.proxy.api("POST", BREAKS, blackout).expect(201);
    rig.step(50, &[Cue::Out(60, 4)]);
    let mpd = rig.mpd(LIVE, "ann");
    assert_eq!(mpd.plays(), "show@0 slate@30 slate@32 show@34");
    assert_eq!(times(&mpd), ["26000+4000"]);
    assert_eq!(rig.mpd(LIVE, "bob").text, mpd.text);

    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    let blackout = json!({ "stream": FILM, "start": 10, "duration": 2, "blackout": true });
    rig.proxy.api("POST", BREAKS, blackout).expect(201);
    let answer = rig.ask(FILM, "ann");
    assert_eq!(answer.header("cache-control"), PERSONAL);
    assert_eq!(answer.mpd().plays(), "show@0 slate@10 show@12");
    rig.proxy.get("/v1/pod/tv/film.mpd/10000.mpd?session=ann").expect(404);
}

#[test]
fn a_vmap_fills_the_titles_own_breaks_and_adds_none() {
    let rig = Rig::new(&[GUIDED, VAST]).film();
    rig.origin.serve("/tv/plain.mpd", clip("show", 40, &[]));
    let entries = [("start", "a"), ("00:00:10", "b"), ("end", "c")].map(|(offset, ad)| {
        let source = format!("<AdSource><VASTAdData>{}</VASTAdData></AdSource>", rig.pod(&[ad]));
        format!(r#"<AdBreak timeOffset="{offset}" breakType="linear">{source}</AdBreak>"#)
    });
    rig.ads.serve("/vast", format!(r#"<VMAP version="1.0">{}</VMAP>"#, entries.concat()));
    for (stream, time, plays) in [(FILM, "10000+12000", "b@0 show@4"), ("plain.mpd", "0+", "a@0")] {
        assert_eq!(ask_pod(&rig, &rig.mpd(stream, "ann"), 0, "ann").mpd().plays(), plays);
        assert_eq!(times(&rig.mpd(stream, "ann")), [time]);
    }
}

#[test]
fn a_protected_channel_is_not_cached_and_its_pods_need_the_token() {
    let rig = Rig::new(&[GUIDED, VAST, "viewer.tokens = ['t']", "origin.headers = { X-Key = 'own' }"]);
    rig.offer(&["a"]);
    rig.origin.handle("/tv/film.mpd", |request| {
        let is_allowed = request.header("x-key") == "own" || request.parameter("t").starts_with("good");
        if is_allowed { clip("show", 40, &[Cue::Out(10, 12)]).into() } else { Reply::status(403) }
    });
    let answer = rig.ask(FILM, "ann&cut=1&t=good~a=b");
    assert_eq!(answer.header("cache-control"), PERSONAL);
    let mpd = answer.mpd();
    assert_eq!(mpd.text.edit("good~a=b", "good2"), rig.mpd(FILM, "bob&cut=1&t=good2").text);
    assert!(mpd.text.contains(r#"queryTemplate="session=$query:session$""#));
    let uri = attribute(events(&mpd)[0], "uri").unwrap();
    assert!(uri.ends_with("/v1/pod/tv/film.mpd/10000.mpd?cut=1&t=good~a=b"), "{uri}");

    rig.proxy.get(&format!("{}&session=ann", uri.edit("good", "bad"))).expect(403);
    assert!(rig.ads.seen("/vast").is_empty());
    let pod = rig.proxy.get(&format!("{uri}&session=ann")).mpd();
    assert!(!pod.periods[0].0.contains("good") && pod.periods[1].0.contains("t=good~a=b"), "{}", pod.text);
}

/// The manifest and tracking URLs of a session whose app sends the beacons.
fn start_client_tracked(rig: &Rig) -> [String; 2] {
    let urls = rig.proxy.send(rig.proxy.request("POST", "/v1/session/tv/film.mpd").body("{}")).json();
    ["manifestUrl", "trackingUrl"].map(|name| urls[name].as_str().unwrap().to_owned())
}

#[test]
fn the_tracking_json_lists_a_pod_once_it_has_been_asked_for() {
    let rig = Rig::new(&[GUIDED, VAST]).film();
    rig.offer(&["a", "b"]);
    let [manifest, tracking] = start_client_tracked(&rig);
    let mpd = rig.proxy.get(&manifest).mpd();
    assert_eq!(rig.proxy.get(&tracking).json()["avails"], json!([]));
    let pod = ask_pod(&rig, &mpd, 0, manifest.rsplit('=').next().unwrap()).mpd();
    assert!(pod.periods[0].url(0, Some(0)).starts_with(&rig.ads.url));
    let ads = &rig.proxy.get(&tracking).json()["avails"][0]["ads"];
    assert_eq!(each(ads, "startTimeInSeconds"), ["10.0", "14.0"]);
    assert_eq!(each(ads, "adId"), [pod.periods[0].id(), pod.periods[1].id()]);
}

/// The slot of a Period's SVTA event.
fn slot(period: &str) -> Value {
    let stream = period.split_once("urn:svta:advertising-wg:ad-creative-signaling").unwrap().1;
    let text = stream.split_once("<Event ").unwrap().1.split_once('>').unwrap().1.split("</Event>").next();
    let mut envelope: Value =
        serde_json::from_str(&quick_xml::escape::unescape(text.unwrap()).unwrap()).unwrap();
    assert_eq!([&envelope["version"], &envelope["type"]], [&json!(2), &json!("slot")]);
    envelope["payload"][0].take()
}

#[test]
fn an_ad_period_carries_its_svta_signalling() {
    let rig = Rig::new(&[VAST, SLATE, "tracking.svta = true"]).film();
    let verification = r#"<AdVerifications><Verification vendor="v.example-omid"><JavaScriptResource
        apiFramework="omid">https://v.example/omid.js</JavaScriptResource>
        <VerificationParameters><![CDATA[k="<1>"]]></VerificationParameters></Verification></AdVerifications>"#;
    let clicks =
        "<VideoClicks><ClickThrough>https://shop.example/?a=1&amp;n=[ADCOUNT]</ClickThrough></VideoClicks>";
    let progress =
        r#"<Tracking event="progress" offset="00:00:03">https://t.example/[ADPLAYHEAD]</Tracking>"#;
    let ad = rig
        .ad("a")
        .edit("<Creatives>", &format!("{verification}<Creatives>"))
        .edit("<Linear>", &format!(r#"<Linear skipoffset="50%">{clicks}"#))
        .edit("</TrackingEvents>", &format!("{progress}</TrackingEvents>"));
    rig.ads.serve("/vast", vast(&ad));
    let mpd = rig.mpd(FILM, "ann");
    let beacon = |event: &str, sent: &str| json!({ "type": event, "urls": [format!("{}/beacon?e=a.{sent}", rig.ads.url)] });
    let events = ["impression", "start", "firstQuartile", "midpoint", "thirdQuartile", "complete"];
    let mut tracking: Vec<Value> = events.map(|event| beacon(event, event)).into();
    tracking
        .push(json!({ "type": "progress", "offset": 3.0, "urls": ["https://t.example/00%3A00%3A03.000"] }));
    tracking.push(beacon("error", "400"));
    let expected = json!({
        "type": "linear", "start": 0.0, "duration": 4.0, "skipOffset": 2.0,
        "identifiers": [
            { "scheme": "urn:smpte:ul:060E2B34.01040101.01200900.00000000", "value": "ID-a" },
            { "scheme": "urn:dashsplice:vast-ad-id", "value": "a" },
        ],
        "clickThrough": "https://shop.example/?a=1&n=1",
        "verifications": [{ "vendor": "v.example-omid", "resource": "https://v.example/omid.js", "parameters": "k=\"<1>\"" }],
        "tracking": tracking,
    });
    assert_eq!(slot(&mpd.periods[1].0), expected);
    assert_eq!(mpd.text.matches("urn:svta").count(), 1, "slate is no ad");
}

#[test]
fn a_sessions_beacons_go_one_way_only() {
    let rig = Rig::new(&[VAST, "tracking.callbacks = true"]).film();
    rig.offer(&["a"]);
    let ways = |mpd: Mpd| {
        let ways = ["/v1/segment/", "event:callback", r#""tracking""#].map(|sign| mpd.text.contains(sign));
        (ways, mpd.text.contains("urn:svta"))
    };
    assert_eq!(ways(rig.mpd(FILM, "ann")), ([false, true, false], false));
    assert_eq!(ways(rig.mpd(FILM, "bob&splice.svta=1")), ([false, false, true], true));
    assert_eq!(ways(rig.proxy.get(&start_client_tracked(&rig)[0]).mpd()), ([false; 3], false));

    let rig = Rig::new(&[VAST, "tracking.svta = true"]).film();
    rig.offer(&["a"]);
    assert_eq!(ways(rig.mpd(FILM, "ann&splice.svta=0")), ([true, false, false], false));
    assert_eq!(ways(rig.proxy.get(&start_client_tracked(&rig)[0]).mpd()), ([false; 3], true));
}

#[test]
fn stitch_writes_a_guided_mpd_and_its_pods_which_check_passes() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    write("film.mpd", &clip("show", 40, &[Cue::Out(10, 4)]));
    write("a.mpd", &clip("a", 4, &[]));
    let run = |line: &str| {
        let output = command().current_dir(folder.path()).args(line.split(' ')).output().unwrap();
        (output.status.code(), String::from_utf8(output.stdout).unwrap())
    };
    let stitch = |flags: &str| {
        let (_, text) = run(&format!("stitch film.mpd --ad a.mpd --base-url https://cdn.example/f/ {flags}"));
        write("out.mpd", &text);
        assert_eq!(run("check out.mpd"), (Some(0), "0 errors, 0 warnings\n".into()), "{text}");
        Mpd::read(text)
    };
    let guided = stitch("--guided");
    assert_eq!(guided.plays(), "show@0");
    assert_eq!(attribute(events(&guided)[0], "uri").unwrap(), "https://cdn.example/f/pods/10000.mpd");
    let pod = stitch("--guided --pod 10000 --svta");
    assert_eq!(pod.plays(), "a@0");
    assert_eq!(slot(&pod.periods[0].0)["duration"], 4.0);
    assert_eq!(slot(&stitch("--svta").periods[1].0), slot(&pod.periods[0].0));
    assert_eq!(run("stitch film.mpd --guided --pod 12000").0, Some(1));
}
