//! Break notices as server-sent events.

use serde_json::{Value, json};

use crate::support::contract::conforms;
use crate::support::documents::instant;
use crate::support::*;

struct Listener<'a> {
    rig: &'a Rig,
    response: reqwest::Response,
    unread: String,
}

impl<'a> Listener<'a> {
    fn new(rig: &'a Rig) -> Self {
        let request = rig.proxy.request("GET", &format!("{}/api/v1/events?channel=tv", rig.proxy.admin));
        let response = rig.proxy.runtime.block_on(async { request.bearer_auth(TOKEN).send().await }).unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self { rig, response, unread: String::new() }
    }

    /// The next event's name, and its break's state and start.
    fn next(&mut self) -> String {
        loop {
            let Some(end) = self.unread.find("\n\n") else {
                let chunk = self.rig.proxy.runtime.block_on(self.response.chunk()).unwrap().unwrap();
                self.unread.push_str(str::from_utf8(&chunk).unwrap());
                continue;
            };
            let event: String = self.unread.drain(..end + 2).collect();
            if let Some((name, data)) =
                event.strip_prefix("event: ").and_then(|rest| rest.split_once("\ndata: "))
            {
                let data: Value = serde_json::from_str(data).unwrap();
                conforms(&data, &json!({ "$ref": "#/components/schemas/Break" }), name);
                return format!("{name} {} {}", data["state"].as_str().unwrap(), data["presentation_time"]);
            }
        }
    }
}

#[test]
fn a_listener_follows_a_break_with_no_viewer_there() {
    let rig = Rig::new(&[]);
    rig.step(20, &[Cue::Out(4, 4), Cue::Out(30, 4)]);
    let mut listener = Listener::new(&rig);
    assert_eq!(listener.next(), "announced coming 30.0");
    rig.origin.serve("/tv/live.mpd", live(32, &[Cue::Out(30, 4)]));
    assert_eq!(listener.next(), "changed current 30.0");
    rig.step(40, &[]);
    assert_eq!(listener.next(), "ended past 30.0");
    rig.step(42, &[Cue::Out(50, 4)]);
    assert_eq!(listener.next(), "announced coming 50.0");
}

#[test]
fn a_break_that_is_cancelled_and_scheduled_again_is_announced_again() {
    let rig = Rig::new(&[]);
    rig.step(20, &[]);
    let schedule =
        || rig.proxy.api("POST", BREAKS, json!({ "stream": LIVE, "start": instant(30), "duration": 4 }));
    let id = schedule().json()["id"].as_str().unwrap().to_owned();
    let mut listener = Listener::new(&rig);
    assert_eq!(listener.next(), "announced coming 30.0");
    rig.proxy.api("DELETE", &format!("{BREAKS}/{id}"), Value::Null).expect(204);
    assert_eq!(listener.next(), "ended cancelled 30.0");
    schedule().expect(201);
    rig.step(32, &[]);
    assert_eq!(listener.next(), "announced coming 30.0");
}
