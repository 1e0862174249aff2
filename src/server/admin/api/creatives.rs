//! Conditioning state, and preparing a creative ahead of its break.

use std::sync::Arc;

use hyper::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::breaks;
use super::decisions::ad_at;
use crate::channel::rules::HttpUrl;
use crate::format::mpd::Shape;
use crate::format::reason::Reason;
use crate::format::vast::UniversalAdId;
use crate::server::admin::streams::open_stream;
use crate::server::proxy::Proxy;
use crate::server::reply::{self, Problem, Response};

pub(super) async fn list(proxy: &Proxy) -> Result<Value, Problem> {
    let conditioner = proxy.services.creatives.conditioner.as_ref();
    let creatives = match conditioner {
        Some(conditioner) => {
            conditioner.list().await.map_err(|error| Problem::new(StatusCode::SERVICE_UNAVAILABLE, error))?
        }
        None => Vec::new(),
    };
    Ok(
        json!({ "can_transcode": conditioner.is_some_and(|conditioner| conditioner.can_transcode()), "creatives": creatives }),
    )
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    url: HttpUrl,
    channel: Option<String>,
    stream: Option<String>,
    universal_ad_id: Option<UniversalAdId>,
}

pub(super) async fn prepare(proxy: &Proxy, wanted: Wanted) -> Result<Response, Problem> {
    let channels = proxy.channels.load_full();
    let channel = match &wanted.channel {
        Some(name) => channels.get(name).ok_or_else(|| Problem::no_channel(name))?,
        None => channels
            .values()
            .next()
            .filter(|_| channels.len() == 1)
            .ok_or_else(|| Problem::bad_request("channel: say whose ladder to use"))?,
    };
    let snapshot = match &wanted.stream {
        Some(target) => open_stream(proxy, channel, target).await?.1,
        None => {
            let first = breaks::snapshots(proxy, channel).await.into_iter().next();
            first
                .ok_or_else(|| {
                    Problem::bad_request(
                        "stream: say whose ladder to use, since the channel has served none yet",
                    )
                })?
                .1
        }
    };
    let shape = Arc::new(
        snapshot
            .mpd
            .periods
            .last()
            .map(|period| Shape::of(period, snapshot.window.is_some()))
            .unwrap_or_default(),
    );
    let mut ad = ad_at(wanted.url, None);
    ad.universal_ad_id = wanted.universal_ad_id;
    // Here a URL of no known kind is more likely a media file.
    if ad.dash.as_ref().is_some_and(|url| !url.path().to_ascii_lowercase().ends_with(".mpd")) {
        ad.source = ad.dash.take();
    }
    let settings = channel.settings.load_full();
    let order = channel.order(&settings, Instant::now() + settings.rules.ads.timeout.std());
    let loaded = proxy.services.creatives.of_ad(&ad, &shape, order).await;
    match loaded.and_then(|creative| creative.rendition(&shape, None)) {
        Ok(rendition) => Ok(reply::json(
            StatusCode::OK,
            &json!({ "state": "ready", "duration": rendition.duration.as_secs_f64() }),
        )),
        Err(skip) if matches!(skip.reason, Reason::Conditioning | Reason::MediaTimeout) => {
            Ok(reply::json(StatusCode::ACCEPTED, &json!({ "state": "pending" })))
        }
        Err(skip) => Err(Problem::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("url: {} ({})", skip.detail, skip.reason),
        )),
    }
}
