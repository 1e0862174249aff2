//! Frame rates, and how several share one timeline.

use serde::Serialize;

use crate::format::time::{Time, Timescale};

/// So many frames in so many seconds, as in `30000/1001`. Its order is of no meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct FrameRate {
    pub frames: u32,
    pub seconds: u32,
}

impl FrameRate {
    /// How long that many frames last.
    pub fn span(self, count: u32) -> Time {
        Time::from_secs(count.into()).scaled(self.seconds.into(), self.frames.into())
    }

    /// To the nearest frame.
    pub(super) fn frames_in(self, span: Time) -> u32 {
        let count = Timescale::SECONDS.ticks(span.scaled(self.frames.into(), self.seconds.into()));
        u32::try_from(count.0).unwrap_or(0)
    }

    pub(super) fn is_whole_in(self, timescale: Timescale) -> bool {
        (u64::from(timescale.get()) * u64::from(self.seconds)).is_multiple_of(self.frames.into())
    }

    /// The rate of the moments at which both start a frame: 5 for 30 and 25.
    pub fn shared_with(self, other: Self) -> Option<Self> {
        let own = u64::from(self.frames) * u64::from(other.seconds);
        let theirs = u64::from(other.frames) * u64::from(self.seconds);
        let (frames, seconds) = (gcd(own, theirs), u64::from(self.seconds) * u64::from(other.seconds));
        let factor = gcd(frames, seconds).max(1);
        Some(Self {
            frames: (frames / factor).try_into().ok()?,
            seconds: (seconds / factor).try_into().ok()?,
        })
    }

    /// One in which a frame of each rate is a whole number of ticks.
    pub(super) fn timescale_for(rates: impl Iterator<Item = Self>) -> Option<Timescale> {
        // As fine as ffmpeg's own choice.
        const LEAST: u32 = 10_000;
        let mut ticks: u32 = 1;
        for Self { frames, .. } in rates {
            let factor = u32::try_from(gcd(ticks.into(), frames.into())).ok()?;
            ticks = ticks.checked_mul(frames.checked_div(factor)?)?;
        }
        Timescale::new(LEAST.checked_next_multiple_of(ticks)?)
    }
}

fn gcd(one: u64, other: u64) -> u64 {
    if other == 0 { one } else { gcd(other, one % other) }
}

impl std::fmt::Display for FrameRate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.seconds {
            1 => write!(f, "{}", self.frames),
            seconds => write!(f, "{}/{seconds}", self.frames),
        }
    }
}
