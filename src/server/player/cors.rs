//! Which pages may read the player port's answers (the Fetch standard's CORS protocol).

use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, StatusCode};

use crate::channel::Channel;
use crate::server::reply::{self, Response};

/// With credentials, `*` is only a name.
const EXPOSED: &str = "Date, Retry-After, X-Request-Id, Content-Range, Content-Encoding, ETag";

pub(super) fn preflight(request: &Parts) -> Response {
    let mut response = reply::whole(StatusCode::NO_CONTENT, "", "");
    let asked = request.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    response.headers_mut().extend([
        (header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, HEAD, POST, OPTIONS")),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, asked.unwrap_or(HeaderValue::from_static("*"))),
        (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("86400")),
    ]);
    response
}

/// Lets any page read the answer, and those that one of `channels` lists send credentials.
pub(super) fn allow<'a>(
    request: &Parts,
    channels: impl IntoIterator<Item = &'a Channel>,
    headers: &mut HeaderMap,
) {
    let page = request.headers.get(header::ORIGIN);
    let (mut varies, mut is_listed) = (false, false);
    for channel in channels {
        let pages = &channel.settings.load().rules.viewer.cors_origins;
        varies |= !pages.is_empty();
        is_listed |= page.is_some_and(|page| pages.iter().any(|listed| page == listed));
    }
    if varies {
        vary_by_origin(headers);
    }
    if is_listed && let Some(page) = page {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, page.clone());
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, const { HeaderValue::from_static("true") });
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, const { HeaderValue::from_static(EXPOSED) });
        return;
    }
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") });
    if page.is_some() {
        expose_all(headers);
    }
}

/// All the names go in one line, since nginx before 1.23 reads only the last.
fn vary_by_origin(headers: &mut HeaderMap) {
    let mut names: Vec<&[u8]> = headers.get_all(header::VARY).iter().map(HeaderValue::as_bytes).collect();
    names.push(b"Origin");
    if let Ok(line) = HeaderValue::from_bytes(&names.join(&b", "[..])) {
        headers.insert(header::VARY, line);
    }
}

pub(super) fn expose_all(headers: &mut HeaderMap) {
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, const { HeaderValue::from_static("*") });
}
