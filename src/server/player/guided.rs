//! Server-guided insertion: the MPD that a CDN may keep, and each session's pods.

use hyper::header::{self, HeaderValue};

use super::address::Address;
use super::gate::Gate;
use super::{choice, cors};
use crate::channel::rules::Parameter;
use crate::render::{PodPath, PodUrls, Viewer};
use crate::server::reply::{self, Problem, Response};
use crate::session::{self, Visit};
use crate::splice::breaks::BreakId;

/// `path` is the MPD's, as it came.
pub(super) async fn manifest(
    gate: &Gate<'_>,
    address: &Address<'_>,
    path: &str,
    visit: &Visit,
    viewer: &Viewer<'_>,
) -> Result<Response, Problem> {
    let folder = [viewer.proxy, &PodPath::folder(&gate.channel.name, path)].concat();
    let pods = PodUrls { folder, query: own_query(address) };
    let mpd = session::guided::manifest(visit, &gate.peer.proxy.sessions, viewer, &pods).await?;
    let mut response = reply::mpd(mpd.output.into_bytes(), viewer.gzip);
    if let Some(max_age) = mpd.max_age
        && is_for_anyone(gate, address)
        && let Ok(caching) = HeaderValue::try_from(format!("public, max-age={}", max_age.as_secs()))
    {
        response.headers_mut().insert(header::CACHE_CONTROL, caching);
        // A CDN gives its copy to every page, whoever asked first.
        cors::expose_all(response.headers_mut());
    }
    Ok(response)
}

/// A token is written into a pod's URL as it came, with the parameters that name the stream.
fn own_query(address: &Address<'_>) -> Option<String> {
    let tokens = address.tokens().query;
    match address.target.split_once('?') {
        _ if tokens.is_empty() => None,
        Some((_, of_stream)) => Some(format!("{of_stream}&{tokens}")),
        None => Some(tokens.to_owned()),
    }
}

/// Whether all who ask with this URL, less its session, may have a guided MPD and would get one.
fn is_for_anyone(gate: &Gate<'_>, address: &Address<'_>) -> bool {
    let chosen = choice::form(&gate.settings.rules, address.of_kind(Parameter::Splice));
    !gate.settings.rules.viewer.has_own_credential() && chosen.is_ok_and(|form| form.guided)
}

pub(super) async fn pod(
    gate: &Gate<'_>,
    id: BreakId,
    visit: &Visit,
    viewer: &Viewer<'_>,
) -> Result<Response, Problem> {
    if !viewer.form.guided {
        return Err(Problem::conflict("the session's ads are stitched into its MPD, so it has no pods"));
    }
    let proxy = &gate.peer.proxy;
    match session::guided::pod(visit, &proxy.sessions, &proxy.streams, id, viewer).await? {
        Some(output) => Ok(reply::mpd(output.into_bytes(), viewer.gzip)),
        None => Err(Problem::not_found("the stream's guided MPD has no such break")),
    }
}
