//! An ad's segment: fires what is due, and redirects to where the media is.

use std::sync::Arc;

use hyper::Method;
use tokio::time::Instant;
use url::Url;

use super::copy;
use super::gate::Gate;
use crate::channel::{BreakName, Channel, TitleId};
use crate::render::SegmentPath;
use crate::render::hls::HlsFile;
use crate::server::proxy::Proxy;
use crate::server::reply::{self, Problem, Response};
use crate::session::{self, SegmentRequest, Session};
use crate::splice::{Creative, HOSTED};

pub(super) async fn handle(gate: &Gate<'_>, path: &str) -> Result<Response, Problem> {
    let Gate { peer, channel, request, .. } = *gate;
    let (proxy, unknown) = (&peer.proxy, || Problem::not_found("there is no such ad segment"));
    let (segment, name) = parse(path).ok_or_else(unknown)?;
    let is_played = request.method == Method::GET;
    let session = proxy.sessions.held(channel, segment.session, Instant::now());
    let held = session.as_ref().and_then(|session| session::creative_at(session, &name, &segment));
    let (creative, offered) = match (session, held) {
        (Some(session), Some(creative)) => {
            let offered = follow(proxy, &session, (&segment, &name), &creative, is_played).await;
            (creative, offered)
        }
        // On a task of its own, so that the beacons go even if the player does not wait for the store.
        _ => {
            let finding = find_and_follow(proxy.clone(), channel.clone(), path.to_owned(), is_played);
            channel.services.tasks.spawn(finding).await.ok().flatten().ok_or_else(unknown)?
        }
    };
    // An HLS segment that is cut at a seam has no other place than the proxy.
    let named =
        request.uri.query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix("copy="));
    if let Some(HlsFile::Copy(copy, seal)) = named.and_then(HlsFile::parse) {
        return copy::of_ad(gate, (&copy, &seal), &creative, offered.as_ref()).await;
    }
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

/// Fires the segment's beacons. Gives the URL that the session was offered, if the redirect needs its signature.
async fn follow(
    proxy: &Proxy,
    session: &Arc<Session>,
    (segment, name): (&SegmentPath<'_>, &BreakName),
    creative: &Creative,
    is_played: bool,
) -> Option<Url> {
    let request =
        SegmentRequest { session, name, segment, sessions: &proxy.sessions, streams: &proxy.streams };
    if is_played {
        request.fire(creative).await;
    }
    if creative.source.asked.is_some() { request.offered_url().await } else { None }
}

/// For a session, or a decision, that this replica does not hold.
async fn find_and_follow(
    proxy: Arc<Proxy>,
    channel: Arc<Channel>,
    path: String,
    is_played: bool,
) -> Option<(Arc<Creative>, Option<Url>)> {
    let (segment, name) = parse(&path)?;
    let (creatives, session) =
        (&channel.services.creatives, proxy.sessions.find(&channel, segment.session).await);
    let creative = match creatives.recall(segment.creative).await {
        Ok(creative) => creative,
        // Taking in the break fetches again a creative that the store has lost.
        Err(_) => {
            session::follow_break(session.clone()?, name.clone(), proxy.streams.clone()).await;
            creatives.recall(segment.creative).await.ok()?
        }
    };
    // A session that is lost costs its beacons, not its picture.
    let offered = match session {
        Some(session) => follow(&proxy, &session, (&segment, &name), &creative, is_played).await,
        None => None,
    };
    Some((creative, offered))
}

/// Where the file really is.
fn locate(segment: &SegmentPath<'_>, creative: &Creative) -> Option<Url> {
    match segment.number {
        Some(number) => Some(creative.segment(segment.track, number)?.url),
        None => Some(creative.header(segment.track)?.url),
    }
}
