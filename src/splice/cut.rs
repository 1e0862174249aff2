//! Which of a track's segments play in a part of its Period (IOP 6.4.2, 6.5.2.4).

use crate::format::mpd::{Addressing, Segments, Timeline};
use crate::format::time::{Ticks, Time, Timescale};

/// An offset that is further than this from the cut would put its track out of step.
const MAX_SKEW: Time = Time::from_nanos(500_000);

/// A part of a Period, in time from that Period's start.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// Zero leaves the front as it is.
    pub from: Time,
    /// `None` leaves the back as it is.
    pub to: Option<Time>,
    /// Segments that start here or later are not released yet.
    pub limit: Option<Time>,
}

/// One track in an [`Extent`].
#[derive(Clone, Debug)]
pub struct Cut {
    /// The track's own, or a finer one if the cut falls between its ticks. All else is in this.
    pub timescale: Timescale,
    /// The media time at which the part starts.
    pub start: Ticks,
    /// The media time at which it is cut short.
    pub end: Option<Ticks>,
    /// With any that straddles an end. `None` if the MPD does not say where the segments are.
    pub segments: Option<Timeline>,
    /// Of the first of them, or of the one to come.
    pub first_number: u64,
    /// Both ends are a whole number of first segments into the track.
    pub is_on_grid: bool,
}

impl Cut {
    pub fn of(track: &Segments, extent: &Extent) -> Self {
        let (timescale, factor) = fine_enough(track, extent.from);
        let ticks = |elapsed: Time| track.presentation_time_offset.times(factor) + timescale.ticks(elapsed);
        let (start, end) = (ticks(extent.from), extent.to.map(ticks));
        let untimed = Self {
            timescale,
            start,
            end,
            segments: None,
            first_number: track.start_number,
            is_on_grid: false,
        };
        let Some(all) = &track.timeline else { return untimed };

        // The track's own ticks that a finer one falls between.
        let floor = |fine: Ticks| Ticks(fine.0.div_euclid(factor.into()));
        let ceiling = |fine: Ticks| floor(fine + Ticks::from(factor - 1));
        let from = (extent.from > Time::ZERO).then(|| floor(start));
        let until = extent.to.into_iter().chain(extent.limit).min();
        let mut listed = all.window(from, until.map(|until| ceiling(ticks(until))));
        if factor > 1 {
            listed = listed.mapped(|t| t.times(factor), |d| d.times(factor));
        }
        let following = || {
            all.last_before(ceiling(start)).map_or(track.start_number, |last| last.number.saturating_add(1))
        };
        let on_grid = |at: Ticks| {
            all.first().is_some_and(|first| {
                first.t == track.presentation_time_offset
                    && (at - ticks(Time::ZERO)).0.checked_rem(first.d.times(factor).0) == Some(0)
            })
        };
        Self {
            first_number: listed.first().map_or_else(following, |first| first.number),
            is_on_grid: on_grid(start) && end.is_none_or(on_grid),
            segments: Some(listed),
            ..untimed
        }
    }
}

/// A timescale in which `from` can be stated, and how many of its ticks make one of the track's.
/// `$Time$` URLs and an index fix the timescale; nothing else depends on it.
fn fine_enough(segments: &Segments, from: Time) -> (Timescale, u64) {
    let own = segments.timescale;
    let fixed =
        segments.uses_time() || (segments.addressing == Addressing::Base && segments.timeline.is_some());
    let coarse = (own.time(own.ticks(from)) - from).abs() > MAX_SKEW;
    match own.get().checked_mul(1000).and_then(Timescale::new) {
        Some(finer) if coarse && !fixed => (finer, 1000),
        _ => (own, 1),
    }
}
