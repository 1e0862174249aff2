//! The live window and its edge, as the origin's segments define them.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::format::mpd::{Mpd, Period, Representation};
use crate::format::time::{Ticks, Time};

/// A track this far behind the video, and three of its own segments, is not waited for.
const STALLED: Time = Time::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    /// From here on, every audio and video track has segments.
    pub start: Time,
    /// The end of the last video segment.
    pub edge: Time,
    /// Up to here every audio and video track has segments, so a Period may open before it.
    pub ready: Time,
    /// Segments that start here or later are held back, since a cut may yet fall before them.
    pub limit: Option<Time>,
    /// The origin will send no more updates.
    pub ended: bool,
}

/// Lists the segments of open templates by the clock, since players run ahead of an open
/// template and past a splice. Returns when the next one becomes available, if one will.
pub fn follow_clock(mpd: &mut Mpd, now: Timestamp) -> Option<Timestamp> {
    let anchor = mpd.availability_start_time.unwrap_or(now);
    let now = Time::between(anchor, now);
    let last_end = mpd.periods.last().and_then(|period| period.end).unwrap_or(Time::MAX);
    let front = mpd.time_shift_buffer_depth.map(|depth| now.min(last_end) - depth);
    let (mut next, mut shortest) = (None::<Time>, None::<Time>);
    for (index, period) in mpd.periods.iter_mut().enumerate() {
        for set in &mut period.sets {
            let main = set.is_main();
            for track in set.representations.iter_mut().filter(|track| track.segments.open) {
                let (offset, segments) = (track.availability_time_offset, &mut track.segments);
                let Some(all) = segments.timeline.clone() else { continue };
                let from = front
                    .filter(|_| segments.duration.is_some())
                    .map(|front| segments.ticks(front - period.start));
                // Rounding to ticks must not make a segment available early.
                let elapsed = now + offset - period.start;
                let reached = segments.ticks(elapsed)
                    - Ticks((segments.elapsed(segments.ticks(elapsed)) > elapsed).into());
                // A subtitle or thumbnail segment can be long, and is listed from its start.
                let mut listed = if main { all.ended_by(reached) } else { all.window(None, Some(reached)) };
                if let Some(coming) = all.window(listed.end(), None).first().filter(|_| main) {
                    let at = period.start + segments.elapsed(coming.t + coming.d) - offset;
                    next = Some(next.map_or(at, |next| next.min(at)));
                    // Low-latency players need to hear of a segment while it is being made.
                    let period =
                        segments.timescale.time(coming.d).scaled(1, if offset > Time::ZERO { 2 } else { 1 });
                    shortest = Some(shortest.map_or(period, |shortest| shortest.min(period)));
                }
                // Players refuse an empty timeline, and wait for a segment that is not due.
                if listed.is_empty() && index == 0 {
                    listed = all.window(None, all.first().map(|first| first.t + first.d));
                }
                segments.timeline = Some(Arc::new(
                    listed.window(from.min(last_start(main, &listed, period.end.is_none())), None),
                ));
            }
        }
    }
    if let Some(shortest) = shortest {
        let lowered = mpd.minimum_update_period.filter(|&stated| stated > Time::ZERO && stated < shortest);
        mpd.minimum_update_period = lowered.or(Some(Time::from_millis(shortest.as_millis().max(100))));
    }
    suggest_delay(mpd);
    next.map(|next| next.after(anchor))
}

/// With a timeline a player hears of a segment only on a refresh. Unless told to stay behind, a
/// low-latency player sits at the very edge and stalls on each one.
fn suggest_delay(mpd: &mut Mpd) {
    let reference = mpd
        .periods
        .last()
        .and_then(Period::reference)
        .filter(|track| track.segments.open && track.availability_time_offset > Time::ZERO);
    let Some(segment) = reference
        .and_then(|track| track.segments.usual_duration())
        .filter(|_| mpd.suggested_presentation_delay.is_none())
    else {
        return;
    };
    let target = mpd
        .element
        .descendant("Latency")
        .and_then(|latency| latency.get("target")?.parse().ok())
        .map(Time::from_millis);
    let delay = target.unwrap_or_default().max(segment.scaled(3, 2));
    mpd.suggested_presentation_delay = Some(delay);
    mpd.element.set("suggestedPresentationDelay", delay.to_xs());
}

/// However short the buffer, an open Period keeps its newest audio or video segment.
fn last_start(main: bool, listed: &crate::format::mpd::Timeline, open: bool) -> Option<Ticks> {
    listed.last().filter(|_| main && open).map_or(Some(Ticks(i128::MAX)), |last| Some(last.t))
}

/// Drops the Periods that a track has already left, and takes out those that are only announced.
pub(super) fn take_announced(mpd: &mut Mpd) -> Vec<Period> {
    let is_empty = |track: &Representation| track.segments.timeline.as_ref().is_some_and(|t| t.is_empty());
    let announced =
        |period: &Period| period.floating || (!period.is_remote() && period.reference().is_none_or(is_empty));
    let real = mpd.periods.iter().rposition(|period| !announced(period)).unwrap_or(0);
    let held = mpd.periods.drain(real + 1..).take_while(|period| !period.floating).collect();
    let expired = mpd.periods[..real].iter().take_while(|period| period.main_tracks().any(is_empty)).count();
    mpd.periods.drain(..expired);
    held
}

impl Window {
    /// `edge` is the end of the last video segment.
    pub(super) fn of(mpd: &Mpd, edge: Time, ended: bool) -> Self {
        let offered = |track: &&Representation| track.is_offered_at(edge);
        let start = mpd.periods.first().map_or(Time::MIN, |period| {
            let starts = period.main_tracks().filter(|track| track.absent.is_empty());
            period.start + starts.filter_map(|track| Some(track.segments.span()?.0)).max().unwrap_or_default()
        });
        let ready = mpd.periods.last().filter(|_| !ended).map_or(edge, |period| {
            let reached =
                period.main_tracks().filter(offered).filter(|track| track.segments.timeline.is_some());
            let awaited = reached.filter_map(|track| {
                let end = period.start + track.segments.span().map_or(Time::ZERO, |span| span.1);
                let patience = track.segments.usual_duration().unwrap_or_default().scaled(3, 1).max(STALLED);
                (end + patience > edge).then_some(end)
            });
            awaited.min().map_or(edge.max(period.start + Time::EPSILON), |end| end.min(edge))
        });
        Self { start, edge, ready, limit: None, ended }
    }
}

/// The latest start of any listed segment.
pub(super) fn last_segment_start(mpd: &Mpd) -> Option<Time> {
    let period = mpd.periods.last()?;
    let tracks = period.sets.iter().flat_map(|set| &set.representations).map(|track| &track.segments);
    tracks
        .filter_map(|segments| Some(period.start + segments.elapsed(segments.timeline.as_ref()?.last()?.t)))
        .max()
}
