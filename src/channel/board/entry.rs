//! One thing that the API was told, as it is stored.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::ads::Answer;
use crate::channel::{BreakName, TitleId};
use crate::format::conditions::{Conditions, Matcher};
use crate::format::digest;
use crate::format::time::Time;
use crate::platform::store;
use crate::splice::breaks::{Terms, Timeline};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    /// A `duration` of zero is none.
    Break {
        start: Time,
        duration: Time,
        blackout: bool,
    },
    /// A blackout for an audience, or with an alternate. An earlier release cannot read it.
    Blackout {
        start: Time,
        duration: Time,
        terms: Arc<Terms>,
    },
    /// A blackout as the live stream has had it, for its start-overs and catch-ups.
    Record {
        start: Time,
        duration: Time,
        terms: Arc<Terms>,
    },
    Cancelled,
    Push(Arc<Push>),
}

/// A decision that an ad-decision server sent.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Push {
    /// The facts or player parameters that a session must have. None means everyone. For a list or a
    /// `not` this has its JSON, which an earlier release matches with nobody.
    pub audience: BTreeMap<String, String>,
    /// Those of `audience` that are a list or a `not`.
    #[serde(default, skip_serializing_if = "Conditions::is_empty")]
    pub lists: Conditions,
    /// It is for one session, and is kept with that session.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub for_session: bool,
    pub answer: Answer,
    pub at: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Posted {
    pub at: Timestamp,
    pub expires: Timestamp,
    pub entry: Entry,
    /// `None` in what an earlier release posted, which holds for every query of its path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream: Option<PostedStream>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link: Option<Link>,
}

/// The stream that an entry was posted for. It also holds for those that add to its query.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PostedStream {
    pub path: TitleId,
    pub picks: Vec<String>,
    pub timeline: Timeline,
}

/// A version names the field that it changed, and that entry names the version before. So a replica
/// follows the links back to the last version that it read, and reads nothing else.
#[derive(Serialize, Deserialize)]
pub(super) struct Link {
    pub version: String,
    pub before: Option<String>,
}

impl Push {
    pub(super) fn conditions(&self) -> Conditions {
        let matcher = |name, text: &str| self.lists.0.get(name).cloned().unwrap_or_else(|| Matcher::of(text));
        Conditions(self.audience.iter().map(|(name, text)| (name.clone(), matcher(name, text))).collect())
    }
}

impl Entry {
    /// `break:{name}` or `push:{name}:{audience}`.
    pub(super) fn field(&self, name: &BreakName) -> String {
        match self {
            Self::Push(push) => format!("push:{name}:{}", digest::hex(&store::pack(&push.audience), 16)),
            Self::Record { .. } => format!("break:{name}:record"),
            Self::Break { .. } | Self::Blackout { .. } | Self::Cancelled => format!("break:{name}"),
        }
    }
}

pub(super) fn name_in(field: &str) -> Option<BreakName> {
    BreakName::parse(field.split(':').nth(1)?)
}
