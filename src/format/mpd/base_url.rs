//! BaseURL resolution, keeping alternatives (ISO/IEC 23009-1, 5.6).

use url::Url;

use crate::format::time::Time;
use crate::format::xml::Element;

/// Alternatives multiply from level to level.
const MAX_ALTERNATIVES: usize = 32;

/// An absolute reference stays exactly as it is written, since it may be signed.
pub(super) fn join(base: &Url, reference: &str) -> String {
    match Url::parse(reference) {
        Ok(_) => reference.to_owned(),
        Err(_) => base.join(reference).map_or_else(|_| reference.to_owned(), String::from),
    }
}

/// The folder that the document is in. A password in the origin's URL is not for players.
pub(super) fn of_document(url: &Url) -> Element {
    let mut folder = url.join(".").unwrap_or_else(|_| url.clone());
    let _ = (folder.set_username(""), folder.set_password(None));
    Element::new("BaseURL").with_text(folder)
}

/// One level's BaseURLs, each made absolute against each of its parent's.
pub(super) fn resolve(parents: &[Element], children: Vec<Element>) -> Vec<Element> {
    if children.is_empty() {
        return parents.to_vec();
    }
    let mut resolved = Vec::new();
    for child in children.iter().take(MAX_ALTERNATIVES) {
        let reference = child.text();
        let is_absolute = Url::parse(&reference).is_ok();
        for parent in parents.iter().take(if is_absolute { 1 } else { MAX_ALTERNATIVES - resolved.len() }) {
            let mut element = if is_absolute { child.shell() } else { inherit(parent, child) };
            add_offsets(&mut element, parent, child, is_absolute);
            let text = Url::parse(&parent.text()).map_or(reference.clone(), |base| join(&base, &reference));
            resolved.push(element.with_text(text));
        }
        resolved.truncate(MAX_ALTERNATIVES);
    }
    resolved
}

fn inherit(parent: &Element, child: &Element) -> Element {
    child.attributes.iter().fold(parent.shell(), |element, (name, value)| element.with(name, value))
}

/// `@availabilityTimeOffset` adds up across levels.
fn add_offsets(element: &mut Element, parent: &Element, child: &Element, is_absolute: bool) {
    if !is_absolute && let (Some(outer), Some(inner)) = (offset(parent), offset(child)) {
        element.set("availabilityTimeOffset", outer + inner);
    }
}

/// A finite `@availabilityTimeOffset`.
pub(super) fn offset(element: &Element) -> Option<Time> {
    Time::parse_seconds(element.get("availabilityTimeOffset")?).ok()
}

/// Where one level's first BaseURL leads, and the availability offset gathered on the way.
#[derive(Clone)]
pub(super) struct Base {
    pub url: Url,
    pub offset: Time,
}

impl Base {
    pub fn below(&self, first: Option<&Element>) -> Self {
        let Some(element) = first else { return self.clone() };
        Self {
            url: self.url.join(&element.text()).unwrap_or_else(|_| self.url.clone()),
            offset: self.offset + offset(element).unwrap_or_default(),
        }
    }
}
