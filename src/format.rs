//! The formats that the proxy reads and writes, and the values that all of them share.

pub mod cmaf;
pub mod conditions;
pub mod digest;
pub mod hls;
pub mod mpd;
pub mod reason;
pub mod scte35;
pub mod subtitles;
pub mod svta;
pub mod time;
pub mod vast;
pub mod xml;
