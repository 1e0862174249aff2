//! One date range: a cue, or an interstitial (RFC 8216bis, 4.4.5.1 and appendix D).

use jiff::Timestamp;

use crate::conformance::report::Quoted;
use crate::conformance::{Report, Rule};
use crate::format::hls::read::Attributes;
use crate::format::time::{ROUNDING, Time, parse_date_time};

const INTERSTITIAL: &str = "com.apple.hls.interstitial";
const SPANS: [&str; 4] = ["DURATION", "PLANNED-DURATION", "X-RESUME-OFFSET", "X-PLAYOUT-LIMIT"];

pub(super) fn place(id: &str) -> String {
    format!("date range {}", Quoted(id))
}

/// From 1970. A range that states no end is taken as an instant.
pub(super) fn end(range: &Attributes) -> Option<Time> {
    let by_duration = || Some(date(range, "START-DATE")? + span(range, "DURATION").unwrap_or_default());
    date(range, "END-DATE").or_else(by_duration)
}

pub(super) fn check(id: &str, range: &Attributes, report: &mut Report) {
    let mut fault = |message: String| report.error(Rule::HlsDateRange, place(id), message);
    let Some(start) = date(range, "START-DATE") else {
        return fault("It has no START-DATE that can be read.".into());
    };
    for name in SPANS.into_iter().filter(|name| range.has(name) && span(range, name).is_none()) {
        fault(format!("Its {name} is not a number of seconds."));
    }
    if range.has("END-DATE") {
        let length = date(range, "END-DATE").map(|end| end - start).filter(|length| *length >= Time::ZERO);
        let agrees =
            |length: Time| span(range, "DURATION").is_none_or(|own| (own - length).abs() <= ROUNDING);
        if !length.is_some_and(agrees) {
            fault("Its END-DATE is not its START-DATE plus its DURATION.".into());
        }
    }
    for (name, _) in range.iter().filter(|(name, value)| name.starts_with("SCTE35-") && !is_hex(value)) {
        fault(format!("Its {name} is not 0x and whole bytes in hexadecimal."));
    }
    if range.get("CLASS") == Some(INTERSTITIAL) && range.has("X-ASSET-URI") == range.has("X-ASSET-LIST") {
        fault("An interstitial has X-ASSET-URI or X-ASSET-LIST, and never both.".into());
    }
}

fn date(range: &Attributes, name: &str) -> Option<Time> {
    Some(Time::between(Timestamp::UNIX_EPOCH, parse_date_time(range.get(name)?).ok()?))
}

fn span(range: &Attributes, name: &str) -> Option<Time> {
    Time::parse_seconds(range.get(name)?).ok()
}

fn is_hex(value: &str) -> bool {
    let digits = value.strip_prefix("0x").or(value.strip_prefix("0X")).unwrap_or_default();
    !digits.is_empty()
        && digits.len().is_multiple_of(2)
        && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}
