//! VAST 2.0 to 4.3 and VMAP 1.0, read as ad servers write them.
//!
//! Only a document that is not one of these is an error. A bad value costs that value.

mod ad;
mod body;
mod id;
mod linear;
mod macros;
mod offset;
mod report;
mod vmap;

use crate::format::xml::{self, Element, XmlError};

pub use ad::{Ad, Verification, Wrapper};
pub use body::BodyTemplate;
pub use id::{UniversalAdId, is_placeholder};
pub use linear::{Linear, MediaFile, Tracking};
pub use macros::{CONTENT_PATH, UrlError, expand, macro_names};
pub use offset::{Offset, TimeOffset};
pub use vmap::{AdBreak, AdData, AdSource, Vmap};

/// The largest document that is read, in bytes.
pub const MAX_SIZE: usize = 2 << 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum VastError {
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error("the document is larger than the limit of {MAX_SIZE} bytes")]
    TooLarge,
    #[error("it is VAST 1.0, and only 2.0 and later are read")]
    Version,
    #[error("the root element is <{0:.60}>, not <VAST> or <VMAP>")]
    Root(String),
}

impl VastError {
    /// The VAST error code.
    pub fn code(&self) -> u16 {
        match self {
            Self::Xml(_) | Self::TooLarge => 100,
            Self::Root(_) => 101,
            Self::Version => 102,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Document {
    Vast(Vast),
    Vmap(Vmap),
}

impl Document {
    pub fn parse(bytes: &[u8]) -> Result<Self, VastError> {
        if bytes.len() > MAX_SIZE {
            return Err(VastError::TooLarge);
        }
        Self::read(&xml::parse(bytes)?)
    }

    pub fn read(root: &Element) -> Result<Self, VastError> {
        if root.is("VAST") {
            Ok(Self::Vast(Vast::read(root)))
        } else if root.is("VMAP") {
            Ok(Self::Vmap(Vmap::read(root)))
        } else if root.is("VideoAdServingTemplate") {
            Err(VastError::Version)
        } else {
            Err(VastError::Root(root.local_name().to_owned()))
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vast {
    pub version: Option<String>,
    /// One for each InLine or Wrapper, in document order.
    pub ads: Vec<Ad>,
    /// To be fired with code 303 when there is no ad.
    pub errors: Vec<String>,
}

impl Vast {
    fn read(root: &Element) -> Self {
        let version = attribute(root, "version");
        let before_4 = version.as_ref().is_some_and(|version| version.starts_with(['2', '3']));
        let ads = root.all("Ad").flat_map(|ad| Ad::read(ad, before_4)).collect();
        Self { version, ads, errors: urls(root, "Error") }
    }
}

/// An attribute that is there and not blank.
fn attribute(element: &Element, name: &str) -> Option<String> {
    element.get_loosely(name).map(str::trim).filter(|value| !value.is_empty()).map(str::to_owned)
}

fn number(element: &Element, name: &str) -> Option<u32> {
    xml::token(element.get_loosely(name)?).parse().ok()
}

/// An `xs:boolean` attribute.
fn flag(element: &Element, name: &str) -> Option<bool> {
    match xml::token(element.get_loosely(name)?).to_ascii_lowercase().as_str() {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}

/// The text of a child that is there and not blank.
fn text(parent: &Element, name: &str) -> Option<String> {
    parent.all(name).map(Element::text).find(|text| !text.is_empty())
}

/// An element's text as a URL. `about:blank` fills a required element that has none to give.
fn url(element: &Element) -> Option<String> {
    Some(element.text()).filter(|url| !url.is_empty() && !url.eq_ignore_ascii_case("about:blank"))
}

fn urls(parent: &Element, name: &str) -> Vec<String> {
    parent.all(name).filter_map(url).collect()
}

/// The `item` elements in each `list` child.
fn listed<'a>(parent: &'a Element, list: &'a str, item: &'a str) -> impl Iterator<Item = &'a Element> {
    parent.all(list).flat_map(move |list| list.all(item))
}

#[cfg(test)]
mod tests;
