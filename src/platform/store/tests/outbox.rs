//! The calls that the outbox makes.

use super::super::queue::ENTRIES_PER_STEP;
use super::*;

/// Uses claims, books and an earlier release's queues.
pub(super) async fn exercise_queues(store: &Store, name: &str) {
    exercise_claims(store, name).await;
    exercise_bare_claims(store, name).await;
    exercise_books(store, name).await;
    exercise_streams(store, store, name).await;
}

async fn exercise_claims(store: &Store, name: &str) {
    let keys: Vec<String> = (0..40).map(|number| format!("{name}:{number}")).collect();
    let claim = async |field: &str, mark: &str, needs: Option<&str>, number: i64| {
        let terms = Terms { needs: needs.map(Into::into), greatest_field: "began".into(), number, ttl: HOUR };
        let claim = Claim { field: field.into(), mark: mark.into(), terms: Some(terms) };
        let all = store.claim_all(keys.iter().map(|key| (key.clone(), claim.clone())).collect()).await;
        let mut all: Vec<Claimed> = all.into_iter().map(Result::unwrap).collect();
        all.dedup();
        assert_eq!(all.len(), 1);
        all[0]
    };
    let (now, won) = (1_790_000_000_123, |greatest| Claimed::Won { greatest: Some(greatest) });
    assert_eq!(claim("b", "1", Some("a"), now + 99).await, Claimed::Unmet);
    assert_eq!(claim("a", "1", None, now).await, won(now));
    assert_eq!(claim("a", "1", None, now + 9).await, won(now), "a repeat changes nothing");
    assert_eq!(claim("a", "2", None, now + 9).await, Claimed::Lost);
    assert_eq!(claim("b", "2", Some("a"), now - 5).await, won(now));
    assert_eq!(claim("c", "2", None, now + 7).await, won(now + 7));
    for key in &keys {
        store.put(key, &[("d", b"")], HOUR).await.unwrap();
    }
    assert_eq!(claim("d", "2", None, now).await, Claimed::Unmarked);
    // As earlier releases read them.
    assert_eq!(store.put_if_absent(&keys[0], "a", b"5", HOUR).await.unwrap().unwrap(), b"1");
    let all = store.get_all_of(keys).await;
    assert!(all.len() == 40 && all.into_iter().all(|fields| fields.unwrap()["began"] == b"1790000000130"));
}

async fn exercise_bare_claims(store: &Store, name: &str) {
    let claim =
        |field: &str| (format!("{name}:0"), Claim { field: field.into(), mark: "3".into(), terms: None });
    let answers = store.claim_all(vec![claim("a"), claim("e")]).await.into_iter().map(Result::unwrap);
    assert_eq!(Vec::from_iter(answers), [Claimed::Lost, Claimed::Won { greatest: None }]);
}

/// Returns how many pages the book had.
async fn exercise_books(store: &Store, name: &str) -> usize {
    let key = BookKey { shelf: format!("{{{name}}}"), name: "book".into() };
    let lease = |expected: &str, lease: &str| BookWrite {
        expected: expected.into(),
        lease: Some(lease.into()),
        ttl: HOUR,
        ..BookWrite::default()
    };
    let write = async |write| store.write_book(&key, write).await.unwrap();
    assert_eq!(write(lease("ann", "ann 1")).await, Written::NoLease);
    for first in [0, ENTRIES_PER_WRITE as u64] {
        let numbers = (first..).take(ENTRIES_PER_WRITE);
        let (heads, notes) = numbers.map(|number| ((number, vec![0xff; 100]), (number, vec![0]))).unzip();
        assert_eq!(
            write(BookWrite { may_open: true, heads, notes, ..lease("ann", "ann 1") }).await,
            Written::Done
        );
    }
    let change =
        BookWrite { heads: vec![(5000, vec![1])], removed: (0..400).collect(), ..lease("ann", "ann 2") };
    assert_eq!(write(change).await, Written::Done);
    store.write_notes(&key, vec![(400, vec![7])]).await.unwrap();

    assert_eq!(write(lease("ann 1", "bob 1")).await, Written::OtherHolder);
    assert_eq!(write(lease("ann 2", "bob 1")).await, Written::Done);
    let late = BookWrite { may_open: true, removed: vec![400], ..lease("ann", "ann 3") };
    assert_eq!(write(late).await, Written::OtherHolder);
    assert_eq!(store.get(&key.shelf, "book").await.unwrap().unwrap(), b"bob 1");

    let (mut entries, mut cursor, mut pages) = (Vec::new(), 0, 0);
    while pages == 0 || cursor != 0 {
        let page = store.read_book(&key, cursor).await.unwrap();
        entries.extend(page.entries);
        (cursor, pages) = (page.cursor, pages + 1);
    }
    entries.sort();
    entries.dedup();
    let expected = (400..1000)
        .map(|number| (number, vec![0xff; 100], vec![if number == 400 { 7 } else { 0 }]))
        .chain([(5000, vec![1], vec![])]);
    assert_eq!(entries, Vec::from_iter(expected));

    assert_eq!(write(BookWrite { lease: None, ..lease("bob", "") }).await, Written::Done);
    assert_eq!(store.read_book(&key, 0).await.unwrap(), Page::default());
    assert!(store.get_all(&key.shelf).await.unwrap().is_empty());
    pages
}

