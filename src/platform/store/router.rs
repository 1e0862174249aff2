//! Takes each call to the shard that has its key, within one timeout for all the waiting and redirects.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::FromRedisValue;
use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::commands::Command;
use super::connection::Connector;
use super::error::StoreError;
use super::probe::Probe;
use super::shard::{Shard, Turn};
use super::slot::{SLOTS, Slot};
use super::slot_map::{Owners, SlotMap};
use super::transport::{Fault, Node, Route};

/// An outage younger than this may be a stall, and is worth waiting out.
const BRIEF_OUTAGE: Duration = Duration::from_secs(2);
/// `MOVED` and then `ASK` is the longest path while the nodes agree.
const PROMPT_REDIRECTS: u32 = 2;
const PAUSE_FOR_A_MOVE: Duration = Duration::from_millis(20);

/// A run of slots and their master.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotRange {
    pub slots: RangeInclusive<usize>,
    pub master: Node,
}

impl SlotRange {
    pub fn all(master: Node) -> Self {
        Self { slots: 0..=SLOTS - 1, master }
    }
}

pub struct Router {
    pub slots: Arc<SlotMap>,
    pub connector: Connector,
    /// Runs the probes and whatever is in flight.
    pub runtime: Handle,
    /// The owners of slots, and nodes that a redirect has named since those last changed.
    shards: Mutex<BTreeMap<Node, Watched>>,
    /// What a call is told when its slot has no owner.
    unowned: Mutex<StoreError>,
}

/// The commands of one [`Router::call_all`] that go to one shard.
struct Batch {
    shard: Arc<Shard>,
    /// Each command's place among all.
    indexes: Vec<usize>,
    commands: Vec<Arc<Command>>,
}

struct Watched {
    shard: Arc<Shard>,
    _probe: AbortOnDropHandle<()>,
}

impl Drop for Watched {
    /// With the probe gone, nothing else would end the wait for a first connection.
    fn drop(&mut self) {
        if !self.shard.is_connected() {
            self.shard.set_down(StoreError::away(&self.shard.node, "it is not a master"));
        }
    }
}

impl Router {
    pub fn new(place: &str, connector: Connector, runtime: Handle) -> Self {
        Self {
            slots: Arc::new(SlotMap::new()),
            connector,
            runtime,
            shards: Mutex::default(),
            unowned: Mutex::new(StoreError::away(place, "no node serves this key's slot")),
        }
    }

    /// Sends calls to these masters from now on. Call it on `runtime`, so that no probe runs half-way through.
    pub fn assign(&self, ranges: &[SlotRange]) {
        let mut owners = Owners::none();
        for SlotRange { slots, master } in ranges {
            let shard = self.shard_at(master);
            if !self.slots.has_slots(&shard) && shard.is_connected() {
                // A redirect named it before it had slots, so it has no marker.
                shard.needs_check.notify_one();
            }
            owners.give(slots.clone(), &shard);
        }
        let slots = self.slots.replace(owners);
        if slots > 0 {
            tracing::warn!(slots, "the store has a new master; writing back what this replica holds");
        }
        self.shards.lock().retain(|_, watched| self.slots.has_slots(&watched.shard));
    }

    /// Records why the masters are not known.
    pub fn cannot_assign(&self, error: &StoreError) {
        self.unowned.lock().clone_from(error);
    }

    /// Waits for each shard's first attempt to connect.
    pub async fn connected(&self) -> Result<(), StoreError> {
        let shards = self.slots.shards();
        let outcomes = join_all(shards.iter().map(|shard| shard.connection())).await;
        StoreError::gravest(outcomes.into_iter().filter_map(Result::err)).map_or(Ok(()), Err)
    }

    pub async fn recovered(&self, slot: Slot, deadline: Instant) -> bool {
        loop {
            let changed = self.slots.changed.notified();
            let Some(shard) = self.slots.owner(slot) else { return false };
            let Some(since) = shard.down_since() else { return true };
            let limit = deadline.min(since + BRIEF_OUTAGE);
            if Instant::now() >= limit || timeout_at(limit, changed).await.is_err() {
                return false;
            }
        }
    }

