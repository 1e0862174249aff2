//! One viewer's Periods: which part of which source plays when.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::hls::{AdSlot, Stretch};
use super::{FittedAd, Pod, PodAd, Snapshot};
use crate::format::mpd::Period;
use crate::format::time::{ROUNDING, Time};
use crate::splice::breaks::{Break, BreakId, Mode, SAME_INSTANT};

/// The live edge is rounded, and must be clearly past a Period's start for that Period to open.
const OPENING_MARGIN: Time = Time::from_millis(10);
/// How much of the content an empty pod has. Shaka Player notes one quartile of a pod at each of
/// the video's time updates, and never leaves a pod that ends before it has noted them all.
pub const EMPTY_POD: Time = Time::from_secs(2);

/// A break, and what a viewer gets in it.
#[derive(Clone, Copy)]
pub struct Fill<'a> {
    pub at: &'a Break,
    pub pod: &'a Pod,
}

/// Where a viewer's content last resumed, after a break that has left the live window. The
/// Period that started there keeps its start for as long as it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Resume {
    pub at: Time,
    pub after: BreakId,
}

/// One output Period.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    pub start: Time,
    /// `None` for the last Period of a stream that goes on.
    pub end: Option<Time>,
    pub body: Body<'a>,
}

#[derive(Clone, Copy)]
pub enum Body<'a> {
    Content {
        /// The index of the origin Period.
        period: usize,
        /// On the origin's timeline.
        from: Time,
        /// `None` where the origin Period is not cut short.
        to: Option<Time>,
        /// The filled breaks on either side, whose cues are spent.
        between: [Option<BreakId>; 2],
    },
    Ad {
        at: &'a Break,
        /// Its place in the break, from 1.
        place: usize,
        /// `None` for slate and filler.
        ad: Option<&'a PodAd>,
        fitted: &'a Arc<FittedAd>,
        /// Where it starts on the origin's timeline.
        from: Time,
        /// How much of it plays, as far as is known.
        length: Time,
    },
    /// What a blackout plays in place of the content.
    Alternate {
        at: &'a Break,
        /// See [`Snapshot::alternate_part`].
        part: (usize, usize),
        /// On the origin's timeline.
        from: Time,
        to: Option<Time>,
    },
}

struct Planner<'a> {
    snapshot: &'a Snapshot,
    slots: Vec<Slot<'a>>,
    /// How far the origin's timeline has been used. `None` inside a break that is still running.
    cursor: Option<Time>,
    /// Output time less origin time.
    shift: Time,
    last_filled: Option<BreakId>,
    /// The part of the timeline that the MPD shows.
    shown: std::ops::Range<Time>,
    /// The same plan as HLS has it, if that is wanted.
    course: Option<Vec<Stretch<'a>>>,
}

