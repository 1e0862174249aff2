//! Fixtures for the core's tests, and a reader of MPDs that shares no timing code with the product.

mod edit;
mod fault_judge;
mod live_rules;
mod origin;
mod packager;
mod patched;
mod player;
mod workshop;

use std::time::{Duration, SystemTime};

pub use edit::Edit;
pub use fault_judge::FaultJudge;
pub use live_rules::LiveJudge;
pub use origin::{Addressing, Origin, Track, cue_in, cue_out, event};
pub use packager::{Fault, Layout, Packager};
pub use patched::PlayerCopy;
pub use player::{MS, SECOND, Seen, SeenPeriod, read};
pub use workshop::{RAW_KEY, Workshop};

use crate::{Ad, Content, Stitcher};

pub const URL: &str = "https://origin.test/c/index.mpd";

/// An ad of H.264 and AAC, `millis` long in segments of `segment_millis`.
pub fn ad_text(millis: i128, segment_millis: i128) -> String {
    let video = Track::video(90_000, segment_millis * 90, millis * MS);
    let audio = Track::audio_for(&video, 48_000, "und");
    Origin::new(vec![video, audio], Addressing::Number).on_demand(millis * MS)
}

pub fn ad_url(name: &str) -> String {
    format!("https://ads.test/{name}/index.mpd")
}

pub fn ad(name: &str, millis: i128) -> Ad {
    Ad::parse(ad_text(millis, 2000).as_bytes(), &ad_url(name)).unwrap()
}

pub fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

/// Refreshes at `now` seconds from 1970, and returns the MPD and the warnings.
pub fn stitch(stitcher: &mut Stitcher, content: &str, now: f64) -> (String, Vec<String>) {
    let content = Content::parse(content.as_bytes(), URL).unwrap();
    let warnings = stitcher.refresh(content, SystemTime::UNIX_EPOCH + seconds(now)).unwrap();
    (stitcher.mpd().unwrap(), warnings)
}
