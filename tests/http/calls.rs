//! Every request that viewers cause upstream, counted by wiremock.

use std::time::Instant;

use tempfile::TempDir;
use tokio::runtime::Runtime;
use wiremock::matchers::{header, method, path, query_param, query_param_is_missing};
use wiremock::{Mock, MockBuilder, MockServer, ResponseTemplate, Times};

use crate::support::documents::{inline, pod};
use crate::support::*;

struct Upstream {
    server: MockServer,
    proxy: Proxy,
    runtime: Runtime,
    _folder: TempDir,
}

impl Upstream {
    fn start() -> Self {
        let (runtime, folder) = (Runtime::new().unwrap(), TempDir::new().unwrap());
        let server = runtime.block_on(MockServer::start());
        let (site, host) = (server.uri(), server.address());
        let rules = format!(
            "origin.url = '{site}/tv/'\norigin.timeout = '20s'\nads.timeout = '20s'\n\
            ads.vast = '{site}/vast?s=[session.id]'\nads.allow_hosts = ['{host}']"
        );
        std::fs::write(folder.path().join("tv.toml"), rules).unwrap();
        Self { proxy: Proxy::serve(folder.path(), &[]), server, runtime, _folder: folder }
    }

    fn expect(&self, request: MockBuilder, response: ResponseTemplate, times: impl Into<Times>) {
        self.runtime.block_on(request.respond_with(response).expect(times).mount(&self.server));
    }

    /// Stopping the proxy first sends what it has queued.
    fn verify(mut self) {
        self.proxy.stop();
        self.runtime.block_on(self.server.verify());
    }
}

fn get(target: &str) -> MockBuilder {
    Mock::given(method("GET")).and(path(target))
}

fn body(text: String) -> ResponseTemplate {
    ResponseTemplate::new(200).set_body_string(text)
}

#[test]
fn viewers_share_the_origin_and_the_creative_but_not_the_ad_call() {
    let upstream = Upstream::start();
    let (site, sessions) = (upstream.server.uri(), ["s", "t", "u"]);
    let title = get("/tv/film.mpd").and(query_param("token", "k")).and(query_param_is_missing("session"));
    upstream.expect(title, body(clip("show", 40, &[Cue::Out(10, 4)])), 1..);
    upstream.expect(get("/a/index.mpd").and(query_param_is_missing("token")), body(clip("a", 4, &[])), 1);
    upstream.expect(get("/beacon"), ResponseTemplate::new(204), 0);
    for session in sessions {
        let call = get("/vast").and(query_param("s", session)).and(header("x-device-ip", "127.0.0.1"));
        upstream.expect(call, body(pod([inline(&site, "a", &format!("{site}/a/index.mpd"))])), 1);
    }
    let began = Instant::now();
    for session in sessions.repeat(2) {
        let mpd = upstream.proxy.get(&format!("/v1/dash/tv/film.mpd?token=k&session={session}")).mpd();
        assert_eq!(mpd.plays(), "show@0 a@10 show@14");
    }
    // A title is kept for more than a second, so only a slow run fetches it again.
    let requests = upstream.runtime.block_on(upstream.server.received_requests()).unwrap();
    let fetches = requests.iter().filter(|request| request.url.path() == "/tv/film.mpd").count();
    assert!(fetches as u64 <= 1 + began.elapsed().as_secs(), "{fetches} fetches");
    upstream.verify();
}

#[test]
fn a_viewer_whom_the_origin_refuses_causes_no_ad_call() {
    let upstream = Upstream::start();
    upstream.expect(get("/tv/film.mpd"), ResponseTemplate::new(403), 1..);
    upstream.expect(get("/vast"), body(vast("")), 0);
    upstream.proxy.get("/v1/dash/tv/film.mpd?session=s").problem(403, "403");
    upstream.verify();
}
