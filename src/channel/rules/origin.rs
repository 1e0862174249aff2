//! `[origin]` in a channel file.

use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use url::Url;

use super::values::{Headers, HttpUrl, SigV4, Span};
use crate::format::mpd;
use crate::platform::fetch::{AwsScope, Credential, Guard};

/// Where the content's MPDs come from.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, remote = "Self")]
#[schemars(!remote)]
pub struct Origin {
    /// Players ask for paths below this.
    pub url: HttpUrl,
    /// The same channel from other packagers, for when the origin fails or stands still.
    #[serde(default)]
    pub backups: Vec<HttpUrl>,
    /// Sent with the proxy's own requests to the hosts of `url` and `backups`, and to no other.
    #[serde(default)]
    pub headers: Headers,
    /// Sign those requests for S3 or MediaPackage v2, with the environment's AWS credentials.
    #[serde(default)]
    pub sigv4: SigV4,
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

    /// `guard`, with the proxy's own credential for each of `urls`.
    pub fn add_credentials(&self, guard: Guard) -> Guard {
        let credential = |url| Credential::of_prefix(url, self.headers.0.clone(), self.aws_scope(url));
        self.urls().map(credential).fold(guard.for_origin(), Guard::with)
    }

    fn aws_scope(&self, url: &Url) -> Option<AwsScope> {
        let SigV4::On { otherwise } = &self.sigv4 else { return None };
        url.host_str().and_then(AwsScope::of_host).or_else(|| otherwise.clone())
    }
}

impl<'de> Deserialize<'de> for Origin {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // This is the derived function, which `remote` leaves outside the trait.
        let origin = Self::deserialize(deserializer)?;
        if origin.sigv4 != SigV4::Off && origin.urls().all(|url| origin.aws_scope(url).is_none()) {
            return Err(D::Error::custom(
                "sigv4: the host does not name an AWS region and service, so give them, as in \"us-east-1/s3\"",
            ));
        }
        Ok(origin)
    }
}

fn default_max_bytes() -> u64 {
    mpd::MAX_BYTES as u64
}
