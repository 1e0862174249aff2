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
    pub(super) fn parse(text: &str) -> Option<Self> {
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

/// Reads `HH:MM:SS[.mmm]`. Some servers leave out the hours, or the minutes too.
pub(super) fn clock_time(text: &str) -> Option<Time> {
    let text = xml::token(text);
    let mut fields = text.rsplit(':');
    let mut time = Time::parse_seconds(fields.next()?).ok()?;
    for (unit, field) in [60, 3600].into_iter().zip(&mut fields) {
        time += Time::from_secs(unit * i64::from(field.parse::<u32>().ok()?));
    }
    fields.next().is_none().then_some(time)
}
