//! Fetching from the origin, and what viewers get when it misbehaves.

mod backups;
mod egress;
#[path = "../../src/platform/store/tests/rig.rs"]
#[allow(dead_code, reason = "the store's tests use the rest")]
mod redis_rig;

use std::process::Command;
use std::sync::Arc;

use futures_util::future::join_all;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::support::documents::instant;
use crate::support::*;

#[test]
fn segments_resolve_against_the_url_after_redirects() {
    let rig = Rig::new(&[]);
    rig.origin.serve("/tv/film.mpd", Reply::redirect("/edge/7/film.mpd"));
    rig.origin.serve("/edge/7/film.mpd", Reply::gzip(&clip("show", 40, &[])));
    assert_eq!(
        rig.mpd(FILM, "s").periods[0].url(0, Some(0)),
        format!("{}/edge/7/video/1.m4s", rig.origin.url)
    );
    assert!(rig.origin.seen("/edge")[0].header("accept-encoding").contains("gzip"));
}

#[test]
fn redirects_are_limited_and_guarded() {
    let (rig, private) = (Rig::new(&[]), Site::start());
    rig.origin.serve("/tv/loop.mpd", Reply::redirect("/tv/loop.mpd"));
    rig.ask("loop.mpd", "s").problem(502, "redirect");
    assert_eq!(rig.origin.seen("/").len(), 6);
    rig.origin.serve("/tv/away.mpd", Reply::redirect(&private.url));
    rig.ask("away.mpd", "s").problem(502, "private");
    assert!(private.seen("/").is_empty());
}

#[test]
fn a_refresh_is_conditional() {
    let rig = Rig::new(&[]);
    rig.origin.handle("/tv/live.mpd", |request| match request.header("if-none-match") {
        "\"1\"" => Reply::status(304),
        _ => Reply::from(live(20, &[])).header("ETag", "\"1\""),
    });
    let first = rig.mpd(LIVE, "s").text;
    until("two refreshes", || {
        assert_eq!(rig.mpd(LIVE, "s").text, first);
        rig.origin.seen("/tv/live.mpd").len() > 2
    });
    assert!(
        rig.origin.seen("/tv/live.mpd")[1..].iter().all(|request| request.header("if-none-match") == "\"1\"")
    );
}

#[test]
#[ignore = "needs openssl"]
fn an_https_origin_must_have_a_trusted_certificate() {
    let folder = tempfile::tempdir().unwrap();
    let certify = |name: &str, more: &str| {
        let arguments = format!(
            "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name} \
             -keyout {name}.key -out {name}.pem {more}"
        );
        let output =
            Command::new("openssl").args(arguments.split_whitespace()).current_dir(&folder).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        folder.path().join(format!("{name}.pem"))
    };
    let (authority, stranger) = (certify("ca", ""), certify("stranger", ""));
    let extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    let own = certify("origin", &format!("-CA ca.pem -CAkey ca.key {extensions}"));
    // Installs the crypto provider.
    drop(Proxy::client());
    #[allow(deprecated, reason = "the installed provider is the only one built in")]
    let config = rustls::ServerConfig::builder().with_no_client_auth().with_single_cert(
        vec![CertificateDer::from_pem_file(&own).unwrap()],
        PrivateKeyDer::from_pem_file(own.with_extension("key")).unwrap(),
    );
    let config = Arc::new(config.unwrap());
    let origin = Site::over("https", move |socket| {
        rustls::StreamOwned::new(rustls::ServerConnection::new(config.clone()).unwrap(), socket)
    });
    origin.serve("/film.mpd", clip("show", 40, &[]));
    let trusting = |file: &std::path::Path| {
        Rig::with(&[&format!("origin.url = '{}'", origin.url)], &[("SSL_CERT_FILE", file.to_str().unwrap())])
    };
    assert_eq!(trusting(&authority).plays(FILM, "s"), "show@0");
    trusting(&stranger).ask(FILM, "s").problem(502, "certificate");
}

#[test]
fn viewers_who_come_together_share_one_fetch() {
    let rig = Rig::new(&[]);
    let gate = rig.origin.hold("/tv/film.mpd", clip("show", 40, &[]));
    let viewers =
        (0..20).map(|n| Answer::to(rig.proxy.request("GET", &format!("/v1/dash/tv/film.mpd?session={n}"))));
    let viewers = join_all(viewers);
    std::thread::scope(|scope| {
        let answers = scope.spawn(|| rig.proxy.runtime.block_on(viewers));
        let metrics = format!("{}/metrics", rig.proxy.admin);
        until("all to connect", || rig.proxy.get(&metrics).text().contains("dashsplice_connections 20"));
        until("the fetch", || !rig.origin.seen("/").is_empty());
        assert_eq!(rig.origin.seen("/").len(), 1);
        gate.open();
        assert!(answers.join().unwrap().iter().all(|answer| answer.status == 200));
    });
}

