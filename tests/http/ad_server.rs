//! Asking the ad server, and what its failures cost.

use crate::support::documents::{inline, pod, wrapper};
use crate::support::*;

#[test]
fn it_is_asked_once_for_each_session_and_break() {
    let (rig, cues) = (Rig::new(&[VAST]), [Cue::Out(30, 4), Cue::Out(40, 4)]);
    rig.offer(&["a"]);
    rig.step(20, &cues);
    rig.warm(&["a"]);
    for session in ["s", "t"] {
        rig.mpd(LIVE, session);
        let statuses = || each(&rig.read(&format!("/channels/tv/sessions/{session}"))["breaks"], "status");
        until("both answers", || statuses() == ["answered"; 2]);
    }
    for edge in [24, 32, 42, 50] {
        rig.step(edge, &cues);
        assert_eq!(rig.plays(LIVE, "s"), rig.plays(LIVE, "t"));
    }
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@30 show@34 a@40 show@44");
    let asked: Vec<_> = rig.ads.seen("/vast").iter().map(|request| request.parameter("s")).collect();
    assert_eq!(asked, ["s", "s", "t", "t"]);
    assert_eq!(rig.ads.seen("/a/index.mpd").len(), 1);
}

#[test]
fn it_is_told_of_the_viewer_and_the_break() {
    let rig = Rig::new(&["ads.vast = '{ads}/vast?s=[session.id]&d=[session.avail_duration_secs]\
        &ms=[session.avail_duration_ms]&zip=[player_params.zip]&none=[player_params.none]&e=[scte.event_id]\
        &ua=[session.user_agent]&p=[BREAKPOSITION]&i=[avail.index]&ifa=[IFA]&own=[OWN]'"])
    .film();
    let request =
        rig.proxy.request("GET", "/v1/dash/tv/film.mpd?session=s&ads.zip=a%26b%3Dc%20%C3%A9%23%0D%0A");
    rig.proxy.send(request.header("user-agent", "TV/1 (a&b)").header("accept-language", "fi")).expect(200);
    let asked = &rig.ads.seen("/vast")[0];
    assert_eq!(
        asked.url.query().unwrap(),
        "s=s&d=12&ms=12000&zip=a%26b%3Dc%20%C3%A9%23%0D%0A&none=&e=77&ua=TV%2F1%20%28a%26b%29&p=2&i=1&ifa=-1&own=[OWN]"
    );
    let headers =
        ["x-device-ip", "x-device-user-agent", "x-device-accept-language"].map(|name| asked.header(name));
    assert_eq!(headers, ["127.0.0.1", "TV/1 (a&b)", "fi"]);
}

#[test]
fn forwarded_addresses_are_believed_only_from_trusted_proxies() {
    for (trusted, viewer) in
        [("192.0.2.1", "127.0.0.1"), ("127.0.0.1", "192.0.2.1"), ("127.0.0.1,192.0.2.0/24", "203.0.113.9")]
    {
        let rig = Rig::with(&[VAST], &[("DASHSPLICE_TRUSTED_PROXIES", trusted)]).film();
        let request = rig.proxy.request("GET", "/v1/dash/tv/film.mpd?session=s");
        rig.proxy.send(request.header("x-forwarded-for", "198.51.100.1, 203.0.113.9, 192.0.2.1")).expect(200);
        let asked = &rig.ads.seen("/vast")[0];
        assert_eq!([asked.header("x-device-ip"), asked.header("x-forwarded-for")], [viewer; 2]);
    }
}

#[test]
fn a_bad_answer_costs_only_the_ads() {
    let mut rig = Rig::new(&[VAST]).film();
    let no_ad = vast(&format!("<Error>{}/beacon?e=root.[ERRORCODE]</Error>", rig.ads.url));
    for (session, reply, reason) in [
        ("down", Reply::status(503), "ad_server_error"),
        ("cut", Reply::from(rig.pod(&["a"])).cut_off(), "ad_server_error"),
        ("rubbish", Reply::from(*b"\xff\x00{}<"), "invalid_vast"),
        ("html", Reply::from("<html></html>"), "invalid_vast"),
        ("huge", Reply::gzip(&(rig.pod(&["a"]) + &" ".repeat(2 << 20))), "invalid_vast"),
        ("empty", Reply::status(204), "no_ad"),
        ("none", Reply::from(no_ad), "no_ad"),
    ] {
        rig.ads.serve("/vast", reply);
        assert_eq!(rig.plays(FILM, session), "show@0");
        assert_eq!(rig.reasons(session), [reason], "{session}");
    }
    assert_eq!(rig.all_beacons(), ["root.303"]);
}

