//! What a refresh's MPD said as it came, before the ledger edits it.

use super::window;
use crate::format::mpd::{Mpd, Period};
use crate::format::time::Time;

pub(super) struct Arrival {
    /// The Periods that have no segment to publish yet. They are taken out of the MPD.
    pub announced: Vec<Period>,
    pub has_ended: bool,
    is_static: bool,
}

impl Arrival {
    pub fn of(mpd: &mut Mpd) -> Self {
        let has_ended = !mpd.dynamic || mpd.minimum_update_period.is_none();
        for period in &mut mpd.periods {
            period.choose_live_reference();
        }
        Self { has_ended, is_static: !mpd.dynamic, announced: window::take_announced(mpd) }
    }

    /// Gives the end of a stream that has one. A static MPD that states none ends at `edge`.
    pub fn close_last_period(&self, mpd: &mut Mpd, edge: Time) -> Option<Time> {
        let last = mpd.periods.last_mut().filter(|_| self.has_ended)?;
        if self.is_static {
            last.end.get_or_insert(edge);
        }
        last.end
    }
}
