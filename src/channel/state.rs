//! What a replica holds of one channel.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::board::Board;
use super::identity::Identity;
use super::keys::KeySet;
use super::notices::Notices;
use super::rules::Rules;
use super::services::Services;
use super::session_ids::SessionIds;
use super::settings::Settings;
use crate::creative::LoadOptions;
use crate::platform::metrics::ChannelMetrics;

const FOLLOW_FAILOVER_FOR: Duration = Duration::from_secs(30);

pub struct Channel {
    pub name: Arc<str>,
    pub services: Arc<Services>,
    pub settings: ArcSwap<Settings>,
    pub metrics: ChannelMetrics,
    /// Those of the sessions that this replica holds.
    pub session_ids: SessionIds,
    pub board: Board,
    pub notices: Notices,
    pub(super) key_set: KeySet,
    /// The ad server last answered with a VMAP, so one call serves a whole title.
    pub speaks_vmap: AtomicBool,
    /// It has answered about a title, so `speaks_vmap` is known.
    pub has_heard_ad_server: AtomicBool,
    /// The origin that a stream last changed to, and when.
    last_change_of_origin: Mutex<Option<(usize, Instant)>>,
}

impl Channel {
    pub fn new(name: &str, rules: Rules, services: Arc<Services>, notices: Notices) -> Self {
        Self {
            name: name.into(),
            settings: Settings::new(rules, &services).into(),
            metrics: ChannelMetrics::new(&services.metrics, name),
            session_ids: SessionIds::new(services.store.is_shared()),
            board: Board::new(name, services.store.clone(), services.metrics.clone()),
            speaks_vmap: AtomicBool::new(false),
            has_heard_ad_server: AtomicBool::new(false),
            last_change_of_origin: Mutex::default(),
            key_set: KeySet::default(),
            notices,
            services,
        }
    }

    pub fn set_rules(&self, rules: Rules) {
        if self.settings.load().rules != rules {
            self.settings.store(Settings::new(rules, &self.services));
        }
    }

    pub fn identify(&self, target: &str) -> Identity {
        Identity::of(target, self.settings.load().rules.origin.query.as_deref())
    }

    pub fn note_change_of_origin(&self, origin: usize) {
        let mut last = self.last_change_of_origin.lock();
        if last.is_none_or(|(known, at)| known != origin || at.elapsed() >= FOLLOW_FAILOVER_FOR) {
            *last = Some((origin, Instant::now()));
        }
    }

    /// A new stream does not wait for an origin that another has just given up on.
    pub fn origin_to_start_with(&self) -> usize {
        match *self.last_change_of_origin.lock() {
            Some((origin, at)) if at.elapsed() < FOLLOW_FAILOVER_FOR => origin,
            _ => 0,
        }
    }

    pub fn load_options<'a>(&'a self, settings: &'a Settings, deadline: Instant) -> LoadOptions<'a> {
        LoadOptions {
            channel: &self.name,
            guard: &settings.guard,
            loudness: settings.rules.ads.loudness,
            ladder: &settings.rules.ads.ladder,
            content: None,
            needs_tracking: false,
            hls: None,
            deadline,
        }
    }
}
