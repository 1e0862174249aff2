//! Connections, kept in two pools so that one guard's permission never serves another's request.

use std::net::SocketAddr;
use std::sync::Once;
use std::time::Duration;

use hyper::HeaderMap;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

use super::guard::is_public;
use super::{Cause, Guard};

pub const USER_AGENT: &str = concat!("dashsplice/", env!("CARGO_PKG_VERSION"));
const PRIVATE: Cause =
    Cause::Refused("the address is private, and allow_hosts does not name this host and port");

#[derive(Debug, thiserror::Error)]
#[error("the HTTP client cannot start: {0}")]
pub struct StartError(#[from] reqwest::Error);

#[derive(Clone, Debug)]
pub(super) struct Pools {
    /// Holds connections to public addresses only.
    public: reqwest::Client,
    /// For the hosts that a guard names.
    named: reqwest::Client,
}

impl Pools {
    pub fn new() -> Result<Self, StartError> {
        Ok(Self { public: unguarded(|b| b.dns_resolver(PublicOnly))?, named: unguarded(|b| b)? })
    }

    /// Makes one hop.
    pub async fn send(
        &self,
        url: &Url,
        guard: &Guard,
        headers: HeaderMap,
    ) -> Result<reqwest::Response, Cause> {
        let pool = match url.host() {
            _ if !matches!(url.scheme(), "http" | "https") => {
                return Err(Cause::Refused("only http and https URLs are fetched"));
            }
            _ if guard.allows_private(url) => &self.named,
            // A literal address never reaches the resolver.
            Some(Host::Ipv4(address)) if !is_public(address.into()) => return Err(PRIVATE),
            Some(Host::Ipv6(address)) if !is_public(address.into()) => return Err(PRIVATE),
            _ => &self.public,
        };
        Ok(pool.get(url.clone()).headers(headers).send().await?)
    }
}

/// Builds an unguarded client that trusts the system's roots, uses no proxy and follows no redirect.
pub fn unguarded(
    adjust: impl Fn(reqwest::ClientBuilder) -> reqwest::ClientBuilder,
) -> Result<reqwest::Client, StartError> {
    // This fails only if a provider is installed already.
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, and is the provider that is built in"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let start = || {
        adjust(
            reqwest::Client::builder()
                .user_agent(USER_AGENT)
                .redirect(reqwest::redirect::Policy::none())
                .no_proxy()
                .connect_timeout(Duration::from_secs(3))
                .pool_idle_timeout(Duration::from_secs(30))
                .pool_max_idle_per_host(64),
        )
    };
    start().build().or_else(|_| {
        static WARNING: Once = Once::new();
        let client = start().tls_certs_only([]).build()?;
        WARNING.call_once(|| tracing::warn!("no CA certificates were found, so https URLs will fail"));
        Ok(client)
    })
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
