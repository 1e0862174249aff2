//! An origin that is down, slow, cut off or going back, and an ad server that hangs.

use crate::support::*;

/// Viewers keep the last good MPD, even on a replica that never had it from the origin.
async fn ride_out(fault: Fault, edge: u64) {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    fleet.set_rules(&fleet.rules().edit("10s", "1s"));
    let mut replicas = vec![fleet.replica().await];
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    let good_edge = std::mem::replace(&mut fleet.world.state().edge, edge);
    fleet.world.state().origin = fault;

    replicas.push(fleet.replica().await);
    let fetches = fleet.world.asked("/live");
    until("the replicas have met the fault", async || {
        for replica in &replicas {
            assert_eq!(viewers[0].refresh(replica).await.edge(), good_edge);
        }
        fleet.world.asked("/live") >= fetches + 4
    })
    .await;

    fleet.world.state().edge = good_edge;
    fleet.world.state().origin = Fault::None;
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_origin_is_down() {
    tokio::join!(ride_out(Fault::Error, CUE + SEGMENT), ride_out(Fault::Hangup, CUE + SEGMENT));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_origin_is_slow() {
    ride_out(Fault::Hang, CUE + SEGMENT).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_origin_is_cut_off() {
    ride_out(Fault::CutOff, CUE + BREAK).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_origin_goes_back() {
    ride_out(Fault::None, FIRST_EDGE).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_ad_server_that_hangs_costs_that_break_alone() {
    let (fleet, replicas, _redis) = Fleet::of_two().await;
    let mut viewers = [Viewer::new("ann")];
    fleet.watch(&mut viewers, &replicas).await;
    fleet.world.state().ad_server = Fault::Hang;
    fleet.signal(CUE, &replicas[0]).await;
    fleet.watch(&mut viewers, &replicas).await;
    until("the ad server is asked", async || fleet.world.asked("/vast") > 0).await;
    fleet.play_to(CUE + SEGMENT, &mut viewers, &replicas).await;

    // The answer comes after all. No refresh waited for it, and it changes nothing.
    fleet.world.state().ad_server = Fault::None;
    until("the late answer is read", async || fleet.world.asked("/ad/") >= 2).await;
    let next = CUE + 2 * BREAK;
    fleet.cue(next, &mut viewers, &replicas).await;
    fleet.finish_break(next, &mut viewers, &replicas).await;
    assert_eq!(viewers[0].mpd().ad_starts(), [next, next + AD]);
    fleet.watch(&mut viewers, &[fleet.replica().await]).await;
}

#[tokio::test]
async fn a_first_request_waits_for_a_hung_ad_server_no_longer_than_its_timeout() {
    let fleet = Fleet::new("memory").await;
    fleet.set_rules(&fleet.rules().edit("20s", "300ms"));
    fleet.world.state().ad_server = Fault::Hang;
    fleet.world.state().cues.push(FIRST_EDGE - SEGMENT);
    assert_eq!(Viewer::new("ann").refresh(&fleet.replica().await).await.clips(), [(0, "show")]);
    assert_eq!(fleet.world.asked("/vast"), 1);
}
