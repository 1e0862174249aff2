//! Blackouts with an alternate, and blackouts in start-over and catch-up.

mod feeds;

use std::ops::Range;
use std::time::Duration;

use hyper::Method;
use jiff::Timestamp;
use serde_json::{Value, json};
use url::Url;

use super::broadcast::{Judge, SEGMENT, broadcast};
use super::faults::Fleet;
use super::hls_player::{HlsPlayer, is_content};
use super::replica::SLATE;
use super::world::World;
use super::{now, simulate, sleep_until};
use crate::testing::{Addressing, Edit, MS, Origin, SECOND, Seen, Track, ad_text, event, read};

const CHANNEL: &str = "[origin]\nurl = 'https://origin.test/c/'\n\
                       [viewer.facts]\ncountry = { parameter = 'country' }\n[ads]\n";
const ABROAD: &str = "session=abroad&ads.country=FR";
const HOME: &str = "session=home&ads.country=GB";
const FEED: &str = "https://backup.test/feed/index.mpd";
const TITLE: &str = "https://films.test/film/index.mpd";
/// The feed's anchor, which is not the programme's.
const FEED_ANCHOR: i128 = 7 * SECOND;

/// Another live stream, in segments of 3 s. It is away during `outage`.
fn feed(outage: &Range<i128>) -> Option<String> {
    let video = Track::video(1000, 3000, 600 * SECOND);
    let audio = Track::audio_for(&video, 48_000, "en");
    let edge = (now() - FEED_ANCHOR) / (3 * SECOND) * 3 * SECOND;
    let text =
        Origin::new(vec![video, audio], Addressing::Time).live(&[edge, edge + 100 * MS], 12 * SECOND, &[]);
    (!outage.contains(&(now() / SECOND))).then(|| text.edit("1970-01-01T00:00:00Z", "1970-01-01T00:00:07Z"))
}

fn with_fleet(
    rules: &str,
    page: impl FnMut(&Url) -> Option<String> + Send + 'static,
    test: impl AsyncFnOnce(&Fleet),
) {
    simulate(1, Timestamp::from_second(100).unwrap(), async {
        let world = World::new(page);
        world.lock().files.insert(TITLE.into(), ad_text(9000, 3000).into_bytes());
        test(&Fleet::start(world, rules, 2).await).await;
    });
}

fn with_feed(rules: &str, outage: Range<i128>, test: impl AsyncFnOnce(&Fleet)) {
    let mut programme = broadcast(Vec::new());
    with_fleet(rules, move |url| if url.as_str() == FEED { feed(&outage) } else { programme(url) }, test);
}

fn path(query: &str) -> String {
    format!("/v1/dash/tv/index.mpd?{query}")
}

async fn book(fleet: &Fleet, span: Range<i128>, key: &str, value: Value) {
    let is_live = fleet.replica(0).get(&path(HOME)).await.body.contains("dynamic");
    let time_of_day = Timestamp::from_nanosecond(span.start * SECOND).unwrap();
    let start = if is_live { json!(time_of_day) } else { json!(span.start) };
    let mut booking = json!({
        "stream": "index.mpd", "start": start, "duration": span.end - span.start,
        "blackout": true, "viewer": { "country": { "not": "GB" } },
    });
    booking[key] = value;
    let reply = fleet.replica(0).api(Method::POST, "breaks", booking).await;
    assert_eq!(reply.status, 201, "{}", reply.body);
}

/// `hidden` is in seconds.
fn assert_hidden(seen: &Seen, hidden: &Range<i128>) {
    for period in seen.periods.iter().filter(|period| period.is_content()) {
        for segment in period.tracks.iter().flat_map(|track| &track.segments) {
            // An audio segment reaches a frame past the cut.
            let is_outside = segment.start < hidden.start * SECOND || segment.end > hidden.end * SECOND;
            assert!(is_outside, "{} is in the blackout", segment.url);
        }
    }
}

