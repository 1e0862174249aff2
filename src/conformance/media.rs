//! The media as evidence: what to fetch, and whether it agrees with the MPD.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::report::FRAME;
use super::track::SetAt;
use super::{Report, Rule, Severity, Track};
use crate::format::cmaf::{self, Header, SegmentIndex};
use crate::format::mpd::{Resource, Run, Segment, Timeline};
use crate::format::time::{Ticks, Time};

/// What has been fetched for one MPD. What is not here is not judged.
#[derive(Debug, Default)]
pub struct Media {
    pub headers: HashMap<Resource, Header>,
    pub indexes: HashMap<Resource, SegmentIndex>,
    pub segments: HashMap<Resource, cmaf::Segment>,
    /// For a live MPD, the time on its timeline when fetching began.
    pub now: Time,
}

impl Media {
    /// The segments worth fetching: a track's first, middle and last in its Period, since seams
    /// and drift show there. The track's index, if it has one, must be here already.
    pub fn samples(&self, track: Track) -> Vec<(Segment, Resource)> {
        let Some(timeline) = self.timeline(track) else { return Vec::new() };
        let (period, segments) = (track.at.period, track.segments());
        let end = period.length().map(|length| segments.ticks(length));
        // Rounding must not bring in a segment that only touches the Period.
        let mut played = timeline.window(Some(segments.ticks(track.slack())), end);
        if track.at.mpd.dynamic {
            // The older half of the window might be gone before it is fetched.
            let depth = track.at.mpd.time_shift_buffer_depth.map(|depth| depth.scaled(1, 2));
            let from = depth.map(|depth| segments.ticks(self.now - depth - period.start));
            played = played.window(from, None).ended_by(segments.ticks(self.now - period.start));
        }
        let (Some(first), Some(mut last)) = (played.first(), played.last()) else { return Vec::new() };
        if segments.open && last != first {
            // The last of a nominal count may be a sliver that the packager merged or never made.
            last = played.window(None, Some(last.t)).last().unwrap_or(first);
        }
        let middle = played.window(Some(Ticks(first.t.0.midpoint(last.t.0))), None).first();
        let mut chosen =
            if played.is_endless() { vec![first] } else { vec![first, middle.unwrap_or(first), last] };
        chosen.dedup();
        chosen.into_iter().filter_map(|segment| Some((segment, self.resource(track, segment)?))).collect()
    }

    pub fn header(&self, track: Track) -> Option<&Header> {
        // Spares resolving a URL for every track when nothing was fetched.
        Some(&self.headers)
            .filter(|headers| !headers.is_empty())?
            .get(&track.representation.initialization()?)
    }

    /// The MPD's timeline, or else that of the track's index, numbered from zero.
    pub(super) fn timeline(&self, track: Track) -> Option<Arc<Timeline>> {
        track.segments().timeline.clone().or_else(|| {
            let index = self.index(track)?;
            let convert = |ticks| index.timescale.convert(ticks, track.segments().timescale);
            let (mut timeline, mut start) = (Timeline::default(), index.earliest_presentation_time);
            for (number, reference) in (0..).zip(&index.references) {
                let (t, end) = (convert(start), convert(start + reference.duration));
                timeline.push(Run { t, d: end - t, count: u64::from(end > t), number, extra: None });
                start = start + reference.duration;
            }
            Some(timeline.into())
        })
    }

    /// Whether each header of `later` is of a family that `earlier` has, if all were fetched.
    pub(super) fn compatible(&self, later: SetAt, earlier: SetAt) -> Option<bool> {
        Some(self.families(later)?.is_subset(&self.families(earlier)?))
    }

    pub(super) fn families(&self, set: SetAt) -> Option<HashSet<u64>> {
        set.tracks().map(|track| self.header(track).map(Header::family)).collect()
    }

    /// The samples that were fetched, as the MPD lists them and as they are.
    pub(super) fn fetched(&self, track: Track) -> impl Iterator<Item = (Segment, &cmaf::Segment)> {
        let samples = if self.segments.is_empty() { Vec::new() } else { self.samples(track) };
        samples.into_iter().filter_map(|(listed, resource)| Some((listed, self.segments.get(&resource)?)))
    }

    pub(super) fn check(&self, track: Track, report: &mut Report) {
        let Some(header) = self.header(track) else { return };
        for (listed, found) in self.fetched(track) {
            compare(track, listed, header, found, report);
        }
    }

    fn index(&self, track: Track) -> Option<&SegmentIndex> {
        self.indexes.get(&track.representation.index()?)
    }

    fn resource(&self, track: Track, segment: Segment) -> Option<Resource> {
        if track.segments().timeline.is_some() {
            return track.representation.media(segment);
        }
        let bytes = &self.index(track)?.references.get(usize::try_from(segment.number).ok()?)?.bytes;
        Some(Resource {
            url: track.representation.base.clone(),
            range: Some(bytes.start..=bytes.end.checked_sub(1)?),
        })
    }
}

fn compare(track: Track, listed: Segment, header: &Header, found: &cmaf::Segment, report: &mut Report) {
    let segments = track.segments();
    let (stated_start, stated_length) =
        (segments.timescale.time(listed.t), segments.timescale.time(listed.d));
    let earliest = header.timescale.time(found.earliest_presentation_time);
    // What an edit list puts before zero, such as audio priming, is never presented.
    let start = earliest.max(Time::ZERO);
    let length = earliest + header.timescale.time(found.duration) - start;

    let half = stated_length.scaled(1, 2);
    let (slack, limit) = if segments.duration.is_some() { (half, half) } else { (track.slack(), FRAME) };
    if let Some(mut severity) = Severity::of((start - stated_start).abs(), slack, limit) {
        // Many packagers list decode times, which lead by a few frames, and players bear it.
        let decode_time = header.timescale.time(found.base_decode_time);
        if (decode_time - stated_start).abs() <= track.slack() {
            severity = Severity::Warning;
        }
        let message = format!("The segment listed at {stated_start} s of media time starts at {start} s.");
        report.add(severity, Rule::MediaTime, track, message);
    }

    // A segment may be listed as stopping where its Period does.
    let period_end = track.at.period.length().map(|length| length - track.slack());
    let is_trimmed =
        length > stated_length && period_end.is_some_and(|end| segments.elapsed(listed.t + listed.d) >= end);
    let is_exact = segments.duration.is_none() && track.set.is_main() && !is_trimmed;
    if let Some(severity) = Severity::of((length - stated_length).abs(), slack, limit).filter(|_| is_exact) {
        let message = format!(
            "The segment listed at {stated_start} s of media time lasts {length} s, not {stated_length} s."
        );
        report.add(severity, Rule::MediaDuration, track, message);
    }
}
