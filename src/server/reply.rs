//! Responses, and the one place where errors become HTTP.

use std::convert::Infallible;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{Either, Full};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, Version};
use serde_json::json;

use crate::channel::BoardError;
use crate::platform::store::StoreError;
use crate::session::{Refusal, SessionError};
use crate::stream::OriginError;

pub(super) type Body = Either<Full<Bytes>, UnsyncBoxBody<Bytes, Infallible>>;
pub(super) type Response = hyper::Response<Body>;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub(super) fn whole(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Either::Left(Full::new(body.into())));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    if !content_type.is_empty() {
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    }
    headers.insert(header::CACHE_CONTROL, const { HeaderValue::from_static("private, no-store") });
    response
}

pub(super) fn json(status: StatusCode, value: &serde_json::Value) -> Response {
    whole(status, "application/json", format!("{value}\n"))
}

pub(super) fn redirect(location: String) -> Result<Response, Problem> {
    let location = HeaderValue::try_from(location)
        .map_err(|_| Problem::bad_request("the URL cannot be sent in a header"))?;
    let mut response = whole(StatusCode::FOUND, "", "");
    response.headers_mut().insert(header::LOCATION, location);
    Ok(response)
}

/// An error, as `application/problem+json` (RFC 9457).
#[derive(Debug)]
pub(super) struct Problem {
    pub status: StatusCode,
    pub detail: String,
    header: Option<(HeaderName, &'static str)>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        let retry = (status == StatusCode::SERVICE_UNAVAILABLE).then_some((header::RETRY_AFTER, "2"));
        Self { status, detail: detail.to_string(), header: retry }
    }

    pub fn bad_request(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn not_found(detail: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub fn no_channel(name: &str) -> Self {
        Self::not_found(format!("there is no channel {name:?}"))
    }

    pub fn method(allowed: &'static str) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}"))
            .with(header::ALLOW, allowed)
    }

    pub fn with(self, name: HeaderName, value: &'static str) -> Self {
        Self { header: Some((name, value)), ..self }
    }

    fn into_response(self, request_id: &str) -> Response {
        let title = self.status.canonical_reason();
        let body = json!({ "type": "about:blank", "title": title, "status": self.status.as_u16(), "detail": self.detail, "request_id": request_id });
        let mut response = whole(self.status, "application/problem+json", format!("{body}\n"));
        response
            .headers_mut()
            .extend(self.header.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

impl From<OriginError> for Problem {
    fn from(error: OriginError) -> Self {
        Self::new(error.status(), error)
    }
}

impl From<SessionError> for Problem {
    fn from(error: SessionError) -> Self {
        let status = if matches!(error, SessionError::Restarted) {
            StatusCode::BAD_GATEWAY
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        Self::new(status, error)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, refusal)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("the call was not recorded, and can be repeated: {error}"),
        )
    }
}

impl From<BoardError> for Problem {
    fn from(error: BoardError) -> Self {
        match error {
            BoardError::Store(error) => error.into(),
            BoardError::Full => Self::new(StatusCode::INSUFFICIENT_STORAGE, error),
        }
    }
}

/// Logs the request and gives its response an id. Queries and session ids are never logged.
pub(super) fn finish(
    request: &Parts,
    route: &str,
    channel: &str,
    result: Result<Response, Problem>,
) -> Response {
    let given = request
        .headers
        .get(REQUEST_ID)
        .filter(|id| id.len() <= 64 && id.as_bytes().iter().all(u8::is_ascii_graphic));
    let id = given.cloned().unwrap_or_else(|| fastrand::u64(..).into());
    let (request_id, method) = (id.to_str().unwrap_or_default(), request.method.as_str());
    let mut response = match result {
        Ok(response) => {
            tracing::debug!(
                request_id,
                method,
                route,
                channel,
                status = response.status().as_u16(),
                "request"
            );
            response
        }
        Err(problem) => {
            if may_log() {
                tracing::info!(
                    request_id,
                    method,
                    route,
                    channel,
                    status = problem.status.as_u16(),
                    "{}",
                    problem.detail
                );
            }
            problem.into_response(request_id)
        }
    };
    response.headers_mut().insert(REQUEST_ID, id);
    // hyper leaves out the body of a HEAD on HTTP/1 only, and HTTP/2 clients reset a stream that has one.
    if request.method == Method::HEAD && request.version == Version::HTTP_2 {
        let body = std::mem::replace(response.body_mut(), Either::Left(Full::default()));
        let length = hyper::body::Body::size_hint(&body).lower();
        response.headers_mut().entry(header::CONTENT_LENGTH).or_insert(length.into());
    }
    response
}

/// An outage fails every viewer's every request, which the metrics count and the log need not.
fn may_log() -> bool {
    const PER_SECOND: u32 = 20;
    static LOGGED: parking_lot::Mutex<(i64, u32)> = parking_lot::Mutex::new((0, 0));
    let (second, mut logged) = (crate::platform::clock::now().as_second(), LOGGED.lock());
    *logged = (second, if logged.0 == second { logged.1.saturating_add(1) } else { 1 });
    logged.1 <= PER_SECOND
}
