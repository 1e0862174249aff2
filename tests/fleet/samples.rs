//! What format 1 put in the store, which every later release must read.
//!
//! To capture a new format's sample, set `CAPTURE_STORE_SAMPLE` to a folder and run these tests.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::read::{DeflateDecoder, DeflateEncoder};
use hyper::Method;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::support::*;

const SAMPLE: &str = include_str!("../samples/store-v1/store.json");
const ORDERS: &str = include_str!("../samples/orders-v1/orders.json");
const SAMPLE_MPD: &str = include_str!("../samples/store-v1/ann.mpd");

/// By the time of the sample the first break has left the window, and the second is under way.
const WINDOW: u64 = 12;
const SECOND: u64 = CUE + 2 * BREAK;
const SAMPLED_AT: u64 = SECOND + AD + SEGMENT;
const SCHEDULED: u64 = SECOND + 2 * BREAK;

#[derive(Serialize, Deserialize)]
struct Sample {
    /// Where the origin and the ad server were.
    world: String,
    on_air: Timestamp,
    /// Each key's fields, with their values in Base64.
    keys: BTreeMap<String, BTreeMap<String, String>>,
}

impl Sample {
    /// The kinds of key and field: their names without ids and numbers. Markers are left out,
    /// since no replica reads a value that another wrote there. So are the console's figures and its list
    /// of creatives, which replicas write anew as they run.
    fn kinds(&self) -> BTreeSet<String> {
        let is_word = |part: &&str| part.bytes().all(|b| b.is_ascii_lowercase());
        let passing = ["dashsplice:marker", "dashsplice:figures", "dashsplice:seen"];
        let keys = self.keys.iter().filter(|(key, _)| !passing.iter().any(|name| key.starts_with(name)));
        let names = keys.flat_map(|(key, fields)| fields.keys().map(move |field| (key, field)));
        let kind = |(key, field): (&String, &String)| {
            key.split(':').take(2).chain(field.split(':').filter(is_word)).collect::<Vec<_>>().join(":")
        };
        names.map(kind).collect()
    }
}

/// Runs a fleet through everything that stores a value. Gives the store, and the MPD that `ann` holds.
async fn capture() -> (Sample, String) {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    fleet.world.state().window = WINDOW;
    // What the API is told expires in step with this, and the sample must not.
    let replicas = [Replica::start(&fleet, &[("DASHSPLICE_SESSION_IDLE", "400000h")]).await];
    let (mut viewers, replica) = (fleet.viewers_in_mid_break(&replicas).await, &replicas[0]);
    fleet.cue(SECOND, &mut viewers, &replicas).await;
    fleet.play_to(SAMPLED_AT, &mut viewers, &replicas).await;
    viewers[0].fetch_ads(replica).await;
    let mpd = replica.get(&viewers[0].path()).await.text();

    let id = fleet.schedule(replica, SCHEDULED).await.expect(201).id();
    fleet.push(replica, &id, "all", json!({})).await.expect_success();
    fleet.push(replica, &id, "own", json!({"session": "bob"})).await.expect_success();
    let id = fleet.schedule(replica, SCHEDULED + 2 * BREAK).await.expect(201).id();
    replica.api(Method::DELETE, &format!("/channels/tv/breaks/{id}"), json!(null)).await.expect_success();
    fleet.until_answered(&mut viewers, &replicas).await;
    replica.get("/v1/dash/tv/ad/film/index.mpd?session=vic").await.expect(200);
    let [mut replica] = replicas;
    replica.terminate();
    replica.until_stopped().await;

    let read = |key: String| {
        let fields: BTreeMap<String, Vec<u8>> = redis.ask(&format!("HGETALL {key}")).unwrap();
        (key, fields.into_iter().map(|(field, value)| (field, BASE64_STANDARD.encode(value))).collect())
    };
    // The outbox's streams have a sample of their own, in `outbox-v1`.
    let keys = redis.ask::<Vec<String>>("KEYS *").unwrap().into_iter();
    let keys = keys.filter(|key| !key.starts_with("dashsplice:outbox:")).map(read).collect();
    (Sample { world: fleet.world.url.clone(), on_air: fleet.world.instant(0), keys }, mpd)
}

