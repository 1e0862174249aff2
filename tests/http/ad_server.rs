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
    rig.ads.serve("/hevc/index.mpd", clip("hevc", 4, &[]).edit("avc1.64001f", "hvc1.1.6.L93.B0"));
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
        (rig.ad("banner").edit("Linear>", "NonLinearAds>"), "not_linear", "banner.201"),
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
    let (site, by_name) = (rig.ads.url.clone(), private.url.edit("127.0.0.1", "localhost"));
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

/// The ads as Google Ad Manager marks its fallbacks.
pub fn waterfall(ads: impl IntoIterator<Item = String>) -> String {
    let step = |(index, ad): (usize, String)| {
        let extension =
            format!(r#"<Extensions><Extension type="waterfall" fallback_index="{index}"/></Extensions>"#);
        ad.edit_first("<Impression>", &format!("{extension}<Impression>"), 1)
    };
    ads.into_iter().enumerate().map(step).collect()
}

#[test]
fn a_waterfall_asks_its_buyers_in_turn_until_an_ad_plays() {
    let mut rig = Rig::new(&[VAST]).film();
    let site = rig.ads.url.clone();
    let buyer = |name: &str| {
        rig.ads.serve(&format!("/{name}.xml"), vast(&rig.ad(name)));
        wrapper(&site, &format!("to-{name}"), &format!("{site}/{name}.xml"))
    };
    rig.ads.serve("/vast", vast(&waterfall(["gone", "long", "a", "b"].map(buyer))));
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 show@14");
    assert_eq!(rig.reasons("s"), ["media_unavailable", "does_not_fit"]);
    assert!(rig.ads.seen("/b.xml").is_empty());
    assert_eq!(rig.all_beacons(), ["gone.401", "long.202", "to-gone.401", "to-long.202"]);
}

#[test]
fn in_a_pod_a_fallback_takes_the_place_of_its_own_ad() {
    let rig = Rig::new(&[VAST]).film();
    let numbered = |place: u32, ads: String| ads.edit("<Ad ", &format!(r#"<Ad sequence="{place}" "#));
    let second = waterfall(["a", "b", "in"].map(|name| rig.ad(name)));
    let ads = [numbered(1, rig.ad("a")), numbered(2, second), numbered(3, rig.ad("c"))];
    rig.ads.serve("/vast", vast(&ads.concat()));
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 b@14 c@18 show@22");
    assert_eq!(rig.reasons("s"), ["duplicate"]);
}

/// Offers the ad `a` at `path`, and gives where that viewer's first segment comes from.
fn first_segment(rig: &Rig, session: &str, path: &str, mpd: &str) -> String {
    rig.ads.serve(path.split('?').next().unwrap(), mpd.to_owned());
    rig.ads.serve("/vast", vast(&inline(&rig.ads.url, "a", &format!("{}{path}", rig.ads.url))));
    let url = rig.mpd(FILM, session).periods[1].url(0, Some(0));
    let is_tracked = url.contains("/v1/segment/");
    let url = if is_tracked { rig.proxy.get(&url).expect(302).header("location").to_owned() } else { url };
    url.replace(&rig.ads.url, "")
}

#[test]
fn a_signed_mpd_is_fetched_once_and_each_viewer_keeps_their_own_signature() {
    let plain = clip("a", 4, &[]);
    for tracking in ["tracking.server = true", "tracking.server = false"] {
        for (path, media, expected) in [
            ("/s/expire/400000000N/a/index.mpd", ".m4s", "/s/expire/400000000N/a/video/1.m4s"),
            ("/s/0badcafeN/index.mpd", ".m4s", "/s/0badcafeN/video/1.m4s"),
            ("/s/index.mpd?token=tN", ".m4s?token=tN", "/s/video/1.m4s?token=tN"),
        ] {
            let rig = Rig::new(&[VAST, tracking]).film();
            for viewer in ["1", "2", "3"] {
                let own = |text: &str| text.replace('N', viewer);
                let url = first_segment(&rig, viewer, &own(path), &plain.edit(".m4s", &own(media)));
                assert_eq!(url, own(expected), "{tracking}");
            }
            assert_eq!(
                rig.ads.seen("/s/").iter().filter(|seen| seen.url.path().ends_with(".mpd")).count(),
                1
            );
        }
    }
}

#[test]
fn audio_that_is_signed_for_each_viewer_has_that_viewers_signature() {
    let rig = Rig::new(&[VAST]).film();
    for viewer in ["1", "2", "3"] {
        let folder = format!("/s/expire/400000000{viewer}/a");
        first_segment(&rig, viewer, &format!("{folder}/index.mpd"), &clip("a", 4, &[]));
        let mut url = rig.mpd(FILM, viewer).periods[1].url(1, Some(0));
        if url.contains("/v1/segment/") {
            url = rig.proxy.get(&url).expect(302).header("location").to_owned();
        }
        assert_eq!(url, format!("{}{folder}/audio/1.m4s", rig.ads.url));
    }
}

#[test]
fn segments_with_signatures_of_their_own_are_shared_only_while_those_are_known_to_hold() {
    for (signature, second_viewers) in [("expire=4000000000&amp;sig=N", "1"), ("sig=N", "2")] {
        let rig = Rig::new(&[VAST]).film();
        let [_, url] = ["1", "2"].map(|viewer| {
            let mpd = clip("a", 4, &[]).edit(".m4s", &format!(".m4s?{}", signature.replace('N', viewer)));
            first_segment(&rig, viewer, &format!("/s/index.mpd?sig=mpd{viewer}"), &mpd)
        });
        assert!(url.ends_with(&format!("sig={second_viewers}")), "{url}");
    }
}

#[test]
fn one_viewers_refused_signature_costs_no_other() {
    let rig = Rig::new(&[VAST]).film();
    let path = |serial| format!("/expire/400000000{serial}/index.mpd");
    rig.ads.serve(&path(1), Reply::status(403));
    rig.ads.serve("/vast", vast(&inline(&rig.ads.url, "a", &format!("{}{}", rig.ads.url, path(1)))));
    assert_eq!(rig.plays(FILM, "1"), "show@0");
    assert_eq!(first_segment(&rig, "2", &path(2), &clip("a", 4, &[])), "/expire/4000000002/video/1.m4s");
}

#[test]
fn an_ad_of_several_periods_plays_whole_or_not_at_all_and_is_counted_once() {
    let mut rig = Rig::new(&[VAST]).film();
    let periods = |lengths: [u32; 2]| {
        let (first, second) = (clip("one", lengths[0], &[]), clip("two", lengths[1], &[]));
        let second = &second[second.find("<Period").unwrap()..];
        let second = second.edit(
            r#""p" start="PT0S">"#,
            &format!(r#""q" start="PT{}S"><BaseURL>two/</BaseURL>"#, lengths[0]),
        );
        let total = format!("Duration=\"PT{}S", lengths[0] + lengths[1]);
        first.edit(&format!("Duration=\"PT{}S", lengths[0]), &total).edit("</MPD>", &second)
    };
    rig.ads.serve("/over/index.mpd", periods([8, 6]));
    rig.ads.serve("/both/index.mpd", periods([2, 6]));
    rig.offer(&["over", "both"]);
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "show@0 both@10 both@12 show@18");

    let tracking = rig.proxy.get("/v1/tracking/tv/s").expect(200).json();
    let ads = &tracking["avails"][0]["ads"];
    assert_eq!(each(ads, "durationInSeconds"), ["8.0"]);
    let events = ads[0]["trackingEvents"].as_array().unwrap();
    let midpoint = events.iter().find(|event| event["eventType"] == "midpoint").unwrap();
    assert_eq!(midpoint["startTimeInSeconds"], 14.0);

    rig.proxy.get(&mpd.periods[1].url(0, Some(0))).expect(302);
    let redirect = rig.proxy.get(&mpd.periods[2].url(0, Some(0))).expect(302);
    assert_eq!(redirect.header("location"), format!("{}/both/two/video/1.m4s", rig.ads.url));
    assert_eq!(rig.all_beacons(), ["both.firstQuartile", "both.impression", "both.start", "over.202"]);
}

#[test]
fn ads_are_held_to_the_contents_initialization_sets() {
    let rig = Rig::new(&[VAST]);
    let limits = r#"<InitializationSet id="7" contentType="video" codecs="avc1.64001f" maxWidth="320" maxFrameRate="30"/>
        <InitializationSet id="8" contentType="audio" codecs="mp4a.40.2"/><Period"#;
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 12)]).edit("<Period", limits));
    let beyond = r#"<Representation id="wide" codecs="avc1.64001f" width="640" bandwidth="9"/>
        <Representation id="fast" codecs="avc1.64001f" frameRate="50" bandwidth="9"/></AdaptationSet>"#;
    rig.ads.serve("/a/index.mpd", clip("a", 4, &[]).edit_first("</AdaptationSet>", beyond, 1));
    rig.ads.serve("/b/index.mpd", clip("b", 4, &[]).edit("avc1.64001f", "avc1.640028"));
    rig.offer(&["a", "b"]);
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "show@0 a@10 show@14");
    assert_eq!(rig.reasons("s"), ["codec_mismatch"]);
    let ad = &mpd.periods[1].0;
    assert_eq!(ad.matches("<Representation ").count(), 2, "{ad}");
    assert!(ad.contains(r#"initializationSetRef="7""#) && ad.contains(r#"initializationSetRef="8""#), "{ad}");
}

#[test]
fn an_ad_of_single_files_is_tracked_by_its_index_or_skipped() {
    let offer = |rig: &Rig| {
        let single = |kind: &str, codecs: &str| {
            format!(
                r#"<AdaptationSet contentType="{kind}"><Representation id="one_{kind}" codecs="{codecs}" bandwidth="9">
                <BaseURL>all.mp4</BaseURL></Representation></AdaptationSet>"#
            )
        };
        let sets = single("video", "avc1.64001f") + &single("audio", "mp4a.40.2");
        rig.ads.serve("/one/index.mpd", documents::mpd(r#"mediaPresentationDuration="PT4S""#, &[], &sets));
        rig.offer(&["one"]);
    };
    let mut rig = Rig::new(&[VAST]).film();
    offer(&rig);
    assert_eq!(rig.plays(FILM, "s"), "show@0");
    assert_eq!(rig.reasons("s"), ["untrackable"]);
    assert_eq!(rig.all_beacons(), ["one.405"]);

    let rig = Rig::new(&[VAST, "tracking.server = false"]).film();
    offer(&rig);
    assert_eq!(rig.plays(FILM, "s"), "show@0 one@10 show@14");

    // An empty `ftyp`, then a `sidx` of two subsegments of 2 s and 100 bytes (ISO/IEC 14496-12, 8.16.3).
    let [ftyp, sidx] = [b"ftyp", b"sidx"].map(|kind| u32::from_be_bytes(*kind));
    let words = [8, ftyp, 56, sidx, 0, 1, 1000, 0, 0, 2, 100, 2000, 0x9000_0000, 100, 2000, 0x9000_0000];
    let file = words.map(u32::to_be_bytes).concat();
    let mut rig = Rig::new(&[VAST]).film();
    offer(&rig);
    rig.ads.serve("/one/all.mp4", file);
    let ad = &rig.mpd(FILM, "s").periods[1];
    assert_eq!(ad.get("SegmentURL", "mediaRange"), Some("64-163"));
    let base = ad.0.split("BaseURL>").nth(1).unwrap().trim_end_matches("</");
    rig.proxy.get(&format!("{base}{}", ad.get("SegmentURL", "media").unwrap())).expect(302);
    assert!(rig.all_beacons().contains(&"one.impression".to_owned()));
}
