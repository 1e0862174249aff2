//! MPD Patch: a live MPD's refreshes between breaks.

use std::io::Read;

use jiff::Timestamp;

use crate::support::*;

const PATCH: &str = "output.patch = true";
const REMOVAL: &str = r#"<remove sel="/MPD/PatchLocation[1]"/>"#;

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}

/// That of an MPD, or the one that a Patch puts in its place.
fn patch_url(text: &str) -> Option<String> {
    between(text, r#"<PatchLocation ttl="60">"#, "<").map(|url| url.replace("&amp;", "&"))
}

#[track_caller]
fn patch(proxy: &Proxy, url: &str) -> String {
    let answer = proxy.get(url).expect(200);
    assert_eq!(answer.header("content-type"), "application/dash-patch+xml");
    assert_eq!(answer.header("cache-control"), "private, no-store");
    Mpd::read(answer.text()).text
}

#[track_caller]
fn assert_mismatch(proxy: &Proxy, url: &str) {
    let text = patch(proxy, url);
    assert!(text.contains(r#"mpdId="none" originalPublishTime="1970-01-01T00:00:00Z""#), "{url}: {text}");
    assert!(!text.contains("<S") && !text.contains("PatchLocation") && !text.contains("2023"), "{text}");
}

/// Joins at 20 s, and gives the first patch's URL.
fn join(rig: &Rig, session: &str) -> String {
    rig.step(20, &[]);
    patch_url(&rig.mpd(LIVE, session).text).unwrap()
}

#[test]
fn a_patch_adds_the_new_segments_and_names_the_next_patch() {
    let rig = Rig::new(&[PATCH]);
    let url = join(&rig, "s");
    assert!(url.starts_with(&format!("{}/v1/patch/tv/live.mpd/", rig.proxy.player)), "{url}");
    assert!(url.ends_with(".mpp?session=s"), "{url}");
    let mpd = rig.mpd(LIVE, "s");
    assert_eq!((mpd.get("id"), mpd.get("publishTime")), (Some("live"), Some("2023-11-14T22:13:40Z")));
    assert!(mpd.text.contains("</Location>\n<PatchLocation"));

    let nothing = patch(&rig.proxy, &url);
    assert!(
        nothing.contains(r#" publishTime="2023-11-14T22:13:40.001Z""#) && !nothing.contains("<add"),
        "{nothing}"
    );

    rig.step(24, &[]);
    let text = patch(&rig.proxy, &patch_url(&nothing).unwrap());
    let times =
        r#"mpdId="live" originalPublishTime="2023-11-14T22:13:40.001Z" publishTime="2023-11-14T22:13:44Z""#;
    assert!(text.contains(times) && text.len() < 1000, "{text}");
    for set in [1, 2] {
        let path = format!("/MPD/Period[@id='p']/AdaptationSet[@id='{set}']/SegmentTemplate/SegmentTimeline");
        assert!(
            text.contains(&format!(r#"<add sel="{path}"><S t="20000" d="2000" r="1"/></add>"#)),
            "{text}"
        );
    }
    assert!(patch_url(&text).is_some());
    let metrics = rig.proxy.get(&format!("{}/metrics", rig.proxy.admin)).text();
    assert!(metrics.contains(r#"{channel="tv",route="patch",status="200"} 2"#), "{metrics}");
}

#[test]
fn a_patch_is_gzipped_for_a_player_that_asks() {
    let rig = Rig::new(&[PATCH]);
    let url = join(&rig, "s");
    rig.step(24, &[]);
    let plain = patch(&rig.proxy, &url);
    let packed = rig.proxy.send(rig.proxy.request("GET", &url).header("accept-encoding", "gzip")).expect(200);
    assert_eq!(packed.header("content-encoding"), "gzip");
    let mut text = String::new();
    flate2::read::GzDecoder::new(&packed.body[..]).read_to_string(&mut text).unwrap();
    assert_eq!(text, plain);
}

#[test]
fn only_a_live_session_with_the_usual_output_that_chooses_patches_gets_them() {
    let (on, off) = (Rig::new(&[PATCH]).film(), Rig::new(&[]));
    on.step(20, &[]);
    off.step(20, &[]);
    assert!(patch_url(&off.mpd(LIVE, "a&splice.patch=1").text).is_some());
    let without = [
        off.mpd(LIVE, "b"),
        on.mpd(LIVE, "c&splice.patch=0"),
        on.mpd(LIVE, "d&splice.uniform=1"),
        on.mpd(LIVE, "e&splice.guided=1"),
        on.mpd(FILM, "f"),
    ];
    for mpd in without {
        assert!(!mpd.text.contains("PatchLocation") && mpd.get("id").is_none(), "{}", mpd.text);
    }
    on.ask(LIVE, "g&splice.patch=2").problem(400, "splice.patch must be 1 or 0");
    assert!(off.origin.seen("/tv/").iter().all(|request| request.url.query().is_none()));
}

#[test]
fn a_patch_request_asks_the_ad_server_and_whole_mpds_bring_the_ads() {
    let (rig, cues) = (Rig::new(&[PATCH, VAST]), [Cue::Out(40, 4)]);
    rig.offer(&["a"]);
    let url = join(&rig, "s");
    rig.warm(&["a"]);
    rig.step(22, &cues);
    assert!(rig.ads.seen("/vast").is_empty());
    assert!(patch(&rig.proxy, &url).contains(REMOVAL), "the MPD has a new EventStream");
    until("the ad server's answer", || rig.why("s")["status"] == "answered");

    let url = patch_url(&rig.mpd(LIVE, "s").text).unwrap();
    rig.step(36, &cues);
    let last = patch(&rig.proxy, &url);
    assert!(last.contains(REMOVAL) && last.contains(r#"<S t="22000" d="2000" r="6"/>"#), "{last}");
    rig.step(42, &cues);
    let mpd = rig.mpd(LIVE, "s");
    assert_eq!(
        (mpd.plays().as_str(), mpd.get("id"), patch_url(&mpd.text)),
        ("show@0 a@40", Some("live"), None)
    );
    let late = patch(&rig.proxy, &url);
    assert!(late.contains(REMOVAL) && !late.contains("<add"), "nothing under the ad is listed: {late}");

    rig.step(46, &cues);
    let url = patch_url(&rig.mpd(LIVE, "s").text).unwrap();
    rig.step(48, &cues);
    let text = patch(&rig.proxy, &url);
    assert!(text.contains("Period[@id='p-44000']") && text.contains(r#"<S t="46000" d="2000"/>"#), "{text}");
}

#[test]
fn a_replica_that_has_never_seen_the_session_gives_the_same_patch() {
    let rules = [PATCH, "viewer.tokens = ['t']", "viewer.check = 'none'"];
    let (rig, public) =
        (Rig::with(&rules, &[("DASHSPLICE_PUBLIC_URL", "https://ssai.invalid")]), "https://ssai.invalid");
    let other = Proxy::serve(rig.folder.path(), &[("DASHSPLICE_PUBLIC_URL", public)]);
    let path = join(&rig, "s&t=secret").replace(public, "");
    rig.step(22, &[]);
    let text = patch(&other, &path);
    assert!(text.contains("<add") && patch_url(&text).is_some(), "{text}");
    assert_eq!(text, patch(&rig.proxy, &path));
}

#[test]
fn what_cannot_be_served_gets_a_patch_that_does_not_match() {
    let rig = Rig::new(&[PATCH]).film();
    let url = join(&rig, "s");
    let held = between(&url, "live.mpd/", ".mpp").unwrap();
    let (published, rest) = held.split_once('-').unwrap();
    let newer = format!("{:x}-{rest}", u64::from_str_radix(published, 16).unwrap() + 2_000_000_000);
    for garbled in ["", "x", "1-2", "--", &"f".repeat(40), &format!("{held}-"), &newer] {
        assert_mismatch(&rig.proxy, &url.edit(held, garbled));
    }
    let changes = [
        ("?session=s", ""),
        ("=s", "=%20"),
        ("/tv/", "/radio/"),
        (LIVE, "gone.mpd"),
        (LIVE, FILM),
        (".mpp", ""),
    ];
    for (from, to) in changes {
        assert_mismatch(&rig.proxy, &url.edit(from, to));
    }
    rig.origin.serve("/tv/sick.mpd", Reply::status(500));
    assert_mismatch(&rig.proxy, &url.edit(LIVE, "sick.mpd"));
    let largest = format!("0-{0:x}-{0:x}-0-0-0-{1:x}", i64::MAX, u64::MAX);
    assert!(patch(&rig.proxy, &url.edit(held, &largest)).contains(REMOVAL));
    rig.step(640, &[]);
    assert_mismatch(&rig.proxy, &url);
    rig.proxy.send(rig.proxy.request("POST", &url)).problem(405, "GET");
}

#[test]
fn a_patch_needs_the_viewers_token_and_takes_cmcd_and_the_streams_query() {
    let rig = Rig::new(&[
        PATCH,
        "viewer.tokens = ['t']",
        "viewer.path_token = true",
        "origin.headers = { X-Key = 'own' }",
    ]);
    let serve = |edge| {
        for path in ["/tv/live.mpd", "/tv/key/live.mpd"] {
            rig.origin.handle(path, move |request| {
                let may_see = request.header("x-key") == "own" || request.parameter("t").starts_with("good");
                if may_see && request.parameter("lang") == "en" {
                    live(edge, &[]).into()
                } else {
                    Reply::status(403)
                }
            });
        }
    };
    serve(20);
    let url = patch_url(&rig.mpd("key/live.mpd", "s&lang=en&t=good").text).unwrap();
    assert!(
        url.contains("/v1/patch/tv/key/live.mpd/") && url.ends_with("?session=s&lang=en&t=good"),
        "{url}"
    );
    serve(22);
    let text = eventually("a new segment", || {
        Some(patch(&rig.proxy, &format!("{url}&CMCD=ot%3Dm"))).filter(|text| text.contains("<add"))
    });
    assert!(patch_url(&text).unwrap().ends_with("?session=s&lang=en&t=good"), "{text}");
    for (from, to) in [("t=good", "t=bad"), ("&t=good", ""), ("/key/", "/")] {
        assert_mismatch(&rig.proxy, &url.edit(from, to));
    }
    let renewed = patch(&rig.proxy, &url.edit("t=good", "t=good-again"));
    assert!(
        renewed.contains(REMOVAL) && renewed.contains("<add"),
        "segment URLs need the new token: {renewed}"
    );
}

/// A channel that is published now, and whose segments come five times as fast as they play.
#[expect(clippy::disallowed_methods, reason = "the checker holds a PatchLocation's ttl to the wall clock")]
fn serve_by_the_clock(site: &Site) {
    let began = std::time::Instant::now();
    let published = Timestamp::now();
    site.handle("/tv/live.mpd", move |_| {
        let steps = (began.elapsed().as_millis() / 400) as u32;
        let edge = 20 + 2 * steps;
        let time = published + std::time::Duration::from_millis(400) * steps;
        let mpd = live(edge, &[]).edit(&documents::instant(edge), &time.to_string());
        mpd.edit("<MPD ", "<MPD id=\"tv\" ").into()
    });
}

fn check(url: &str) -> (bool, String) {
    let output = command().args(["check", "--follow", "3s", url]).output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&output.stdout).into())
}

#[test]
fn the_checker_follows_patches() {
    let rig = Rig::new(&[PATCH]);
    serve_by_the_clock(&rig.origin);
    let (passed, report) = check(&format!("{}/v1/dash/tv/live.mpd", rig.proxy.player));
    assert!(passed && !report.contains("update-"), "{report}");
    let metrics = rig.proxy.get(&format!("{}/metrics", rig.proxy.admin)).text();
    assert!(metrics.contains(r#"route="manifest",status="200"} 1"#), "{metrics}");
    assert!(
        metrics.contains(r#"route="patch",status="200"}"#) && !metrics.contains("patch_refused"),
        "{metrics}"
    );
}

#[test]
fn the_checker_judges_what_a_patch_does() {
    let timeline = "/MPD/Period/AdaptationSet[1]/SegmentTemplate/SegmentTimeline";
    let cases = [
        (format!(r#"<replace sel="{timeline}/S/@d">1000</replace>"#), "update-segment"),
        (r#"<remove sel="/MPD/Period[@id='other']"/>"#.to_owned(), "update-patch"),
    ];
    for (operation, rule) in cases {
        let site = Site::start();
        site.serve(
            "/a.mpd",
            live(20, &[])
                .edit("<MPD ", "<MPD id=\"tv\" ")
                .edit("<Period ", "<PatchLocation>a.mpp</PatchLocation><Period "),
        );
        let (before, after) = (documents::instant(20), documents::instant(22));
        let root = format!(r#"mpdId="tv" originalPublishTime="{before}" publishTime="{after}""#);
        site.serve(
            "/a.mpp",
            format!(r#"<Patch {root}><replace sel="/MPD/@publishTime">{after}</replace>{operation}</Patch>"#),
        );
        let (passed, report) = check(&format!("{}/a.mpd", site.url));
        assert!(!passed && report.contains(rule), "{report}");
    }
}
