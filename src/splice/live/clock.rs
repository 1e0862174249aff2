//! Listing a live MPD's segments by the clock, where the origin leaves that to the player.

use std::sync::Arc;

use jiff::Timestamp;

use crate::format::mpd::{Addressing, Mpd, Period, Segments, Timeline};
use crate::format::time::{Ticks, Time};
use crate::splice::breaks::SAME_INSTANT;

/// However far ahead of the clock an origin runs, players get this much of its window.
const NEVER_HELD: Time = Time::from_secs(12);

/// Puts each segment where the clock says it is. Returns when the clock next adds one, if it will.
pub fn follow_clock(mpd: &mut Mpd, now: Timestamp) -> Option<Timestamp> {
    let anchor = mpd.availability_start_time.unwrap_or(now);
    if let Some(first) = mpd.periods.first_mut() {
        place_sliding_lists(first, Time::between(anchor, now));
    }
    list_open_templates(mpd, now)
}

/// Lists the segments of open templates by the clock, since players run ahead of an open
/// template and past a splice. Returns when the clock next adds a segment, if it will.
pub fn list_open_templates(mpd: &mut Mpd, now: Timestamp) -> Option<Timestamp> {
    let anchor = mpd.availability_start_time.unwrap_or(now);
    let now = Time::between(anchor, now);
    let last_end = mpd.periods.last().and_then(|period| period.end).unwrap_or(Time::MAX);
    let front = mpd.time_shift_buffer_depth.map(|depth| now.min(last_end) - depth);
    let (mut next, mut shortest) = (None::<Time>, None::<Time>);
    for (index, period) in mpd.periods.iter_mut().enumerate() {
        for set in &mut period.sets {
            let main = set.is_main();
            for track in set.representations.iter_mut().filter(|track| track.segments.open) {
                let (offset, segments) = (track.availability_time_offset, &mut track.segments);
                let Some(all) = segments.timeline.clone() else { continue };
                let from = front
                    .filter(|_| segments.duration.is_some())
                    .map(|front| segments.ticks(front - period.start));
                // Rounding to ticks must not make a segment available early.
                let elapsed = now + offset - period.start;
                let reached = segments.ticks(elapsed)
                    - Ticks((segments.elapsed(segments.ticks(elapsed)) > elapsed).into());
                // A subtitle or thumbnail segment can be long, and is listed from its start.
                let mut listed = if main { all.ended_by(reached) } else { all.window(None, Some(reached)) };
                if let Some(coming) = all.window(listed.end(), None).first().filter(|_| main) {
                    let at = period.start + segments.elapsed(coming.t + coming.d) - offset;
                    next = Some(next.map_or(at, |next| next.min(at)));
                    // Low-latency players need to hear of a segment while it is being made.
                    let period =
                        segments.timescale.time(coming.d).scaled(1, if offset > Time::ZERO { 2 } else { 1 });
                    shortest = Some(shortest.map_or(period, |shortest| shortest.min(period)));
                }
                // Players refuse an empty timeline, and wait for a segment that is not due.
                if listed.is_empty() && index == 0 {
                    listed = all.window(None, all.first().map(|first| first.t + first.d));
                }
                segments.timeline = Some(Arc::new(
                    listed.window(from.min(last_start(main, &listed, period.end.is_none())), None),
                ));
            }
        }
    }
    if let Some(shortest) = shortest {
        let lowered = mpd.minimum_update_period.filter(|&stated| stated > Time::ZERO && stated < shortest);
        mpd.minimum_update_period = lowered.or(Some(Time::from_millis(shortest.as_millis().max(100))));
    }
    suggest_delay(mpd);
    // Nothing up to the origin's own `publishTime` is held back, so the clock adds nothing there.
    let present = mpd.publish_time.map_or(now, |stated| now.max(Time::between(anchor, stated)));
    next.or(first_start_after(mpd, present)).map(|next| next.after(anchor))
}

