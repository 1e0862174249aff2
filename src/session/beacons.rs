//! Server-side tracking: beacons go when the player fetches the part of the ad that they mark.

use std::sync::Arc;

use url::Url;

use super::context;
use super::directory::Sessions;
use super::state::Session;
use super::stored::Field;
use crate::ads::Context;
use crate::channel::BreakName;
use crate::format::time::Time;
use crate::render::SegmentPath;
use crate::splice::{Creative, MAX_TRIM};
use crate::stream::Streams;
use crate::tracking::{self, AdPlace};

/// A segment that starts no later than this is the ad's first.
const FIRST_SEGMENT: Time = Time::from_millis(100);

/// The creative at the segment's place in the session's break, if this replica knows the break.
pub fn creative_at(session: &Session, name: &BreakName, segment: &SegmentPath<'_>) -> Option<Arc<Creative>> {
    let decision = session.decision(name)?;
    let creative = &decision.pod.ads.get(segment.place - 1)?.rendition.creative;
    (creative.key == segment.creative).then(|| creative.clone())
}

/// The URL by which the ad at the segment's place was offered to the session, with its signature.
pub fn offered_url(session: &Session, name: &BreakName, segment: &SegmentPath<'_>) -> Option<Url> {
    let played = session.decision(name)?.record().ads.into_iter().nth(segment.place - 1)?;
    if played.creative == segment.creative { played.ad.dash } else { None }
}

/// Sends the beacons that fall in the segment, unless some replica has already.
pub async fn fire(
    session: &Session,
    name: &BreakName,
    segment: &SegmentPath<'_>,
    sessions: &Sessions,
    streams: &Streams,
) {
    let Some(decision) = session.decision(name) else { return };
    let Some(own) = decision.pod.ads.get(segment.place - 1) else { return };
    let rendition = &own.rendition;
    if !own.tracked || rendition.creative.key != segment.creative {
        return;
    }
    let Some((_, span)) = segment.number.and_then(|number| rendition.creative.segment(segment.track, number))
    else {
        return;
    };
    let (from, to) = (span.start - rendition.lead, span.end - rendition.lead);
    // The last half second may be trimmed away, so the segment before it also ends the ad.
    let (is_first, is_last) = (from <= FIRST_SEGMENT, to >= rendition.duration - MAX_TRIM);
    let record = decision.record();
    let Some(played) = record.ads.get(segment.place - 1) else { return };
    let place = AdPlace { place: segment.place, of: record.ads.len(), duration: rendition.duration };

    let (mut context, mut urls) = (None, Vec::new());
    for (index, moment) in tracking::moments(&played.ad, place, &record.tracking).iter().enumerate() {
        let is_in_segment = (is_first || from <= moment.time) && (is_last || moment.time < to);
        if !is_in_segment || !mark_fired(session, name, segment.place, index) {
            continue;
        }
        // With the store away, a beacon sent twice is better than one that is lost.
        if session.claim(Field::Fired { name, place: segment.place, moment: index }).await.unwrap_or(true) {
            let context = context.get_or_insert_with(|| beacon_context(session, name, streams));
            tracking::describe_ad(context, &played.ad, segment.place, moment.time);
            // Each has its own playhead. One that is no URL is left for the queue to count.
            let expand = |&url: &&str| context.expand(url).map_or_else(|_| url.to_owned(), String::from);
            urls.extend(moment.urls.iter().map(expand));
        }
    }
    if let Some(context) = context {
        sessions.beacons().send_in_order(urls, &context, &session.channel.settings.load().guard);
    }
}

/// With the break's values if its stream is at hand: a segment never waits for the origin.
fn beacon_context(session: &Session, name: &BreakName, streams: &Streams) -> Context {
    let of_break = session.with_title(&name.title, |title| {
        let view = streams.open(&session.channel, &title.target).health().view?;
        let snapshot = &title.renderer(&view)?.snapshot;
        Some(context::of_break(session, name, title.viewing.find_break(snapshot, name.id)?, snapshot))
    });
    of_break.flatten().unwrap_or_else(|| context::of_session(session, name))
}

/// Returns whether this is the first time on this replica.
fn mark_fired(session: &Session, name: &BreakName, place: usize, moment: usize) -> bool {
    let is_first = session.with_title(&name.title, |title| {
        let playing = title.viewing.decision_mut(name.id)?;
        playing.fired.resize(playing.decision.pod.ads.len(), 0);
        let bits = playing.fired.get_mut(place - 1)?;
        let is_first = *bits >> moment & 1 == 0;
        *bits |= 1 << moment;
        Some(is_first)
    });
    is_first.flatten().unwrap_or(false)
}
