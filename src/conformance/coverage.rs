//! Segments cover their Period, and the attributes that sum them up are true.

use super::links::Seams;
use super::report::FRAME;
use super::{Media, Report, Rule, Severity, Track};
use crate::format::mpd::Timeline;
use crate::format::time::{Ticks, Time};

/// Tracks of a sound recording start and stop at slightly different times, with no seam to spoil.
const RAGGED_EDGE: Time = Time::from_millis(500);
/// ffmpeg writes `@maxSegmentDuration` in whole tenths, rounded down.
const TENTH: Time = Time::from_millis(100);

pub(super) fn check(track: Track, seams: &Seams, media: &Media, report: &mut Report) {
    let Some(timeline) = media.timeline(track) else { return };
    if track.set.is_main() {
        edges(track, &timeline, seams, report);
    }
    if track.segments().duration.is_none() {
        joins(track, &timeline, report);
        ept_delta(track, &timeline, report);
        presentation_duration(track, &timeline, report);
    }
    if let (Some(stated), Some(longest)) =
        (track.at.mpd.max_segment_duration, track.segments().longest_duration())
        && track.set.is_main()
        && longest > stated + TENTH
    {
        let message = format!("A segment lasts {longest} s, but @maxSegmentDuration is {stated} s.");
        report.warning(Rule::MaxSegmentDuration, track, message);
    }
}

fn edges(track: Track, timeline: &Timeline, seams: &Seams, report: &mut Report) {
    let (at, segments) = (track.at, track.segments());
    let (Some(first), Some(end)) = (timeline.first(), timeline.end()) else {
        if at.has_its_start() && at.has_its_end() {
            report.error(Rule::Coverage, track, "It has no segments.");
        }
        return;
    };
    // `@duration` places segments only to within half of itself (IOP 6.4.2.4).
    let nominal = segments.duration.map_or(Time::ZERO, |d| segments.timescale.time(d).scaled(1, 2));
    let mut hole = |length: Time, outermost: bool, words: &str| {
        let limit = if outermost { RAGGED_EDGE } else { FRAME };
        let slack = if outermost { FRAME } else { track.slack() };
        if let Some(severity) = Severity::of(length, slack, limit.max(nominal)) {
            report.add(
                severity,
                Rule::Coverage,
                track,
                format!("No segment covers the {words} {length} s of the Period."),
            );
        }
    };
    let (lent_by_previous, lent_by_next) = seams.lent(track);
    if at.has_its_start() {
        hole(segments.elapsed(first.t) - lent_by_previous, at.index == 0, "first");
    }
    if let Some(length) = at.period.length().filter(|_| at.has_its_end()) {
        hole(length - segments.elapsed(end) - lent_by_next, at.is_last(), "last");
    }
}

/// Reports the worst gap and the worst overlap, since a faulty packager makes thousands.
fn joins(track: Track, timeline: &Timeline, report: &mut Report) {
    let steps = || timeline.runs.pairs().map(|(before, after)| (after.t - before.end(), after.t));
    let mut judge = |worst: Option<(Ticks, Ticks)>, rule, words: &str| {
        let Some((step, t)) = worst else { return };
        let length = track.segments().timescale.time(step).abs();
        if let Some(severity) = Severity::of(length, track.slack(), FRAME) {
            report.add(
                severity,
                rule,
                track,
                format!("The segment at t={t} starts {length} s {words} the previous one ends."),
            );
        }
    };
    judge(steps().min().filter(|step| step.0 < Ticks::ZERO), Rule::TimelineOverlap, "before");
    // Subtitles and thumbnails may be sparse, and what lies outside the Period is not played.
    let inside = |&(step, t): &(Ticks, Ticks)| {
        let elapsed = |ticks| track.segments().elapsed(ticks);
        elapsed(t) > Time::ZERO && track.at.period.length().is_none_or(|length| elapsed(t - step) < length)
    };
    let gaps = steps().filter(|step| track.set.is_main() && step.0 > Ticks::ZERO).filter(inside);
    judge(gaps.max(), Rule::Coverage, "after");
}

fn ept_delta(track: Track, timeline: &Timeline, report: &mut Report) {
    let offset = track.segments().presentation_time_offset;
    let Some(actual) = timeline.first().map(|first| first.t - offset) else { return };
    let is_indexed = track.segments().timeline.is_none();
    // An index also lists subsegments that end before the Period, and need not be counted from.
    let first_played = is_indexed.then(|| timeline.window(Some(offset), None).first()).flatten();
    let played = first_played.map_or(actual, |first| first.t - offset);
    match stated(track, "eptDelta") {
        Some(stated) if stated == actual || stated == played => {}
        Some(stated) if stated < actual && !track.at.has_its_start() => {}
        Some(stated) => {
            let message =
                format!("@eptDelta is {stated}, but the first segment's start minus the offset is {actual}.");
            report.error(Rule::EptDelta, track, message);
        }
        // Only a warning, since the DASH-IF timing model forbids it beside a SegmentTimeline.
        None if played < Ticks::ZERO && track.at.has_its_start() => {
            let message =
                format!("@eptDelta is absent, but the first segment's start minus the offset is {played}.");
            report.warning(Rule::EptDelta, track, message);
        }
        None => {}
    }
}

fn presentation_duration(track: Track, timeline: &Timeline, report: &mut Report) {
    let segments = track.segments();
    let (Some(stated), Some(end)) = (stated(track, "presentationDuration"), timeline.end()) else { return };
    let offset = segments.presentation_time_offset;
    // DASH counts from the offset and the IOP from zero. An index may run on past the Period.
    let period_end = track.at.period.length().map(|length| segments.ticks(length));
    let last_played = timeline.window(None, period_end).end();
    let mut readings =
        [Some(end), last_played, period_end].into_iter().flatten().flat_map(|end| [end - offset, end]);
    let agrees = readings.any(|reading| segments.timescale.time(reading - stated).abs() <= track.slack());
    if !agrees && track.at.has_its_end() {
        let message = format!(
            "@presentationDuration is {stated}, but the last segment's end minus the offset is {}.",
            end - offset
        );
        report.warning(Rule::PresentationDuration, track, message);
    }
}

fn stated(track: Track, name: &str) -> Option<Ticks> {
    track.segments().element.get(name)?.parse().ok().map(Ticks)
}
