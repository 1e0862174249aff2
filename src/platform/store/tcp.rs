//! The transport to a real Redis, over TCP or TLS.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::io::AsyncDNSResolver;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ErrorKind, IntoConnectionInfo, RedisConnectionInfo,
    RedisError, RedisFuture, RedisResult, TlsCertificates, Value,
};

use super::commands::Command;
use super::error::StoreError;
use super::transport::{Fault, Node, Route, Socket, Transport};

pub struct Tcp {
    pub login: RedisConnectionInfo,
    pub tls: Option<TlsCertificates>,
    /// The host names in the store's URL.
    pub names: BTreeSet<String>,
    /// Only a Cluster's nodes may send the store, with its password, to another host.
    pub follows_redirects: bool,
}

impl Tcp {
    /// Managed Clusters list their shards by IP address, and give each a certificate for the Cluster's name
    /// alone. So a node may prove itself by its own host, or by a name in the store's URL.
    async fn open(&self, node: &Node) -> RedisResult<MultiplexedConnection> {
        let mut outcome = self.open_as(&node.host, node).await;
        for name in self.names.iter().filter(|name| **name != node.host) {
            if !outcome.as_ref().is_err_and(|error| error.to_string().contains("certificate")) {
                break;
            }
            outcome = self.open_as(name, node).await;
        }
        outcome
    }

    /// Connects to `node`, whose certificate must be for `name`.
    async fn open_as(&self, name: &str, node: &Node) -> RedisResult<MultiplexedConnection> {
        let (host, port) = (name.to_owned(), node.port);
        let address = match self.tls {
            Some(_) => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            None => ConnectionAddr::Tcp(host, port),
        };
        let tcp = redis::io::tcp::TcpSettings::default().set_nodelay(true);
        let info =
            address.into_connection_info()?.set_redis_settings(self.login.clone()).set_tcp_settings(tcp);
        let client = match &self.tls {
            Some(certificates) => Client::build_with_tls(info, certificates.clone())?,
            None => Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let config = config.set_dns_resolver(AlwaysTo(node.host.clone()));
        client.get_multiplexed_async_connection_with_config(&config).await
    }
}

/// Resolves any name to this host's addresses, since the client has one field for both the host and the TLS name.
struct AlwaysTo(String);

impl AsyncDNSResolver for AlwaysTo {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move {
            let addresses = tokio::net::lookup_host((self.0.as_str(), port)).await?;
            Ok(Box::new(addresses) as Box<dyn Iterator<Item = SocketAddr> + Send>)
        })
    }
}

impl Transport for Tcp {
    fn connect<'a>(&'a self, node: &'a Node) -> BoxFuture<'a, Result<Box<dyn Socket>, StoreError>> {
        Box::pin(async move {
            let connection = self.open(node).await.map_err(|error| explain(node, &error))?;
            let socket =
                TcpSocket { connection, node: node.clone(), follows_redirects: self.follows_redirects };
            Ok(Box::new(socket) as Box<dyn Socket>)
        })
    }
}

struct TcpSocket {
    connection: MultiplexedConnection,
    node: Node,
    follows_redirects: bool,
}

impl TcpSocket {
    async fn exchange(&self, command: &Command, route: Route) -> RedisResult<Value> {
        let mut connection = self.connection.clone();
        if route == Route::Direct {
            return command.encode().query_async(&mut connection).await;
        }
        // `ASKING` holds for one command, so nothing may come between the two.
        let mut pair = redis::pipe();
        pair.cmd("ASKING").add_command(command.encode());
        let mut last = Value::Nil;
        for reply in connection.req_packed_commands(&pair, 0, 2).await? {
            last = reply.extract_error()?;
        }
        Ok(last)
    }

    fn redirect(&self, error: &RedisError) -> Option<Fault> {
        let route = match error.code()? {
            "MOVED" => Route::Direct,
            "ASK" => Route::Asking,
            "TRYAGAIN" => return Some(Fault::TryAgain),
            _ => return None,
        };
        let (address, _slot) = error.redirect_node()?;
        let (host, port) = address.rsplit_once(':')?;
        Some(Fault::Redirected(self.node.peer(host, port.parse().ok()?), route))
    }
}

impl Socket for TcpSocket {
    fn send<'a>(&'a self, command: &'a Command, route: Route) -> BoxFuture<'a, Result<Value, Fault>> {
        Box::pin(async move {
            self.exchange(command, route).await.map_err(|error| match self.redirect(&error) {
                Some(redirect) if self.follows_redirects => redirect,
                _ => explain(&self.node, &error).into(),
            })
        })
    }
}

fn explain(node: &Node, error: &RedisError) -> StoreError {
    let cause = error.to_string();
    // While connecting, the client keeps only the text of the error that a node gave it.
    let denials = ["AuthenticationFailed", "Authentication required", "NOAUTH", "WRONGPASS"];
    if denials.iter().any(|sign| cause.contains(sign)) {
        StoreError::Denied { place: node.to_string(), cause }
    } else if matches!(error.code(), Some("OOM" | "WRONGTYPE" | "NOPERM" | "ERR"))
        || matches!(error.kind(), ErrorKind::Parse | ErrorKind::UnexpectedReturnType)
    {
        StoreError::refused(node, cause)
    } else {
        StoreError::away(node, cause)
    }
}
