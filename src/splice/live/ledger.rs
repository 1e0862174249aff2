//! The break ledger: a stream's breaks, fixed once for every viewer and replica.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Regression;
use super::following::{self, Cancellations};
use super::frames::{self, Frame};
use super::window::{self, Window};
use crate::format::mpd::Mpd;
use crate::format::time::Time;
use crate::splice::breaks::{self, Break, Cue, Grid, Mode, Opening, Schedule};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub availability_start_time: Option<Timestamp>,
    pub publish_time: Option<Timestamp>,
    /// `None` before the first refresh.
    pub window: Option<Window>,
    /// No segment that starts here or later has been published.
    horizon: Option<Time>,
    pub grid: Grid,
    /// In order, and never overlapping once fixed.
    pub breaks: Vec<Break>,
    cues: Vec<Cue>,
    #[serde(default, skip_serializing_if = "Cancellations::is_empty")]
    cancellations: Cancellations,
    frames: Vec<Frame>,
}

/// What a refresh brings beside its MPD.
pub struct Refresh<'a> {
    pub now: Timestamp,
    /// The MPD that the last refresh left, if this process has it.
    pub previous: Option<&'a Mpd>,
    pub schedule: &'a Schedule,
    /// `None` leaves the stream uncut.
    pub mode: Option<Mode>,
    pub max_duration: Time,
    /// How long a break is remembered after it leaves the window. No session may be away longer.
    pub memory: Time,
    pub blind: bool,
}

impl Ledger {
    /// Holds `mpd` to what was published, and returns the ledger that follows from it.
    ///
    /// `read_cues` runs once the MPD's timing is restored.
    pub fn advance(
        &self,
        mpd: &mut Mpd,
        refresh: &Refresh<'_>,
        read_cues: impl FnOnce(&mut Mpd) -> Vec<Cue>,
    ) -> Result<Self, Regression> {
        let ended = !mpd.dynamic || mpd.minimum_update_period.is_none();
        if self.window.is_some() && mpd.dynamic && mpd.availability_start_time != self.availability_start_time
        {
            return Err(Regression::Anchor);
        }
        let mut next = self.clone();
        let horizon = self.horizon.unwrap_or(Time::MIN);
        let turned_static = !std::mem::replace(&mut mpd.dynamic, true);
        next.availability_start_time = self.availability_start_time.or(mpd.availability_start_time);
        let announced = window::take_announced(mpd);
        frames::restore(&mut next.frames, mpd, refresh.previous, horizon);

        let mut grid = Grid::of(mpd, refresh.blind);
        if let Some(last) = mpd.periods.last_mut().filter(|_| ended) {
            last.end = last.end.or(turned_static.then_some(grid.edge()));
            last.end.inspect(|&end| grid.close(end.max(self.window.map_or(end, |window| window.edge))));
        }
        let mut window = Window::of(mpd, grid.edge(), ended);
        if let Some(before) = self.window {
            if window.edge + breaks::SAME_INSTANT < before.edge {
                return Err(Regression::Edge { before: before.edge, now: window.edge });
            }
            refresh.previous.inspect(|previous| frames::keep_published_segments(mpd, previous));
            window.start = window.start.max(before.start);
            window.edge = window.edge.max(before.edge);
            window.ready = window.ready.max(before.ready);
        }
        let keep_from = window.start - refresh.memory;
        let first_start = mpd.periods.first().map_or(Time::MIN, |period| period.start);
        next.grid.extend(grid, keep_from);
        next.frames.retain(|frame| frame.reached >= keep_from || frame.reached >= first_start);
        next.breaks.retain(|known| known.end.is_none_or(|end| end >= keep_from));

        // An announced Period is not published, but its cues are the notice of its break.
        let published = mpd.periods.len();
        mpd.periods.extend(announced);
        let seen = read_cues(mpd);
        let published_edge = self.window.map_or(Time::MIN, |window| window.edge);
        next.cancellations.note(&next.breaks, &refresh.schedule.cancelled);
        for moved in Cue::withdraw_replaced(&mut next.cues, &seen, published_edge) {
            following::move_break(&mut next.breaks, &moved);
            next.cancellations.follow_move(&moved);
        }
        Cue::merge(&mut next.cues, seen, refresh.max_duration);
        // A cue-in must outlive its cue-out, so the cut is made at one time for all.
        let lasts = |cue: &Cue| cue.time + cue.duration.unwrap_or(refresh.max_duration) >= keep_from;
        next.cues.drain(..next.cues.iter().position(lasts).unwrap_or(next.cues.len()));
        if let Some(mode) = refresh.mode {
            let mut cued = breaks::signals(&next.cues, mpd, refresh.max_duration);
            breaks::limit_size(&mut cued, mpd);
            let mut schedule = refresh.schedule.clone();
            next.cancellations.remove_from(&mut cued, &mut schedule.added);
            let mut signals = schedule.over(cued);
            signals.retain(|signal| signal.end >= keep_from);
            following::follow(&mut next.breaks, signals, mode, horizon, &schedule.cancelled);
        }
        mpd.periods.truncate(published);
        next.fix(mpd, &window, horizon);

        window.limit = next.next_cut().map(|cut| (cut - next.grid.step()).max(window.edge).max(horizon));
        let listed = window::last_segment_start(mpd).map_or(horizon, |start| start + Time::EPSILON);
        // Subtitles that run far ahead must not put off a late cue for as long.
        let bound = window.limit.unwrap_or(Time::MAX).min(window.edge + next.grid.step().scaled(2, 1));
        next.horizon = Some(horizon.max(listed.min(bound)));
        next.window = Some(window);
        next.publish_time = self.next_publish_time(mpd.publish_time, refresh.now);
        Ok(next)
    }

