//! The addresses that a pool's connections may go to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use url::{Host, Url};

use super::error::Cause;

const PRIVATE: Cause =
    Cause::Refused("the address is private, and allow_hosts does not name this host and port");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Public,
    /// Any address, for the hosts that a guard names.
    Named,
}

impl Reach {
    /// `is_named` says that the guard allows its host to be private.
    pub fn of(url: &Url, is_named: bool) -> Result<Self, Cause> {
        match url.host() {
            _ if !matches!(url.scheme(), "http" | "https") => {
                Err(Cause::Refused("only http and https URLs are fetched"))
            }
            _ if is_named => Ok(Self::Named),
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

/// Whether an address is globally reachable, by IANA's special-purpose registries (RFC 6890).
pub(super) fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    let reserved = matches!(
        address.octets(),
        [0, ..] // This network
            | [100, 64..=127, ..] // Carrier-grade NAT
            | [192, 0, 0, _] // IETF protocol assignments
            | [198, 18..=19, ..] // Benchmarking
            | [224..=255, ..] // Multicast, reserved and broadcast
    );
    let local = address.is_loopback() || address.is_private() || address.is_link_local();
    !(reserved || local || address.is_documentation())
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // NAT64 and 6to4 lead to the IPv4 address inside.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            is_public_v4(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)))
        }
        // Teredo and other protocol assignments, and documentation.
        [0x2001, 0..0x200 | 0xdb8, ..] | [0x3fff, 0..0x1000, ..] => false,
        // Global unicast is 2000::/3, which leaves out loopback, link-local, ULA and multicast.
        [first, ..] => first >> 13 == 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_classed_as_iana_lists_them() {
        let private = "0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.0 100.127.255.255 127.9.9.9 169.254.1.1 172.16.0.0 \
            172.31.255.255 192.0.0.8 192.0.2.1 192.168.1.1 198.19.0.1 224.0.0.1 255.255.255.255 :: ::1 \
            ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 2001::1 2001:db8::1 2002:7f00:1:: fc00::1 \
            fd12::1 fe80::1 fec0::1 ff02::1";
        let public = "1.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255 \
            ::ffff:1.0.0.0 64:ff9b::100:0 2001:200::1 2a00::1";
        for (list, expected) in [(private, false), (public, true)] {
            for address in list.split_whitespace() {
                assert_eq!(is_public(address.parse().unwrap()), expected, "{address}");
            }
        }
    }
}
