//! The body of an ad request, with variables whose values stay text.

use super::macros::when_unknown;
use crate::format::xml;

/// A JSON object or an XML document, with `[name]` where a value goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BodyTemplate {
    pub text: String,
    is_json: bool,
}

impl BodyTemplate {
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let template = Self { text: text.to_owned(), is_json: text.starts_with('{') };
        let example = template.expand(|_| None);
        if template.is_json {
            serde_json::from_str::<serde_json::Value>(&example)
                .map_err(|error| format!("it is not JSON: {error}"))?;
        } else {
            xml::parse(example.as_bytes())
                .map_err(|error| format!("it is neither a JSON object nor XML: {error}"))?;
        }
        Ok(template)
    }

    pub fn content_type(&self) -> &'static str {
        if self.is_json { "application/json" } else { "application/xml" }
    }

    pub fn expand(&self, value: impl Fn(&str) -> Option<String>) -> String {
        let mut pieces = self.text.split('[');
        let mut out = pieces.next().unwrap_or_default().to_owned();
        // The template up to the piece at hand, which says what kind of place a value is in.
        let mut read = out.len();
        for piece in pieces {
            let (before, variable) = (&self.text[..read], piece.split_once(']'));
            read += 1 + piece.len();
            let known = |(name, rest)| Some((value(name).or_else(|| when_unknown(name))?, rest));
            let Some((value, rest)) = variable.and_then(known) else {
                out.extend(["[", piece]);
                continue;
            };
            if self.is_json {
                push_json(&mut out, &value, is_in_string(before));
            } else {
                push_xml(&mut out, &value, before.rfind("<![CDATA[") > before.rfind("]]>"));
            }
            out.push_str(rest);
        }
        out
    }
}

fn is_in_string(json: &str) -> bool {
    json.replace("\\\\", "").replace("\\\"", "").matches('"').count() % 2 == 1
}

/// Outside a string, a number stays a number and no value is `null`.
fn push_json(out: &mut String, value: &str, is_in_string: bool) {
    let quoted = serde_json::Value::from(value).to_string();
    if is_in_string {
        out.push_str(&quoted[1..quoted.len() - 1]);
    } else if value.is_empty() {
        out.push_str("null");
    } else if value.parse::<serde_json::Number>().is_ok() {
        out.push_str(value);
    } else {
        out.push_str(&quoted);
    }
}

/// Nothing can be escaped inside a CDATA section, so the value goes between two.
fn push_xml(out: &mut String, value: &str, is_in_cdata: bool) {
    let mut escaped = String::new();
    xml::escape_into(&mut escaped, value);
    let (close, open) = if is_in_cdata { ("]]>", "<![CDATA[") } else { ("", "") };
    out.extend([close, &escaped.replace('\'', "&apos;"), open]);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    fn expand(template: &str, value: &str) -> String {
        BodyTemplate::parse(template)
            .unwrap()
            .expand(|name| (name == "player_params.v").then(|| value.to_owned()))
    }

    #[test]
    fn a_bare_json_variable_is_a_number_a_string_or_null() {
        let read = |value| {
            serde_json::from_str::<Value>(&expand(r#"{"a\"": [[player_params.v]], "b": [1]}"#, value))
                .unwrap()
        };
        assert_eq!(read("30"), json!({ "a\"": [30], "b": [1] }));
        assert_eq!(read(r#"1], "c": [2"#)["a\""], json!([r#"1], "c": [2"#]));
        assert_eq!(read("")["a\""], json!([null]));
        assert!(BodyTemplate::parse("a=[session.id]").is_err() && BodyTemplate::parse(r#"{"a": }"#).is_err());
    }

    proptest! {
        #[test]
        fn any_value_arrives_as_it_was(value in r#"x[ -~é]{0,12}(\]\]>|"|'|\\)?x"#) {
            let json: Value = serde_json::from_str(&expand(r#"{"v": "<[player_params.v]>"}"#, &value)).unwrap();
            prop_assert_eq!(json, json!({ "v": format!("<{value}>") }));
            let template = "<a b='[player_params.v]'><c><![CDATA[[player_params.v]]]></c><d>[player_params.v]</d></a>";
            let root = xml::parse(expand(template, &value).as_bytes()).unwrap();
            prop_assert_eq!(root.get("b"), Some(value.as_str()));
            prop_assert_eq!(root.elements().map(|child| child.text()).collect::<Vec<_>>(), [value.as_str(); 2]);
        }
    }
}
