//! The ledger: a stream's timeline, Periods and breaks, fixed once for every viewer and replica.

use std::sync::Arc;

use compact_str::{CompactString, ToCompactString};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::alignment::{Alignment, Published};
use super::arrival::Arrival;
use super::following::{self, Cancellations};
use super::periods::{self, PublishedPeriod, Restoring};
use super::regression::Regression;
use super::retained::Retained;
use super::window::{self, Window};
use super::{blackouts, clock, fixing};
use crate::format::mpd::{Mpd, Period};
use crate::format::time::Time;
use crate::splice::Snapshot;
use crate::splice::breaks::{
    self, Blackout, Break, Cue, CueReader, Grid, LONGEST_EVENT, Lengths, Mode, SAME_INSTANT, Schedule,
};
use crate::splice::hls::Ladder;

/// Players are about this far behind the edge, and need the segments there to stay listed.
const LATENCY: Time = Time::from_secs(10);
const MAX_EVENTS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    /// The origin's first. It is kept whatever the origin says later.
    pub availability_start_time: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    anchor_as_written: Option<CompactString>,
    pub publish_time: Option<Timestamp>,
    /// `None` before the first refresh.
    pub window: Option<Window>,
    /// No segment that starts here or later has been published.
    horizon: Option<Time>,
    pub grid: Grid,
    /// In order, and never overlapping once fixed.
    pub breaks: Vec<Break>,
    /// For audiences. They can overlap each other, and the breaks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub blackouts: Vec<Blackout>,
    cues: Vec<Cue>,
    /// The informative cues. They are apart from `cues`, where an earlier release would take them for breaks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    events: Vec<Cue>,
    #[serde(default, skip_serializing_if = "Cancellations::is_empty")]
    cancellations: Cancellations,
    #[serde(default)]
    alignment: Alignment,
    /// Those that follow the origin. They come after the retained ones.
    #[serde(rename = "frames")]
    periods: Vec<PublishedPeriod>,
    #[serde(default, skip_serializing_if = "Retained::is_empty")]
    retained: Retained,
    /// See [`Restoring::ids_repeat`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    ids_repeat: bool,
    /// The HLS renditions, with their segments counted.
    #[serde(default)]
    pub ladder: Arc<Ladder>,
}

/// What a refresh brings beside its MPD.
pub struct Refresh<'a> {
    pub now: Timestamp,
    /// The MPD that the last refresh left, if this process has it.
    pub previous: Option<&'a Mpd>,
    pub schedule: &'a Schedule,
    pub cue_reader: CueReader<'a>,
    /// `None` leaves the stream uncut.
    pub mode: Option<Mode>,
    pub max_duration: Time,
    /// How long a break is remembered after it leaves the window. No session may be away longer.
    pub memory: Time,
    pub cut_anywhere: bool,
    /// Earlier refreshes have shown that a [`Regression::Restart`] is one.
    pub accepts_restart: bool,
    /// Nothing is held back for the clock.
    pub as_listed: bool,
}

impl Ledger {
    /// Holds `mpd` to what was published. Returns the ledger that follows from it, and what was
    /// wrong with its cues.
    pub fn advance(&self, mpd: &mut Mpd, refresh: &Refresh<'_>) -> Result<(Self, Vec<String>), Regression> {
        let mut next = self.clone();
        let mut arrival = Arrival::of(mpd);
        next.align(mpd, refresh)?;
        next.shift(mpd, &mut arrival);
        if !refresh.as_listed {
            next.alignment.note_ahead(mpd, next.availability_start_time, refresh.now, self.edge());
        }
        next.hold_back(mpd, &mut arrival);
        next.retain_what_is_lost(mpd, refresh.previous, next.alignment.restarts != self.alignment.restarts);
        next.restore(mpd, refresh.previous, false);
        let window = next.move_window(mpd, &arrival, refresh)?;
        let is_same_timeline = next.origin_timeline() == self.origin_timeline();
        let warnings = next.read_cues(mpd, arrival.announced, &window, is_same_timeline, refresh);
        next.fix_breaks(mpd, window);
        next.count_segments(mpd, &window, refresh.memory);
        next.publish_time = self.next_publish_time(mpd.publish_time, refresh.now);
        Ok((next, warnings))
    }

