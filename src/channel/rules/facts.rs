//! `[viewer.facts]` and `[viewer.pass]` in a channel file.

use hyper::header::HeaderName;
use jsonwebtoken::{Algorithm, DecodingKey};
use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{HttpUrl, Secret};

/// Where a fact about a viewer comes from.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum FactSource {
    /// A request header. It is believed only from `--trusted-proxies`.
    Header(String),
    /// A claim of the viewer's pass. A dot reaches into an object.
    Claim(String),
    /// A player parameter, without `ads.`. It is the viewer's own word.
    Parameter(String),
}

/// A JWT from the operator's backend, in the parameter `splice.pass`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Pass {
    /// HS256 secrets, or RSA or P-256 public keys in PEM. Any will do, so a key can be changed with no gap.
    #[serde(deserialize_with = "super::values::secrets")]
    pub keys: Vec<Secret>,
    /// The URL of a JSON Web Key Set.
    pub jwks: Option<HttpUrl>,
    /// Refuse a viewer who has no pass.
    pub required: bool,
}

impl FactSource {
    pub(super) fn check(&self, has_pass: bool) -> Result<(), &'static str> {
        match self {
            Self::Header(name) if HeaderName::try_from(name).is_err() => Err("that is not a header's name"),
            Self::Claim(_) if !has_pass => Err("a claim needs [viewer.pass]"),
            _ => Ok(()),
        }
    }
}

impl Pass {
    pub(super) fn check(&self) -> Result<(), &'static str> {
        if self.keys.is_empty() && self.jwks.is_none() {
            return Err("pass: give keys or jwks");
        }
        if self.keys.iter().any(|key| Self::read_key(key).is_none()) {
            return Err("pass.keys: a PEM key is not an RSA or P-256 public key");
        }
        Ok(())
    }

    /// The key says which algorithm it is for, so a pass cannot choose one.
    pub fn read_key(key: &Secret) -> Option<(Algorithm, DecodingKey)> {
        let text = key.expose();
        if !text.contains("-----BEGIN") {
            return Some((Algorithm::HS256, DecodingKey::from_secret(text.as_bytes())));
        } else if text.contains("PRIVATE KEY") {
            return None;
        }
        let rsa = DecodingKey::from_rsa_pem(text.as_bytes()).map(|key| (Algorithm::RS256, key));
        rsa.or_else(|_| DecodingKey::from_ec_pem(text.as_bytes()).map(|key| (Algorithm::ES256, key))).ok()
    }
}