    /// Makes of `mpd` what the refresh that left this ledger made of it.
    pub fn replay(&self, mpd: &mut Mpd, previous: Option<&Mpd>) {
        let turned_static = !std::mem::replace(&mut mpd.dynamic, true);
        window::take_announced(mpd);
        frames::restore(&mut self.frames.clone(), mpd, previous, self.horizon.unwrap_or(Time::MIN));
        previous.inspect(|previous| frames::keep_published_segments(mpd, previous));
        if let Some(last) = mpd.periods.last_mut().filter(|_| turned_static) {
            last.end = last.end.or(Some(self.grid.edge()));
        }
    }

    pub fn is_same_but_for_publish_time(&self, other: &Self) -> bool {
        Self { publish_time: other.publish_time, ..self.clone() } == *other
    }

    /// The origin's own when that has risen; it need not, as with an `@duration` template.
    fn next_publish_time(&self, stated: Option<Timestamp>, now: Timestamp) -> Option<Timestamp> {
        let Some(before) = self.publish_time else { return stated.or(Some(now)) };
        let now = Timestamp::from_millisecond(now.as_millisecond()).unwrap_or(now);
        Some(stated.filter(|&stated| stated > before).unwrap_or(now.max(Time::from_millis(1).after(before))))
    }

    /// Fixes each start and end whose segment the origin now lists. One that was signalled too
    /// late moves to the first segment not yet published.
    fn fix(&mut self, mpd: &Mpd, window: &Window, horizon: Time) {
        let grid = &self.grid;
        let place = |time: Time, earliest: Time| match grid.nearest(time) {
            // Before the window there is nothing to cut, and the break keeps its true time.
            _ if time >= earliest
                && time < window.start
                && grid.at_or_before(time).is_none_or(|b| time - b > grid.step()) =>
            {
                Some(time)
            }
            Some(nearest) if nearest >= earliest => Some(nearest),
            Some(_) => grid.at_or_after(earliest),
            None => grid.last().filter(|&last| window.ended && last == grid.edge()),
        };
        let last_fixed = self.breaks.iter().rposition(|known| known.opening.is_some());
        let (mut free_from, mut index, mut opened) = (Some(Time::MIN), 0, None);
        self.breaks.retain_mut(|known| {
            index += 1;
            if known.opening.is_none() {
                let earliest = free_from.map(|free_from| free_from.max(horizon));
                let over = earliest.is_some_and(|earliest| known.signal.end < earliest.max(window.start));
                if over || last_fixed.is_some_and(|last| index <= last) {
                    return false;
                }
                let start = earliest.and_then(|earliest| place(known.signal.start, earliest));
                let Some(start) = start.filter(|&start| start < window.edge) else {
                    free_from = None;
                    return true;
                };
                opened = Opening::after(opened.as_ref(), start, mpd);
                known.opening.clone_from(&opened);
            }
            if known.end.is_none() {
                known.note_event_streams(mpd);
                known.end = place(known.signal.end, known.start().max(horizon));
            }
            free_from = known.end;
            true
        });
    }

    /// The next start or end that is signalled and not yet fixed.
    fn next_cut(&self) -> Option<Time> {
        let unfixed = self.breaks.iter().find(|known| known.end.is_none())?;
        Some(if unfixed.opening.is_some() { unfixed.signal.end } else { unfixed.signal.start })
    }
}
