//! A WebVTT segment of an HLS playlist (RFC 8216, 3.5).

use std::ops::Range;

use super::{Excerpt, Syntax, wvtt};
use crate::format::time::Time;

const TIMESTAMP_MAP: &str = "X-TIMESTAMP-MAP";

#[derive(Clone, Copy, Debug)]
pub enum HlsSource<'a> {
    Empty,
    /// A text file: a whole sidecar, or one segment.
    WebVtt(&'a [u8]),
    /// A segment of WebVTT in MP4.
    Wvtt {
        header: &'a [u8],
        segment: &'a [u8],
    },
}

/// The cues that overlap `keep`, which is in microseconds of the source's cue time, clipped to it.
/// `mpegts` is the video's media time at `keep.start`, at 90 kHz. The error says what is unreadable.
///
/// Cue times count from the segment's own start. hls.js misplaces cues whose map names the start of
/// the presentation instead.
pub fn hls_segment(source: HlsSource, keep: Range<i64>, mpegts: u64) -> Result<String, String> {
    let from = if keep.start == i64::MIN { Time::ZERO } else { Time::from_micros(keep.start) };
    let excerpt = Excerpt { from, to: Time::from_micros(keep.end), shift: Time::ZERO - from };
    let text = match source {
        HlsSource::Empty => String::new(),
        HlsSource::WebVtt(file) => Syntax::WebVtt.excerpt(file, excerpt)?,
        HlsSource::Wvtt { header, segment } => {
            let file = wvtt::to_text(header, segment).map_err(|error| error.to_string())?;
            Syntax::WebVtt.excerpt(file.as_bytes(), excerpt)?
        }
    };
    let mut out = format!("WEBVTT\n{TIMESTAMP_MAP}=MPEGTS:{},LOCAL:00:00:00.000\n", mpegts % (1 << 33));
    let mut blocks = text.split_terminator("\n\n");
    // A map in the source was for another clock: DASH players ignore it.
    for line in blocks.next().unwrap_or_default().lines().skip(1) {
        if is_timings(line) {
            out.push('\n');
        }
        if !line.starts_with(TIMESTAMP_MAP) {
            out.extend([line, "\n"]);
        }
    }
    out.push('\n');
    let styles_by_id = text.contains("::cue(#");
    for block in blocks {
        let block = if styles_by_id { block } else { without_id(block) };
        out.extend([block, "\n\n"]);
    }
    Ok(out)
}

/// hls.js shows only the first cue of an identifier, so it would lose the rest of a clipped one.
fn without_id(block: &str) -> &str {
    match block.split_once('\n') {
        Some((id, cue)) if !is_timings(id) && cue.lines().next().is_some_and(is_timings) => cue,
        _ => block,
    }
}

fn is_timings(line: &str) -> bool {
    line.contains("-->")
}
