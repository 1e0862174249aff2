//! What both ports read from a request.

use std::time::Duration;

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::StatusCode;
use hyper::body::Body;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::reply::Problem;

pub(super) const MAX_URL_BYTES: usize = 8192;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// hyper's body, or one that a test has made.
pub(super) trait RequestBody: Body<Error: std::error::Error + Send + Sync + 'static> {}

impl<B: Body<Error: std::error::Error + Send + Sync + 'static>> RequestBody for B {}

/// Reads a JSON body, whatever its Content-Type. An empty one is `{}`.
pub(super) async fn read_json<T, B>(body: B, limit: usize) -> Result<T, Problem>
where
    T: DeserializeOwned,
    B: RequestBody,
{
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is larger than the limit of {limit} bytes"),
        )
    };
    let bytes = match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await {
        Ok(Ok(collected)) => collected.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => return Err(too_large()),
        Ok(Err(_)) => return Err(Problem::bad_request("the body was cut off")),
        Err(_) => return Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")),
    };
    let text = crate::format::xml::decode(&bytes);
    let value = serde_json::from_str(if text.trim().is_empty() { "{}" } else { &text });
    let value: Value =
        value.map_err(|error| Problem::bad_request(format!("the body is not JSON: {error}")))?;
    if !value.is_object() {
        return Err(Problem::bad_request("the body is not a JSON object"));
    }
    serde_path_to_error::deserialize(value).map_err(|error| match error.path().to_string().as_str() {
        "." => Problem::bad_request(error.inner()),
        field => Problem::bad_request(format!("{field}: {}", error.inner())),
    })
}

/// A parameter's value as text. Objects, lists and null have none.
pub(super) fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}
