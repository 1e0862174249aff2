//! An origin's faults while its media times run on.

use super::rig::{Part, Rig, listed, live, media, plain, second};
use crate::format::mpd::Mpd;
use crate::format::time::Time;
use crate::splice::breaks::{Booking, Schedule, Source};
use crate::splice::live::{Ledger, follow_clock};
use crate::splice::plan::Fill;
use crate::splice::{Body, Creative, CreativeSource, Offer, Options, Snapshot};
use crate::testing::Edit;
use crate::testing::{FaultJudge, Layout, Packager, SECOND, Seen, URL, ad_text, cue_out, read};
use crate::{Content, Mode, Stitcher};

fn ids(seen: &Seen) -> Vec<&str> {
    seen.periods.iter().map(|period| period.id.as_str()).collect()
}

fn cued(starts: Vec<i64>, length: i64) -> Part {
    Part { cues: cue_out(1, 66_000, Some(length * 1000)), ..Part::of(starts) }
}

/// Periods that meet at each of `cuts`, with one media clock, numbered from `first_id`.
fn cut_at(cuts: &[i64], first_id: i64, now: i64) -> Vec<Part> {
    let ends = cuts[1..].iter().copied().chain([i64::MAX]);
    let parts = (first_id..).zip(cuts.iter().zip(ends)).map(|(id, (&start, end))| {
        let starts = listed(now).into_iter().filter(|time| (start..end).contains(time)).collect();
        Part { id, start, offset: start, ..Part::of(starts) }
    });
    parts.filter(|part| !part.video.is_empty()).collect()
}

#[test]
fn a_failover_to_other_ids_and_another_host_changes_no_period() {
    // The backup's ids are others, or are the first's one place along.
    for first_id in [17, 8, 6] {
        let mut rig = Rig::new(false);
        rig.watch(60..69, |now| live(0, now, &cut_at(&[0, 56, 72], 7, now)));
        let backup = |now| {
            let parts = cut_at(&[0, 56, 72], first_id, now).into_iter().map(|part| part.in_folder("backup"));
            live(0, now, &parts.collect::<Vec<_>>())
        };
        let seen = rig.watch(69..77, backup);
        assert_eq!(media(&seen), "backup:46-56 backup:56-72 backup:72-76");
        assert_eq!(ids(&seen), ["7", "8", &format!("{}_72000", first_id + 2)]);
    }
}

#[test]
fn a_failover_to_other_period_boundaries_opens_a_period_at_the_edge() {
    for cuts in [&[0][..], &[0, 50], &[0, 56, 62]] {
        let mut rig = Rig::new(false);
        rig.watch(60..69, |now| live(0, now, &cut_at(&[0, 56], 7, now)));
        let seen = rig.watch(69..75, |now| live(0, now, &cut_at(cuts, 7, now)));
        assert_eq!(media(&seen), "c:44-56 c:56-68 c:68-74");
        assert!(seen.periods[2].tracks[0].segments[0].url.ends_with("v-68"));
    }
}

