//! What a viewer's break costs beside an earlier build, with the same requests sent to both.

use std::time::{Duration, Instant};

use crate::ads::{BEACONS, SEGMENTS, TrackedAd, tracked_ads};
use crate::client::{self, drive};
use crate::origin::{self, MINUTE, Origin, SHORT_NOTICE, sleep_until};
use crate::process::Server;
use crate::rates::{path, request};
use crate::{Args, Result};

/// How many times less CPU than the baseline's a break must take, and the aim.
const PROXY_TARGET: [f64; 2] = [1.5, 3.0];
const REDIS_TARGET: [f64; 2] = [2.5, 5.0];
/// The most of a core that Redis may use while a dead tracker's beacons wait, in percent.
const DEAD_TRACKER_TARGET: f64 = 1.0;
const IDLE_WATCH: Duration = Duration::from_secs(5);
/// A whole number of the times between renewals.
const DEAD_TRACKER_WATCH: Duration = Duration::from_secs(20);
const ADS: usize = 2;

/// Seconds of the proxy's CPU and of Redis's, and Redis's commands, those of scripts included.
type Spent = [f64; 3];

/// A build with a Redis of its own.
struct Contender {
    proxy: Server,
    redis: Server,
}

impl Contender {
    /// This build, and then the baseline.
    fn both(args: &Args, origin: &Origin) -> Result<[Self; 2]> {
        let start = |program: &str| -> Result<Self> {
            let redis = Server::redis()?;
            Ok(Self { proxy: Server::of(program, origin, &["--store", &redis.redis_url()])?, redis })
        };
        Ok([start(&args.program)?, start(args.baseline()?)?])
    }

    fn spent(&self) -> Result<Spent> {
        Ok([self.proxy.exact_cpu_seconds()?, self.redis.exact_cpu_seconds()?, self.redis.redis_commands()?])
    }

    /// Has each of a crowd make one request, evenly over a second.
    fn round(&self, crowd: usize, status: u16, request: impl Fn(usize) -> String) -> Result<Vec<String>> {
        let mut bodies = vec![String::new(); crowd];
        drive(
            self.proxy.address,
            (crowd, (crowd / 20).clamp(16, 128), Some(crowd as f64)),
            request,
            |answer| {
                bodies[answer.index] = str::from_utf8(answer.expect(status)?)?.to_owned();
                Ok(())
            },
        )?;
        Ok(bodies)
    }

    fn refresh(&self, path: &str, crowd: usize) -> Result<Vec<String>> {
        self.round(crowd, 200, |number| request(self.proxy.address, path, number, ""))
    }

    /// Each viewer's ad at that place, from 0.
    fn ads(&self, path: &str, crowd: usize, place: usize) -> Result<Vec<TrackedAd>> {
        let own = |mpd: &String| TrackedAd::all_in(mpd).into_iter().nth(place);
        let ads: Option<_> = self.refresh(path, crowd)?.iter().map(own).collect();
        ads.ok_or_else(|| "a viewer's break was not filled".into())
    }

    fn fetch(&self, ads: &[TrackedAd], path: impl Fn(&TrackedAd) -> String) -> Result<()> {
        self.round(ads.len(), 302, |number| client::get(self.proxy.address, &path(&ads[number]), ""))
            .map(drop)
    }
}

/// Runs `work`, and gives what each build spent meanwhile, and the seconds that it took.
fn measure(both: &[Contender; 2], work: impl FnOnce() -> Result<()>) -> Result<([Spent; 2], f64)> {
    let (before, began) = ([both[0].spent()?, both[1].spent()?], Instant::now());
    work()?;
    let after = [both[0].spent()?, both[1].spent()?];
    let spent = [0, 1].map(|build| std::array::from_fn(|at| after[build][at] - before[build][at]));
    Ok((spent, began.elapsed().as_secs_f64()))
}

fn wait(time: Duration) -> Result<()> {
    std::thread::sleep(time);
    Ok(())
}

pub fn compare(args: &Args, origin: &Origin) -> Result<()> {
    for &crowd in &args.crowds {
        of_a_break(&Contender::both(args, origin)?, origin, crowd)?;
    }
    of_a_dead_tracker(&Contender::both(args, origin)?, origin, args.held_beacons / BEACONS)
}

