//! A viewer's pass. These are signed by ring or openssl, and not by the crate that checks them.

use std::process::Command;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::Timestamp;
use ring::hmac;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};

use crate::audiences::{POD, WITH_AD};
use crate::support::*;

const SECRET: &str = "a secret of the operator's backend";
const KEYS: &str = "viewer.pass.keys = ['another secret', '${PASS_KEY}']";
const JWKS: &str = "viewer.pass.jwks = '{ads}/jwks'";
const REQUIRED: &str = "viewer.pass.required = true";
const SUBSCRIBERS: &str =
    "viewer.facts.tier = { claim = 'plan.tier' }\n[[rule]]\nviewer.tier = 'premium'\naction = 'content'";
/// The DER of a SubjectPublicKeyInfo for P-256, up to its point (RFC 5480, 2).
const P256_HEAD: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";

#[allow(clippy::disallowed_methods, reason = "the proxy checks a pass against its own clock")]
fn now() -> Timestamp {
    Timestamp::now()
}

fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

fn jwt(algorithm: &str, claims: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let signed = [&json!({ "alg": algorithm }), claims].map(|part| base64(part.to_string())).join(".");
    format!("{signed}.{}", base64(sign(signed.as_bytes())))
}

fn hs256(secret: &str, claims: &Value) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    jwt("HS256", claims, |signed| hmac::sign(&key, signed).as_ref().into())
}

fn tier(tier: &str) -> Value {
    json!({ "plan": { "tier": tier }, "aud": "players" })
}

struct P256(EcdsaKeyPair);

