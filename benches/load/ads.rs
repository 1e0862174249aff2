//! What a player asks of the proxy as it plays an ad.

use crate::Result;
use crate::client::drive;
use crate::process::Server;
use crate::rates::request;

/// A break has two ads, with six each.
pub const BEACONS: usize = 12;
/// Of each track of an ad.
pub const SEGMENTS: usize = 8;
/// The places of an ad's first video track and its audio track.
const VIDEO: usize = 0;
const AUDIO: usize = 6;

/// An ad Period whose BaseURL is on the proxy.
#[derive(Clone)]
pub struct TrackedAd {
    base: String,
    /// Its audio has no BaseURL of its own that leads elsewhere.
    is_audio_proxied: bool,
}

impl TrackedAd {
    pub fn all_in(mpd: &str) -> Vec<Self> {
        let read = |period: &str| {
            let (base, sets) = period[period.find("/v1/segment/")?..].split_once("</BaseURL>")?;
            Some(Self { base: base.to_owned(), is_audio_proxied: !sets.contains("<BaseURL>") })
        };
        mpd.split("<Period ").filter_map(read).collect()
    }

    pub fn video_header(&self) -> String {
        format!("{}{VIDEO}/init.mp4", self.base)
    }

    pub fn video_segment(&self, number: usize) -> String {
        format!("{}{VIDEO}/{number}.m4s", self.base)
    }

    /// The paths of the requests that reach the proxy for the segments of that number. Headers go with the first.
    pub fn requests(&self, number: usize) -> Vec<String> {
        let mut paths = Vec::new();
        for track in [VIDEO, AUDIO].into_iter().filter(|&track| track == VIDEO || self.is_audio_proxied) {
            if number == 1 {
                paths.push(format!("{}{track}/init.mp4", self.base));
            }
            paths.push(format!("{}{track}/{number}.m4s", self.base));
        }
        paths
    }
}

/// Gets the MPD of `count` sessions, and gives their tracked ads in order of session.
pub fn tracked_ads(proxy: &Server, path: &str, count: usize) -> Result<Vec<TrackedAd>> {
    let mut ads = vec![Vec::new(); count];
    drive(
        proxy.address,
        (count, 16, None),
        |number| request(proxy.address, path, number, ""),
        |answer| {
            ads[answer.index] = TrackedAd::all_in(str::from_utf8(answer.expect(200)?)?);
            Ok(())
        },
    )?;
    Ok(ads.concat())
}

/// Requests each path, at `rate` a second or else at once, and fails unless it is redirected.
pub fn follow(proxy: &Server, paths: &[String], rate: Option<f64>) -> Result<()> {
    drive(
        proxy.address,
        (paths.len(), 64, rate),
        |index| crate::client::get(proxy.address, &paths[index], ""),
        |answer| answer.expect(302).map(drop),
    )
}
