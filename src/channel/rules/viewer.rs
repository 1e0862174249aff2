//! `[viewer]` in a channel file.

use std::collections::BTreeMap;

use hyper::HeaderMap;
use hyper::header::HeaderName;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::facts::{FactSource, Pass};
use super::values::{HttpUrl, Secret};

/// Who may watch, and what in a request is one viewer's own.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Viewer {
    /// The query parameters that are one viewer's own.
    pub tokens: Vec<String>,
    /// So is the first segment of the path.
    pub path_token: bool,
    /// Who says whether a viewer may watch. Default "origin", where there are tokens.
    check: Option<Check>,
    /// With `check = "header"`, how a CDN in front proves that it has checked.
    pub header: Option<Proof>,
    /// The pages that may send credentials, such as "https://watch.example".
    pub cors_origins: Vec<String>,
    /// What rules may ask about a viewer, by name.
    pub facts: BTreeMap<String, FactSource>,
    pub pass: Option<Pass>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Check {
    /// The origin is asked for the MPD with the viewer's tokens.
    Origin,
    /// A CDN in front has checked, and sends `header`.
    Header,
    /// Nobody: tokens are only handed on to the segments.
    None,
}

/// A request header that only the CDN can send.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Proof {
    name: String,
    /// Any of these will do, so that a key can be changed with no gap.
    #[serde(deserialize_with = "super::values::secrets")]
    values: Vec<Secret>,
}

/// What a parameter of a request's query is for, unless the rules make it a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parameter {
    Session,
    /// `ads.*`, for the ad server.
    Ads,
    /// `splice.*`, a session's choice of output.
    Splice,
    /// The player's report on itself (CTA-5004) or an HLS delivery directive, which differ in each request.
    Passing,
    Other,
}

impl Parameter {
    pub fn named(name: &str) -> Self {
        // Some players send the four headers' names in the query, and early ones the draft's name.
        const CMCD: [&str; 6] = [
            "CMCD",
            "CMCD-Object",
            "CMCD-Request",
            "CMCD-Session",
            "CMCD-Status",
            "Common-Media-Client-Data",
        ];
        if name == "session" {
            Self::Session
        } else if name.starts_with("ads.") {
            Self::Ads
        } else if name.starts_with("splice.") || name.starts_with("aws.availSuppression") {
            Self::Splice
        } else if CMCD.iter().any(|cmcd| name.eq_ignore_ascii_case(cmcd)) || name.starts_with("_HLS_") {
            Self::Passing
        } else {
            Self::Other
        }
    }
}

impl Viewer {
    /// Reads the table, and refuses one that would protect less than it seems to.
    pub(super) fn checked<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut viewer = Self::deserialize(deserializer)?;
        viewer.validate().map_err(D::Error::custom)?;
        for page in &mut viewer.cors_origins {
            *page = page_origin(page).map_err(D::Error::custom)?;
        }
        Ok(viewer)
    }

    fn validate(&self) -> Result<(), String> {
        for name in &self.tokens {
            if name.is_empty() || !name.bytes().all(|b| b.is_ascii_graphic() && !b"&=?#%".contains(&b)) {
                return Err("tokens: expected the names of query parameters, such as \"hdnts\"".into());
            }
            if Parameter::named(name) != Parameter::Other {
                return Err(format!("tokens: {name} has a meaning of its own to the proxy"));
            }
        }
        self.pass.as_ref().map(Pass::check).transpose()?;
        for (name, source) in &self.facts {
            if name.is_empty() || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b)) {
                return Err(format!("facts: {name:?} is not a name of letters, digits, _ and -"));
            }
            source.check(self.pass.is_some()).map_err(|cause| format!("facts.{name}: {cause}"))?;
        }
        let fault = match (self.check, &self.header) {
            (Some(Check::Origin), _) if !self.has_tokens() => "check = \"origin\" needs tokens or path_token",
            (Some(Check::Header), None) => "check = \"header\" needs header",
            (None, Some(_)) if !self.has_tokens() => "header is read only with check = \"header\"",
            (_, Some(proof)) if HeaderName::try_from(&proof.name).is_err() => {
                "header.name has a space, a colon or another character that HTTP forbids"
            }
            _ => return Ok(()),
        };
        Err(fault.into())
    }

    /// A misspelt fact would be unknown for everyone, and so put everyone in a blackout.
    pub fn check_fact(&self, name: &str) -> Result<(), String> {
        if self.facts.contains_key(name) {
            return Ok(());
        }
        let nearest = self.facts.keys().min_by_key(|known| strsim::damerau_levenshtein(known, name));
        let hint = nearest.map(|nearest| format!("; did you mean {nearest}?")).unwrap_or_default();
        Err(format!("{name} is an unknown fact, since it is not in [viewer.facts]{hint}"))
    }

    pub fn has_tokens(&self) -> bool {
        self.path_token || !self.tokens.is_empty()
    }

    pub fn check(&self) -> Check {
        self.check.unwrap_or(if self.has_tokens() { Check::Origin } else { Check::None })
    }

    /// Whether the shared fetch rests on the proxy's own credential, and on nothing of a viewer's.
    pub fn has_own_credential(&self) -> bool {
        self.has_tokens() || self.check() == Check::Header
    }
}

