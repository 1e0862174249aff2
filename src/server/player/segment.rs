//! `/v1/segment/…`: fires what is due, and redirects to where the ad's media is.

use std::sync::Arc;

use hyper::Method;
use hyper::http::request::Parts;
use tokio::time::Instant;

use crate::channel::Channel;
use crate::server::peer::Peer;
use crate::server::reply::{self, Problem, Response};
use crate::session::{self, SegmentRequest, Session, Visit};
use crate::splice::HOSTED;

pub(super) async fn handle(
    peer: &Peer,
    channel: &Arc<Channel>,
    path: &str,
    request: &Parts,
) -> Result<Response, Problem> {
    let unknown = || Problem::not_found("there is no such ad segment");
    let (id, rest) = path.split_once('/').filter(|(id, _)| session::is_valid_id(id)).ok_or_else(unknown)?;
    let segment = SegmentRequest::parse(rest).ok_or_else(unknown)?;
    let session = peer.proxy.sessions.find(channel, id).await;
    if let Some(session) = session.as_ref().filter(|session| session.creative(&segment).is_none()) {
        recall(peer, session, &segment).await;
    }
    // A session that is lost costs its beacons, not its picture.
    let creative = match session.as_ref().and_then(|session| session.creative(&segment)) {
        Some(creative) => creative,
        None => channel.services.creatives.recall(segment.creative).await.map_err(|_| unknown())?,
    };
    let url = segment
        .locate(&creative)
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or_else(unknown)?;
    if let Some(session) = session.filter(|_| request.method == Method::GET) {
        session.fire(&segment, &peer.proxy.streams).await;
    }
    reply::redirect(match url.as_str().strip_prefix(HOSTED).filter(|_| creative.hosted_path().is_some()) {
        Some(path) => format!("{}{path}", peer.public_url(request)?),
        None => url.into(),
    })
}

/// Another replica gave the session this break.
async fn recall(peer: &Peer, session: &Arc<Session>, segment: &SegmentRequest<'_>) {
    let streams = &peer.proxy.streams;
    if session.channel.services.store.is_shared()
        && let Some(stream) =
            session.streams(streams).await.into_iter().find(|stream| stream.title == segment.name.title)
        && let Ok(view) = streams.view_with_break(&stream, segment.name.id, Instant::now()).await
    {
        Visit { session: session.clone(), stream, view }.recall().await;
    }
}
