//! The gate in front of the API.

use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use ring::digest::{SHA256, digest};
use url::Url;

use crate::server::reply::Problem;

pub fn authorize(token: Option<&str>, request: &Parts) -> Result<(), Problem> {
    match token {
        Some(token) if bears_token(request, token) => Ok(()),
        Some(_) => {
            let detail = "the API needs Authorization: Bearer and the admin token";
            let challenge = HeaderValue::from_static("Bearer");
            Err(Problem::new(StatusCode::UNAUTHORIZED, detail).with(header::WWW_AUTHENTICATE, challenge))
        }
        None if is_local(request) => Ok(()),
        None => Err(Problem::new(
            StatusCode::FORBIDDEN,
            "with no DASHSPLICE_ADMIN_TOKEN set, the API answers only to localhost and its own console",
        )),
    }
}

fn bears_token(request: &Parts, token: &str) -> bool {
    let authorization = header_text(request, header::AUTHORIZATION).unwrap_or_default();
    let Some((scheme, given)) = authorization.split_once(' ') else { return false };
    // Digests are compared, so that the time taken says nothing of the token.
    let hash = |text: &str| digest(&SHA256, text.as_bytes());
    scheme.eq_ignore_ascii_case("bearer") && hash(given.trim()).as_ref() == hash(token).as_ref()
}

/// With no token the port is on loopback, where a page in the operator's browser can still reach it.
/// `Host` gives away a page that has rebound its own name, and `Origin` any other.
fn is_local(request: &Parts) -> bool {
    let authority = request.uri.authority().map(|authority| authority.as_str());
    let host = header_text(request, header::HOST).or(authority).unwrap_or("localhost");
    let is_localhost_or_ip = Url::parse(&format!("http://{host}"))
        .is_ok_and(|url| url.domain().is_none_or(|name| name == "localhost"));
    let is_own_page = header_text(request, header::ORIGIN)
        .is_none_or(|origin| origin.strip_prefix("http://") == Some(host));
    is_localhost_or_ip && is_own_page
}

fn header_text(request: &Parts, name: HeaderName) -> Option<&str> {
    request.headers.get(name)?.to_str().ok()
}