#[test]
fn a_first_request_waits_no_longer_than_the_timeout() {
    let rig = Rig::new(&[VAST, "ads.timeout = '200ms'"]).film();
    rig.ads.hold("/vast", rig.pod(&["a"]));
    assert_eq!(rig.plays(FILM, "s"), "show@0");
    assert_eq!(rig.reasons("s"), ["ad_server_timeout"]);
}

#[test]
fn a_refresh_does_not_wait_and_a_late_answer_changes_nothing() {
    let (rig, cues) = (Rig::new(&[VAST, SLATE, "ads.timeout = '5m'"]), [Cue::Out(30, 4)]);
    let gate = rig.ads.hold("/vast", rig.pod(&["a"]));
    rig.step(20, &cues);
    rig.warm(&["slate"]);
    rig.mpd(LIVE, "s");
    assert_eq!(rig.why("s")["status"], "asked");
    rig.step(32, &cues);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 slate@30");
    gate.open();
    until("the answer to be read", || !rig.ads.seen("/a/").is_empty());
    rig.step(40, &cues);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 slate@30 slate@32 show@34");
    assert_eq!(rig.reasons("s"), ["decision_late"]);
}

#[test]
fn a_cue_with_no_notice_gets_ads_only_if_a_refresh_may_wait() {
    for (waits, plays) in [(true, "show@0 a@30"), (false, "show@0")] {
        let rig = Rig::new(&[VAST, &format!("ads.wait_without_notice = {waits}")]);
        rig.offer(&["a"]);
        rig.step(20, &[]);
        rig.warm(&["a"]);
        rig.mpd(LIVE, "s");
        rig.step(32, &[Cue::Out(30, 4)]);
        assert_eq!(rig.plays(LIVE, "s"), plays);
        assert_eq!(rig.ads.seen("/vast").len(), usize::from(waits));
    }
}

#[test]
fn wrappers_are_followed_and_their_impressions_fire() {
    let mut rig = Rig::new(&[VAST]).film();
    let site = rig.ads.url.clone();
    rig.ads.serve("/vast", vast(&wrapper(&site, "outer", &format!("{site}/inner"))));
    rig.ads.serve("/inner", vast(&wrapper(&site, "inner", &format!("{site}/inline"))));
    rig.ads.serve("/inline", vast(&rig.ad("a")));
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "show@0 a@10 show@14");
    assert_eq!(rig.ads.seen("/inline")[0].header("x-device-ip"), "127.0.0.1");
    rig.proxy.get(&mpd.periods[1].url(0, Some(0)));
    let impressions: Vec<_> =
        rig.all_beacons().into_iter().filter(|name| name.ends_with("impression")).collect();
    assert_eq!(impressions, ["a.impression", "inner.impression", "outer.impression"]);
}

