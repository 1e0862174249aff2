//! Channels, and the health of their streams.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::Instant;
use utoipa::ToSchema;

use super::errors::AuthErrors;
use super::json::Json;
use crate::channel::{Channel, ModeName};
use crate::platform::fetch;
use crate::platform::metrics::{Funnel, Stage};
use crate::server::admin::streams::{MAX_LISTED, WATCHED};
use crate::server::proxy::Proxy;
use crate::stream::{Health, Stream};

/// A live stream that fails is tried this often for whoever lists the channels.
const RETRY_EVERY: Duration = Duration::from_secs(5);
/// One that the origin has refused for this long is taken to be gone.
const GONE_AFTER: Duration = Duration::from_secs(600);
/// How long the list waits for streams that are tried again. A later list shows a slower answer.
const RETRY_PATIENCE: Duration = Duration::from_millis(500);
/// Of the paths that have never had an MPD, which a scanner can make up by the thousand.
const MAX_UNSERVED_LISTED: usize = 10;

#[derive(Serialize, ToSchema)]
pub struct ChannelList {
    channels: Vec<ChannelSummary>,
    store_up: bool,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Channel)]
struct ChannelSummary {
    name: String,
    origin: String,
    mode: ModeName,
    #[schema(inline)]
    health: ChannelHealth,
    /// Whether a stream asked for in the last 30 s comes from a backup.
    on_backup: bool,
    /// On this replica.
    sessions: i64,
    /// Decided on this replica, over all sessions.
    break_seconds: f64,
    /// Of those, filled with ads.
    ad_seconds: f64,
    /// Of those, filled with slate.
    slate_seconds: f64,
    /// On this replica: asked, offered, placed, started and completed.
    funnel: Vec<FunnelStage>,
    streams: Vec<StreamSummary>,
}

#[derive(Serialize, ToSchema)]
struct FunnelStage {
    stage: &'static str,
    /// Calls to the ad server for `asked`, and ads for the rest.
    count: u64,
    /// Why answers or ads did not reach this stage, the commonest first.
    lost: Vec<FunnelLoss>,
}

#[derive(Serialize, ToSchema)]
struct FunnelLoss {
    /// A reason for a skip, or `untracked`.
    reason: &'static str,
    count: u64,
}

/// Of the streams asked for in the last 30 s.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum ChannelHealth {
    Idle,
    Ok,
    Failing,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Stream)]
struct StreamSummary {
    path: String,
    live: bool,
    /// Where its MPD last came from: 0 for `origin.url`, and from 1 for `origin.backups`.
    #[schema(required)]
    origin: Option<usize>,
    /// On the MPD timeline.
    #[schema(required)]
    window_start: Option<f64>,
    /// On the MPD timeline.
    #[schema(required)]
    edge: Option<f64>,
    /// For how long the live edge has stood still.
    #[schema(required)]
    age: Option<f64>,
    /// Why the last fetch failed.
    #[schema(required)]
    error: Option<String>,
}

/// Channels, and the streams that this replica holds
#[utoipa::path(
    get,
    path = "/channels",
    operation_id = "listChannels",
    responses((status = 200, description = "The channels.", body = ChannelList), AuthErrors),
)]
pub async fn list(State(proxy): State<Arc<Proxy>>) -> Json<ChannelList> {
    let mut held = proxy.streams.by_channel();
    retry_failed(&proxy, held.streams()).await;
    let channels =
        proxy.channels.load().values().map(|channel| summarize(channel, held.take(channel))).collect();
    Json(ChannelList { channels, store_up: proxy.services.store.is_up() })
}

/// With its viewers gone, nothing else would show that a live stream's origin is back.
async fn retry_failed<'a>(proxy: &Proxy, streams: impl Iterator<Item = &'a Arc<Stream>>) {
    let is_due = |health: Health| {
        let is_gone = health.over_for.is_some_and(|over_for| over_for >= GONE_AFTER);
        health.is_live() && health.failure.is_some() && health.idle >= RETRY_EVERY && !is_gone
    };
    let mut retries = Vec::new();
    for stream in streams {
        if retries.len() < MAX_LISTED && is_due(stream.health()) {
            retries.push(proxy.streams.view(stream, Instant::now()));
        }
    }
    let _ = tokio::time::timeout(RETRY_PATIENCE, join_all(retries)).await;
}

