//! A live channel's packager that runs by the clock, cues breaks, and misbehaves when told to.
//!
//! It knows the time of day of every segment that it has made, so [`super::FaultJudge`] can tell
//! what a viewer should have been given. Times are nanoseconds from the first anchor.

mod fault;
mod run;

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;
use jiff::Timestamp;

pub use fault::Fault;
use run::{EncoderRun, write_set};
pub use run::{Layout, SEGMENT};

use super::origin::cue_out;
use super::player::{MS, SECOND};

pub const DEPTH: i128 = 20 * SECOND;
/// A fault is refused until this long after the last one is over.
const CALM: i128 = 10 * SECOND;
const CUE_NOTICE: i128 = 12 * SECOND;
/// How far ahead of the clock [`Fault::ListedAhead`] lists.
const LEAD: i128 = 10 * SECOND;

/// A break that the packager cues.
#[derive(Clone, Debug)]
pub struct CuedBreak {
    pub event_id: u32,
    pub start: i128,
    pub length: i128,
}

#[derive(Clone, Debug)]
pub struct Packager {
    random: Rng,
    anchor: Timestamp,
    runs: Vec<EncoderRun>,
    breaks: Vec<CuedBreak>,
    /// When each fault stops or disturbs the stream, in order.
    disturbed: Vec<Range<i128>>,
    ahead: Range<i128>,
    respelled: bool,
    failovers: i128,
    ids_by_position: bool,
    top_rung: u32,
}

impl Packager {
    /// It goes on air at `anchor`, and has an MPD from 2 s later.
    pub fn new(mut random: Rng, anchor: Timestamp) -> Self {
        let layout = [Layout::Time, Layout::Number, Layout::Template][random.usize(..3)];
        let run = EncoderRun::new(layout, 0, 0, &mut random);
        Self {
            random,
            anchor,
            runs: vec![run],
            breaks: Vec::new(),
            disturbed: Vec::new(),
            ahead: -LEAD..-LEAD,
            respelled: false,
            failovers: 0,
            ids_by_position: false,
            top_rung: 0,
        }
    }

    /// Gives the first run that layout. The later ones keep it, unless it is a list.
    pub fn with_layout(mut self, layout: Layout) -> Self {
        self.runs = vec![EncoderRun::new(layout, 0, 0, &mut self.random)];
        self
    }

    /// Cues a break of 8 to 16 s about every 40 s, up to `until`.
    pub fn with_breaks(mut self, until: Timestamp) -> Self {
        let mut start = 30 * SECOND;
        while start < self.since_anchor(until) {
            let length = self.random.i128(4..=8) * SEGMENT;
            self.cue(start, length);
            start += length + self.random.i128(6..=20) * SEGMENT;
        }
        self
    }

    /// Cues a break after those so far. It is in the MPD from 12 s before its start.
    pub fn cue(&mut self, start: i128, length: i128) {
        self.breaks.push(CuedBreak { event_id: self.breaks.len() as u32 + 1, start, length });
    }

    /// The breaks that reach into `span`.
    pub fn breaks_in(&self, span: Range<i128>) -> &[CuedBreak] {
        let from = &self.breaks[self.breaks.partition_point(|cued| cued.start + cued.length <= span.start)..];
        &from[..from.partition_point(|cued| cued.start < span.end)]
    }

    pub fn since_anchor(&self, time: Timestamp) -> i128 {
        time.as_nanosecond() - self.anchor.as_nanosecond()
    }

    /// Whether a fault stopped or disturbed the stream within `span`.
    pub fn is_disturbed(&self, span: Range<i128>) -> bool {
        let later = self.disturbed.partition_point(|fault| fault.end < span.start);
        self.disturbed.get(later).is_some_and(|fault| fault.start <= span.end)
    }

    /// The ids of the tracks that are running.
    pub fn ladder(&self) -> [String; 3] {
        ["v".into(), format!("v{}", self.top_rung), "a".into()]
    }

