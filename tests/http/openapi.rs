//! The OpenAPI document against the routes. Each call of every other test is held to it as well.

use serde_json::{Value, json};

use crate::support::contract::{DOCUMENT, check, resolve, validate};
use crate::support::*;

const METHODS: [&str; 6] = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

#[test]
fn every_operation_answers_as_documented_and_no_other_method_does() {
    let rig = Rig::new(&[]).film();
    rig.mpd(FILM, "s");
    assert_eq!(rig.read("/openapi.json"), *DOCUMENT);
    let id = each(&rig.read(BREAKS)["breaks"], "id").remove(0);
    rig.warm(&["b"]);
    let creative = each(&rig.read("/creatives/seen")["creatives"], "id").remove(0);
    let mut calls = Vec::new();
    for (template, item) in DOCUMENT["paths"].as_object().unwrap() {
        let path = template.replace("{channel}", "tv").replace("{break}", &id).replace("{session}", "s");
        let path = path.replace("{creative}", &creative);
        calls.extend(METHODS.map(|method| (method, path.clone(), item)));
    }
    calls.sort_by_key(|call| call.0 == "DELETE");
    for (method, path, item) in calls {
        let Some(operation) = item.get(method.to_lowercase()) else {
            let documented = METHODS.into_iter().filter(|method| item.get(method.to_lowercase()).is_some());
            let answer = rig.proxy.api(method, &path, Value::Null).problem(405, "");
            assert_eq!(answer.header("allow"), documented.collect::<Vec<_>>().join(", "), "{path}");
            continue;
        };
        let request = || rig.proxy.request(method, &format!("{}/api/v1{path}", rig.proxy.admin));
        if operation["security"] == json!([]) {
            rig.proxy.send(request()).expect(200);
            continue;
        }
        for request in [request(), request().bearer_auth("wrong"), request().basic_auth(TOKEN, Some(TOKEN))] {
            let answer = rig.proxy.send(request).problem(401, "token");
            assert_eq!(answer.header("www-authenticate"), "Bearer");
            check(method, &path, &Value::Null, &answer);
        }
        let mut body = operation["requestBody"]["content"]["application/json"]["example"].clone();
        for (field, value) in [("stream", FILM.to_owned()), ("url", rig.ad_url("a"))] {
            body.get_mut(field).into_iter().for_each(|field| *field = json!(value));
        }
        if path == "/events" {
            rig.proxy.api(method, "/events?channel=radio", body).expect(404);
        } else {
            let answer = rig.proxy.api(method, &path, body.clone());
            assert!(answer.status < 300, "{method} {path}: {}", answer.text());
            if path.contains("/tv/") {
                rig.proxy.api(method, &path.replace("/tv/", "/radio/"), body).problem(404, "radio");
            }
        }
    }
    rig.proxy.api("GET", "/nothing", Value::Null).problem(404, "openapi.json");
}

#[test]
fn every_reference_leads_somewhere() {
    fn follow(value: &Value) {
        resolve(value);
        value.as_array().into_iter().flatten().for_each(follow);
        value.as_object().into_iter().flat_map(|object| object.values()).for_each(follow);
    }
    follow(&DOCUMENT);
}

#[test]
fn the_schemas_refuse_a_reply_that_strays() {
    let rig = Rig::new(&[]).film();
    rig.mpd(FILM, "s");
    let schema = json!({ "$ref": "#/components/schemas/SessionBreak" });
    let sound = rig.why("s");
    let strays = [
        ("extra", json!(1), "break.extra is not documented"),
        ("state", json!("soon"), "not in the enum"),
        ("start", json!(null), "wrong type"),
        ("decided_by", json!("luck"), "not in the enum"),
        ("cue", json!({}), "lacks"),
    ];
    for (field, value, expected) in strays {
        let mut stray = sound.clone();
        stray[field] = value;
        let fault = validate(&stray, &schema, "break").unwrap_err();
        assert!(fault.contains(expected), "{fault}");
    }
    for field in sound.as_object().unwrap().keys() {
        let mut stray = sound.clone();
        stray.as_object_mut().unwrap().remove(field);
        assert_eq!(validate(&stray, &schema, "break"), Err(format!("break lacks {field:?}")));
    }
}

#[test]
fn head_is_refused_and_a_path_is_read_as_it_was_sent() {
    let rig = Rig::new(&[]);
    let call = |method: &str, path: &str| {
        rig.proxy
            .send(rig.proxy.request(method, &format!("{}/api/v1{path}", rig.proxy.admin)).bearer_auth(TOKEN))
    };
    assert_eq!(call("HEAD", "/events").expect(405).header("allow"), "GET");
    assert_eq!(call("HEAD", BREAKS).expect(405).header("allow"), "GET, POST");
    call("GET", "/channels/%74v/breaks").problem(404, r#"no channel "%74v""#);
    call("GET", "/channels//breaks").problem(404, r#"no channel """#);
    call("DELETE", "/channels/tv/breaks/").problem(404, r#"no break """#);
    call("GET", "/channels/tv/sessions/").problem(404, "no such session");
    call("GET", "/events?channel=radio&channel=tv").problem(404, "radio");
}
