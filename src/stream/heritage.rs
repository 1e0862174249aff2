//! What a new stream takes over from the one that its first viewer has just left.
//!
//! A token that the rules do not declare is part of a stream's target, so renewing it opens another
//! stream. The origin may have dropped a cue by then, and only the old stream's ledger remembers it.

use super::built::Built;
use super::record::{OriginMpd, StreamRecord};
use crate::format::mpd::Mpd;
use crate::format::time::Time;

/// A window that starts this many segments earlier is another part of the programme, such as a start-over.
const EARLIER_SEGMENTS: i64 = 3;

pub(super) struct Heritage {
    pub record: StreamRecord,
    pub mpd: OriginMpd,
}

impl Heritage {
    /// Whether `fresh`, which was built with no memory, shows the same programme with the same cues.
    pub fn suits(&self, fresh: &Built) -> bool {
        let (ours, theirs) = (&self.record.ledger, &fresh.record.ledger);
        let (Some(old), Some(new)) = (ours.window, theirs.window) else { return false };
        let depth = |start: Time, edge: Time| edge - start;
        let slack = theirs.grid.step().scaled(EARLIER_SEGMENTS, 1);
        let is_deeper = depth(new.start, new.edge) > depth(old.start, old.edge.max(new.edge)) + slack;
        let (_, shift) = ours.origin_timeline();
        let mut coming =
            ours.breaks.iter().filter(|coming| coming.opening.is_none() && coming.signal.cue().is_some());
        let has_same_cues = coming.all(|coming| {
            theirs
                .breaks
                .iter()
                .any(|other| (other.signal.start + shift - coming.signal.start).abs() <= slack)
        });
        let media = media_of(&self.mpd);
        !is_deeper && has_same_cues && media.is_some() && media == media_of(&fresh.mpd)
    }
}

/// Each track of the last Period, with where its segments are. Queries are left out.
fn media_of(mpd: &OriginMpd) -> Option<Vec<[String; 3]>> {
    let mpd = Mpd::parse(&mpd.body, &mpd.url).ok()?;
    let tracks = mpd.periods.last()?.sets.iter().flat_map(|set| &set.representations);
    let places = tracks.map(|track| {
        let template = track.segments.element.get("media").and_then(|media| media.split('?').next());
        [track.id(), track.base.path(), template.unwrap_or_default()].map(str::to_owned)
    });
    Some(places.collect())
}