impl Snapshot {
    /// `fills` are in order. A break that gets nothing is not cut.
    pub fn plan<'a>(
        &'a self,
        resume: Option<Resume>,
        fills: impl Iterator<Item = Fill<'a>>,
    ) -> Vec<Slot<'a>> {
        let mut planner = Planner::from_resume(self, resume);
        planner.slots.reserve(self.mpd.periods.len() + 5 * fills.size_hint().1.unwrap_or_default());
        let shown = planner.shown.clone();
        let mut has_blackout = false;
        for fill in fills {
            has_blackout |= self.alternate_of(fill.at).is_some();
            planner.cut(fill);
        }
        planner.content(Time::MAX, None);
        // An MPD has a Period, so a title that would be removed whole stays.
        if planner.slots.is_empty() && !has_blackout {
            let period = self.mpd.periods.len().saturating_sub(1);
            let whole = |(period, own): (usize, &Period)| Slot {
                start: own.start,
                end: own.end,
                body: Body::Content { period, from: own.start, to: None, between: [None; 2] },
            };
            planner.slots.extend(
                self.mpd
                    .periods
                    .iter()
                    .enumerate()
                    .skip(if self.window.is_some() { period } else { 0 })
                    .map(whole),
            );
        }
        let mut slots = planner.slots;
        if let Some(window) = self.window {
            // The Period before a hole lasts until the next one starts. Players jump the gap.
            for index in 1..slots.len() {
                slots[index - 1].end = Some(slots[index].start);
            }
            let opened = slots.partition_point(|slot| slot.start < shown.end || window.ended);
            slots.truncate(opened.max(1));
            let expired = slots.partition_point(|slot| slot.end.is_some_and(|end| end <= shown.start));
            slots.drain(..expired.min(slots.len().saturating_sub(1)));
            if let Some(last) = slots.last_mut().filter(|_| !window.ended) {
                last.end = None;
            }
        }
        slots
    }

    /// The plan as HLS has it, from `resume` on.
    pub fn course<'a>(
        &'a self,
        resume: Option<Resume>,
        fills: impl Iterator<Item = Fill<'a>>,
    ) -> Vec<Stretch<'a>> {
        let mut planner =
            Planner { course: Some(Vec::with_capacity(8)), ..Planner::from_resume(self, resume) };
        fills.for_each(|fill| planner.cut(fill));
        planner.content(Time::MAX, None);
        planner.course.unwrap_or_default()
    }

    /// One break alone, from time zero, for a player that puts it in its place.
    pub fn plan_pod<'a>(&'a self, fill: Fill<'a>) -> Vec<Slot<'a>> {
        let (Fill { at, pod }, span) = (fill, self.expected_span(fill.at));
        let mut planner = Planner::from_zero(self, span.start);
        let listed = self.window.map_or(Time::MIN..Time::MAX, |window| window.start..window.ready);
        let ads_end = span.start + pod.delay + pod.ads_duration();
        let has_resumed = pod.slate.is_none() && ads_end + EMPTY_POD <= listed.end;
        if listed.start <= span.start && (span.end < listed.end || has_resumed) {
            planner.cut(fill);
            planner.content(span.end.min(listed.end), Some(at.id));
        } else {
            // The content is not listed, so the pod ends with its ads or slate. A player would
            // not leave the slate at a cue-in, so a break with no length gets none.
            let has_slate = pod.slate.is_some() && pod.delay == Time::ZERO && at.signal.duration().is_some();
            let end = if has_slate { span.end } else { span.end.min(span.start + pod.ads_duration()) };
            planner.ads(at, pod, span.start, Some(end));
        }
        if planner.slots.is_empty() { self.plan_empty_pod(span.start) } else { planner.slots }
    }

    /// A little of the content, from the last keyframe by `time`. Shaka Player takes a pod with
    /// no media at all for an error.
    pub fn plan_empty_pod(&self, time: Time) -> Vec<Slot<'_>> {
        let listed = self.window.map_or(Time::MIN..self.grid.edge(), |window| window.start..window.ready);
        let before = self.grid.at_or_before(time.min(listed.end - EMPTY_POD));
        let start = before.max(self.grid.at_or_after(listed.start)).unwrap_or(time);
        let mut planner = Planner::from_zero(self, start);
        planner.content(start + EMPTY_POD, None);
        planner.slots
    }

    /// Where a filled break's content resumed, if that has left the window.
    pub fn left_window(&self, Fill { at, pod }: Fill<'_>) -> Option<Resume> {
        let start = self.window?.start;
        let opened = at.opening.as_ref()?.start;
        let resumed = match at.mode {
            _ if opened > start => None,
            Mode::Split => Some(at.end.filter(|&end| end <= start).unwrap_or(opened)),
            _ if self.alternate_of(at).is_some() => at.end,
            _ if pod.is_empty() => None,
            _ => pod.resumes_at(opened, at.end, &self.grid).filter(|&resumed| resumed > opened + pod.delay),
        };
        resumed.filter(|&resumed| resumed <= start).map(|resumed| Resume { at: resumed, after: at.id })
    }

    /// Its index among the blackouts, if it is one with an alternate.
    fn alternate_of(&self, at: &Break) -> Option<usize> {
        let mut blackouts = self.blackouts.iter().filter(|_| at.is_blackout());
        blackouts.position(|blackout| blackout.span.id == at.id && blackout.terms.alternate.is_some())
    }
}

