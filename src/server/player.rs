//! The player port.

mod choice;
mod forwarded;
mod segment;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use http_body_util::{Either, Full};
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode, Version};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;
use url::form_urlencoded;

use super::peer::Peer;
use super::reply::{self, Problem, Response};
use super::request::{RequestBody, accepts_gzip, read_json, scalar};
use crate::channel::Channel;
use crate::platform::clock;
use crate::render::{Route, SegmentPath, Viewer};
use crate::session::{self, Profile, Refusal, Session, Visit};
use crate::stream;

const MAX_URL_BYTES: usize = 8192;
const MAX_PARAMS_BYTES: usize = 4096;
const MAX_BODY_BYTES: usize = 64 << 10;

pub(super) async fn handle<B: RequestBody>(peer: &Peer, request: Request<B>) -> Response {
    let (began, proxy) = (Instant::now(), &peer.proxy);
    let (request, body) = request.into_parts();
    let parsed = Route::parse(request.uri.path());
    let channel = parsed.and_then(Route::channel).and_then(|name| proxy.channel(name));
    let result = match parsed {
        _ if peer.over_cap => Err(shed(peer, Refusal::Connections)),
        _ if request.uri.path_and_query().is_some_and(|url| url.as_str().len() > MAX_URL_BYTES) => Err(
            Problem::new(StatusCode::URI_TOO_LONG, format!("the URL is longer than {MAX_URL_BYTES} bytes")),
        ),
        _ if request.method == Method::OPTIONS => Ok(preflight(&request)),
        None => Err(Problem::not_found("there is no such route; an MPD is at /v1/dash/{channel}/{path}")),
        Some(route) => dispatch(peer, route, channel.as_ref(), &request, body, began).await,
    };
    let route = parsed.map_or("other", Route::name);
    let name = channel.as_ref().map_or("", |channel| &channel.name);
    let mut response = reply::finish(&request, route, name, result);
    match channel.as_ref().filter(|_| route == "manifest" && response.status() == StatusCode::OK) {
        Some(channel) => channel.metrics.manifest_served(began.elapsed()),
        None => proxy.services.metrics.request(name, route, response.status().as_str(), began.elapsed()),
    }
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") });
    // A CDN gives its copy of a creative to every page, whoever asked first.
    if route == "creative" || request.headers.contains_key(header::ORIGIN) {
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, const { HeaderValue::from_static("*") });
    }
    if (peer.over_cap || !proxy.ready.load(Ordering::Relaxed)) && request.version < Version::HTTP_2 {
        headers.insert(header::CONNECTION, const { HeaderValue::from_static("close") });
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
        Route::Session { .. } if request.method == Method::POST => {}
        Route::Session { .. } => return Err(Problem::method("POST, OPTIONS")),
        _ if matches!(request.method, Method::GET | Method::HEAD) => {}
        _ => return Err(Problem::method("GET, HEAD, OPTIONS")),
    }
    // All but the manifest are boxed, which keeps the future of the commonest request small.
    match (route, channel) {
        (Route::Manifest { path, .. }, Some(channel)) => manifest(peer, channel, path, request, began).await,
        (Route::Session { path, .. }, Some(channel)) => {
            Box::pin(start_session(peer, channel, path, request, body)).await
        }
        (Route::Tracking { session, .. }, Some(channel)) => Box::pin(tracking(peer, channel, session)).await,
        (Route::Segment { path, .. }, Some(channel)) => {
            Box::pin(segment::handle(peer, channel, path, request)).await
        }
        (Route::Creative { path }, _) => Box::pin(creative(peer, path, request)).await,
        (_, None) => Err(Problem::no_channel(route.channel().unwrap_or_default())),
    }
}