impl P256 {
    fn new() -> Self {
        let (algorithm, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
        let document = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
        Self(EcdsaKeyPair::from_pkcs8(algorithm, document.as_ref(), &random).unwrap())
    }

    fn premium_pass(&self) -> String {
        let sign = |signed: &[u8]| self.0.sign(&SystemRandom::new(), signed).unwrap().as_ref().into();
        jwt("ES256", &tier("premium"), sign)
    }

    fn pem(&self) -> String {
        let text = BASE64_STANDARD.encode([P256_HEAD, self.0.public_key().as_ref()].concat());
        format!("-----BEGIN PUBLIC KEY-----\n{}\n{}\n-----END PUBLIC KEY-----", &text[..64], &text[64..])
    }

    fn jwks(&self) -> String {
        let (x, y) = self.0.public_key().as_ref()[1..].split_at(32);
        let key = json!({ "kty": "EC", "crv": "P-256", "x": base64(x), "y": base64(y) });
        json!({ "keys": [{ "kty": "oct", "k": base64(SECRET) }, { "kty": "new" }, key] }).to_string()
    }
}

fn with_key(key: &str) -> Rig {
    Rig::with(&[POD, KEYS, SUBSCRIBERS], &[("PASS_KEY", key)]).film()
}

fn ask(rig: &Rig, session: &str, pass: &str) -> Answer {
    rig.ask(FILM, &format!("{session}&splice.pass={pass}"))
}

#[test]
fn a_claim_is_a_fact_and_a_session_id_is_no_credential() {
    let rig = with_key(SECRET);
    let [premium, free] = ["premium", "free"].map(|name| hs256(SECRET, &tier(name)));
    assert_eq!(ask(&rig, "s", &premium).mpd().plays(), "show@0");
    assert_eq!(ask(&rig, "t", &free).mpd().plays(), WITH_AD);
    assert_eq!(rig.plays(FILM, "u&ads.tier=premium"), WITH_AD);
    for pass in [&free, ""] {
        ask(&rig, "s", pass).problem(403, "start a new session");
    }
    let renewed = hs256("another secret", &json!({ "plan.tier": ["premium"] }));
    assert_eq!(ask(&rig, "s", &renewed).mpd().plays(), "show@0");
}

#[test]
fn a_forged_or_untimely_pass_starts_no_session() {
    let rig = Rig::with(&[POD, KEYS, REQUIRED, SUBSCRIBERS], &[("PASS_KEY", SECRET)]).film();
    let (free, now) = (hs256(SECRET, &tier("free")), now().as_second());
    let signature = BASE64_URL_SAFE_NO_PAD.decode(free.rsplit('.').next().unwrap()).unwrap();
    for (pass, cause) in [
        (hs256("a guess", &tier("premium")), "not signed"),
        (jwt("HS256", &tier("premium"), |_| signature.clone()), "not signed"),
        (jwt("none", &tier("premium"), |_| Vec::new()), "not a JWT"),
        ("premium".into(), "not a JWT"),
        (hs256(SECRET, &json!({ "exp": now - 60 })), "expired"),
        (hs256(SECRET, &json!({ "exp": "never" })), "expired"),
        (hs256(SECRET, &json!({ "nbf": now + 3600 })), "not valid yet"),
    ] {
        ask(&rig, "s", &pass).problem(403, cause);
    }
    rig.ask(FILM, "s").problem(401, "needs a pass");
    rig.proxy.api("GET", "/channels/tv/sessions/s", Value::Null).expect(404);
}

#[test]
fn a_pass_that_runs_out_keeps_its_session_and_starts_no_other() {
    let rig = with_key(SECRET);
    // With the 5 s of leeway, it has 2 s left. A busy machine tries again.
    let (session, pass) = eventually("a session to start in time", || {
        let now = now();
        let pass = hs256(SECRET, &json!({ "exp": now.as_millisecond() as f64 / 1000.0 - 3.0 }));
        let session = now.as_nanosecond().to_string();
        (ask(&rig, &session, &pass).status == 200).then_some((session, pass))
    });
    let mut fresh = (0..).map(|number| format!("new{number}"));
    until("the pass to run out", || ask(&rig, &fresh.next().unwrap(), &pass).status == 403);
    // Another pass comes between, so that the first is checked anew.
    ask(&rig, &session, &hs256(SECRET, &json!({}))).expect(200);
    ask(&rig, &session, &pass).expect(200);
}

#[test]
fn an_es256_key_checks_its_own_passes_and_is_no_hs256_secret() {
    let key = P256::new();
    let rig = with_key(&key.pem());
    assert_eq!(ask(&rig, "s", &key.premium_pass()).mpd().plays(), "show@0");
    for forged in [P256::new().premium_pass(), hs256(&key.pem(), &tier("premium"))] {
        ask(&rig, "t", &forged).problem(403, "not signed");
    }
}

#[test]
#[ignore = "needs openssl"]
fn an_rs256_pass_is_checked_by_a_pem_key_or_a_key_set() {
    let folder = tempfile::TempDir::new().unwrap();
    let openssl = |arguments: &str| {
        let output =
            Command::new("openssl").args(arguments.split(' ')).current_dir(&folder).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    openssl("genrsa -out key.pem 2048");
    let pass = jwt("RS256", &tier("premium"), |signed| {
        std::fs::write(folder.path().join("signed"), signed).unwrap();
        openssl("dgst -sha256 -sign key.pem signed")
    });
    let pem = String::from_utf8(openssl("rsa -in key.pem -pubout")).unwrap();
    let rig = with_key(&pem);
    assert_eq!(ask(&rig, "s", &pass).mpd().plays(), "show@0");
    ask(&rig, "t", &hs256(pem.trim(), &tier("premium"))).expect(403);

    // The DER ends with the modulus, and then 5 bytes for the exponent 65537.
    let der = openssl("rsa -in key.pem -pubout -outform DER");
    let key = json!({ "kty": "RSA", "e": "AQAB", "n": base64(&der[der.len() - 261..der.len() - 5]) });
    let rig = Rig::new(&[POD, JWKS, SUBSCRIBERS]).film();
    rig.ads.serve("/jwks", json!({ "keys": [key] }).to_string());
    assert_eq!(ask(&rig, "s", &pass).mpd().plays(), "show@0");
}

#[test]
fn a_key_set_is_fetched_once_outlives_its_server_and_follows_a_new_key() {
    let (old, new) = (P256::new(), P256::new());
    let [failing, rotating] = [Reply::status(500), new.jwks().into()].map(|later| {
        let rig = Rig::new(&[POD, JWKS, SUBSCRIBERS]).film();
        rig.ads.serve("/jwks", old.jwks());
        for session in ["s", "t"] {
            assert_eq!(ask(&rig, session, &old.premium_pass()).mpd().plays(), "show@0");
        }
        assert_eq!(rig.ads.seen("/jwks").len(), 1);
        ask(&rig, "u", &hs256(SECRET, &tier("premium"))).expect(403);
        rig.ads.serve("/jwks", later);
        rig
    });
    let fetches = failing.ads.seen("/jwks").len();
    until("a fetch that fails", || {
        ask(&failing, "u", &new.premium_pass()).expect(403);
        failing.ads.seen("/jwks").len() > fetches
    });
    assert_eq!(ask(&failing, "v", &old.premium_pass()).mpd().plays(), "show@0");
    until("the new key", || ask(&rotating, "u", &new.premium_pass()).status == 200);
    ask(&rotating, "v", &old.premium_pass()).expect(403);
}

#[test]
fn with_no_keys_a_pass_grants_nothing_and_the_programme_plays_unless_one_is_required() {
    let pass = P256::new().premium_pass();
    assert_eq!(ask(&Rig::new(&[POD, JWKS, SUBSCRIBERS]).film(), "s", &pass).mpd().plays(), WITH_AD);
    ask(&Rig::new(&[JWKS, REQUIRED]).film(), "s", &pass).problem(503, "could not be fetched");
}

#[test]
fn a_pass_is_in_no_ad_call_origin_request_log_or_api_answer() {
    let vast = "ads.vast = '{ads}/vast?t=[viewer.tier]&p=[player_params.page]&r=[session.referer]'";
    let variables =
        [("PASS_KEY", SECRET), ("RUST_LOG", "info,dashsplice=trace"), ("DASHSPLICE_JOURNAL", "-")];
    let mut rig = Rig::with(&[vast, KEYS, SUBSCRIBERS], &variables).film();
    rig.offer(&["a"]);
    let pass = hs256(SECRET, &tier("free"));
    let start =
        json!({ "splice.pass": pass, "adsParams": { "page": format!("https://tv.example/?p={pass}") } });
    let request = rig.proxy.request("POST", &format!("/v1/session/tv/{FILM}")).body(start.to_string());
    let started = rig.proxy.send(request.header("Referer", format!("https://tv.example/?p={pass}")));
    let url = started.expect(200).json()["manifestUrl"].as_str().unwrap().to_owned();
    assert_eq!(rig.proxy.get(&url).mpd().plays(), WITH_AD);
    assert_eq!(rig.ads.seen("/vast")[0].parameter("t"), "free");

    let session = rig.read(&format!("/channels/tv/sessions/{}", url.rsplit('=').next().unwrap()));
    let told = format!("{session} {}", rig.read("/channels"));
    rig.proxy.stop();
    let all = format!("{told} {:?} {:?} {}", rig.ads.seen("/"), rig.origin.seen("/"), rig.proxy.log());
    assert!(!all.contains(pass.rsplit('.').next().unwrap()), "{all}");
}

#[test]
fn a_sessions_refreshes_patches_and_pods_carry_its_pass() {
    let rig = Rig::with(&[POD, KEYS, REQUIRED, SUBSCRIBERS], &[("PASS_KEY", SECRET)]).film();
    rig.step(20, &[]);
    let pass = hs256(SECRET, &tier("free"));
    let link = |mpd: &Mpd, before: &str| {
        let url = mpd.text.split_once(before).unwrap().1.split(['"', '<']).next().unwrap();
        quick_xml::escape::unescape(url).unwrap().into_owned()
    };
    let live = rig.mpd(LIVE, &format!("s&splice.patch=1&splice.pass={pass}"));
    rig.proxy.get(&live.location().unwrap()).expect(200);
    rig.proxy.get(&link(&live, r#"<PatchLocation ttl="60">"#)).expect(200);
    let guided = ask(&rig, "t&splice.guided=1", &pass).mpd();
    assert!(
        rig.proxy.get(&format!("{}&session=t", link(&guided, r#" uri=""#))).mpd().plays().starts_with("a@0")
    );
}
