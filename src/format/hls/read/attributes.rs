//! An attribute list (RFC 8216bis, 4.2).

use std::collections::BTreeMap;
use std::str::FromStr;

/// Values are without their quotation marks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(BTreeMap<String, String>);

impl Attributes {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub(super) fn with(mut self, name: &str, value: &str) -> Self {
        self.0.insert(name.into(), value.into());
        self
    }

    /// The first attribute to which the two give different values.
    pub fn conflict(&self, other: &Self) -> Option<&str> {
        let differs = |(name, value): &(&str, &str)| other.get(name).is_some_and(|theirs| theirs != *value);
        self.iter().find(differs).map(|(name, _)| name)
    }

    pub(super) fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }
}

impl FromStr for Attributes {
    type Err = String;

    fn from_str(mut rest: &str) -> Result<Self, String> {
        let mut attributes = BTreeMap::new();
        loop {
            let is_in_name = |c: char| matches!(c, 'A'..='Z' | '0'..='9' | '-');
            let (name, after) = rest
                .split_once('=')
                .filter(|(name, _)| !name.is_empty() && name.chars().all(is_in_name))
                .ok_or("an attribute does not begin with NAME=")?;
            let (value, after) = match after.strip_prefix('"') {
                Some(quoted) => {
                    quoted.split_once('"').ok_or_else(|| format!("{name} has no closing quote"))?
                }
                None => match after.split_at(after.find([',', '"', ' ', '\t']).unwrap_or(after.len())) {
                    ("", _) => return Err(format!("{name} has no value")),
                    parts => parts,
                },
            };
            if attributes.insert(name.to_owned(), value.to_owned()).is_some() {
                return Err(format!("{name} is stated twice"));
            }
            if after.is_empty() {
                return Ok(Self(attributes));
            }
            rest = after.strip_prefix(',').ok_or_else(|| format!("no comma follows the value of {name}"))?;
        }
    }
}