fn is_failing(rig: &Rig) -> bool {
    rig.read("/channels")["channels"][0]["health"] == "failing"
}

#[test]
fn a_failing_origin_is_covered_by_the_last_good_mpd() {
    for bad in [Reply::status(500), "<html>Oops</html>".into(), live(10, &[]).into()] {
        let rig = Rig::new(&["origin.stale_for = '10m'"]);
        rig.step(20, &[]);
        let good = rig.mpd(LIVE, "s").text;
        rig.origin.serve("/tv/live.mpd", bad);
        until("the failure", || rig.ask(LIVE, "s").expect(200).status == 200 && is_failing(&rig));
        assert_eq!(rig.mpd(LIVE, "s").text, good);
        rig.step(22, &[]);
        until("the recovery", || !is_failing(&rig));
    }
}

fn first_error(rig: &Rig) -> Answer {
    eventually("an error", || Some(rig.ask(LIVE, "s")).filter(|answer| answer.status != 200))
}

#[test]
fn then_viewers_get_502_or_504_with_the_cause() {
    let rig = Rig::new(&["origin.stale_for = '300ms'"]);
    rig.step(20, &[]);
    rig.origin.serve("/tv/live.mpd", Reply::status(503));
    first_error(&rig).problem(502, "503");

    let rig = Rig::new(&["origin.stale_for = '300ms'", "origin.timeout = '500ms'"]);
    rig.origin.serve("/tv/live.mpd", live(20, &[]));
    until("an MPD", || rig.ask(LIVE, "s").status == 200);
    rig.origin.hold("/tv/live.mpd", "");
    first_error(&rig).problem(504, "in time");
}

#[test]
fn the_origins_refusals_are_passed_on_over_a_good_mpd() {
    for status in [401, 403, 404] {
        let rig = Rig::new(&["origin.stale_for = '10m'"]);
        rig.step(20, &[]);
        rig.origin.serve("/tv/live.mpd", Reply::status(status));
        first_error(&rig).problem(status, &status.to_string());
    }
}

#[test]
fn one_viewers_token_does_not_admit_another() {
    let rig = Rig::new(&[]);
    rig.origin.handle("/tv/film.mpd", |request| match &*request.parameter("token") {
        "good" => clip("show", 40, &[]).into(),
        _ => Reply::status(403),
    });
    rig.mpd(FILM, "s&token=good");
    rig.ask(FILM, "s").expect(403);
    assert!(!rig.ask(FILM, "t&token=secret").expect(403).text().contains("secret"));
    assert!(!rig.proxy.log().contains("secret"));
}

#[test]
fn what_is_no_mpd_is_refused_with_its_cause() {
    let (rig, good) = (Rig::new(&["origin.max_bytes = 10000"]), clip("show", 40, &[]));
    let padded = format!("{good}{}", " ".repeat(10_000));
    for (name, reply, cause) in [
        ("html", Reply::from("<!DOCTYPE html><html><body>Sign in<br></body></html>"), "HTML"),
        ("short", Reply::from(&*good).cut_off(), "cut off"),
        ("half", Reply::from(&good[..good.len() / 2]), "cut off"),
        ("large", Reply::from(&*padded), "limit of 10000"),
        ("bomb", Reply::gzip(&padded), "limit of 10000"),
    ] {
        rig.origin.serve(&format!("/tv/{name}"), reply);
        rig.ask(name, "s").problem(502, cause);
    }
}

#[test]
fn an_origin_that_starts_over_is_a_new_period_for_old_sessions_and_new_ones() {
    let rig = Rig::new(&[]);
    rig.step(100, &[]);
    rig.mpd(LIVE, "old");
    rig.step_to(210, live(10, &[]).edit(&instant(0), &instant(200)));
    for session in ["old", "new"] {
        let mpd = rig.mpd(LIVE, session);
        assert_eq!(mpd.get("availabilityStartTime").unwrap(), instant(0));
        assert_eq!(mpd.plays(), "show@0 show@200");
    }
}

