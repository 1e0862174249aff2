//! What a creative was made from and for, beyond what its key says.

use serde::{Deserialize, Serialize};

use super::ladder::{Ladder, is_near};
use crate::creative::identity::Name;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Provenance {
    /// See [`Name::marks`].
    marks: Vec<String>,
    /// Of each rung and rendition, in the ladder's order.
    bandwidths: Vec<u64>,
}

impl Provenance {
    pub fn new(name: &Name, ladder: &Ladder) -> Self {
        let video = ladder.video.iter().map(|rung| rung.bandwidth);
        let audio = ladder.audio.iter().map(|rendition| rendition.bandwidth);
        Self { marks: name.marks.clone(), bandwidths: video.chain(audio).collect() }
    }

    pub fn is_same_ad(&self, other: &Self) -> bool {
        self.marks.is_empty() || self.marks.iter().any(|mark| other.marks.contains(mark))
    }

    pub fn has_near_bandwidths(&self, other: &Self) -> bool {
        self.bandwidths.iter().zip(&other.bandwidths).all(|(&own, &theirs)| is_near(own, theirs))
    }
}
