//! A TLS client certificate, and the connections that were opened with it.

use std::sync::{Arc, OnceLock};

use super::egress::Egress;
use super::error::Cause;
use super::transport::unguarded;

/// Clones share their connections. No other request uses them, so none borrows the certificate.
#[derive(Clone)]
pub struct ClientCertificate(Arc<Held>);

struct Held {
    pem: Vec<u8>,
    direct: OnceLock<Result<reqwest::Client, Cause>>,
    proxied: OnceLock<Result<reqwest::Client, Cause>>,
}

impl ClientCertificate {
    /// `pem` holds the certificate chain and its private key.
    pub fn new(pem: Vec<u8>) -> Result<Self, &'static str> {
        reqwest::Identity::from_pem(&pem)
            .map_err(|_| "expected a certificate and its private key, in PEM")?;
        Ok(Self(Arc::new(Held { pem, direct: OnceLock::new(), proxied: OnceLock::new() })))
    }

    pub(super) fn pool(&self, egress: Option<&Egress>) -> Result<&reqwest::Client, Cause> {
        let unusable =
            |error: &dyn std::fmt::Display| Cause::Unreachable(format!("the client certificate: {error}"));
        let open = || {
            let identity = reqwest::Identity::from_pem(&self.0.pem).map_err(|error| unusable(&error))?;
            let proxies = egress.map_or(&[][..], |egress| &egress.proxies);
            unguarded(|builder| {
                proxies
                    .iter()
                    .cloned()
                    .fold(builder.identity(identity.clone()), reqwest::ClientBuilder::proxy)
            })
            .map_err(|error| unusable(&error))
        };
        let pool = if egress.is_some() { &self.0.proxied } else { &self.0.direct };
        pool.get_or_init(open).as_ref().map_err(Cause::clone)
    }
}

impl PartialEq for ClientCertificate {
    fn eq(&self, other: &Self) -> bool {
        self.0.pem == other.0.pem
    }
}

impl Eq for ClientCertificate {}

impl std::fmt::Debug for ClientCertificate {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("ClientCertificate")
    }
}
