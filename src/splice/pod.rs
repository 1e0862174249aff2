//! One viewer's ads for one break, and where the content resumes after them.

use std::sync::Arc;

use super::FittedAd;
use crate::format::mpd::PlayerBeacons;
use crate::format::time::{ROUNDING, Time};
use crate::splice::breaks::Grid;

/// An ad loses no more of its tail than this to fit.
pub const MAX_TRIM: Time = Time::from_millis(500);

/// A segment that starts no later than this is the ad's first.
pub const FIRST_SEGMENT: Time = Time::from_millis(100);

/// Fixed before any of it is published. An empty one leaves the break uncut.
#[derive(Clone, Debug, Default)]
pub struct Pod {
    /// How long after the break's start the ads begin, so that they end on a keyframe.
    pub delay: Time,
    pub ads: Box<[PodAd]>,
    /// Loops from the last ad to the break's end.
    pub slate: Option<Arc<FittedAd>>,
    /// What the slate's first loop loses, so that its last is no sliver.
    pub slate_trim: Time,
    /// With no slate, runs to the next keyframe should the ads miss the one forecast.
    pub filler: Option<Arc<FittedAd>>,
    /// On demand, the break is taken out for this viewer.
    pub is_removal: bool,
}

#[derive(Clone, Debug)]
pub struct PodAd {
    pub fitted: Arc<FittedAd>,
    /// Its segment requests pass through the proxy, which fires the beacons.
    pub tracked: bool,
    /// Though it is tracked, its audio comes straight from the ad's host. Its video fires the beacons.
    pub direct_audio: bool,
    /// When in the ad the proxy fires beacons, in order.
    pub moments: Box<[Time]>,
    /// Those that the player sends.
    pub beacons: Option<Box<PlayerBeacons>>,
}

impl PodAd {
    /// Whether a request for the segment with that span of the ad fires a beacon.
    pub fn has_moment_in(&self, span: &std::ops::Range<Time>) -> bool {
        self.moments.iter().any(|&moment| holds_moment(span, self.fitted.duration, moment))
    }
}

/// Whether the segment with that span of an ad of that `duration` stands for the moment.
pub fn holds_moment(span: &std::ops::Range<Time>, duration: Time, moment: Time) -> bool {
    // The last half second may be trimmed away, so the segment before it also ends the ad.
    let (is_first, is_last) = (span.start <= FIRST_SEGMENT, span.end >= duration - MAX_TRIM);
    (is_first || span.start <= moment) && (is_last || moment < span.end)
}

impl Pod {
    pub fn is_empty(&self) -> bool {
        self.ads.is_empty() && self.slate.is_none()
    }

    pub fn ads_duration(&self) -> Time {
        self.ads.iter().fold(Time::ZERO, |total, ad| total + ad.fitted.duration)
    }

    /// Where the content resumes, once the origin has listed the segment there. The answer never
    /// changes, since it rests only on segments already listed.
    pub fn resumes_at(&self, start: Time, end: Option<Time>, grid: &Grid) -> Option<Time> {
        let ads_end = start + self.delay + self.ads_duration();
        if self.slate.is_some() || end.is_some_and(|end| end <= ads_end + ROUNDING) {
            return end;
        } else if grid.edge() <= ads_end + ROUNDING {
            return None;
        } else if let Some(hole) = grid.hole_at(ads_end + ROUNDING) {
            return Some(hole.end.min(end.unwrap_or(Time::MAX)));
        }
        let before = grid.at_or_before(ads_end + ROUNDING).unwrap_or(ads_end);
        match self.filler {
            Some(_) if ads_end - before > MAX_TRIM + ROUNDING => {
                grid.at_or_after(ads_end).into_iter().chain(end).min()
            }
            _ => Some(before),
        }
    }
}
