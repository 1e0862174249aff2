//! The gate in front of the API.

use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use ring::digest::{SHA256, digest};
use url::Url;

use crate::server::config::Config;
use crate::server::reply::Problem;

const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// What a caller may do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Act,
}

pub fn authorize(config: &Config, request: &Parts) -> Result<Access, Problem> {
    let access = access_of(config, request)?;
    let forbidden = |detail| Err(Problem::new(StatusCode::FORBIDDEN, detail));
    if matches!(request.method, Method::GET | Method::HEAD) {
        Ok(access)
    } else if access == Access::Read {
        forbidden("this token can only read")
    } else if is_from_another_site(request) {
        // No such page has the token, but a gateway may add it to whatever a signed-in browser sends.
        forbidden("another site's page may not change anything")
    } else {
        Ok(access)
    }
}

fn access_of(config: &Config, request: &Parts) -> Result<Access, Problem> {
    let bears = |token: &Option<String>| token.as_ref().is_some_and(|token| bears_token(request, token));
    if bears(&config.admin_token) {
        Ok(Access::Act)
    } else if bears(&config.read_token) {
        Ok(Access::Read)
    } else if config.admin_token.is_some() {
        let detail = "the API needs Authorization: Bearer and the admin token";
        let challenge = HeaderValue::from_static("Bearer");
        Err(Problem::new(StatusCode::UNAUTHORIZED, detail).with(header::WWW_AUTHENTICATE, challenge))
    } else if is_local(request) && !is_from_another_site(request) {
        Ok(Access::Act)
    } else {
        Err(Problem::new(
            StatusCode::FORBIDDEN,
            "with no DASHSPLICE_ADMIN_TOKEN set, the API answers only to localhost and its own console",
        ))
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
/// `Host` gives away a page that has rebound its own name.
fn is_local(request: &Parts) -> bool {
    Url::parse(&format!("http://{}", host(request)))
        .is_ok_and(|url| url.domain().is_none_or(|name| name == "localhost"))
}

/// A browser sends `Sec-Fetch-Site` only over TLS and to loopback. Elsewhere `Origin` tells, unless a
/// gateway rewrites `Host`. Programs send neither.
fn is_from_another_site(request: &Parts) -> bool {
    if let Some(site) = request.headers.get(FETCH_SITE) {
        return site != "same-origin" && site != "none";
    }
    request.headers.get(header::ORIGIN).is_some_and(|origin| {
        let page = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
        page.is_none_or(|(_, page_host)| page_host != host(request))
    })
}

fn host(request: &Parts) -> &str {
    let authority = request.uri.authority().map(|authority| authority.as_str());
    header_text(request, header::HOST).or(authority).unwrap_or("localhost")
}

fn header_text(request: &Parts, name: HeaderName) -> Option<&str> {
    request.headers.get(name)?.to_str().ok()
}
