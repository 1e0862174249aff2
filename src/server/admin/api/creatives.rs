//! Conditioning state, and preparing a creative ahead of its break.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::ToSchema;

use super::errors::{AuthErrors, BadRequest, BodyErrors, NotFound, OriginErrors, StoreUnavailable, Unusable};
use super::extract::find_channel;
use super::json::Json;
use crate::ads::Ad;
use crate::channel::Channel;
use crate::channel::rules::HttpUrl;
use crate::creative::conditioning::ListedCreative;
use crate::format::mpd::TrackLayout;
use crate::format::reason::Reason;
use crate::format::vast;
use crate::server::admin::streams::{known_streams, open_stream};
use crate::server::proxy::Proxy;
use crate::server::reply::Problem;

#[derive(Serialize, ToSchema)]
pub struct CreativeList {
    /// Whether ffmpeg was found.
    can_transcode: bool,
    creatives: Vec<ListedCreative>,
}

/// Conditioning state
#[utoipa::path(
    get,
    path = "/creatives",
    operation_id = "listCreatives",
    responses(
        (
            status = 200,
            description = "This replica's jobs and recent failures, and up to 1,000 stored creatives.",
            body = CreativeList,
        ),
        AuthErrors, StoreUnavailable,
    ),
)]
pub async fn list(State(proxy): State<Arc<Proxy>>) -> Result<Json<CreativeList>, Problem> {
    let Some(conditioner) = &proxy.services.creatives.conditioner else {
        return Ok(Json(CreativeList { can_transcode: false, creatives: Vec::new() }));
    };
    let creatives =
        conditioner.list().await.map_err(|error| Problem::new(StatusCode::SERVICE_UNAVAILABLE, error))?;
    Ok(Json(CreativeList { can_transcode: conditioner.can_transcode(), creatives }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCreative {
    /// An MPD if its path ends in .mpd, else a media file.
    #[schema(value_type = String, format = "uri")]
    url: HttpUrl,
    /// Needed unless there is only one.
    channel: Option<String>,
    /// Whose ladder to use. By default, one that the channel has served.
    stream: Option<String>,
    #[schema(inline)]
    universal_ad_id: Option<UniversalAdId>,
}

/// As the ad's VAST will state it.
#[derive(Deserialize, ToSchema)]
struct UniversalAdId {
    registry: String,
    value: String,
}

#[derive(Serialize, ToSchema)]
#[serde(tag = "state", rename_all = "snake_case")]
enum ReadyCreative {
    Ready { duration: f64 },
}

#[derive(Serialize, ToSchema)]
#[serde(tag = "state", rename_all = "snake_case")]
enum PendingCreative {
    Pending,
}

/// Fetch or transcode a creative ahead of its break
#[utoipa::path(
    post,
    path = "/creatives",
    operation_id = "prepareCreative",
    request_body(content = NewCreative, example = json!({ "url": "https://cdn.example/ad/index.mpd" })),
    responses(
        (status = 200, description = "It can play.", body = ReadyCreative),
        (status = 202, description = "It is on its way. Repeat the call to learn more.", body = PendingCreative),
        AuthErrors, BadRequest, BodyErrors, NotFound, Unusable, OriginErrors,
    ),
)]
pub async fn prepare(
    State(proxy): State<Arc<Proxy>>,
    Json(new): Json<NewCreative>,
) -> Result<Response, Problem> {
    let channel = match &new.channel {
        Some(name) => find_channel(&proxy, name)?,
        None => {
            only_channel(&proxy).ok_or_else(|| Problem::bad_request("channel: say whose ladder to use"))?
        }
    };
    let layout = Arc::new(content_layout(&proxy, &channel, new.stream.as_deref()).await?);
    let settings = channel.settings.load_full();
    let options = channel.load_options(&settings, Instant::now() + settings.rules.ads.timeout.std());
    let (creatives, ad) = (&proxy.services.creatives, new.into_ad());
    let loaded = creatives.of_ad(&ad, &layout, options).await;
    match loaded.and_then(|creative| creative.fitted_to(&layout, None)) {
        Ok(fitted) => {
            Ok(Json(ReadyCreative::Ready { duration: fitted.duration.as_secs_f64() }).into_response())
        }
        Err(skip) if matches!(skip.reason, Reason::Conditioning | Reason::MediaTimeout) => {
            Ok((StatusCode::ACCEPTED, Json(PendingCreative::Pending)).into_response())
        }
        Err(skip) => {
            // The caller has now been told, and may mend the file and call again.
            if let Some((conditioner, url)) = creatives.conditioner.as_ref().zip(ad.source.as_ref()) {
                conditioner.retry_soon(url);
            }
            Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                format!("url: {} ({})", skip.detail, skip.reason),
            ))
        }
    }
}

fn only_channel(proxy: &Proxy) -> Option<Arc<Channel>> {
    let channels = proxy.channels.load();
    if channels.len() == 1 { channels.values().next().cloned() } else { None }
}

/// The tracks that the creative must match: those of the stream's last Period.
async fn content_layout(
    proxy: &Proxy,
    channel: &Arc<Channel>,
    target: Option<&str>,
) -> Result<TrackLayout, Problem> {
    let stream = match target {
        Some(target) => open_stream(proxy, channel, target).await?,
        None => known_streams(proxy, channel).await.into_iter().next().ok_or_else(|| {
            Problem::bad_request("stream: say whose ladder to use, since the channel has served none yet")
        })?,
    };
    let live = stream.snapshot.window.is_some();
    Ok(stream.snapshot.mpd.periods.last().map(|period| TrackLayout::of(period, live)).unwrap_or_default())
}

impl NewCreative {
    /// Unlike in a decision, a URL of no known kind is taken for a media file.
    fn into_ad(self) -> Ad {
        let HttpUrl(url) = self.url;
        let universal_ad_id =
            self.universal_ad_id.map(|id| vast::UniversalAdId { registry: id.registry, value: id.value });
        if url.path().to_ascii_lowercase().ends_with(".mpd") {
            Ad { dash: Some(url), universal_ad_id, ..Ad::default() }
        } else {
            Ad { source: Some(url), universal_ad_id, ..Ad::default() }
        }
    }
}
