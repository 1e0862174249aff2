//! Period continuity and connectivity (IOP 6.5.2.4.1).

use std::collections::HashMap;
use std::hash::BuildHasher;

use super::{AlternatePart, Body, Slot, Snapshot};
use crate::format::mpd::{AdaptationSet, ContentType, LinkKind, Mpd, Period};
use crate::format::time::{ROUNDING, Time};

/// Sets past this many in a Period are not linked.
const MAX_SETS: usize = 64;

fn hash(id: &str) -> u64 {
    foldhash::quality::FixedState::default().hash_one(id)
}

/// What linking needs to know of one Adaptation Set.
#[derive(Clone, Debug)]
pub(super) struct Identity {
    /// A hash of its id, since each response compares many.
    id: u64,
    content_type: ContentType,
    /// Equal for sets that are one set, or that the origin has linked.
    lineage: u64,
    header: Option<u64>,
    /// The media time at its Period's start.
    media_start: Time,
    /// The origin Period that the origin itself links it to.
    named: Option<usize>,
    /// See [`Period::restarts`]. `None` for an ad.
    restarts: Option<u32>,
    /// Its id is its own within the Period, and it is in every part of the Period.
    linkable: bool,
}

/// Each set's kind of link, in two bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct LinkKinds(u128);

impl LinkKinds {
    pub fn get(self, set: usize) -> Option<LinkKind> {
        match if set < MAX_SETS { self.0 >> (2 * set) & 3 } else { 0 } {
            0 => None,
            1 => Some(LinkKind::Continuity),
            _ => Some(LinkKind::Connectivity),
        }
    }
}

/// The links of one output Period.
pub struct Links {
    pub kinds: LinkKinds,
    /// How many Periods back each set's target is.
    pub back: [u16; MAX_SETS],
}

impl Identity {
    /// `sets` are a Period's, each with the id that it has there. `lineage` says where each comes from.
    pub fn of_sets<'a>(
        sets: impl Iterator<Item = (&'a str, &'a AdaptationSet)> + Clone,
        mut lineage: impl FnMut(&AdaptationSet) -> (u64, Option<usize>),
    ) -> Vec<Self> {
        let sets = sets.take(MAX_SETS);
        let identity = |(id, set): (&str, &AdaptationSet)| {
            let segments = set.representations.first().map(|track| &track.segments);
            let (lineage, named) = lineage(set);
            Self {
                id: hash(id),
                content_type: set.content_type,
                lineage,
                header: set.header(),
                media_start: segments
                    .map(|s| s.timescale.time(s.presentation_time_offset))
                    .unwrap_or_default(),
                named,
                restarts: None,
                linkable: sets.clone().filter(|(other, _)| *other == id).count() == 1
                    && set.representations.iter().any(|track| track.absent.is_empty()),
            }
        };
        sets.clone().map(identity).collect()
    }

    /// For each Period of the origin.
    pub fn of_content(mpd: &Mpd) -> Vec<Vec<Self>> {
        let (mut all, mut places) = (Vec::<Vec<Self>>::new(), HashMap::new());
        for (index, period) in mpd.periods.iter().enumerate() {
            let sets = period.sets.iter().map(|set| (set.id.as_str(), set));
            let mut identities = Self::of_sets(sets, |set| {
                let Some(link) = set.links.first() else { return (hash(&period.id), None) };
                let named: Option<usize> = places.get(&link.period).copied();
                let target = named.and_then(|at| all[at].iter().find(|earlier| earlier.id == hash(&set.id)));
                (target.map_or(hash(&link.period), |target| target.lineage), named)
            });
            for identity in &mut identities {
                identity.restarts = Some(period.restarts);
            }
            all.push(identities);
            places.insert(&period.id, index);
        }
        all
    }

    pub fn of_alternate(part: &AlternatePart) -> Vec<Self> {
        let lineage = hash(&[part.feed.as_str(), &part.period.id].join(" "));
        Self::of_sets(part.period.sets.iter().map(|set| (set.id.as_str(), set)), |_| (lineage, None))
    }

    /// Headers decide where both are known. Otherwise only a shared lineage is evidence.
    fn is_compatible(&self, earlier: &Self) -> bool {
        let same = match (self.header, earlier.header) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => self.lineage == earlier.lineage,
        };
        let restarted = self.restarts.zip(earlier.restarts).is_some_and(|(ours, theirs)| ours != theirs);
        same && !restarted
            && self.linkable
            && earlier.linkable
            && self.content_type == earlier.content_type
            && self.id == earlier.id
    }
}

