//! Brings an ad's media into a job's folder, under the address guard. ffmpeg never fetches anything.

use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;
use url::Url;

use super::ffmpeg::Input;
use super::playlist::{Playlist, Run, SIGNATURE};
use super::transcode::{MAX_DURATION, Media};
use crate::creative::{failure, media};
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::platform::fetch::{Client, Guard, Request, redact};

/// These two are for a file, or for a playlist with all its parts.
const TIME_LIMIT: Duration = Duration::from_secs(120);
const MAX_BYTES: u64 = 1 << 30;
const MAX_PLAYLIST_BYTES: u64 = 2 << 20;
const MAX_PART_BYTES: u64 = 64 << 20;
const PARTS_AT_ONCE: usize = 4;
/// Files are named with no extension, so only their bytes say what they are.
const MAIN: &str = "source";
const AUDIO: &str = "sound";

pub struct Download<'a> {
    client: &'a Client,
    guard: &'a Guard,
    folder: &'a Path,
    deadline: Instant,
    bytes: u64,
}

impl<'a> Download<'a> {
    pub fn new(client: &'a Client, guard: &'a Guard, folder: &'a Path) -> Self {
        Self { client, guard, folder, deadline: Instant::now() + TIME_LIMIT, bytes: 0 }
    }

    /// Fetches a file, or an HLS playlist and its parts.
    pub async fn fetch(mut self, url: &Url) -> Result<Media, Skip> {
        if !url.path().to_ascii_lowercase().ends_with(".m3u8") {
            let path = self.folder.join(MAIN);
            let request = Request::new(url.clone(), self.guard, MAX_BYTES, self.deadline);
            self.client.download(request, &path).await.map_err(failure::of_fetch)?;
            if !is_playlist(&path).await.map_err(disk_failure)? {
                return Ok(Media { main: Input::File(MAIN), audio: None, duration: None });
            }
        }
        let (main, audio) = match self.playlist(url).await? {
            Playlist::Media(runs) => (runs, None),
            Playlist::Variant { main, audio: None } => (self.runs(&main).await?, None),
            Playlist::Variant { main, audio: Some(audio) } => {
                (self.runs(&main).await?, Some(self.runs(&audio).await?))
            }
        };
        let duration = main.iter().fold(Time::ZERO, |total, run| total + run.duration);
        if duration > MAX_DURATION {
            return Err(unplayable(url, format!("it is longer than the limit of {MAX_DURATION} s")));
        }
        let main = self.save(MAIN, main).await?;
        let audio = match audio {
            Some(runs) => Some(self.save(AUDIO, runs).await?),
            None => None,
        };
        Ok(Media { main, audio, duration: Some(duration) })
    }

    async fn playlist(&self, url: &Url) -> Result<Playlist, Skip> {
        let request = Request::new(url.clone(), self.guard, MAX_PLAYLIST_BYTES, self.deadline);
        let response = self.client.get(request).await.map_err(failure::of_fetch)?;
        Playlist::parse(&String::from_utf8_lossy(&response.body), &response.url)
            .map_err(|error| unplayable(url, error))
    }

    async fn runs(&self, url: &Url) -> Result<Vec<Run>, Skip> {
        match self.playlist(url).await? {
            Playlist::Media(runs) => Ok(runs),
            Playlist::Variant { .. } => Err(unplayable(url, "a variant is another list of variants")),
        }
    }

    /// Writes each run as a file, and the list by which ffmpeg plays them in turn.
    async fn save(&mut self, name: &'static str, runs: Vec<Run>) -> Result<Input, Skip> {
        let mut list = String::from("ffconcat version 1.0\n");
        for (index, run) in runs.into_iter().enumerate() {
            let file_name = format!("{name}-{index}");
            let _ = writeln!(list, "file {file_name}\nduration {}", run.duration);
            self.save_run(&file_name, run).await?;
        }
        tokio::fs::write(self.folder.join(name), list).await.map_err(disk_failure)?;
        Ok(Input::List(name))
    }

    async fn save_run(&mut self, name: &str, run: Run) -> Result<(), Skip> {
        let mut file = File::create(self.folder.join(name)).await.map_err(disk_failure)?;
        let requests: Vec<Request> = run
            .parts
            .iter()
            .map(|part| media::request(part, self.guard, MAX_PART_BYTES, self.deadline))
            .collect();
        let client = self.client.clone();
        let fetch = move |request| {
            let client = client.clone();
            async move { client.get(request).await }
        };
        let mut parts = stream::iter(requests).map(fetch).buffered(PARTS_AT_ONCE);
        while let Some(part) = parts.try_next().await.map_err(failure::of_fetch)? {
            self.bytes += part.body.len() as u64;
            if self.bytes > MAX_BYTES {
                return Err(unplayable(
                    &part.url,
                    format!("the parts are over the limit of {MAX_BYTES} bytes"),
                ));
            }
            // ffmpeg may read lists here, and must read none but the one that is written above.
            if part.body.len() < Input::LIST_SIGNATURE.len() || part.body.starts_with(Input::LIST_SIGNATURE) {
                return Err(unplayable(&part.url, "the segment is not media"));
            }
            file.write_all(&part.body).await.map_err(disk_failure)?;
        }
        file.flush().await.map_err(disk_failure)
    }
}

async fn is_playlist(path: &Path) -> std::io::Result<bool> {
    let mut head = Vec::new();
    File::open(path).await?.take(16).read_to_end(&mut head).await?;
    Ok(String::from_utf8_lossy(&head).contains(SIGNATURE))
}

fn unplayable(url: &Url, cause: impl std::fmt::Display) -> Skip {
    Skip::new(Reason::Unplayable, format!("{}: {cause}", redact(url)))
}

fn disk_failure(error: std::io::Error) -> Skip {
    Skip::new(Reason::StoreUnavailable, format!("the media could not be saved: {error}"))
}
