//! Holds API calls to the OpenAPI document. A field that the document does not list is a fault.

use std::sync::LazyLock;

use serde_json::Value;

use super::{Answer, Rig};

/// As a running proxy generates it.
pub static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
    let rig = Rig::new(&[]);
    rig.proxy.get(&format!("{}/api/v1/openapi.json", rig.proxy.admin)).expect(200).json()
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

#[track_caller]
pub fn conforms(value: &Value, schema: &Value, place: &str) {
    if let Err(fault) = validate(value, schema, place) {
        panic!("{fault}");
    }
}

/// Knows the part of JSON Schema that the document uses. The value must have exactly one of the forms.
pub fn validate(value: &Value, schema: &Value, place: &str) -> Result<(), String> {
    if !schema.is_object() {
        return Err(format!("{place} is not documented"));
    }
    let forms = forms(schema);
    let faults: Vec<String> = forms.iter().filter_map(|form| fits(value, form, place).err()).collect();
    match forms.len() - faults.len() {
        0 => Err(faults.join("; or ")),
        1 => Ok(()),
        _ => Err(format!("{place}: {value} fits more than one schema of a oneOf")),
    }
}

/// Multiplies out `allOf` and `oneOf`. A form is a list of plain schemas that must all hold.
fn forms(schema: &Value) -> Vec<Vec<&Value>> {
    let schema = resolve(schema);
    let mut factors: Vec<_> = list(&schema["allOf"]).map(forms).collect();
    if schema["oneOf"].is_array() {
        factors.push(list(&schema["oneOf"]).flat_map(forms).collect());
    }
    let mut product = vec![if factors.is_empty() { vec![schema] } else { Vec::new() }];
    for factor in factors {
        let extend = |form: &Vec<_>| factor.iter().map(|more| [&form[..], more].concat()).collect::<Vec<_>>();
        product = product.iter().flat_map(extend).collect();
    }
    product
}

fn fits(value: &Value, form: &[&Value], place: &str) -> Result<(), String> {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let is_kind = |name: &Value| name == kind || (name == "integer" && value.is_i64());
    for part in form {
        if !is_kind(&part["type"]) && !list(&part["type"]).any(is_kind) {
            return Err(format!("{place}: {value} has the wrong type"));
        }
        if part["enum"].is_array() && !list(&part["enum"]).any(|one| one == value) {
            return Err(format!("{place}: {value} is not in the enum"));
        }
        for name in list(&part["required"]) {
            if value.is_object() && value.get(name.as_str().unwrap()).is_none() {
                return Err(format!("{place} lacks {name}"));
            }
        }
        for item in list(value) {
            validate(item, &part["items"], &format!("{place}[]"))?;
        }
    }
    for (name, field) in value.as_object().into_iter().flatten() {
        let schema = form
            .iter()
            .find_map(|part| part["properties"].get(name))
            .unwrap_or(&form[0]["additionalProperties"]);
        let allows_anything = schema.as_object().is_some_and(|keywords| keywords.is_empty());
        if !allows_anything {
            validate(field, schema, &format!("{place}.{name}"))?;
        }
    }
    Ok(())
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
