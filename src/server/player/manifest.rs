//! A session's MPD, and the tracking JSON that goes with it.

use hyper::{Method, StatusCode};
use tokio::time::Instant;

use super::address::{Address, with_session};
use super::cookie::{Cookie, with_cookie};
use super::gate::Gate;
use super::guided;
use super::hls::{self, Playlist};
use crate::platform::clock;
use crate::render::{PlayerVersion, Route, SegmentPath, Shape, Viewer};
use crate::server::reply::{self, MPD, PATCH, Problem, Response};
use crate::session::{self, Visit};
use crate::splice::breaks::BreakId;

/// What a request wants of an MPD.
#[derive(Clone, Copy)]
pub(super) enum Wanted<'a> {
    Mpd,
    /// What a guided MPD leaves to the player in this break.
    Pod(BreakId),
    /// What is new since the version that the player holds.
    Patch(&'a PlayerVersion),
    Hls(Playlist),
}

/// `path` is the MPD's.
pub(super) async fn manifest(
    gate: &Gate<'_>,
    path: &str,
    wanted: Wanted<'_>,
    began: Instant,
) -> Result<Response, Problem> {
    let (proxy, channel, request) = (&gate.peer.proxy, gate.channel, gate.request);
    let address = Address::parse(path, request.uri.query().unwrap_or_default(), &gate.settings.rules)?;
    let (public_url, id) = (gate.peer.public_url(request)?, address.session()?);
    let location = match wanted {
        Wanted::Patch(_) if id.is_none() => return Err(Problem::bad_request("a patch needs a session")),
        Wanted::Hls(Playlist::Media(..) | Playlist::AssetList(_)) if id.is_none() => {
            return Err(Problem::bad_request(
                "this needs the session that the multivariant playlist gives it",
            ));
        }
        Wanted::Patch(_) => address.location(&Route::Manifest { channel: &channel.name, path }.to_string()),
        _ => address.location(request.uri.path()),
    };
    let is_pod = matches!(wanted, Wanted::Pod(_) | Wanted::Hls(Playlist::AssetList(_)));
    let held = id.and_then(|id| proxy.sessions.held(channel, id, began));
    gate.check(&address, held.as_deref(), began).await?;
    let cookie = Cookie::new(&location, &request.headers);
    let Some(id) = id else {
        let id = cookie.session().map_or_else(|| gate.new_session_id(), |id| Ok(id.to_owned()))?;
        let redirect = reply::redirect(with_session(&format!("{public_url}{location}"), &id))?;
        return Ok(with_cookie(redirect, cookie.on_redirect(&id)));
    };
    let stream = gate.stream(&address.target, id, held.as_deref()).await?;
    // First, so that a request that the origin refuses starts no session.
    let view = proxy.streams.view(&stream, began).await.map_err(|error| Problem::for_player(&error))?;
    if is_pod && request.method == Method::HEAD {
        // Only a viewer who is about to watch costs a call to the ad server.
        return Ok(reply::whole(StatusCode::OK, MPD, ""));
    }
    let session = match held {
        Some(session) => session,
        None => {
            // A session that another replica began may have a pass that has run out since.
            let stored = if address.pass().is_some() {
                Box::pin(proxy.sessions.find(channel, id)).await
            } else {
                None
            };
            match stored {
                Some(session) => session,
                None => {
                    let profile =
                        gate.with_form(Box::pin(gate.profile(&address)).await?, &address, &view, is_pod)?;
                    Box::pin(gate.open_session(id, profile)).await?
                }
            }
        }
    };
    gate.check_facts(&address, &session).await?;
    let viewer = Viewer {
        proxy: &public_url,
        path: &location,
        segments: &SegmentPath::session_part(&channel.name, id, stream.title.as_str()),
        tokens: address.tokens(),
        shape: session.profile.form.shape,
        now: clock::now(),
    };
    let visit = Visit { session, stream, view, resume: address.resume()? };
    let reply = |media_type, text| reply::text(media_type, text, &request.headers);
    match wanted {
        Wanted::Pod(id) => Ok(reply(MPD, Box::pin(guided::pod(gate, id, &visit, &viewer)).await?)),
        Wanted::Patch(held) => {
            let patch = session::patch(&visit, &proxy.sessions, &viewer, held).await?;
            Ok(reply(PATCH, patch.map_err(Problem::conflict)?))
        }
        Wanted::Hls(playlist) => {
            Box::pin(hls::respond(gate, (&address, path), playlist, &visit, &viewer)).await
        }
        Wanted::Mpd if viewer.shape == Shape::Guided => {
            let mpd = Box::pin(guided::manifest(gate, &address, path, &visit, &viewer)).await?;
            Ok(guided::cacheable(reply(MPD, mpd.text), mpd.max_age))
        }
        Wanted::Mpd => {
            let mpd = session::manifest(&visit, &proxy.sessions, &viewer).await;
            let response = reply(MPD, mpd.map_err(|error| cookie.problem(error))?);
            Ok(with_cookie(response, cookie.on_manifest(id, visit.view.live.is_some())))
        }
    }
}

/// It names no URL of the content, so it needs no token.
pub(super) async fn tracking(gate: &Gate<'_>, id: &str) -> Result<Response, Problem> {
    let proxy = &gate.peer.proxy;
    let unknown = || Problem::not_found("there is no such session, or it has expired");
    if !session::is_valid_id(id) {
        return Err(unknown());
    }
    let session = proxy.sessions.find(gate.channel, id).await.ok_or_else(unknown)?;
    let stream = match session.target() {
        Some(target) => gate.stream(&target, id, Some(&session)).await?,
        None => session::watched_streams(&session, &proxy.streams).await.pop().ok_or_else(unknown)?,
    };
    let view =
        proxy.streams.view(&stream, Instant::now()).await.map_err(|error| Problem::for_player(&error))?;
    let avails = session::tracking(&Visit::new(session, stream, view), &proxy.sessions).await?;
    Ok(reply::json(StatusCode::OK, &avails))
}
