//! Every beacon is accounted for, whatever becomes of the replica that fired it.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use crate::support::*;

/// Two ads, each with an impression and a `complete`.
const BEACONS_EACH: usize = 4;

/// How often each beacon has reached the tracker.
fn arrivals(fleet: &Fleet) -> BTreeMap<String, usize> {
    let mut arrivals = BTreeMap::new();
    for target in fleet.world.state().asked.iter().filter(|target| target.starts_with("/beacon")) {
        *arrivals.entry(target.clone()).or_default() += 1;
    }
    arrivals
}

fn entries_in(redis: &Redis) -> usize {
    let streams: Vec<String> = redis.ask("KEYS dashsplice:outbox:*").unwrap();
    streams.iter().map(|stream| redis.ask::<usize>(&format!("XLEN {stream}")).unwrap()).sum()
}

/// Viewers who join while the break is on air, so that each is given its two ads.
async fn viewers_of_a_break(fleet: &Fleet, replicas: &[Replica], count: usize) -> Vec<Viewer> {
    fleet.world.state().cues.push(FIRST_EDGE - SEGMENT);
    fleet.until_in_step(replicas).await;
    let mut viewers: Vec<Viewer> = (0..count).map(|number| Viewer::new(&format!("viewer{number}"))).collect();
    for (viewer, replica) in viewers.iter_mut().zip(replicas.iter().cycle()) {
        viewer.refresh(replica).await;
    }
    fleet.world.state().edge += BREAK;
    fleet.watch(&mut viewers, replicas).await;
    viewers
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_killed_in_mid_break_under_load_loses_no_beacon() {
    const VIEWERS: usize = 120;
    let (fleet, mut replicas, redis) = Fleet::of_two().await;
    let viewers = viewers_of_a_break(&fleet, &replicas, VIEWERS).await;
    let (early, late) = viewers.split_at(VIEWERS / 4);

    // The first viewers' impressions are answered. The others' hang in flight, or wait for a connection.
    join_all(early.iter().map(|viewer| viewer.fetch_ad(0, 1, &replicas[0]))).await;
    until("their impressions have gone", async || arrivals(&fleet).len() == early.len()).await;
    until("and have left Redis", async || entries_in(&redis) == 0).await;
    let settled = arrivals(&fleet);
    fleet.world.state().tracker = Fault::Hang;
    join_all(viewers.iter().map(|viewer| viewer.fetch_ad(0, 2, &replicas[0]))).await;
    join_all(late.iter().map(|viewer| viewer.fetch_ad(1, 1, &replicas[0]))).await;
    until("some are in flight", async || arrivals(&fleet).len() > settled.len()).await;
    replicas[0].process.kill();
    fleet.world.state().tracker = Fault::None;
    let before_the_kill = arrivals(&fleet);

    // Players go on at the survivor, and ask again for what they had.
    join_all(viewers.iter().map(|viewer| viewer.fetch_ads(&replicas[1]))).await;
    until("every beacon has arrived", async || arrivals(&fleet).len() == VIEWERS * BEACONS_EACH).await;
    until("the streams are empty", async || entries_in(&redis) == 0).await;
    replicas[1].terminate();
    replicas[1].until_stopped().await;

    let all = arrivals(&fleet);
    assert_eq!(all.len(), VIEWERS * BEACONS_EACH);
    for (beacon, &count) in &all {
        // A request that the dying replica had written can be read just after its death.
        let may_have_been_in_flight = !settled.contains_key(beacon)
            && (before_the_kill.contains_key(beacon) || beacon.ends_with("ad=1&impression"));
        assert!(count <= 1 + usize::from(may_have_been_in_flight), "{beacon} arrived {count} times");
    }
    let repeats = all.values().sum::<usize>() - all.len();
    assert!(repeats <= 64, "{repeats} came twice, though a new tracker is given 64 at a time");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_acl_without_the_stream_commands_gets_one_warning_and_each_beacon_once() {
    let rights = "~dashsplice:* +eval +hget +hgetall +hset +hdel +pttl +pexpire +select +ping +info";
    let redis = Redis::start(&format!("user proxy on >secret {rights}")).await;
    let fleet = Fleet::new(&format!("redis://proxy:secret@127.0.0.1:{}", redis.port)).await;
    let mut replicas = [fleet.replica().await, fleet.replica().await];
    let viewers = viewers_of_a_break(&fleet, &replicas, 2).await;
    for viewer in &viewers {
        join_all(replicas.iter().map(|replica| viewer.fetch_ads(replica))).await;
    }
    for replica in &mut replicas {
        replica.terminate();
        replica.until_stopped().await;
        assert_eq!(replica.log().matches("queued only in memory").count(), 1);
    }
    assert_eq!(arrivals(&fleet).into_values().collect::<Vec<_>>(), [1; 2 * BEACONS_EACH]);
}
