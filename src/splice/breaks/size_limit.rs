//! A bound on what cues can make of an MPD. Each break copies its Period's markup and loops slate,
//! so a small MPD with many cues could ask for gigabytes.

use super::Signal;
use crate::format::mpd::Mpd;

const MAX_BYTES: usize = 128 << 20;
/// What a second of ad or slate Periods is taken to cost.
const BYTES_PER_SECOND: usize = 1024;

/// Drops the breaks that would take the MPD past the limit, and says so. On demand the first breaks
/// stay, and in a live stream the last, since those are still to be watched.
pub fn limit_size(signals: &mut Vec<Signal>, mpd: &Mpd) -> Option<String> {
    let (mut spent, mut known) = (0_usize, vec![None; mpd.periods.len()]);
    let fits = |signal: &&Signal| {
        let index = mpd.period_at(signal.start);
        let part = known
            .get_mut(index)
            .map_or(0, |part| *part.get_or_insert_with(|| mpd.periods[index].cost_of_part()));
        let seconds = usize::try_from((signal.end - signal.start).as_millis() / 1000).unwrap_or_default();
        spent = spent.saturating_add(part).saturating_add(seconds.saturating_mul(BYTES_PER_SECOND));
        spent <= MAX_BYTES
    };
    let all = signals.len();
    if mpd.dynamic {
        let kept = signals.iter().rev().take_while(fits).count();
        signals.drain(..all - kept);
    } else {
        signals.truncate(signals.iter().take_while(fits).count());
    }
    let (dropped, most) = (all - signals.len(), MAX_BYTES >> 20);
    (dropped > 0).then(|| format!("{dropped} of {all} breaks are left out, or the MPD could pass {most} MiB"))
}
