//! Origins that misbehave between refreshes. The simulation covers those that do not.

use super::*;
use crate::testing::{LiveJudge, Track, URL};

const DEPTH: i128 = 20 * SECOND;

fn at(origin: &Origin, now: i128) -> String {
    origin.live(&[now * SECOND + 50 * MS], DEPTH, &[])
}

fn refresh(stitcher: &mut Stitcher, content: &str, now: i128) -> Seen {
    read(&stitch(stitcher, content, now as f64 + 0.05).0)
}

/// Judges each refresh from 30 s to 70 s, of an MPD that `spoil` has changed.
fn follow(origin: &Origin, spoil: impl Fn(String, i128) -> String) -> Seen {
    let (mut stitcher, mut judge) = (with_ads(Mode::Auto, &[6000]), LiveJudge::default());
    let last = (30..=70).step_by(2).map(|now| {
        let text = stitch(&mut stitcher, &spoil(at(origin, now), now), now as f64 + 0.05).0;
        let start = origin
            .tracks
            .iter()
            .map(|track| track.nanos(track.bounds[track.listed(now * SECOND + 50 * MS - DEPTH, 0).start]))
            .max();
        judge.judge(&text, origin, start.unwrap()..now * SECOND, now * SECOND).clone()
    });
    last.fold(None, |_, seen| Some(seen)).unwrap()
}

fn cued(addressing: Addressing) -> Origin {
    Origin { cues: cue_out(1, 56_000, Some(6000)), ..Origin::plain(100, addressing) }
}

