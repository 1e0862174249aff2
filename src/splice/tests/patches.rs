//! A player that refreshes by MPD Patch holds the session's MPD, whatever the packager does.

use crate::testing::Edit;
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::rig::{Part, Rig, listed, live, plain, second};
use crate::render::{PlayerVersion, Unpatchable};
use crate::testing::{Addressing, Fault, Origin, Packager, PlayerCopy, SECOND, cue_out, read};

/// A session with patches, and its player.
struct Watch {
    rig: Rig,
    copy: Option<PlayerCopy>,
    /// A letter for each refresh: `W` a whole MPD, `p` a patch, `r` one that removes the
    /// PatchLocation, and `x` a refusal, after which the player gets a whole MPD at once.
    log: String,
    longest_patch: usize,
}

impl Watch {
    fn new(slate: bool) -> Self {
        let mut rig = Rig::new(slate);
        rig.stitcher.act_as_proxy();
        rig.stitcher.shape = crate::render::Shape::Patched;
        Self { rig, copy: None, log: String::new(), longest_patch: 0 }
    }

    fn patch(&self, url: &str) -> Result<String, Unpatchable> {
        let held = url.rsplit_once('/').unwrap().1.strip_suffix(".mpp").unwrap();
        self.rig.stitcher.patch(&PlayerVersion::parse(held).unwrap()).unwrap()
    }

    /// The player refreshes from a replica that has just started, since the rig hands over.
    fn poll(&mut self) {
        let whole = self.rig.stitcher.mpd().unwrap();
        let url = self.copy.as_ref().and_then(PlayerCopy::patch_url);
        match (url.map(|url| self.patch(&url)), &mut self.copy) {
            (Some(Ok(patch)), Some(copy)) => {
                self.longest_patch = self.longest_patch.max(patch.len());
                copy.apply(&patch);
                let goes_on = copy.patch_url().is_some();
                if goes_on || copy.published() == PlayerCopy::of(&whole).published() {
                    copy.assert_is(&whole);
                }
                copy.assert_has_nothing_beyond(&whole);
                self.log.push(if goes_on { 'p' } else { 'r' });
            }
            (answer, _) => {
                self.log.push(if answer.is_some() { 'x' } else { 'W' });
                self.copy = Some(PlayerCopy::of(&whole));
            }
        }
    }

    /// Refreshes and polls at each of `seconds`, and gives the log.
    fn follow(&mut self, seconds: impl Iterator<Item = i64>, origin: impl Fn(i64) -> String) -> String {
        for now in seconds {
            self.rig.refresh(&origin(now), second(now)).unwrap();
            self.poll();
        }
        std::mem::take(&mut self.log)
    }
}

fn every_2_s(from: i64, to: i64) -> impl Iterator<Item = i64> {
    (from..=to).step_by(2)
}

/// `SEEDS=1000` tries more.
#[test]
fn every_patch_leads_to_the_sessions_mpd() {
    let mut log = String::new();
    for seed in 0..std::env::var("SEEDS").map_or(8, |count| count.parse().unwrap()) {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let anchor = Timestamp::from_second(1_766_000_000).unwrap();
        let end = anchor + Duration::from_secs(240);
        let mut packager = Packager::new(random.fork(), anchor).with_breaks(end);
        let (mut watch, mut now) = (Watch::new(random.bool()), anchor + Duration::from_secs(3));
        while now < end {
            // After a refusal the last good MPD is served.
            let _ = watch.rig.refresh(&packager.mpd(now), now);
            for _ in 0..random.u8(..3) {
                watch.poll();
            }
            if seed % 4 != 0 && random.u8(..12) == 0 {
                packager.inject(Fault::random(&mut random), now);
            }
            now += Duration::from_millis(random.u64(400..2000));
        }
        log += &watch.log;
    }
    let [patches, removals, refusals] = ['p', 'r', 'x'].map(|kind| log.matches(kind).count());
    println!("of {} refreshes: {patches} patches, {removals} removals, {refusals} refusals", log.len());
    assert!(patches > log.len() / 5 && removals > 0 && refusals < removals / 4, "{log}");
}

#[test]
fn whole_mpds_cover_a_break_and_patches_return_after_it() {
    let origin =
        |now| live(0, now, &[Part { cues: cue_out(1, 50_000, Some(8000)), ..Part::of(listed(now)) }]);
    // The last patch is at 44 s, and content has resumed at 60 s.
    assert_eq!(Watch::new(false).follow(every_2_s(36, 66), origin), "WppprWWWWWWWWppp");
}

