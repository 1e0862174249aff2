//! Who a session is for.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::suppression::Suppression;
use crate::ads::Device;
use crate::format::conditions::Facts;
use crate::render::Shape;
use crate::splice::Snapshot;
use crate::splice::hls::Fit;

/// What a session is started with. It never changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    pub started: Timestamp,
    /// The player parameters, as a query string.
    pub params: Box<str>,
    pub device: Device,
    /// The player sends the beacons, from the tracking JSON.
    pub client_tracking: bool,
    /// The stream that it was started for by POST.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Box<str>>,
    /// The output that it chose, or that the rules had when it started.
    #[serde(default, skip_serializing_if = "Form::is_usual")]
    pub form: Form,
    /// Each of `[viewer.facts]` as the session started.
    #[serde(default, skip_serializing_if = "Facts::is_empty")]
    pub facts: Facts,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suppression: Option<Box<Suppression>>,
}

/// What a session's MPDs are like. The default is the usual output.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Choices", into = "Choices")]
pub struct Form {
    pub shape: Shape,
    /// Ad Periods carry SVTA 2053 signalling, from which the player sends the beacons.
    pub svta: bool,
    /// It was started for HLS, so its ads must fit its playlists.
    pub is_hls: bool,
}

/// A [`Form`] as the rules, the `splice.` parameters and the store spell it.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Choices {
    pub uniform: bool,
    pub guided: bool,
    pub svta: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub patch: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub hls: bool,
}

impl From<Choices> for Form {
    /// A guided MPD names no session, and no player that needs the uniform output reads patches.
    fn from(choices: Choices) -> Self {
        let shape = match choices {
            Choices { guided: true, .. } => Shape::Guided,
            Choices { hls: true, .. } => Shape::Stitched,
            Choices { uniform: true, .. } => Shape::Uniform,
            Choices { patch: true, .. } => Shape::Patched,
            _ => Shape::Stitched,
        };
        // In HLS only an asset list has room for SVTA's signalling.
        Self { shape, svta: choices.svta && (choices.guided || !choices.hls), is_hls: choices.hls }
    }
}

impl From<Form> for Choices {
    fn from(Form { shape, svta, is_hls }: Form) -> Self {
        Self {
            uniform: shape == Shape::Uniform,
            guided: shape == Shape::Guided,
            svta,
            patch: shape == Shape::Patched,
            hls: is_hls,
        }
    }
}

impl Form {
    pub fn is_guided(self) -> bool {
        self.shape == Shape::Guided
    }

    pub(super) fn hls_fit(self, snapshot: &Snapshot) -> Option<Fit<'_>> {
        self.is_hls.then_some(Fit { snapshot, is_guided: self.is_guided() })
    }

    fn is_usual(&self) -> bool {
        *self == Self::default()
    }
}

impl Profile {
    /// What a push's `match` is held against: the facts, and the player parameters of other names.
    pub(super) fn audience(&self) -> Facts {
        let is_fact = |name: &str| self.facts.has_name(name) || self.facts.values(name).next().is_some();
        let params = self.params().filter(|(name, _)| !is_fact(name));
        let facts = self.facts.iter().map(|(name, value)| (name.into(), value.into()));
        facts.chain(params).map(|(name, value)| (name, Some(value))).collect()
    }

    pub(super) fn params(&self) -> url::form_urlencoded::Parse<'_> {
        url::form_urlencoded::parse(self.params.as_bytes())
    }
}

/// 1 to 64 URL-safe characters. Dots alone would climb the path of a segment's URL.
pub fn is_valid_id(id: &str) -> bool {
    (1..=64).contains(&id.len())
        && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~".contains(&b))
        && id != "."
        && id != ".."
}

/// An id that cannot be guessed, since it is all that guards a session.
pub fn new_id() -> Option<String> {
    use base64::Engine;
    let random: [u8; 15] = ring::rand::generate(&ring::rand::SystemRandom::new()).ok()?.expose();
    Some(base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(random))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_form_keeps_its_stored_spelling() {
        for (stored, shape) in [
            (r#"{"uniform":false,"guided":false,"svta":true}"#, Shape::Stitched),
            (r#"{"uniform":false,"guided":false,"svta":false,"patch":true}"#, Shape::Patched),
            (r#"{"uniform":true,"guided":false,"svta":false}"#, Shape::Uniform),
            (r#"{"uniform":false,"guided":true,"svta":true}"#, Shape::Guided),
        ] {
            let form: Form = serde_json::from_str(stored).unwrap();
            assert_eq!((form.shape, serde_json::to_string(&form).unwrap().as_str()), (shape, stored));
        }
    }
}
