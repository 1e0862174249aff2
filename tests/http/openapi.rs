//! The OpenAPI document against the routes. Each call of every other test is held to it as well.

use serde_json::{Value, json};

use crate::support::contract::{DOCUMENT, check, resolve};
use crate::support::*;

const METHODS: [&str; 6] = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

#[test]
fn every_operation_answers_as_documented_and_no_other_method_does() {
    let rig = Rig::new(&[]).film();
    rig.mpd(FILM, "s");
    assert_eq!(rig.read("/openapi.json"), *DOCUMENT);
    let id = each(&rig.read(BREAKS)["breaks"], "id").remove(0);
    let mut calls = Vec::new();
    for (template, item) in DOCUMENT["paths"].as_object().unwrap() {
        let path = template.replace("{channel}", "tv").replace("{break}", &id).replace("{session}", "s");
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
