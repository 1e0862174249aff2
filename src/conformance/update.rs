//! An update adds at the end and removes from the front, and changes nothing between.

use std::collections::HashMap;

use super::track::{PeriodAt, SetAt, periods};
use super::{Report, Rule, Track, tracks};
use crate::format::mpd::{Mpd, Run, Segment, Timeline};
use crate::format::time::{ROUNDING, Ticks};

pub(super) fn check(old: &Mpd, new: &Mpd, report: &mut Report) {
    anchors(old, new, report);
    let (known, current) = (by_id(old), by_id(new));
    // A Period with no start yet is only announced, and promises nothing.
    let published = || periods(old).filter(|at| !at.period.floating);
    let front = new.periods.first().map(|period| period.start);
    for was in published().filter(|was| !current.contains_key(&*was.period.id)) {
        if Some(was.period.start) >= front {
            report.error(Rule::UpdatePeriod, was, "It was removed, and not from the front.");
        }
    }
    let last_start = published().last().map(|at| at.period.start);
    for now in periods(new).filter(|now| !now.period.floating) {
        match known.get(&*now.period.id) {
            Some(was) if was.period.floating => {}
            Some(&was) => period(was, now, report),
            None if Some(now.period.start) <= last_start => {
                report.error(
                    Rule::UpdatePeriod,
                    now,
                    "It appeared among Periods that were already published.",
                );
            }
            None => {}
        }
    }
}

fn by_id(mpd: &Mpd) -> HashMap<&str, PeriodAt<'_>> {
    periods(mpd).map(|at| (&*at.period.id, at)).collect()
}

fn anchors(old: &Mpd, new: &Mpd, report: &mut Report) {
    if new.dynamic && !old.dynamic {
        report.error(Rule::UpdateAnchor, "MPD", "A static MPD became dynamic.");
    }
    // A stream that has ended needs no anchor.
    let is_dropped = !new.dynamic && new.availability_start_time.is_none();
    if old.availability_start_time != new.availability_start_time && !is_dropped {
        report.error(Rule::UpdateAnchor, "MPD", "@availabilityStartTime changed.");
    }
    let Some((before, after)) = old.publish_time.zip(new.publish_time) else { return };
    let edges = |mpd| tracks(mpd).map(|track| track.segments().span().map(|span| span.1));
    if after < before {
        report.error(
            Rule::UpdatePublishTime,
            "MPD",
            format!("@publishTime went back from {before} to {after}."),
        );
    } else if after == before && !edges(old).eq(edges(new)) {
        report.warning(Rule::UpdatePublishTime, "MPD", "The segments changed, but @publishTime did not.");
    }
}

fn period(was: PeriodAt, now: PeriodAt, report: &mut Report) {
    if was.period.start != now.period.start {
        let message = format!("Its start moved from {} s to {} s.", was.period.start, now.period.start);
        return report.error(Rule::UpdatePeriod, now, message);
    }
    if let Some((before, after)) = was.period.end.zip(now.period.end).filter(|_| !was.is_last())
        && (before - after).abs() > ROUNDING
    {
        report.error(Rule::UpdatePeriod, now, format!("Its end moved from {before} s to {after} s."));
    }
    if was.period.sets.is_empty() {
        return;
    }
    let (before, after) = (was.sets().flat_map(SetAt::tracks), now.sets().flat_map(SetAt::tracks));
    let (before, after): (Vec<_>, Vec<_>) = (before.collect(), after.collect());
    if !before.iter().map(identity).eq(after.iter().map(identity)) {
        return report.error(
            Rule::UpdateTracks,
            now,
            "Its Adaptation Sets or Representations, or their order, changed.",
        );
    }
    for (was, now) in before.into_iter().zip(after) {
        let clock = |track: Track| (track.segments().timescale, track.segments().presentation_time_offset);
        if clock(was) != clock(now) {
            report.error(Rule::UpdateTracks, now, "Its @timescale or @presentationTimeOffset changed.");
        } else if let Some(t) = first_change(was, now) {
            report.error(
                Rule::UpdateSegment,
                now,
                format!("Published segments changed or were withdrawn, at or after t={t}."),
            );
        }
    }
}

fn identity<'a>(track: &Track<'a>) -> (&'a str, &'a str) {
    (&track.set.id, track.representation.id())
}

/// The start of the first run that differs, in the time that both should list.
fn first_change(was: Track, now: Track) -> Option<Ticks> {
    let (old, new) = (was.segments().timeline.as_ref()?, now.segments().timeline.as_ref()?);
    let (old_first, old_end) = (old.first()?, old.end()?);
    let Some(new_first) = new.first() else { return now.at.is_last().then_some(old_first.t) };
    if was.segments().duration.is_some() && !was.segments().list.is_empty() {
        // Packagers slide such a list along by `@startNumber` alone, and players go by number.
        let is_apart = new_first.number < old_first.number || old.last()?.number < new_first.number;
        return (!is_apart && address(was, new_first) != address(now, new_first)).then_some(new_first.t);
    }
    // Segments past a newly stated end may go, and an open count promised none in particular.
    let period_end = now.at.period.length().map(|length| now.segments().ticks(length - now.slack()));
    let open_end = new.end().filter(|_| was.segments().open);
    let (from, to) = (
        old_first.t.max(new_first.t),
        [period_end, open_end].into_iter().flatten().fold(old_end, Ticks::min),
    );
    if from >= to {
        return None;
    }
    let by_number = !was.segments().uses_time();
    let [old, new] = [old, new].map(|timeline| comparable(timeline.window(Some(from), Some(to)), by_number));
    if old != new {
        let same = old.runs.iter().zip(new.runs.iter()).take_while(|(old, new)| old == new).count();
        return old.runs.get(same).or(new.runs.get(same)).map(|run| run.t);
    }
    let last = old.last()?;
    (by_number && address(was, last) != address(now, last)).then_some(last.t)
}

/// Under `$Time$`, numbers mean nothing, and shift as the window moves.
fn comparable(timeline: Timeline, by_number: bool) -> Timeline {
    let (mut result, mut next) = (Timeline::default(), 0_u64);
    for run in timeline.runs.iter() {
        let number = if by_number { run.number } else { next };
        next = next.saturating_add(run.count);
        result.push(Run { number, extra: None, ..run });
    }
    result
}

/// The file's name and range. Hosts, folders and tokens may change from one refresh to the next.
fn address(track: Track, segment: Segment) -> Option<impl PartialEq> {
    let resource = track.representation.media(segment)?;
    Some((resource.url.path_segments()?.next_back()?.to_owned(), resource.range))
}