    /// Changes `mpd` as the refresh that left this ledger did: by the phases of
    /// [`Ledger::advance`] that edit the MPD, without those that decide.
    pub fn replay(&self, mpd: &mut Mpd, previous: Option<&Mpd>) {
        let mut arrival = Arrival::of(mpd);
        self.shift(mpd, &mut arrival);
        self.hold_back(mpd, &mut arrival);
        self.clone().restore(mpd, previous, true);
        arrival.close_last_period(mpd, self.grid.edge());
    }

    /// Gives an advanced or replayed `mpd`, whose cues have been read, the published attributes.
    pub fn finish(&self, mpd: &mut Mpd) {
        let root = &mut mpd.element;
        root.set("type", "dynamic");
        if let Some(time) = self.publish_time {
            root.set("publishTime", time);
        }
        if let Some(text) = &self.anchor_as_written {
            root.set("availabilityStartTime", text);
        } else if let Some(anchor) = self.availability_start_time
            && mpd.availability_start_time != Some(anchor)
        {
            root.set("availabilityStartTime", anchor);
        }
        mpd.availability_start_time = self.availability_start_time;
        match mpd.minimum_update_period.filter(|_| self.window.is_some_and(|window| !window.ended)) {
            Some(period) => root.set("minimumUpdatePeriod", period.to_xs()),
            None => drop(root.remove("minimumUpdatePeriod")),
        }
        // Earlier events belong to the Period that was closed there.
        let Some(from) = self.alignment.from else { return };
        for period in mpd.periods.iter_mut().filter(|period| period.start == from) {
            for stream in &mut period.event_streams {
                stream.events.retain(|event| event.time.is_none_or(|time| time + SAME_INSTANT >= from));
            }
        }
    }

    /// Keeps what [`Snapshot::follow_alternates`] has given the snapshot that follows from this ledger.
    pub fn keep_alternates(&mut self, snapshot: &Snapshot) {
        self.blackouts.clone_from(&snapshot.blackouts);
        self.ladder = snapshot.ladder().clone();
    }

    /// Changes when the times in the origin's MPD take on another meaning. In-band cues that were
    /// read before then must be dropped, and reading must begin anew.
    pub fn origin_timeline(&self) -> (u32, Time) {
        (self.alignment.restarts, self.alignment.shift)
    }

    pub fn is_same_but_for_publish_time(&self, other: &Self) -> bool {
        Self { publish_time: other.publish_time, ..self.clone() } == *other
    }

    fn edge(&self) -> Time {
        self.window.map_or(Time::MIN, |window| window.edge)
    }

    fn horizon(&self) -> Time {
        self.horizon.unwrap_or(Time::MIN)
    }

    fn align(&mut self, mpd: &Mpd, refresh: &Refresh<'_>) -> Result<(), Regression> {
        self.availability_start_time = self.availability_start_time.or(mpd.availability_start_time);
        let anchor = self.availability_start_time;
        if self.anchor_as_written.is_none() {
            let stating = refresh.previous.unwrap_or(mpd);
            let written = stating.element.get("availabilityStartTime").map(CompactString::from);
            let same = written.filter(|_| stating.availability_start_time == anchor);
            self.anchor_as_written = same.or(anchor.map(|anchor| anchor.to_compact_string()));
        }
        let Some(window) = self.window else {
            self.alignment.note_labels(mpd);
            return Ok(());
        };
        let published =
            Published { anchor, window, step: self.grid.step(), last_period: self.periods.last() };
        self.alignment = self.alignment.follow(mpd, &published, refresh.now, refresh.accepts_restart)?;
        Ok(())
    }

    /// Moves the origin's times onto the published timeline.
    fn shift(&self, mpd: &mut Mpd, arrival: &mut Arrival) {
        self.alignment.shift(mpd, &mut arrival.announced);
    }

