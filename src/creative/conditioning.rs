//! Turns an ad's media into CMAF on the content's ladder, once, and serves the result.

mod catalogue;
mod codec;
mod conditioner;
mod download;
mod encoding;
mod ffmpeg;
mod frame_rate;
mod job;
mod key;
mod ladder;
mod manifest;
mod playlist;
mod probe;
mod provenance;
mod queue;
mod serve;
mod store;
mod sweep;
mod transcode;

pub use catalogue::State;
pub use conditioner::{Conditioner, JobOutcome, ListedCreative, Settings};
pub use frame_rate::FrameRate;
pub use job::Offered;
pub use ladder::{AudioRendition, Ladder, LadderError, VideoRung};
pub use store::DataStoreError;
pub use transcode::Loudness;

#[cfg(test)]
mod tests;
