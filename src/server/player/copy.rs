//! Segments that the proxy cuts or converts for HLS.

use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use tokio::time::Instant;

use super::address::Address;
use super::gate::Gate;
use crate::render::hls::{HlsFile, Recipe, SegmentCopy};
use crate::server::reply::{self, Problem, Response};
use crate::splice::Creative;
use crate::stream::Stream;

/// No replica keeps a live MPD for longer.
const CATCH_UP: Duration = Duration::from_millis(500);

/// `path` is the MPD's. The request is let in as one for its playlist would be.
pub(super) async fn handle(
    gate: &Gate<'_>,
    path: &str,
    (copy, seal): (&SegmentCopy, &str),
    began: Instant,
) -> Result<Response, Problem> {
    let (proxy, rules) = (&gate.peer.proxy, &gate.settings.rules);
    let address = Address::parse(path, gate.request.uri.query().unwrap_or_default(), rules)?;
    gate.check(&address, None, began).await?;
    check_seal(gate, copy, seal)?;
    let response = if let Some(key) = copy.creative() {
        let creative = gate.channel.services.creatives.recall(key).await.map_err(|_| unknown())?;
        of_ad(gate, (copy, seal), &creative, None).await?
    } else {
        let stream = gate.shared_stream(&address.target).await?;
        let mut recipe = find(gate, &stream, copy).await?;
        if recipe.is_none() {
            // The playlist may have come from a replica with a newer MPD.
            tokio::time::sleep(CATCH_UP).await;
            recipe = find(gate, &stream, copy).await?;
        }
        let made = match recipe {
            Some(recipe) => {
                proxy.copies.get(gate.channel, recipe, stream.guard(&gate.settings)).await.map_err(lost)
            }
            None => Err(unknown()),
        };
        // An error would stop the programme, so subtitles are left empty.
        match (made, HlsFile::EmptyWebVtt.without_cues().filter(|_| copy.is_webvtt())) {
            (Err(_), Some((media_type, empty))) => {
                return Ok(reply::whole(StatusCode::OK, media_type, empty));
            }
            (made, _) => reply::whole(StatusCode::OK, copy.media_type(), made?),
        }
    };
    Ok(reply::kept(response, rules.viewer.has_own_credential()))
}

/// `offered` is the URL by which the viewer was offered the ad, if its files need that signature.
pub(super) async fn of_ad(
    gate: &Gate<'_>,
    (copy, seal): (&SegmentCopy, &str),
    creative: &Creative,
    offered: Option<&url::Url>,
) -> Result<Response, Problem> {
    check_seal(gate, copy, seal)?;
    let recipe = copy.of_ad(creative).filter(|_| copy.creative() == Some(&creative.key));
    let mut recipe = recipe.ok_or_else(unknown)?;
    for file in recipe.header.iter_mut().chain([&mut recipe.media]) {
        file.url = creative.signed_for(file.url.clone(), offered);
    }
    let made = gate.peer.proxy.copies.get(gate.channel, recipe, gate.settings.ad_media_guard.clone()).await;
    Ok(reply::whole(StatusCode::OK, copy.media_type(), made.map_err(lost)?))
}

fn check_seal(gate: &Gate<'_>, copy: &SegmentCopy, seal: &str) -> Result<(), Problem> {
    if copy.seal(&gate.settings.options.hls.seal) == seal { Ok(()) } else { Err(unknown()) }
}

async fn find(gate: &Gate<'_>, stream: &Arc<Stream>, copy: &SegmentCopy) -> Result<Option<Recipe>, Problem> {
    let view = gate.peer.proxy.streams.view(stream, Instant::now()).await;
    let view = view.map_err(|error| Problem::for_player(&error))?;
    Ok(view.live.iter().chain(&view.on_demand).find_map(|renderer| copy.of_content(&renderer.snapshot)))
}

/// The cause can name the origin, which only the log may learn.
fn lost(cause: String) -> Problem {
    Problem::new(StatusCode::BAD_GATEWAY, "the segment could not be fetched").logged_as(cause)
}

fn unknown() -> Problem {
    Problem::not_found("no playlist has such a segment")
}
