//! Channels, their figures, and the health of their streams.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::errors::{AuthErrors, BadRequest};
use super::extract::Query;
use super::json::Json;
use crate::channel::{Channel, ModeName};
use crate::platform::fetch;
use crate::platform::metrics::Stage;
use crate::server::admin::auth::Access;
use crate::server::admin::streams::MAX_LISTED;
use crate::server::figures::Figures;
use crate::server::fleet;
use crate::server::health::{self, ChannelHealth, StreamSummary};
use crate::server::proxy::Proxy;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ScopeFilter {
    /// Whose figures to give. The fleet's are up to 2 s old, and its counts include those of replicas that
    /// stopped within a day.
    #[serde(default)]
    #[param(inline)]
    scope: Scope,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Scope {
    #[default]
    Replica,
    Fleet,
}

#[derive(Serialize, ToSchema)]
pub struct ChannelList {
    channels: Vec<ChannelSummary>,
    store_up: bool,
    /// How many running replicas the figures are of.
    replicas: usize,
    /// That of the replica that answers.
    version: &'static str,
    /// The caller's token can only read.
    read_only: bool,
}

/// Its figures are those of the scope.
#[derive(Serialize, ToSchema)]
#[schema(as = Channel)]
struct ChannelSummary {
    name: String,
    origin: String,
    mode: ModeName,
    /// The names in `[viewer.facts]`, by which a blackout picks its audience.
    facts: Vec<String>,
    /// When a live break with no length ends.
    max_duration: f64,
    #[schema(inline)]
    health: ChannelHealth,
    /// Whether a stream asked for in the last 30 s comes from a backup.
    on_backup: bool,
    /// One that several replicas hold counts once. Above 256 a replica, their overlap is estimated.
    sessions: u64,
    /// Decided, over all sessions.
    break_seconds: f64,
    /// Of those, filled with ads.
    ad_seconds: f64,
    /// Of those, filled with slate.
    slate_seconds: f64,
    /// Asked, offered, placed, started and completed.
    funnel: Vec<FunnelStage>,
    /// Calls about a live break that the viewer has not reached, or left before.
    unreached_calls: u64,
    /// By outcome: `sent`, `retried`, `failed`, `dropped` and `refused`.
    beacons: BTreeMap<String, u64>,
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
    /// A reason for a skip, or one of the funnel's own in docs/operate/metrics.md.
    reason: String,
    count: u64,
}

/// Channels, with their figures and streams
#[utoipa::path(
    get,
    path = "/channels",
    operation_id = "listChannels",
    params(ScopeFilter),
    responses((status = 200, description = "The channels.", body = ChannelList), AuthErrors, BadRequest),
)]
pub async fn list(
    State(proxy): State<Arc<Proxy>>,
    Extension(access): Extension<Access>,
    Query(filter): Query<ScopeFilter>,
) -> Json<ChannelList> {
    let mut others = match filter.scope {
        Scope::Replica => Vec::new(),
        Scope::Fleet => fleet::others(&proxy).await,
    };
    let (all, mut held) = (proxy.channels.load_full(), proxy.streams.by_channel());
    let held: Vec<_> = all.values().map(|channel| held.take(channel)).collect();
    health::check_again(&proxy.streams, &held).await;
    let mut channels = Vec::new();
    for (channel, streams) in all.values().zip(&held) {
        let theirs = others.iter_mut().filter_map(|report| report.channels.remove(&*channel.name));
        channels.push(summarize(channel, Figures::of(channel, streams).with(theirs.collect())));
    }
    Json(ChannelList {
        channels,
        store_up: proxy.services.store.is_up(),
        replicas: 1 + others.iter().filter(|report| report.is_running).count(),
        version: env!("CARGO_PKG_VERSION"),
        read_only: access == Access::Read,
    })
}

fn summarize(channel: &Channel, figures: Figures) -> ChannelSummary {
    let settings = channel.settings.load();
    let funnel = Stage::ALL.map(|stage| describe_stage(&figures, stage)).into();
    let streams = health::without_slips(figures.streams);
    ChannelSummary {
        name: channel.name.to_string(),
        origin: fetch::redact(&settings.rules.origin.url.0),
        mode: settings.options.mode.into(),
        facts: settings.rules.viewer.facts.keys().cloned().collect(),
        max_duration: settings.options.max_duration.as_secs_f64(),
        health: ChannelHealth::of(&streams),
        on_backup: streams.iter().any(|stream| stream.is_watched_on_backup()),
        sessions: figures.sessions,
        break_seconds: figures.break_seconds,
        ad_seconds: figures.ad_seconds,
        slate_seconds: figures.slate_seconds,
        funnel,
        unreached_calls: figures.unreached_calls.try_into().unwrap_or(0),
        beacons: figures.beacons,
        streams: streams.into_iter().take(MAX_LISTED).map(|stream| stream.summary).collect(),
    }
}

fn describe_stage(figures: &Figures, stage: Stage) -> FunnelStage {
    let mut lost = Vec::new();
    for (reason, &count) in figures.lost.get(stage.name()).into_iter().flatten() {
        lost.push(FunnelLoss { reason: reason.clone(), count });
    }
    lost.sort_by_key(|loss| std::cmp::Reverse(loss.count));
    FunnelStage { stage: stage.name(), count: figures.reached.get(stage.name()).copied().unwrap_or(0), lost }
}
