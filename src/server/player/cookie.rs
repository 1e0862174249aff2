//! The cookie that keeps a live session for a player that ignores `Location`, as VLC and
//! GStreamer do: each refresh of the URL that it was given is sent to the same session.
//!
//! It is named after that URL, and is taken back from a player that turns out not to need it. So
//! the next viewer who shares the cookie jar gets a session of their own.

use hyper::HeaderMap;
use hyper::header::{self, HeaderValue};

use crate::format::digest;
use crate::server::reply::{Problem, Response};
use crate::session::{self, SessionError};

const PREFIX: &str = "dashsplice-";
/// Longer than a live stream's update period. Each refresh renews it.
const SECONDS: u32 = 120;

/// The cookie of one URL, as one request carries it.
pub(super) struct Cookie<'a> {
    /// The path and query that the player asked for.
    location: &'a str,
    headers: &'a HeaderMap,
}

struct Held<'a> {
    session: &'a str,
    /// The MPD that the last redirect led to has been served.
    is_served: bool,
}

pub(super) fn with_cookie(mut response: Response, cookie: Option<HeaderValue>) -> Response {
    if let Some(cookie) = cookie {
        response.headers_mut().insert(header::SET_COOKIE, cookie);
    }
    response
}

impl<'a> Cookie<'a> {
    pub fn new(location: &'a str, headers: &'a HeaderMap) -> Self {
        Self { location, headers }
    }

    /// The session that a request with none is a refresh of.
    pub fn session(&self) -> Option<&'a str> {
        Some(self.held()?.session)
    }

    /// The `Set-Cookie` of a redirect to that session.
    pub fn on_redirect(&self, session: &str) -> Option<HeaderValue> {
        if self.is_from_browser() { None } else { self.set(&format!("0.{session}"), SECONDS) }
    }

    /// The `Set-Cookie` of that session's MPD. A second MPD with no redirect between shows that
    /// the player follows `Location`.
    pub fn on_manifest(&self, session: &str, is_live: bool) -> Option<HeaderValue> {
        let held = self.held()?;
        if held.session != session {
            None
        } else if is_live && !held.is_served {
            self.set(&format!("1.{session}"), SECONDS)
        } else {
            self.removal()
        }
    }

    /// A session that cannot go on must not catch the player's next try.
    pub fn problem(&self, error: SessionError) -> Problem {
        match self.removal() {
            Some(removal) if matches!(error, SessionError::Restarted) && self.held().is_some() => {
                Problem::from(error).with(header::SET_COOKIE, removal)
            }
            _ => error.into(),
        }
    }

    fn removal(&self) -> Option<HeaderValue> {
        self.set("", 0)
    }

    /// With no `Path`, it goes to the folder of the URL as the player sees it (RFC 6265, 5.1.4).
    fn set(&self, value: &str, seconds: u32) -> Option<HeaderValue> {
        format!("{}={value}; Max-Age={seconds}; HttpOnly", self.name()).try_into().ok()
    }

    fn name(&self) -> String {
        let parts = self.location.split(['?', '&']).filter(|part| !part.starts_with("session="));
        PREFIX.to_owned() + &digest::hex(parts.collect::<Vec<_>>().join("&").as_bytes(), 16)
    }

    fn held(&self) -> Option<Held<'a>> {
        let lines = self.headers.get_all(header::COOKIE).into_iter().filter_map(|line| line.to_str().ok());
        let pairs = lines.flat_map(|line| line.split(';')).filter_map(|pair| pair.trim().split_once('='));
        let mut ours = pairs.filter(|(name, _)| name.starts_with(PREFIX)).peekable();
        ours.peek()?;
        let wanted = self.name();
        let (state, session) = ours.find(|(name, _)| *name == wanted)?.1.split_once('.')?;
        (session::is_valid_id(session) && !self.is_from_browser())
            .then_some(Held { session, is_served: state == "1" })
    }

    /// A browser's players all follow `Location`, and two of them may start at the same moment.
    fn is_from_browser(&self) -> bool {
        let agent = self.headers.get(header::USER_AGENT);
        self.headers.contains_key(header::ORIGIN)
            || self.headers.contains_key("sec-fetch-site")
            || agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
    }
}
