//! The streams that admin calls look at.

use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use tokio::time::Instant;

use crate::channel::Channel;
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;
use crate::splice::Snapshot;
use crate::stream::{self, Stream};

/// A stream that nobody has asked for in this long says nothing of its origin.
pub(super) const WATCHED: Duration = Duration::from_secs(30);
/// The most streams or sessions that one list shows.
pub(super) const MAX_LISTED: usize = 200;

/// The stream that a call names, as it is now.
pub(super) async fn open_stream(
    proxy: &Proxy,
    channel: &Arc<Channel>,
    target: &str,
) -> Result<(Arc<Stream>, Arc<Snapshot>), Problem> {
    let target = target.trim_start_matches('/');
    stream::check_path(target.split('?').next().unwrap_or_default())
        .map_err(|cause| Problem::bad_request(format!("stream: {cause}")))?;
    let stream = proxy.streams.open(channel, target);
    let snapshot = current(proxy, &stream)
        .await
        .map_err(|problem| Problem::new(problem.status, format!("stream: {}", problem.detail)))?;
    Ok((stream, snapshot))
}

pub(super) async fn current(proxy: &Proxy, stream: &Arc<Stream>) -> Result<Arc<Snapshot>, Problem> {
    // A 401 from here would read as a bad admin token.
    let view = proxy.streams.view(stream, Instant::now()).await.map_err(|error| match error.status() {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Problem::new(StatusCode::BAD_GATEWAY, error),
        _ => error.into(),
    })?;
    view.current().cloned().ok_or_else(|| stream::OriginError::Interrupted.into())
}