/// Refreshes on both replicas until `seconds`. Gives each Period that the viewer abroad has had, as
/// `name@seconds`, and the times at which that viewer was refused.
async fn watch(fleet: &Fleet, hidden: Range<i128>, seconds: i128) -> (String, Vec<i128>) {
    let (mut home, mut abroad) = (Judge::default(), Judge::default());
    let (mut periods, mut refusals) = (Vec::new(), Vec::new());
    let mut hls = HlsPlayer::new(&ABROAD.edit("abroad", "hls"));
    // The alternate has longer segments than the programme, and no rule has made room for them.
    hls.excused = vec!["EXT-X-TARGETDURATION has", "EXT-X-SERVER-CONTROL has", "three target"];
    for turn in 0.. {
        sleep_until((now() / SEGMENT + 1) * SEGMENT + 200 * MS).await;
        let (first, second) = (fleet.replica(turn % 2), fleet.replica(1 - turn % 2));
        let reply = first.get(&path(ABROAD)).await;
        let other = second.get(&path(ABROAD)).await;
        assert_eq!(reply.status, other.status);
        assert_eq!(home.judge(&second.get(&path(HOME)).await.body).outline(), "c@0");
        assert_eq!(hls.refresh(&first).await.err().map_or(200, |refusal| refusal.status), reply.status);
        if reply.status == 503 {
            refusals.push(now() / SECOND);
            continue;
        }
        assert_eq!(reply.body, other.body, "the replicas differ");
        // The alternate's segments end at other times than the programme's.
        let seen = if refusals.is_empty() {
            abroad.judge_behind(&reply.body, 8 * SECOND).clone()
        } else {
            read(&reply.body)
        };
        assert_hidden(&seen, &hidden);
        for period in &seen.periods {
            let name = format!("{}@{}", period.name(), period.start as f64 / SECOND as f64);
            if !periods.contains(&name) {
                periods.push(name);
            }
            for segment in period.tracks[0].segments.iter().filter(|_| period.name() == "feed") {
                let millis: i128 = segment.url.rsplit(['/', '.']).nth(1).unwrap().parse().unwrap();
                assert_eq!(segment.start, FEED_ANCHOR + millis * MS, "it is not at its time of day");
            }
        }
        if now() >= seconds * SECOND {
            break;
        }
    }
    let shown = hls.video().filter(|(_, segment)| is_content(segment)).map(|(date, _)| date / SECOND);
    assert!(shown.into_iter().all(|second| !hidden.contains(&second)), "HLS shows what the blackout hides");
    for name in ["feed", "film", "slate"] {
        let is_in_hls = hls.video().any(|(_, segment)| segment.uri.contains(name));
        assert_eq!(is_in_hls, periods.iter().any(|period| period.starts_with(name)), "{name}");
    }
    (periods.join(" "), refusals)
}

async fn warnings(fleet: &Fleet) -> String {
    fleet.replica(1).api(Method::GET, "sessions/abroad", Value::Null).await.json()["warnings"].to_string()
}

#[test]
fn a_live_alternate_is_joined_at_its_time_of_day() {
    // The feed has a keyframe at 121 s. With no slate to wait for it, it is joined in mid-segment.
    for (slate, expected) in [(SLATE, "c@0 slate@120 feed@121 c@170"), ("", "c@0 feed@120 c@170")] {
        with_feed(&[CHANNEL, slate].concat(), 0..0, async |fleet| {
            book(fleet, 120..170, "alternate", FEED.into()).await;
            assert_eq!(watch(fleet, 120..170, 200).await, (expected.into(), vec![]));
        });
    }
}

#[test]
fn slate_stands_in_while_a_live_alternate_fails() {
    with_feed(&[CHANNEL, SLATE].concat(), 131..150, async |fleet| {
        book(fleet, 124..190, "alternate", FEED.into()).await;
        let look = async {
            sleep_until(145 * SECOND).await;
            warnings(fleet).await
        };
        let ((periods, _), warning) = tokio::join!(watch(fleet, 124..190, 200), look);
        assert_eq!(periods, "c@0 feed@124 slate@130 slate@134 slate@138 slate@142 slate@146 feed@148 c@190");
        assert!(warning.contains("in place of its alternate") && warning.contains("404"), "{warning}");
        assert_eq!(warnings(fleet).await, "[]");
    });
}

#[test]
fn with_no_slate_a_viewer_is_refused_only_while_the_alternate_fails() {
    with_feed(CHANNEL, 131..150, async |fleet| {
        book(fleet, 124..190, "alternate", FEED.into()).await;
        let (periods, refusals) = watch(fleet, 124..190, 200).await;
        assert_eq!(periods, "c@0 feed@124 feed@148 c@190");
        // It is back at 150 s, and lists the segment that starts at 148 s a second later.
        assert_eq!(refusals, (136..=150).step_by(2).collect::<Vec<_>>());
    });
}

#[test]
fn a_bad_alternate_gives_slate_and_a_reason() {
    let silent = Origin::new(vec![Track::video(1000, 2000, 8 * SECOND)], Addressing::Time);
    let cases = [
        (TITLE, "<html/>".to_owned(), "an HTML page"),
        (TITLE, silent.on_demand(8 * SECOND), "no audio"),
        (
            TITLE,
            ad_text(9000, 3000).edit("avc1.64001f", "hvc1.1.6.L93.B0"),
            "no video in the programme's codec",
        ),
        ("%69ndex.mpd", String::new(), "the programme itself"),
    ];
    for (alternate, text, reason) in cases {
        with_feed(&[CHANNEL, SLATE].concat(), 0..0, async |fleet| {
            fleet.world.lock().files.insert(TITLE.into(), text.into_bytes());
            book(fleet, 110..118, "alternate", alternate.into()).await;
            assert_eq!(watch(fleet, 110..118, 122).await.0, "c@0 slate@110 slate@114 c@118");
            assert!(warnings(fleet).await.contains(reason), "{}", warnings(fleet).await);
        });
    }
}

