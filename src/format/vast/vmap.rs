//! VMAP 1.0: where a programme's breaks go, and where each gets its ads.

use std::iter::successors;

use serde::{Deserialize, Serialize};

use super::offset::clock_time;
use super::{TimeOffset, Tracking, attribute, flag, text};
use crate::format::time::Time;
use crate::format::xml::Element;

/// An ad server knows a title's length only roughly. A break this far past the end is a post-roll.
const END_TOLERANCE: Time = Time::from_secs(2);

/// Why a break has no time in a programme.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unplaced {
    #[error("its timeOffset is missing or cannot be read")]
    NoOffset,
    #[error("the title ends at {0} s")]
    PastTheEnd(Time),
    #[error("the title has {0} breaks of its own")]
    NoSuchPosition(usize),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vmap {
    pub version: Option<String>,
    /// One for each AdBreak, in document order.
    pub breaks: Vec<AdBreak>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdBreak {
    pub id: Option<String>,
    /// `None` if it is missing or cannot be read.
    pub time_offset: Option<TimeOffset>,
    pub repeat_after: Option<Time>,
    /// Whether `breakType` allows linear ads.
    pub linear: bool,
    pub source: Option<AdSource>,
    /// The events `breakStart`, `breakEnd` and `error`.
    pub tracking: Vec<Tracking>,
}

/// Where ads come from, and what is allowed of them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AdSource {
    pub data: AdData,
    pub allow_multiple_ads: bool,
    /// Whether wrappers are followed.
    pub follow_redirects: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdData {
    /// With its macros unexpanded.
    Url(String),
    Document(String),
}

impl Vmap {
    pub(super) fn read(root: &Element) -> Self {
        Self { version: attribute(root, "version"), breaks: root.all("AdBreak").map(AdBreak::read).collect() }
    }
}

impl AdBreak {
    fn read(element: &Element) -> Self {
        let allows_linear = |types: String| types.split(',').any(|t| t.trim().eq_ignore_ascii_case("linear"));
        Self {
            id: attribute(element, "breakId"),
            time_offset: element.get_loosely("timeOffset").and_then(TimeOffset::parse),
            repeat_after: element.get_loosely("repeatAfter").and_then(clock_time).filter(|&t| t > Time::ZERO),
            linear: attribute(element, "breakType").is_none_or(allows_linear),
            source: element.all("AdSource").find_map(AdSource::read),
            tracking: Tracking::read_all(element),
        }
    }

    /// When the break and its repeats fall in a programme of that `duration`, whose own breaks
    /// start at `opportunities`. All times count from the programme's start.
    pub fn times(
        &self,
        duration: Time,
        opportunities: &[Time],
    ) -> Result<impl Iterator<Item = Time> + use<>, Unplaced> {
        let first = match self.time_offset.ok_or(Unplaced::NoOffset)? {
            TimeOffset::Start => Time::ZERO,
            TimeOffset::End => duration,
            TimeOffset::At(offset) => offset.within(duration),
            TimeOffset::Position(n) => {
                let own = (n as usize).checked_sub(1).and_then(|index| opportunities.get(index));
                *own.ok_or(Unplaced::NoSuchPosition(opportunities.len()))?
            }
        };
        if first > duration + END_TOLERANCE {
            return Err(Unplaced::PastTheEnd(duration));
        }
        let interval = self.repeat_after;
        let repeat = move |&time: &Time| Some(time + interval?).filter(|&next| next < duration);
        Ok(successors(Some(first.min(duration)), repeat))
    }
}

impl AdSource {
    fn read(source: &Element) -> Option<Self> {
        // The VMAP text names the element both ways.
        let embedded = source.child("VASTAdData").or_else(|| source.child("VASTData")).map(|data| {
            let Some(vast) = data.elements().next() else { return data.text() };
            let mut document = String::new();
            vast.write(&mut document);
            document
        });
        Some(Self {
            data: embedded.map(AdData::Document).or_else(|| text(source, "AdTagURI").map(AdData::Url))?,
            allow_multiple_ads: flag(source, "allowMultipleAds").unwrap_or(true),
            follow_redirects: flag(source, "followRedirects").unwrap_or(true),
        })
    }
}

/// A source with no restrictions.
impl From<AdData> for AdSource {
    fn from(data: AdData) -> Self {
        Self { data, allow_multiple_ads: true, follow_redirects: true }
    }
}
