//! What is asked of the client, and what it gives.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use tokio::time::Instant;
use url::Url;

use super::{Cause, Guard, Validators};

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
}

impl Request {
    pub fn new(url: Url, guard: &Guard, limit: u64, deadline: Instant) -> Self {
        let (headers, validators) = Default::default();
        Self { url, guard: guard.clone(), limit, deadline, headers, range: None, validators, body: None }
    }

    pub(super) fn all_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        let range = self.range.as_ref().and_then(|range| {
            HeaderValue::try_from(format!("bytes={}-{}", range.start, range.end.saturating_sub(1))).ok()
        });
        let implied = [
            // A range would count bytes of the compressed form.
            (header::ACCEPT_ENCODING, range.is_some().then_some(HeaderValue::from_static("identity"))),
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
    pub wanted: Wanted,
}

/// How much of an answer the caller uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Status,
    Body,
}

/// One server's answer, with its body still to be read.
pub(super) type Answer = hyper::Response<reqwest::Body>;

#[derive(Clone, Debug)]
pub struct Response {
    /// After redirects, without credentials.
    pub url: Url,
    pub status: StatusCode,
    pub validators: Validators,
    pub body: Bytes,
}

impl Response {
    /// Whether the copy that the request's validators name is still current. The body is then empty.
    pub fn is_not_modified(&self) -> bool {
        self.status == StatusCode::NOT_MODIFIED
    }
}
