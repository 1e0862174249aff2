//! Sessions, and why each was given what it was.

use std::sync::Arc;

use axum::extract::State;
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;

use super::errors::{AuthErrors, NotFound};
use super::extract::{ChannelPath, SessionPath, find_channel};
use super::json::Json;
use crate::server::admin::streams::MAX_LISTED;
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;
use crate::session::{self, Explanation};

#[derive(Serialize, ToSchema)]
pub struct SessionList {
    #[schema(inline)]
    sessions: Vec<SessionSummary>,
}

#[derive(Serialize, ToSchema)]
struct SessionSummary {
    id: String,
    started: Timestamp,
}

/// Up to 200 of the sessions on this replica
#[utoipa::path(
    get,
    path = "/channels/{channel}/sessions",
    operation_id = "listSessions",
    params(ChannelPath),
    responses((status = 200, description = "The sessions.", body = SessionList), AuthErrors, NotFound),
)]
pub async fn list(State(proxy): State<Arc<Proxy>>, path: ChannelPath) -> Json<SessionList> {
    let mut sessions = Vec::new();
    for session in proxy.sessions.sample(&path.channel, MAX_LISTED) {
        sessions.push(SessionSummary { id: session.id.to_string(), started: session.profile.started });
    }
    Json(SessionList { sessions })
}

/// What a session was given in each break, and why
#[utoipa::path(
    get,
    path = "/channels/{channel}/sessions/{session}",
    operation_id = "explainSession",
    params(SessionPath),
    responses((status = 200, description = "The session.", body = Explanation), AuthErrors, NotFound),
)]
pub async fn explain(
    State(proxy): State<Arc<Proxy>>,
    path: SessionPath,
) -> Result<Json<Explanation>, Problem> {
    let unknown = || Problem::not_found("there is no such session, or it has expired");
    if !session::is_valid_id(&path.session) {
        return Err(unknown());
    }
    let channel = find_channel(&proxy, &path.channel)?;
    let session = proxy.sessions.find(&channel, &path.session).await.ok_or_else(unknown)?;
    let failed_beacons =
        proxy.sessions.beacons().undelivered().of_session(&session.uuid(), &proxy.replica).await;
    Ok(Json(session::explain(&session, &proxy.streams, failed_beacons).await))
}
