//! The kinds of value in a rules file, each checked as it is read.

use std::borrow::Cow;

use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use url::Url;

use crate::format::time::Time;
use crate::format::{vast, xml};
use crate::platform::fetch::ClientCertificate;
use crate::platform::fetch::{AwsScope, Guard};

/// Implements `Deserialize` and `JsonSchema` for a value that is written as a string.
macro_rules! written_as_string {
    ($name:ident, $description:literal) => {
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                // Read as any value, so that the error for a missing key keeps the key's name.
                let serde_json::Value::String(text) = Deserialize::deserialize(deserializer)? else {
                    return Err(D::Error::custom(concat!("expected ", $description, ", in quotes")));
                };
                Self::parse(&text).map_err(D::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string", "description": $description })
            }
        }
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub Time);
written_as_string!(Span, "a duration such as 500ms, 10.3s or 1h5m");

impl Span {
    pub(super) fn secs<const N: i64>() -> Self {
        Self(Time::from_secs(N))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        Time::parse_human(&xml::token(text)).map(Self).map_err(|error| error.to_string())
    }

    pub fn std(self) -> std::time::Duration {
        self.0.to_std()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum At {
    Time(Time),
    End,
}
written_as_string!(At, "a duration such as 10m, or end");

impl At {
    fn parse(text: &str) -> Result<Self, String> {
        if xml::token(text) == "end" {
            Ok(Self::End)
        } else {
            Span::parse(text).map(|span| Self::Time(span.0))
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpUrl(pub Url);
written_as_string!(HttpUrl, "an http or https URL");

impl HttpUrl {
    pub fn parse(text: &str) -> Result<Self, String> {
        Url::parse(text.trim())
            .map_err(|error| format!("it is not an http or https URL: {error}"))
            .and_then(http)
            .map(Self)
    }
}

fn http(url: Url) -> Result<Url, String> {
    match url.scheme() {
        "http" | "https" => Ok(url),
        _ => Err("it is not an http or https URL".into()),
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UrlTemplate {
    pub text: String,
    /// With no values filled in. No value can change its host.
    pub example: Url,
}
written_as_string!(UrlTemplate, "an http or https URL, with variables in its path or query");

impl UrlTemplate {
    fn parse(text: &str) -> Result<Self, String> {
        let example =
            vast::expand(text.trim(), |_| None).map_err(|error| error.to_string()).and_then(http)?;
        Ok(Self { text: text.trim().to_owned(), example })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Body(pub vast::BodyTemplate);
written_as_string!(Body, "a JSON object or an XML document, with variables");

impl Body {
    fn parse(text: &str) -> Result<Self, String> {
        vast::BodyTemplate::parse(text).map(Self)
    }
}

/// It is read with the rules, so a renewed certificate is picked up as a change of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertificateFile(pub ClientCertificate);
written_as_string!(CertificateFile, "the path of a PEM file");

impl CertificateFile {
    fn parse(path: &str) -> Result<Self, String> {
        let pem = std::fs::read(path).map_err(|error| format!("{path}: {error}"))?;
        ClientCertificate::new(pem).map(Self).map_err(|cause| format!("{path}: {cause}"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host(String);
written_as_string!(Host, "a host and port such as ads.internal:8080");

impl Host {
    fn parse(text: &str) -> Result<Self, String> {
        Guard::default().allow_host(text.trim()).map_err(|error| error.to_string())?;
        Ok(Self(text.trim().to_owned()))
    }

    pub(super) fn allow(&self, guard: &mut Guard) {
        // It was checked when it was read.
        let _ = guard.allow_host(&self.0);
    }
}

/// Text in which `${NAME}` has been read from the environment. No message quotes it.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);
written_as_string!(Secret, "text in which ${NAME} reads an environment variable");

impl Secret {
    fn parse(text: &str) -> Result<Self, String> {
        Self::expand(text, |name| std::env::var(name).ok())
    }

    pub(super) fn expand(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        const MALFORMED: &str = "write a variable as ${NAME}, with letters, digits and _ in its name";
        let mut expanded = String::new();
        let mut rest = text.trim();
        while let Some((before, after)) = rest.split_once("${") {
            let (name, after) = after.split_once('}').ok_or(MALFORMED)?;
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
                return Err(MALFORMED.into());
            }
            // A secret that was read from a file often ends in a newline.
            let value = variable(name).unwrap_or_default();
            if value.trim().is_empty() {
                return Err(format!("the environment variable {name} is not set, or is empty"));
            }
            expanded.push_str(before);
            expanded.push_str(value.trim());
            rest = after;
        }
        Ok(Self(expanded + rest))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret")
    }
}

/// A table of HTTP headers. The values are [`Secret`]s, and marked sensitive, which hides them from `Debug`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Headers(pub HeaderMap);

impl Headers {
    /// Those that frame a message, or decide which bytes its answer has.
    const RESERVED: [HeaderName; 7] = [
        header::ACCEPT_ENCODING,
        header::CONNECTION,
        header::CONTENT_LENGTH,
        header::IF_MODIFIED_SINCE,
        header::IF_NONE_MATCH,
        header::RANGE,
        header::TRANSFER_ENCODING,
    ];

    fn parse(table: serde_json::Value) -> Result<Self, String> {
        let serde_json::Value::Object(table) = table else {
            return Err(r#"expected a table such as { "X-Key" = "${KEY}" }"#.into());
        };
        let mut headers = HeaderMap::new();
        for (written, value) in table {
            // The name is not quoted: it may be a whole header line, with its secret.
            let name = HeaderName::try_from(&written)
                .map_err(|_| "a header's name has a space, a colon or another character that HTTP forbids")?;
            if Self::RESERVED.contains(&name) {
                return Err(format!("{written}: the proxy sets this header itself"));
            }
            let secret = Secret::deserialize(value).map_err(|error| format!("{written}: {error}"))?;
            let mut value = HeaderValue::try_from(secret.expose())
                .map_err(|_| format!("{written}: the value has a line break or another control character"))?;
            value.set_sensitive(true);
            if headers.try_insert(name, value).map_err(|_| "there are too many headers")?.is_some() {
                return Err(format!("{written}: this header is given twice"));
            }
        }
        Ok(Self(headers))
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Read as any value, since serde's error for a wrong type quotes the value.
        Self::parse(Deserialize::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

impl JsonSchema for Headers {
    fn schema_name() -> Cow<'static, str> {
        "Headers".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "object", "additionalProperties": generator.subschema_for::<Secret>() })
    }
}

/// Whether requests are signed for AWS.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum SigV4 {
    #[default]
    Off,
    /// `otherwise` is for the hosts that do not name their own region and service.
    On { otherwise: Option<AwsScope> },
}

impl<'de> Deserialize<'de> for SigV4 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        match (value.as_bool(), value.as_str().and_then(AwsScope::parse)) {
            (Some(false), _) => Ok(Self::Off),
            (None, None) => {
                Err(D::Error::custom(r#"expected true, or a region and service such as "us-east-1/s3""#))
            }
            (_, otherwise) => Ok(Self::On { otherwise }),
        }
    }
}

impl JsonSchema for SigV4 {
    fn schema_name() -> Cow<'static, str> {
        "SigV4".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let description = "true, or a region and service such as us-east-1/s3";
        json_schema!({ "type": ["boolean", "string"], "description": description })
    }
}

pub(super) fn loudness<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i8, D::Error> {
    let lufs = i8::deserialize(deserializer)?;
    Some(lufs).filter(|lufs| (-70..=-5).contains(lufs)).ok_or_else(|| D::Error::custom("expected -70 to -5"))
}

pub(super) fn secrets<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Secret>, D::Error> {
    // Read as any value, since serde's error for a wrong type quotes the value.
    let list: serde_json::Value = Deserialize::deserialize(deserializer)?;
    if list.as_array().is_none_or(Vec::is_empty) {
        return Err(D::Error::custom(r#"expected a list such as ["${KEY}"]"#));
    }
    let secrets = Vec::<Secret>::deserialize(list).map_err(D::Error::custom)?;
    if secrets.iter().any(|secret| secret.expose().is_empty()) {
        return Err(D::Error::custom("a value is empty"));
    }
    Ok(secrets)
}
