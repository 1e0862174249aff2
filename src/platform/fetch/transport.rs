//! The settings that every outgoing connection shares.

use std::sync::Once;
use std::time::Duration;

use object_store::ClientOptions;
use object_store::client::{HttpClient, HttpConnector};

pub const USER_AGENT: &str = concat!("dashsplice/", env!("CARGO_PKG_VERSION"));
/// A crowd's beacons and ad calls come in waves. Each would otherwise connect anew.
pub(super) const MAX_IDLE_PER_HOST: usize = 4096;
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("the HTTP client cannot start: {0}")]
    Http(#[from] reqwest::Error),
    #[error("TLS cannot be set up: {0}")]
    Tls(#[from] rustls::Error),
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, and is the provider that is built in")]
pub(super) fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Builds an unguarded client that trusts the system's roots, uses no proxy and follows no redirect.
pub fn unguarded(
    adjust: impl Fn(reqwest::ClientBuilder) -> reqwest::ClientBuilder,
) -> Result<reqwest::Client, StartError> {
    // This fails only if a provider is installed already.
    let _ = provider().install_default();
    let start = || {
        adjust(
            reqwest::Client::builder()
                .user_agent(USER_AGENT)
                .redirect(reqwest::redirect::Policy::none())
                .no_proxy()
                .connect_timeout(CONNECT_TIMEOUT)
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_max_idle_per_host(MAX_IDLE_PER_HOST),
        )
    };
    start().build().or_else(|_| {
        static WARNING: Once = Once::new();
        let client = start().tls_certs_only([]).build()?;
        WARNING.call_once(|| tracing::warn!("no CA certificates were found, so https URLs will fail"));
        Ok(client)
    })
}

/// object_store's own client does not start on a machine with no CA store.
#[derive(Debug)]
pub struct ObjectStoreConnector(pub reqwest::Client);

impl HttpConnector for ObjectStoreConnector {
    fn connect(&self, _: &ClientOptions) -> Result<HttpClient, object_store::Error> {
        Ok(HttpClient::new(self.0.clone()))
    }
}
