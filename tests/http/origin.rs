//! Fetching from the origin, and what viewers get when it misbehaves.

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
fn an_origin_that_starts_over_ends_old_sessions_and_serves_new_ones() {
    let rig = Rig::new(&["origin.stale_for = '300ms'"]);
    rig.step(100, &[]);
    rig.mpd(LIVE, "old");
    rig.step_to(10, live(10, &[]).replace(&instant(0), &instant(200)));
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
