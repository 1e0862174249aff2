//! Real transcodes, measured by ffprobe and by ffmpeg's own meters.

use super::bench::*;
use super::*;

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn an_mp4_is_fitted_to_the_ladder_once_for_two_replicas() {
    let bench = Bench::new(u64::MAX).await;
    let other = Bench::replica(&bench.folder, u64::MAX, &bench.outcomes).await;
    let url = bench.offer("/ad", bench.make(&format!("{PICTURE} {TONE}"))).await;
    let mut ladder = Ladder { frame_rate: FrameRate { frames: 30000, seconds: 1001 }, ..ladder() };
    ladder.video.push(VideoRung {
        codecs: "avc1.64001f".into(),
        width: 320,
        height: 180,
        bandwidth: 300_000,
        ..VideoRung::default()
    });
    let elsewhere = settled(async || other.request(file_at(&url), &ladder).await);
    let (here, there) = tokio::join!(bench.condition(&url, &ladder), elsewhere);
    assert_eq!(here, there);
    assert_eq!(bench.server.received_requests().await.unwrap().len(), 1);

    // 4.5 s is 135 frames, and a segment is 60.
    let period = bench.play(here).await;
    assert_eq!((period.get("duration"), period.all("AdaptationSet").count()), (Some("PT4.5045S"), 2));
    let mut timeline = String::new();
    period.descendant("SegmentTimeline").unwrap().elements().for_each(|s| s.write(&mut timeline));
    assert_eq!(timeline, r#"<S t="0" d="180180" r="1"/><S d="45045"/>"#);
    let video = "stream=profile,width,height,r_frame_rate,start_pts,duration_ts";
    assert_eq!(bench.probe("v0", video), "Constrained Baseline 64 36 30000/1001 0 405405");
    assert_eq!(bench.probe("v1", video), "High 320 180 30000/1001 0 405405");
    assert!(bench.run("ffmpeg -i v1.mp4 -vf cropdetect=round=2 -f null -").contains("crop=240:180:40:0"));
    assert_eq!(bench.probe("a0", "stream=sample_rate,channels,start_pts,duration_ts"), "48000 2 0 216216");
    assert!((bench.loudness("a0") + 23.0).abs() <= 1.0);
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn sound_stays_in_step_in_every_codec() {
    let bench = Bench::new(u64::MAX).await;
    let url = bench.offer("/ad", bench.make(&format!("{PICTURE} {TONE},adelay=1000"))).await;
    let mut ladder = ladder();
    let rung = |codecs: &str| VideoRung {
        codecs: codecs.into(),
        width: 128,
        height: 72,
        bandwidth: 90_000,
        ..VideoRung::default()
    };
    ladder.video = ["hvc1.1.6.L93.B0", "hev1.2.4.L93.B0", "vp09.00.10.08"].map(rung).into();
    let audio = [("ac-3", 6, "ac3"), ("ec-3", 6, "eac3"), ("mp4a.40.5", 2, "aac"), ("opus", 2, "opus")];
    ladder.audio = Vec::from(audio.map(|(codecs, channels, _)| AudioRendition {
        codecs: codecs.into(),
        sampling_rate: 48_000,
        channels,
        bandwidth: 192_000,
    }));
    let period = bench.play(bench.condition(&url, &ladder).await).await;
    assert_eq!(period.all("AdaptationSet").count(), 7);
    // x265 can be built for 8 bits alone, and any decoder of Main 10 also decodes Main.
    let has_ten_bits = bench.run("ffmpeg -h encoder=libx265").contains("yuv420p10le");
    let deepest = if has_ten_bits { "hevc Main 10 hev1" } else { "hevc Main hev1" };
    for (id, expected) in [("v1", "hevc Main hvc1"), ("v0", deepest), ("v2", "vp9 Profile 0 vp09")] {
        assert_eq!(bench.probe(id, "stream=codec_name,profile,codec_tag_string"), expected);
    }
    for (index, (_, channels, name)) in audio.into_iter().enumerate() {
        assert_eq!(
            bench.probe(&format!("a{index}"), "stream=codec_name,channels"),
            format!("{name} {channels}")
        );
        let log =
            bench.run(&format!("ffmpeg -copyts -i a{index}.mp4 -af silencedetect=n=0.02:d=0.5 -f null -"));
        let onset = log.split_once("silence_end:").unwrap().1.split_whitespace().next().unwrap();
        assert!((onset.parse::<f64>().unwrap() - 1.0).abs() < 0.008, "{name} starts at {onset}");
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn missing_sound_becomes_silence_and_a_missing_picture_costs_the_ad() {
    let bench = Bench::new(u64::MAX).await;
    let mute = bench.offer("/mute", bench.make(PICTURE)).await;
    bench.play(bench.condition(&mute, &ladder()).await).await;
    assert!(bench.loudness("a0") < -70.0);

    let (radio, audio_only) =
        (bench.offer("/radio", bench.make(TONE)).await, Ladder { video: vec![], ..ladder() });
    assert_eq!(reason(bench.condition(&radio, &ladder()).await), Reason::MissingTrack);
    assert_eq!(reason(bench.condition(&mute, &audio_only).await), Reason::MissingTrack);
    let period = bench.play(bench.condition(&radio, &audio_only).await).await;
    assert!(period.get("duration").unwrap().starts_with("PT3"));
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn filler_is_whole_segments() {
    let bench = Bench::new(u64::MAX).await;
    let ladder = Ladder { frame_rate: FrameRate { frames: 24000, seconds: 1001 }, ..ladder() };
    for (ladder, duration) in [(ladder.clone(), "PT10.01S"), (Ladder { video: vec![], ..ladder }, "PT10S")] {
        let period = bench.play(settled(async || bench.conditioner.filler(&ladder).await).await).await;
        assert_eq!(period.get("duration"), Some(duration));
    }
    assert!(bench.run("ffmpeg -i v0.mp4 -vf blackdetect -f null -").contains("black_start:0 black_end:9.9"));
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn bad_sources_fail_once_and_leave_nothing() {
    let bench = Bench::new(u64::MAX).await;
    let endless = bench.make("-f lavfi -i color=size=16x16:rate=1:duration=400");
    let whole = bench.make(&format!("{PICTURE} {TONE}"));
    let (local, inner) =
        (bench.folder.path().join("made.mp4"), bench.offer("/inner.mp4", whole.clone()).await);
    let playlist =
        |entry: &str| format!("#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\n{entry}\n#EXT-X-ENDLIST\n");
    // The proxy reads playlists. One that reaches ffmpeg, as a segment of another, is not followed.
    let local_playlist = bench.offer("/local", playlist(local.to_str().unwrap()).into()).await;
    let remote_playlist = bench.offer("/remote", playlist(inner.as_str()).into()).await;
    let list = bench.offer("/own-list", b"ffconcat version 1.0\nfile source\n".into()).await;
    let sources = [
        ("/local.m3u8", playlist(local_playlist.as_str()).into()),
        ("/remote.m3u8", playlist(remote_playlist.as_str()).into()),
        ("/list.m3u8", playlist(list.as_str()).into()),
        ("/noise", b"not media".to_vec()),
        ("/cut", whole[..whole.len() * 2 / 3].to_vec()),
        ("/list", format!("ffconcat version 1.0\nfile {}\n", local.display()).into()),
        ("/endless", endless),
    ];
    for (name, file) in sources.clone() {
        let url = bench.offer(name, file).await;
        for _ in 0..2 {
            assert_eq!(reason(bench.condition(&url, &ladder()).await), Reason::Unplayable, "{name}");
        }
    }
    let guarded = settled(async || {
        bench.conditioner.request(Offered { guard: Guard::default(), ..file_at(&inner) }, &ladder()).await
    });
    assert_eq!(reason(guarded.await), Reason::AddressRefused);
    assert_eq!(bench.server.received_requests().await.unwrap().len(), sources.len() + 3);
    assert_eq!(bench.outcomes.lock().len(), sources.len() + 1);
    assert_eq!(bench.run("find data -type f").trim(), "data/format.json");
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn a_full_store_and_a_full_queue_refuse() {
    let bench = Bench::new(1000).await;
    assert_eq!(
        reason(settled(async || bench.conditioner.filler(&ladder()).await).await),
        Reason::StoreUnavailable
    );

    let _busy = bench.conditioner.0.workers.acquire_many(2).await.unwrap();
    for index in 0..=MAX_JOBS {
        let url = format!("{}/{index}", bench.server.uri()).parse().unwrap();
        let state = bench.conditioner.request(file_at(&url), &ladder()).await;
        assert_eq!(state == State::Pending, index < MAX_JOBS);
    }
    assert_eq!(bench.outcomes.lock().last(), Some(&JobOutcome::Refused));
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn each_rung_has_its_own_pixels_and_frame_rate_on_one_timeline() {
    let bench = Bench::new(u64::MAX).await;
    let url =
        bench.offer("/ad", bench.make("-f lavfi -i color=white:size=160x90:rate=30:duration=4.5")).await;
    let rung = |width, sample_aspect_ratio, rate: Option<(u32, u32)>| VideoRung {
        width,
        height: 90,
        sample_aspect_ratio,
        frame_rate: rate.map(|(frames, seconds)| FrameRate { frames, seconds }),
        ..ladder().video.remove(0)
    };
    let ladder = Ladder {
        video: vec![
            rung(90, Some((16, 9)), Some((25, 2))),
            rung(120, Some((4, 3)), Some((25, 1))),
            rung(160, None, None),
        ],
        frame_rate: FrameRate { frames: 50, seconds: 1 },
        video_timescale: Some(Timescale::SECONDS),
        ..ladder()
    };
    let period = bench.play(bench.condition(&url, &ladder).await).await;
    assert_eq!((period.get("duration"), period.all("AdaptationSet").count()), (Some("PT4.48S"), 2));
    let tracks = period.child("AdaptationSet").unwrap().all("Representation");
    let expected = [("16:9", "25/2", 56), ("4:3", "25/1", 112), ("1:1", "50/1", 224)];
    for (track, (shape, rate, frames)) in tracks.zip(expected) {
        let id = track.get("id").unwrap();
        assert_eq!(
            [track.get("sar"), track.get("frameRate")],
            [Some(shape), Some(rate.trim_end_matches("/1"))]
        );
        let entries =
            "stream=sample_aspect_ratio,display_aspect_ratio,r_frame_rate,nb_read_frames -count_frames";
        assert_eq!(bench.probe(id, entries), format!("{shape} 16:9 {rate} {frames}"));
        let whole = format!("crop={}:90:0:0", track.get("width").unwrap());
        assert!(bench.run(&format!("ffmpeg -i {id}.mp4 -vf cropdetect=round=2 -f null -")).contains(&whole));
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn the_last_frame_is_held_while_the_sound_goes_on() {
    let bench = Bench::new(u64::MAX).await;
    for (name, picture, seconds) in [("/card", "1", 2.96..=3.04), ("/padded", "2.8", 2.8..=2.8)] {
        let source = format!("-f lavfi -i color=white:size=64x36:rate=25:duration={picture} {TONE}");
        let url = bench.offer(name, bench.make(&source)).await;
        bench.play(bench.condition(&url, &ladder()).await).await;
        let length: f64 = bench.probe("v0", "stream=duration").parse().unwrap();
        assert!(seconds.contains(&length), "{name} lasts {length} s");
        assert!(!bench.run("ffmpeg -i v0.mp4 -vf blackdetect=d=0.01 -f null -").contains("black_start"));
    }
}

#[tokio::test]
#[ignore = "needs ffmpeg"]
async fn trouble_on_this_machine_is_not_blamed_on_the_ad() {
    let bench = Bench::new(u64::MAX).await;
    let url = bench.offer("/ad", bench.make(&format!("{PICTURE} {TONE}"))).await;
    // Each stands in for ffmpeg once the video is to be encoded.
    for (encoding, expected) in [
        (r#"trap "" XFSZ; ulimit -f 2; exec ffmpeg "$@""#, Reason::StoreUnavailable),
        (r#"ffmpeg "$@"; truncate -s -1 v0-2.m4s"#, Reason::StoreUnavailable),
        (r#"ffmpeg "$@"; : > v0-0.mp4"#, Reason::StoreUnavailable),
        (r#"echo "[error] v0.mpd: No space left on device" >&2; exit 1"#, Reason::StoreUnavailable),
        (r#"ffmpeg "$@"; rm v0-3.m4s"#, Reason::TranscoderFailed),
        (r#"echo "[fatal] Unknown encoder" >&2; exit 1"#, Reason::TranscoderFailed),
        ("kill -KILL $$", Reason::TranscoderFailed),
    ] {
        let script = bench.folder.path().join("faulty");
        std::fs::write(&script, format!(r#"case "$*" in *v0.mpd*) {encoding};; *) exec ffmpeg "$@";; esac"#))
            .unwrap();
        let ffmpeg = ffmpeg::Ffmpeg::run_as(format!("sh {}", script.display()));
        let data = store(&bench.folder.path().join("data"));
        let faulty =
            Conditioner::new(data, Some(ffmpeg), &Settings::new(""), Client::new().unwrap(), |_, _| ());
        let state = settled(async || faulty.request(file_at(&url), &ladder()).await).await;
        assert_eq!(reason(state), expected, "{encoding}");
    }
    assert_eq!(bench.run("find data -type f").trim(), "data/format.json");
    bench.play(bench.condition(&url, &ladder()).await).await;
}
