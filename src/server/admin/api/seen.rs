//! The creatives that have been offered, and an operator's orders about them.

use std::sync::Arc;

use axum::extract::State;
use hyper::StatusCode;
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::actions::note_action;
use super::errors::{AuthErrors, Full, NotFound, StoreUnavailable};
use super::extract::CreativePath;
use super::json::Json;
use crate::creative::{Change, OrderError, SeenCreative};
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;

#[derive(Serialize, ToSchema)]
pub struct SeenList {
    creatives: Vec<SeenCreative>,
}

/// The creatives that any replica has been offered
#[utoipa::path(
    get,
    path = "/creatives/seen",
    operation_id = "listSeenCreatives",
    responses(
        (
            status = 200,
            description = "Up to 1,000 of the last 7 days, the latest first, and each that is blocked.",
            body = SeenList,
        ),
        AuthErrors,
    ),
)]
pub async fn list(State(proxy): State<Arc<Proxy>>) -> Json<SeenList> {
    Json(SeenList { creatives: proxy.services.creatives.list_seen().await })
}

/// Block a creative
///
/// Every replica then skips it as `blocked`, on every channel, in each decision that is not yet made.
#[utoipa::path(
    put,
    path = "/creatives/seen/{creative}/block",
    operation_id = "blockCreative",
    params(CreativePath),
    responses(
        (status = 200, description = "The creative.", body = SeenCreative),
        AuthErrors, NotFound, StoreUnavailable, Full,
    ),
)]
pub async fn block(
    State(proxy): State<Arc<Proxy>>,
    path: CreativePath,
) -> Result<Json<SeenCreative>, Problem> {
    order(&proxy, &path.id, Change::Block).await
}

/// Unblock a creative
#[utoipa::path(
    delete,
    path = "/creatives/seen/{creative}/block",
    operation_id = "unblockCreative",
    params(CreativePath),
    responses(
        (status = 200, description = "The creative.", body = SeenCreative),
        AuthErrors, NotFound, StoreUnavailable,
    ),
)]
pub async fn unblock(
    State(proxy): State<Arc<Proxy>>,
    path: CreativePath,
) -> Result<Json<SeenCreative>, Problem> {
    order(&proxy, &path.id, Change::Unblock).await
}

/// Have a creative made again
///
/// Its media is fetched anew, and transcoded if it was before. Sessions that have been given it keep what
/// they have. A call while it is being made changes nothing.
#[utoipa::path(
    post,
    path = "/creatives/seen/{creative}/remake",
    operation_id = "remakeCreative",
    params(CreativePath),
    responses(
        (status = 200, description = "The creative.", body = SeenCreative),
        AuthErrors, NotFound, StoreUnavailable, Full,
    ),
)]
pub async fn remake(
    State(proxy): State<Arc<Proxy>>,
    path: CreativePath,
) -> Result<Json<SeenCreative>, Problem> {
    order(&proxy, &path.id, Change::Remake).await
}

async fn order(proxy: &Proxy, id: &str, change: Change) -> Result<Json<SeenCreative>, Problem> {
    let creative = proxy.services.creatives.order(id, change).await.map_err(|error| match error {
        OrderError::Unknown => Problem::not_found(format!("no creative {id:?} has been seen")),
        OrderError::Full => Problem::new(StatusCode::INSUFFICIENT_STORAGE, error),
        OrderError::Store(_) | OrderError::DataStore(_) => {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, error)
        }
    })?;
    let action = match change {
        Change::Block => "block",
        Change::Unblock => "unblock",
        Change::Remake => "remake",
    };
    let details = json!({ "id": id, "ads": creative.ad_ids, "creative": creative.creative_id });
    note_action(proxy, "", action, details);
    Ok(Json(creative))
}
