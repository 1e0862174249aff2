//! Where the origin's timeline lies on the published one.
//!
//! An MPD says where its media is in two ways. Its labels, the anchor and the Periods' starts and
//! offsets, give each segment a time of day. Its media times continue those that were published, or
//! do not. When the two disagree the media is believed, if the time that has passed allows it.
//! Otherwise the media has started over, and goes into a new Period at its time of day.

use std::ops::Range;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::clock;
use super::periods::PublishedPeriod;
use super::regression::Regression;
use super::window::{self, Window};
use crate::format::mpd::{Mpd, Period};
use crate::format::time::Time;
use crate::splice::breaks::{Grid, SAME_INSTANT};

/// Labels that move by no more than this have only drifted.
const DRIFT: Time = Time::from_secs(1);
/// Media times that are further than this from where they were expected are on another timeline.
const JUMP: Time = Time::from_secs(10);
/// The same, for an origin whose `publishTime` does not show that it runs ahead of its own clock.
const LEAP: Time = Time::from_secs(15 * 60);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Alignment {
    /// Published time less the origin's.
    pub shift: Time,
    /// How often the media times have started over.
    pub restarts: u32,
    /// The origin's media before this is not used, since the Periods there were closed.
    pub from: Option<Time>,
    /// Segments that start here or later are listed ahead of the clock, and held back.
    pub ahead: Option<Time>,
    /// When the edge last moved.
    pub advanced: Option<Timestamp>,
    /// As the origin last stated them.
    anchor: Option<Timestamp>,
    publish_time: Option<Timestamp>,
}

/// What a refresh has to follow.
pub(super) struct Published<'a> {
    pub anchor: Option<Timestamp>,
    pub window: Window,
    /// The usual segment duration.
    pub step: Time,
    pub last_period: Option<&'a PublishedPeriod>,
}

/// One MPD, set against what was published.
struct Comparison<'a> {
    before: &'a Alignment,
    published: &'a Published<'a>,
    mpd: &'a Mpd,
    /// On the origin's timeline.
    listed: Range<Time>,
    /// The time of day, and where the edge would be had it kept pace, on the published timeline.
    clock: Time,
    expected: Time,
    /// The shifts that continue the published media, that keep the labels' meaning, and that put
    /// the media at its time of day. The last two differ by the drift so far.
    by_media: Time,
    by_labels: Time,
    by_anchor: Time,
}

fn between(earlier: Option<Timestamp>, later: Option<Timestamp>) -> Option<Time> {
    Some(Time::between(earlier?, later?))
}

/// ffmpeg writes a run's first MPD when one track has a segment and the others have none. Such an MPD
/// cannot be placed, and must not take the place of the last run's.
fn is_starting(mpd: &Mpd) -> bool {
    let [period] = &mpd.periods[..] else { return false };
    let timelines = || period.main_tracks().filter_map(|track| track.segments.timeline.as_ref());
    timelines().any(|timeline| timeline.is_empty())
        && timelines().all(|timeline| timeline.segments().nth(2).is_none())
}

impl Alignment {
    /// The alignment of `mpd`, which has no announced Periods and is not yet shifted.
    pub fn follow(
        &self,
        mpd: &Mpd,
        published: &Published<'_>,
        now: Timestamp,
        accepts_restart: bool,
    ) -> Result<Self, Regression> {
        let stated_anchor = mpd.availability_start_time.filter(|_| mpd.dynamic);
        let anchor_moved = between(self.anchor.or(published.anchor), stated_anchor).unwrap_or_default();
        if published.window.ended && anchor_moved.abs() > DRIFT {
            return Err(Regression::Anchor);
        }
        if !published.window.ended && is_starting(mpd) {
            return Err(Regression::Edge { before: published.window.edge, now: Time::ZERO });
        }
        let Some(listed) = window::listed(mpd) else { return Ok(self.clone()) };
        let by_labels = self.shift + anchor_moved;
        let expected = published.window.edge + between(self.advanced, Some(now)).unwrap_or_default();
        let by_media = published.last_period.and_then(|last| last.shift_of(mpd, [self.shift, by_labels]));
        let comparison = Comparison {
            before: self,
            published,
            mpd,
            listed,
            clock: between(published.anchor, Some(now)).unwrap_or(expected),
            expected,
            by_media: by_media.unwrap_or(self.shift),
            by_labels,
            by_anchor: between(published.anchor, stated_anchor).unwrap_or_default(),
        };
        let mut next = match comparison.judge() {
            Err(Regression::Restart { .. }) if accepts_restart => comparison.restart(comparison.listed.start),
            judged => judged?,
        };
        next.note_labels(mpd);
        Ok(next)
    }

