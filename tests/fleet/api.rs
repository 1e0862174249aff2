//! What the API acknowledges on one replica holds on all, and what it cannot keep it refuses.

use futures_util::future::join_all;
use hyper::Method;
use serde_json::json;

use crate::support::*;

const LATER: u64 = 3000;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_break_and_its_pushes_outlive_the_replica_that_took_them() {
    let (fleet, [mut taker, other], _redis) = Fleet::of_two().await;
    let (mut viewers, other) = ([Viewer::new("ann"), Viewer::new("bob")], [other]);
    fleet.watch(&mut viewers, &other).await;
    let id = fleet.schedule(&taker, CUE).await.expect(201).id();
    until("the other replica has the break", async || other[0].breaks().await == [id.as_str()]).await;
    // The pulled answer is there first, and the pushes must still beat it.
    fleet.until_answered(&mut viewers, &other).await;
    fleet.push(&taker, &id, "all", json!({})).await.expect_success();
    fleet.push(&taker, &id, "own", json!({"session": "bob"})).await.expect_success();
    taker.process.kill();
    fleet.prepare(["all1", "all2", "own1", "own2"], &other).await;

    fleet.finish_break(CUE, &mut viewers, &other).await;
    assert_eq!(viewers[0].mpd().clips()[1..3], [(CUE, "all1"), (CUE + AD, "all2")]);
    assert_eq!(viewers[1].mpd().clips()[1..3], [(CUE, "own1"), (CUE + AD, "own2")]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn breaks_scheduled_on_both_replicas_at_once_are_all_kept() {
    let (fleet, replicas, _redis) = Fleet::of_two().await;
    let schedule = async |n: u64| fleet.schedule(&replicas[n as usize % 2], LATER + 2 * BREAK * n).await;
    let ids: Vec<_> =
        join_all((0..12).map(schedule)).await.into_iter().map(|reply| reply.expect(201).id()).collect();
    let cancelled = format!("/channels/tv/breaks/{}", ids[0]);
    replicas[1].api(Method::DELETE, &cancelled, json!(null)).await.expect_success();

    assert_eq!(fleet.replica().await.breaks().await, ids[1..]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn writes_are_refused_while_redis_is_away_and_earlier_ones_stand() {
    let (fleet, replicas, mut redis) = Fleet::of_two().await;
    let mut viewers = [Viewer::new("ann")];
    fleet.watch(&mut viewers, &replicas).await;
    let id = fleet.schedule(&replicas[0], CUE).await.expect(201).id();
    fleet.push(&replicas[1], &id, "kept", json!({})).await.expect_success();
    redis.run("SAVE");
    redis.process.kill();

    let cancel = replicas[0].api(Method::DELETE, &format!("/channels/tv/breaks/{id}"), json!(null)).await;
    let push = fleet.push(&replicas[1], &id, "refused", json!({})).await;
    for reply in [cancel, push, fleet.schedule(&replicas[0], LATER).await] {
        reply.expect_shed("Redis");
    }

    redis.restart().await;
    for replica in &replicas {
        replica.until_metric("store_up", 1).await;
    }
    fleet.prepare(["kept1", "kept2"], &replicas).await;
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
    assert_eq!(viewers[0].mpd().clips()[1], (CUE, "kept1"));
    assert_eq!(replicas[0].breaks().await.len(), 1);
}
