//! A VAST server that picks ads by viewer, and remembers the beacons they bring back.

use std::collections::VecDeque;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Serialize;
use url::form_urlencoded;

use super::clips::{ADS, Clip, HEIGHT, WIDTH};
use crate::format::xml::Element;

const EVENTS: [&str; 5] = ["start", "firstQuartile", "midpoint", "thirdQuartile", "complete"];
const BEACONS_KEPT: usize = 1000;

/// Answers an ad request. Viewers 0 and 1 never share an ad in a break; others are placed by session id.
pub fn vast(site: &str, query: &str) -> Element {
    let number = |name| parameter(query, name).parse::<u32>().ok().map(|value| value as usize % ADS.len());
    let session = parameter(query, "session");
    let first = match number("viewer") {
        Some(viewer) => viewer * ADS.len() / 2,
        None => crc32fast::hash(session.as_bytes()) as usize % ADS.len(),
    };
    let pod = ADS.iter().cycle().skip(first + number("break").unwrap_or(0)).take(number("ads").unwrap_or(1));

    let mut vast = Element::new("VAST").with("xmlns", "http://www.iab.com/VAST").with("version", "4.2");
    for (sequence, ad) in (1..).zip(pod) {
        vast.push(parent("Ad", [inline(site, &session, ad)]).with("id", ad.name).with("sequence", sequence));
    }
    vast
}

fn inline(site: &str, session: &str, ad: &Clip) -> Element {
    let text = |name, text: &str| Element::new(name).with_text(text);
    let beacon = |name, event| {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("session", session), ("ad", ad.name), ("event", event)])
            .finish();
        text(name, &format!("{site}/beacon?{query}"))
    };
    let media_file = text("MediaFile", &format!("{site}/media/{}/index.mpd", ad.name))
        .with("delivery", "streaming")
        .with("type", "application/dash+xml")
        .with("width", WIDTH)
        .with("height", HEIGHT);
    let linear = parent(
        "Linear",
        [
            parent("TrackingEvents", EVENTS.map(|event| beacon("Tracking", event).with("event", event))),
            text("Duration", &format!("00:00:{:02}", ad.seconds)),
            parent("MediaFiles", [media_file]),
        ],
    );
    let id = text("UniversalAdId", ad.name).with("idRegistry", "dashsplice-demo");
    parent(
        "InLine",
        [
            text("AdSystem", "dashsplice demo"),
            beacon("Impression", "impression"),
            text("AdServingId", &format!("{session}-{}", ad.name)),
            text("AdTitle", ad.title),
            parent("Creatives", [parent("Creative", [linear, id])]),
        ],
    )
}

fn parent(name: &str, children: impl IntoIterator<Item = Element>) -> Element {
    let mut parent = Element::new(name);
    children.into_iter().for_each(|child| parent.push(child));
    parent
}

fn parameter(query: &str, name: &str) -> String {
    let pair = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name);
    pair.map(|(_, value)| value.into_owned()).unwrap_or_default()
}

/// The latest beacons, oldest first.
#[derive(Default)]
pub struct Beacons(Mutex<VecDeque<Beacon>>);

#[derive(Clone, Serialize)]
pub struct Beacon {
    session: String,
    ad: String,
    event: String,
    at: Timestamp,
}

impl Beacons {
    pub fn record(&self, query: &str, at: Timestamp) {
        let [session, ad, event] = ["session", "ad", "event"].map(|name| parameter(query, name));
        let mut beacons = self.0.lock();
        if beacons.len() == BEACONS_KEPT {
            beacons.pop_front();
        }
        beacons.push_back(Beacon { session, ad, event, at });
    }

    /// Those of the session that `query` names.
    pub fn list(&self, query: &str) -> Vec<Beacon> {
        let session = parameter(query, "session");
        self.0.lock().iter().filter(|beacon| beacon.session == session).cloned().collect()
    }
}
