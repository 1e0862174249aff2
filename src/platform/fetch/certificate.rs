//! A TLS client certificate, and the connections that were opened with it.

use std::sync::{Arc, OnceLock};

use rustls::ClientConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::connector::Route;
use super::names::Names;
use super::pool::Pool;
use super::tls;

/// Clones share their connections. No other request uses them, so none borrows the certificate.
#[derive(Clone)]
pub struct ClientCertificate(Arc<Identity>);

struct Identity {
    pem: Vec<u8>,
    tls: Arc<ClientConfig>,
    direct: OnceLock<Pool>,
    proxied: OnceLock<Pool>,
}

impl ClientCertificate {
    /// `pem` holds the certificate chain and its private key.
    pub fn new(pem: Vec<u8>) -> Result<Self, &'static str> {
        let chain = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>().unwrap_or_default();
        let key = PrivateKeyDer::from_pem_slice(&pem).ok();
        let tls = key.and_then(|key| tls::with_certificate(chain, key).ok());
        let tls = tls.ok_or("expected a certificate and its private key, in PEM")?;
        Ok(Self(Arc::new(Identity { pem, tls, direct: OnceLock::new(), proxied: OnceLock::new() })))
    }

    pub(super) fn pool(&self, route: Route) -> &Pool {
        let pool = match route {
            Route::Direct(_) => &self.0.direct,
            Route::Proxied(_) => &self.0.proxied,
        };
        pool.get_or_init(|| Pool::new(route, Names::system(), self.0.tls.clone()))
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