fn preflight(request: &Parts) -> Response {
    let mut response = reply::whole(StatusCode::NO_CONTENT, "", "");
    let asked = request.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    response.headers_mut().extend([
        (header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, HEAD, POST, OPTIONS")),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, asked.unwrap_or(HeaderValue::from_static("*"))),
        (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("86400")),
    ]);
    response
}

fn shed(peer: &Peer, refusal: Refusal) -> Problem {
    peer.proxy.services.metrics.shed(refusal.cause());
    refusal.into()
}

/// The last tenth of the connections is kept for viewers who are already watching.
fn is_crowded(peer: &Peer) -> bool {
    let (open, cap) = (
        peer.proxy.services.metrics.connections.get().unsigned_abs() as usize,
        peer.proxy.config.max_connections,
    );
    open > cap - cap / 10
}

/// A request's query, in the parts that are the proxy's, the ad server's and the origin's.
struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    fn pairs(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.0.split('&').filter(|pair| !pair.is_empty())
    }

    fn session(&self) -> Result<Option<&'a str>, Problem> {
        let id =
            self.pairs().find_map(|pair| pair.strip_prefix("session=").or((pair == "session").then_some("")));
        match id {
            Some(id) if !session::is_valid_id(id) => {
                Err(Problem::bad_request("session must be 1 to 64 letters, digits or the characters - . _ ~"))
            }
            id => Ok(id),
        }
    }

    fn player_params(&self) -> String {
        self.pairs().filter_map(|pair| pair.strip_prefix("ads.")).collect::<Vec<_>>().join("&")
    }

    /// The path, and the parameters that go to the origin.
    fn target(&self, path: &'a str) -> Result<Cow<'a, str>, Problem> {
        stream::check_path(path).map_err(Problem::bad_request)?;
        let mut target = Cow::Borrowed(path);
        let is_ours =
            |pair: &str| ["session=", "ads.", choice::PREFIX].iter().any(|own| pair.starts_with(own));
        for pair in self.pairs().filter(|pair| !is_ours(pair)) {
            let separator = if target.len() == path.len() { "?" } else { "&" };
            target.to_mut().extend([separator, pair]);
        }
        Ok(target)
    }
}

async fn open_session(
    peer: &Peer,
    channel: &Arc<Channel>,
    id: &str,
    profile: Profile,
) -> Result<Arc<Session>, Problem> {
    if profile.params.len() > MAX_PARAMS_BYTES {
        return Err(Problem::bad_request(format!(
            "the player parameters are longer than {MAX_PARAMS_BYTES} bytes"
        )));
    }
    peer.proxy
        .sessions
        .open(channel, id, profile, is_crowded(peer))
        .await
        .map_err(|refusal| shed(peer, refusal))
}

