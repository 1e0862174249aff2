//! Who a session is for.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::ads::Device;
use crate::render::Form;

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
}

impl Profile {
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
