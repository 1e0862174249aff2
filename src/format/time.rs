//! Exact time: nanoseconds on the MPD timeline, ticks on a track's.

mod text;

use std::num::NonZeroU32;
use std::ops::{Add, AddAssign, Sub};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use text::parse_date_time;

const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// Packagers and players round each start and duration to this, so times this close are one time.
pub const ROUNDING: Time = Time::from_millis(1);

/// A point on the MPD timeline, or the span between two, in nanoseconds.
///
/// Arithmetic saturates, at about 292 years either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(i64);

impl Time {
    /// The start of the timeline.
    pub const ZERO: Self = Self(0);
    pub(crate) const MIN: Self = Self(i64::MIN);
    pub(crate) const MAX: Self = Self(i64::MAX);
    /// The least step.
    pub(crate) const EPSILON: Self = Self(1);

    /// That many nanoseconds.
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// That many microseconds.
    pub(crate) const fn from_micros(micros: i64) -> Self {
        Self(micros.saturating_mul(1000))
    }

    /// That many milliseconds.
    pub const fn from_millis(millis: i64) -> Self {
        Self(millis.saturating_mul(1_000_000))
    }

    /// That many seconds.
    pub const fn from_secs(secs: i64) -> Self {
        Self(secs.saturating_mul(1_000_000_000))
    }

    /// The exact value.
    pub const fn as_nanos(self) -> i64 {
        self.0
    }

    /// Whole milliseconds, to the nearest.
    pub(crate) fn as_millis(self) -> i64 {
        self.0.saturating_add(500_000).div_euclid(1_000_000)
    }

    /// For JSON and metrics only: a timeline never passes through floating point.
    pub(crate) fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }

    /// The span from `earlier` to `later`.
    pub(crate) fn between(earlier: Timestamp, later: Timestamp) -> Self {
        Self::saturating(later.as_nanosecond() - earlier.as_nanosecond())
    }

    /// The instant this long after `anchor`.
    pub(crate) fn after(self, anchor: Timestamp) -> Timestamp {
        Timestamp::from_nanosecond(anchor.as_nanosecond() + i128::from(self.0)).unwrap_or(anchor)
    }

    /// A negative span becomes zero.
    pub(crate) fn to_std(self) -> std::time::Duration {
        std::time::Duration::from_nanos(self.0.max(0).unsigned_abs())
    }

    pub(crate) fn abs(self) -> Self {
        Self(self.0.saturating_abs())
    }

    /// This span times `numerator / denominator`.
    pub(crate) fn scaled(self, numerator: i64, denominator: i64) -> Self {
        Self::saturating(i128::from(self.0) * i128::from(numerator) / i128::from(denominator.max(1)))
    }

    fn saturating(nanos: i128) -> Self {
        Self(nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }
}

impl From<std::time::Duration> for Time {
    fn from(span: std::time::Duration) -> Self {
        Self(span.as_nanos().try_into().unwrap_or(i64::MAX))
    }
}

impl Add for Time {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Time {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Time {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

/// A time or span in units of some [`Timescale`]. Wide enough for any difference of `u64` values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticks(pub i128);

impl Ticks {
    pub const ZERO: Self = Self(0);

    /// `None` for a duration of all ones, which means unknown. DASH's earlier editions give that in
    /// 16 bits, its later ones in 32, and SCTE 35's fields have 33 and 40.
    pub fn unless_all_ones(self) -> Option<Self> {
        let is_all_ones = [16, 32, 33, 40, 64].into_iter().any(|bits| self.0 == (1 << bits) - 1);
        (!is_all_ones).then_some(self)
    }

    pub fn times(self, count: u64) -> Self {
        Self(self.0.saturating_mul(count.into()))
    }

    /// How many whole `step`s fit in this span; none if either is not positive.
    pub fn whole(self, step: Self) -> u64 {
        if self.0 <= 0 || step.0 <= 0 { 0 } else { (self.0 / step.0).try_into().unwrap_or(u64::MAX) }
    }

    /// How many `step`s it takes to cover this span.
    pub fn covered_by(self, step: Self) -> u64 {
        (self + step - Self(1)).whole(step)
    }
}

impl From<u64> for Ticks {
    fn from(ticks: u64) -> Self {
        Self(ticks.into())
    }
}

impl Add for Ticks {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Ticks {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl std::fmt::Display for Ticks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// Ticks in a second.
///
/// Both conversions round to the nearest, so ticks survive a trip through [`Time`] at any
/// timescale up to 1 GHz.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Timescale(NonZeroU32);

impl Timescale {
    pub const SECONDS: Self = Self(NonZeroU32::MIN);
    pub const MILLIS: Self = Self(NonZeroU32::MIN.saturating_add(999));
    /// The MPEG-2 system clock, which SCTE-35 counts in.
    pub const MPEG: Self = Self(NonZeroU32::MIN.saturating_add(89_999));

    pub fn new(per_second: u32) -> Option<Self> {
        NonZeroU32::new(per_second).map(Self)
    }

    pub fn get(self) -> u32 {
        self.0.get()
    }

    pub fn time(self, ticks: Ticks) -> Time {
        Time::saturating(nearest(ticks.0.saturating_mul(NANOS_PER_SECOND), self.get().into()))
    }

    pub fn ticks(self, time: Time) -> Ticks {
        Ticks(nearest(i128::from(time.0) * i128::from(self.get()), NANOS_PER_SECOND))
    }

    /// `ticks` of this timescale, counted in `other`.
    pub fn convert(self, ticks: Ticks, other: Self) -> Ticks {
        Ticks(nearest(ticks.0.saturating_mul(other.get().into()), self.get().into()))
    }
}

impl std::fmt::Display for Timescale {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

fn nearest(numerator: i128, denominator: i128) -> i128 {
    numerator.saturating_add(denominator / 2).div_euclid(denominator)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_survive_a_trip_through_time() {
        for (per_second, ticks) in [(30_000, 1001), (44_100, 1024 * 86), (10_000_000, 17_662_100_001_234_567)]
        {
            let timescale = Timescale::new(per_second).unwrap();
            assert_eq!(timescale.ticks(timescale.time(Ticks(ticks))), Ticks(ticks));
        }
    }

    #[test]
    fn huge_values_saturate() {
        assert_eq!(Timescale::SECONDS.time(Ticks::from(u64::MAX).times(u64::MAX)), Time::MAX);
    }
}
