//! A Period with no BaseURL: each track names its files in full.
//!
//! video.js joins Representations across Periods only where their resolved BaseURLs are equal.

use std::sync::Arc;

use url::Url;

use super::tokens::{Place, Position};
use crate::format::mpd::{Addressing, Period, Representation};
use crate::format::time::Time;
use crate::format::xml::{Element, Node};
use crate::splice::index_to_list;

const TEMPLATES: [&str; 4] = ["media", "initialization", "index", "bitstreamSwitching"];

/// Where the first BaseURL of each level so far leads, and what they say of availability.
#[derive(Clone)]
struct Base {
    url: Url,
    offset: Time,
    is_always_available: bool,
    is_incomplete: bool,
}

/// `document` is what the Period's own BaseURLs resolve against. Of alternatives, the first is used.
pub(super) fn make_absolute(period: &mut Period, document: &Url) {
    let root =
        Base { url: document.clone(), offset: Time::ZERO, is_always_available: false, is_incomplete: false };
    let base = root.below(&std::mem::take(&mut period.base_urls));
    for set in &mut period.sets {
        let base = base.below(&set.element.take(|e| e.name == "BaseURL"));
        for track in &mut set.representations {
            let base = base.below(&track.element.take(|e| e.name == "BaseURL"));
            index_to_list(track);
            match track.segments.addressing {
                Addressing::Template | Addressing::List => base.fold_into(track),
                // One file, with no index at hand, can be named in no other way.
                Addressing::Base | Addressing::File => set_base_url(track, base.url.as_str()),
            }
        }
    }
}

/// Gives the track this BaseURL and no other.
pub(super) fn set_base_url(track: &mut Representation, url: &str) {
    let element = &mut track.element;
    element.take(|e| e.name == "BaseURL");
    let is_later = |node: &Node| matches!(node, Node::Element(e) if e.name == "SubRepresentation");
    let at = element.children.iter().position(is_later).unwrap_or(element.children.len());
    element.children.insert(at, Node::Element(Element::new("BaseURL").with_text(url)));
}

/// Writes the track's id and bandwidth into its templates, so that it can be given others.
pub(super) fn fill_in_names(track: &mut Representation) {
    for name in TEMPLATES {
        let Some(template) = track.segments.element.get(name) else { continue };
        let mut filled = String::new();
        for (index, part) in template.split('$').enumerate() {
            if index % 2 == 0 {
                filled.push_str(part);
            } else if part.starts_with("RepresentationID") || part.starts_with("Bandwidth") {
                filled.push_str(&track.expand(&format!("${part}$"), None).replace('$', "$$"));
            } else {
                filled.extend(["$", part, "$"]);
            }
        }
        track.segments.element.set(name, filled);
    }
}

impl Base {
    fn below(&self, alternatives: &[Element]) -> Self {
        let Some(element) = alternatives.first() else { return self.clone() };
        let offset = element.get("availabilityTimeOffset").unwrap_or_default();
        Self {
            url: self.url.join(&element.text()).unwrap_or_else(|_| self.url.clone()),
            offset: self.offset + Time::parse_seconds(offset).unwrap_or_default(),
            is_always_available: self.is_always_available || offset == "INF",
            is_incomplete: self.is_incomplete || element.get("availabilityTimeComplete") == Some("false"),
        }
    }

    fn fold_into(&self, track: &mut Representation) {
        // An id may itself be a path, and must be in place before the URL is resolved.
        if track.id().contains(['/', ':']) {
            fill_in_names(track);
        }
        let segments = &mut track.segments;
        let in_template = Url::parse(&as_template(self.url.as_str())).unwrap_or_else(|_| self.url.clone());
        for (name, value) in &mut segments.element.attributes {
            if TEMPLATES.contains(&name.as_str()) {
                *value = resolve(&in_template, value).into();
            }
        }
        for child in segments.element.elements_mut() {
            if matches!(child.name.as_str(), "Initialization" | "RepresentationIndex" | "BitstreamSwitching")
            {
                child.set("sourceURL", resolve(&self.url, child.get("sourceURL").unwrap_or_default()));
            }
        }
        for url in Arc::make_mut(&mut segments.list) {
            url.set("media", resolve(&self.url, url.get("media").unwrap_or_default()));
            if let Some(index) = url.get("index") {
                url.set("index", resolve(&self.url, index));
            }
        }
        let info = &mut segments.element;
        if self.is_always_available {
            info.set("availabilityTimeOffset", "INF");
        } else if self.offset > Time::ZERO
            && let Ok(own) = Time::parse_seconds(info.get("availabilityTimeOffset").unwrap_or("0"))
        {
            info.set("availabilityTimeOffset", own + self.offset);
        }
        if self.is_incomplete {
            info.set("availabilityTimeComplete", false);
        }
    }
}

/// An absolute reference stays exactly as it is written, since it may be signed.
fn resolve(base: &Url, reference: &str) -> String {
    let starts_on_proxy =
        Place::find(reference).is_some_and(|(_, place)| place.position == Position::TextFolder);
    match base.join(reference) {
        Ok(url) if !starts_on_proxy && Url::parse(reference).is_err() => url.into(),
        _ => reference.to_owned(),
    }
}

/// A URL as the start of a template, in which `$` is written twice, also in a viewer's token.
fn as_template(mut url: &str) -> String {
    let mut template = String::new();
    while let Some((found, place)) = Place::find(url) {
        template.extend([&url[..found.start], &Place { in_template: true, ..place }.mark()]);
        url = &url[found.end..];
    }
    (template + url).replace('$', "$$")
}
