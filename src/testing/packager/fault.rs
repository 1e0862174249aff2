//! What can go wrong at a packager.

use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fault {
    /// The encoder stops for some seconds, and starts over with a new anchor.
    Restart,
    /// The same, but the anchor stays.
    TimestampReset,
    /// The packager loses a segment and its window, and its anchor moves a little.
    PackagerRestart,
    AnchorDrift,
    AnchorRespelled,
    /// To a packager on another host whose Period ids are one off, or ten.
    Failover,
    /// Periods are numbered by their place in the MPD from now on, or no longer.
    IdsByPosition,
    /// The top video rung is replaced.
    LadderChange,
    /// The input is lost for some seconds.
    Hole,
    /// Media times jump hours ahead.
    Leap,
    /// Video is lost for some seconds, and audio runs on.
    VideoStops,
    /// For a while the timeline is listed ahead of the clock.
    ListedAhead,
    /// An `S` with no duration takes up a segment number.
    ZeroLengthSegment,
    /// A restart, after which segments are in a SegmentList that slides by its `@startNumber`.
    SlidingList,
    /// The next break is put off by two segments.
    CueMoved,
}

impl Fault {
    pub const ALL: [Self; 15] = [
        Self::Restart,
        Self::TimestampReset,
        Self::PackagerRestart,
        Self::AnchorDrift,
        Self::AnchorRespelled,
        Self::Failover,
        Self::IdsByPosition,
        Self::LadderChange,
        Self::Hole,
        Self::Leap,
        Self::VideoStops,
        Self::ListedAhead,
        Self::ZeroLengthSegment,
        Self::SlidingList,
        Self::CueMoved,
    ];

    pub fn random(random: &mut Rng) -> Self {
        Self::ALL[random.usize(..Self::ALL.len())]
    }
}
