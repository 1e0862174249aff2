//! From a source file, or from nothing, to CMAF tracks in a folder.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::encoding::{self, Levelled};
use super::ffmpeg::{Ffmpeg, FfmpegError, Input};
use super::ladder::{AudioRendition, Ladder, LadderError};
use super::probe::{self, Probe, Sound};
use crate::format::cmaf::{Header, Segment};
use crate::format::reason::{Reason, Skip};
use crate::format::time::{Ticks, Time, Timescale};

pub const MAX_DURATION: Time = Time::from_secs(300);
/// Where ffmpeg stops: far enough past the limit to tell that the source is over it.
const CUT_OFF: Time = Time::from_secs(302);
/// How much shorter than its playlist says an ad may be.
const PLAYLIST_ROUNDING: Time = Time::from_secs(1);
/// Sound that outlasts the picture by no more than this is an encoder's padding, and is cut.
const SOUND_OVERHANG: Time = Time::from_millis(500);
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
    /// The source had been decoded to its end before.
    #[error("ffmpeg could not encode it: {0}")]
    Encoder(String),
    #[error("ffmpeg's output cannot be read: {0}")]
    Read(#[from] std::io::Error),
    #[error("ffmpeg's output {0} is cut off, as it is when the disk is full")]
    PartlyWritten(String),
    #[error("ffmpeg's output is not as asked: track {0} {1}")]
    Output(String, &'static str),
}

impl From<TranscodeError> for Skip {
    fn from(error: TranscodeError) -> Self {
        let reason = match error {
            TranscodeError::Ladder(_) => Reason::CodecMismatch,
            TranscodeError::Missing(_) => Reason::MissingTrack,
            TranscodeError::Ffmpeg(FfmpegError::Failed(_))
            | TranscodeError::TooLong
            | TranscodeError::CutOff { .. } => Reason::Unplayable,
            TranscodeError::Ffmpeg(FfmpegError::Disk(_))
            | TranscodeError::Read(_)
            | TranscodeError::PartlyWritten(_) => Reason::StoreUnavailable,
            TranscodeError::Ffmpeg(FfmpegError::Run(_) | FfmpegError::Stopped(_))
            | TranscodeError::Encoder(_)
            | TranscodeError::Output(..) => Reason::TranscoderFailed,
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

/// Integrated loudness (ITU-R BS.1770), in LUFS.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Loudness {
    /// As measured in the ad's file.
    pub source: f64,
    /// That, with the gain that it was given.
    pub conditioned: f64,
}

/// In the ladder's order.
#[derive(Debug, Default)]
pub struct EncodedTracks {
    pub video: Vec<EncodedTrack>,
    pub audio: Vec<EncodedTrack>,
    /// That of the first rendition. `None` for silence.
    pub loudness: Option<Loudness>,
}

impl EncodedTracks {
    pub fn all(&self) -> impl Iterator<Item = &EncodedTrack> {
        self.video.iter().chain(&self.audio)
    }

    /// That of the shortest track.
    pub fn duration(&self) -> Option<Time> {
        self.all().map(EncodedTrack::duration).min()
    }
}

pub struct Transcoder<'a> {
    pub ffmpeg: &'a Ffmpeg,
    pub folder: &'a Path,
    pub ladder: &'a Ladder,
}

/// A source's sound, as one rendition mixes it.
struct Measured {
    /// Meets the loudness target without clipping. One gain for the whole ad leaves its mix as it was made.
    gain_db: f64,
    /// `None` for silence.
    lufs: Option<f64>,
    length: Time,
}

impl Transcoder<'_> {
    /// The source is first decoded to its end, with nothing written. That gives the length which each
    /// track must then have, and a failure after it is not the ad's fault.
    pub async fn source(&self, media: &Media) -> Result<EncodedTracks, TranscodeError> {
        let limited = |input: Input| format!("-t {CUT_OFF} {}", input.options());
        let (video_input, audio_input) = (limited(media.main), limited(media.audio.unwrap_or(media.main)));
        let Probe { assumed_matrix, mut sound } = self.probe(&video_input).await?;
        if media.audio.is_some() {
            sound = self.probe(&audio_input).await?.sound;
        }
        let picture_length = self.picture_length(&video_input).await?;
        let mut measures = Vec::new();
        if let Some(sound) = &sound {
            for rendition in &self.ladder.audio {
                measures.push(self.measure(&audio_input, sound, rendition).await?);
            }
        }
        let sound_length = measures.first().map(|measured| measured.length);
        let made = picture_length.or(sound_length).ok_or(TranscodeError::Missing("audio"))?;
        if let Some(stated) = media.duration
            && made + PLAYLIST_ROUNDING < stated
        {
            return Err(TranscodeError::CutOff { made, stated });
        }
        // A browser holds the last frame for as long as the sound goes on.
        let length = sound_length.filter(|&sound| sound > made + SOUND_OVERHANG).unwrap_or(made);
        if length > MAX_DURATION {
            return Err(TranscodeError::TooLong);
        }

        let video = self.video(&video_input, assumed_matrix, length).await?;
        let loudness = measures.first().and_then(|measured| {
            measured.lufs.map(|source| Loudness { source, conditioned: source + measured.gain_db })
        });
        let mut tracks = EncodedTracks { video, audio: Vec::new(), loudness };
        let duration = tracks.duration();
        for (index, rendition) in self.ladder.audio.iter().enumerate() {
            let (input, levelled) = match (&sound, measures.get(index)) {
                (Some(sound), Some(&Measured { gain_db, .. })) => {
                    (audio_input.as_str(), Levelled { sound, gain_db })
                }
                _ => (SILENCE, AS_IT_IS),
            };
            let track = self.audio(index, rendition, input, levelled, duration).await?;
            // With no picture to fit it to, its length is known only roughly.
            if track.duration() + SOUND_OVERHANG < length {
                return Err(TranscodeError::Output(track.id, "is shorter than the source"));
            }
            tracks.audio.push(track);
        }
        Ok(tracks)
    }

    async fn probe(&self, input: &str) -> Result<Probe, FfmpegError> {
        Ok(Probe::read(&self.run(input, probe::OUTPUTS).await?))
    }

    /// `None` if the ladder has no video.
    async fn picture_length(&self, input: &str) -> Result<Option<Time>, TranscodeError> {
        if self.ladder.video.is_empty() {
            return Ok(None);
        }
        let rate = self.ladder.frame_rate;
        let outputs = format!("-map 0:V:0 -t {CUT_OFF} -vf {} -f null -", encoding::at_rate(rate));
        let frames = match self.run(input, &outputs).await {
            Err(FfmpegError::Failed(cause)) if cause.contains("matches no streams") => 0,
            log => last_figure(&log?, "frame=").and_then(|count| count.parse().ok()).unwrap_or(0),
        };
        if frames == 0 { Err(TranscodeError::Missing("video")) } else { Ok(Some(rate.span(frames))) }
    }

    async fn measure(
        &self,
        input: &str,
        sound: &Sound,
        rendition: &AudioRendition,
    ) -> Result<Measured, FfmpegError> {
        let meter = encoding::mix(sound, rendition, "ebur128=peak=true:framelog=verbose");
        let log = self.run(input, &format!("{meter} -f null -")).await?;
        let figure = |name| last_figure(&log, name)?.parse::<f64>().ok();
        let lufs = figure(" I:").filter(|&loudness| loudness > SILENCE_LUFS);
        let gain_db = match (lufs, figure(" Peak:")) {
            (Some(loudness), Some(peak)) => {
                (f64::from(self.ladder.loudness_lufs) - loudness).min(MAX_TRUE_PEAK_DB - peak)
            }
            _ => 0.0,
        };
        Ok(Measured { gain_db, lufs, length: time_written(&log).unwrap_or_default() })
    }

    pub async fn filler(&self) -> Result<EncodedTracks, TranscodeError> {
        let ladder = self.ladder;
        let segment = match ladder.video[..] {
            [] => ladder.segment_duration,
            _ => ladder.shared_rate().span(ladder.shared_frames_per_segment()),
        };
        let count = Ticks(FILLER_DURATION.as_nanos().into()).covered_by(Ticks(segment.as_nanos().into()));
        let length = segment.scaled(count as i64, 1);
        let mut tracks =
            EncodedTracks { video: self.video(BLACK, None, length).await?, ..EncodedTracks::default() };
        let duration = tracks.duration().or(Some(length));
        for (index, rendition) in ladder.audio.iter().enumerate() {
            tracks.audio.push(self.audio(index, rendition, SILENCE, AS_IT_IS, duration).await?);
        }
        Ok(tracks)
    }

    /// Encodes every rung from one pass of the decoder, each to the frame that is nearest `length`
    /// of those that all rungs share.
    async fn video(
        &self,
        input: &str,
        assumed_matrix: Option<&str>,
        length: Time,
    ) -> Result<Vec<EncodedTrack>, TranscodeError> {
        let (ladder, mut tracks) = (self.ladder, Vec::new());
        if ladder.video.is_empty() {
            return Ok(tracks);
        }
        let shared_rate = ladder.shared_rate();
        let length = shared_rate.span(shared_rate.frames_in(length).max(1));
        let ids: Vec<String> = (0..ladder.video.len()).map(|index| format!("v{index}")).collect();
        let outputs = ids
            .iter()
            .zip(&ladder.video)
            .map(|(id, rung)| encoding::video(id, rung, ladder, assumed_matrix, length));
        self.encode(input, &outputs.collect::<Result<Vec<_>, _>>()?.join(" ")).await?;
        for (id, rung) in ids.into_iter().zip(&ladder.video) {
            let (track, rate) = (EncodedTrack::read(self.folder, id).await?, ladder.frame_rate_of(rung));
            if rate.frames_in(track.duration()) != rate.frames_in(length) {
                return Err(TranscodeError::Output(track.id, "is not as long as the source"));
            }
            tracks.push(track);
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
        self.encode(input, &encoding::audio(&id, rendition, self.ladder, levelled, duration)?).await?;
        let track = EncodedTrack::read(self.folder, id).await?;
        if duration.is_some_and(|duration| track.duration() < duration) {
            return Err(TranscodeError::Output(track.id, "is shorter than the video"));
        }
        Ok(track)
    }

    async fn encode(&self, input: &str, outputs: &str) -> Result<(), TranscodeError> {
        match self.run(input, outputs).await {
            Ok(_) => Ok(()),
            Err(FfmpegError::Failed(cause)) => Err(TranscodeError::Encoder(cause)),
            Err(error) => Err(error.into()),
        }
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
        let header = Header::parse(&bytes).map_err(|_| partly_written(&path))?;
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
            if !Segment::is_whole(&bytes) {
                return Err(partly_written(&path));
            }
            let segment = Segment::parse(&bytes, &header).map_err(|_| fault("is not CMAF"))?;
            if segment.earliest_presentation_time != track.end() || !segment.starts_with_sync_sample {
                return Err(fault("has a gap, or a segment that starts with no keyframe"));
            }
            track.segments.push(segment.duration);
            track.files.push(path);
            track.bytes += bytes.len() as u64;
        }
    }

    fn duration(&self) -> Time {
        self.timescale.time(self.end())
    }

    fn end(&self) -> Ticks {
        Ticks(self.segments.iter().map(|duration| duration.0).sum())
    }
}

fn partly_written(file: &Path) -> TranscodeError {
    TranscodeError::PartlyWritten(file.file_name().unwrap_or_default().display().to_string())
}

/// The word after the last `name` in ffmpeg's log, which ends with its totals.
fn last_figure<'a>(log: &'a str, name: &str) -> Option<&'a str> {
    log.rsplit_once(name)?.1.split_whitespace().next()
}

/// How much ffmpeg put out, which it gives as `time=00:00:06.00`.
fn time_written(log: &str) -> Option<Time> {
    let mut fields = last_figure(log, " time=")?.split(':').map(Time::parse_seconds);
    fields.try_fold(Time::ZERO, |total, field| Some(total.scaled(60, 1) + field.ok()?))
}
