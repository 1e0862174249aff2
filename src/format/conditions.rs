//! Conditions on named values. Rules, blackouts, `ads.choice` and pushes all match by these.

use std::borrow::Cow;
use std::collections::BTreeMap;

use compact_str::CompactString;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::openapi::schema::{ArrayBuilder, ObjectBuilder, OneOfBuilder, SchemaType, Type};

const EXPECTED: &str = "expected a value, a list of values, or { not = … }";

/// What is known of a viewer or a title. A name can have several values, and `None` is no value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Facts(Box<[(CompactString, Option<CompactString>)]>);

impl Facts {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the name was looked up, even if it had no value.
    pub fn has_name(&self, name: &str) -> bool {
        self.0.iter().any(|(own, _)| own == name)
    }

    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> + Clone {
        self.iter().filter(move |(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
        self.0.iter().filter_map(|(name, value)| Some((name.as_str(), value.as_deref()?)))
    }

    /// Each name that has a value, with commas between its values.
    pub fn joined(&self) -> BTreeMap<&str, String> {
        self.iter().map(|(name, _)| (name, self.values(name).collect::<Vec<_>>().join(","))).collect()
    }
}

impl<N: Into<CompactString>, V: Into<CompactString>> FromIterator<(N, Option<V>)> for Facts {
    fn from_iter<I: IntoIterator<Item = (N, Option<V>)>>(pairs: I) -> Self {
        Self(pairs.into_iter().map(|(name, value)| (name.into(), value.map(Into::into))).collect())
    }
}

/// A JSON scalar as text, or each scalar of a list.
pub fn texts(value: &Value) -> Vec<String> {
    match value {
        Value::String(text) => vec![text.clone()],
        Value::Number(_) | Value::Bool(_) => vec![value.to_string()],
        Value::Array(items) => items.iter().filter(|item| !item.is_array()).flat_map(texts).collect(),
        Value::Null | Value::Object(_) => Vec::new(),
    }
}

/// One item, a list of which any may match, or the opposite. Text may have `*`, and matches in any
/// letter case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Matcher {
    /// In lower case.
    patterns: Vec<String>,
    is_negated: bool,
}

impl Matcher {
    pub fn of(pattern: &str) -> Self {
        Self { patterns: vec![pattern.to_lowercase()], is_negated: false }
    }

    pub fn matches<'a>(&self, mut values: impl Iterator<Item = &'a str>) -> bool {
        let is_listed = values.any(|value| {
            let value = if value.chars().any(char::is_uppercase) {
                value.to_lowercase().into()
            } else {
                Cow::from(value)
            };
            self.patterns.iter().any(|pattern| fits(pattern, &value))
        });
        is_listed != self.is_negated
    }

    pub fn matches_one(&self, value: &str) -> bool {
        self.matches(std::iter::once(value))
    }

    /// The one text that it matches, in lower case.
    pub fn literal(&self) -> Option<&str> {
        match &self.patterns[..] {
            [only] if !self.is_negated && !only.contains('*') => Some(only),
            _ => None,
        }
    }

    pub fn matches_nothing(&self) -> bool {
        self.patterns.is_empty() && !self.is_negated
    }

    /// Whether it is sure to match all that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let has_all = |wide: &Self, narrow: &Self| {
            narrow.patterns.iter().all(|text| wide.patterns.iter().any(|pattern| fits(pattern, text)))
        };
        match (self.is_negated, other.is_negated) {
            (false, false) => has_all(self, other),
            (true, true) => has_all(other, self),
            _ => false,
        }
    }
}

fn fits(pattern: &str, text: &str) -> bool {
    let mut pieces = pattern.split('*');
    let Some(mut rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    for piece in pieces {
        let Some((_, after)) = rest.split_once(piece) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

impl TryFrom<Value> for Matcher {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let (items, is_negated) = match &value {
            Value::Object(table) if table.len() == 1 => (table.get("not").ok_or(EXPECTED)?, true),
            items => (items, false),
        };
        let patterns: Vec<String> = texts(items).iter().map(|text| text.to_lowercase()).collect();
        if patterns.len() == items.as_array().map_or(1, Vec::len) {
            Ok(Self { patterns, is_negated })
        } else {
            Err(EXPECTED)
        }
    }
}

impl From<Matcher> for Value {
    fn from(Matcher { patterns, is_negated }: Matcher) -> Self {
        if is_negated { json!({ "not": patterns }) } else { json!(patterns) }
    }
}

impl JsonSchema for Matcher {
    fn schema_name() -> Cow<'static, str> {
        "Matcher".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let description = "A value, a list of which any may match, or { not = … }. Text may have *.";
        json_schema!({ "type": ["string", "number", "boolean", "array", "object"], "description": description })
    }
}

/// What a condition comes to when its name has no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absent {
    Fails,
    Holds,
    /// It is known to have none, so only `not` holds.
    IsKnown,
}

/// All must hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Conditions(pub BTreeMap<String, Matcher>);

impl Conditions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// As the API's OpenAPI document describes them.
    pub fn api_schema(description: &str) -> ObjectBuilder {
        let scalar = || {
            ObjectBuilder::new().schema_type(SchemaType::from_iter([
                Type::String,
                Type::Number,
                Type::Boolean,
            ]))
        };
        let any = || OneOfBuilder::new().item(scalar()).item(ArrayBuilder::new().items(scalar()));
        let matcher = any().item(ObjectBuilder::new().property("not", any()).required("not"));
        let matcher = utoipa::openapi::RefOr::T(utoipa::openapi::Schema::OneOf(matcher.build()));
        ObjectBuilder::new().additional_properties(Some(matcher)).description(Some(description))
    }

    pub fn hold(&self, facts: &Facts, absent: Absent) -> bool {
        self.0.iter().all(|(name, matcher)| {
            let values = facts.values(name);
            match (values.clone().next(), absent) {
                (None, Absent::Fails) => false,
                (None, Absent::Holds) => true,
                _ => matcher.matches(values),
            }
        })
    }

    /// Whether they are sure to hold wherever `other` do.
    pub fn cover(&self, other: &Self) -> bool {
        self.0.iter().all(|(name, wide)| other.0.get(name).is_some_and(|narrow| wide.covers(narrow)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_matches_with_stars_in_any_case() {
        let matches = |pattern, text| Matcher::of(pattern).matches_one(text);
        for (pattern, text) in
            [("NET*", "net42"), ("*", ""), ("a*b*c", "AxxBC"), ("*é", "CAFÉ"), ("gb", "GB")]
        {
            assert!(matches(pattern, text), "{pattern} {text}");
        }
        for (pattern, text) in [("NET*", "a-net"), ("ab*ba", "aba"), ("gb", "gbr"), ("a*b*c", "acb")] {
            assert!(!matches(pattern, text), "{pattern} {text}");
        }
    }

    #[test]
    fn an_absent_fact_counts_as_the_caller_says() {
        let conditions: Conditions =
            serde_json::from_value(json!({ "country": { "not": ["GB", "IE"] } })).unwrap();
        let hold = |country: Option<&str>, absent| {
            conditions.hold(&Facts::from_iter([("country", country)]), absent)
        };
        assert!(hold(Some("FR"), Absent::Fails) && !hold(Some("ie"), Absent::Holds));
        assert!(!hold(None, Absent::Fails) && hold(None, Absent::Holds) && hold(None, Absent::IsKnown));
        for bad in [json!({ "nor": 1 }), json!(null), json!([[1]]), json!({ "not": { "not": 1 } })] {
            assert_eq!(Matcher::try_from(bad), Err(EXPECTED));
        }
    }
}
