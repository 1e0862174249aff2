//! A Redis in simulated time, under the store's real timeouts, probe and generations.
//!
//! It all runs on the caller's runtime. If that is paused and has one thread, `fastrand::seed` fixes a run.
//! Keys are named as the store's callers name them, without the prefix.

mod book;
mod keys;
mod queue;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use redis::Value;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until};

use super::Store;
use super::address::DEFAULT_TIMEOUT;
use super::claim::Claim;
use super::commands::{Command, Operation};
use super::connection::Connector;
use super::error::StoreError;
use super::queue::EntryId;
use super::shared::Shared;
use super::transport::{Fault, Node, Route, Socket, Transport};
use keys::Keys;
use queue::Queue;

const HOST: &str = "simulated";

/// The server. Clones are the same one.
#[derive(Clone, Default)]
pub struct Redis(Arc<Mutex<Server>>);

#[derive(Clone, Default)]
struct Data {
    keys: Keys,
    queues: BTreeMap<String, Queue>,
}

#[derive(Default)]
struct Server {
    data: Data,
    saved: Data,
    last_entry: EntryId,
    refuses: Option<fn(&Command) -> bool>,
    run_id: u32,
    is_stopped: bool,
    /// A connection is closed once this has risen.
    resets: u32,
    stalled_until: Option<Instant>,
    latency: Range<Duration>,
    reply_loss: f64,
    calls: BTreeMap<String, usize>,
}

impl Redis {
    pub fn new() -> Self {
        Self::default()
    }

    /// One replica's store, and its network path. The probe ends when the last clone of the store is dropped.
    pub async fn connect(&self) -> (Store, Link) {
        let link = Link { redis: self.clone(), path: Arc::default() };
        let connector = Connector { transport: Arc::new(link.clone()), timeout: DEFAULT_TIMEOUT };
        let shared = Shared::on_this_runtime(connector, Node { host: HOST.into(), port: 6379 }).await;
        (Store { shared: Some(Arc::new(shared)) }, link)
    }

    /// Commands queue for this long, and are then applied, whether or not their callers still wait.
    pub fn stall(&self, length: Duration) {
        let mut server = self.0.lock();
        server.stalled_until = server.stalled_until.max(Some(Instant::now() + length));
    }

    /// Closes every connection and refuses new ones. Nothing is lost, and no generation rises.
    pub fn stop(&self) {
        let mut server = self.0.lock();
        server.is_stopped = true;
        server.resets += 1;
    }

    pub fn start(&self) {
        self.0.lock().is_stopped = false;
    }

    pub fn flush(&self) {
        self.0.lock().data = Data::default();
    }

    pub fn save(&self) {
        let mut server = self.0.lock();
        server.saved = server.data.clone();
    }

    /// Becomes a new process with the data of the last `save`, as after a crash or a failover.
    pub fn restart_from_save(&self) {
        let mut server = self.0.lock();
        server.data = server.saved.clone();
        server.run_id += 1;
        server.resets += 1;
    }

    /// How long a round trip takes. At first it takes no time.
    pub fn set_latency(&self, latency: Range<Duration>) {
        self.0.lock().latency = latency;
    }

    /// The share of commands that are applied but never answered.
    pub fn lose_replies(&self, probability: f64) {
        self.0.lock().reply_loss = probability;
    }

    pub fn fields(&self, key: &str) -> BTreeMap<String, Vec<u8>> {
        self.0.lock().data.keys.with(key, |hash| hash.fields.clone())
    }

    pub fn set(&self, key: &str, field: &str, value: &[u8]) {
        self.0.lock().data.keys.with(key, |hash| hash.fields.insert(field.into(), value.into()));
    }

    /// The keys that never expire.
    pub fn immortal_keys(&self) -> Vec<String> {
        let keys = &mut self.0.lock().data.keys;
        keys.names().into_iter().filter(|key| keys.with(key, |hash| hash.expires.is_none())).collect()
    }

    /// The head of each entry in the outbox's books, and the values in all the queues.
    pub fn queued(&self) -> Vec<Vec<u8>> {
        let Data { keys, queues } = &mut self.0.lock().data;
        let mut values: Vec<Vec<u8>> = queues.values().flat_map(Queue::values).cloned().collect();
        for book in keys.names().iter().filter(|key| key.contains("}:")) {
            let fields = keys.with(book, |hash| hash.fields.clone());
            values.extend(fields.into_iter().filter(|(field, _)| !field.contains(':')).map(|(_, head)| head));
        }
        values
    }

    pub fn refuse_books(&self, refuses: bool) {
        self.0.lock().refuses = refuses.then_some(|command| matches!(command, Command::OnBook(..)));
    }

    /// Acts as if its user had no right to `HSETNX`.
    pub fn refuse_bare_claims(&self) {
        self.0.lock().refuses =
            Some(|command| matches!(command, Command::OnKey(_, Operation::Claim(Claim { terms: None, .. }))));
    }

