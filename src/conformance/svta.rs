//! SVTA 2053-1 ad signalling.

use url::Url;

use super::report::{Quoted, Report};
use super::rule::Rule;
use super::track::{EventAt, periods};
use crate::format::mpd::Mpd;
use crate::format::svta::{self, Signaling, Slot};
use crate::format::time::Time;

/// An ad that is trimmed to fit its break keeps its own length in its slot.
const TRIM_SECONDS: f64 = 0.55;
const CALLBACK_SCHEME: &str = "urn:mpeg:dash:event:callback:2015";

pub(super) fn check(mpd: &Mpd, report: &mut Report) {
    for at in periods(mpd) {
        let mut streams = at.period.event_streams.iter();
        let has_callbacks =
            streams.any(|stream| stream.id.scheme == CALLBACK_SCHEME && !stream.events.is_empty());
        for (event, read) in svta::events(at.period) {
            let place = EventAt { at, event };
            let signaling = match read {
                Ok(signaling) => signaling,
                Err(error) => {
                    report.unreadable(Rule::SvtaEvent, place, error);
                    continue;
                }
            };
            if matches!(&signaling, Signaling::Identifiers(all) if all.is_empty()) {
                report.error(Rule::SvtaEvent, place, "It has no identifiers.");
            }
            for slot in signaling.slots() {
                check_slot(slot, place, report);
                if has_callbacks && !slot.tracking.is_empty() {
                    let message =
                        "Its Period has callback events too, and a player that sends both counts twice.";
                    report.warning(Rule::SvtaTracking, place, message);
                }
            }
        }
    }
}

fn check_slot(slot: &Slot, place: EventAt<'_>, report: &mut Report) {
    if slot.identifiers.is_empty() {
        report.error(Rule::SvtaEvent, place, "A slot has no identifiers.");
    }
    let period = place.at.period;
    let room = period.end.map(|end| end - period.place_of(place.event)).map(Time::as_secs_f64);
    if slot.start < 0.0 || slot.duration <= 0.0 {
        report.error(Rule::SvtaEvent, place, "A slot starts before its Event, or has no length.");
    } else if room.is_some_and(|room| slot.start + slot.duration > room + TRIM_SECONDS) {
        report.warning(Rule::SvtaTracking, place, "A slot outlasts its Period, and is tracked past its end.");
    }
    for tracking in &slot.tracking {
        if tracking.kind == "progress" && tracking.offset.is_none() {
            report.error(Rule::SvtaTracking, place, "A progress event has no offset.");
        }
        for url in tracking.urls.iter().filter(|url| Url::parse(url).is_err()) {
            report.error(Rule::SvtaTracking, place, format!("{} is not an absolute URL.", Quoted(url)));
        }
    }
}
