//! One pool of connections. Every outgoing request is sent from here.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, Method, Response, Uri};
use hyper_util::client::legacy::{Builder, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::ClientConfig;

use super::connector::{Connector, Route};
use super::error::Cause;
use super::names::Names;

pub const USER_AGENT: &str = concat!("dashsplice/", env!("CARGO_PKG_VERSION"));
/// A crowd's beacons and ad calls come in waves. Each would otherwise connect anew.
const MAX_IDLE_PER_HOST: usize = 4096;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_RESENDS: usize = 3;

#[derive(Clone, Debug)]
pub(super) struct Pool(Client<Connector, Full<Bytes>>);

impl Pool {
    pub fn new(route: Route, names: Names, tls: Arc<ClientConfig>) -> Self {
        Self::from_builder(Client::builder(TokioExecutor::new()), Connector::new(route, names, tls))
    }

    fn from_builder(mut builder: Builder, connector: Connector) -> Self {
        builder.timer(TokioTimer::new()).pool_timer(TokioTimer::new());
        builder.pool_idle_timeout(IDLE_TIMEOUT).pool_max_idle_per_host(MAX_IDLE_PER_HOST);
        Self(builder.build(connector))
    }

    pub async fn send(
        &self,
        method: Method,
        uri: Uri,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Incoming>, Cause> {
        headers.entry(header::USER_AGENT).or_insert(const { HeaderValue::from_static(USER_AGENT) });
        headers.entry(header::ACCEPT).or_insert(const { HeaderValue::from_static("*/*") });
        let mut resends = 0;
        loop {
            let mut request = hyper::Request::new(Full::new(body.clone()));
            *request.method_mut() = method.clone();
            *request.uri_mut() = uri.clone();
            *request.headers_mut() = headers.clone();
            match self.0.request(request).await {
                Ok(answer) => return Ok(answer),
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

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;
    use crate::platform::fetch::reach::Reach;
    use crate::platform::fetch::tls;

    /// Pings an HTTP/2 server that resets its first streams for those reasons, and answers the rest.
    async fn ping_after(resets: Vec<h2::Reason>) -> Result<Response<Incoming>, Cause> {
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
        let connector =
            Connector::new(Route::Direct(Reach::Named), Names::system(), tls::anonymous().unwrap());
        Pool::from_builder(builder, connector).send(Method::GET, url, HeaderMap::new(), Bytes::new()).await
    }

    #[tokio::test]
    async fn only_a_request_that_the_server_has_not_processed_is_sent_again() {
        let refusals = |count| vec![h2::Reason::REFUSED_STREAM; count];
        assert_eq!(ping_after(refusals(2)).await.unwrap().status(), 200);
        assert!(matches!(ping_after(refusals(10)).await, Err(Cause::Unreachable(_))));
        assert!(matches!(ping_after(vec![h2::Reason::INTERNAL_ERROR]).await, Err(Cause::CutOff(_))));
    }
}
