//! `stitch --hls` on real media.

use std::path::Path;
use std::process::Command;

use crate::support::*;

fn run(program: &str, folder: &Path, arguments: &str) -> String {
    let output =
        Command::new(program).current_dir(folder).args(arguments.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs ffmpeg"]
fn stitch_writes_playlists_and_cuts_the_sound_at_the_seam() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path();
    // Video is parted at its keyframes, every 2 s, and audio about every 1.5 s.
    for (name, seconds) in [("film", 6), ("ad", 2)] {
        let sources = "-f lavfi -i testsrc=size=96x64:rate=10 -f lavfi -i sine=sample_rate=48000";
        let coding = "-pix_fmt yuv420p -c:v libx264 -bf 0 -g 20 -sc_threshold 0 -c:a aac -seg_duration 1.5";
        std::fs::create_dir(folder.join(name)).unwrap();
        run("ffmpeg", folder, &format!("-v error {sources} -t {seconds} {coding} {name}/index.mpd"));
    }
    let stitch = |more: &str| {
        let arguments = format!("stitch film/index.mpd --ad ad/index.mpd --at 2 --hls out {more}");
        let output = command().current_dir(folder).args(arguments.split_whitespace()).output().unwrap();
        assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(stitch("").contains("cut or converted segments, which --media writes"));
    assert_eq!(stitch("--media"), "");
    assert!(
        command().current_dir(folder).args(["check", "out/index.m3u8"]).output().unwrap().status.success()
    );

    let read = |name: &str| std::fs::read_to_string(folder.join("out").join(name)).unwrap();
    // Only the audio is named in an attribute.
    let audio = read(read("index.m3u8").split("URI=\"").nth(1).unwrap().split('"').next().unwrap());
    let copies: Vec<&str> = audio.lines().filter(|line| line.starts_with("splice-copy_c_")).collect();
    let packet_times = |copy: &str| -> Vec<f64> {
        let arguments = "-v error -show_entries packet=pts_time -of default=nw=1:nk=1";
        let times = run("ffprobe", folder, &format!("{arguments} concat:film/init-stream1.m4s|out/{copy}"));
        times.lines().map(|time| time.parse().unwrap()).collect()
    };
    let (last_before, first_after) = (*packet_times(copies[0]).last().unwrap(), packet_times(copies[1])[0]);
    // An AAC frame lasts 21 ms.
    assert!((last_before - 2.0).abs() < 0.05, "{last_before}");
    assert!((first_after - 2.0).abs() < 0.05, "{first_after}");
}
