//! The proxy: its two ports, and its life from start to drain.

mod admin;
mod connection;
mod player;
mod reload;
mod reply;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use ipnet::IpNet;
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::Url;

use crate::Error;
use crate::ads::Resolver;
use crate::channel::rules::Rules;
use crate::channel::services::Services;
use crate::channel::{Channel, Notices};
use crate::creative::Creatives;
use crate::creative::conditioning::{self, Conditioner};
use crate::creative::media::Media;
use crate::platform::fetch::Client;
use crate::platform::metrics::Metrics;
use crate::platform::rate_limit::RateLimit;
use crate::platform::store::Store;
use crate::render::AdTexts;
use crate::session::{self, Sessions};
use crate::stream::Streams;
use crate::tracking::Beacons;

/// How long requests, decisions and beacons get to finish once the ports close.
const DRAIN: Duration = Duration::from_secs(15);

/// Ad server calls a second that leave a core most of its time for manifests.
const CALLS_PER_CORE: u32 = 500;

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub admin_token: Option<String>,
    /// How players reach the proxy. Without it, each request's `Host` is believed.
    pub public_url: Option<Url>,
    /// Peers whose `X-Forwarded-*` headers are believed.
    pub trusted_proxies: Vec<IpNet>,
    pub store: String,
    /// `None` turns conditioning off.
    pub conditioning: Option<conditioning::Settings>,
    /// Watched for changes.
    pub rules_folder: Option<PathBuf>,
    pub session_idle: Duration,
    pub sessions: session::Limits,
    pub max_connections: usize,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
}

/// What every request can reach.
struct Proxy {
    config: Config,
    /// `config.public_url` with no slash at its end.
    public_url: Option<String>,
    services: Arc<Services>,
    channels: ArcSwap<BTreeMap<String, Arc<Channel>>>,
    streams: Streams,
    sessions: Sessions,
    notices: Notices,
    ready: AtomicBool,
    closing: CancellationToken,
}

impl Proxy {
    fn channel(&self, name: &str) -> Option<Arc<Channel>> {
        self.channels.load().get(name).cloned()
    }

    /// Channels keep their sessions and streams. One whose rules are `None` keeps those too.
    fn set_channels(&self, channels: Vec<(String, Option<Rules>)>) {
        let next = channels.into_iter().filter_map(|(name, rules)| {
            let channel = match (self.channel(&name), rules) {
                (Some(channel), rules) => {
                    rules.into_iter().for_each(|rules| channel.set_rules(rules));
                    channel
                }
                (None, rules) => {
                    Arc::new(Channel::new(&name, rules?, self.services.clone(), self.notices.clone()))
                }
            };
            Some((name, channel))
        });
        self.channels.store(Arc::new(next.collect()));
    }
}

/// A proxy whose ports are bound.
pub struct Server {
    proxy: Arc<Proxy>,
    player: TcpListener,
    admin: TcpListener,
    pub player_address: SocketAddr,
    pub admin_address: SocketAddr,
}

impl Server {
    pub async fn bind(config: Config, channels: Vec<(String, Rules)>) -> Result<Self, Error> {
        if config.admin_token.is_none() && !config.admin_listen.ip().is_loopback() {
            let address = config.admin_listen;
            return Err(Error::new(format!(
                "the admin port may listen on {address} only with DASHSPLICE_ADMIN_TOKEN set; without a token it stays on loopback"
            )));
        }
        let services = Arc::new(services(&config).await?);
        let ((player, player_address), (admin, admin_address)) =
            (listen(config.listen)?, listen(config.admin_listen)?);
        let proxy = Arc::new(Proxy {
            public_url: config
                .public_url
                .as_ref()
                .map(|url| url[..url::Position::AfterPath].trim_end_matches('/').to_owned()),
            channels: ArcSwap::default(),
            streams: Streams::new(services.memory()),
            sessions: Sessions::new(config.sessions),
            notices: Notices::new(),
            ready: AtomicBool::new(true),
            closing: CancellationToken::new(),
            services,
            config,
        });
        proxy.set_channels(channels.into_iter().map(|(name, rules)| (name, Some(rules))).collect());
        Ok(Self { proxy, player, admin, player_address, admin_address })
    }

    /// Serves until `stop` ends. Readiness then goes off, and after the delay that `stop` gives,
    /// in which load balancers notice, the player port closes and what is under way drains.
    pub async fn run(self, stop: impl Future<Output = Duration>) {
        let Self { proxy, player, admin, .. } = self;
        let (players, admin_closing) = (TaskTracker::new(), CancellationToken::new());
        players.spawn(connection::accept(
            player,
            proxy.clone(),
            connection::Port::Player,
            players.clone(),
            proxy.closing.clone(),
        ));
        tokio::spawn(connection::accept(
            admin,
            proxy.clone(),
            connection::Port::Admin,
            TaskTracker::new(),
            admin_closing.clone(),
        ));
        tokio::spawn(reload::watch(proxy.clone()));

        let delay = stop.await;
        proxy.ready.store(false, Ordering::Relaxed);
        tracing::info!("stopping: readiness is off");
        tokio::time::sleep(delay).await;
        proxy.closing.cancel();
        let (deadline, services) = (Instant::now() + DRAIN, &proxy.services);
        for tasks in [&players, &services.tasks] {
            tasks.close();
            let _ = tokio::time::timeout_at(deadline - DRAIN / 3, tasks.wait()).await;
        }
        services.beacons.drain(deadline).await;
        admin_closing.cancel();
        tracing::info!("stopped");
    }
}

async fn services(config: &Config) -> Result<Services, Error> {
    let (metrics, client) = (Arc::new(Metrics::new()), Client::new().map_err(Error::new)?);
    let [for_store, for_beacons, for_jobs] = [(); 3].map(|()| metrics.clone());
    let store =
        Store::open(&config.store, move |call| for_store.store_call(call.ok())).await.map_err(Error::new)?;
    let beacons =
        Beacons::new(client.clone(), move |channel, outcome| for_beacons.beacon(channel, outcome.name()));
    let conditioner = match &config.conditioning {
        Some(settings) => {
            let report =
                move |outcome: conditioning::JobOutcome, took| for_jobs.conditioning(outcome.name(), took);
            Some(Conditioner::open(settings, client.clone(), report).await.map_err(Error::new)?)
        }
        None => None,
    };
    let media = Media::new(client.clone());
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
    Ok(Services {
        resolver: Resolver::new(client.clone(), beacons.error_sink()),
        creatives: Creatives::new(client.clone(), media.clone(), store.clone(), conditioner),
        pace: RateLimit::new(
            NonZeroU32::new(cores.saturating_mul(CALLS_PER_CORE)).unwrap_or(NonZeroU32::MIN),
        ),
        tasks: TaskTracker::new(),
        session_idle: config.session_idle,
        client,
        store,
        metrics,
        beacons,
        media,
        ad_texts: AdTexts::default(),
    })
}

fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        let listener = socket.listen(8192)?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    bind().map_err(|error| Error::new(format!("cannot listen on {address}: {error}")))
}
