//! A real proxy with no sockets.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http_body_util::BodyExt;
use hyper::{Method, Request};
use serde_json::Value;

use super::world::{Network, SharedWorld};
use crate::channel::rules::Rules;
use crate::platform::fetch::Client;
use crate::platform::metrics::Metrics;
use crate::platform::store::simulated::{Link, Redis};
use crate::server::admin::Admin;
use crate::server::config::Config;
use crate::server::peer::Peer;
use crate::server::player;
use crate::server::proxy::Proxy;
use crate::server::reply::Response;

pub const HOST: &str = "http://proxy.test";
/// The channel `tv`. More keys of `[ads]` can follow.
pub const RULES: &str = "[origin]\nurl = 'https://origin.test/c/'\n\
                         [ads]\nvast = 'https://ads.test/vast?session=[session.id]&break=[avail.id]'\n";
pub const SLATE: &str = "slate = 'https://ads.test/slate/index.mpd'\n";

pub struct Replica {
    pub proxy: Arc<Proxy>,
    pub link: Link,
    network: Arc<Network>,
    /// Its tasks run on when it is dead, and would count the cut link as the store's fault.
    metrics_at_death: OnceCell<String>,
}

pub struct Reply {
    pub status: u16,
    pub body: String,
}

impl Reply {
    async fn of(response: Response) -> Self {
        let status = response.status().as_u16();
        let body = response.into_body().collect().await.unwrap().to_bytes();
        Self { status, body: String::from_utf8(body.into()).unwrap() }
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).expect(&self.body)
    }
}

fn channels(rules: &str) -> Vec<(String, Rules)> {
    vec![("tv".into(), Rules::parse("tv.toml", rules.as_bytes()).unwrap())]
}

impl Replica {
    pub async fn start(world: &SharedWorld, redis: &Redis, rules: &str) -> Self {
        let (store, link) = redis.connect().await;
        let network = Arc::new(Network { world: world.clone(), is_cut: false.into() });
        let address = ([127, 0, 0, 1], 0).into();
        let config = Config {
            public_url: HOST.parse().ok(),
            session_idle: std::time::Duration::from_secs(60),
            ..Config::new(address, address)
        };
        let (client, metrics) = (Client::simulated(network.clone()), Arc::new(Metrics::new()));
        let proxy = Arc::new(Proxy::new(config, store, client, metrics, None, channels(rules)));
        Self { proxy, link, network, metrics_at_death: OnceCell::new() }
    }

    pub fn set_rules(&self, rules: &str) {
        self.proxy
            .set_channels(channels(rules).into_iter().map(|(name, rules)| (name, Some(rules))).collect());
    }

    /// From now on nothing that it does reaches anything, as if its process had died.
    pub fn kill(&self) {
        self.metrics_at_death.get_or_init(|| self.proxy.services.metrics.encode());
        self.link.cut();
        self.network.is_cut.store(true, Relaxed);
    }

    pub fn is_dead(&self) -> bool {
        self.network.is_cut.load(Relaxed)
    }

    pub async fn get(&self, path: &str) -> Reply {
        let peer = Peer { proxy: self.proxy.clone(), ip: [192, 0, 2, 1].into(), over_cap: false };
        Reply::of(player::handle(&peer, Request::get(path).body(String::new()).unwrap()).await).await
    }

    pub async fn mpd(&self, session: &str) -> Reply {
        self.get(&format!("/v1/dash/tv/index.mpd?session={session}")).await
    }

    /// `path` is below the channel's.
    pub async fn api(&self, method: Method, path: &str, body: Value) -> Reply {
        let request = Request::builder().method(method).uri(format!("/api/v1/channels/tv/{path}"));
        let request = request.body(body.to_string().into()).unwrap();
        Reply::of(Admin::new(self.proxy.clone()).handle(request).await).await
    }

    /// The sum of the series whose lines have all of `parts`.
    pub fn metric(&self, parts: &[&str]) -> f64 {
        let text =
            self.metrics_at_death.get().cloned().unwrap_or_else(|| self.proxy.services.metrics.encode());
        let lines = text
            .lines()
            .filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }
}
