//! What one viewer's break costs the proxy and Redis apart from steady refreshes, beside an earlier build.

use crate::ads::{BEACONS, SEGMENTS, TrackedAd, follow, tracked_ads};
use crate::origin::{self, MINUTE, Origin, SHORT_NOTICE, sleep_until};
use crate::process::Server;
use crate::rates::{path, visit};
use crate::{Args, Result};

const COUNT: usize = 5000;
/// Segment requests a second.
const RATE: f64 = 5000.0;

/// For one session: the proxy's microseconds, its calls to Redis, and Redis's microseconds and bytes.
type Cost = [f64; 4];

/// A build with a Redis of its own.
struct Contender {
    name: &'static str,
    proxy: Server,
    redis: Server,
    ads: Vec<TrackedAd>,
    spent: Cost,
}

impl Contender {
    fn start(name: &'static str, proxy: impl FnOnce(&[&str]) -> Result<Server>) -> Result<Self> {
        let redis = Server::redis()?;
        Ok(Self {
            name,
            proxy: proxy(&["--store", &redis.redis_url()])?,
            redis,
            ads: Vec::new(),
            spent: [0.0; 4],
        })
    }

    /// Since the last call.
    fn take_cost(&mut self) -> Result<Cost> {
        let Self { proxy, redis, .. } = self;
        let spent = [
            proxy.cpu_seconds()? * 1e6,
            proxy.store_calls()?,
            redis.cpu_seconds()? * 1e6,
            redis.resident_bytes()?,
        ];
        let before = std::mem::replace(&mut self.spent, spent);
        Ok(std::array::from_fn(|at| (spent[at] - before[at]) / COUNT as f64))
    }

    fn report(&mut self, step: &str) -> Result<Cost> {
        let cost @ [own, calls, of_redis, bytes] = self.take_cost()?;
        println!(
            "cost: {}: {step}: {own:.0} µs; Redis {calls:.1} calls, {of_redis:.0} µs, {bytes:.0} bytes",
            self.name
        );
        Ok(cost)
    }
}

/// Sessions join, are asked about one break and given its ads, and then play those. The builds take
/// turns at each step.
pub fn of_a_break(args: &Args, origin: &Origin) -> Result<()> {
    let mut all = vec![Contender::start("dashsplice", |flags| Server::proxy(origin, flags))?];
    if let Some(program) = &args.baseline {
        all.push(Contender::start("baseline", |flags| Server::of(program, origin, flags))?);
    }
    let start = (origin::now() + 18) / 2 * 2;
    let path = path("once", start);
    for one in &mut all {
        tracked_ads(&one.proxy, &path, 1)?;
        one.take_cost()?;
        // It is the second request that gives a session its full lifetime.
        tracked_ads(&one.proxy, &path, COUNT)?;
        tracked_ads(&one.proxy, &path, COUNT)?;
        one.report("joining")?;
    }

    for time in [start - SHORT_NOTICE + 1, start + MINUTE.length + 4] {
        sleep_until(time);
        for one in &mut all {
            one.ads = tracked_ads(&one.proxy, &path, COUNT)?;
        }
    }
    let mut deciding = Vec::new();
    for one in &mut all {
        deciding.push(one.report("asking and deciding")?);
        visit(&one.proxy, &path, 0..COUNT, &MINUTE)?;
        one.take_cost()?;
    }

    let requests = play(&all)?;
    let mut whole = Vec::new();
    for ((one, deciding), requests) in all.iter_mut().zip(deciding).zip(requests) {
        let playing = one.report(&format!("{requests} redirects and {BEACONS} beacons"))?;
        let [own, calls] = [0, 1].map(|at| deciding[at] + playing[at]);
        println!("cost: {}: the whole break: {own:.0} µs; Redis {calls:.1} calls", one.name);
        whole.push(own);
    }
    if let [own, baseline] = whole[..] {
        println!("cost: the whole break takes {:.2} times less CPU than the baseline's", baseline / own);
    }
    Ok(())
}

/// Fetches every ad, and waits for its beacons. Gives the requests of a session to each build.
fn play(all: &[Contender]) -> Result<Vec<usize>> {
    let mut requests = vec![0; all.len()];
    for (place, number) in (0..2).flat_map(|place| (1..=SEGMENTS).map(move |number| (place, number))) {
        for (one, requests) in all.iter().zip(&mut requests) {
            let ads = one.ads.iter().skip(place).step_by(2);
            let paths: Vec<String> = ads.flat_map(|ad| ad.requests(number)).collect();
            follow(&one.proxy, &paths, Some(RATE))?;
            *requests += paths.len() / COUNT;
        }
    }
    // Beacons keep the ads' pace, however soon their segments were fetched.
    let patience = origin::now() + MINUTE.length + 3;
    for one in all {
        while one.proxy.beacons_sent() < BEACONS * COUNT && origin::now() < patience {
            sleep_until(origin::now() + 1);
        }
        let sent = one.proxy.beacons_sent();
        if sent != BEACONS * COUNT {
            return Err(format!("{} sent {sent} beacons, of {}", one.name, BEACONS * COUNT).into());
        }
    }
    Ok(requests)
}
