//! Cues to signals: one for each break, however many cues repeat, nest or overlap in it.

use serde::{Deserialize, Serialize};

use super::{Cue, CueKind, SAME_INSTANT};
use crate::format::mpd::Mpd;
use crate::format::time::Time;

/// No break is longer, whatever its cue says.
const LONGEST: Time = Time::from_secs(24 * 3600);

/// A break as it was asked for, before its ends snap to segments.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signal {
    pub start: Time,
    /// `None` if neither a length nor a cue-in has come.
    pub duration: Option<Time>,
    /// With no duration, the end of the origin Period or the cap.
    pub end: Time,
    pub source: Source,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// The cue that opened it.
    Cue(Cue),
    /// The rules, the command line or a VMAP.
    Point,
    Scheduled,
    /// Scheduled, and the content under it must not be shown.
    Blackout,
}

impl Signal {
    pub fn new(start: Time, duration: Option<Time>, source: Source, mpd: &Mpd, max_duration: Time) -> Self {
        let period_end = || match mpd.periods.get(mpd.period_at(start + SAME_INSTANT)) {
            Some(period) if period.start > start + SAME_INSTANT => period.start,
            period => period.and_then(|period| period.end).unwrap_or(Time::MAX).max(start),
        };
        let duration = duration.map(|duration| duration.min(LONGEST));
        let end =
            duration.map_or_else(|| period_end().min(start + max_duration), |duration| start + duration);
        Self { start, duration, end, source }
    }

    pub fn cue(&self) -> Option<&Cue> {
        if let Source::Cue(cue) = &self.source { Some(cue) } else { None }
    }

    pub(super) fn end_by(&mut self, end: Time) {
        if end <= self.end + if self.duration.is_some() { Time::ZERO } else { SAME_INSTANT } {
            self.end = end.max(self.start);
            self.duration = Some(self.end - self.start);
        }
    }
}

/// `cues` are in the order that [`Cue::merge`] leaves.
pub fn signals(cues: &[Cue], mpd: &Mpd, max_duration: Time) -> Vec<Signal> {
    let mut found = Vec::new();
    for (index, out) in cues.iter().enumerate().filter(|(_, cue)| cue.kind == CueKind::Out) {
        if out.cancelled.is_some_and(|at| at <= out.time + SAME_INSTANT) {
            continue;
        }
        let mut signal = Signal::new(out.time, out.duration, Source::Cue(out.clone()), mpd, max_duration);
        let from = cues[..index].partition_point(|cue| cue.time < out.time);
        let during = cues[from..].iter().take_while(|cue| cue.time <= signal.end + SAME_INSTANT);
        let cue_in = during.filter(|cue| returns_from(cue, out, mpd.dynamic)).map(|cue| cue.time).next();
        cue_in.into_iter().chain(out.cancelled).for_each(|end| signal.end_by(end));
        found.push(signal);
    }
    // Of cues at one instant, the one that knows the most leads.
    found.sort_by_key(|signal| (signal.start, std::cmp::Reverse(signal.duration)));
    let mut merged: Vec<Signal> = Vec::new();
    for signal in found {
        match merged.last_mut() {
            Some(last)
                if signal.start + SAME_INSTANT < last.end || signal.start <= last.start + SAME_INSTANT =>
            {
                let repeat =
                    last.cue().zip(signal.cue()).is_some_and(|(first, next)| first.has_event_of(next));
                if !repeat && signal.duration.is_some() && signal.end > last.end {
                    (last.end, last.duration) = (signal.end, Some(signal.end - last.start));
                }
            }
            _ => merged.push(signal),
        }
    }
    merged
}

fn returns_from(cue: &Cue, out: &Cue, live: bool) -> bool {
    // An ad's end says nothing of the break around it.
    let ends_one_ad = matches!(cue.segmentation_type, Some(0x30 | 0x32));
    let pairs = match (cue.segmentation_type, out.segmentation_type) {
        (None, _) => true,
        (Some(_), None) => !ends_one_ad,
        (ours, theirs) => ours == theirs,
    };
    // A cue-in at the instant of a cue-out ends the break before, unless both mark one insertion point.
    let marks_point = !live && cue.has_event_of(out) && out.duration.is_none();
    cue.kind == CueKind::In && pairs && (cue.time > out.time + SAME_INSTANT || marks_point)
}
