//! Viewers' tokens, with one fetch of the origin shared among them.

use serde_json::json;

use crate::support::*;

const TOKENS: &str = "viewer.tokens = ['t', 'exp']";
const OWN_KEY: &str = "origin.headers = { X-Key = 'own' }";
const PUBLIC: &str = "origin.public_url = 'https://cdn.invalid/news'";

/// The origin lets in the proxy's key, and tokens that start with `good`.
fn protect(rig: &Rig, path: &str, mpd: String) {
    rig.origin.handle(path, move |request| {
        match (request.header("x-key"), request.parameter("t").as_str()) {
            ("own", _) => mpd.clone().into(),
            (_, token) if token.starts_with("good") => mpd.clone().into(),
            (_, "expired") => Reply::status(410),
            (_, "anonymous") => Reply::redirect("/login"),
            _ => Reply::status(403),
        }
    });
    rig.origin.serve("/login", "<!doctype html><html>Sign in</html>");
}

fn protected_film(rules: &[&str]) -> Rig {
    let rig = Rig::new(&[&[TOKENS, OWN_KEY], rules].concat());
    protect(&rig, "/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 12)]));
    rig
}

/// The queries of the requests that came without the proxy's key.
fn checks(rig: &Rig) -> Vec<String> {
    let seen = rig.origin.seen("/tv/").into_iter().filter(|request| request.url.path().ends_with(".mpd"));
    let checks = seen.filter(|request| request.header("x-key").is_empty());
    checks.map(|request| request.url.query().unwrap_or_default().to_owned()).collect()
}

fn stream_count(rig: &Rig) -> usize {
    rig.read("/channels")["channels"][0]["streams"].as_array().unwrap().len()
}

#[test]
fn each_viewer_gets_their_own_token_on_content_and_none_on_ads() {
    let rig = protected_film(&[PUBLIC, "ads.pod = ['{ads}/a/index.mpd']"]);
    for (session, token) in [("ann", "t=good-ann&exp=1"), ("bob", "t=good%2Fbob"), ("ann", "t=good-renewed")]
    {
        for _ in 0..2 {
            let mpd = rig.mpd(FILM, &format!("{session}&{token}"));
            assert_eq!(mpd.plays(), "show@0 a@10 show@14");
            assert_eq!(
                mpd.periods[0].url(0, None),
                format!("https://cdn.invalid/news/video/init.mp4?{token}")
            );
            assert_eq!(
                mpd.periods[2].url(1, Some(0)),
                format!("https://cdn.invalid/news/audio/8.m4s?{token}")
            );
            assert!(!mpd.periods[1].0.contains("good"), "{}", mpd.text);
            assert_eq!(mpd.text.matches("good").count(), mpd.text.matches(&token[..10]).count());
        }
    }
    assert_eq!(checks(&rig), ["t=good-ann&exp=1", "t=good%2Fbob", "t=good-renewed"]);
    let own = rig.origin.seen("/tv/").into_iter().filter(|request| request.header("x-key") == "own");
    assert_eq!(own.filter_map(|request| request.url.query().map(str::to_owned)).next(), None);
    assert!(!rig.origin.seen("/tv/video/init.mp4").is_empty(), "headers come from the origin, not the CDN");
}

#[test]
fn a_session_is_no_credential_and_the_origins_refusal_is_passed_on() {
    let rig = protected_film(&[]);
    rig.mpd(FILM, "s&t=good");
    rig.ask(FILM, "s").problem(403, "no token");
    for (token, status) in [("bad", 403), ("expired", 410), ("anonymous", 403)] {
        rig.ask(FILM, &format!("s&t={token}")).problem(status, "refused the token");
        rig.proxy.get(&format!("/v1/dash/tv/film.mpd?t={token}")).problem(status, "refused the token");
    }
    rig.ask("other.mpd", "s&t=good").problem(404, "404");
    rig.mpd(FILM, "s&t=good");
}

#[test]
fn the_proxys_own_credential_reaches_neither_a_check_nor_a_viewer() {
    let rules = ["origin.url = '{origin}/tv/?key=own-secret'", "origin.segment_query = true", TOKENS];
    let rig = Rig::new(&rules).film();
    let mpd = rig.mpd(FILM, "s&t=good&start=5");
    assert_eq!(mpd.periods[0].url(0, None), format!("{}/tv/video/init.mp4?start=5&t=good", rig.origin.url));
    assert!(!mpd.text.contains("own-secret"));
    assert_eq!(checks(&rig), ["start=5&t=good", "key=own-secret&start=5"]);
}

#[test]
fn a_path_token_is_no_part_of_the_stream() {
    let rig = Rig::new(&["viewer.path_token = true", PUBLIC]);
    for path in ["/tv/live.mpd", "/tv/ann-token/live.mpd", "/tv/bob-token/live.mpd"] {
        rig.origin.serve(path, live(20, &[]));
    }
    rig.origin.serve("/tv/eve-token/live.mpd", Reply::status(401));
    rig.origin.serve("/tv/sick-token/live.mpd", Reply::status(500));
    for token in ["ann-token", "bob-token"] {
        let mpd = rig.mpd(&format!("{token}/live.mpd"), "s");
        assert_eq!(mpd.periods[0].url(0, None), format!("https://cdn.invalid/news/{token}/video/init.mp4"));
        assert_eq!(
            mpd.location().unwrap(),
            format!("{}/v1/dash/tv/{token}/live.mpd?session=s", rig.proxy.player)
        );
    }
    rig.ask("eve-token/live.mpd", "s").problem(401, "refused the token");
    rig.ask(LIVE, "s").problem(403, "no token");
    rig.ask("sick-token/live.mpd", "s").problem(502, "500");
    assert_eq!(stream_count(&rig), 1);
    until("the failure to be logged", || rig.proxy.log().contains("500 Internal"));
    assert!(!rig.proxy.log().contains("-token"), "{}", rig.proxy.log());
}

#[test]
fn a_cdn_in_front_proves_its_check_by_a_header() {
    let header = "viewer.header = { name = 'X-Cdn', values = ['${KEY}', 'old'] }";
    let rig = Rig::with(&[TOKENS, "viewer.check = 'header'", header], &[("KEY", "new")]).film();
    for (method, path) in [("GET", "/v1/dash/tv/film.mpd?session=s&t=x"), ("POST", "/v1/session/tv/film.mpd")]
    {
        for (key, status) in [("new", 200), ("old", 200), ("ne", 403), ("newer", 403), ("", 403)] {
            rig.proxy.send(rig.proxy.request(method, path).header("x-cdn", key)).expect(status);
        }
        rig.proxy.send(rig.proxy.request(method, path)).problem(403, "CDN");
    }
    assert!(checks(&rig).iter().all(String::is_empty));
}

#[test]
fn with_no_check_a_token_is_only_handed_on() {
    let rig = Rig::new(&[TOKENS, "viewer.check = 'none'"]).film();
    let header = format!("{}/tv/video/init.mp4", rig.origin.url);
    assert_eq!(rig.mpd(FILM, "s&t=old&t=new").periods[0].url(0, None), format!("{header}?t=new"));
    assert_eq!(rig.mpd(FILM, "s").periods[0].url(0, None), header);
    assert!(checks(&rig).iter().all(String::is_empty));
}

#[test]
fn a_post_is_checked_and_its_token_goes_only_into_the_manifest_url() {
    let rig = protected_film(&[
        "ads.vast = '{ads}/vast?p=[player_params.page]&t=[player_params.t]&z=[player_params.zip]&r=[session.referer]'",
    ]);
    rig.offer(&["a"]);
    let post = |body: serde_json::Value| {
        let request = rig.proxy.request("POST", "/v1/session/tv/film.mpd?CMCD=su&splice.x=1");
        let page = "https://page.invalid/watch?auth=good%3Dsecret~1";
        rig.proxy.send(request.header("referer", page).body(body.to_string()))
    };
    post(json!({})).problem(403, "no token");
    post(json!({ "t": "bad" })).problem(403, "refused the token");
    let params = json!({ "zip": 1, "t": "good", "page": "https://page.invalid/?a=good%3Dsecret~1" });
    let started = post(json!({ "manifestParams": { "t": "good=secret~1" }, "adsParams": params })).json();
    let url = started["manifestUrl"].as_str().unwrap();
    let (before, id) = url.split_once("&session=").unwrap();
    assert_eq!(before, "/v1/dash/tv/film.mpd?t=good=secret~1");
    assert_eq!(rig.proxy.get(url).mpd().plays(), "show@0 a@10 show@14");

    let asked = &rig.ads.seen("/vast")[0];
    assert_eq!([asked.parameter("z"), asked.parameter("r")], ["1", "https://page.invalid/"]);
    let tracking = rig.proxy.get(started["trackingUrl"].as_str().unwrap()).expect(200).text();
    let session = rig.read(&format!("/channels/tv/sessions/{id}")).to_string();
    for text in [format!("{:?}", rig.ads.seen("/")), tracking, session, rig.proxy.log()] {
        assert!(!text.contains("good"), "{text}");
    }
}

#[test]
fn a_refusal_of_the_proxys_credential_is_an_outage_in_which_only_known_tokens_pass() {
    let rig = Rig::new(&[TOKENS, OWN_KEY, "origin.stale_for = '10m'"]);
    protect(&rig, "/tv/live.mpd", live(20, &[]));
    rig.mpd(LIVE, "s&t=good");
    for path in ["/tv/live.mpd", "/tv/never.mpd"] {
        rig.origin.handle(path, |request| match (request.header("x-key"), request.parameter("t").as_str()) {
            ("own", _) => Reply::status(403),
            (_, "good") => live(20, &[]).into(),
            _ => Reply::status(503),
        });
    }
    until("the proxy to be refused", || {
        rig.mpd(LIVE, "s&t=good");
        rig.proxy.log().contains("own credential")
    });
    rig.mpd(LIVE, "s&t=good");
    rig.ask(LIVE, "s&t=good-new").problem(502, "503");
    rig.ask("never.mpd", "s&t=good").problem(502, "own credential");
}

#[test]
fn with_no_viewer_table_each_token_is_fetched_with_and_refused_as_before() {
    let rig = Rig::new(&["origin.segment_query = true"]);
    protect(&rig, "/tv/film.mpd", clip("show", 40, &[]));
    for token in ["good-ann", "good-bob"] {
        assert!(
            rig.mpd(FILM, &format!("s&t={token}")).periods[0].url(0, None).ends_with(&format!("?t={token}"))
        );
    }
    rig.ask(FILM, "s&t=bad").problem(403, "403");
}

#[test]
fn only_a_listed_page_may_send_credentials() {
    let rig = Rig::new(&["viewer.cors_origins = ['https://watch.invalid']"]).film();
    let mpd = "/v1/dash/tv/film.mpd?session=s";
    for (method, path) in
        [("GET", mpd), ("OPTIONS", mpd), ("GET", "/v1/tracking/tv/x"), ("GET", "/v1/creative/x")]
    {
        for (page, allowed) in [
            ("https://watch.invalid", ["https://watch.invalid", "true"]),
            ("https://watch.invalid.example", ["*", ""]),
        ] {
            let answer = rig.proxy.send(rig.proxy.request(method, path).header("origin", page));
            let given =
                ["origin", "credentials"].map(|name| answer.header(&format!("access-control-allow-{name}")));
            assert_eq!(given, allowed, "{method} {path}");
            assert!(answer.header("vary").ends_with("Origin"), "{method} {path}");
        }
    }
}

#[test]
fn no_shared_cache_may_keep_a_protected_channels_subtitles() {
    let subtitles = r#"<AdaptationSet contentType="text" mimeType="text/vtt">
        <Representation id="subs" bandwidth="256"><BaseURL>en.vtt</BaseURL></Representation></AdaptationSet></Period>"#;
    let ads = ["ads.pod = ['{ads}/a/index.mpd']", "breaks.at = ['10s']"];
    let by_header = ["viewer.check = 'header'", "viewer.header = { name = 'X-Cdn', values = ['key'] }"];
    for viewer in [by_header, [TOKENS, "viewer.check = 'none'"], [TOKENS, "viewer.check = 'origin'"]] {
        let rig = Rig::new(&[ads, viewer].concat());
        rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]).edit("</Period>", subtitles));
        rig.origin.serve("/tv/en.vtt", "WEBVTT\n\n00:13.000 --> 00:14.000\nHello\n");
        let get =
            |url: &str| rig.proxy.send(rig.proxy.request("GET", url).header("x-cdn", "key")).expect(200);
        let mpd = get("/v1/dash/tv/film.mpd?session=s&t=good").text().replace("&amp;", "&");
        let last = mpd[mpd.rfind("/v1/text/").unwrap()..].split(['"', '<']).next().unwrap();
        let copy = get(last);
        assert!(copy.text().contains("Hello"));
        assert_eq!(copy.header("cache-control"), "private, max-age=3600");
    }
}
