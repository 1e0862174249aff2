//! `/api/v1`: what ad-decision servers and the console call.

mod breaks;
mod creatives;
mod decisions;
mod events;

use std::sync::Arc;

use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use serde_json::{Value, json};

use super::streams::{MAX_LISTED, WATCHED};
use crate::channel::Channel;
use crate::platform::fetch;
use crate::server::proxy::Proxy;
use crate::server::reply::{self, Problem, Response};
use crate::server::request::read_json;
use crate::session;

pub(super) const OPENAPI: &str = include_str!("api/openapi.json");
const MAX_BODY_BYTES: usize = 2 << 20;

pub(super) async fn handle(proxy: &Arc<Proxy>, request: &Parts, body: Incoming) -> Result<Response, Problem> {
    let path: Vec<&str> =
        request.uri.path().strip_prefix("/api/v1/").unwrap_or_default().split('/').collect();
    let channel = |name: &str| proxy.channel(name).ok_or_else(|| Problem::no_channel(name));
    let ok = |value: Value| Ok(reply::json(StatusCode::OK, &value));
    match (path.as_slice(), &request.method) {
        (["channels"], &Method::GET) => ok(channels(proxy)),
        (["events"], &Method::GET) => Ok(events::subscribe(
            proxy,
            parameter(request, "channel").map(|name| channel(&name)).transpose()?,
        )),
        (["creatives"], &Method::GET) => ok(creatives::list(proxy).await?),
        (["creatives"], &Method::POST) => {
            creatives::prepare(proxy, read_json(body, MAX_BODY_BYTES).await?).await
        }
        (["channels", name, "breaks"], &Method::GET) => {
            ok(breaks::list(proxy, &channel(name)?, parameter(request, "stream")).await?)
        }
        (["channels", name, "breaks"], &Method::POST) => {
            breaks::schedule(proxy, &channel(name)?, read_json(body, MAX_BODY_BYTES).await?).await
        }
        (["channels", name, "breaks", id], &Method::GET) => {
            ok(breaks::show(proxy, &channel(name)?, id).await?)
        }
        (["channels", name, "breaks", id], &Method::DELETE) => {
            breaks::cancel(proxy, &channel(name)?, id).await
        }
        (["channels", name, "breaks", id, "decision"], &Method::PUT) => {
            ok(decisions::push(proxy, &channel(name)?, id, read_json(body, MAX_BODY_BYTES).await?).await?)
        }
        (["channels", name, "sessions"], &Method::GET) => {
            let sessions = proxy.sessions.sample(&channel(name)?, MAX_LISTED);
            ok(
                json!({ "sessions": sessions.iter().map(|s| json!({ "id": s.id.as_str(), "started": s.profile.started })).collect::<Value>() }),
            )
        }
        (["channels", name, "sessions", id], &Method::GET) => {
            let found =
                if session::is_valid_id(id) { proxy.sessions.find(&channel(name)?, id).await } else { None };
            let found =
                found.ok_or_else(|| Problem::not_found("there is no such session, or it has expired"))?;
            ok(session::explain(&found, &proxy.streams).await)
        }
        (
            ["channels" | "events" | "openapi.json"]
            | ["channels", _, "sessions"]
            | ["channels", _, "sessions", _],
            _,
        ) => Err(Problem::method("GET")),
        (["creatives"] | ["channels", _, "breaks"], _) => Err(Problem::method("GET, POST")),
        (["channels", _, "breaks", _], _) => Err(Problem::method("GET, DELETE")),
        (["channels", _, "breaks", _, "decision"], _) => Err(Problem::method("PUT")),
        _ => Err(Problem::not_found("there is no such route; /api/v1/openapi.json lists them")),
    }
}

fn parameter(request: &Parts, name: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(request.uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

fn channels(proxy: &Proxy) -> Value {
    let describe = |channel: &Arc<Channel>| {
        let mut streams: Vec<_> =
            proxy.streams.held(channel).map(|stream| (stream.health(), stream)).collect();
        // A path that the origin never had is a viewer's slip, and no fault of the channel.
        streams.retain(|(health, _)| {
            health.view.is_some()
                || health.failure.as_ref().is_some_and(|error| error.status().is_server_error())
        });
        streams.sort_by(|a, b| (a.1.path(), a.0.idle).cmp(&(b.1.path(), b.0.idle)));
        streams.dedup_by(|a, b| a.1.title == b.1.title);
        let watched = || streams.iter().map(|(health, _)| health).filter(|health| health.idle < WATCHED);
        let health = match (watched().next(), watched().any(|health| health.failure.is_some())) {
            (None, _) => "idle",
            (_, true) => "failing",
            (_, false) => "ok",
        };
        let (settings, metrics) = (channel.settings.load(), &channel.metrics);
        let streams = streams.iter().take(MAX_LISTED).map(|(health, stream)| {
            let window = health.view.as_ref().and_then(|view| view.current()?.window);
            json!({
                "path": stream.path(),
                "live": health.is_live(),
                "window_start": window.map(|window| window.start.as_secs_f64()),
                "edge": window.map(|window| window.edge.as_secs_f64()),
                "age": health.is_live().then_some(health.age.as_secs_f64()),
                "error": health.failure.as_ref().map(ToString::to_string),
            })
        });
        json!({
            "name": &*channel.name,
            "origin": fetch::redact(&settings.rules.origin.url.0),
            "mode": settings.options.mode,
            "health": health,
            "sessions": metrics.sessions.get(),
            "break_seconds": metrics.break_seconds.get(),
            "ad_seconds": metrics.ad_seconds.get(),
            "slate_seconds": metrics.slate_seconds.get(),
            "streams": streams.collect::<Value>(),
        })
    };
    json!({ "channels": proxy.channels.load().values().map(describe).collect::<Value>(), "store_up": proxy.services.store.is_up() })
}
