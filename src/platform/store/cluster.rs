//! Follows a Cluster's slots from master to master.

use std::sync::Arc;

use futures_util::stream::{FuturesUnordered, StreamExt};
use redis::Value;
use tokio::time::{sleep, timeout};

use super::commands::Command;
use super::connection::Connection;
use super::error::StoreError;
use super::probe::{PAUSE_WHILE_DOWN, PAUSE_WHILE_UP, SHORTEST_PAUSE};
use super::router::{Router, SlotRange};
use super::transport::Node;
use crate::platform::task;

pub struct Cluster {
    router: Arc<Router>,
    /// Never empty.
    seeds: Vec<Node>,
    layout: Layout,
}

/// What `CLUSTER SLOTS` says.
#[derive(Default)]
struct Layout {
    ranges: Vec<SlotRange>,
    /// Masters and replicas.
    members: Vec<Node>,
}

impl Cluster {
    pub fn new(router: Arc<Router>, seeds: Vec<Node>) -> Self {
        Self { router, seeds, layout: Layout::default() }
    }

    pub async fn follow(mut self) {
        while task::needs_restart("store slots", self.watch()).await {}
    }

    async fn watch(&mut self) {
        loop {
            let pause = if self.router.slots.is_up() { PAUSE_WHILE_UP } else { PAUSE_WHILE_DOWN };
            if timeout(pause, self.router.slots.outdated.notified()).await.is_ok() {
                sleep(SHORTEST_PAUSE).await;
            }
            if let Err(error) = self.refresh().await {
                tracing::debug!(%error, "no node of the Cluster gave its slots");
            }
        }
    }

    pub async fn refresh(&mut self) -> Result<(), StoreError> {
        let layout = match self.ask_a_master().await {
            Some(layout) => layout,
            None => self.ask_any_node().await?,
        };
        if layout.ranges != self.layout.ranges {
            self.router.assign(&layout.ranges);
        }
        self.layout = layout;
        Ok(())
    }

    /// A master that takes writes is on the majority's side of any partition, so its view is preferred.
    async fn ask_a_master(&self) -> Option<Layout> {
        for shard in self.router.slots.shards() {
            if let Ok(connection) = shard.connection().await
                && let Ok(layout) = read_layout(&connection).await
            {
                return Some(layout);
            }
        }
        None
    }

    async fn ask_any_node(&self) -> Result<Layout, StoreError> {
        let mut nodes: Vec<&Node> = self.seeds.iter().chain(&self.layout.members).collect();
        nodes.sort();
        nodes.dedup();
        // Else the same node, whose view may be stale, would be first each time.
        fastrand::shuffle(&mut nodes);
        let mut answers: FuturesUnordered<_> = nodes.into_iter().map(|node| self.ask(node)).collect();
        let mut errors = Vec::new();
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(layout) => return Ok(layout),
                Err(error) => errors.push(error),
            }
        }
        StoreError::gravest(errors).map_or(Ok(Layout::default()), Err)
    }

    async fn ask(&self, node: &Node) -> Result<Layout, StoreError> {
        read_layout(&self.router.connector.connect(node).await?).await
    }
}

/// Each range is `[first slot, last slot, master, replicas..]`.
async fn read_layout(connection: &Connection) -> Result<Layout, StoreError> {
    let ranges: Vec<Vec<Value>> = connection.ask(&Command::ClusterSlots).await?;
    let mut layout = Layout::default();
    for range in &ranges {
        let [Value::Int(first), Value::Int(last), master, replicas @ ..] = range.as_slice() else {
            return Err(connection.malformed());
        };
        let master = read_node(master, &connection.node);
        let (Ok(first), Ok(last), Some(master)) = (usize::try_from(*first), usize::try_from(*last), master)
        else {
            return Err(connection.malformed());
        };
        layout.members.push(master.clone());
        layout.members.extend(replicas.iter().filter_map(|replica| read_node(replica, &connection.node)));
        layout.ranges.push(SlotRange { slots: first..=last, master });
    }
    // A node that was reset, or has yet to join, knows of no slots.
    if layout.ranges.is_empty() {
        return Err(StoreError::away(&connection.node, "it knows of no slots"));
    }
    layout.ranges.sort_by_key(|range| *range.slots.start());
    Ok(layout)
}

/// A node is `[host, port, ..]`. A nil host is that of the node that was asked.
fn read_node(node: &Value, asked: &Node) -> Option<Node> {
    let [host, Value::Int(port), ..] = node.as_sequence()? else { return None };
    let host: Option<String> = redis::from_redis_value_ref(host).ok()?;
    Some(asked.peer(&host.unwrap_or_default(), u16::try_from(*port).ok()?))
}
