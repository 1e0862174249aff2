//! Periods have names, and tile the presentation.

use std::collections::HashSet;

use super::track::{PeriodAt, periods};
use super::{Report, Rule};
use crate::format::mpd::{Mpd, Period};
use crate::format::time::{ROUNDING, Time};

pub(super) fn check(mpd: &Mpd, report: &mut Report) {
    let mut ids = HashSet::new();
    for at in periods(mpd) {
        match at.period.element.get("id") {
            Some(id) if !ids.insert(id) => {
                report.error(Rule::PeriodId, at, "An earlier Period has the same id.")
            }
            None if mpd.dynamic && !at.period.is_remote() => {
                report.error(Rule::PeriodId, at, "A Period of a dynamic MPD needs an id.");
            }
            _ => {}
        }
        let mut set_ids = HashSet::new();
        for set in at.sets().filter(|set| set.set.element.get("id").is_some_and(|id| !set_ids.insert(id))) {
            report.error(Rule::SetId, set, "An earlier Adaptation Set of this Period has the same id.");
        }
        // A remote or imported Period's times are those of whatever replaces it.
        let is_imported = at.period.imported_mpd().is_some() && at.period.element.get("duration").is_none();
        if !at.period.is_remote() && !is_imported && !is_empty_list(mpd) {
            timing(at, report);
        }
    }
    if !mpd.is_list() && !mpd.periods.iter().any(Period::is_remote) {
        total_duration(mpd, report);
    }
}

/// The answer for a break with no ads.
fn is_empty_list(mpd: &Mpd) -> bool {
    mpd.is_list()
        && mpd.periods.iter().all(|period| period.sets.is_empty() && period.imported_mpd().is_none())
}

fn timing(at: PeriodAt, report: &mut Report) {
    let (period, next) = (at.period, at.mpd.periods.get(at.index + 1));
    let stated = period.element.get("duration").and_then(|text| Time::parse_xs(text).ok());
    let message = match (stated.map(|duration| period.start + duration), next) {
        (Some(end), Some(next)) if (end - next.start).abs() > ROUNDING && !period.floating => {
            format!("It ends at {end} s, but the next Period starts at {} s.", next.start)
        }
        (None, Some(next)) if next.floating => {
            // In a live MPD that is how a Period is announced early.
            if at.mpd.dynamic || next.is_remote() {
                return;
            }
            "It has no @duration and the next Period has no @start.".into()
        }
        _ if period.length().is_some_and(|length| length <= Time::ZERO) => "It has no length.".into(),
        _ => return,
    };
    report.error(Rule::PeriodTiming, at, message);
}

fn total_duration(mpd: &Mpd, report: &mut Report) {
    let (Some(first), Some(last)) = (mpd.periods.first(), mpd.periods.last()) else { return };
    let message = match (mpd.media_presentation_duration, last.end) {
        _ if mpd.dynamic => return,
        (None, None) => "Neither @mediaPresentationDuration nor the last Period says when it ends.".into(),
        // A recording of a live stream may count from its first Period, not from zero.
        (Some(total), Some(end))
            if [end, end - first.start].iter().all(|&t| (t - total).abs() > ROUNDING) =>
        {
            format!("@mediaPresentationDuration is {total} s, but the last Period ends at {end} s.")
        }
        _ => return,
    };
    report.error(Rule::TotalDuration, "MPD", message);
}
