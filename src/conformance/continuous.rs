//! Continuous CMAF multi-Period content: IOP 6.5.2.4.1, items 5 to 7.

use super::links::Seams;
use super::track::{PeriodAt, periods};
use super::{Media, Report, Rule, Track};
use crate::format::mpd::ContentType;
use crate::format::time::{Ticks, Time};

pub(super) fn check(seams: &Seams, media: &Media, report: &mut Report) {
    for set in periods(seams.mpd).flat_map(PeriodAt::sets).filter(|set| set.set.is_main()) {
        for track in set.tracks() {
            edges(track, seams.continues(set), report);
        }
        let previous = set.at.index.checked_sub(1).and_then(|index| seams.counterpart(set, index));
        if set.set.links.is_empty()
            && previous.and_then(|previous| media.compatible(set, previous)) == Some(true)
        {
            let message =
                "Its CMAF headers suit the set of that id in the Period before, but it claims no link.";
            report.warning(Rule::ContinuousLink, set, message);
        }
    }
}

fn edges(track: Track, continues: bool, report: &mut Report) {
    let Some((start, end)) = track.segments().span() else { return };
    let is_video = track.set.content_type == ContentType::Video;
    let tick = track.segments().timescale.time(Ticks(1));
    let misplaced = if is_video { start.abs() > tick } else { start > tick && !continues };
    if misplaced && track.at.has_its_start() {
        let side = if start < Time::ZERO { "before" } else { "after" };
        report.error(
            Rule::ContinuousStart,
            track,
            format!("Its first segment starts {} s {side} the Period does.", start.abs()),
        );
    }
    // The last Period's end is no seam, and `@duration` does not say where the last segment ends.
    if let Some(length) = track.at.period.length().filter(|_| track.at.has_its_end() && !track.at.is_last())
        && is_video
        && track.exact_span().is_some()
        && (end - length).abs() > track.slack()
    {
        report.error(
            Rule::ContinuousEnd,
            track,
            format!("Its video ends after {end} s, but the Period lasts {length} s."),
        );
    }
}
