//! What the proxy proves itself with, and the servers that may see it.

use hyper::HeaderMap;
use url::{Origin, Url};

use super::certificate::ClientCertificate;
use super::error::Cause;
use super::sigv4::{AwsScope, Signer};

/// Added to each hop that goes to one of its servers, and to no other.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credential {
    /// Each a scheme, host and port.
    servers: Vec<Origin>,
    headers: HeaderMap,
    aws_scope: Option<AwsScope>,
    /// A URL whose query, user and password are lent to the URLs below it.
    prefix: Option<Url>,
    pub(super) certificate: Option<ClientCertificate>,
}

impl Credential {
    /// For the servers of `urls`, whatever the path.
    pub fn new<'a>(urls: impl IntoIterator<Item = &'a Url>, headers: HeaderMap) -> Self {
        Self { servers: urls.into_iter().map(Url::origin).collect(), headers, ..Self::default() }
    }

    /// For the server of an origin's URL, which may itself hold a token or a password.
    pub fn of_prefix(prefix: &Url, headers: HeaderMap, aws_scope: Option<AwsScope>) -> Self {
        Self { aws_scope, prefix: Some(prefix.clone()), ..Self::new([prefix], headers) }
    }

    pub fn with_certificate(self, certificate: Option<ClientCertificate>) -> Self {
        Self { certificate, ..self }
    }

    pub(super) fn is_for(&self, url: &Url) -> bool {
        self.servers.contains(&url.origin())
    }

    /// Signing may respell `url`.
    pub(super) async fn add_to(
        &self,
        url: &mut Url,
        headers: &mut HeaderMap,
        signer: &Signer,
    ) -> Result<(), Cause> {
        headers.extend(self.headers.clone());
        match &self.aws_scope {
            Some(scope) => signer.sign(scope, url, headers).await,
            None => Ok(()),
        }
    }

    /// `url` with what it lacks of the prefix's query and password, if it lies below the prefix.
    pub(super) fn complete(&self, url: &Url) -> Option<Url> {
        let prefix = self.prefix.as_ref()?;
        let below = url.path().strip_prefix(prefix.path().trim_end_matches('/'))?;
        if !self.is_for(url) || !below.starts_with('/') {
            return None;
        }
        // The parameters stay as they were written, since a token may sign their spelling.
        let mut query: Vec<&str> = parameters(url).collect();
        let is_missing = |lent: &&str| parameters(url).all(|own| name_of(own) != name_of(lent));
        query.extend(parameters(prefix).filter(is_missing));
        let mut completed = url.clone();
        if !query.is_empty() {
            completed.set_query(Some(&query.join("&")));
        }
        lend_password(prefix, &mut completed);
        Some(completed)
    }
}

impl std::fmt::Debug for Credential {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Credential").field("servers", &self.servers).finish_non_exhaustive()
    }
}

/// Gives `url` the user and password of `lender`, if it has none and is on the same server.
pub fn lend_password(lender: &Url, url: &mut Url) {
    if url.origin() == lender.origin() && url.username().is_empty() {
        // These fail only for a URL with no host.
        let _ = url.set_username(lender.username());
        let _ = url.set_password(lender.password());
    }
}

fn parameters(url: &Url) -> impl Iterator<Item = &str> {
    url.query().unwrap_or_default().split('&').filter(|parameter| !parameter.is_empty())
}

fn name_of(parameter: &str) -> &str {
    parameter.split_once('=').map_or(parameter, |(name, _)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_lends_its_token_only_to_what_is_below_it() {
        let prefix = "https://u:p@origin.test/news/?key=a%2Fb~c&v=1".parse().unwrap();
        let credential = Credential::of_prefix(&prefix, HeaderMap::new(), None);
        let complete = |url: &str| credential.complete(&url.parse().unwrap()).map(String::from);
        assert_eq!(
            complete("https://origin.test/news/init.mp4?v=2").unwrap(),
            "https://u:p@origin.test/news/init.mp4?v=2&key=a%2Fb~c"
        );
        for url in ["https://origin.test/newsreel/a", "http://origin.test/news/a", "https://cdn.test/news/a"]
        {
            assert_eq!(complete(url), None, "{url}");
        }
    }
}