#[test]
fn periods_numbered_by_position_keep_their_ids_and_links() {
    let playlist = |now| {
        let clips =
            cut_at(&[0, 12, 24, 36, 48, 60, 72, 84], 0, now).into_iter().zip(0..).map(|(part, id)| {
                let starts = part.video.iter().map(|start| start - part.start).collect();
                Part { id, start: part.start, ..Part::of(starts).in_folder(&format!("clip{}", part.start)) }
            });
        let link =
            r#"<SupplementalProperty schemeIdUri="urn:mpeg:dash:period-connectivity:2015" value="0"/>"#;
        let mpd = live(0, now, &clips.collect::<Vec<_>>());
        let (before, after) = mpd.split_at(mpd.find(r#"<Period id="1""#).unwrap());
        before.to_owned() + &after.edit_first("<SegmentTemplate", &format!("{link}<SegmentTemplate"), 1)
    };
    let mut rig = Rig::new(false);
    assert_eq!(ids(&rig.watch(50..51, playlist)), ["0", "1", "2", "3"]);
    let seen = rig.watch(51..75, playlist);
    assert_eq!(media(&seen), "clip36:44-48 clip48:48-60 clip60:60-72 clip72:72-74");
    assert_eq!(ids(&seen), ["2", "3", "3_60000", "3_72000"]);
    assert_eq!(seen.periods[1].tracks[0].link, Some(("connectivity".into(), "2".into())));
}

#[test]
fn a_changed_ladder_opens_a_period_and_the_old_one_is_completed() {
    let ladders: [&[&str]; 3] = [&["v", "new"], &["v"], &["v", "old", "new"]];
    for rungs in ladders {
        // The audio is a segment behind.
        let origin =
            |rungs, now| live(0, now, &[Part { rungs, audio: listed(now - 2), ..Part::of(listed(now)) }]);
        let mut rig = Rig::new(false);
        rig.watch(60..63, |now| origin(&["v", "old"], now));
        assert_eq!(rig.watch(63..64, |now| origin(rungs, now)).outline(), "c@0");
        let seen = rig.watch(64..69, |now| origin(rungs, now));
        assert_eq!(media(&seen), "c:38-62 c:62-68");
        seen.periods[0].assert_covered(38 * SECOND);
        let tracks =
            |index: usize| seen.periods[index].tracks.iter().map(|t| t.id.as_str()).collect::<Vec<_>>();
        assert_eq!((tracks(0), tracks(1)), (vec!["v", "old", "a"], [rungs, &["a"]].concat()));
        let links: Vec<bool> = seen.periods[1].tracks.iter().map(|track| track.link.is_some()).collect();
        assert_eq!((links.first(), links.last()), (Some(&false), Some(&true)));
    }
}

#[test]
fn a_rung_that_changes_its_codec_in_mid_break_leaves_the_ads_alone() {
    let origin = |now| live(0, now, &[cued(listed(now), 8)]);
    let mut rig = Rig::new(false);
    rig.watch(60..69, origin);
    let seen = rig.watch(69..79, |now| origin(now).edit("avc1.64001f", "avc1.640028"));
    assert_eq!(media(&seen), "c:48-66 a:66-70 b:70-74 c:74-78");
    let has_new_codec = |index: usize| seen.periods[index].element.to_string().contains("avc1.640028");
    assert_eq!((has_new_codec(0), has_new_codec(3)), (false, true));
}

#[test]
fn a_replica_has_the_tracks_and_segments_that_the_origin_has_dropped() {
    let text = r#"<AdaptationSet contentType="text"><SegmentTemplate media="t-$Time$"><SegmentTimeline>
        <S t="40" d="20"/></SegmentTimeline></SegmentTemplate><Representation id="t"/></AdaptationSet></Period>"#;
    let mut rig = Rig::new(false);
    rig.watch(60..61, |now| plain(now).edit("</Period>", text));
    let seen = rig.watch(61..62, |now| live(0, now, &[Part { audio: listed(56), ..Part::of(listed(now)) }]));
    let ends = seen.periods[0].tracks.iter().map(|track| track.segments.last().unwrap().end / SECOND);
    assert_eq!(ends.collect::<Vec<_>>(), [60, 60, 60]);
}

#[test]
fn a_hole_ends_a_break_where_its_published_media_ends() {
    let cases = [
        (68..78, "c:54-66 a:66-68 c:78-84"),
        (70..72, "c:54-66 a:66-70 c:72-84"),
        (72..76, "c:54-66 a:66-70 b:70-72 c:76-84"),
        (64..70, "c:54-64 a:70-74 c:74-84"),
        (64..76, "c:54-84"),
    ];
    for (hole, expected) in cases {
        for slate in [false, true] {
            let starts = |now| listed(now).into_iter().filter(|start| !hole.contains(start)).collect();
            let seen = Rig::new(slate).watch(60..85, |now| live(0, now, &[cued(starts(now), 8)]));
            assert_eq!(media(&seen), expected);
        }
    }
}

#[test]
fn a_gap_that_outlasts_the_window_takes_back_no_ad() {
    // The origin had a hole until 110 s, or had none and nobody watched.
    for back in [110, 0] {
        for left in [68, 70, 72, 74] {
            let mut rig = Rig::new(false);
            rig.watch(60..left + 1, |now| live(0, now, &[cued(listed(now), 20)]));
            let starts = |now| listed(now).into_iter().filter(|&start| start >= back).collect();
            let seen = rig.watch(112..117, |now| live(0, now, &[Part::of(starts(now))]));
            assert_eq!(ids(&seen), [format!("0-{left}000")], "back at {back}");
        }
    }
}

#[test]
fn a_break_goes_on_while_nobody_watches() {
    let origin = |now| live(0, now, &[cued(listed(now), 60)]);
    let mut rig = Rig::new(true);
    rig.watch(60..69, origin);
    let seen = rig.watch(112..129, origin);
    assert!(media(&seen).ends_with("slate:118-122 slate:122-126 c:126-128"), "{}", media(&seen));
}

#[test]
fn a_blackout_outlasts_a_hole_of_hours_and_loops_no_slate_through_it() {
    const BACK: i64 = 7 * 3600;
    let (start, end) = (Time::from_secs(60), Time::from_secs(BACK + 8));
    let blackout = Booking { start, length: Some(end - start), source: Source::Blackout };
    let schedule = Schedule { added: vec![blackout], ..Schedule::default() };
    let slate = Creative::new(CreativeSource::new(URL.parse().unwrap(), ad_text(4000, 2000).as_bytes()));
    let offer = Offer { slate: Some(slate.unwrap().into()), ..Offer::default() };
    let mut ledger = Ledger::default();
    let mut refresh = |now: i64| {
        let starts = (50..66).chain(BACK..now).step_by(2).collect();
        let mpd = Mpd::parse(live(0, now, &[Part::of(starts)]).as_bytes(), &URL.parse().unwrap()).unwrap();
        let (snapshot, next) =
            Snapshot::live(mpd, &Options::default(), &schedule, (&ledger, None), second(now)).unwrap();
        ledger = next;
        snapshot
    };
    refresh(66);
    let snapshot = refresh(BACK + 10);
    let at = &snapshot.breaks[0];
    let pod = snapshot.fill(at, at.opening.as_ref().unwrap(), &offer).pod;
    let slots = snapshot.plan(None, std::iter::once(Fill { at, pod: &pod }));
    let slots =
        slots.iter().map(|slot| (slot.start.as_millis() / 1000, matches!(slot.body, Body::Ad { .. })));
    let expected = [(0, false), (60, true), (64, true), (BACK, true), (BACK + 4, true), (BACK + 8, false)];
    assert_eq!(slots.collect::<Vec<_>>(), expected);
}

#[test]
fn the_stream_follows_its_audio_while_the_video_has_stopped() {
    // The origin goes on listing the video's last segments, or lets them leave the window.
    for slides in [true, false] {
        let origin = |now| {
            let before = if slides { listed(now) } else { listed(now.min(68)) };
            let after = listed(now).into_iter().filter(|&start| start >= 104);
            let video = before.into_iter().filter(|&start| start < 68).chain(after).collect();
            live(0, now, &[Part { video, ..cued(listed(now), 8) }])
        };
        let mut rig = Rig::new(false);
        let seen = rig.watch(60..81, origin);
        assert_eq!(seen.outline(), "c@0 a@66000 b@70000 c@74000");
        assert_eq!(seen.periods[3].tracks[1].segments.last().unwrap().end, 80 * SECOND);
        let seen = rig.watch(81..111, origin);
        assert!(media(&seen).ends_with("c:104-110"), "{}", media(&seen));
    }
}

#[test]
fn a_timeline_listed_ahead_is_held_to_the_clock_so_a_cue_is_still_in_time() {
    let origin = |now: i64| {
        let starts = (now / 2 * 2 - 30..now + 29).step_by(2).collect();
        let part = if now < 63 { Part::of(starts) } else { cued(starts, 8) };
        live(0, now, &[part]).edit("PT2S", "PT30S")
    };
    let mut rig = Rig::new(false);
    let seen = rig.watch(60..61, origin);
    assert_eq!((media(&seen).as_str(), seen.duration("minimumUpdatePeriod")), ("c:30-62", Some(2 * SECOND)));
    assert_eq!(media(&rig.watch(61..76, origin)), "c:44-66 a:66-70 b:70-74 c:74-76");

    let mut mpd = Mpd::parse(origin(61).as_bytes(), &URL.parse().unwrap()).unwrap();
    assert_eq!(follow_clock(&mut mpd, second(61)), Some(second(62)));
}

#[test]
fn an_mpd_that_no_refresh_follows_is_taken_as_it_is_listed() {
    let stitch = |mpd: String| {
        let mut stitcher = Stitcher::of_one_mpd(Mode::Auto);
        stitcher
            .refresh(Content::parse(mpd.as_bytes(), URL).unwrap(), second(60).try_into().unwrap())
            .unwrap();
        media(&read(&stitcher.mpd().unwrap()))
    };
    assert_eq!(stitch(live(0, 60, &[Part::of((30..90).step_by(2).collect())])), "c:30-90");
}

#[test]
fn periods_listed_ahead_wait_for_the_clock() {
    let origin = |now| live(0, now, &cut_at(&[0, 64, 70], 0, now + 16));
    let mut rig = Rig::new(false);
    assert_eq!(media(&rig.watch(60..64, origin)), "c:48-64");
    assert_eq!(media(&rig.watch(64..71, origin)), "c:56-64 c:64-70 c:70-72");
}

#[test]
fn a_slow_clock_here_holds_nothing_back() {
    assert_eq!(media(&Rig::new(false).watch(60..61, |now| plain(now + 10))), "c:40-70");
    let mut mpd = Mpd::parse(plain(70).as_bytes(), &URL.parse().unwrap()).unwrap();
    assert_eq!(follow_clock(&mut mpd, second(60)), None, "each rebuild would raise publishTime");
}

#[test]
fn a_segment_of_no_length_keeps_its_number() {
    for (mark, taken) in [(r#"<S t="62" d="0"/>"#, 1), (r#"<S d="0" r="1"/>"#, 2)] {
        let origin = |now| {
            let mpd = live(0, now, &[cued((50..now - 1).step_by(2).collect(), 8)]);
            mpd.edit("$Time$", "$Number$").replace(r#"<S t="62""#, &format!(r#"{mark}<S t="62""#))
        };
        let seen = Rig::new(false).watch(60..79, origin);
        assert_eq!(media(&seen), "c:50-66 a:66-70 b:70-74 c:74-78");
        for segment in [0, 3].iter().flat_map(|&index| &seen.periods[index].tracks[1].segments) {
            let start = segment.start / SECOND;
            let number = (start - 50) / 2 + 1 + if start >= 62 { taken } else { 0 };
            assert!(segment.url.ends_with(&format!("a-{number}")), "{} at {start}", segment.url);
        }
    }
}

#[test]
fn a_sliding_list_that_is_joined_late_counts_from_number_one() {
    let mut packager = Packager::new(fastrand::Rng::with_seed(1), second(0)).with_layout(Layout::List);
    packager.cue(66 * SECOND, 8 * SECOND);
    let (mut rig, mut judge) = (Rig::new(false), FaultJudge::default());
    for now in (60..79).map(second) {
        judge.judge(&rig.refresh(&packager.mpd(now), now).unwrap(), &packager, now);
    }
    assert_eq!(media(&rig.seen()), "run0:58-66 a:66-70 b:70-74 run0:74-78");

    // A list that does begin with its Period stays there.
    let standard = packager.mpd(second(60)).edit(r#"start="PT0S""#, r#"start="PT40S""#);
    assert_eq!(media(&read(&Rig::new(false).refresh(&standard, second(60)).unwrap())), "run0:40-60");
}

#[test]
fn a_cue_that_is_moved_before_it_begins_plays_where_it_was_last_put() {
    for (moved, expected) in [(74, "a@74000 b@78000 c@82000"), (66, "a@66000 b@70000 c@74000")] {
        let origin = |now| {
            let start = if now < 63 { 70 } else { moved };
            live(0, now, &[Part { cues: cue_out(1, start * 1000, Some(8000)), ..Part::of(listed(now)) }])
        };
        assert_eq!(Rig::new(false).watch(60..87, origin).outline(), format!("c@0 {expected}"));
    }
}
