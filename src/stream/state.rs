//! One stream, and how its viewers wait for its refreshes.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::current::{Current, Health};
use super::driver::Driver;
use super::error::OriginError;
use super::view::View;
use crate::channel::{BreakName, Channel, Identity, Settings, TitleId};
use crate::platform::fetch::{CookieJar, Guard};
use crate::render::hls;
use crate::splice::breaks::BreakId;

/// How long viewers wait for a refresh when there is an MPD to give them instead.
const PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE_WHILE_FAILING: Duration = Duration::from_millis(100);
/// A live view that no refresh has looked at for this long may be older than one that the viewer holds.
const FORGOTTEN: Duration = Duration::from_secs(4);

pub struct Stream {
    pub channel: Arc<Channel>,
    /// The path below the origin's URL, and the query that goes to the origin.
    pub target: Arc<str>,
    pub identity: Identity,
    /// That of `identity`.
    pub title: TitleId,
    /// The origin's.
    pub(super) cookies: CookieJar,
    pub(super) current: ArcSwap<Current>,
    pub(super) driver: tokio::sync::Mutex<Driver>,
    /// When the refresh under way began.
    refreshing: Mutex<Option<Instant>>,
    refreshed: Notify,
    /// What has been logged of it as HLS.
    hls_warnings: Mutex<Vec<String>>,
}

/// The right to run a stream's refresh. Dropping it wakes those who wait, however the refresh ended.
pub(super) struct Turn(pub Arc<Stream>);

impl Drop for Turn {
    fn drop(&mut self) {
        *self.0.refreshing.lock() = None;
        self.0.refreshed.notify_waiters();
    }
}

impl Stream {
    pub(super) fn new(channel: Arc<Channel>, target: &str) -> Self {
        let (identity, target) = (channel.identify(target), Arc::<str>::from(target));
        let driver = Driver::new(channel.clone(), target.clone(), identity.clone());
        Self {
            cookies: driver.kept.cookies.clone(),
            current: ArcSwap::from_pointee(Current::new(Instant::now())),
            driver: driver.into(),
            refreshing: Mutex::new(None),
            refreshed: Notify::new(),
            hls_warnings: Mutex::default(),
            channel,
            target,
            title: identity.title.clone(),
            identity,
        }
    }

    pub fn break_name(&self, id: BreakId) -> BreakName {
        BreakName { title: self.title.clone(), id }
    }

    /// The origin's guard, with the cookies that it has set for this stream.
    pub fn guard(&self, settings: &Settings) -> Guard {
        settings.origin_guard.with_cookies(&self.cookies)
    }

    /// Logs what is new. Only a stream that is asked for as HLS has these to answer for.
    pub fn note_hls_warnings(&self, view: &View) {
        let warnings = view.current().map(|snapshot| hls::warnings(snapshot)).unwrap_or_default();
        let logged = std::mem::replace(&mut *self.hls_warnings.lock(), warnings.clone());
        for warning in warnings.iter().filter(|warning| !logged.contains(warning)) {
            tracing::warn!(channel = %self.channel.name, stream = self.identity.plain_path(), "{warning}");
        }
    }

    pub fn health(&self) -> Health {
        self.current.load().health(Instant::now())
    }

    pub(super) fn is_refreshing(&self) -> bool {
        self.refreshing.lock().is_some()
    }

    /// `None` while a refresh is under way.
    pub(super) fn take_turn(self: &Arc<Self>) -> Option<Turn> {
        let mut refreshing = self.refreshing.lock();
        if refreshing.is_some() {
            return None;
        }
        *refreshing = Some(Instant::now());
        Some(Turn(self.clone()))
    }

    /// Waits for the refresh under way, if there is one.
    pub(super) async fn refreshed(&self) {
        let refreshed = self.refreshed.notified();
        if self.refreshing.lock().is_some() {
            refreshed.await;
        }
    }

    /// Waits for the refresh under way, but not for long if there is an MPD to serve instead.
    pub(super) async fn awaited_view(&self) -> Result<Arc<View>, OriginError> {
        let (current, now) = (self.current.load_full(), Instant::now());
        let is_failing = current.failure.is_some() && now < current.refresh_at + PATIENCE;
        let patience = if is_failing { PATIENCE_WHILE_FAILING } else { PATIENCE };
        let began = self.refreshing.lock().unwrap_or(now);
        let has_fallback = current.view.is_some() && now + patience < current.usable_until;
        if has_fallback {
            let _ = tokio::time::timeout_at(began + patience, self.refreshed()).await;
        }
        let current = self.current.load_full();
        let is_forgotten = current.view.as_ref().is_some_and(|view| view.live.is_some())
            && current.heard + FORGOTTEN < began;
        if !has_fallback || is_forgotten {
            // The refresh has deadlines of its own.
            self.refreshed().await;
        }
        self.view_in(&self.current.load(), Instant::now())
    }

    pub(super) fn view_in(&self, current: &Current, now: Instant) -> Result<Arc<View>, OriginError> {
        match (&current.view, &current.failure) {
            (Some(view), None) => Ok(view.clone()),
            (Some(view), Some(failure)) if now < current.usable_until && !failure.is_passed_on() => {
                self.channel.metrics.stale_responses.inc();
                Ok(view.clone())
            }
            (_, failure) => Err(failure.clone().unwrap_or(OriginError::Interrupted)),
        }
    }

    /// About the memory that it takes: the MPD as text, as a tree and as templates.
    pub(super) fn weight(&self) -> usize {
        4096 + self.target.len() + self.current.load().view.as_ref().map_or(0, |view| 8 * view.bytes)
    }
}
