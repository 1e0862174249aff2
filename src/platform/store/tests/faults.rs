//! The store while Redis is stopped, paused, emptied, full, failed over or flooded.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::rig::{Redis, Watched, until};
use super::*;

/// Waits until the store has told its callers to write back, and takes writes again.
pub async fn until_renewed(store: &Store, generation: u32) {
    until("the generation rises", async || store.generation(Slot::of("key")) > generation).await;
    until("a write is taken", async || write(store, "after").await.is_ok()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_may_start_later_and_restart() {
    let mut redis = Redis::start("").await;
    redis.process.kill();
    let store = Store::open(&redis.url(), |_| {}).await.unwrap();
    for _ in 0..2 {
        until("the probe notices", async || !store.is_up()).await;
        let generation = store.generation(Slot::of("key"));
        let error = write(&store, "key").await.unwrap_err().to_string();
        assert!(error.contains(&format!("127.0.0.1:{} is away", redis.port)), "{error}");
        redis.restart().await;
        until_renewed(&store, generation).await;
        redis.process.kill();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn only_the_first_call_waits_for_a_paused_redis() {
    let redis = Redis::start("").await;
    let store = Store::open(&redis.url(), |_| {}).await.unwrap();
    until("a write is taken", async || write(&store, "key").await.is_ok()).await;
    let generation = store.generation(Slot::of("key"));
    redis.process.signal("STOP");
    until("a call fails", async || write(&store, "key").await.is_err()).await;
    let at_once = futures_util::FutureExt::now_or_never(write(&store, "key"));
    assert!(matches!(at_once, Some(Err(StoreError::Away { .. }))));
    redis.process.signal("CONT");
    until_renewed(&store, generation).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_replica_notices_an_emptied_redis() {
    let redis = Redis::start("").await;
    let stores = [open(&redis.url()).await, open(&redis.url()).await];
    let generations = stores.each_ref().map(|store| store.generation(Slot::of("key")));
    redis.run("FLUSHALL");
    for (store, generation) in stores.iter().zip(generations) {
        until_renewed(store, generation).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_full_redis_refuses_writes_and_stays_readable() {
    let redis = Redis::start("").await;
    let store = open(&redis.url()).await;
    write(&store, "key").await.unwrap();
    redis.run("CONFIG SET maxmemory 1");
    assert!(matches!(write(&store, "other").await, Err(StoreError::Refused { .. })));
    assert!(store.get("key", "field").await.unwrap().is_some());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinel_failover_is_followed_though_the_old_master_lives() {
    let Watched { master, replica, mut sentinel } = Watched::start().await;
    let absent = rig::free_port();
    let store = open(&format!("redis+sentinel://127.0.0.1:{absent},127.0.0.1:{}/main", sentinel.port)).await;
    exercise(&store, "key").await;
    let generation = store.generation(Slot::of("key"));
    // The Sentinel cannot demote it, so nothing but asking shows that it has been replaced.
    master.run("ACL SETUSER default -slaveof -replicaof -client");
    until("the failover starts", async || sentinel.ask::<()>("SENTINEL FAILOVER main").is_ok()).await;
    until_renewed(&store, generation).await;

    sentinel.process.kill();
    let generation = store.generation(Slot::of("key"));
    replica.run("CLIENT KILL TYPE normal");
    until_renewed(&store, generation).await;
    write(&store, "moved").await.unwrap();
    let holds = |redis: &Redis| redis.ask::<bool>("EXISTS dashsplice:moved").unwrap();
    assert!(holds(&replica) && !holds(&master));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn a_burst_is_not_taken_for_an_outage() {
    const CALLS: usize = 100_000;
    static REPORTED: AtomicUsize = AtomicUsize::new(0);
    let redis = Redis::start("").await;
    let report = |outcome: Result<_, &_>| _ = REPORTED.fetch_add(outcome.is_ok().into(), Ordering::Relaxed);
    // Far less than the whole burst takes, and more than a loaded machine stalls for.
    let store = Store::open(&format!("{}?timeout_ms=3000", redis.url()), report).await.unwrap();
    let mut calls = tokio::task::JoinSet::new();
    for number in 0..CALLS {
        let store = store.clone();
        calls.spawn(async move { write(&store, &number.to_string()).await });
    }
    calls.join_all().await.into_iter().for_each(Result::unwrap);
    assert_eq!((REPORTED.load(Ordering::Relaxed), store.generation(Slot::of("key"))), (CALLS, 1));
}
