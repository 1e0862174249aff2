//! Pacing, concurrency, retries and the deaths of replicas, in simulated time.

use std::collections::BTreeSet;

use tokio::time::sleep;

use super::rig::{BREAK, MILLI, SECOND, SESSION_TTL, World};
use super::*;

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test(start_paused = true)]
async fn beacons_keep_the_ads_pace_across_replicas_and_go_once() {
    let world = World::new();
    let (one, two) = (world.replica().await, world.replica().await);
    world.decide(1, &[0, 4, 8, 12, 16, 20]);
    tokio::join!(one.fetch(1, 0..=0), two.fetch(1, 0..=0));
    two.fetch(1, 4..=8).await;
    sleep(3 * SECOND).await;
    // A segment that is asked for again moves nothing.
    two.fetch(1, 0..=0).await;
    one.fetch(1, 8..=12).await;
    // The player stalls, and what follows is later by as much.
    sleep(27 * SECOND).await;
    one.fetch(1, 16..=16).await;
    two.fetch(1, 20..=20).await;
    sleep(70 * SECOND).await;
    assert_eq!(world.counted(), ["1.0@0", "1.4@4", "1.8@8", "1.12@12", "1.16@30", "1.20@34"]);
    assert!(world.redis.queued().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_beacon_that_is_held_up_holds_up_the_next_by_as_much() {
    let world = World::new();
    let replica = world.without_redis(Limits::DEFAULT);
    world.answer(|_, _| (503, MILLI));
    world.decide(1, &[0, 6, 8]);
    drop(replica.fetch(1, 0..=0));
    sleep(2 * SECOND).await;
    world.answer(|_, _| (204, MILLI));
    sleep(4 * SECOND).await;
    drop(replica.fetch(1, 6..=8));
    sleep(60 * SECOND).await;
    let times: Vec<u128> = world.trackers.lock().counted.iter().map(|(_, millis)| *millis).collect();
    assert!(times[0] >= 3000 && times[1] - times[0] >= 6000 && times[2] - times[1] >= 2000, "{times:?}");
}

#[tokio::test(start_paused = true)]
async fn retries_go_on_for_an_hour_and_one_bad_url_lets_the_rest_go() {
    let world = World::new();
    let (replica, _other) = (world.replica().await, world.replica().await);
    let began = Instant::now();
    world.answer(move |url, _| match url.path() {
        "/1.0" => (500, MILLI),
        "/2.0" if began.elapsed() < HOUR - 60 * SECOND => (503, MILLI),
        _ => (204, MILLI),
    });
    tokio::join!(replica.play(1, &[0, 4]), replica.play(2, &[0]));
    sleep(60 * SECOND).await;
    assert_eq!(world.paths(), ["1.4"]);
    sleep(HOUR - 60 * SECOND).await;
    assert_eq!(world.paths(), ["1.4", "2.0"]);
    assert_eq!([replica.count(Sent), replica.count(Failed)], [2, 1]);
    assert!(world.redis.queued().is_empty());
}

#[tokio::test(start_paused = true)]
async fn concurrency_rises_to_its_flag_while_dead_trackers_delay_nothing() {
    let world = World::new();
    let limits = Limits { connections: 2000, connections_per_tracker: 500, ..Limits::DEFAULT };
    let replica = world.without_redis(limits);
    world
        .answer(|url, _| if url.domain() == Some("tracker.test") { (204, 100 * MILLI) } else { (504, HOUR) });
    for session in 0..3000 {
        world.decide_with(&format!("dead{}.test", session % 3), session, &[0]);
        drop(replica.fetch(session, 0..=0));
    }
    for session in 3000..8000 {
        drop(replica.play(session, &[0]));
    }
    // Ten rounds at the limit, and three to reach it.
    sleep(1400 * MILLI).await;
    assert_eq!((replica.count(Sent), world.trackers.lock().most_in_flight), (5000, 500));
}

#[tokio::test(start_paused = true)]
async fn concurrency_backs_off_from_a_tracker_that_refuses_or_slows() {
    const CAPACITY: usize = 100;
    for refuses in [true, false] {
        let world = World::new();
        let replica = world.without_redis(Limits::DEFAULT);
        // Either way it can take 1,000 a second.
        world.answer(move |_, in_flight| match refuses {
            true if in_flight > CAPACITY => (503, 100 * MILLI),
            true => (204, 100 * MILLI),
            false => (204, MILLI * in_flight.max(CAPACITY) as u32),
        });
        for session in 0..10_000 {
            drop(replica.play(session, &[0]));
        }
        sleep(16 * SECOND).await;
        let trackers = world.trackers.lock();
        assert_eq!(replica.count(Sent), 10_000, "refuses: {refuses}");
        assert!(trackers.requests < 12_000 && trackers.most_in_flight <= 1024, "refuses: {refuses}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_tracker_that_turns_all_away_is_tried_gently_and_gets_all_when_it_is_back() {
    let world = World::new();
    let replica = world.without_redis(Limits::DEFAULT);
    world.answer(|_, _| (503, MILLI));
    for session in 0..5000 {
        drop(replica.play(session, &[0]));
    }
    sleep(10 * SECOND).await;
    assert!(world.trackers.lock().requests < 1200);
    world.answer(|_, _| (204, 100 * MILLI));
    sleep(3 * SECOND).await;
    assert_eq!(replica.count(Sent), 5000);
}

/// The kill comes at each millisecond from before the entry is written to after its first beacon is struck off.
#[tokio::test(start_paused = true)]
async fn a_kill_at_any_time_loses_nothing_that_was_stored_and_repeats_only_what_was_in_flight() {
    let (mut never_stored, mut repeated) = (0, 0);
    for kill_at in 0..85 {
        let world = World::new();
        let (doomed, _survivor) = (world.replica().await, world.replica().await);
        world.redis.set_latency(6 * MILLI..6 * MILLI);
        world.answer(|_, _| (204, 20 * MILLI));
        let redirect = tokio::spawn(doomed.play(1, &[0, 4, 8]));
        sleep(kill_at * MILLI).await;
        let (was_redirected, had_gone) = (redirect.is_finished(), !world.paths().is_empty());
        doomed.kill();
        let was_stored = world.redis.fields("session:1").keys().any(|field| field.contains("fired"));
        assert!(was_stored || !was_redirected, "at {kill_at} ms");

        sleep(40 * SECOND).await;
        let paths = world.paths();
        match paths.len() {
            0 if !was_stored => never_stored += 1,
            3 => assert_eq!(paths, ["1.0", "1.4", "1.8"]),
            _ => {
                assert!(
                    had_gone && kill_at < 70 && paths == ["1.0", "1.0", "1.4", "1.8"],
                    "{kill_at} ms: {paths:?}"
                );
                repeated += 1;
            }
        }
        if let [.., (_, quartile), (_, last)] = world.trackers.lock().counted[..] {
            assert!(last - quartile >= 4000 && last < 30_000, "at {kill_at} ms");
        }
        assert!(world.redis.queued().is_empty());
    }
    assert!(never_stored > 0 && repeated > 0, "the range of times is too narrow");
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_lost_its_claim_is_not_sent_by_the_replica_that_takes_it_over() {
    let world = World::new();
    let (doomed, survivor) = (world.replica().await, world.replica().await);
    world.decide(1, &[0, 4]);
    survivor.fetch(1, 0..=0).await;
    // An earlier release fires the other moment.
    world.redis.set("session:1", &format!("{BREAK}:fired:1:1"), b"mark");
    doomed.fetch(1, 0..=4).await;
    doomed.kill();
    sleep(70 * SECOND).await;
    assert_eq!(world.paths(), ["1.0"]);
    assert!(world.redis.queued().is_empty());
}

#[tokio::test(start_paused = true)]
async fn stalls_outages_and_losses_of_redis_neither_lose_nor_repeat() {
    for fault in ["short stall", "long stall", "outage", "flush", "lost replies"] {
        let world = World::new();
        let replicas = [world.replica().await, world.replica().await];
        world.redis.set_latency(MILLI..5 * MILLI);
        for session in 0..600 {
            match (session, fault) {
                (100, "short stall") => world.redis.stall(800 * MILLI),
                (100, "long stall") => world.redis.stall(20 * SECOND),
                (100, "outage") => world.redis.stop(),
                (100, "flush") => world.redis.flush(),
                (100, "lost replies") => world.redis.lose_replies(0.05),
                (400, _) => {
                    world.redis.start();
                    world.redis.lose_replies(0.0);
                }
                _ => {}
            }
            drop(replicas[session % 2].play(session, &[0, 10, 40]));
            sleep(100 * MILLI).await;
        }
        sleep(120 * SECOND).await;
        let paths = world.paths();
        assert_eq!((paths.len(), BTreeSet::from_iter(&paths).len()), (1800, 1800), "{fault}");
        assert!(world.redis.queued().is_empty(), "{fault}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_comes_back_leaves_alone_what_was_taken_over() {
    let world = World::new();
    let (absent, other) = (world.replica().await, world.replica().await);
    absent.play(1, &[0, 40]).await;
    sleep(SECOND).await;
    absent.cut_from_redis();
    sleep(30 * SECOND).await;
    absent.link.as_ref().unwrap().mend();
    sleep(60 * SECOND).await;
    assert_eq!(world.counted(), ["1.0@0", "1.40@40"]);
    assert_eq!((other.count(Sent), other.metrics.beacons_taken_over.get()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_redis_that_refuses_books_leaves_the_queue_in_memory_and_still_settles_claims() {
    let world = World::new();
    world.redis.refuse_books(true);
    let (one, two) = (world.replica().await, world.replica().await);
    world.decide(1, &[0, 4]);
    one.fetch(1, 0..=0).await;
    two.fetch(1, 0..=4).await;
    sleep(60 * SECOND).await;
    assert_eq!(world.counted(), ["1.0@0", "1.4@4"]);
    assert_eq!([one.metrics.beacons_unstored.get(), two.metrics.beacons_unstored.get()], [1, 1]);

    world.redis.refuse_books(false);
    sleep(15 * SECOND).await;
    one.play(2, &[0]).await;
    assert_eq!(world.redis.queued().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_keeps_the_pace_if_another_replica_can_finish_and_otherwise_sends_at_once() {
    for (has_redis, expected) in
        [(true, ["1.0@0", "1.8@8", "1.30@30"]), (false, ["1.0@0", "1.8@0", "1.30@0"])]
    {
        let world = World::new();
        let _other = world.replica().await;
        let stopping = if has_redis { world.replica().await } else { world.without_redis(Limits::DEFAULT) };
        drop(stopping.play(1, &[0, 8, 30]));
        stopping.beacons.drain(Instant::now() + 15 * SECOND).await;
        drop(stopping);
        sleep(60 * SECOND).await;
        assert_eq!(world.counted(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_outbox_that_is_dropped_stops_where_it_stands() {
    let world = World::new();
    let dropped = world.replica().await;
    dropped.play(1, &[0, 4]).await;
    sleep(SECOND).await;
    drop(dropped);
    sleep(60 * SECOND).await;
    assert_eq!(world.paths(), ["1.0"]);
    let _successor = world.replica().await;
    sleep(15 * SECOND).await;
    assert_eq!(world.paths(), ["1.0", "1.4"]);
}

#[tokio::test(start_paused = true)]
async fn sessions_share_their_writes_to_the_book() {
    let world = World::new();
    let replica = world.replica().await;
    for session in 0..1000 {
        drop(replica.play(session, &[0]));
    }
    sleep(500 * MILLI).await;
    assert_eq!(replica.count(Sent), 1000);
    // Eight are the first look at the shelves.
    assert!(world.redis.calls("outbox") <= 8 + 6, "{}", world.redis.calls("outbox"));
}

#[tokio::test(start_paused = true)]
async fn a_dead_trackers_beacons_cost_only_the_lease_and_outlive_their_sessions_and_their_replica() {
    let world = World::new();
    let doomed = world.replica().await;
    world.answer(|_, _| (503, MILLI));
    for session in 0..250 {
        drop(doomed.play(session, &[0, 1]));
    }
    sleep(10 * SECOND).await;
    let calls = || world.redis.calls("outbox") + world.redis.calls("session");
    let before = calls();
    sleep(60 * SECOND).await;
    // A renewal every 4 s, a look at 8 shelves every 2 s, and at 16 streams every 10 s.
    assert!(calls() - before <= 15 + 8 * 30 + 16 * 6, "{}", calls() - before);

    sleep(SESSION_TTL).await;
    assert!(world.redis.fields("session:0").is_empty());
    doomed.kill();
    world.answer(|_, _| (204, MILLI));
    let _successor = world.replica().await;
    sleep(20 * SECOND).await;
    assert_eq!((world.paths().len(), BTreeSet::from_iter(world.paths()).len()), (500, 500));
}

#[tokio::test(start_paused = true)]
async fn a_beacon_that_is_taken_over_goes_before_a_later_one_that_waits() {
    let world = World::new();
    let (doomed, survivor) = (world.replica().await, world.replica().await);
    world.decide(1, &[0, 25, 40]);
    doomed.fetch(1, 0..=25).await;
    survivor.fetch(1, 40..=40).await;
    sleep(SECOND).await;
    doomed.kill();
    sleep(60 * SECOND).await;
    assert_eq!(world.counted(), ["1.0@0", "1.25@25", "1.40@40"]);
}

#[tokio::test(start_paused = true)]
async fn what_was_taken_over_survives_a_second_death() {
    let world = World::new();
    let (first, second) = (world.replica().await, world.replica().await);
    first.play(1, &[0, 25, 58]).await;
    sleep(SECOND).await;
    first.kill();
    sleep(30 * SECOND).await;
    second.kill();
    let _third = world.replica().await;
    sleep(40 * SECOND).await;
    assert_eq!(world.counted(), ["1.0@0", "1.25@25", "1.58@58"]);
    assert!(world.redis.queued().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_book_that_does_not_fit_is_taken_in_as_room_comes_free() {
    let world = World::new();
    let doomed = world.replica().await;
    world.answer(|_, _| (503, MILLI));
    for session in 0..300 {
        drop(doomed.play(session, &[0]));
    }
    sleep(SECOND).await;
    doomed.kill();
    world.answer(|_, _| (204, 100 * MILLI));
    let small = world.replica_with(Limits { queue_bytes: 100 << 10, ..Limits::DEFAULT }).await;
    sleep(60 * SECOND).await;
    assert_eq!((world.paths().len(), small.count(Sent), small.count(Dropped)), (300, 300, 0));
}

#[tokio::test(start_paused = true)]
async fn beacons_that_redis_missed_or_lost_are_stored_once_it_is_back() {
    for fault in ["outage", "flush"] {
        let world = World::new();
        let (doomed, _survivor) = (world.replica().await, world.replica().await);
        world.decide(1, &[0, 50, 55]);
        doomed.fetch(1, 0..=0).await;
        sleep(100 * MILLI).await;
        if fault == "outage" {
            world.redis.stop()
        } else {
            world.redis.flush()
        }
        doomed.fetch(1, 50..=55).await;
        sleep(5 * SECOND).await;
        world.redis.start();
        sleep(5 * SECOND).await;
        doomed.kill();
        assert_eq!(world.redis.immortal_keys(), [""; 0], "{fault}");
        sleep(60 * SECOND).await;
        assert_eq!(world.counted(), ["1.0@0", "1.50@50", "1.55@55"], "{fault}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_acl_without_bare_claims_costs_no_beacon_its_claim() {
    let world = World::new();
    world.redis.refuse_bare_claims();
    let (one, two) = (world.replica().await, world.replica().await);
    world.decide(1, &[0, 4, 8]);
    for replica in [&one, &two] {
        for second in [0, 4, 8] {
            replica.fetch(1, second..=second).await;
        }
    }
    sleep(10 * SECOND).await;
    assert_eq!(world.counted(), ["1.0@0", "1.4@4", "1.8@8"]);
}

#[tokio::test(start_paused = true)]
async fn nothing_goes_for_an_ad_with_no_impression_until_all_before_it_is_fetched() {
    for has_redis in [true, false] {
        let world = World::new();
        let replica = if has_redis { world.replica().await } else { world.without_redis(Limits::DEFAULT) };
        world.decide(1, &[0, 4, 8]);
        replica.fetch(1, 8..=8).await;
        sleep(20 * SECOND).await;
        assert_eq!(world.paths(), [""; 0]);
        replica.fetch(1, 0..=0).await;
        sleep(20 * SECOND).await;
        assert_eq!(world.paths(), ["1.0"]);
        // The player still has the last segment, and does not ask for it again.
        replica.fetch(1, 4..=4).await;
        sleep(20 * SECOND).await;
        assert_eq!(world.counted(), ["1.0@20", "1.4@40", "1.8@44"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_quartile_goes_if_another_replica_has_the_impression_a_moment_later_or_during_an_outage() {
    for has_outage in [false, true] {
        let world = World::new();
        let (one, two) = (world.replica().await, world.replica().await);
        world.decide(1, &[0, 4, 8]);
        if has_outage {
            world.redis.stop();
        }
        two.fetch(1, 4..=4).await;
        one.fetch(1, 0..=0).await;
        two.fetch(1, 8..=8).await;
        sleep(100 * SECOND).await;
        world.redis.start();
        sleep(20 * SECOND).await;
        assert_eq!(world.paths(), ["1.0", "1.4", "1.8"], "outage: {has_outage}");
    }
}
