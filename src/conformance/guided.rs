//! Alternative MPD events and List MPDs (DASH 5.16, of the 6th edition).

use std::collections::HashMap;

use url::Url;

use super::report::{FRAME, Quoted, Report};
use super::rule::Rule;
use super::track::{EventAt, PeriodAt, periods};
use crate::format::mpd::{Alternative, AlternativeKind, LIST_PROFILE, Mpd};
use crate::format::time::{ROUNDING, Time};

pub(super) fn check(mpd: &Mpd, report: &mut Report) {
    alternatives(mpd, report);
    if mpd.is_list() && !mpd.profiles().any(|profile| profile == LIST_PROFILE) {
        report.warning(Rule::ListMpd, "MPD", format!("It is a list, and does not claim {LIST_PROFILE}."));
    }
    for at in periods(mpd) {
        list_period(at, report);
    }
}

fn alternatives(mpd: &Mpd, report: &mut Report) {
    let mut starts: HashMap<&str, Time> = HashMap::new();
    let mut replaced = Vec::new();
    for at in periods(mpd) {
        for (event, read) in at.period.alternatives() {
            let place = EventAt { at, event };
            let alternative = match read {
                Ok(alternative) => alternative,
                Err(error) => {
                    report.unreadable(Rule::AlternativeEvent, place, error);
                    continue;
                }
            };
            playable(&alternative, place, report);
            if alternative.is_update {
                continue;
            }
            if let Some(id) = event.element.get("id")
                && starts.insert(id, alternative.start).is_some_and(|start| start != alternative.start)
            {
                let message = "An event at another time has the same id, so a player takes them for one.";
                report.error(Rule::AlternativeEvent, place, message);
            }
            if alternative.kind == AlternativeKind::Replace {
                let length = alternative.return_offset.or(alternative.duration).unwrap_or_default();
                replaced.push((alternative.start..alternative.start + length, place));
            }
        }
    }
    replaced.sort_by_key(|(span, _)| span.start);
    for ((earlier, _), (later, place)) in replaced.iter().zip(replaced.iter().skip(1)) {
        if later.start > earlier.start && later.start + FRAME < earlier.end {
            let message = format!("It starts inside a replacement that lasts until {} s.", earlier.end);
            report.warning(Rule::AlternativeTiming, place, message);
        }
    }
}

fn playable(alternative: &Alternative, place: EventAt<'_>, report: &mut Report) {
    let PeriodAt { mpd, period, .. } = place.at;
    if mpd.url.join(&alternative.uri).is_err() {
        report.error(Rule::AlternativeEvent, place, format!("{} is not a URL.", Quoted(&alternative.uri)));
    } else if Url::parse(&alternative.uri).is_err() {
        report.warning(
            Rule::AlternativeEvent,
            place,
            "Its @uri is relative, and Shaka Player resolves none.",
        );
    }
    let is_insertion = alternative.kind == AlternativeKind::Insert;
    if is_insertion && mpd.dynamic {
        report.error(Rule::AlternativeEvent, place, "Only a static MPD can have an insertion.");
    }
    let has_duration = alternative.duration.is_some_and(|duration| duration > Time::ZERO);
    if alternative.start < period.start || period.end.is_some_and(|end| alternative.start > end + ROUNDING) {
        let message = format!("It starts at {} s, outside its Period.", alternative.start);
        report.warning(Rule::AlternativeTiming, place, message);
    } else if is_insertion && !has_duration && alternative.no_jump == 0 && alternative.start > Time::ZERO {
        let message = "It has neither a duration nor @noJump, so a player can pass it by.";
        report.warning(Rule::AlternativeTiming, place, message);
    }
}

fn list_period(at: PeriodAt<'_>, report: &mut Report) {
    let message = match at.period.imported_mpd() {
        Some(_) if !at.mpd.is_list() => "It has an ImportedMPD, and the MPD is not a list.",
        Some(url) if url.is_empty() || at.mpd.url.join(&url).is_err() => {
            "Its ImportedMPD has no URL as its text."
        }
        None if at.mpd.is_list() && at.period.sets.is_empty() && at.period.length() != Some(Time::ZERO) => {
            "It has neither an ImportedMPD nor an Adaptation Set."
        }
        _ => return,
    };
    report.error(Rule::ListMpd, at, message);
}

/// `imported` is the MPD that the Period names.
pub(super) fn check_import(at: PeriodAt<'_>, imported: &Mpd, report: &mut Report) {
    let [only] = &imported.periods[..] else {
        let message = format!("Its ImportedMPD has {} Periods, and may have one.", imported.periods.len());
        return report.error(Rule::ListImport, at, message);
    };
    if imported.dynamic || imported.is_list() {
        report.error(Rule::ListImport, at, "Its ImportedMPD is not static.");
    } else if let Some((stated, own)) = at.period.length().zip(only.length())
        && stated > own + FRAME
    {
        report.warning(Rule::ListImport, at, format!("It lasts {stated} s, and its ImportedMPD {own} s."));
    }
}
