//! Opens a connection: look-up, TCP, any forward proxy, and TLS.

use std::error::Error;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::Uri;
use hyper::http::uri::Scheme;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use rustls::ClientConfig;
use tower_service::Service;

use super::egress::Egress;
use super::names::Names;
use super::reach::Reach;
use super::tls;

/// For all the steps together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_EVERY: Duration = Duration::from_secs(15);
const PROBES: u32 = 3;
#[cfg(target_os = "linux")]
const UNACKNOWLEDGED_FOR: Duration = Duration::from_secs(30);

type BoxError = Box<dyn Error + Send + Sync>;

/// The way that a pool's connections take.
#[derive(Clone)]
pub(super) enum Route {
    Direct(Reach),
    Proxied(Arc<Egress>),
}

/// hyper clones it for each request, so that must be cheap.
#[derive(Clone)]
pub(super) struct Connector(Arc<Settings>);

#[derive(Clone)]
struct Settings {
    tcp: HttpConnector<Resolver>,
    tls: Arc<ClientConfig>,
    egress: Option<Arc<Egress>>,
}

impl Connector {
    pub fn new(route: Route, names: Names, tls: Arc<ClientConfig>) -> Self {
        let (reach, egress) = match route {
            Route::Direct(reach) => (reach, None),
            // Only the proxy's own name is looked up, and the operator gave that.
            Route::Proxied(egress) => (Reach::Named, Some(egress)),
        };
        let mut tcp = HttpConnector::new_with_resolver(Resolver { names, reach });
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // Shared out among a name's addresses, so that one that is dead leaves time for the next.
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        // All requests to an HTTP/2 server share one connection, which a NAT can drop in silence.
        tcp.set_keepalive(Some(PROBE_EVERY));
        tcp.set_keepalive_interval(Some(PROBE_EVERY));
        tcp.set_keepalive_retries(Some(PROBES));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(UNACKNOWLEDGED_FOR));
        Self(Arc::new(Settings { tcp, tls, egress }))
    }
}

impl Settings {
    async fn connect(self, server: Uri) -> Result<Socket, BoxError> {
        let Some(egress) = self.egress else {
            return Ok(Socket::to_server(HttpsConnector::from((self.tcp, self.tls)).call(server).await?));
        };
        let proxy = egress.proxy_for(&server).ok_or("the environment names no proxy for it")?;
        let mut to_proxy = HttpsConnector::from((self.tcp, tls::for_forward_proxy()?));
        if server.scheme() == Some(&Scheme::HTTP) {
            let stream = Box::new(to_proxy.call(proxy.uri().clone()).await?);
            return Ok(Socket { stream, is_to_proxy: true });
        }
        let mut tunnel = Tunnel::new(proxy.uri().clone(), to_proxy);
        if let Some(login) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(login.clone());
        }
        Ok(Socket::to_server(HttpsConnector::from((tunnel, self.tls)).call(server).await?))
    }
}

impl Service<Uri> for Connector {
    type Response = Socket;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Socket, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, server: Uri) -> Self::Future {
        let connecting = Settings::clone(&self.0).connect(server);
        Box::pin(async { tokio::time::timeout(CONNECT_TIMEOUT, connecting).await? })
    }
}

#[derive(Clone)]
struct Resolver {
    names: Names,
    reach: Reach,
}

impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let Self { names, reach } = self.clone();
        Box::pin(async move { Ok(reach.allowed(&names.look_up(name.as_str()).await?)?.into_iter()) })
    }
}

trait Stream: Read + Write + Connection + Send + Unpin {}

impl<T: Read + Write + Connection + Send + Unpin> Stream for T {}

/// A connection, whatever it is made of.
pub(super) struct Socket {
    stream: Box<dyn Stream>,
    /// Requests on it name their whole URL (RFC 9112 3.2.2).
    is_to_proxy: bool,
}

impl Socket {
    fn to_server(stream: impl Stream + 'static) -> Self {
        Self { stream: Box::new(stream), is_to_proxy: false }
    }

    fn stream(self: Pin<&mut Self>) -> Pin<&mut dyn Stream> {
        Pin::new(&mut *self.get_mut().stream)
    }
}

impl Connection for Socket {
    fn connected(&self) -> Connected {
        self.stream.connected().proxy(self.is_to_proxy)
    }
}

impl Read for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl Write for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.stream().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}
