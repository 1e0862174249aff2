//! JSON bodies, in and out.

use axum::extract::{FromRequest, Request};
use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::server::reply::{self, Problem};
use crate::server::request::read_json;

const MAX_BODY_BYTES: usize = 2 << 20;

/// Unlike axum's own, it takes any Content-Type, as `curl -d` needs, and refuses with a [`Problem`].
pub struct Json<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Json<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        read_json(request.into_body(), MAX_BODY_BYTES).await.map(Self)
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        reply::json(StatusCode::OK, &self.0).into_response()
    }
}
