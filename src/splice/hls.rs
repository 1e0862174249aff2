//! The splice as HLS has it: whole segments, each with a number (RFC 8216bis, 6.2).
//!
//! A [`Ladder`] fixes a stream's renditions, and counts each one's segments from the stream's
//! start. A viewer's plan is a row of [`Stretch`]es. A segment's number is its place in that count,
//! plus what the viewer's earlier breaks have added, which a [`Tally`] keeps once they are gone.

mod ad_track;
mod anchor;
mod cadence;
mod ladder;
mod lanes;
mod rendition;
mod sequence;

pub use ad_track::{AdTrack, AdTracks, Fit};
pub use anchor::Anchor;
pub use cadence::SLACK;
pub use ladder::Ladder;
pub use lanes::Lane;
pub use rendition::{Kind, Rendition, RenditionId};
pub use sequence::{AdSlot, Sequence, Source, Stretch, Tally};

use crate::format::time::Time;

/// `[hls]` in the rules.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HlsOptions {
    pub target_duration: Option<TargetDuration>,
    pub fairplay_uri: Option<String>,
    /// What the name of a cut copy is sealed with. It is the same on every replica.
    pub seal: String,
}

/// `EXT-X-TARGETDURATION`, in seconds. No segment's duration may round to more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TargetDuration(pub u32);

impl TargetDuration {
    pub fn covering(longest: Time) -> Self {
        Self(u32::try_from((longest.as_millis() + 500) / 1000).unwrap_or(u32::MAX).max(1))
    }

    /// A live playlist may not slide to less (RFC 8216bis, 6.2.2).
    pub fn shortest_window(self) -> Time {
        self.time().scaled(3, 1)
    }

    pub fn time(self) -> Time {
        Time::from_secs(self.0.into())
    }
}
