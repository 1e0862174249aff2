//! What the proxy proves itself with, and the servers that may see it.

use hyper::HeaderMap;
use url::{Origin, Url};

/// Added to each hop that goes to one of its servers, and to no other.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credential {
    /// Each a scheme, host and port.
    servers: Vec<Origin>,
    headers: HeaderMap,
}

impl Credential {
    /// For the servers of `urls`, whatever the path.
    pub fn new<'a>(urls: impl IntoIterator<Item = &'a Url>, headers: HeaderMap) -> Self {
        Self { servers: urls.into_iter().map(Url::origin).collect(), headers }
    }

    pub(super) fn is_for(&self, url: &Url) -> bool {
        self.servers.contains(&url.origin())
    }

    pub(super) fn add_to(&self, headers: &mut HeaderMap) {
        headers.extend(self.headers.clone());
    }
}