#[test]
fn the_next_event_ends_old_sessions_and_serves_new_ones() {
    let rig = Rig::new(&[]);
    rig.step(100, &[]);
    rig.mpd(LIVE, "old");
    rig.origin.serve("/tv/live.mpd", clip("show", 100, &[]));
    until("the end", || rig.mpd(LIVE, "old").get("minimumUpdatePeriod").is_none());
    rig.step_to(10, live(10, &[]).edit(&instant(0), &instant(200)));
    assert_eq!(rig.mpd(LIVE, "new").get("availabilityStartTime").unwrap(), instant(200));
    rig.ask(LIVE, "old").problem(502, "start a new one");
}

#[test]
fn a_stream_that_ends_keeps_the_sessions_timeline() {
    let (rig, cues) = (Rig::new(&["ads.pod = ['{ads}/a/index.mpd']"]), [Cue::Out(10, 4)]);
    rig.step(12, &cues);
    rig.mpd(LIVE, "s");
    rig.step(20, &cues);
    let before = rig.mpd(LIVE, "s");
    rig.origin.serve("/tv/live.mpd", clip("show", 24, &cues));
    let after = eventually("the end", || {
        Some(rig.mpd(LIVE, "s")).filter(|mpd| mpd.get("minimumUpdatePeriod").is_none())
    });
    assert_eq!(after.plays(), "show@0 a@10 show@14");
    assert_eq!(after.get("mediaPresentationDuration"), Some("PT24S"));
    assert!(before.periods.iter().zip(&after.periods).all(|(before, after)| before.id() == after.id()));
}

#[test]
fn origin_tokens_reach_content_segments_and_never_an_ad_host() {
    let mut rig =
        Rig::new(&["origin.url = '{origin}/tv/?key=secret1'", "origin.segment_query = true", VAST]).film();
    rig.offer(&["a"]);
    let mpd = rig.mpd(FILM, "s&token=secret2");
    assert_eq!(rig.origin.seen("/tv/film.mpd")[0].url.query(), Some("key=secret1&token=secret2"));
    assert!(mpd.periods[0].0.contains("token=secret2"));
    assert!(!mpd.periods[1].0.contains("secret"));
    let redirect = rig.proxy.get(&mpd.periods[1].url(0, Some(0))).expect(302);
    assert!(!redirect.header("location").contains("secret"));
    assert!(!rig.all_beacons().is_empty());
    assert!(!format!("{:?}", rig.ads.seen("/")).contains("secret"));
}

#[test]
fn origin_headers_go_to_the_origin_and_nowhere_else() {
    let rules = ["origin.headers = { X-Key = 'Bearer ${KEY}' }", VAST];
    let rig = Rig::with(&rules, &[("KEY", "hush")]);
    let elsewhere = format!("{}/film.mpd", rig.ads.url);
    rig.origin.serve("/tv/film.mpd", Reply::redirect("/edge/film.mpd"));
    rig.origin.serve("/edge/film.mpd", Reply::redirect(&elsewhere));
    rig.ads.serve("/film.mpd", clip("show", 40, &[Cue::Out(10, 4)]));
    // The ad server names a URL on the origin's own host.
    rig.origin.serve("/ad/index.mpd", clip("a", 4, &[]));
    let ad = documents::inline(&rig.ads.url, "a", &format!("{}/ad/index.mpd", rig.origin.url));
    rig.ads.serve("/vast", vast(&ad));
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 show@14");
    for path in ["/tv/film.mpd", "/edge/film.mpd"] {
        assert_eq!(rig.origin.seen(path)[0].header("x-key"), "Bearer hush");
    }
    let others = format!("{:?} {:?} {}", rig.ads.seen("/"), rig.origin.seen("/ad"), rig.read("/channels"));
    assert!(!others.contains("hush") && !rig.proxy.log().contains("hush"));
}

