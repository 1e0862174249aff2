//! What the flags of `serve` set.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use crate::creative::conditioning;
use crate::platform::journal::Journal;
use crate::{session, tracking};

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
    pub beacons: tracking::Limits,
    pub journal: Journal,
    pub max_connections: usize,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
}

impl Config {
    pub const SESSIONS: session::Limits =
        session::Limits { max_sessions: 2_000_000, max_new_per_second: 100_000 };
    pub const MAX_CONNECTIONS: usize = 50_000;

    /// One replica with the default limits, no conditioning and no rules folder.
    pub fn new(listen: SocketAddr, admin_listen: SocketAddr) -> Self {
        Self {
            listen,
            admin_listen,
            admin_token: None,
            public_url: None,
            trusted_proxies: Vec::new(),
            store: "memory".into(),
            conditioning: None,
            rules_folder: None,
            session_idle: Duration::from_secs(600),
            sessions: Self::SESSIONS,
            beacons: tracking::Limits::DEFAULT,
            journal: Journal::default(),
            max_connections: Self::MAX_CONNECTIONS,
            header_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(75),
        }
    }
}
