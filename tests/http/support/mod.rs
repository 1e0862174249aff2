//! A proxy with one channel, `tv`, between an origin and an ad host of its own.

pub mod contract;
pub mod documents;
#[path = "../../../src/testing/edit.rs"]
mod edit;
mod mpd;
mod proxy;
mod site;

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

pub use documents::{Cue, clip, live, vast};
pub use edit::Edit;
pub use mpd::Mpd;
pub use proxy::{Answer, Proxy, TOKEN, command};
pub use site::{Reply, Site};

/// Long enough for a loaded machine. A passing test never waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);
pub const LIVE: &str = "live.mpd";
pub const FILM: &str = "film.mpd";
pub const BREAKS: &str = "/channels/tv/breaks";
/// The rule that names the ad host's `/vast`.
pub const VAST: &str = "ads.vast = '{ads}/vast?s=[session.id]'";
pub const SLATE: &str = "ads.slate = '{ads}/slate/index.mpd'";

#[track_caller]
pub fn eventually<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match found() {
            Some(found) => return found,
            None => assert!(Instant::now() < deadline, "gave up waiting for {what}"),
        }
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// One field of each object in a list, as text.
pub fn each(list: &Value, field: &str) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    list.as_array().expect("a list").iter().map(|item| text(&item[field])).collect()
}

pub struct Rig {
    pub proxy: Proxy,
    /// Serves below `/tv/`.
    pub origin: Site,
    /// Has the ads `a`, `b` and `c` of 4 s, `long` of 20 s, and `slate`, `in` and `out` of 2 s.
    pub ads: Site,
    pub folder: TempDir,
}

impl Rig {
    /// `rules` are lines of TOML with dotted keys, in which `{origin}` and `{ads}` are the sites.
    pub fn new(rules: &[&str]) -> Self {
        Self::with(rules, &[])
    }

    pub fn with(rules: &[&str], variables: &[(&str, &str)]) -> Self {
        let (origin, ads, folder) = (Site::start(), Site::start(), TempDir::new().unwrap());
        for (name, seconds) in
            [("a", 4), ("b", 4), ("c", 4), ("long", 20), ("slate", 2), ("in", 2), ("out", 2)]
        {
            ads.serve(&format!("/{name}/index.mpd"), clip(name, seconds, &[]));
        }
        ads.serve("/beacon", "");
        let usual = [
            "origin.url = '{origin}/tv/'",
            "origin.timeout = '20s'",
            "ads.timeout = '20s'",
            "ads.allow_hosts = ['{ads_host}']",
        ];
        let key = |line: &str| line.split(' ').next().map(str::to_owned);
        let usual = usual.iter().filter(|line| !rules.iter().any(|rule| key(rule) == key(line)));
        let text: String = usual.chain(rules).flat_map(|line| [line, "\n"]).collect();
        let text = text
            .replace("{origin}", &origin.url)
            .replace("{ads}", &ads.url)
            .replace("{ads_host}", ads.host());
        std::fs::write(folder.path().join("tv.toml"), text).unwrap();
        Self { proxy: Proxy::serve(folder.path(), variables), origin, ads, folder }
    }

    /// A 40 s title whose one break replaces 10 s to 22 s.
    pub fn film(self) -> Self {
        self.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 12)]));
        self
    }

    /// Moves the live edge, and waits until the proxy has seen it there.
    #[track_caller]
    pub fn step(&self, edge: u32, cues: &[Cue]) {
        self.step_to(edge, live(edge, cues));
    }

    #[track_caller]
    pub fn step_to(&self, edge: u32, mpd: String) {
        self.origin.serve("/tv/live.mpd", mpd);
        until("the live edge to move", || {
            self.proxy.api("GET", &format!("{BREAKS}?stream={LIVE}"), Value::Null);
            let streams = &self.read("/channels")["channels"][0]["streams"];
            streams.as_array().unwrap().iter().any(|stream| stream["edge"] == f64::from(edge))
        });
    }

    /// Loads ads ahead of a live break, whose decision hardly waits for them.
    pub fn warm(&self, names: &[&str]) {
        for name in names {
            self.proxy.api("POST", "/creatives", json!({ "url": self.ad_url(name) })).expect(200);
        }
    }

    pub fn ad_url(&self, name: &str) -> String {
        format!("{}/{name}/index.mpd", self.ads.url)
    }

    /// An InLine for the ad `name`, with beacons.
    pub fn ad(&self, name: &str) -> String {
        documents::inline(&self.ads.url, name, &self.ad_url(name))
    }

    /// Has the ad server answer with a pod of these ads.
    pub fn offer(&self, names: &[&str]) {
        self.ads.serve("/vast", self.pod(names));
    }

    pub fn pod(&self, names: &[&str]) -> String {
        documents::pod(names.iter().map(|name| self.ad(name)))
    }

    /// `session` may go on with more of the query.
    pub fn ask(&self, stream: &str, session: &str) -> Answer {
        self.proxy.get(&format!("/v1/dash/tv/{stream}?session={session}"))
    }

    #[track_caller]
    pub fn mpd(&self, stream: &str, session: &str) -> Mpd {
        self.ask(stream, session).mpd()
    }

    #[track_caller]
    pub fn plays(&self, stream: &str, session: &str) -> String {
        self.mpd(stream, session).plays()
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> Value {
        self.proxy.api("GET", path, Value::Null).expect(200).json()
    }

    /// The session's first break, as the API explains it.
    #[track_caller]
    pub fn why(&self, session: &str) -> Value {
        self.read(&format!("/channels/tv/sessions/{session}"))["breaks"][0].take()
    }

    #[track_caller]
    pub fn reasons(&self, session: &str) -> Vec<String> {
        each(&self.why(session)["skipped"], "reason")
    }

    /// Joins a live stream, and waits for the ad server's answer about the coming break.
    #[track_caller]
    pub fn join_and_await_answer(&self, session: &str) {
        self.mpd(LIVE, session);
        until("the ad server's answer", || self.why(session)["status"] == "answered");
    }

    /// The `e` of each beacon so far, in order of arrival.
    pub fn beacons(&self) -> Vec<String> {
        self.ads.seen("/beacon").iter().map(|request| request.parameter("e")).collect()
    }

    /// Stops the proxy, which first sends what it has queued, so that no more can come.
    pub fn all_beacons(&mut self) -> Vec<String> {
        self.proxy.stop();
        let mut all = self.beacons();
        all.sort();
        all
    }
}
