//! What a rule may ask about a cue.

use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::Cue;
use crate::format::conditions::Matcher;
use crate::format::scte35::DeliveryRestrictions;
use crate::format::time::Time;

/// What a cue with no restrictions allows (SCTE 35, 10.3.3.1).
const UNRESTRICTED: DeliveryRestrictions = DeliveryRestrictions {
    web_delivery_allowed: true,
    no_regional_blackout: true,
    archive_allowed: true,
    device_restrictions: 3,
};
/// The `tier` of a message that is for everyone.
pub(super) const NO_TIER: u16 = 0xfff;

/// All that is given must hold.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CueCondition {
    /// The segmentation type, such as 0x34.
    #[serde(rename = "type")]
    pub segmentation_type: Option<Matcher>,
    /// "splice_insert" or "time_signal".
    pub command: Option<Matcher>,
    /// Any of the descriptor's UPIDs, as text or else as hex.
    upid: Option<Matcher>,
    tier: Option<Matcher>,
    duration: Option<Bounds>,
    delivery_not_restricted: Option<Matcher>,
    web_delivery_allowed: Option<Matcher>,
    no_regional_blackout: Option<Matcher>,
    archive_allowed: Option<Matcher>,
    device_restrictions: Option<Matcher>,
}

/// Both ends are included. Each is seconds, or a duration such as "1m30s".
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
struct Bounds {
    #[serde(deserialize_with = "length")]
    #[schemars(with = "Option<Value>")]
    min: Option<Time>,
    #[serde(deserialize_with = "length")]
    #[schemars(with = "Option<Value>")]
    max: Option<Time>,
}

fn length<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Time>, D::Error> {
    let parsed = match Value::deserialize(deserializer)? {
        Value::String(text) => Time::parse_human(&text),
        seconds => Time::parse_seconds(&seconds.to_string()),
    };
    parsed.map(Some).map_err(D::Error::custom)
}

impl Bounds {
    fn range(self) -> std::ops::RangeInclusive<Time> {
        self.min.unwrap_or(Time::ZERO)..=self.max.unwrap_or(Time::MAX)
    }
}

impl CueCondition {
    /// `length` is that of the cue's event, if it is known.
    pub fn holds(&self, cue: &Cue, length: Option<Time>) -> bool {
        let described = cue.segmentation.as_ref();
        let restrictions = described.and_then(|described| described.restrictions);
        let allowed = restrictions.unwrap_or(UNRESTRICTED);
        let is = |matcher: &Option<Matcher>, value: &dyn ToString| {
            matcher.as_ref().is_none_or(|matcher| matcher.matches_one(&value.to_string()))
        };
        let has_type = |matcher: &Matcher| {
            let type_id = described.map(|described| described.type_id).or(cue.segmentation_type);
            let spellings = type_id.map(|id| [id.to_string(), format!("{id:#04x}")]);
            matcher.matches(spellings.iter().flatten().map(String::as_str))
        };
        let upids = described.iter().flat_map(|described| &described.upids).map(String::as_str);
        self.upid.as_ref().is_none_or(|matcher| matcher.matches(upids))
            && self.segmentation_type.as_ref().is_none_or(has_type)
            && self
                .duration
                .is_none_or(|bounds| length.is_some_and(|length| bounds.range().contains(&length)))
            && is(&self.command, &cue.command())
            && is(&self.tier, &cue.tier.unwrap_or(NO_TIER))
            && is(&self.delivery_not_restricted, &restrictions.is_none())
            && is(&self.web_delivery_allowed, &allowed.web_delivery_allowed)
            && is(&self.no_regional_blackout, &allowed.no_regional_blackout)
            && is(&self.archive_allowed, &allowed.archive_allowed)
            && is(&self.device_restrictions, &allowed.device_restrictions)
    }

    fn matchers(&self) -> [&Option<Matcher>; 9] {
        [
            &self.segmentation_type,
            &self.command,
            &self.upid,
            &self.tier,
            &self.delivery_not_restricted,
            &self.web_delivery_allowed,
            &self.no_regional_blackout,
            &self.archive_allowed,
            &self.device_restrictions,
        ]
    }

    /// Whether it is sure to hold wherever `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let covers = |(wide, narrow): (&Option<Matcher>, &Option<Matcher>)| {
            wide.as_ref().is_none_or(|wide| narrow.as_ref().is_some_and(|narrow| wide.covers(narrow)))
        };
        let has_lengths = |wide: Bounds| {
            let narrow = other.duration.map(Bounds::range);
            narrow.is_some_and(|narrow| {
                wide.range().contains(narrow.start()) && wide.range().contains(narrow.end())
            })
        };
        self.matchers().into_iter().zip(other.matchers()).all(covers) && self.duration.is_none_or(has_lengths)
    }

    pub fn holds_for_nothing(&self) -> bool {
        self.matchers().into_iter().flatten().any(Matcher::matches_nothing)
            || self.duration.is_some_and(|bounds| bounds.range().is_empty())
    }
}

/// The rules that name only a cue, in order, and whether each leaves its breaks alone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CueRules(pub Vec<(CueCondition, bool)>);

impl CueRules {
    pub const NONE: &Self = &Self(Vec::new());

    pub(super) fn leave_alone(&self, cue: &Cue, length: Option<Time>) -> bool {
        self.0.iter().find(|(condition, _)| condition.holds(cue, length)).is_some_and(|(_, leaves)| *leaves)
    }
}
