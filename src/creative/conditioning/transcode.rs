//! From a source file, or from nothing, to CMAF tracks in a folder.

use std::path::{Path, PathBuf};

use super::encoding;
use super::ffmpeg::{Ffmpeg, FfmpegError};
use super::ladder::{AudioRendition, Ladder, LadderError};
use crate::format::cmaf::{CmafError, Header, Segment};
use crate::format::reason::{Reason, Skip};
use crate::format::time::{Ticks, Time, Timescale};

const MAX_DURATION: Time = Time::from_secs(300);
/// Where ffmpeg stops: far enough past the limit to tell that the source is over it.
const CUT_OFF: Time = Time::from_secs(302);
const FILLER_DURATION: Time = Time::from_secs(10);
/// EBU R 128's ceiling.
const MAX_TRUE_PEAK_DB: f64 = -1.0;
/// The gate of ITU-R BS.1770. What lies below it is silence.
const SILENCE_LUFS: f64 = -70.0;
const BLACK: &str = "-f lavfi -i color=black:size=64x36";
const SILENCE: &str = "-f lavfi -i anullsrc";

#[derive(Debug, thiserror::Error)]
pub enum TranscodeError {
    #[error(transparent)]
    Ladder(#[from] LadderError),
    #[error(transparent)]
    Ffmpeg(#[from] FfmpegError),
    #[error("the file has no {0}")]
    Missing(&'static str),
    #[error("the file is longer than the limit of {MAX_DURATION} s")]
    TooLong,
    #[error("ffmpeg's output cannot be read: {0}")]
    Read(#[from] std::io::Error),
    #[error("ffmpeg's output is not CMAF: {0}")]
    Cmaf(#[from] CmafError),
    #[error("ffmpeg's output is not as asked: track {0} {1}")]
    Output(String, &'static str),
}

impl From<TranscodeError> for Skip {
    fn from(error: TranscodeError) -> Self {
        let reason = match error {
            TranscodeError::Ladder(_) => Reason::CodecMismatch,
            TranscodeError::Missing(_) => Reason::MissingTrack,
            _ => Reason::Unplayable,
        };
        Self::new(reason, error)
    }
}

/// A track as it was written, read back from its own bytes.
#[derive(Debug)]
pub struct EncodedTrack {
    pub id: String,
    pub codecs: String,
    pub timescale: Timescale,
    /// The duration of each. They run from 0 with no gap.
    pub segments: Vec<Ticks>,
    pub files: Vec<PathBuf>,
    pub bytes: u64,
}

/// In the ladder's order.
#[derive(Debug, Default)]
pub struct EncodedTracks {
    pub video: Vec<EncodedTrack>,
    pub audio: Vec<EncodedTrack>,
}

impl EncodedTracks {
    pub fn all(&self) -> impl Iterator<Item = &EncodedTrack> {
        self.video.iter().chain(&self.audio)
    }

    /// That of the shortest track.
    pub fn duration(&self) -> Option<Time> {
        self.all().map(|track| track.timescale.time(track.end())).min()
    }
}

pub struct Transcoder<'a> {
    pub ffmpeg: &'a Ffmpeg,
    pub folder: &'a Path,
    pub ladder: &'a Ladder,
}

impl Transcoder<'_> {
    /// Transcodes the folder's source file. The picture sets the length, and the sound is fitted to it.
    pub async fn source(&self) -> Result<EncodedTracks, TranscodeError> {
        let input = format!("-t {CUT_OFF} {}", Ffmpeg::source_input());
        let mut tracks = EncodedTracks { video: self.video(&input, CUT_OFF).await?, audio: Vec::new() };
        let duration = tracks.duration();
        for (index, rendition) in self.ladder.audio.iter().enumerate() {
            let (input, gain_db) = match self.gain_db(&input, rendition).await? {
                Some(gain_db) => (input.as_str(), gain_db),
                None if duration.is_some() => (SILENCE, 0.0),
                None => return Err(TranscodeError::Missing("audio")),
            };
            tracks.audio.push(self.audio(index, rendition, input, gain_db, duration).await?);
        }
        if tracks.duration() > Some(MAX_DURATION) { Err(TranscodeError::TooLong) } else { Ok(tracks) }
    }

    pub async fn filler(&self) -> Result<EncodedTracks, TranscodeError> {
        let ladder = self.ladder;
        let segment = match ladder.video[..] {
            [] => ladder.segment_duration,
            _ => ladder.frame_rate.span(ladder.frames_per_segment()),
        };
        let count = Ticks(FILLER_DURATION.as_nanos().into()).covered_by(Ticks(segment.as_nanos().into()));
        let length = segment.scaled(count as i64, 1);
        let mut tracks = EncodedTracks { video: self.video(BLACK, length).await?, audio: Vec::new() };
        let duration = tracks.duration().or(Some(length));
        for (index, rendition) in ladder.audio.iter().enumerate() {
            tracks.audio.push(self.audio(index, rendition, SILENCE, 0.0, duration).await?);
        }
        Ok(tracks)
    }

    /// Encodes every rung from one pass of the decoder.
    async fn video(&self, input: &str, limit: Time) -> Result<Vec<EncodedTrack>, TranscodeError> {
        let mut tracks = Vec::new();
        if self.ladder.video.is_empty() {
            return Ok(tracks);
        }
        let ids: Vec<String> = (0..self.ladder.video.len()).map(|index| format!("v{index}")).collect();
        let outputs = ids
            .iter()
            .zip(&self.ladder.video)
            .map(|(id, rung)| encoding::video(id, rung, self.ladder, limit));
        let outputs = outputs.collect::<Result<Vec<_>, _>>()?.join(" ");
        self.run(input, &outputs).await?.ok_or(TranscodeError::Missing("video"))?;
        for id in ids {
            tracks.push(EncodedTrack::read(self.folder, id).await?);
        }
        Ok(tracks)
    }

    async fn audio(
        &self,
        index: usize,
        rendition: &AudioRendition,
        input: &str,
        gain_db: f64,
        duration: Option<Time>,
    ) -> Result<EncodedTrack, TranscodeError> {
        let id = format!("a{index}");
        self.run(input, &encoding::audio(&id, rendition, self.ladder, gain_db, duration)?).await?;
        let track = EncodedTrack::read(self.folder, id).await?;
        if duration.is_some_and(|duration| track.timescale.time(track.end()) < duration) {
            return Err(TranscodeError::Output(track.id, "is shorter than the video"));
        }
        Ok(track)
    }

    /// The gain that meets the loudness target without clipping, or `None` if there is no audio.
    /// One gain for the whole ad leaves its mix as it was made.
    async fn gain_db(&self, input: &str, rendition: &AudioRendition) -> Result<Option<f64>, TranscodeError> {
        let meter = format!(
            "-map 0:a:0 -af {},ebur128=peak=true:framelog=verbose -f null -",
            encoding::mix(rendition)
        );
        let Some(log) = self.run(input, &meter).await? else { return Ok(None) };
        let figure = |name| log.rsplit_once(name)?.1.split_whitespace().next()?.parse::<f64>().ok();
        Ok(Some(match (figure(" I:"), figure(" Peak:")) {
            (Some(loudness), Some(peak)) if loudness > SILENCE_LUFS => {
                (f64::from(self.ladder.loudness_lufs) - loudness).min(MAX_TRUE_PEAK_DB - peak)
            }
            _ => 0.0,
        }))
    }

    /// Gives the log, or `None` if the input lacks the stream that the outputs map.
    async fn run(&self, input: &str, outputs: &str) -> Result<Option<String>, FfmpegError> {
        match self.ffmpeg.run(self.folder, &format!("{input} {outputs}")).await {
            Err(FfmpegError::Failed(cause)) if cause.contains("matches no streams") => Ok(None),
            result => result.map(Some),
        }
    }
}

impl EncodedTrack {
    async fn read(folder: &Path, id: String) -> Result<Self, TranscodeError> {
        let fault = |problem| TranscodeError::Output(id.clone(), problem);
        let path = folder.join(format!("{id}-0.mp4"));
        let bytes = tokio::fs::read(&path).await?;
        let header = Header::parse(&bytes)?;
        let mut track = Self {
            id: id.clone(),
            codecs: header.codecs().ok_or_else(|| fault("has an unknown codec"))?,
            timescale: header.timescale,
            segments: Vec::new(),
            files: vec![path],
            bytes: bytes.len() as u64,
        };
        loop {
            let path = folder.join(format!("{id}-{}.m4s", track.files.len()));
            if !tokio::fs::try_exists(&path).await? {
                return if track.segments.is_empty() { Err(fault("is empty")) } else { Ok(track) };
            }
            let bytes = tokio::fs::read(&path).await?;
            let segment = Segment::parse(&bytes, &header)?;
            if segment.earliest_presentation_time != track.end() || !segment.starts_with_sync_sample {
                return Err(fault("has a gap, or a segment that starts with no keyframe"));
            }
            track.segments.push(segment.duration);
            track.files.push(path);
            track.bytes += bytes.len() as u64;
        }
    }

    fn end(&self) -> Ticks {
        Ticks(self.segments.iter().map(|duration| duration.0).sum())
    }
}
