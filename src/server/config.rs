//! What the flags of `serve` set.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use super::caps::{Caps, Flags};
use crate::creative::conditioning;
use crate::platform::journal::Journal;
use crate::platform::machine::Machine;
use crate::{session, tracking};

#[derive(Clone, Debug)]
pub struct Config {
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub admin_token: Option<String>,
    /// A second token, which can only read.
    pub read_token: Option<String>,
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
    pub caps: Caps,
    /// In a second.
    pub max_new_sessions: u32,
    pub beacon_connections_per_tracker: usize,
    pub journal: Journal,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
}

impl Config {
    pub const MAX_NEW_SESSIONS: u32 = 100_000;

    /// One replica with the default limits, no conditioning and no rules folder.
    pub fn new(listen: SocketAddr, admin_listen: SocketAddr) -> Self {
        Self {
            listen,
            admin_listen,
            admin_token: None,
            read_token: None,
            public_url: None,
            trusted_proxies: Vec::new(),
            store: "memory".into(),
            conditioning: None,
            rules_folder: None,
            session_idle: Duration::from_secs(600),
            caps: Caps::fit(Machine::default(), Flags::default()),
            max_new_sessions: Self::MAX_NEW_SESSIONS,
            beacon_connections_per_tracker: tracking::Limits::DEFAULT.connections_per_tracker,
            journal: Journal::default(),
            header_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(75),
        }
    }

    pub fn session_limits(&self) -> session::Limits {
        session::Limits { max_sessions: self.caps.sessions, max_new_per_second: self.max_new_sessions }
    }

    pub fn beacon_limits(&self) -> tracking::Limits {
        tracking::Limits {
            queue_bytes: self.caps.beacon_queue_bytes,
            connections: self.caps.beacon_connections,
            connections_per_tracker: self.beacon_connections_per_tracker,
        }
    }
}
