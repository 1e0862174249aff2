//! The player port.

mod address;
mod choice;
mod cookie;
mod copy;
mod cors;
mod facts;
mod forwarded;
mod gate;
mod guided;
mod hls;
mod hls_route;
mod manifest;
mod patch;
mod segment;
mod start;
mod text;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use http_body_util::{Either, Full};
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode, Version};
use tokio::time::Instant;

use super::peer::Peer;
use super::probes;
use super::reply::{self, Problem, Response};
use super::request::{MAX_URL_BYTES, RequestBody, read_json};
use crate::channel::Channel;
use crate::render::{PodPath, Route};
use crate::session::Refusal;
use gate::{Gate, shed};
use manifest::Wanted;

const MAX_TRACKING_BODY_BYTES: usize = 16 << 10;

pub(super) async fn handle<B: RequestBody>(peer: &Peer, request: Request<B>) -> Response {
    let (began, proxy) = (Instant::now(), &peer.proxy);
    let (request, body) = request.into_parts();
    let parsed = Route::parse(request.uri.path());
    if parsed.is_none()
        && let Some(answer) = probe(peer, &request)
    {
        return closing_if_unwanted(peer, &request, reply::finish(&request, "probe", "", answer));
    }
    let channel = parsed.and_then(Route::channel).and_then(|name| proxy.channel(name));
    let mut result = match parsed {
        _ if peer.over_cap => Err(shed(peer, Refusal::Connections)),
        _ if request.uri.path_and_query().is_some_and(|url| url.as_str().len() > MAX_URL_BYTES) => Err(
            Problem::new(StatusCode::URI_TOO_LONG, format!("the URL is longer than {MAX_URL_BYTES} bytes")),
        ),
        _ if request.method == Method::OPTIONS => Ok(cors::preflight(&request)),
        None => Err(Problem::not_found(
            "there is no such route; an MPD is at /v1/dash/{channel}/{path}, and HLS at /v1/hls/",
        )),
        Some(route) => dispatch(peer, route, channel.as_ref(), &request, body, began).await,
    };
    let mut route = parsed.map_or("other", Route::name);
    if matches!(parsed, Some(Route::Patch { .. })) && result.is_err() {
        route = "patch_refused";
        result = result.or_else(patch::mismatch);
    }
    let name = channel.as_ref().map_or("", |channel| &channel.name);
    let mut response = reply::finish(&request, route, name, result);
    match channel.as_ref().filter(|_| response.status() == StatusCode::OK) {
        Some(channel) if route == "manifest" => channel.metrics.manifest_served(began.elapsed()),
        Some(channel) if route == "patch" => channel.metrics.patch_served(began.elapsed()),
        _ => proxy.services.metrics.request(name, route, response.status().as_str(), began.elapsed()),
    }
    let headers = response.headers_mut();
    if route == "creative" {
        // Channels share creatives, and a CDN gives its copy to every page, whoever asked first.
        cors::expose_all(headers);
        cors::allow(&request, proxy.channels.load().values().map(Arc::as_ref), headers);
    } else {
        cors::allow(&request, channel.as_deref(), headers);
    }
    closing_if_unwanted(peer, &request, response)
}

/// Load balancers ask for `/` unless they are told otherwise.
fn probe(peer: &Peer, request: &Parts) -> Option<Result<Response, Problem>> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return None;
    }
    match request.uri.path() {
        "/healthz" => Some(probes::liveness()),
        "/" | "/readyz" => Some(probes::readiness(&peer.proxy)),
        _ => None,
    }
}

fn closing_if_unwanted(peer: &Peer, request: &Parts, mut response: Response) -> Response {
    if (peer.over_cap || !peer.proxy.ready.load(Ordering::Relaxed)) && request.version < Version::HTTP_2 {
        response.headers_mut().insert(header::CONNECTION, const { HeaderValue::from_static("close") });
    }
    response
}

async fn dispatch<B: RequestBody>(
    peer: &Peer,
    route: Route<'_>,
    channel: Option<&Arc<Channel>>,
    request: &Parts,
    body: B,
    began: Instant,
) -> Result<Response, Problem> {
    match route {
        Route::Session { .. } if matches!(request.method, Method::GET | Method::POST) => {}
        Route::Session { .. } => return Err(Problem::method("GET, POST, OPTIONS")),
        _ if matches!(request.method, Method::GET | Method::HEAD) => {}
        Route::Tracking { .. } if request.method == Method::POST => {}
        Route::Tracking { .. } => return Err(Problem::method("GET, HEAD, POST, OPTIONS")),
        _ => return Err(Problem::method("GET, HEAD, OPTIONS")),
    }
    let gate = channel.map(|channel| Gate::new(peer, channel, request));
    // All but the manifest and its patch are boxed, which keeps the future of the commonest requests small.
    match (route, &gate) {
        (Route::Manifest { path, .. }, Some(gate)) => {
            manifest::manifest(gate, path, Wanted::Mpd, began).await
        }
        (Route::Hls { path, .. }, Some(gate)) => Box::pin(hls_route::handle(gate, path, began)).await,
        (Route::Patch { path, .. }, Some(gate)) => patch::handle(gate, path, began).await,
        (Route::Pod { path, .. }, Some(gate)) => {
            let pod = PodPath::parse(path).ok_or_else(|| Problem::not_found("there is no such pod"))?;
            Box::pin(manifest::manifest(gate, pod.manifest, Wanted::Pod(pod.break_id), began)).await
        }
        (Route::Session { path, .. }, Some(gate)) => Box::pin(start::handle(gate, path, body)).await,
        (Route::Tracking { session, .. }, Some(gate)) => Box::pin(tracking(gate, session, body)).await,
        (Route::Segment { path, .. }, Some(gate)) => Box::pin(segment::handle(gate, path)).await,
        (Route::Text { path, .. }, Some(gate)) => Box::pin(text::handle(gate, path, began)).await,
        (Route::Creative { path }, _) => Box::pin(creative(peer, path, request)).await,
        (_, None) => Err(Problem::no_channel(route.channel().unwrap_or_default())),
    }
}

/// MediaTailor's apps page through the list by POST, with a `NextToken`. Here one page has all of it.
async fn tracking<B: RequestBody>(gate: &Gate<'_>, session: &str, body: B) -> Result<Response, Problem> {
    if gate.request.method == Method::POST {
        read_json::<serde::de::IgnoredAny, B>(body, MAX_TRACKING_BODY_BYTES).await?;
    }
    manifest::tracking(gate, session).await
}

async fn creative(peer: &Peer, path: &str, request: &Parts) -> Result<Response, Problem> {
    let conditioner = peer
        .proxy
        .services
        .creatives
        .conditioner
        .as_ref()
        .ok_or_else(|| Problem::not_found("conditioning is off"))?;
    let response = conditioner.serve(path, &request.headers, request.method == Method::HEAD).await;
    Ok(response.map(|body| Either::Left(Full::new(body))))
}

#[cfg(test)]
mod tests;
