//! The TLS settings of outgoing connections. The system's roots are read once.

use std::sync::{Arc, LazyLock};

use rustls::client::WantsClientCert;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ConfigBuilder, Error, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;

static TRUSTING: LazyLock<Result<ConfigBuilder<ClientConfig, WantsClientCert>, Error>> =
    LazyLock::new(|| {
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, and is the provider that is built in"
        )]
        let provider = rustls::crypto::ring::default_provider();
        // For other users of rustls in the process. It fails only if a provider is installed already.
        let _ = provider.clone().install_default();
        let builder =
            ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions()?;
        Ok(builder.clone().with_platform_verifier().unwrap_or_else(|_| {
            tracing::warn!("no CA certificates were found, so https URLs will fail");
            builder.with_root_certificates(RootCertStore::empty())
        }))
    });

#[derive(Debug, thiserror::Error)]
#[error("TLS cannot be set up: {0}")]
pub struct StartError(#[from] Error);

pub(super) fn anonymous() -> Result<Arc<ClientConfig>, Error> {
    Ok(offering_http2(TRUSTING.clone()?.with_no_client_auth()))
}

pub(super) fn with_certificate(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<Arc<ClientConfig>, Error> {
    Ok(offering_http2(TRUSTING.clone()?.with_client_auth_cert(chain, key)?))
}

/// A forward proxy is spoken to in HTTP/1.1, and is shown no certificate.
pub(super) fn for_forward_proxy() -> Result<Arc<ClientConfig>, Error> {
    Ok(Arc::new(TRUSTING.clone()?.with_no_client_auth()))
}

fn offering_http2(mut config: ClientConfig) -> Arc<ClientConfig> {
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Arc::new(config)
}
