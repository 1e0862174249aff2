//! What a channel's streams say of its origin.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::ToSchema;

use crate::stream::{Health, Stream, Streams};

/// A stream that nobody has asked for in this long says nothing of its origin.
pub const WATCHED: Duration = Duration::from_secs(30);
/// A stream that fails is tried this often for whoever lists the channels.
const RETRY_EVERY: Duration = Duration::from_secs(3);
/// One that the origin has refused for this long is taken to be gone.
const GONE_AFTER: Duration = Duration::from_secs(600);
/// How long the list waits for streams that are tried again. A later list shows a slower answer.
const RETRY_PATIENCE: Duration = Duration::from_millis(500);
const MAX_RETRIES: usize = 200;
/// Of the paths that have never had an MPD, which a scanner can make up by the thousand.
const MAX_UNSERVED: usize = 10;
/// Another replica's failure is news for this long, even if the origin has answered this one since.
const FRESH_FAILURE: Duration = Duration::from_secs(5);

/// Of the streams asked for in the last 30 s.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ChannelHealth {
    Idle,
    Ok,
    Failing,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Stream)]
pub struct StreamSummary {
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

/// One replica's word on a stream. Other replicas read it from the store.
#[derive(Serialize, Deserialize)]
pub struct StreamReport {
    pub summary: StreamSummary,
    /// Since the origin was last asked.
    pub idle: Duration,
    /// The origin answered with a 4xx.
    is_refused: bool,
    /// It was asked for with a query, which may hold one viewer's token.
    #[serde(default)]
    has_query: bool,
}

impl StreamReport {
    fn of(stream: &Stream) -> Self {
        let health = stream.health();
        let window = health.view.as_ref().and_then(|view| view.current()?.window);
        // An error that nothing tries again would stand long after the origin is back.
        let failure = health.failure.as_ref().filter(|_| health.is_live() || health.idle < WATCHED);
        let summary = StreamSummary {
            path: stream.identity.name.to_string(),
            live: health.is_live(),
            origin: health.view.as_ref().map(|view| view.origin),
            window_start: window.map(|window| window.start.as_secs_f64()),
            edge: window.map(|window| window.edge.as_secs_f64()),
            age: health.is_live().then_some(health.age.as_secs_f64()),
            error: failure.map(ToString::to_string),
        };
        let has_query = stream.target.contains('?');
        Self { summary, idle: health.idle, is_refused: is_refused(&health), has_query }
    }

    /// Of two reports on one stream, the fresher counts. The refusal of one viewer's query must not
    /// outweigh the fetches that work for the rest, so it counts as older than it is.
    fn staleness(&self) -> Duration {
        if self.is_refused && self.has_query { self.idle + FRESH_FAILURE } else { self.idle }
    }

    pub fn is_watched(&self) -> bool {
        self.idle < WATCHED
    }

    pub fn is_failing(&self) -> bool {
        self.summary.error.is_some()
    }

    pub fn is_watched_on_backup(&self) -> bool {
        self.is_watched() && self.summary.origin.is_some_and(|origin| origin > 0)
    }

    fn was_served(&self) -> bool {
        self.summary.origin.is_some()
    }

    /// Its path may be made up, or its title withdrawn.
    fn is_doubtful(&self) -> bool {
        !self.was_served() || (self.is_refused && !self.summary.live)
    }
}

fn is_refused(health: &Health) -> bool {
    health.failure.as_ref().is_some_and(|error| error.status().is_client_error())
}

impl ChannelHealth {
    /// A doubtful stream counts only while no other is being asked for.
    pub fn of(streams: &[StreamReport]) -> Self {
        let watched = streams.iter().filter(|stream| stream.is_watched());
        let (doubtful, sure): (Vec<_>, Vec<_>) = watched.partition(|stream| stream.is_doubtful());
        let telling = if sure.is_empty() { doubtful } else { sure };
        if telling.is_empty() {
            Self::Idle
        } else if telling.iter().any(|stream| stream.is_failing()) {
            Self::Failing
        } else {
            Self::Ok
        }
    }
}

/// In order of name. Of the targets of one stream, the freshest.
pub fn reports(held: &[Arc<Stream>]) -> Vec<StreamReport> {
    let all = held.iter().map(|stream| StreamReport::of(stream));
    let (mut streams, mut unserved): (Vec<_>, Vec<_>) = all.partition(StreamReport::was_served);
    unserved.retain(StreamReport::is_failing);
    unserved.sort_by_key(|stream| stream.idle);
    streams.extend(unserved.into_iter().take(MAX_UNSERVED));
    streams.sort_by(|a, b| a.summary.path.cmp(&b.summary.path).then(a.staleness().cmp(&b.staleness())));
    streams.dedup_by(|a, b| a.summary.path == b.summary.path);
    streams
}

/// Adds another replica's report to `own`, which is in order of name.
pub fn merge(own: &mut Vec<StreamReport>, other: StreamReport) {
    let known = match own.binary_search_by(|stream| stream.summary.path.cmp(&other.summary.path)) {
        Ok(index) => &mut own[index],
        Err(index) => return own.insert(index, other),
    };
    let is_news = |stream: &StreamReport| stream.is_failing() && stream.staleness() < FRESH_FAILURE;
    if is_news(&other) || (other.staleness() < known.staleness() && !is_news(known)) {
        known.summary.error = other.summary.error;
        (known.is_refused, known.has_query) = (other.is_refused, other.has_query);
    }
    known.summary.origin = known.summary.origin.max(other.summary.origin);
    known.idle = known.idle.min(other.idle);
}

/// Where another stream works, a path that the origin has only ever refused is a viewer's slip.
pub fn without_slips(mut streams: Vec<StreamReport>) -> Vec<StreamReport> {
    if streams.iter().any(|stream| stream.was_served() && !stream.is_failing() && !stream.is_refused) {
        streams.retain(|stream| stream.was_served() || !stream.is_refused);
    }
    streams
}

/// Asks each channel's origin about what is in doubt. With the viewers gone, nothing else would.
pub async fn check_again(streams: &Streams, channels: &[Vec<Arc<Stream>>]) {
    let due = channels.iter().flat_map(|held| in_doubt(held)).take(MAX_RETRIES);
    let checks: Vec<_> = due.map(|stream| streams.view(stream, Instant::now())).collect();
    let _ = tokio::time::timeout(RETRY_PATIENCE, join_all(checks)).await;
}

fn in_doubt(held: &[Arc<Stream>]) -> Vec<&Arc<Stream>> {
    let mut all: Vec<_> = held.iter().map(|stream| (stream, stream.health())).collect();
    all.sort_by_key(|(_, health)| health.idle);
    let working = all.iter().find(|(_, health)| health.view.is_some() && health.failure.is_none());
    let is_failing = |health: &Health| {
        let is_gone = health.over_for.is_some_and(|over_for| over_for >= GONE_AFTER);
        health.failure.is_some() && !is_gone && (health.is_live() || health.idle < WATCHED)
    };
    let failing = all.iter().filter(|(_, health)| is_failing(health));
    let (mut streams, unserved): (Vec<_>, Vec<_>) = failing.partition(|(_, health)| health.view.is_some());
    match working {
        // One that has worked tells a viewer's slip from an origin that now refuses everything.
        Some(working) if !(streams.is_empty() && unserved.is_empty()) => streams.push(working),
        _ => streams.extend(unserved.into_iter().take(MAX_UNSERVED)),
    }
    streams.into_iter().filter(|(_, health)| health.idle >= RETRY_EVERY).map(|(stream, _)| *stream).collect()
}
