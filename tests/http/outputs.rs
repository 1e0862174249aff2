//! The outputs that a session can choose, and what players that stray from the standard need.

use std::collections::BTreeMap;

use serde_json::json;

use crate::support::*;

#[test]
fn a_choice_of_output_never_reaches_the_origin() {
    let rig = Rig::new(&[]).film();
    rig.mpd(FILM, "ann&splice.uniform=1&splice.svta=0");
    let start = rig.proxy.request("POST", "/v1/session/tv/film.mpd?splice.svta=0");
    let started = rig.proxy.send(start.body(json!({ "splice.uniform": 1 }).to_string()));
    rig.proxy.get(started.expect(200).json()["manifestUrl"].as_str().unwrap()).mpd();
    let asked = rig.origin.seen("/tv/film.mpd");
    assert!(!asked.is_empty() && asked.iter().all(|request| request.url.query().is_none()));
    rig.ask(FILM, "bob&splice.uniform=yes").expect(400);
}

/// A set of 2 s segments for `seconds`, with a Representation for each list of attributes.
fn set(attributes: &str, seconds: u32, tracks: &[&str]) -> String {
    let tracks: String = tracks.iter().map(|track| format!("<Representation {track}/>")).collect();
    format!(
        r#"<AdaptationSet {attributes}><SegmentTemplate timescale="1000" initialization="$RepresentationID$/init.mp4"
        media="$RepresentationID$/$Bandwidth$-$Number$.m4s"><SegmentTimeline><S t="0" d="2000" r="{}"/></SegmentTimeline>
        </SegmentTemplate>{tracks}</AdaptationSet>"#,
        seconds / 2 - 1
    )
}

