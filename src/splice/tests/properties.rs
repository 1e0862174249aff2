//! Random timelines, cut at random: each segment keeps its URL and its place in time.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::testing::Track;

/// A timescale, a frame's ticks in it, and where its clock starts.
const CLOCKS: [(i128, i128, i128); 5] = [
    (30_000, 1001, 0),
    (90_000, 3003, 8_589_934_592),
    (10_000_000, 400_000, 17_662_100_000_000_000),
    (24_000, 1001, 1001),
    (25, 1, 44_155_250_000),
];

fn origins() -> impl Strategy<Value = Origin> {
    let addressing = prop::sample::select(vec![
        Addressing::Time,
        Addressing::Number,
        Addressing::Duration,
        Addressing::List,
    ]);
    let frames = prop::collection::vec(prop_oneof![4 => Just(60), 1 => 15..150_i128], 8..40);
    (prop::sample::select(CLOCKS.to_vec()), prop::sample::select(vec![44_100, 48_000]), frames, addressing)
        .prop_map(|((timescale, frame, offset), rate, frames, addressing)| {
            let even = addressing == Addressing::Duration;
            let ends = frames.iter().scan(0, |t, &count| {
                Some(std::mem::replace(t, *t + frame * if even { frames[0] } else { count }))
            });
            let video = Track { offset, bounds: ends.collect(), ..Track::video(timescale, 1, 0) };
            let mut audio = Track::audio_for(&video, rate, "en");
            if even {
                // Audio on a grid of its own, which the cuts then miss.
                let (step, end) = (1024 * 90, *audio.bounds.last().unwrap());
                audio.bounds = (0..=(end + step - 1) / step).map(|n| n * step).collect();
            }
            Origin::new(vec![video, audio], addressing)
        })
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(35), failure_persistence: None, ..Config::default() })]

    #[test]
    fn each_segment_keeps_its_url_and_its_place(
        origin in origins(),
        mode in prop::sample::select(vec![Mode::Split, Mode::Insert, Mode::Replace, Mode::Remove]),
        breaks in prop::collection::vec((0.0..1.0, 1.0..20.0), 1..4),
        ads in prop::collection::vec(1000..12_000_i128, 1..3),
        slate in any::<bool>(),
    ) {
        let video = &origin.tracks[0];
        let length = video.nanos(*video.bounds.last().unwrap());
        let mut stitcher = with_ads(mode, &ads.iter().map(|millis| millis / 40 * 40).collect::<Vec<_>>());
        stitcher.set_slate(slate.then(|| ad("slate", 3000)));
        for (share, duration) in breaks {
            stitcher.add_break(seconds(share * (length / MS) as f64 / 1000.0), Some(seconds(duration)));
        }
        let seen = on_demand(&mut stitcher, &origin.on_demand(length));

        let mut played = 0;
        for period in &seen.periods {
            period.assert_covered(0);
            if !period.is_content() {
                continue;
            }
            let first = &period.tracks[0].segments[0];
            prop_assert!((first.start - period.start).abs() <= 1, "{} starts in mid-segment", period.id);
            let shift = period.start - video.nanos(video.bounds[video.index_of(&first.url, origin.addressing).unwrap()]);
            prop_assert!(period.start - shift >= played - 1, "{} plays content twice", period.id);
            match mode {
                Mode::Split | Mode::Replace => prop_assert!(shift.abs() <= 1),
                Mode::Insert => prop_assert!((period.start - shift - played).abs() <= 1, "content is missing"),
                _ => {}
            }
            played = period.end.unwrap() - shift;
            for (seen, track) in period.tracks.iter().zip(&origin.tracks) {
                let tick = SECOND / track.timescale;
                for segment in &seen.segments {
                    let index = track.index_of(&segment.url, origin.addressing).expect(&segment.url);
                    prop_assert!((segment.start - shift - track.nanos(track.bounds[index])).abs() <= tick / 2 + 2, "{} has moved", segment.url);
                }
                let delta = seen.info.get("eptDelta").map_or(0, |delta| delta.parse::<i128>().unwrap());
                prop_assert!((period.start + track.nanos(delta) - seen.segments[0].start).abs() <= tick, "eptDelta is wrong in {}", period.id);
            }
        }
        prop_assert!(!matches!(mode, Mode::Split | Mode::Insert) || (played - length).abs() <= 1);
    }
}
