//! HLS where it differs from DASH: seams, numbers that are state, and a ladder that is fixed.

mod ladders;

use std::ops::Range;

use hyper::Method;
use jiff::Timestamp;
use serde_json::{Value, json};
use url::Url;

use super::broadcast::{Cued, SEGMENT, broadcast};
use super::faults::Fleet;
use super::hls_player::{HlsPlayer, is_content};
use super::replica::{HOST, RULES, SLATE};
use super::world::{Condition, World};
use super::{now, simulate, sleep_until};
use crate::conformance::hls::check_refresh;
use crate::format::hls::read::{MediaPlaylist, Segment};
use crate::testing::{Addressing, Edit, MS, Origin, SECOND, Track, cue_out};

fn with_fleet(
    rules: &str,
    page: impl FnMut(&Url) -> Option<String> + Send + 'static,
    test: impl AsyncFnOnce(&Fleet),
) {
    simulate(1, Timestamp::from_second(100).unwrap(), async {
        test(&Fleet::start(World::new(page), rules, 2).await).await;
    });
}

/// Refreshes on each replica in turn, until that many seconds.
async fn watch(fleet: &Fleet, player: &mut HlsPlayer, seconds: i128) {
    while now() < seconds * SECOND {
        sleep_until((now() / SEGMENT + 1) * SEGMENT + 200 * MS).await;
        player.must_refresh(&fleet.replica((now() / SEGMENT % 2) as usize)).await;
    }
}

/// Video in segments of 2 s, and audio in segments of 1.92 s.
fn on_two_grids(seconds: i128) -> Origin {
    let audio = Track { id: "a".into(), kind: "audio", ..Track::video(48_000, 92_160, seconds * SECOND) };
    Origin::new(vec![Track::video(90_000, 180_000, seconds * SECOND), audio], Addressing::Number)
}

fn millis(segment: &Segment) -> i64 {
    segment.duration.as_millis()
}

/// The microseconds that a cut copy keeps.
fn kept(segment: &Segment) -> Range<Option<i64>> {
    let fields: Vec<&str> = segment.uri.split('_').collect();
    let [.., from, to, _seal] = fields[..] else { panic!("{} is not a copy", segment.uri) };
    from.parse().ok()..to.parse().ok()
}

/// hls.js 910, Shaka Player 4589 and 9358, video.js 1113, hls-splice 55, ExoPlayer 10147 and androidx 3067.
#[test]
fn audio_on_another_grid_is_cut_at_each_seam_and_thirty_breaks_leave_no_drift() {
    let at: Vec<String> = (1..=30).map(|index| format!("{}s", index * 10)).collect();
    let title = on_two_grids(320).on_demand(320 * SECOND);
    with_fleet(
        &format!("{RULES}[breaks]\nat = {at:?}"),
        move |_| Some(title.clone()),
        async |fleet| {
            fleet.world.lock().pod = Box::new(|| vec!["b"]);
            let mut player = HlsPlayer::new("session=ann");
            player.must_refresh(&fleet.replica(0)).await;
            let [video, audio] = [0, 1].map(|index| MediaPlaylist::parse(&player.held[index]).unwrap());
            let lengths = |playlist: &MediaPlaylist| -> Vec<i64> {
                let sequences = playlist.segments.chunk_by(|a, b| a.discontinuity == b.discontinuity);
                sequences.map(|segments| segments.iter().map(millis).sum()).collect()
            };
            let expected: Vec<i64> = [[10_000, 15_015]; 30].into_iter().flatten().chain([20_000]).collect();
            assert_eq!((lengths(&video), lengths(&audio)), (expected.clone(), expected));
            assert!(video.segments.iter().all(|segment| !segment.uri.contains("copy")));
            // A player that seeks has read no media before its place, and goes by dates or by sums.
            for playlist in [&video, &audio] {
                let (zero, mut sum) = (video.segments[0].date.unwrap(), 0);
                for segment in &playlist.segments {
                    assert_eq!((segment.date.unwrap() - zero).as_millis(), sum);
                    sum += millis(segment);
                }
            }

            // The sixth audio segment is 9.6 to 11.52 s. It is heard a frame past the cut, and again from it.
            let content: Vec<&Segment> =
                audio.segments.iter().filter(|segment| is_content(segment)).collect();
            assert_eq!((millis(content[5]), kept(content[5])), (400, None..Some(10_025_000)));
            assert_eq!((millis(content[6]), kept(content[6])), (1520, Some(10_000_000)..None));
            assert_eq!(content[7].uri, "https://origin.test/c/a/7.m4s");
        },
    );
}

