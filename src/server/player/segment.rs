//! An ad's segment: fires what is due, and redirects to where the media is.

use std::sync::Arc;

use hyper::Method;
use hyper::http::request::Parts;
use tokio::time::Instant;
use url::Url;

use crate::channel::{BreakName, Channel, TitleId};
use crate::render::SegmentPath;
use crate::server::peer::Peer;
use crate::server::reply::{self, Problem, Response};
use crate::session::{self, Session, Visit};
use crate::splice::{Creative, HOSTED};

pub(super) async fn handle(
    peer: &Peer,
    channel: &Arc<Channel>,
    path: &str,
    request: &Parts,
) -> Result<Response, Problem> {
    let (proxy, unknown) = (&peer.proxy, || Problem::not_found("there is no such ad segment"));
    let segment = SegmentPath::parse(path)
        .filter(|segment| session::is_valid_id(segment.session))
        .ok_or_else(unknown)?;
    let name = BreakName { title: TitleId::parse(segment.title).ok_or_else(unknown)?, id: segment.break_id };
    let session = proxy.sessions.find(channel, segment.session).await;
    let held = || session::creative_at(session.as_ref()?, &name, &segment);
    if let Some(session) = &session
        && held().is_none()
    {
        recall(peer, session, &name).await;
    }
    // A session that is lost costs its beacons, not its picture.
    let creative = match held() {
        Some(creative) => creative,
        None => channel.services.creatives.recall(segment.creative).await.map_err(|_| unknown())?,
    };
    let offered = match &session {
        Some(session) if creative.source.asked.is_some() => session::offered_url(session, &name, &segment),
        _ => None,
    };
    let url = locate(&segment, &creative)
        .map(|url| creative.signed_for(url, offered.as_ref()))
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or_else(unknown)?;
    if let Some(session) = &session
        && request.method == Method::GET
    {
        session::fire(session, &name, &segment, &proxy.sessions, &proxy.streams).await;
    }
    reply::redirect(match url.as_str().strip_prefix(HOSTED) {
        Some(path) if creative.hosted_path().is_some() => format!("{}{path}", peer.public_url(request)?),
        _ => url.into(),
    })
}

/// Where the file really is.
fn locate(segment: &SegmentPath<'_>, creative: &Creative) -> Option<Url> {
    match segment.number {
        Some(number) => Some(creative.segment(segment.track, number)?.0.url),
        None => Some(creative.header(segment.track)?.url),
    }
}

/// Another replica gave the session this break.
async fn recall(peer: &Peer, session: &Arc<Session>, name: &BreakName) {
    let streams = &peer.proxy.streams;
    if !session.channel.services.store.is_shared() {
        return;
    }
    let watched = session::watched_streams(session, streams).await;
    if let Some(stream) = watched.into_iter().find(|stream| stream.title == name.title)
        && let Ok(view) = streams.view_with_break(&stream, name.id, Instant::now()).await
    {
        session::recall(&Visit { session: session.clone(), stream, view }).await;
    }
}
