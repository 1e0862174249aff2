//! Time zero of a live HLS session, from which its player counts.

use serde::{Deserialize, Serialize};

use super::{Kind, Tally};
use crate::format::time::Time;
use crate::splice::Snapshot;

/// The first video segment of the stream's playlist when the viewer joined.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Anchor {
    pub start: Time,
    pub media_number: u64,
}

impl Anchor {
    /// For a viewer who joins now. A stream with no video goes by its first audio.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        let first_of = |kind: Kind| snapshot.ladder().offered().find(|own| own.kind == kind);
        let rendition = first_of(Kind::Video).or_else(|| first_of(Kind::Audio))?;
        let course = snapshot.course(None, std::iter::empty());
        let sequences = snapshot.sequences(rendition, &course, (Time::MIN, &Tally::default()));
        let first = sequences.first()?;
        Some(Self { start: first.boundary(first.listed.start), media_number: first.media_number })
    }
}