fn of_a_break(both: &[Contender; 2], origin: &Origin, crowd: usize) -> Result<()> {
    let start = (origin::now() + 14 + SHORT_NOTICE) / 2 * 2;
    let path = path("once", start);
    for one in both {
        // It is the second request that gives a session its full lifetime.
        tracked_ads(&one.proxy, &path, crowd)?;
        tracked_ads(&one.proxy, &path, crowd)?;
    }
    wait(Duration::from_secs(1))?;
    let (idle, idle_seconds) = measure(both, || wait(IDLE_WATCH))?;

    sleep_until(start - SHORT_NOTICE + 1);
    origin.tracker.begin(Duration::ZERO, 1);
    let (spent, seconds) = measure(both, || play(both, &path, start, crowd))?;
    // Both builds send the same URLs.
    let (arrived, again) = (origin.tracker.arrived(), origin.tracker.end());
    if [arrived, again] != [BEACONS * crowd; 2] {
        return Err(format!("{} beacons came, of {}", arrived + again, 2 * BEACONS * crowd).into());
    }

    let each = |build: usize, at: usize| {
        (spent[build][at] - idle[build][at] * seconds / idle_seconds) / crowd as f64
    };
    for (at, (name, [must, aim])) in
        [("proxy", PROXY_TARGET), ("Redis", REDIS_TARGET)].into_iter().enumerate()
    {
        let ratio = each(1, at) / each(0, at);
        println!(
            "targets: {crowd} viewers: {name} {:.0} µs a break against {:.0}: {ratio:.2} times less ({:.2} with idle time); \
             {must} is {}, {aim} is {}",
            each(0, at) * 1e6,
            each(1, at) * 1e6,
            spent[1][at] / spent[0][at],
            verdict(ratio >= must),
            verdict(ratio >= aim),
        );
    }
    println!("targets: {crowd} viewers: {:.1} Redis commands a break against {:.1}", each(0, 2), each(1, 2));
    Ok(())
}

/// The refresh that asks the ad server, one for each ad, and the ads' segments in real time. The builds take
/// turns, each with one second of a segment's two.
fn play(both: &[Contender; 2], path: &str, start: u64, crowd: usize) -> Result<()> {
    for one in both {
        one.refresh(path, crowd)?;
    }
    let mut time = start + 2;
    for place in 0..ADS {
        sleep_until(time);
        let ads = [both[0].ads(path, crowd, place)?, both[1].ads(path, crowd, place)?];
        for (one, ads) in both.iter().zip(&ads) {
            one.fetch(ads, TrackedAd::video_header)?;
        }
        time += 4;
        for number in 1..=SEGMENTS {
            sleep_until(time);
            for (one, ads) in both.iter().zip(&ads) {
                one.fetch(ads, |ad| ad.video_segment(number))?;
            }
            time += 2;
        }
    }
    let patience = origin::now() + MINUTE.length;
    sleep_until(time + 2);
    while both.iter().any(|one| one.proxy.beacons_sent() < BEACONS * crowd) && origin::now() < patience {
        sleep_until(origin::now() + 1);
    }
    // Clearing up after the break is part of its cost.
    wait(Duration::from_secs(3))
}

fn of_a_dead_tracker(both: &[Contender; 2], origin: &Origin, crowd: usize) -> Result<()> {
    origin.tracker.set_dead(true);
    let path = path("once", (origin::now() - 40) / 2 * 2);
    for one in both {
        let ads = tracked_ads(&one.proxy, &path, crowd)?;
        if ads.len() != ADS * crowd {
            return Err(format!("{} ads were placed, of {}", ads.len(), ADS * crowd).into());
        }
        for place in 0..ADS {
            let ads: Vec<TrackedAd> = ads.iter().skip(place).step_by(ADS).cloned().collect();
            for number in crate::beacons::SEGMENTS {
                one.fetch(&ads, |ad| ad.video_segment(number))?;
            }
        }
    }
    wait(Duration::from_secs(4))?;
    let (spent, seconds) = measure(both, || wait(DEAD_TRACKER_WATCH))?;
    origin.tracker.set_dead(false);
    for one in both {
        // A beacon takes at least this much of the queue.
        if one.proxy.metric("dashsplice_beacon_queue_bytes")? < (512 * BEACONS * crowd) as f64 {
            return Err("a build does not hold all the beacons".into());
        }
    }
    let [own, baseline] = spent.map(|[_, of_redis, _]| 100.0 * of_redis / seconds);
    println!(
        "targets: a dead tracker holds {} beacons: Redis takes {own:.2}% of a core against {baseline:.2}%, and {:.0} commands \
         a second against {:.0}; {DEAD_TRACKER_TARGET}% is {}",
        BEACONS * crowd,
        spent[0][2] / seconds,
        spent[1][2] / seconds,
        verdict(own < DEAD_TRACKER_TARGET),
    );
    Ok(())
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}
