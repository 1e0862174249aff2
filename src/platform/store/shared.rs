//! The Redis tier, put together for the form of Redis that its URL names.
//!
//! Its sockets and probes run on a thread of their own, so that a busy proxy is never mistaken for a slow Redis.

use std::sync::Arc;
use std::time::Duration;

use redis::{FromRedisValue, RedisConnectionInfo};
use tokio::runtime::{self, Handle};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::address::{Address, Topology};
use super::cluster::Cluster;
use super::commands::Command;
use super::connection::Connector;
use super::error::StoreError;
use super::router::{Router, SlotRange};
use super::sentinel::Sentinels;
use super::slot::Slot;
use super::slot_map::SlotMap;
use super::tcp::Tcp;

pub type Report = Box<dyn Fn(Result<Duration, &StoreError>) + Send + Sync>;

pub struct Shared {
    router: Arc<Router>,
    report: Report,
    _stop_thread: Option<DropGuard>,
}

impl Shared {
    pub async fn open(address: Address, report: Report) -> Result<Self, StoreError> {
        let place = address.place();
        let stop = CancellationToken::new();
        let runtime = start_thread(stop.clone()).map_err(|error| StoreError::away(&place, error))?;
        let _stop_thread = Some(stop.drop_guard());

        let router = Arc::new(Router::new(&place, connector(&address, &address.login), runtime.clone()));
        let started = runtime.spawn(start(router.clone(), address)).await;
        match started.map_err(|error| StoreError::away(&place, error))? {
            Err(denied @ StoreError::Denied { .. }) => return Err(denied),
            Err(error) => tracing::warn!(%error, "starting without the store, and still trying to reach it"),
            Ok(()) => {}
        }
        Ok(Self { router, report, _stop_thread })
    }

    /// One server behind `connector`, on the caller's own runtime.
    #[cfg(test)]
    pub async fn on_this_runtime(connector: Connector, node: super::transport::Node) -> Self {
        let router = Arc::new(Router::new(&node.to_string(), connector, Handle::current()));
        router.assign(&[SlotRange::all(node)]);
        let _ = router.connected().await;
        Self { router, report: Box::new(|_| {}), _stop_thread: None }
    }

    pub fn slots(&self) -> &SlotMap {
        &self.router.slots
    }

    pub async fn recovered(&self, slot: Slot, deadline: Instant) -> bool {
        self.router.recovered(slot, deadline).await
    }

    pub async fn call<T: FromRedisValue + Send + 'static>(
        &self,
        slot: Slot,
        command: Command,
    ) -> Result<T, StoreError> {
        let started = Instant::now();
        let outcome = self.router.call(slot, command).await;
        (self.report)(outcome.as_ref().map(|_| started.elapsed()));
        outcome
    }

    /// The batch is reported as one call, which failed if any part of it did.
    pub async fn call_all<T: FromRedisValue + Send + 'static>(
        &self,
        commands: Vec<(Slot, Command)>,
    ) -> Vec<Result<T, StoreError>> {
        let started = Instant::now();
        let outcomes = self.router.call_all(commands).await;
        let failure = outcomes.iter().find_map(|outcome| outcome.as_ref().err());
        (self.report)(failure.map_or_else(|| Ok(started.elapsed()), Err));
        outcomes
    }
}

/// Finds the masters, leaves a task to follow them, and tries each once.
async fn start(router: Arc<Router>, address: Address) -> Result<(), StoreError> {
    let found = match &address.topology {
        Topology::Single => {
            router.assign(&[SlotRange::all(address.nodes[0].clone())]);
            Ok(())
        }
        Topology::Sentinel { master, login } => {
            let connector = connector(&address, login);
            let sentinels = Sentinels::new(router.clone(), connector, address.nodes.clone(), master.clone());
            let found = sentinels.refresh().await;
            tokio::spawn(sentinels.follow());
            found
        }
        Topology::Cluster => {
            let mut cluster = Cluster::new(router.clone(), address.nodes.clone());
            let found = cluster.refresh().await;
            tokio::spawn(cluster.follow());
            found
        }
    };
    if let Err(error) = found {
        router.cannot_assign(&error);
        return Err(error);
    }
    router.connected().await
}

fn connector(address: &Address, login: &RedisConnectionInfo) -> Connector {
    let follows_redirects = matches!(address.topology, Topology::Cluster);
    let transport =
        Tcp { login: login.clone(), tls: address.tls.clone(), names: address.names(), follows_redirects };
    Connector { transport: Arc::new(transport), timeout: address.timeout }
}

fn start_thread(stop: CancellationToken) -> std::io::Result<Handle> {
    let (tell, started) = std::sync::mpsc::channel();
    // Built on its thread, because a runtime must not be dropped inside another.
    std::thread::Builder::new().name("store".into()).spawn(move || {
        match runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = tell.send(Ok(runtime.handle().clone()));
                runtime.block_on(stop.cancelled());
            }
            Err(error) => drop(tell.send(Err(error))),
        }
    })?;
    started.recv().map_err(std::io::Error::other)?
}
