//! A title's cue points and metadata, from the operator's catalogue.

use serde_json::json;

use crate::audiences::POD;
use crate::support::*;

const CATALOGUE: &str = "breaks.catalogue = '{ads}/titles/[content.path]'";
const AT: &str = "breaks.at = ['30s']";

#[test]
fn a_title_is_looked_up_once_and_the_ad_server_is_told_of_it() {
    let vast = "ads.vast = '{ads}/vast?p=[content.path]&g=[asset.genre]&c=[session.correlator]'";
    let rig = Rig::new(&[vast, CATALOGUE, AT]);
    rig.offer(&["a"]);
    rig.origin.serve("/tv/my%20films/1.mpd", clip("show", 40, &[]));
    let listing = json!({
        "breaks": [0, 10.1, { "start": "20.0", "duration": 4 }, "end"],
        "asset": { "genre": ["r&b", "jazz"] },
    });
    rig.ads.serve("/titles/my%20films/1.mpd", listing.to_string());
    for session in ["s", "t"] {
        assert_eq!(rig.plays("my%20films/1.mpd", session), "a@0 show@4 a@14 show@18 a@28 show@32 a@48");
    }
    assert_eq!(rig.ads.seen("/titles").len(), 1);
    let calls = rig.ads.seen("/vast");
    assert_eq!(["p", "g"].map(|name| calls[0].parameter(name)), ["my films/1.mpd", "r&b,jazz"]);
    let mut correlators: Vec<u64> = calls.iter().map(|call| call.parameter("c").parse().unwrap()).collect();
    correlators.dedup();
    assert_eq!((calls.len(), correlators.len()), (8, 2));
}

#[test]
fn the_rules_breaks_hold_when_the_catalogue_has_no_good_answer() {
    let rig = Rig::new(&[POD, CATALOGUE, AT]);
    for (name, reply, warning) in [
        ("unknown", Reply::status(404), None),
        ("bare", r#"{"asset": {}}"#.into(), None),
        ("down", Reply::status(500), Some("500")),
        ("page", "<html>".into(), Some("not a listing")),
        ("word", r#"{"breaks": [10, "soon"]}"#.into(), Some("breaks[1]")),
        ("nan", r#"{"breaks": ["NaN"]}"#.into(), Some("breaks[0]")),
        ("negative", r#"{"breaks": [-10]}"#.into(), Some("breaks[0]")),
    ] {
        rig.origin.serve(&format!("/tv/{name}.mpd"), clip("show", 40, &[]));
        rig.ads.serve(&format!("/titles/{name}.mpd"), reply);
        assert_eq!(rig.plays(&format!("{name}.mpd"), name), "show@0 a@30 show@34", "{name}");
        let warnings = rig.read(&format!("/channels/tv/sessions/{name}"))["warnings"].to_string();
        assert!(warnings.contains(warning.unwrap_or("[]")), "{name}: {warnings}");
    }
}

#[test]
fn an_answer_lasts_as_its_cache_control_says_and_outlives_a_failure() {
    let rig = Rig::new(&[POD, CATALOGUE, AT]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    let list = |breaks: &str| {
        let reply = Reply::from(format!(r#"{{"breaks": {breaks}}}"#)).header("Cache-Control", "max-age=1");
        rig.ads.serve("/titles/film.mpd", reply);
    };
    let mut fresh = (0..).map(|number| rig.plays(FILM, &format!("new{number}")));
    list("[10]");
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 show@14");
    list("[]");
    until("the new answer", || fresh.next().unwrap() == "show@0");
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 show@14");

    rig.ads.serve("/titles/film.mpd", Reply::status(503));
    let asked = rig.ads.seen("/titles").len();
    until("a failed call", || fresh.next().unwrap() == "show@0" && rig.ads.seen("/titles").len() > asked);
    assert_eq!(fresh.next().unwrap(), "show@0");
}

#[test]
fn a_rule_can_ask_about_the_asset_and_the_path() {
    let rules = "[[rule]]\nasset.genre = 'kids'\nads.pod = ['{ads}/b/index.mpd']
        [[rule]]\npath = 'trailers/*'\naction = 'content'";
    let rig = Rig::new(&[POD, CATALOGUE, AT, rules]);
    rig.ads.serve("/titles/cartoon.mpd", r#"{"asset": {"genre": ["comedy", "Kids"]}}"#);
    for (path, plays) in
        [("cartoon.mpd", "show@0 b@30 show@34"), ("trailers/1.mpd", "show@0"), (FILM, "show@0 a@30 show@34")]
    {
        rig.origin.serve(&format!("/tv/{path}"), clip("show", 40, &[]));
        assert_eq!(rig.plays(path, "s"), plays);
    }
}