impl<'a> Planner<'a> {
    fn from_resume(snapshot: &'a Snapshot, resume: Option<Resume>) -> Self {
        let shown = snapshot.window.map(|window| window.start..window.ready - OPENING_MARGIN);
        Self {
            cursor: Some(resume.map_or(Time::MIN, |resume| resume.at)),
            last_filled: resume.map(|resume| resume.after).filter(|_| snapshot.may_fill),
            shown: shown.unwrap_or(Time::MIN..Time::MAX),
            ..Self::from_zero(snapshot, Time::ZERO)
        }
    }

    /// For an output whose time zero is `start` on the origin's timeline.
    fn from_zero(snapshot: &'a Snapshot, start: Time) -> Self {
        Self {
            snapshot,
            slots: Vec::new(),
            cursor: Some(start),
            shift: Time::ZERO - start,
            last_filled: None,
            shown: Time::MIN..Time::MAX,
            course: None,
        }
    }

    fn cut(&mut self, Fill { at, pod }: Fill<'a>) {
        let (Some(cursor), Some(opening)) = (self.cursor, &at.opening) else { return };
        // Whatever has gone before it, the rest of a blackout holds.
        let is_cut_into = at.is_blackout() && at.end.is_none_or(|end| end > cursor);
        let start = if is_cut_into { opening.start.max(cursor) } else { opening.start };
        if let Some(blackout) = self.snapshot.alternate_of(at).filter(|_| start >= cursor) {
            self.content(start, Some(at.id));
            return self.alternate(Fill { at, pod }, blackout, start);
        }
        let mode = if pod.is_removal && at.mode == Mode::Replace { Mode::Remove } else { at.mode };
        match mode {
            Mode::Split => {
                [Some(start), at.end].into_iter().flatten().for_each(|cut| self.content(cut, None))
            }
            _ if start < cursor => {}
            Mode::Remove => {
                self.content(start, Some(at.id));
                (self.cursor, self.shift) = (at.end, self.shift - (at.expected_end() - start));
            }
            _ if pod.is_empty() => {}
            Mode::Insert => {
                self.content(start, Some(at.id));
                self.ads(at, pod, start, Some(start + pod.ads_duration()));
                self.shift += pod.ads_duration();
            }
            Mode::Replace | Mode::Auto => {
                let (from, resumed) = (start + pod.delay, pod.resumes_at(start, at.end, &self.snapshot.grid));
                if resumed.is_none_or(|resumed| resumed > from) {
                    self.content(from, Some(at.id));
                    self.ads(at, pod, from, resumed);
                    self.cursor = resumed;
                }
            }
        }
    }

    /// Plays the origin from the cursor up to `until`, where the break `filled` may follow.
    fn content(&mut self, until: Time, filled: Option<BreakId>) {
        let between = [self.last_filled, filled];
        self.last_filled = filled.or(self.last_filled);
        let Some(cursor) = self.cursor.filter(|&cursor| cursor < until) else { return };
        self.cursor = Some(until);
        if self.course.is_some() {
            let title_end = self.snapshot.ladder().reached().filter(|_| self.snapshot.window.is_none());
            return self.push_periods(None, cursor..until.min(title_end.unwrap_or(Time::MAX)));
        }
        let mpd = &self.snapshot.mpd;
        let first = mpd.periods.partition_point(|period| period.start < cursor).saturating_sub(1);
        for (index, period) in
            mpd.periods.iter().enumerate().skip(first).take_while(|(_, period)| period.start < until)
        {
            // The last live Period can run past the duration that the origin first gave it.
            let open =
                index + 1 == mpd.periods.len() && self.snapshot.window.is_some_and(|window| !window.ended);
            let own_end = period.end.filter(|_| !open);
            let (from, to) =
                (cursor.max(period.start), Some(until).filter(|&until| until < own_end.unwrap_or(Time::MAX)));
            let end = to.or(own_end);
            // A Period of unknown length counts as none, and is not an empty one.
            let unknown = period.is_remote()
                || mpd.periods.get(index + 1).is_some_and(|next| next.floating && next.start == period.start);
            let placeholder = unknown && period.start >= cursor;
            let first_media = self.snapshot.grid.hole_at(from).map_or(from, |hole| hole.end);
            if placeholder || end.is_none_or(|end| end > first_media) {
                let body = Body::Content { period: index, from, to, between };
                self.slots.push(Slot {
                    start: from + self.shift,
                    end: end.map(|end| end + self.shift),
                    body,
                });
            }
        }
    }

