//! Ads offered only as MP4, and black filler.

use std::process::Command;

use serde_json::json;

use crate::support::documents::{inline, instant};
use crate::support::*;

const WITH_FFMPEG: &[(&str, &str)] = &[("PATH", env!("PATH"))];

/// Two silent seconds, of another size and rate than the content.
fn mp4(rig: &Rig) -> Vec<u8> {
    let file = rig.folder.path().join("ad.mp4");
    let arguments = "-v error -f lavfi -i testsrc=size=96x64:rate=10:duration=2 -pix_fmt yuv420p";
    assert!(Command::new("ffmpeg").args(arguments.split(' ')).arg(&file).status().unwrap().success());
    std::fs::read(file).unwrap()
}

fn await_creative(rig: &Rig, state: &str) {
    until(state, || each(&rig.read("/creatives")["creatives"], "state") == [state]);
}

#[test]
#[ignore = "needs ffmpeg"]
fn an_mp4_ad_is_skipped_until_ready_and_then_outlives_a_restart() {
    let mut rig = Rig::with(&[VAST], WITH_FFMPEG).film();
    let gate = rig.ads.hold("/ad.mp4", mp4(&rig));
    rig.ads.serve("/vast", vast(&inline(&rig.ads.url, "mp4", &format!("{}/ad.mp4", rig.ads.url))));
    assert_eq!(rig.plays(FILM, "early"), "show@0");
    assert_eq!(rig.reasons("early"), ["conditioning"]);
    until("error 407", || rig.beacons() == ["mp4.407"]);
    gate.open();
    await_creative(&rig, "ready");
    assert_eq!(rig.plays(FILM, "early"), "show@0", "a decision stands");

    let first_segment = |rig: &Rig| {
        let mpd = rig.mpd(FILM, "s");
        assert_eq!(mpd.plays(), "show@0 mp4@10 show@12");
        assert_eq!(mpd.periods[1].get("Representation", "width"), Some("160"));
        assert!(mpd.periods[1].0.contains("mp4a.40.2"));
        let audio = mpd.periods[1].url(1, Some(0));
        assert!(audio.contains("/v1/creative/"), "{audio}");
        rig.proxy.get(&audio).expect(200);
        let url = rig.proxy.get(&mpd.periods[1].url(0, Some(0))).expect(302).header("location").to_owned();
        let whole = rig.proxy.get(&url).expect(200);
        assert!(whole.header("cache-control").contains("max-age=31536000"));
        // A CDN keeps this answer, which was asked for with no Origin, for every page.
        assert_eq!(whole.header("access-control-allow-origin"), "*");
        assert_eq!(whole.header("access-control-expose-headers"), "*");
        let part = rig.proxy.send(rig.proxy.request("GET", &url).header("range", "bytes=4-19")).expect(206);
        assert_eq!(part.body, whole.body[4..20]);
        whole.body
    };
    let before = first_segment(&rig);
    rig.proxy.stop();
    rig.proxy = Proxy::serve(rig.folder.path(), &[]);
    assert_eq!(first_segment(&rig), before);
    assert_eq!(rig.ads.seen("/ad.mp4").len(), 1);
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_creative_can_be_prepared_ahead_under_its_universal_id() {
    let rig = Rig::with(&[VAST], WITH_FFMPEG).film();
    let gate = rig.ads.hold("/master", mp4(&rig));
    let id = json!({ "registry": "ad-id.org", "value": "ID-mp4" });
    let wanted = json!({ "url": format!("{}/master", rig.ads.url), "stream": FILM, "universal_ad_id": id });
    rig.proxy.api("POST", "/creatives", wanted.clone()).expect(202);
    gate.open();
    await_creative(&rig, "ready");
    assert_eq!(rig.proxy.api("POST", "/creatives", wanted).expect(200).json()["duration"], 2.0);
    rig.ads.serve("/vast", vast(&inline(&rig.ads.url, "mp4", &format!("{}/other.mp4", rig.ads.url))));
    assert_eq!(rig.plays(FILM, "s"), "show@0 mp4@10 show@12");
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_corrupt_file_fails_with_its_reason() {
    let rig = Rig::with(&[], WITH_FFMPEG).film();
    rig.ads.serve("/ad.mp4", "no media");
    let wanted = json!({ "url": format!("{}/ad.mp4", rig.ads.url), "stream": FILM });
    rig.proxy.api("POST", "/creatives", wanted.clone());
    await_creative(&rig, "failed");
    rig.proxy.api("POST", "/creatives", wanted).problem(422, "unplayable");
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_file_that_failed_for_viewers_plays_once_it_is_mended_and_prepared() {
    let with_ids = |site: &str, url: &str| inline(site, "mp4", url);
    let with_none = |site: &str, url: &str| {
        with_ids(site, url).edit(r#" id="creative-mp4""#, "").edit("ID-mp4", "unknown")
    };
    for ad in [&with_ids as &dyn Fn(&str, &str) -> String, &with_none] {
        let rig = Rig::with(&[VAST], WITH_FFMPEG).film();
        let url = format!("{}/ad.mp4", rig.ads.url);
        rig.ads.serve("/ad.mp4", "no media");
        rig.ads.serve("/vast", vast(&ad(&rig.ads.url, &url)));
        rig.mpd(FILM, "early");
        await_creative(&rig, "failed");
        rig.ads.serve("/ad.mp4", mp4(&rig));
        until("the file to be ready", || {
            rig.proxy.api("POST", "/creatives", json!({ "url": url })).status == 200
        });
        until("it to play", || rig.mpd(FILM, &fastrand::u64(..).to_string()).text.contains("/v1/creative/"));
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn a_blackout_with_no_slate_is_black() {
    let rig = Rig::with(&[], WITH_FFMPEG);
    rig.step(20, &[]);
    let blackout = json!({ "stream": LIVE, "start": instant(30), "duration": 6, "blackout": true });
    rig.proxy.api("POST", BREAKS, blackout).expect(201);
    await_creative(&rig, "ready");
    rig.step(40, &[]);
    let mpd = rig.mpd(LIVE, "s");
    assert_eq!(mpd.plays(), "show@0 filler@30 show@36");
    rig.proxy.get(&mpd.periods[1].url(0, Some(0))).expect(200);
}

#[test]
#[ignore = "needs ffmpeg"]
fn the_first_viewer_of_a_titles_blackout_waits_for_its_filler() {
    let rig = Rig::with(&["ads.timeout = '10s'"], WITH_FFMPEG);
    rig.origin.serve("/tv/film.mpd", clip("show", 40, &[]));
    let blackout = json!({ "stream": FILM, "start": 10, "duration": 2, "blackout": true });
    rig.proxy.api("POST", BREAKS, blackout).expect(201);
    assert_eq!(rig.plays(FILM, "first"), "show@0 filler@10 show@12");
}

#[test]
fn without_ffmpeg_one_log_line_says_so() {
    let rig = Rig::new(&[]);
    assert_eq!(rig.proxy.log().lines().filter(|line| line.contains("ffmpeg")).count(), 1);
    assert_eq!(rig.read("/creatives"), json!({ "can_transcode": false, "creatives": [] }));
}

#[test]
#[ignore = "needs ffmpeg"]
fn the_rules_can_fix_the_ladder() {
    let rungs = "ads.ladder.video = [{ codecs = 'avc1.4d401f', width = 64, height = 36, bandwidth = 50000 }]";
    let rig = Rig::with(&[VAST, rungs], WITH_FFMPEG).film();
    rig.ads.serve("/ad.mp4", mp4(&rig));
    rig.ads.serve("/vast", vast(&inline(&rig.ads.url, "mp4", &format!("{}/ad.mp4", rig.ads.url))));
    rig.mpd(FILM, "early");
    await_creative(&rig, "ready");
    let ad = &rig.mpd(FILM, "s").periods[1];
    assert_eq!(
        ["width", "bandwidth"].map(|name| ad.get("Representation", name)),
        [Some("64"), Some("50000")]
    );
    assert!(ad.0.contains("avc1.4d") && ad.0.contains("mp4a.40.2"));
}
