//! What a stream is, however its URL is spelled and whatever else its query holds.

use std::sync::Arc;

use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::TitleId;
use crate::format::time::parse_date_time;
use crate::splice::breaks::TimeWindow;

/// What RFC 3986 does not let a path hold as it is.
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED_IN_QUERY.remove(b'&').remove(b'=').remove(b'+');
const ESCAPED_IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'!')
    .remove(b'$')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b',')
    .remove(b';')
    .remove(b':')
    .remove(b'@')
    .remove(b'/');
/// The parameters by which packagers serve a stretch of a live stream from its URL.
const TIME_WINDOW: [&str; 8] = ["start", "end", "begin", "starttime", "endtime", "t", "vbegin", "vend"];
/// A parameter with one of these in its name is a viewer's own, and is renewed while they watch.
const IN_TOKEN_NAMES: [&str; 12] =
    ["token", "sig", "auth", "hdnt", "hmac", "md5", "hash", "expir", "policy", "key-pair", "secur", "nonce"];
const TOKEN_NAMES: [&str; 11] = ["e", "exp", "st", "ts", "ttl", "acl", "ip", "key", "jwt", "stime", "etime"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub title: TitleId,
    /// The path in its usual spelling, then the parameters that pick the content.
    pub name: Arc<str>,
    /// That of the path with no query.
    pub(super) path: TitleId,
    /// What earlier releases called it: its path as it was spelled.
    pub former: TitleId,
}

impl Identity {
    /// `target` is a path below the origin's URL, with the query that goes to the origin. `listed`
    /// is the rules' `origin.query`. With no such list, only a time window is known to pick content.
    pub fn of(target: &str, listed: Option<&[String]>) -> Self {
        let (spelled, query) = target.split_once('?').unwrap_or((target, ""));
        let path = usual_spelling(spelled);
        let mut picks = Vec::new();
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            let lower = name.to_ascii_lowercase();
            let picks_content = match listed {
                Some(names) => names.iter().any(|n| *n == name) && !is_of_token(&lower, &value),
                None => is_of_time_window(&lower, &value),
            };
            if picks_content {
                let [name, value] =
                    [&name, &value].map(|text| percent_encode(text.as_bytes(), ESCAPED_IN_QUERY));
                picks.push(format!("{name}={value}"));
            }
        }
        picks.sort_unstable();
        picks.dedup();
        let name = if picks.is_empty() { path.clone() } else { format!("{path}?{}", picks.join("&")) };
        Self {
            title: TitleId::of(&name),
            name: name.into(),
            path: TitleId::of(&path),
            former: TitleId::of(spelled),
        }
    }

    /// The path as a person would write it.
    pub fn plain_path(&self) -> String {
        let path = self.name.split('?').next().unwrap_or_default();
        percent_decode_str(path).decode_utf8_lossy().into_owned()
    }

    /// Each `name=value` that picks the content.
    pub(super) fn picks(&self) -> impl Iterator<Item = &str> {
        self.name.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'))
    }

    /// The other titles under which a break of this stream can have been named.
    pub fn other_titles(&self) -> Vec<TitleId> {
        let mut titles = vec![self.path.clone(), self.former.clone()];
        titles.retain(|title| *title != self.title);
        titles.dedup();
        titles
    }

    pub fn has_picks(&self) -> bool {
        self.title != self.path
    }

    pub fn has_same_path(&self, other: &Self) -> bool {
        self.path == other.path
    }

    /// Whether it is a start-over or a catch-up of the stream at its path.
    pub fn is_time_window(&self) -> bool {
        self.time_window().is_some()
    }

    pub(super) fn time_window(&self) -> Option<TimeWindow> {
        let pairs = self
            .picks()
            .filter_map(|pick| pick.split_once('='))
            .map(|(name, value)| (name.to_ascii_lowercase(), value));
        let mut of_window = pairs.filter(|(name, value)| is_of_time_window(name, value)).peekable();
        of_window.peek()?;
        let mut starts = of_window.filter(|(name, _)| !name.contains("end"));
        Some(TimeWindow {
            start: starts.find_map(|(_, value)| instant(&percent_decode_str(value).decode_utf8_lossy())),
        })
    }
}

/// Seconds from 1970, or RFC 3339.
fn instant(text: &str) -> Option<Timestamp> {
    match text.parse() {
        Ok(seconds) => Timestamp::from_second(seconds).ok(),
        Err(_) => parse_date_time(text).ok(),
    }
}

/// `t` is also a usual name for a token or a cache-buster, so it counts only with a date or a range.
fn is_of_time_window(name: &str, value: &str) -> bool {
    let is_range =
        value.contains(['-', ':']) && value.bytes().all(|b| b.is_ascii_digit() || b"-:.TZ".contains(&b));
    TIME_WINDOW.contains(&name) && (name != "t" || is_range)
}

fn is_of_token(name: &str, value: &str) -> bool {
    let is_plain_t = name == "t" && !is_of_time_window(name, value);
    is_plain_t || TOKEN_NAMES.contains(&name) || IN_TOKEN_NAMES.iter().any(|part| name.contains(part))
}

/// One spelling for all that a server takes for one path. Most decode every escape, `%2F` too, and
/// take several slashes for one.
pub fn usual_spelling(path: &str) -> String {
    let mut decoded: Vec<u8> = percent_decode_str(path).collect();
    decoded.dedup_by(|next, before| *next == b'/' && *before == b'/');
    percent_encode(&decoded, ESCAPED_IN_PATH).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(target: &str, listed: Option<&[&str]>) -> String {
        let listed: Option<Vec<String>> = listed.map(|names| names.iter().map(|&name| name.into()).collect());
        Identity::of(target, listed.as_deref()).name.to_string()
    }

    #[test]
    fn spellings_of_one_path_are_one_stream() {
        for spelling in ["a/%69ndex.mpd", "%61/index%2Empd", "a//index.mpd", "a%2findex.mpd"] {
            assert_eq!(name(spelling, None), "a/index.mpd");
        }
        for spelling in ["my film/é(1).mpd", "my%20film/%c3%a9%281%29.mpd"] {
            assert_eq!(name(spelling, None), "my%20film/%C3%A9(1).mpd");
        }
        assert_eq!(name("a%3Fstart=1", None), "a%3Fstart=1");
    }

    #[test]
    fn only_the_query_that_picks_the_content_counts() {
        assert_eq!(name("a.mpd?x=1&start=%31&end=2&start=1", None), "a.mpd?end=2&start=1");
        assert_eq!(name("a.mpd?t=1798190000", None), "a.mpd");
        assert_eq!(name("a.mpd?t=10-20", None), "a.mpd?t=10-20");
        assert_eq!(name("a.mpd?exp=1&sign=2", Some(&["exp", "sign"])), "a.mpd");
        assert_eq!(name("a.mpd?token=1&asset=7&start=1", Some(&["asset", "token"])), "a.mpd?asset=7");
    }
}
