//! Asking the origin for an MPD.

use bytes::Bytes;
use hyper::StatusCode;
use percent_encoding::percent_decode_str;
use tokio::time::Instant;
use url::Url;

use super::Stream;
use crate::channel::Settings;
use crate::platform::fetch::{Cause, FetchError, Request, Validators};
use crate::splice::live::Regression;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum OriginError {
    #[error("the origin failed: {0}")]
    Fetch(#[from] FetchError),
    #[error("the origin's MPD cannot be used: {0}")]
    Invalid(String),
    #[error(transparent)]
    WentBack(#[from] Regression),
    #[error("the refresh of the origin's MPD was interrupted")]
    Interrupted,
}

impl OriginError {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Fetch(FetchError { cause: Cause::Timeout, .. }) => StatusCode::GATEWAY_TIMEOUT,
            Self::Fetch(FetchError { cause: Cause::Status { status, .. }, .. })
                if matches!(status.as_u16(), 401 | 403 | 404 | 410) =>
            {
                *status
            }
            _ => StatusCode::BAD_GATEWAY,
        }
    }

    /// The origin has answered, and its answer is no: an old MPD must not overrule it.
    pub(super) fn is_passed_on(&self) -> bool {
        self.status().is_client_error()
    }

    pub(super) fn outcome(&self) -> &'static str {
        match self {
            Self::Fetch(_) if self.is_passed_on() => "refused",
            Self::Fetch(FetchError { cause: Cause::Timeout, .. }) => "timeout",
            Self::Fetch(_) | Self::Interrupted => "error",
            Self::Invalid(_) => "invalid",
            Self::WentBack(_) => "went_back",
        }
    }
}

/// Refuses a path that could leave the channel's origin prefix, however the origin decodes it.
pub fn check_path(path: &str) -> Result<(), &'static str> {
    let mut decoded = std::borrow::Cow::Borrowed(path);
    for _ in 0..3 {
        if decoded.contains('%') {
            decoded = percent_decode_str(&decoded).decode_utf8_lossy().into_owned().into();
        }
    }
    let climbs = |segment: &str| {
        segment.starts_with('.')
            && matches!(segment.split(';').next().unwrap_or_default().trim_end(), "." | "..")
    };
    if path.is_empty() {
        Err("the path names no MPD")
    } else if path.contains('#')
        || decoded.starts_with('/')
        || decoded.bytes().any(|b| b == b'\\' || b.is_ascii_control())
    {
        Err("the path has a character that no MPD's path has")
    } else if decoded.split('/').any(climbs) {
        Err("the path leaves the channel's origin")
    } else {
        Ok(())
    }
}

/// An MPD as the origin sent it.
#[derive(Clone, PartialEq)]
pub(super) struct Copy {
    /// After redirects.
    pub url: Url,
    pub body: Bytes,
}

/// The last answer, from which the next request starts.
#[derive(Clone)]
pub(super) struct Answered {
    pub copy: Copy,
    asked: Url,
    validators: Validators,
}

impl Stream {
    fn origin_url(&self, settings: &Settings) -> Url {
        let mut url = settings.rules.origin.url.0.clone();
        url.set_path(&format!("{}/{}", url.path().trim_end_matches('/'), self.path()));
        let queries = [url.query(), self.target.split_once('?').map(|(_, query)| query)];
        let query =
            queries.into_iter().flatten().filter(|query| !query.is_empty()).collect::<Vec<_>>().join("&");
        url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
        url
    }

    /// A live stream stays with a redirect's target while that works, as a player does, so that
    /// its BaseURLs do not change between refreshes.
    pub(super) async fn fetch(
        &self,
        settings: &Settings,
        last: Option<Answered>,
        live: bool,
    ) -> Result<Answered, OriginError> {
        let (asked, origin) = (self.origin_url(settings), &settings.rules.origin);
        let deadline = Instant::now() + origin.timeout.std();
        let last = last.filter(|last| last.asked == asked);
        let get = async |url: &Url, last: Option<&Answered>| -> Result<Answered, FetchError> {
            let validators = last.map(|last| last.validators.clone()).unwrap_or_default();
            let request = Request {
                validators,
                ..Request::new(url.clone(), &settings.guard, origin.max_bytes, deadline)
            };
            let response = self.channel.services.client.get(request).await?;
            Ok(match last.filter(|_| response.is_not_modified()) {
                Some(last) => {
                    Answered { copy: Copy { url: response.url, ..last.copy.clone() }, ..last.clone() }
                }
                None => Answered {
                    copy: Copy { url: response.url, body: response.body },
                    asked: asked.clone(),
                    validators: response.validators,
                },
            })
        };
        let redirected = |last: &&Answered| {
            live && last.copy.url[url::Position::BeforeHost..] != asked[url::Position::BeforeHost..]
        };
        match last.as_ref().filter(redirected) {
            Some(last) => match get(&last.copy.url, Some(last)).await {
                Err(error) if error.cause != Cause::Timeout => Ok(get(&asked, None).await?),
                result => Ok(result?),
            },
            None => Ok(get(&asked, last.as_ref()).await?),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::check_path;

    #[test]
    fn a_path_cannot_leave_the_origin() {
        for path in [
            "",
            "../a",
            "a/../../b",
            "a/%2e%2E/b",
            "a/%252e%252e/b",
            "a%2f..%2fb",
            "..;/a",
            "/a",
            "a\\b",
            "a%00",
            "a#b",
        ] {
            assert!(check_path(path).is_err(), "{path}");
        }
        for path in ["a.mpd", "a b/..c/d..mpd", "show.ism/.mpd", "Manifest(format=mpd-time-csf)", "a%20b.mpd"]
        {
            assert_eq!(check_path(path), Ok(()), "{path}");
        }
    }
}
