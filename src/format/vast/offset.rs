//! Times as VAST and VMAP write them.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::format::time::Time;
use crate::format::xml;

const WHOLE: u32 = 100_000;

/// A point in an ad or a programme: `HH:MM:SS.mmm` or `n%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Offset {
    Time(Time),
    /// Thousandths of a per cent.
    MilliPercent(u32),
}

impl Offset {
    pub fn parse(text: &str) -> Option<Self> {
        let text = xml::token(text);
        let Some(percent) = text.strip_suffix('%') else { return clock_time(&text).map(Self::Time) };
        let thousandths = u32::try_from(Time::parse_seconds(percent).ok()?.as_millis()).ok()?;
        (thousandths <= WHOLE).then_some(Self::MilliPercent(thousandths))
    }

    /// The time from the start of something `duration` long.
    pub fn within(self, duration: Time) -> Time {
        match self {
            Self::Time(time) => time,
            Self::MilliPercent(share) => duration.scaled(share.into(), WHOLE.into()),
        }
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Time(time) => {
                let (seconds, millis) = (time.as_millis() / 1000, time.as_millis() % 1000);
                write!(f, "{:02}:{:02}:{:02}.{millis:03}", seconds / 3600, seconds / 60 % 60, seconds % 60)
            }
            Self::MilliPercent(share) => write!(f, "{}%", f64::from(share) / 1000.0),
        }
    }
}

/// `AdBreak@timeOffset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TimeOffset {
    Start,
    End,
    At(Offset),
    /// `#n`: the content's own nth break, counted from 1.
    Position(u32),
}

impl TimeOffset {
    pub(super) fn parse(text: &str) -> Option<Self> {
        match xml::token(text).to_ascii_lowercase().as_str() {
            "start" => Some(Self::Start),
            "end" => Some(Self::End),
            text => match text.strip_prefix('#') {
                Some(position) => position.parse().ok().filter(|&n| n > 0).map(Self::Position),
                None => Offset::parse(text).map(Self::At),
            },
        }
    }
}

impl fmt::Display for TimeOffset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Start => f.write_str("start"),
            Self::End => f.write_str("end"),
            Self::At(offset) => offset.fmt(f),
            Self::Position(position) => write!(f, "#{position}"),
        }
    }
}

/// Reads `HH:MM:SS[.mmm]`, and what servers write in its place: no hours or no minutes, a decimal
/// comma, a fourth field, or an `xs:duration`.
pub(super) fn clock_time(text: &str) -> Option<Time> {
    let text = xml::token(text).replace(',', ".");
    if text.starts_with(['P', 'p']) {
        return Time::parse_xs(&text).ok();
    }
    // A drop-frame timecode has a semicolon.
    let mut fields: Vec<&str> = text.split([':', ';']).collect();
    let mut time = if fields.len() == 4 { part_of_second(fields.pop()?)? } else { Time::ZERO };
    time += Time::parse_seconds(fields.pop()?).ok()?;
    for unit in [60, 3600] {
        let Some(field) = fields.pop() else { break };
        time += Time::from_secs(unit * i64::from(field.parse::<u32>().ok()?));
    }
    fields.is_empty().then_some(time)
}

/// Three digits are milliseconds. Fewer are a timecode's frames, at a rate that it does not state.
fn part_of_second(field: &str) -> Option<Time> {
    let count = i64::from(field.parse::<u16>().ok()?);
    let per_second = match (field.len(), count) {
        (3, _) => 1000,
        (..3, ..30) => 30,
        (..3, ..60) => 60,
        _ => return None,
    };
    Some(Time::from_secs(1).scaled(count, per_second))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_as_servers_write_it() {
        for (text, millis) in [
            ("01:02:08.500", Some(3_728_500)),
            ("02:08", Some(128_000)),
            ("00:00:08,500", Some(8500)),
            ("00:00:08:00", Some(8000)),
            ("00:00:08;15", Some(8500)),
            ("00:00:08:45", Some(8750)),
            ("00:00:08:250", Some(8250)),
            ("PT8S", Some(8000)),
            (" pt1m0.5s ", Some(60_500)),
            ("00:00:08:75", None),
            ("00:00:00:08:00", None),
            ("-00:00:08", None),
            ("post", None),
        ] {
            let expected = millis.map(|millis| TimeOffset::At(Offset::Time(Time::from_millis(millis))));
            assert_eq!(TimeOffset::parse(text), expected, "{text}");
        }
    }
}
