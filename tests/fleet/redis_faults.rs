//! Redis stopped, paused, emptied and failed over, each in the middle of a break.

use crate::support::*;

/// Waits until Redis holds the stream and the sessions again, then proves on a new replica that they are whole.
async fn assert_written_back(fleet: &Fleet, viewers: &mut [Viewer], replicas: &[Replica], redis: &Redis) {
    until("the sessions are written back", async || {
        fleet.watch(viewers, replicas).await;
        let holds = |key: &str, field: &str| {
            let fields: Vec<String> = redis.ask(&format!("HKEYS {key}")).unwrap_or_default();
            fields.iter().any(|name| name.ends_with(field))
        };
        let streams: Vec<String> = redis.ask("KEYS dashsplice:stream:*").unwrap_or_default();
        !streams.is_empty()
            && viewers
                .iter()
                .all(|viewer| holds(&format!("dashsplice:session:tv:{}", viewer.id), ":decision"))
    })
    .await;
    fleet.world.state().cues.clear();
    fleet.finish_break(CUE, viewers, &[fleet.replica().await]).await;
    assert_eq!(fleet.world.asked("/vast?session=ann"), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_stops_and_comes_back_empty() {
    let (fleet, replicas, mut redis) = Fleet::of_two().await;
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    redis.process.kill();
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
    fleet.watch(&mut [Viewer::new("newcomer")], &replicas).await;
    assert!(replicas[0].is_ready().await, "an outage of Redis must not empty the load balancer");
    redis.restart().await;
    assert_written_back(&fleet, &mut viewers, &replicas, &redis).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_pauses() {
    let (fleet, replicas, redis) = Fleet::of_two().await;
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    redis.process.signal("STOP");
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
    fleet.watch(&mut [Viewer::new("newcomer")], &replicas).await;
    replicas[0].until_metric("store_up", 0).await;
    redis.process.signal("CONT");
    assert_written_back(&fleet, &mut viewers, &replicas, &redis).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_stall_that_loses_nothing_causes_no_write_back() {
    let (fleet, replicas, redis) = Fleet::of_two().await;
    let mut viewers: Vec<_> = (0..100).map(|number| Viewer::new(&format!("viewer{number}"))).collect();
    fleet.watch(&mut viewers, &replicas).await;
    redis.process.signal("STOP");
    for replica in &replicas {
        replica.until_metric("store_up", 0).await;
    }
    redis.process.signal("CONT");
    for replica in &replicas {
        replica.until_metric("store_up", 1).await;
    }

    let started = std::time::Instant::now();
    redis.run("CONFIG RESETSTAT");
    // The second round gives any write-back from the first the time to arrive.
    for _ in 0..2 {
        fleet.watch(&mut viewers, &replicas).await;
    }
    let stats: String = redis.ask("INFO commandstats").unwrap();
    let calls = stats.split("cmdstat_hset:calls=").nth(1).and_then(|rest| rest.split(',').next());
    let writes: u64 = calls.map_or(0, |calls| calls.parse().unwrap());
    // Each replica's probe writes once a second. A write-back would be one more for each session.
    let allowed = 2 * (started.elapsed().as_secs() + 1) + 20;
    assert!(writes <= allowed, "{writes} writes followed the stall, and {allowed} are accounted for");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_is_emptied() {
    let (fleet, replicas, redis) = Fleet::of_two().await;
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    redis.run("FLUSHALL");
    fleet.play_to(CUE + AD + SEGMENT, &mut viewers, &replicas).await;
    assert_written_back(&fleet, &mut viewers, &replicas, &redis).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_fails_over_to_a_replica_that_missed_writes() {
    let mut redis = Watched::start().await;
    let fleet = Fleet::new(&format!("redis+sentinel://127.0.0.1:{}/main", redis.sentinel.port)).await;
    let replicas = [fleet.replica().await, fleet.replica().await];
    redis.master.run("ACL SETUSER default -psync -sync");
    redis.master.run("CLIENT KILL TYPE replica");
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    redis.master.process.kill();
    fleet.play_to(CUE + AD + SEGMENT, &mut viewers, &replicas).await;
    assert_written_back(&fleet, &mut viewers, &replicas, &redis.replica).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_break_that_begins_while_redis_is_away_is_the_same_on_every_replica() {
    let (fleet, replicas, mut redis) = Fleet::of_two().await;
    let mut viewers = [Viewer::new("ann"), Viewer::new("bob")];
    fleet.watch(&mut viewers, &replicas).await;
    fleet.cue(CUE, &mut viewers, &replicas).await;
    redis.run("SAVE");
    redis.process.kill();
    // Only one replica holds each answer. Ann is served by both, and Bob by one.
    fleet.play_to(CUE + BREAK + SEGMENT, &mut viewers[..1], &replicas).await;
    viewers[1].refresh(&replicas[0]).await;

    redis.restart().await;
    for replica in &replicas {
        replica.until_metric("store_up", 1).await;
    }
    viewers[1].refresh(&replicas[1]).await;
    let next = CUE + 2 * BREAK;
    fleet.cue(next, &mut viewers, &replicas).await;
    fleet.finish_break(next, &mut viewers, &replicas).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_cannot_read_a_decision_comes_to_the_same_one() {
    let (fleet, replicas, mut redis) = Fleet::of_two().await;
    let mut viewers = [Viewer::new("ann")];
    fleet.watch(&mut viewers, &replicas).await;
    fleet.cue(CUE, &mut viewers, &replicas).await;
    // The second replica sees the break begin, but not for Ann.
    fleet.play_to(CUE + SEGMENT, &mut viewers, &replicas[..1]).await;
    fleet.watch(&mut [Viewer::new("bob")], &replicas[1..]).await;
    redis.process.kill();
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
}
