//! One connection to Redis, or to all of a Cluster, with a limit on each wait.

use std::io;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, RedisResult};

use super::address::{Address, Node};

/// Connecting covers DNS, TLS and logging in, and no viewer waits for it.
const CALLS_TO_CONNECT: u32 = 4;

pub struct Link {
    connection: Connection,
    timeout: Duration,
}

#[derive(Clone)]
enum Connection {
    Node(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Link {
    pub async fn to_node(address: &Address, node: Node, login: &RedisConnectionInfo) -> RedisResult<Self> {
        let (client, timeout) = (address.client(node, login)?, address.timeout);
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let connecting = client.get_multiplexed_async_connection_with_config(&config);
        let connection = Connection::Node(within(CALLS_TO_CONNECT * timeout, connecting).await?);
        Ok(Self { connection, timeout })
    }

    pub async fn to_cluster(address: &Address) -> RedisResult<Self> {
        let (mut seeds, timeout) = (Vec::new(), address.timeout);
        for node in &address.nodes {
            seeds.push(address.client(node.clone(), &address.login)?.get_connection_info().clone());
        }
        let mut builder = ClusterClient::builder(seeds)
            .connection_timeout(timeout)
            .response_timeout(timeout)
            .tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
        if let Some(certificates) = &address.tls {
            builder = builder.certs(certificates.clone());
        }
        let connection = within(CALLS_TO_CONNECT * timeout, builder.build()?.get_async_connection()).await?;
        Ok(Self { connection: Connection::Cluster(connection), timeout })
    }

    pub async fn run<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self.connection.clone() {
            Connection::Node(mut node) => within(self.timeout, command.query_async(&mut node)).await,
            Connection::Cluster(mut all) => within(self.timeout, command.query_async(&mut all)).await,
        }
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("no answer in {} ms", limit.as_millis()));
    tokio::time::timeout(limit, work).await.map_err(late)?
}
