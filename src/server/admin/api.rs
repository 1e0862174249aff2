//! `/api/v1`: what ad-decision servers and the console call.
//!
//! A handler's `#[utoipa::path]` gives both its route and its entry in the OpenAPI document. The doc
//! comments of handlers, and of the types that they take and return, are published there.

mod actions;
mod breaks;
mod channels;
mod creatives;
mod decisions;
mod errors;
mod events;
mod extract;
mod json;
mod locate;
mod seen;
mod sessions;
mod start;

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::body::Body;
use hyper::{Request, header};
use tower_service::Service;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{OpenApi, PathItem};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouter};
use utoipa_axum::routes;

use self::json::Json;
use crate::server::proxy::Proxy;
use crate::server::reply::{Problem, ProblemBody};

const PREFIX: &str = "/api/v1";
/// The one route that needs no token.
pub(super) const DOCUMENT_PATH: &str = "/api/v1/openapi.json";

#[derive(Clone)]
pub(super) struct Api(Router);

impl Api {
    pub fn new(proxy: Arc<Proxy>) -> Self {
        let no_route =
            || async { Problem::not_found("there is no such route; /api/v1/openapi.json lists them") };
        Self(Router::new().nest(PREFIX, operations().into()).fallback(no_route).with_state(proxy))
    }

    pub async fn call(&self, request: Request<Body>) -> Result<axum::response::Response, Problem> {
        let Ok(mut response) = self.0.clone().call(request).await;
        if let Some(problem) = response.extensions_mut().remove::<Problem>() {
            return Err(problem);
        }
        // Left to hyper, which knows that a 204 must have none (RFC 9110, 8.6).
        response.headers_mut().remove(header::CONTENT_LENGTH);
        Ok(response)
    }
}

fn operations() -> OpenApiRouter<Arc<Proxy>> {
    let resources = [
        routes!(document),
        routes!(channels::list),
        routes!(events::follow),
        routes!(breaks::list, breaks::schedule),
        routes!(breaks::show, breaks::cancel),
        routes!(decisions::push),
        routes!(sessions::list),
        routes!(sessions::explain),
        routes!(creatives::list, creatives::prepare),
        routes!(seen::list),
        routes!(seen::block, seen::unblock),
        routes!(seen::remake),
    ];
    resources.into_iter().fold(OpenApiRouter::with_openapi(preamble()), add_resource)
}

/// Routes one path's operations, and refuses every other method there.
fn add_resource(
    mut router: OpenApiRouter<Arc<Proxy>>,
    resource: UtoipaMethodRouter<Arc<Proxy>>,
) -> OpenApiRouter<Arc<Proxy>> {
    let (schemas, paths, mut methods) = resource;
    if let Some((path, item)) = paths.paths.first_key_value() {
        let refusal = Problem::method(&allowed_methods(item));
        let refuse = move || async move { refusal };
        // axum would otherwise answer HEAD with the GET handler.
        methods = methods.head(refuse.clone()).fallback(refuse);
        // axum matches no empty parameter at the end of a path. The handler says best what is missing.
        if let Some((parent, last)) = path.rsplit_once('/')
            && last.starts_with('{')
        {
            router = router.route(&format!("{parent}/"), methods.clone());
        }
    }
    router.routes((schemas, paths, methods))
}

/// The value of `Allow`.
fn allowed_methods(item: &PathItem) -> String {
    let mut names = Vec::new();
    for (name, operation) in [
        ("GET", &item.get),
        ("POST", &item.post),
        ("PUT", &item.put),
        ("PATCH", &item.patch),
        ("DELETE", &item.delete),
    ] {
        if operation.is_some() {
            names.push(name);
        }
    }
    names.join(", ")
}

/// The part of the document that belongs to no one operation.
fn preamble() -> OpenApi {
    #[derive(utoipa::OpenApi)]
    #[openapi(
        info(
            title = "dashsplice API",
            version = "1",
            description = "What ad-decision servers and the console call, on the admin port. Every call can be repeated safely. \
                           Lengths are in seconds. Answers may gain fields.",
            license(name = "MIT OR Apache-2.0", identifier = "MIT OR Apache-2.0"),
        ),
        servers((url = "/api/v1")),
        security(("token" = [])),
        components(schemas(ProblemBody)),
    )]
    struct Preamble;

    let mut token = Http::new(HttpAuthScheme::Bearer);
    token.description =
        Some("DASHSPLICE_ADMIN_TOKEN, or for a GET DASHSPLICE_READ_TOKEN. With none set, the API answers only to localhost.".into());
    let mut document = <Preamble as utoipa::OpenApi>::openapi();
    let components = document.components.get_or_insert_default();
    components.add_security_scheme("token", SecurityScheme::Http(token));
    components.responses.extend(errors::components());
    document
}

/// This document
#[utoipa::path(
    get,
    path = "/openapi.json",
    operation_id = "getOpenApi",
    security(),
    responses((status = 200, description = "The document.", body = std::collections::BTreeMap<String, serde_json::Value>)),
)]
async fn document() -> Json<&'static OpenApi> {
    static DOCUMENT: LazyLock<OpenApi> = LazyLock::new(|| operations().into_openapi());
    Json(&DOCUMENT)
}