/// Points a value's URLs at this run's world, which has another port. Other values stay as captured.
fn readdress(value: Vec<u8>, from: &str, to: &str) -> Vec<u8> {
    let (mut json, mut packed) = (String::new(), vec![1]);
    let Some(deflated) = value.strip_prefix(&[1]) else { return value };
    DeflateDecoder::new(deflated).read_to_string(&mut json).unwrap();
    if !json.contains(from) {
        return value;
    }
    let json = json.replace(from, to);
    DeflateEncoder::new(json.as_bytes(), flate2::Compression::fast()).read_to_end(&mut packed).unwrap();
    packed
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_sample_has_every_kind_of_value_that_is_stored() {
    let (stored, mpd) = capture().await;
    if let Ok(folder) = std::env::var("CAPTURE_STORE_SAMPLE") {
        std::fs::write(format!("{folder}/store.json"), serde_json::to_string_pretty(&stored).unwrap())
            .unwrap();
        return std::fs::write(format!("{folder}/ann.mpd"), mpd).unwrap();
    }
    let mut sampled = serde_json::from_str::<Sample>(SAMPLE).unwrap().kinds();
    // A plain number, which is read with the outbox's sample.
    sampled.insert("dashsplice:session:began".into());
    // A mark, which only its writer compares.
    sampled.insert("dashsplice:session:winner".into());
    assert_eq!(stored.kinds(), sampled);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sessions_breaks_and_pushes_of_format_1_are_read_whole() {
    let sample: Sample = serde_json::from_str(SAMPLE).unwrap();
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    let mut connection = redis::Client::open(redis.url()).unwrap();
    for (key, fields) in &sample.keys {
        for (field, value) in fields {
            let value = readdress(BASE64_STANDARD.decode(value).unwrap(), &sample.world, &fleet.world.url);
            redis::Cmd::hset(key, field, value).exec(&mut connection).unwrap();
        }
    }
    {
        // The origin no longer has the cues, so the breaks can come only from the sample.
        let mut state = fleet.world.state();
        (state.on_air, state.window, state.edge) = (sample.on_air, WINDOW, SAMPLED_AT);
    }

    let mut replicas = [fleet.replica().await];
    let mut viewers = [Viewer::new("ann"), Viewer::new("bob")];
    let held = Mpd::read(&SAMPLE_MPD.replace(&sample.world, &fleet.world.url));
    assert_eq!(viewers[0].refresh(&replicas[0]).await.periods, held.periods);
    viewers[0].fetch_ads(&replicas[0]).await;
    fleet.prepare(["all1", "all2", "own1", "own2"], &replicas).await;
    fleet.finish_break(SECOND, &mut viewers, &replicas).await;
    fleet.finish_break(SCHEDULED, &mut viewers, &replicas).await;
    assert!(viewers[0].mpd().clips().contains(&(SCHEDULED, "all1")));
    assert!(viewers[1].mpd().clips().contains(&(SCHEDULED, "own1")));
    assert_eq!(replicas[0].breaks().await.len(), 3, "two cued, one scheduled, and not the one cancelled");
    replicas[0].get("/v1/dash/tv/ad/film/index.mpd?session=vic").await.expect(200);

    replicas[0].terminate();
    replicas[0].until_stopped().await;
    assert_eq!(fleet.world.asked("/vast") + fleet.world.asked("/beacon"), 0, "nothing is done twice");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_stored_block_of_a_creative_still_holds() {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    let mut connection = redis::Client::open(redis.url()).unwrap();
    for (field, value) in serde_json::from_str::<BTreeMap<String, String>>(ORDERS).unwrap() {
        let value = BASE64_STANDARD.decode(value).unwrap();
        redis::Cmd::hset("dashsplice:orders", field, value).exec(&mut connection).unwrap();
    }
    let replica = fleet.replica().await;
    let listed = replica.api(Method::GET, "/creatives/seen", json!(null)).await.expect(200).text();
    let creative = &serde_json::from_str::<serde_json::Value>(&listed).unwrap()["creatives"][0];
    assert_eq!(creative["blocked"], true, "{listed}");
}
