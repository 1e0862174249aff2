//! Viewers a core: a crowd watches a cue's notice and its break in real time, with gzip and Redis.

use std::io::Read;
use std::time::Instant;

use crate::ads::{BEACONS, SEGMENTS, TrackedAd, follow};
use crate::client::drive;
use crate::origin::{self, MINUTE, Origin, SHORT_NOTICE, sleep_until};
use crate::process::Server;
use crate::rates::{GZIP, path, request};
use crate::{Result, hls};

const COUNT: usize = 5000;
const ADS: usize = 2;

struct Way {
    name: &'static str,
    /// What the sessions choose.
    query: &'static str,
    is_hls: bool,
}

const WAYS: [Way; 5] = [
    Way { name: "server tracking", query: "", is_hls: false },
    Way { name: "player tracking", query: "&splice.svta=1", is_hls: false },
    Way { name: "guided, server tracking", query: "&splice.guided=1", is_hls: false },
    Way { name: "guided, player tracking", query: "&splice.guided=1&splice.svta=1", is_hls: false },
    Way { name: "HLS, server tracking", query: "", is_hls: true },
];

#[derive(Clone, Default)]
struct Viewer {
    /// How many ads its last MPD or its pod had.
    placed: usize,
    tracked: Vec<TrackedAd>,
    /// In HLS, the paths of its segments that carry a beacon.
    beacon_segments: Vec<String>,
    /// How many of the break's segments it has fetched.
    played: usize,
}

pub fn through_a_break(origin: &Origin) -> Result<()> {
    WAYS.iter().try_for_each(|way| watch(origin, way))
}

fn watch(origin: &Origin, way: &Way) -> Result<()> {
    let redis = Server::redis()?;
    let proxy = Server::proxy(origin, &["--store", &redis.redis_url()])?;
    let start = (origin::now() + SHORT_NOTICE + 6) / 2 * 2;
    let (cue, end) = (start - SHORT_NOTICE, start + MINUTE.length);
    let mpd = path("once", start) + way.query;
    let pod = mpd.replace("/dash/", "/pod/").replace("index.mpd", &format!("index.mpd/{start}000.mpd"));
    let mut viewers = vec![Viewer::default(); COUNT];
    // A player of HLS refreshes two playlists, and only the video's has beacons.
    let manifests = if way.is_hls {
        let renditions = hls::open(&proxy, &mpd, 0..COUNT)?;
        vec![renditions.audio, renditions.video]
    } else {
        vec![mpd.clone()]
    };
    let refresh = |viewers: &mut [Viewer]| manifests.iter().try_for_each(|path| load(&proxy, path, viewers));
    for _ in 0..2 {
        refresh(&mut viewers)?;
    }

    sleep_until(cue + 1);
    let (before, began, mut in_notice) = (proxy.cpu_seconds()?, Instant::now(), 0.0);
    for time in (cue + 1..end + 4).step_by(2) {
        sleep_until(time);
        // A CDN has the guided MPD, and the proxy hears only of the pod.
        if !way.query.contains("guided") {
            refresh(&mut viewers)?;
        } else if time + 3 == start {
            load(&proxy, &pod, &mut viewers)?;
        }
        if time < start {
            sleep_until(time + 2);
            in_notice = proxy.cpu_seconds()? - before;
        } else {
            let paths: Vec<String> = viewers.iter_mut().flat_map(Viewer::play_on).collect();
            follow(&proxy, &paths, None)?;
        }
    }
    let expected = if way.query.contains("svta") { 0 } else { BEACONS * COUNT };
    while proxy.beacons_sent() < expected && origin::now() < end + 20 {
        sleep_until(origin::now() + 1);
    }
    let (spent, took) = (proxy.cpu_seconds()? - before, began.elapsed().as_secs());
    let (filled, sent) = (viewers.iter().filter(|viewer| viewer.placed == ADS).count(), proxy.beacons_sent());
    if filled != COUNT || sent != expected {
        return Err(format!("{}: {filled} of {COUNT} were filled, and {sent} beacons sent", way.name).into());
    }
    // All that was spent counts against the notice and the break alone.
    let each = |seconds: f64| seconds * 1e6 / COUNT as f64;
    println!(
        "viewers: {}: {:.0} a core; each takes {:.0} µs in the notice and {:.0} µs after, in {took} s",
        way.name,
        (end - cue) as f64 * COUNT as f64 / spent,
        each(in_notice),
        each(spent - in_notice),
    );
    Ok(())
}

/// Each viewer reads its MPD, its pod or a playlist.
fn load(proxy: &Server, path: &str, viewers: &mut [Viewer]) -> Result<()> {
    let mut bodies = vec![Vec::new(); viewers.len()];
    drive(
        proxy.address,
        (viewers.len(), 64, None),
        |number| request(proxy.address, path, number, GZIP),
        |answer| answer.expect(200).map(|body| bodies[answer.index] = body.to_vec()),
    )?;
    for (viewer, body) in viewers.iter_mut().zip(bodies) {
        let mut text = String::new();
        flate2::read::GzDecoder::new(&body[..]).read_to_string(&mut text)?;
        if text.starts_with("#EXTM3U") {
            viewer.placed = hls::count_ads(&text);
            viewer.beacon_segments = hls::tracked_segments(&text).map(str::to_owned).collect();
        } else {
            viewer.placed = text.matches("<AssetIdentifier").count();
            viewer.tracked = TrackedAd::all_in(&text);
        }
    }
    Ok(())
}

impl Viewer {
    /// The requests for its next segments, if those pass through the proxy.
    fn play_on(&mut self) -> Vec<String> {
        if let Some(new) = self.beacon_segments.get(self.played..).filter(|new| !new.is_empty()) {
            self.played += new.len();
            return new.to_vec();
        }
        let Some(ad) = self.tracked.get(self.played / SEGMENTS) else { return Vec::new() };
        let number = self.played % SEGMENTS + 1;
        self.played += 1;
        ad.requests(number)
    }
}
