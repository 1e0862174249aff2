//! The admin port: probes, metrics, the console, and the gate in front of the API.

mod api;
mod console;
mod streams;

use std::sync::atomic::Ordering;

use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode, header};
use ring::digest::{SHA256, digest};

use self::streams::WATCHED;
use super::peer::Peer;
use super::proxy::Proxy;
use super::reply::{self, Problem, Response};

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) async fn handle(peer: &Peer, request: Request<Incoming>) -> Response {
    let proxy = &peer.proxy;
    let (request, body) = request.into_parts();
    let result = match request.uri.path() {
        "/api/v1/openapi.json" if request.method == Method::GET => {
            Ok(reply::whole(StatusCode::OK, "application/json", api::OPENAPI))
        }
        path if path.starts_with("/api/") => match authorize(proxy, &request) {
            Ok(()) => api::handle(proxy, &request, body).await,
            Err(problem) => Err(problem),
        },
        _ if !matches!(request.method, Method::GET | Method::HEAD) => Err(Problem::method("GET, HEAD")),
        "/healthz" => Ok(reply::whole(StatusCode::OK, TEXT, "ok\n")),
        // Neither the store nor an origin counts: taking every replica out would help no viewer.
        "/readyz" if proxy.ready.load(Ordering::Relaxed) => Ok(reply::whole(StatusCode::OK, TEXT, "ready\n")),
        "/readyz" => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the replica is stopping")),
        "/metrics" => Ok(reply::whole(
            StatusCode::OK,
            "application/openmetrics-text; version=1.0.0; charset=utf-8",
            metrics(proxy),
        )),
        path => console::file(path).ok_or_else(|| Problem::not_found("there is no such route")),
    };
    reply::finish(&request, "admin", "", result)
}

fn metrics(proxy: &Proxy) -> String {
    let services = &proxy.services;
    services.metrics.store_up.set(services.store.is_up().into());
    for channel in proxy.channels.load().values() {
        let watched = proxy
            .streams
            .held(channel)
            .map(|stream| stream.health())
            .filter(|health| health.idle < WATCHED && health.is_live());
        channel
            .metrics
            .origin_age
            .set(watched.map(|health| health.age).max().unwrap_or_default().as_secs_f64());
    }
    services.metrics.encode()
}

fn authorize(proxy: &Proxy, request: &Parts) -> Result<(), Problem> {
    let text = |name| request.headers.get(name).and_then(|value| value.to_str().ok());
    let Some(token) = &proxy.config.admin_token else {
        // With no token the port is on loopback, where a page in the operator's browser can still reach it.
        let host = text(header::HOST)
            .or(request.uri.authority().map(|authority| authority.as_str()))
            .unwrap_or("localhost");
        let local = url::Url::parse(&format!("http://{host}"))
            .is_ok_and(|url| url.domain().is_none_or(|name| name == "localhost"));
        let own_page = text(header::ORIGIN).is_none_or(|origin| origin.strip_prefix("http://") == Some(host));
        let refusal = || {
            Problem::new(
                StatusCode::FORBIDDEN,
                "with no DASHSPLICE_ADMIN_TOKEN set, the API answers only to localhost and its own console",
            )
        };
        return (local && own_page).then_some(()).ok_or_else(refusal);
    };
    let given = text(header::AUTHORIZATION)
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    // Digests are compared, so that the time taken says nothing of the token.
    let hash = |text: &str| digest(&SHA256, text.as_bytes());
    match given {
        Some((_, given)) if hash(given.trim()).as_ref() == hash(token).as_ref() => Ok(()),
        _ => Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "the API needs Authorization: Bearer and the admin token",
        )
        .with(header::WWW_AUTHENTICATE, "Bearer")),
    }
}
