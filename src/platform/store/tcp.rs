//! The transport to a real Redis, over TCP or TLS.

use futures_util::future::BoxFuture;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ErrorKind, IntoConnectionInfo, RedisConnectionInfo,
    RedisError, RedisResult, TlsCertificates, Value,
};

use super::commands::Command;
use super::error::StoreError;
use super::transport::{Fault, Node, Route, Socket, Transport};

pub struct Tcp {
    pub login: RedisConnectionInfo,
    pub tls: Option<TlsCertificates>,
    /// Only a Cluster's nodes may send the store, with its password, to another host.
    pub follows_redirects: bool,
}

impl Tcp {
    async fn open(&self, node: &Node) -> RedisResult<MultiplexedConnection> {
        let Node { host, port } = node.clone();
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
        client.get_multiplexed_async_connection_with_config(&config).await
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