#[test]
fn a_bad_ad_costs_that_ad_and_reports_its_code() {
    let mut rig = Rig::new(&[VAST]).film();
    let site = rig.ads.url.clone();
    let wrapping = |name| wrapper(&site, name, &format!("{site}/{name}.xml"));
    rig.ads.serve("/loop.xml", vast(&wrapper(&site, "again", &format!("{site}/loop.xml"))));
    rig.ads.serve("/empty.xml", vast(""));
    rig.ads.serve("/rubbish.xml", "<VAST");
    rig.ads.serve("/corrupt/index.mpd", "<MPD");
    rig.ads.serve("/hevc/index.mpd", clip("hevc", 4, &[]).replace("avc1.64001f", "hvc1.1.6.L93.B0"));
    let sound = clip("mute", 4, &[]);
    rig.ads.serve(
        "/mute/index.mpd",
        format!("{}</Period></MPD>", &sound[..sound.rfind("<AdaptationSet").unwrap()]),
    );
    let cases = [
        (wrapping("dead"), "ad_server_error", "dead.300"),
        (wrapping("loop"), "wrapper_limit", "loop.302"),
        (wrapping("empty"), "no_ad", "empty.303"),
        (wrapping("rubbish"), "invalid_vast", "rubbish.100"),
        (rig.ad("banner").replace("Linear>", "NonLinearAds>"), "not_linear", "banner.201"),
        (rig.ad("gone"), "media_unavailable", "gone.401"),
        (rig.ad("corrupt"), "unplayable", "corrupt.405"),
        (rig.ad("hevc"), "codec_mismatch", "hevc.403"),
        (rig.ad("mute"), "missing_track", "mute.403"),
        (rig.ad("long"), "does_not_fit", "long.202"),
        (inline(&site, "mp4", &format!("{site}/ad.mp4")), "no_media_file", "mp4.403"),
    ];
    let mut expected = vec!["again.302"];
    for (ad, reason, beacon) in cases {
        rig.ads.serve("/vast", pod([ad, rig.ad("a")]));
        assert_eq!(rig.plays(FILM, beacon), "show@0 a@10 show@14", "{beacon}");
        assert_eq!(rig.reasons(beacon), [reason]);
        expected.push(beacon);
    }
    expected.sort_unstable();
    assert_eq!(rig.all_beacons(), expected);
}

#[test]
fn ads_reach_a_private_host_only_if_the_rules_name_it() {
    let private = Site::start();
    let mut rig = Rig::new(&[VAST]).film();
    let (site, by_name) = (rig.ads.url.clone(), private.url.replace("127.0.0.1", "localhost"));
    rig.ads.serve("/hop/index.mpd", Reply::redirect(&private.url));
    let ads = [
        wrapper(&site, "wrapper", &private.url),
        wrapper(&site, "named", &by_name),
        inline(&site, "media", &format!("{}/index.mpd", private.url)),
        rig.ad("hop"),
        inline(&private.url, "a", &rig.ad_url("a")),
    ];
    rig.ads.serve("/vast", pod(ads));
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "show@0 a@10 show@14");
    assert_eq!(rig.reasons("s"), ["address_refused"; 4]);
    rig.proxy.get(&mpd.periods[1].url(0, Some(0))).expect(302);
    assert_eq!(rig.all_beacons(), ["hop.401", "media.401", "named.300", "wrapper.300"]);
    assert!(private.seen("/").is_empty());

    let rig = Rig::new(&[VAST, &format!("ads.allow_hosts = ['{}']", private.host())]).film();
    private.serve("/", rig.pod(&["a"]));
    rig.ads.serve("/vast", vast(&wrapper(&rig.ads.url, "wrapper", &private.url)));
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 show@14");
}

#[test]
fn calls_are_spread_to_the_cap_and_those_with_no_turn_say_so() {
    let rig = Rig::new(&[VAST, "ads.max_calls_per_second = 10"]);
    rig.offer(&["a"]);
    rig.step(20, &[Cue::Out(80, 4)]);
    let began = std::time::Instant::now();
    (0..6).for_each(|session| drop(rig.mpd(LIVE, &session.to_string())));
    until("all six calls", || rig.ads.seen("/vast").len() == 6);
    assert!((rig.ads.seen("/vast")[5].at - began).as_millis() >= 500);

    // Twenty breaks want their turns at once, and a first request has time for two.
    let rig = Rig::new(&[VAST, "ads.max_calls_per_second = 1", "ads.timeout = '3s'"]);
    let cues: Vec<Cue> = (1..=20).map(|n| Cue::Out(10 * n, 4)).collect();
    rig.origin.serve("/tv/film.mpd", clip("show", 300, &cues));
    rig.mpd(FILM, "s");
    assert!(rig.ads.seen("/vast").len() <= 3);
    assert!(rig.read("/channels/tv/sessions/s").to_string().contains("rate_limited"));
}
