//! One replica's state. It opens no socket, so a test can build one from parts of its own.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::config::Config;
use crate::ads::Resolver;
use crate::channel::rules::Rules;
use crate::channel::services::Services;
use crate::channel::{Channel, Notices};
use crate::creative::Creatives;
use crate::creative::conditioning::Conditioner;
use crate::creative::media::Media;
use crate::platform::fetch::Client;
use crate::platform::metrics::Metrics;
use crate::platform::rate_limit::RateLimit;
use crate::platform::store::Store;
use crate::render::AdTexts;
use crate::session::Sessions;
use crate::stream::{Admission, Copies, Sidecars, Streams};
use crate::tracking::{self, Beacons};

/// Ad server calls a second that leave a core most of its time for manifests.
const CALLS_PER_CORE: u32 = 500;
/// Sessions a second that are written back, which leaves a recovering Redis time for decisions.
const WRITE_BACKS_PER_CORE: u32 = 2000;

/// What every request can reach.
pub struct Proxy {
    pub config: Config,
    /// Names this process to other replicas.
    pub replica: LazyLock<String>,
    /// `config.public_url` with no slash at its end.
    pub public_url: Option<String>,
    pub services: Arc<Services>,
    pub channels: ArcSwap<BTreeMap<String, Arc<Channel>>>,
    pub streams: Streams,
    pub admission: Admission,
    pub sidecars: Sidecars,
    pub copies: Copies,
    pub sessions: Sessions,
    pub notices: Notices,
    /// What `/readyz` reports.
    pub ready: AtomicBool,
    /// Cancelled when the player port closes.
    pub closing: CancellationToken,
}

impl Proxy {
    pub fn new(
        config: Config,
        store: Store,
        client: Client,
        metrics: Arc<Metrics>,
        conditioner: Option<Conditioner>,
        channels: Vec<(String, Rules)>,
    ) -> Self {
        let report = tracking::reporter(metrics.clone(), config.journal.clone());
        let beacons =
            Beacons::start(client.clone(), store.clone(), config.beacon_limits(), metrics.clone(), report);
        let services = Arc::new(services(&config, store, client, metrics, conditioner, &beacons));
        let public_url = config.public_url.as_ref().map(|url| &url[..url::Position::AfterPath]);
        let streams = Streams::new(services.store_ttl(), config.caps.stream_cache_bytes as u64);
        let proxy = Self {
            public_url: public_url.map(|url| url.trim_end_matches('/').to_owned()),
            replica: LazyLock::new(|| format!("{:016x}", fastrand::u64(..))),
            channels: ArcSwap::default(),
            admission: Admission::new(streams.clone(), config.caps.sessions),
            streams,
            sidecars: Sidecars::default(),
            copies: Copies::default(),
            sessions: Sessions::new(config.session_limits(), beacons),
            notices: Notices::new(),
            ready: AtomicBool::new(true),
            closing: CancellationToken::new(),
            services,
            config,
        };
        proxy.set_channels(channels.into_iter().map(|(name, rules)| (name, Some(rules))).collect());
        proxy
    }

    pub fn channel(&self, name: &str) -> Option<Arc<Channel>> {
        self.channels.load().get(name).cloned()
    }

    /// Replaces the set of channels. One that was there keeps its sessions and streams, and also its
    /// rules if the new ones are `None`.
    pub fn set_channels(&self, channels: Vec<(String, Option<Rules>)>) {
        let mut next = BTreeMap::new();
        for (name, rules) in channels {
            let channel = match (self.channel(&name), rules) {
                (Some(channel), Some(rules)) => {
                    channel.set_rules(rules);
                    channel
                }
                (Some(channel), None) => channel,
                (None, Some(rules)) => {
                    Arc::new(Channel::new(&name, rules, self.services.clone(), self.notices.clone()))
                }
                (None, None) => continue,
            };
            next.insert(name, channel);
        }
        let guards = next.iter().map(|(name, channel)| (name.clone(), channel.settings.load().guard.clone()));
        self.sessions.beacons().set_guards(guards.collect());
        self.channels.store(Arc::new(next));
    }
}

fn services(
    config: &Config,
    store: Store,
    client: Client,
    metrics: Arc<Metrics>,
    conditioner: Option<Conditioner>,
    beacons: &Beacons,
) -> Services {
    let media = Media::new(client.clone());
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
    let pace = |per_core: u32| {
        RateLimit::new(NonZeroU32::new(cores.saturating_mul(per_core)).unwrap_or(NonZeroU32::MIN))
    };
    Services {
        resolver: Resolver::new(client.clone(), beacons.error_sink()),
        creatives: Creatives::new(client.clone(), media.clone(), store.clone(), conditioner),
        call_pace: pace(CALLS_PER_CORE),
        write_back_pace: pace(WRITE_BACKS_PER_CORE),
        tasks: TaskTracker::new(),
        session_idle: config.session_idle,
        journal: config.journal.clone(),
        client,
        store,
        metrics,
        media,
        ad_texts: AdTexts::default(),
    }
}
