//! Which addresses a request may reach, and which credential it shows there.

use std::sync::Arc;

use url::{Host, Url};

use super::certificate::ClientCertificate;
use super::cookies::CookieJar;
use super::credential::Credential;

/// The hosts and ports that may have a private address, the credentials for some of them, and a
/// jar for cookies. The default has none of these.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Guard {
    open: bool,
    is_for_origin: bool,
    allowed: Arc<Vec<(Host, u16)>>,
    credentials: Arc<Vec<Credential>>,
    pub(super) cookies: Option<CookieJar>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a host, or a host and port, such as ads.internal:8080 or [::1]:8080")]
pub struct HostError;

impl Guard {
    /// Allows every address, for URLs that the operator typed.
    pub fn open() -> Self {
        Self { open: true, ..Self::default() }
    }

    /// Allows `host:port`, or a bare host on ports 80 and 443.
    pub fn allow_host(&mut self, text: &str) -> Result<(), HostError> {
        let (host, ports) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, vec![port.parse().map_err(|_| HostError)?]),
            None => (text, vec![80, 443]),
        };
        // A wildcard would parse, and then match nothing.
        let host = Host::parse(host).ok().filter(|_| !host.contains('*')).ok_or(HostError)?;
        Arc::make_mut(&mut self.allowed).extend(ports.into_iter().map(|port| (host.clone(), port)));
        Ok(())
    }

    /// Allows the host and port of a URL that the rules name.
    pub fn allow_url(&mut self, url: &Url) {
        if let (Some(host), Some(port)) = (url.host(), url.port_or_known_default()) {
            Arc::make_mut(&mut self.allowed).push((host.to_owned(), port));
        }
    }

    /// This guard, with a credential for the servers that it names.
    pub fn with(mut self, credential: Credential) -> Self {
        Arc::make_mut(&mut self.credentials).push(credential);
        self
    }

    /// This guard, with each hop's cookies taken from `jar` and kept there.
    pub fn with_cookies(&self, jar: &CookieJar) -> Self {
        Self { cookies: Some(jar.clone()), ..self.clone() }
    }

    /// This guard, for the content. Its requests share no connection or queue with those about ads.
    pub fn for_origin(self) -> Self {
        Self { is_for_origin: true, ..self }
    }

    pub fn is_for_origin(&self) -> bool {
        self.is_for_origin
    }

    /// The client certificate that the server of `url` is shown.
    pub fn certificate_for(&self, url: &Url) -> Option<&ClientCertificate> {
        self.credential_for(url)?.certificate.as_ref()
    }

    /// Whether a request under it gets only what anyone could.
    pub fn is_anonymous(&self) -> bool {
        self.credentials.is_empty() && self.cookies.is_none()
    }

    /// `url`, with the token or password of the origin's URL that it lies below, if any.
    pub fn complete(&self, url: &Url) -> Url {
        self.credentials.iter().find_map(|credential| credential.complete(url)).unwrap_or_else(|| url.clone())
    }

    pub(super) fn credential_for(&self, url: &Url) -> Option<&Credential> {
        self.credentials.iter().find(|credential| credential.is_for(url))
    }

    pub(super) fn allows_private(&self, url: &Url) -> bool {
        let names = |(host, port): &(Host, u16)| {
            url.port_or_known_default() == Some(*port) && url.host().is_some_and(|given| given == *host)
        };
        self.open || self.allowed.iter().any(names)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn permission_is_for_one_host_and_port() {
        let mut guard = Guard::default();
        for host in ["Ads.Internal:8080", "bare.internal", "[::1]:81", "[fd00::1]"] {
            guard.allow_host(host).unwrap();
        }
        guard.allow_url(&"https://origin.internal/live/".parse().unwrap());
        for (url, expected) in [
            ("http://ads.internal:8080/vast", true),
            ("http://ads.internal/", false),
            ("http://bare.internal/", true),
            ("https://bare.internal/", true),
            ("http://bare.internal:8080/", false),
            ("http://[0::1]:81/", true),
            ("http://[fd00::1]/", true),
            ("https://origin.internal:443/other", true),
            ("http://origin.internal/", false),
            ("http://ads.internal:8080@other.internal/", false),
        ] {
            assert_eq!(guard.allows_private(&url.parse().unwrap()), expected, "{url}");
        }
        for host in ["", "http://ads.internal", "ads.internal:http", "a/b", "*.internal", "::1"] {
            assert_eq!(guard.allow_host(host), Err(HostError), "{host}");
        }
    }
}