#[test]
fn each_hop_to_the_origin_is_signed_with_the_environments_keys() {
    let keys =
        [("AWS_ACCESS_KEY_ID", "ID"), ("AWS_SECRET_ACCESS_KEY", "hush"), ("AWS_SESSION_TOKEN", "pass")];
    let rig = Rig::with(&["origin.sigv4 = 'eu-west-1/s3'"], &keys);
    rig.origin.serve("/tv/film.mpd", Reply::redirect("/tv/film(2).mpd"));
    rig.origin.serve("/tv/film%282%29.mpd", Reply::redirect(&format!("{}/a/index.mpd", rig.ads.url)));
    assert_eq!(rig.plays(FILM, "s"), "a@0");
    let hops = rig.origin.seen("/tv/film");
    for hop in &hops {
        let scope = format!("Credential=ID/{}/eu-west-1/s3/aws4_request,", &hop.header("x-amz-date")[..8]);
        assert!(hop.header("authorization").contains(&scope), "{hop:?}");
        assert_eq!(hop.header("x-amz-security-token"), "pass");
    }
    assert_ne!(hops[0].header("authorization"), hops[1].header("authorization"));
    let last = &rig.ads.seen("/a/index.mpd")[0];
    assert_eq!([last.header("authorization"), last.header("x-amz-security-token")], ["", ""]);
}

#[test]
fn the_origin_is_signed_for_with_the_keys_of_a_role() {
    let (agent, token) = (Site::start(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&token, "pod-token").unwrap();
    let keys = r#"{"AccessKeyId": "ROLE", "SecretAccessKey": "hush", "Token": "pass", "Expiration": "2999-01-01T00:00:00Z"}"#;
    agent.serve("/keys", keys.to_owned());
    let variables = [
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &*format!("{}/keys", agent.url)),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", token.path().to_str().unwrap()),
        ("AWS_METADATA_ENDPOINT", &agent.url),
    ];
    let rig = Rig::with(&["origin.sigv4 = 'eu-west-1/s3'"], &variables);
    for title in ["a.mpd", "b.mpd"] {
        rig.origin.serve(&format!("/tv/{title}"), clip("show", 40, &[]));
        assert_eq!(rig.plays(title, "s"), "show@0");
        let hop = &rig.origin.seen(&format!("/tv/{title}"))[0];
        assert!(hop.header("authorization").contains("Credential=ROLE/"), "{hop:?}");
        assert_eq!(hop.header("x-amz-security-token"), "pass");
    }
    let asked = agent.seen("/");
    assert_eq!((asked.len(), asked[0].header("authorization")), (1, "pod-token"));
}

/// Waits until a viewer is given the live stream up to `edge`. None may get an error meanwhile.
#[track_caller]
fn await_edge(rig: &Rig, edge: u32) -> Mpd {
    eventually("the live edge", || {
        let mpd = rig.mpd(LIVE, "s");
        let timeline = format!(r#"d="2000" r="{}""#, edge / 2 - 1);
        mpd.text.contains(&timeline).then_some(mpd)
    })
}

#[test]
fn a_cookie_carries_the_stream_on_when_the_urls_token_has_expired() {
    let rig = Rig::new(&[]);
    let with_pass = |pass: &'static str, edge, otherwise: Reply| {
        rig.origin.handle("/tv/live.mpd", move |request| match request.header("cookie") {
            cookie if cookie == pass => live(edge, &[]).into(),
            "" => otherwise.clone(),
            _ => Reply::status(403),
        });
        await_edge(&rig, edge);
    };
    with_pass("pass=1", 20, Reply::redirect("/tv/live.mpd").header("Set-Cookie", "pass=1; Path=/"));
    with_pass("pass=1", 22, Reply::status(403));
    // The origin forgets the session, and opens another for a request with no cookie.
    with_pass("pass=2", 24, Reply::redirect("/tv/live.mpd").header("Set-Cookie", "pass=2; Path=/"));
    with_pass("pass=2", 26, Reply::status(403));
    rig.ask("other.mpd", "t").expect(404);
    assert_eq!(rig.origin.seen("/tv/other.mpd")[0].header("cookie"), "");
}

