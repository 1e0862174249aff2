//! The forward proxy that `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY` describe.

use hyper::Uri;
use hyper::header::HeaderValue;
use hyper::http::uri::Scheme;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use url::{Host, Url};

#[derive(Debug)]
pub(super) struct Egress {
    matcher: Matcher,
}

impl Egress {
    /// `None` if the environment names no proxy.
    pub fn new(variable: impl Fn(&str) -> Option<String>) -> Option<Self> {
        let in_either_case = |name: &str| {
            let values = [variable(name), variable(&name.to_ascii_lowercase())];
            values.into_iter().flatten().find(|value| !value.trim().is_empty())
        };
        let exempt = in_either_case("NO_PROXY").unwrap_or_default();
        // The matcher takes a star for every name, but not for every address.
        if exempt.split(',').any(|host| host.trim() == "*") {
            return None;
        }
        let proxy = |name| in_either_case(name).and_then(|text| proxy_url(name, &text)).map(String::from);
        let (https, http) = (proxy("HTTPS_PROXY"), proxy("HTTP_PROXY"));
        if https.is_none() && http.is_none() {
            return None;
        }
        let matcher = Matcher::builder().https(https.unwrap_or_default()).http(http.unwrap_or_default());
        Some(Self { matcher: matcher.no(exempt).build() })
    }

    /// Whether the environment asks for the proxy. Plain HTTP on loopback is a sidecar or the demo,
    /// which no proxy could reach.
    pub fn covers(&self, url: &Url) -> bool {
        let is_loopback = match url.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        };
        if is_loopback && url.scheme() == "http" {
            return false;
        }
        let server = url.origin().ascii_serialization().parse();
        server.is_ok_and(|server| self.proxy_for(&server).is_some())
    }

    pub fn proxy_for(&self, server: &Uri) -> Option<Intercept> {
        self.matcher.intercept(server)
    }

    /// The `Proxy-Authorization` of a request that the proxy reads. Through a tunnel, it would
    /// reach the server.
    pub fn login_for_plain_http(&self, server: &Uri) -> Option<HeaderValue> {
        if server.scheme() != Some(&Scheme::HTTP) {
            return None;
        }
        self.proxy_for(server)?.basic_auth().cloned()
    }
}

fn proxy_url(variable: &str, text: &str) -> Option<Url> {
    let text = text.trim();
    let url = if text.contains("://") { Url::parse(text) } else { Url::parse(&format!("http://{text}")) };
    match url {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Some(url),
        _ => {
            // The value is not logged, since it may hold a password.
            tracing::warn!("{variable} is ignored: it is not an http or https URL");
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn egress(variables: &[(&str, &str)]) -> Option<Egress> {
        Egress::new(|name| variables.iter().find(|(key, _)| *key == name).map(|(_, value)| (*value).into()))
    }

    #[test]
    fn the_environment_says_which_urls_go_through_the_proxy() {
        let secure =
            egress(&[("https_proxy", "u:p@proxy.test:3128"), ("NO_PROXY", ".corp.test, 10.0.0.0/8")]);
        let plain = egress(&[("HTTP_PROXY", "http://proxy.test")]);
        for (egress, url, expected) in [
            (&secure, "https://u:p@cdn.test/a", true),
            (&secure, "http://cdn.test/a", false),
            (&secure, "https://origin.corp.test:8443/a", false),
            (&secure, "https://10.1.2.3/a", false),
            (&plain, "http://cdn.test/a", true),
            (&plain, "http://127.0.0.1:8080/a", false),
        ] {
            assert_eq!(egress.as_ref().unwrap().covers(&url.parse().unwrap()), expected, "{url}");
        }
        assert!(egress(&[("HTTPS_PROXY", "proxy.test"), ("no_proxy", "*")]).is_none());
        assert!(egress(&[("HTTPS_PROXY", "socks5://proxy.test"), ("HTTP_PROXY", "")]).is_none());
    }
}
