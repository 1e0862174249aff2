//! Brings the ways an MPD can be spelled to one, before anything reads it.

use std::collections::{BTreeSet, HashMap};

use compact_str::CompactString;
use url::Url;

use super::{NAMESPACE, base_url};
use crate::format::time::{Time, parse_date_time};
use crate::format::xml::{self, Element};

const KNOWN_PREFIXES: [(&str, &str); 8] = [
    ("cenc", "urn:mpeg:cenc:2013"),
    ("dashif", "https://dashif.org/CPS"),
    ("dvb", "urn:dvb:dash:dash-extensions:2014-1"),
    ("mspr", "urn:microsoft:playready"),
    ("scte35", "http://www.scte.org/schemas/35/2016"),
    ("up", "urn:mpeg:dash:schema:urlparam:2014"),
    ("xlink", "http://www.w3.org/1999/xlink"),
    ("xsi", "http://www.w3.org/2001/XMLSchema-instance"),
];

/// Leaves DASH elements unprefixed (ExoPlayer compares names literally), every prefix declared,
/// numbers and times clean, and references to other documents absolute. The DASH namespace keeps
/// the origin's spelling, or its absence: its players already bear that.
pub(super) fn normalize(root: &mut Element, url: &Url) {
    let declaration =
        root.name.split_once(':').map_or("xmlns".into(), |(prefix, _)| format!("xmlns:{prefix}"));
    let root_prefix: Option<CompactString> = root.name.split_once(':').map(|(prefix, _)| prefix.into());
    let own = root.get(&declaration).unwrap_or(if root_prefix.is_some() { NAMESPACE } else { "" }).into();
    let mut walk = Walk { url, own, root_prefix, scope: HashMap::new(), undeclared: BTreeSet::new() };
    root.remove("xmlns");
    walk.visit(root, true);
    if !walk.own.is_empty() {
        root.attributes.insert(0, ("xmlns".into(), walk.own));
    }
    for prefix in walk.undeclared {
        let known = KNOWN_PREFIXES.iter().find(|known| known.0 == prefix).map(|known| known.1.to_owned());
        let name = known.unwrap_or_else(|| format!("urn:dashsplice:undeclared:{prefix}"));
        root.attributes.push((format!("xmlns:{prefix}").into(), name.into()));
    }
}

struct Walk<'a> {
    url: &'a Url,
    /// The namespace that the root element was in.
    own: CompactString,
    root_prefix: Option<CompactString>,
    /// For each prefix, whether each declaration in scope names DASH, innermost last.
    scope: HashMap<CompactString, Vec<bool>>,
    undeclared: BTreeSet<CompactString>,
}

impl Walk<'_> {
    fn is_dash(&self, namespace: &str) -> bool {
        namespace == self.own || namespace.trim().eq_ignore_ascii_case(NAMESPACE)
    }

    fn visit(&mut self, element: &mut Element, mut default_is_dash: bool) {
        let mut declared = Vec::new();
        for (name, value) in &mut element.attributes {
            if name == "xmlns" {
                default_is_dash = self.is_dash(value);
            } else if let Some(prefix) = name.strip_prefix("xmlns:") {
                let is_dash = self.is_dash(value);
                self.scope.entry(prefix.into()).or_default().push(is_dash);
                declared.push(CompactString::from(prefix));
            }
        }
        let is_dash = match element.name.split_once(':') {
            None => default_is_dash,
            Some((prefix, _)) => self.names_dash(prefix),
        };
        if is_dash && element.name.contains(':') {
            element.name = element.local_name().into();
            if !std::mem::replace(&mut default_is_dash, true) {
                element.set("xmlns", &self.own);
            }
        }
        for (name, _) in &element.attributes {
            if let Some((prefix, _)) =
                name.split_once(':').filter(|(prefix, _)| !["xmlns", "xml"].contains(prefix))
                && self.names_dash(prefix)
                && self.scope.get(prefix).is_none_or(Vec::is_empty)
            {
                self.undeclared.insert(prefix.into());
            }
        }
        if is_dash {
            clean_attributes(element);
            make_absolute(element, self.url);
        }
        element.elements_mut().for_each(|child| self.visit(child, default_is_dash));
        for prefix in declared {
            self.scope.get_mut(&prefix).and_then(Vec::pop);
        }
    }

    /// Also notes a prefix that nothing declares.
    fn names_dash(&mut self, prefix: &str) -> bool {
        match self.scope.get(prefix).and_then(|declarations| declarations.last()) {
            Some(&is_dash) => is_dash,
            None if self.root_prefix.as_deref() == Some(prefix) => true,
            None => {
                self.undeclared.insert(prefix.into());
                false
            }
        }
    }
}

