//! A healthy fleet: any replica serves any session, and work is done once.

use std::process::Command;

use futures_util::future::join_all;

use crate::support::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn any_replica_serves_any_session_and_the_ad_server_is_asked_once() {
    let (fleet, replicas, _redis) = Fleet::of_two().await;
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
    assert_ne!(viewers[0].mpd().clips(), viewers[1].mpd().clips());

    // A replica that never saw the cue knows the break from the ledger alone.
    fleet.world.state().cues.clear();
    fleet.finish_break(CUE, &mut viewers, &[fleet.replica().await]).await;
    for viewer in &viewers {
        assert_eq!(fleet.world.asked(&format!("/vast?session={}", viewer.id)), 1);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_session_that_starts_on_both_replicas_at_once_gets_one_decision() {
    let (fleet, replicas, _redis) = Fleet::of_two().await;
    fleet.world.state().cues.push(FIRST_EDGE - SEGMENT);
    for number in 0..10 {
        let viewer = Viewer::new(&format!("twin{number}"));
        fleet.prepare([1, 2].map(|ad| format!("{}-{ad}", viewer.id)), &replicas).await;
        let first =
            replicas.iter().map(async |replica| viewer.clone().refresh(replica).await.periods.clone());
        let periods = join_all(first).await;
        assert_eq!(periods[0], periods[1]);
        assert_eq!(periods[0].len(), 2, "the show, then an ad");
    }
    assert_eq!(fleet.world.asked("/vast"), 10);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn each_replica_loads_the_ads_of_a_call_that_waited_long_for_its_turn() {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    fleet.set_rules(&fleet.rules().edit("timeout = '20s'", "timeout = '3s'\nmax_calls_per_second = 1"));
    let replicas = [fleet.replica().await, fleet.replica().await];
    fleet.signal(FIRST_EDGE + 120, &replicas[0]).await;
    fleet.until_in_step(&replicas).await;
    // The last of these has its turn after the ad server's timeout.
    let mut viewers: Vec<Viewer> = (0..6).map(|number| Viewer::new(&format!("v{number}"))).collect();
    for replica in &replicas {
        for viewer in &mut viewers {
            viewer.refresh(replica).await;
        }
    }
    let loaded = |viewer: &Viewer| fleet.world.asked(&format!("/ad/{}-1/index.mpd", viewer.id)) >= 2;
    until("both replicas have each viewer's ad", async || viewers.iter().all(loaded)).await;
    assert_eq!(fleet.world.asked("/vast"), viewers.len());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_beacon_is_sent_once_however_many_replicas_see_its_segment() {
    let (fleet, mut replicas, _redis) = Fleet::of_two().await;
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    fleet.finish_break(CUE, &mut viewers, &replicas).await;
    join_all(replicas.iter().map(|replica| viewers[0].fetch_ads(replica))).await;
    // Draining leaves no beacon unsent, so the count is final.
    replicas.iter().for_each(Replica::terminate);
    join_all(replicas.iter_mut().map(Replica::until_stopped)).await;
    for beacon in ["ad=1&impression", "ad=1&complete", "ad=2&impression", "ad=2&complete"] {
        assert_eq!(fleet.world.asked(&format!("/beacon?session=ann&{beacon}")), 1, "{beacon}");
    }
    assert_eq!(fleet.world.asked("/beacon"), 4);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_steady_refresh_makes_no_redis_call() {
    let (fleet, replicas, redis) = Fleet::of_two().await;
    let mut viewers = fleet.viewers_in_mid_break(&replicas).await;
    fleet.schedule(&replicas[0], CUE + 100 * BREAK).await.expect(201);
    fleet.watch(&mut viewers, &replicas).await;
    let calls = || {
        redis.ask::<redis::InfoDict>("INFO stats").unwrap().get::<u64>("total_commands_processed").unwrap()
    };
    let (before, fetches, started) = (calls(), fleet.world.asked("/live"), std::time::Instant::now());
    let held = viewers[0].mpd().clone();
    for replica in replicas.iter().cycle().take(1000) {
        assert!(*viewers[0].refresh(replica).await == held, "the MPD changed, though the origin did not");
    }
    // A replica's probe is four commands a second, and it reads two versions for each fetch from the origin.
    let (seconds, fetches) = (started.elapsed().as_secs(), (fleet.world.asked("/live") - fetches) as u64);
    // Each 2 s it also looks for a dead replica's beacons, with two commands for each of 16 empty streams.
    let searches = 2 * 2 * 16 * (seconds / 2 + 1);
    let allowed = 2 * 4 * (seconds + 2) + 2 * fetches + searches + 20;
    let made = calls() - before;
    assert!(made <= allowed, "1000 refreshes made {made} calls, and {allowed} are accounted for");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_late_cue_is_moved_once_for_all() {
    let (fleet, replicas, _redis) = Fleet::of_two().await;
    let mut viewers = [Viewer::new("ann")];
    fleet.watch(&mut viewers, &replicas).await;
    // Only the first replica publishes the segments that the cue should have replaced.
    fleet.play_to(CUE + SEGMENT, &mut viewers, &replicas[..1]).await;
    fleet.cue(CUE, &mut viewers, &replicas[1..]).await;
    fleet.play_to(CUE + BREAK + SEGMENT, &mut viewers, &replicas).await;
    assert_eq!(viewers[0].mpd().ad_starts().first(), Some(&(CUE + SEGMENT)));
    fleet.watch(&mut viewers, &[fleet.replica().await]).await;
}

#[tokio::test]
#[ignore = "needs redis-server and ffmpeg"]
async fn one_replica_conditions_a_creative_and_one_without_ffmpeg_serves_it() {
    let redis = Redis::start("").await;
    let fleet = Fleet::new(&redis.url()).await;
    let source = format!("-v error -f lavfi -i testsrc=s=160x90:d={AD} -f lavfi -i sine=d={AD} ad.mp4");
    assert!(
        Command::new("ffmpeg").args(source.split(' ')).current_dir(&fleet.folder).status().unwrap().success()
    );
    fleet.world.state().mp4 = Some(std::fs::read(fleet.folder.path().join("ad.mp4")).unwrap());
    fleet.set_rules(&(fleet.rules() + "[tracking]\nserver = false"));
    fleet.world.state().cues.push(FIRST_EDGE - SEGMENT);

    let with_ffmpeg = Replica::start(&fleet, &[("PATH", &std::env::var("PATH").unwrap())]).await;
    let mut sessions = (0..).map(|number| Viewer::new(&format!("early{number}")));
    until("the creative plays", async || {
        !sessions.next().unwrap().refresh(&with_ffmpeg).await.ad_starts().is_empty()
    })
    .await;
    drop(with_ffmpeg);

    let without = fleet.replica().await;
    let mut viewer = Viewer::new("late");
    for track in &viewer.refresh(&without).await.periods.get(1).expect("an ad").tracks {
        for (url, mark) in [(&track.header, b"moov"), (&track.segments[0].url, b"moof")] {
            assert!(without.follow(url).await.expect(200).body.windows(4).any(|bytes| bytes == mark));
        }
    }
    assert_eq!(fleet.world.asked("/ad.mp4"), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_guided_pod_is_decided_once_and_played_from_any_replica() {
    let (fleet, replicas, _redis) = Fleet::of_two().await;
    fleet.signal(CUE, &replicas[0]).await;
    fleet.until_in_step(&replicas).await;
    let text = async |replica: usize, path: &str| replicas[replica].get(path).await.expect(200).text();
    let between = |text: &str, before: &str, after: &str| -> url::Url {
        text.split_once(before).unwrap().1.split_once(after).unwrap().0.parse().unwrap()
    };
    let mpd = text(0, &format!("/v1/dash/tv/{STREAM}?splice.guided=1&session=bob")).await;
    let pod_path = format!("{}?splice.guided=1&session=ann", between(&mpd, " uri=\"", "\"").path());
    let pod = text(0, &pod_path).await;
    assert_eq!(pod.matches("<Period ").count(), 2, "{pod}");

    // The player loads the first ad before the break begins, through a replica that knows nothing of it.
    replicas[1].follow(&between(&pod, "<BaseURL>", "<").join("0/0.m4s").unwrap()).await.expect(302);
    until("the impression", async || fleet.world.asked("/beacon?session=ann&ad=1&impression") == 1).await;
    assert_eq!(text(1, &pod_path).await, pod);
    assert_eq!(fleet.world.asked("/vast"), 1);
}
