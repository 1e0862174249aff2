//! The HTTP client for every outgoing request, with its limits and its guard on private addresses.

mod allowance;
mod aws;
mod body;
mod certificate;
mod connector;
mod cookies;
mod credential;
mod egress;
mod error;
mod guard;
mod message;
mod names;
mod pool;
mod pools;
mod reach;
mod sigv4;
#[cfg(test)]
pub mod simulated;
mod tls;
mod validators;

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, AUTHORIZATION, COOKIE, IF_MODIFIED_SINCE, IF_NONE_MATCH, LOCATION,
};
use tokio::io::AsyncWriteExt;
use url::Url;

pub use allowance::Allowance;
pub use aws::ObjectStoreConnector;
pub use certificate::ClientCertificate;
pub use cookies::{CookieJar, StoredCookie};
pub use credential::{Credential, lend_password};
pub use error::{Cause, FetchError, redact};
pub use guard::Guard;
pub use message::{Request, Response};
pub use pool::USER_AGENT;
pub use sigv4::AwsScope;
pub use tls::StartError;
pub use validators::Validators;

use super::clock;
use body::Body;
use message::{Answer, Hop, Purpose};

const MAX_REDIRECTS: usize = 5;

/// Clones share their connections.
#[derive(Clone, Debug)]
pub struct Client {
    network: Network,
    signer: sigv4::Signer,
}

#[derive(Clone, Debug)]
enum Network {
    Real(Arc<pools::Pools>),
    #[cfg(test)]
    Simulated(Arc<dyn simulated::Servers>),
}

impl Network {
    async fn send(&self, url: &Url, guard: &Guard, hop: Hop) -> Result<Answer, Cause> {
        match self {
            Self::Real(pools) => pools.send(url, guard, hop).await,
            #[cfg(test)]
            Self::Simulated(servers) => {
                let answer = servers.clone().answer(url.clone(), hop.headers).await?;
                Ok(answer.map(|body| message::Frames::Right(body.into())))
            }
        }
    }
}

impl Client {
    pub fn new() -> Result<Self, StartError> {
        let pools = pools::Pools::new(egress::Egress::new(|name| std::env::var(name).ok()))?;
        Ok(Self { network: Network::Real(Arc::new(pools)), signer: sigv4::Signer::default() })
    }

    #[cfg(test)]
    pub fn simulated(servers: Arc<dyn simulated::Servers>) -> Self {
        Self { network: Network::Simulated(servers), signer: sigv4::Signer::default() }
    }

    /// Fetches a body into memory. Any status but 2xx, or 304 to a conditional request, is an error.
    pub async fn get(&self, request: Request) -> Result<Response, FetchError> {
        let asked_at = clock::now();
        let ((status, validators, allowed_page, max_age, body), mut url) = self
            .exchange(&request, request.purpose(), async |response| {
                let (status, validators) = (response.status(), Validators::of(response.headers(), asked_at));
                let allowed_page = response.headers().get(ACCESS_CONTROL_ALLOW_ORIGIN);
                // Copied, since a header's value holds on to the connection's whole buffer.
                let allowed_page = allowed_page.and_then(|page| page.to_str().ok()).map(str::to_owned);
                let max_age = message::max_age(response.headers());
                let mut reader = Body::new(response, &request)?;
                let mut body = Vec::new();
                while let Some(chunk) = reader.next().await? {
                    body.extend_from_slice(&chunk);
                }
                Ok((status, validators, allowed_page, max_age, body.into()))
            })
            .await?;
        // Callers resolve relative URLs against this one, and hand them to players.
        let _ = (url.set_username(""), url.set_password(None));
        Ok(Response { url, status, validators, allowed_page, max_age, body })
    }

