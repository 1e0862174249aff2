mod bench;
mod bucket;
mod finding;
mod sources;
mod storage;
mod transcoding;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::{HeaderMap, Response};
use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use super::key::Key;
use super::queue::MAX_JOBS;
use super::store::{DataStore, Published};
use super::*;
use crate::ads::Ad;
use crate::creative::identity::Identity;
use crate::format::reason::{Reason, Skip};
use crate::format::time::{Time, Timescale};
use crate::format::vast::UniversalAdId;
use crate::platform::fetch::{Client, Guard};

/// The ladder of the committed sample. Its key is stored there, so this must not change.
fn ladder() -> Ladder {
    Ladder {
        video: vec![VideoRung {
            codecs: "avc1.42c00a".into(),
            width: 64,
            height: 36,
            bandwidth: 20_000,
            ..VideoRung::default()
        }],
        frame_rate: FrameRate { frames: 25, seconds: 1 },
        video_timescale: Some(Timescale::MPEG),
        segment_duration: Time::from_secs(2),
        audio: vec![AudioRendition {
            codecs: "mp4a.40.2".into(),
            sampling_rate: 48_000,
            channels: 2,
            bandwidth: 64_000,
        }],
        loudness_lufs: -23,
    }
}

fn store(folder: &Path) -> DataStore {
    DataStore::at(folder.to_str().unwrap()).unwrap()
}

/// The ad's sources, with no address refused.
fn offered(ad: &Ad) -> Offered {
    let url = ad.source.clone().unwrap();
    Offered {
        identity: Identity::of(ad, &url),
        url,
        fallbacks: ad.other_sources.clone(),
        guard: Guard::open(),
    }
}

fn file_at(url: &Url) -> Offered {
    offered(&Ad { source: Some(url.clone()), ..Ad::default() })
}

fn without_ffmpeg(store: DataStore) -> Conditioner {
    Conditioner::new(store, None, &Settings::new(""), Client::new().unwrap(), |_, _| ())
}

async fn get(conditioner: &Conditioner, path: &str) -> Response<Bytes> {
    let (conditioner, path) = (conditioner.clone(), path.to_owned());
    // Spawned, to show that the future is `Send`.
    tokio::spawn(async move { conditioner.serve(&path, &HeaderMap::new(), false).await }).await.unwrap()
}

/// Stores an encode whose one segment, `v0-1.m4s`, is `segment`, and gives the name it would be served by.
async fn publish(store: &DataStore, key: Key, segment: &[u8]) -> String {
    let scratch = tempfile::tempdir().unwrap();
    let file = scratch.path().join("v0-1.m4s");
    std::fs::write(&file, segment).unwrap();
    let entry = Published {
        loudness: None,
        encode: key::EncodeId::random(),
        source: "test".into(),
        bytes: 0,
        mpd: "<MPD/>".into(),
        provenance: Default::default(),
    };
    store.publish(key, &entry, vec![file]).await.unwrap();
    key.with(entry.encode)
}

#[test]
fn a_ladder_that_cannot_be_encoded_says_why() {
    let mut ladder = ladder();
    ladder.audio[0].codecs = "ac-4.02.01.01".into();
    assert!(
        ladder.check().unwrap_err().to_string().starts_with("the content's codec \"ac-4.02.01.01\" cannot")
    );
    ladder.frame_rate.seconds = 0;
    assert_eq!(
        ladder.check().unwrap_err().to_string(),
        "the content's frame rate is 0, and conditioning needs 1 to 120"
    );
}

