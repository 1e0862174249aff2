//! A packager's faults in random order, with every live rule asserted at every refresh.

use std::collections::HashSet;
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::rig::Rig;
use crate::testing::{Fault, FaultJudge, Packager, SECOND};

const LENGTH: Duration = Duration::from_secs(300);

/// Says what led to a failure.
#[derive(Default)]
struct Trace {
    faults: Vec<String>,
    refusal: String,
    mpds: [String; 3],
}

impl Drop for Trace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let [origin, before, given] = &self.mpds;
            eprintln!(
                "{:?}\nlast refusal: {}\norigin: {origin}\nbefore: {before}\ngiven: {given}",
                self.faults, self.refusal
            );
        }
    }
}

/// Returns the faults that were injected, and how many breaks were seen to start on their cues.
fn watch(seed: u64) -> (Vec<Fault>, usize) {
    let mut random = Rng::with_seed(seed);
    let anchor = Timestamp::from_second(1_766_000_000).unwrap();
    let mut packager = Packager::new(random.fork(), anchor).with_breaks(anchor + LENGTH);
    let (mut rig, mut judge, mut trace) = (Rig::new(random.bool()), FaultJudge::default(), Trace::default());
    judge.staleness = 2 * SECOND;
    let (mut now, mut faults, mut started) = (anchor + Duration::from_secs(3), Vec::new(), HashSet::new());
    trace.faults.push(format!("seed {seed}"));
    while now < anchor + LENGTH {
        trace.mpds[0] = packager.mpd(now);
        let text = rig.refresh(&trace.mpds[0], now).unwrap_or_else(|refusal| {
            trace.refusal = format!("{now}: {refusal}");
            rig.stitcher.mpd().unwrap()
        });
        trace.mpds[1] = std::mem::replace(&mut trace.mpds[2], text);
        let seen = judge.judge(&trace.mpds[2], &packager, now);
        let time = packager.since_anchor(now);
        for cued in packager.breaks_in(time - 12 * SECOND..time - 10 * SECOND) {
            if cued.start > time - 12 * SECOND && !packager.is_disturbed(cued.start - 30 * SECOND..time) {
                let near = |start: i128| (start - cued.start).abs() <= 7 * SECOND;
                assert!(seen.periods.iter().any(|p| p.name() == "a" && near(p.start)), "{cued:?} has no ads");
                started.insert(cued.event_id);
            }
        }
        let fault = Fault::random(&mut random);
        if random.u8(..6) == 0 && packager.inject(fault, now) {
            trace.faults.push(format!("{fault:?} at {}", now.duration_since(anchor).as_secs_f32()));
            faults.push(fault);
        }
        now += Duration::from_millis(random.u64(400..2000));
    }
    (faults, started.len())
}

/// `SEEDS=1000` tries more.
#[test]
fn viewers_play_on_through_every_fault() {
    let seeds = std::env::var("SEEDS").map_or(12, |count| count.parse().unwrap());
    let (mut tried, mut breaks) = (HashSet::new(), 0);
    for seed in 0..seeds {
        let (faults, started) = watch(seed);
        tried.extend(faults);
        breaks += started;
    }
    assert_eq!(tried.len(), Fault::ALL.len(), "only {tried:?} were tried");
    assert!(breaks > 0);
}
