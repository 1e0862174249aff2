//! The player port, as HTTP.

use std::io::Read;

use crate::support::*;

#[test]
fn a_request_with_no_session_is_redirected_to_a_new_one() {
    let rig = Rig::new(&[]).film();
    let path = "/v1/dash/tv/film.mpd?token=a%2Fb&ads.zip=1";
    let [first, second] = [(); 2].map(|()| rig.proxy.get(path).expect(302));
    let id = first.header("location").strip_prefix(&format!("{}{path}&session=", rig.proxy.player)).unwrap();
    assert!((16..=64).contains(&id.len()), "{id}");
    assert_ne!(first.header("location"), second.header("location"));
    assert_eq!(rig.proxy.get(first.header("location")).mpd().plays(), "show@0");
    assert_eq!(rig.origin.seen("/tv/film.mpd")[0].url.query(), Some("token=a%2Fb"));
}

#[test]
fn a_live_mpd_has_the_sessions_location_and_not_the_origins() {
    let rig = Rig::new(&[]);
    let own =
        "<Location>http://origin.invalid/</Location><PatchLocation>http://origin.invalid/</PatchLocation>";
    rig.origin.serve("/tv/live.mpd", live(20, &[]).edit("<Period", &format!("{own}<Period")));
    let mpd = rig.mpd(LIVE, "s&ads.zip=1&x=2");
    assert_eq!(
        mpd.location().unwrap(),
        format!("{}/v1/dash/tv/live.mpd?session=s&ads.zip=1&x=2", rig.proxy.player)
    );
    assert!(!mpd.text.contains("origin.invalid"));
}

#[test]
fn cmcd_and_the_proxys_own_parameters_never_reach_the_origin() {
    let rig = Rig::new(&[]);
    rig.origin.serve("/tv/live.mpd", live(20, &[]));
    let own = format!("{}/v1/dash/tv/live.mpd?start=5&splice.x=1", rig.proxy.player);
    for cmcd in ["CMCD=bl%3D100%2Cot%3Dm", "CMCD=bl%3D(200)%2Cv%3D2&cmcd=su", "CMCD-Request=bl%3D300"] {
        assert_eq!(
            rig.proxy.get(&format!("{own}&{cmcd}&session=s")).mpd().location().unwrap(),
            format!("{own}&session=s")
        );
        assert!(
            rig.proxy
                .get(&format!("{own}&{cmcd}"))
                .header("location")
                .starts_with(&format!("{own}&session="))
        );
    }
    assert!(rig.origin.seen("/tv/live.mpd").iter().all(|request| request.url.query() == Some("start=5")));
}

#[test]
fn origin_query_names_the_only_parameters_that_pick_a_stream() {
    let rig = Rig::new(&["origin.query = ['start']"]);
    rig.origin
        .handle("/tv/live.mpd", |request| live(request.parameter("start").parse().unwrap_or(20), &[]).into());
    let plain = rig.mpd(LIVE, "s&_=1&startle=2");
    assert!(plain.location().unwrap().ends_with("?session=s&_=1&startle=2"));
    assert_eq!(plain.periods[0].get("S ", "r"), Some("9"));
    assert_eq!(rig.mpd(LIVE, "t&_=2&start=40").periods[0].get("S ", "r"), Some("19"));
    let asked = rig.origin.seen("/tv/live.mpd");
    assert!(asked.iter().all(|request| matches!(request.url.query(), None | Some("start=40"))));
}

#[test]
fn only_the_log_and_the_admin_port_name_the_origin() {
    let rig = Rig::new(&[]);
    rig.origin.serve("/tv/sick.mpd", Reply::status(500));
    rig.origin.serve("/tv/cut.mpd", Reply::from("<MPD").cut_off());
    rig.origin.serve("/tv/text.mpd", "http://127.0.0.1/moved");
    for (name, status, cause) in [
        ("sick.mpd", 502, "500"),
        ("cut.mpd", 502, "cut off"),
        ("text.mpd", 502, "not XML"),
        ("no.mpd", 404, "404"),
    ] {
        let answer = rig.ask(name, "s").problem(status, cause);
        assert!(!answer.text().contains("127.0.0.1"), "{}", answer.text());
    }
    let place = format!("{}/tv/sick.mpd", rig.origin.url);
    rig.proxy.api("GET", &format!("{BREAKS}?stream=sick.mpd"), serde_json::Value::Null).problem(502, &place);
    until("the log to name the origin", || {
        rig.proxy.log().lines().any(|line| line.contains("request_id") && line.contains(&place))
    });
}

