//! Hours of a live channel in simulated time, with every live rule asserted at every refresh.

use fastrand::Rng;
use jiff::Timestamp;

use super::*;
use crate::format::mpd::Mpd;
use crate::render::{Renderer, Viewer};
use crate::session::decision::Record;
use crate::splice::breaks::Schedule;
use crate::splice::live::{Ledger, follow_clock};
use crate::splice::{Candidate, Creative, CreativeSource, Offer, Options, Role};
use crate::testing::{
    Addressing, LiveJudge, MS, Origin, SECOND, Seen, Track, URL, ad_text, ad_url, cue_in, cue_out, event,
};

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

fn creative(name: &str, millis: i128, segment_millis: i128) -> Arc<Creative> {
    Arc::new(
        Creative::new(CreativeSource::new(
            ad_url(name).parse().unwrap(),
            ad_text(millis, segment_millis).as_bytes(),
        ))
        .unwrap(),
    )
}

struct Watcher {
    viewing: Viewing,
    judge: LiveJudge,
    slate: bool,
    leaves: i128,
    /// The breaks in which the ad server gave it ads.
    served: Vec<BreakId>,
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

    fn run(mut self, seed: u64) -> Tally {
        let mut random = Rng::with_seed(seed);
        let ads = [
            ("a", 10_000, 2000),
            ("b", 15_015, 2002),
            ("long", 12_000, 6000),
            ("d", 5200, 1000),
            ("e", 29_960, 1920),
        ];
        let (ads, slate) = (
            ads.map(|(name, length, segment)| creative(name, length, segment)),
            creative("slate", 4000, 1000),
        );
        let options = Options { memory: Time::from_secs(120), proxied: true, ..Options::default() };
        let (mut ledger, mut previous, mut watchers, mut tally) =
            (Ledger::default(), None, Vec::<Watcher>::new(), Tally::default());
        let (mut now, mut reached) = (50 * SECOND, vec![0; self.origin.tracks.len()]);
        while now < self.length - 20 * SECOND {
            now += random.i128(1500..2500) * MS;
            // Tracks reach the origin a little apart, unless the clock alone says when they do.
            let apart = if self.origin.addressing == Addressing::Duration { 0 } else { 900 };
            reached.iter_mut().enumerate().for_each(|(id, time)| {
                *time = (*time).max(now + random.i128(-apart..=apart) * MS * i128::from(id > 0))
            });
            let (text, clock) = (self.mpd(&reached), Timestamp::from_nanosecond(now).unwrap());
            let parse = || {
                let mut mpd = Mpd::parse(text.as_bytes(), &URL.parse().unwrap()).unwrap();
                follow_clock(&mut mpd, clock);
                mpd
            };
            let snapshot;
            (snapshot, ledger) = Snapshot::live(
                parse(),
                &options,
                &Schedule::default(),
                (&ledger, previous.as_deref()),
                clock,
            )
            .unwrap();
            let renderer = Renderer::new(snapshot, Default::default());
            let snapshot = renderer.snapshot.clone();
            let replica = (random.u8(..20) == 0).then(|| {
                let stored: Ledger =
                    crate::platform::store::unpack(&crate::platform::store::pack(&ledger)).unwrap();
                Renderer::new(Snapshot::published(parse(), &options, (&stored, None)), Default::default())
            });

            watchers.retain(|watcher| watcher.leaves > now);
            if watchers.len() < 3 {
                // The first stays to the end, long past the ledger's memory.
                let leaves =
                    if watchers.is_empty() { i128::MAX } else { now + random.i128(20..200) * SECOND };
                watchers.push(Watcher::join(&snapshot, leaves, &mut random));
                tally.joined_mid_break +=
                    usize::from(snapshot.breaks.iter().any(|at| at.opening.is_some() && at.end.is_none()));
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
            for watcher in &mut watchers {
                watcher.decide(&snapshot, &ads, &slate, &mut random);
                let viewer =
                    Viewer { proxy: "http://proxy.test", path: "/", segments: "", tokens: Default::default(), now: clock, gzip: false };
                let write = |renderer: &Renderer| {
                    renderer.write(&watcher.viewing.plan(&renderer.snapshot), &viewer).into_text()
                };
                let mpd = write(&renderer);
                assert!(
                    replica.as_ref().is_none_or(|replica| write(replica) == mpd),
                    "a replica differs at {now}"
                );
                let seen = watcher.judge.judge(&mpd, &self.origin, window.clone(), ready);
                self.judge_breaks(seen, &watcher.served, watcher.slate, (window.start, ready), &mut tally);
                tally.refreshes += 1;
            }
            previous = Some(snapshot);
        }
        tally
    }

    /// Ads play in breaks and nowhere else, and a break cued in time is cut where it was cued.
    fn judge_breaks(
        &self,
        seen: &Seen,
        served: &[BreakId],
        slate: bool,
        (from, ready): (i128, i128),
        tally: &mut Tally,
    ) {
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
            let filled = served.iter().any(|id| (i128::from(id.0) * MS - played.start).abs() < 3 * SECOND);
            if alone && slate && filled && (from + SECOND..ready - SECOND).contains(&start) {
                // A sliver of slate is avoided by starting that much later.
                assert_eq!(
                    (is_ad(start - MS), is_ad(start + 250 * MS)),
                    (Some(false), Some(true)),
                    "break {}",
                    played.id
                );
                tally.exact_starts += 1;
            }
            if alone && slate && filled && (from + SECOND..ready - SECOND).contains(&end) {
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
    fn join(snapshot: &Snapshot, leaves: i128, random: &mut Rng) -> Self {
        let window = snapshot.window.unwrap();
        let live = LiveJoin {
            epoch: 0,
            ads_from: if random.bool() { window.start } else { window.edge },
            window_start: window.start,
        };
        let viewing = Viewing::new(
            TitleId::of("live"),
            "live".into(),
            Joined { live: Some(live), private: Vec::new() },
        );
        Self {
            viewing,
            judge: LiveJudge::default(),
            slate: leaves != i128::MAX && random.u8(..3) > 0,
            leaves,
            served: Vec::new(),
        }
    }

    fn decide(
        &mut self,
        snapshot: &Snapshot,
        ads: &[Arc<Creative>],
        slate: &Arc<Creative>,
        random: &mut Rng,
    ) {
        for at in self.viewing.undecided(snapshot).cloned().collect::<Vec<_>>() {
            // The ad server fails one call in three.
            let count = if random.u8(..3) == 0 { 0 } else { random.usize(1..5) };
            let candidate = |_| Candidate {
                role: Role::Ad,
                creative: ads[random.usize(..ads.len())].clone(),
                asset: None,
            };
            let offer = Offer {
                candidates: (0..count).map(candidate).collect(),
                slate: self.slate.then(|| slate.clone()),
                ..Offer::default()
            };
            let pod = snapshot.fill(&at, at.opening.as_ref().unwrap(), &offer).pod;
            self.served.extend((!pod.is_empty()).then_some(at.id));
            let decision = Arc::new(Decision::new(pod, Vec::new(), Record::default()));
            self.viewing.record(at.id, Progress::Decided { decision, fired: Vec::new() });
        }
        self.viewing.tidy(snapshot);
        assert!(self.viewing.all_progress().count() < 30, "a session keeps breaks for ever");
    }
}

fn simulate(origin: Origin, minutes: i128, pre_split: bool, seed: u64) {
    let length = minutes * 60 * SECOND;
    let tally =
        Channel { origin, breaks: playout(&mut Rng::with_seed(seed), length), pre_split, length }.run(seed);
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
    simulate(Origin::new(tracks, Addressing::Time), 120, false, 1);
}

#[test]
fn an_hour_of_uneven_segments() {
    let (mut video, mut random) = (Track::video(10_000_000, 20_000_000, 3600 * SECOND), Rng::with_seed(2));
    video.bounds.iter_mut().skip(1).for_each(|t| *t += random.i128(-15..=15) * 400_000);
    simulate(
        Origin::new(vec![video.clone(), Track::audio_for(&video, 48_000, "en")], Addressing::Number),
        60,
        false,
        2,
    );
}

#[test]
fn an_hour_of_an_origin_that_lists_no_segments() {
    simulate(Origin::plain(3600, Addressing::Duration), 60, false, 3);
}

#[test]
fn an_hour_of_an_origin_that_cuts_its_own_periods() {
    simulate(Origin::plain(3600, Addressing::Number), 60, true, 4);
}
