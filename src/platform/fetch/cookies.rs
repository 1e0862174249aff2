//! A bounded jar of cookies (RFC 6265).
//!
//! cookie_store parses and matches them. Its own store has no bound and reads the system's clock.

use std::cmp::Reverse;
use std::sync::Arc;

use hyper::header::{COOKIE, HeaderMap, HeaderValue, SET_COOKIE};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use url::{Position, Url};

/// What RFC 6265 6.1 asks a client to keep for one domain.
const MAX_COOKIES: usize = 50;
const MAX_COOKIE_BYTES: usize = 4096;

/// Clones share their cookies.
#[derive(Clone, Default)]
pub struct CookieJar(Arc<Mutex<Vec<Cookie>>>);

/// One `Set-Cookie`. It is kept once it has expired, so that an older copy in another jar cannot
/// bring it back.
#[derive(Clone)]
struct Cookie {
    parsed: cookie_store::Cookie<'static>,
    stored: StoredCookie,
}

/// A cookie, as replicas share it.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredCookie {
    set_cookie: String,
    from: Url,
    set_at: Timestamp,
    expires: Timestamp,
}

impl CookieJar {
    /// Takes the cookies of a response from `url`.
    pub(super) fn keep(&self, url: &Url, headers: &HeaderMap, now: Timestamp) {
        for line in headers.get_all(SET_COOKIE) {
            let line = str::from_utf8(line.as_bytes()).unwrap_or_default();
            if let Some(cookie) = Cookie::parse(line, url, now) {
                self.insert(cookie, now);
            }
        }
    }

    /// Adds the cookies for `url` to any that the request has already.
    pub(super) fn add_to(&self, url: &Url, headers: &mut HeaderMap, now: Timestamp) {
        let cookies = self.0.lock();
        let mut due: Vec<_> = cookies.iter().filter(|cookie| cookie.is_for(url, now)).collect();
        if due.is_empty() {
            return;
        }
        // RFC 6265 5.4: longer paths come first, then older cookies.
        due.sort_by_key(|cookie| Reverse(cookie.parsed.path.len()));
        let given = headers.get(COOKIE).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
        let pairs = due.iter().map(|cookie| format!("{}={}", cookie.parsed.name(), cookie.parsed.value()));
        let pairs: Vec<String> = given.into_iter().chain(pairs).collect();
        if let Ok(mut value) = HeaderValue::try_from(pairs.join("; ")) {
            value.set_sensitive(true);
            headers.insert(COOKIE, value);
        }
    }

    pub fn has_any_for(&self, url: &Url, now: Timestamp) -> bool {
        self.0.lock().iter().any(|cookie| cookie.is_for(url, now))
    }

    /// Ends the cookies that a request for `url` would carry.
    pub fn expire_for(&self, url: &Url, now: Timestamp) {
        for cookie in self.0.lock().iter_mut().filter(|cookie| cookie.is_for(url, now)) {
            // Later than every copy of it, and earlier than any cookie that has been set since.
            cookie.stored.set_at = later_by(cookie.stored.set_at, SignedDuration::from_nanos(1));
            cookie.stored.expires = Timestamp::UNIX_EPOCH;
        }
    }

    pub fn to_stored(&self) -> Vec<StoredCookie> {
        self.0.lock().iter().map(|cookie| cookie.stored.clone()).collect()
    }

    /// Takes in another jar's cookies. Of two versions of one, the later stays.
    pub fn merge(&self, others: Vec<StoredCookie>, now: Timestamp) {
        for stored in others {
            let Some(Cookie { parsed, .. }) = Cookie::parse(&stored.set_cookie, &stored.from, now) else {
                continue;
            };
            let theirs = Cookie { parsed, stored };
            let is_later = |own: &Cookie| own.is_same(&theirs) && own.stored.set_at > theirs.stored.set_at;
            let is_outdated = self.0.lock().iter().any(is_later);
            if !is_outdated {
                self.insert(theirs, now);
            }
        }
    }

    fn insert(&self, cookie: Cookie, now: Timestamp) {
        let mut cookies = self.0.lock();
        match cookies.iter_mut().find(|own| own.is_same(&cookie)) {
            Some(own) => *own = cookie,
            None => cookies.push(cookie),
        }
        if cookies.len() > MAX_COOKIES {
            // RFC 6265 5.3: expired cookies go first.
            let worth = |&index: &usize| (cookies[index].stored.expires > now, cookies[index].stored.set_at);
            let least = (0..cookies.len()).min_by_key(worth).unwrap_or(0);
            cookies.remove(least);
        }
    }
}