#[test]
fn a_period_whose_start_slides_with_the_window_is_held_still() {
    for id in [r#"id="p0" "#, ""] {
        let slide = |mpd: String, now: i128| {
            let by = now - 30;
            let mpd = mpd.edit(r#"id="p0" start="PT0.000000000S""#, &format!(r#"{id}start="PT{by}S""#));
            let mpd = mpd.edit(
                r#"presentationTime="56000""#,
                &format!(r#"presentationTime="{}""#, 56_000 - by * 1000),
            );
            [90_000, 48_000].iter().fold(mpd, |mpd, rate| {
                mpd.edit(
                    &format!(r#""{rate}" presentationTimeOffset="0""#),
                    &format!(r#""{rate}" presentationTimeOffset="{}""#, by * rate),
                )
            })
        };
        assert_eq!(follow(&cued(Addressing::Time), slide).outline(), "c@0 a@56000 c@62000");
    }
}

#[test]
fn a_list_that_slides_by_its_start_number_is_held_still() {
    let origin = Origin { addressing: Addressing::List, ..Origin::plain(100, Addressing::Duration) };
    let (mut stitcher, mut judge) = (Stitcher::new(Mode::Auto), LiveJudge::default());
    for now in (10..40).step_by(2) {
        let mut mpd = at(&origin, now);
        for track in &origin.tracks {
            let (from, to) =
                (mpd.find("><SegmentTimeline>").unwrap(), mpd.find("</SegmentTimeline>").unwrap() + 18);
            mpd.replace_range(from..to, &format!(r#" duration="{}">"#, track.bounds[1]));
        }
        judge.judge(
            &stitch(&mut stitcher, &mpd, now as f64).0,
            &origin,
            (now - 20).max(0) * SECOND..now * SECOND,
            now * SECOND,
        );
    }
}

#[test]
fn subtitles_that_drop_out_stay_in_their_period_and_new_ones_wait_for_the_next() {
    let mut origin = cued(Addressing::Time);
    origin.tracks.insert(1, Track { id: "t".into(), kind: "text", ..Track::video(1000, 2000, 100 * SECOND) });
    let mut stitcher = with_ads(Mode::Auto, &[6000]);
    let tracks = |seen: &Seen| {
        seen.periods
            .iter()
            .map(|p| p.tracks.iter().map(|t| t.id.as_str()).collect::<Vec<_>>().join("+"))
            .collect::<Vec<_>>()
    };
    refresh(&mut stitcher, &at(&origin, 50), 50);
    origin.tracks[1].id = "t-fr".into();
    assert_eq!(tracks(&refresh(&mut stitcher, &at(&origin, 52), 52)), ["v+t+a-en"]);
    let later = tracks(&refresh(&mut stitcher, &at(&origin, 66), 66));
    assert_eq!([&later[0], &later[2]], ["v+t+a-en", "v+t+a-en+t-fr"]);
}

#[test]
fn an_origin_that_goes_back_is_refused_and_the_last_mpd_stands() {
    let (origin, mut stitcher) = (cued(Addressing::Time), Stitcher::new(Mode::Auto));
    let before = stitch(&mut stitcher, &origin.live(&[41 * SECOND, 43 * SECOND], DEPTH, &[]), 41.0).0;
    for older in [at(&origin, 38), at(&origin, 38).edit("1970-01-01T00:00:00Z", "1970-01-01T00:00:01Z")] {
        assert!(
            stitcher
                .refresh(crate::Content::parse(older.as_bytes(), URL).unwrap(), std::time::UNIX_EPOCH)
                .is_err()
        );
        assert_eq!(stitcher.mpd().unwrap(), before);
    }
    let audio_behind = refresh(&mut stitcher, &at(&origin, 41), 41);
    assert_eq!(audio_behind.periods[0].tracks, read(&before).periods[0].tracks);
}

#[test]
fn an_encoder_that_restarts_under_the_same_id_gets_a_new_period() {
    let (origin, mut stitcher) = (Origin::plain(100, Addressing::Time), Stitcher::new(Mode::Auto));
    refresh(&mut stitcher, &at(&origin, 40), 40);
    let seen = refresh(&mut stitcher, &at(&origin, 4).edit("start=\"PT0.0", "start=\"PT42.0"), 46);
    let periods: Vec<_> = seen.periods.iter().map(|period| (period.id.as_str(), period.start)).collect();
    assert_eq!(periods, [("p0", 0), ("p0_42000", 42 * SECOND)]);
}

#[test]
fn a_stream_that_turns_static_ends_on_the_same_timeline() {
    let (mut origin, mut stitcher) = (Origin::plain(60, Addressing::Time), with_ads(Mode::Auto, &[6000]));
    origin.cues = cue_out(1, 50_000, Some(6000));
    let shifted = |mpd: String| mpd.edit("start=\"PT0.0", "start=\"PT1000.0");
    refresh(&mut stitcher, &shifted(at(&origin, 58)), 1058);
    let seen = refresh(&mut stitcher, &origin.on_demand(60 * SECOND).edit(r#"id="p""#, r#"id="p0""#), 1062);
    assert_eq!(seen.outline(), "c@1000000 a@1050000 c@1056000");
    assert_eq!(
        (seen.periods[2].end, seen.duration("mediaPresentationDuration")),
        (Some(1060 * SECOND), Some(1060 * SECOND))
    );
    assert_eq!(
        (seen.root.get("minimumUpdatePeriod"), seen.root.get("availabilityStartTime")),
        (None, Some("1970-01-01T00:00:00Z"))
    );
}

#[test]
fn an_announced_period_is_held_back_but_its_cue_is_notice() {
    let origin = Origin::plain(100, Addressing::Number);
    let mut stitcher = with_ads(Mode::Auto, &[6000]);
    let announced = origin
        .live(&[38 * SECOND], DEPTH, &[(40 * SECOND, cue_out(1, 0, Some(6000)))])
        .edit("</MPD>", "<Period id=\"later\"/></MPD>");
    let seen = refresh(&mut stitcher, &announced, 38);
    assert_eq!((seen.outline().as_str(), seen.periods[0].end), ("c@0", None));
    let cue_gone = origin.live(&[43 * SECOND], DEPTH, &[(40 * SECOND, String::new())]);
    assert_eq!(refresh(&mut stitcher, &cue_gone, 43).outline(), "c@0 a@40000");
}

#[test]
fn a_late_cue_moves_to_the_first_segment_not_yet_published() {
    let late = |mpd: String, now: i128| {
        if now < 60 { mpd.edit(&cue_out(1, 56_000, Some(10_000)), "") } else { mpd }
    };
    let origin = Origin { cues: cue_out(1, 56_000, Some(10_000)), ..Origin::plain(100, Addressing::Number) };
    assert_eq!(follow(&origin, late).outline(), "c@0 a@58000 c@64000");
}

#[test]
fn low_latency_segments_are_listed_as_early_as_the_origin_offers_them() {
    let offset = r#"<SegmentTemplate availabilityTimeOffset="1.5" availabilityTimeComplete="false""#;
    let timing =
        r#"<UTCTiming schemeIdUri="urn:mpeg:dash:utc:direct:2014" value="1970-01-01T00:00:00Z"/></MPD>"#;
    let content = at(&cued(Addressing::Duration), 0).edit("<SegmentTemplate", offset).edit("</MPD>", timing);
    let mut stitcher = with_ads(Mode::Auto, &[6000]);
    let mut edge = |now: f64| read(&stitch(&mut stitcher, &content, now).0);
    let reach = |seen: &Seen| seen.periods.last().unwrap().tracks[0].segments.last().unwrap().end / SECOND;
    assert_eq!((reach(&edge(40.49)), reach(&edge(40.5))), (40, 42));
    let seen = edge(56.5);
    assert_eq!((seen.outline().as_str(), reach(&seen)), ("c@0 a@56000", 58));
    assert!(
        seen.periods[1].tracks[0].info.get("availabilityTimeOffset").unwrap().parse::<f64>().unwrap() >= 1.5
    );
    assert!(seen.duration("minimumUpdatePeriod").unwrap() <= 2 * SECOND);
    assert_eq!(seen.duration("suggestedPresentationDelay"), Some(3 * SECOND));
    assert_eq!(seen.root.child("UTCTiming").unwrap().get("value"), Some("1970-01-01T00:00:56.500Z"));
}

#[test]
fn an_event_stream_stays_once_the_origin_drops_it() {
    let (mut origin, mut stitcher) = (Origin::plain(100, Addressing::Time), Stitcher::new(Mode::Auto));
    origin.markup = r#"<EventStream schemeIdUri="urn:x" value="1"><Event/></EventStream>"#.into();
    refresh(&mut stitcher, &at(&origin, 30), 30);
    origin.markup.clear();
    let period = refresh(&mut stitcher, &at(&origin, 32), 32).periods.remove(0).element;
    assert_eq!(
        period.child("EventStream").unwrap().to_string(),
        r#"<EventStream schemeIdUri="urn:x" value="1"/>"#
    );
}

/// The MPD with a second video rung, `top`, ahead of the first and listed up to `until`.
fn with_top_rung(mpd: String, origin: &Origin, until: i128) -> String {
    let then = at(origin, until);
    let (from, to) = (then.find("<SegmentTemplate").unwrap(), then.find("<Representation").unwrap());
    let top = format!(r#"<Representation id="top">{}</Representation><Representation"#, &then[from..to]);
    mpd.edit_first("<Representation", &top, 1)
}

#[test]
fn the_stream_goes_on_when_its_first_rung_is_dropped_or_stops() {
    let origin = cued(Addressing::Time);
    for dropped in [true, false] {
        let mut stitcher = with_ads(Mode::Auto, &[6000]);
        let refreshes = (30..=70).step_by(2).map(|now| match at(&origin, now) {
            mpd if dropped && now > 40 => refresh(&mut stitcher, &mpd, now),
            mpd => refresh(&mut stitcher, &with_top_rung(mpd, &origin, now.min(40)), now),
        });
        let seen = refreshes.fold(None, |_, seen| Some(seen)).unwrap();
        let first = if dropped { "c@40000" } else { "c@0" };
        assert_eq!(seen.outline(), format!("{first} a@56000 c@62000"));
    }
}

#[test]
fn a_new_first_rung_opens_a_period_and_new_keys_do_not() {
    let (origin, mut stitcher) = (Origin::plain(100, Addressing::Time), Stitcher::new(Mode::Auto));
    refresh(&mut stitcher, &at(&origin, 30), 30);
    let key = r#"<ContentProtection schemeIdUri="urn:uuid:1" value="rotated"/><SegmentTemplate"#;
    let seen = refresh(&mut stitcher, &at(&origin, 32).edit_first("<SegmentTemplate", key, 1), 32);
    assert_eq!(seen.outline(), "c@0");
    assert!(seen.periods[0].element.to_string().contains("rotated"));
    let seen = refresh(&mut stitcher, &with_top_rung(at(&origin, 34), &origin, 34), 34);
    let ids = |index: usize| seen.periods[index].tracks.iter().map(|track| &track.id).collect::<Vec<_>>();
    assert_eq!(seen.outline(), "c@0 c@32000");
    assert_eq!(ids(0), ["v", "a-en"]);
    assert_eq!(ids(1), ["top", "v", "a-en"]);
}
