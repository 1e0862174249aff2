//! Periods as the uniform output has them: one ladder, and no BaseURL.

use std::sync::Arc;

use parking_lot::RwLock;
use url::Url;

use super::absolute::make_absolute;
use super::hole::{PeriodHole, PeriodTemplate};
use super::ladder::Ladder;
use super::text;
use crate::format::mpd::Period;
use crate::format::time::Time;
use crate::splice::{HOSTED, Snapshot};

/// The ladders of one snapshot, each made when it is first needed.
#[derive(Default)]
pub(super) struct Ladders {
    /// By origin Period, and the time since which its tracks have been the same.
    known: RwLock<foldhash::HashMap<(usize, Time), Arc<Ladder>>>,
    longest: std::sync::OnceLock<usize>,
}

impl Ladders {
    /// That for an output Period that starts at `time` on the origin's timeline. A title has one,
    /// its longest Period's. A live stream has no such Period to keep to, so it follows the origin.
    pub fn at(&self, snapshot: &Snapshot, time: Time) -> Option<Arc<Ladder>> {
        let periods = &snapshot.mpd.periods;
        let length = |index: &usize| (!periods[*index].sets.is_empty(), periods[*index].length());
        let index = match snapshot.window {
            Some(_) => snapshot.mpd.period_at(time),
            None => *self.longest.get_or_init(|| (0..periods.len()).rev().max_by_key(length).unwrap_or(0)),
        };
        let period = periods.get(index)?;
        let absences =
            period.sets.iter().flat_map(|set| &set.representations).flat_map(|track| &track.absent);
        let changes = absences.flat_map(|absence| [absence.start, absence.end]);
        let since = changes.filter(|&change| change <= time).max().unwrap_or(Time::MIN);
        if let Some(ladder) = self.known.read().get(&(index, since)) {
            return Some(ladder.clone());
        }
        let ladder = Arc::new(Ladder::of(period, since, snapshot.options.proxied));
        self.known.write().insert((index, since), ladder.clone());
        Some(ladder)
    }
}

/// Returns whether its sets are still the origin's, so that their links hold.
pub(super) fn content(period: &mut Period, snapshot: &Snapshot, ladder: &Ladder) -> bool {
    make_absolute(period, &snapshot.mpd.url);
    let is_kept = snapshot.window.is_some() || ladder.is_of(period);
    if !is_kept {
        ladder.impose(period, period.length().unwrap_or(text::UNKNOWN_LENGTH));
    }
    is_kept
}

/// `proxied` is the rest of a URL that starts on the proxy, in place of the Period's own BaseURL.
pub(super) fn ad(period: &mut Period, document: &Url, proxied: Option<&str>, ladder: &Ladder, length: Time) {
    let on_proxy =
        proxied.and_then(|rest| Url::parse(&format!("{HOSTED}/{}", rest.trim_start_matches('/'))).ok());
    if on_proxy.is_some() {
        period.base_urls.clear();
    }
    make_absolute(period, on_proxy.as_ref().unwrap_or(document));
    ladder.impose(period, length);
}

/// Leaves a hole where the URLs that [`ad`] has made name the proxy.
pub(super) fn with_proxy_holes(template: PeriodTemplate, proxied: Option<&str>) -> PeriodTemplate {
    let Some(rest) = proxied else { return template };
    let stand_in = if rest.starts_with('/') { HOSTED.to_owned() } else { format!("{HOSTED}/") };
    template
        .with_more_holes(|text| text.find(&stand_in).map(|at| (at..at + stand_in.len(), PeriodHole::Base)))
}
