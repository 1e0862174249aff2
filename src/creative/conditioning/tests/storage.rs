use jiff::{SignedDuration, Timestamp};

use super::*;
use crate::platform::clock;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/data-v1");

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy(&entry.path(), &to.join(entry.file_name()));
        } else {
            std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

fn in_hours(hours: i64) -> Timestamp {
    clock::now() + SignedDuration::from_hours(hours)
}

#[tokio::test]
async fn a_version_1_folder_is_served_with_no_ffmpeg() {
    let folder = tempfile::tempdir().unwrap();
    copy(Path::new(SAMPLE), folder.path());
    let conditioner = without_ffmpeg(store(folder.path()));
    let id = UniversalAdId { registry: "ad-id.org".into(), value: "TEST0001000H".into() };
    let url = "http://media.test/elsewhere.mp4".parse().unwrap();
    let ad = Ad { source: Some(url), universal_ad_id: Some(id), system: Some("any".into()), ..Ad::default() };
    let State::Ready { key, mpd } = conditioner.request(offered(&ad), &ladder()).await else {
        panic!("the sample's key is no longer found");
    };
    assert_eq!(get(&conditioner, &format!("{key}/index.mpd")).await.body(), &mpd);
    for (name, content_type, first_box) in
        [("v0-0.mp4", "video/mp4", b"ftyp"), ("a0-1.m4s", "audio/mp4", b"styp")]
    {
        let response = get(&conditioner, &format!("{key}/{name}")).await;
        assert_eq!(&response.body()[4..8], first_box);
        assert_eq!(response.headers()["content-type"], content_type);
        assert_eq!(response.headers()["cache-control"], "public, max-age=31536000, immutable");
    }
    let listed = tokio::spawn(async move {
        let rows = conditioner.list().await.unwrap();
        let State::Failed(skip) = conditioner.filler(&ladder()).await else { panic!("there is no ffmpeg") };
        assert!(skip.detail.contains("ffmpeg is not on the PATH"));
        serde_json::to_value(rows).unwrap()
    });
    let listed = listed.await.unwrap();
    assert_eq!((&listed[0]["state"], &listed[0]["key"]), (&"ready".into(), &key.into()));
}

#[tokio::test]
async fn a_newer_format_is_refused_in_words() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("format.json"), r#"{"version": 2, "more": true}"#).unwrap();
    let error = store(folder.path()).sweep(0, clock::now()).await.unwrap_err();
    assert!(
        error.to_string().starts_with("the data store has format version 2, and this release reads up to 1")
    );
}

#[tokio::test]
async fn a_claim_is_held_until_it_is_released_or_expires() {
    let folder = tempfile::tempdir().unwrap();
    let (one, other, key) = (store(folder.path()), store(folder.path()), Key::new(&[], &ladder()));
    let start = clock::now();
    assert!(one.claim(key, start).await.unwrap());
    assert!(!other.claim(key, start).await.unwrap());
    assert!(other.claim(key, in_hours(1)).await.unwrap());
    other.release(key).await.unwrap();
    assert!(one.claim(key, start).await.unwrap());
}

#[tokio::test]
async fn what_a_killed_job_left_is_never_served_and_goes_in_time() {
    let folder = tempfile::tempdir().unwrap();
    let conditioner = without_ffmpeg(store(folder.path()));
    let store = &conditioner.0.catalogue.store;
    let (killed, whole) = (Key::new(&["killed"], &ladder()), Key::new(&["whole"], &ladder()));
    let name = publish(store, killed, &[0; 1000]).await;
    store.delete(&store::path(killed, store::READY)).await.unwrap();
    let encode = folder.path().join("creatives").join(name.replace('-', "/"));
    std::fs::write(encode.join("v0-2.m4s#1"), "half").unwrap();
    let scratch = store.scratch().unwrap().keep();
    let winner = publish(store, whole, &[0; 1000]).await;
    publish(store, whole, &[0; 1000]).await;
    assert_eq!(get(&conditioner, &format!("{name}/v0-1.m4s")).await.status(), 404);

    assert_eq!(store.sweep(u64::MAX, clock::now()).await.unwrap() / 1000, 3);
    assert!(scratch.exists());
    assert_eq!(store.sweep(u64::MAX, in_hours(1)).await.unwrap() / 1000, 1);
    assert!(!scratch.exists() && !encode.exists());
    assert_eq!(get(&conditioner, &format!("{winner}/v0-1.m4s")).await.status(), 200);
}

#[tokio::test]
async fn the_least_recently_used_goes_and_never_one_in_use() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(folder.path());
    let keys = ["a", "b", "c"].map(|name| Key::new(&[name], &ladder()));
    for (key, hours) in keys.into_iter().zip([3, 1, 20]) {
        publish(&store, key, &[0; 1000]).await;
        store.mark_used(key).await.unwrap();
        let used = std::fs::File::open(folder.path().join(format!("creatives/{key}/used"))).unwrap();
        used.set_modified(std::time::UNIX_EPOCH + in_hours(hours).as_duration().unsigned_abs()).unwrap();
    }
    for (max_bytes, expected) in [(4000, [true; 3]), (2500, [true, false, true]), (0, [false, false, true])] {
        let left = store.sweep(max_bytes, in_hours(24)).await.unwrap();
        assert_eq!(left as usize / 1000, expected.iter().filter(|&&kept| kept).count());
        for (key, kept) in keys.into_iter().zip(expected) {
            assert_eq!(store.published(key).await.unwrap().is_some(), kept, "{max_bytes}");
        }
    }
}
