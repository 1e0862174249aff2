use crate::testing::Edit;
use proptest::prelude::*;

use super::*;
use crate::format::time::Time;

const INLINE: &str = r#"<VAST version="4.2" xmlns="http://www.iab.com/VAST"><Ad id="a" sequence=" 2 "><InLine>
  <AdTitle>Tea &amp; cake</AdTitle>
  <Impression>about:blank</Impression><Impression/><Impression>http://t.test/i?a=1&amp;b=2</Impression>
  <Extensions><Extension type="AdVerifications"><AdVerifications><Verification vendor="v">
    <JavaScriptResource apiFramework="omid" browserOptional="true">http://t.test/v.js</JavaScriptResource>
  </Verification></AdVerifications></Extension></Extensions>
  <Creatives><Creative><CompanionAds/></Creative><Creative id="c">
    <UniversalAdId idRegistry="unknown">7</UniversalAdId>
    <UniversalAdId idRegistry="ad-id.org">ABCD0001000H</UniversalAdId>
    <Linear skipoffset="12.5%"><Duration> 00:01:30.123 </Duration>
      <TrackingEvents><Tracking event="progress" offset="00:00:05"><![CDATA[ http://t.test/p ]]></Tracking></TrackingEvents>
      <VideoClicks><ClickThrough>http://t.test/go</ClickThrough><ClickTracking>http://t.test/c</ClickTracking></VideoClicks>
      <MediaFiles>
        <MediaFile type="application/javascript" apiFramework="VPAID" width="4000" height="4000">http://m.test/v</MediaFile>
        <MediaFile type="video/x-flv" width="4000" height="4000">http://m.test/f</MediaFile>
        <MediaFile type="application/x-mpegURL" width="4000" height="4000">http://m.test/h</MediaFile>
        <MediaFile type="video/mp4" width="640" height="360" bitrate="900">http://m.test/small</MediaFile>
        <MediaFile type="video/mp4" width="1280" height="720" bitrate="2000">http://m.test/large</MediaFile>
        <MediaFile type="application/dash+xml;profiles=x" delivery="streaming">http://m.test/dash</MediaFile>
      </MediaFiles></Linear></Creative></Creatives>
</InLine></Ad></VAST>"#;

const VMAP: &str = r##"<v:VMAP xmlns:v="http://www.iab.net/videosuite/vmap" version="1.0">
  <v:AdBreak timeOffset="start" breakType="linear" breakId="pre">
    <v:AdSource allowMultipleAds="false"><v:VASTData><VAST><Ad><InLine/></Ad></VAST></v:VASTData></v:AdSource>
    <v:TrackingEvents><v:Tracking event="breakStart">http://t.test/b</v:Tracking></v:TrackingEvents>
  </v:AdBreak>
  <v:AdBreak timeOffset="00:10:00.500" repeatAfter="00:20:00" breakType="nonlinear, linear">
    <v:AdSource><v:AdTagURI templateType="vast3">http://a.test/?c=[CACHEBUSTING]</v:AdTagURI></v:AdSource>
  </v:AdBreak>
  <v:AdBreak timeOffset="25%" breakType="nonlinear"/>
  <v:AdBreak timeOffset="#2"/><v:AdBreak timeOffset="#3"/><v:AdBreak timeOffset="end"/>
  <v:AdBreak timeOffset="02:00:00"/><v:AdBreak timeOffset="soon"/>
</v:VMAP>"##;

fn ad(text: &str) -> Ad {
    let Ok(Document::Vast(mut vast)) = Document::parse(text.as_bytes()) else { panic!("not VAST") };
    vast.ads.remove(0)
}

#[test]
fn an_inline_ad_is_read() {
    let ad = ad(INLINE);
    assert_eq!((ad.sequence, ad.title.as_deref()), (Some(2), Some("Tea & cake")));
    assert_eq!(ad.impressions, ["http://t.test/i?a=1&b=2"]);
    assert_eq!(ad.verifications[0].resources[0].url, "http://t.test/v.js");
    let linear = ad.linear().unwrap();
    assert_eq!(linear.universal_ad_id.as_ref().unwrap().value, "ABCD0001000H");
    assert_eq!(linear.duration, Some(Time::from_millis(90_123)));
    assert_eq!(linear.skip_offset.unwrap().within(Time::from_secs(16)), Time::from_secs(2));
    assert_eq!(linear.tracking[0].offset, Some(Offset::Time(Time::from_secs(5))));
    assert_eq!(linear.tracking[1], Tracking::new("clickTracking", "http://t.test/c".into()));
    assert_eq!(linear.dash().unwrap().url, "http://m.test/dash");
    assert_eq!(linear.source().unwrap().url, "http://m.test/large");
}

#[test]
fn a_mezzanine_is_the_best_source() {
    let ad = ad(&INLINE.edit("</MediaFiles>", "<Mezzanine>http://m.test/mezz</Mezzanine></MediaFiles>"));
    assert_eq!(ad.linear().unwrap().source().unwrap().url, "http://m.test/mezz");
}

#[test]
fn sources_run_from_the_mezzanine_to_the_playlist() {
    let ad = ad(&INLINE.edit("</MediaFiles>", "<Mezzanine>http://m.test/mezz</Mezzanine></MediaFiles>"));
    let names: Vec<&str> = ad.linear().unwrap().sources().iter().map(|file| &file.url[14..]).collect();
    assert_eq!(names, ["mezz", "large", "small", "h"]);
}

#[test]
fn a_universal_id_is_found_in_extensions_and_a_placeholder_is_none() {
    let id_of = |of_inline: &str, of_creative: &str| {
        let text = format!(
            "<VAST><Ad><InLine>{of_inline}<Creatives><Creative>{of_creative}<Linear/></Creative></Creatives></InLine></Ad></VAST>"
        );
        ad(&text).linears.remove(0).universal_ad_id.map(|id| id.value)
    };
    let id = |value: &str| format!("<UniversalAdId idRegistry='googlevideo'>{value}</UniversalAdId>");
    let extended =
        |name: &str| format!("<{name}s><{name} type='UniversalAdId'>{}</{name}></{name}s>", id("Zx81"));
    assert_eq!(id_of("", &(id("0") + &extended("CreativeExtension"))).as_deref(), Some("Zx81"));
    assert_eq!(id_of(&extended("Extension"), "").as_deref(), Some("Zx81"));
    for placeholder in ["", "0", "-1", "0000-0000", "N/A", "Unknown", "123456", "XXXX", "[AD_ID]", "%%ADID%%"]
    {
        assert_eq!(id_of("", &id(placeholder)), None, "{placeholder}");
    }
}

#[test]
fn wrapper_defaults_follow_the_version() {
    for (version, multiple) in [("3.0", true), ("4.1", false)] {
        let wrapper = ad(&format!("<VAST version='{version}'><Ad><Wrapper/></Ad></VAST>")).wrapper.unwrap();
        assert_eq!((wrapper.follow_additional_wrappers, wrapper.allow_multiple_ads), (true, multiple));
    }
}

#[test]
fn vmap_offsets_become_times() {
    let Ok(Document::Vmap(vmap)) = Document::parse(VMAP.as_bytes()) else { panic!("not VMAP") };
    let millis = |ad_break: &AdBreak| -> Vec<i64> {
        let times = ad_break.times(Time::from_secs(3600), &[Time::from_secs(7), Time::from_secs(9)]);
        times.into_iter().flatten().map(Time::as_millis).collect()
    };
    let expected: [&[i64]; 8] =
        [&[0], &[600_500, 1_800_500, 3_000_500], &[900_000], &[9000], &[], &[3_600_000], &[], &[]];
    assert_eq!(vmap.breaks.iter().map(millis).collect::<Vec<_>>(), expected);
    assert_eq!(vmap.breaks.iter().position(|ad_break| !ad_break.linear), Some(2));
    assert!(!vmap.breaks[0].source.as_ref().unwrap().allow_multiple_ads);
}

#[test]
fn other_documents_get_their_error_code() {
    for (text, code) in [("<VAST><Ad>", 100), ("<MPD/>", 101), ("<VideoAdServingTemplate/>", 102)] {
        assert_eq!(Document::parse(text.as_bytes()).unwrap_err().code(), code, "{text}");
    }
    assert_eq!(Document::parse(&vec![b' '; MAX_SIZE + 1]), Err(VastError::TooLarge));
}

#[test]
fn reports_list_every_ad_and_break() {
    let vast = Document::parse(INLINE.as_bytes()).unwrap();
    assert_eq!(vast.to_json()["ads"][0]["duration"], 90.123);
    let expected = "VAST 4.2, 1 ad\nAd a, \"Tea & cake\", number 2 in the pod, 90.123 s\n  \
        plays http://m.test/dash\n  URLs: 1 impression, 2 tracking, 0 error\n";
    assert_eq!(vast.to_string(), expected);
    let breaks = &Document::parse(VMAP.as_bytes()).unwrap().to_json()["breaks"];
    assert_eq!(breaks.as_array().unwrap().len(), 8);
    assert_eq!(breaks[0]["ads"][0]["type"], "inline");
    assert_eq!(breaks[1]["time_offset"], "00:10:00.500");
}

proptest! {
    #[test]
    fn no_edit_makes_the_reader_panic(
        sample in prop::sample::select(vec![INLINE, VMAP]),
        at: prop::sample::Index,
        insert in "[0-9:.%#é-]{0,24}",
    ) {
        let mut text = sample.to_owned();
        let starts: Vec<usize> = text.match_indices(['"', '>']).map(|(at, _)| at + 1).collect();
        text.insert_str(*at.get(&starts), &insert);
        if let Ok(document) = Document::parse(text.as_bytes()) {
            let _ = (document.to_json(), document.to_string());
        }
    }
}
