//! The forms that an ad's media comes in.

use wiremock::matchers::path_regex;
use wiremock::{Mock, Request, ResponseTemplate};

use super::bench::*;
use super::*;
use crate::format::xml::Element;

const SHORT_PICTURE: &str = "-f lavfi -i color=white:size=64x36:rate=25:duration=1";

fn audio(codecs: &str, channels: u32) -> AudioRendition {
    AudioRendition { codecs: codecs.into(), sampling_rate: 48_000, channels, bandwidth: 384_000 }
}

impl Bench {
    /// Has ffmpeg write `name`, and serves every file of the folder below `/made/`.
    async fn made(&self, arguments: &str, name: &str) -> Url {
        self.run(&format!("ffmpeg -y {arguments} {name}"));
        let folder = self.folder.path().to_owned();
        let file = move |request: &Request| match std::fs::read(folder.join(&request.url.path()[6..])) {
            Ok(bytes) => ResponseTemplate::new(200).set_body_bytes(bytes),
            Err(_) => ResponseTemplate::new(404),
        };
        Mock::given(path_regex("^/made/")).respond_with(file).mount(&self.server).await;
        format!("{}/made/{name}", self.server.uri()).parse().unwrap()
    }

    /// Whether each channel of `a0` has sound.
    fn sounding(&self) -> Vec<bool> {
        let log = self.run("ffmpeg -i a0.mp4 -af astats=measure_overall=none -f null -");
        let levels = log.lines().filter_map(|line| line.split_once("RMS level dB: "));
        levels.map(|(_, level)| level.parse::<f64>().unwrap() > -50.0).collect()
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn the_next_file_is_tried_when_one_fails() {
    let bench = Bench::new(u64::MAX).await;
    let gone: Url = format!("{}/gone.mov", bench.server.uri()).parse().unwrap();
    let noise = bench.offer("/noise.mp4", b"not media".to_vec()).await;
    let good = bench.offer("/good.mp4", bench.make(SHORT_PICTURE)).await;
    let ad = Ad { source: Some(gone.clone()), other_sources: vec![noise.clone(), good], ..Ad::default() };
    let state = settled(async || bench.conditioner.request(offered(&ad), &ladder()).await).await;
    assert_eq!(bench.play(state).await.get("duration"), Some("PT1S"));

    let ad = Ad { source: Some(noise), other_sources: vec![gone], ..Ad::default() };
    let state = settled(async || bench.conditioner.request(offered(&ad), &ladder()).await).await;
    assert_eq!(reason(state), Reason::MediaUnavailable, "the file that may yet come decides");
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn hls_is_fetched_by_the_proxy() {
    let bench = Bench::new(u64::MAX).await;
    let hls = "-f lavfi -i testsrc=size=64x36:rate=25:duration=2 -f lavfi -i sine=duration=2 -pix_fmt yuv420p \
        -g 25 -f hls -hls_time 1 -hls_playlist_type vod";
    let muxed = bench.made(hls, "ts.m3u8").await;
    let ranged =
        bench.made(&format!("{hls} -hls_segment_type fmp4 -hls_flags single_file"), "one.m3u8").await;
    let apart = "-hls_segment_type fmp4 -map 0 -map 1 -master_pl_name master.m3u8";
    bench.made(&format!("{hls} {apart} -an -hls_fmp4_init_filename v.mp4"), "v.m3u8").await;
    bench.made(&format!("{hls} {apart} -vn -hls_fmp4_init_filename a.mp4"), "a.m3u8").await;
    let variants = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",URI=\"made/a.m3u8\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=1,AUDIO=\"a\"\nmade/v.m3u8";
    let variants = bench.offer("/no-extension", variants.into()).await;
    let playlist =
        |lines: &str| format!("#EXTM3U\n#EXTINF:1,\nmade/ts0.ts\n{lines}\n#EXT-X-ENDLIST").into_bytes();
    let joined = bench.offer("/joined.m3u8", playlist("#EXT-X-DISCONTINUITY\n#EXTINF:1,\nmade/ts0.ts")).await;
    for url in [muxed, ranged, variants, joined] {
        bench.play(bench.condition(&url, &ladder()).await).await;
        let seconds: f64 = bench.probe("v0", "stream=duration").parse().unwrap();
        assert!((1.95..2.13).contains(&seconds), "{url} lasts {seconds} s");
        assert_eq!(bench.sounding(), [true, true], "{url}");
    }

    let short = bench.offer("/short.m3u8", playlist("#EXTINF:5,\nmade/master.m3u8")).await;
    assert_eq!(reason(bench.condition(&short, &ladder()).await), Reason::Unplayable);

    let private = wiremock::MockServer::start().await;
    let leading =
        bench.offer("/private.m3u8", playlist(&format!("#EXTINF:1,\n{}/a.ts", private.uri()))).await;
    let mut guard = Guard::default();
    guard.allow_url(&leading);
    let guarded = Offered { guard, ..file_at(&leading) };
    let state = settled(async || bench.conditioner.request(guarded.clone(), &ladder()).await).await;
    assert_eq!(reason(state), Reason::AddressRefused);
    assert!(private.received_requests().await.unwrap().is_empty());
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn dolby_sound_covers_the_picture_and_has_the_channels_stated() {
    let bench = Bench::new(u64::MAX).await;
    // 12 frames are 23,040 samples, which is 15 whole frames of AC-3: no padding hides a shortfall.
    let url = bench.offer("/ad", bench.make(&format!("{SHORT_PICTURE} {TONE} -t 0.52"))).await;
    let whole = bench.offer("/whole", bench.make(&format!("{SHORT_PICTURE} {TONE} -t 0.48"))).await;
    let wanted = [audio("ac-3", 2), audio("ec-3", 8), audio("mp4a.40.2", 3), audio("mp4a.40.2", 16)];
    let ladder = Ladder { audio: wanted.into(), ..ladder() };
    for (url, samples) in [(url, 24_960), (whole, 23_040)] {
        let period = bench.play(bench.condition(&url, &ladder).await).await;
        for (id, channels) in [("a0", "2"), ("a1", "6"), ("a2", "3"), ("a3", "8")] {
            let has_it = |set: &&Element| set.all("Representation").any(|track| track.get("id") == Some(id));
            let set = period.all("AdaptationSet").find(has_it).unwrap();
            assert_eq!(set.child("AudioChannelConfiguration").unwrap().get("value"), Some(channels));
            let probed = bench.probe(id, "stream=channels,duration_ts");
            let (real, length) = probed.split_once(' ').unwrap();
            assert!(real == channels && length.parse::<u32>().unwrap() >= samples, "{id}: {probed}");
        }
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn mono_tracks_become_the_channels_that_they_are() {
    let bench = Bench::new(u64::MAX).await;
    let inputs =
        format!("{SHORT_PICTURE} -f lavfi -i anullsrc=r=48000:cl=mono -f lavfi -i sine=r=48000 -t 1");
    for (name, maps, channels, expected) in [
        ("pair.mxf", "-map 1 -map 2", 2, &[false, true][..]),
        (
            "six.mov",
            "-map 1 -map 1 -map 2 -map 1 -map 1 -map 1",
            6,
            &[false, false, true, false, false, false],
        ),
    ] {
        let url = bench.made(&format!("{inputs} -map 0 {maps} -c:a pcm_s24le"), name).await;
        let ladder = Ladder { audio: vec![audio("ac-3", channels)], ..ladder() };
        bench.play(bench.condition(&url, &ladder).await).await;
        assert_eq!(bench.sounding(), expected, "{name}");
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn colours_are_kept_whether_or_not_the_file_names_its_matrix() {
    // Pure green as Y'CbCr, from the coefficients of each standard.
    let (bt709, bt601) = ([173, 42, 26], [145, 54, 34]);
    let bench = Bench::new(u64::MAX).await;
    let tagged = ",setparams=colorspace=smpte170m -colorspace smpte170m";
    for (index, (size, [y, u, v], tag)) in
        [("1280x720", bt709, ""), ("640x360", bt601, ""), ("1280x720", bt601, tagged), ("64x36", bt601, "")]
            .into_iter()
            .enumerate()
    {
        let green = format!("-f lavfi -i nullsrc=size={size}:duration=0.2,lutyuv=y={y}:u={u}:v={v}{tag}");
        let url = bench.offer(&format!("/{index}"), bench.make(&format!("{green} -preset ultrafast"))).await;
        bench.play(bench.condition(&url, &Ladder { audio: vec![], ..ladder() }).await).await;
        bench.run("ffmpeg -y -i v0.mp4 -frames:v 1 -f rawvideo frame");
        let planes = std::fs::read(bench.folder.path().join("frame")).unwrap();
        let got = [planes[64 * 18 + 32], planes[64 * 36 + 32 * 9 + 16], planes[64 * 45 + 32 * 9 + 16]];
        assert!(got.iter().zip(bt709).all(|(got, want)| got.abs_diff(want) <= 3), "{size} {tag}: {got:?}");
    }
}
