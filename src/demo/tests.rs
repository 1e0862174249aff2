use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::StatusCode;
use jiff::{SignedDuration, Timestamp};

use super::Site;
use super::clips::{ADS, PROGRAMME, SLATE};
use crate::format::cmaf::{Header, Segment};
use crate::format::xml::{self, Element};

const URL: &str = "http://127.0.0.1:1";

fn after(seconds: i64) -> Timestamp {
    Timestamp::constant(1_800_000_000, 500_000_000) + SignedDuration::from_secs(seconds)
}

fn site() -> Site {
    Site::new(URL, "http://127.0.0.1:2", None, after(0))
}

fn get(site: &Site, url: &str, seconds: i64) -> Bytes {
    let response = site.respond(&url.parse().unwrap(), after(seconds));
    assert_eq!(response.status(), StatusCode::OK, "{url}");
    response.into_body().collect().now_or_never().unwrap().unwrap().to_bytes()
}

fn get_xml(site: &Site, url: &str, seconds: i64) -> Element {
    xml::parse(&get(site, url, seconds)).unwrap()
}

fn number(element: &Element, name: &str) -> u64 {
    element.get(name).map_or(0, |value| value.parse().unwrap())
}

/// Holds each listed segment to its own boxes, and gives the millisecond at which each track ends.
fn check_against_media(site: &Site, mpd: &Element) -> Vec<u64> {
    let period = mpd.child("Period").unwrap();
    let base = period.child("BaseURL").unwrap().text();
    let check = |set: &Element| {
        let template = set.child("SegmentTemplate").unwrap();
        let header = get(site, &format!("{base}{}", template.get("initialization").unwrap()), 0);
        let header = Header::parse(&header).unwrap();
        assert_eq!(u64::from(header.timescale.get()), number(template, "timescale"));
        assert_eq!(header.codecs().as_deref(), set.child("Representation").unwrap().get("codecs"));
        let mut segment_number = number(template, "startNumber");
        let mut time = number(template.descendant("S").unwrap(), "t");
        for entry in template.child("SegmentTimeline").unwrap().elements() {
            for _ in 0..=number(entry, "r") {
                let path = template.get("media").unwrap().replace("$Number$", &segment_number.to_string());
                let segment = Segment::parse(&get(site, &format!("{base}{path}"), 0), &header).unwrap();
                assert_eq!(segment.earliest_presentation_time.0, i128::from(time), "{base}{path}");
                assert_eq!(segment.duration.0, i128::from(number(entry, "d")), "{base}{path}");
                time += number(entry, "d");
                segment_number += 1;
            }
        }
        time * 1000 / number(template, "timescale")
    };
    period.all("AdaptationSet").map(check).collect()
}

#[test]
fn on_demand_mpds_describe_their_media() {
    let site = site();
    for clip in ADS.iter().chain([&PROGRAMME, &SLATE]) {
        let ends = check_against_media(&site, &get_xml(&site, &format!("/media/{}/index.mpd", clip.name), 0));
        assert_eq!(ends[0], clip.seconds * 1000);
        assert!((ends[0]..ends[0] + 22).contains(&ends[1]), "{}: {ends:?}", clip.name);
    }
    assert_eq!(check_against_media(&site, &get_xml(&site, "/vod/index.mpd", 0)), [48_000, 48_000]);
}

#[test]
fn live_tracks_keep_to_the_clock_for_a_year() {
    let site = site();
    for seconds in [2, 3602, 365 * 86_400 + 2] {
        let ends = check_against_media(&site, &get_xml(&site, "/live/index.mpd", seconds));
        assert_eq!(ends, [(seconds as u64 + 30) * 1000; 2]);
    }
}

#[test]
fn cues_come_with_notice_and_leave_with_the_window() {
    let site = site();
    let cues = |seconds| -> Vec<(u64, u64)> {
        let mpd = get_xml(&site, "/live/index.mpd", seconds);
        let events = mpd.descendant("EventStream").unwrap().elements();
        events.map(|event| (number(event, "presentationTime"), number(event, "duration"))).collect()
    };
    assert_eq!(cues(0), []);
    assert_eq!(cues(2), [(42, 20)]);
    assert_eq!(cues(82), [(42, 20), (102, 20)]);
    assert_eq!(cues(84), [(42, 20), (102, 20), (116, 0)]);
    assert_eq!(cues(92), [(102, 20), (116, 0)]);
}

#[test]
fn the_two_viewers_share_no_ad_in_a_break() {
    let site = site();
    for index in 0..8 {
        let mut ads = Vec::new();
        for viewer in 0..2 {
            let vast = get_xml(&site, &format!("/vast?ads=2&viewer={viewer}&break={index}"), 0);
            ads.extend(vast.all("Ad").map(|ad| ad.get("id").unwrap().to_owned()));
        }
        ads.sort();
        assert_eq!(ads, ["bikes", "coffee", "radio", "travel"]);
    }
}

#[test]
fn a_beacon_is_listed_for_its_own_session() {
    let site = site();
    let vast = get_xml(&site, "/vast?viewer=0&session=a%26b", 0);
    get(&site, &vast.descendant("Impression").unwrap().text(), 0);
    assert_eq!(
        get(&site, "/beacons?session=a%26b", 0),
        r#"[{"session":"a&b","ad":"coffee","event":"impression","at":"2027-01-15T08:00:00.5Z"}]"#
    );
    assert_eq!(get(&site, "/beacons?session=a", 0), "[]");
}

#[test]
fn odd_paths_are_not_found() {
    for path in
        ["/player.js", "/media/none/index.mpd", "/media/slate/video/-1.m4s", "/media/slate/text/0.m4s"]
    {
        assert_eq!(
            site().respond(&path.parse().unwrap(), after(0)).status(),
            StatusCode::NOT_FOUND,
            "{path}"
        );
    }
}
