//! Subtitles that the proxy serves: a part of a sidecar file, or no cues at all.

use hyper::StatusCode;
use tokio::time::Instant;

use super::address::Address;
use super::gate::Gate;
use crate::platform::clock;
use crate::render::{TextFile, empty_text};
use crate::server::reply::{self, Problem, Response};

/// `path` is an MPD's and then the file's name. The request is let in as one for that MPD would be.
pub(super) async fn handle(gate: &Gate<'_>, path: &str, began: Instant) -> Result<Response, Problem> {
    let unknown = || Problem::not_found("the MPD has no such subtitles");
    let (manifest, name) = path.rsplit_once('/').ok_or_else(unknown)?;
    if let Some((media_type, bytes)) = empty_text(name) {
        return Ok(reply::kept(reply::whole(StatusCode::OK, media_type, bytes), false));
    }
    let file = TextFile::parse(name).ok_or_else(unknown)?;
    let (proxy, rules) = (&gate.peer.proxy, &gate.settings.rules);
    let address = Address::parse(manifest, gate.request.uri.query().unwrap_or_default(), rules)?;
    gate.check(&address, None, began).await?;
    let stream = gate.shared_stream(&address.target).await?;
    let view = proxy.streams.view(&stream, began).await.map_err(|error| Problem::for_player(&error))?;
    let source =
        view.on_demand.as_ref().and_then(|title| file.source(&title.snapshot.mpd)).ok_or_else(unknown)?;
    let part = match proxy.sidecars.get(&stream, &source, &gate.settings).await {
        Ok(whole) => {
            let cutting = clock::off_thread(move || file.syntax.excerpt(&whole, file.excerpt));
            cutting.await.unwrap_or_else(|| Err("the work was interrupted".into()))
        }
        Err(cause) => Err(cause),
    };
    match part {
        Ok(text) => {
            let response = reply::whole(StatusCode::OK, file.syntax.media_type(), text);
            Ok(reply::kept(response, rules.viewer.has_own_credential()))
        }
        // An error would stop the programme in Shaka Player.
        Err(cause) => {
            tracing::info!(channel = %gate.channel.name, %cause, "sidecar subtitles are left empty");
            Ok(reply::whole(StatusCode::OK, file.syntax.media_type(), file.syntax.empty()))
        }
    }
}