#[test]
fn the_public_url_is_in_every_url_given_out() {
    let rig = Rig::with(&[VAST], &[("DASHSPLICE_PUBLIC_URL", "https://tv.invalid/ssai/")]).film();
    rig.offer(&["a"]);
    rig.step(20, &[]);
    let redirect = rig.proxy.get("/v1/dash/tv/live.mpd");
    assert!(redirect.header("location").starts_with("https://tv.invalid/ssai/v1/dash/tv/live.mpd?session="));
    assert_eq!(
        rig.mpd(LIVE, "s").location().unwrap(),
        "https://tv.invalid/ssai/v1/dash/tv/live.mpd?session=s"
    );
    assert!(rig.mpd(FILM, "s").periods[1].url(0, Some(0)).starts_with("https://tv.invalid/ssai/v1/segment/"));
    let started = rig.proxy.send(rig.proxy.request("POST", "/v1/session/tv/film.mpd")).json();
    assert!(started["trackingUrl"].as_str().unwrap().starts_with("/ssai/v1/tracking/tv/"));
}

#[test]
fn a_session_id_is_1_to_64_url_safe_characters() {
    let rig = Rig::new(&[]).film();
    for id in ["a", "A-z_0.9~", &"x".repeat(64)] {
        rig.ask(FILM, id).expect(200);
    }
    for id in ["", "a/b", "a%20b", "%3Cx%3E", "..", &"x".repeat(65)] {
        rig.ask(FILM, id).problem(400, "session");
    }
}

#[test]
fn head_gives_the_headers_of_get() {
    let rig = Rig::new(&[]).film();
    let get = rig.ask(FILM, "s").expect(200);
    let head = rig.proxy.send(rig.proxy.request("HEAD", "/v1/dash/tv/film.mpd?session=s")).expect(200);
    assert_eq!(head.header("content-type"), "application/dash+xml");
    assert_eq!(head.header("content-length"), get.body.len().to_string());
    assert!(head.body.is_empty());
}

#[test]
fn every_answer_has_cors_and_stays_out_of_shared_caches() {
    let rig = Rig::new(&[]).film();
    rig.origin.serve("/tv/bad.mpd", Reply::status(500));
    let long = format!("/v1/dash/tv/{}", "x".repeat(9000));
    for (method, path, status) in [
        ("GET", "/v1/dash/tv/film.mpd?session=s", 200),
        ("GET", "/v1/tracking/tv/s", 200),
        ("POST", "/v1/session/tv/film.mpd", 200),
        ("GET", "/v1/dash/tv/film.mpd", 302),
        ("GET", "/v1/dash/tv/film.mpd?session=", 400),
        ("GET", "/v1/dash/radio/film.mpd", 404),
        ("GET", "/v1/tracking/tv/nobody", 404),
        ("GET", "/v1/segment/tv/s/nothing", 404),
        ("GET", "/api/v1/channels", 404),
        ("GET", "/metrics", 404),
        ("PUT", "/v1/dash/tv/film.mpd", 405),
        ("PUT", "/v1/session/tv/film.mpd", 405),
        ("GET", &long, 414),
        ("GET", "/v1/dash/tv/bad.mpd?session=s", 502),
    ] {
        let answer = rig.proxy.send(rig.proxy.request(method, path).header("origin", "https://page.invalid"));
        let answer = if status < 400 { answer.expect(status) } else { answer.problem(status, "") };
        assert_eq!(answer.header("access-control-allow-origin"), "*", "{path}");
        assert!(answer.header("cache-control").contains("private"), "{path}");
    }
}

#[test]
fn a_preflight_allows_what_a_player_sends() {
    let rig = Rig::new(&[]);
    let request =
        rig.proxy.request("OPTIONS", "/v1/session/tv/film.mpd").header("origin", "https://page.invalid");
    let answer = rig.proxy.send(request.header("access-control-request-headers", "content-type")).expect(204);
    assert_eq!(answer.header("access-control-allow-origin"), "*");
    assert_eq!(answer.header("access-control-allow-headers"), "content-type");
    assert!(answer.header("access-control-allow-methods").contains("POST"));
}

