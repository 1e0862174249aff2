//! The spellings of time: `xs:duration`, `xs:dateTime`, decimal seconds and `1h5m`.

use std::fmt;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::{NANOS_PER_SECOND as SECOND, Time};

const MINUTE: i128 = 60 * SECOND;
const HOUR: i128 = 60 * MINUTE;
const DAY: i128 = 24 * HOUR;

/// Text that does not spell a time.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct TimeError {
    text: String,
    expected: &'static str,
}

impl TimeError {
    fn new(text: &str, expected: &'static str) -> Self {
        Self { text: text.chars().take(60).collect(), expected }
    }
}

impl Time {
    /// Reads an `xs:duration`. A month is 30 days and a year 365, as in most players.
    pub(crate) fn parse_xs(text: &str) -> Result<Self, TimeError> {
        let read = || {
            let upper = text.to_ascii_uppercase().replace(',', ".");
            let body = upper.strip_prefix('P').filter(|body| !body.is_empty())?;
            let (date, time) = body.split_once('T').unwrap_or((body, ""));
            let date = sum(date, &[("Y", 365 * DAY), ("M", 30 * DAY), ("W", 7 * DAY), ("D", DAY)])?;
            in_range(date + sum(time, &[("H", HOUR), ("M", MINUTE), ("S", SECOND)])?)
        };
        read().ok_or_else(|| TimeError::new(text, "a duration such as PT1M30.5S"))
    }

    /// Reads seconds written as a decimal number, exactly.
    pub(crate) fn parse_seconds(text: &str) -> Result<Self, TimeError> {
        decimal(text, SECOND).and_then(in_range).ok_or_else(|| TimeError::new(text, "a number of seconds"))
    }

    /// Reads a span as people write it: `500ms`, `10.3s`, `1h5m`.
    pub(crate) fn parse_human(text: &str) -> Result<Self, TimeError> {
        let joined: String = text.split_whitespace().collect();
        let units = [("d", DAY), ("h", HOUR), ("m", MINUTE), ("s", SECOND), ("ms", SECOND / 1000)];
        Some(joined.as_str())
            .filter(|joined| !joined.is_empty())
            .and_then(|joined| sum(joined, &units))
            .and_then(in_range)
            .ok_or_else(|| TimeError::new(text, "a duration such as 500ms, 10.3s or 1h5m"))
    }

    /// Appends the decimal seconds, with no trailing zeros.
    pub(crate) fn push_seconds(self, out: &mut String) {
        if self.0 < 0 {
            out.push('-');
        }
        let (whole, fraction) =
            (self.0.unsigned_abs() / 1_000_000_000, self.0.unsigned_abs() % 1_000_000_000);
        let mut digits = itoa::Buffer::new();
        out.push_str(digits.format(whole));
        if fraction > 0 {
            out.push('.');
            // The added 1 keeps the leading zeros.
            out.push_str(digits.format(1_000_000_000 + fraction)[1..].trim_end_matches('0'));
        }
    }

    /// Appends the `xs:duration`, in seconds alone, since players disagree on longer units.
    pub(crate) fn push_xs(self, out: &mut String) {
        out.push_str("PT");
        self.max(Self::ZERO).push_seconds(out);
        out.push('S');
    }

    pub(crate) fn to_xs(self) -> String {
        let mut out = String::new();
        self.push_xs(&mut out);
        out
    }
}

/// Decimal seconds.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = String::new();
        self.push_seconds(&mut out);
        f.pad(&out)
    }
}

/// Reads an `xs:dateTime`. One with no zone is UTC, as players take it.
pub fn parse_date_time(text: &str) -> Result<Timestamp, TimeError> {
    // jiff reads nine digits of a second, and some packagers write more.
    let mut short = text.to_owned();
    if let Some(dot) = text.find('.') {
        let digits = text[dot + 1..].bytes().take_while(u8::is_ascii_digit).count();
        short.replace_range(dot + 1 + digits.min(9)..dot + 1 + digits, "");
    }
    short
        .parse::<Timestamp>()
        .or_else(|_| short.parse::<DateTime>().and_then(|civil| Offset::UTC.to_timestamp(civil)))
        .map_err(|_| TimeError::new(text, "a time such as 2026-01-31T18:00:00Z"))
}

fn in_range(nanos: i128) -> Option<Time> {
    nanos.try_into().ok().map(Time)
}

/// Adds up `<number><unit>` terms, whose units must come in the order given.
fn sum(mut text: &str, units: &[(&str, i128)]) -> Option<i128> {
    let mut units = units.iter();
    let mut total = 0;
    while !text.is_empty() {
        let (number, rest) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
        let (name, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
        total += decimal(number, units.find(|unit| unit.0 == name)?.1)?;
        text = rest;
    }
    Some(total)
}

fn decimal(text: &str, unit: i128) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = |part: &str| part.bytes().all(|b| b.is_ascii_digit());
    if whole.len() + fraction.len() == 0 || !digits(whole) || !digits(fraction) {
        return None;
    }
    let value = |part: &str| if part.is_empty() { Some(0) } else { part.parse::<u64>().ok().map(i128::from) };
    let fraction = &fraction[..fraction.len().min(18)];
    let scale = 10_i128.pow(fraction.len() as u32);
    Some(value(whole)? * unit + (value(fraction)? * unit + scale / 2) / scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_in_every_spelling() {
        for text in ["PT90.5S", "PT1M30.500S", "P0Y0M0DT0H1M30.500000000000S", "PT0090,5S", "pt90.5s"] {
            assert_eq!(Time::parse_xs(text), Ok(Time::from_millis(90_500)), "{text}");
        }
        assert_eq!(Time::parse_xs("P1D"), Ok(Time::from_secs(86_400)));
        for text in ["", "P", "90", "PT5", "PT1S1M", "-PT1S", "P999999999Y", "PT.S"] {
            assert!(Time::parse_xs(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_as_people_write_them() {
        for (text, millis) in [("500ms", 500), ("10.3s", 10_300), ("1h5m", 3_900_000), ("1m 30s", 90_000)] {
            assert_eq!(Time::parse_human(text), Ok(Time::from_millis(millis)));
        }
        assert!(Time::parse_human("10").is_err());
    }

    #[test]
    fn durations_are_written_exactly() {
        assert_eq!(Time::from_millis(8008).to_xs(), "PT8.008S");
        assert_eq!(Time::from_nanos(1_766_210_000_033_366_667).to_xs(), "PT1766210000.033366667S");
    }

    #[test]
    fn a_time_with_no_zone_is_utc() {
        for text in ["1970-01-01T00:00:10", "1970-01-01T01:00:10+01:00", "1970-01-01T00:00:10.0000000000Z"] {
            assert_eq!(parse_date_time(text).unwrap().as_second(), 10, "{text}");
        }
    }
}
