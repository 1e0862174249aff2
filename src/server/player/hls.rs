//! `/v1/hls/`: a session's playlists, and the files that they name on the proxy.

use hyper::StatusCode;
use tokio::time::Instant;

use super::address::Address;
use super::copy;
use super::gate::Gate;
use super::guided;
use super::manifest::{self, Wanted};
use crate::render::hls::{self, AssetName, HlsFile, HlsViewer, Links};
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

/// `path` is the multivariant playlist's, or the MPD's and then a file's name.
pub(super) async fn handle(gate: &Gate<'_>, path: &str, began: Instant) -> Result<Response, Problem> {
    let Some((mpd, name)) = HlsFile::split(path) else {
        let wanted = Wanted::Hls(Playlist::Multivariant(None));
        return Box::pin(manifest::manifest(gate, &hls::mpd_path(path), wanted, began)).await;
    };
    let unknown = || Problem::not_found("the stream has no such file");
    let playlist = match HlsFile::parse(name).ok_or_else(unknown)? {
        HlsFile::Media(rendition, asset) => Playlist::Media(rendition, asset),
        HlsFile::Asset(asset) => Playlist::Multivariant(Some(asset)),
        HlsFile::AssetList(id) => Playlist::AssetList(id),
        HlsFile::Copy(copy, seal) => return Box::pin(copy::handle(gate, mpd, (&copy, &seal), began)).await,
        file => {
            let (media_type, bytes) = file.without_cues().ok_or_else(unknown)?;
            return Ok(reply::kept(reply::whole(StatusCode::OK, media_type, bytes), false));
        }
    };
    manifest::manifest(gate, mpd, Wanted::Hls(playlist), began).await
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
