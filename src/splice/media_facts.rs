//! What the media says that the MPD does not: CMAF headers and segment indexes.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::format::cmaf::{CmafError, Header, IndexPlace, SegmentIndex};
use crate::format::mpd::{Mpd, Representation, Resource};
use crate::format::time::{Ticks, Timescale};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MediaFacts {
    /// The family of each header, by its place.
    headers: BTreeMap<String, u64>,
    indexes: BTreeMap<String, Arc<Index>>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Index {
    timescale: Timescale,
    earliest_presentation_time: Ticks,
    /// The first byte, last byte and duration of each stretch from one keyframe to the next.
    subsegments: Vec<(u64, u64, Ticks)>,
}

fn place(resource: &Resource) -> String {
    match &resource.range {
        Some(range) => format!("{} {}-{}", resource.url, range.start(), range.end()),
        None => resource.url.to_string(),
    }
}

impl MediaFacts {
    /// The most to read of one header or index.
    pub const MAX_BYTES: u64 = 4 << 20;

    /// The headers that could link the MPD's audio and video, newest first.
    pub fn wanted_headers(mpd: &Mpd) -> Vec<Resource> {
        let tracks = mpd.periods.iter().rev().flat_map(|period| period.main_tracks());
        distinct(tracks.filter_map(Representation::initialization))
    }

    /// The indexes that say where SegmentBase Representations can be cut.
    pub fn wanted_indexes(mpd: &Mpd) -> Vec<Resource> {
        distinct(mpd.representations().filter_map(Representation::index))
    }

    pub fn of_header(resource: &Resource, bytes: &[u8]) -> Result<Self, CmafError> {
        Ok(Self { headers: [(place(resource), Header::parse(bytes)?.family())].into(), ..Self::default() })
    }

    /// Whether one of those indexes is a file of its own.
    pub fn place_of_index(mpd: &Mpd, index: &Resource) -> IndexPlace {
        let has_own_file = |track: &Representation| {
            let stated = track.segments.element.child("RepresentationIndex");
            stated.is_some() && track.base != index.url && track.index().as_ref() == Some(index)
        };
        if mpd.representations().any(has_own_file) { IndexPlace::OwnFile } else { IndexPlace::WithMedia }
    }

    #[cfg(test)]
    pub fn of_index(resource: &Resource, bytes: &[u8]) -> Result<Self, CmafError> {
        let offset = resource.range.as_ref().map_or(0, |range| *range.start());
        Ok(Self::of_segment_index(resource, SegmentIndex::parse(bytes, offset)?))
    }

    pub fn of_segment_index(resource: &Resource, read: SegmentIndex) -> Self {
        // Some packagers never set the flag, and then it says nothing.
        let flagged = read.references.iter().any(|reference| reference.starts_with_sap);
        let mut subsegments: Vec<(u64, u64, Ticks)> = Vec::new();
        for reference in read.references.iter().filter(|reference| reference.duration > Ticks::ZERO) {
            let last_byte = reference.bytes.end.saturating_sub(1);
            match subsegments.last_mut().filter(|_| flagged && !reference.starts_with_sap) {
                Some(last) => (last.1, last.2) = (last_byte, last.2 + reference.duration),
                None => subsegments.push((reference.bytes.start, last_byte, reference.duration)),
            }
        }
        let SegmentIndex { timescale, earliest_presentation_time, .. } = read;
        let index = Arc::new(Index { timescale, earliest_presentation_time, subsegments });
        Self { indexes: [(place(resource), index)].into(), ..Self::default() }
    }

    pub fn add(&mut self, other: &Self) {
        self.headers.extend(other.headers.clone());
        self.indexes.extend(other.indexes.clone());
    }

    /// About the memory that it takes.
    pub fn weight(&self) -> usize {
        let indexes = self.indexes.iter().map(|(place, index)| place.len() + 32 * index.subsegments.len());
        indexes.chain(self.headers.keys().map(|place| place.len() + 64)).sum()
    }

    /// Gives each Representation its header's family, and a SegmentBase one its timeline (IOP 6.4.3).
    pub fn apply(&self, mpd: &mut Mpd) {
        if self.headers.is_empty() && self.indexes.is_empty() {
            return;
        }
        for track in mpd.representations_mut() {
            track.header =
                track.initialization().and_then(|header| self.headers.get(&place(&header)).copied());
            if let Some(index) = track.index().and_then(|index| self.indexes.get(&place(&index))) {
                track.segments.set_index(
                    index.timescale,
                    index.earliest_presentation_time,
                    &index.subsegments,
                );
            }
        }
    }
}

fn distinct(resources: impl Iterator<Item = Resource>) -> Vec<Resource> {
    const MAX_RESOURCES: usize = 512;
    let mut seen = HashSet::new();
    resources.filter(|resource| seen.insert(resource.clone())).take(MAX_RESOURCES).collect()
}