#[test]
fn a_slow_alternate_plays_on_when_another_replica_takes_over() {
    with_feed(CHANNEL, 0..0, async |fleet| {
        book(fleet, 112..400, "alternate", FEED.into()).await;
        fleet.world.lock().latency = Duration::from_millis(150)..Duration::from_millis(160);
        let mut judge = Judge::default();
        for second in (102..180).step_by(2) {
            sleep_until(second * SECOND + 100 * MS).await;
            let reply = fleet.replica(usize::from(second > 150)).get(&path(ABROAD)).await;
            assert_eq!(reply.status, 200, "at {second} s");
            let outline = judge.judge_behind(&reply.body, 10 * SECOND).outline();
            assert!(second < 136 || outline == "feed@112000", "{outline}");
        }
    });
}

#[test]
fn a_title_is_looped() {
    with_feed(CHANNEL, 0..0, async |fleet| {
        book(fleet, 120..160, "alternate", TITLE.into()).await;
        let expected = "c@0 film@120 film@129 film@138 film@147 film@156 c@160";
        assert_eq!(watch(fleet, 120..160, 190).await, (expected.into(), vec![]));
    });
}

#[test]
fn a_title_keeps_its_loop_for_hours_however_rarely_the_stream_is_refreshed() {
    let origin = Origin::plain(11_000, Addressing::Time);
    let page = move |_: &Url| {
        let edge = now() / SEGMENT * SEGMENT;
        Some(origin.live(&[edge, edge + 100 * MS], 20 * SECOND, &[]))
    };
    with_fleet(CHANNEL, page, async |fleet| {
        book(fleet, 120..10_920, "alternate", TITLE.into()).await;
        for (turn, second) in (120..10_900).step_by(44).enumerate() {
            sleep_until(second * SECOND + 200 * MS).await;
            let seen = read(&fleet.replica(turn % 2).get(&path(ABROAD)).await.body);
            assert_hidden(&seen, &(120..10_920));
            for period in seen.periods.iter().filter(|_| turn > 0) {
                for segment in &period.tracks[0].segments {
                    let number = (segment.start - 120 * SECOND) % (9 * SECOND) / (3 * SECOND) + 1;
                    assert_eq!(segment.url, format!("https://films.test/film/v/{number}.m4s"));
                }
                period.assert_covered((second - 20) * SECOND);
            }
        }
    });
}

#[test]
fn a_viewer_who_joins_in_a_blackout_gets_no_programme_after_a_preroll_would_have_ended() {
    let preroll = "[preroll]\npod = ['https://ads.test/short/index.mpd']\n";
    with_feed(&[CHANNEL, SLATE, preroll].concat(), 0..0, async |fleet| {
        book(fleet, 106..200, "replay", false.into()).await;
        for second in (130..190).step_by(4) {
            sleep_until(second * SECOND).await;
            assert_hidden(&read(&fleet.replica(1).get(&path(ABROAD)).await.body), &(106..200));
        }
    });
}

#[test]
fn an_alternate_plays_in_every_output_with_the_public_url_and_the_viewers_token() {
    let origin = "[origin]\npublic_url = 'https://cdn.test/c/'\nheaders = { X-Key = 'proxy' }\n";
    let blackout = "[[blackout]]\nalternate = 'feed/index.mpd'\n[viewer]\ntokens = ['token']\n";
    let rules = [&CHANNEL.edit("[origin]\n", origin), blackout].concat();
    let mut programme = broadcast(Vec::new());
    let page = move |url: &Url| if url.path().contains("feed") { feed(&(0..0)) } else { programme(url) };
    with_fleet(&rules, page, async |fleet| {
        for _ in 0..20 {
            for (name, output) in
                ["", "&splice.uniform=1", "&splice.patch=1", "&splice.guided=1"].iter().enumerate()
            {
                let reply =
                    fleet.replica(name % 2).get(&path(&format!("session=s{name}&token=own{output}"))).await;
                assert_eq!(reply.status, 200, "{output}: {}", reply.body);
                let seen = read(&reply.body);
                let tracks = seen.periods.iter().flat_map(|period| &period.tracks);
                let urls: Vec<_> = tracks.flat_map(|track| &track.segments).map(|own| &own.url).collect();
                let is_right = |url: &&String| {
                    url.starts_with("https://cdn.test/c/feed/") && url.ends_with("?token=own")
                };
                assert!(!urls.is_empty() && urls.iter().all(is_right), "{output}: {urls:?}");
            }
            sleep_until(now() + SEGMENT).await;
        }
    });
}

