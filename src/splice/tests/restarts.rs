//! Media times that start over, and what only looks like that.

use crate::testing::Edit;
use std::time::Duration;

use super::rig::{Part, Rig, listed, live, media, plain, second};
use crate::testing::{Fault, FaultJudge, Layout, Packager, SECOND, cue_out};

/// A run that began at second `began`, as ffmpeg writes it.
fn run(began: i64, now: i64) -> String {
    live(began * 1000, now, &[Part::of(listed(now - began)).in_folder(&format!("run{began}"))])
}

fn running_until_64(slate: bool, cues: &str) -> Rig {
    let mut rig = Rig::new(slate);
    rig.watch(50..65, |now| live(0, now, &[Part { cues: cues.into(), ..Part::of(listed(now)) }]));
    rig
}

#[test]
fn a_restart_is_a_new_period_at_its_time_of_day_and_the_old_one_leaves_with_the_window() {
    let mut rig = running_until_64(false, "");
    let seen = rig.watch(71..72, |now| run(69, now));
    assert_eq!(media(&seen), "c:40-64 run69:69-71");
    assert_eq!(seen.root.get("availabilityStartTime"), Some("1970-01-01T00:00:00Z"));
    assert_eq!((seen.periods[0].end, seen.periods[1].start), (Some(69 * SECOND), 69 * SECOND));
    assert_ne!(seen.periods[0].id, seen.periods[1].id);
    assert!(seen.periods[1].tracks.iter().all(|track| track.link.is_none()));
    assert_eq!(media(&rig.watch(72..94, |now| run(69, now))), "c:62-64 run69:69-93");
    assert_eq!(media(&rig.watch(94..96, |now| run(69, now))), "run69:69-95");
}

#[test]
fn a_run_whose_first_mpd_lists_only_one_track_is_waited_for() {
    for (video, audio) in [(vec![], vec![0]), (vec![0], vec![]), (vec![], vec![])] {
        let mut rig = running_until_64(false, "");
        let first = live(69_000, 71, &[Part { audio, ..Part::of(video) }.in_folder("run69")]);
        assert_eq!(rig.refusals(71..72, |_| first.clone()), [71]);
        assert_eq!(media(&rig.watch(72..73, |now| run(69, now))), "c:40-64 run69:69-71");
    }
}

#[test]
fn an_encoder_that_keeps_crashing_gets_a_period_each_time() {
    let mut rig = running_until_64(false, "");
    for began in [66, 70, 75] {
        rig.watch(began + 2..began + 4, |now| run(began, now));
    }
    assert_eq!(media(&rig.seen()), "c:46-64 run66:66-68 run70:70-72 run75:75-77");
}

#[test]
fn a_restart_under_the_same_anchor_is_placed_by_the_clock() {
    let again = |now: i64| live(0, now, &[Part::of(listed(now - 68)).in_folder("again")]);
    let mut rig = running_until_64(false, "");
    assert_eq!(media(&rig.watch(70..73, again)), "c:42-64 again:68-72");

    // Seen late, it could be an older MPD until it has moved.
    let mut rig = running_until_64(false, "");
    assert_eq!(rig.refusals(77..85, again), [77, 78, 79]);
    assert_eq!(media(&rig.seen()), "c:54-64 again:68-84");
}

#[test]
fn a_restart_ends_a_break_where_its_media_ends() {
    for slate in [false, true] {
        let mut rig = running_until_64(slate, &cue_out(1, 58_000, Some(20_000)));
        assert_eq!(media(&rig.watch(70..75, |now| run(68, now))), "c:44-58 a:58-62 b:62-64 run68:68-74");
    }
}

#[test]
fn cues_and_bookings_keep_their_time_of_day_across_a_restart() {
    let mut rig = running_until_64(false, "");
    rig.stitcher.add_break(Duration::from_secs(74), Some(Duration::from_secs(8)));
    let cued = |now| {
        live(68_000, now, &[Part { cues: cue_out(1, 18_000, Some(4000)), ..Part::of(listed(now - 68)) }])
    };
    assert_eq!(rig.watch(70..93, cued).outline(), "c@0 c@68000 a@74000 b@78000 c@82000 a@86000 c@90000");
}

