//! One media playlist.

use super::{SLACK, WHOLE, date_range, seconds};
use crate::conformance::{Report, Rule, Severity};
use crate::format::hls::read::{MediaPlaylist, Segment};
use crate::format::time::{ROUNDING, Time};

const MP4_EXTENSIONS: [&str; 7] = ["mp4", "m4s", "m4v", "m4a", "cmfv", "cmfa", "cmft"];

pub(super) fn check(playlist: &MediaPlaylist, report: &mut Report) {
    version(playlist, report);
    window(playlist, report);
    delta(playlist, report);
    for segment in &playlist.segments {
        one_segment(playlist, segment, report);
    }
    for pair in playlist.segments.windows(2) {
        seam(playlist, &pair[0], &pair[1], report);
    }
    key_formats(playlist, report);
    let needs_date = !playlist.has_ended || !playlist.date_ranges.is_empty();
    if needs_date
        && !playlist.is_partial()
        && playlist.segments.last().is_some_and(|last| last.date.is_none())
    {
        report.error(Rule::HlsDate, WHOLE, "It is live or has date ranges, and no segment has a date.");
    }
    for (id, range) in &playlist.date_ranges {
        date_range::check(id, range, report);
    }
}

pub(super) fn place(segment: &Segment) -> String {
    format!("segment {}", segment.sequence)
}

fn version(playlist: &MediaPlaylist, report: &mut Report) {
    let any = |has: fn(&Segment) -> bool| playlist.segments.iter().any(has);
    let features = [
        (9, "EXT-X-SKIP", playlist.skipped.is_some()),
        (if playlist.is_i_frames_only { 5 } else { 6 }, "EXT-X-MAP", any(|one| one.map.is_some())),
        (5, "KEYFORMAT", any(|one| one.keys.values().any(|key| key.has("KEYFORMAT")))),
        (4, "EXT-X-BYTERANGE", any(|one| one.range.is_some())),
        (4, "EXT-X-I-FRAMES-ONLY", playlist.is_i_frames_only),
        (3, "a fraction in EXTINF", any(|one| one.duration.as_millis() % 1000 != 0)),
    ];
    let stated = playlist.version.unwrap_or(1);
    if let Some((needed, name, _)) = features.into_iter().find(|&(needed, _, used)| used && needed > stated) {
        report.error(Rule::HlsVersion, WHOLE, format!("Its version is {stated}, and {name} needs {needed}."));
    }
}

fn window(playlist: &MediaPlaylist, report: &mut Report) {
    if playlist.segments.is_empty() {
        return report.error(Rule::HlsWindow, WHOLE, "It has no segments.");
    }
    if playlist.has_ended {
        return;
    }
    if playlist.playlist_type.as_deref() == Some("VOD") {
        report.error(Rule::HlsWindow, WHOLE, "Its type is VOD, and it has no EXT-X-ENDLIST.");
    }
    let has_slid = playlist.media_sequence > 0 && !playlist.is_partial();
    if has_slid && playlist.duration() + ROUNDING < playlist.target_duration.scaled(3, 1) {
        let message =
            format!("It has slid to {}, under three target durations.", seconds(playlist.duration()));
        report.error(Rule::HlsWindow, WHOLE, message);
    }
    let has_discontinuity = playlist.segments.iter().any(|segment| segment.discontinuity_tags > 0);
    if has_discontinuity && playlist.playlist_type.is_none() && playlist.discontinuity_sequence.is_none() {
        let message = "It slides and has a discontinuity, but no EXT-X-DISCONTINUITY-SEQUENCE.";
        report.error(Rule::HlsDiscontinuity, WHOLE, message);
    }
}

