//! What `inspect` says of a Period's Alternative MPD events and SVTA signalling.

use serde_json::{Value, json};

use crate::format::mpd::{Alternative, Event, Period};
use crate::format::svta::{self, Identifier, Signaling, Slot};
use crate::format::time::Time;

/// An event that cannot be read adds to `warnings`.
pub fn alternatives(period: &Period, warnings: &mut Vec<String>) -> Vec<Value> {
    let mut found = Vec::new();
    for (event, read) in period.alternatives() {
        match read {
            Ok(alternative) => found.push(alternative_report(event, &alternative)),
            Err(error) => warnings.push(format!("an Alternative MPD event of Period {}: {error}", period.id)),
        }
    }
    found
}

fn alternative_report(event: &Event, alternative: &Alternative) -> Value {
    let seconds = |time: Option<Time>| time.map(Time::as_secs_f64);
    json!({
        "id": event.element.get("id"),
        "kind": alternative.kind.name(),
        "start": alternative.start.as_secs_f64(),
        "duration": seconds(alternative.duration),
        "uri": alternative.uri,
        "earliest_resolution": seconds(alternative.earliest_resolution),
        "max_duration": seconds(alternative.max_duration),
        "return_offset": seconds(alternative.return_offset),
        "skip_after": seconds(alternative.skip_after),
        "no_jump": alternative.no_jump,
        "update": alternative.is_update,
    })
}

/// One entry for each ad, with its start on the MPD timeline.
pub fn signaled_ads(period: &Period, warnings: &mut Vec<String>) -> Vec<Value> {
    let mut found = Vec::new();
    for (event, read) in svta::events(period) {
        let start = period.place_of(event).as_secs_f64();
        match read {
            Ok(Signaling::Identifiers(identifiers)) => {
                let duration = event.duration.map(Time::as_secs_f64);
                found.push(json!({ "start": start, "duration": duration, "identifiers": identifiers }));
            }
            Ok(signaling) => found.extend(signaling.slots().into_iter().map(|slot| slot_report(slot, start))),
            Err(error) => warnings.push(format!("an SVTA event of Period {}: {error}", period.id)),
        }
    }
    found
}

fn slot_report(slot: &Slot, event_start: f64) -> Value {
    json!({
        "start": event_start + slot.start,
        "duration": slot.duration,
        "identifiers": slot.identifiers,
        "tracking": slot.tracking,
        "click_through": slot.click_through,
        "skip_offset": slot.skip_offset,
        "verifications": slot.verifications,
    })
}

/// The facts of one of [`signaled_ads`], in words.
pub fn describe_ad(ad: &Value) -> String {
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let identifiers: Vec<Identifier> = serde_json::from_value(ad["identifiers"].clone()).unwrap_or_default();
    let mut facts: Vec<String> = identifiers.iter().map(|id| format!("{} {}", id.scheme, id.value)).collect();
    let beacons: usize = list(&ad["tracking"]).iter().map(|event| list(&event["urls"]).len()).sum();
    facts.push(format!("{beacons} beacon(s)"));
    facts.push(format!("{} verification(s)", list(&ad["verifications"]).len()));
    facts.extend(ad["click_through"].as_str().map(|url| format!("click-through {url}")));
    facts.join(", ")
}
