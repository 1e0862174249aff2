//! Server-guided insertion: the MPD that a CDN may keep, and each session's pods.

use std::time::Duration;

use hyper::header::{self, HeaderValue};

use super::address::Address;
use super::gate::Gate;
use super::{choice, cors};
use crate::channel::rules::Parameter;
use crate::render::{PodPath, PodUrls, Shape, Viewer};
use crate::server::reply::{Problem, Response};
use crate::session::guided::GuidedMpd;
use crate::session::{self, Form, Visit};
use crate::splice::breaks::BreakId;

/// `path` is the MPD's, as it came.
pub(super) async fn manifest(
    gate: &Gate<'_>,
    address: &Address<'_>,
    path: &str,
    visit: &Visit,
    viewer: &Viewer<'_>,
) -> Result<GuidedMpd, Problem> {
    let folder = [viewer.proxy, &PodPath::folder(&gate.channel.name, path)].concat();
    let pods = PodUrls { folder, query: own_query(address) };
    let mpd = session::guided::manifest(visit, &gate.peer.proxy.sessions, viewer, &pods).await?;
    Ok(GuidedMpd { max_age: mpd.max_age.filter(|_| is_for_anyone(gate, address)), ..mpd })
}

pub(super) fn cacheable(mut response: Response, max_age: Option<Duration>) -> Response {
    if let Some(max_age) = max_age
        && let Ok(caching) = HeaderValue::try_from(format!("public, max-age={}", max_age.as_secs()))
    {
        response.headers_mut().insert(header::CACHE_CONTROL, caching);
        // A CDN gives its copy to every page, whoever asked first.
        cors::expose_all(response.headers_mut());
    }
    response
}

/// A token or a pass is written into a pod's URL as it came, with the parameters that name the stream.
pub(super) fn own_query(address: &Address<'_>) -> Option<String> {
    let pass = address.pass().map(|pass| format!("splice.pass={pass}"));
    let own = [address.tokens().query, pass.as_deref().unwrap_or_default()];
    let tokens = own.into_iter().filter(|own| !own.is_empty()).collect::<Vec<_>>().join("&");
    match address.target.split_once('?') {
        _ if tokens.is_empty() => None,
        Some((_, of_stream)) => Some(format!("{of_stream}&{tokens}")),
        None => Some(tokens),
    }
}

/// Whether all who ask with this URL, less its session, may have a guided MPD and would get one.
pub(super) fn is_for_anyone(gate: &Gate<'_>, address: &Address<'_>) -> bool {
    let chosen = choice::form(&gate.settings.rules, gate.is_for_hls(), address.of_kind(Parameter::Splice));
    let viewer = &gate.settings.rules.viewer;
    // A cache cannot tell one audience from another.
    !viewer.has_own_credential()
        && viewer.facts.is_empty()
        && viewer.pass.is_none()
        && chosen.is_ok_and(Form::is_guided)
}

pub(super) async fn pod(
    gate: &Gate<'_>,
    id: BreakId,
    visit: &Visit,
    viewer: &Viewer<'_>,
) -> Result<String, Problem> {
    if viewer.shape != Shape::Guided {
        return Err(Problem::conflict("the session's ads are stitched into its MPD, so it has no pods"));
    }
    let proxy = &gate.peer.proxy;
    let pod = session::guided::pod(visit, &proxy.sessions, &proxy.streams, id, viewer).await?;
    pod.ok_or_else(|| Problem::not_found("the stream's guided MPD has no such break"))
}
