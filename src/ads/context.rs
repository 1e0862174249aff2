//! What an ad server is told about the viewer and the break.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::format::vast::{self, UrlError};
use crate::platform::{clock, fetch};

/// The viewer's device, on whose behalf requests are made.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Device {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_agent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub referer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accept_language: Option<String>,
}

impl Device {
    /// VAST's `X-Device-*` headers, and the two that ad servers read from older stitchers.
    pub fn headers(&self) -> HeaderMap {
        let ip = self.ip.map(|ip| ip.to_string());
        let fields = [
            ("x-device-ip", &ip),
            ("x-device-user-agent", &self.user_agent),
            ("x-device-referer", &self.referer),
            ("x-device-accept-language", &self.accept_language),
            ("x-forwarded-for", &ip),
            ("user-agent", &self.user_agent),
        ];
        let header = |(name, value): (_, &Option<String>)| {
            Some((HeaderName::from_static(name), HeaderValue::try_from(value.as_ref()?).ok()?))
        };
        fields.into_iter().filter_map(header).collect()
    }
}

/// The values for one ad request or beacon.
#[derive(Clone, Debug, Default)]
pub struct Context {
    /// Under which beacons are counted.
    pub channel: String,
    pub device: Device,
    /// By name without brackets, unencoded: `session.id`, `player_params.zip`, `BREAKPOSITION`.
    /// Values that follow from the device, the clock or chance need not be set.
    pub variables: BTreeMap<String, String>,
}

impl Context {
    pub fn set(&mut self, name: impl Into<String>, value: impl ToString) {
        self.variables.insert(name.into(), value.to_string());
    }

    pub fn expand(&self, template: &str) -> Result<Url, UrlError> {
        vast::expand(template, |name| self.variables.get(name).cloned().or_else(|| self.implied(name)))
    }

    fn implied(&self, name: &str) -> Option<String> {
        match name {
            "TIMESTAMP" => Some(format!("{:.3}", clock::now())),
            "CACHEBUSTING" => Some(fastrand::u32(10_000_000..100_000_000).to_string()),
            "avail.random" => Some(fastrand::u64(..10_000_000_000).to_string()),
            // The server makes the request, on its own decision.
            "SERVERSIDE" => Some("2".to_owned()),
            "SERVERUA" => Some(fetch::USER_AGENT.to_owned()),
            "DEVICEIP" | "session.client_ip" => self.device.ip.map(|ip| ip.to_string()),
            "DEVICEUA" | "session.user_agent" => self.device.user_agent.clone(),
            "session.referer" => self.device.referer.clone(),
            "session.accept_language" => self.device.accept_language.clone(),
            _ => None,
        }
    }
}
