//! What the media playlists of one presentation must agree on (RFC 8216bis, 6.2.4).

use std::ops::Range;

use super::{SLACK, WHOLE, date_range, seconds};
use crate::conformance::{Report, Rule};
use crate::format::hls::read::MediaPlaylist;
use crate::format::time::Time;

/// The segments between two discontinuities.
struct Stretch {
    number: u64,
    /// By the sum of the durations before it.
    offset: Time,
    dates: Option<Range<Time>>,
}

pub(super) fn check(first: &MediaPlaylist, other: &MediaPlaylist, report: &mut Report) {
    tags(first, other, report);
    for (id, range) in &other.date_ranges {
        if let Some(name) = first.date_ranges.get(id).and_then(|known| known.conflict(range)) {
            let message = format!("Its {name} is not the first playlist's.");
            report.error(Rule::HlsAgreeTags, date_range::place(id), message);
        }
    }
    if first.is_partial() || other.is_partial() {
        return;
    }
    let (ours, theirs) = (stretches(first), stretches(other));
    let mut fault = |message: String| report.error(Rule::HlsAgreeTimeline, WHOLE, message);
    // A live stream that has ended has still lost its beginning, and not alike in every playlist.
    let is_whole = first.has_ended && other.has_ended && first.playlist_type.is_some();
    if is_whole {
        if !ours.iter().map(|one| one.number).eq(theirs.iter().map(|one| one.number)) {
            fault("Its discontinuity numbers are not the first playlist's.".into());
        }
        let excess = other.duration() - first.duration();
        if excess.abs() > SLACK {
            fault(format!("Its length differs from the first playlist's by {}.", seconds(excess)));
        }
    }
    if let Some((number, drift)) = drift(&ours, &theirs, is_whole) {
        fault(format!(
            "By its durations, discontinuity {number} is {} from the first playlist's.",
            seconds(drift)
        ));
    }
    if let Some((expected, found)) = misnumbered(&ours, &theirs) {
        fault(format!(
            "It has discontinuity number {found} at a date where the first playlist has {expected}."
        ));
    }
    match [first, other].map(|playlist| playlist.segments.last().map(|last| last.end_date())) {
        [Some(Some(ours)), Some(Some(theirs))]
            if (ours - theirs).abs() > first.target_duration.scaled(2, 1) =>
        {
            fault(format!("It ends {} from where the first playlist does.", seconds(theirs - ours)));
        }
        [Some(ours), Some(theirs)] if ours.is_some() != theirs.is_some() => {
            fault("Of it and the first playlist, only one has dates.".into());
        }
        _ => {}
    }
}

fn tags(first: &MediaPlaylist, other: &MediaPlaylist, report: &mut Report) {
    // On demand, subtitles and I-frames may have a target of their own. WebVTT has no map.
    let has_own_target = |playlist: &MediaPlaylist| {
        let is_text = playlist.segments.iter().all(|segment| segment.map.is_none());
        playlist.playlist_type.as_deref() == Some("VOD") && (playlist.is_i_frames_only || is_text)
    };
    let is_exempt = has_own_target(first) || has_own_target(other);
    let both_have_ranges = first.has_ended && !first.date_ranges.is_empty() && !other.date_ranges.is_empty();
    let differences = [
        ("EXT-X-TARGETDURATION", first.target_duration != other.target_duration && !is_exempt),
        ("EXT-X-PLAYLIST-TYPE", first.playlist_type != other.playlist_type),
        ("EXT-X-SERVER-CONTROL", first.server_control != other.server_control),
        (
            "set of date ranges",
            both_have_ranges && first.playlist_type.is_some() && first.date_ranges != other.date_ranges,
        ),
    ];
    for (name, _) in differences.into_iter().filter(|(_, differs)| *differs) {
        report.error(Rule::HlsAgreeTags, WHOLE, format!("Its {name} is not the first playlist's."));
    }
}

fn stretches(playlist: &MediaPlaylist) -> Vec<Stretch> {
    let (mut all, mut offset) = (Vec::new(), Time::ZERO);
    for segments in playlist.segments.chunk_by(|a, b| a.discontinuity == b.discontinuity) {
        let (first, last) = (&segments[0], &segments[segments.len() - 1]);
        let dates = first.date.zip(last.end_date()).map(|(start, end)| start..end);
        all.push(Stretch { number: first.discontinuity, offset, dates });
        offset = segments.iter().fold(offset, |sum, segment| sum + segment.duration);
    }
    all
}

/// Players seek by the sums of durations, so these must bring each discontinuity to one time.
/// Live windows begin at different times, so there the first discontinuity in both is the measure.
fn drift(ours: &[Stretch], theirs: &[Stretch], is_whole: bool) -> Option<(u64, Time)> {
    let (ours, theirs) = (ours.get(1..)?, theirs.get(1..)?);
    let mut differences = ours.iter().filter_map(|own| {
        let index = theirs.binary_search_by_key(&own.number, |other| other.number).ok()?;
        Some((own.number, theirs[index].offset - own.offset))
    });
    let base = if is_whole { Time::ZERO } else { differences.next()?.1 };
    differences.map(|(number, difference)| (number, difference - base)).find(|(_, drift)| drift.abs() > SLACK)
}

/// The two numbers, at the first date to which the playlists give different ones.
fn misnumbered(mut ours: &[Stretch], mut theirs: &[Stretch]) -> Option<(u64, u64)> {
    loop {
        let (own, other) = (ours.first()?, theirs.first()?);
        let (Some(own_dates), Some(other_dates)) = (&own.dates, &other.dates) else {
            ours = &ours[usize::from(own.dates.is_none())..];
            theirs = &theirs[usize::from(other.dates.is_none())..];
            continue;
        };
        let shared = own_dates.end.min(other_dates.end) - own_dates.start.max(other_dates.start);
        if own.number != other.number && shared > SLACK {
            return Some((own.number, other.number));
        }
        if own_dates.end < other_dates.end { ours = &ours[1..] } else { theirs = &theirs[1..] }
    }
}