    pub async fn call<T: FromRedisValue + Send + 'static>(
        &self,
        slot: Slot,
        command: Command,
    ) -> Result<T, StoreError> {
        let deadline = Instant::now() + self.connector.timeout;
        let command = Arc::new(command);
        let shard = self.slots.owner(slot).ok_or_else(|| self.unowned.lock().clone())?;
        // Most calls get a turn at once. Their limit is then the connection's own, which runs beside the
        // socket and so does not count the time that a busy proxy takes to look at the reply.
        let first = match unconstrained(shard.turn()).now_or_never() {
            Some(turn) => self.send(turn?, &command, Route::Direct).await,
            None => self.queue(&shard, &command, Route::Direct, deadline).await,
        };
        self.follow(first, shard, &command, deadline).await
    }

    /// Makes many calls as one for each shard. Each has its own outcome, in the order given.
    pub async fn call_all<T: FromRedisValue + Send + 'static>(
        &self,
        commands: Vec<(Slot, Command)>,
    ) -> Vec<Result<T, StoreError>> {
        let deadline = Instant::now() + self.connector.timeout;
        let mut outcomes = Vec::with_capacity(commands.len());
        let mut batches: Vec<Batch> = Vec::new();
        for (index, (slot, command)) in commands.into_iter().enumerate() {
            let Some(shard) = self.slots.owner(slot) else {
                outcomes.push((index, Err(self.unowned.lock().clone())));
                continue;
            };
            let known = batches.iter().position(|batch| Arc::ptr_eq(&batch.shard, &shard));
            let at = known.unwrap_or(batches.len());
            if known.is_none() {
                batches.push(Batch { shard, indexes: Vec::new(), commands: Vec::new() });
            }
            batches[at].indexes.push(index);
            batches[at].commands.push(Arc::new(command));
        }
        let replies = join_all(batches.iter().map(|batch| self.call_batch(batch, deadline))).await;
        for (batch, replies) in batches.into_iter().zip(replies) {
            outcomes.extend(batch.indexes.into_iter().zip(replies));
        }
        outcomes.sort_by_key(|(index, _)| *index);
        outcomes.into_iter().map(|(_, outcome)| outcome).collect()
    }

    async fn call_batch<T: FromRedisValue + Send + 'static>(
        &self,
        Batch { shard, commands, .. }: &Batch,
        deadline: Instant,
    ) -> Vec<Result<T, StoreError>> {
        let exchange = async {
            let turn = timeout_at(deadline, shard.turn()).await.map_err(|_| self.late(shard))??;
            let sending = self.runtime.spawn(turn.send_all(commands.clone()));
            sending.await.map_err(|stopped| StoreError::away(&shard.node, stopped))
        };
        let replies = match exchange.await {
            Ok(replies) => replies,
            Err(error) => return commands.iter().map(|_| Err(error.clone())).collect(),
        };
        if replies.iter().all(Result::is_ok) {
            return replies.into_iter().flatten().map(Ok).collect();
        }
        let follow = |(reply, command)| self.follow(reply, shard.clone(), command, deadline);
        join_all(replies.into_iter().zip(commands).map(follow).collect::<Vec<_>>()).await
    }

    /// Follows a key through a Cluster until some node answers for it.
    async fn follow<T: FromRedisValue + Send + 'static>(
        &self,
        mut reply: Result<T, Fault>,
        mut shard: Arc<Shard>,
        command: &Arc<Command>,
        deadline: Instant,
    ) -> Result<T, StoreError> {
        let mut route = Route::Direct;
        let mut redirects = 0;
        loop {
            match reply {
                Ok(value) => return Ok(value),
                Err(Fault::Failed(error)) => return Err(error),
                Err(Fault::TryAgain) => sleep(PAUSE_FOR_A_MOVE).await,
                Err(Fault::Redirected(node, next_route)) => {
                    shard = self.shard_at(&node);
                    route = next_route;
                    redirects += 1;
                    if route == Route::Direct {
                        self.slots.outdated.notify_one();
                    }
                    if redirects > PROMPT_REDIRECTS {
                        sleep(PAUSE_FOR_A_MOVE).await;
                    }
                }
            }
            if Instant::now() >= deadline {
                return Err(StoreError::away(&shard.node, "this key's slot is on the move"));
            }
            reply = self.queue(&shard, command, route, deadline).await;
        }
    }

    /// Waits for a turn and then for the reply, both by `deadline`.
    async fn queue<T: FromRedisValue + Send + 'static>(
        &self,
        shard: &Arc<Shard>,
        command: &Arc<Command>,
        route: Route,
        deadline: Instant,
    ) -> Result<T, Fault> {
        let late = || self.late(shard);
        let turn = timeout_at(deadline, shard.turn()).await.map_err(|_| late())??;
        if Instant::now() >= deadline {
            return Err(late().into());
        }
        timeout_at(deadline, self.send(turn, command, route)).await.map_err(|_| late())?
    }

    fn late(&self, shard: &Shard) -> StoreError {
        let millis = self.connector.timeout.as_millis();
        StoreError::away(&shard.node, format!("no answer in {millis} ms, with the wait for a turn"))
    }

    /// The exchange outlives a caller that gives up, so that it still shows whether the shard is well.
    async fn send<T: FromRedisValue + Send + 'static>(
        &self,
        turn: Turn,
        command: &Arc<Command>,
        route: Route,
    ) -> Result<T, Fault> {
        let shard = turn.shard.clone();
        let exchange = self.runtime.spawn(turn.send(command.clone(), route));
        exchange.await.map_err(|stopped| StoreError::away(&shard.node, stopped))?
    }

    fn shard_at(&self, node: &Node) -> Arc<Shard> {
        let watch = || {
            let shard = Arc::new(Shard::new(node.clone()));
            let probe = Probe::new(shard.clone(), self.slots.clone(), self.connector.clone());
            Watched { shard, _probe: AbortOnDropHandle::new(self.runtime.spawn(probe.run())) }
        };
        self.shards.lock().entry(node.clone()).or_insert_with(watch).shard.clone()
    }
}