#[test]
fn a_new_event_or_a_changed_root_is_left_to_a_whole_mpd() {
    let event = r#"<EventStream schemeIdUri="urn:x"><Event presentationTime="45"/></EventStream><Adapt"#;
    for (from, to) in [("<Adapt", event), (r#"Depth="PT30S""#, r#"Depth="PT32S""#), ("/c/", "/moved/")] {
        let origin = |now| if now < 44 { plain(now) } else { plain(now).edit_first(from, to, 1) };
        let mut watch = Watch::new(false);
        assert_eq!(watch.follow(every_2_s(40, 44), origin), "Wpr", "{to}");
        let held = read(&watch.copy.as_ref().unwrap().text());
        assert_eq!(held.periods[0].tracks[0].segments.last().unwrap().end, 44 * SECOND, "it is not starved");
        assert_eq!(watch.follow(every_2_s(46, 48), origin), "Wp", "{to}");
    }
}

#[test]
fn the_players_copy_is_replaced_every_five_minutes() {
    let log = Watch::new(false).follow((40..=660).step_by(20), plain);
    assert_eq!(log, format!("W{0}rW{0}r", "p".repeat(14)));
}

#[test]
fn a_version_from_before_the_window_or_after_this_refresh_is_refused() {
    let (mut ahead, mut behind) = (Watch::new(false), Watch::new(false));
    assert_eq!(ahead.follow([40, 100].into_iter(), plain), "Wx");
    behind.follow([98].into_iter(), plain);
    assert_eq!(behind.patch(&ahead.copy.unwrap().patch_url().unwrap()), Err(Unpatchable::Newer));
}

#[test]
fn a_patch_on_a_two_hour_window_is_under_1_kb() {
    let origin = Origin::plain(7300, Addressing::Time);
    let mut watch = Watch::new(false);
    let log = watch
        .follow(every_2_s(7210, 7216), |now| origin.live(&[i128::from(now) * SECOND], 7200 * SECOND, &[]));
    assert_eq!(log, "Wppp");
    assert!(watch.longest_patch < 700, "{}", watch.longest_patch);
}

#[test]
fn each_rung_with_a_timeline_of_its_own_is_lengthened() {
    let own = |now: i64, id: &str| {
        let entries: String = listed(now).iter().map(|t| format!(r#"<S t="{}" d="20"/>"#, t * 10)).collect();
        format!(
            r#"<Representation id="{id}"><SegmentTemplate timescale="10"><SegmentTimeline>{entries}
            </SegmentTimeline></SegmentTemplate></Representation></AdaptationSet>"#
        )
    };
    let origin = |id: &'static str| move |now| plain(now).edit_first("</AdaptationSet>", &own(now, id), 1);
    assert_eq!(Watch::new(false).follow(every_2_s(40, 44), origin("hd")), "Wpp");
    assert_eq!(
        Watch::new(false).follow(every_2_s(40, 44), origin("video/hd")),
        "WWW",
        "dash.js splits the id"
    );
}

#[test]
fn what_players_could_not_follow_gets_no_patch_location() {
    let clock =
        r#"<UTCTiming schemeIdUri="urn:mpeg:dash:utc:direct:2014" value="1970-01-01T00:00:00Z"/></MPD>"#;
    let changes = [
        ("</MPD>", clock),
        (r#"Period id="0""#, r#"Period id="a/b""#),
        (r#"id="v""#, r#"id="v" dependencyId="a""#),
    ];
    for (from, to) in changes {
        assert_eq!(
            Watch::new(false).follow(every_2_s(40, 42), |now| plain(now).edit(from, to)),
            "WW",
            "{to}"
        );
    }
    let list = Origin::plain(60, Addressing::List);
    let origin = |now| list.live(&[i128::from(now) * SECOND], 30 * SECOND, &[]);
    assert_eq!(Watch::new(false).follow(every_2_s(40, 42), origin), "WW");
}

#[test]
fn the_end_of_the_stream_comes_in_a_whole_mpd() {
    let origin =
        |now| if now < 44 { plain(now) } else { plain(44).edit(r#"minimumUpdatePeriod="PT2S""#, "") };
    assert_eq!(Watch::new(false).follow(every_2_s(40, 48), origin), "WprWW");
}