#[test]
fn on_demand_a_title_is_looped_and_a_live_alternate_gives_slate() {
    let cases = [
        (TITLE, "c@0 film@20000 film@29000 c@32000"),
        (FEED, "c@0 slate@20000 slate@24000 slate@28000 c@32000"),
    ];
    for (alternate, expected) in cases {
        let title = Origin::plain(60, Addressing::Time).on_demand(60 * SECOND);
        let page = move |url: &Url| if url.as_str() == FEED { feed(&(0..0)) } else { Some(title.clone()) };
        with_fleet(&[CHANNEL, SLATE].concat(), page, async |fleet| {
            book(fleet, 20..32, "alternate", alternate.into()).await;
            for replica in [fleet.replica(0), fleet.replica(1)] {
                let seen = read(&replica.get(&path(ABROAD)).await.body);
                assert_eq!(seen.outline(), expected);
                assert_hidden(&seen, &(20..32));
                let link = |index: usize| seen.periods[index].tracks[0].link.clone();
                let to = |index: usize| Some(("connectivity".to_owned(), seen.periods[index].id.clone()));
                assert_eq!([link(1), link(2), link(seen.periods.len() - 1)], [None, to(1), to(0)]);
                seen.periods.iter().for_each(|period| period.assert_covered(0));
                assert_eq!(read(&replica.get(&path(HOME)).await.body).outline(), "c@0");
            }
            assert_eq!(warnings(fleet).await.contains("it is live"), alternate == FEED);
        });
    }
}

/// The live stream has a programme's cue for 120 s to 128 s. Its start-over and its catch-up have none.
fn recorded_channel(url: &Url) -> Option<String> {
    let (mut origin, edge) = (Origin::plain(600, Addressing::Time), now() / SEGMENT * SEGMENT);
    let query = url.query().unwrap_or_default();
    if query.contains("end=") {
        // From 100 s on, with the live stream's media times.
        origin = Origin::plain(40, Addressing::Time);
        origin.tracks.iter_mut().for_each(|track| track.offset = 100 * track.timescale);
        return Some(origin.on_demand(40 * SECOND));
    } else if query.contains("start=") {
        return Some(origin.live(&[edge, edge + 100 * MS], edge - 100 * SECOND, &[]));
    }
    let programme = r#"<SpliceInfoSection><TimeSignal/><SegmentationDescriptor segmentationEventId="1"
        segmentationTypeId="16" segmentationDuration="720000"/></SpliceInfoSection>"#;
    origin.cues = event(120_000, "", programme);
    Some(origin.live(&[edge, edge + 100 * MS], 20 * SECOND, &[]))
}

#[test]
fn a_blackout_holds_in_start_over_and_catch_up_unless_it_allows_replay() {
    for (is_booked, replay) in [(true, false), (true, true), (false, false), (false, true)] {
        let rule = format!(
            "[[blackout]]\nviewer = {{ country = 'FR' }}\ncue = {{ type = 0x10 }}\nreplay = {replay}\n"
        );
        let rules = [CHANNEL, SLATE, if is_booked { "" } else { &rule }].concat();
        with_fleet(&rules, recorded_channel, async |fleet| {
            if is_booked {
                book(fleet, 120..128, "replay", replay.into()).await;
            }
            let outline = async |replica: usize, query: &str| {
                let reply = fleet.replica(replica).get(&path(query)).await;
                assert_eq!(reply.status, 200, "{}", reply.body);
                read(&reply.body).outline()
            };
            let hidden = "c@0 slate@120000 slate@124000 c@128000";
            for second in (102..134).step_by(2) {
                sleep_until(second * SECOND).await;
                outline(0, ABROAD).await;
            }
            assert_eq!(outline(0, ABROAD).await, hidden);
            sleep_until(400 * SECOND).await;
            let cases = [("start=100", hidden), ("start=100&end=140", "c@0 slate@20000 slate@24000 c@28000")];
            for (number, (window, expected)) in cases.into_iter().enumerate() {
                let case = format!("{window}, booked: {is_booked}, replay: {replay}");
                let abroad = outline(1, &format!("{window}&session=a{number}&ads.country=FR")).await;
                assert_eq!(abroad, if replay { "c@0" } else { expected }, "{case}");
                assert_eq!(
                    outline(1, &format!("{window}&session=h{number}&ads.country=GB")).await,
                    "c@0",
                    "{case}"
                );
            }
        });
    }
}
