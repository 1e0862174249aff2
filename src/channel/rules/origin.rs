//! `[origin]` in a channel file.

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::values::{Headers, HttpUrl, Span};
use crate::format::mpd;
use crate::platform::fetch::Credential;

/// Where the content's MPDs come from.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Origin {
    /// Players ask for paths below this.
    pub url: HttpUrl,
    /// The same channel from other packagers, for when the origin fails or stands still.
    #[serde(default)]
    pub backups: Vec<HttpUrl>,
    /// Sent with the proxy's own requests to the hosts of `url` and `backups`, and to no other.
    #[serde(default)]
    pub headers: Headers,
    /// If set, the only parameters of a viewer's query that go to the origin.
    pub query: Option<Vec<String>>,
    /// What players get in place of `url` or a backup.
    pub public_url: Option<HttpUrl>,
    /// How long one fetch of an MPD may take. Default 3s.
    #[serde(default = "Span::secs::<3>")]
    pub timeout: Span,
    /// How long the last good MPD is served while the origin fails. Default 30s.
    #[serde(default = "Span::secs::<30>")]
    pub stale_for: Span,
    /// The largest MPD, in bytes after decompression. Default 16 MiB.
    #[serde(default = "default_max_bytes")]
    pub max_bytes: u64,
    /// Add the query that the origin was asked with to the content's segment URLs.
    #[serde(default)]
    pub segment_query: bool,
}

impl Origin {
    /// `url`, then the backups.
    pub fn urls(&self) -> impl Iterator<Item = &Url> {
        [&self.url].into_iter().chain(&self.backups).map(|url| &url.0)
    }

    pub fn credential(&self) -> Credential {
        Credential::new(self.urls(), self.headers.0.clone())
    }
}

fn default_max_bytes() -> u64 {
    mpd::MAX_BYTES as u64
}
