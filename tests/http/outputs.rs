//! The outputs that a session can choose, and what players that stray from the standard need.

use serde_json::json;

use crate::support::*;

#[test]
fn a_choice_of_output_never_reaches_the_origin() {
    let rig = Rig::new(&[]).film();
    rig.mpd(FILM, "ann&splice.uniform=1&splice.svta=0");
    let start = rig.proxy.request("POST", "/v1/session/tv/film.mpd?splice.svta=0");
    let started = rig.proxy.send(start.body(json!({ "splice.uniform": 1 }).to_string()));
    rig.proxy.get(started.expect(200).json()["manifestUrl"].as_str().unwrap()).mpd();
    let asked = rig.origin.seen("/tv/film.mpd");
    assert!(!asked.is_empty() && asked.iter().all(|request| request.url.query().is_none()));
    rig.ask(FILM, "bob&splice.uniform=yes").expect(400);
}