fn summarize(channel: &Channel, held: Vec<Arc<Stream>>) -> ChannelSummary {
    let streams = streams_to_show(held);
    let settings = channel.settings.load();
    ChannelSummary {
        name: channel.name.to_string(),
        origin: fetch::redact(&settings.rules.origin.url.0),
        mode: settings.options.mode.into(),
        health: channel_health(&streams),
        on_backup: streams.iter().any(HeldStream::is_watched_on_backup),
        sessions: channel.metrics.sessions.get(),
        break_seconds: channel.metrics.break_seconds.get(),
        ad_seconds: channel.metrics.ad_seconds.get(),
        slate_seconds: channel.metrics.slate_seconds.get(),
        funnel: stages(&channel.metrics.funnel),
        streams: streams.iter().take(MAX_LISTED).map(HeldStream::summarize).collect(),
    }
}

fn stages(funnel: &Funnel) -> Vec<FunnelStage> {
    let describe = |stage: Stage| {
        let lost =
            funnel.losses_before(stage).into_iter().map(|(reason, count)| FunnelLoss { reason, count });
        FunnelStage { stage: stage.name(), count: funnel.reached(stage), lost: lost.collect() }
    };
    Stage::ALL.map(describe).into()
}

/// A path that has never had an MPD may be made up, so it counts only while no other is being asked for.
fn channel_health(streams: &[HeldStream]) -> ChannelHealth {
    let watched = streams.iter().map(|held| &held.health).filter(|health| health.idle < WATCHED);
    let (served, unserved): (Vec<_>, Vec<_>) = watched.partition(|health| health.view.is_some());
    let telling = if served.is_empty() { unserved } else { served };
    if telling.is_empty() {
        ChannelHealth::Idle
    } else if telling.iter().any(|health| health.failure.is_some()) {
        ChannelHealth::Failing
    } else {
        ChannelHealth::Ok
    }
}

struct HeldStream {
    stream: Arc<Stream>,
    health: Health,
}

/// In order of name. Of the targets of one stream, the one asked for last.
fn streams_to_show(held: Vec<Arc<Stream>>) -> Vec<HeldStream> {
    let held = held.into_iter().map(|stream| HeldStream { health: stream.health(), stream });
    let (mut streams, mut unserved): (Vec<_>, Vec<_>) = held.partition(|held| held.health.view.is_some());
    // Where another stream works, a path that the origin refuses is a viewer's slip.
    let has_working = streams.iter().any(|held| held.health.failure.is_none());
    unserved.retain(|held| match &held.health.failure {
        Some(error) if error.status().is_client_error() => !has_working && held.health.idle < WATCHED,
        failure => failure.is_some(),
    });
    unserved.sort_by_key(|held| held.health.idle);
    streams.extend(unserved.into_iter().take(MAX_UNSERVED_LISTED));
    streams.sort_by(|a, b| {
        a.stream.identity.name.cmp(&b.stream.identity.name).then(a.health.idle.cmp(&b.health.idle))
    });
    streams.dedup_by(|a, b| a.stream.title == b.stream.title);
    streams
}

impl HeldStream {
    fn is_watched_on_backup(&self) -> bool {
        self.health.idle < WATCHED && self.health.view.as_ref().is_some_and(|view| view.origin > 0)
    }

    fn summarize(&self) -> StreamSummary {
        let health = &self.health;
        let window = health.view.as_ref().and_then(|view| view.current()?.window);
        StreamSummary {
            path: self.stream.identity.name.to_string(),
            live: health.is_live(),
            origin: health.view.as_ref().map(|view| view.origin),
            window_start: window.map(|window| window.start.as_secs_f64()),
            edge: window.map(|window| window.edge.as_secs_f64()),
            age: health.is_live().then_some(health.age.as_secs_f64()),
            error: health.failure.as_ref().map(ToString::to_string),
        }
    }
}
