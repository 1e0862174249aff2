//! An ad with its wrappers folded in: all that is needed to play it and report on it.

use serde::{Deserialize, Serialize};
use url::Url;

use crate::format::reason::Reason;
use crate::format::time::Time;
use crate::format::vast::{self, MediaFile, Offset, Tracking, UniversalAdId, Verification};
use crate::platform::fetch::redact;

/// An ad is stored with each session's decision, and each of its URLs may become a request.
const MAX_URLS: usize = 256;
const MAX_ERROR_URLS: usize = 32;
const MAX_CATEGORIES: usize = 16;
const MAX_VERIFICATIONS: usize = 16;
const MAX_BYTES_PER_LIST: usize = 128 << 10;
const MAX_LABEL_CHARS: usize = 256;

/// Tracking, error and click URLs keep their macros until they are fired.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ad {
    /// `Ad@id` of the InLine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub creative_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serving_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub system: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub universal_ad_id: Option<UniversalAdId>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub categories: Vec<String>,
    /// As VAST states it. The media may differ.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duration: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub skip_offset: Option<Offset>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub click_through: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub verifications: Vec<Verification>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub errors: Vec<String>,
    /// Impressions first, as the event `impression`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tracking: Vec<Tracking>,
    /// An MPD on offer. An ad from VAST has this, `source` or both.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dash: Option<Url>,
    /// The best file or HLS playlist to transcode.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Url>,
    /// Those to try in turn if `source` fails.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub other_sources: Vec<Url>,
    /// The scheme, host and port of the server that gave the InLine, and so its ids.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server: Option<String>,
    /// What plays in its place if it cannot: the next step of its waterfall.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub fallback: Vec<Ad>,
    /// In a decision: this is a later Period of the ad before it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub continues: bool,
}

impl Ad {
    /// `wrappers` run from the outermost in, and `base` is the URL of the InLine's document.
    pub(super) fn new(inline: &vast::Ad, wrappers: &[&vast::Ad], base: Option<&Url>) -> Result<Self, Reason> {
        let linear = inline.linear().ok_or(Reason::NotLinear)?;
        let locate = |file: &MediaFile| Url::parse(&absolute(&file.url, base)).ok();
        let mut sources = linear.sources().into_iter().filter_map(locate);
        let (dash, source) = (linear.dash().and_then(locate), sources.next());
        if dash.is_none() && source.is_none() {
            return Err(Reason::NoMediaFile);
        }
        let chain = || wrappers.iter().copied().chain([inline]);
        let linears = || wrappers.iter().flat_map(|wrapper| &wrapper.linears).chain([linear]);
        let impressions =
            chain().flat_map(|ad| &ad.impressions).map(|url| Tracking::new("impression", url.clone()));
        let tracking = impressions.chain(linears().flat_map(|linear| &linear.tracking).cloned());
        let tracking = tracking.map(|tracking| Tracking { url: with_scheme(tracking.url), ..tracking });
        let verifications = chain().flat_map(|ad| &ad.verifications).cloned();
        let click_through = linears().rev().filter_map(|linear| linear.click_through.clone());
        Ok(Self {
            id: inline.id.as_deref().map(label),
            creative_id: linear.creative_id.as_deref().map(label),
            serving_id: inline.serving_id.as_deref().map(label),
            title: inline.title.as_deref().map(label),
            system: inline.system.as_deref().map(label),
            universal_ad_id: bounded(linear.universal_ad_id.iter().cloned(), 1).pop(),
            categories: inline.categories.iter().take(MAX_CATEGORIES).map(|code| label(code)).collect(),
            duration: linear.duration,
            skip_offset: linear.skip_offset,
            click_through: bounded(click_through.map(with_scheme), 1).pop(),
            verifications: bounded(verifications, MAX_VERIFICATIONS),
            errors: error_urls(chain().flat_map(|ad| &ad.errors)),
            tracking: bounded(tracking, MAX_URLS),
            dash,
            source,
            other_sources: bounded(sources, usize::MAX),
            server: base.map(|url| url.origin().ascii_serialization()),
            fallback: Vec::new(),
            continues: false,
        })
    }

    /// What a skip names it by: its id, or else its media's URL.
    pub fn label(&self) -> String {
        let media = self.dash.as_ref().or(self.source.as_ref());
        self.id.clone().or_else(|| media.map(redact)).unwrap_or_default()
    }

    /// Whether VAST described it. An ad from the rules or the API is little more than a URL.
    pub fn is_from_vast(&self) -> bool {
        self.server.is_some() || self.system.is_some() || self.duration.is_some()
    }

    /// Whether any of its beacons falls due as it plays.
    pub fn has_beacons(&self) -> bool {
        self.tracking.iter().any(|tracking| tracking.due(Time::from_secs(3600)).is_some())
    }

    /// The ad as a decision keeps it, without what served only to choose it: once for each of its
    /// Periods, which have those lengths, with the beacons that fall in that Period.
    pub fn as_played(&self, periods: &[Time]) -> Vec<Self> {
        let played = Self { other_sources: Vec::new(), server: None, fallback: Vec::new(), ..self.clone() };
        if periods.len() == 1 {
            return vec![played];
        }
        let whole = periods.iter().fold(Time::ZERO, |total, &length| total + length);
        let mut parts = Vec::new();
        let mut start = Time::ZERO;
        for &length in periods {
            let (is_first, end) = (parts.is_empty(), start + length);
            let mut part = Self { tracking: Vec::new(), continues: !is_first, ..played.clone() };
            for tracking in &self.tracking {
                match tracking.due(whole) {
                    Some(time) if start <= time && (time < end || end == whole) => {
                        part.tracking
                            .push(Tracking { offset: Some(Offset::Time(time - start)), ..tracking.clone() });
                    }
                    None if is_first => part.tracking.push(tracking.clone()),
                    _ => {}
                }
            }
            if !is_first {
                // What the viewer may do to the ad is told once.
                part.click_through = None;
                part.errors.clear();
                part.verifications.clear();
            }
            part.skip_offset = self.skip_offset.map(|offset| Offset::Time(offset.within(whole)));
            parts.push(part);
            start = end;
        }
        parts
    }
}

pub(super) fn error_urls<'a>(urls: impl Iterator<Item = &'a String>) -> Vec<String> {
    bounded(urls.cloned().map(with_scheme), MAX_ERROR_URLS)
}

pub(super) fn label(text: &str) -> String {
    text.chars().take(MAX_LABEL_CHARS).collect()
}

/// Resolves a reference against its document's URL.
pub(super) fn absolute(reference: &str, base: Option<&Url>) -> String {
    base.and_then(|base| base.join(reference).ok())
        .map_or_else(|| with_scheme(reference.to_owned()), Url::into)
}

/// Tags written for web pages leave out the scheme, to take the page's.
fn with_scheme(url: String) -> String {
    if url.starts_with("//") { format!("https:{url}") } else { url }
}

/// The first `count` items, or as many as fit in the bytes allowed when stored.
fn bounded<T: Serialize>(items: impl Iterator<Item = T>, count: usize) -> Vec<T> {
    let mut bytes = 0;
    let fits = |item: &T| {
        bytes += serde_json::to_vec(item).map_or(0, |stored| stored.len());
        bytes <= MAX_BYTES_PER_LIST
    };
    items.take(count).take_while(fits).collect()
}
