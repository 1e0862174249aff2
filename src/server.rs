//! The proxy's two ports, and its life from start to drain.

mod admin;
mod caps;
mod config;
mod connection;
mod figures;
mod fleet;
mod health;
mod peer;
mod player;
mod probes;
mod proxy;
mod reload;
mod reply;
mod request;
#[cfg(test)]
mod simulation;
mod upkeep;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::body::Body;
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::admin::Admin;
pub use self::caps::{Caps, Flags};
pub use self::config::Config;
use self::connection::{DRAIN, Port};
use self::proxy::Proxy;
use crate::Error;
use crate::channel::rules::Rules;
use crate::creative::conditioning::{self, Conditioner, JobOutcome};
use crate::platform::fetch::Client;
use crate::platform::metrics::Metrics;
use crate::platform::store::Store;
use crate::platform::task;

/// How long a start waits to learn which creatives are blocked.
const ORDERS_PATIENCE: Duration = Duration::from_secs(2);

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
        if config.read_token.is_some()
            && config.admin_token.as_ref().is_none_or(|token| Some(token) == config.read_token.as_ref())
        {
            return Err(Error::new(
                "DASHSPLICE_READ_TOKEN needs DASHSPLICE_ADMIN_TOKEN, set to another value",
            ));
        }
        let metrics = Arc::new(Metrics::new());
        let client = Client::new().map_err(Error::new)?;
        let store = open_store(&config.store, metrics.clone()).await?;
        let conditioner = match &config.conditioning {
            Some(settings) => Some(open_conditioner(settings, client.clone(), metrics.clone()).await?),
            None => None,
        };
        let (player, player_address) = listen(config.listen)?;
        let (admin, admin_address) = listen(config.admin_listen)?;
        let proxy = Arc::new(Proxy::new(config, store, client, metrics, conditioner, channels));
        let _ = tokio::time::timeout(ORDERS_PATIENCE, proxy.services.creatives.read_orders()).await;
        Ok(Self { proxy, player, admin, player_address, admin_address })
    }

    /// Serves until `stop` ends. Readiness then goes off, and after the delay that `stop` gives,
    /// in which load balancers notice, the player port closes and what is under way drains.
    pub async fn run(self, stop: impl Future<Output = Duration>) {
        let Self { proxy, player, admin, .. } = self;
        let players = TaskTracker::new();
        let player_port = Port {
            listener: player,
            caps: proxy.config.caps.player,
            open: proxy.services.metrics.connections.clone(),
            tasks: players.clone(),
            closing: proxy.closing.clone(),
        };
        // The admin port stays open to the end, so that probes and metrics show the drain.
        let admin_closing = CancellationToken::new();
        let admin_port = Port {
            listener: admin,
            caps: proxy.config.caps.admin,
            open: Default::default(),
            tasks: TaskTracker::new(),
            closing: admin_closing.clone(),
        };
        players.spawn(
            player_port
                .serve(proxy.clone(), |peer, request| async move { player::handle(&peer, request).await }),
        );
        let admin = Admin::new(proxy.clone());
        tokio::spawn(
            admin_port.serve(proxy.clone(), move |_, request| admin.clone().handle(request.map(Body::new))),
        );
        keep_running("rules reload", &proxy, reload::watch);
        keep_running("session sweep", &proxy, upkeep::tend_sessions);
        keep_running("channel sweep", &proxy, upkeep::tend_channels);
        keep_running("creative orders", &proxy, upkeep::read_orders);
        keep_running("creative follow-up", &proxy, upkeep::follow_up_creatives);
        keep_running("figures", &proxy, upkeep::share_figures);
        keep_running("log report", &proxy, upkeep::report_log_gaps);

        let delay = stop.await;
        proxy.ready.store(false, Ordering::Relaxed);
        tracing::info!("stopping: readiness is off");
        tokio::time::sleep(delay).await;
        proxy.closing.cancel();
        let deadline = Instant::now() + DRAIN;
        // The last third of the time is kept for beacons.
        for tasks in [&players, &proxy.services.tasks] {
            tasks.close();
            let _ = tokio::time::timeout_at(deadline - DRAIN / 3, tasks.wait()).await;
        }
        proxy.sessions.beacons().drain(deadline).await;
        fleet::publish(&proxy, false).await;
        proxy.services.journal.flush();
        admin_closing.cancel();
        tracing::info!("stopped");
    }
}

fn keep_running<F>(name: &'static str, proxy: &Arc<Proxy>, work: fn(Arc<Proxy>) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let proxy = proxy.clone();
    tokio::spawn(task::keep_running(name, move || work(proxy.clone())));
}

async fn open_store(url: &str, metrics: Arc<Metrics>) -> Result<Store, Error> {
    Store::open(url, move |call| metrics.store_call(call.ok())).await.map_err(Error::new)
}

async fn open_conditioner(
    settings: &conditioning::Settings,
    client: Client,
    metrics: Arc<Metrics>,
) -> Result<Conditioner, Error> {
    let report = move |outcome: JobOutcome, took| metrics.conditioning(outcome.name(), took);
    Conditioner::open(settings, client, report).await.map_err(Error::new)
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