    /// Takes out what is listed ahead of the clock. From here on the MPD is dynamic, as viewers get it.
    fn hold_back(&self, mpd: &mut Mpd, arrival: &mut Arrival) {
        if let Some(limit) = self.alignment.ahead {
            clock::hold_back(mpd, limit);
            arrival.announced.splice(..0, window::take_announced(mpd));
        }
        mpd.dynamic = true;
    }

    /// Closes the published Periods at the edge if `mpd` does not bear them out, and lets go of those
    /// that have left the window.
    fn retain_what_is_lost(&mut self, mpd: &Mpd, previous: Option<&Mpd>, restarted: bool) {
        let (Some(window), Some(listed)) = (self.window, window::listed(mpd)) else { return };
        if restarted || self.is_contradicted_by(mpd, &window) {
            self.retained = previous.map(|previous| Retained::of(previous, &window)).unwrap_or_default();
            self.alignment.from = self.alignment.from.max(Some(window.edge));
            self.periods.clear();
            self.ids_repeat = true;
        }
        if self.periods.is_empty() {
            self.alignment.start_on_segment(mpd);
        }
        // Once the origin has dropped the start of the next Period, the window starts there.
        let front = window::front(mpd, listed.end).min(listed.start);
        let is_cut_off = self.alignment.from.is_some_and(|from| front > from + SAME_INSTANT);
        self.retained.slide(if is_cut_off { Time::MAX } else { listed.end });
        self.retained.complete(mpd);
    }

    fn is_contradicted_by(&self, mpd: &Mpd, window: &Window) -> bool {
        if self.periods.is_empty() {
            return false;
        }
        let last_start = window.edge - self.grid.step();
        if self.has_lost_window(mpd, window) {
            return true;
        }
        if mpd.periods.first().is_none_or(|first| Some(first.start) >= self.alignment.from) {
            return periods::is_contradicted(&self.periods, mpd, window.start, last_start);
        }
        let mut open = mpd.clone();
        self.alignment.drop_closed(&mut open);
        periods::is_contradicted(&self.periods, &open, window.start, last_start)
    }

    /// Whether the origin has dropped segments that players are still on, as a packager does that
    /// restarts with an empty window.
    fn has_lost_window(&self, mpd: &Mpd, window: &Window) -> bool {
        let Some(listed) = window::listed(mpd) else { return false };
        let front = window::front(mpd, listed.end).min(listed.start);
        let (length, slack) = (listed.end - front, self.grid.step().scaled(2, 1));
        let stated = mpd.time_shift_buffer_depth;
        let depth = stated.unwrap_or(Time::MAX).min(window.edge - window.start);
        if front > window.edge + SAME_INSTANT {
            // Or no refresh was made for a whole window, which then is as long as ever.
            let depth = if length <= slack { stated.unwrap_or(depth) } else { depth };
            return listed.end - depth < window.edge;
        }
        let own_depth = depth.min(window.edge - self.alignment.from.unwrap_or(window.start));
        length + slack < own_depth && front > window.edge - LATENCY
    }

    /// Makes the Periods of `mpd`, which is on the published timeline, the published ones.
    fn restore(&mut self, mpd: &mut Mpd, previous: Option<&Mpd>, replays: bool) {
        self.alignment.drop_closed(mpd);
        let mut restoring = Restoring {
            previous,
            replays,
            window_start: self.window.map_or(Time::MIN, |window| window.start),
            horizon: self.horizon(),
            ids_repeat: self.ids_repeat,
        };
        restoring.restore(&mut self.periods, mpd);
        self.ids_repeat = restoring.ids_repeat;
        self.retained.prepend_to(mpd);
        for index in 1..mpd.periods.len() {
            mpd.periods[index - 1].end = Some(mpd.periods[index].start);
        }
    }

