//! An ad's segment: fires what is due, and redirects to where the media is.

use std::sync::Arc;

use hyper::Method;
use hyper::http::request::Parts;
use tokio::time::Instant;
use url::Url;

use crate::channel::{BreakName, Channel, TitleId};
use crate::render::SegmentPath;
use crate::server::peer::Peer;
use crate::server::proxy::Proxy;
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
    let (segment, name) = parse(path).ok_or_else(unknown)?;
    let is_played = request.method == Method::GET;
    let session = match proxy.sessions.held(channel, segment.session, Instant::now()) {
        Some(session) if session::creative_at(&session, &name, &segment).is_some() => {
            if is_played {
                session::fire(&session, &name, &segment, &proxy.sessions, &proxy.streams).await;
            }
            Some(session)
        }
        // On a task of its own, so that the beacons go even if the player does not wait for the store.
        _ => {
            let recalling = recall_and_fire(proxy.clone(), channel.clone(), path.to_owned(), is_played);
            channel.services.tasks.spawn(recalling).await.ok().flatten()
        }
    };
    // A session that is lost costs its beacons, not its picture.
    let creative = match session.as_ref().and_then(|session| session::creative_at(session, &name, &segment)) {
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
    reply::redirect(match url.as_str().strip_prefix(HOSTED) {
        Some(path) if creative.hosted_path().is_some() => format!("{}{path}", peer.public_url(request)?),
        _ => url.into(),
    })
}

fn parse(path: &str) -> Option<(SegmentPath<'_>, BreakName)> {
    let segment = SegmentPath::parse(path).filter(|segment| session::is_valid_id(segment.session))?;
    let name = BreakName { title: TitleId::parse(segment.title)?, id: segment.break_id };
    Some((segment, name))
}

/// For a session, or a break, that this replica does not hold.
async fn recall_and_fire(
    proxy: Arc<Proxy>,
    channel: Arc<Channel>,
    path: String,
    is_played: bool,
) -> Option<Arc<Session>> {
    let (segment, name) = parse(&path)?;
    let session = proxy.sessions.find(&channel, segment.session).await?;
    recall(&proxy, &session, &name).await;
    if is_played {
        session::fire(&session, &name, &segment, &proxy.sessions, &proxy.streams).await;
    }
    Some(session)
}

/// Where the file really is.
fn locate(segment: &SegmentPath<'_>, creative: &Creative) -> Option<Url> {
    match segment.number {
        Some(number) => Some(creative.segment(segment.track, number)?.url),
        None => Some(creative.header(segment.track)?.url),
    }
}

/// Another replica gave the session this break.
async fn recall(proxy: &Proxy, session: &Arc<Session>, name: &BreakName) {
    let streams = &proxy.streams;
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
