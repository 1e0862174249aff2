//! WebVTT in MP4 (ISO/IEC 14496-30, clause 6), written out as a text file.

use std::ops::Range;

use super::clock;
use crate::format::cmaf::{CmafError, Header, WebVttCue, samples, webvtt_preamble};
use crate::format::time::{Ticks, Time};

/// More than a screen can show. It bounds the search for a cue that goes on.
const MAX_CUES_AT_ONCE: usize = 64;

/// Cue times are the track's presentation times.
pub(super) fn to_text(header: &[u8], segment: &[u8]) -> Result<String, CmafError> {
    let track = Header::parse(header)?;
    let mut cues: Vec<(Range<Time>, WebVttCue)> = Vec::new();
    for sample in samples(segment, &track)? {
        let start = sample.presentation_time(&track);
        let span = track.timescale.time(start)..track.timescale.time(start + Ticks(sample.duration.into()));
        for cue in WebVttCue::all_in(sample.data)? {
            // Samples do not overlap, so a cue is repeated in each sample that it outlasts.
            let mut recent = cues.iter_mut().rev().take(MAX_CUES_AT_ONCE);
            match recent.find(|(shown, earlier)| shown.end == span.start && *earlier == cue) {
                Some((shown, _)) => shown.end = span.end,
                None => cues.push((span.clone(), cue)),
            }
        }
    }
    let preamble = webvtt_preamble(header)?;
    let mut text = if preamble.starts_with("WEBVTT") { preamble } else { format!("WEBVTT\n\n{preamble}") };
    for (shown, WebVttCue { id, settings, payload }) in cues {
        let (start, end) = (clock::write(shown.start), clock::write(shown.end));
        let timings = format!("{start} --> {end} {settings}");
        text.push('\n');
        // A blank line would end the cue.
        for line in [&id, timings.trim_end(), &payload].into_iter().flat_map(str::lines) {
            if !line.is_empty() {
                text.extend(["\n", line]);
            }
        }
    }
    Ok(text)
}
