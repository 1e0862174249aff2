//! A crowd plays a break, and a tracker that takes 100 ms must get each beacon once.

use std::time::{Duration, Instant};

use crate::ads::{BEACONS, tracked_ads};
use crate::client::{self, drive};
use crate::origin::{self, Origin};
use crate::process::Server;
use crate::rates::path;
use crate::{Args, Result};

const TRACKER_DELAY: Duration = Duration::from_millis(100);
/// The video segments of a 16 s ad that hold its start, its quartiles and its end.
pub const SEGMENTS: [usize; 5] = [1, 3, 5, 7, 8];
/// The sessions are spread over the time between two quartiles.
const ROUND_SECONDS: f64 = 4.0;
/// With no beacon for this long, the rest are taken for lost.
const SILENCE: Duration = Duration::from_secs(20);

pub fn delivery(args: &Args, origin: &Origin) -> Result<()> {
    play(args, origin, None)?;
    play(args, origin, Some(&Server::redis()?))
}

fn play(args: &Args, origin: &Origin, redis: Option<&Server>) -> Result<()> {
    let sessions = args.beacon_sessions;
    origin.tracker.begin(TRACKER_DELAY, args.beacon_urls);
    let store = redis.map_or("memory".into(), Server::redis_url);
    let proxy = Server::proxy(origin, &["--store", &store])?;
    let path = path("once", (origin::now() - 40) / 2 * 2);
    tracked_ads(&proxy, &path, sessions)?;
    // A session that makes no second request is soon dropped.
    let ads = tracked_ads(&proxy, &path, sessions)?;
    if ads.len() != 2 * sessions {
        return Err(format!("{} ads were placed, of {}", ads.len(), 2 * sessions).into());
    }
    let spent = || -> Result<[f64; 3]> {
        Ok([proxy.cpu_seconds()?, redis.map_or(Ok(0.0), Server::cpu_seconds)?, proxy.store_calls()?])
    };

    let (before, began) = (spent()?, Instant::now());
    for ad in 0..2 {
        for number in SEGMENTS {
            drive(
                proxy.address,
                (sessions, 128, Some(sessions as f64 / ROUND_SECONDS)),
                |session| client::get(proxy.address, &ads[2 * session + ad].video_segment(number), ""),
                |answer| answer.expect(302).map(drop),
            )?;
        }
    }
    let (expected, played) = (BEACONS * args.beacon_urls * sessions, began.elapsed());
    let (mut arrived, mut took) = (0, played);
    while arrived < expected && began.elapsed() < took + SILENCE {
        std::thread::sleep(Duration::from_millis(20));
        if origin.tracker.arrived() > arrived {
            arrived = origin.tracker.arrived();
            took = began.elapsed();
        }
    }
    let (after, repeated) = (spent()?, origin.tracker.end());
    let [own, of_redis, calls] = std::array::from_fn(|at| (after[at] - before[at]) / expected as f64);
    let name = if redis.is_some() { "with Redis" } else { "in memory" };
    println!(
        "beacons {name}: {:.0} a second, the last {:.1} s after the last segment; {} lost and {repeated} repeated of {expected}",
        arrived as f64 / took.as_secs_f64(),
        (took - played).as_secs_f64(),
        expected - arrived,
    );
    println!(
        "beacons {name}: {:.0} µs each, redirects included, or {:.0} a second of one core; Redis {:.0} µs and {calls:.2} calls",
        own * 1e6,
        1.0 / own,
        of_redis * 1e6,
    );
    if arrived == expected && repeated == 0 { Ok(()) } else { Err("beacons were lost or repeated".into()) }
}
