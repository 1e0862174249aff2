//! SVTA 2053-1, Ad Creative Signaling: the JSON that is the text of an Event.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::mpd::{Event, Period};

pub const SCHEME: &str = "urn:svta:advertising-wg:ad-creative-signaling";
/// What version 1 is found under. The second is AWS Elemental MediaTailor's spelling.
const OLDER_SCHEMES: [&str; 2] =
    ["urn:svta:advertising-wg:ad-id-signaling", "urn:sva:advertising-wg:ad-id-signaling"];

/// One ad. Times are in seconds from the Event.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Slot {
    #[serde(rename = "type")]
    pub kind: String,
    pub start: f64,
    pub duration: f64,
    pub identifiers: Vec<Identifier>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tracking: Vec<TrackingEvent>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub verifications: Vec<Verification>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub skip_offset: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub click_through: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identifier {
    pub scheme: String,
    pub value: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrackingEvent {
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<f64>,
    pub urls: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verification {
    pub vendor: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resource: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parameters: Option<String>,
}

/// A whole break.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Pod {
    pub duration: f64,
    #[serde(default)]
    pub slots: Vec<Slot>,
    #[serde(default)]
    pub tracking: Vec<TrackingEvent>,
}

/// What an Event says.
#[derive(Clone, Debug, PartialEq)]
pub enum Signaling {
    /// Version 1, which only names the ad.
    Identifiers(Vec<Identifier>),
    Slots(Vec<Slot>),
    Pods(Vec<Pod>),
}

#[derive(Debug, thiserror::Error)]
pub enum SvtaError {
    #[error("its JSON: {0}")]
    Json(#[from] serde_json::Error),
    #[error("its version is not 1 or 2")]
    Version,
    #[error("its type is not \"slot\" or \"pod\"")]
    Type,
}

impl Signaling {
    pub fn parse(text: &str) -> Result<Self, SvtaError> {
        #[derive(Deserialize)]
        struct Envelope {
            version: Option<u64>,
            #[serde(rename = "type")]
            kind: Option<String>,
            #[serde(default)]
            payload: Value,
            identifiers: Option<Vec<Identifier>>,
        }
        let envelope: Envelope = serde_json::from_str(text)?;
        match (envelope.version, envelope.kind.as_deref()) {
            (Some(2), Some("slot")) => Ok(Self::Slots(serde_json::from_value(envelope.payload)?)),
            (Some(2), Some("pod")) => Ok(Self::Pods(serde_json::from_value(envelope.payload)?)),
            (Some(2), _) => Err(SvtaError::Type),
            (Some(1), _) => Ok(Self::Identifiers(envelope.identifiers.unwrap_or_default())),
            _ => Err(SvtaError::Version),
        }
    }

    /// Its own, or those of its pods.
    pub fn slots(&self) -> Vec<&Slot> {
        match self {
            Self::Identifiers(_) => Vec::new(),
            Self::Slots(slots) => slots.iter().collect(),
            Self::Pods(pods) => pods.iter().flat_map(|pod| &pod.slots).collect(),
        }
    }
}

impl Slot {
    /// A linear ad that starts with its Event, and of which nothing more is known yet.
    pub fn linear(duration: f64, identifiers: Vec<Identifier>) -> Self {
        Self { kind: "linear".into(), duration, identifiers, ..Self::default() }
    }

    /// In an envelope of its own, since Shaka Player tracks only the first slot of an Event.
    pub fn to_text(&self) -> String {
        serde_json::json!({ "version": 2, "type": "slot", "payload": [self] }).to_string()
    }
}

pub fn is_scheme(scheme: &str) -> bool {
    scheme == SCHEME || OLDER_SCHEMES.contains(&scheme)
}

/// The Period's SVTA events, each as it was read.
pub fn events(period: &Period) -> impl Iterator<Item = (&Event, Result<Signaling, SvtaError>)> {
    let streams = period.event_streams.iter().filter(|stream| is_scheme(&stream.id.scheme));
    let events = streams.flat_map(|stream| &stream.events);
    events.map(|event| (event, Signaling::parse(&event.element.text())))
}
