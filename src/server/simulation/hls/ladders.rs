//! What a title's tracks become: variants, groups, keys and subtitles, or a refusal.

use hyper::Method;
use serde_json::Value;

use super::super::hls_player::HlsPlayer;
use super::super::replica::RULES;
use super::with_fleet;
use crate::conformance::hls::check_multivariant;
use crate::format::hls::read::{Attributes, MediaPlaylist, Multivariant};

const MULTIVARIANT: &str = "/v1/hls/tv/index.m3u8?session=ann";
const VIDEO: &str =
    r#"mimeType="video/mp4" codecs="avc1.64001f" width="1280" height="720" frameRate="30000/1001""#;
const AAC: &str = r#"mimeType="audio/mp4" codecs="mp4a.40.2""#;

/// A set of 2 s segments, with a Representation for each id and bit rate.
fn set(attributes: &str, children: &str, tracks: &[(&str, u32)]) -> String {
    let tracks = tracks.iter().map(|(id, rate)| format!(r#"<Representation id="{id}" bandwidth="{rate}"/>"#));
    format!(
        r#"<AdaptationSet {attributes}>{children}<SegmentTemplate duration="2" initialization="$RepresentationID$/i.mp4"
        media="$RepresentationID$/$Number$.m4s"/>{}</AdaptationSet>"#,
        tracks.collect::<String>()
    )
}

/// A title of 20 s, with a break at 10 s.
fn with_title(sets: &[String], keys: &str, test: impl AsyncFnOnce(&super::Fleet)) {
    let title = format!(
        r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" xmlns:cenc="urn:mpeg:cenc:2013" mediaPresentationDuration="PT20S">
        <Period>{}</Period></MPD>"#,
        sets.concat()
    );
    with_fleet(&format!("{RULES}[breaks]\nat = ['10s']\n{keys}"), move |_| Some(title.clone()), test);
}

fn stated(all: &[Attributes], names: &[&str]) -> Vec<String> {
    let one = |own: &Attributes| names.iter().filter_map(|name| own.get(name)).collect::<Vec<_>>().join(" ");
    all.iter().map(one).collect()
}

#[test]
fn every_rung_language_purpose_and_trick_mode_is_carried() {
    let descriptor = |name, scheme, value| format!(r#"<{name} schemeIdUri="{scheme}" value="{value}"/>"#);
    let channels =
        |count| descriptor("AudioChannelConfiguration", "urn:mpeg:mpegB:cicp:ChannelConfiguration", count);
    let described = descriptor("Accessibility", "urn:tva:metadata:cs:AudioPurposeCS:2007", "1");
    let sets = [
        set(
            VIDEO,
            &descriptor("Accessibility", "urn:scte:dash:cc:cea-608:2015", "CC1=eng;CC3=spa"),
            &[("lo", 1_000_000), ("hi", 3_000_000)],
        ),
        set(
            VIDEO,
            &descriptor("EssentialProperty", "http://dashif.org/guidelines/trickmode", "9"),
            &[("trick", 50_000)],
        ),
        set(&format!("{AAC} lang='en'"), &channels("2"), &[("en", 100_000)]),
        set(&format!("{AAC} lang='en'"), &(channels("2") + &described), &[("ad", 100_000)]),
        set(r#"mimeType="audio/mp4" codecs="mp4a.40.2" lang="en""#, &channels("6"), &[("surround", 400_000)]),
        set(r#"mimeType="application/mp4" codecs="stpp" lang="fr""#, "", &[("fr", 1)]),
        set(r#"mimeType="image/jpeg""#, "", &[("thumbs", 1)]),
    ];
    with_title(&sets, "", async |fleet| {
        let text = fleet.replica(0).get(MULTIVARIANT).await.body;
        assert_eq!(check_multivariant(&text), []);
        let playlist = Multivariant::parse(&text).unwrap();
        assert_eq!(
            stated(&playlist.variants, &["AVERAGE-BANDWIDTH", "AUDIO"]),
            ["1100000 audio-1", "3100000 audio-1", "1400000 audio-2", "3400000 audio-2"]
        );
        assert_eq!(
            stated(
                &playlist.variants,
                &["CODECS", "RESOLUTION", "FRAME-RATE", "SUBTITLES", "CLOSED-CAPTIONS"]
            )[0],
            "avc1.64001f,mp4a.40.2,stpp.ttml.im1t 1280x720 29.970 subtitles captions"
        );
        let expected = [
            "audio-1 en YES 2",
            "audio-1 en NO 2 public.accessibility.describes-video",
            "audio-2 en YES 6",
            "audio-2 en NO 2 public.accessibility.describes-video",
            "subtitles fr NO",
            "captions eng NO CC1",
            "captions spa NO CC3",
        ];
        let names = ["GROUP-ID", "LANGUAGE", "DEFAULT", "CHANNELS", "CHARACTERISTICS", "INSTREAM-ID"];
        assert_eq!(stated(&playlist.renditions, &names), expected);

        // The player holds every playlist to the same discontinuities (androidx 323).
        let mut player = HlsPlayer::new("session=ann");
        player.must_refresh(&fleet.replica(0)).await;
        let [.., subtitles, frames] = &player.held[..] else { panic!() };
        assert!(subtitles.contains("splice-empty.mp4") && subtitles.contains("origin.test/c/fr/6.m4s"));
        assert!(frames.contains("#EXT-X-I-FRAMES-ONLY") && frames.contains("_x_2001000_"), "{frames}");
        // Thumbnails timed for the content alone would be out of step after an ad, as Roku warns.
        let session = fleet.replica(0).api(Method::GET, "sessions/ann", Value::Null).await.json();
        assert!(session["warnings"].to_string().contains("leaves out Representation thumbs"), "{session}");
    });
}

/// hls.js 5753, and Shaka Player 4774.
#[test]
fn a_key_ends_before_a_clear_ad_and_is_stated_again_after_it() {
    let protection = r#"<ContentProtection schemeIdUri="urn:mpeg:dash:mp4protection:2011" value="cbcs"
        cenc:default_KID="00112233-4455-6677-8899-aabbccddeeff"/>"#;
    let sets = [set(VIDEO, protection, &[("v", 1000)]), set(AAC, protection, &[("a", 100)])];
    with_title(&sets, "[hls]\nfairplay_uri = 'skd://[kid]'", async |fleet| {
        let mut player = HlsPlayer::new("session=ann");
        player.must_refresh(&fleet.replica(0)).await;
        let keys: Vec<&str> = player.held[0].lines().filter(|line| line.starts_with("#EXT-X-KEY")).collect();
        assert_eq!((keys.len(), keys[1], keys[2]), (3, "#EXT-X-KEY:METHOD=NONE", keys[0]));
        assert!(keys[0].contains(r#"METHOD=SAMPLE-AES,URI="skd://00112233-4455-6677-8899-aabbccddeeff""#));
    });
    with_title(&sets.map(|set| set.replace("cbcs", "cens")), "", async |fleet| {
        let refusal = fleet.replica(0).get(MULTIVARIANT).await;
        assert_eq!(refusal.status, 422);
        assert!(refusal.body.contains("Representation v"), "{}", refusal.body);
    });
}

/// hls.js 7850, and Shaka Player 5168.
#[test]
fn a_sidecar_file_is_segmented_and_its_cues_keep_the_pictures_time_after_a_break() {
    let sidecar = r#"<AdaptationSet mimeType="text/vtt" lang="en"><Representation id="s" bandwidth="1">
        <BaseURL>en.vtt</BaseURL></Representation></AdaptationSet>"#;
    with_title(&[set(VIDEO, "", &[("v", 1000)]), sidecar.into()], "", async |fleet| {
        let cues = "WEBVTT\n\n00:01.000 --> 00:02.000\nbefore\n\n00:12.500 --> 00:13.500\nafter\n";
        fleet.world.lock().files.insert("https://origin.test/c/en.vtt".into(), cues.into());
        let mut player = HlsPlayer::new("session=ann");
        player.must_refresh(&fleet.replica(0)).await;
        let mut with_cues = Vec::new();
        for segment in MediaPlaylist::parse(&player.held[1]).unwrap().segments {
            let text = fleet.replica(1).get(&format!("/v1/hls/tv/index.mpd/{}", segment.uri)).await.body;
            assert!(text.starts_with("WEBVTT\nX-TIMESTAMP-MAP="), "{text}");
            with_cues.extend(text.contains("-->").then_some((segment.discontinuity, text)));
        }
        let [(0, _), (3, after)] = &with_cues[..] else { panic!("{with_cues:?}") };
        // The segment starts 12 s into the video's media, which is 1,080,000 at 90 kHz.
        assert!(after.contains("MPEGTS:1080000") && after.contains("after"), "{after}");
    });
}

/// Shaka Player would look for them in segments that it is not playing.
#[test]
fn video_with_no_captions_says_so() {
    with_title(&[set(VIDEO, "", &[("lo", 1000), ("hi", 2000)])], "", async |fleet| {
        let playlist = Multivariant::parse(&fleet.replica(0).get(MULTIVARIANT).await.body).unwrap();
        assert_eq!(stated(&playlist.variants, &["CLOSED-CAPTIONS"]), ["NONE", "NONE"]);
    });
}

#[test]
fn an_ad_must_have_each_variants_codec() {
    let hevc = VIDEO.replace("avc1.64001f", "hvc1.1.6.L93.B0");
    with_title(&[set(VIDEO, "", &[("avc", 2000)]), set(&hevc, "", &[("hevc", 1000)])], "", async |fleet| {
        assert!(fleet.replica(0).mpd("bob").await.body.contains("-ad1"));
        let mut player = HlsPlayer::new("session=ann");
        player.must_refresh(&fleet.replica(0)).await;
        assert!(!player.held[1].contains("#EXT-X-DISCONTINUITY\n"));
        assert_eq!(fleet.metric(&["skips_total", "codec_mismatch"]), 2.0);
    });
}

#[test]
fn webm_is_refused_with_its_cause_and_costs_no_ad_call() {
    with_title(&[set(r#"mimeType="video/webm" codecs="vp9""#, "", &[("v", 1000)])], "", async |fleet| {
        let refusal = fleet.replica(0).get(MULTIVARIANT).await;
        assert_eq!((refusal.status, fleet.world.lock().ad_calls.len()), (422, 0));
        assert!(refusal.body.contains("it is video/webm, not MP4"), "{}", refusal.body);
    });
}
