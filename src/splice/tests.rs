mod addressing;
mod cancelling;
mod faults;
mod filling;
mod live;
mod markup;
mod patches;
mod properties;
mod random_faults;
mod restarts;
mod rig;
mod tracks;

use crate::testing::{
    Addressing, Edit, MS, Origin, SECOND, Seen, ad, cue_in, cue_out, read, seconds, stitch,
};
use crate::{Ad, Mode, Stitcher};

/// A stitcher with one ad of each length in milliseconds, named `a`, `b` and so on.
fn with_ads(mode: Mode, lengths: &[i128]) -> Stitcher {
    let mut stitcher = Stitcher::new(mode);
    stitcher.set_ads(lengths.iter().zip('a'..).map(|(&millis, name)| ad(&name.to_string(), millis)));
    stitcher
}

/// A minute of on-demand content in 2 s segments.
fn film(addressing: Addressing, cues: &str) -> String {
    Origin { cues: cues.into(), ..Origin::plain(60, addressing) }.on_demand(60 * SECOND)
}

/// Stitches on-demand content, and asserts what must hold of any result.
fn on_demand(stitcher: &mut Stitcher, content: &str) -> Seen {
    let seen = read(&stitch(stitcher, content, 0.0).0);
    assert!(
        seen.periods
            .windows(2)
            .all(|pair| pair[0].end == Some(pair[1].start) && pair[0].start < pair[1].start)
    );
    assert_eq!(seen.duration("mediaPresentationDuration"), seen.periods.last().unwrap().end);
    seen
}

fn custom_ad(text: &str) -> Ad {
    Ad::parse(text.as_bytes(), &crate::testing::ad_url("x")).unwrap()
}
