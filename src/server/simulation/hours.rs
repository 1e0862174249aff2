//! Hours of a live channel in simulated time, with every live rule asserted at every refresh.

use fastrand::Rng;
use jiff::Timestamp;

use std::sync::Arc;
use std::time::Duration;

use hyper::Method;
use parking_lot::Mutex;
use serde_json::Value;

use super::faults::Fleet;
use super::hls_player::HlsPlayer;
use super::replica::{RULES, SLATE};
use super::runner::ShowOnPanic;
use super::world::{ADS, World};
use super::{simulate, sleep_until};
use crate::testing::{Addressing, LiveJudge, MS, Origin, SECOND, Seen, Track, cue_in, cue_out, event, read};

const DEPTH: i128 = 40 * SECOND;

/// A break as the broadcaster plays it out, in nanoseconds.
struct Played {
    id: u32,
    start: i128,
    /// As the cue-out says, in milliseconds.
    length: Option<i64>,
    end: i128,
    /// When the cue-out is in the MPD, and when the cue-in appears if there is one.
    cue: std::ops::Range<i128>,
    cue_in: Option<i128>,
}

impl Played {
    fn is_on_time(&self) -> bool {
        self.cue.start < self.start - 3 * SECOND && self.cue_in.is_none_or(|at| at < self.end - 3 * SECOND)
    }
}

fn playout(random: &mut Rng, length: i128) -> Vec<Played> {
    let (mut breaks, mut at) = (Vec::new(), 70 * SECOND);
    while at < length - 200 * SECOND {
        let (start, planned) =
            (at + random.i128(0..2000) * MS, [15_000, 30_000, 30_030, 60_000][random.usize(..4)]);
        let is_open = random.u8(..8) == 0;
        let early = (is_open || random.u8(..3) == 0).then(|| start + random.i128(3000..planned) * MS);
        // One cue in five comes after its start, and one in three vanishes soon after it comes.
        let shown =
            start + if random.u8(..5) == 0 { random.i128(1..7) } else { -random.i128(4..20) } * SECOND;
        let hidden = if random.u8(..3) == 0 { shown + 5 * SECOND } else { start + 100 * SECOND };
        let cue_in = early.map(|end| (end + [-6, -6, 0, 5][random.usize(..4)] * SECOND).max(shown));
        let end = early.unwrap_or(start + planned * MS);
        let length = (!is_open).then_some(planned as i64);
        breaks.push(Played { id: breaks.len() as u32 + 1, start, length, end, cue: shown..hidden, cue_in });
        at = start + planned * MS + [0, 0, 9, 40, 120][random.usize(..5)] * SECOND;
    }
    breaks
}

struct Watcher {
    id: String,
    judge: LiveJudge,
    leaves: i128,
    /// The starts of the breaks that were decided for it while the channel had a slate.
    with_slate: Vec<i128>,
    decided: Vec<i128>,
}

struct Channel {
    origin: Origin,
    breaks: Vec<Played>,
    /// The origin opens a Period at each end of a break, and carries the cue in it.
    pre_split: bool,
    length: i128,
}

#[derive(Debug, Default)]
struct Tally {
    refreshes: usize,
    exact_starts: usize,
    exact_returns: usize,
    joined_mid_break: usize,
}

impl Channel {
    fn nearest_keyframe(&self, time: i128) -> i128 {
        let video = &self.origin.tracks[0];
        let next = video.bounds.partition_point(|&t| video.nanos(t) < time);
        let [before, after] = [next - 1, next].map(|index| video.nanos(video.bounds[index]));
        if time - before < after - time { before } else { after }
    }

    fn mpd(&mut self, now: &[i128]) -> String {
        let (mut cues, mut splits) = (String::new(), Vec::new());
        for played in &self.breaks {
            if self.pre_split {
                let [start, end] = [played.start, played.end].map(|time| self.nearest_keyframe(time));
                splits.retain(|(at, _)| *at != start);
                splits.extend(
                    [(start, cue_out(played.id, 0, played.length)), (end, cue_in(played.id, 0))]
                        .into_iter()
                        .filter(|(at, _)| *at < now[0]),
                );
                continue;
            }
            cues.extend(
                played.cue.contains(&now[0]).then(|| cue_out(played.id, played.start / MS, played.length)),
            );
            cues.extend(
                played
                    .cue_in
                    .filter(|&at| (at..at + DEPTH).contains(&now[0]))
                    .map(|_| cue_in(played.id, played.end / MS)),
            );
        }
        // A programme event each 50 s, in a stream that is there only while it has one.
        let mark = now[0] / (50 * SECOND) * 50_000;
        let recent = !self.pre_split && now[0] - mark * MS < 20 * SECOND;
        let stream = format!(
            r#"<EventStream schemeIdUri="urn:test:marks" timescale="1000">{}</EventStream>"#,
            event(mark, "", "mark")
        );
        (self.origin.cues, self.origin.markup) = (cues, if recent { stream } else { String::new() });
        self.origin.live(now, DEPTH, &splits)
    }

