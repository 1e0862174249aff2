//! Replicas that are killed, or told to stop.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_killed_in_mid_break_takes_nothing_with_it() {
    let (fleet, [doomed, survivor], _redis) = Fleet::of_two().await;
    let mut doomed = [doomed];
    let mut viewers = fleet.viewers_in_mid_break(&doomed).await;
    doomed[0].process.kill();
    // So the ads can come only from what was stored.
    fleet.world.state().ad_host = Fault::Error;
    fleet.finish_break(CUE, &mut viewers, &[survivor, fleet.replica().await]).await;
    assert_eq!(fleet.world.asked("/vast"), viewers.len());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_rolling_restart_under_load_fails_no_request() {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    let start = async || Replica::start(&fleet, &[("DASHSPLICE_DRAIN_DELAY", "4s")]).await;
    let old = [start().await, start().await];
    let mut viewers: Vec<_> = (0..8).map(|number| Viewer::new(&format!("viewer{number}"))).collect();
    fleet.cue(CUE, &mut viewers, &old).await;
    fleet.play_to(CUE + SEGMENT, &mut viewers, &old).await;

    // Like a load balancer, this takes a replica out only once its readiness is off.
    let ready = RefCell::new(Vec::from(old.map(Rc::new)));
    let (served, rolled) = (Cell::new(0), Cell::new(false));
    let stepping = tokio::sync::RwLock::new(());
    let load = viewers.iter_mut().map(async |viewer| {
        while !rolled.get() {
            let _still = stepping.read().await;
            let replica = fastrand::choice(ready.borrow().iter()).unwrap().clone();
            viewer.refresh(&replica).await;
            served.set(served.get() + 1);
        }
    });
    let roll = async {
        for _ in 0..2 {
            let new = start().await;
            ready.borrow_mut().push(Rc::new(new));
            let (step, replicas) = (stepping.write().await, ready.borrow().clone());
            fleet.world.state().edge += SEGMENT;
            fleet.until_in_step(&replicas).await;
            drop((step, replicas));
            let mut old = ready.borrow()[0].clone();
            old.terminate();
            until("readiness is off", async || !old.is_ready().await).await;
            let unready_at = served.get();
            until("more requests are served", async || served.get() > unready_at + 20).await;
            ready.borrow_mut().remove(0);
            until("its last request ends", async || Rc::strong_count(&old) == 1).await;
            Rc::get_mut(&mut old).unwrap().until_stopped().await;
        }
        rolled.set(true);
    };
    tokio::join!(join_all(load), roll);

    let new: Vec<_> = ready.take().into_iter().filter_map(Rc::into_inner).collect();
    fleet.finish_break(CUE, &mut viewers, &new).await;
    assert_eq!(fleet.world.asked("/vast"), viewers.len());
}

#[tokio::test]
async fn sigterm_lets_a_request_finish() {
    let fleet = Fleet::new("memory").await;
    let mut replica = fleet.replica().await;
    fleet.world.state().cues.push(FIRST_EDGE - SEGMENT);
    fleet.world.state().ad_server = Fault::Hang;
    let stop = async {
        until("the request waits for ads", async || fleet.world.asked("/vast") == 1).await;
        replica.terminate();
        replica.until_it_stops_listening().await;
        fleet.world.state().ad_server = Fault::None;
    };
    let mut viewer = Viewer::new("ann");
    let (mpd, ()) = tokio::join!(viewer.refresh(&replica), stop);
    assert_eq!(mpd.ad_starts().len(), 1);
    replica.until_stopped().await;
}

#[tokio::test]
async fn sigterm_sends_the_beacons_that_are_queued() {
    let fleet = Fleet::new("memory").await;
    let mut replicas = [fleet.replica().await];
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
    fleet.world.state().tracker = Fault::Hang;
    viewers[0].fetch_ads(&replicas[0]).await;
    replicas[0].terminate();
    replicas[0].until_it_stops_listening().await;
    assert!(replicas[0].process.0.try_wait().unwrap().is_none(), "it left with beacons unanswered");
    fleet.world.state().tracker = Fault::None;
    replicas[0].until_stopped().await;
    let state = fleet.world.state();
    assert_eq!(state.answered.iter().filter(|target| target.starts_with("/beacon")).count(), 4);
}
