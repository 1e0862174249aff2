//! Two replicas are replaced one at a time, while a crowd plays two ads of 30 s and asks any replica for each segment.

use std::time::Duration;

use crate::ads::{BEACONS, TrackedAd, follow, tracked_ads};
use crate::origin::{self, Origin, sleep_until};
use crate::process::Server;
use crate::rates::path;
use crate::{Args, Result};

const CROWD: usize = 100;
const SEGMENTS_PER_AD: u64 = 15;
const BREAK_SECONDS: u64 = 60;
/// How many seconds of the break a player has fetched ahead of its picture. It is more than a stopping replica
/// waits for, so each leaves beacons behind.
const BUFFERED: u64 = 24;
/// When each replica is replaced, in seconds of the break.
const REPLACED_AT: [u64; 2] = [6, 22];
/// Enough for a lease to lapse, and so for any beacon to come that is to come late, or twice.
const TAKEOVER_SECONDS: u64 = 20;

pub fn and_rollback(args: &Args, origin: &Origin) -> Result<()> {
    let (earlier, all) = (args.baseline()?, BEACONS * CROWD);
    let redis = Server::redis()?;
    let replicas = roll(origin, &redis, [earlier, &args.program])?;
    let (lost, doubled) = (all - origin.tracker.arrived(), origin.tracker.end());
    println!("upgrade: {lost} beacons lost and {doubled} doubled, of {all}");
    if lost + doubled > 0 {
        return Err("the upgrade lost or doubled beacons".into());
    }
    drop(replicas);

    let redis = Server::redis()?;
    let _replicas = roll(origin, &redis, [&args.program, earlier])?;
    let stranded = all - origin.tracker.arrived();
    let _successor = Server::of(&args.program, origin, &["--store", &redis.redis_url()])?;
    // It keeps the beacons as far apart as they are in the break.
    let patience = origin::now() + BREAK_SECONDS;
    while origin.tracker.arrived() < all && origin::now() < patience {
        sleep_until(origin::now() + 1);
    }
    let (lost, doubled) = (all - origin.tracker.arrived(), origin.tracker.end());
    println!("rollback: {stranded} beacons left unsent and {doubled} doubled, of {all}");
    println!("rollback: {lost} still unsent once a replica of this build had run again");
    if lost + doubled == 0 { Ok(()) } else { Err("the rollback lost or doubled beacons".into()) }
}

/// Plays the break, and waits for its beacons. Gives the replicas that are left.
fn roll(origin: &Origin, redis: &Server, [from, to]: [&str; 2]) -> Result<[Server; 2]> {
    let start = |program| Server::of(program, origin, &["--store", &redis.redis_url()]);
    let (mut replicas, mut stopping) = ([start(from)?, start(from)?], Vec::new());
    origin.tracker.begin(Duration::ZERO, 1);
    let ads = tracked_ads(&replicas[0], &path("film", 0), CROWD)?;
    if ads.len() != 2 * CROWD {
        return Err(format!("{} ads were placed, of {}", ads.len(), 2 * CROWD).into());
    }
    let began = origin::now();
    for segment in 0..2 * SEGMENTS_PER_AD {
        let second = (2 * segment).saturating_sub(BUFFERED);
        sleep_until(began + second);
        if let Some(index) = REPLACED_AT.iter().position(|&at| at == second) {
            let old = std::mem::replace(&mut replicas[index], start(to)?);
            old.terminate()?;
            stopping.push(old);
        }
        let of_ad = ads.iter().skip((segment / SEGMENTS_PER_AD) as usize).step_by(2);
        fetch(&replicas, of_ad, (segment % SEGMENTS_PER_AD) as usize + 1)?;
    }
    sleep_until(began + BREAK_SECONDS + TAKEOVER_SECONDS);
    Ok(replicas)
}

/// A third of the requests go to one replica, a third to the other, and a third to both.
fn fetch<'a>(replicas: &[Server; 2], ads: impl Iterator<Item = &'a TrackedAd>, number: usize) -> Result<()> {
    let routed: Vec<(usize, String)> =
        ads.map(|ad| (fastrand::usize(..3), ad.video_segment(number))).collect();
    for index in [number % 2, 1 - number % 2] {
        let paths = routed.iter().filter(|(spared, _)| *spared != index).map(|(_, path)| path.clone());
        follow(&replicas[index], &paths.collect::<Vec<_>>(), None)?;
    }
    Ok(())
}