    async fn run(mut self, seed: u64) -> Tally {
        let mut random = Rng::with_seed(seed);
        let text = Arc::new(Mutex::new(String::new()));
        let world = World::new({
            let text = text.clone();
            move |_| Some(text.lock().clone())
        });
        world.lock().latency = Duration::ZERO..Duration::ZERO;
        // The ad server has nothing for one call in three.
        world.lock().pod = Box::new(|| {
            let count = if fastrand::u8(..3) == 0 { 0 } else { fastrand::usize(1..5) };
            (0..count).map(|_| ADS[fastrand::usize(..5)].0).collect()
        });
        let fleet = Fleet::start(world, RULES, 2).await;
        let (replica, other) = (fleet.replica(0), fleet.replica(1));
        let (mut watchers, mut tally, mut has_slate) = (Vec::<Watcher>::new(), Tally::default(), false);
        let (mut now, mut reached) = (50 * SECOND, vec![0; self.origin.tracks.len()]);
        let mut hls = HlsPlayer::new("session=hls");
        while now < self.length - 20 * SECOND {
            now += random.i128(1500..2500) * MS;
            sleep_until(now).await;
            // Tracks reach the origin a little apart, unless the clock alone says when they do.
            let apart = if self.origin.addressing == Addressing::Duration { 0 } else { 900 };
            for (id, time) in reached.iter_mut().enumerate() {
                *time = (*time).max(now + random.i128(-apart..=apart) * MS * i128::from(id > 0));
            }
            *text.lock() = self.mpd(&reached);
            if random.u8(..100) == 0 {
                has_slate = random.u8(..3) > 0;
                let behind = if random.bool() { "ads" } else { "content" };
                let slate = if has_slate { SLATE } else { "" };
                let rules = format!(
                    "{RULES}wait_without_notice = true\n{slate}[breaks]\nbehind_live_edge = '{behind}'"
                );
                replica.set_rules(&rules);
                other.set_rules(&rules);
            }

            watchers.retain(|watcher| watcher.leaves > now);
            let is_joining = watchers.len() < 3;
            if is_joining {
                // The first stays to the end, long past the ledger's memory.
                let leaves =
                    if watchers.is_empty() { i128::MAX } else { now + random.i128(20..200) * SECOND };
                let (id, judge) = (format!("v{now}"), LiveJudge::default());
                watchers.push(Watcher { id, judge, leaves, with_slate: Vec::new(), decided: Vec::new() });
            }
            let spans =
                self.origin.tracks.iter().zip(&reached).filter(|(track, _)| track.kind != "text").map(
                    |(track, &until)| {
                        let listed = track.listed(now - DEPTH, until);
                        (track.nanos(track.bounds[listed.start]), track.nanos(track.bounds[listed.end]))
                    },
                );
            let spans: Vec<_> = spans.collect();
            let (window, ready) = (
                spans.iter().map(|span| span.0).max().unwrap()..spans[0].1,
                spans.iter().map(|span| span.1).min().unwrap(),
            );
            let asks_both = random.u8(..20) == 0;
            if tally.refreshes % 24 == 0 {
                hls.must_refresh(if tally.refreshes % 96 == 0 { &other } else { &replica }).await;
            }
            for watcher in &mut watchers {
                let mpd = replica.mpd(&watcher.id).await.body;
                assert!(!asks_both || other.mpd(&watcher.id).await.body == mpd, "a replica differs at {now}");
                watcher.note_decisions(&fleet, has_slate);
                let _shown = ShowOnPanic(|| format!("{} at {now}: {}", watcher.id, read(&mpd).outline()));
                let seen = watcher.judge.judge(&mpd, &self.origin, window.clone(), ready);
                self.judge_breaks(seen, &watcher.with_slate, (window.start, ready), &mut tally);
                tally.refreshes += 1;
            }
            if is_joining {
                let listed = replica.api(Method::GET, "breaks", Value::Null).await.json();
                let is_current = |ad_break: &Value| ad_break["state"] == "current";
                tally.joined_mid_break +=
                    usize::from(listed["breaks"].as_array().unwrap().iter().any(is_current));
            }
        }
        tally
    }

