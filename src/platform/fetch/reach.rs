//! The addresses that a pool's connections may go to.

use std::net::{IpAddr, SocketAddr};

use url::{Host, Url};

use super::error::Cause;
use super::guard::{Guard, is_public};

const PRIVATE: Cause =
    Cause::Refused("the address is private, and allow_hosts does not name this host and port");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Public,
    /// Any address, for the hosts that a guard names.
    Named,
}

impl Reach {
    pub fn of(url: &Url, guard: &Guard) -> Result<Self, Cause> {
        match url.host() {
            _ if !matches!(url.scheme(), "http" | "https") => {
                Err(Cause::Refused("only http and https URLs are fetched"))
            }
            _ if guard.allows_private(url) => Ok(Self::Named),
            // A literal address is never looked up.
            Some(Host::Ipv4(address)) if !is_public(address.into()) => Err(PRIVATE),
            Some(Host::Ipv6(address)) if !is_public(address.into()) => Err(PRIVATE),
            _ => Ok(Self::Public),
        }
    }

    /// Filters the very answer that is connected to, so a name cannot change address after its check.
    pub fn allowed(self, found: &[IpAddr]) -> Result<Vec<SocketAddr>, Cause> {
        let allowed = found.iter().filter(|&&address| self == Self::Named || is_public(address));
        let allowed: Vec<_> = allowed.map(|&address| SocketAddr::new(address, 0)).collect();
        if allowed.is_empty() { Err(PRIVATE) } else { Ok(allowed) }
    }
}
