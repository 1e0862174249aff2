//! The running binary, and a blocking client for its two ports.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use reqwest::header::HeaderMap;
use reqwest::{Client, ClientBuilder, RequestBuilder};
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

use super::{Mpd, PATIENCE, contract, eventually};

pub const TOKEN: &str = "a-token-for-tests";

/// With no PATH, and so no ffmpeg, unless a test gives it one.
pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dashsplice"));
    command.env_clear().env("PATH", "/nonexistent").stdin(Stdio::null());
    command.envs([("DASHSPLICE_LISTEN", "127.0.0.1:0"), ("DASHSPLICE_ADMIN_LISTEN", "127.0.0.1:0")]);
    command
}

pub struct Proxy {
    pub player: String,
    pub admin: String,
    pub runtime: Runtime,
    client: Client,
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Proxy {
    pub fn serve(folder: &Path, variables: &[(&str, &str)]) -> Self {
        let mut command = command();
        command.arg("serve").arg("--rules").arg(folder).arg("--data-dir").arg(folder.join("data"));
        command.env("DASHSPLICE_ADMIN_TOKEN", TOKEN).envs(variables.iter().copied());
        Self::start(command, |log| {
            let mut lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            let line = lines.find(|line| line["message"] == "listening")?;
            Some([line["player"].as_str()?.to_owned(), line["admin"].as_str()?.to_owned()])
        })
    }

    /// `urls` finds the player and admin URLs in what the command has printed.
    pub fn start(mut command: Command, urls: impl Fn(&str) -> Option<[String; 2]>) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        let child = command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
        let log = Arc::<Mutex<String>>::default();
        let kept = log.clone();
        std::thread::spawn(move || {
            for line in BufReader::new(reader).lines().map_while(Result::ok) {
                kept.lock().extend([&line, "\n"]);
            }
        });
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let client = Self::client().build().unwrap();
        let mut proxy = Self { player: String::new(), admin: String::new(), runtime, client, child, log };
        [proxy.player, proxy.admin] = eventually("the proxy to listen", || {
            assert_eq!(proxy.child.try_wait().unwrap(), None, "the proxy has ended");
            urls(&proxy.log())
        });
        proxy
    }

    pub fn client() -> ClientBuilder {
        #[allow(deprecated, reason = "ring is the provider that is built in")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = Client::builder().no_proxy().no_gzip().tls_certs_only([]);
        builder.redirect(reqwest::redirect::Policy::none()).timeout(PATIENCE)
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    /// `url` is absolute, or a path on the player port.
    pub fn request(&self, method: &str, url: &str) -> RequestBuilder {
        let base = if url.starts_with('/') { &self.player } else { "" };
        self.client.request(method.parse().unwrap(), format!("{base}{url}"))
    }

    pub fn send(&self, request: RequestBuilder) -> Answer {
        self.runtime.block_on(Answer::to(request))
    }

    pub fn get(&self, url: &str) -> Answer {
        self.send(self.request("GET", url))
    }

    /// Calls the API, and holds the answer to the OpenAPI document. A string is sent as it is.
    pub fn api(&self, method: &str, path: &str, body: Value) -> Answer {
        let request = self.request(method, &format!("{}/api/v1{path}", self.admin)).bearer_auth(TOKEN);
        let answer = self.send(match &body {
            Value::Null => request,
            Value::String(text) => request.body(text.clone()),
            body => request.body(body.to_string()),
        });
        contract::check(method, path, &body, &answer);
        answer
    }

    /// The status for a target that a URL parser would have tidied.
    pub fn raw_status(&self, target: &str) -> u16 {
        let mut socket = TcpStream::connect(self.player.trim_start_matches("http://")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(socket, "GET {target} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
        let mut text = String::new();
        socket.read_to_string(&mut text).unwrap();
        text.split(' ').nth(1).unwrap().parse().unwrap()
    }

    /// Interrupts the proxy, and waits while it drains.
    pub fn stop(&mut self) {
        let interrupt = format!("kill -INT {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &interrupt]).status().unwrap().success());
        assert!(eventually("the proxy to stop", || self.child.try_wait().unwrap()).success());
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

pub struct Answer {
    pub status: u16,
    pub version: reqwest::Version,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Answer {
    pub async fn to(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let (status, version, headers) =
            (response.status().as_u16(), response.version(), response.headers().clone());
        Self { status, version, headers, body: response.bytes().await.unwrap().into() }
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    #[track_caller]
    pub fn mpd(self) -> Mpd {
        Mpd::read(self.expect(200).text())
    }

    /// Asserts an error whose detail has `cause` in it.
    #[track_caller]
    pub fn problem(self, status: u16, cause: &str) -> Self {
        let answer = self.expect(status);
        assert_eq!(answer.header("content-type"), "application/problem+json");
        assert!(
            answer.json()["detail"].as_str().unwrap().contains(cause),
            "no {cause:?} in {}",
            answer.text()
        );
        answer
    }
}
