//! A live channel that keeps to the rules, and a judge of one viewer's MPDs of it.

use crate::testing::Edit;
use std::ops::Range;

use super::now;
use crate::testing::{Addressing, LiveJudge, MS, Origin, SECOND, Seen, cue_in, cue_out};

pub const SEGMENT: i128 = 2 * SECOND;
const DEPTH: i128 = 20 * SECOND;
/// Audio segments end a little after the video's, and are listed with them.
const AUDIO_LEAD: i128 = 100 * MS;

/// A break as the broadcaster signals it, in nanoseconds.
#[derive(Clone, Debug)]
pub struct Cued {
    pub start: i128,
    pub length: i128,
    /// When the cue is in the MPD.
    pub shown: Range<i128>,
    /// An early return, and when its cue-in appears.
    pub early_return: Option<(i128, i128)>,
}

impl Cued {
    pub fn new(start_secs: i128, notice_secs: i128) -> Self {
        let start = start_secs * SECOND;
        Self {
            start,
            length: 10 * SECOND,
            shown: start - notice_secs * SECOND..i128::MAX,
            early_return: None,
        }
    }
}

fn origin() -> Origin {
    Origin::plain(600, Addressing::Time)
}

/// The MPD at each moment. It changes with each segment, and its title is its edge.
pub fn broadcast(cues: Vec<Cued>) -> impl FnMut(&url::Url) -> Option<String> + Send {
    let (mut origin, mut latest) = (origin(), (0, String::new()));
    move |_| {
        let edge = now() / SEGMENT * SEGMENT;
        if latest.0 != edge {
            origin.cues.clear();
            for (id, cued) in (1..).zip(&cues) {
                if cued.shown.contains(&edge) {
                    origin.cues += &cue_out(id, cued.start / MS, Some((cued.length / MS) as i64));
                }
                if let Some((end, _)) = cued.early_return.filter(|&(_, shown)| shown <= edge) {
                    origin.cues += &cue_in(id, end / MS);
                }
            }
            let title = format!("<ProgramInformation><Title>{edge}</Title></ProgramInformation><Period");
            let mpd = origin.live(&[edge, edge + AUDIO_LEAD], DEPTH, &[]);
            latest = (edge, mpd.edit("PT30S", "PT2S").edit_first("<Period", &title, 1));
        }
        Some(latest.1.clone())
    }
}

/// The edge of the origin MPD that a stitched one was made from.
pub fn edge_of(mpd: &str) -> i128 {
    mpd.split_once("<Title>").unwrap().1.split_once('<').unwrap().0.parse().unwrap()
}

/// Holds one viewer's MPDs to the rules of a live splice.
#[derive(Default)]
pub struct Judge {
    rules: LiveJudge,
    edge: i128,
}

impl Judge {
    pub fn judge(&mut self, mpd: &str) -> &Seen {
        self.judge_behind(mpd, 0)
    }

    /// For a viewer whose last segment may end up to `lag` before the origin's.
    pub fn judge_behind(&mut self, mpd: &str, lag: i128) -> &Seen {
        static ORIGIN: std::sync::LazyLock<Origin> = std::sync::LazyLock::new(origin);
        let edge = edge_of(mpd);
        assert!(edge >= self.edge, "an older view was served");
        // With no overlap there is nothing to compare.
        if edge - self.edge >= DEPTH - SEGMENT {
            self.rules = LiveJudge::default();
        }
        self.edge = edge;
        self.rules.judge(mpd, &ORIGIN, edge - DEPTH..edge, edge - lag)
    }
}
