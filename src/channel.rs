//! A channel: its rules, which can be reloaded, and what outlives them.

mod board;
mod notices;
pub mod rules;
pub mod services;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub use board::{Board, BoardError, Entry, Push};
pub use notices::{BreakDescription, ModeName, Notice, Notices, describe};

use crate::channel::rules::Rules;
use crate::channel::services::Services;
use crate::creative::LoadOptions;
use crate::format::digest;
use crate::platform::fetch::Guard;
use crate::platform::metrics::ChannelMetrics;
use crate::platform::rate_limit::RateLimit;
use crate::splice::Options;
use crate::splice::breaks::BreakId;

pub struct Channel {
    pub name: Arc<str>,
    pub services: Arc<Services>,
    pub settings: ArcSwap<Settings>,
    pub metrics: ChannelMetrics,
    pub board: Board,
    pub notices: Notices,
    /// The ad server last answered with a VMAP, so one call serves a whole title.
    pub speaks_vmap: AtomicBool,
}

/// The rules, and what follows from them.
pub struct Settings {
    pub rules: Rules,
    pub guard: Guard,
    pub options: Options,
    pub rate_limit: Option<RateLimit>,
}

impl Settings {
    fn new(rules: Rules, services: &Services) -> Arc<Self> {
        let options = Options {
            mode: rules.breaks.mode,
            segmentation_types: rules.breaks.segmentation_types.clone(),
            max_duration: rules.breaks.max_duration.0,
            ept_delta: rules.output.ept_delta,
            early_audio: rules.output.early_audio,
            blind: false,
            proxied: true,
            segment_query: rules.origin.segment_query,
            memory: services.memory().into(),
        };
        Arc::new(Self {
            guard: rules.guard(),
            options,
            rate_limit: rules.ads.max_calls_per_second.map(RateLimit::new),
            rules,
        })
    }
}

impl Channel {
    pub fn new(name: &str, rules: Rules, services: Arc<Services>, notices: Notices) -> Self {
        Self {
            name: name.into(),
            settings: Settings::new(rules, &services).into(),
            metrics: ChannelMetrics::new(&services.metrics, name),
            board: Board::new(name, services.store.clone()),
            speaks_vmap: AtomicBool::new(false),
            notices,
            services,
        }
    }

    pub fn set_rules(&self, rules: Rules) {
        if self.settings.load().rules != rules {
            self.settings.store(Settings::new(rules, &self.services));
        }
    }

    pub fn order<'a>(&'a self, settings: &'a Settings, deadline: Instant) -> LoadOptions<'a> {
        LoadOptions {
            channel: &self.name,
            guard: &settings.guard,
            loudness: settings.rules.ads.loudness,
            deadline,
        }
    }
}

/// Names a path of a channel, whatever query it is asked with.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TitleId(CompactString);

impl TitleId {
    const DIGITS: usize = 12;

    pub fn of(path: &str) -> Self {
        Self(digest::hex(path.as_bytes(), Self::DIGITS).into())
    }

    pub fn parse(text: &str) -> Option<Self> {
        (text.len() == Self::DIGITS).then(|| Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A break's id in the API and the store: `{title}-{milliseconds}`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BreakName {
    pub title: TitleId,
    pub id: BreakId,
}

impl BreakName {
    pub fn parse(text: &str) -> Option<Self> {
        let (title, id) = text.split_once('-')?;
        Some(Self { title: TitleId::parse(title)?, id: BreakId(id.parse().ok()?) })
    }
}

impl std::fmt::Display for BreakName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.title.0, self.id)
    }
}
