//! Checking a viewer's pass: a JWT that the operator's backend has signed.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Map, Value};
use tokio::time::Instant;
use url::Url;

use super::keys::{FetchedKeys, Key};
use super::rules::Pass;
use super::{Channel, Settings};
use crate::format::digest;
use crate::platform::fetch::Request;

/// Clocks differ by this much.
const LEEWAY_SECONDS: f64 = 5.0;
const JWKS_FRESH_FOR: Duration = Duration::from_secs(300);
/// A pass that no key fits may be signed by a new one. Anyone can send such a pass, so the set is
/// fetched again no sooner than this.
const JWKS_PAUSE: Duration = Duration::from_secs(5);
const JWKS_TIMEOUT: Duration = Duration::from_secs(3);
const JWKS_STORED_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_JWKS_BYTES: u64 = 256 << 10;
const MAX_KEYS: usize = 32;

/// No message quotes the pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PassError {
    #[error("this channel needs a pass, in splice.pass")]
    Missing,
    #[error("the pass is not a JWT")]
    Malformed,
    #[error("the pass is not signed by any of the channel's keys")]
    Forged,
    #[error("the pass has expired, or is not valid yet")]
    OutOfDate,
    #[error("the keys that check a pass could not be fetched")]
    NoKeys,
}

/// What a genuine pass says.
pub struct Claims(Map<String, Value>);

impl Claims {
    /// A name with dots is tried as it is, and then as a path into objects.
    pub fn get(&self, name: &str) -> Option<&Value> {
        let (first, rest) = name.split_once('.').unwrap_or((name, ""));
        self.0.get(name).or_else(|| rest.split('.').try_fold(self.0.get(first)?, |value, key| value.get(key)))
    }

    pub fn check_valid_at(&self, time: Timestamp) -> Result<(), PassError> {
        let now = time.as_millisecond() as f64 / 1000.0;
        let holds = |name, test: &dyn Fn(f64) -> bool| {
            self.0.get(name).is_none_or(|at| at.as_f64().is_some_and(test))
        };
        let is_valid =
            holds("exp", &|at| now < at + LEEWAY_SECONDS) && holds("nbf", &|at| at - LEEWAY_SECONDS <= now);
        if is_valid { Ok(()) } else { Err(PassError::OutOfDate) }
    }
}

impl Channel {
    /// Checks the signature only. When a pass is valid matters only as its session starts.
    pub async fn check_pass(
        self: &Arc<Self>,
        pass: &str,
        settings: &Arc<Settings>,
    ) -> Result<Claims, PassError> {
        jsonwebtoken::decode_header(pass).map_err(|_| PassError::Malformed)?;
        let jwks = settings.rules.viewer.pass.as_ref().and_then(|rules: &Pass| rules.jwks.as_ref());
        let (claims, Some(url)) = (verify(pass, &settings.pass_keys), jwks.map(|url| &url.0)) else {
            return verify(pass, &settings.pass_keys).ok_or(PassError::Forged);
        };
        let known = self.key_set.known.lock().clone().filter(|known| known.url == *url);
        if let Some(claims) = claims.or_else(|| verify(pass, &known.as_ref()?.keys)) {
            if known.is_some_and(|known| known.asked.elapsed() >= JWKS_FRESH_FOR)
                && self.key_set.fetching.try_lock().is_ok()
            {
                tokio::spawn(self.clone().fetch_keys(url.clone(), settings.clone()));
            }
            return Ok(claims);
        }
        // On a task of its own, so that a viewer who hangs up does not waste the fetch.
        let keys =
            tokio::spawn(self.clone().fetch_keys(url.clone(), settings.clone())).await.unwrap_or_default();
        verify(pass, &keys).ok_or(if keys.is_empty() && settings.pass_keys.is_empty() {
            PassError::NoKeys
        } else {
            PassError::Forged
        })
    }

    async fn fetch_keys(self: Arc<Self>, url: Url, settings: Arc<Settings>) -> Arc<[Key]> {
        let _fetching = self.key_set.fetching.lock().await;
        let known = self.key_set.known.lock().clone().filter(|known| known.url == url);
        if let Some(known) = known.as_ref().filter(|known| known.asked.elapsed() < JWKS_PAUSE) {
            return known.keys.clone();
        }
        let (store, key) =
            (&self.services.store, format!("jwks:{}", digest::hex(url.as_str().as_bytes(), 32)));
        let request =
            Request::new(url.clone(), &settings.origin_guard, MAX_JWKS_BYTES, Instant::now() + JWKS_TIMEOUT);
        let fetched = self.services.client.get(request).await.map_err(|error| error.to_string());
        let keys = match fetched.and_then(|response| Ok((read_keys(&response.body)?, response.body))) {
            Ok((keys, body)) => {
                // For a replica that starts while the server is away.
                let _ = store.put(&key, &[("set", &body)], JWKS_STORED_FOR).await;
                keys
            }
            Err(cause) => {
                tracing::warn!(channel = %self.name, "viewer.pass.jwks: {cause}");
                match known.map(|known| known.keys).filter(|keys| !keys.is_empty()) {
                    Some(keys) => keys,
                    None => read_keys(&store.get(&key, "set").await.ok().flatten().unwrap_or_default())
                        .unwrap_or_default(),
                }
            }
        };
        *self.key_set.known.lock() = Some(FetchedKeys { url, keys: keys.clone(), asked: Instant::now() });
        keys
    }
}

/// Keys of other kinds are passed over (RFC 7517, 5). So are secret ones, which no public set may hold.
fn read_keys(body: &[u8]) -> Result<Arc<[Key]>, String> {
    let set: Value = serde_json::from_slice(body).map_err(|error| format!("it is not JSON: {error}"))?;
    let read = |key: &Value| {
        let jwk: Jwk = serde_json::from_value(key.clone()).ok()?;
        let algorithm = match &jwk.algorithm {
            _ if jwk.common.public_key_use == Some(PublicKeyUse::Encryption) => return None,
            AlgorithmParameters::RSA(_) => Algorithm::RS256,
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => Algorithm::ES256,
            _ => return None,
        };
        Some((algorithm, DecodingKey::from_jwk(&jwk).ok()?))
    };
    let keys: Arc<[Key]> =
        set["keys"].as_array().into_iter().flatten().filter_map(read).take(MAX_KEYS).collect();
    if keys.is_empty() { Err("it has no RSA or P-256 signing key".into()) } else { Ok(keys) }
}

fn verify(pass: &str, keys: &[Key]) -> Option<Claims> {
    keys.iter().find_map(|(algorithm, key)| {
        let mut validation = Validation::new(*algorithm);
        // The times are checked against the session's start, by the caller.
        (validation.validate_exp, validation.validate_aud) = (false, false);
        validation.required_spec_claims.clear();
        Some(Claims(jsonwebtoken::decode(pass, key, &validation).ok()?.claims))
    })
}
