//! Client-side tracking: the session's ads and beacons as JSON, in MediaTailor's shape.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::schedule::describe_ad;
use crate::ads::{Ad, Context};
use crate::format::time::Time;
use crate::format::vast::{Offset, Tracking, Verification};
use crate::splice::breaks::BreakId;
use crate::splice::hls::Anchor;
use crate::splice::{Body, MAX_TRIM, Pod, Slot, Snapshot};

/// A decided break, with all that its beacons need.
pub struct TrackedBreak<'a> {
    pub pod: &'a Pod,
    /// Those of the pod, in order.
    pub ads: Vec<Ad>,
    /// A VMAP's beacons for the break.
    pub tracking: Vec<Tracking>,
    pub context: Context,
}

/// What a player's times count from.
#[derive(Clone, Copy)]
pub enum Timeline {
    Mpd,
    /// The first segment that the session was given. A title has no anchor, and starts at its start.
    Playlist(Option<Anchor>),
}

/// The ads among `slots`, for a session that began at `started`.
pub fn to_json<'a>(
    snapshot: &Snapshot,
    slots: &[Slot<'_>],
    (started, timeline): (Timestamp, Timeline),
    tracked: impl Fn(BreakId) -> Option<TrackedBreak<'a>>,
) -> Value {
    let availability_start = snapshot.window.and(snapshot.mpd.availability_start_time);
    let (zero, dash_start, hls_number) = match timeline {
        Timeline::Mpd => (Time::ZERO, availability_start, None),
        Timeline::Playlist(Some(anchor)) => (anchor.start, None, Some(anchor.media_number)),
        Timeline::Playlist(None) => (snapshot.start(), None, None),
    };
    let clock = Clock { availability_start, zero };
    let break_of = |slot: &Slot<'_>| if let Body::Ad { at, .. } = slot.body { Some(at.id) } else { None };
    let breaks = slots.chunk_by(|a, b| break_of(a) == break_of(b));
    let avails = breaks
        .filter_map(|slots| avail(snapshot, slots, (started, clock), tracked(break_of(slots.first()?)?)?));
    json!({
        "avails": avails.collect::<Value>(),
        "nonLinearAvails": [],
        "dashAvailabilityStartTime": dash_start,
        "hlsAnchorMediaSequenceNumber": hls_number,
        "nextToken": null,
    })
}

fn avail(
    snapshot: &Snapshot,
    slots: &[Slot<'_>],
    (started, clock): (Timestamp, Clock),
    tracked: TrackedBreak<'_>,
) -> Option<Value> {
    let first = slots.first()?;
    let Body::Ad { at, place, ad: Some(_), .. } = first.body else { return None };
    let TrackedBreak { pod, ads, tracking, mut context } = tracked;
    // The player makes these requests, and may tell them apart by URL from one poll to the next.
    context.set("SERVERSIDE", 0);
    context.set("TIMESTAMP", format!("{started:.3}"));
    context.set(
        "CACHEBUSTING",
        10_000_000 + (started.as_nanosecond() + i128::from(at.id.0)).rem_euclid(90_000_000),
    );

    // The avail keeps its id and start when its first ads have left the window.
    let start = pod.ads.iter().take(place - 1).fold(first.start, |start, ad| start - ad.fitted.duration);
    let resumed = snapshot.window.and_then(|_| pod.resumes_at(at.start(), at.end, &snapshot.grid));
    let length = pod.ads_duration().min(resumed.map_or(Time::MAX, |resumed| resumed - start));
    let mut opener = *first;
    if let Body::Ad { place, .. } = &mut opener.body {
        *place = 1;
    }
    let id = opener.id(snapshot);
    let of_break = tracking.iter().filter(|tracking| tracking.event != "error");
    let break_events = events(of_break, Placed { id: &id, start, length, whole: length }, &context, clock);
    let mut listed: Vec<(Time, Value)> = Vec::new();
    for slot in slots {
        let Body::Ad { place, ad: Some(own), length, .. } = slot.body else { continue };
        let Some(ad) = ads.get(place - 1) else { continue };
        describe_ad(&mut context, ad, place, Time::ZERO);
        context.variables.remove("ADPLAYHEAD");
        let placed = Placed { id: &slot.id(snapshot), start: slot.start, length, whole: own.fitted.duration };
        let value = ad_json(ad, place, placed, &context, clock);
        match listed.last_mut() {
            Some((start, whole)) if ad.continues => extend(whole, value, slot.start + length - *start),
            _ => listed.push((slot.start, value)),
        }
    }
    let avail = json!({
    "availId": id,
    "ads": listed.into_iter().map(|(_, ad)| ad).collect::<Value>(),
    "adMarkerDuration": at.signal.duration().map(Time::to_xs),
    "contentTimeInSeconds": (at.start() - if snapshot.window.is_some() { Time::ZERO } else { snapshot.start() }).as_secs_f64(),
    "availProgramDateTime": clock.at(start),
    "adBreakTrackingEvents": break_events,
    "nonLinearAdsList": [],
    "meta": null,
    });
    Some(clock.timed(avail, start, length))
}

/// Adds a later Period of an ad to its entry, which is then `length` long.
fn extend(ad: &mut Value, mut period: Value, length: Time) {
    ad["duration"] = length.to_xs().into();
    ad["durationInSeconds"] = length.as_secs_f64().into();
    if let (Value::Array(events), Value::Array(later)) =
        (&mut ad["trackingEvents"], period["trackingEvents"].take())
    {
        events.extend(later);
    }
}

/// Turns times on the MPD's timeline into those that the player knows.
#[derive(Clone, Copy)]
struct Clock {
    /// `None` on demand.
    availability_start: Option<Timestamp>,
    /// Where the player's time is zero.
    zero: Time,
}

impl Clock {
    fn at(self, time: Time) -> Option<String> {
        self.availability_start.map(|anchor| format!("{:.3}", time.after(anchor)))
    }

    fn timed(self, mut value: Value, start: Time, length: Time) -> Value {
        value["startTime"] = (start - self.zero).to_xs().into();
        value["startTimeInSeconds"] = (start - self.zero).as_secs_f64().into();
        value["duration"] = length.to_xs().into();
        value["durationInSeconds"] = length.as_secs_f64().into();
        value
    }
}

#[derive(Clone, Copy)]
struct Placed<'a> {
    id: &'a str,
    start: Time,
    /// As it plays, and before any early return.
    length: Time,
    whole: Time,
}

