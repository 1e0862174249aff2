//! An on-demand plan whose Periods end on whole segments, for players that do not cut at a
//! Period's end. They would play the rest of the segment, and run behind the MPD's timeline.

use crate::format::mpd::{ContentType, Representation};
use crate::format::time::{ROUNDING, Time};
use crate::splice::{Body, FittedAd, Slot, Snapshot};

/// Each replaced break grows or shrinks a little, and what follows it moves. A live timeline can
/// do neither, so its plan stays as it is.
pub(super) fn on_whole_segments<'a>(snapshot: &Snapshot, plan: Vec<Slot<'a>>) -> Vec<Slot<'a>> {
    if snapshot.window.is_some() {
        return plan;
    }
    let (mut slots, mut moved) = (Vec::with_capacity(plan.len()), Time::ZERO);
    for (index, slot) in plan.iter().enumerate() {
        let mut body = slot.body;
        let change = match (&mut body, plan.get(index + 1).map(|next| next.body)) {
            // The content runs on into the break, so that the ads end on a keyframe.
            (Body::Content { from, to: Some(to), .. }, Some(Body::Ad { at, .. })) if at.start() < *to => {
                let keyframe = snapshot.grid.at_or_before(*to + ROUNDING).unwrap_or(*to);
                move_to(to, keyframe.max(at.start()).max(*from))
            }
            (Body::Ad { ad, fitted, length, .. }, _) => {
                move_to(length, whole_length(fitted, *length, ad.is_some()))
            }
            _ => Time::ZERO,
        };
        let (start, end) = (slot.start + moved, slot.end.map(|end| end + moved + change));
        moved += change;
        if change == Time::ZERO || end != Some(start) {
            slots.push(Slot { start, end, body });
        }
    }
    if slots.is_empty() { plan } else { slots }
}

/// Returns how far it moved.
fn move_to(time: &mut Time, whole: Time) -> Time {
    let change = whole - *time;
    if change.abs() <= ROUNDING {
        return Time::ZERO;
    }
    *time = whole;
    change
}

/// An ad plays out the segment that it was cut in. Slate goes to the nearer end of it.
fn whole_length(fitted: &FittedAd, length: Time, is_ad: bool) -> Time {
    let Some(segments) = picture(fitted).map(|track| &track.segments) else { return length };
    let cut = segments.ticks(fitted.lead + length - ROUNDING);
    let Some(segment) = segments.timeline.as_ref().and_then(|timeline| timeline.last_before(cut)) else {
        return length;
    };
    let start = (segments.elapsed(segment.t) - fitted.lead).max(Time::ZERO);
    let end = (segments.elapsed(segment.t + segment.d) - fitted.lead).min(fitted.duration);
    if is_ad || end - length <= length - start { end } else { start }
}

/// The track that sets a player's pace: video, else audio.
fn picture(fitted: &FittedAd) -> Option<&Representation> {
    let mut main = fitted.own_sets().filter(|set| set.is_main());
    let set = main.clone().find(|set| set.content_type == ContentType::Video).or(main.next())?;
    set.representations.first()
}
