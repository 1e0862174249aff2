//! Follows the master that Sentinels name. The old one may go on taking writes, so only asking shows a change.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::commands::Command;
use super::connection::{Connection, Connector};
use super::error::StoreError;
use super::probe::PAUSE_WHILE_DOWN;
use super::router::{Router, SlotRange};
use super::transport::Node;
use crate::platform::task;

pub struct Sentinels {
    router: Arc<Router>,
    connector: Connector,
    nodes: Vec<Node>,
    master_name: String,
    choice: Mutex<Choice>,
}

#[derive(Clone)]
struct Master {
    /// Rises with each failover.
    epoch: u64,
    node: Node,
}

struct Choice {
    /// What each Sentinel last said, if it is in reach.
    named: Vec<Option<Master>>,
    /// With every Sentinel away there can be no failover, so this stands.
    followed: Option<Master>,
}

impl Sentinels {
    pub fn new(router: Arc<Router>, connector: Connector, nodes: Vec<Node>, master_name: String) -> Self {
        let choice = Mutex::new(Choice { named: vec![None; nodes.len()], followed: None });
        Self { router, connector, nodes, master_name, choice }
    }

    /// Hears every Sentinel before it chooses, so that a replica does not start on an old master.
    pub async fn refresh(&self) -> Result<(), StoreError> {
        let answers = join_all(self.nodes.iter().map(|node| self.ask_once(node))).await;
        let mut choice = self.choice.lock();
        choice.named = answers.iter().map(|answer| answer.clone().ok()).collect();
        self.choose(&mut choice);
        match StoreError::gravest(answers.into_iter().filter_map(Result::err)) {
            Some(error) if choice.followed.is_none() => Err(error),
            _ => Ok(()),
        }
    }

    /// Asks each Sentinel at its own pace, so that one that hangs does not delay the others' news.
    pub async fn follow(self) {
        let listen_to_all = || async {
            join_all(self.nodes.iter().enumerate().map(|(index, node)| self.listen(index, node))).await;
        };
        task::keep_running("store sentinels", listen_to_all).await;
    }

    async fn listen(&self, index: usize, node: &Node) {
        let mut kept = None;
        loop {
            sleep(PAUSE_WHILE_DOWN).await;
            let answer = self.ask(node, &mut kept).await;
            let mut choice = self.choice.lock();
            choice.named[index] = answer.ok();
            self.choose(&mut choice);
        }
    }

    /// Believes the highest epoch, since a Sentinel that is cut off names an old master.
    fn choose(&self, choice: &mut Choice) {
        let is_followed =
            |master: &Master| choice.followed.as_ref().is_some_and(|now| now.node == master.node);
        let named = choice.named.iter().flatten();
        let Some(newest) = named.max_by_key(|master| (master.epoch, is_followed(master))) else { return };
        // Sentinels that were set up anew count from 0 again, so a lower epoch beats a master that is down.
        let is_older = choice.followed.as_ref().is_some_and(|now| newest.epoch < now.epoch);
        if is_older && (is_followed(newest) || self.router.slots.is_up()) {
            return;
        }
        if !is_followed(newest) {
            self.router.assign(&[SlotRange::all(newest.node.clone())]);
        }
        choice.followed = Some(newest.clone());
    }

    async fn ask_once(&self, node: &Node) -> Result<Master, StoreError> {
        self.ask(node, &mut None).await
    }

    async fn ask(&self, node: &Node, kept: &mut Option<Connection>) -> Result<Master, StoreError> {
        let connection = match kept.take() {
            Some(connection) => connection,
            None => self.connector.connect(node).await?,
        };
        let record = connection.ask(&Command::SentinelMaster(self.master_name.clone())).await?;
        let mut master = read_master(&record).ok_or_else(|| connection.malformed())?;
        // The record has the new epoch from the promotion on, but the old address until every other replica
        // has caught up. Clients are given the new address at once.
        match connection.ask(&Command::SentinelAddress(self.master_name.clone())).await {
            Ok((host, port)) => master.node = Node { host, port },
            // The Sentinel's ACL may allow only the record.
            Err(StoreError::Refused { .. }) => {}
            Err(error) => return Err(error),
        }
        *kept = Some(connection);
        Ok(master)
    }
}

fn read_master(record: &HashMap<String, String>) -> Option<Master> {
    let node = Node { host: record.get("ip")?.clone(), port: record.get("port")?.parse().ok()? };
    Some(Master { epoch: record.get("config-epoch")?.parse().ok()?, node })
}
