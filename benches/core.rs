//! Parsing, cutting and writing a live MPD with a window of two hours, and of ten times that.

mod common;

use std::hint::black_box;
use std::time::SystemTime;

use criterion::{BatchSize, Criterion};
use dashsplice::{Ad, Content, Error, Mode, Stitcher};

const NOW: u64 = 1_800_000_000;
const URL: &str = "https://origin.example/live/index.mpd";

fn main() -> Result<(), Error> {
    let mut criterion = Criterion::default().configure_from_args();
    let ad = |n| Ad::parse(common::ad().as_bytes(), &format!("https://ads.example/{n}/index.mpd"));
    let ads = (0..4).map(ad).collect::<Result<Vec<_>, _>>()?;
    for hours in [2, 20] {
        let window = NOW - hours * 3600..NOW;
        let text = common::live(window.clone(), window.step_by(600).map(|at| at + 300..at + 364));
        let content = Content::parse(text.as_bytes(), URL)?;
        let mut stitcher = Stitcher::new(Mode::Auto);
        stitcher.set_ads(ads.clone());
        stitcher.refresh(content.clone(), SystemTime::UNIX_EPOCH)?;

        criterion.bench_function(&format!("parse/{hours}h"), |bench| {
            bench.iter(|| Content::parse(black_box(text.as_bytes()), URL))
        });
        // Content is cut for the first viewer who asks, so a refresh includes one response.
        criterion.bench_function(&format!("cut/{hours}h"), |bench| {
            let cut = |content| (stitcher.refresh(content, SystemTime::UNIX_EPOCH), stitcher.mpd());
            bench.iter_batched(|| content.clone(), cut, BatchSize::SmallInput);
        });
        criterion.bench_function(&format!("write/{hours}h"), |bench| bench.iter(|| stitcher.mpd()));
    }
    criterion.final_summary();
    Ok(())
}
