//! Connections, kept in separate pools so that one guard's permission never serves another's request.

use std::sync::Once;

use url::Url;

use super::egress::Egress;
use super::guard::is_public;
use super::message::{Answer, Hop, Wanted};
use super::pings::{self, Pings};
use super::reach::Reach;
use super::transport::{StartError, unguarded};
use super::{Cause, Guard};

#[derive(Debug)]
pub(super) struct Pools {
    public: Direct,
    named: Direct,
    /// Through the environment's forward proxy.
    proxied: Option<(Egress, reqwest::Client)>,
}

/// The connections of one [`Reach`].
#[derive(Debug)]
struct Direct {
    fetches: reqwest::Client,
    pings: Pings,
}

impl Pools {
    pub fn new(egress: Option<Egress>) -> Result<Self, StartError> {
        let mut proxied = None;
        if let Some(egress) = egress {
            let pool = unguarded(|b| egress.proxies.iter().cloned().fold(b, reqwest::ClientBuilder::proxy))?;
            proxied = Some((egress, pool));
        }
        let tls = pings::tls()?;
        let direct = |reach| -> Result<Direct, StartError> {
            Ok(Direct {
                fetches: unguarded(|b| b.dns_resolver(reach))?,
                pings: Pings::new(reach, tls.clone()),
            })
        };
        Ok(Self { public: direct(Reach::Public)?, named: direct(Reach::Named)?, proxied })
    }

    pub async fn send(&self, url: &Url, guard: &Guard, hop: Hop) -> Result<Answer, Cause> {
        let reach = Reach::of(url, guard)?;
        let direct = if reach == Reach::Named { &self.named } else { &self.public };
        let mut through = None;
        if let Some(proxied @ (egress, _)) = &self.proxied
            && egress.covers(url)
            && (reach == Reach::Named || stays_public_through_proxy(url).await)
        {
            through = Some(proxied);
        }
        let certificate = guard.credential_for(url).and_then(|credential| credential.certificate.as_ref());
        let has_login = !url.username().is_empty() || url.password().is_some();
        let pool = match (certificate, through) {
            // Only a server that the rules name has a credential, so its address needs no check.
            (Some(certificate), _) => certificate.pool(through.map(|(egress, _)| egress))?,
            (None, Some((_, pool))) => pool,
            (None, None) if hop.wanted == Wanted::Status && hop.body.is_none() && !has_login => {
                return direct.pings.send(url, hop.headers).await;
            }
            (None, None) => &direct.fetches,
        };
        let request = match hop.body {
            Some(body) => pool.post(url.clone()).body(body),
            None => pool.get(url.clone()),
        };
        // Boxed, so that the future of a ping stays small.
        Ok(Box::pin(request.headers(hop.headers).send()).await?.into())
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
