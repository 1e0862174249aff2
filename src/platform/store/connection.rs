//! A connection to one node, with a limit on each wait.

use std::sync::Arc;
use std::time::Duration;

use redis::{FromRedisValue, Value};
use tokio::time::timeout;

use super::commands::Command;
use super::error::StoreError;
use super::transport::{Fault, Node, Route, Socket, Transport};

/// Connecting covers DNS, TLS and logging in, and no viewer waits for all of it.
const CALLS_TO_CONNECT: u32 = 4;

#[derive(Clone)]
pub struct Connector {
    pub transport: Arc<dyn Transport>,
    /// How long one call may take.
    pub timeout: Duration,
}

impl Connector {
    pub async fn connect(&self, node: &Node) -> Result<Connection, StoreError> {
        let limit = CALLS_TO_CONNECT * self.timeout;
        let socket =
            timeout(limit, self.transport.connect(node)).await.map_err(|_| silent(node, limit))??;
        Ok(Connection { socket, node: node.clone(), timeout: self.timeout })
    }
}

pub struct Connection {
    socket: Box<dyn Socket>,
    pub node: Node,
    timeout: Duration,
}

impl Connection {
    pub async fn send<T: FromRedisValue>(&self, command: &Command, route: Route) -> Result<T, Fault> {
        let reply = timeout(self.timeout, self.socket.send(command, route)).await;
        let value: Value = reply.map_err(|_| silent(&self.node, self.timeout))??;
        T::from_redis_value(value).map_err(|_| self.malformed().into())
    }

    /// Sends a command that has no key, and so cannot be redirected.
    pub async fn ask<T: FromRedisValue>(&self, command: &Command) -> Result<T, StoreError> {
        self.send(command, Route::Direct).await.map_err(|fault| match fault {
            Fault::Failed(error) => error,
            Fault::Redirected(..) | Fault::TryAgain => self.malformed(),
        })
    }

    pub fn malformed(&self) -> StoreError {
        StoreError::refused(&self.node, "its reply is malformed")
    }
}

fn silent(node: &Node, limit: Duration) -> StoreError {
    StoreError::away(node, format!("no answer in {} ms", limit.as_millis()))
}
