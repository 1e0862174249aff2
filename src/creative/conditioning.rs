//! Turns an ad's media into CMAF on the content's ladder, once, and serves the result.

mod codec;
mod conditioner;
mod encoding;
mod ffmpeg;
mod job;
mod key;
mod ladder;
mod manifest;
mod serve;
mod store;
mod sweep;
mod transcode;

pub use conditioner::{Conditioner, JobOutcome, Settings, State};
pub use ladder::{AudioRendition, FrameRate, Ladder, LadderError, VideoRung};

#[cfg(test)]
mod tests;
