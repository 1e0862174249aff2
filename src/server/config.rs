//! What the flags of `serve` set.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use crate::creative::conditioning;
use crate::session;

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub admin_token: Option<String>,
    /// How players reach the proxy. Without it, each request's `Host` is believed.
    pub public_url: Option<Url>,
    /// Peers whose `X-Forwarded-*` headers are believed.
    pub trusted_proxies: Vec<IpNet>,
    pub store: String,
    /// `None` turns conditioning off.
    pub conditioning: Option<conditioning::Settings>,
    /// Watched for changes.
    pub rules_folder: Option<PathBuf>,
    pub session_idle: Duration,
    pub sessions: session::Limits,
    pub max_connections: usize,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
}
