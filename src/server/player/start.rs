//! A session that is started by a call of its own, as MediaTailor's are.

use std::collections::BTreeMap;

use hyper::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;
use url::form_urlencoded;

use super::address::{Address, CARRIED, with_query, with_session};
use super::gate::Gate;
use crate::channel::rules::Parameter;
use crate::render::{Route, hls};
use crate::server::reply::{self, Problem, Response};
use crate::server::request::{MAX_URL_BYTES, RequestBody, read_json, scalar};
use crate::session::Profile;

const MAX_BODY_BYTES: usize = 64 << 10;
const RESERVED: [&str; 7] = [
    "playerParams",
    "streamId",
    "availSuppression",
    "overlayAvails",
    "adSignaling",
    "insertionMode",
    "session",
];
/// Only what a query's value cannot hold, since some CDNs do not decode a token before they check it.
const UNSAFE_IN_TOKEN: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b'&').add(b'+').add(b'<').add(b'>');

/// MediaTailor's body. Keys that it does not reserve are read as the query's are.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Start {
    ads_params: Option<BTreeMap<String, Value>>,
    reporting_mode: Option<Reporting>,
    /// The `manifestParams` that came in the query, as pairs.
    #[serde(skip)]
    carried_in_query: Vec<String>,
    #[serde(flatten)]
    others: BTreeMap<String, Value>,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Reporting {
    Client,
    Server,
}

impl Start {
    /// Takes in the `manifestParams.NAME` of a query, and gives the rest of it.
    fn absorb(&mut self, query: &str) -> String {
        let mut rest = Vec::new();
        for pair in query.split('&') {
            let Some(param) = pair.strip_prefix("manifestParams.") else {
                rest.push(pair);
                continue;
            };
            // A `+` stays as it came, and so does any other spelling that a CDN's signature covers.
            let (name, value) = param.split_once('=').unwrap_or((param, ""));
            if !name.is_empty()
                && Parameter::named(&percent_decode_str(name).decode_utf8_lossy()) == Parameter::Other
            {
                self.carried_in_query.push(format!("{name}={value}"));
            }
        }
        rest.join("&")
    }

    /// The parameters as a GET would carry them.
    fn pairs(&self, token_names: &[String]) -> Result<Vec<String>, Problem> {
        let encode = |key: &str, value: &str| {
            form_urlencoded::Serializer::new(String::new()).append_pair(key, value).finish()
        };
        let mut pairs = Vec::new();
        for (key, value) in self.ads_params.iter().flatten() {
            let value = scalar(value).ok_or_else(|| {
                Problem::bad_request(format!("adsParams.{key}: expected a string, a number or a boolean"))
            })?;
            pairs.push(encode(&format!("ads.{key}"), &value));
        }
        for (key, value) in &self.others {
            let is_taken =
                RESERVED.contains(&key.as_str()) || key.starts_with("ads.") || token_names.contains(key);
            if !is_taken && let Some(value) = scalar(value) {
                pairs.push(encode(key, &value));
            }
        }
        for (key, name) in [("mode", "Mode"), ("value", "Value"), ("fillPolicy", "FillPolicy")] {
            if let Some(value) = self.others.get("availSuppression").and_then(|table| scalar(&table[key])) {
                pairs.push(encode(&format!("aws.availSuppression{name}"), &value));
            }
        }
        for name in token_names {
            if let Some(value) = self.others.get(name).and_then(scalar) {
                pairs.push(format!("{name}={}", utf8_percent_encode(&value, UNSAFE_IN_TOKEN)));
            }
        }
        let carried = self.carried();
        let names = carried.iter().filter_map(|pair| Some(pair.split_once('=')?.0));
        let names: Vec<&str> = names.filter(|name| token_names.iter().all(|token| token != name)).collect();
        pairs.extend(carried.iter().cloned());
        if !names.is_empty() {
            pairs.push(format!("{CARRIED}={}", names.join(",")));
        }
        Ok(pairs)
    }

    /// `manifestParams`, which go in the session's URLs for a CDN to read, and not to the origin.
    fn carried(&self) -> Vec<String> {
        let params = self.others.get("manifestParams").and_then(Value::as_object).into_iter().flatten();
        let pair = |(name, value): (&String, &Value)| {
            let name: String = form_urlencoded::byte_serialize(name.as_bytes()).collect();
            Some(format!("{name}={}", utf8_percent_encode(&scalar(value)?, UNSAFE_IN_TOKEN)))
        };
        let in_body = params.filter(|(name, _)| Parameter::named(name) == Parameter::Other).filter_map(pair);
        self.carried_in_query.iter().cloned().chain(in_body).collect()
    }
}

pub(super) async fn handle<B: RequestBody>(
    gate: &Gate<'_>,
    path: &str,
    body: B,
) -> Result<Response, Problem> {
    let (channel, rules) = (&gate.channel.name, &gate.settings.rules);
    let mut start: Start = read_json(body, MAX_BODY_BYTES).await?;
    let own = start.absorb(gate.request.uri.query().unwrap_or_default());
    let query = format!("{own}&{}", start.pairs(&rules.viewer.tokens)?.join("&"));
    let mpd = hls::mpd_path(path);
    let address = Address::parse(&mpd, &query, rules)?;
    let route =
        if gate.is_for_hls() { Route::Hls { channel, path } } else { Route::Manifest { channel, path } };
    let manifest = address.location_of_started(&route.to_string());
    if address.target.len() > MAX_URL_BYTES / 2 || manifest.len() > MAX_URL_BYTES * 3 / 4 {
        return Err(Problem::bad_request("the parameters for the origin are too long"));
    }
    address.resume()?;
    gate.check(&address, None, Instant::now()).await?;
    let profile = Profile {
        client_tracking: start.reporting_mode != Some(Reporting::Server),
        target: Some(address.target.as_ref().into()),
        ..gate.profile(&address).await?
    };
    let id = gate.new_session_id()?;
    // A path that the origin refuses starts no session.
    let stream = gate.shared_stream(&address.target).await?;
    let view = gate
        .peer
        .proxy
        .streams
        .view(&stream, Instant::now())
        .await
        .map_err(|error| Problem::for_player(&error))?;
    gate.open_session(&id, gate.with_form(profile, &address, &view, false)?).await?;
    // Relative to the host, as MediaTailor's are, and below the public URL's path if it has one.
    let prefix =
        gate.peer.proxy.config.public_url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
    let route = Route::Tracking { channel, session: &id }.to_string();
    let tracking = with_query(&route, start.carried().iter().map(String::as_str));
    let urls = json!({
        "manifestUrl": format!("{prefix}{}", with_session(&manifest, &id)),
        "trackingUrl": format!("{prefix}{tracking}"),
    });
    Ok(reply::json(StatusCode::OK, &urls))
}
