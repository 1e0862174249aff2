//! Connections: HTTP/1.1 and h2c, a cap on their number, and timeouts for peers that stall.
//!
//! One watchdog a connection keeps the timeouts, so that a request sets no timer.

mod output;

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::body::{Body, Incoming};
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use prometheus_client::metrics::gauge::Gauge;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::output::Output;
use super::caps::PortCaps;
use super::peer::Peer;
use super::proxy::Proxy;
use crate::platform::task;

/// How long requests, decisions and beacons get to finish once the ports close.
pub const DRAIN: Duration = Duration::from_secs(15);
/// How long a stalled peer gets to take the last bytes.
const STALLED_GRACE: Duration = Duration::from_millis(100);
const MAX_HEAD_BYTES: usize = 64 << 10;

/// A bound port, and the account of its connections.
pub struct Port {
    pub listener: TcpListener,
    pub caps: PortCaps,
    /// The number of open connections.
    pub open: Gauge,
    /// Has a task for each connection.
    pub tasks: TaskTracker,
    pub closing: CancellationToken,
}

impl Port {
    /// Answers every request with `handler`, until the port closes.
    pub async fn serve<H, F, B>(self, proxy: Arc<Proxy>, handler: H)
    where
        H: Fn(Arc<Peer>, Request<Incoming>) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        task::keep_running("listener", || self.accept(&proxy, &handler)).await;
    }

    async fn accept<H, F, B>(&self, proxy: &Arc<Proxy>, handler: &H)
    where
        H: Fn(Arc<Peer>, Request<Incoming>) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        while let Some(accepted) = self.closing.run_until_cancelled(self.listener.accept()).await {
            let (stream, address) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "a connection could not be accepted");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let count = self.open.get().unsigned_abs() as usize;
            if count >= self.caps.open {
                proxy.services.metrics.shed("connections");
                continue;
            }
            let _ = stream.set_nodelay(true);
            let peer = Peer {
                proxy: proxy.clone(),
                ip: address.ip().to_canonical(),
                over_cap: count >= self.caps.served,
            };
            let handler = handler.clone();
            let closing = self.closing.child_token();
            let open = OpenConnection::new(self.open.clone());
            self.tasks.spawn(async move {
                serve_connection(stream, Arc::new(peer), handler, closing).await;
                drop(open);
            });
        }
    }
}

/// Counts a connection until its task ends, even by a panic.
struct OpenConnection(Gauge);

impl OpenConnection {
    fn new(count: Gauge) -> Self {
        count.inc();
        Self(count)
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.dec();
    }
}

async fn serve_connection<H, F, B>(stream: TcpStream, peer: Arc<Peer>, handler: H, closing: CancellationToken)
where
    H: Fn(Arc<Peer>, Request<Incoming>) -> F + Clone + Send + 'static,
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
{
    let activity = Arc::new(Activity { busy: 0.into(), wrote: false.into(), owed: true.into() });
    let service = service_fn(|request| {
        let busy = Busy::new(activity.clone());
        let peer = peer.clone();
        // Called inside the future, which would otherwise hold two copies of the handler's state.
        let handler = handler.clone();
        async move {
            let response = handler(peer, request).await;
            drop(busy);
            Ok::<_, Infallible>(response)
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().header_read_timeout(None).max_buf_size(MAX_HEAD_BYTES);
    builder.http2().max_concurrent_streams(256).max_header_list_size(MAX_HEAD_BYTES as u32);
    let socket = TokioIo::new(Watched { stream, activity: activity.clone(), output: Output::default() });
    let mut connection = pin!(builder.serve_connection(socket, service));
    // The watchdog is a task of its own, so that polling the connection polls nothing else.
    let mut watchdog = tokio::spawn(watch(activity.clone(), peer.proxy.clone(), closing));
    tokio::select! {
        biased;
        _ = connection.as_mut() => watchdog.abort(),
        grace = &mut watchdog => {
            connection.as_mut().graceful_shutdown();
            let _ = tokio::time::timeout(grace.unwrap_or(STALLED_GRACE), connection).await;
        }
    }
}

/// What a connection tells its watchdog.
struct Activity {
    /// Requests being answered.
    busy: AtomicU32,
    /// Some of an answer has been written since the watchdog last looked.
    wrote: AtomicBool,
    /// No answer has been written since the bytes of a request last came, or ever.
    owed: AtomicBool,
}

/// Waits until the peer stalls or the port closes. Returns how long the connection then gets to finish.
async fn watch(activity: Arc<Activity>, proxy: Arc<Proxy>, closing: CancellationToken) -> Duration {
    let config = &proxy.config;
    let tick = (config.header_timeout.min(config.idle_timeout) / 4).max(Duration::from_millis(10));
    let mut quiet_since = Instant::now();
    let mut owed_since = Some(quiet_since);
    while closing.run_until_cancelled(tokio::time::sleep(tick)).await.is_some() {
        let now = Instant::now();
        if activity.wrote.swap(false, Relaxed) || activity.busy.load(Relaxed) > 0 {
            quiet_since = now;
            owed_since = None;
        }
        if owed_since.is_none() && activity.owed.load(Relaxed) {
            owed_since = Some(now);
        }
        let stalled = match owed_since {
            Some(since) => now - since >= config.header_timeout,
            None => now - quiet_since >= config.idle_timeout,
        };
        if stalled {
            return STALLED_GRACE;
        }
    }
    DRAIN
}

/// Counts one request as being answered, until it is dropped.
struct Busy(Arc<Activity>);

impl Busy {
    fn new(activity: Arc<Activity>) -> Self {
        activity.busy.fetch_add(1, Relaxed);
        Self(activity)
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
    activity: Arc<Activity>,
    output: Output,
}

impl Watched {
    fn note(&mut self, slices: &[io::IoSlice<'_>], written: io::Result<usize>) -> Poll<io::Result<usize>> {
        let mut left = *written.as_ref().unwrap_or(&0);
        let mut has_answered = false;
        for slice in slices {
            let sent = &slice[..left.min(slice.len())];
            has_answered |= self.output.has_answer_in(sent);
            left -= sent.len();
        }
        if has_answered {
            self.activity.wrote.store(true, Relaxed);
            self.activity.owed.store(false, Relaxed);
        }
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
        // An HTTP/2 peer sends frames that are no request, and only the idle timeout applies between its requests.
        if !self.output.is_http2() {
            self.activity.owed.store(true, Relaxed);
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes));
        self.note(&[io::IoSlice::new(bytes)], written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        self.note(slices, written)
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