#[test]
#[ignore = "needs redis-server"]
fn a_later_replica_goes_on_with_the_cookies_and_remote_periods_of_the_first() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let redis = runtime.block_on(redis_rig::Redis::start(""));
    let store = format!("{}?timeout_ms=5000", redis.url());
    let mut rig = Rig::with(&[], &[("DASHSPLICE_STORE", &store)]);
    let link = r#"<Period xlink:href="next.xml" xlink:actuate="onLoad"/></MPD>"#;
    let linked = move |edge| Reply::from(live(edge, &[]).edit("</MPD>", link));
    let period = |id| {
        let clip = clip(id, 4, &[]).edit(r#"id="p" start="PT0S""#, r#"id="q" start="PT20S" duration="PT4S""#);
        clip[clip.find("<Period").unwrap()..clip.find("</MPD>").unwrap()].to_owned()
    };
    rig.origin.serve("/tv/next.xml", period("first"));
    rig.origin.serve("/tv/live.mpd", linked(20).header("Set-Cookie", "pass=long"));
    assert_eq!(rig.plays(LIVE, "s"), "show@0 first@20");
    rig.proxy.stop();

    rig.origin.serve("/tv/next.xml", period("second"));
    rig.origin.handle("/tv/live.mpd", move |request| match request.header("cookie") {
        "pass=long" => linked(20),
        _ => Reply::status(403),
    });
    let asked = rig.origin.seen("/tv/live.mpd").len();
    rig.proxy = Proxy::serve(rig.folder.path(), &[("DASHSPLICE_STORE", &store)]);
    until("two refreshes", || {
        assert_eq!(rig.plays(LIVE, "s"), "show@0 first@20");
        rig.origin.seen("/tv/live.mpd").len() > asked + 2
    });
    assert_eq!(rig.origin.seen("/tv/next.xml").len(), 1);
}

#[test]
fn a_rewrite_in_the_second_of_the_last_response_is_not_missed() {
    const SECOND: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    let rig = Rig::new(&[]);
    for edge in [20, 22] {
        rig.origin.handle("/tv/live.mpd", move |request| {
            if !request.header("if-modified-since").is_empty() || !request.header("if-none-match").is_empty()
            {
                return Reply::status(304);
            }
            let reply = Reply::from(live(edge, &[])).header("ETag", "\"2ebc98a1-5dc\"");
            reply.header("Date", SECOND).header("Last-Modified", SECOND)
        });
        await_edge(&rig, edge);
    }
}

fn located(edge: u32, location: &str) -> String {
    live(edge, &[]).edit("<Period", &format!("<Location>{location}</Location><Period"))
}

#[test]
fn a_live_stream_is_refreshed_from_its_location() {
    let rig = Rig::new(&[]);
    rig.origin.serve("/tv/live.mpd", located(20, "session/7.mpd"));
    rig.origin.serve("/tv/session/7.mpd", located(20, "7.mpd"));
    await_edge(&rig, 20);
    rig.origin.serve("/tv/session/7.mpd", located(22, "7.mpd"));
    assert!(await_edge(&rig, 22).location().unwrap().starts_with(&rig.proxy.player));
    assert_eq!(rig.origin.seen("/tv/live.mpd").len(), 1);
}

#[test]
fn a_location_that_fails_in_any_way_is_left_for_the_url_in_the_rules() {
    for bad in [Reply::status(403), Reply::status(503), "<html>Oops</html>".into(), live(10, &[]).into()] {
        let rig = Rig::new(&[]);
        rig.origin.serve("/tv/bad.mpd", bad);
        for edge in [20, 22, 24, 26] {
            rig.origin.serve("/tv/live.mpd", located(edge, "bad.mpd"));
            await_edge(&rig, edge);
        }
        assert_eq!(rig.origin.seen("/tv/bad.mpd").len(), 1);
    }
}

#[test]
fn a_session_at_the_origin_outlives_a_fault_and_the_token_that_opened_it() {
    let rig = Rig::new(&[]);
    rig.origin.serve("/tv/live.mpd", Reply::redirect("/session/live.mpd"));
    rig.origin.serve("/session/live.mpd", live(20, &[]));
    await_edge(&rig, 20);
    rig.origin.serve("/tv/live.mpd", Reply::status(403));
    rig.origin.serve("/session/live.mpd", Reply::status(503));
    until("the failure", || rig.ask(LIVE, "s").expect(200).status == 200 && is_failing(&rig));
    rig.origin.serve("/session/live.mpd", live(22, &[]));
    await_edge(&rig, 22);
    rig.origin.serve("/session/live.mpd", Reply::status(404));
    first_error(&rig).problem(403, "403");
}

#[test]
fn an_edge_that_hangs_is_left_for_the_one_that_the_balancer_names() {
    let rig = Rig::new(&["origin.timeout = '1s'"]);
    rig.origin.serve("/tv/live.mpd", Reply::redirect("/a/live.mpd"));
    rig.origin.serve("/a/live.mpd", live(20, &[]));
    until("an MPD", || rig.ask(LIVE, "s").status == 200);
    rig.origin.serve("/b/live.mpd", live(22, &[]));
    rig.origin.hold("/a/live.mpd", "");
    rig.origin.serve("/tv/live.mpd", Reply::redirect("/b/live.mpd"));
    await_edge(&rig, 22);
}
