//! The names of titles and breaks, which are the same on every replica.

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use crate::format::digest;
use crate::splice::breaks::BreakId;

/// The short form of a stream's [`super::Identity`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TitleId(CompactString);

impl TitleId {
    const DIGITS: usize = 12;

    pub(super) fn of(name: &str) -> Self {
        Self(digest::hex(name.as_bytes(), Self::DIGITS).into())
    }

    pub fn parse(text: &str) -> Option<Self> {
        (text.len() == Self::DIGITS).then(|| Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A break's id in the API and the store: `{title}-{milliseconds}`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BreakName {
    pub title: TitleId,
    pub id: BreakId,
}

impl BreakName {
    pub fn parse(text: &str) -> Option<Self> {
        let (title, id) = text.split_once('-')?;
        Some(Self { title: TitleId::parse(title)?, id: BreakId(id.parse().ok()?) })
    }
}

impl std::fmt::Display for BreakName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.title.0, self.id)
    }
}
