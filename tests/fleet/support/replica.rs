//! One process of the built binary.

use std::net::SocketAddr;
use std::process::Command;

use bytes::Bytes;
use hyper::{HeaderMap, Method, StatusCode};
use serde_json::Value;
use tempfile::NamedTempFile;
use tokio::net::TcpStream;
use url::Url;

use super::rig::Process;
use super::{Fleet, PATIENCE, STREAM, free_port, until};

/// Stands for the load balancer, so that every replica writes the same URLs. It is never dialled.
const PUBLIC_URL: &str = "http://fleet.invalid";

pub struct Replica {
    pub player: SocketAddr,
    admin: SocketAddr,
    pub process: Process,
    log: NamedTempFile,
    client: reqwest::Client,
}

impl Replica {
    /// Starts it with these variables and no others. With no `PATH` it has no ffmpeg.
    pub async fn start(fleet: &Fleet, variables: &[(&str, &str)]) -> Self {
        let [player, admin] = [(); 2].map(|()| SocketAddr::from(([127, 0, 0, 1], free_port())));
        let log = NamedTempFile::new().unwrap();
        let child = Command::new(env!("CARGO_BIN_EXE_dashsplice"))
            .args(["serve", "--rules", "rules", "--data-dir", "data", "--public-url", PUBLIC_URL])
            .args(["--listen", &player.to_string(), "--admin-listen", &admin.to_string()])
            .current_dir(&fleet.folder)
            .env_clear()
            .envs([("PATH", ""), ("DASHSPLICE_STORE", &fleet.store), ("DASHSPLICE_DRAIN_DELAY", "0s")])
            .envs(variables.iter().copied())
            .stderr(log.reopen().unwrap())
            .spawn();
        let mut replica = Self { player, admin, process: Process(child.unwrap()), log, client: client() };
        until("the replica is ready", async || {
            assert!(replica.process.0.try_wait().unwrap().is_none(), "the replica did not start");
            replica.is_ready().await
        })
        .await;
        replica
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::to(self.client.get(format!("http://{}{path}", self.player))).await
    }

    /// Gets a URL from an MPD, as if the load balancer had chosen this replica.
    pub async fn follow(&self, url: &Url) -> Reply {
        self.get(url.as_str().strip_prefix(PUBLIC_URL).expect("a URL of the proxy")).await
    }

    pub async fn api(&self, method: Method, path: &str, body: Value) -> Reply {
        let request = self.client.request(method, format!("http://{}/api/v1{path}", self.admin));
        Reply::to(if body.is_null() { request } else { request.body(body.to_string()) }).await
    }

    /// The ids of the stream's breaks.
    pub async fn breaks(&self) -> Vec<String> {
        let list = self.read(&format!("/channels/tv/breaks?stream={STREAM}")).await;
        let breaks = list["breaks"].as_array().into_iter().flatten();
        breaks.map(|at| at["id"].as_str().unwrap().into()).collect()
    }

    /// The second that its copy of the stream reaches.
    pub async fn edge(&self) -> Option<u64> {
        Some(self.read("/channels").await["channels"][0]["streams"][0]["edge"].as_f64()? as u64)
    }

    async fn read(&self, path: &str) -> Value {
        self.api(Method::GET, path, Value::Null).await.json()
    }

    pub async fn is_ready(&self) -> bool {
        let reply = self.client.get(format!("http://{}/readyz", self.admin)).send().await;
        reply.is_ok_and(|reply| reply.status() == 200)
    }

    /// Waits until the metric `dashsplice_{name}` has this value.
    pub async fn until_metric(&self, name: &str, value: usize) {
        let line = format!("\ndashsplice_{name} {value}\n");
        until(line.trim(), async || {
            Reply::to(self.client.get(format!("http://{}/metrics", self.admin))).await.text().contains(&line)
        })
        .await;
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub fn terminate(&self) {
        self.process.signal("TERM");
    }

    pub async fn until_it_stops_listening(&self) {
        until("the player port closes", async || TcpStream::connect(self.player).await.is_err()).await;
    }

    pub async fn until_stopped(&mut self) {
        until("the replica stops", async || self.process.0.try_wait().unwrap().is_some()).await;
        assert!(self.process.0.wait().unwrap().success());
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The log of {}:\n{}", self.player, self.log());
        }
    }
}

/// Keeps no connection open, so that only a test's own connections count towards a cap.
fn client() -> reqwest::Client {
    #[allow(deprecated, reason = "the client needs a provider even for plain HTTP")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    builder.tls_certs_only([]).pool_max_idle_per_host(0).timeout(PATIENCE).build().unwrap()
}

pub struct Reply {
    pub status: StatusCode,
    headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    async fn to(request: reqwest::RequestBuilder) -> Self {
        let reply = request.send().await.unwrap();
        Self { status: reply.status(), headers: reply.headers().clone(), body: reply.bytes().await.unwrap() }
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    #[track_caller]
    pub fn expect_success(self) {
        assert!(self.status.is_success(), "{}: {}", self.status, self.text());
    }

    /// Expects a 503 that names `cause` and says when to try again.
    #[track_caller]
    pub fn expect_shed(self, cause: &str) {
        let reply = self.expect(503);
        assert!(
            reply.headers.contains_key("retry-after") && reply.text().contains(cause),
            "{}",
            reply.text()
        );
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn id(&self) -> String {
        self.json()["id"].as_str().unwrap().into()
    }
}