    /// Ads play in breaks and nowhere else, and a break cued in time is cut where it was cued.
    fn judge_breaks(&self, seen: &Seen, with_slate: &[i128], (from, ready): (i128, i128), tally: &mut Tally) {
        let near = || {
            self.breaks
                .iter()
                .filter(|played| played.end > from - 20 * SECOND && played.start < ready + 5 * SECOND)
        };
        for period in seen.periods.iter().filter(|period| !period.is_content()) {
            let late = |played: &Played| played.cue_in.unwrap_or(0).max(played.end) + 6 * SECOND;
            assert!(
                near().any(|played| played.start - 3 * SECOND < period.start && period.start < late(played)),
                "{} is in no break",
                period.id
            );
        }
        let is_ad = |time: i128| {
            seen.periods.iter().rfind(|period| period.start <= time).map(|period| !period.is_content())
        };
        for played in near().filter(|played| self.pre_split || played.is_on_time()) {
            let [start, end] = [played.start, played.end].map(|time| self.nearest_keyframe(time));
            let alone = near().all(|other| {
                other.id == played.id || other.end + 10 * SECOND < start || other.start > end + 10 * SECOND
            });
            let filled = with_slate.iter().any(|start| (start - played.start).abs() < 3 * SECOND);
            if alone && filled && (from + SECOND..ready - SECOND).contains(&start) {
                // A sliver of slate is avoided by starting that much later.
                assert_eq!(
                    (is_ad(start - MS), is_ad(start + 250 * MS)),
                    (Some(false), Some(true)),
                    "break {}",
                    played.id
                );
                tally.exact_starts += 1;
            }
            if alone && filled && (from + SECOND..ready - SECOND).contains(&end) {
                assert_eq!(
                    (is_ad(end - MS), is_ad(end + MS)),
                    (Some(true), Some(false)),
                    "break {}",
                    played.id
                );
                tally.exact_returns += 1;
            }
        }
        let marks = seen
            .periods
            .iter()
            .flat_map(|period| period.events())
            .filter(|(scheme, _)| scheme == "urn:test:marks");
        let marks: Vec<i128> = marks.map(|(_, time)| (time + MS / 2) / MS).collect();
        assert!(
            marks.len() <= 1 && marks.iter().all(|mark| mark % 50_000 == 0),
            "an event was doubled or moved: {marks:?}"
        );
    }
}

impl Watcher {
    fn note_decisions(&mut self, fleet: &Fleet, has_slate: bool) {
        let fields = fleet.redis.fields(&format!("session:tv:{}", self.id));
        let names: Vec<&str> = fields.keys().filter_map(|field| field.strip_suffix(":decision")).collect();
        assert!(names.len() < 30, "a session keeps breaks for ever");
        for name in names {
            let start = name.split_once('-').unwrap().1.parse::<i128>().unwrap() * MS;
            if !self.decided.contains(&start) {
                self.decided.push(start);
                self.with_slate.extend(has_slate.then_some(start));
            }
        }
    }
}

fn play(origin: Origin, minutes: i128, pre_split: bool, seed: u64) {
    let length = minutes * 60 * SECOND;
    let channel = Channel { origin, breaks: playout(&mut Rng::with_seed(seed), length), pre_split, length };
    let tally = simulate(seed, Timestamp::UNIX_EPOCH, channel.run(seed));
    assert!(
        tally.exact_starts > 20 && tally.exact_returns > 20 && tally.joined_mid_break > 3,
        "too little was tried: {tally:?}"
    );
}

#[test]
fn two_hours_at_29_97_fps_with_two_languages_and_subtitles() {
    let mut video = Track::video(30_000, 60_060, 7200 * SECOND);
    video.offset = 30_000 * 1_766_000_000;
    let text = Track { id: "t".into(), kind: "text", lang: "en", ..Track::video(1000, 6000, 7200 * SECOND) };
    let tracks = vec![
        video.clone(),
        Track::audio_for(&video, 48_000, "en"),
        Track::audio_for(&video, 44_100, "fr"),
        text,
    ];
    play(Origin::new(tracks, Addressing::Time), 120, false, 1);
}

#[test]
fn an_hour_of_uneven_segments() {
    let (mut video, mut random) = (Track::video(10_000_000, 20_000_000, 3600 * SECOND), Rng::with_seed(2));
    video.bounds.iter_mut().skip(1).for_each(|t| *t += random.i128(-15..=15) * 400_000);
    play(
        Origin::new(vec![video.clone(), Track::audio_for(&video, 48_000, "en")], Addressing::Number),
        60,
        false,
        2,
    );
}

#[test]
fn an_hour_of_an_origin_that_lists_no_segments() {
    play(Origin::plain(3600, Addressing::Duration), 60, false, 3);
}

#[test]
fn an_hour_of_an_origin_that_cuts_its_own_periods() {
    play(Origin::plain(3600, Addressing::Number), 60, true, 4);
}
