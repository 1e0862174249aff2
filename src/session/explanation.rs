//! A session as the API shows it. The doc comments here are published in the OpenAPI document.

use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::decision::DecidedBy;
use crate::channel::BreakDescription;
use crate::format::reason::{ReasonName, Skip};
use crate::tracking::FailedBeacons;

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Session)]
pub struct Explanation {
    pub id: String,
    pub channel: String,
    pub started: Timestamp,
    #[schema(inline)]
    pub format: Format,
    /// Its player fetches each break's ads: as a pod in DASH, and as an interstitial in HLS.
    pub guided: bool,
    #[schema(inline)]
    pub tracking: TrackedBy,
    #[schema(value_type = BTreeMap<String, String>)]
    pub player_params: Map<String, Value>,
    /// Those of `[viewer.facts]` that are known.
    #[schema(value_type = BTreeMap<String, String>)]
    pub facts: Map<String, Value>,
    pub breaks: Vec<SessionBreak>,
    /// For how many seconds a live break stays in `breaks` after it has left its stream's window.
    pub looks_back: f64,
    /// Those that the proxy could not deliver in the last hour.
    pub failed_beacons: Vec<FailedBeacons>,
    /// Those of its MPD. In HLS, the parts that its playlists are made of.
    #[schema(inline)]
    pub periods: Vec<SessionPeriod>,
    /// Bad cues, breaks that have no place, and the origin's errors.
    pub warnings: Vec<String>,
}

/// What it was started for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Dash,
    Hls,
}

/// Who sends its beacons: the proxy, the app, the player from SVTA signalling or callback events, or nobody.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum TrackedBy {
    Server,
    Client,
    Svta,
    Callbacks,
    None,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct SessionBreak {
    #[serde(flatten)]
    pub description: BreakDescription,
    #[schema(inline)]
    pub status: BreakStatus,
    #[schema(inline, required)]
    pub decided_by: Option<DecidedBy>,
    /// The rule or the blackout that decided. Null if none matched, or the break is not decided.
    #[schema(required)]
    pub rule: Option<String>,
    /// `fill`, `content`, `slate` or `remove`. Null until the break is decided.
    #[schema(required)]
    pub action: Option<&'static str>,
    /// The ad server's URL, as it was sent.
    #[schema(required)]
    pub asked: Option<String>,
    /// The id or URL of each ad that came back.
    pub offered: Vec<String>,
    /// The ads put in the MPD.
    #[schema(inline)]
    pub played: Vec<PlayedAd>,
    pub slate: bool,
    pub skipped: Vec<Skipped>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BreakStatus {
    Waiting,
    Asked,
    Answered,
    Decided,
    NotFilled,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct PlayedAd {
    pub ad: String,
    #[schema(required)]
    pub title: Option<String>,
    #[schema(required)]
    pub url: Option<String>,
    pub duration: f64,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Skip)]
pub struct Skipped {
    pub reason: ReasonName,
    /// Its id or URL. Null for a whole answer.
    #[schema(required)]
    pub ad: Option<String>,
    pub detail: String,
}

impl From<Skip> for Skipped {
    fn from(skip: Skip) -> Self {
        Self { reason: ReasonName(skip.reason), ad: skip.ad, detail: skip.detail }
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub struct SessionPeriod {
    pub id: String,
    pub stream: String,
    #[schema(inline)]
    pub kind: PeriodKind,
    pub start: f64,
    #[schema(required)]
    pub duration: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum PeriodKind {
    Content,
    Ad,
    Slate,
    Alternate,
}
