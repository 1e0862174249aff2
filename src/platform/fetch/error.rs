//! How a request fails, in words that are safe to log.

use std::error::Error;
use std::time::Duration;

use hyper::StatusCode;
use url::{Position, Url};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct FetchError {
    /// The URL of the hop that failed, [`redact`]ed.
    pub place: String,
    pub cause: Cause,
    /// Whether an earlier hop had already answered.
    pub redirected: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("no full answer came in time")]
    Timeout,
    /// The guard forbids the request, so it was not sent.
    #[error("{0}")]
    Refused(&'static str),
    /// Its [`Request::allowance`](super::Request::allowance) was spent, so it was not sent.
    #[error("too many requests have been made for the same answer")]
    AllowanceSpent,
    /// No connection was made, so the request was not sent.
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("the server answered {status}")]
    Status { status: StatusCode, retry_after: Option<Duration> },
    #[error("{0}")]
    Redirect(&'static str),
    #[error("the body is larger than the limit of {limit} bytes")]
    TooLarge { limit: u64 },
    /// The server may have acted on the request.
    #[error("the answer was cut off or corrupt: {0}")]
    CutOff(String),
    #[error("the body could not be saved: {0}")]
    Disk(String),
}

impl Cause {
    /// `is_unsent`: it came before any of the request had gone.
    pub(super) fn of(error: &(dyn Error + 'static), is_unsent: bool) -> Self {
        let mut root = error;
        while let Some(source) = root.source() {
            root = source;
        }
        match root.downcast_ref::<Self>() {
            Some(refusal) => refusal.clone(),
            None if is_unsent => Self::Unreachable(root.to_string()),
            None => Self::CutOff(root.to_string()),
        }
    }
}

/// A URL without the parts that carry tokens: credentials, query and fragment.
pub fn redact(url: &Url) -> String {
    if !url.has_host() {
        return format!("{}:", url.scheme());
    }
    // Ad servers also put their parameters in the path, after a semicolon.
    let place = url[Position::BeforeHost..Position::AfterPath].chars().take_while(|&c| c != ';');
    format!("{}://{}", url.scheme(), place.take(200).collect::<String>())
}
