//! The rules for what fills a break.

use crate::support::*;

const POD: &str = "ads.pod = ['{ads}/c/index.mpd']";

#[test]
fn a_fixed_pod_is_inserted_before_in_and_after_a_title() {
    let rig = Rig::new(&[POD, "breaks.at = ['0s', '10.3s', 'end']"]);
    rig.origin.serve("/tv/film.mpd", clip("show", 20, &[]));
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "c@0 show@4 c@14 show@18 c@28");
    assert_eq!(mpd.get("mediaPresentationDuration"), Some("PT32S"));
    assert_eq!(mpd.periods[0].url(0, Some(0)), format!("{}/c/video/1.m4s", rig.ads.url));
    assert_eq!(mpd.periods[3].url(0, Some(0)), format!("{}/tv/video/6.m4s", rig.origin.url));
}

#[test]
fn the_fixed_pod_plays_only_when_the_ad_server_gives_nothing() {
    let rig = Rig::new(&[VAST, POD]).film();
    for (session, offered, played) in [("ads", &["a"][..], "a"), ("none", &[], "c"), ("bad", &["gone"], "c")]
    {
        rig.offer(offered);
        assert_eq!(rig.plays(FILM, session), format!("show@0 {played}@10 show@14"));
    }
    assert_eq!([&rig.why("ads")["decided_by"], &rig.why("bad")["decided_by"]], ["ad_server", "pod"]);
}

#[test]
fn slate_loops_through_what_the_ads_leave() {
    let rig = Rig::new(&[VAST, SLATE]).film();
    rig.offer(&["a", "long", "b"]);
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 b@14 slate@18 slate@20 show@22");
}

#[test]
fn bumpers_count_inside_the_break_and_never_play_alone() {
    let bumpers = ["ads.opening_bumper = '{ads}/in/index.mpd'", "ads.closing_bumper = '{ads}/out/index.mpd'"];
    let rig = Rig::new(&[VAST, bumpers[0], bumpers[1]]).film();
    rig.offer(&["a", "b", "c"]);
    assert_eq!(rig.plays(FILM, "s"), "show@0 in@10 a@12 b@16 out@20 show@22");
    rig.offer(&["gone"]);
    assert_eq!(rig.plays(FILM, "t"), "show@0");
    rig.offer(&["a"]);
    rig.origin.serve("/tv/plain.mpd", clip("show", 20, &[]));
    assert_eq!(rig.plays("plain.mpd", "u"), "a@0 show@4", "a pre-roll has none");
}

#[test]
fn a_break_that_would_be_underfilled_is_left_alone() {
    let rig = Rig::new(&[VAST, SLATE, POD, "ads.max_unfilled = '4s'"]).film();
    rig.offer(&["a"]);
    assert_eq!(rig.plays(FILM, "s"), "show@0");
    assert_eq!(rig.reasons("s"), ["underfilled"]);
    rig.offer(&["a", "b"]);
    assert_eq!(rig.plays(FILM, "t"), "show@0 a@10 b@14 slate@18 slate@20 show@22");
}

#[test]
fn no_creative_plays_twice_in_a_break() {
    let rig = Rig::new(&[VAST]).film();
    let same_id = rig.ad("c").edit("ID-c", "ID-a");
    rig.ads.serve("/vast", documents::pod([rig.ad("a"), rig.ad("a"), same_id, rig.ad("b")]));
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 b@14 show@18");
    assert_eq!(rig.reasons("s"), ["duplicate"; 2]);
}

#[test]
fn a_spare_plays_only_for_an_ad_that_cannot() {
    let rig = Rig::new(&[VAST]).film();
    for (second, played) in [("b", "b"), ("gone", "c"), ("long", "c")] {
        rig.ads.serve("/vast", rig.pod(&["a", second]).edit("</VAST>", &(rig.ad("c") + "</VAST>")));
        assert_eq!(rig.plays(FILM, second), format!("show@0 a@10 {played}@14 show@18"));
    }
}

#[test]
fn a_live_preroll_starts_where_the_player_does() {
    let rig = Rig::new(&[
        "preroll.vast = '{ads}/vast?d=[session.avail_duration_secs]'",
        "preroll.max_duration = '8s'",
    ]);
    rig.offer(&["a", "b", "c"]);
    rig.step(40, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@34 b@38");
    rig.step(50, &[]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@34 b@38 show@42");
    assert_eq!(rig.plays(LIVE, "t"), "show@0 a@44 b@48");
    assert_eq!(rig.ads.seen("/vast")[0].parameter("d"), "8");
}

#[test]
fn a_break_that_ended_before_the_session_is_filled_only_by_rule() {
    let rig = Rig::new(&[VAST]);
    rig.step(40, &[Cue::Out(10, 4)]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0");
    assert_eq!(rig.reasons("s"), ["behind_live_edge"]);
    assert!(rig.ads.seen("/vast").is_empty());

    let rig = Rig::new(&[VAST, "breaks.behind_live_edge = 'ads'"]);
    rig.offer(&["a"]);
    rig.step(40, &[Cue::Out(10, 4)]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@10 show@14");
}

#[test]
fn a_viewer_joins_in_mid_break_and_a_cue_in_cuts_it_short() {
    let rig = Rig::new(&[VAST]);
    rig.offer(&["a", "b", "c"]);
    rig.step(14, &[Cue::Out(10, 12)]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@10");
    rig.step(20, &[Cue::In(16)]);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@10 b@14 show@16");
    assert_eq!(each(&rig.why("s")["played"], "duration"), ["4.0", "2.0"]);
    assert_eq!(rig.reasons("s"), ["break_shortened"]);
}
