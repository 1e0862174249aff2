//! `[[rule]]` and `[[blackout]]` in a channel file.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ads::{Ads, Preroll};
use super::output::Output;
use super::tracking::Tracking;
use super::values::HttpUrl;
use crate::format::conditions::{Absent, Conditions, Facts, Matcher};
use crate::splice::About;
use crate::splice::breaks::{CueCondition, Order, Signal, Terms, When};

/// For each break, the first rule whose conditions all hold says what a viewer gets.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// For the API, the console, the journal and the metrics. Default: its number, such as "rule 2".
    #[serde(default)]
    pub name: Arc<str>,
    /// Conditions on the facts of `[viewer.facts]`.
    #[serde(default)]
    pub viewer: Conditions,
    pub cue: Option<CueCondition>,
    /// Conditions on what the catalogue says of the title.
    #[serde(default)]
    pub asset: Conditions,
    /// The MPD's path below `origin.url`.
    pub path: Option<Matcher>,
    #[serde(default)]
    pub action: Action,
    /// Any keys of `[ads]`, over the channel's.
    pub ads: Option<Ads>,
    /// Any keys of `[preroll]`, over the channel's.
    pub preroll: Option<Preroll>,
    /// `uniform`, `guided`, `patch` and `choices`, over the channel's. Not with `cue`.
    pub output: Option<Output>,
    /// Any keys of `[tracking]`, over the channel's. Not with `cue`.
    pub tracking: Option<Tracking>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// Ads, then slate.
    #[default]
    Fill,
    /// The origin's own content: no ad call, no slate and no pre-roll.
    Content,
    /// Slate, or black if there is none.
    Slate,
    /// On demand the break is taken out. In a live stream it is left alone.
    Remove,
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Fill => "fill",
            Self::Content => "content",
            Self::Slate => "slate",
            Self::Remove => "remove",
        }
    }
}

/// Every blackout whose conditions all hold hides the programme, whatever the rules say.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BlackoutRule {
    /// Default: its number, such as "blackout 2".
    #[serde(default)]
    pub name: Arc<str>,
    /// A viewer whose fact is unknown is in the blackout.
    #[serde(default)]
    pub viewer: Conditions,
    /// It lasts as long as that cue's segmentation event. With none, it hides the whole stream.
    pub cue: Option<CueCondition>,
    #[serde(default)]
    pub asset: Conditions,
    pub path: Option<Matcher>,
    /// A title or a live stream to play instead: a path below `origin.url`, or a URL. Default: slate or black.
    pub alternate: Option<String>,
    /// Lift it in start-over and catch-up.
    #[serde(default)]
    pub replay: bool,
}

fn is_about(asset: &Conditions, path: &Option<Matcher>, about: &About, unknown: Absent) -> bool {
    let absent = if about.is_asset_known { Absent::IsKnown } else { unknown };
    path.as_ref().is_none_or(|path| path.matches_one(&about.path)) && asset.hold(&about.asset, absent)
}

impl Rule {
    /// `signal` is `None` for what is settled for a whole viewing.
    pub fn holds(&self, viewer: &Facts, about: &About, signal: Option<&Signal>) -> bool {
        let has_cue = |condition: &CueCondition| {
            signal
                .is_some_and(|signal| signal.cue().is_some_and(|cue| condition.holds(cue, signal.duration())))
        };
        self.viewer.hold(viewer, Absent::Fails)
            && is_about(&self.asset, &self.path, about, Absent::Fails)
            && self.cue.as_ref().is_none_or(has_cue)
    }

    /// Its cue condition, if it has no other.
    pub fn only_cue(&self) -> Option<&CueCondition> {
        self.cue.as_ref().filter(|_| self.viewer.is_empty() && self.asset.is_empty() && self.path.is_none())
    }

    pub fn has_overrides(&self) -> bool {
        self.ads.is_some() || self.preroll.is_some() || self.output.is_some() || self.tracking.is_some()
    }
}

impl BlackoutRule {
    /// `None` if it is not for that title. It holds while the catalogue cannot say.
    pub fn order(&self, about: &About) -> Option<Order> {
        if !is_about(&self.asset, &self.path, about, Absent::Holds) {
            return None;
        }
        let terms = Terms {
            name: Some(self.name.clone()),
            viewer: self.viewer.clone(),
            alternate: self.alternate.clone(),
            replay: self.replay,
        };
        Some(Order {
            terms: Arc::new(terms),
            when: self.cue.clone().map(Box::new).map_or(When::Always, When::Cued),
        })
    }
}

/// Gives the URL of an alternate that is not below the origin's.
pub fn check_alternate(alternate: &str) -> Result<Option<HttpUrl>, String> {
    let path = alternate.split_once('?').map_or(alternate, |(path, _)| path);
    if path.contains("://") {
        return HttpUrl::parse(alternate).map(Some);
    }
    crate::channel::check_path(path).map(|()| None).map_err(str::to_owned)
}
