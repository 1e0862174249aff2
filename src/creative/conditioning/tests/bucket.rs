//! The store against the few S3 calls that it makes.

use std::collections::BTreeMap;

use object_store::aws::AmazonS3Builder;
use wiremock::matchers::any;
use wiremock::{Mock, MockServer, Request, ResponseTemplate};

use super::*;
use crate::format::xml;

/// Every object claims to have been written then.
const WRITTEN: (&str, &str) = ("2026-01-01T00:00:00Z", "Thu, 01 Jan 2026 00:00:00 GMT");

type Objects = BTreeMap<String, Vec<u8>>;

fn s3(objects: &mut Objects, request: &Request) -> ResponseTemplate {
    let name = request.url.path().trim_start_matches("/bucket").trim_start_matches('/').to_owned();
    let ok =
        ResponseTemplate::new(200).insert_header("etag", "\"1\"").insert_header("last-modified", WRITTEN.1);
    match (request.method.as_str(), objects.get(&name)) {
        ("GET", _) if name.is_empty() => {
            let prefix = request.url.query_pairs().find(|(name, _)| name == "prefix").unwrap().1;
            let entry = |(name, body): (&String, &Vec<u8>)| {
                let (size, written) = (body.len(), WRITTEN.0);
                format!(
                    "<Contents><Key>{name}</Key><Size>{size}</Size><LastModified>{written}</LastModified></Contents>"
                )
            };
            let entries: String =
                objects.iter().filter(|(name, _)| name.starts_with(&*prefix)).map(entry).collect();
            ok.set_body_string(format!("<ListBucketResult>{entries}</ListBucketResult>"))
        }
        ("GET" | "HEAD", Some(body)) => {
            ok.insert_header("content-length", body.len()).set_body_bytes(body.clone())
        }
        ("PUT", Some(_)) if request.headers.contains_key("if-none-match") => ResponseTemplate::new(412),
        ("PUT", _) => {
            objects.insert(name, request.body.clone());
            ok
        }
        ("POST", _) => {
            let name = xml::parse(&request.body).unwrap().descendant("Key").unwrap().text();
            objects.remove(&name);
            ok.set_body_string(format!("<DeleteResult><Deleted><Key>{name}</Key></Deleted></DeleteResult>"))
        }
        _ => ResponseTemplate::new(404),
    }
}

fn bucket(server: &MockServer) -> DataStore {
    let builder = AmazonS3Builder::new().with_endpoint(server.uri());
    DataStore::in_bucket(builder.with_access_key_id("id").with_secret_access_key("secret"), "bucket/ads/")
        .unwrap()
}

#[tokio::test]
async fn one_replica_stores_and_another_serves() {
    let (server, objects) = (MockServer::start().await, Arc::new(Mutex::new(Objects::new())));
    let held = Arc::clone(&objects);
    Mock::given(any())
        .respond_with(move |request: &Request| s3(&mut held.lock(), request))
        .mount(&server)
        .await;
    let (one, other) = (bucket(&server), without_ffmpeg(bucket(&server)));
    let key = Key::new(&["filler"], &ladder());
    let (then, later) = (WRITTEN.0.parse().unwrap(), "2026-01-02T00:00:00Z".parse().unwrap());

    assert!(one.claim(key, then).await.unwrap());
    assert!(!other.0.catalogue.store.claim(key, then).await.unwrap());
    assert!(other.0.catalogue.store.claim(key, later).await.unwrap());
    let name = publish(&one, key, b"segment").await;
    assert_eq!(other.filler(&ladder()).await, State::Ready { key: name.clone(), mpd: "<MPD/>".into() });
    assert_eq!(get(&other, &format!("{name}/v0-1.m4s")).await.body(), "segment");

    assert!(one.sweep(0, then).await.unwrap() > 0);
    assert_eq!(one.sweep(0, later).await.unwrap(), 0);
    assert_eq!(objects.lock().keys().collect::<Vec<_>>(), ["ads/format.json"]);
}

#[tokio::test]
async fn a_bucket_that_fails_costs_the_ad() {
    let server = MockServer::start().await;
    Mock::given(any()).respond_with(ResponseTemplate::new(403)).mount(&server).await;
    let conditioner = without_ffmpeg(bucket(&server));
    let state = conditioner.filler(&ladder()).await;
    assert!(matches!(state, State::Failed(Skip { reason: Reason::StoreUnavailable, .. })), "{state:?}");
    assert_eq!(get(&conditioner, &format!("{:032}-00000000/v0-1.m4s", 0)).await.status(), 503);
}
