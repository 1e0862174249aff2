//! What the proxy reads from the media itself: indexes, headers and in-band cues.

#[path = "../../src/format/cmaf/build.rs"]
#[allow(dead_code, reason = "the unit tests use the rest")]
mod build;
#[path = "../../src/format/cmaf/write.rs"]
mod write;

use build::{avc_header, boxed, chunk, words};

use crate::support::*;

/// One file of 2 s subsegments with a `sidx`. Returns its MPD, and the index's range.
fn indexed(site: &Site, folder: &str, name: &str, seconds: u32, cues: &[Cue]) -> (String, String) {
    let index = sidx(0, &[SUBSEGMENT].repeat(seconds as usize / 2));
    single_file(site, folder, name, seconds, cues, [index, vec![0; 50 * seconds as usize]])
}

/// The size, duration and flags of a reference to 2 s of media.
const SUBSEGMENT: [u32; 3] = [100, 2000, 0x9000_0000];

fn sidx(start: u32, references: &[[u32; 3]]) -> Vec<u8> {
    boxed(b"sidx", &[&words(&[0, 1, 1000, start, 0, references.len() as u32]), &words(&references.concat())])
}

/// `parts` are the first `sidx`, and all that follows it.
fn single_file(
    site: &Site,
    folder: &str,
    name: &str,
    seconds: u32,
    cues: &[Cue],
    parts: [Vec<u8>; 2],
) -> (String, String) {
    let header = avc_header((160, 90), &[]);
    let [index, rest] = parts;
    let (own, range) = (header.len() - 1, format!("{}-{}", header.len(), header.len() + index.len() - 1));
    let file = [header, index, rest].concat();
    site.handle(&format!("/{folder}/video.mp4"), move |request| Reply::range(&file, request));
    let set = format!(
        r#"<AdaptationSet id="1" contentType="video" mimeType="video/mp4">
        <Representation id="{name}_video" bandwidth="90000" codecs="avc1.64001f" width="160" height="90">
        <BaseURL>video.mp4</BaseURL><SegmentBase indexRange="{range}"><Initialization range="0-{own}"/></SegmentBase>
        </Representation></AdaptationSet>"#
    );
    (documents::mpd(&format!(r#"type="static" mediaPresentationDuration="PT{seconds}S""#), cues, &set), range)
}

#[test]
fn segment_base_content_is_cut_by_its_index() {
    let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd']", "breaks.at = ['10.7s']"]);
    let (mpd, range) = indexed(&rig.origin, "tv", "show", 40, &[]);
    rig.origin.serve("/tv/film.mpd", mpd);
    rig.mpd(FILM, "other");
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "show@0 a@10 show@14");
    let resumed = ["indexRange", "timescale", "presentationTimeOffset"]
        .map(|name| mpd.periods[2].get("SegmentBase", name));
    assert_eq!(resumed, [Some(&*range), Some("1000"), Some("10000")]);
    let reads = rig.origin.seen("/tv/video.mp4");
    assert!(reads.iter().all(|read| read.header("range").starts_with("bytes=")));
    assert_eq!(reads.iter().filter(|read| read.header("range").ends_with(&range)).count(), 1);
}

/// A Roku freezes on media of unknown length, as Mux reports.
#[test]
fn the_files_that_the_proxy_makes_for_hls_state_their_length() {
    let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd']"]);
    rig.origin.serve(
        "/tv/film.mpd",
        clip("show", 40, &[Cue::Out(10, 4)]).edit(
            r#"audio/$Number$.m4s">
            <SegmentTimeline><S t="0" d="2000""#,
            r#"audio/$Number$.m4s"><SegmentTimeline><S t="0" d="2100""#,
        ),
    );
    for file in ["init.mp4", "5.m4s"] {
        rig.origin.serve(&format!("/tv/audio/{file}"), "sound".repeat(100_000));
    }
    let audio = rig.proxy.get("/v1/hls/tv/film.mpd/splice-2.m3u8?session=s").expect(200).text();
    let copy = audio.lines().find(|line| line.starts_with("splice-copy_c_")).unwrap();
    for name in [copy, "splice-empty.vtt", "splice-empty.mp4"] {
        let request = rig.proxy.request("GET", &format!("/v1/hls/tv/film.mpd/{name}"));
        let answer = rig.proxy.send(request.header("range", "bytes=0-")).expect(200);
        assert!(!answer.body.is_empty());
        assert_eq!(answer.header("content-length"), answer.body.len().to_string());
    }
}

#[test]
fn content_with_a_tree_or_a_chain_of_indexes_is_cut_too() {
    let further = |bytes: &[u8], seconds: u32| [1 << 31 | bytes.len() as u32, seconds * 1000, 0x9000_0000];
    let leaf = |start, count| [sidx(start, &[SUBSEGMENT].repeat(count)), vec![0; 100 * count]].concat();
    let (first, second) = (leaf(0, 4), leaf(8000, 16));
    let tree = [sidx(0, &[further(&first, 8), further(&second, 32)]), [first, second].concat()];
    let last = leaf(4000, 18);
    let middle = [sidx(2000, &[SUBSEGMENT, further(&last, 36)]), vec![0; 100], last].concat();
    let chain = [sidx(0, &[SUBSEGMENT, further(&middle, 38)]), [vec![0; 100], middle].concat()];
    for parts in [tree, chain] {
        let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd']", "breaks.at = ['10.7s']"]);
        rig.origin.serve("/tv/film.mpd", single_file(&rig.origin, "tv", "show", 40, &[], parts).0);
        assert_eq!(rig.plays(FILM, "s"), "show@0 a@10 show@14");
        assert_eq!(stitched(&rig, &["--at", "10.7"]), "show@0 a@10 show@14");
    }
}

/// What `stitch --media` makes of the film and the ad `a`.
fn stitched(rig: &Rig, more: &[&str]) -> String {
    let film = format!("{}/tv/film.mpd", rig.origin.url);
    let output = command().args(["stitch", &film, "--media", "--ad", &rig.ad_url("a")]).args(more).output();
    Mpd::read(String::from_utf8(output.unwrap().stdout).unwrap()).plays()
}

#[test]
fn a_remote_period_is_cut_at_its_cue() {
    let (rig, private) = (Rig::new(&["ads.pod = ['{ads}/a/index.mpd']"]), Site::start());
    let whole = clip("show", 40, &[Cue::Out(10, 4)]);
    let period = &whole[whole.find("<Period").unwrap()..whole.find("</MPD>").unwrap()];
    let linked = |href: &str| {
        let xlink = r#"xmlns:xlink="http://www.w3.org/1999/xlink" xlink:actuate="onLoad""#;
        whole.edit(period, &format!(r#"<Period {xlink} xlink:href="{href}"/>"#))
    };
    rig.origin.serve("/tv/film.mpd", linked("parts/1.xml"));
    rig.origin.serve("/tv/parts/1.xml", period);
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "show@0 a@10 show@14");
    assert_eq!(mpd.periods[0].url(0, Some(0)), format!("{}/tv/video/1.m4s", rig.origin.url));
    assert_eq!(stitched(&rig, &[]), "show@0 a@10 show@14");

    // The guard keeps the proxy from a host that the rules do not name, and the player gets the link.
    let href = format!("{}/1.xml", private.url);
    rig.origin.serve("/tv/other.mpd", linked(&href));
    assert_eq!(rig.mpd("other.mpd", "t").periods[0].get("Period", "xlink:href"), Some(&*href));
    assert!(private.seen("/").is_empty());
}

#[test]
fn headers_and_indexes_are_read_with_the_origins_credentials() {
    let rig = Rig::new(&[
        "origin.url = '{origin}/tv/?key=own'",
        "origin.headers = { X-Key = 'own' }",
        "ads.pod = ['{ads}/a/index.mpd']",
        "breaks.at = ['10s']",
    ]);
    let mpd = indexed(&rig.origin, "tv", "show", 40, &[]).0;
    rig.origin.serve("/tv/film.mpd", Reply::from(mpd).header("Set-Cookie", "pass=own"));
    let mpd = rig.mpd(FILM, "s");
    assert_eq!(mpd.plays(), "show@0 a@10 show@14");
    let reads = rig.origin.seen("/tv/video.mp4");
    assert_eq!(reads.len(), 2);
    for read in reads {
        assert_eq!(
            [read.header("x-key"), read.header("cookie"), &read.parameter("key")],
            ["own", "pass=own", "own"]
        );
    }
    assert!(!mpd.text.contains("=own") && !format!("{:?}", rig.ads.seen("/")).contains("own\""));
}

#[test]
fn content_whose_index_cannot_be_read_plays_uncut() {
    let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd']", "breaks.at = ['10s']"]);
    rig.origin.serve("/tv/film.mpd", indexed(&rig.origin, "elsewhere", "show", 40, &[]).0);
    assert_eq!(rig.plays(FILM, "s"), "show@0");
    assert!(rig.read("/channels/tv/sessions/s").to_string().contains("no_keyframe"));
}

#[test]
fn a_segment_base_ad_is_tracked_too() {
    let mut rig = Rig::new(&[VAST]);
    rig.origin.serve("/tv/film.mpd", indexed(&rig.origin, "tv", "show", 40, &[Cue::Out(10, 4)]).0);
    rig.ads.serve("/a/index.mpd", indexed(&rig.ads, "a", "a", 4, &[]).0);
    rig.offer(&["a"]);
    let ad = &rig.mpd(FILM, "s").periods[1];
    let base = ad.0.split("BaseURL>").nth(1).unwrap().trim_end_matches("</");
    assert!(ad.0.contains("mediaRange"), "{}", ad.0);
    let redirect = rig.proxy.get(&format!("{base}{}", ad.get("SegmentURL", "media").unwrap())).expect(302);
    assert_eq!(redirect.header("location"), format!("{}/a/video.mp4", rig.ads.url));
    assert_eq!(rig.all_beacons(), ["a.firstQuartile", "a.impression", "a.start"]);
}

#[test]
fn only_compatible_headers_make_a_link() {
    let rig = Rig::new(&[VAST]).film();
    rig.origin.serve("/tv/video/init.mp4", avc_header((160, 90), &[]));
    rig.ads.serve("/a/video/init.mp4", avc_header((160, 90), &[]));
    let entry = build::video_entry(b"avc1", (160, 90), &[&build::avc_config(100, 31)]);
    rig.ads.serve("/b/video/init.mp4", build::header(b"vide", 90_000, &entry, &[]));
    rig.ads.serve("/c/video/init.mp4", "no header");
    // An ad hardly waits for its header, so each try offers it under a new URL.
    let mut tries = 0;
    let mut mpd = |name: &str| {
        tries += 1;
        rig.ads.serve("/vast", rig.pod(&[name]).edit(".mpd", &format!(".mpd?{tries}")));
        let mpd = rig.mpd(FILM, &tries.to_string());
        assert_eq!(mpd.periods.len(), 3, "{name} plays");
        mpd
    };
    let linked =
        eventually("a link", || Some(mpd("a")).filter(|mpd| mpd.periods[1].0.contains("period-con")));
    let link =
        ["schemeIdUri", "value"].map(|name| linked.periods[1].get("SupplementalProperty", name).unwrap());
    assert_eq!(link, ["urn:mpeg:dash:period-connectivity:2015", linked.periods[0].id()]);
    assert_eq!(linked.periods[1].0.matches("period-con").count(), 1, "the audio headers were not read");
    for name in ["b", "c", "in"] {
        let mpd = mpd(name);
        assert!(!mpd.periods[1].0.contains("period-con"), "{name}");
        assert_eq!(mpd.periods[2].get("SupplementalProperty", "value"), Some(mpd.periods[0].id()));
    }
}

#[test]
fn inband_cues_are_read_once_for_all_viewers() {
    let (scheme, section) = (b"urn:scte:scte35:2013:bin\0\0", Cue::Out(30, 4).section());
    // In the segment that starts at 18 s.
    let relative = boxed(b"emsg", &[&[0; 4], scheme, &words(&[1000, 12_000, 4000, 1]), &section]);
    let absolute = boxed(b"emsg", &[&words(&[1 << 24, 1000, 0, 30_000, 4000, 1]), scheme, &section]);
    for event in [relative, absolute] {
        let rig = Rig::new(&["breaks.inband = true", "ads.pod = ['{ads}/a/index.mpd']"]);
        rig.origin.serve("/tv/video/init.mp4", avc_header((160, 90), &[]));
        for number in 1..=20 {
            let event = if number == 10 { &event[..] } else { &[] };
            let segment = [event, &chunk(2000 * (number - 1), &[0, 50])].concat();
            rig.origin.serve(&format!("/tv/video/{number}.m4s"), segment);
        }
        let step = |edge| {
            let declared = r#"<InbandEventStream schemeIdUri="urn:scte:scte35:2013:bin"/><SegmentTemplate"#;
            rig.step_to(edge, live(edge, &[]).edit_first("<SegmentTemplate", declared, 1));
            ["s", "t", "u"].map(|session| rig.plays(LIVE, session))
        };
        step(16);
        step(20);
        let mut edges = [22, 24, 26].into_iter();
        until("the cue", || {
            edges.next().map(step);
            each(&rig.read(BREAKS)["breaks"], "presentation_time") == ["30.0"]
        });
        rig.warm(&["a"]);
        assert_eq!(step(40), ["show@0 a@30 show@34"; 3]);
        assert_eq!(rig.origin.seen("/tv/video/10.m4s").len(), 1);
        assert!(rig.origin.seen("/tv/audio/1").is_empty());
    }
}

#[test]
fn an_ad_host_that_allows_only_one_page_is_warned_of() {
    let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd', '{ads}/b/index.mpd']"]).film();
    for (name, allowed) in [("a", "*"), ("b", "https://watch.test")] {
        let reply = Reply::from(clip(name, 4, &[])).header("access-control-allow-origin", allowed);
        rig.ads.serve(&format!("/{name}/index.mpd"), reply);
    }
    assert!(rig.plays(FILM, "s").contains("b@"));
    until("the warning", || rig.proxy.log().contains("Origin: null"));
    let log = rig.proxy.log();
    assert!(
        log.lines().filter(|line| line.contains("Origin: null")).all(|line| line.contains("/b/index.mpd"))
    );
}
