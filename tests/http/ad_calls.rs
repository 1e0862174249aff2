//! Ad servers that need more than a GET, and the forms that MediaTailor's clients use.

use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};
use wiremock::matchers::method;
use wiremock::{Mock, MockServer, ResponseTemplate};

use crate::support::*;

fn get_film(rig: &Rig, query: &str) {
    rig.proxy.get(&format!("/v1/dash/tv/film.mpd?session=s&{query}")).expect(200);
}

#[test]
fn a_post_has_its_headers_and_a_body_whose_values_stay_text() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let server = runtime.block_on(MockServer::start());
    runtime.block_on(Mock::given(method("POST")).respond_with(ResponseTemplate::new(204)).mount(&server));
    let rules = [
        &format!("ads.vast = '{}/bid'", server.uri()),
        "ads.headers.Authorization = 'Bearer ${ADS_KEY}'",
        r#"ads.body = '{"user": "[player_params.user]", "seconds": [session.avail_duration_secs]}'"#,
    ];
    let rig = Rig::with(&rules, &[("ADS_KEY", "k3y")]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 8)]));
    get_film(&rig, "ads.user=a%22%2C%22admin%22%3A%22");
    let request = &runtime.block_on(server.received_requests()).unwrap()[0];
    assert_eq!(request.body_json::<Value>().unwrap(), json!({ "user": r#"a","admin":""#, "seconds": 8 }));
    assert_eq!(request.headers["authorization"], "Bearer k3y");
    assert_eq!(request.headers["content-type"], "application/json");
}

#[test]
fn a_second_server_is_asked_for_the_time_that_the_first_leaves_and_sees_no_header_of_it() {
    let backfill = "ads.backfill.vast = '{origin}/rest?d=[session.avail_duration_secs]'";
    let rig = Rig::new(&[VAST, "ads.headers.X-Key = 'first'", backfill]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 8)]));
    rig.offer(&["a"]);
    rig.origin.serve("/rest", rig.pod(&["b"]));
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 b@14 show@18");
    let asked = &rig.origin.seen("/rest")[0];
    assert_eq!((asked.parameter("d").as_str(), asked.headers.get("x-key")), ("4", None));

    rig.offer(&["a", "b"]);
    assert_eq!(rig.plays(FILM, "t"), "show@0 a@10 b@14 show@18");
    assert_eq!(rig.origin.seen("/rest").len(), 1, "nothing was unsold");
}

#[test]
fn a_player_parameter_picks_a_server_only_from_the_list() {
    for (region, path) in [("eu", "/eu"), ("http://elsewhere.invalid/", "/vast"), ("", "/vast")] {
        let rig =
            Rig::new(&[VAST, "ads.choice.parameter = 'region'", "ads.choice.vast.eu = '{ads}/eu'"]).film();
        get_film(&rig, &format!("ads.region={region}"));
        assert_eq!(rig.ads.seen("/")[0].url.path(), path);
    }
}

#[test]
fn macros_take_the_players_parameters_and_are_unknown_without_them() {
    let tag = "ads.vast = '{ads}/vast?l=[LIMITADTRACKING]&r=[REGULATIONS]&g=[GPPSECTIONID]&s=[STOREURL]\
               &d=[player_params.deviceType]&t=[SERVERSIDE]'";
    let rig = Rig::new(&[tag]).film();
    get_film(
        &rig,
        "ads.limitadtracking=1&ads.Regulations=gdpr,coppa&ads.gpp_sid=2&ads.devicetype=tv&ads.serverside=0",
    );
    assert_eq!(rig.ads.seen("/vast")[0].url.query(), Some("l=1&r=gdpr,coppa&g=2&s=-1&d=tv&t=2"));
}

#[test]
fn mediatailors_dialect_has_a_numeric_session_and_encodes_no_parameter_twice() {
    let rig = Rig::new(&[
        "ads.vast = '{ads}/vast?c=[session.id]&p=[player_params.p]'",
        "ads.dialect = 'mediatailor'",
    ])
    .film();
    get_film(&rig, "ads.p=genre%253Dnews%2526a%26b");
    let asked = &rig.ads.seen("/vast")[0];
    assert!(asked.parameter("c").parse::<u64>().is_ok());
    assert!(asked.url.as_str().ends_with("&p=genre%3Dnews%26a%26b"), "{}", asked.url);
}

#[test]
fn manifest_params_are_in_the_sessions_urls_and_never_reach_the_origin() {
    let rig = Rig::new(&[VAST]).film();
    let start = rig
        .proxy
        .request("POST", "/v1/session/tv/film.mpd")
        .body(json!({ "manifestParams": { "cdn": "t0k" } }).to_string());
    let urls = rig.proxy.runtime.block_on(Answer::to(start)).expect(200).json();
    for url in ["manifestUrl", "trackingUrl"].map(|name| urls[name].as_str().unwrap()) {
        assert!(url.contains("cdn=t0k"), "{url}");
        rig.proxy.get(url).expect(200);
    }
    assert_eq!(rig.origin.seen("/tv/film.mpd")[0].url.query(), None);
    assert!(rig.proxy.get("/v1/session/tv/film.mpd?ads.zip=1").expect(200).json()["trackingUrl"].is_string());
}

#[test]
#[ignore = "needs openssl"]
fn a_client_certificate_is_shown_to_the_ad_server() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name);
    let signed =
        "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    for (name, more) in [("ca", ""), ("server", signed), ("client", signed)] {
        let key = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        let arguments = format!("req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}");
        let output =
            Command::new("openssl").args(arguments.split_whitespace()).current_dir(&folder).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    std::fs::write(
        file("both.pem"),
        ["client.pem", "client.key"].map(|name| std::fs::read(file(name)).unwrap()).concat(),
    )
    .unwrap();
    // Installs the crypto provider.
    drop(Proxy::client());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(file("ca.pem")).unwrap()).unwrap();
    #[allow(deprecated, reason = "the installed provider is the only one built in")]
    let config = rustls::ServerConfig::builder()
        .with_client_cert_verifier(
            rustls::server::WebPkiClientVerifier::builder(roots.into()).build().unwrap(),
        )
        .with_single_cert(
            vec![CertificateDer::from_pem_file(file("server.pem")).unwrap()],
            PrivateKeyDer::from_pem_file(file("server.key")).unwrap(),
        );
    let config = Arc::new(config.unwrap());
    let server = Site::over("https", move |socket| {
        rustls::StreamOwned::new(rustls::ServerConnection::new(config.clone()).unwrap(), socket)
    });
    let (tag, certificate) = (
        format!("ads.vast = '{}/vast'", server.url),
        format!("ads.client_certificate = '{}'", file("both.pem").display()),
    );
    for (rules, calls) in [(vec![tag.as_str()], 0), (vec![tag.as_str(), certificate.as_str()], 1)] {
        let rig = Rig::with(&rules, &[("SSL_CERT_FILE", file("ca.pem").to_str().unwrap())]);
        rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 8)]));
        get_film(&rig, "");
        assert_eq!(server.seen("/vast").len(), calls);
    }
}
