//! The times of cues.

use std::ops::Range;

use crate::format::time::Time;

/// A span of a file's own time, and how much later its cues are to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Excerpt {
    pub from: Time,
    pub to: Time,
    pub shift: Time,
}

impl Excerpt {
    /// When a cue shows in the excerpt, if it does at all.
    pub(super) fn place(self, cue: Range<Time>) -> Option<Range<Time>> {
        let (start, end) = (cue.start.max(self.from), cue.end.min(self.to));
        let shown = start + self.shift..end + self.shift;
        // Times are written in milliseconds, and a cue must end after it starts.
        (shown.start.as_millis() < shown.end.as_millis()).then_some(shown)
    }
}

/// Reads `mm:ss.fff` or `hh:mm:ss.fff`, with any number of digits.
pub(super) fn read(text: &str) -> Option<Time> {
    let (minutes, seconds) = text.rsplit_once(':')?;
    let (hours, minutes) = minutes.split_once(':').unwrap_or(("0", minutes));
    let minutes = 60 * i64::from(hours.parse::<u32>().ok()?) + i64::from(minutes.parse::<u16>().ok()?);
    Some(Time::from_secs(60 * minutes) + Time::parse_seconds(seconds).ok()?)
}

/// `hh:mm:ss.fff`, which both syntaxes take.
pub(super) fn write(time: Time) -> String {
    let millis = time.as_millis().max(0);
    let seconds = millis / 1000;
    format!("{:02}:{:02}:{:02}.{:03}", seconds / 3600, seconds / 60 % 60, seconds % 60, millis % 1000)
}
