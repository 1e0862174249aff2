//! A conditioner with a server to fetch from, and ffmpeg to make and measure media.

use std::process::Command;

use tempfile::TempDir;
use wiremock::matchers::path;
use wiremock::{Mock, MockServer, ResponseTemplate};

use super::*;
use crate::format::xml::{self, Element};

pub const PICTURE: &str = "-f lavfi -i color=white:size=160x120:rate=24:duration=4.5";
pub const TONE: &str = "-f lavfi -i sine=sample_rate=44100:duration=3,volume=12dB";

pub struct Bench {
    pub folder: TempDir,
    pub server: MockServer,
    pub conditioner: Conditioner,
    pub outcomes: Arc<Mutex<Vec<JobOutcome>>>,
}

impl Bench {
    pub async fn new(max_bytes: u64) -> Self {
        let (folder, outcomes) = (tempfile::tempdir().unwrap(), Arc::default());
        let conditioner = Self::replica(&folder, max_bytes, &outcomes).await;
        Self { folder, server: MockServer::start().await, conditioner, outcomes }
    }

    pub async fn replica(
        folder: &TempDir,
        max_bytes: u64,
        outcomes: &Arc<Mutex<Vec<JobOutcome>>>,
    ) -> Conditioner {
        let settings = Settings { max_bytes, ..Settings::new(folder.path().join("data").to_str().unwrap()) };
        let outcomes = Arc::clone(outcomes);
        let report = move |outcome, _| outcomes.lock().push(outcome);
        Conditioner::open(&settings, Client::new().unwrap(), report).await.unwrap()
    }

    /// Gives what the tool printed, on either stream.
    pub fn run(&self, command: &str) -> String {
        let words: Vec<&str> = command.split_whitespace().collect();
        let output = Command::new(words[0]).args(&words[1..]).current_dir(&self.folder).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success(), "{text}");
        text
    }

    pub fn make(&self, arguments: &str) -> Vec<u8> {
        self.run(&format!("ffmpeg -y {arguments} -pix_fmt yuv420p -movflags faststart made.mp4"));
        std::fs::read(self.folder.path().join("made.mp4")).unwrap()
    }

    pub async fn offer(&self, name: &str, file: Vec<u8>) -> Url {
        Mock::given(path(name))
            .respond_with(ResponseTemplate::new(200).set_body_bytes(file))
            .mount(&self.server)
            .await;
        (self.server.uri() + name).parse().unwrap()
    }

    pub async fn condition(&self, url: &Url, ladder: &Ladder) -> State {
        settled(async || self.conditioner.request(file_at(url), ladder).await).await
    }

    /// Saves each Representation as `{id}.mp4`, fetched as a player would, and gives the Period.
    pub async fn play(&self, state: State) -> Element {
        let State::Ready { key, mpd } = state else { panic!("{state:?}") };
        let period = xml::parse(&mpd).unwrap().child("Period").unwrap().clone();
        for set in period.all("AdaptationSet") {
            let repeats = |s: &Element| s.get("r").map_or(0, |r| r.parse::<usize>().unwrap());
            let count: usize =
                set.descendant("SegmentTimeline").unwrap().all("S").map(|s| 1 + repeats(s)).sum();
            for id in set.all("Representation").map(|representation| representation.get("id").unwrap()) {
                let mut track = get(&self.conditioner, &format!("{key}/{id}-0.mp4")).await.body().to_vec();
                for number in 1..=count {
                    let segment = get(&self.conditioner, &format!("{key}/{id}-{number}.m4s")).await;
                    assert_eq!(segment.status(), 200);
                    track.extend_from_slice(segment.body());
                }
                std::fs::write(self.folder.path().join(format!("{id}.mp4")), track).unwrap();
            }
        }
        period
    }

    pub fn probe(&self, id: &str, entries: &str) -> String {
        let text =
            self.run(&format!("ffprobe -v error -of default=nw=1:nk=1 -show_entries {entries} {id}.mp4"));
        text.split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub fn loudness(&self, id: &str) -> f64 {
        let log = self.run(&format!("ffmpeg -i {id}.mp4 -af loudnorm=print_format=summary -f null -"));
        log.split_once("Input Integrated:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }
}

pub async fn settled(ask: impl AsyncFn() -> State) -> State {
    let deadline = Instant::now() + Duration::from_secs(600);
    loop {
        match ask().await {
            State::Pending if Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(20)).await
            }
            state => return state,
        }
    }
}

pub fn reason(state: State) -> Reason {
    let State::Failed(skip) = state else { panic!("{state:?}") };
    skip.reason
}