    /// A split is no discontinuity, so Periods that carry on from the last stretch join it.
    fn push_periods(&mut self, blackout: Option<BreakId>, span: std::ops::Range<Time>) {
        let (Some(course), shift) = (&mut self.course, self.shift) else { return };
        match course.last_mut() {
            Some(Stretch::Periods { blackout: source, span: last, shift: by })
                if (*source, last.end, *by) == (blackout, span.start, shift) =>
            {
                last.end = span.end;
            }
            _ => course.push(Stretch::Periods { blackout, span, shift }),
        }
    }

    /// A blackout's alternate from `start`, as far as that is settled, with slate wherever it has nothing.
    fn alternate(&mut self, Fill { at, pod }: Fill<'a>, blackout: usize, start: Time) {
        let played = &self.snapshot.blackouts[blackout].played;
        let settled = played.settled.unwrap_or(start).min(at.end.unwrap_or(Time::MAX));
        let is_hls = self.course.is_some();
        let mut reached = played.front.filter(|_| !is_hls).map_or(start, |front| front.max(start));
        let slate = |planner: &mut Self, from: Time, until: Option<Time>| {
            // Each stretch counts its loops from its own millisecond, so no Period's id comes again.
            let place = usize::try_from((from - start).as_millis()).unwrap_or_default() + 1;
            if let Some(slate) = &pod.slate {
                planner.loops(at, (slate, Time::ZERO), place, from, until);
            }
        };
        let spans = if is_hls { self.snapshot.ladder().alternate_spans(at.id) } else { &[] };
        for span in spans.iter().filter(|span| span.end > start) {
            slate(self, reached, Some(span.start));
            reached = span.end.min(at.end.unwrap_or(Time::MAX));
            self.push_periods(Some(at.id), span.start.max(start)..reached);
        }
        for (index, part) in played.parts.iter().enumerate().filter(|_| !is_hls) {
            let from = if pod.slate.is_some() { part.keyframe } else { part.from }.max(start);
            let to = part.to.into_iter().chain(at.end).min();
            if from + SAME_INSTANT >= to.unwrap_or(Time::MAX).min(settled) {
                continue;
            }
            slate(self, reached, Some(from));
            let body = Body::Alternate { at, part: (blackout, index), from, to };
            self.slots.push(Slot { start: from + self.shift, end: to.map(|to| to + self.shift), body });
            reached = to.unwrap_or(Time::MAX);
        }
        let is_at_edge = at.end.is_none() && settled >= self.snapshot.grid.edge();
        if reached < settled {
            slate(self, reached, (!is_at_edge).then_some(settled));
        }
        self.cursor = at.end.filter(|&end| end <= settled);
    }

    /// The pod from `from`, then its slate or filler, up to `until` or else the live edge.
    fn ads(&mut self, at: &'a Break, pod: &'a Pod, mut from: Time, until: Option<Time>) {
        let grid = &self.snapshot.grid;
        let until = until.into_iter().chain(at.outage(grid).map(|outage| outage.start)).min();
        for (place, ad) in (1..).zip(&pod.ads) {
            if from >= self.stop(until) {
                return;
            }
            from = self.push_ad(at, place, (Some(ad), &ad.fitted), from..from + ad.fitted.duration, until);
        }
        // Filler is for a keyframe that is known to have been missed.
        let missed = grid.edge() > from + ROUNDING;
        if let Some(slate) = pod.slate.as_ref().or(pod.filler.as_ref().filter(|_| missed)) {
            self.loops(at, (slate, pod.slate_trim), pod.ads.len() + 1, from, until);
        }
    }

