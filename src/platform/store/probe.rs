//! Watches one shard: finds it again after an outage, and tells whether it may have lost writes.
//!
//! A shard has lost nothing if it is the same process as before, and holds the last count that this replica
//! wrote to its marker. The count alone is not enough, since the writes that followed it may be gone.

use std::sync::Arc;
use std::time::Duration;

use redis::InfoDict;
use tokio::time::{sleep, timeout};

use super::commands::{Command, Operation};
use super::connection::{Connection, Connector};
use super::error::StoreError;
use super::shard::Shard;
use super::slot::{SLOTS, Slot};
use super::slot_map::SlotMap;
use super::transport::{Fault, Node, Route};
use crate::platform::task;

pub const PAUSE_WHILE_UP: Duration = Duration::from_secs(1);
pub const PAUSE_WHILE_DOWN: Duration = Duration::from_millis(250);
/// Keeps a stream of failing calls from driving a probe at their own rate.
pub const SHORTEST_PAUSE: Duration = Duration::from_millis(50);

const MARKER_TTL: Duration = Duration::from_secs(24 * 3600);

pub struct Probe {
    shard: Arc<Shard>,
    slots: Arc<SlotMap>,
    connector: Connector,
    /// Kept through an outage. If it answers again, the process is the same and commands kept their order.
    connection: Option<Arc<Connection>>,
    /// Names the process behind `connection`, if Redis allows `INFO`.
    run_id: Option<String>,
    marker: Option<Marker>,
    /// A loss is announced only once a new marker is in place, so that a second loss is seen too.
    has_unannounced_loss: bool,
}

impl Probe {
    pub fn new(shard: Arc<Shard>, slots: Arc<SlotMap>, connector: Connector) -> Self {
        Self {
            shard,
            slots,
            connector,
            connection: None,
            run_id: None,
            marker: None,
            has_unannounced_loss: false,
        }
    }

    pub async fn run(mut self) {
        while task::needs_restart("store probe", self.watch()).await {}
    }

    async fn watch(&mut self) {
        loop {
            match self.check().await {
                Ok(connection) => {
                    self.announce(connection);
                    if timeout(PAUSE_WHILE_UP, self.shard.needs_check.notified()).await.is_ok() {
                        sleep(SHORTEST_PAUSE).await;
                    }
                }
                Err(error) => {
                    self.shard.set_down(error);
                    sleep(PAUSE_WHILE_DOWN).await;
                }
            }
        }
    }

    fn announce(&mut self, connection: Arc<Connection>) {
        if std::mem::take(&mut self.has_unannounced_loss) {
            self.slots.note_loss(&self.shard);
            let place = &self.shard.node;
            tracing::warn!(%place, "the store was emptied or restarted; writing back what this replica holds");
        }
        self.shard.set_up(connection);
        self.slots.changed.notify_waiters();
    }

    /// Gives a connection on which the shard takes writes.
    async fn check(&mut self) -> Result<Arc<Connection>, StoreError> {
        let kept = self.connection.clone();
        if let Some(kept) = &kept {
            match self.mark(kept).await {
                Ok(()) => return Ok(kept.clone()),
                Err(error) => self.shard.set_down(error),
            }
        }
        let fresh = Arc::new(self.connector.connect(&self.shard.node).await?);
        let run_id = read_run_id(&fresh).await?;
        self.mark(&fresh).await?;
        if let Some(kept) = kept {
            // Without `INFO`, only the old connection can show that this was a stall.
            if run_id.is_none() && self.mark(&kept).await.is_ok() {
                return Ok(kept);
            }
            self.has_unannounced_loss |= run_id.is_none() || run_id != self.run_id;
        }
        self.run_id = run_id;
        self.connection = Some(fresh.clone());
        Ok(fresh)
    }

    /// Advances the marker, and replaces one that is lost or has left with its slot.
    async fn mark(&mut self, connection: &Connection) -> Result<(), StoreError> {
        if let Some(marker) = &mut self.marker {
            match marker.advance(connection, Route::Direct).await {
                Ok(Found::Whole) => {
                    self.shard.note_taken_write();
                    return Ok(());
                }
                Ok(Found::Unwritable) => {
                    self.shard.note_refused_write();
                    return Ok(());
                }
                Err(Fault::TryAgain) => return Ok(()),
                Ok(Found::Behind) => self.has_unannounced_loss = true,
                Err(Fault::Redirected(node, route)) => {
                    self.slots.outdated.notify_one();
                    self.has_unannounced_loss |= marker.is_behind_at(&self.connector, &node, route).await;
                }
                Err(Fault::Failed(error)) => return Err(error),
            }
        }
        self.marker = None;
        let Some(mut marker) = Marker::on(&self.shard, &self.slots) else {
            return connection.ask(&Command::Ping).await;
        };
        match marker.advance(connection, Route::Direct).await {
            Ok(_) => self.marker = Some(marker),
            // That slot is moving too. The next check picks another.
            Err(Fault::Redirected(..) | Fault::TryAgain) => {}
            Err(Fault::Failed(error)) => return Err(error),
        }
        Ok(())
    }
}

async fn read_run_id(connection: &Connection) -> Result<Option<String>, StoreError> {
    match connection.ask::<InfoDict>(&Command::ServerInfo).await {
        Ok(info) => Ok(info.get("run_id")),
        Err(StoreError::Refused { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

/// A key of this replica's own. In a shared one, other replicas' counts would hide a step back.
struct Marker {
    key: String,
    /// The last that Redis acknowledged.
    count: u64,
}

enum Found {
    Whole,
    /// Whole, but the count stood still, as it does in a full Redis.
    Unwritable,
    Behind,
}

impl Marker {
    /// A new marker in one of the shard's slots, if it has any.
    fn on(shard: &Arc<Shard>, slots: &SlotMap) -> Option<Self> {
        if !slots.has_slots(shard) {
            return None;
        }
        // Enough tries for a shard that has a single slot.
        let mut keys = (0..16 * SLOTS).map(|_| format!("marker:{:016x}", fastrand::u64(..)));
        let key =
            keys.find(|key| slots.owner(Slot::of(key)).is_some_and(|owner| Arc::ptr_eq(&owner, shard)))?;
        Some(Self { key, count: 0 })
    }

    async fn advance(&mut self, connection: &Connection, route: Route) -> Result<Found, Fault> {
        let command =
            Command::OnKey(self.key.clone(), Operation::Count { floor: self.count, ttl: MARKER_TTL });
        let Some(count) = connection.send(&command, route).await? else { return Ok(Found::Behind) };
        let found = if count == self.count { Found::Unwritable } else { Found::Whole };
        self.count = count;
        Ok(found)
    }

    /// A node redirects any key that it lacks in a moving slot, whether the key was moved or lost.
    async fn is_behind_at(&mut self, connector: &Connector, node: &Node, route: Route) -> bool {
        let Ok(connection) = connector.connect(node).await else { return false };
        matches!(self.advance(&connection, route).await, Ok(Found::Behind))
    }
}
