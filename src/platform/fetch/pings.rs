//! Connections for requests of which only the status matters.
//!
//! Beacons are most of what a replica sends, and reqwest's layers cost as much as the request
//! below them. So these go straight to hyper.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::Empty;
use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::{Builder, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use tower_service::Service;
use url::{Position, Url};

use super::error::Cause;
use super::message::Answer;
use super::reach::Reach;
use super::transport::{CONNECT_TIMEOUT, IDLE_TIMEOUT, MAX_IDLE_PER_HOST, USER_AGENT};

const PROBE_EVERY: Duration = Duration::from_secs(15);
const PROBES: u32 = 3;
#[cfg(target_os = "linux")]
const UNACKNOWLEDGED_FOR: Duration = Duration::from_secs(30);
const MAX_RESENDS: usize = 3;

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Debug)]
pub(super) struct Pings(Client<Connector, Empty<Bytes>>);

/// Trusts the system's roots, or none if it has none.
pub(super) fn tls() -> Result<ClientConfig, rustls::Error> {
    let provider = Arc::new(super::transport::provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let trusting = builder.clone().with_platform_verifier();
    Ok(trusting
        .unwrap_or_else(|_| builder.with_root_certificates(RootCertStore::empty()))
        .with_no_client_auth())
}

impl Pings {
    pub fn new(reach: Reach, tls: ClientConfig) -> Self {
        Self::from_builder(Client::builder(TokioExecutor::new()), reach, tls)
    }

    fn from_builder(mut builder: Builder, reach: Reach, tls: ClientConfig) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(Resolver(reach));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // All of an HTTP/2 tracker's beacons share one connection, which a NAT can drop in silence.
        tcp.set_keepalive(Some(PROBE_EVERY));
        tcp.set_keepalive_interval(Some(PROBE_EVERY));
        tcp.set_keepalive_retries(Some(PROBES));
        #[cfg(target_os = "linux")]
        tcp.set_tcp_user_timeout(Some(UNACKNOWLEDGED_FOR));
        let https = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_all_versions();
        builder.timer(TokioTimer::new()).pool_timer(TokioTimer::new());
        builder.pool_idle_timeout(IDLE_TIMEOUT).pool_max_idle_per_host(MAX_IDLE_PER_HOST);
        Self(builder.build(Connector(https.wrap_connector(tcp))))
    }

    /// A GET. The body of its answer is not decompressed.
    pub async fn send(&self, url: &Url, mut headers: HeaderMap) -> Result<Answer, Cause> {
        headers.entry(header::USER_AGENT).or_insert(const { HeaderValue::from_static(USER_AGENT) });
        headers.entry(header::ACCEPT).or_insert(const { HeaderValue::from_static("*/*") });
        let uri = Uri::try_from(&url[..Position::AfterQuery]).map_err(|error| Cause::of(&error, true))?;
        let mut resends = 0;
        loop {
            let mut request = hyper::Request::new(Empty::new());
            *request.uri_mut() = uri.clone();
            *request.headers_mut() = headers.clone();
            match self.0.request(request).await {
                Ok(answer) => return Ok(answer.map(reqwest::Body::wrap)),
                Err(error) if was_not_processed(&error) && resends < MAX_RESENDS => resends += 1,
                Err(error) => return Err(Cause::of(&error, error.is_connect() || was_not_processed(&error))),
            }
        }
    }
}

/// RFC 9113, 8.7: a refused stream, or one past a GOAWAY's last, is safe to send again. nginx
/// retires each connection so after 1,000 requests.
fn was_not_processed(error: &(dyn Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |&error| error.source());
    let Some(error) = causes.find_map(|error| error.downcast_ref::<h2::Error>()) else { return false };
    let harmless = if error.is_go_away() { h2::Reason::NO_ERROR } else { h2::Reason::REFUSED_STREAM };
    error.is_remote() && error.reason() == Some(harmless)
}

/// Gives the look-up, TCP and TLS one time limit together.
#[derive(Clone)]
struct Connector(Https);

type Https = HttpsConnector<HttpConnector<Resolver>>;

impl Service<Uri> for Connector {
    type Response = <Https as Service<Uri>>::Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, server: Uri) -> Self::Future {
        let connecting = self.0.call(server);
        Box::pin(async { tokio::time::timeout(CONNECT_TIMEOUT, connecting).await? })
    }
}

#[derive(Clone)]
struct Resolver(Reach);

impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let reach = self.0;
        Box::pin(async move { Ok(reach.look_up(name.as_str()).await?.into_iter()) })
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// Pings an HTTP/2 server that resets its first streams for those reasons, and answers the rest.
    async fn ping_after(resets: Vec<h2::Reason>) -> Result<Answer, Cause> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap()).parse().unwrap();
        tokio::spawn(async move {
            let mut connection = h2::server::handshake(listener.accept().await.unwrap().0).await.unwrap();
            let mut resets = resets.into_iter();
            while let Some(Ok((_, mut stream))) = connection.accept().await {
                match resets.next() {
                    Some(reason) => stream.send_reset(reason),
                    None => drop(stream.send_response(hyper::Response::new(()), true)),
                }
            }
        });
        let mut builder = Client::builder(TokioExecutor::new());
        builder.http2_only(true);
        Pings::from_builder(builder, Reach::Named, tls().unwrap()).send(&url, HeaderMap::new()).await
    }

    #[tokio::test]
    async fn only_a_request_that_the_server_has_not_processed_is_sent_again() {
        let refusals = |count| vec![h2::Reason::REFUSED_STREAM; count];
        assert_eq!(ping_after(refusals(2)).await.unwrap().status(), 200);
        assert!(matches!(ping_after(refusals(10)).await, Err(Cause::Unreachable(_))));
        assert!(matches!(ping_after(vec![h2::Reason::INTERNAL_ERROR]).await, Err(Cause::CutOff(_))));
    }
}
