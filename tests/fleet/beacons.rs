//! Every beacon is accounted for, whatever becomes of the replica that fired it.

use std::collections::BTreeMap;
use std::process::Command;

use futures_util::future::join_all;

use crate::support::*;

/// Two ads, each with an impression and a `complete`.
const BEACONS_EACH: usize = 4;

/// How often each beacon has reached the tracker.
fn arrivals(fleet: &Fleet) -> BTreeMap<String, usize> {
    let mut arrivals = BTreeMap::new();
    for target in fleet.world.state().asked.iter().filter(|target| target.starts_with("/beacon")) {
        *arrivals.entry(target.clone()).or_default() += 1;
    }
    arrivals
}

/// The fields of all the outbox's books.
fn book_fields(redis: &Redis) -> Vec<String> {
    let books: Vec<String> = redis.ask("KEYS dashsplice:outbox:*:*").unwrap();
    books.iter().flat_map(|book| redis.ask::<Vec<String>>(&format!("HKEYS {book}")).unwrap()).collect()
}

/// Viewers who join while the break is on air, so that each is given its two ads.
async fn viewers_of_a_break(fleet: &Fleet, replicas: &[Replica], count: usize) -> Vec<Viewer> {
    fleet.world.state().cues.push(FIRST_EDGE - SEGMENT);
    fleet.until_in_step(replicas).await;
    let mut viewers: Vec<Viewer> = (0..count).map(|number| Viewer::new(&format!("viewer{number}"))).collect();
    for (viewer, replica) in viewers.iter_mut().zip(replicas.iter().cycle()) {
        viewer.refresh(replica).await;
    }
    fleet.world.state().edge += BREAK;
    fleet.watch(&mut viewers, replicas).await;
    viewers
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_killed_in_mid_break_under_load_loses_no_beacon() {
    const VIEWERS: usize = 120;
    let (fleet, mut replicas, redis) = Fleet::of_two().await;
    let viewers = viewers_of_a_break(&fleet, &replicas, VIEWERS).await;
    let (early, late) = viewers.split_at(VIEWERS / 4);

    // The first viewers' impressions are answered. The others' hang in flight, or wait for a connection.
    join_all(early.iter().map(|viewer| viewer.fetch_ad(0, 1, &replicas[0]))).await;
    until("their impressions have gone", async || arrivals(&fleet).len() == early.len()).await;
    let notes = || book_fields(&redis).iter().filter(|field| field.ends_with(":note")).count();
    until("and are struck off", async || notes() == early.len()).await;
    let settled = arrivals(&fleet);
    fleet.world.state().tracker = Fault::Hang;
    join_all(viewers.iter().map(|viewer| viewer.fetch_ad(0, 2, &replicas[0]))).await;
    join_all(late.iter().map(|viewer| viewer.fetch_ad(1, 1, &replicas[0]))).await;
    until("some are in flight", async || arrivals(&fleet).len() > settled.len()).await;
    replicas[0].process.kill();
    fleet.world.state().tracker = Fault::None;
    let before_the_kill = arrivals(&fleet);

    // Players go on at the survivor, and ask again for what they had.
    join_all(viewers.iter().map(|viewer| viewer.fetch_ads(&replicas[1]))).await;
    until("every beacon has arrived", async || arrivals(&fleet).len() == VIEWERS * BEACONS_EACH).await;
    until("the books are empty", async || book_fields(&redis).is_empty()).await;
    replicas[1].terminate();
    replicas[1].until_stopped().await;

    let all = arrivals(&fleet);
    assert_eq!(all.len(), VIEWERS * BEACONS_EACH);
    for (beacon, &count) in &all {
        // A request that the dying replica had written can be read just after its death.
        let may_have_been_in_flight = !settled.contains_key(beacon)
            && (before_the_kill.contains_key(beacon) || beacon.ends_with("ad=1&impression"));
        assert!(count <= 1 + usize::from(may_have_been_in_flight), "{beacon} arrived {count} times");
    }
    let repeats = all.values().sum::<usize>() - all.len();
    assert!(repeats <= 64, "{repeats} came twice, though a new tracker is given 64 at a time");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_least_rights_give_each_beacon_once() {
    let rights = "~dashsplice:* +eval +hget +hgetall +hset +hdel +pttl +pexpire +select +ping +info";
    let redis = Redis::start(&format!("user proxy on >secret {rights}")).await;
    let fleet = Fleet::new(&format!("redis://proxy:secret@127.0.0.1:{}", redis.port)).await;
    let mut replicas = [fleet.replica().await, fleet.replica().await];
    let viewers = viewers_of_a_break(&fleet, &replicas, 2).await;
    for viewer in &viewers {
        join_all(replicas.iter().map(|replica| viewer.fetch_ads(replica))).await;
    }
    for replica in &mut replicas {
        replica.terminate();
        replica.until_stopped().await;
        assert!(!replica.log().contains("queued only in memory"));
    }
    assert_eq!(arrivals(&fleet).into_values().collect::<Vec<_>>(), [1; 2 * BEACONS_EACH]);
}

/// The sums of `columns` in `dashsplice report`, by ad.
fn report<const N: usize>(
    fleet: &Fleet,
    journals: [&str; 2],
    columns: [&str; N],
) -> BTreeMap<String, [usize; N]> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_dashsplice"));
    let output = command.arg("report").args(journals).current_dir(&fleet.folder).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let mut sums = BTreeMap::new();
    for row in csv::Reader::from_reader(output.stdout.as_slice()).deserialize() {
        let row: BTreeMap<String, String> = row.unwrap();
        for (sum, column) in sums.entry(row["ad"].clone()).or_insert([0; N]).iter_mut().zip(columns) {
            *sum += row[column].parse::<usize>().unwrap();
        }
    }
    sums
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_report_agrees_with_the_trackers_log_though_a_replica_stops_in_mid_break() {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    let journals = ["stopped.jsonl", "survivor.jsonl"];
    let start = async |journal| Replica::start(&fleet, &[("DASHSPLICE_JOURNAL", journal)]).await;
    let mut replicas = [start(journals[0]).await, start(journals[1]).await];
    let viewers = viewers_of_a_break(&fleet, &replicas, 6).await;
    let counted = || fleet.world.state().answered.iter().filter(|url| url.starts_with("/beacon")).count();
    let journal =
        |replica: usize| std::fs::read_to_string(fleet.folder.path().join(journals[replica])).unwrap();

    // One viewer's impression is lost, one leaves in the first ad, and one never fetches an ad.
    let [unlucky, leaver, _, stayers @ ..] = viewers.as_slice() else { unreachable!() };
    fleet.world.state().tracker = Fault::Hangup;
    unlucky.fetch_ad(0, 1, &replicas[0]).await;
    until("the impression has failed", async || journal(0).contains(r#""failed""#)).await;
    fleet.world.state().tracker = Fault::None;
    join_all(stayers.iter().chain([leaver]).map(|viewer| viewer.fetch_ad(0, 1, &replicas[0]))).await;
    until("the impressions have gone", async || counted() == stayers.len() + 1).await;

    // The tracker is down while the first replica stops, so the second has to send what that one fired.
    fleet.world.state().tracker = Fault::Error;
    join_all(stayers.iter().map(|viewer| viewer.fetch_ads(&replicas[0]))).await;
    replicas[0].terminate();
    replicas[0].until_stopped().await;
    fleet.world.state().tracker = Fault::None;
    until("the rest have gone", async || counted() == stayers.len() * BEACONS_EACH + 1).await;
    replicas[1].terminate();
    replicas[1].until_stopped().await;
    assert_eq!(journal(1).matches(r#""outcome":"sent""#).count(), stayers.len() * (BEACONS_EACH - 1));

    let mut expected = BTreeMap::new();
    for (Viewer { id, .. }, place) in viewers.iter().flat_map(|viewer| [(viewer, 1), (viewer, 2)]) {
        let logged = |event: &str| {
            let target = format!("/beacon?session={id}&ad={place}&{event}");
            fleet.world.state().answered.iter().filter(|url| **url == target).count()
        };
        let failed = usize::from(*id == unlucky.id && place == 1);
        expected.insert(format!("{id}-{place}"), [1, logged("impression"), logged("complete"), failed]);
    }
    assert_eq!(report(&fleet, journals, ["placed", "impressions", "completes", "failed"]), expected);
}

/// The video segments of the ads before an on-demand title.
async fn preroll_segments(replica: &Replica) -> Vec<url::Url> {
    let mpd = replica.get("/v1/dash/tv/ad/film/index.mpd?session=ann").await.expect(200).text();
    let periods = Mpd::periods_of(&mpd);
    let ads = periods.iter().filter(|period| period.clip() != "film");
    ads.flat_map(|ad| &ad.tracks[0].segments).map(|segment| segment.url.clone()).collect()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn beacons_are_fired_and_taken_over_with_their_breaks_macros_and_no_origin() {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    fleet.world.state().macros = "&at=[BREAKPOSITION].[ADCOUNT]";
    let segments = preroll_segments(&fleet.replica().await).await;
    // The title's origin is the ads' host.
    fleet.world.state().ad_host = Fault::Error;
    let fetches = fleet.world.asked("/ad/");

    let (mut doomed, _survivor) = (fleet.replica().await, fleet.replica().await);
    for segment in &segments {
        doomed.follow(segment).await.expect(302);
    }
    doomed.process.kill();
    until("every beacon has arrived", async || arrivals(&fleet).len() == BEACONS_EACH).await;
    let expected = ["1&complete&at=1.1", "1&impression&at=1.1", "2&complete&at=1.2", "2&impression&at=1.2"];
    assert_eq!(
        Vec::from_iter(arrivals(&fleet).into_keys()),
        expected.map(|end| format!("/beacon?session=ann&ad={end}"))
    );
    assert_eq!(fleet.world.asked("/ad/"), fetches);
}

#[tokio::test]
async fn a_segment_is_counted_while_its_session_waits_for_the_ad_server() {
    let fleet = Fleet::new("memory").await;
    let replica = fleet.replica().await;
    let segments = preroll_segments(&replica).await;
    fleet.world.state().ad_server = Fault::Hang;
    let calls = fleet.world.asked("/vast");
    let play = async {
        until("the ad server is asked", async || fleet.world.asked("/vast") > calls).await;
        replica.follow(&segments[0]).await.expect(302);
        until("the impression has arrived", async || arrivals(&fleet).len() == 1).await;
    };
    tokio::select! {
        () = play => {}
        _ = replica.get("/v1/dash/tv/ad/sequel/index.mpd?session=ann") => panic!("the segment waited for the next title"),
    }
}
