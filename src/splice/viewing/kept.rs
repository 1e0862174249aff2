//! The breaks that an on-demand viewer was first given. The player holds that MPD for good, so
//! whatever is booked or cancelled later, only a blackout changes them.

use serde::{Deserialize, Serialize};

use crate::format::time::Time;
use crate::splice::breaks::{Break, BreakId, Mode, Opening, Signal, Source};
use crate::splice::snapshot::Snapshot;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct KeptBreaks {
    /// A title of another length has been published anew, and its keyframes may be elsewhere.
    title_end: Time,
    breaks: Vec<KeptBreak>,
}

/// A break, less what the MPD gives again.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct KeptBreak {
    id: BreakId,
    mode: Mode,
    start: Time,
    end: Time,
    signal: Signal,
}

impl KeptBreak {
    fn of(ad_break: &Break) -> Self {
        let mut signal = ad_break.signal.clone();
        if let Source::Cue(cue) = &mut signal.source {
            cue.variables = Vec::new();
        }
        Self {
            id: ad_break.id,
            mode: ad_break.mode,
            start: ad_break.start(),
            end: ad_break.expected_end(),
            signal,
        }
    }

    fn in_title(&self, snapshot: &Snapshot) -> Break {
        if let Some(same) = snapshot.find_break(self.id).filter(|now| Self::of(now) == *self) {
            return same.clone();
        }
        let mut ad_break = Break {
            id: self.id,
            opening: Opening::at(self.start, &snapshot.mpd),
            end: Some(self.end),
            ..Break::announced(self.signal.clone(), self.mode)
        };
        ad_break.note_event_streams(&snapshot.mpd);
        ad_break
    }
}

impl KeptBreaks {
    pub fn of(breaks: &[Break], title_end: Time) -> Self {
        Self { title_end, breaks: breaks.iter().map(KeptBreak::of).collect() }
    }

    /// The viewer's breaks in the title as it now is. `None` if they are the title's own.
    pub(super) fn in_title(&self, snapshot: &Snapshot) -> Option<Box<[Break]>> {
        if self.title_end != snapshot.grid.edge() {
            return None;
        }
        let mut breaks: Vec<Break> = self.breaks.iter().map(|kept| kept.in_title(snapshot)).collect();
        for blackout in snapshot.breaks.iter().filter(|ad_break| ad_break.is_blackout()) {
            if !breaks.contains(blackout) {
                self.lay_over(&mut breaks, blackout.clone());
            }
        }
        breaks.sort_by_key(Break::start);
        (breaks != snapshot.breaks).then(|| breaks.into())
    }

    fn lay_over(&self, breaks: &mut Vec<Break>, mut blackout: Break) {
        // The decision of an ordinary break that had this id must not play in the blackout.
        while self.breaks.iter().any(|kept| kept.id == blackout.id && !kept.signal.is_blackout()) {
            blackout.id.0 += 1;
        }
        let hidden = blackout.start()..blackout.expected_end();
        breaks.retain(|ad_break| !hidden.contains(&ad_break.start()));
        for ad_break in breaks.iter_mut().filter(|ad_break| ad_break.start() < hidden.start) {
            ad_break.end = Some(ad_break.expected_end().min(hidden.start));
        }
        breaks.push(blackout);
    }
}
