//! One connection to Redis, or to all of a Cluster, with a limit on each wait.

use std::io;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, RedisResult};

use super::address::Address;

const CALL_LIMIT: Duration = Duration::from_millis(500);

/// Longer than a call, since it covers DNS, TLS and logging in, and no viewer waits for it.
const CONNECT_LIMIT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Link {
    Node(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Link {
    pub async fn to_node(client: &Client) -> RedisResult<Self> {
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let connecting = client.get_multiplexed_async_connection_with_config(&config);
        within(CONNECT_LIMIT, connecting).await.map(Self::Node)
    }

    pub async fn to_cluster(address: &Address) -> RedisResult<Self> {
        let mut seeds = Vec::new();
        for node in &address.nodes {
            seeds.push(address.client(node.clone(), &address.login)?.get_connection_info().clone());
        }
        let mut builder = ClusterClient::builder(seeds)
            .connection_timeout(CALL_LIMIT)
            .response_timeout(CALL_LIMIT)
            .tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
        if let Some(certificates) = &address.tls {
            builder = builder.certs(certificates.clone());
        }
        within(CONNECT_LIMIT, builder.build()?.get_async_connection()).await.map(Self::Cluster)
    }

    pub async fn run<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self.clone() {
            Self::Node(mut connection) => within(CALL_LIMIT, command.query_async(&mut connection)).await,
            Self::Cluster(mut connection) => within(CALL_LIMIT, command.query_async(&mut connection)).await,
        }
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("no answer in {} ms", limit.as_millis()));
    tokio::time::timeout(limit, work).await.map_err(late)?
}
