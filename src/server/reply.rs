//! Responses, and the one place where errors become HTTP.

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, StatusCode, Version};
use serde::Serialize;
use utoipa::ToSchema;

use crate::channel::BoardError;
use crate::platform::store::StoreError;
use crate::render;
use crate::session::{Refusal, SessionError};
use crate::stream::OriginError;

/// The player port's bodies are whole, and need no box. The API's are axum's.
pub(super) type Body = Either<Full<Bytes>, axum::body::Body>;
pub(super) type Response = hyper::Response<Body>;

pub(super) const MPD: &str = "application/dash+xml";
pub(super) const PATCH: &str = "application/dash-patch+xml";
pub(super) const PROBLEM_JSON: &str = "application/problem+json";
const MAX_METHOD_BYTES: usize = 16;
const MAX_REQUEST_ID_BYTES: usize = 64;
/// A cause can quote the request's body.
const MAX_LOGGED_CHARS: usize = 1024;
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

/// An MPD, a patch or a playlist, with gzip if the request accepts that.
pub(super) fn text(media_type: &'static str, text: String, request: &HeaderMap) -> Response {
    let is_gzip = accepts_gzip(request);
    let body = if is_gzip { render::gzip(text.as_bytes()) } else { text.into_bytes() };
    let mut response = whole(StatusCode::OK, media_type, body);
    response.headers_mut().insert(header::VARY, const { HeaderValue::from_static("Accept-Encoding") });
    if is_gzip {
        response.headers_mut().insert(header::CONTENT_ENCODING, const { HeaderValue::from_static("gzip") });
    }
    response
}

pub(super) fn accepts_gzip(headers: &HeaderMap) -> bool {
    let codings =
        headers.get_all(header::ACCEPT_ENCODING).into_iter().filter_map(|value| value.to_str().ok());
    codings.flat_map(|list| list.split(',')).any(|coding| {
        let (name, weight) = coding.split_once(';').unwrap_or((coding, ""));
        let refused =
            weight.trim().split_once('=').is_some_and(|(_, q)| q.trim_matches(['0', '.']).is_empty());
        name.trim().eq_ignore_ascii_case("gzip") && !refused
    })
}

/// For a file that never changes. A cache in front would hand a guarded one to viewers whose right
/// to it nobody has checked.
pub(super) fn kept(mut response: Response, is_guarded: bool) -> Response {
    let lifetime = if is_guarded { "private, max-age=3600" } else { "public, max-age=3600" };
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static(lifetime));
    response
}

pub(super) fn json(status: StatusCode, value: &impl Serialize) -> Response {
    whole(status, "application/json", json_line(value))
}

/// Compact JSON and a newline.
pub(super) fn json_line(value: &impl Serialize) -> String {
    // Writing fails only for a map whose keys are not text, and no reply has one.
    serde_json::to_string(value).unwrap_or_default() + "\n"
}

pub(super) fn redirect(location: String) -> Result<Response, Problem> {
    let location = HeaderValue::try_from(location)
        .map_err(|_| Problem::bad_request("the URL cannot be sent in a header"))?;
    let mut response = whole(StatusCode::FOUND, "", "");
    response.headers_mut().insert(header::LOCATION, location);
    Ok(response)
}

/// An error, as `application/problem+json` (RFC 9457).
#[derive(Clone, Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub detail: String,
    /// What the log says in place of `detail`.
    logged: Option<Box<str>>,
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

/// RFC 9457.
#[derive(Serialize, ToSchema)]
#[schema(as = Problem)]
pub(super) struct ProblemBody {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// The cause.
    detail: String,
    /// As in the X-Request-Id header and the log.
    request_id: String,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        let problem = Self { status, detail: detail.to_string(), logged: None, header: None };
        if status == StatusCode::SERVICE_UNAVAILABLE {
            return problem.with(header::RETRY_AFTER, HeaderValue::from_static("2"));
        }
        problem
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

    pub fn no_token() -> Self {
        Self::new(StatusCode::FORBIDDEN, "the request has no token")
    }

    /// Only the log learns the origin's address.
    pub fn for_player(error: &OriginError) -> Self {
        Self::new(error.status(), error.without_address()).logged_as(error)
    }

    pub fn logged_as(self, cause: impl ToString) -> Self {
        Self { logged: Some(cause.to_string().into()), ..self }
    }

    pub fn conflict(detail: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, detail)
    }

    pub fn method(allowed: &str) -> Self {
        let problem = Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}"));
        match HeaderValue::from_str(allowed) {
            Ok(allow) => problem.with(header::ALLOW, allow),
            Err(_) => problem,
        }
    }

    pub fn with(self, name: HeaderName, value: HeaderValue) -> Self {
        Self { header: Some(Box::new((name, value))), ..self }
    }

    fn respond(self, request_id: &str) -> Response {
        let body = ProblemBody {
            r#type: "about:blank",
            title: self.status.canonical_reason().unwrap_or_default(),
            status: self.status.as_u16(),
            detail: self.detail,
            request_id: request_id.to_owned(),
        };
        let mut response = whole(self.status, PROBLEM_JSON, json_line(&body));
        response.headers_mut().extend(self.header.map(|header| *header));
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
        let status = match error {
            SessionError::Restarted => StatusCode::BAD_GATEWAY,
            SessionError::Interrupted | SessionError::BlackedOut => StatusCode::SERVICE_UNAVAILABLE,
            SessionError::TooManyTitles => StatusCode::TOO_MANY_REQUESTS,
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
    let id = request_id(request);
    let request_id = id.to_str().unwrap_or_default();
    let method = request.method.as_str();
    let method = &method[..method.len().min(MAX_METHOD_BYTES)];
    let mut response = match result {
        Ok(response) => {
            let status = response.status().as_u16();
            tracing::debug!(request_id, method, route, channel, status, "request");
            response
        }
        Err(problem) => {
            let status = problem.status.as_u16();
            let cause = problem.logged.as_deref().unwrap_or(&problem.detail);
            tracing::info!(request_id, method, route, channel, status, "{cause:.MAX_LOGGED_CHARS$}");
            problem.respond(request_id)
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

/// The caller's own, if it is fit for a log, or else a new one.
fn request_id(request: &Parts) -> HeaderValue {
    match request.headers.get(REQUEST_ID) {
        Some(id) if id.len() <= MAX_REQUEST_ID_BYTES && id.as_bytes().iter().all(u8::is_ascii_graphic) => {
            id.clone()
        }
        _ => fastrand::u64(..).into(),
    }
}