/// `earlier` has the rights that the second release needed.
async fn exercise_streams(earlier: &Store, store: &Store, name: &str) {
    let (queue, start) = (format!("{name}:queue"), EntryId::default());
    let take = async |idle, cursor| store.take_over(vec![(&queue, cursor)], idle).await.remove(0).unwrap();
    assert_eq!(take(Duration::ZERO, start).await, None);

    let values: Vec<Vec<u8>> = (0..ENTRIES_PER_STEP + 2).map(|number| vec![number as u8, 0xff]).collect();
    let ids = earlier.append(&queue, values.clone()).await.unwrap();
    let (cursor, all): (_, Vec<_>) = (ids[ENTRIES_PER_STEP], ids.iter().copied().zip(values).collect());
    assert_eq!(take(HOUR, start).await, Some(TakenOver { cursor, entries: Vec::new() }));
    assert_eq!(
        take(Duration::ZERO, cursor).await,
        Some(TakenOver { cursor: start, entries: all[ENTRIES_PER_STEP..].to_vec() })
    );
    for _ in 0..2 {
        store.remove_entries(vec![(&queue, ids[1..].to_vec())]).await.remove(0).unwrap();
    }
    assert_eq!(take(Duration::ZERO, start).await.unwrap().entries, all[..1]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_outbox_works_with_the_documented_rights() {
    let redis = Redis::start(&documented_user()).await;
    let store = open(&format!("redis://proxy:secret@127.0.0.1:{}", redis.port)).await;
    exercise_claims(&store, "key").await;
    exercise_bare_claims(&store, "key").await;
    assert!(exercise_books(&store, "key").await > 1);
    exercise_streams(&open(&redis.url()).await, &store, "key").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn books_and_claims_need_no_more_rights_than_sessions_and_every_key_expires() {
    let redis = Redis::start(MINIMAL_USER).await;
    let store = open(&format!("redis://proxy:secret@127.0.0.1:{}", redis.port)).await;
    exercise_claims(&store, "key").await;
    assert_eq!(exercise_books(&store, "key").await, 1);
    let bare = store
        .claim_all(vec![("key".into(), Claim { field: "a".into(), mark: "1".into(), terms: None })])
        .await;
    assert!(matches!(bare[..], [Err(StoreError::Refused { .. })]) && store.is_up(), "{bare:?}");

    let (lease, heads) = (Some("ann".into()), vec![(1, vec![1])]);
    let write = BookWrite { may_open: true, lease, heads, ttl: HOUR, ..BookWrite::default() };
    store.write_book(&BookKey { shelf: "{0}".into(), name: "book".into() }, write).await.unwrap();
    for key in ["{0}", "{0}:book", "key:0"] {
        assert!(redis.ask::<i64>(&format!("TTL dashsplice:{key}")).unwrap() > 0, "{key}");
    }
}
