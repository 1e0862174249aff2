//! Whether the last MPD of a live stream has to turn static for players to end with it.
//!
//! It stays dynamic where it can, since dash.js reads nothing more from an MPD that turns static.

use super::shape::Shape;
use crate::format::mpd::{AdaptationSet, Representation};
use crate::format::time::{ROUNDING, Time};
use crate::splice::{Body, Slot, Snapshot};

/// video.js ends only with a static MPD. In a dynamic one, ExoPlayer ends a track only if one more
/// segment like its last would reach the Period's end, and otherwise waits for ever.
pub(super) fn turns_static(snapshot: &Snapshot, slots: &[Slot<'_>], shape: Shape) -> bool {
    let (Some(window), Some(Slot { start, end: Some(end), body })) = (snapshot.window, slots.last()) else {
        return false;
    };
    if !window.ended {
        return false;
    }
    let length = *end - *start;
    let is_short = |set: &AdaptationSet, from: Time| {
        set.representations.iter().any(|track| falls_short(track, from + length))
    };
    match *body {
        _ if shape == Shape::Uniform => true,
        Body::Content { period, from, .. } => {
            let period = &snapshot.mpd.periods[period];
            period.sets.iter().any(|set| is_short(set, from - period.start))
        }
        Body::Alternate { part, from, .. } => {
            let period = &snapshot.alternate_part(part).period;
            period.sets.iter().any(|set| is_short(set, from - period.start))
        }
        Body::Ad { fitted, .. } => fitted.own_sets().any(|set| is_short(set, fitted.lead)),
    }
}

/// `end` counts from the start of the track's own Period.
fn falls_short(track: &Representation, end: Time) -> bool {
    let segments = &track.segments;
    let last = segments.timeline.as_ref().and_then(|timeline| timeline.last_before(segments.ticks(end)));
    last.is_some_and(|last| segments.elapsed(last.t + last.d.times(2)) < end + ROUNDING)
}
