//! How a Period is stored: its types as they are, and their elements as XML text.
//!
//! A tree of JSON objects would nest deeper than a JSON reader allows.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::format::xml::{self, Element};

impl Serialize for Element {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // A lone file has no segment information, which is an element with no name.
        if self.name.is_empty() { serializer.serialize_str("") } else { serializer.collect_str(self) }
    }
}

impl<'de> Deserialize<'de> for Element {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        if text.is_empty() {
            Ok(Self::default())
        } else {
            xml::parse(text.as_bytes()).map_err(D::Error::custom)
        }
    }
}