#[test]
fn a_second_run_ends_on_the_published_timeline() {
    let mut rig = running_until_64(false, "");
    rig.watch(70..75, |now| run(68, now));
    let last = run(68, 76);
    let last = format!(r#"<MPD mediaPresentationDuration="PT8S"{}"#, &last[last.find('>').unwrap()..]);
    let seen = rig.watch(76..77, |_| last.clone());
    assert_eq!(media(&seen), "c:46-64 run68:68-76");
    assert_eq!(seen.duration("mediaPresentationDuration"), Some(76 * SECOND));
    // What comes after the end is the next event.
    assert_eq!(rig.refusals(82..100, |now| run(80, now)).len(), 18);
}

#[test]
fn an_older_mpd_is_no_restart_however_long_it_stays() {
    let stuck = |_| plain(40);
    let stuck_at_the_start = |_| plain(4);
    let lagging = |now| live(0, now, &[Part::of(listed(now - 20))]);
    let origins: [&dyn Fn(i64) -> String; 3] = [&stuck, &stuck_at_the_start, &lagging];
    for origin in origins {
        let mut rig = running_until_64(false, "");
        assert_eq!(rig.refusals(65..84, origin).len(), 19);
        assert_eq!(rig.watch(84..86, plain).outline(), "c@0");
    }
}

#[test]
fn a_cached_mpd_of_the_run_before_is_refused() {
    for anchor in [0, 68_000] {
        let again = |now| live(anchor, now, &[Part::of(listed(now - 68)).in_folder("again")]);
        let mut rig = running_until_64(false, "");
        rig.watch(70..74, again);
        assert_eq!(rig.refusals(74..78, |_| plain(64)).len(), 4);
        assert_eq!(media(&rig.watch(78..79, again)), "c:48-64 again:68-78");
    }
}

#[test]
fn of_two_encoders_behind_a_balancer_the_first_is_followed_until_it_is_gone() {
    for began in [-100, 20] {
        let mut rig = running_until_64(false, "");
        let alternating = |now| if now % 3 == 0 { plain(now) } else { run(began, now) };
        assert_eq!(rig.refusals(65..79, alternating).len(), 9);
        assert_eq!(media(&rig.seen()), "c:48-78");
        assert_eq!(rig.refusals(79..90, |now| run(began, now)), [79, 80, 81]);
        assert_eq!(media(&rig.seen()), format!("c:58-78 run{began}:78-88"));
    }
}

#[test]
fn an_anchor_that_moves_while_media_times_run_on_changes_nothing() {
    let drifting = |now| live((now - 64) * 300, now, &[Part::of(listed(now))]);
    let mislabelled = |now| live(3_600_000, now, &[Part::of(listed(now))]);
    let rebased = |now| live(20_000, now, &[Part { offset: 20, ..Part::of(listed(now)) }]);
    let respelled = |now| plain(now).edit_first("00:00:00Z", "01:00:00.000+01:00", 1);
    let origins: [&dyn Fn(i64) -> String; 4] = [&drifting, &mislabelled, &rebased, &respelled];
    for origin in origins {
        let seen = running_until_64(false, "").watch(65..81, origin);
        assert_eq!((seen.outline().as_str(), media(&seen).as_str()), ("c@0", "c:50-80"));
        assert_eq!(seen.root.get("availabilityStartTime"), Some("1970-01-01T00:00:00Z"));
    }
}

#[test]
fn the_anchor_keeps_its_spelling_when_the_stream_ends() {
    let mut rig = Rig::new(false);
    rig.watch(20..21, |now| plain(now).edit_first("00:00:00Z", "00:00:00.070Z", 1));
    let last = plain(22);
    let seen = rig.watch(22..23, |_| format!("<MPD{}", &last[last.find('>').unwrap()..]));
    assert_eq!(seen.root.get("availabilityStartTime"), Some("1970-01-01T00:00:00.070Z"));
}

#[test]
fn a_packager_that_restarts_with_an_empty_window_takes_nothing_back() {
    for (first, expected) in [(64, "c:42-64 c:64-72"), (66, "c:42-64 c:66-72")] {
        let mut rig = running_until_64(false, "");
        let origin = |now| live(700, now, &[Part::of((first..now - 1).step_by(2).collect())]);
        assert_eq!(media(&rig.watch(68..73, origin)), expected);
    }
}

#[test]
fn a_leap_of_hours_goes_on_at_the_time_of_day() {
    const LEAP: i64 = 7 * 3600;
    for keeps_earlier_segments in [true, false] {
        let mut rig = running_until_64(true, &cue_out(1, 62_000, Some(12_000)));
        let leapt = |now| {
            let starts = listed(now).into_iter().filter(|&start| keeps_earlier_segments || start >= 64);
            live(
                0,
                now,
                &[Part::of(starts.map(|start| if start < 64 { start } else { start + LEAP }).collect())],
            )
        };
        let seen = rig.watch(66..79, leapt);
        assert_eq!(media(&seen), "c:48-62 a:62-66 b:66-70 slate:70-74 c:74-78");
        assert!(seen.periods[4].tracks[0].segments[0].url.ends_with(&format!("v-{}", 74 + LEAP)));
    }
}

#[test]
fn each_layout_plays_on_through_restarts() {
    for layout in [Layout::Time, Layout::Number, Layout::Template, Layout::List] {
        let mut packager = Packager::new(fastrand::Rng::with_seed(1), second(0)).with_layout(layout);
        let (mut rig, mut judge, mut restarts) = (Rig::new(true), FaultJudge::default(), 0);
        packager.cue(16 * SECOND, 12 * SECOND);
        for now in (10..140).map(second) {
            let text = rig.refresh(&packager.mpd(now), now).unwrap();
            judge.judge(&text, &packager, now);
            if [20, 65].contains(&now.as_second()) {
                restarts += usize::from(packager.inject(Fault::Restart, now));
            }
        }
        assert_eq!((restarts, rig.seen().periods[0].name()), (2, "run2"));
    }
}

#[test]
fn a_long_window_is_shortened_to_fit_the_ledger() {
    // No two segments make a run.
    let starts = |end: i64| (0..end).step_by(3).collect();
    let deep = live(0, 60_000, &[Part::of(starts(60_000))]).edit("PT30S", "PT60000S");
    let mut rig = Rig::new(false);
    rig.watch(60_000..60_001, |_| deep.clone());
    let seen = rig.watch(60_006..60_007, |now| run(60_004, now));
    let kept = &seen.periods[0].tracks[0].segments;
    assert!((1000..5000).contains(&kept.len()), "{}", kept.len());
    assert_eq!(kept.last().unwrap().end, 59_999 * SECOND);
}