    /// Starts `fault` at `now`, which is no earlier than any MPD so far. Returns `false`, and does
    /// nothing, if the last fault is too recent or the layout has no such fault.
    pub fn inject(&mut self, fault: Fault, now: Timestamp) -> bool {
        let now = self.since_anchor(now);
        let is_calm = self.disturbed.last().is_none_or(|last| last.end + CALM <= now);
        let mut run = self.runs.last().unwrap().clone();
        let needs_timeline = matches!(
            fault,
            Fault::PackagerRestart | Fault::Hole | Fault::Leap | Fault::VideoStops | Fault::ListedAhead
        );
        if !is_calm || now < run.start + 2 * SEGMENT || needs_timeline && !run.has_timeline() {
            return false;
        }
        let next = run.ended_by(now);
        let due = |index: i128| run.start + (index + 1) * SEGMENT;
        let (mut over, mut successor) = (now, None);
        match fault {
            Fault::Restart | Fault::SlidingList | Fault::TimestampReset => {
                // With no timeline, only the anchor says when a segment is due.
                if fault == Fault::TimestampReset && !run.has_timeline() {
                    return false;
                }
                let new = self.restart(fault, now);
                over = new.start + SEGMENT;
                run.stop = now;
                successor = Some(new);
            }
            Fault::PackagerRestart => {
                over = due(next + 1);
                run.lost.push(next..next + 1);
                run.forgotten = next + 1;
                run.anchor += self.random.i128(-700..=700) * MS;
            }
            // With no timeline the anchor decides what is listed, so it stays near the truth.
            Fault::AnchorDrift if !run.has_timeline() => {
                run.anchor = run.start + self.random.i128(0..=400) * MS
            }
            Fault::AnchorDrift => run.anchor += self.random.i128(-400..=400) * MS,
            Fault::AnchorRespelled => self.respelled = !self.respelled,
            Fault::Failover => self.failovers += [1, 10][self.random.usize(..2)],
            Fault::IdsByPosition => self.ids_by_position = !self.ids_by_position,
            Fault::LadderChange => self.top_rung += 1,
            Fault::Hole | Fault::VideoStops => {
                let lost = next..next + self.random.i128(1..=14);
                over = due(lost.end);
                if fault == Fault::Hole { run.lost.push(lost) } else { run.lost_video.push(lost) }
            }
            Fault::Leap => {
                over = due(next);
                run.leaps.push((next, self.random.i128(1..=7) * 3600 * SECOND));
                run.tolerance = run.tolerance.max(3 * SEGMENT);
            }
            Fault::ListedAhead => {
                self.ahead = now..now + self.random.i128(5..20) * SECOND;
                over = self.ahead.end + LEAD;
            }
            Fault::ZeroLengthSegment if run.layout == Layout::Number => run.zero_length.push(next + 1),
            Fault::ZeroLengthSegment => return false,
            Fault::CueMoved => return self.move_cue(now),
        }
        *self.runs.last_mut().unwrap() = run;
        self.runs.extend(successor);
        self.disturbed.push(now..over);
        true
    }

    fn restart(&mut self, fault: Fault, now: i128) -> EncoderRun {
        let old = self.runs.last().unwrap();
        // One outage in five outlasts the window.
        let outage = if self.random.u8(..5) == 0 { 20_000..30_000 } else { 300..8000 };
        let start = (now / MS + self.random.i128(outage)) * MS;
        let layout = if fault == Fault::SlidingList { Layout::List } else { self.runs[0].layout };
        if fault == Fault::TimestampReset {
            let run = EncoderRun::new(old.layout, start, old.anchor, &mut self.random);
            return EncoderRun { tolerance: 3 * SEGMENT, ..run };
        }
        // The old run's last segments can have been published late, or have never been made.
        let tolerance = old.tolerance.min(3 * SEGMENT).max(if old.has_timeline() { MS } else { 3 * SEGMENT });
        let is_clear = old.has_timeline() && start - now > old.tolerance;
        EncoderRun {
            tolerance: if is_clear { MS } else { tolerance },
            ..EncoderRun::new(layout, start, start, &mut self.random)
        }
    }

    fn move_cue(&mut self, now: i128) -> bool {
        let index = self.breaks.partition_point(|cued| cued.start < now + 4 * SEGMENT);
        let Some(cued) = self.breaks.get(index) else { return false };
        let end = cued.start + cued.length + 2 * SEGMENT;
        let has_room = self.breaks.get(index + 1).is_none_or(|next| next.start >= end + 2 * SEGMENT);
        if has_room {
            self.breaks[index].start += 2 * SEGMENT;
        }
        has_room
    }

