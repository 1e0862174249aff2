//! Cues to signals: each start finds its end, and those that repeat, nest or overlap become one.

use super::signal::{Length, Lengths, Signal, Source};
use super::{Cue, CueKind, CueRules, LONGEST_EVENT, Mode, SAME_INSTANT};
use crate::format::mpd::Mpd;
use crate::format::time::Time;

/// An encoder that repeats a cue-out at later times does so at least this often.
const REPEATED_WITHIN: Time = Time::from_secs(10);
/// How many cues before an end are searched for its start.
const LOOK_BACK: usize = 512;
const PROGRAM_START: u8 = 0x10;

/// One signal for each break. `cues` are in the order that [`Cue::merge`] leaves.
pub fn signals(cues: &[Cue], lengths: Lengths<'_>, rules: &CueRules) -> Vec<Signal> {
    let is_left_alone =
        |signal: &Signal| signal.cue().is_some_and(|cue| rules.leave_alone(cue, signal.duration()));
    let (mut left_alone, others): (Vec<_>, Vec<_>) =
        paired(cues, lengths).into_iter().partition(is_left_alone);
    let mut found = merged(others);
    // One that a rule leaves alone stays a break, so that it is listed and explained. But it must not
    // swallow another party's.
    left_alone.retain(|signal| {
        let later = found.partition_point(|other| other.start < signal.start);
        let (before, after) = (later.checked_sub(1).and_then(|index| found.get(index)), found.get(later));
        before.is_none_or(|before| !is_part_of(signal, before))
            && after.is_none_or(|after| !is_part_of(after, signal))
    });
    found.extend(merged(left_alone));
    found.sort_by_key(|signal| signal.start);
    found
}

fn merged(mut found: Vec<Signal>) -> Vec<Signal> {
    // Of cues at one instant, the one that knows the most leads.
    found.sort_by_key(|signal| (signal.start, std::cmp::Reverse(signal.duration())));
    let mut merged: Vec<Signal> = Vec::new();
    for signal in found {
        match merged.last_mut() {
            Some(last) if is_part_of(&signal, last) => absorb(last, signal),
            _ => merged.push(signal),
        }
    }
    merged
}

fn is_part_of(signal: &Signal, earlier: &Signal) -> bool {
    signal.start + SAME_INSTANT < earlier.end || signal.start <= earlier.start + SAME_INSTANT
}

fn absorb(first: &mut Signal, next: Signal) {
    let is_repeat = first.cue().zip(next.cue()).is_some_and(|(first, next)| first.is_restated_by(next));
    match (first.length, next.length) {
        (_, Length::Point | Length::Open) => {}
        // Two cues for one instant, of which the second has the length.
        (Length::Point, _) => *first = next,
        _ if !is_repeat && next.end > first.end => first.set_end(next.end),
        _ => {}
    }
}

/// For each of `cues`, the time of the first cue-in that closes it.
fn returns(cues: &[Cue], lengths: Lengths<'_>) -> Vec<Option<Time>> {
    let mut returns: Vec<Option<Time>> = vec![None; cues.len()];
    for (index, end) in cues.iter().enumerate().filter(|(_, cue)| cue.kind == CueKind::In) {
        let after = index + cues[index..].partition_point(|cue| cue.time <= end.time);
        let mut closed = closed_by(end, &cues[..after], lengths);
        closed.retain(|&start| returns[start].is_none());
        if closed.is_empty() && lengths.has_points() {
            // With no break to end, it marks an insertion point with the cue-out of its instant.
            closed.extend(
                (index..after)
                    .filter(|&start| cues[start].kind == CueKind::Out && cues[start].duration.is_none()),
            );
        }
        for start in closed {
            returns[start].get_or_insert(end.time);
        }
    }
    returns
}

