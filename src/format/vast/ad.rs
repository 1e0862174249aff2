//! The Ad element: an InLine or a Wrapper.

use serde::{Deserialize, Serialize};

use super::id::UniversalAdId;
use super::{Linear, Tracking, attribute, flag, listed, number, text, url, urls};
use crate::format::xml::Element;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ad {
    pub id: Option<String>,
    /// The place in the pod. An ad with none is stand-alone.
    pub sequence: Option<u32>,
    /// The place in a waterfall, from 0: Google Ad Manager's list of ads to try in turn for one slot.
    pub fallback_index: Option<u32>,
    pub system: Option<String>,
    pub title: Option<String>,
    pub serving_id: Option<String>,
    /// Each `Category` code, in lower case.
    pub categories: Vec<String>,
    pub impressions: Vec<String>,
    pub errors: Vec<String>,
    pub verifications: Vec<Verification>,
    /// The linear creatives. Those of a Wrapper hold only tracking.
    pub linears: Vec<Linear>,
    /// `None` for an InLine.
    pub wrapper: Option<Wrapper>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wrapper {
    pub ad_tag_uri: Option<String>,
    pub follow_additional_wrappers: bool,
    pub allow_multiple_ads: bool,
    /// With no value, VAST leaves the choice to the player.
    pub fallback_on_no_ad: Option<bool>,
}

/// What a player needs to run a measurement vendor's code.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Verification {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vendor: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resources: Vec<Resource>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parameters: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tracking: Vec<Tracking>,
}

/// A JavaScriptResource, or an ExecutableResource.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Resource {
    pub url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_framework: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub browser_optional: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub executable: bool,
}

impl Ad {
    pub(super) fn read(ad: &Element, before_4: bool) -> impl Iterator<Item = Self> {
        ad.elements().filter(|body| body.is("InLine") || body.is("Wrapper")).map(move |body| Self {
            id: attribute(ad, "id"),
            sequence: number(ad, "sequence"),
            fallback_index: fallback_index(body),
            system: text(body, "AdSystem"),
            title: text(body, "AdTitle"),
            serving_id: text(body, "AdServingId"),
            categories: body
                .all("Category")
                .map(|code| code.text().to_lowercase())
                .filter(|code| !code.is_empty())
                .collect(),
            impressions: urls(body, "Impression"),
            errors: urls(body, "Error"),
            // Before 4.1, AdVerifications is carried in an Extension.
            verifications: std::iter::once(body)
                .chain(listed(body, "Extensions", "Extension"))
                .flat_map(|parent| listed(parent, "AdVerifications", "Verification"))
                .map(Verification::read)
                .collect(),
            linears: linears(body),
            wrapper: body.is("Wrapper").then(|| Wrapper::read(body, before_4)),
        })
    }

    /// The linear creative to play: the first that has media.
    pub fn linear(&self) -> Option<&Linear> {
        self.linears.iter().find(|linear| !linear.media_files.is_empty()).or(self.linears.first())
    }
}

fn linears(body: &Element) -> Vec<Linear> {
    let mut linears: Vec<Linear> = listed(body, "Creatives", "Creative").filter_map(Linear::read).collect();
    if let [only] = &mut linears[..]
        && only.universal_ad_id.is_none()
    {
        only.universal_ad_id = UniversalAdId::of_inline(body);
    }
    linears
}

/// A waterfall with no indexes is in document order, which one index for all of it keeps.
fn fallback_index(body: &Element) -> Option<u32> {
    let is_waterfall = |extension: &&Element| {
        attribute(extension, "type").is_some_and(|kind| kind.eq_ignore_ascii_case("waterfall"))
    };
    let extension = listed(body, "Extensions", "Extension").find(is_waterfall)?;
    Some(number(extension, "fallback_index").unwrap_or(u32::MAX))
}

impl Wrapper {
    fn read(wrapper: &Element, before_4: bool) -> Self {
        // Some servers still write VAST 1.0's VASTAdTagURL, with or without its URL child.
        let legacy = || wrapper.child("VASTAdTagURL").and_then(|tag| url(tag.child("URL").unwrap_or(tag)));
        Self {
            ad_tag_uri: text(wrapper, "VASTAdTagURI").or_else(legacy),
            follow_additional_wrappers: flag(wrapper, "followAdditionalWrappers").unwrap_or(true),
            // The default of false came with VAST 4. Older wrappers lead to pods without saying so.
            allow_multiple_ads: flag(wrapper, "allowMultipleAds").unwrap_or(before_4),
            fallback_on_no_ad: flag(wrapper, "fallbackOnNoAd"),
        }
    }
}

impl Verification {
    fn read(verification: &Element) -> Self {
        let resource = |element: &Element| {
            let executable = element.is("ExecutableResource");
            Some(Resource {
                url: url(element).filter(|_| executable || element.is("JavaScriptResource"))?,
                api_framework: attribute(element, "apiFramework"),
                browser_optional: flag(element, "browserOptional").unwrap_or(false),
                executable,
            })
        };
        Self {
            vendor: attribute(verification, "vendor"),
            resources: verification.elements().filter_map(resource).collect(),
            parameters: text(verification, "VerificationParameters"),
            tracking: Tracking::read_all(verification),
        }
    }
}