fn delta(playlist: &MediaPlaylist, report: &mut Report) {
    let stated = playlist.server_control.get("CAN-SKIP-UNTIL");
    let boundary = stated.and_then(|stated| Time::parse_seconds(stated).ok());
    if stated.is_some() && boundary.is_none_or(|boundary| boundary < playlist.target_duration.scaled(6, 1)) {
        report.error(Rule::HlsDelta, WHOLE, "CAN-SKIP-UNTIL is not six target durations or more.");
    }
    let Some(skipped) = playlist.skipped.filter(|&count| count > 0) else { return };
    let first_listed = playlist.media_sequence.saturating_add(skipped);
    let listed = playlist.segments.iter().filter(|segment| segment.sequence >= first_listed);
    let listed = listed.fold(Time::ZERO, |sum, segment| sum + segment.duration);
    match boundary {
        None => report.error(Rule::HlsDelta, WHOLE, "It skips segments, and has no CAN-SKIP-UNTIL."),
        // The boundary may lie inside the last segment that is skipped.
        Some(boundary) if listed + playlist.target_duration < boundary => {
            let message = format!("It lists only {}, so it skips past CAN-SKIP-UNTIL.", seconds(listed));
            report.error(Rule::HlsDelta, WHOLE, message);
        }
        Some(_) => {}
    }
}

fn one_segment(playlist: &MediaPlaylist, segment: &Segment, report: &mut Report) {
    if segment.duration <= Time::ZERO || segment.duration >= playlist.target_duration + Time::from_millis(500)
    {
        let (own, target) = (seconds(segment.duration), seconds(playlist.target_duration));
        report.error(Rule::HlsTarget, place(segment), format!("It lasts {own}, under a target of {target}."));
    }
    if segment.map.is_none() && !segment.is_gap && !playlist.is_partial() && is_mp4(&segment.uri) {
        report.error(Rule::HlsMap, place(segment), "It is MP4, and no EXT-X-MAP applies to it.");
    }
    if segment.discontinuity_tags > 1 {
        let message = "Several discontinuities stand before it, so one of them has no segment.";
        report.error(Rule::HlsDiscontinuity, place(segment), message);
    }
}

fn is_mp4(uri: &str) -> bool {
    let path = uri.split(['?', '#']).next().unwrap_or_default();
    path.rsplit_once('.').is_some_and(|(_, extension)| MP4_EXTENSIONS.contains(&extension))
}

fn seam(playlist: &MediaPlaylist, before: &Segment, segment: &Segment, report: &mut Report) {
    let is_discontinuous = segment.discontinuity_tags > 0;
    let is_new_map = before.map != segment.map;
    if is_new_map && !is_discontinuous && (before.map.is_some() || !playlist.is_partial()) {
        report.error(Rule::HlsMap, place(segment), "Its EXT-X-MAP is new, and no discontinuity marks that.");
    }
    if is_new_map && segment.is_map_under_key && segment.keys.is_empty() {
        report.error(Rule::HlsKey, place(segment), "It is clear, but METHOD=NONE comes after its EXT-X-MAP.");
    }
    if is_discontinuous && before.date.is_some() && !segment.has_own_date {
        report.error(
            Rule::HlsDate,
            place(segment),
            "It follows a discontinuity, and has no date of its own.",
        );
    }
    dates(before, segment, report);
}

/// Judges the date of `segment` by that of the one before it.
pub(super) fn dates(before: &Segment, segment: &Segment, report: &mut Report) {
    let (Some(earlier), Some(date)) = (before.date, segment.date) else { return };
    let overlap = earlier + before.duration - date;
    let severity = if date <= earlier {
        Some(Severity::Error)
    } else {
        Severity::of(overlap, SLACK, Time::from_secs(1) - Time::EPSILON)
    };
    if let Some(severity) = severity {
        let message = format!("Its date is {} before the end of the segment before.", seconds(overlap));
        report.add(severity, Rule::HlsDate, place(segment), message);
    } else if before.discontinuity == segment.discontinuity && overlap.abs() > SLACK {
        let message = format!("Its date leaps {} ahead, with no discontinuity.", seconds(overlap.abs()));
        report.warning(Rule::HlsDate, place(segment), message);
    }
}

/// `METHOD=NONE` ends the keys of every format, so all must be stated again after a clear ad.
fn key_formats(playlist: &MediaPlaylist, report: &mut Report) {
    let encrypted: Vec<&Segment> = playlist.segments.iter().filter(|one| !one.keys.is_empty()).collect();
    for pair in encrypted.windows(2) {
        if pair[0].keys.keys().any(|format| !pair[1].keys.contains_key(format)) {
            report.error(Rule::HlsKey, place(pair[1]), "It lacks a KEYFORMAT that earlier segments have.");
        }
    }
}
