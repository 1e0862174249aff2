//! The Redis tier: bounded calls, failing fast while Redis is away, and the probe that finds it again.
//!
//! All of it runs on a thread of its own, so that a busy proxy is never mistaken for a slow Redis.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult};
use tokio::runtime::{self, Handle};
use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::StoreError;
use super::address::Address;
use super::link::Link;
use super::server::{Identity, Server};

/// Enough to fill the pipeline, and few enough that the last is answered well within a call's limit.
const CALLS_IN_FLIGHT: usize = 256;
const PROBE_WHILE_UP: Duration = Duration::from_secs(1);
const PROBE_WHILE_DOWN: Duration = Duration::from_millis(250);

pub type Report = Box<dyn Fn(Result<Duration, &StoreError>) + Send + Sync>;

pub struct Shared {
    state: Arc<State>,
    runtime: Handle,
    turns: Arc<Semaphore>,
    report: Report,
    _stop_thread: DropGuard,
}

struct State {
    place: String,
    /// The connection, or why there is none.
    link: RwLock<Result<Arc<Link>, StoreError>>,
    generation: AtomicU32,
}

impl Shared {
    pub async fn open(address: Address, report: Report) -> Result<Self, StoreError> {
        let place = address.place();
        let link = RwLock::new(Err(StoreError::Away { place: place.clone(), cause: "not yet tried".into() }));
        let state = Arc::new(State { place, link, generation: AtomicU32::new(1) });
        let stop = CancellationToken::new();
        let runtime = start_thread(stop.clone()).map_err(|error| state.away(&error))?;
        let _stop_thread = stop.drop_guard();

        let (tell, first_probe) = oneshot::channel();
        let probe = Probe { state: state.clone(), server: Server::new(address), identity: None };
        runtime.spawn(probe.run(tell));
        match first_probe.await.map_err(|error| state.away(&error))? {
            Err(denied @ StoreError::Denied { .. }) => return Err(denied),
            Err(error) => tracing::warn!(%error, "starting without the store, and still trying to reach it"),
            Ok(()) => {}
        }
        Ok(Self { state, runtime, turns: Arc::new(Semaphore::new(CALLS_IN_FLIGHT)), report, _stop_thread })
    }

    pub fn is_up(&self) -> bool {
        self.state.link.read().is_ok()
    }

    pub fn generation(&self) -> u32 {
        self.state.generation.load(Ordering::Acquire)
    }

    pub async fn call<T: FromRedisValue + Send + 'static>(&self, command: Cmd) -> Result<T, StoreError> {
        let outcome = self.timed(command).await;
        (self.report)(outcome.as_ref().map(|(_, took)| *took));
        outcome.map(|(value, _)| value)
    }

    async fn timed<T: FromRedisValue + Send + 'static>(
        &self,
        command: Cmd,
    ) -> Result<(T, Duration), StoreError> {
        let turn = self.turns.clone().acquire_owned().await;
        let link = self.state.link.read().clone()?;
        let state = self.state.clone();
        let call = self.runtime.spawn(async move {
            let _turn = turn;
            let started = Instant::now();
            let value = link.run(&command).await.map_err(|error| state.failed(&link, &error))?;
            Ok((value, started.elapsed()))
        });
        call.await.map_err(|error| self.state.away(&error))?
    }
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

impl State {
    fn away(&self, cause: &dyn std::fmt::Display) -> StoreError {
        StoreError::Away { place: self.place.clone(), cause: cause.to_string() }
    }

    fn explain(&self, error: &RedisError) -> StoreError {
        let (place, cause) = (self.place.clone(), error.to_string());
        // While connecting, the client keeps only the text of the error that a node gave it.
        let denials = ["AuthenticationFailed", "Authentication required", "NOAUTH", "WRONGPASS"];
        if denials.iter().any(|sign| cause.contains(sign)) {
            StoreError::Denied { place, cause }
        } else if matches!(error.code(), Some("OOM" | "WRONGTYPE"))
            || matches!(error.kind(), ErrorKind::Parse | ErrorKind::UnexpectedReturnType)
        {
            StoreError::Refused { place, cause }
        } else {
            StoreError::Away { place, cause }
        }
    }

    /// Marks the store down, unless only this call was refused or `link` has been replaced since.
    fn failed(&self, link: &Arc<Link>, error: &RedisError) -> StoreError {
        let error = self.explain(error);
        let mut current = self.link.write();
        if !matches!(error, StoreError::Refused { .. })
            && current.as_ref().is_ok_and(|now| Arc::ptr_eq(now, link))
        {
            *current = Err(error.clone());
            drop(current);
            tracing::warn!(%error, "the store is down");
        }
        error
    }
}

struct Probe {
    state: Arc<State>,
    server: Server,
    identity: Option<Identity>,
}

impl Probe {
    async fn run(mut self, first: oneshot::Sender<Result<(), StoreError>>) {
        let _ = first.send(self.connect().await);
        loop {
            let up = self.state.link.read().is_ok();
            tokio::time::sleep(if up { PROBE_WHILE_UP } else { PROBE_WHILE_DOWN }).await;
            let link = self.state.link.read().clone();
            let change = match link {
                Ok(link) if !self.server.has_moved().await => match self.has_changed(&link).await {
                    Ok(true) => "the store was emptied or failed over",
                    Ok(false) => continue,
                    Err(error) => {
                        self.state.failed(&link, &error);
                        continue;
                    }
                },
                _ if self.connect().await.is_err() => continue,
                Ok(_) => "the store has a new master",
                Err(_) => "the store is back",
            };
            let next = |generation: u32| Some(generation.checked_add(1).unwrap_or(1));
            let _ = self.state.generation.fetch_update(Ordering::Release, Ordering::Relaxed, next);
            tracing::warn!(place = self.state.place, "{change}; writing back what this replica holds");
        }
    }

    async fn connect(&mut self) -> Result<(), StoreError> {
        let link = async {
            let link = self.server.connect().await?;
            self.has_changed(&link).await?;
            Ok(Arc::new(link))
        };
        let link = link.await.map_err(|error| self.state.explain(&error));
        self.state.link.write().clone_from(&link);
        link.map(drop)
    }

    async fn has_changed(&mut self, link: &Link) -> RedisResult<bool> {
        let identity = Some(self.server.identify(link).await?);
        Ok(std::mem::replace(&mut self.identity, identity) != self.identity)
    }
}