impl Proof {
    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        let Some(given) = headers.get(&self.name) else { return false };
        self.values.iter().any(|value| is_same_secret(given.as_bytes(), value.expose().as_bytes()))
    }
}

/// The time that this takes does not say where the two differ.
fn is_same_secret(given: &[u8], secret: &[u8]) -> bool {
    let difference = given.iter().zip(secret).fold(0, |sum, (a, b)| std::hint::black_box(sum | (a ^ b)));
    difference == 0 && given.len() == secret.len()
}

/// As a browser writes it in `Origin`.
fn page_origin(text: &str) -> Result<String, String> {
    match HttpUrl::parse(text) {
        Ok(HttpUrl(url)) if url.path() == "/" && url.query().is_none() && !text.contains('*') => {
            Ok(url.origin().ascii_serialization())
        }
        _ => Err(format!("cors_origins: {text:?} is not a scheme and host, such as https://watch.example")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(table: &str) -> Result<Viewer, String> {
        Viewer::checked(toml::Deserializer::parse(table).unwrap()).map_err(|error| error.message().into())
    }

    #[test]
    fn a_table_that_would_protect_less_than_it_seems_to_is_refused() {
        for (table, cause) in [
            ("check = 'origin'", "needs tokens or path_token"),
            ("check = 'header'", "needs header"),
            ("header = { name = 'X-Key', values = ['hush'] }", "only with check"),
            ("check = 'header'\nheader = { name = 'X-Key', values = [] }", "expected a list"),
            ("check = 'header'\nheader = { name = 'X-Key', values = 'hush' }", "expected a list"),
            ("check = 'header'\nheader = { name = 'X-Key', values = [' '] }", "empty"),
            ("check = 'header'\nheader = { name = 'X-Key: hush', values = ['a'] }", "header.name"),
            ("tokens = ['t=hush']", "names of query parameters"),
            ("tokens = ['session']", "session has a meaning"),
            ("cors_origins = ['*']", "scheme and host"),
            ("cors_origins = ['https://watch.test/player']", "scheme and host"),
        ] {
            let error = read(table).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hush"), "{table}: {error}");
        }
    }

    #[test]
    fn tokens_are_checked_at_the_origin_unless_the_table_says_otherwise() {
        assert_eq!(read("path_token = true").unwrap().check(), Check::Origin);
        let pages = read("cors_origins = ['https://Watch.test:443/']").unwrap();
        assert_eq!((pages.check(), pages.has_own_credential()), (Check::None, false));
        assert_eq!(pages.cors_origins, ["https://watch.test"]);
    }
}
