//! Timeouts, health and generations, to the millisecond, against the simulated Redis.

use futures_util::FutureExt;
use tokio::time::sleep;

use super::*;
use crate::platform::store::simulated::Redis;

const SECOND: Duration = Duration::from_secs(1);
const MILLI: Duration = Duration::from_millis(1);

#[tokio::test(start_paused = true)]
async fn calls_mean_what_they_mean_to_a_real_redis() {
    let redis = Redis::new();
    let (store, _) = redis.connect().await;
    exercise(&store, "key").await;
    exercise_queues(&store, "key").await;
    redis.set("key", "c", b"damaged");
    assert_eq!(store.get("key", "c").await.unwrap().unwrap(), b"damaged");

    store.put("key", &[], SECOND).await.unwrap();
    sleep(HOUR - SECOND).await;
    assert_eq!(redis.fields("key")["d"], b"won");
    sleep(2 * SECOND).await;
    assert!(store.get_all("key").await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_outage_that_loses_nothing_keeps_the_generation() {
    let redis = Redis::new();
    let (store, link) = redis.connect().await;
    let (other, _) = redis.connect().await;
    let goes_down_and_returns = async |mend: &dyn Fn()| {
        assert!(write(&store, "key").await.is_err() && !store.is_up_at(Slot::of("key")));
        assert!(matches!(write(&store, "key").now_or_never(), Some(Err(StoreError::Away { .. }))));
        sleep(5 * SECOND).await;
        mend();
        sleep(3 * SECOND).await;
        write(&store, "key").await.unwrap();
        assert_eq!([generation(&store), generation(&other)], [1, 1]);
    };
    redis.stall(4 * SECOND);
    goes_down_and_returns(&|| {}).await;
    redis.stop();
    goes_down_and_returns(&|| redis.start()).await;
    redis.lose_replies(1.0);
    goes_down_and_returns(&|| redis.lose_replies(0.0)).await;
    link.cut();
    write(&other, "key").await.unwrap();
    goes_down_and_returns(&|| link.mend()).await;
}

#[tokio::test(start_paused = true)]
async fn each_loss_raises_each_replicas_generation_once() {
    let redis = Redis::new();
    let (store, link) = redis.connect().await;
    let (other, _) = redis.connect().await;
    redis.flush();
    sleep(5500 * MILLI).await;
    assert_eq!([generation(&store), generation(&other)], [2, 2]);

    // The snapshot has each marker's last count, and lacks only this write.
    redis.save();
    write(&store, "key").await.unwrap();
    redis.restart_from_save();
    sleep(5 * SECOND).await;
    assert_eq!([generation(&store), generation(&other)], [3, 3]);

    link.cut();
    redis.flush();
    sleep(60 * SECOND).await;
    link.mend();
    sleep(5 * SECOND).await;
    assert_eq!([generation(&store), generation(&other)], [4, 4]);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_timed_out_in_a_stall_is_applied_after_it() {
    let redis = Redis::new();
    let (store, _) = redis.connect().await;
    let started = Instant::now();
    redis.stall(900 * MILLI);
    assert!(write(&store, "key").await.is_err() && redis.fields("key").is_empty());
    assert_eq!(started.elapsed(), 500 * MILLI);
    assert!(!store.recovered(Slot::of("key"), started + 600 * MILLI).await);
    assert!(store.recovered(Slot::of("key"), started + HOUR).await);
    assert_eq!(started.elapsed(), 900 * MILLI);
    assert_eq!(redis.fields("key")["field"], b"value");
}

#[tokio::test(start_paused = true)]
async fn only_the_first_two_seconds_of_an_outage_are_waited_for() {
    let redis = Redis::new();
    let (store, _) = redis.connect().await;
    let started = Instant::now();
    redis.stop();
    write(&store, "key").await.unwrap_err();
    assert!(!store.recovered(Slot::of("key"), started + HOUR).await);
    assert_eq!(started.elapsed(), 2 * SECOND);
    assert_eq!(store.recovered(Slot::of("key"), started + HOUR).now_or_never(), Some(false));
}

#[tokio::test(start_paused = true)]
async fn the_wait_for_a_turn_counts_in_the_timeout_and_is_no_outage() {
    let redis = Redis::new();
    let (store, _) = redis.connect().await;
    redis.set_latency(200 * MILLI..200 * MILLI);
    let started = Instant::now();
    let calls: Vec<_> = (0..2000).map(|_| store.clone()).map(spawn_write).collect();
    let outcomes = join_all(calls).await;
    assert_eq!(started.elapsed(), 500 * MILLI);
    // Two rounds of 256 are answered in time, a third is sent, and the rest never are.
    assert_eq!(outcomes.into_iter().flatten().flatten().count(), 512);
    for _ in 0..1000 {
        assert!(store.is_up());
        sleep(MILLI).await;
    }
    assert_eq!(redis.calls("key"), 768);
}

fn spawn_write(store: Store) -> tokio::task::JoinHandle<Result<(), StoreError>> {
    tokio::spawn(async move { write(&store, "key").await })
}

#[tokio::test(start_paused = true)]
async fn the_probe_runs_once_a_second_and_ends_with_its_store() {
    let redis = Redis::new();
    let (store, _) = redis.connect().await;
    sleep(10_500 * MILLI).await;
    drop(store);
    sleep(HOUR).await;
    assert_eq!(redis.calls("marker"), 11);
}

#[test]
fn a_seed_replays_exactly() {
    let run = |seed| {
        fastrand::seed(seed);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(async {
            let redis = Redis::new();
            redis.set_latency(MILLI..300 * MILLI);
            redis.lose_replies(0.1);
            let started = Instant::now();
            let replica = async |number: u8| {
                let (store, _) = redis.connect().await;
                let mut history = Vec::new();
                for round in 0..50 {
                    let first = store.put_if_absent("key", &round.to_string(), &[number], HOUR).await;
                    history.push((started.elapsed(), first.ok()));
                    store.recovered(Slot::of("key"), started + HOUR).await;
                }
                history
            };
            join_all((0..3).map(replica)).await
        })
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}