#[tokio::test]
async fn ranges_follow_rfc_9110() {
    let folder = tempfile::tempdir().unwrap();
    let conditioner = without_ffmpeg(store(folder.path()));
    let path =
        publish(&conditioner.0.catalogue.store, Key::new(&[], &ladder()), b"0123456789").await + "/v0-1.m4s";
    let etag = format!("\"{path}\"");
    for (fields, status, content_range, body) in [
        (&[("range", "bytes=2-4")][..], 206, Some("bytes 2-4/10"), "234"),
        (&[("range", "bytes=8-")], 206, Some("bytes 8-9/10"), "89"),
        (&[("range", "bytes=-3")], 206, Some("bytes 7-9/10"), "789"),
        (&[("range", "bytes=9-99"), ("if-range", &etag)], 206, Some("bytes 9-9/10"), "9"),
        (&[("range", "bytes=10-")], 416, Some("bytes */10"), ""),
        (&[("range", "bytes=-0")], 416, Some("bytes */10"), ""),
        (&[("range", "bytes=4-2")], 200, None, "0123456789"),
        (&[("range", "bytes=0-1,3-4")], 200, None, "0123456789"),
        (&[("range", "bytes=2-4"), ("if-range", "\"other\"")], 200, None, "0123456789"),
        (&[("if-none-match", &etag)], 304, None, ""),
    ] {
        let headers =
            fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let response = conditioner.serve(&path, &headers, false).await;
        let range = response.headers().get("content-range").map(|value| value.to_str().unwrap());
        assert_eq!((response.status().as_u16(), range), (status, content_range), "{fields:?}");
        assert_eq!(response.body(), body);
    }
    let head = conditioner.serve(&path, &HeaderMap::new(), true).await;
    assert_eq!((head.headers()["content-length"].to_str().unwrap(), head.body().len()), ("10", 0));
}

#[tokio::test]
async fn only_the_files_of_the_published_encode_are_served() {
    let folder = tempfile::tempdir().unwrap();
    let conditioner = without_ffmpeg(store(folder.path()));
    let key = Key::new(&[], &ladder());
    let first = publish(&conditioner.0.catalogue.store, key, b"first").await;
    let second = publish(&conditioner.0.catalogue.store, key, b"second").await;
    assert_eq!(get(&conditioner, &format!("{first}/v0-1.m4s")).await.body(), "first");
    let others = ["v0-2.m4s", "../ready.json", &format!("../{}/v0-1.m4s", &second[33..]), ""];
    for path in others.map(|name| format!("{first}/{name}")).iter().chain([&format!("{second}/v0-1.m4s")]) {
        let response = get(&conditioner, path).await;
        assert_eq!(response.status(), 404, "{path}");
        assert_eq!(response.headers()["cache-control"], "no-store");
    }
}

#[test]
fn sound_is_made_as_it_is_heard() {
    for (codecs, stated, heard) in [
        ("mp4a.40.5", (24_000, 2), (48_000, 2)),
        ("mp4a.40.5", (44_100, 1), (44_100, 1)),
        ("mp4a.40.29", (22_050, 1), (44_100, 2)),
        ("mp4a.40.42", (38_400, 2), (44_100, 2)),
        ("mp4a.40.2", (24_000, 1), (24_000, 1)),
    ] {
        let (sampling_rate, channels) = stated;
        let audio =
            vec![AudioRendition { codecs: codecs.into(), sampling_rate, channels, bandwidth: 64_000 }];
        let made = Ladder { audio, ..ladder() }.encodable().audio.remove(0);
        assert_eq!(
            (made.codecs.as_str(), (made.sampling_rate, made.channels)),
            ("mp4a.40.2", heard),
            "{codecs}"
        );
    }
}

#[tokio::test]
async fn an_earlier_releases_transcode_plays_until_the_right_one_is_ready() {
    let mut wide = ladder();
    wide.video[0].sample_aspect_ratio = Some((4, 3));
    let keys_of =
        |ladder: &Ladder| Key::of_variant(&["filler".into()], &ladder.encodable().without_bandwidths(), 0);
    for earlier in [Key::new(&["filler"], &ladder()), keys_of(&ladder())] {
        let folder = tempfile::tempdir().unwrap();
        for key in [earlier, keys_of(&wide)] {
            let stored = publish(&store(folder.path()), key, b"").await;
            let state = without_ffmpeg(store(folder.path())).filler(&wide).await;
            assert_eq!(state, State::Ready { key: stored, mpd: "<MPD/>".into() });
        }
    }
}
