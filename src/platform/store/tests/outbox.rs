//! The calls that the outbox makes.

use super::*;

/// Uses claims and queues, which need the rights that the manual lists.
pub(super) async fn exercise_queues(store: &Store, name: &str) {
    exercise_claims(store, name).await;
    let queues = [format!("{name}:a"), format!("{name}:b")];
    let [queue, other] = [queues[0].as_str(), queues[1].as_str()];
    let start = EntryId::default();
    let take = async |consumer, idle, cursor, count| {
        store.take_over(vec![(queue, cursor)], consumer, idle, count).await.remove(0).unwrap()
    };
    assert_eq!(take("bob", Duration::ZERO, start, 9).await, TakenOver::default());

    let values: Vec<Vec<u8>> = (0..25).map(|number| vec![number, 0xff]).collect();
    let ids = store.append(queue, "ann", values.clone(), HOUR).await.unwrap();
    assert!(ids.len() == 25 && ids.is_sorted());
    let alone = store.append(other, "ann", vec![b"x".to_vec()], HOUR).await.unwrap();
    assert_eq!(store.renew(queue, "ann", ids.clone(), HOUR).await.unwrap(), []);
    assert_eq!(store.renew(&format!("{name}:absent"), "ann", alone.clone(), HOUR).await.unwrap(), alone);

    // XAUTOCLAIM looks at ten entries for each that it may take.
    assert_eq!(take("bob", HOUR, start, 2).await, TakenOver { cursor: ids[20], entries: Vec::new() });
    assert_eq!(take("bob", HOUR, ids[20], 2).await, TakenOver::default());
    let first_two = ids.iter().copied().zip(values).take(2).collect();
    assert_eq!(take("bob", Duration::ZERO, start, 2).await, TakenOver { cursor: ids[2], entries: first_two });
    assert_eq!(store.renew(queue, "ann", ids.clone(), HOUR).await.unwrap(), ids[..2]);
    assert_eq!(store.renew(queue, "bob", ids[..3].to_vec(), HOUR).await.unwrap(), [ids[2]]);

    for _ in 0..2 {
        let removed = store.remove_entries(vec![(queue, ids[1..].to_vec()), (other, alone.clone())]).await;
        assert!(removed.len() == 2 && removed.iter().all(Result::is_ok));
    }
    assert_eq!(store.renew(other, "ann", alone.clone(), HOUR).await.unwrap(), alone);
    assert_eq!(take("cat", Duration::ZERO, start, 9).await.entries, [(ids[0], vec![0, 0xff])]);
}

async fn exercise_claims(store: &Store, name: &str) {
    let keys: Vec<String> = (0..40).map(|number| format!("{name}:{number}")).collect();
    let claim = async |fields: &[&str], mark: &str, number: i64| {
        let fields: Vec<String> = fields.iter().map(|&field| field.into()).collect();
        let own = |(offset, key): (i64, &String)| {
            let (fields, greatest_field) = (fields.clone(), "began".into());
            (
                key.clone(),
                Claim { fields, mark: mark.into(), greatest_field, number: number + offset, ttl: HOUR },
            )
        };
        let all = store.claim_all((0..).zip(&keys).map(own).collect()).await;
        let all: Vec<Claimed> = all.into_iter().map(Result::unwrap).collect();
        assert!((0..).zip(&all).all(|(offset, claimed)| claimed.greatest == all[0].greatest + offset));
        (all[0].greatest, all[39].marks.iter().map(|mark| String::from_utf8_lossy(mark)).collect::<String>())
    };
    let now = 1_790_000_000_123;
    assert_eq!(claim(&["a"], "1", now).await, (now, "1".into()));
    assert_eq!(claim(&["a", "b"], "2", now - 5).await, (now, "12".into()));
    assert_eq!(claim(&["b", "a"], "3", now + 9).await, (now, "21".into()), "it wrote nothing");
    assert_eq!(claim(&["c"], "4", now + 7).await, (now + 7, "4".into()));
    // As a release without `claim_all` makes the same claim.
    assert_eq!(store.put_if_absent(&keys[0], "a", b"5", HOUR).await.unwrap().unwrap(), b"1");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn queues_work_with_the_documented_rights_and_leave_nothing_behind() {
    let redis = Redis::start(&documented_user()).await;
    exercise_queues(&open(&format!("redis://proxy:secret@127.0.0.1:{}", redis.port)).await, "key").await;
    assert_eq!(redis.ask::<usize>("XLEN dashsplice:key:a").unwrap(), 1);
    assert!(redis.ask::<i64>("TTL dashsplice:key:a").unwrap() > 0);
    let consumers: Vec<redis::Value> = redis.ask("XINFO CONSUMERS dashsplice:key:a replicas").unwrap();
    assert_eq!(consumers.len(), 1, "only the one that holds an entry");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_user_without_the_stream_commands_is_refused_and_the_store_stays_up() {
    let redis = Redis::start(MINIMAL_USER).await;
    let store = open(&format!("redis://proxy:secret@127.0.0.1:{}", redis.port)).await;
    let appended = store.append("key", "ann", vec![Vec::new()], HOUR).await;
    assert!(matches!(appended, Err(StoreError::Refused { .. })) && store.is_up(), "{appended:?}");
    exercise_claims(&store, "key").await;
}
