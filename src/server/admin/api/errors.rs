//! The API's errors: how one leaves a handler, and how the OpenAPI document lists them.

use std::collections::BTreeMap;

use axum::Extension;
use axum::response::IntoResponse;
use utoipa::openapi::{Content, Ref, RefOr, Response, ResponseBuilder};
use utoipa::{IntoResponses, ToSchema};

use crate::server::reply::{PROBLEM_JSON, Problem, ProblemBody};

/// The body needs the request's id, so the problem travels whole, and `Api::call` takes it out again.
impl IntoResponse for Problem {
    fn into_response(self) -> axum::response::Response {
        (self.status, Extension(self)).into_response()
    }
}

/// Defines a type for each group of errors, which an operation names among its `responses`.
macro_rules! error_groups {
    ($($group:ident { $($status:literal $name:ident $description:literal;)+ })+) => {
        $(
            pub enum $group {}

            impl IntoResponses for $group {
                fn responses() -> BTreeMap<String, RefOr<Response>> {
                    [$(($status.to_string(), Ref::from_response_name(stringify!($name)).into())),+].into()
                }
            }
        )+

        /// The responses that the groups refer to, by name.
        pub fn components() -> Vec<(String, RefOr<Response>)> {
            vec![$($((stringify!($name).to_owned(), problem_response($description).into())),+),+]
        }
    };
}

error_groups! {
    AuthErrors {
        401 Unauthorized "The token is missing or wrong.";
        403 Forbidden "The token can only read, the call is from another site's page, or no token is set and the host is not localhost.";
    }
    BodyErrors {
        408 RequestTimeout "The body did not arrive within 10 s.";
        413 TooLarge "The body is larger than 2 MiB.";
    }
    OriginErrors {
        410 Gone "The origin says that the stream is gone.";
        502 OriginFailed "The origin failed, or refused the proxy.";
        504 OriginTimeout "The origin did not answer in time.";
    }
    BadRequest { 400 BadRequest "The call is malformed. `detail` names the field."; }
    NotFound { 404 NotFound "There is no such channel, stream, break, session or creative."; }
    Conflict { 409 Conflict "The call comes too late, or the channel's mode forbids it."; }
    Unusable { 422 Unusable "The creative cannot play. `detail` has the reason."; }
    StoreUnavailable { 503 StoreUnavailable "The store could not be reached. Repeat the call."; }
    Full { 507 Full "The channel holds 32 MiB of scheduled breaks and decisions, or too many creatives have orders."; }
}

fn problem_response(description: &str) -> Response {
    let content = Content::new(Some(Ref::from_schema_name(ProblemBody::name())));
    ResponseBuilder::new().description(description).content(PROBLEM_JSON, content).build()
}
