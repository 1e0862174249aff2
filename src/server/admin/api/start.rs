//! When a new break starts.

use jiff::Timestamp;
use serde_json::{Number, Value};
use utoipa::openapi::schema::{ObjectBuilder, SchemaType, Type};

use crate::format::time::{Time, parse_date_time};
use crate::server::reply::Problem;
use crate::splice::Snapshot;
use crate::splice::breaks::{Schedule, Source, Terms, When};

/// The store keeps a channel's board for a little longer than this.
const FURTHEST: Time = Time::from_secs(366 * 24 * 3600);

/// As the call gives it.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    Instant(Timestamp),
    Now,
    Offset(Time),
    End,
}

/// A break or a blackout, but for its start.
pub struct Wanted<'a> {
    /// Zero for none.
    pub duration: Time,
    pub is_blackout: bool,
    pub terms: Option<&'a Terms>,
}

pub fn seconds(number: &Number) -> Option<Time> {
    Time::parse_seconds(&format!("{:.6}", number.as_f64()?)).ok()
}

fn expected(what: &str) -> Problem {
    Problem::bad_request(format!("start: expected {what}"))
}

impl Start {
    pub fn schema() -> ObjectBuilder {
        ObjectBuilder::new().schema_type(SchemaType::from_iter([Type::String, Type::Number])).description(Some(
            "If live, RFC 3339 up to a year ahead, or `now` for the live edge. On demand, seconds or `end`.",
        ))
    }

    pub fn parse(value: &Value) -> Result<Self, Problem> {
        match value.as_str() {
            Some("now") => Ok(Self::Now),
            Some("end") => Ok(Self::End),
            Some(text) => parse_date_time(text)
                .map(Self::Instant)
                .map_err(|error| Problem::bad_request(format!("start: {error}"))),
            None => value.as_number().and_then(seconds).map(Self::Offset).ok_or_else(|| {
                expected(r#"an RFC 3339 time or "now" for a live stream, or seconds or "end" on demand"#)
            }),
        }
    }

    pub fn on_timeline(self, snapshot: &Snapshot) -> Result<Time, Problem> {
        let Some(window) = snapshot.window else {
            return match self {
                Self::Offset(offset) if offset <= snapshot.grid.edge() => Ok(offset),
                Self::End => Ok(snapshot.grid.edge()),
                _ => Err(expected("seconds within the title, since it is on demand")),
            };
        };
        let start = match (self, snapshot.mpd.availability_start_time) {
            (Self::Now, _) => window.edge,
            (Self::Instant(instant), Some(anchor)) => Time::between(anchor, instant),
            _ => return Err(expected("an RFC 3339 time, since the stream is live")),
        };
        if start - window.edge > FURTHEST {
            return Err(expected("a time no more than a year ahead"));
        }
        Ok(start)
    }
}

impl Wanted<'_> {
    /// The start of a booking just like it that is on air. A second call for "now" means that one.
    pub fn on_air(&self, schedule: &Schedule, snapshot: &Snapshot) -> Option<Time> {
        let edge = snapshot.window?.edge;
        let length = Some(self.duration).filter(|&duration| duration > Time::ZERO);
        let source = if self.is_blackout { Source::Blackout } else { Source::Scheduled };
        let mut starts = Vec::new();
        for booking in &schedule.added {
            if self.terms.is_none() && booking.source == source && booking.length == length {
                starts.push(booking.start);
            }
        }
        for order in schedule.blackouts.iter().filter(|order| Some(&*order.terms) == self.terms) {
            if let When::Booked { start, length, .. } = order.when
                && length == self.duration
            {
                starts.push(start);
            }
        }
        starts.into_iter().find(|&start| {
            // Another booking may have cut it short.
            let is_over = snapshot.all_breaks().any(|known| {
                known.signal.start == start && known.signal.source == source && known.end.is_some()
            });
            // The replica that took the first call may be a segment ahead.
            let has_begun = start <= edge + snapshot.grid.step();
            has_begun && !is_over && edge < start + length.unwrap_or(snapshot.options.max_duration)
        })
    }
}