/// By the standard a SegmentList with `@duration` begins with its Period. Packagers slide a live one
/// by `@startNumber` alone, and players then count from number 1. The clock says which is meant.
fn place_sliding_lists(period: &mut Period, now: Time) {
    let slid = |segments: &Segments| match segments.duration {
        Some(duration) if segments.addressing == Addressing::List => {
            duration.times(segments.start_number.saturating_sub(1))
        }
        _ => Ticks::ZERO,
    };
    let Some(reference) = period.reference().map(|track| &track.segments) else { return };
    let Some((_, end)) = reference.span() else { return };
    let elapsed = now.min(period.end.unwrap_or(Time::MAX)) - period.start;
    let end_by_number = end + reference.timescale.time(slid(reference));
    if (end_by_number - elapsed).abs() >= (end - elapsed).abs() {
        return;
    }
    for track in period.tracks_mut() {
        let by = slid(&track.segments);
        if let Some(timeline) = &mut track.segments.timeline {
            *timeline = Arc::new(timeline.mapped(|t| t + by, |d| d));
        }
    }
}

/// The start of the first listed segment that cannot have been begun by `time`.
fn first_start_after(mpd: &Mpd, time: Time) -> Option<Time> {
    mpd.periods.iter().skip(mpd.period_at(time)).find_map(|period| {
        let reference = period.reference().filter(|track| !track.segments.open)?;
        period.segment_start_from(time + reference.availability_time_offset + Time::EPSILON)
    })
}

/// Where to hold back a timeline that is listed ahead of `present`. It has been published up to `edge`.
pub(super) fn first_ahead(mpd: &Mpd, present: Time, edge: Time) -> Option<Time> {
    let front = mpd.periods.iter().find_map(Period::listed)?.start;
    first_start_after(mpd, present.max(front + NEVER_HELD).max(edge - SAME_INSTANT))
}

/// Takes out the segments that start at or after `limit`, so that a cue can still come for them.
pub(super) fn hold_back(mpd: &mut Mpd, limit: Time) {
    let step = mpd.periods.last().and_then(|period| period.reference()?.segments.usual_duration());
    let step = step.map_or(Time::MAX, |step| Time::from_millis(step.as_millis().max(100)));
    mpd.minimum_update_period = mpd.minimum_update_period.map(|stated| stated.min(step));
    for period in mpd.periods.iter_mut().filter(|period| period.end.is_none_or(|end| end > limit)) {
        let elapsed = limit - period.start;
        for track in period.tracks_mut() {
            // A segment that straddles a Period's start would open that Period.
            let until = if elapsed > Time::ZERO { track.segments.ticks(elapsed) } else { Ticks(i128::MIN) };
            track.segments.keep(None, Some(until));
        }
    }
}

/// With a timeline a player hears of a segment only on a refresh. Unless told to stay behind, a
/// low-latency player sits at the very edge and stalls on each one.
fn suggest_delay(mpd: &mut Mpd) {
    let reference = mpd
        .periods
        .last()
        .and_then(Period::reference)
        .filter(|track| track.segments.open && track.availability_time_offset > Time::ZERO);
    let Some(segment) = reference
        .and_then(|track| track.segments.usual_duration())
        .filter(|_| mpd.suggested_presentation_delay.is_none())
    else {
        return;
    };
    let target = mpd
        .element
        .descendant("Latency")
        .and_then(|latency| latency.get("target")?.parse().ok())
        .map(Time::from_millis);
    let delay = target.unwrap_or_default().max(segment.scaled(3, 2));
    mpd.suggested_presentation_delay = Some(delay);
    mpd.element.set("suggestedPresentationDelay", delay.to_xs());
}

/// However short the buffer, an open Period keeps its newest audio or video segment.
fn last_start(main: bool, listed: &Timeline, open: bool) -> Option<Ticks> {
    listed.last().filter(|_| main && open).map_or(Some(Ticks(i128::MAX)), |last| Some(last.t))
}