    /// The time of day at which the segment at `url` starts, and how far from there it may be published.
    pub fn true_start(&self, url: &str) -> Option<(i128, i128)> {
        let mut parts = url.strip_suffix(".m4s")?.rsplit('/');
        let (name, track): (i128, _) = (parts.next()?.parse().ok()?, parts.next()?);
        let run = self.runs.get(parts.next()?.strip_prefix("run")?.parse::<usize>().ok()?)?;
        let is_video = track.starts_with('v');
        // The last index whose name is no greater. Lost segments share the next one's number.
        let mut indexes = 0..1_i128 << 24;
        while indexes.end - indexes.start > 1 {
            let middle = indexes.start.midpoint(indexes.end);
            if run.name(middle, is_video) <= name { indexes.start = middle } else { indexes.end = middle }
        }
        let exists = run.name(indexes.start, is_video) == name && run.has(indexes.start, is_video);
        exists.then_some((run.start + indexes.start * SEGMENT, run.tolerance))
    }

    /// The MPD at `now`. While the encoder is down, that is the last one that it wrote.
    pub fn mpd(&self, now: Timestamp) -> String {
        let now = self.since_anchor(now);
        let place = self.runs.iter().rposition(|run| run.start + SEGMENT <= now).unwrap_or(0);
        let run = &self.runs[place];
        let now = now.min(run.stop);
        let lead = if now >= self.ahead.start { (self.ahead.end + LEAD - now).clamp(0, LEAD) } else { 0 };
        let mut end = run.ended_by(now + lead).max(1);
        while !run.has(end - 1, false) {
            end -= 1;
        }
        let first = (end - (DEPTH + lead) / SEGMENT).max(if end > run.forgotten { run.forgotten } else { 0 });
        let instant = |time: i128| Timestamp::from_nanosecond(self.anchor.as_nanosecond() + time).unwrap();
        let anchor = instant(run.anchor);
        let anchor =
            if self.respelled { format!("{anchor:.6}").replace('Z', "+00:00") } else { anchor.to_string() };
        let written = if run.has_timeline() { now / (100 * MS) * 100 * MS } else { run.start };
        let written = if run.layout == Layout::List { run.start + end * SEGMENT } else { written };
        let mut text = format!(
            r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic" availabilityStartTime="{anchor}" publishTime="{}" minimumUpdatePeriod="PT2S" timeShiftBufferDepth="PT{}S"><BaseURL>https://origin.test/{}/run{place}/</BaseURL>"#,
            instant(written),
            DEPTH / SECOND,
            self.failovers,
        );
        let length = run.period_length.unwrap_or(i128::MAX / 2);
        let periods = (first / length..=(end - 1) / length).map(|nth| nth * length..(nth + 1) * length);
        let has_media =
            |span: &Range<i128>| (span.start.max(first)..span.end.min(end)).any(|at| run.has(at, false));
        for (position, span) in periods.filter(has_media).enumerate() {
            let id =
                if self.ids_by_position { position as i128 } else { span.start / length + self.failovers };
            self.write_period(&mut text, run, id, span.clone(), first..end, now);
        }
        text + "</MPD>"
    }

    /// `span` holds the indexes of the Period's segments, and `listed` those in the window.
    fn write_period(
        &self,
        text: &mut String,
        run: &EncoderRun,
        id: i128,
        span: Range<i128>,
        listed: Range<i128>,
        now: i128,
    ) {
        let offset = run.media_time(span.start) / MS;
        write!(text, r#"<Period id="{id}" start="PT{}S">"#, offset / 1000).unwrap();
        let is_last = listed.end <= span.end;
        let until = if is_last { i128::MAX } else { run.start + span.end * SEGMENT };
        text.push_str(r#"<EventStream schemeIdUri="urn:scte:scte35:2014:xml+bin" timescale="1000">"#);
        for cued in self.breaks_in(now - DEPTH..now + CUE_NOTICE) {
            if (run.start + span.start * SEGMENT..until).contains(&cued.start) {
                let (index, rest) = ((cued.start - run.start) / SEGMENT, (cued.start - run.start) % SEGMENT);
                let time = (run.media_time(index) + rest) / MS - offset;
                text.push_str(&cue_out(cued.event_id, time, Some((cued.length / MS) as i64)));
            }
        }
        text.push_str("</EventStream>");
        let [low, top, audio] = self.ladder();
        let listed = listed.start.max(span.start)..listed.end.min(span.end);
        write_set(text, run, &[low, top], offset, listed.clone());
        write_set(text, run, &[audio], offset, listed);
        text.push_str("</Period>");
    }
}