    /// Takes in the new segments, and forgets what is too far behind them. The window that it gives
    /// is not published until the breaks are fixed.
    fn move_window(
        &mut self,
        mpd: &mut Mpd,
        arrival: &Arrival,
        refresh: &Refresh<'_>,
    ) -> Result<Window, Regression> {
        let mut grid = Grid::of(mpd, refresh.cut_anywhere);
        if let Some(end) = arrival.close_last_period(mpd, grid.edge()) {
            grid.close(end.max(self.edge()));
        }
        let mut window = Window::of(mpd, grid.edge(), arrival.has_ended);
        if let Some(before) = self.window {
            if window.edge + SAME_INSTANT < before.edge || mpd.periods.is_empty() {
                return Err(Regression::Edge { before: before.edge, now: window.edge });
            }
            window.start = window.start.max(before.start);
            window.edge = window.edge.max(before.edge);
            window.ready = window.ready.max(before.ready);
        }
        if window.edge > self.edge() {
            self.alignment.advanced = Some(refresh.now);
        }
        let keep_from = window.start - refresh.memory;
        let first_start = mpd.periods.first().map_or(Time::MIN, |period| period.start);
        let listed_from = window::listed(mpd).map_or(Time::MIN, |listed| listed.start);
        self.grid.extend(grid, listed_from, keep_from);
        self.periods.retain(|known| known.reached >= keep_from || known.reached >= first_start);
        self.breaks.retain(|known| known.end.is_none_or(|end| end >= keep_from));
        self.blackouts.retain(|known| known.span.end.is_none_or(|end| end >= keep_from));
        Ok(window)
    }

    /// An announced Period is not published, but its cues are the notice of its break.
    fn read_cues(
        &mut self,
        mpd: &mut Mpd,
        announced: Vec<Period>,
        window: &Window,
        is_same_timeline: bool,
        refresh: &Refresh<'_>,
    ) -> Vec<String> {
        let published = mpd.periods.len();
        mpd.periods.extend(announced);
        let (mut seen, mut warnings) = refresh.cue_reader.read(mpd);
        // In-band cues that were read before the origin's timeline moved are known already.
        if is_same_timeline {
            let shift = |cue: &Cue| Cue { time: cue.time + self.alignment.shift, ..cue.clone() };
            seen.extend(refresh.schedule.inband.iter().map(shift));
        }
        let (of_breaks, informative) = Cue::part(seen);
        let keep_from = window.start - refresh.memory;
        self.keep_events(informative, keep_from);
        self.keep_cues(of_breaks, keep_from, refresh);
        warnings.extend(self.follow_signals(mpd, keep_from, refresh));
        self.follow_blackouts(mpd, window, refresh.schedule);
        mpd.periods.truncate(published);
        warnings
    }

    fn keep_events(&mut self, seen: Vec<Cue>, keep_from: Time) {
        let edge = self.edge();
        Cue::withdraw_replaced(&mut self.events, &seen, edge);
        Cue::merge(&mut self.events, seen, LONGEST_EVENT);
        forget_cues(&mut self.events, LONGEST_EVENT, keep_from);
        // However many chapters follow it, the programme that is on must be remembered.
        let mut excess = self.events.len().saturating_sub(MAX_EVENTS);
        for of_programmes in [false, true] {
            self.events.retain(|cue| {
                let is_programme = matches!(cue.segmentation_type, Some(0x10..=0x1f | 0x40 | 0x50));
                let goes = excess > 0 && is_programme == of_programmes;
                excess -= usize::from(goes);
                !goes
            });
        }
    }

    fn keep_cues(&mut self, seen: Vec<Cue>, keep_from: Time, refresh: &Refresh<'_>) {
        let edge = self.edge();
        self.cancellations.note(&self.breaks, &refresh.schedule.cancelled);
        for moved in Cue::withdraw_replaced(&mut self.cues, &seen, edge) {
            following::move_break(&mut self.breaks, &moved);
            self.cancellations.follow_move(&moved);
        }
        Cue::merge(&mut self.cues, seen, refresh.max_duration);
        forget_cues(&mut self.cues, refresh.max_duration, keep_from);
    }

