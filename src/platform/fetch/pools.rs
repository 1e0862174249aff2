//! Which pool a request takes. Pools are kept apart so that one guard's permission never serves
//! another's request, and so that the origin's requests never wait behind those about ads.

use std::sync::{Arc, Once};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Uri};
use percent_encoding::percent_decode_str;
use rustls::ClientConfig;
use url::{Position, Url};

use super::connector::Route;
use super::egress::Egress;
use super::error::Cause;
use super::guard::Guard;
use super::message::{Answer, Frames, Hop, Purpose};
use super::names::Names;
use super::pool::Pool;
use super::reach::{Reach, is_public};
use super::tls::{self, StartError};

pub(super) struct Pools {
    origin: Lane,
    ads: Lane,
    beacons: Lane,
    egress: Option<Arc<Egress>>,
}

/// The pools for one [`Purpose`].
struct Lane {
    public: Pool,
    named: Pool,
    proxied: Option<Pool>,
    /// For the hosts that the rules do not name, of which an answer can bring any number.
    public_names: Names,
}

impl Lane {
    fn new(egress: Option<&Arc<Egress>>, tls: &Arc<ClientConfig>) -> Self {
        let (public_names, own_names) = (Names::system(), Names::system());
        let pool = |route, names: &Names| Pool::new(route, names.clone(), tls.clone());
        Self {
            public: pool(Route::Direct(Reach::Public), &public_names),
            named: pool(Route::Direct(Reach::Named), &own_names),
            proxied: egress.map(|egress| pool(Route::Proxied(egress.clone()), &own_names)),
            public_names,
        }
    }
}

impl Pools {
    pub fn new(egress: Option<Egress>) -> Result<Self, StartError> {
        let (egress, tls) = (egress.map(Arc::new), tls::anonymous()?);
        let lane = || Lane::new(egress.as_ref(), &tls);
        Ok(Self { origin: lane(), ads: lane(), beacons: lane(), egress })
    }

    pub async fn send(&self, url: &Url, guard: &Guard, hop: Hop) -> Result<Answer, Cause> {
        let Hop { mut headers, body, purpose } = hop;
        let reach = Reach::of(url, guard.allows_private(url))?;
        let lane = match purpose {
            Purpose::Origin => &self.origin,
            Purpose::Ads => &self.ads,
            Purpose::Beacon => &self.beacons,
        };
        let uri = uri_of(url)?;
        if let Some(login) = basic_login(url) {
            headers.entry(header::AUTHORIZATION).or_insert(login);
        }
        let mut pool = if reach == Reach::Named { &lane.named } else { &lane.public };
        // Only a server that the rules name has a certificate, so its address needs no check.
        let mut certified_route = Route::Direct(Reach::Named);
        // The check is boxed, so that the future of a beacon stays small.
        if let (Some(egress), Some(proxied)) = (&self.egress, &lane.proxied)
            && egress.covers(url)
            && (reach == Reach::Named || Box::pin(stays_public_through_proxy(url, &lane.public_names)).await)
        {
            (pool, certified_route) = (proxied, Route::Proxied(egress.clone()));
            if let Some(login) = egress.login_for_plain_http(&uri) {
                headers.insert(header::PROXY_AUTHORIZATION, login);
            }
        }
        if let Some(certificate) = guard.certificate_for(url) {
            pool = certificate.pool(certified_route);
        }
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let answer = pool.send(method, uri, headers, body.unwrap_or_default()).await?;
        Ok(answer.map(Frames::Left))
    }
}

impl std::fmt::Debug for Pools {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Pools")
    }
}

fn has_login(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}

/// The URL without its login and fragment.
fn uri_of(url: &Url) -> Result<Uri, Cause> {
    let uri = if has_login(url) {
        Uri::try_from(format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]))
    } else {
        Uri::try_from(&url[..Position::AfterQuery])
    };
    uri.map_err(|error| Cause::of(&error, true))
}

/// The URL's user and password, by RFC 7617.
fn basic_login(url: &Url) -> Option<HeaderValue> {
    if !has_login(url) {
        return None;
    }
    let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let login = BASE64_STANDARD.encode(percent_decode_str(&login).collect::<Vec<u8>>());
    let mut value = HeaderValue::try_from(format!("Basic {login}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// A forward proxy looks a name up again, and may be given another address. Over TLS that gains
/// nothing, since a private server has no certificate for a stranger's name.
async fn stays_public_through_proxy(url: &Url, names: &Names) -> bool {
    let Some(name) = url.domain() else { return true };
    if url.scheme() == "https"
        && let Ok(found) = names.look_up(name).await
        && found.iter().copied().all(is_public)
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
