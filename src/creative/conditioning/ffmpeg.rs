//! Runs ffmpeg on a file that nobody vouches for.

use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::process::Command;

/// Containers that hold their own media. Playlists, which name other files, are left out.
const FORMATS: &str = "mov,matroska,mpegts,mpeg,mxf,avi,asf,ogg,mp3,aac,wav,flac";
const MAX_PIXELS: u32 = 8192 * 4320;
/// How the C library words a write that the disk refused.
const DISK_FAULTS: [&str; 4] =
    ["No space left on device", "Disk quota exceeded", "File too large", "Read-only file system"];
const LOG_TAIL_BYTES: usize = 256 << 10;

/// Something in the job's folder for ffmpeg to read, by name.
#[derive(Clone, Copy, Debug)]
pub enum Input {
    File(&'static str),
    /// A list of files to play in turn, which the proxy wrote.
    List(&'static str),
}

impl Input {
    pub const LIST_SIGNATURE: &[u8] = b"ffconcat";

    /// The options that read it and nothing else.
    pub fn options(self) -> String {
        let limits = format!("-protocol_whitelist file -max_pixels {MAX_PIXELS}");
        match self {
            // Without -xerror, a file that is cut off would become a shorter ad.
            Self::File(name) => format!("-xerror {limits} -format_whitelist {FORMATS} -i file:{name}"),
            // With it, a transport stream whose counters restart in each segment would be refused.
            Self::List(name) => {
                format!("{limits} -format_whitelist concat,{FORMATS} -f concat -i file:{name}")
            }
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum FfmpegError {
    #[error("ffmpeg could not be run: {0}")]
    Run(#[from] std::io::Error),
    #[error("ffmpeg failed: {0}")]
    Failed(String),
    #[error("ffmpeg could not write its output: {0}")]
    Disk(&'static str),
    /// As by the kernel, when memory runs out or a file passes the process's limit.
    #[error("ffmpeg was stopped: {0}")]
    Stopped(ExitStatus),
}

#[derive(Clone, Debug)]
pub struct Ffmpeg {
    /// The command, behind whichever of `setpriv` and `nice` this machine has.
    command: String,
}

impl Ffmpeg {
    pub async fn find() -> Option<Self> {
        // setpriv has the kernel kill ffmpeg if this process is killed.
        for wrappers in ["setpriv --pdeathsig KILL nice -n LEVEL", "nice -n LEVEL", ""] {
            let at_level = |level| Self { command: format!("{} ffmpeg", wrappers.replace("LEVEL", level)) };
            // Start-up waits for this, and on a busy machine a low priority can take a minute.
            let probe = at_level("0");
            let version =
                tokio::time::timeout(Duration::from_secs(30), probe.spawn(Path::new("."), "-version"));
            if let Ok(Ok(_)) = version.await {
                return Some(at_level("19"));
            }
        }
        None
    }

    #[cfg(test)]
    pub fn run_as(command: String) -> Self {
        Self { command }
    }

    /// Runs in `folder`, with arguments split at white space, and gives the end of the log.
    /// Dropping the future kills the process.
    pub async fn run(&self, folder: &Path, arguments: &str) -> Result<String, FfmpegError> {
        self.spawn(folder, &format!("-nostdin -hide_banner -nostats -loglevel level+info {arguments}")).await
    }

    async fn spawn(&self, folder: &Path, arguments: &str) -> Result<String, FfmpegError> {
        let mut words = self.command.split_whitespace().chain(arguments.split_whitespace());
        // The rest of the environment holds tokens and keys.
        let kept =
            ["PATH", "LD_LIBRARY_PATH"].into_iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
        let mut child = Command::new(words.next().unwrap_or_default())
            .args(words)
            .current_dir(folder)
            .env_clear()
            .envs(kept)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let mut log = Vec::new();
        if let Some(mut stderr) = child.stderr.take() {
            while stderr.read_buf(&mut log).await? > 0 {
                log.drain(..log.len().saturating_sub(LOG_TAIL_BYTES));
            }
        }
        let (status, log) = (child.wait().await?, String::from_utf8_lossy(&log));
        let errors = || {
            log.lines()
                .filter_map(|line| Some(line.split_once("[error] ").or(line.split_once("[fatal] "))?.1))
        };
        // ffmpeg 5 exits with 0 after some failed writes.
        if let Some(fault) =
            DISK_FAULTS.into_iter().find(|fault| errors().any(|error| error.ends_with(fault)))
        {
            return Err(FfmpegError::Disk(fault));
        }
        if status.code().is_none() {
            return Err(FfmpegError::Stopped(status));
        }
        if status.success() {
            return Ok(log.into_owned());
        }
        let printable = |cause: &str| cause.chars().filter(|c| !c.is_control()).take(200).collect();
        Err(FfmpegError::Failed(errors().next().map_or_else(|| status.to_string(), printable)))
    }
}
