//! From a source file, or from nothing, to CMAF tracks in a folder.

use std::path::{Path, PathBuf};

use super::encoding::{self, Levelled};
use super::ffmpeg::{Ffmpeg, FfmpegError, Input};
use super::ladder::{AudioRendition, Ladder, LadderError};
use super::probe::{self, Probe, Sound};
use crate::format::cmaf::{CmafError, Header, Segment};
use crate::format::reason::{Reason, Skip};
use crate::format::time::{Ticks, Time, Timescale};

pub const MAX_DURATION: Time = Time::from_secs(300);
/// Where ffmpeg stops: far enough past the limit to tell that the source is over it.
const CUT_OFF: Time = Time::from_secs(302);
/// How much shorter than its playlist says an ad may be.
const PLAYLIST_ROUNDING: Time = Time::from_secs(1);
const FILLER_DURATION: Time = Time::from_secs(10);
/// EBU R 128's ceiling.
const MAX_TRUE_PEAK_DB: f64 = -1.0;
/// The gate of ITU-R BS.1770. What lies below it is silence.
const SILENCE_LUFS: f64 = -70.0;
const BLACK: &str = "-f lavfi -i color=black:size=64x36";
const SILENCE: &str = "-f lavfi -i anullsrc";
const AS_IT_IS: Levelled<'_> = Levelled { sound: &Sound::FirstTrack, gain_db: 0.0 };

/// What was downloaded to the job's folder.
pub struct Media {
    pub main: Input,
    /// The sound, if it came apart from the picture.
    pub audio: Option<Input>,
    /// As its playlist states it.
    pub duration: Option<Time>,
}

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
    #[error("only {made} s of the playlist's {stated} s can be decoded")]
    CutOff { made: Time, stated: Time },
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
    /// The picture sets the length, and the sound is fitted to it.
    pub async fn source(&self, media: &Media) -> Result<EncodedTracks, TranscodeError> {
        let limited = |input: Input| format!("-t {CUT_OFF} {}", input.options());
        let (video_input, audio_input) = (limited(media.main), limited(media.audio.unwrap_or(media.main)));
        let Probe { assumed_matrix, mut sound } = self.probe(&video_input).await?;
        if media.audio.is_some() {
            sound = self.probe(&audio_input).await?.sound;
        }
        let video = self.video(&video_input, assumed_matrix, CUT_OFF).await?;
        let mut tracks = EncodedTracks { video, audio: Vec::new() };
        let duration = tracks.duration();
        for (index, rendition) in self.ladder.audio.iter().enumerate() {
            let (input, levelled) = match &sound {
                Some(sound) => {
                    let gain_db = self.gain_db(&audio_input, sound, rendition).await?;
                    (audio_input.as_str(), Levelled { sound, gain_db })
                }
                None if duration.is_some() => (SILENCE, AS_IT_IS),
                None => return Err(TranscodeError::Missing("audio")),
            };
            tracks.audio.push(self.audio(index, rendition, input, levelled, duration).await?);
        }
        let made = tracks.duration().unwrap_or_default();
        match media.duration {
            _ if made > MAX_DURATION => Err(TranscodeError::TooLong),
            Some(stated) if made + PLAYLIST_ROUNDING < stated => Err(TranscodeError::CutOff { made, stated }),
            _ => Ok(tracks),
        }
    }

    async fn probe(&self, input: &str) -> Result<Probe, FfmpegError> {
        Ok(Probe::read(&self.run(input, probe::OUTPUTS).await?))
    }

    pub async fn filler(&self) -> Result<EncodedTracks, TranscodeError> {
        let ladder = self.ladder;
        let segment = match ladder.video[..] {
            [] => ladder.segment_duration,
            _ => ladder.frame_rate.span(ladder.frames_per_segment()),
        };
        let count = Ticks(FILLER_DURATION.as_nanos().into()).covered_by(Ticks(segment.as_nanos().into()));
        let length = segment.scaled(count as i64, 1);
        let mut tracks = EncodedTracks { video: self.video(BLACK, None, length).await?, audio: Vec::new() };
        let duration = tracks.duration().or(Some(length));
        for (index, rendition) in ladder.audio.iter().enumerate() {
            tracks.audio.push(self.audio(index, rendition, SILENCE, AS_IT_IS, duration).await?);
        }
        Ok(tracks)
    }

    /// Encodes every rung from one pass of the decoder.
    async fn video(
        &self,
        input: &str,
        assumed_matrix: Option<&str>,
        limit: Time,
    ) -> Result<Vec<EncodedTrack>, TranscodeError> {
        let mut tracks = Vec::new();
        if self.ladder.video.is_empty() {
            return Ok(tracks);
        }
        let ids: Vec<String> = (0..self.ladder.video.len()).map(|index| format!("v{index}")).collect();
        let outputs = ids
            .iter()
            .zip(&self.ladder.video)
            .map(|(id, rung)| encoding::video(id, rung, self.ladder, assumed_matrix, limit));
        let outputs = outputs.collect::<Result<Vec<_>, _>>()?.join(" ");
        match self.run(input, &outputs).await {
            Err(FfmpegError::Failed(cause)) if cause.contains("matches no streams") => {
                return Err(TranscodeError::Missing("video"));
            }
            result => result?,
        };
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
        levelled: Levelled<'_>,
        duration: Option<Time>,
    ) -> Result<EncodedTrack, TranscodeError> {
        let id = format!("a{index}");
        self.run(input, &encoding::audio(&id, rendition, self.ladder, levelled, duration)?).await?;
        let track = EncodedTrack::read(self.folder, id).await?;
        if duration.is_some_and(|duration| track.timescale.time(track.end()) < duration) {
            return Err(TranscodeError::Output(track.id, "is shorter than the video"));
        }
        Ok(track)
    }

    /// The gain that meets the loudness target without clipping. One gain for the whole ad leaves
    /// its mix as it was made.
    async fn gain_db(
        &self,
        input: &str,
        sound: &Sound,
        rendition: &AudioRendition,
    ) -> Result<f64, FfmpegError> {
        let meter = encoding::mix(sound, rendition, "ebur128=peak=true:framelog=verbose");
        let log = self.run(input, &format!("{meter} -f null -")).await?;
        let figure = |name| log.rsplit_once(name)?.1.split_whitespace().next()?.parse::<f64>().ok();
        Ok(match (figure(" I:"), figure(" Peak:")) {
            (Some(loudness), Some(peak)) if loudness > SILENCE_LUFS => {
                (f64::from(self.ladder.loudness_lufs) - loudness).min(MAX_TRUE_PEAK_DB - peak)
            }
            _ => 0.0,
        })
    }

    /// Gives the log.
    async fn run(&self, input: &str, outputs: &str) -> Result<String, FfmpegError> {
        self.ffmpeg.run(self.folder, &format!("{input} {outputs}")).await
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
