//! Channels, and the health of their streams.

use std::sync::Arc;

use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use super::errors::AuthErrors;
use super::json::Json;
use crate::channel::{Channel, ModeName};
use crate::platform::fetch;
use crate::platform::metrics::{Funnel, Stage};
use crate::server::admin::streams::{MAX_LISTED, WATCHED};
use crate::server::proxy::Proxy;
use crate::stream::{Health, Stream};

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
    let channels = proxy.channels.load().values().map(|channel| summarize(&proxy, channel)).collect();
    Json(ChannelList { channels, store_up: proxy.services.store.is_up() })
}

fn summarize(proxy: &Proxy, channel: &Arc<Channel>) -> ChannelSummary {
    let streams = held_streams(proxy, channel);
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

fn channel_health(streams: &[HeldStream]) -> ChannelHealth {
    let mut watched = streams.iter().filter(|held| held.health.idle < WATCHED).peekable();
    if watched.peek().is_none() {
        ChannelHealth::Idle
    } else if watched.any(|held| held.health.failure.is_some()) {
        ChannelHealth::Failing
    } else {
        ChannelHealth::Ok
    }
}

struct HeldStream {
    stream: Arc<Stream>,
    health: Health,
}

/// In order of path. Of the streams that differ only in their query, the one asked for last.
fn held_streams(proxy: &Proxy, channel: &Arc<Channel>) -> Vec<HeldStream> {
    let mut streams = Vec::new();
    for stream in proxy.streams.held(channel) {
        let health = stream.health();
        // A path that the origin never had is a viewer's slip, and no fault of the channel.
        let origin_failed = health.failure.as_ref().is_some_and(|error| error.status().is_server_error());
        if health.view.is_some() || origin_failed {
            streams.push(HeldStream { stream, health });
        }
    }
    streams.sort_by(|a, b| a.stream.path().cmp(b.stream.path()).then(a.health.idle.cmp(&b.health.idle)));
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
            path: self.stream.path().to_owned(),
            live: health.is_live(),
            origin: health.view.as_ref().map(|view| view.origin),
            window_start: window.map(|window| window.start.as_secs_f64()),
            edge: window.map(|window| window.edge.as_secs_f64()),
            age: health.is_live().then_some(health.age.as_secs_f64()),
            error: health.failure.as_ref().map(ToString::to_string),
        }
    }
}
