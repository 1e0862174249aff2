//! Holds API calls to the OpenAPI document. A field that the document does not list is a fault.

use std::sync::LazyLock;

use serde_json::Value;

use super::Answer;

pub static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_str(include_str!("../../../src/server/admin/api/openapi.json")).unwrap()
});

pub fn resolve(value: &Value) -> &Value {
    match value["$ref"].as_str() {
        Some(pointer) => DOCUMENT.pointer(&pointer[1..]).unwrap_or_else(|| panic!("{pointer} leads nowhere")),
        None => value,
    }
}

pub fn check(method: &str, path: &str, sent: &Value, answer: &Answer) {
    let place = format!("{method} {path} {}", answer.status);
    let parts: Vec<&str> = path.split('?').next().unwrap().split('/').collect();
    let matches = |template: &str| {
        template.split('/').count() == parts.len()
            && template.split('/').zip(&parts).all(|(want, part)| want == *part || want.starts_with('{'))
    };
    let item = DOCUMENT["paths"].as_object().unwrap().iter().find(|(template, _)| matches(template));
    let Some(operation) = item.and_then(|(_, item)| item.get(method.to_lowercase())) else {
        return assert_eq!(
            answer.status,
            if item.is_some() { 405 } else { 404 },
            "{place} is not documented"
        );
    };
    let response = resolve(&operation["responses"][answer.status.to_string()]);
    assert!(response.is_object(), "{place} is not documented: {}", answer.text());
    if answer.body.is_empty() {
        assert!(response["content"].is_null(), "{place} has no body");
    } else {
        conforms(&answer.json(), &response["content"][answer.header("content-type")]["schema"], &place);
    }
    if answer.status < 300 && sent.is_object() {
        conforms(sent, &operation["requestBody"]["content"]["application/json"]["schema"], &place);
    }
}

/// Knows the part of JSON Schema that the document uses.
pub fn conforms(value: &Value, schema: &Value, place: &str) {
    assert!(schema.is_object(), "{place} is not documented");
    let own = resolve(schema);
    let parts: Vec<&Value> = list(&own["allOf"]).map(resolve).chain([own]).collect();
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let is_kind = |name: &Value| name == kind || (name == "integer" && value.is_i64());
    for part in &parts {
        assert!(
            is_kind(&part["type"]) || list(&part["type"]).any(is_kind),
            "{place}: {value} has the wrong type"
        );
        assert!(part["enum"].is_null() || list(&part["enum"]).any(|one| one == value), "{place}: {value}");
        for name in list(&part["required"]).filter(|_| value.is_object()) {
            assert!(value.get(name.as_str().unwrap()).is_some(), "{place} lacks {name}");
        }
    }
    for item in list(value) {
        conforms(item, &own["items"], &format!("{place}[]"));
    }
    for (name, field) in value.as_object().into_iter().flatten() {
        let schema = parts
            .iter()
            .find_map(|part| part["properties"].get(name))
            .unwrap_or(&own["additionalProperties"]);
        if schema != true {
            conforms(field, schema, &format!("{place}.{name}"));
        }
    }
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
