//! Connections: HTTP/1.1 and h2c, a cap on their number, and timeouts for peers that stall.
//!
//! One watchdog a connection keeps the timeouts, so that a request sets no timer.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Proxy, admin, player};

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_ADMIN_CONNECTIONS: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Port {
    Player,
    Admin,
}

/// Who is on the other end.
pub(super) struct Peer {
    pub proxy: Arc<Proxy>,
    pub ip: IpAddr,
    /// The connection is past the cap, and is kept only to say so.
    pub over_cap: bool,
    /// Requests being answered.
    busy: AtomicU32,
    /// Something has been written since the watchdog last looked.
    wrote: AtomicBool,
    /// Nothing has been written since bytes last came, or ever.
    owed: AtomicBool,
}

pub(super) async fn accept(
    listener: TcpListener,
    proxy: Arc<Proxy>,
    port: Port,
    open: TaskTracker,
    closing: CancellationToken,
) {
    let cap = if port == Port::Player { proxy.config.max_connections } else { MAX_ADMIN_CONNECTIONS };
    let gauge =
        if port == Port::Player { proxy.services.metrics.connections.clone() } else { Default::default() };
    while let Some(accepted) = closing.run_until_cancelled(listener.accept()).await {
        let (stream, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "a connection could not be accepted");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let count = gauge.get().unsigned_abs() as usize;
        // Saying no takes a connection too, so far past the cap there is only closing.
        if count >= cap.saturating_add(cap / 4).saturating_add(256) {
            proxy.services.metrics.shed("connections");
            continue;
        }
        let _ = stream.set_nodelay(true);
        let ip = address.ip().to_canonical();
        let peer = Peer {
            proxy: proxy.clone(),
            ip,
            over_cap: count >= cap,
            busy: 0.into(),
            wrote: false.into(),
            owed: true.into(),
        };
        let (gauge, closing) = (gauge.clone(), closing.child_token());
        gauge.inc();
        open.spawn(async move {
            serve(stream, Arc::new(peer), port, closing).await;
            gauge.dec();
        });
    }
}

async fn serve(stream: TcpStream, peer: Arc<Peer>, port: Port, closing: CancellationToken) {
    let service = service_fn(|request| {
        let busy = Busy::new(peer.clone());
        async move {
            Ok::<_, Infallible>(match port {
                Port::Player => player::handle(&busy.0, request).await,
                Port::Admin => Box::pin(admin::handle(&busy.0, request)).await,
            })
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().header_read_timeout(None).max_buf_size(MAX_HEAD_BYTES);
    builder.http2().max_concurrent_streams(256).max_header_list_size(MAX_HEAD_BYTES as u32);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(Watched { stream, peer: peer.clone() }), service));
    // The watchdog is a task of its own, so that polling the connection polls nothing else.
    let mut watchdog = tokio::spawn(watch(peer.clone(), closing));
    tokio::select! {
        biased;
        _ = connection.as_mut() => watchdog.abort(),
        stalled = &mut watchdog => {
            connection.as_mut().graceful_shutdown();
            let grace = if stalled.unwrap_or(true) { Duration::from_millis(100) } else { super::DRAIN };
            let _ = tokio::time::timeout(grace, connection).await;
        }
    }
}

/// Returns true when the peer has stalled, and false when the server is closing.
async fn watch(peer: Arc<Peer>, closing: CancellationToken) -> bool {
    let config = &peer.proxy.config;
    let tick = (config.header_timeout.min(config.idle_timeout) / 4).max(Duration::from_millis(10));
    let (mut quiet_since, mut owed_since) = (Instant::now(), Some(Instant::now()));
    while closing.run_until_cancelled(tokio::time::sleep(tick)).await.is_some() {
        let now = Instant::now();
        if peer.wrote.swap(false, Relaxed) || peer.busy.load(Relaxed) > 0 {
            (quiet_since, owed_since) = (now, None);
        }
        owed_since = owed_since.or(peer.owed.load(Relaxed).then_some(now));
        if owed_since
            .map_or(now - quiet_since >= config.idle_timeout, |since| now - since >= config.header_timeout)
        {
            return true;
        }
    }
    false
}

struct Busy(Arc<Peer>);

impl Busy {
    fn new(peer: Arc<Peer>) -> Self {
        peer.busy.fetch_add(1, Relaxed);
        Self(peer)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, Relaxed);
    }
}

/// A socket that tells the watchdog which way bytes last went.
struct Watched {
    stream: TcpStream,
    peer: Arc<Peer>,
}

impl Watched {
    fn note(&self, written: io::Result<usize>) -> Poll<io::Result<usize>> {
        self.peer.wrote.store(true, Relaxed);
        self.peer.owed.store(false, Relaxed);
        Poll::Ready(written)
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = ready!(Pin::new(&mut self.stream).poll_read(cx, buffer));
        self.peer.owed.store(true, Relaxed);
        Poll::Ready(read)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes));
        self.note(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        self.note(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
