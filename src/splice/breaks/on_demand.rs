//! The breaks of a static MPD, where everything is known at once.

use super::{Break, Grid, Mode, Opening, Signal, Source};
use crate::format::mpd::Mpd;
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;

/// Snaps `signals`, which are in order of their starts. Also says why any of them is no break.
pub fn on_demand(signals: Vec<Signal>, mode: Mode, mpd: &Mpd, grid: &Grid) -> (Vec<Break>, Vec<Skip>) {
    let (mut breaks, mut skips) = (Vec::<Break>::new(), Vec::new());
    for signal in signals {
        let at = signal.start;
        match snap(signal, mode, breaks.last(), mpd, grid) {
            Ok(found) => breaks.extend(found),
            Err(reason) => {
                skips.push(Skip::new(reason, format!("the break at {at} s: {}", reason.meaning())))
            }
        }
    }
    (breaks, skips)
}

fn snap(
    signal: Signal,
    mode: Mode,
    before: Option<&Break>,
    mpd: &Mpd,
    grid: &Grid,
) -> Result<Option<Break>, Reason> {
    let has_length = signal.duration.is_some_and(|duration| duration > Time::ZERO);
    let mode = match mode {
        _ if signal.source == Source::Blackout => Mode::Replace,
        Mode::Auto if has_length => Mode::Replace,
        Mode::Auto => Mode::Insert,
        mode => mode,
    };
    let is_point = mode == Mode::Insert || (mode == Mode::Split && !has_length);
    let last = grid.last().unwrap_or_default().max(grid.edge());
    if signal.start > last + grid.step().scaled(1, 2) {
        return Ok(None);
    }
    let place = |time: Time| {
        let place = grid.nearest(time).or(grid.last()).ok_or(Reason::NoKeyframe)?;
        let period = mpd.periods.get(mpd.period_at(time)).filter(|period| !period.has_remote_parts());
        let timed = period.and_then(|period| period.reference()?.segments.span());
        if timed.is_some() || (place - time.min(last)).abs() <= super::SAME_INSTANT {
            Ok(place)
        } else {
            Err(Reason::NoKeyframe)
        }
    };
    let earliest = before.map_or(Time::MIN, Break::expected_end);
    let start = place(signal.start)?;
    let (start, end) = if is_point { (start, start) } else { (start.max(earliest), place(signal.end)?) };
    if start < earliest || (is_point && before.is_some_and(|before| before.start() == start)) {
        return Err(Reason::Overlap);
    } else if !is_point && end <= start {
        return Ok(None);
    }
    let opening = Opening::after(before.and_then(|before| before.opening.as_ref()), start, mpd);
    let mut found = Break { opening, end: Some(end), ..Break::announced(signal, mode) };
    found.note_event_streams(mpd);
    Ok(Some(found))
}
