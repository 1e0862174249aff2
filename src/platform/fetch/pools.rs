//! Connections, kept in separate pools so that one guard's permission never serves another's request.

use std::net::SocketAddr;
use std::sync::{Arc, Once};

use bytes::Bytes;
use hyper::HeaderMap;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

use super::egress::Egress;
use super::guard::is_public;
use super::transport::{StartError, unguarded};
use super::{Cause, Guard};

const PRIVATE: Cause =
    Cause::Refused("the address is private, and allow_hosts does not name this host and port");

#[derive(Clone, Debug)]
pub(super) struct Pools {
    /// Holds connections to public addresses only.
    public: reqwest::Client,
    /// For the hosts that a guard names.
    named: reqwest::Client,
    /// Through the environment's forward proxy.
    proxied: Option<Arc<(Egress, reqwest::Client)>>,
}

impl Pools {
    pub fn new(egress: Option<Egress>) -> Result<Self, StartError> {
        let mut proxied = None;
        if let Some(egress) = egress {
            let pool = unguarded(|b| egress.proxies.iter().cloned().fold(b, reqwest::ClientBuilder::proxy))?;
            proxied = Some(Arc::new((egress, pool)));
        }
        Ok(Self { public: unguarded(|b| b.dns_resolver(PublicOnly))?, named: unguarded(|b| b)?, proxied })
    }

    /// Makes one hop.
    pub async fn send(
        &self,
        url: &Url,
        guard: &Guard,
        headers: HeaderMap,
        body: Option<Bytes>,
    ) -> Result<reqwest::Response, Cause> {
        let is_named = guard.allows_private(url);
        let mut pool = match url.host() {
            _ if !matches!(url.scheme(), "http" | "https") => {
                return Err(Cause::Refused("only http and https URLs are fetched"));
            }
            _ if is_named => &self.named,
            // A literal address never reaches the resolver.
            Some(Host::Ipv4(address)) if !is_public(address.into()) => return Err(PRIVATE),
            Some(Host::Ipv6(address)) if !is_public(address.into()) => return Err(PRIVATE),
            _ => &self.public,
        };
        let mut through = None;
        if let Some((egress, proxied)) = self.proxied.as_deref()
            && egress.covers(url)
            && (is_named || stays_public_through_proxy(url).await)
        {
            pool = proxied;
            through = Some(egress);
        }
        // Only a server that the rules name has a credential, so its address needs no check.
        if let Some(certificate) =
            guard.credential_for(url).and_then(|credential| credential.certificate.as_ref())
        {
            pool = certificate.pool(through)?;
        }
        let request = match body {
            Some(body) => pool.post(url.clone()).body(body),
            None => pool.get(url.clone()),
        };
        Ok(request.headers(headers).send().await?)
    }
}

/// A forward proxy looks a name up again, and may be given another address. Over TLS that gains
/// nothing, since a private server has no certificate for a stranger's name.
async fn stays_public_through_proxy(url: &Url) -> bool {
    let Some(name) = url.domain() else { return true };
    if url.scheme() == "https"
        && let Ok(mut found) = tokio::net::lookup_host((name, 0)).await
        && found.all(|address| is_public(address.ip()))
    {
        return true;
    }
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        tracing::warn!(
            host = name,
            "the forward proxy is not used where the address guard cannot hold through it: for plain http, \
             and for a name with no public address here. Name such a host in ads.allow_hosts to use the proxy"
        );
    });
    false
}

/// Filters the very answer that is connected to, so a name cannot change address after its check.
struct PublicOnly;

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let public: Vec<SocketAddr> = found.filter(|address| is_public(address.ip())).collect();
            if public.is_empty() { Err(PRIVATE.into()) } else { Ok(Box::new(public.into_iter()) as Addrs) }
        })
    }
}
