//! A session's playlists as responses.

use hyper::StatusCode;

use super::address::Address;
use super::gate::Gate;
use super::guided;
use crate::render::hls::{self, AssetName, HlsViewer, Links};
use crate::render::{Route, Viewer};
use crate::server::reply::{self, Problem, Response};
use crate::session::Visit;
use crate::session::hls::{self as session_hls, HlsError};
use crate::splice::breaks::BreakId;
use crate::splice::hls::RenditionId;

/// What a request wants of a session's HLS.
#[derive(Clone, Copy)]
pub(super) enum Playlist {
    /// The stream's, or that of an interstitial's asset.
    Multivariant(Option<AssetName>),
    Media(RenditionId, Option<AssetName>),
    AssetList(BreakId),
}

/// `path` is the MPD's, as it came.
pub(super) async fn respond(
    gate: &Gate<'_>,
    (address, path): (&Address<'_>, &str),
    playlist: Playlist,
    visit: &Visit,
    viewer: &Viewer<'_>,
) -> Result<Response, Problem> {
    let (sessions, is_guided) = (&gate.peer.proxy.sessions, visit.session.profile.form.is_guided());
    let query = viewer.path.split_once('?').map_or("", |(_, query)| query);
    let folder = || format!("{}{}/", viewer.proxy, Route::Hls { channel: &gate.channel.name, path });
    let reply = |text| reply::text(hls::MEDIA_TYPE, text, &gate.request.headers);
    match playlist {
        Playlist::Multivariant(Some(_)) | Playlist::Media(_, Some(_)) | Playlist::AssetList(_)
            if !is_guided =>
        {
            Err(Problem::conflict("the session's ads are stitched into its playlists, so it has no assets"))
        }
        Playlist::Multivariant(asset) => {
            visit.stream.note_hls_warnings(&visit.view);
            let links = Links { folder: &folder(), query, asset };
            Ok(reply(Box::pin(session_hls::multivariant(visit, sessions, &links, viewer.now)).await?))
        }
        Playlist::AssetList(id) => {
            let links = Links { folder: &folder(), query, asset: None };
            let list = Box::pin(session_hls::asset_list(visit, sessions, id, &links, viewer.now)).await?;
            Ok(reply::whole(StatusCode::OK, "application/json", list))
        }
        Playlist::Media(rendition, asset) => {
            let of_stream = address.target.split_once('?').map_or("", |(_, query)| query);
            let shared =
                is_guided.then(|| (folder(), guided::own_query(address).unwrap_or_else(|| of_stream.into())));
            let links = shared.as_ref().map(|(folder, query)| Links { folder, query, asset: None });
            let mut pairs = gate.request.uri.query().unwrap_or_default().split('&');
            let Viewer { proxy, segments, tokens, now, .. } = *viewer;
            let wanted = session_hls::Wanted {
                rendition,
                skips: pairs.any(|pair| matches!(pair, "_HLS_skip=YES" | "_HLS_skip=v2")),
                viewer: HlsViewer { proxy, segments, query: of_stream, tokens, earlier: &[] },
                links: links.unwrap_or_default(),
                now,
            };
            if let Some(name) = asset {
                return Ok(reply(Box::pin(session_hls::asset(visit, sessions, name, &wanted)).await?));
            }
            let (text, max_age) = session_hls::media(visit, sessions, &wanted).await?;
            Ok(guided::cacheable(reply(text), max_age.filter(|_| guided::is_for_anyone(gate, address))))
        }
    }
}

impl From<HlsError> for Problem {
    fn from(error: HlsError) -> Self {
        match error {
            HlsError::Session(error) => error.into(),
            HlsError::Unsuited(_) => Self::new(StatusCode::UNPROCESSABLE_ENTITY, error),
            HlsError::Unknown => Self::not_found(error),
            HlsError::Empty => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}
