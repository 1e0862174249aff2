//! `[ads]` and `[preroll]` in a channel file.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{self, Body, CertificateFile, Headers, Host, HttpUrl, Span, UrlTemplate};
use crate::creative::FixedLadder;
use crate::format::conditions::Matcher;

/// What fills a break.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Ads {
    /// The ad server, which answers with VAST or VMAP. Variables such as `[session.id]` are filled in.
    pub vast: Option<UrlTemplate>,
    /// Sent to the ad server's host, and to no other. `${NAME}` in a value reads the environment.
    pub headers: Headers,
    /// A PEM file with the certificate and private key that the ad server is shown.
    pub client_certificate: Option<CertificateFile>,
    /// Makes the call a POST of this JSON or XML, with variables filled in.
    pub body: Option<Body>,
    /// Other URLs for the ad server, of which a player parameter picks one.
    pub choice: Option<Choice>,
    /// A second ad server, for the time that the first leaves unsold.
    pub backfill: Option<Backfill>,
    /// The forms that variables take.
    pub dialect: Dialect,
    /// MPDs of fixed ads: alone, or when the ad server gives none.
    pub pod: Vec<HttpUrl>,
    /// An MPD that loops through what the ads leave of a replaced break.
    pub slate: Option<HttpUrl>,
    /// How long the ad server has, wrappers included. Default 2s.
    pub timeout: Span,
    /// Let a refresh wait for the ad server when it meets a break that has begun with no notice,
    /// as with packagers that send the cue with the break's first segment.
    pub wait_without_notice: bool,
    /// Hosts with private addresses that ads and redirects may name, as `host:port`.
    pub allow_hosts: Vec<Host>,
    /// An MPD that plays before the ads, inside the break.
    pub opening_bumper: Option<HttpUrl>,
    /// An MPD that plays after the ads, inside the break.
    pub closing_bumper: Option<HttpUrl>,
    /// If the ads would leave more than this unfilled, the break stays as it is.
    pub max_unfilled: Option<Span>,
    /// A creative does not play twice for a viewer within this time.
    pub repeat_after: Option<Span>,
    /// Two ads of one VAST `Category` do not follow each other.
    pub separate_categories: bool,
    /// The most calls a second that one replica makes to the ad server.
    pub max_calls_per_second: Option<NonZeroU32>,
    /// The loudness of conditioned ads, in LUFS. Default -24.
    #[schemars(range(min = -70, max = -5))]
    #[serde(deserialize_with = "values::loudness")]
    pub loudness: i8,
    /// The rungs of conditioned ads, for all titles. Default: those of the content.
    #[serde(deserialize_with = "FixedLadder::checked")]
    pub ladder: FixedLadder,
}

impl Default for Ads {
    fn default() -> Self {
        Self {
            vast: None,
            headers: Headers::default(),
            client_certificate: None,
            body: None,
            choice: None,
            backfill: None,
            dialect: Dialect::default(),
            pod: Vec::new(),
            slate: None,
            timeout: Span::secs::<2>(),
            wait_without_notice: false,
            allow_hosts: Vec::new(),
            opening_bumper: None,
            closing_bumper: None,
            max_unfilled: None,
            repeat_after: None,
            separate_categories: false,
            max_calls_per_second: None,
            loudness: -24,
            ladder: FixedLadder::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Choice {
    /// The player parameter.
    pub parameter: String,
    /// The URL for each of its values, which may have `*`. Any other value gets `ads.vast`.
    pub vast: BTreeMap<String, UrlTemplate>,
}

impl Choice {
    /// That of the value itself, else of the longest pattern that it matches.
    pub fn url_for(&self, value: &str) -> Option<&UrlTemplate> {
        let matching = self.vast.iter().filter(|(pattern, _)| Matcher::of(pattern).matches_one(value));
        self.vast
            .get(value)
            .or_else(|| Some(matching.max_by_key(|(pattern, _)| (!pattern.contains('*'), pattern.len()))?.1))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Backfill {
    /// Its variables for the break's length give the time that is unsold.
    pub vast: UrlTemplate,
    /// As in `[ads]`.
    #[serde(default)]
    pub headers: Headers,
    /// As in `[ads]`.
    pub client_certificate: Option<CertificateFile>,
    /// As in `[ads]`.
    pub body: Option<Body>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    #[default]
    Dashsplice,
    /// A numeric session id, flags as 0 and 1, and player parameters that come encoded.
    Mediatailor,
}

/// Ads that play when a viewer joins a live stream.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Preroll {
    /// The ad server for the pre-roll.
    pub vast: Option<UrlTemplate>,
    /// MPDs of fixed ads: alone, or when the ad server gives none.
    #[serde(default)]
    pub pod: Vec<HttpUrl>,
    /// The longest that the pre-roll may be. Default 30s.
    #[serde(default = "Span::secs::<30>")]
    pub max_duration: Span,
}
