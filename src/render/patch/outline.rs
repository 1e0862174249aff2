//! The timelines of the open content Period, and how a patch names each.

use std::hash::{Hash, Hasher};

use super::fingerprint::hasher;
use crate::format::mpd::{Addressing, Period, Representation, Segment, Timeline};
use crate::format::time::Ticks;
use crate::render::period::PeriodText;
use crate::render::segment_info::{Notation, SegmentInfo};
use crate::splice::{Extent, LinkKinds};

/// Each timeline lengthens the patch's URL.
const MAX_TIMELINES: usize = 64;

/// The same for every viewer whose open Period starts at the same place.
pub(super) struct Outline {
    pub timelines: Vec<OpenTimeline>,
    /// A digest of the Period's identity, and of the places and clocks of its timelines.
    pub tracks: u32,
    /// A digest of the tracks that have no segment in the Period yet, and so may gain one in an earlier Period.
    pub laggards: u64,
}

pub(super) struct OpenTimeline {
    /// The path of its element. It needs no escaping.
    pub selector: String,
    /// It is never empty.
    pub listed: Timeline,
    /// Its segments' URLs depend on their numbers.
    pub is_numbered: bool,
}

impl Outline {
    /// `None` if players could not follow the Period by patches. `id` is that of its part in `extent`.
    pub fn of(period: &Period, id: &str, extent: Extent, ept_delta: bool) -> Option<Self> {
        let notation = Notation { live: true, explicit: true, ept_delta };
        let text =
            PeriodText { period, extent, notation, links: LinkKinds::default(), mixed: false, proxied: None };
        let (mut timelines, mut tracks_digest, mut laggards) = (Vec::new(), hasher(), hasher());
        let period_path = format!("/MPD/{}", step("Period", id)?);
        (period.start + extent.from).hash(&mut tracks_digest);
        let mut note = |parent: Option<String>, cut: Option<SegmentInfo<'_>>, tracks: &[&Representation]| {
            let Some(SegmentInfo { info, timeline: Some(listed), .. }) = cut else { return Some(()) };
            if listed.is_empty() {
                for track in tracks {
                    track.segments.span().map(|span| span.1).hash(&mut laggards);
                }
                return Some(());
            }
            let selector = format!("{period_path}/{}/SegmentTemplate/SegmentTimeline", parent?);
            (&selector, info.get("timescale"), info.get("presentationTimeOffset")).hash(&mut tracks_digest);
            let is_numbered = tracks.iter().any(|track| track.segments.uses_number());
            timelines.push(OpenTimeline { selector, listed, is_numbered });
            Some(())
        };
        for set in &period.sets {
            let tracks = text.offered(set);
            if !tracks.iter().all(|track| can_be_patched(track)) {
                return None;
            }
            let is_unique = period.sets.iter().filter(|other| other.id == set.id).count() == 1;
            let set_path = step("AdaptationSet", &set.id).filter(|_| is_unique);
            let (shared, cuts) = text.cuts(set, &tracks);
            note(set_path.clone(), shared, &tracks)?;
            for (&track, cut) in tracks.iter().zip(cuts) {
                let is_unique = tracks.iter().filter(|other| other.id() == track.id()).count() == 1;
                let own = step("Representation", track.id()).filter(|_| is_unique);
                note(set_path.as_ref().zip(own).map(|(set, own)| format!("{set}/{own}")), cut, &[track])?;
            }
        }
        let is_usable = (1..=MAX_TIMELINES).contains(&timelines.len());
        is_usable.then(|| Self {
            timelines,
            tracks: tracks_digest.finish() as u32,
            laggards: laggards.finish(),
        })
    }

    pub fn ends(&self) -> Vec<Ticks> {
        self.timelines.iter().filter_map(|timeline| timeline.listed.end()).collect()
    }

    /// The sum of the numbers of the segments that end at `ends`. `None` if there is no such segment.
    pub fn numbers_at(&self, ends: &[Ticks]) -> Option<u32> {
        if ends.len() != self.timelines.len() {
            return None;
        }
        let mut sum = 0_u32;
        for (timeline, &end) in self.timelines.iter().zip(ends) {
            let last = timeline.ending_at(end)?;
            if timeline.is_numbered {
                sum = sum.wrapping_add(last.number as u32);
            }
        }
        Some(sum)
    }

    /// Whether a timeline that ended at its place in `ends` has since left the window.
    pub fn has_passed(&self, ends: &[Ticks]) -> bool {
        let firsts = self.timelines.iter().filter_map(|timeline| timeline.listed.first());
        firsts.zip(ends).any(|(first, &end)| first.t >= end)
    }
}

impl OpenTimeline {
    fn ending_at(&self, end: Ticks) -> Option<Segment> {
        self.listed.last_before(end).filter(|last| last.t + last.d == end)
    }

    /// The segments after the one that ends at `end`. `None` if they skip a number there, which a
    /// player would not see.
    pub fn after(&self, end: Ticks) -> Option<Timeline> {
        let next_number = self.ending_at(end)?.number.saturating_add(1);
        let added = self.listed.window(Some(end), None);
        added.first().is_none_or(|first| first.number == next_number).then_some(added)
    }
}

/// Shaka Player patches no SegmentList, and misses the copy that it keeps of a dependent track.
fn can_be_patched(track: &Representation) -> bool {
    track.segments.addressing != Addressing::List && track.element.get("dependencyId").is_none()
}

/// `None` for an id that players misread in a path. dash.js splits at each `/`, even in quotes.
fn step(element: &str, id: &str) -> Option<String> {
    let is_plain = |byte: u8| (byte.is_ascii_graphic() || byte == b' ') && !b"/[]'\"&<>".contains(&byte);
    (!id.is_empty() && id.bytes().all(is_plain)).then(|| format!("{element}[@id='{id}']"))
}
