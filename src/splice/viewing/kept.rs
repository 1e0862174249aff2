//! The breaks that an on-demand viewer was first given. The player holds that MPD for good, so
//! whatever is booked or cancelled later, only a blackout changes them.

use serde::{Deserialize, Serialize};

use crate::format::time::Time;
use crate::splice::breaks::{Break, BreakId, Mode, Opening, Signal, Source, lay_over};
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
    pub(super) fn in_title(&self, snapshot: &Snapshot) -> Option<Vec<Break>> {
        if self.title_end != snapshot.grid.edge() {
            return None;
        }
        let kept: Vec<Break> = self.breaks.iter().map(|kept| kept.in_title(snapshot)).collect();
        let later =
            snapshot.breaks.iter().filter(|ad_break| ad_break.is_blackout() && !kept.contains(ad_break));
        let mut later: Vec<Break> = later.cloned().collect();
        for blackout in &mut later {
            // The decision of another break that had this id must not play in the blackout.
            while kept.iter().any(|other| other.id == blackout.id) {
                blackout.id.0 -= 1;
            }
        }
        Some(lay_over(&kept, later.iter())).filter(|breaks| *breaks != snapshot.breaks)
    }
}
