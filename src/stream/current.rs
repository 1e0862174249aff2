//! A stream's current view, and for how long it may be served.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::error::OriginError;
use super::view::View;

pub(super) const MIN_AGE: Duration = Duration::from_millis(100);
pub(super) const MAX_AGE: Duration = Duration::from_millis(500);
const ON_DEMAND_AGE: Duration = Duration::from_secs(2);
/// An edge that nobody has asked about for this long has not been standing still.
const UNWATCHED: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct Current {
    pub view: Option<Arc<View>>,
    /// That of the last refresh.
    pub failure: Option<OriginError>,
    /// When to refresh in the background.
    pub refresh_at: Instant,
    /// When to make viewers wait for a refresh.
    pub expires: Instant,
    /// When the last good MPD stops being served.
    pub usable_until: Instant,
    /// When the last refresh began.
    checked: Instant,
    /// When a refresh last ended, or brought a view.
    pub heard: Instant,
    /// When the live edge last moved.
    moved: Instant,
    /// Since when the origin has refused the stream, or has said that it has ended.
    over_since: Option<Instant>,
}

/// How a stream is doing, for the API and the metrics.
pub struct Health {
    pub view: Option<Arc<View>>,
    pub failure: Option<OriginError>,
    /// Since the origin was last asked.
    pub idle: Duration,
    /// For how long the live edge had stood still by then.
    pub age: Duration,
    /// For how long the origin has refused the stream, or has said that it has ended.
    pub over_for: Option<Duration>,
}

impl Health {
    pub fn is_live(&self) -> bool {
        self.view.as_ref().and_then(|view| view.current()?.window).is_some_and(|window| !window.ended)
    }

    /// Whether to refresh it with no viewer asking. The longer it has been over, the more rarely.
    pub fn is_due_for_poll(&self) -> bool {
        let is_on_demand = self.view.as_ref().is_some_and(|view| view.on_demand.is_some());
        !is_on_demand && self.over_for.is_none_or(|over_for| self.idle >= over_for / 2)
    }
}

/// How a refresh ended.
pub(super) struct Ending {
    pub began: Instant,
    pub failure: Option<OriginError>,
    /// When the view must be made again though nothing else has changed.
    pub due: Option<Instant>,
    pub stale_for: Duration,
}

impl Current {
    pub fn new(now: Instant) -> Self {
        Self {
            view: None,
            failure: None,
            refresh_at: now,
            expires: now,
            usable_until: now,
            checked: now,
            heard: now,
            moved: now,
            over_since: None,
        }
    }

    /// `usable_until` is given for a view that rests on another replica's fetch.
    pub fn with_view(&self, view: &Arc<View>, usable_until: Option<Instant>, now: Instant) -> Self {
        let edge = |view: &Arc<View>| Some(view.current()?.window?.edge);
        let has_moved = self.view.as_ref().is_none_or(|old| edge(old) != edge(view));
        Self {
            view: Some(view.clone()),
            heard: now,
            moved: if has_moved { now } else { self.moved },
            usable_until: self.usable_until.max(usable_until.unwrap_or(self.usable_until)),
            ..self.clone()
        }
    }

    pub fn after_refresh(&self, ending: &Ending, now: Instant) -> Self {
        let has_failed = ending.failure.is_some();
        let max_age = if has_failed { self.max_age().min(MAX_AGE) } else { self.max_age() };
        // A slow origin is not asked again at once.
        let from = if has_failed || now - ending.began > max_age { now } else { ending.began };
        let expires = ending.due.map_or(from + max_age, |due| due.clamp(from + max_age / 10, from + max_age));
        let has_ended =
            self.view.as_ref().and_then(|view| view.current()?.window).is_some_and(|window| window.ended);
        let is_over = has_ended || ending.failure.as_ref().is_some_and(OriginError::is_passed_on);
        let was_unwatched = ending.began.saturating_duration_since(self.checked) > UNWATCHED;
        Self {
            view: self.view.clone(),
            failure: ending.failure.clone(),
            refresh_at: expires.min(from + max_age * 9 / 10),
            expires,
            usable_until: if has_failed { self.usable_until } else { now + ending.stale_for },
            checked: ending.began,
            heard: now,
            moved: if was_unwatched { ending.began } else { self.moved },
            over_since: is_over.then(|| self.over_since.unwrap_or(ending.began)),
        }
    }

    pub fn expired(&self, now: Instant) -> Self {
        Self { refresh_at: now, expires: now, ..self.clone() }
    }

    fn max_age(&self) -> Duration {
        match self.view.as_ref().and_then(|view| view.current()) {
            None => MAX_AGE,
            Some(snapshot) if snapshot.window.is_none() => ON_DEMAND_AGE,
            Some(snapshot) => {
                let period = snapshot.mpd.minimum_update_period;
                period.map_or(MAX_AGE, |period| (period.to_std() / 4).clamp(MIN_AGE, MAX_AGE))
            }
        }
    }

    pub fn health(&self, now: Instant) -> Health {
        Health {
            view: self.view.clone(),
            failure: self.failure.clone(),
            idle: now.saturating_duration_since(self.checked),
            age: self.checked.saturating_duration_since(self.moved),
            over_for: self.over_since.map(|since| now.saturating_duration_since(since)),
        }
    }
}