fn ad_json(ad: &Ad, place: usize, placed: Placed<'_>, context: &Context, clock: Clock) -> Value {
    let Placed { id, start, length, whole } = placed;
    let skip_offset = ad.skip_offset.map(|offset| Offset::Time(offset.within(whole)).to_string());
    let event =
        |event: &str, url: &String| Tracking { event: event.to_owned(), offset: None, url: url.clone() };
    let extra: Vec<Tracking> = ad
        .click_through
        .iter()
        .map(|url| event("clickThrough", url))
        .chain(ad.errors.iter().map(|url| event("error", url)))
        .collect();
    let media = ad.dash.iter().map(
        |url| json!({ "mediaFileUri": url, "mediaType": "application/dash+xml", "delivery": "streaming" }),
    );
    let value = json!({
        "adId": id,
        "vastAdId": ad.id.as_deref().unwrap_or_default(),
        "creativeId": ad.creative_id.as_deref().unwrap_or_default(),
        "creativeSequence": place.to_string(),
        "adSystem": ad.system.as_deref().unwrap_or_default(),
        "adTitle": ad.title.as_deref().unwrap_or_default(),
        "adParameters": "",
        "adProgramDateTime": clock.at(start),
        "skipoffset": skip_offset,
        "skipOffset": skip_offset,
        "trackingEvents": events(ad.tracking.iter().chain(&extra), placed, context, clock),
        "adVerifications": ad.verifications.iter().map(verification).collect::<Value>(),
        "companionAds": [],
        "extensions": [],
        "icons": [],
        "mediaFiles": { "mediaFilesList": media.collect::<Value>(), "mezzanine": "" },
    });
    clock.timed(value, start, length)
}

/// One entry for each kind of event and time. Those that the viewer causes span the whole ad.
fn events<'a>(
    all: impl Iterator<Item = &'a Tracking>,
    Placed { id, start, length, whole }: Placed<'_>,
    context: &Context,
    clock: Clock,
) -> Value {
    let mut groups: Vec<(&str, Option<Time>, Vec<String>)> = Vec::new();
    for tracking in all {
        let time = tracking.due(whole);
        // Only the player can fill in an error's code.
        let url = context
            .expand(&tracking.url.replace("[ERRORCODE]", "__ERRORCODE__"))
            .ok()
            .filter(|url| url.scheme().starts_with("http"));
        let Some(url) = url.map(|url| url.as_str().replace("__ERRORCODE__", "[ERRORCODE]")) else { continue };
        match groups.iter_mut().find(|group| group.0 == tracking.event && group.1 == time) {
            Some(group) => group.2.push(url),
            None => groups.push((&tracking.event, time, vec![url])),
        }
    }
    let event = |(index, (event, time, urls)): (usize, (&str, Option<Time>, Vec<String>))| {
        let at = start + time.unwrap_or_default().min(length);
        let value = json!({ "eventId": format!("{id}-{index}"), "eventType": event, "beaconUrls": urls, "eventProgramDateTime": clock.at(at) });
        clock.timed(value, at, if time.is_some() && event != "impression" { Time::ZERO } else { length })
    };
    // An ad that was only trimmed still completes. Ids are given first, so that a cut changes none.
    let reached = |time: Time| time < length || whole - length <= MAX_TRIM;
    groups.into_iter().enumerate().filter(|(_, group)| group.1.is_none_or(reached)).map(event).collect()
}

fn verification(verification: &Verification) -> Value {
    let resources = |executable: bool| -> Value {
        let of_kind = verification.resources.iter().filter(|resource| resource.executable == executable);
        of_kind.map(|resource| json!({ "apiFramework": resource.api_framework, "browserOptional": resource.browser_optional.to_string(), "uri": resource.url })).collect()
    };
    json!({
        "vendor": verification.vendor,
        "javaScriptResource": resources(false),
        "executableResource": resources(true),
        "verificationParameters": verification.parameters,
        "trackingEvents": verification.tracking.iter().map(|tracking| json!({ "event": tracking.event, "uri": tracking.url })).collect::<Value>(),
    })
}
