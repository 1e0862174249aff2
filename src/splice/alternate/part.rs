//! One Period of an alternate, on the timeline that it is spliced into.

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::feed::{Placed, ready};
use crate::format::mpd::{Period, Representation, Segments};
use crate::format::time::{Ticks, Time};
use crate::splice::breaks::SAME_INSTANT;
use crate::splice::live::extend_timeline;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AlternatePart {
    /// The name of the feed that it is from.
    pub feed: CompactString,
    /// How far it has been moved from that feed's timeline.
    pub(super) shift: Time,
    /// Where it starts for a viewer who has no slate. That can be in mid-segment.
    pub from: Time,
    /// Where it starts for the others.
    pub keyframe: Time,
    /// `None` while it may grow, and if it lasts to the blackout's end.
    pub to: Option<Time>,
    /// With the segments that have been released, and are in the window.
    pub period: Period,
}

impl AlternatePart {
    /// Up to where each audio and video track has segments.
    pub(super) fn reached(&self) -> Time {
        ready(&self.period).unwrap_or(self.from)
    }

    /// No track runs a segment ahead of the others, since the part may have to end where they do.
    pub(super) fn release_limit(&self, source: &Period, feed: &Placed<'_>, limit: Time) -> Time {
        let is_growing = feed.is_live && feed.periods.last().is_some_and(|last| last.start == source.start);
        let slack = if is_growing { SAME_INSTANT } else { Time::ZERO };
        ready(source).map_or(self.from, |ready| limit.min(ready + self.shift - slack))
    }

    /// Keeps the segments from its start to `limit`.
    pub(super) fn keep(&mut self, limit: Time) {
        let (from, until) = (self.from - self.period.start, limit - self.period.start);
        for track in self.period.tracks_mut() {
            let segments = &mut track.segments;
            // Each track keeps the segment that the part starts in, or else its first.
            let first = segments
                .timeline
                .as_ref()
                .and_then(|all| all.window(Some(segments.ticks(from)), None).first());
            let until = segments.ticks(until).max(first.map_or(Ticks::ZERO, |first| first.t + Ticks(1)));
            keep(segments, segments.ticks(from), until);
        }
    }

    /// Adds the segments before `limit` that carry on from its own. Media times decide, not labels.
    pub(super) fn extend(&mut self, feed: &Placed<'_>, limit: Time) {
        let start = self.period.start;
        let same_start = feed.periods.iter().find(|period| period.start + self.shift == start);
        // Some origins move a Period's start along with the window.
        let has_slid = |period: &&Period| period.id == self.period.id && period.start + self.shift > start;
        let source = same_start.or_else(|| feed.periods.iter().find(has_slid).filter(|_| feed.is_live));
        let Some(source) = source.filter(|_| *feed.name == self.feed) else { return };
        let (from, until) = (self.from - start, self.release_limit(source, feed, limit) - start);
        self.period.end = source.end.map(|end| end + self.shift);
        let reached = self.reached();
        for set in &mut self.period.sets {
            let Some(same) = source.sets.iter().find(|other| other.id == set.id) else { continue };
            for track in &mut set.representations {
                if let Some(later) = same.representations.iter().find(|other| other.id() == track.id()) {
                    extend_track(track, later, from, until);
                }
            }
        }
        // A token in the feed's URLs is renewed as it goes.
        if self.reached() > reached {
            self.period.base_urls.clone_from(&source.base_urls);
        }
    }

    pub(super) fn drop_before(&mut self, front: Time) {
        let elapsed = front - self.period.start;
        for track in self.period.tracks_mut() {
            let segments = &mut track.segments;
            // A track keeps its last segment, to carry on from.
            let last = segments.timeline.as_ref().and_then(|timeline| timeline.last());
            segments.keep(last.map(|last| last.t.min(segments.ticks(elapsed))), None);
        }
    }
}

/// As [`Segments::keep`], and a list loses the URLs that are not released.
fn keep(segments: &mut Segments, from: Ticks, until: Ticks) {
    segments.keep(Some(from), Some(until));
    let count = segments.timeline.as_ref().map_or(0, |timeline| timeline.count());
    if let Some(listed) = usize::try_from(count).ok().and_then(|count| segments.list.get(..count)) {
        segments.list = listed.into();
    }
}

/// A track that grows takes the later one's signatures too.
fn extend_track(track: &mut Representation, later: &Representation, from: Time, until: Time) {
    let media =
        |segments: &Segments| segments.element.get("media")?.split('?').next().map(CompactString::from);
    let (own, theirs) = (&mut track.segments, &later.segments);
    if own.timescale != theirs.timescale || media(own) != media(theirs) {
        return;
    }
    let before = own.span();
    let (from, until) = (own.ticks(from), own.ticks(until));
    if own.timeline.as_ref().and_then(|timeline| timeline.last()).is_some() {
        extend_timeline(own, theirs, until);
    } else {
        *own = theirs.clone();
        keep(own, from, until);
    }
    if own.span() != before {
        for name in ["media", "initialization"] {
            if let Some(template) = theirs.element.get(name) {
                own.element.set(name, template);
            }
        }
        track.base.clone_from(&later.base);
    }
}
