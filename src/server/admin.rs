//! The admin port: probes, metrics, the console and the API.

mod api;
mod auth;
mod console;
mod streams;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::body::Body;
use http_body_util::{Either, Full};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode};

use self::api::Api;
use super::health::WATCHED;
use super::probes;
use super::proxy::Proxy;
use super::reply::{self, Problem, Response};
use crate::platform::{log, task};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone)]
pub struct Admin {
    proxy: Arc<Proxy>,
    api: Api,
}

impl Admin {
    pub fn new(proxy: Arc<Proxy>) -> Self {
        Self { api: Api::new(proxy.clone()), proxy }
    }

    pub async fn handle(self, request: Request<Body>) -> Response {
        let (request, body) = request.into_parts();
        let result = if request.uri.path().starts_with("/api/") {
            self.call_api(&request, body).await
        } else {
            self.serve_page(&request).await
        };
        reply::finish(&request, "admin", "", result)
    }

    async fn call_api(&self, request: &Parts, body: Body) -> Result<Response, Problem> {
        let is_public = request.method == Method::GET && request.uri.path() == api::DOCUMENT_PATH;
        let mut call = Request::from_parts(request.clone(), body);
        if !is_public {
            call.extensions_mut().insert(auth::authorize(&self.proxy.config, request)?);
        }
        let response = self.api.call(call).await?;
        Ok(response.map(Either::Right))
    }

    /// Probes, metrics, the console's files and conditioned creatives, which need no token.
    async fn serve_page(&self, request: &Parts) -> Result<Response, Problem> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return Err(Problem::method("GET, HEAD"));
        }
        // They are as public as on the player port, which the console may be unable to reach.
        if let Some(path) = request.uri.path().strip_prefix("/v1/creative/")
            && let Some(conditioner) = &self.proxy.services.creatives.conditioner
        {
            let response = conditioner.serve(path, &request.headers, request.method == Method::HEAD).await;
            return Ok(response.map(|body| Either::Left(Full::new(body))));
        }
        match request.uri.path() {
            "/healthz" => probes::liveness(),
            "/readyz" => probes::readiness(&self.proxy),
            "/metrics" => Ok(reply::whole(StatusCode::OK, OPEN_METRICS, metrics(&self.proxy))),
            path => console::file(path).ok_or_else(|| Problem::not_found("there is no such route")),
        }
    }
}

/// Sets the gauges that are measured only when scraped, and writes all the metrics.
fn metrics(proxy: &Proxy) -> String {
    let services = &proxy.services;
    services.metrics.store_up.set(services.store.is_up().into());
    services.metrics.journal_lost_lines.inner().store(services.journal.lost_lines(), Ordering::Relaxed);
    services.metrics.store_full.set(services.store.is_full().into());
    services.metrics.task_restarts.inner().store(task::restarts(), Ordering::Relaxed);
    services.metrics.set_log_dropped_lines("repeated", log::limited_lines());
    services.metrics.set_log_dropped_lines("unwritten", log::unwritten_lines());
    let mut held = proxy.streams.by_channel();
    for channel in proxy.channels.load().values() {
        let mut oldest = Duration::ZERO;
        let mut origin = 0;
        for stream in held.take(channel) {
            let health = stream.health();
            if health.idle >= WATCHED {
                continue;
            }
            if health.is_live() {
                oldest = oldest.max(health.age);
            }
            if let Some(view) = &health.view {
                origin = origin.max(view.origin);
            }
        }
        channel.metrics.origin_in_use.set(origin as i64);
        channel.metrics.origin_age.set(oldest.as_secs_f64());
    }
    services.metrics.encode()
}