/// How a set follows the Period before it (CMAF splicing, 2.1.4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seam {
    Continuity,
    /// Media time jumps, and segments meet at the seam.
    AlignedConnectivity,
    /// Media time jumps, and a segment reaches across the seam.
    OverlapConnectivity,
    None,
}

impl Seam {
    /// By the CMAF headers alone: what the MPD claims is no evidence.
    pub fn between(before: &Period, period: &Period, set: &AdaptationSet) -> Self {
        let earlier = before
            .sets
            .iter()
            .find(|earlier| earlier.id == set.id && earlier.content_type == set.content_type);
        let earlier = earlier.filter(|earlier| set.header().is_some() && earlier.header() == set.header());
        let Some((earlier, later)) =
            earlier.and_then(|e| e.representations.first()).zip(set.representations.first())
        else {
            return Self::None;
        };
        let (earlier, later, length) = (&earlier.segments, &later.segments, period.start - before.start);
        let reached = earlier.timescale.time(earlier.presentation_time_offset) + length;
        if (later.timescale.time(later.presentation_time_offset) - reached).abs() <= ROUNDING {
            Self::Continuity
        } else if earlier.span().is_some_and(|span| span.1 > length + ROUNDING)
            || later.span().is_some_and(|span| span.0 + ROUNDING < Time::ZERO)
        {
            Self::OverlapConnectivity
        } else {
            Self::AlignedConnectivity
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Continuity => "continuity",
            Self::AlignedConnectivity => "aligned connectivity",
            Self::OverlapConnectivity => "overlap connectivity",
            Self::None => "none",
        }
    }
}

impl Snapshot {
    /// The identities of a slot's sets, and how far into their media the slot starts.
    fn identities<'a>(&'a self, slot: &Slot<'a>) -> (&'a [Identity], Time) {
        match slot.body {
            Body::Content { period, from, .. } => {
                (&self.identities[period], from - self.mpd.periods[period].start)
            }
            Body::Alternate { part, from, .. } => {
                (&self.alternate_identities[part.0][part.1], from - self.alternate_part(part).period.start)
            }
            Body::Ad { fitted, .. } => (&fitted.identities, fitted.lead),
        }
    }

    /// The links of the last of `slots`.
    pub fn links(&self, slots: &[Slot<'_>]) -> Links {
        let mut links = Links { kinds: LinkKinds::default(), back: [0; MAX_SETS] };
        let Some((slot, earlier @ [.., previous])) = slots.split_last() else { return links };
        let back_to = |wanted: Option<usize>| {
            let is_it = |slot: &Slot<'_>| matches!(slot.body, Body::Content { period, .. } if wanted.is_none_or(|w| w == period));
            earlier.iter().rev().take(u16::MAX.into()).position(is_it).map(|steps| steps + 1)
        };
        let content = if matches!(slot.body, Body::Content { .. }) { back_to(None) } else { None };
        let (identities, elapsed) = self.identities(slot);
        for (index, set) in identities.iter().enumerate() {
            let partner = |back: usize| {
                let (theirs, elapsed) = self.identities(&earlier[earlier.len() - back]);
                let partner = theirs
                    .get(index)
                    .filter(|partner| partner.id == set.id)
                    .or_else(|| theirs.iter().find(|partner| partner.id == set.id));
                partner
                    .filter(|partner| set.is_compatible(partner))
                    .map(|partner| partner.media_start + elapsed)
            };
            let adjacent = partner(1);
            let runs_on = adjacent.is_some_and(|start| {
                (start + (slot.start - previous.start) - (set.media_start + elapsed)).abs() <= ROUNDING
            });
            let linked = |back: &usize| partner(*back).is_some();
            let target = match runs_on {
                true => Some(1),
                false => content
                    .filter(linked)
                    .or_else(|| back_to(Some(set.named?)).filter(linked))
                    .or(adjacent.map(|_| 1)),
            };
            if let Some(back) = target {
                links.kinds.0 |= (if runs_on { 1 } else { 2 }) << (2 * index);
                links.back[index] = back as u16;
            }
        }
        links
    }
}
