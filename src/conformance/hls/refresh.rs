//! A refresh may only add to the end, and remove from the front (RFC 8216bis, 6.2.1 and 6.2.2).

use super::media::{self, place};
use super::{SLACK, WHOLE, date_range};
use crate::conformance::{Report, Rule};
use crate::format::hls::read::{MediaPlaylist, Segment};
use crate::format::time::{ROUNDING, Time};

/// Dates are written in milliseconds, and summed from whichever segment is first in the window.
const DATE_SLACK: Time = Time::from_millis(5);

pub(super) fn check(before: &MediaPlaylist, after: &MediaPlaylist, report: &mut Report) {
    tags(before, after, report);
    delta(before, after, report);
    let (Some(old_last), Some(first), Some(last)) =
        (before.segments.last(), after.segments.first(), after.segments.last())
    else {
        return;
    };
    let mut fault = |message: &str| report.error(Rule::HlsUpdateWindow, WHOLE, message);
    if before.has_ended && (!after.has_ended || last.sequence > old_last.sequence) {
        fault("It goes on after EXT-X-ENDLIST.");
    }
    if after.media_sequence < before.media_sequence {
        fault("Its media sequence number has fallen.");
    }
    if after.discontinuity_sequence.unwrap_or(0) < before.discontinuity_sequence.unwrap_or(0) {
        fault("Its discontinuity sequence number has fallen.");
    }
    if last.sequence < old_last.sequence {
        fault("A segment has been taken from its end.");
    }
    if before.playlist_type.is_some() && after.media_sequence > before.media_sequence {
        fault("It has a type, and a segment has been taken from its front.");
    }
    let is_all_known = !before.is_partial() && !after.is_partial();
    if is_all_known && first.sequence > old_last.sequence {
        leap(old_last, first, after.target_duration, report);
    }
    // One wrong number moves every segment, so the first change is enough.
    let changed = after.segments.iter().find_map(|segment| {
        let changes = changes(before.segment(segment.sequence)?, segment, is_all_known);
        (!changes.is_empty()).then_some((segment, changes))
    });
    if let Some((segment, changes)) = changed {
        let message = format!("It was published with another {}.", changes.join(", and another "));
        report.error(Rule::HlsUpdateSegment, place(segment), message);
    }
    date_ranges(before, after, report);
}

fn tags(before: &MediaPlaylist, after: &MediaPlaylist, report: &mut Report) {
    // A delta update may need a higher version than the whole playlist.
    let are_whole = before.skipped.is_none() && after.skipped.is_none();
    let differences = [
        ("EXT-X-TARGETDURATION", before.target_duration != after.target_duration),
        ("EXT-X-PLAYLIST-TYPE", before.playlist_type != after.playlist_type),
        ("EXT-X-SERVER-CONTROL", before.server_control != after.server_control),
        ("EXT-X-VERSION", before.version != after.version && are_whole),
    ];
    for (name, _) in differences.into_iter().filter(|(_, differs)| *differs) {
        report.error(Rule::HlsUpdateTags, WHOLE, format!("Its {name} has changed."));
    }
}

fn delta(before: &MediaPlaylist, after: &MediaPlaylist, report: &mut Report) {
    if after.skipped.is_none_or(|count| count == 0) || before.is_partial() {
        return;
    }
    let Some(first) = after.segments.first().filter(|_| !after.is_partial()) else {
        return report.error(Rule::HlsDelta, WHOLE, "It skips segments that the player does not have.");
    };
    // The first segment's own discontinuity tag may have been counted and removed, or only skipped.
    let allowed = first.discontinuity.saturating_sub(first.discontinuity_tags)..=first.discontinuity;
    if !allowed.contains(&after.discontinuity_sequence.unwrap_or(0)) {
        report.error(Rule::HlsDelta, WHOLE, "Its discontinuity sequence number is not its first segment's.");
    }
}

/// The two share no segment. That is right after a long wait, if the numbers fit the time between.
fn leap(last: &Segment, first: &Segment, target: Time, report: &mut Report) {
    let missed = first.sequence - last.sequence - 1;
    let passed = first.discontinuity.checked_sub(last.discontinuity);
    if passed.is_none_or(|passed| passed > missed + 1) {
        report.error(
            Rule::HlsUpdateWindow,
            place(first),
            "Its discontinuity number cannot follow the last one.",
        );
    }
    if missed == 0 {
        return media::dates(last, first, report);
    }
    let Some(between) = first.date.zip(last.end_date()).map(|(start, end)| start - end) else { return };
    let longest = (target + Time::from_millis(500)).scaled(missed.try_into().unwrap_or(i64::MAX), 1);
    if between <= ROUNDING || (passed == Some(0) && between > longest + SLACK) {
        let message = format!("Its date does not fit the {missed} segments since the last refresh.");
        report.error(Rule::HlsUpdateWindow, place(first), message);
    }
}

/// What carries on from skipped segments is compared only if `is_all_known`.
fn changes(old: &Segment, new: &Segment, is_all_known: bool) -> Vec<&'static str> {
    let has_moved = old.date.zip(new.date).is_some_and(|(old, new)| (old - new).abs() > DATE_SLACK);
    let differences = [
        ("URI", old.uri != new.uri),
        ("byte range", old.range != new.range),
        ("duration", old.duration != new.duration),
        ("date", has_moved),
        ("gap tag", old.is_gap != new.is_gap),
        ("discontinuity number", is_all_known && old.discontinuity != new.discontinuity),
        ("map", is_all_known && old.map != new.map),
        ("key", is_all_known && old.keys != new.keys),
    ];
    differences.into_iter().filter(|(_, differs)| *differs).map(|(name, _)| name).collect()
}

fn date_ranges(before: &MediaPlaylist, after: &MediaPlaylist, report: &mut Report) {
    let window_start = after.segments.first().and_then(|first| first.date).filter(|_| !after.is_partial());
    for (id, old) in &before.date_ranges {
        let mut fault =
            |message: String| report.error(Rule::HlsUpdateDateRange, date_range::place(id), message);
        if let Some(new) = after.date_ranges.get(id) {
            for (name, _) in old.iter().filter(|&(name, value)| new.get(name) != Some(value)) {
                fault(format!("Its {name} has changed or gone."));
            }
        } else if date_range::end(old).zip(window_start).is_some_and(|(end, start)| end > start + DATE_SLACK)
        {
            fault("It has gone, and the window has not passed it.".into());
        }
    }
}
