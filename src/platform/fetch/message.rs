//! What is asked of the client, and what it gives.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use tokio::time::Instant;
use url::Url;

use super::{Allowance, Cause, Guard, Validators};

/// A request. Start from [`Request::new`] and set the rest by field.
#[derive(Clone, Debug)]
pub struct Request {
    pub url: Url,
    pub guard: Guard,
    /// The most bytes to read, after decompression.
    pub limit: u64,
    /// For all the redirects and the body together.
    pub deadline: Instant,
    pub headers: HeaderMap,
    /// The end is exclusive. The body is shorter if the file ends first.
    pub range: Option<Range<u64>>,
    /// Those of an earlier response, to make the request conditional.
    pub validators: Validators,
    /// Makes it a POST.
    pub body: Option<Bytes>,
    /// Each hop takes one from it.
    pub allowance: Option<Allowance>,
}

impl Request {
    pub fn new(url: Url, guard: &Guard, limit: u64, deadline: Instant) -> Self {
        let (headers, range, validators, body, allowance) = Default::default();
        Self { url, guard: guard.clone(), limit, deadline, headers, range, validators, body, allowance }
    }

    pub(super) fn purpose(&self) -> Purpose {
        if self.guard.is_for_origin() { Purpose::Origin } else { Purpose::Ads }
    }

    pub(super) fn all_headers(&self, purpose: Purpose) -> HeaderMap {
        let mut headers = self.headers.clone();
        let range = self.range.as_ref().and_then(|range| {
            HeaderValue::try_from(format!("bytes={}-{}", range.start, range.end.saturating_sub(1))).ok()
        });
        let coding = match (purpose, &range) {
            (Purpose::Beacon, _) => None,
            // A range would count bytes of the compressed form.
            (_, Some(_)) => Some("identity"),
            (_, None) => Some("gzip"),
        };
        let implied = [
            (header::ACCEPT_ENCODING, coding.map(HeaderValue::from_static)),
            (header::RANGE, range),
            (header::IF_NONE_MATCH, self.validators.etag.clone()),
            (header::IF_MODIFIED_SINCE, self.validators.last_modified.clone()),
        ];
        headers.extend(implied.into_iter().filter_map(|(name, value)| Some((name, value?))));
        headers
    }

    /// Whether the response is an answer to this request.
    pub(super) fn accept(&self, response: &Answer) -> Result<(), Cause> {
        let text = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        let status = response.status();
        let accepted = match status {
            StatusCode::NOT_MODIFIED => self.validators != Validators::default(),
            StatusCode::PARTIAL_CONTENT => self.range.as_ref().is_some_and(|range| {
                let first = format!("bytes {}-", range.start);
                text(header::CONTENT_RANGE).is_none_or(|given| given.starts_with(&first))
            }),
            _ => status.is_success(),
        };
        if accepted {
            return Ok(());
        }
        let retry_after = text(header::RETRY_AFTER).and_then(|secs| secs.parse().ok());
        Err(Cause::Status { status, retry_after: retry_after.map(Duration::from_secs) })
    }
}

/// What is sent to one server of those that a request's redirects lead through.
pub(super) struct Hop {
    pub headers: HeaderMap,
    pub body: Option<Bytes>,
    pub purpose: Purpose,
}

/// What a request is for. Each purpose has connections of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Origin,
    /// Ad calls, and ads' media.
    Ads,
    Beacon,
}

/// One server's answer, with its body still to be read.
pub(super) type Answer = hyper::Response<Frames>;
/// A body from the network, or from a simulated server.
pub(super) type Frames = Either<Incoming, Full<Bytes>>;

#[derive(Clone, Debug)]
pub struct Response {
    /// After redirects, without credentials.
    pub url: Url,
    pub status: StatusCode,
    pub validators: Validators,
    /// Its `Access-Control-Allow-Origin`.
    pub allowed_page: Option<String>,
    /// For how long its `Cache-Control` lets it be kept, if that says.
    pub max_age: Option<std::time::Duration>,
    /// It may have spare room. See [`Response::body_to_keep`].
    pub body: Bytes,
}

/// RFC 9111, 5.2.2. The proxy is a shared cache, so `s-maxage` comes first.
pub(super) fn max_age(headers: &HeaderMap) -> Option<std::time::Duration> {
    let text = headers.get(header::CACHE_CONTROL)?.to_str().ok()?.to_ascii_lowercase();
    let directives = || text.split(',').map(str::trim);
    if directives().any(|directive| matches!(directive, "no-cache" | "no-store")) {
        return Some(std::time::Duration::ZERO);
    }
    let seconds = |name| {
        directives().find_map(|directive| directive.strip_prefix(name)?.trim_matches('"').parse().ok())
    };
    seconds("s-maxage=").or_else(|| seconds("max-age=")).map(std::time::Duration::from_secs)
}

impl Response {
    /// A copy of the body with no spare room, for a caller that holds it long.
    pub fn body_to_keep(&self) -> Bytes {
        Bytes::copy_from_slice(&self.body)
    }

    /// Whether the copy that the request's validators name is still current. The body is then empty.
    pub fn is_not_modified(&self) -> bool {
        self.status == StatusCode::NOT_MODIFIED
    }
}