impl Cookie {
    fn parse(line: &str, url: &Url, now: Timestamp) -> Option<Self> {
        if line.len() > MAX_COOKIE_BYTES {
            return None;
        }
        let parsed = cookie_store::Cookie::parse(line.to_owned(), url).ok()?;
        // There is no list of public suffixes here, but a top-level domain is always one.
        if parsed.domain().is_some_and(|domain| !domain.contains('.') && Some(domain) != url.host_str()) {
            return None;
        }
        // RFC 6265 5.3: Max-Age outranks Expires.
        let expires = match (parsed.max_age(), parsed.expires_datetime()) {
            (Some(age), _) => later_by(now, SignedDuration::from_secs(age.whole_seconds())),
            (None, Some(date)) => {
                later_by(Timestamp::UNIX_EPOCH, SignedDuration::from_secs(date.unix_timestamp()))
            }
            (None, None) => Timestamp::MAX,
        };
        // The query and the password are of no use to a cookie, and are not for the store.
        let from = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath]);
        let stored = StoredCookie { set_cookie: line.into(), from: from.parse().ok()?, set_at: now, expires };
        Some(Self { parsed, stored })
    }

    fn is_for(&self, url: &Url, now: Timestamp) -> bool {
        now < self.stored.expires && self.parsed.matches(url)
    }

    fn is_same(&self, other: &Self) -> bool {
        let (own, other) = (&self.parsed, &other.parsed);
        own.name() == other.name() && own.domain.as_cow() == other.domain.as_cow() && *own.path == *other.path
    }
}

fn later_by(time: Timestamp, length: SignedDuration) -> Timestamp {
    time.saturating_add(length).unwrap_or(time)
}

impl std::fmt::Debug for CookieJar {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("CookieJar")
    }
}

impl PartialEq for CookieJar {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for CookieJar {}

#[cfg(test)]
mod tests {
    use super::*;

    const MPD: &str = "https://edge.cdn.test/live/index.mpd?token=hush";

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn set(jar: &CookieJar, second: i64, lines: &[&str]) {
        let headers = lines.iter().map(|line| (SET_COOKIE, line.parse().unwrap())).collect();
        jar.keep(&MPD.parse().unwrap(), &headers, at(second));
    }

    fn sent(jar: &CookieJar, second: i64, url: &str) -> String {
        let mut headers = HeaderMap::new();
        jar.add_to(&url.parse().unwrap(), &mut headers, at(second));
        headers.get(COOKIE).map_or("", |value| value.to_str().unwrap()).to_owned()
    }

    #[test]
    fn a_cookie_goes_where_its_domain_path_and_secure_flag_say() {
        let jar = CookieJar::default();
        set(&jar, 0, &["wide=a=1~b%2f; Domain=.cdn.test; Path=/", "near=\"2\"", "safe=3; Path=/; Secure"]);
        set(&jar, 0, &["foreign=4; Domain=ads.test", "top=5; Domain=test", "no value"]);
        for (url, expected) in [
            (MPD, "near=\"2\"; wide=a=1~b%2f; safe=3"),
            ("http://edge.cdn.test/lively", "wide=a=1~b%2f"),
            ("https://other.cdn.test/live/a", "wide=a=1~b%2f"),
            ("https://ads.test/live/a", ""),
        ] {
            assert_eq!(sent(&jar, 0, url), expected, "{url}");
        }
    }

    #[test]
    fn a_cookie_expires_by_the_proxys_clock() {
        let jar = CookieJar::default();
        let date = "Expires=Thu, 01 Jan 1970 00:01:40 GMT";
        set(&jar, 10, &[&format!("a=1; {date}"), &format!("b=2; {date}; Max-Age=20"), "c=3", "d=4"]);
        set(&jar, 10, &["c=5; Max-Age=99999999999999999999", "d=; Max-Age=0"]);
        assert_eq!([29, 30, 100].map(|second| sent(&jar, second, MPD)), ["a=1; b=2; c=5", "a=1; c=5", "c=5"]);
    }

    #[test]
    fn a_jar_is_bounded_and_keeps_what_is_renewed() {
        let jar = CookieJar::default();
        for second in 0..200 {
            set(&jar, second, &["pass=1", &format!("n{second}=1"), &format!("big={}", "x".repeat(4096))]);
        }
        let sent = sent(&jar, 200, MPD);
        assert_eq!(sent.split("; ").count(), 50);
        assert!(sent.starts_with("pass=1; n151=1") && !sent.contains("big"), "{sent}");
    }

    #[test]
    fn jars_that_are_merged_keep_the_later_of_each_cookie() {
        let (one, other) = (CookieJar::default(), CookieJar::default());
        set(&one, 0, &["renewed=old", "ended=1", "own=1; Max-Age=10"]);
        set(&other, 5, &["renewed=new", "ended=; Max-Age=0"]);
        for (from, to) in [(&one, &other), (&other, &one)] {
            let stored = serde_json::to_string(&from.to_stored()).unwrap();
            assert!(!stored.contains("hush"));
            to.merge(serde_json::from_str(&stored).unwrap(), at(6));
            assert_eq!([9, 10].map(|second| sent(to, second, MPD)), ["renewed=new; own=1", "renewed=new"]);
        }
        one.expire_for(&MPD.parse().unwrap(), at(7));
        one.merge(other.to_stored(), at(7));
        assert_eq!(sent(&one, 7, MPD), "");
    }
}
