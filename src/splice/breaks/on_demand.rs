//! The breaks of a static MPD, where everything is known at once.

use super::{Break, Grid, Length, Mode, Opening, SAME_INSTANT, Signal};
use crate::format::mpd::Mpd;
use crate::format::reason::Reason;
use crate::format::time::Time;

/// Snaps `signals`, which are in order of their starts. Also says why any of them is no break.
pub fn on_demand(signals: Vec<Signal>, mode: Mode, mpd: &Mpd, grid: &Grid) -> (Vec<Break>, Vec<String>) {
    let (mut breaks, mut warnings) = (Vec::<Break>::new(), Vec::new());
    for signal in signals {
        let at = signal.start;
        match snap(signal, mode, breaks.last(), mpd, grid) {
            Ok(found) => breaks.push(found),
            Err(cause) => warnings.push(format!("the break at {at} s: {cause}")),
        }
    }
    (breaks, warnings)
}

fn named(reason: Reason) -> String {
    format!("{} ({reason})", reason.meaning())
}

fn snap(signal: Signal, mode: Mode, before: Option<&Break>, mpd: &Mpd, grid: &Grid) -> Result<Break, String> {
    let is_automatic = mode == Mode::Auto;
    let mut mode = match (mode, signal.length) {
        _ if signal.is_blackout() => Mode::Replace,
        (Mode::Auto, Length::Point) => Mode::Insert,
        (Mode::Auto, _) => Mode::Replace,
        (mode, _) => mode,
    };
    let mut is_point = mode == Mode::Insert || (mode == Mode::Split && signal.length == Length::Point);
    let last = grid.last().unwrap_or_default().max(grid.edge());
    if signal.start > last + grid.step().scaled(1, 2) {
        return Err(format!("the title ends at {last} s"));
    }
    let place = |time: Time| {
        let period = mpd.periods.get(mpd.period_at(time)).filter(|period| !period.has_remote_parts());
        let is_timed = period.and_then(|period| period.reference()?.segments.span()).is_some();
        match grid.nearest(time).or(grid.last()) {
            Some(place) if is_timed || (place - time.min(last)).abs() <= SAME_INSTANT => Ok(place),
            _ => Err(named(Reason::NoKeyframe)),
        }
    };
    let earliest = before.map_or(Time::MIN, Break::expected_end);
    let (mut start, mut end) = (place(signal.start)?, if is_point { Time::MIN } else { place(signal.end)? });
    if signal.is_blackout() {
        // It hides every segment that it touches.
        start = grid.at_or_before(signal.start + SAME_INSTANT).unwrap_or(start);
        end = grid.at_or_after(signal.end - SAME_INSTANT).unwrap_or(end);
    } else if is_automatic && !is_point && end <= start {
        // There is nothing to replace.
        (mode, is_point) = (Mode::Insert, true);
    }
    let (start, end) = if is_point { (start, start) } else { (start.max(earliest), end) };
    if start < earliest || (is_point && before.is_some_and(|before| before.start() == start)) {
        return Err(named(Reason::Overlap));
    } else if !is_point && end <= start {
        return Err("it covers no whole segment, so there is nothing to cut".into());
    }
    let opening = Opening::after(before.and_then(|before| before.opening.as_ref()), start, mpd);
    let mut found = Break { opening, end: Some(end), ..Break::announced(signal, mode) };
    found.note_event_streams(mpd);
    Ok(found)
}
