//! The streams that admin calls look at.

use std::sync::Arc;

use futures_util::future::join_all;
use hyper::StatusCode;
use tokio::time::Instant;

use crate::channel::{BreakDescription, Channel, TitleId, check_path, describe};
use crate::render::hls;
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;
use crate::splice::Snapshot;
use crate::splice::breaks::Break;
use crate::stream::{OriginError, Stream};

/// The most streams or sessions that one list shows.
pub const MAX_LISTED: usize = 200;

/// A stream as it is now.
pub struct StreamNow {
    pub stream: Arc<Stream>,
    pub snapshot: Arc<Snapshot>,
}

impl StreamNow {
    pub fn describe(&self, channel: &Channel, ad_break: &Break) -> BreakDescription {
        describe(&channel.name, &self.stream.identity, ad_break, &self.snapshot)
    }
}

/// The stream that a call names in its `stream` field.
pub async fn open_stream(proxy: &Proxy, channel: &Arc<Channel>, target: &str) -> Result<StreamNow, Problem> {
    stream_now(proxy, proxy.streams.open(channel, &parse_target(target)?)).await
}

/// Like [`open_stream`], for a caller who may know only the stream's name, and not the token that its
/// viewers pass to the origin.
pub async fn open_title(proxy: &Proxy, channel: &Arc<Channel>, target: &str) -> Result<StreamNow, Problem> {
    let target = parse_target(target)?;
    let identity = channel.identify(&target);
    let has_worked = |stream: Arc<Stream>| *stream.target == *target && is_working(&stream);
    let mut borrowed = None;
    if *identity.name == *target && !proxy.streams.held(channel).any(has_worked) {
        borrowed = working_stream(proxy, channel, &identity.title);
    }
    stream_now(proxy, borrowed.unwrap_or_else(|| proxy.streams.open(channel, &target))).await
}

/// Of the title's targets, the one that the origin served last.
pub fn working_stream(proxy: &Proxy, channel: &Arc<Channel>, title: &TitleId) -> Option<Arc<Stream>> {
    let of_title = proxy.streams.held(channel).filter(|stream| stream.title == *title);
    of_title.filter(|stream| is_working(stream)).min_by_key(|stream| stream.health().idle)
}

fn is_working(stream: &Stream) -> bool {
    let health = stream.health();
    health.view.is_some() && health.failure.is_none()
}

/// An HLS playlist's path stands for that of its MPD.
fn parse_target(target: &str) -> Result<String, Problem> {
    let target = target.trim_start_matches('/');
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    check_path(path).map_err(|cause| Problem::bad_request(format!("stream: {cause}")))?;
    Ok(format!("{}{query}", hls::mpd_path(path)))
}

async fn stream_now(proxy: &Proxy, stream: Arc<Stream>) -> Result<StreamNow, Problem> {
    match current(proxy, &stream).await {
        Ok(snapshot) => Ok(StreamNow { stream, snapshot }),
        Err(problem) => Err(Problem::new(problem.status, format!("stream: {}", problem.detail))),
    }
}

/// The channel's known streams, live ones first. Those are refreshed if they are due.
pub async fn known_streams(proxy: &Proxy, channel: &Arc<Channel>) -> Vec<StreamNow> {
    let mut streams = proxy.streams.known(channel).await;
    // One that has no view yet is here because another replica has listed it as live.
    let is_on_demand = |stream: &Stream| stream.health().view.is_some_and(|view| view.on_demand.is_some());
    streams.sort_by_cached_key(|stream| (is_on_demand(stream), stream.identity.is_time_window()));
    streams.truncate(MAX_LISTED);
    let mut refreshes = Vec::new();
    for stream in &streams {
        if stream.health().is_due_for_poll() {
            refreshes.push(current(proxy, stream));
        }
    }
    join_all(refreshes).await;
    let now = |stream: Arc<Stream>| {
        let snapshot = stream.health().view?.current()?.clone();
        Some(StreamNow { stream, snapshot })
    };
    streams.into_iter().filter_map(now).collect()
}

/// The stream's snapshot, refreshed if it is due.
pub async fn current(proxy: &Proxy, stream: &Arc<Stream>) -> Result<Arc<Snapshot>, Problem> {
    // A 401 from here would read as a bad admin token.
    let view = proxy.streams.view(stream, Instant::now()).await.map_err(|error| match error.status() {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Problem::new(StatusCode::BAD_GATEWAY, error),
        _ => error.into(),
    })?;
    view.current().cloned().ok_or_else(|| OriginError::Interrupted.into())
}

/// A snapshot that shows all that the API has been told so far. `None` if the origin fails.
pub async fn refreshed(proxy: &Proxy, stream: &Arc<Stream>) -> Option<Arc<Snapshot>> {
    proxy.streams.view_after_post(stream).await.ok()?.current().cloned()
}