/// Each start with the end of its event, if that is known. No Period or cap ends an event.
pub(super) fn event_ends<'a>(cues: &'a [Cue], mpd: &Mpd) -> Vec<(&'a Cue, Option<Time>)> {
    let returns = returns(cues, Lengths { mpd, mode: Mode::Replace, max_duration: LONGEST_EVENT });
    let starts = cues.iter().enumerate().zip(returns).filter(|((_, cue), _)| cue.is_standing_start());
    let with_end = starts.map(|((index, start), cue_in)| {
        // A programme that overlaps another has a type of its own, so a plain start ends the one before.
        let follows = |next: &&Cue| {
            let is_programme =
                |cue: &Cue| cue.is_standing_start() && cue.segmentation_type == Some(PROGRAM_START);
            is_programme(start)
                && is_programme(next)
                && !next.has_event_of(start)
                && next.time > start.time + SAME_INSTANT
        };
        let stated = start.duration.filter(|&length| length > Time::ZERO).map(|length| start.time + length);
        let end = stated.or_else(|| Some(cues[index..].iter().take(LOOK_BACK).find(follows)?.time));
        (start, end.into_iter().chain(cue_in).chain(start.cancelled).min())
    });
    with_end.collect()
}

/// One signal for each cue-out, with its length settled.
fn paired(cues: &[Cue], lengths: Lengths<'_>) -> Vec<Signal> {
    let mut found = Vec::new();
    for (out, cue_in) in cues.iter().zip(returns(cues, lengths)).filter(|(cue, _)| cue.is_standing_start()) {
        let source = Source::Cue(out.clone());
        let mut signal = match out.duration {
            Some(length) => Signal::lasting(out.time, length, source),
            None => lengths.open(out.time, source),
        };
        cue_in.inspect(|&end| signal.end_by(end));
        if signal.length == Length::Open && lengths.has_points() {
            if out.cancelled.is_some() {
                continue;
            }
            signal = Signal::point(signal.start, signal.source);
        }
        if let Some(longest) = out.at_most.filter(|_| signal.length == Length::Open) {
            signal.end = signal.end.min(signal.start + longest);
        }
        out.cancelled.inspect(|&end| signal.end_by(end));
        found.push(signal);
    }
    found
}

/// The indexes of the starts in `before` that `end` closes.
fn closed_by(end: &Cue, before: &[Cue], lengths: Lengths<'_>) -> Vec<usize> {
    let is_candidate = |start: &Cue| {
        // A cue-in at the instant of a cue-out ends the break before, unless both mark one insertion point.
        let marks_point = !lengths.mpd.dynamic
            && end.has_event_of(start)
            && start.duration.is_none_or(|length| length == Time::ZERO);
        let reach = start.time + start.duration.unwrap_or_default() + lengths.max_duration + SAME_INSTANT;
        start.kind == CueKind::Out
            && end.time <= reach
            && (end.time > start.time + SAME_INSTANT || marks_point)
    };
    let latest_first = (0..before.len()).rev().take(LOOK_BACK);
    let candidates: Vec<usize> = latest_first.filter(|&index| is_candidate(&before[index])).collect();
    let has_own_start = candidates.iter().any(|&index| end.is_own_end_of(&before[index]));
    let closes = |start: &Cue| match (end.segmentation_type, start.segmentation_type) {
        // A return to the network ends every break.
        (None, _) => true,
        _ if has_own_start => end.is_own_end_of(start),
        // An ad's end says nothing of the break around it.
        (Some(kind), None) => !matches!(kind, 0x30 | 0x32),
        (ours, theirs) => ours == theirs,
    };
    let mut closed: Vec<usize> = candidates.into_iter().filter(|&index| closes(&before[index])).collect();
    if lengths.has_points() {
        spare_points(&mut closed, end, before);
    }
    closed
}

/// A start with no length is an insertion point if another start comes before an end that does not
/// name it. So of `closed`, which are latest first, such a one stays only if it is the end's own, or
/// is the latest start of all, or repeats one of those.
fn spare_points(closed: &mut Vec<usize>, end: &Cue, cues: &[Cue]) {
    let own = closed.iter().map(|&index| &cues[index]).find(|start| end.is_own_end_of(start));
    let is_earlier_start = |cue: &&Cue| cue.kind == CueKind::Out && cue.time + SAME_INSTANT < end.time;
    let Some(mut earliest) = own.or_else(|| cues.iter().rev().take(LOOK_BACK).find(is_earlier_start)) else {
        return;
    };
    closed.retain(|&index| {
        let start = &cues[index];
        let gap = earliest.time - start.time;
        let is_repeat = start.is_restated_by(earliest) && (Time::ZERO..=REPEATED_WITHIN).contains(&gap);
        if is_repeat {
            earliest = start;
        }
        is_repeat || start.duration.is_some() || gap.abs() <= SAME_INSTANT
    });
}
