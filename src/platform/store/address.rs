//! Store URLs. They may hold passwords, so no error quotes one.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use redis::{RedisConnectionInfo, TlsCertificates};

use super::error::StoreError;
use super::transport::Node;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_millis(500);

pub enum Topology {
    Single,
    /// The nodes are Sentinels that watch the master of this name.
    Sentinel {
        master: String,
        login: RedisConnectionInfo,
    },
    /// The nodes are some members of a Cluster.
    Cluster,
}

/// Where Redis is, and how to be let in.
pub struct Address {
    pub topology: Topology,
    /// Never empty.
    pub nodes: Vec<Node>,
    pub login: RedisConnectionInfo,
    /// `None` is plain TCP.
    pub tls: Option<TlsCertificates>,
    /// How long one call may take.
    pub timeout: Duration,
}

impl Address {
    /// Parses by hand, because a list of hosts is not a URL's authority.
    pub fn parse(url: &str) -> Result<Self, StoreError> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (transport, form) = scheme.split_once('+').unwrap_or((scheme, ""));
        if !matches!((transport, form), ("redis" | "rediss", "" | "sentinel" | "cluster")) {
            return Err(bad("give `memory`, or redis:// or rediss://, with +sentinel or +cluster if needed"));
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        if path.contains('@') {
            return Err(bad("a `/` in a password must be written %2F"));
        }
        let (userinfo, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = userinfo.split_once(':').unwrap_or((userinfo, ""));

        let (mut ca, mut sentinel_user, mut sentinel_password) = (None, "", "");
        let mut timeout = DEFAULT_TIMEOUT;
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("timeout_ms", value)) => {
                    let millis = value.parse().ok().filter(|millis| (1..=60_000).contains(millis));
                    timeout =
                        Duration::from_millis(millis.ok_or_else(|| bad("timeout_ms must be 1 to 60000"))?);
                }
                Some(("ca", file)) if transport == "rediss" => ca = Some(read_ca(&decode(file)?)?),
                Some(("sentinel_user", value)) if form == "sentinel" => sentinel_user = value,
                Some(("sentinel_password", value)) if form == "sentinel" => sentinel_password = value,
                _ => {
                    return Err(bad(
                        "its parameters are `timeout_ms`, `ca` with rediss, and `sentinel_user` and \
                                    `sentinel_password` with +sentinel",
                    ));
                }
            }
        }

        let default_port = if form == "sentinel" { 26379 } else { 6379 };
        let nodes = hosts.split(',').map(|text| node(text, default_port)).collect::<Option<Vec<_>>>();
        let nodes = nodes.ok_or_else(|| bad("a host or port is missing or malformed"))?;
        let (topology, database) = match (form, path.split_once('/').unwrap_or((path, ""))) {
            ("sentinel", ("", _)) => return Err(bad("the master's name must follow the Sentinels")),
            ("sentinel", (master, database)) => {
                let login = login(sentinel_user, sentinel_password)?;
                (Topology::Sentinel { master: decode(master)?, login }, database)
            }
            ("cluster", ("" | "0", "")) => (Topology::Cluster, ""),
            ("cluster", _) => return Err(bad("a Cluster has only database 0")),
            _ if nodes.len() > 1 => return Err(bad("several hosts need +sentinel or +cluster")),
            _ => (Topology::Single, path),
        };
        let database: u32 = match database {
            "" => 0,
            number => number.parse().map_err(|_| bad("the database is not a number"))?,
        };
        Ok(Self {
            topology,
            nodes,
            timeout,
            login: login(user, password)?.set_db(database.into()),
            tls: (transport == "rediss").then_some(TlsCertificates { client_tls: None, root_cert: ca }),
        })
    }

    /// The hosts that are names and not IP addresses, each once.
    pub fn names(&self) -> BTreeSet<String> {
        let hosts = self.nodes.iter().map(|node| node.host.clone());
        hosts.filter(|host| host.parse::<IpAddr>().is_err()).collect()
    }

    /// The nodes, for messages.
    pub fn place(&self) -> String {
        self.nodes.iter().map(Node::to_string).collect::<Vec<_>>().join(",")
    }
}

fn bad(cause: &str) -> StoreError {
    StoreError::Url(cause.to_owned())
}

fn decode(text: &str) -> Result<String, StoreError> {
    percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| bad("a %-escape is not UTF-8"))
}

fn node(text: &str, default_port: u16) -> Option<Node> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()?),
        _ => (text, default_port),
    };
    match url::Host::parse(host).ok()? {
        url::Host::Ipv6(ip) => Some(Node { host: ip.to_string(), port }),
        host => Some(Node { host: host.to_string(), port }),
    }
}

fn login(user: &str, password: &str) -> Result<RedisConnectionInfo, StoreError> {
    let mut login = RedisConnectionInfo::default();
    if !user.is_empty() {
        if password.is_empty() {
            return Err(bad("a user needs a password; a password alone is written `:password@`"));
        }
        login = login.set_username(decode(user)?);
    }
    if !password.is_empty() {
        login = login.set_password(decode(password)?);
    }
    Ok(login)
}

fn read_ca(file: &str) -> Result<Vec<u8>, StoreError> {
    use rustls::pki_types::{CertificateDer, pem::PemObject};

    let unusable = |cause: &dyn std::fmt::Display| bad(&format!("the CA file {file}: {cause}"));
    let pem = std::fs::read(file).map_err(|error| unusable(&error))?;
    CertificateDer::from_pem_slice(&pem).map_err(|error| unusable(&error))?;
    Ok(pem)
}