#[test]
fn gzip_and_h2c_carry_the_same_mpd() {
    let rig = Rig::new(&[VAST]).film();
    rig.offer(&["a", "b"]);
    let (plain, url) =
        (rig.mpd(FILM, "s").text, format!("{}/v1/dash/tv/film.mpd?session=s", rig.proxy.player));
    let accepting =
        |codings| rig.proxy.send(rig.proxy.request("GET", &url).header("accept-encoding", codings));

    let zipped = accepting("br, gzip;q=0.5");
    assert_eq!([zipped.header("content-encoding"), zipped.header("vary")], ["gzip", "Accept-Encoding"]);
    let mut unzipped = String::new();
    flate2::read::GzDecoder::new(&zipped.body[..]).read_to_string(&mut unzipped).unwrap();
    assert_eq!(unzipped, plain);
    assert_eq!(accepting("gzip;q=0").text(), plain);
    assert_eq!(accepting("gzip; Q=0.0").text(), plain);

    let client = Proxy::client().http2_prior_knowledge().build().unwrap();
    let answer = rig.proxy.send(client.get(&url));
    assert_eq!((answer.version, answer.text()), (reqwest::Version::HTTP_2, plain));
    let head = rig.proxy.send(client.head(&url)).expect(200);
    assert_eq!((head.header("content-length"), head.body.len()), (answer.header("content-length"), 0));
}

#[test]
fn a_path_cannot_leave_the_origins_prefix() {
    let rig = Rig::new(&[]);
    let elsewhere = format!("/{}/x.mpd", rig.ads.host());
    for path in [
        "../x.mpd",
        "a/../../x.mpd",
        "%2e%2e/x.mpd",
        "..%2fx.mpd",
        "%252e%252e/x.mpd",
        "..%5cx.mpd",
        &elsewhere,
    ] {
        assert_eq!(rig.proxy.raw_status(&format!("/v1/dash/tv/{path}?session=s")), 400, "{path}");
    }
    assert!(rig.origin.seen("/").is_empty());
    rig.ask(&rig.ad_url("a"), "s").expect(404);
    assert!(rig.ads.seen("/").is_empty());
}

#[test]
fn a_load_balancer_can_check_the_player_port() {
    let rig = Rig::new(&[]);
    let answers = ["/", "/readyz", "/healthz"].map(|path| rig.proxy.get(path).expect(200).text());
    assert_eq!(answers, ["ready\n", "ready\n", "ok\n"]);
}

#[test]
fn vary_is_one_line() {
    let rig = Rig::new(&["viewer.cors_origins = ['https://page.invalid']"]).film();
    let answer = rig.ask(FILM, "s").expect(200);
    assert_eq!(Vec::from_iter(answer.headers.get_all("vary")), ["Accept-Encoding, Origin"]);
}

#[test]
fn manifest_params_in_a_query_are_carried_in_both_urls_and_never_reach_the_origin() {
    let rig = Rig::new(&[]).film();
    let query = "manifestParams.auth=a%2Fb+c&start=5&manifestParams.session=taken";
    let urls = rig.proxy.get(&format!("/v1/session/tv/film.mpd?{query}")).expect(200).json();
    for name in ["manifestUrl", "trackingUrl"] {
        let url = urls[name].as_str().unwrap();
        assert!(url.split(['?', '&']).any(|pair| pair == "auth=a%2Fb+c") && !url.contains("taken"), "{url}");
        rig.proxy.get(url).expect(200);
    }
    assert!(rig.origin.seen("/tv/film.mpd").iter().all(|request| request.url.query() == Some("start=5")));
}

#[test]
fn the_tracking_url_gives_a_post_what_it_gives_a_get() {
    let rig = Rig::new(&[VAST]).film();
    rig.offer(&["a"]);
    let urls = rig.proxy.send(rig.proxy.request("POST", "/v1/session/tv/film.mpd")).json();
    rig.proxy.get(urls["manifestUrl"].as_str().unwrap()).expect(200);
    let url = urls["trackingUrl"].as_str().unwrap();
    let listed = rig.proxy.get(url).json();
    assert_eq!(listed["avails"].as_array().unwrap().len(), 1);
    let next = serde_json::json!({ "NextToken": listed["nextToken"] }).to_string();
    for body in [next, String::new()] {
        assert_eq!(
            rig.proxy.send(rig.proxy.request("POST", url).body(body)).json()["avails"],
            listed["avails"]
        );
    }
    rig.proxy.send(rig.proxy.request("POST", url).body("{")).problem(400, "JSON");
}
