//! The fields by which a server can tell that a copy is still current (RFC 9110 8.8).

use hyper::header::{self, HeaderMap, HeaderValue};
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Validators {
    pub etag: Option<HeaderValue>,
    pub last_modified: Option<HeaderValue>,
}

impl Validators {
    /// Those of a response that can be trusted. A time in whole seconds cannot tell two versions of
    /// one second apart, so it proves nothing until that second is over (RFC 9110 8.8.2.2).
    pub(super) fn of(headers: &HeaderMap, asked_at: Timestamp) -> Self {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let second = |name| Some(DateTimeParser::new().parse_timestamp(text(name)?).ok()?.as_second());
        // A cache may put its own Date on a copy that it took this long ago.
        let age: u32 = text(header::AGE).and_then(|age| age.parse().ok()).unwrap_or(0);
        let copied = second(header::DATE).unwrap_or(asked_at.as_second()) - i64::from(age);
        let modified = second(header::LAST_MODIFIED);

        // nginx and others make the ETag of that second and the size, which an MPD often keeps.
        let open_second = modified.unwrap_or(copied).max(copied);
        let spellings = [format!("{open_second:x}"), open_second.to_string()];
        let etag = text(header::ETAG).unwrap_or_default().to_ascii_lowercase();
        let is_etag_sound = !spellings.iter().any(|spelling| etag.contains(spelling));
        let is_time_sound = modified.is_some_and(|modified| modified < copied);
        Self {
            etag: headers.get(header::ETAG).filter(|_| is_etag_sound).cloned(),
            last_modified: headers.get(header::LAST_MODIFIED).filter(|_| is_time_sound).cloned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_validator_from_the_second_of_its_response_is_dropped() {
        // 784111777 s, or 2ebc98a1 in hex.
        let (then, later) = ("Sun, 06 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 08:49:38 GMT");
        let nginx = ("etag", "W/\"2ebc98a1-5dc\"");
        for (headers, expected) in [
            (vec![("date", later), ("last-modified", then), nginx], (true, true)),
            (vec![("date", then), ("last-modified", then), nginx], (false, false)),
            (vec![("date", later), ("age", "1"), ("last-modified", then), nginx], (false, false)),
            (vec![("date", then), ("last-modified", then), ("etag", "\"9b2cf535\"")], (true, false)),
            (vec![("date", then), ("last-modified", later)], (false, false)),
            (vec![("date", then), nginx], (false, false)),
            (vec![("last-modified", then)], (false, false)),
            (vec![("date", later), ("last-modified", "today")], (false, false)),
        ] {
            let map = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            let kept = Validators::of(&map.collect(), Timestamp::from_second(784_111_777).unwrap());
            assert_eq!((kept.etag.is_some(), kept.last_modified.is_some()), expected, "{headers:?}");
        }
    }
}