    /// Streams a body into a new file, which the caller removes on failure.
    pub async fn download(&self, request: Request, path: &Path) -> Result<(), FetchError> {
        let disk = |error: std::io::Error| Cause::Disk(error.to_string());
        let save = async |response| {
            let mut reader = Body::new(response, &request)?;
            let mut file = tokio::fs::File::create(path).await.map_err(disk)?;
            while let Some(chunk) = reader.next().await? {
                file.write_all(&chunk).await.map_err(disk)?;
            }
            file.flush().await.map_err(disk)
        };
        self.exchange(&request, request.purpose(), save).await.map(drop)
    }

    /// Makes a request of which only the status matters.
    pub async fn ping(&self, request: Request) -> Result<(), FetchError> {
        let (response, _) = self.exchange(&request, Purpose::Beacon, async |response| Ok(response)).await?;
        // A connection goes back to the pool only once its body has been read.
        if let Ok(mut reader) = Body::new(response, &request) {
            let discard = async { while let Ok(Some(_)) = reader.next().await {} };
            let _ = tokio::time::timeout_at(request.deadline, discard).await;
        }
        Ok(())
    }

    /// Asks one server, with what is meant for that server alone.
    async fn hop(&self, url: &Url, guard: &Guard, mut hop: Hop) -> Result<Answer, Cause> {
        let mut target = Cow::Borrowed(url);
        if let Some(credential) = guard.credential_for(url) {
            Box::pin(credential.add_to(target.to_mut(), &mut hop.headers, &self.signer)).await?;
        }
        if let Some(jar) = &guard.cookies {
            jar.add_to(url, &mut hop.headers, clock::now());
        }
        let response = self.network.send(&target, guard, hop).await?;
        if let Some(jar) = &guard.cookies {
            jar.keep(url, response.headers(), clock::now());
        }
        Ok(response)
    }

    /// Follows redirects and has `read` take the last response, all within the deadline.
    async fn exchange<T, F: Future<Output = Result<T, Cause>>>(
        &self,
        request: &Request,
        purpose: Purpose,
        read: impl FnOnce(Answer) -> F,
    ) -> Result<(T, Url), FetchError> {
        let mut url = request.url.clone();
        let mut redirects = 0;
        let steps = async {
            let mut body = request.body.clone();
            // The headers that the redirects so far have made wrong.
            let mut dropped = Vec::new();
            loop {
                if request.allowance.as_ref().is_some_and(|allowance| !allowance.take_one()) {
                    return Err(Cause::AllowanceSpent);
                }
                let mut hop = Hop { headers: request.all_headers(purpose), body: body.clone(), purpose };
                for name in &dropped {
                    hop.headers.remove(name);
                }
                let response = self.hop(&url, &request.guard, hop).await?;
                let Some(next) = redirect(&response, &url)? else {
                    request.accept(&response)?;
                    return read(response).await;
                };
                if redirects == MAX_REDIRECTS {
                    return Err(Cause::Redirect("it redirects more than 5 times"));
                }
                // RFC 9110 15.4: only these two ask for the same method again.
                if !matches!(
                    response.status(),
                    StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT
                ) {
                    body = None;
                    dropped.push(hyper::header::CONTENT_TYPE);
                }
                // A validator speaks only of the URL that gave it.
                dropped.extend([IF_NONE_MATCH, IF_MODIFIED_SINCE]);
                if next.origin() != url.origin() {
                    dropped.extend([AUTHORIZATION, COOKIE]);
                }
                (url, redirects) = (next, redirects + 1);
            }
        };
        match tokio::time::timeout_at(request.deadline, steps).await.unwrap_or(Err(Cause::Timeout)) {
            Ok(value) => Ok((value, url)),
            Err(cause) => Err(FetchError { place: redact(&url), cause, redirected: redirects > 0 }),
        }
    }
}

fn redirect(response: &Answer, from: &Url) -> Result<Option<Url>, Cause> {
    if !matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
        return Ok(None);
    }
    let location = response.headers().get(LOCATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
    let next = location.and_then(|location| from.join(location).ok());
    next.map(Some).ok_or(Cause::Redirect("it redirects with no valid Location"))
}

#[cfg(test)]
mod tests;