fn new_id() -> Result<String, Problem> {
    session::new_id()
        .ok_or_else(|| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the system gave no random bytes"))
}

async fn manifest(
    peer: &Peer,
    channel: &Arc<Channel>,
    path: &str,
    request: &Parts,
    began: Instant,
) -> Result<Response, Problem> {
    let (proxy, query) = (&peer.proxy, Query(request.uri.query().unwrap_or_default()));
    let (target, public_url) = (query.target(path)?, peer.public_url(request)?);
    let Some(id) = query.session()? else {
        if let Some(refusal) = proxy.sessions.refusal(is_crowded(peer)) {
            return Err(shed(peer, refusal));
        }
        let pairs: String = query.pairs().flat_map(|pair| [pair, "&"]).collect();
        return reply::redirect(format!("{public_url}{}?{pairs}session={}", request.uri.path(), new_id()?));
    };
    let held = proxy.sessions.held(channel, id, began);
    let stream = held
        .as_ref()
        .and_then(|session| session.stream(&target))
        .unwrap_or_else(|| proxy.streams.open(channel, &target));
    // First, so that a request that the origin refuses starts no session.
    let view = proxy.streams.view(&stream, began).await?;
    let session = match held {
        Some(session) => session,
        None => {
            let (params, device) = (query.player_params().into(), peer.device(request));
            let form = choice::form(channel, query.pairs())?;
            let profile =
                Profile { started: clock::now(), params, device, client_tracking: false, target: None, form };
            Box::pin(open_session(peer, channel, id, profile)).await?
        }
    };
    let viewer = Viewer {
        proxy: &public_url,
        path: request.uri.path_and_query().map_or("", |url| url.as_str()),
        segments: &SegmentPath::session_part(&channel.name, id, stream.title.as_str()),
        now: clock::now(),
        tokens: Default::default(),
        form: session.profile.form,
        gzip: accepts_gzip(&request.headers),
    };
    let output = session::manifest(&Visit { session, stream, view }, &proxy.sessions, &viewer).await?;
    let mut response = reply::whole(StatusCode::OK, "application/dash+xml", output.into_bytes());
    response.headers_mut().insert(header::VARY, const { HeaderValue::from_static("Accept-Encoding") });
    if viewer.gzip {
        response.headers_mut().insert(header::CONTENT_ENCODING, const { HeaderValue::from_static("gzip") });
    }
    Ok(response)
}

/// MediaTailor's body. Keys that it does not reserve go to the origin.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Start {
    ads_params: Option<BTreeMap<String, Value>>,
    reporting_mode: Option<Reporting>,
    #[serde(flatten)]
    others: BTreeMap<String, Value>,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Reporting {
    Client,
    Server,
}

async fn start_session<B: RequestBody>(
    peer: &Peer,
    channel: &Arc<Channel>,
    path: &str,
    request: &Parts,
    body: B,
) -> Result<Response, Problem> {
    const RESERVED: [&str; 7] = [
        "playerParams",
        "streamId",
        "availSuppression",
        "overlayAvails",
        "adSignaling",
        "insertionMode",
        "session",
    ];
    let query = Query(request.uri.query().unwrap_or_default());
    let mut target = query.target(path)?.into_owned();
    let start: Start = read_json(body, MAX_BODY_BYTES).await?;
    let encode = |key: &str, value: &str| {
        form_urlencoded::Serializer::new(String::new()).append_pair(key, value).finish()
    };
    let mut params = vec![query.player_params()];
    for (key, value) in start.ads_params.iter().flatten() {
        let value = scalar(value).ok_or_else(|| {
            Problem::bad_request(format!("adsParams.{key}: expected a string, a number or a boolean"))
        })?;
        params.push(encode(key, &value));
    }
    let mut choices = Vec::new();
    for (key, value) in
        start.others.iter().filter(|(key, _)| !RESERVED.contains(&key.as_str()) && !key.starts_with("ads."))
    {
        let Some(value) = scalar(value) else { continue };
        if key.starts_with(choice::PREFIX) {
            choices.push(encode(key, &value));
        } else {
            target.extend([if target.contains('?') { "&" } else { "?" }, &encode(key, &value)]);
        }
    }
    if target.len() > MAX_URL_BYTES / 2 {
        return Err(Problem::bad_request("the parameters for the origin are too long"));
    }
    params.retain(|pair| !pair.is_empty());
    let profile = Profile {
        started: clock::now(),
        params: params.join("&").into(),
        device: peer.device(request),
        client_tracking: start.reporting_mode != Some(Reporting::Server),
        target: Some(target.as_str().into()),
        form: choice::form(channel, query.pairs().chain(choices.iter().map(String::as_str)))?,
    };
    let (id, name) = (new_id()?, &channel.name);
    open_session(peer, channel, &id, profile).await?;
    // Relative to the host, as MediaTailor's are, and below the public URL's path if it has one.
    let prefix = peer.proxy.config.public_url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
    let separator = if target.contains('?') { '&' } else { '?' };
    let manifest = Route::Manifest { channel: name, path: &target };
    let tracking = Route::Tracking { channel: name, session: &id };
    let urls = json!({
        "manifestUrl": format!("{prefix}{manifest}{separator}session={id}"),
        "trackingUrl": format!("{prefix}{tracking}"),
    });
    Ok(reply::json(StatusCode::OK, &urls))
}

async fn tracking(peer: &Peer, channel: &Arc<Channel>, id: &str) -> Result<Response, Problem> {
    let (proxy, unknown) =
        (&peer.proxy, || Problem::not_found("there is no such session, or it has expired"));
    let session = if session::is_valid_id(id) { proxy.sessions.find(channel, id).await } else { None }
        .ok_or_else(unknown)?;
    let stream = match session.target() {
        Some(target) => proxy.streams.open(channel, &target),
        None => session::watched_streams(&session, &proxy.streams).await.pop().ok_or_else(unknown)?,
    };
    let view = proxy.streams.view(&stream, Instant::now()).await?;
    Ok(reply::json(
        StatusCode::OK,
        &session::tracking(&Visit { session, stream, view }, &proxy.sessions).await?,
    ))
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
