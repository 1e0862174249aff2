//! Who a request is from and how they reached the proxy, as far as that can be believed.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use hyper::header;
use hyper::http::request::Parts;

use crate::ads::Device;
use crate::server::peer::Peer;
use crate::server::reply::Problem;

const MAX_HEADER_BYTES: usize = 512;

impl Peer {
    fn trusts(&self, ip: IpAddr) -> bool {
        self.proxy.config.trusted_proxies.iter().any(|network| network.contains(&ip))
    }

    /// `None` unless the request came from a trusted proxy. Its own value is the last.
    pub fn trusted_header<'a>(&self, request: &'a Parts, name: &str) -> Option<&'a str> {
        let value = request.headers.get_all(name).into_iter().next_back().filter(|_| self.trusts(self.ip))?;
        Some(value.to_str().ok()?.trim())
    }

    pub fn device(&self, request: &Parts) -> Device {
        let text = |name| {
            let value = request.headers.get(name)?.to_str().ok()?;
            Some(value[..value.len().min(MAX_HEADER_BYTES)].into())
        };
        Device {
            ip: Some(self.viewer_ip(request)),
            user_agent: text(header::USER_AGENT),
            referer: text(header::REFERER),
            accept_language: text(header::ACCEPT_LANGUAGE),
        }
    }

    /// Each trusted proxy vouches for the address before its own. The rest is the viewer's word.
    pub fn viewer_ip(&self, request: &Parts) -> IpAddr {
        let lists = request.headers.get_all("x-forwarded-for").into_iter().rev();
        let hops = lists.flat_map(|list| list.to_str().unwrap_or_default().rsplit(',')).map(str::trim);
        let mut ip = self.ip;
        for hop in hops {
            let before = hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip()));
            match before {
                Ok(before) if self.trusts(ip) => ip = before.to_canonical(),
                _ => break,
            }
        }
        ip
    }

    /// The URL that the proxy's routes are below, with no slash at its end.
    pub fn public_url(&self, request: &Parts) -> Result<Cow<'_, str>, Problem> {
        if let Some(url) = &self.proxy.public_url {
            return Ok(url.into());
        }
        let trusted = self.trusts(self.ip);
        let forwarded = |name: &str| {
            request.headers.get(name).and_then(|value| value.to_str().ok()?.split(',').next()).map(str::trim)
        };
        let (proto, host) = if trusted {
            (forwarded("x-forwarded-proto"), forwarded("x-forwarded-host"))
        } else {
            (None, None)
        };
        let own = || {
            request
                .uri
                .authority()
                .map(|authority| authority.as_str())
                .or_else(|| request.headers.get(header::HOST)?.to_str().ok())
        };
        let is_host = |host: &&str| {
            (1..=260).contains(&host.len())
                && host.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_:[]".contains(&b))
        };
        let host = host
            .or_else(own)
            .filter(is_host)
            .ok_or_else(|| Problem::bad_request("the request has no valid Host"))?;
        Ok([if proto == Some("https") { "https://" } else { "http://" }, host].concat().into())
    }
}
