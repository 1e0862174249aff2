//! Bookings that were made on another URL of the same content: the live stream of a start-over or a
//! catch-up, or the title of a filtered MPD.

use std::ops::Range;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Booking, BreakId, Order, Schedule, Source, When};
use crate::format::mpd::{Mpd, Period};
use crate::format::time::Time;

const DRIFT: Time = Time::from_secs(30);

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
    /// Set if the stream that takes the change is a stretch of the one that it was made for.
    pub window: Option<TimeWindow>,
    pub change: Change,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimeWindow {
    /// As its URL gives it.
    pub start: Option<Timestamp>,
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
}

impl Related {
    /// What moves `span` onto the timeline of `mpd`, whose anchor is `own_anchor`. `None` if `mpd`
    /// does not show that content.
    fn shift_to(&self, mpd: &Mpd, own_anchor: Option<Timestamp>, span: Range<Time>) -> Option<Time> {
        let (anchor, booked_zero) = match self.timeline {
            Timeline::Live { anchor, media_zero } => (anchor, media_zero),
            timeline if timeline.is_same(&Timeline::of(mpd)) => return Some(Time::ZERO),
            // A clip of a title gets its blackouts, and has breaks of its own.
            Timeline::OnDemand { media_zero, .. } if self.window.is_some() && self.is_blackout() => {
                (None, media_zero)
            }
            Timeline::OnDemand { .. } => return None,
        };
        let by_media = |period: &Period| media_zero(period) - booked_zero;
        let by_anchor = own_anchor.zip(anchor).map(|(own, booked)| Time::between(own, booked));
        if mpd.dynamic {
            let by_anchor = by_anchor.unwrap_or_default();
            // An anchor drifts by seconds. Media times that differ by more were started anew.
            let by_media =
                mpd.periods.last().map(by_media).filter(|&shift| (shift - by_anchor).abs() <= DRIFT);
            return by_media.or(Some(by_anchor));
        }
        // A catch-up starts its own timeline at zero. Most keep the live stream's media times.
        let first_start = mpd.periods.first()?.start;
        let asked_from = self.window.and_then(|window| window.start).zip(anchor);
        let by_url = asked_from.map(|(start, booked)| first_start + Time::between(start, booked));
        let shows = |&(period, shift): &(&Period, Time)| {
            span.start + shift < end_of(period).unwrap_or(Time::MAX) && period.start <= span.end + shift
        };
        let each = |shift: Option<Time>| mpd.periods.iter().filter_map(move |period| Some((period, shift?)));
        let of_media = mpd.periods.iter().map(|period| (period, by_media(period)));
        of_media.chain(each(by_anchor)).chain(each(by_url)).find(shows).map(|(_, shift)| shift)
    }

    fn is_blackout(&self) -> bool {
        match &self.change {
            Change::Added(booking) => booking.source == Source::Blackout,
            Change::Blackout(_) => true,
            Change::Cancelled(_) => false,
        }
    }
}

impl Schedule {
    /// With the related changes put on the timeline of `mpd`. `anchor` is its published one.
    pub fn on(&self, mpd: &Mpd, anchor: Option<Timestamp>) -> Self {
        let mut own = Self { related: Vec::new(), ..self.clone() };
        for related in &self.related {
            match &related.change {
                Change::Added(booking) => {
                    let end = booking.start + booking.length.unwrap_or_default();
                    let Some(shift) = related.shift_to(mpd, anchor, booking.start..end) else { continue };
                    own.added.push(Booking { start: booking.start + shift, ..booking.clone() });
                }
                Change::Blackout(order) => {
                    let mut order = order.clone();
                    let (When::Booked { start, length, .. } | When::Recorded { start, length }) =
                        &mut order.when
                    else {
                        continue;
                    };
                    let Some(shift) = related.shift_to(mpd, anchor, *start..*start + *length) else {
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
                    let Some(shift) = related.shift_to(mpd, anchor, start..start) else { continue };
                    let id = BreakId::at(start + shift);
                    // What is booked for this very stream stands.
                    if self.added.iter().all(|booking| BreakId::at(booking.start) != id) {
                        own.cancelled.push(id);
                    }
                }
            }
        }
        own
    }
}
