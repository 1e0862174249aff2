//! Why a refresh gave no new MPD, or a request reached no stream.

use hyper::StatusCode;

use crate::channel::Settings;
use crate::platform::fetch::{Cause, FetchError};
use crate::splice::live::Regression;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum OriginError {
    #[error("the origin failed: {0}")]
    Fetch(#[from] FetchError),
    /// Not the viewer's fault, so it is treated as any other failure of the origin.
    #[error("the origin refused the proxy's own credential: {0}")]
    Credential(FetchError),
    #[error("the origin refused the token")]
    TokenRefused(StatusCode),
    #[error("the origin's MPD cannot be used: {0}")]
    Invalid(String),
    #[error(transparent)]
    WentBack(#[from] Regression),
    #[error("the refresh of the origin's MPD was interrupted")]
    Interrupted,
}

#[derive(Debug, thiserror::Error)]
pub enum NotAdmitted {
    #[error(transparent)]
    Origin(#[from] OriginError),
    #[error("too many new paths, tokens or queries are failing at the origin, or waiting for it")]
    Checks,
    #[error("too many new queries are being asked for, each a stream of its own; see origin.query")]
    Variants,
}

impl OriginError {
    /// A failure of the fetch that all viewers share.
    pub(super) fn of_shared_fetch(self, settings: &Settings) -> Self {
        let is_own = self.is_denial() && settings.rules.viewer.has_own_credential();
        match self {
            Self::Fetch(error) if is_own => Self::Credential(error),
            other => other,
        }
    }

    /// The cause, with nothing that says where the origin is.
    pub fn without_address(&self) -> String {
        let error = match self {
            Self::Fetch(error) => error,
            Self::Credential(_) => return "the origin refused the proxy's own credential".into(),
            _ => {
                let text = self.to_string();
                let words = text.split(' ').map(|word| if word.contains("://") { "(a URL)" } else { word });
                return words.collect::<Vec<_>>().join(" ");
            }
        };
        // The words of a resolver or of TLS can name the host.
        match &error.cause {
            Cause::Unreachable(why) if why.contains("certificate") => {
                "the origin failed: its certificate is not trusted".into()
            }
            Cause::Unreachable(_) => "the origin failed: cannot connect".into(),
            Cause::CutOff(_) => "the origin failed: the answer was cut off or corrupt".into(),
            cause => format!("the origin failed: {cause}"),
        }
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Self::Fetch(FetchError { cause: Cause::Timeout, .. }) => StatusCode::GATEWAY_TIMEOUT,
            Self::Fetch(FetchError { cause: Cause::Status { status, .. }, .. })
                if matches!(status.as_u16(), 401 | 403 | 404 | 410) =>
            {
                *status
            }
            Self::TokenRefused(status) => *status,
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
            Self::TokenRefused(_) => "refused",
            Self::Fetch(_) | Self::Credential(_) | Self::Interrupted => "error",
            Self::Invalid(_) => "invalid",
            Self::WentBack(_) => "went_back",
        }
    }
}
