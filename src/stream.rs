//! Streams: each origin MPD, fetched one request at a time and kept for all its viewers.

mod build;
mod directory;
mod inband;
mod origin;
mod refresh;
mod shared;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

pub use directory::Streams;
pub use origin::{OriginError, check_path};

use crate::channel::{BreakName, Channel, TitleId};
use crate::render::Renderer;
use crate::splice::Snapshot;
use crate::splice::breaks::BreakId;

const MIN_AGE: Duration = Duration::from_millis(100);
const MAX_AGE: Duration = Duration::from_millis(500);
const ON_DEMAND_AGE: Duration = Duration::from_secs(2);
/// How long viewers wait for a refresh when there is an MPD to give them instead.
const PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE_WHILE_FAILING: Duration = Duration::from_millis(100);

pub struct Stream {
    pub channel: Arc<Channel>,
    /// The path below the origin's URL, and the query that goes to the origin.
    pub target: Arc<str>,
    pub title: TitleId,
    state: ArcSwap<State>,
    /// When the refresh under way began.
    refreshing: Mutex<Option<Instant>>,
    refreshed: watch::Sender<()>,
    work: tokio::sync::Mutex<refresh::Work>,
}

/// What viewers are served from.
#[derive(Default)]
pub struct View {
    pub live: Option<Renderer>,
    /// Beside `live` once a live stream has turned static, for viewers who come afterwards.
    pub on_demand: Option<Renderer>,
    /// Rises when the origin starts its timeline over.
    pub epoch: u32,
    /// When it last did.
    pub restarted: Option<jiff::Timestamp>,
    /// Breaks that began while the store was away. No replica plays a pulled answer in them.
    pub unshared: Vec<BreakId>,
    /// The length of the origin's MPD.
    bytes: usize,
}

impl View {
    /// What a new viewer gets.
    pub fn current(&self) -> Option<&Arc<Snapshot>> {
        Some(&self.on_demand.as_ref().or(self.live.as_ref())?.snapshot)
    }

    fn max_age(&self) -> Duration {
        match self.current() {
            Some(snapshot) if snapshot.window.is_none() => ON_DEMAND_AGE,
            snapshot => {
                let period = snapshot.and_then(|snapshot| snapshot.mpd.minimum_update_period);
                period.map_or(MAX_AGE, |period| (period.to_std() / 4).clamp(MIN_AGE, MAX_AGE))
            }
        }
    }
}

#[derive(Clone)]
struct State {
    view: Option<Arc<View>>,
    failure: Option<OriginError>,
    /// When to refresh in the background, and when to make viewers wait for that.
    refresh_at: Instant,
    expires: Instant,
    /// When the last good MPD stops being served.
    usable_until: Instant,
    /// When the last refresh began.
    checked: Instant,
    /// When the live edge last moved.
    moved: Instant,
}

/// How a stream is doing, for the API and the metrics.
pub struct Health {
    pub view: Option<Arc<View>>,
    pub failure: Option<OriginError>,
    /// Since the origin was last asked.
    pub idle: Duration,
    /// For how long the live edge had stood still by then.
    pub age: Duration,
}

impl Health {
    pub fn is_live(&self) -> bool {
        self.view.as_ref().and_then(|view| view.current()?.window).is_some_and(|window| !window.ended)
    }
}

impl Stream {
    fn new(channel: Arc<Channel>, target: &str) -> Self {
        let now = Instant::now();
        let state = State {
            view: None,
            failure: None,
            refresh_at: now,
            expires: now,
            usable_until: now,
            checked: now,
            moved: now,
        };
        Self {
            channel,
            title: TitleId::of(path_of(target)),
            target: target.into(),
            state: ArcSwap::from_pointee(state),
            refreshing: Mutex::new(None),
            refreshed: watch::Sender::new(()),
            work: tokio::sync::Mutex::default(),
        }
    }

    pub fn path(&self) -> &str {
        path_of(&self.target)
    }

    pub fn break_name(&self, id: BreakId) -> BreakName {
        BreakName { title: self.title.clone(), id }
    }

    /// The view, if there is nothing to wait for.
    fn ready_view(
        self: &Arc<Self>,
        now: Instant,
        streams: &Streams,
    ) -> Option<Result<Arc<View>, OriginError>> {
        let state = self.state.load();
        if now >= state.refresh_at {
            self.start_refresh(streams);
        }
        // A stream can be younger than `now`, and has then not been refreshed yet.
        let known = state.view.is_some() || state.failure.is_some();
        (known && now < state.expires).then(|| self.outcome(&state, now))
    }

    async fn awaited_view(self: &Arc<Self>, streams: &Streams) -> Result<Arc<View>, OriginError> {
        let mut refreshed = self.refreshed.subscribe();
        let (state, now) = (self.state.load_full(), Instant::now());
        if now >= state.expires {
            let began = self.start_refresh(streams);
            let patience = if state.failure.is_some() { PATIENCE_WHILE_FAILING } else { PATIENCE };
            if state.view.is_none() || now + patience >= state.usable_until {
                // The refresh has deadlines of its own.
                let _ = refreshed.changed().await;
            } else {
                let _ = tokio::time::timeout_at(began + patience, refreshed.changed()).await;
            }
        }
        self.outcome(&self.state.load(), Instant::now())
    }

    fn outcome(&self, state: &State, now: Instant) -> Result<Arc<View>, OriginError> {
        match (&state.view, &state.failure) {
            (Some(view), None) => Ok(view.clone()),
            (Some(view), Some(failure)) if now < state.usable_until && !failure.is_passed_on() => {
                self.channel.metrics.stale_responses.inc();
                Ok(view.clone())
            }
            (_, failure) => Err(failure.clone().unwrap_or(OriginError::Interrupted)),
        }
    }

    /// Returns when the refresh began, which may have been before this call.
    fn start_refresh(self: &Arc<Self>, streams: &Streams) -> Instant {
        *self.refreshing.lock().get_or_insert_with(|| {
            let (refreshing, streams) = (Refreshing(self.clone()), streams.clone());
            tokio::spawn(async move {
                let stream = &refreshing.0;
                let before = stream.weight();
                stream.refresh(&mut *stream.work.lock().await).await;
                streams.after_refresh(stream, before).await;
            });
            Instant::now()
        })
    }

    /// Makes the next viewer wait for a refresh, as after an API call that changes the breaks.
    fn expire(&self) {
        let now = Instant::now();
        self.state.rcu(|state| State { refresh_at: now, expires: now, ..State::clone(state) });
    }

    pub fn health(&self) -> Health {
        let state = self.state.load();
        Health {
            view: state.view.clone(),
            failure: state.failure.clone(),
            idle: state.checked.elapsed(),
            age: state.checked.saturating_duration_since(state.moved),
        }
    }

    /// About the memory that it takes: the MPD as text, as a tree and as templates.
    fn weight(&self) -> usize {
        4096 + self.target.len() + self.state.load().view.as_ref().map_or(0, |view| 8 * view.bytes)
    }
}

/// Wakes those who wait for a refresh, however it ends.
struct Refreshing(Arc<Stream>);

impl Drop for Refreshing {
    fn drop(&mut self) {
        *self.0.refreshing.lock() = None;
        self.0.refreshed.send_replace(());
    }
}

fn path_of(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}
