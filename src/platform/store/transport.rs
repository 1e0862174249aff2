//! How commands reach a node. Time limits, health and routing are all above this, so a simulated Redis
//! runs them too.

use std::fmt;

use futures_util::future::BoxFuture;
use redis::Value;

use super::commands::Command;
use super::error::StoreError;

/// One Redis or Sentinel process.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    pub host: String,
    pub port: u16,
}

impl Node {
    /// A node that this one has named. An empty host means this one's own.
    pub fn peer(&self, host: &str, port: u16) -> Self {
        let host = if host.is_empty() { &self.host } else { host };
        Self { host: host.to_owned(), port }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

pub trait Transport: Send + Sync {
    fn connect<'a>(&'a self, node: &'a Node) -> BoxFuture<'a, Result<Box<dyn Socket>, StoreError>>;
}

/// Commands are applied in the order of sending, even if nobody waits for the reply.
pub trait Socket: Send + Sync {
    fn send<'a>(&'a self, command: &'a Command, route: Route) -> BoxFuture<'a, Result<Value, Fault>>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Direct,
    /// After `ASKING`, to a node that is importing the key's slot.
    Asking,
}

/// Why a node gave no value.
pub enum Fault {
    /// `MOVED` or `ASK`: another node of the Cluster has the key.
    Redirected(Node, Route),
    /// `TRYAGAIN`: the key is between two nodes.
    TryAgain,
    Failed(StoreError),
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Failed(error)
    }
}