    pub fn note_labels(&mut self, mpd: &Mpd) {
        self.anchor = mpd.availability_start_time.or(self.anchor);
        self.publish_time = mpd.publish_time;
    }

    pub fn shift(&self, mpd: &mut Mpd, announced: &mut [Period]) {
        mpd.media_presentation_duration = mpd.media_presentation_duration.map(|end| end + self.shift);
        for period in mpd.periods.iter_mut().chain(announced) {
            period.shift(self.shift);
            period.restarts = self.restarts;
        }
    }

    /// Notes where a shifted `mpd` gets ahead of the clock. An origin's own `publishTime` has to agree
    /// that it does, since the clock here can be wrong.
    pub fn note_ahead(&mut self, mpd: &Mpd, anchor: Option<Timestamp>, now: Timestamp, edge: Time) {
        let present = mpd.publish_time.map(|stated| stated.max(now));
        let by_origin = between(mpd.availability_start_time, present).map(|time| time + self.shift);
        // The origin's anchor may have drifted from the published one, or may be plain wrong.
        let end = window::listed(mpd).map_or(Time::MIN, |listed| listed.end);
        let by_origin = by_origin.filter(|&time| time < end + JUMP);
        self.ahead = match between(anchor, present).max(by_origin) {
            Some(present) if mpd.dynamic && mpd.minimum_update_period.is_some() => {
                clock::first_ahead(mpd, present, edge)
            }
            _ => None,
        };
    }

    /// Takes out of a shifted `mpd` what lies before [`Alignment::from`]. That may be all of it.
    pub fn drop_closed(&self, mpd: &mut Mpd) {
        let Some(from) = self.from else { return };
        let is_closed = |period: &&Period| {
            period.start < from && period.segment_start_from(from - SAME_INSTANT).is_none()
        };
        let closed = mpd.periods.iter().take_while(is_closed).count();
        mpd.periods.drain(..closed);
        if let Some(first) = mpd.periods.first_mut().filter(|first| first.start < from) {
            first.start_at(from);
        }
    }

    /// Moves [`Alignment::from`] on to the segment that the next Period will start with.
    pub fn start_on_segment(&mut self, mpd: &Mpd) {
        let Some(from) = self.from else { return };
        let first = mpd.periods.iter().find_map(|period| period.segment_start_from(from - SAME_INSTANT));
        self.from = self.from.max(first);
    }
}

