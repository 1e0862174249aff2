//! Random runs of a fleet whose origin restarts, leaps, changes its ladder and otherwise bends the rules.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::faults::Fleet;
use super::hls_player::HlsPlayer;
use super::replica::{HOST, RULES, SLATE};
use super::runner::{ShowOnPanic, run_all, seeds};
use super::world::World;
use super::{now, simulate, sleep_until};
use crate::platform::clock;
use crate::testing::{Fault, FaultJudge, MS, Packager, SECOND};

const LENGTH: i128 = 120 * SECOND;
/// Each replica caches an MPD, and a restart takes a few refreshes to tell from an old copy.
const STALENESS: i128 = 8 * SECOND;
/// A run that is reset before this age can be overtaken between two refreshes, which then show no reset.
const YOUNG: i128 = 8 * SECOND;

/// Returns the start of each ad Period that the viewer was given.
async fn watch(fleet: &Fleet, packager: &Mutex<Packager>, id: &str, joins_at: i128) -> BTreeSet<i128> {
    let (mut judge, mut ad_starts) = (FaultJudge::default(), BTreeSet::new());
    judge.staleness = STALENESS;
    sleep_until(joins_at).await;
    while now() < LENGTH {
        let replica = fleet.any_living();
        let reply = replica.mpd(id).await;
        if !replica.is_dead() {
            let _shown = ShowOnPanic(|| format!("{id} was given this at {} ms:\n{}", now() / MS, reply.body));
            assert_eq!(reply.status, 200);
            let seen = judge.judge(&reply.body, &packager.lock(), clock::now());
            if std::env::var_os("TRACE").is_some() {
                println!("{} {id}: {}", now() / MS, seen.outline());
            }
            ad_starts.extend(
                seen.periods.iter().filter(|period| period.base.starts_with(HOST)).map(|ad| ad.start),
            );
        }
        sleep_until(now() + 2 * SECOND + fastrand::i128(0..100) * MS).await;
    }
    ad_starts
}

/// A packager that restarts has a short window, and one whose track stalls leaves it behind the others.
async fn watch_hls(fleet: &Fleet) {
    let mut player = HlsPlayer::new("session=hal");
    player.excused = vec!["three target", "from where the first playlist does"];
    sleep_until(8 * SECOND).await;
    while now() < LENGTH {
        let replica = fleet.any_living();
        if let Err(reply) = player.refresh(&replica).await {
            assert!(replica.is_dead() || reply.status == 503, "{}", reply.body);
        }
        sleep_until(now() + 4 * SECOND).await;
    }
}

/// Returns the faults that were put in. Now and then a replica is replaced too.
async fn disturb(fleet: &Fleet, packager: &Mutex<Packager>, random: &mut Rng) -> Vec<Fault> {
    let mut faults = Vec::new();
    while now() < LENGTH - 10 * SECOND {
        sleep_until(now() + random.i128(1000..8000) * MS).await;
        let fault = Fault::random(random);
        let is_visible = fault != Fault::TimestampReset || now() >= YOUNG;
        if is_visible && packager.lock().inject(fault, clock::now()) {
            println!("{fault:?} at {} ms", now() / MS);
            faults.push(fault);
        }
        if random.u8(..12) == 0 {
            fleet.any_living().kill();
            fleet.add_replica().await;
        }
    }
    faults
}

/// Returns the faults, and how many ad Periods were given.
fn run(seed: u64) -> (Vec<Fault>, usize) {
    let _shown = ShowOnPanic(|| format!("SEEDS={seed}..{} replays this", seed + 1));
    simulate(seed, Timestamp::from_second(3).unwrap(), async {
        let mut random = Rng::with_seed(seed);
        let end = Timestamp::from_nanosecond(LENGTH).unwrap();
        let packager =
            Arc::new(Mutex::new(Packager::new(random.fork(), Timestamp::UNIX_EPOCH).with_breaks(end)));
        let world = World::new({
            let packager = packager.clone();
            move |_| Some(packager.lock().mpd(clock::now()))
        });
        world.lock().latency = Duration::from_millis(1)..Duration::from_millis(random.u64(2..60));
        let fleet = Fleet::start(world, &[RULES, if random.bool() { SLATE } else { "" }].concat(), 2).await;
        let joins = [("ann", 3 * SECOND), ("bob", random.i128(3000..100_000) * MS)];
        let watching = join_all(joins.map(|(id, joins_at)| watch(&fleet, &packager, id, joins_at)));
        let (ad_starts, faults, ()) =
            tokio::join!(watching, disturb(&fleet, &packager, &mut random), watch_hls(&fleet));
        (faults, ad_starts.iter().map(BTreeSet::len).sum())
    })
}

/// In each, the new run starts less than 20 ms after the end of an ad that has been published whole.
#[test]
fn a_restart_just_after_an_ads_end_withdraws_none_of_it() {
    for seed in [5199, 5627, 6668] {
        assert!(run(seed).0.contains(&Fault::Restart));
    }
}

#[test]
fn viewers_of_a_fleet_play_on_through_the_packagers_faults() {
    let runs = run_all(seeds(0..20), run);
    if runs.len() >= 20 {
        let untried: Vec<&Fault> =
            Fault::ALL.iter().filter(|fault| !runs.iter().any(|(tried, _)| tried.contains(fault))).collect();
        assert!(untried.is_empty(), "these were never tried: {untried:?}");
        assert!(runs.iter().map(|(_, ads)| ads).sum::<usize>() > runs.len(), "hardly any ad played");
    }
}
