//! Keeping a creative from playing again too soon, and two ads of one category apart.

use crate::support::*;

#[test]
fn a_creative_plays_again_in_a_title_only_after_repeat_after() {
    let rig = Rig::new(&[VAST, "ads.repeat_after = '15s'", "breaks.at = ['0s', '10s', '20s']"]);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    rig.offer(&["a"]);
    for session in ["s", "t"] {
        assert_eq!(rig.plays(FILM, session), "a@0 show@4 a@24 show@28");
    }
    assert_eq!(rig.read("/channels/tv/sessions/s")["breaks"][1]["skipped"][0]["reason"], "repeated");
}

#[test]
fn a_live_viewer_gets_the_next_ad_in_place_of_a_repeat() {
    let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd', '{ads}/b/index.mpd']", "ads.repeat_after = '10m'"]);
    let cues = [Cue::Out(10, 4), Cue::Out(20, 4)];
    rig.step(12, &cues);
    rig.warm(&["a", "b"]);
    rig.mpd(LIVE, "s");
    rig.step(22, &cues);
    assert_eq!(rig.plays(LIVE, "s"), "show@0 a@10 show@14 b@20");
    assert_eq!(rig.plays(LIVE, "t"), "show@0 a@20");
}

#[test]
fn ads_of_one_category_are_parted_by_another_or_the_second_is_skipped() {
    let rig = Rig::new(&[VAST, "ads.separate_categories = true"]).film();
    let offer = |categories: [&str; 3]| {
        let ads = ["a", "b", "c"].into_iter().zip(categories).map(|(name, category)| {
            let ad = rig.ad(name);
            let (head, rest) = ad.split_at(ad.find("<Impression>").unwrap());
            format!(r#"{head}<Category authority="iabtechlab.com">{category}</Category>{rest}"#)
        });
        rig.ads.serve("/vast", documents::pod(ads));
    };
    offer(["cars", "Cars", "food"]);
    assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 c@14 b@18 show@22");
    offer(["food", "cars", "cars"]);
    assert_eq!(rig.plays(FILM, "t"), "show@0 a@10 b@14 show@18");
    assert_eq!(rig.reasons("t"), ["same_category"]);
}