impl Comparison<'_> {
    fn judge(&self) -> Result<Alignment, Regression> {
        let (edge, published) = (self.listed.end + self.by_media, self.published.window.edge);
        let is_behind = edge + SAME_INSTANT < published;
        let went_back = Regression::Edge { before: published, now: edge };
        let suspect = |doubtful| Regression::Restart { before: published, now: self.listed.end, doubtful };
        if !self.mpd.dynamic || self.published.window.ended {
            return if is_behind { Err(went_back) } else { Ok(self.carry_on()) };
        }
        if self.labels_have_moved() && (is_behind || self.labels_fit_better()) {
            // No older MPD has only segments that are later in the day than the published ones.
            if self.listed.start + self.by_anchor + self.slack() >= published && self.is_on_time() {
                return Ok(self.restart(self.listed.start));
            } else if (self.by_labels - self.by_media).abs() > JUMP {
                return Err(suspect(self.is_older()));
            }
        }
        if is_behind {
            let length = self.listed.end - self.listed.start;
            let front = self.published.window.start.max(self.before.from.unwrap_or(Time::MIN));
            // A new run has had no time to list more than the old one has been silent for.
            let is_young = self.listed.start + self.by_media <= front + SAME_INSTANT
                && length <= self.expected - published + self.slack();
            return match is_young {
                true if self.is_newer() && length <= self.slack() => Ok(self.restart(self.listed.start)),
                true => Err(suspect(self.is_older())),
                false if edge <= front => Err(suspect(true)),
                false => Err(went_back),
            };
        }
        if edge > self.expected + JUMP {
            if self.is_older() {
                return Err(suspect(true));
            } else if let Some(first) = self.leap() {
                return Ok(self.restart(first));
            }
        }
        Ok(self.carry_on())
    }

    fn slack(&self) -> Time {
        self.published.step.scaled(2, 1)
    }

    fn labels_have_moved(&self) -> bool {
        (self.by_labels - self.by_media).abs() > DRIFT
    }

    fn labels_fit_better(&self) -> bool {
        let miss = |shift: Time| (self.listed.end + shift - self.expected).abs();
        miss(self.by_labels) < miss(self.by_media)
    }

    /// Whether the labels put the edge between the published one and the present.
    fn is_on_time(&self) -> bool {
        let edge = self.listed.end + self.by_anchor;
        edge + self.published.step > self.published.window.edge && edge < self.clock.max(self.expected) + LEAP
    }

    fn is_older(&self) -> bool {
        between(self.before.publish_time, self.mpd.publish_time).is_some_and(|later| later < Time::ZERO)
    }

    fn is_newer(&self) -> bool {
        between(self.before.publish_time, self.mpd.publish_time).is_some_and(|later| later > Time::ZERO)
    }

    /// Where the media goes on after a hole that ends in the future, on the origin's timeline.
    fn leap(&self) -> Option<Time> {
        let published = self.published.window.edge - self.by_media;
        let present = self.clock.max(self.expected);
        let mut latest = present + LEAP;
        if let Some(stated) = between(self.published.anchor, self.mpd.publish_time)
            && self.before.ahead.is_none()
        {
            latest = latest.min(present.max(stated) + JUMP);
        }
        let grid = Grid::of(self.mpd, false);
        let unlisted = published..self.listed.start;
        let mut holes = std::iter::once(&unlisted).chain(grid.holes());
        let is_leap = |hole: &&Range<Time>| {
            hole.end > published && hole.end - hole.start > JUMP && hole.end + self.by_media > latest
        };
        holes.find(is_leap).map(|hole| hole.end)
    }

    fn carry_on(&self) -> Alignment {
        // Starts that slide are rounded each time, which must not move the timeline.
        let is_rounding = (self.by_media - self.before.shift).abs() <= SAME_INSTANT;
        Alignment {
            shift: if is_rounding { self.before.shift } else { self.by_media },
            ..self.before.clone()
        }
    }

    /// Puts the media from `first` on at its time of day, or right after the published edge.
    fn restart(&self, first: Time) -> Alignment {
        let edge = self.published.window.edge;
        let by_clock = Time::from_millis((self.clock - self.listed.end).as_millis());
        let labels_are_right = self.is_on_time()
            && (self.labels_have_moved() || (self.by_anchor - by_clock).abs() <= self.published.step);
        let mut shift = if labels_are_right { self.by_anchor } else { by_clock };
        if first + shift < edge {
            let grid = Grid::of(self.mpd, false);
            shift = edge - grid.nearest(edge - shift).or(grid.last()).unwrap_or(first).max(first);
        }
        Alignment {
            shift,
            restarts: self.before.restarts.wrapping_add(1),
            from: Some(edge.max(first + shift)),
            ..self.before.clone()
        }
    }
}
