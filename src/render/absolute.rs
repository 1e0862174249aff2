//! A Period with no BaseURL: each track names its files in full.
//!
//! video.js joins Representations across Periods only where their resolved BaseURLs are equal.

use url::Url;

use super::tokens::{Place, Position};
use crate::format::mpd::{Addressing, Period, Representation, UrlKind};
use crate::format::time::Time;
use crate::format::xml::Element;

/// Where the first BaseURL of each level so far leads, and what they say of availability.
#[derive(Clone)]
struct Resolved {
    url: Url,
    offset: Time,
    is_always_available: bool,
    is_incomplete: bool,
}

/// `document` is what the Period's own BaseURLs resolve against. Of alternatives, the first is used.
pub(super) fn make_absolute(period: &mut Period, document: &Url) {
    let root = Resolved {
        url: document.clone(),
        offset: Time::ZERO,
        is_always_available: false,
        is_incomplete: false,
    };
    let level = |base_urls: &mut Vec<Element>, above: &Resolved| above.below(&std::mem::take(base_urls));
    period.walk_urls(&root, level, |track, base| {
        track.index_to_list();
        match track.segments.addressing {
            Addressing::Template | Addressing::List => base.fold_into(track),
            // One file, with no index at hand, can be named in no other way.
            Addressing::Base | Addressing::File => track.set_base_url(base.url.as_str()),
        }
    });
}

impl Resolved {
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
            track.fill_in_names();
        }
        let segments = &mut track.segments;
        let in_template = Url::parse(&as_template(self.url.as_str())).unwrap_or_else(|_| self.url.clone());
        segments.rewrite_urls(|url, kind| {
            resolve(if kind == UrlKind::Template { &in_template } else { &self.url }, url)
        });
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