    /// Brings the breaks in line with the cues and the schedule, as far as nothing is fixed.
    fn follow_signals(&mut self, mpd: &Mpd, keep_from: Time, refresh: &Refresh<'_>) -> Vec<String> {
        let Some(mode) = refresh.mode else { return Vec::new() };
        let (lengths, cancelled) =
            (Lengths { mpd, mode, max_duration: refresh.max_duration }, &refresh.schedule.cancelled);
        let (mut signals, mut booked) = (
            breaks::signals(&self.cues, lengths, refresh.cue_reader.rules),
            refresh.schedule.signals(lengths),
        );
        breaks::limit_size(&mut signals, mpd);
        self.cancellations.remove_from(&mut signals, &mut booked);
        signals.append(&mut booked);
        let (mut signals, warnings) = breaks::lay(signals, cancelled, mode);
        signals.retain(|signal| signal.end >= keep_from);
        let horizon = self.horizon();
        following::follow(&mut self.breaks, signals, mode, horizon, cancelled);
        warnings
    }

    fn follow_blackouts(&mut self, mpd: &Mpd, window: &Window, schedule: &Schedule) {
        let horizon = self.horizon();
        let first_start = mpd.periods.first().map_or(Time::ZERO, |period| period.start);
        // The window's first segment can start before the window does.
        let earliest = first_start.max(window.start - self.grid.step().scaled(2, 1)).max(horizon);
        let mut ordered = breaks::ordered(&schedule.blackouts, [&self.cues, &self.events], mpd, earliest);
        let is_known = |blackout: &Blackout| self.blackouts.iter().any(|known| known.is_same_as(blackout));
        ordered.retain(|blackout| blackout.span.signal.end > window.start.max(horizon) || is_known(blackout));
        blackouts::follow(&mut self.blackouts, ordered, &self.breaks, &schedule.cancelled, horizon);
    }

    /// Fixes the breaks that `window` has reached, and publishes it as far as the next one allows.
    fn fix_breaks(&mut self, mpd: &Mpd, mut window: Window) {
        let (horizon, step) = (self.horizon(), self.grid.step());
        fixing::fix(&mut self.breaks, &self.grid, mpd, &window, horizon);
        let of_blackouts = blackouts::fix(&mut self.blackouts, &self.grid, mpd, &window, horizon);
        let next_cut = fixing::next_cut(&self.breaks).into_iter().chain(of_blackouts).min();
        window.limit = next_cut.map(|cut| (cut - step).max(window.edge).max(horizon));
        let listed = window::last_segment_start(mpd).map_or(horizon, |start| start + Time::EPSILON);
        // Subtitles that run far ahead must not put off a late cue for as long.
        let bound = window.limit.unwrap_or(Time::MAX).min(window.edge + step.scaled(2, 1));
        self.horizon = Some(horizon.max(listed.min(bound)));
        self.window = Some(window);
    }

    /// A session's numbers after a break follow from the count at that break's start.
    fn count_segments(&mut self, mpd: &Mpd, window: &Window, memory: Time) {
        let breaks = self.breaks.iter().chain(self.blackouts.iter().map(|blackout| &blackout.span));
        let keep_from = breaks.map(Break::start).fold(window.start - memory, Time::min);
        Arc::make_mut(&mut self.ladder).follow(mpd, window, self.grid.step(), keep_from - LATENCY);
    }

    /// The origin's own when that has risen; it need not, as with an `@duration` template.
    fn next_publish_time(&self, stated: Option<Timestamp>, now: Timestamp) -> Option<Timestamp> {
        let Some(before) = self.publish_time else { return stated.or(Some(now)) };
        let now = Timestamp::from_millisecond(now.as_millisecond()).unwrap_or(now);
        Some(stated.filter(|&stated| stated > before).unwrap_or(now.max(Time::from_millis(1).after(before))))
    }
}

/// A cue-in must outlive its cue-out, so the cut is made at one time for all.
fn forget_cues(cues: &mut Vec<Cue>, longest: Time, keep_from: Time) {
    let lasts = |cue: &Cue| cue.time + cue.duration.unwrap_or(longest) >= keep_from;
    cues.drain(..cues.iter().position(lasts).unwrap_or(cues.len()));
}
