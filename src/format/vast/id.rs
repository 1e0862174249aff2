//! The ids that VAST gives a creative, and the stand-ins that servers write where they have none.

use serde::{Deserialize, Serialize};

use super::{attribute, listed};
use crate::format::xml::Element;

/// In lower case, with only letters and digits.
const PLACEHOLDERS: &str = "unknown unset undefined unavailable unregistered none null nil na nan notset \
    notavailable notapplicable noid empty missing default placeholder dummy sample example test tbd tba todo \
    true false id adid creative creativeid universaladid video linear";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UniversalAdId {
    pub registry: String,
    pub value: String,
}

impl UniversalAdId {
    /// A Creative's first id that is not a placeholder. Before VAST 4 it is in a CreativeExtension.
    pub(super) fn of_creative(creative: &Element) -> Option<Self> {
        let extended = listed(creative, "CreativeExtensions", "CreativeExtension");
        let extended = extended.filter_map(|extension| extension.descendant("UniversalAdId"));
        creative.all("UniversalAdId").chain(extended).find_map(Self::read)
    }

    /// The id in an InLine's Extensions, where some VAST 2 servers put it.
    pub(super) fn of_inline(inline: &Element) -> Option<Self> {
        let extensions = listed(inline, "Extensions", "Extension");
        extensions.filter_map(|extension| extension.descendant("UniversalAdId")).find_map(Self::read)
    }

    fn read(id: &Element) -> Option<Self> {
        let registry = attribute(id, "idRegistry")?;
        if registry.eq_ignore_ascii_case("unknown") {
            return None;
        }
        // VAST 4.0 has the value in an attribute.
        let mut values = attribute(id, "idValue").into_iter().chain([id.text()]);
        // A server may number a creative 12345, but no registry does.
        let is_real = |value: &String| !is_placeholder(value) && !"1234567890".starts_with(value.as_str());
        Some(Self { registry, value: values.find(is_real)? })
    }

    /// Whether it has the form of an Ad-ID code, which is issued to one creative in the world:
    /// 11 letters and digits, and an H or a D for the HD and 3D versions.
    pub fn is_ad_id(&self) -> bool {
        let length = self.value.len();
        self.registry.to_ascii_lowercase().starts_with("ad-id")
            && self.value.bytes().all(|byte| byte.is_ascii_alphanumeric())
            && (length == 11 || (length == 12 && self.value.ends_with(['H', 'D'])))
    }
}

/// Whether an id is one that many creatives carry, such as `0`, `n/a` or a macro left unexpanded.
pub fn is_placeholder(id: &str) -> bool {
    let plain: String = id.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    let is_macro = id.starts_with(['[', '{', '<']) || id.contains("${") || id.contains("%%");
    let is_filled_with = |filler: char| plain.chars().all(|c| c == filler);
    is_macro
        || plain.len() < 2
        || ['0', '9', 'x'].into_iter().any(is_filled_with)
        || PLACEHOLDERS.split(' ').any(|word| word == plain)
}