/// hls.js 2776. The audio has a boundary 80 ms before the first cut, and 80 ms after the second.
#[test]
fn a_very_short_segment_at_a_seam_is_listed_and_leaves_no_hole_in_the_sound() {
    let title = on_two_grids(60).on_demand(60 * SECOND);
    with_fleet(
        &format!("{RULES}[breaks]\nat = ['2s', '46s']"),
        move |_| Some(title.clone()),
        async |fleet| {
            let mut player = HlsPlayer::new("session=ann");
            player.must_refresh(&fleet.replica(0)).await;
            let content = player.given[1].values().filter(|segment| is_content(segment));
            assert_eq!(content.clone().map(millis).sum::<i64>(), 60_000);
            let short = content.filter(|own| millis(own) < 250).map(|own| (millis(own), kept(own)));
            assert_eq!(
                short.collect::<Vec<_>>(),
                [(80, None..Some(2_025_000)), (80, Some(46_000_000)..None)]
            );
        },
    );
}

/// hls.js 7962.
#[test]
fn a_low_latency_origin_is_given_as_whole_segments_with_no_parts() {
    let mut ordinary = broadcast(vec![Cued::new(120, 14)]);
    let early = r#"<SegmentTemplate availabilityTimeOffset="1.5" availabilityTimeComplete="false" "#;
    let page = move |url: &Url| Some(ordinary(url)?.replace("<SegmentTemplate ", early));
    with_fleet(RULES, page, async |fleet| {
        let mut player = HlsPlayer::new("session=ann");
        while now() < 136 * SECOND {
            watch(fleet, &mut player, now() / SECOND + 2).await;
            assert!(player.held.iter().all(|text| !text.contains("PART") && !text.contains("BLOCK")));
            let (date, last) = player.video().last().unwrap();
            assert!(date + i128::from(millis(last)) * MS <= now());
        }
        assert_eq!(player.ad_starts().count(), 2);
    });
}

/// hls.js 4294, 809, 7554 and 7119, and ExoPlayer 9510 and 1541.
#[test]
fn a_rendition_first_asked_for_long_after_its_breaks_has_the_sessions_numbers() {
    let mut origin = on_two_grids(600);
    origin.cues = [(1, 120_000), (2, 160_000)].map(|(id, at)| cue_out(id, at, Some(10_000))).concat();
    let page = move |_: &Url| Some(origin.live(&[now()], 130 * SECOND, &[]).edit("PT30S", "PT2S"));
    with_fleet(&[RULES, SLATE].concat(), page, async |fleet| {
        let (mut both, mut only_video) = (HlsPlayer::new("session=ann"), HlsPlayer::new("session=bob"));
        only_video.must_refresh(&fleet.replica(0)).await;
        let audio = only_video.playlists.pop().unwrap();
        while now() < 440 * SECOND {
            watch(fleet, &mut both, now() / SECOND + 4).await;
            only_video.must_refresh(&fleet.replica(0)).await;
        }
        // Each break has two ads and a loop of slate, and then the content again.
        assert!(both.held[1].contains("#EXT-X-DISCONTINUITY-SEQUENCE:8\n"), "{}", both.held[1]);
        let numbers: Vec<u64> = both.given[1].values().map(|segment| segment.sequence).collect();
        assert!(numbers.windows(2).all(|pair| pair[1] == pair[0] + 1));
        // The session's decisions have been forgotten by now, and this replica has never seen it.
        let newcomer = fleet.add_replica().await;
        assert_eq!(newcomer.get(&audio).await.body, both.held[1]);

        let delta = newcomer.get(&format!("{audio}&_HLS_skip=YES")).await.body;
        assert!(delta.contains("#EXT-X-SKIP:SKIPPED-SEGMENTS=6"), "{delta}");
        assert_eq!(check_refresh(&both.held[1], &delta), []);
    });
}

