//! What each release has left in Redis, which every later one must send.

use tokio::time::sleep;

use super::rig::{BREAK, SECOND, World};
use crate::platform::store::{BookKey, BookWrite};

fn sample(path: &str) -> Vec<u8> {
    std::fs::read(format!("tests/samples/{path}")).unwrap()
}

#[tokio::test(start_paused = true)]
async fn an_entry_of_the_first_format_is_sent_and_a_damaged_one_is_counted() {
    for (mark, expected) in
        [("5f3a9c0e71d2b648", &["sample@33"][..]), ("", &["sample@28"]), ("another's", &[])]
    {
        let world = World::new();
        let (store, _) = world.redis.connect().await;
        store.append("outbox:3", vec![sample("outbox-v1/entry.json"), b"{".to_vec()]).await.unwrap();
        world.redis.set("session:tv:ann", &format!("{BREAK}:fired:1:2"), mark.as_bytes());
        // 00:00:25, and the beacon is 8 s into its break.
        world.redis.set("session:tv:ann", &format!("{BREAK}:began"), b"1767225625000");
        let replicas = [world.replica().await, world.replica().await];
        sleep(60 * SECOND).await;
        assert_eq!(world.counted(), expected);
        let has_counted = |at: &super::rig::Replica| {
            at.metrics.encode().contains("store_unreadable_total{kind=\"beacon\"} 1")
        };
        assert!(replicas.iter().any(has_counted));
        assert!(world.redis.queued().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_book_of_the_second_format_is_sent_and_a_damaged_entry_is_counted() {
    let world = World::new();
    let (store, _) = world.redis.connect().await;
    world.decide(1, &[0, 4, 8, 12]);
    for (moment, mark) in [(0, "book.7"), (1, "book.7"), (2, "another's")] {
        world.redis.set("session:1", &format!("{BREAK}:fired:1:{moment}"), mark.as_bytes());
    }
    world.redis.set("session:1", &format!("{BREAK}:began"), b"1767225625000");
    let write = BookWrite {
        may_open: true,
        lease: Some("left".into()),
        heads: vec![
            (7, sample("outbox-v2/break.json")),
            (8, sample("outbox-v2/beacons.json")),
            (9, b"{".into()),
        ],
        // The first beacon has gone.
        notes: vec![(7, vec![1])],
        ttl: 100 * SECOND,
        ..BookWrite::default()
    };
    store.write_book(&BookKey { shelf: "outbox:{5}".into(), name: "book".into() }, write).await.unwrap();
    let replica = world.replica().await;
    sleep(60 * SECOND).await;
    assert_eq!(world.counted(), ["sample@28", "1.4@29"]);
    assert!(replica.metrics.encode().contains("store_unreadable_total{kind=\"beacon\"} 1"));
    assert!(world.redis.queued().is_empty() && world.redis.fields("outbox:{5}").is_empty());
}
