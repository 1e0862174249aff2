//! What an ad server is told about the viewer and the break.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue, USER_AGENT};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::format::vast::{self, UrlError};
use crate::platform::{clock, fetch};

/// Macros that only the player can know. It passes each as the parameter of that name.
const FROM_PLAYER: &str = "ADCATEGORIES ADTYPE APIFRAMEWORKS APPBUNDLE BLOCKEDADCATEGORIES CLIENTUA CONTENTCAT CONTENTID \
    CONTENTURI DOMAIN DSAPARAMS DSAPUBRENDER DSAREQUIRED GDPRCONSENT GPPSECTIONID GPPSTRING IFA IFATYPE \
    INVENTORYSTATE LATLONG LIMITADTRACKING OMIDPARTNER PAGEURL PLACEMENTTYPE PLAYBACKMETHODS \
    PLAYERCAPABILITIES PLAYERSIZE REGULATIONS STOREID STOREURL VERIFICATIONVENDORS";
/// The keys that some of them usually have in ad tags.
const USUAL_KEYS: [(&str, &str); 5] = [
    ("GDPRCONSENT", "gdpr_consent"),
    ("GPPSECTIONID", "gpp_sid"),
    ("GPPSTRING", "gpp"),
    ("IFATYPE", "ifa_type"),
    ("LIMITADTRACKING", "lmt"),
];

/// The viewer's device, on whose behalf requests are made.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Device {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_agent: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub referer: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accept_language: Option<Arc<str>>,
}

impl Device {
    /// VAST's `X-Device-*` headers, and the two that ad servers read from older stitchers.
    pub fn headers(&self) -> HeaderMap {
        let value = |text: &Option<Arc<str>>| HeaderValue::try_from(text.as_deref()?).ok();
        let ip = self.ip.and_then(|ip| HeaderValue::try_from(ip.to_string()).ok());
        let user_agent = value(&self.user_agent);
        let fields = [
            (const { HeaderName::from_static("x-device-ip") }, ip.clone()),
            (const { HeaderName::from_static("x-device-user-agent") }, user_agent.clone()),
            (const { HeaderName::from_static("x-device-referer") }, value(&self.referer)),
            (const { HeaderName::from_static("x-device-accept-language") }, value(&self.accept_language)),
            (const { HeaderName::from_static("x-forwarded-for") }, ip),
            (USER_AGENT, user_agent),
        ];
        fields.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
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
        vast::expand(template, |name| self.value(name))
    }

    /// The value of a variable or macro, unencoded.
    pub fn value(&self, name: &str) -> Option<String> {
        self.variables.get(name).cloned().or_else(|| self.implied(name))
    }

    /// A player parameter whose key has any case.
    fn player_param(&self, key: &str) -> Option<String> {
        let is_it =
            |name: &str| name.strip_prefix("player_params.").is_some_and(|own| own.eq_ignore_ascii_case(key));
        self.variables.iter().find(|(name, _)| is_it(name)).map(|(_, value)| value.clone())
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
            "DEVICEUA" | "session.user_agent" => self.device.user_agent.as_deref().map(Into::into),
            "session.referer" => self.device.referer.as_deref().map(Into::into),
            "session.accept_language" => self.device.accept_language.as_deref().map(Into::into),
            "PODSEQUENCE" => self.variables.get("ADCOUNT").cloned(),
            // VAST 2.0 to 4.2 and their wrappers, as AdCOM numbers them.
            "VASTVERSIONS" => Some("2,3,5,6,7,8,11,12,13,14".to_owned()),
            _ if FROM_PLAYER.split(' ').any(|known| known == name) => {
                let usual = USUAL_KEYS.iter().find(|(known, _)| *known == name);
                usual.and_then(|(_, key)| self.player_param(key)).or_else(|| self.player_param(name))
            }
            _ => self.player_param(name.strip_prefix("player_params.")?),
        }
    }
}