/// video.js asks for them unbidden, and then loses count of the discontinuities.
#[test]
fn a_short_window_has_no_delta_updates() {
    with_fleet(RULES, broadcast(Vec::new()), async |fleet| {
        let mut player = HlsPlayer::new("session=ann");
        player.must_refresh(&fleet.replica(0)).await;
        let asked = fleet.replica(0).get(&format!("{}&_HLS_skip=YES", player.playlists[0])).await.body;
        assert!(asked == player.held[0] && !asked.contains("SKIP"), "{asked}");
    });
}

/// AVPlayer's error -12312, and ExoPlayer 7030.
#[test]
fn an_early_return_shortens_no_published_segment_and_each_loop_of_slate_is_marked() {
    let cued =
        Cued { length: 30 * SECOND, early_return: Some((132 * SECOND, 134 * SECOND)), ..Cued::new(120, 14) };
    with_fleet(&[RULES, SLATE].concat(), broadcast(vec![cued]), async |fleet| {
        fleet.world.lock().pod = Box::new(|| vec!["d"]);
        let mut player = HlsPlayer::new("session=ann");
        watch(fleet, &mut player, 150).await;
        let in_break = player.video().filter(|(date, _)| (120 * SECOND..=132 * SECOND).contains(date));
        let listed: Vec<(u64, i64)> =
            in_break.map(|(_, segment)| (segment.discontinuity, millis(segment))).collect();
        let of = |number, lengths: &[i64]| lengths.iter().map(|&length| (number, length)).collect::<Vec<_>>();
        let ad = of(1, &[1000, 1000, 1000, 1000, 1000, 200]);
        assert_eq!(listed, [ad, of(2, &[1000; 4]), of(3, &[1000, 1000, 800]), of(4, &[2000])].concat());
        assert_eq!(kept(&player.given[0][&(131_200 * MS)]), None..Some(2_800_000));
    });
}

/// hls-splice 9.
#[test]
fn an_ad_with_longer_segments_than_the_target_duration_is_skipped_unless_the_rules_raise_it() {
    for (keys, target, plays) in [("", 2, false), ("[hls]\ntarget_duration = 6", 6, true)] {
        let cued = Cued { length: 12 * SECOND, ..Cued::new(120, 14) };
        with_fleet(&[RULES, keys].concat(), broadcast(vec![cued]), async |fleet| {
            fleet.world.lock().pod = Box::new(|| vec!["long"]);
            // The origin's window is little more than three segments of 6 s.
            let mut player = HlsPlayer { excused: vec!["three target"], ..HlsPlayer::new("session=ann") };
            watch(fleet, &mut player, 136).await;
            assert!(player.held[0].contains(&format!("#EXT-X-TARGETDURATION:{target}\n")));
            assert_eq!(player.held[0].contains("ads.test/long/"), plays);
            assert_eq!(fleet.metric(&["skips_total", "segment_too_long"]), f64::from(!plays));
        });
    }
}

#[test]
fn only_a_segment_with_a_beacon_goes_through_the_proxy() {
    with_fleet(RULES, broadcast(vec![Cued::new(120, 14)]), async |fleet| {
        fleet.world.lock().pod = Box::new(|| vec!["a"]);
        let mut player = HlsPlayer::new("session=ann");
        watch(fleet, &mut player, 134).await;
        let proxied: Vec<(i128, &str)> = player.ad_starts().collect();
        assert_eq!(proxied.iter().map(|(date, _)| date / SECOND).collect::<Vec<_>>(), [120]);
        assert!(!player.held[1].contains(HOST) && player.held[1].contains("https://ads.test/a/"));
        assert_eq!(fleet.replica(1).get(proxied[0].1).await.status, 302);
        sleep_until(now() + SECOND).await;
        assert_eq!(fleet.world.lock().beacons.len(), 1);
    });
}