    /// How many commands were applied to keys that start so. The probe's keys start with `marker`.
    pub fn calls(&self, key_prefix: &str) -> usize {
        let server = self.0.lock();
        server.calls.iter().filter(|(key, _)| key.starts_with(key_prefix)).map(|(_, calls)| calls).sum()
    }

    fn one_way_delay(&self) -> Duration {
        let Range { start, end } = self.0.lock().latency;
        (start + end.saturating_sub(start).mul_f64(fastrand::f64())) / 2
    }

    async fn wait_out_stall(&self) {
        loop {
            let stalled_until = self.0.lock().stalled_until;
            match stalled_until {
                Some(end) if end > Instant::now() => sleep_until(end).await,
                _ => return,
            }
        }
    }
}

impl Server {
    fn apply(&mut self, command: Command) -> Result<Value, StoreError> {
        match command {
            _ if self.refuses.is_some_and(|refuses| refuses(&command)) => {
                Err(StoreError::refused(HOST, "NOPERM"))
            }
            Command::OnKey(key, operation) => {
                let reply = self.data.keys.with(&key, |hash| hash.apply(operation));
                *self.calls.entry(key).or_default() += 1;
                Ok(reply)
            }
            Command::OnBook(key, operation) => {
                *self.calls.entry(format!("{}:{}", key.shelf, key.name)).or_default() += 1;
                Ok(book::apply(&mut self.data.keys, &key, operation))
            }
            Command::OnQueue(key, operation) => {
                *self.calls.entry(key.clone()).or_default() += 1;
                Ok(self.data.queues.entry(key).or_default().apply(operation, &mut self.last_entry))
            }
            Command::Ping => Ok(Value::Okay),
            Command::ServerInfo => Ok(Value::BulkString(format!("run_id:{}\r\n", self.run_id).into())),
            Command::ClusterSlots | Command::SentinelMaster(_) | Command::SentinelAddress(_) => {
                Err(StoreError::refused(HOST, "it is a single server"))
            }
        }
    }
}

/// The network between one replica and Redis.
#[derive(Clone)]
pub struct Link {
    redis: Redis,
    path: Arc<Mutex<Path>>,
}

#[derive(Default)]
struct Path {
    is_cut: bool,
    cuts: u32,
}

impl Link {
    /// Commands and replies vanish, so calls time out.
    pub fn cut(&self) {
        let mut path = self.path.lock();
        path.is_cut = true;
        path.cuts += 1;
    }

    /// New connections work again. Those from before the cut are reset.
    pub fn mend(&self) {
        self.path.lock().is_cut = false;
    }

    fn resets(&self) -> u32 {
        self.path.lock().cuts + self.redis.0.lock().resets
    }

    fn is_cut(&self) -> bool {
        self.path.lock().is_cut
    }

    /// Redis's end of one connection.
    async fn serve(self, mut requests: mpsc::UnboundedReceiver<Request>, resets_at_start: u32) {
        while let Some(Request { command, arrives, reply_to }) = requests.recv().await {
            sleep_until(arrives).await;
            if self.resets() == resets_at_start {
                self.redis.wait_out_stall().await;
            }
            if self.is_cut() {
                continue;
            }
            if self.resets() != resets_at_start {
                let _ = reply_to.send(Err(StoreError::away(HOST, "connection reset")));
                continue;
            }
            let mut server = self.redis.0.lock();
            let reply = server.apply(command);
            if fastrand::f64() >= server.reply_loss {
                let _ = reply_to.send(reply);
            }
        }
    }
}

impl Transport for Link {
    fn connect<'a>(&'a self, node: &'a Node) -> BoxFuture<'a, Result<Box<dyn Socket>, StoreError>> {
        Box::pin(async move {
            sleep(2 * self.redis.one_way_delay()).await;
            // TCP repeats its first packet each second.
            while self.is_cut() {
                sleep(Duration::from_secs(1)).await;
            }
            if self.redis.0.lock().is_stopped {
                return Err(StoreError::away(node, "connection refused"));
            }
            let (requests, received) = mpsc::unbounded_channel();
            tokio::spawn(self.clone().serve(received, self.resets()));
            Ok(Box::new(SimulatedSocket { link: self.clone(), requests }) as Box<dyn Socket>)
        })
    }
}

struct Request {
    command: Command,
    arrives: Instant,
    reply_to: oneshot::Sender<Result<Value, StoreError>>,
}

struct SimulatedSocket {
    link: Link,
    requests: mpsc::UnboundedSender<Request>,
}

impl Socket for SimulatedSocket {
    fn send<'a>(&'a self, command: &'a Command, _: Route) -> BoxFuture<'a, Result<Value, Fault>> {
        Box::pin(async move {
            let (reply_to, reply) = oneshot::channel();
            let arrives = Instant::now() + self.link.redis.one_way_delay();
            let _ = self.requests.send(Request { command: command.clone(), arrives, reply_to });
            let reply = reply.await;
            sleep(self.link.redis.one_way_delay()).await;
            match reply {
                Ok(reply) if !self.link.is_cut() => Ok(reply?),
                _ => std::future::pending().await,
            }
        })
    }
}