    /// Slate from `from`, whose first loop has that place in the break and loses `trim`.
    fn loops(
        &mut self,
        at: &'a Break,
        (slate, trim): (&'a Arc<FittedAd>, Time),
        mut place: usize,
        mut from: Time,
        until: Option<Time>,
    ) {
        let stop = self.stop(until);
        if from < stop {
            from = self.push_ad(at, place, (None, slate), from..from + slate.duration - trim, until);
        }
        while from < stop {
            // Loops that have left the window, or that lie in a hole, are counted and not listed.
            // HLS has no way to leave a hole, so there the slate plays on.
            let hole = self.snapshot.grid.hole_at(from + ROUNDING).filter(|_| self.course.is_none());
            let hole_end = hole.map_or(Time::MIN, |hole| hole.end);
            if hole_end >= stop {
                return;
            }
            let listed_from = hole_end.max(self.shown.start.min(stop) - slate.duration);
            let skipped = ((listed_from - from).as_nanos() / slate.duration.as_nanos().max(1)).max(0);
            if let Some(course) = self.course.as_mut().filter(|_| skipped > 0) {
                course.push(Stretch::Loops { slate, count: skipped.unsigned_abs() });
            }
            place += skipped as usize + 1;
            from += slate.duration.scaled(skipped, 1);
            from = self.push_ad(at, place, (None, slate), from..from + slate.duration, until);
        }
    }

    /// No Period of a break starts here or later.
    fn stop(&self, until: Option<Time>) -> Time {
        until.unwrap_or(self.shown.end.min(self.snapshot.grid.edge()))
    }

    /// Gives where it ends: with `span`, or at `until` if that is sooner.
    fn push_ad(
        &mut self,
        at: &'a Break,
        place: usize,
        (ad, fitted): (Option<&'a PodAd>, &'a Arc<FittedAd>),
        span: std::ops::Range<Time>,
        until: Option<Time>,
    ) -> Time {
        let (from, end) =
            (span.start, until.filter(|&until| until <= span.end + ROUNDING).unwrap_or(span.end));
        if let Some(course) = &mut self.course {
            let (span, shift) = (from..end, self.shift);
            course.push(Stretch::Ad(AdSlot { break_id: at.id, place, ad, fitted, span, shift }));
            return end;
        }
        let body = Body::Ad { at, place, ad, fitted, from, length: end - from };
        self.slots.push(Slot { start: from + self.shift, end: Some(end + self.shift), body });
        end
    }
}

impl Slot<'_> {
    pub fn id(&self, snapshot: &Snapshot) -> String {
        let mut id = String::new();
        self.push_id(snapshot, String::push_str, &mut id);
        id
    }

    /// Appends the Period's id. It comes from the origin Period, the break's time and the place
    /// in the pod, so it is the same on every replica.
    pub fn push_id(&self, snapshot: &Snapshot, push_text: impl Fn(&mut String, &str), out: &mut String) {
        let (origin, millis, place) = match self.body {
            Body::Content { period, from, .. } => {
                let period = &snapshot.mpd.periods[period];
                if from <= period.start {
                    return push_text(out, &period.id);
                }
                (period.id.as_str(), from.as_millis(), None)
            }
            Body::Ad { at, place, .. } => (
                at.opening.as_ref().map_or("", |opening| &opening.period),
                at.id.0,
                Some(("-ad", place as i64)),
            ),
            Body::Alternate { at, from, .. } => {
                let place = ("-alt", (from - at.start()).as_millis());
                (at.opening.as_ref().map_or("", |opening| &opening.period), at.id.0, Some(place))
            }
        };
        push_text(out, origin);
        let (suffix, mut digits) = (out.len(), itoa::Buffer::new());
        out.push('-');
        out.push_str(digits.format(millis));
        if let Some((kind, place)) = place {
            out.push_str(kind);
            out.push_str(digits.format(place));
        }
        let taken = &snapshot.taken_ids;
        while !taken.is_empty() && taken.contains([origin, &out[suffix..]].concat().as_str()) {
            out.push('_');
        }
    }
}