/// hls.js 7119 and 4231.
#[test]
fn published_segments_keep_their_urls_through_a_renewed_token_and_a_failover() {
    let rules = RULES.edit(
        "[ads]",
        "backups = ['https://backup.test/c/']\n[viewer]\ntokens = ['token']\ncheck = 'none'\n[ads]",
    );
    with_fleet(&rules, broadcast(Vec::new()), async |fleet| {
        let (mut player, replica) = (HlsPlayer::new("session=ann&token=first"), fleet.replica(0));
        while now() < 150 * SECOND {
            sleep_until((now() / SEGMENT + 1) * SEGMENT + 200 * MS).await;
            match now() / SECOND {
                110 => player.playlists.iter_mut().for_each(|path| *path = path.edit("first", "second")),
                120 => fleet.world.lock().origin = Condition::Errs,
                _ => {}
            }
            player.must_refresh(&replica).await;
        }
        let uri = |seconds: i128| player.given[0][&(seconds * SECOND)].uri.as_str();
        assert_eq!(uri(106), "https://origin.test/c/v/9540000.m4s?token=first");
        assert_eq!(uri(108), "https://origin.test/c/v/9720000.m4s?token=second");
        assert_eq!(uri(140), "https://backup.test/c/v/12600000.m4s?token=second");
        assert!(player.held[0].contains(r#"#EXT-X-MAP:URI="https://backup.test/c/v/init.mp4?token=second""#));
    });
}

#[test]
fn a_cut_copy_is_guarded_as_its_playlist_is_and_only_a_planned_one_is_made() {
    let title = on_two_grids(40).on_demand(40 * SECOND);
    let rules = RULES.edit("[ads]", "[viewer]\ntokens = ['token']\n[breaks]\nat = ['10s']\n[ads]");
    with_fleet(
        &rules,
        move |_| Some(title.clone()),
        async |fleet| {
            for file in ["init.mp4", "6.m4s"] {
                fleet.world.lock().files.insert(format!("https://origin.test/c/a/{file}"), file.into());
            }
            let mut player = HlsPlayer::new("session=ann&token=mine");
            player.must_refresh(&fleet.replica(0)).await;
            let copy = player.held[1].lines().find(|line| line.starts_with("splice-copy_c_")).unwrap();
            let get = async |name: &str| fleet.replica(1).get(&format!("/v1/hls/tv/index.mpd/{name}")).await;
            // It is not MP4, so it cannot be cut, and plays whole.
            assert_eq!(get(copy).await.body, "6.m4s");
            assert_eq!(get(&copy.edit("?token=mine", "")).await.status, 403);
            assert_eq!(get(&copy.edit("10025000", "10026000")).await.status, 404);
        },
    );
}

/// hls.js 7906.
#[test]
fn interstitials_name_no_session_and_an_ad_that_is_cut_sends_no_complete() {
    let cued =
        Cued { length: 20 * SECOND, early_return: Some((126 * SECOND, 126 * SECOND)), ..Cued::new(120, 14) };
    with_fleet(RULES, broadcast(vec![cued]), async |fleet| {
        let events = ["start", "midpoint", "complete"]
            .map(|name| format!("<Tracking event='{name}'>https://tracker.test/{name}</Tracking>"));
        let vast = format!(
            "<VAST version='4.1'><Ad><InLine><Creatives><Creative><Linear><TrackingEvents>{}</TrackingEvents><MediaFiles>\
             <MediaFile type='application/dash+xml'>https://ads.test/a/index.mpd</MediaFile></MediaFiles></Linear>\
             </Creative></Creatives></InLine></Ad></VAST>",
            events.concat()
        );
        fleet.world.lock().files.insert("https://ads.test/vast".into(), vast.into());
        let [mut ann, mut bob] =
            ["ann", "bob"].map(|id| HlsPlayer::new(&format!("session={id}&splice.guided=1")));
        watch(fleet, &mut ann, 122).await;
        bob.must_refresh(&fleet.replica(0)).await;
        assert_eq!(ann.held, bob.held);
        assert!(ann.video().all(|(_, segment)| is_content(segment)));

        let get = async |url: &str| fleet.replica(1).get(url.strip_prefix(HOST).unwrap()).await;
        let range = MediaPlaylist::parse(&ann.held[0]).unwrap().date_ranges.pop_first().unwrap().1;
        assert_eq!(range.get("START-DATE"), Some("1970-01-01T00:02:00.000Z"));
        let url = range.get("X-ASSET-LIST").unwrap().replace("{$session}", "ann");
        let list = get(&format!("{url}&_HLS_primary_id=x&_HLS_start_offset=-9e99")).await.json();
        assert_eq!(
            (list["ASSETS"].as_array().unwrap().len(), list["ASSETS"][0]["DURATION"].as_f64()),
            (1, Some(10.0))
        );
        let variants = get(list["ASSETS"][0]["URI"].as_str().unwrap()).await.body;
        let asset = get(variants.lines().last().unwrap()).await.body;
        assert!(asset.ends_with("#EXT-X-ENDLIST\n"));
        for url in asset.lines().filter(|line| line.starts_with(HOST)) {
            assert_eq!(get(url).await.status, 302);
        }
        watch(fleet, &mut ann, 134).await;
        assert!(ann.held[0].contains(",X-PLAYOUT-LIMIT=6\n"), "{}", ann.held[0]);
        let sent: Vec<String> = fleet.world.lock().beacons.iter().map(|url| url.path().into()).collect();
        assert_eq!(sent, ["/start", "/midpoint"]);
    });
}

#[test]
fn a_booked_interstitial_that_the_operator_ends_gets_a_playout_limit() {
    with_fleet(RULES, broadcast(Vec::new()), async |fleet| {
        let mut player = HlsPlayer::new("session=ann&splice.guided=1");
        watch(fleet, &mut player, 104).await;
        let booking = json!({ "stream": "index.mpd", "start": "1970-01-01T00:02:00Z", "duration": 30 });
        let booked = fleet.replica(0).api(Method::POST, "breaks", booking).await.json();
        watch(fleet, &mut player, 126).await;
        assert!(player.held[0].contains("X-ASSET-LIST") && !player.held[0].contains("X-PLAYOUT-LIMIT"));
        let path = format!("breaks/{}", booked["id"].as_str().unwrap());
        assert_eq!(fleet.replica(0).api(Method::DELETE, &path, Value::Null).await.status, 204);
        watch(fleet, &mut player, 134).await;
        assert!(player.held[0].contains(",X-PLAYOUT-LIMIT=6\n"), "{}", player.held[0]);
    });
}

#[test]
fn the_first_segment_of_a_stream_that_is_joined_late_has_its_own_date_and_length() {
    with_fleet(RULES, broadcast(Vec::new()), async |fleet| {
        let mut player = HlsPlayer::new("session=ann");
        player.must_refresh(&fleet.replica(0)).await;
        let (date, first) = player.video().next().unwrap();
        assert_eq!((date % SEGMENT, millis(first)), (0, 2000));
    });
}

/// MediaTailor's times for HLS count from the first segment that the session was given.
#[test]
fn client_tracking_counts_from_the_first_playlist() {
    with_fleet(RULES, broadcast(vec![Cued::new(120, 14)]), async |fleet| {
        let mut player = HlsPlayer::new("session=ann");
        watch(fleet, &mut player, 130).await;
        let tracking = fleet.add_replica().await.get("/v1/tracking/tv/ann").await.json();
        let before_ads: Vec<&Segment> =
            player.video().map(|(_, own)| own).take_while(|own| is_content(own)).collect();
        assert_eq!(tracking["hlsAnchorMediaSequenceNumber"], before_ads[0].sequence);
        assert!(tracking["dashAvailabilityStartTime"].is_null());
        let avail = &tracking["avails"][0];
        let played_before = before_ads.into_iter().map(millis).sum::<i64>() as f64 / 1000.0;
        assert_eq!(
            [&avail["startTimeInSeconds"], &avail["ads"][0]["startTimeInSeconds"]],
            [played_before; 2]
        );
        let first_ad = player.video().find(|(_, own)| !is_content(own)).unwrap().0;
        assert_eq!(
            avail["availProgramDateTime"],
            format!("{:.3}", Timestamp::from_nanosecond(first_ad).unwrap())
        );
    });
}

/// hls.js asks for the ads only if it hears of the break before it has loaded the content there.
#[test]
fn an_interstitial_is_announced_ahead_of_its_first_segment_and_never_changes() {
    // The break will start at the nearest segment, at 120 s.
    let cued = Cued { start: 120_300 * MS, ..Cued::new(120, 14) };
    with_fleet(RULES, broadcast(vec![cued]), async |fleet| {
        let mut player = HlsPlayer::new("session=ann&splice.guided=1");
        let ranges = |player: &HlsPlayer| MediaPlaylist::parse(&player.held[0]).unwrap().date_ranges;
        watch(fleet, &mut player, 114).await;
        let early = ranges(&player);
        let starts: Vec<_> = early.values().map(|range| range.get("START-DATE")).collect();
        assert_eq!(starts, [Some("1970-01-01T00:02:00.300Z")]);
        watch(fleet, &mut player, 126).await;
        assert_eq!(ranges(&player), early);
    });
}
