//! Asking the origin whether a viewer's tokens are good.

use hyper::StatusCode;
use tokio::time::Instant;
use url::Url;

use super::error::OriginError;
use super::target::url_at;
use crate::channel::Settings;
use crate::format::xml;
use crate::platform::fetch::{Cause, Client, FetchError, Request, redact};
use crate::render::Tokens;

/// The root element of an MPD starts within this.
const HEAD_BYTES: usize = 16 << 10;

/// The target that a viewer would ask the origin for.
pub(super) fn with_tokens(target: &str, tokens: Tokens<'_>) -> String {
    let slash = if tokens.path.is_empty() { "" } else { "/" };
    let separator = match (tokens.query.is_empty(), target.contains('?')) {
        (true, _) => "",
        (false, true) => "&",
        (false, false) => "?",
    };
    [tokens.path, slash, target, separator, tokens.query].concat()
}

/// Asks the origin `first`, and then each other one, until one has answered.
pub(super) async fn ask(
    client: &Client,
    settings: &Settings,
    first: usize,
    target: &str,
) -> Result<(), OriginError> {
    let mut origins: Vec<&Url> = settings.rules.origin.urls().collect();
    let first = first % origins.len();
    origins.rotate_left(first);
    let mut failure = None;
    for origin in origins {
        match ask_one(client, settings, origin, target).await {
            Err(error) if !error.is_passed_on() => failure = failure.or(Some(error)),
            answer => return answer,
        }
    }
    Err(failure.unwrap_or(OriginError::Interrupted))
}

/// Nothing of the proxy's own credential goes with the request: no header, query or password.
async fn ask_one(
    client: &Client,
    settings: &Settings,
    origin: &Url,
    target: &str,
) -> Result<(), OriginError> {
    let mut bare = origin.clone();
    bare.set_query(None);
    // These fail only for a URL with no host.
    let _ = (bare.set_username(""), bare.set_password(None));
    let (url, rules) = (url_at(&bare, target), &settings.rules.origin);
    let deadline = Instant::now() + rules.timeout.std();
    let guard = settings.guard.clone().for_origin();
    let error = match client.get(Request::new(url.clone(), &guard, rules.max_bytes, deadline)).await {
        Ok(response) if is_mpd(&response.body) => return Ok(()),
        // It was sent to a login page.
        Ok(response) if response.url != url => return Err(OriginError::TokenRefused(StatusCode::FORBIDDEN)),
        Ok(_) => return Err(OriginError::Invalid("the answer to a token's check is not an MPD".into())),
        Err(error) => error,
    };
    Err(match refusal(&error) {
        Some(status) => OriginError::TokenRefused(status),
        // A token can be in the path of any hop, and this is logged.
        None => FetchError { place: redact(origin), ..error }.into(),
    })
}

/// The status to give the viewer, if the origin has said no.
fn refusal(error: &FetchError) -> Option<StatusCode> {
    match error.cause {
        Cause::Status { status, .. } => match status.as_u16() {
            // nginx's `secure_link` is commonly set to answer 410 to a token that has expired.
            401 | 403 | 410 => Some(status),
            // An encoder that starts again has no MPD for a moment.
            404 if !error.redirected => None,
            408 | 425 | 429 => None,
            _ => status.is_client_error().then_some(StatusCode::FORBIDDEN),
        },
        Cause::Refused(_) | Cause::Redirect(_) if error.redirected => Some(StatusCode::FORBIDDEN),
        _ => None,
    }
}

/// Reads no further than the root's name, since each new viewer costs one of these.
fn is_mpd(body: &[u8]) -> bool {
    let head = xml::decode(&body[..body.len().min(HEAD_BYTES)]);
    let mut rest = &*head;
    while let Some((_, tag)) = rest.split_once('<') {
        if let Some(comment) = tag.strip_prefix("!--") {
            rest = comment.split_once("-->").map_or("", |(_, after)| after);
        } else if tag.starts_with(['?', '!']) {
            rest = tag;
        } else {
            let name = tag.split(|c: char| c.is_whitespace() || c == '>').next().unwrap_or_default();
            return xml::local(name) == "MPD";
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::is_mpd;

    #[test]
    fn an_mpd_is_known_by_its_root() {
        for body in
            ["<MPD>", "\u{feff}<?xml version='1.0'?><!-- <a> --><!DOCTYPE x>\n<d:MPD\n type='static'>"]
        {
            assert!(is_mpd(body.as_bytes()), "{body}");
        }
        for body in ["", "Sign in", "<!doctype html><html><MPD>", "<!-- <MPD> -->", "<MPDError>"] {
            assert!(!is_mpd(body.as_bytes()), "{body}");
        }
    }
}
