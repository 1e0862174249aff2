//! `/v1/hls/`: which playlist or file a request names.

use hyper::StatusCode;
use tokio::time::Instant;

use super::copy;
use super::gate::Gate;
use super::hls::Playlist;
use super::manifest::{self, Wanted};
use crate::render::hls::{self, HlsFile};
use crate::server::reply::{self, Problem, Response};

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
