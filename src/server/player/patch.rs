//! MPD Patch requests. They are served as the MPD's are, but are never refused with a status.

use hyper::StatusCode;
use tokio::time::Instant;

use super::gate::Gate;
use super::manifest::{self, Wanted};
use crate::render::{MISMATCH, PatchPath, PlayerVersion};
use crate::server::reply::{self, Problem, Response};

pub(super) async fn handle(gate: &Gate<'_>, path: &str, began: Instant) -> Result<Response, Problem> {
    let unknown = || Problem::not_found("there is no such patch");
    let path = PatchPath::parse(path).ok_or_else(unknown)?;
    let held = PlayerVersion::parse(path.held).ok_or_else(unknown)?;
    manifest::manifest(gate, path.manifest, Wanted::Patch(&held), began).await
}

/// The answer in place of `problem`. It is the same for every cause, so it tells nothing. The player
/// then asks for the whole MPD, and is told there of a cause that lasts.
pub(super) fn mismatch(problem: Problem) -> Result<Response, Problem> {
    if problem.status == StatusCode::METHOD_NOT_ALLOWED {
        return Err(problem);
    }
    tracing::debug!("a patch is refused: {}", problem.detail);
    Ok(reply::whole(StatusCode::OK, reply::PATCH, MISMATCH))
}
