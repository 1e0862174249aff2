//! Why a refresh gave no new MPD.

use hyper::StatusCode;

use crate::platform::fetch::{Cause, FetchError};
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

    /// The origin wants a credential that the request lacked. Another origin must not let it in.
    pub(super) fn is_denial(&self) -> bool {
        matches!(self.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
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
