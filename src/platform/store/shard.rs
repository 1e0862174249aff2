//! One master, whether it is up, and the calls in flight to it. Outside a Cluster there is one shard.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::FromRedisValue;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::commands::Command;
use super::connection::Connection;
use super::error::StoreError;
use super::transport::{Fault, Node, Route};

/// Enough to fill the pipeline, and few enough that the last is answered well within a call's limit.
const CALLS_IN_FLIGHT: usize = 256;
/// A Redis at its limit takes some writes and refuses others, so it has room only after this long with no refusal.
const FULL_FOR: Duration = Duration::from_secs(3);

pub struct Shard {
    pub node: Node,
    health: Mutex<Health>,
    /// Follows `health`, for readers that must take no lock.
    is_down: AtomicBool,
    /// When it last refused a write for lack of memory, while it counts as full.
    full_at: Mutex<Option<Instant>>,
    /// Wakes those that wait for a connection.
    settled: Notify,
    /// Wakes the probe.
    pub needs_check: Notify,
    turns: Arc<Semaphore>,
}

enum Health {
    /// The first attempt to connect has not ended. Calls wait for it.
    Connecting,
    Up(Arc<Connection>),
    /// Calls fail at once.
    Down {
        since: Instant,
        error: StoreError,
    },
}

/// The right to have one call in flight.
pub struct Turn {
    pub shard: Arc<Shard>,
    connection: Arc<Connection>,
    _permit: OwnedSemaphorePermit,
}

impl Shard {
    pub fn new(node: Node) -> Self {
        Self {
            node,
            health: Mutex::new(Health::Connecting),
            is_down: AtomicBool::new(false),
            full_at: Mutex::default(),
            settled: Notify::new(),
            needs_check: Notify::new(),
            turns: Arc::new(Semaphore::new(CALLS_IN_FLIGHT)),
        }
    }

    pub fn is_up(&self) -> bool {
        !self.is_down.load(Ordering::Acquire)
    }

    pub fn is_connected(&self) -> bool {
        matches!(*self.health.lock(), Health::Up(_))
    }

    pub fn down_since(&self) -> Option<Instant> {
        match *self.health.lock() {
            Health::Down { since, .. } => Some(since),
            Health::Connecting | Health::Up(_) => None,
        }
    }

    /// The connection, or why there is none. It waits only for the first attempt to connect.
    pub async fn connection(&self) -> Result<Arc<Connection>, StoreError> {
        loop {
            let settled = self.settled.notified();
            match &*self.health.lock() {
                Health::Up(connection) => return Ok(connection.clone()),
                Health::Down { error, .. } => return Err(error.clone()),
                Health::Connecting => {}
            }
            settled.await;
        }
    }

    pub async fn turn(self: &Arc<Self>) -> Result<Turn, StoreError> {
        // Calls to a shard that is down must not queue behind those that are still timing out.
        self.connection().await?;
        let permit = self.turns.clone().acquire_owned().await;
        let _permit = permit.map_err(|closed| StoreError::away(&self.node, closed))?;
        Ok(Turn { shard: self.clone(), connection: self.connection().await?, _permit })
    }

    pub fn set_up(&self, connection: Arc<Connection>) {
        let mut health = self.health.lock();
        *health = Health::Up(connection);
        let was_down = self.is_down.swap(false, Ordering::AcqRel);
        drop(health);
        self.settled.notify_waiters();
        if was_down {
            tracing::warn!(place = %self.node, "the store is back");
        }
    }

    pub fn set_down(&self, error: StoreError) {
        let mut health = self.health.lock();
        let was_connected = matches!(*health, Health::Up(_));
        let since = match *health {
            Health::Down { since, .. } => since,
            Health::Connecting | Health::Up(_) => Instant::now(),
        };
        *health = Health::Down { since, error: error.clone() };
        self.is_down.store(true, Ordering::Release);
        drop(health);
        self.settled.notify_waiters();
        if was_connected {
            tracing::warn!(%error, "the store is down");
        }
    }

    pub fn is_full(&self) -> bool {
        self.full_at.lock().is_some()
    }

    pub fn note_refused_write(&self) {
        if self.full_at.lock().replace(Instant::now()).is_none() {
            tracing::warn!(place = %self.node, "the store is full and refuses writes; raise Redis's maxmemory");
        }
    }

    pub fn note_taken_write(&self) {
        if self.full_at.lock().take_if(|at| at.elapsed() >= FULL_FOR).is_some() {
            tracing::warn!(place = %self.node, "the store takes writes again");
        }
    }

    fn is_using(&self, connection: &Arc<Connection>) -> bool {
        matches!(&*self.health.lock(), Health::Up(current) if Arc::ptr_eq(current, connection))
    }
}

impl Turn {
    pub async fn send<T: FromRedisValue>(self, command: Arc<Command>, route: Route) -> Result<T, Fault> {
        self.exchange(&command, route).await
    }

    /// Sends them all before it waits for any, so that they share their writes to the socket.
    pub async fn send_all<T: FromRedisValue>(self, commands: Vec<Arc<Command>>) -> Vec<Result<T, Fault>> {
        join_all(commands.iter().map(|command| self.exchange(command, Route::Direct))).await
    }

    /// Gives Redis a whole timeout, however long the call queued. So only Redis's own delay marks it down.
    async fn exchange<T: FromRedisValue>(&self, command: &Command, route: Route) -> Result<T, Fault> {
        let reply = self.connection.send(command, route).await;
        if matches!(&reply, Err(Fault::Failed(error)) if error.is_out_of_memory()) {
            self.shard.note_refused_write();
        }
        if let Err(Fault::Failed(error)) = &reply
            && !matches!(error, StoreError::Refused { .. })
            && self.shard.is_using(&self.connection)
        {
            self.shard.set_down(error.clone());
            self.shard.needs_check.notify_one();
        }
        reply
    }
}