fn title(seconds: impl std::fmt::Display, cues: &[Cue], sets: &str) -> String {
    documents::mpd(&format!(r#"type="static" mediaPresentationDuration="PT{seconds}S""#), cues, sets)
}

const SIDECAR: &str = r#"<AdaptationSet id="9" contentType="text" mimeType="text/vtt" lang="fr">
    <Representation id="subs" bandwidth="256"><BaseURL>fr.vtt</BaseURL></Representation></AdaptationSet>"#;
const CUES: &str = "WEBVTT\n\n00:03.000 --> 00:04.000\nun\n\n00:13.000 --> 00:14.000\ndeux\n";

/// A 20 s title of three rungs with subtitles, and an ad `a` of two other rungs, to go in at 10 s.
fn ladders(rules: &[&str]) -> Rig {
    let rig = Rig::new(&[&[VAST, "breaks.at = ['10s']"], rules].concat());
    let video = [
        r#"id="low" bandwidth="300" height="180" codecs="avc1.42c00d""#,
        r#"id="mid" bandwidth="900" height="360" codecs="avc1.4d401e""#,
        r#"id="top" bandwidth="5000" height="1080" codecs="avc1.640028""#,
    ];
    let audio = r#"mimeType="audio/mp4" codecs="mp4a.40.2""#;
    let sets = set(r#"id="1" mimeType="video/mp4""#, 20, &video)
        + &set(&format!(r#"id="2" lang="en" {audio}"#), 20, &[r#"id="en" bandwidth="64""#])
        + &set(&format!(r#"id="3" lang="fr" {audio}"#), 20, &[r#"id="fr" bandwidth="64""#]);
    rig.origin.serve("/tv/film.mpd", title(20, &[], &(sets + SIDECAR)));
    rig.origin.serve("/tv/fr.vtt", CUES);
    let video = [
        r#"id="hd" bandwidth="2000" height="720" codecs="avc1.64001f""#,
        r#"id="sd" bandwidth="400" height="240" codecs="avc1.4d4015""#,
    ];
    let sets = set(audio, 4, &[r#"id="sound" bandwidth="96""#]) + &set(r#"mimeType="video/mp4""#, 4, &video);
    rig.ads.serve("/a/index.mpd", title(4, &[], &sets));
    rig.offer(&["a"]);
    rig
}

/// That attribute of each such element.
fn all(text: &str, element: &str, name: &str) -> Vec<String> {
    let opening = format!("<{element} ");
    let tags = text.split(&opening).skip(1).map(|rest| rest.split('>').next().unwrap());
    let value = |tag: &str| {
        Some(format!(" {tag}").split_once(&format!(" {name}=\""))?.1.split('"').next()?.replace("&amp;", "&"))
    };
    tags.filter_map(value).collect()
}

#[test]
fn in_the_uniform_output_an_ad_has_the_contents_ids_and_its_own_pictures() {
    let rig = ladders(&["output.uniform = true", "tracking.server = false"]);
    let mpd = rig.mpd(FILM, "ann");
    assert_eq!(mpd.periods.len(), 3);
    assert!(!mpd.text.contains("<BaseURL"), "{}", mpd.text);
    for period in &mpd.periods {
        assert_eq!(all(&period.0, "AdaptationSet", "id"), ["1", "2", "3", "9"]);
        assert_eq!(all(&period.0, "AdaptationSet", "lang"), ["en", "fr", "fr"]);
        assert_eq!(all(&period.0, "Representation", "id"), ["low", "mid", "top", "en", "fr", "subs"]);
    }
    let content = all(&mpd.periods[2].0, "SegmentTemplate", "media");
    assert_eq!(content[0], format!("{}/tv/$RepresentationID$/$Bandwidth$-$Number$.m4s", rig.origin.url));
    let ad = &mpd.periods[1].0;
    assert_eq!(all(ad, "Representation", "height"), ["240", "240", "720"]);
    assert_eq!(all(ad, "Representation", "codecs"), ["avc1.4d4015", "avc1.4d4015", "avc1.64001f"]);
    let media = all(ad, "SegmentTemplate", "media");
    let files = ["sd/400", "sd/400", "hd/2000", "sound/96", "sound/96"];
    assert_eq!(media[..5], files.map(|file| format!("{}/a/{file}-$Number$.m4s", rig.ads.url)));
    assert_eq!(rig.proxy.get(&media[5]).expect(200).text(), "WEBVTT\n\n");

    assert!(rig.mpd(FILM, "bob&splice.uniform=0").text.contains("<BaseURL"));
    assert!(rig.mpd(FILM, "bob&splice.uniform=1").text.contains("<BaseURL"), "a session keeps its output");
}

#[test]
fn in_the_uniform_output_a_tracked_ad_leads_through_the_proxy_to_the_nearest_rung() {
    let rig = ladders(&[]);
    let mpd = rig.mpd(FILM, "ann&splice.uniform=1");
    let top = all(&mpd.periods[1].0, "SegmentTemplate", "media")[2].replace("$Number$", "1");
    assert_eq!(
        rig.proxy.get(&top).expect(302).header("location"),
        format!("{}/a/hd/2000-1.m4s", rig.ads.url)
    );
    until("the impression", || rig.beacons().contains(&"a.impression".into()));
}

#[test]
fn in_the_uniform_output_a_live_ad_has_the_contents_ids() {
    let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd']", SLATE, "output.uniform = true"]);
    rig.step(10, &[]);
    rig.mpd(LIVE, "ann");
    rig.warm(&["a", "slate"]);
    rig.step(24, &[Cue::Out(14, 6)]);
    let mpd = rig.mpd(LIVE, "ann");
    assert_eq!(mpd.periods.iter().map(|period| period.start()).collect::<Vec<_>>(), [0.0, 14.0, 18.0, 20.0]);
    assert_eq!(all(&mpd.text, "Representation", "id"), ["show_video", "show_audio"].repeat(4));
    assert!(!mpd.text.contains("<BaseURL"));
}

#[test]
fn in_the_uniform_output_a_titles_periods_end_on_whole_segments() {
    let starts = |mpd: Mpd| mpd.periods.iter().map(|period| period.start()).collect::<Vec<_>>();
    let short = clip("a", 4, &[]).edit("PT4S", "PT3.2S").edit(r#"r="1"/>"#, r#"/><S d="1200"/>"#);
    let pod = "ads.pod = ['{ads}/a/index.mpd']";
    let [bare, with_slate] = [Rig::new(&[pod]), Rig::new(&[pod, SLATE])];
    for rig in [&bare, &with_slate] {
        rig.origin.serve("/tv/film.mpd", clip("show", 40, &[Cue::Out(10, 6)]));
        rig.ads.serve("/a/index.mpd", short.clone());
    }
    assert_eq!(starts(bare.mpd(FILM, "ann")), [0.0, 10.8, 14.0]);
    assert_eq!(starts(bare.mpd(FILM, "bob&splice.uniform=1")), [0.0, 10.0, 13.2]);
    assert_eq!(starts(with_slate.mpd(FILM, "ann")), [0.0, 10.0, 13.2, 15.2, 16.0]);
    let uniform = with_slate.mpd(FILM, "bob&splice.uniform=1");
    assert_eq!(uniform.get("mediaPresentationDuration"), Some("PT39.2S"));
    assert_eq!(starts(uniform), [0.0, 10.0, 13.2, 15.2]);
}

#[test]
fn sidecar_subtitles_after_an_inserted_ad_are_a_shifted_copy_that_viewers_share() {
    let rig = ladders(&[]);
    let copy = |session: &str, period: usize| {
        all(&rig.mpd(FILM, session).periods[period].0, "SegmentTemplate", "media").pop().unwrap()
    };
    let after = rig.proxy.get(&copy("ann", 2)).expect(200);
    assert_eq!(after.text(), "WEBVTT\n\n00:00:17.000 --> 00:00:18.000\ndeux\n\n");
    assert!(after.header("cache-control").starts_with("public"));
    assert_eq!(rig.proxy.get(&copy("ann", 0)).text(), "WEBVTT\n\n00:00:03.000 --> 00:00:04.000\nun\n\n");
    assert_eq!(copy("bob&ads.age=40", 2), copy("ann", 2));
    assert_eq!(rig.origin.seen("/tv/fr.vtt").len(), 1);
    // A player that heeds the offset finds the cue at 14 + 17 - 14 s too.
    let offsets = all(&rig.mpd(FILM, "ann").periods[2].0, "SegmentTemplate", "presentationTimeOffset");
    assert_eq!(offsets.last().unwrap(), "14000");
    rig.proxy.get("/v1/text/tv/film.mpd/0_0_0_0_1000_0.vtt").expect(404);
}

#[test]
fn each_webvtt_segment_after_an_inserted_ad_is_a_shifted_copy() {
    let rig = ladders(&[]);
    // Media time starts at 100 s, and the cut at 10 s is inside the second segment.
    let text = r#"<AdaptationSet contentType="text"><Representation id="t" mimeType="text/vtt">
        <SegmentTemplate presentationTimeOffset="100" media="$Time$.vtt"><SegmentTimeline><S t="100" d="8" r="2"/>
        </SegmentTimeline></SegmentTemplate></Representation></AdaptationSet>"#;
    let video = set(r#"mimeType="video/mp4" codecs="avc1.64001f""#, 20, &[r#"id="v""#]);
    rig.origin.serve("/tv/film.mpd", title(20, &[], &(video + text)));
    rig.origin
        .serve("/tv/108.vtt", "WEBVTT\n\n01:48.000 --> 01:49.000\nun\n\n01:53.000 --> 01:54.000\ndeux\n");
    let mpd = rig.mpd(FILM, "ann");
    let last = |element, name| all(&mpd.periods[2].0, element, name).pop().unwrap();
    assert_eq!(last("AdaptationSet", "mimeType"), "text/vtt", "or dash.js takes it for MP4");
    assert_eq!(
        [last("SegmentTemplate", "presentationTimeOffset"), last("SegmentTemplate", "startNumber")],
        ["14000", "2"]
    );
    let segment = |number| rig.proxy.get(&last("SegmentTemplate", "media").replace("$Number$", number));
    assert_eq!(segment("2").expect(200).text(), "WEBVTT\n\n00:00:17.000 --> 00:00:18.000\ndeux\n\n");
    segment("4").expect(404);
}

#[test]
fn a_tracked_ads_subtitles_give_way_to_the_ids_in_its_proxied_urls() {
    let rig = ladders(&[]);
    let sets = set(r#"mimeType="video/mp4" codecs="avc1.64001f""#, 4, &[r#"id="1""#])
        + &set(r#"mimeType="audio/mp4" codecs="mp4a.40.2""#, 4, &[r#"id="2""#])
        + &set(r#"mimeType="text/vtt" lang="fra""#, 4, &[r#"id="0" bandwidth="9""#]);
    rig.ads.serve("/a/index.mpd", title(4, &[], &sets));
    let mpd = rig.mpd(FILM, "ann");
    assert_eq!(all(&mpd.periods[1].0, "Representation", "id"), ["0", "1", "1-1", "0-2"]);
    assert_eq!(all(&mpd.periods[1].0, "SegmentTemplate", "media").pop().unwrap(), "0/9-$Number$.m4s");
}

#[test]
fn subtitles_that_the_origin_lacks_cost_only_their_cues() {
    let rig = ladders(&[]);
    rig.origin.serve("/tv/fr.vtt", Reply::status(404));
    let copy = all(&rig.mpd(FILM, "ann").periods[2].0, "SegmentTemplate", "media").pop().unwrap();
    let answer = rig.proxy.get(&copy).expect(200);
    assert_eq!((answer.text().as_str(), answer.header("cache-control")), ("WEBVTT\n\n", "private, no-store"));
}

/// ExoPlayer reads 4.004 s as 4003 ms, and would count one segment more from `@duration`.
#[test]
fn segments_are_listed_where_a_period_is_not_on_whole_seconds() {
    let rig = Rig::new(&["ads.pod = ['{ads}/a/index.mpd']", "breaks.at = ['0s', '30s']"]);
    let sets = r#"<AdaptationSet mimeType="video/mp4">
        <SupplementalProperty schemeIdUri="http://dashif.org/guidelines/last-segment-number" value="30"/>
        <SegmentTemplate timescale="30000" duration="60060" media="$Number$.m4s"/><Representation id="v"/></AdaptationSet>"#;
    rig.origin.serve("/tv/film.mpd", title(60.06, &[], sets));
    rig.ads.serve("/a/index.mpd", title(4.004, &[], sets));
    let mpd = rig.mpd(FILM, "ann");
    assert_eq!(all(&mpd.text, "S", "r"), ["1", "14", "1", "14"]);
    assert!(!mpd.periods[1].0.contains("last-segment-number"));
}

#[test]
fn a_stream_turns_static_at_its_end_only_for_a_player_that_would_wait() {
    let kind_at_end = |session: &str, last_audio: &str| {
        let rig = Rig::new(&[]);
        rig.step(10, &[]);
        rig.mpd(LIVE, session);
        let whole = clip("show", 12, &[]);
        let (video, audio) = whole.rsplit_once(r#"r="5"/>"#).unwrap();
        rig.origin.serve("/tv/live.mpd", format!(r#"{video}r="4"/><S d="{last_audio}"/>{audio}"#));
        eventually("the end", || {
            let mpd = rig.mpd(LIVE, session);
            (mpd.get("mediaPresentationDuration")? == "PT12S").then(|| mpd.get("type").unwrap().to_owned())
        })
    };
    assert_eq!(kind_at_end("ann", "1900"), "dynamic");
    assert_eq!(kind_at_end("ann", "300"), "static");
    assert_eq!(kind_at_end("ann&splice.uniform=1", "1900"), "static");
}

/// A client that keeps cookies, and sends `headers` with each request.
struct Jar<'a> {
    rig: &'a Rig,
    cookies: BTreeMap<String, String>,
    headers: &'a [(&'a str, &'a str)],
}

impl Jar<'_> {
    fn get(&mut self, url: &str) -> Answer {
        let cookies: Vec<_> = self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let mut request = self.rig.proxy.request("GET", url).header("cookie", cookies.join("; "));
        for (name, value) in self.headers {
            request = request.header(*name, *value);
        }
        let answer = self.rig.proxy.send(request);
        if let Some((name, rest)) = answer.header("set-cookie").split_once('=') {
            self.cookies.insert(name.into(), rest.split(';').next().unwrap().into());
            self.cookies.retain(|_, value| !value.is_empty());
        }
        answer
    }

    /// Follows the redirect, and returns where that led.
    fn open(&mut self, stream: &str) -> String {
        let url = self.get(&format!("/v1/dash/tv/{stream}")).expect(302).header("location").to_owned();
        self.get(&url).expect(200);
        url
    }
}

#[test]
fn a_cookie_keeps_the_live_session_only_of_a_player_that_ignores_location() {
    let rig = Rig::new(&[]).film();
    rig.step(10, &[]);
    rig.origin.serve("/tv/other.mpd", live(10, &[]));
    let session = |url: String| url.split_once("session=").unwrap().1.to_owned();
    let mut jar = Jar { rig: &rig, cookies: BTreeMap::new(), headers: &[] };
    let first = jar.open(LIVE);
    assert_eq!([jar.open(LIVE), jar.open(LIVE)], [first.clone(), first.clone()]);
    for other in ["other.mpd", "live.mpd?ads.viewer=2", FILM] {
        assert_ne!(session(jar.open(other)), session(first.clone()));
    }
    assert_ne!(jar.open(FILM), jar.open(FILM));
    jar.get(&first);
    assert_ne!(jar.open(LIVE), first, "the first player has followed Location");

    let mut browser = Jar { headers: &[("sec-fetch-site", "same-origin")], ..jar };
    assert_ne!(browser.open(LIVE), browser.open(LIVE));
}
