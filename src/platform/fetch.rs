//! The HTTP client for every outgoing request, with its limits and its guard on private addresses.

mod certificate;
mod cookies;
mod credential;
mod egress;
mod error;
mod guard;
mod message;
mod pings;
mod pools;
mod reach;
mod sigv4;
#[cfg(test)]
pub mod simulated;
mod transport;
mod validators;

use std::borrow::Cow;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Body as _;
use hyper::header::{AUTHORIZATION, COOKIE, IF_MODIFIED_SINCE, IF_NONE_MATCH, LOCATION};
use tokio::io::AsyncWriteExt;
use url::Url;

pub use certificate::ClientCertificate;
pub use cookies::{CookieJar, StoredCookie};
pub use credential::{Credential, lend_password};
pub use error::{Cause, FetchError, redact};
pub use guard::Guard;
pub use message::{Request, Response};
pub use sigv4::AwsScope;
pub use transport::{ObjectStoreConnector, StartError, USER_AGENT, unguarded};
pub use validators::Validators;

use super::clock;
use message::{Answer, Hop, Wanted};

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
                Ok(servers.clone().answer(url.clone(), hop.headers).await?.map(Into::into))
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
        let ((status, validators, body), mut url) = self
            .exchange(&request, Wanted::Body, async |response| {
                let (status, validators) = (response.status(), Validators::of(response.headers(), asked_at));
                let mut reader = Body::new(response, &request)?;
                let mut body = BytesMut::new();
                while let Some(chunk) = reader.next().await? {
                    body.extend_from_slice(&chunk);
                }
                // A copy with no spare room, since a title's MPD is kept for as long as it is watched.
                Ok((status, validators, Bytes::copy_from_slice(&body)))
            })
            .await?;
        // Callers resolve relative URLs against this one, and hand them to players.
        let _ = (url.set_username(""), url.set_password(None));
        Ok(Response { url, status, validators, body })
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
        self.exchange(&request, Wanted::Body, save).await.map(drop)
    }

    /// Makes a request of which only the status matters.
    pub async fn ping(&self, request: Request) -> Result<(), FetchError> {
        let (response, _) = self.exchange(&request, Wanted::Status, async |response| Ok(response)).await?;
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
        wanted: Wanted,
        read: impl FnOnce(Answer) -> F,
    ) -> Result<(T, Url), FetchError> {
        let mut url = request.url.clone();
        let mut redirects = 0;
        let steps = async {
            let mut body = request.body.clone();
            // The headers that the redirects so far have made wrong.
            let mut dropped = Vec::new();
            loop {
                let mut hop = Hop { headers: request.all_headers(), body: body.clone(), wanted };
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

/// A decompressed body, cut to the range asked for and held to the size limit.
struct Body {
    frames: reqwest::Body,
    /// The bytes of the body that the caller wants.
    wanted: Range<u64>,
    read: u64,
    limit: u64,
}

impl Body {
    fn new(response: Answer, request: &Request) -> Result<Self, Cause> {
        let wanted = match &request.range {
            // RFC 9110 14.2: a server may ignore Range.
            Some(range) if response.status() == StatusCode::OK => range.clone(),
            Some(range) => 0..range.end.saturating_sub(range.start),
            None => 0..u64::MAX,
        };
        let frames = response.into_body();
        if frames.size_hint().exact().is_some_and(|length| length.min(wanted.end) > request.limit) {
            return Err(Cause::TooLarge { limit: request.limit });
        }
        Ok(Self { frames, wanted, read: 0, limit: request.limit })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Cause> {
        if self.read >= self.wanted.end {
            return Ok(None);
        }
        let Some(frame) = self.frames.frame().await else { return Ok(None) };
        let chunk = frame?.into_data().unwrap_or_default();
        let start = self.read;
        self.read += chunk.len() as u64;
        if self.read.min(self.wanted.end) > self.limit {
            return Err(Cause::TooLarge { limit: self.limit });
        }
        let within = |offset: u64| (offset.clamp(start, self.read) - start) as usize;
        let end = within(self.wanted.end);
        Ok(Some(chunk.slice(within(self.wanted.start).min(end)..end)))
    }
}

#[cfg(test)]
mod tests;
