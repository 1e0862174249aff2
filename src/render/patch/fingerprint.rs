//! A digest of all in a refresh that a patch cannot change.
//!
//! It may change when a viewer's MPD does not, which costs a whole MPD. It must change when one does.

use std::hash::{BuildHasher, Hash, Hasher};

use crate::format::mpd::{Period, Representation};
use crate::format::xml::{Element, Node};
use crate::splice::Snapshot;

/// It is not seeded, so that replicas agree. Two releases that did not would only send whole MPDs.
pub(super) fn hasher() -> impl Hasher {
    foldhash::quality::FixedState::default().build_hasher()
}

pub(super) fn of_snapshot(snapshot: &Snapshot) -> u64 {
    let (mpd, mut digest) = (&snapshot.mpd, hasher());
    (snapshot.may_fill, snapshot.options.ept_delta).hash(&mut digest);
    attributes(&mpd.element, &["publishTime"], &mut digest);
    for node in mpd.element.children.iter().chain(&mpd.tail) {
        // A comment often has the time of writing, and the origin's own locations are not passed on.
        if let Node::Element(child) = node
            && child.name != "Location"
            && child.name != "PatchLocation"
        {
            child.hash(&mut digest);
        }
    }
    for (index, period) in mpd.periods.iter().enumerate() {
        add_period(period, index + 1 == mpd.periods.len(), &mut digest);
        add_events(period, snapshot, &mut digest);
    }
    digest.finish()
}

fn add_period(period: &Period, is_open: bool, digest: &mut impl Hasher) {
    (&period.id, period.start, &period.base_urls, &period.element.children).hash(digest);
    attributes(&period.element, &["id", "start", "duration"], digest);
    for set in &period.sets {
        (&set.id, &set.element).hash(digest);
        for track in &set.representations {
            add_track(track, is_open, digest);
        }
    }
}

fn add_track(track: &Representation, is_open: bool, digest: &mut impl Hasher) {
    let segments = &track.segments;
    (&track.element, &track.absent, &segments.element.children).hash(digest);
    // These two follow the front of the window.
    attributes(&segments.element, &["startNumber", "eptDelta"], digest);
    if !is_open {
        segments.span().map(|span| span.1).hash(digest);
    }
}

fn add_events(period: &Period, snapshot: &Snapshot, digest: &mut impl Hasher) {
    for stream in &period.event_streams {
        stream.element.hash(digest);
        for event in &stream.events {
            (&event.element, event.time, event.duration).hash(digest);
            // A cue is hidden until its break begins.
            let cued = event.time.filter(|_| event.is_cue).and_then(|time| snapshot.break_of_cue(time));
            cued.map(|ad_break| ad_break.opening.is_some()).hash(digest);
        }
    }
}

fn attributes(element: &Element, left_out: &[&str], digest: &mut impl Hasher) {
    for attribute in &element.attributes {
        if !left_out.contains(&attribute.0.as_str()) {
            attribute.hash(digest);
        }
    }
}
