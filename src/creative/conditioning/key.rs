//! The names under which creatives are stored and served.

use std::fmt;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::ladder::Ladder;

/// A source on a ladder. It is the same on every replica, and must stay so between releases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(u128);

/// One run of the encoder. Two runs never give quite the same bytes, so each has URLs of its own,
/// and those can be cached for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EncodeId(u32);

impl Key {
    pub fn new(source: &[&str], ladder: &Ladder) -> Self {
        let hash = digest(&SHA256, &serde_json::to_vec(&(source, ladder)).unwrap_or_default());
        Self(hash.as_ref().first_chunk().copied().map_or(0, u128::from_be_bytes))
    }

    /// One of the keys of a name on a ladder without its bandwidths.
    pub fn of_variant(name: &[String], family: &Ladder, variant: usize) -> Self {
        let variant = format!("variant {variant}");
        let parts: Vec<&str> = name.iter().chain([&variant]).map(String::as_str).collect();
        Self::new(&parts, family)
    }

    pub fn parse(text: &str) -> Option<Self> {
        u128::from_str_radix(text, 16).ok().map(Self).filter(|key| key.to_string() == text)
    }

    /// The name that players see.
    pub fn with(self, encode: EncodeId) -> String {
        format!("{self}-{encode}")
    }
}

impl EncodeId {
    pub fn random() -> Self {
        Self(fastrand::u32(..))
    }

    pub fn parse(text: &str) -> Option<Self> {
        u32::from_str_radix(text, 16).ok().map(Self).filter(|encode| encode.to_string() == text)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Display for EncodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}
