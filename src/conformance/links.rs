//! Period continuity and connectivity descriptors tell the truth.

use std::collections::{HashMap, HashSet};

use super::report::Quoted;
use super::track::{PeriodAt, SetAt, periods};
use super::{Media, Report, Rule, Track};
use crate::format::mpd::{ContentType, Link, LinkKind, Mpd};
use crate::format::time::Time;

/// Finds the two sides of a link without searching.
pub(super) struct Seams<'a> {
    pub mpd: &'a Mpd,
    periods: HashMap<&'a str, PeriodAt<'a>>,
    /// By Period index and stated id.
    sets: HashMap<(usize, &'a str), SetAt<'a>>,
    /// The sets that claim continuity with the Period just before.
    continuing: HashSet<(usize, &'a str)>,
}

impl<'a> Seams<'a> {
    pub fn new(mpd: &'a Mpd) -> Self {
        let mut seams =
            Self { mpd, periods: HashMap::new(), sets: HashMap::new(), continuing: HashSet::new() };
        let mut previous = None;
        for at in periods(mpd) {
            for (set, id) in at.sets().filter_map(|set| Some((set, set.set.element.get("id")?))) {
                seams.sets.entry((at.index, id)).or_insert(set);
                let continues =
                    |link: &Link| link.kind == LinkKind::Continuity && previous == Some(&*link.period);
                if set.set.links.iter().any(continues) {
                    seams.continuing.insert((at.index, id));
                }
            }
            previous = at.period.element.get("id");
            if let Some(id) = previous {
                seams.periods.entry(id).or_insert(at);
            }
        }
        seams
    }

    /// The set with the same id and type in the Period at `index`.
    pub fn counterpart(&self, set: SetAt<'a>, index: usize) -> Option<SetAt<'a>> {
        let found = self.sets.get(&(index, set.set.element.get("id")?))?;
        Some(*found).filter(|found| found.set.content_type == set.set.content_type)
    }

    pub fn continues(&self, set: SetAt) -> bool {
        set.set.element.get("id").is_some_and(|id| self.continuing.contains(&(set.at.index, id)))
    }

    /// How much of this track's start, and of its end, a continuous neighbour lists in its stead.
    /// Video may not borrow (IOP 6.5.2.4.1, items 5 and 6a).
    pub fn lent(&self, track: Track<'a>) -> (Time, Time) {
        let own = SetAt { at: track.at, set: track.set };
        let span = |set: SetAt| set.tracks().next()?.segments().span();
        let by_previous = || {
            let previous =
                self.counterpart(own, own.at.index.checked_sub(1)?).filter(|_| self.continues(own))?;
            Some(span(previous)?.1 - previous.at.period.length()?)
        };
        let by_next = || {
            let next = self.counterpart(own, own.at.index + 1).filter(|&next| self.continues(next))?;
            Some(Time::ZERO - span(next)?.0)
        };
        let may_borrow = track.set.content_type != ContentType::Video;
        let amount = |lent: Option<Time>| lent.filter(|_| may_borrow).unwrap_or_default().max(Time::ZERO);
        (amount(by_previous()), amount(by_next()))
    }
}

pub(super) fn check(seams: &Seams, media: &Media, report: &mut Report) {
    for set in periods(seams.mpd).flat_map(PeriodAt::sets) {
        for link in &set.set.links {
            if let Some((rule, fault)) = fault(set, link, seams, media) {
                let kind = if link.kind == LinkKind::Continuity { "continuity" } else { "connectivity" };
                report.error(
                    rule,
                    set,
                    format!("It claims {kind} with Period {}, but {fault}.", Quoted(&link.period)),
                );
            }
        }
    }
}

fn fault(set: SetAt, link: &Link, seams: &Seams, media: &Media) -> Option<(Rule, String)> {
    let target = match seams.periods.get(&*link.period) {
        Some(target) if target.period.is_remote() => return None,
        Some(target) if target.index < set.at.index => target,
        // It may have left the live window.
        None if seams.mpd.dynamic => return None,
        _ => return Some((Rule::LinkTarget, "no earlier Period has that id".into())),
    };
    let Some(other) = seams.counterpart(set, target.index) else {
        return Some((Rule::LinkTarget, "no Adaptation Set there has this one's id and type".into()));
    };
    let (ours, theirs) = (set.tracks().next()?, other.tracks().next()?);
    if let (Some(ours), Some(theirs)) = (sample_entry(ours), sample_entry(theirs))
        && ours != theirs
    {
        return Some((
            Rule::LinkHeader,
            format!("the codec changes from {} to {}", Quoted(theirs), Quoted(ours)),
        ));
    }
    if media.compatible(set, other) == Some(false) {
        return Some((Rule::LinkHeader, "their CMAF headers could not be in one switching set".into()));
    }
    if link.kind == LinkKind::Connectivity {
        return None;
    }
    if target.index + 1 != set.at.index {
        return Some((Rule::LinkContinuity, "that is not the Period just before".into()));
    }
    // The MPD time at which each side's media time would be zero.
    let zero = |track: Track| track.at.period.start + track.segments().elapsed(0.into());
    let jump = zero(theirs) - zero(ours);
    (jump.abs() > ours.slack()).then(|| (Rule::LinkContinuity, format!("media time jumps by {jump} s")))
}

fn sample_entry(track: Track<'_>) -> Option<&str> {
    track.common("codecs")?.trim().split('.').next()
}