fn clean_attributes(element: &mut Element) {
    let (on_root, on_period) = (element.name == "MPD", element.name == "Period");
    let has_numeric_id = element.name == "AdaptationSet" || element.name == "Event";
    for (name, value) in &mut element.attributes {
        let is_duration = match name.as_str() {
            "start" | "duration" => on_period,
            "mediaPresentationDuration"
            | "minimumUpdatePeriod"
            | "minBufferTime"
            | "timeShiftBufferDepth" => true,
            "suggestedPresentationDelay" | "maxSegmentDuration" | "maxSubsegmentDuration" => true,
            _ => false,
        };
        let is_instant = on_root
            && matches!(name.as_str(), "availabilityStartTime" | "availabilityEndTime" | "publishTime");
        let is_token = is_number(name) || (on_root && name == "type") || (has_numeric_id && name == "id");
        if is_instant {
            *value = instant(value);
        } else if (is_duration || is_token) && !value.bytes().all(|b| b.is_ascii_graphic()) {
            *value = xml::token(value).into();
        }
        if is_duration && let Ok(duration) = Time::parse_xs(value) {
            *value = duration.to_xs().into();
        }
    }
}

fn is_number(name: &str) -> bool {
    matches!(name, "t" | "d" | "r" | "n" | "k" | "timescale" | "duration" | "startNumber" | "endNumber")
        || matches!(name, "presentationTimeOffset" | "presentationTime" | "presentationDuration" | "eptDelta")
        || matches!(
            name,
            "bandwidth" | "width" | "height" | "maxWidth" | "maxHeight" | "minWidth" | "minHeight"
        )
        || matches!(name, "frameRate" | "maxFrameRate" | "startWithSAP" | "availabilityTimeOffset")
        || matches!(name, "indexRange" | "mediaRange" | "range" | "minBandwidth" | "maxBandwidth" | "group")
}

/// Browsers read a time with no zone as local, so it gets one.
fn instant(text: &str) -> CompactString {
    let mut clean =
        CompactString::from(xml::token(&text.trim().replacen(' ', "T", usize::from(!text.contains('T')))));
    if clean.contains('T')
        && clean.parse::<jiff::Timestamp>().is_err()
        && parse_date_time(&format!("{clean}Z")).is_ok()
    {
        clean.push('Z');
    }
    clean
}

/// The player would resolve these against the proxy's URL.
fn make_absolute(element: &mut Element, url: &Url) {
    let absolute = |list: &str| -> String {
        list.split_whitespace().map(|reference| base_url::join(url, reference)).collect::<Vec<_>>().join(" ")
    };
    for (name, value) in &mut element.attributes {
        if name.ends_with(":href") {
            *value = base_url::join(url, value.trim()).into();
        }
    }
    let scheme = element.get("schemeIdUri").unwrap_or_default();
    let names_urls = ["utc:http-", "mpd-chaining:", "fallback:"]
        .iter()
        .any(|kind| scheme.strip_prefix("urn:mpeg:dash:").is_some_and(|rest| rest.starts_with(kind)));
    if let Some(value) = element.get("value").filter(|_| names_urls) {
        element.set("value", absolute(value));
    } else if element.name == "ContentSteering" {
        *element = element.shell().with_text(absolute(&element.text()));
    }
}
