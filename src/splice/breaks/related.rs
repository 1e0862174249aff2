//! Bookings that were made on another URL of the same content: the live stream of a start-over or a
//! catch-up, or the title of a filtered MPD.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Booking, BreakId, Order, Schedule, When};
use crate::format::mpd::{Mpd, Period};
use crate::format::time::Time;

/// What the times of a booking count from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Timeline {
    Live { anchor: Option<Timestamp>, media_zero: Time },
    OnDemand { end: Option<Time>, media_zero: Time },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Related {
    pub timeline: Timeline,
    pub change: Change,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Added(Booking),
    Cancelled(BreakId),
    Blackout(Order),
}

/// Where the Period's media time zero is on the MPD timeline.
fn media_zero(period: &Period) -> Time {
    let offset = period
        .reference()
        .map(|track| track.segments.timescale.time(track.segments.presentation_time_offset));
    period.start - offset.unwrap_or_default()
}

fn end_of(period: &Period) -> Option<Time> {
    period.end.or_else(|| Some(period.start + period.reference()?.segments.span()?.1))
}

impl Timeline {
    pub fn of(mpd: &Mpd) -> Self {
        let last = mpd.periods.last();
        let media_zero = last.map(media_zero).unwrap_or_default();
        if mpd.dynamic {
            Self::Live { anchor: mpd.availability_start_time, media_zero }
        } else {
            Self::OnDemand { end: last.and_then(end_of), media_zero }
        }
    }

    /// Whether a time means the same moment of the content on both.
    pub fn is_same(&self, other: &Self) -> bool {
        match (*self, *other) {
            (Self::Live { anchor, .. }, Self::Live { anchor: other, .. }) => anchor == other,
            (
                Self::OnDemand { end, media_zero },
                Self::OnDemand { end: other_end, media_zero: other_zero },
            ) => {
                // A filter can leave another track as the one that the times are taken from.
                let is_near = |a: Time, b: Time| (a - b).abs() <= super::SAME_INSTANT;
                is_near(end.unwrap_or_default(), other_end.unwrap_or_default())
                    && is_near(media_zero, other_zero)
            }
            _ => false,
        }
    }

    /// What moves the stretch from `start` to `end` onto the timeline of `mpd`, whose anchor is
    /// `own_anchor`. `None` if `mpd` does not show that content.
    fn shift_to(&self, mpd: &Mpd, own_anchor: Option<Timestamp>, start: Time, end: Time) -> Option<Time> {
        let Self::Live { anchor, media_zero: booked_zero } = *self else {
            return self.is_same(&Self::of(mpd)).then_some(Time::ZERO);
        };
        let by_time_of_day = own_anchor.zip(anchor).map(|(own, booked)| Time::between(own, booked));
        if mpd.dynamic {
            return by_time_of_day.or(Some(Time::ZERO));
        }
        // A catch-up starts its own timeline at zero, and keeps the live stream's media times.
        let shows = |period: &Period, shift: Time| {
            start + shift < end_of(period).unwrap_or(Time::MAX) && period.start <= end + shift
        };
        let by_media = mpd.periods.iter().map(|period| (period, media_zero(period) - booked_zero));
        let by_anchor = mpd.periods.iter().filter_map(|period| Some((period, by_time_of_day?)));
        by_media.chain(by_anchor).find(|&(period, shift)| shows(period, shift)).map(|(_, shift)| shift)
    }
}

impl Schedule {
    /// With the related changes put on the timeline of `mpd`. `anchor` is its published one.
    pub fn on(&self, mpd: &Mpd, anchor: Option<Timestamp>) -> Self {
        let mut own = Self { related: Vec::new(), ..self.clone() };
        for Related { timeline, change } in &self.related {
            match change {
                Change::Added(booking) => {
                    let end = booking.start + booking.length.unwrap_or_default();
                    let Some(shift) = timeline.shift_to(mpd, anchor, booking.start, end) else { continue };
                    own.added.push(Booking { start: booking.start + shift, ..booking.clone() });
                }
                Change::Blackout(order) => {
                    let mut order = order.clone();
                    let (When::Booked { start, length, .. } | When::Recorded { start, length }) =
                        &mut order.when
                    else {
                        continue;
                    };
                    let Some(shift) = timeline.shift_to(mpd, anchor, *start, *start + *length) else {
                        continue;
                    };
                    *start += shift;
                    if let When::Booked { id, .. } = &mut order.when {
                        id.0 += shift.as_millis();
                    }
                    own.blackouts.push(order);
                }
                Change::Cancelled(id) => {
                    let start = Time::from_millis(id.0);
                    let Some(shift) = timeline.shift_to(mpd, anchor, start, start) else { continue };
                    own.cancelled.push(BreakId::at(start + shift));
                }
            }
        }
        own
    }
}
