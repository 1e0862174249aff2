//! Laws that hold for any content, cues, bookings, rules, viewer, ads and output, tried on what a seed picks.
//!
//! The script knows what it intended, and does not ask the product. `SEEDS` is read as in `seeds`.
//! With `MPD_FOLDER` set, each run leaves MPDs there for a schema to judge.

mod audience;
mod intent;
mod markup;
mod programme;

use std::collections::BTreeMap;

use fastrand::Rng;
use hyper::Method;
use jiff::Timestamp;
use serde_json::{Value, json};

use self::audience::Audience;
use self::intent::{Intent, Kind, Way};
use self::programme::{Programme, SEGMENT_SECONDS};
use super::broadcast::SEGMENT;
use super::faults::Fleet;
use super::hls_player::HlsPlayer;
use super::replica::{HOST, RULES, Replica, SLATE};
use super::runner::{ShowOnPanic, run_all, seeds};
use super::world::World;
use super::{now, simulate, sleep_until};
use crate::Mode;
use crate::testing::{Addressing, Edit, MS, Origin, PlayerCopy, SECOND, Seen, Track, ad_url, read};

/// The segments at which a live run starts and ends.
const LIVE_RUN: std::ops::Range<i128> = 50..90;
const OUTPUTS: [&str; 5] = ["", "&splice.uniform=1", "&splice.guided=1", "&splice.patch=1", "&splice.svta=1"];
const TRACKING: [&str; 3] = ["server = true", "server = false", "callbacks = true"];
/// Each has an ad of 4 s, which fits every break.
const PODS: [&[&str]; 4] =
    [&["short"], &["subtitled", "d"], &["d", "short", "a"], &["short", "subtitled", "b"]];

#[derive(Debug)]
struct Script {
    programme: Programme,
    mode: Mode,
    intents: Vec<Intent>,
    /// `None` on a channel with no rules.
    audience: Option<Audience>,
    events: Vec<(i128, String)>,
    has_slate: bool,
    output: &'static str,
    tracking: &'static str,
    pod: &'static [&'static str],
}

/// What a viewer is given to play at some time.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Item {
    Segment(i128),
    AdOrSlate,
}

impl Script {
    fn pick(random: &mut Rng) -> Self {
        let is_live = random.u8(..5) == 0;
        let modes =
            [Mode::Auto, Mode::Auto, Mode::Auto, Mode::Replace, Mode::Split, Mode::Insert, Mode::Remove];
        let mode = modes[random.usize(..if is_live { 5 } else { 7 })];
        let room = if is_live { LIVE_RUN.start + 5..LIVE_RUN.end - 3 } else { 0..random.i128(9..70) };
        let mut programme =
            Programme::pick(random, is_live, if is_live { LIVE_RUN.end + 9 } else { room.end });
        let intents = Intent::pick(random, room.clone(), mode, is_live);
        let audience = random.bool().then(|| Audience::pick(random, room));
        let regional = audience.as_ref().and_then(|audience| audience.blackout.as_ref());
        for intent in intents.iter().filter(|_| programme.addressing.is_some()) {
            // Origins open Periods between breaks, and at them. A live one must then be cued in time.
            let first =
                if intent.jitter == 0 && !is_live { intent.segments.start } else { intent.segments.end + 1 };
            if random.u8(..3) == 0 && programme.periods.last() < Some(&first) && first < programme.segments {
                programme.periods.push(first);
            }
        }
        if is_live {
            // A cue is not listed before its Period is, so no break follows a new Period closely.
            let is_close = |first: i128| {
                intents.iter().chain(regional).any(|intent| (0..6).contains(&(intent.segments.start - first)))
            };
            programme.periods.retain(|&first| !is_close(first));
        }
        let cued = (1..).zip(&intents).filter(|(_, intent)| intent.way == Way::Cue);
        Self {
            events: cued
                .flat_map(|(number, intent)| intent.events(random, 10 * number))
                .chain(audience.as_ref().and_then(Audience::event))
                .collect(),
            has_slate: random.bool()
                || intents.iter().chain(regional).any(|intent| intent.kind == Kind::Blackout),
            output: OUTPUTS[random.usize(..OUTPUTS.len())],
            tracking: TRACKING[random.usize(..TRACKING.len())],
            pod: PODS[random.usize(..PODS.len())],
            programme,
            mode,
            intents,
            audience,
        }
    }

    fn rules(&self) -> String {
        let by_rule = self.intents.iter().filter(|intent| intent.way == Way::Rules);
        let at: Vec<String> = by_rule.map(|intent| format!("{}ms", intent.start_millis())).collect();
        let (slate, mode) = (if self.has_slate { SLATE } else { "" }, json!(self.mode));
        format!(
            "{RULES}{slate}[breaks]\nmode = {mode}\nat = {at:?}\n[tracking]\n{}\n{}",
            self.tracking,
            if self.audience.is_some() { audience::RULES } else { "" }
        )
    }

    fn query(&self) -> String {
        format!(
            "session=ann{}{}",
            self.output,
            self.audience.as_ref().map(Audience::query).unwrap_or_default()
        )
    }

    fn is_subscriber(&self) -> bool {
        self.audience.as_ref().is_some_and(|audience| audience.is_subscriber)
    }

    /// The segments that the viewer's own blackout hides.
    fn hidden(&self) -> std::ops::Range<i128> {
        self.audience.as_ref().map_or(0..0, Audience::hidden)
    }

    fn is_touched(&self, intent: &Intent) -> bool {
        self.audience.as_ref().is_some_and(|audience| audience.touches(intent))
    }

    fn is_guided(&self) -> bool {
        self.output.contains("guided")
    }

    /// Whether the MPD itself is to have ads or slate there.
    fn is_filled(&self, intent: &Intent) -> bool {
        let has_ads =
            !self.is_guided() && !self.is_subscriber() && !matches!(self.mode, Mode::Split | Mode::Remove);
        intent.kind == Kind::Blackout || (intent.kind != Kind::Decoy && has_ads)
    }

    /// Whether the segment may be missing, and whether it must be.
    fn hides(&self, index: i128) -> (bool, bool) {
        if self.hidden().contains(&index) {
            return (true, true);
        }
        let Some(intent) = self.intents.iter().find(|intent| intent.segments.contains(&index)) else {
            return (false, false);
        };
        match (intent.kind, self.mode) {
            (Kind::Blackout, _) => (true, true),
            (Kind::Span, Mode::Remove) => (true, !self.is_touched(intent)),
            (Kind::Span, Mode::Auto | Mode::Replace) => (!self.is_guided() && !self.is_subscriber(), false),
            _ => (false, false),
        }
    }

    /// Every segment of `programme` outside an intended replacement is listed once, in order, and
    /// there are ads wherever they were meant to be and nowhere else.
    fn judge(&self, items: &[Item], programme: std::ops::Range<i128>) {
        let (mut listed, mut ads_after) = (Vec::new(), Vec::new());
        for item in items {
            match *item {
                Item::Segment(index) => listed.push(index),
                Item::AdOrSlate => ads_after.push(listed.last().copied().unwrap_or(-1)),
            }
        }
        assert!(listed.windows(2).all(|pair| pair[0] < pair[1]), "the programme is out of order: {listed:?}");
        for index in programme {
            let (may_hide, must_hide) = self.hides(index);
            assert!(may_hide || listed.contains(&index), "segment {index} of the programme is lost");
            assert!(!must_hide || !listed.contains(&index), "segment {index} is not hidden");
        }
        // Ads can start a part of a segment late, so as to end on a keyframe.
        let is_at = |intent: &Intent, after: i128| {
            (intent.segments.start - 1..=intent.segments.start).contains(&after)
        };
        let filled: Vec<&Intent> = self.intents.iter().filter(|intent| self.is_filled(intent)).collect();
        for intent in filled.iter().filter(|intent| !self.is_touched(intent)) {
            assert!(ads_after.iter().any(|&after| is_at(intent, after)), "{intent:?} has no ad");
        }
        let has_no_break = self.intents.iter().all(|intent| intent.kind == Kind::Decoy);
        for after in ads_after {
            // What is removed just before a blackout comes between it and the last segment listed.
            let hidden = self.hidden();
            if !hidden.is_empty() && (hidden.start - 8..hidden.end).contains(&after) {
                continue;
            }
            let is_title_preroll = has_no_break && after == -1 && !self.is_subscriber();
            assert!(
                is_title_preroll || filled.iter().any(|intent| is_at(intent, after)),
                "an ad follows segment {after}"
            );
        }
    }

    /// Adds what an MPD lists. What was listed before must not change.
    fn note(&self, seen: &Seen, items: &mut BTreeMap<i128, Item>) {
        markup::judge(seen);
        for period in &seen.periods {
            let mut own = vec![(period.start, Item::AdOrSlate)];
            if period.element.to_string().contains("origin.test") {
                let segments = self.programme.segments_in(period);
                own = segments.into_iter().map(|(start, index)| (start, Item::Segment(index))).collect();
            }
            for (start, item) in own {
                assert_eq!(*items.entry(start).or_insert(item), item, "what plays at {start} ns has changed");
            }
        }
    }
}

struct Run {
    seed: u64,
    script: Script,
    fleet: Fleet,
}

impl Run {
    async fn get(&self, replica: &Replica, path: &str) -> String {
        let reply = replica.get(path).await;
        assert_eq!(reply.status, 200, "{path}: {}", reply.body);
        reply.body
    }

    async fn mpd(&self, replica: usize) -> String {
        let path = format!("/v1/dash/tv/index.mpd?{}", self.script.query());
        self.get(&self.fleet.replica(replica), &path).await
    }

    fn keep(&self, name: &str, mpd: &str) {
        if let Some(folder) = std::env::var_os("MPD_FOLDER") {
            std::fs::write(std::path::Path::new(&folder).join(format!("{}-{name}.mpd", self.seed)), mpd)
                .unwrap();
        }
    }

    async fn book(&self, intent: &Intent, viewer: Value) -> Value {
        let millis = intent.start_millis() as i64;
        let start = match self.script.programme.is_live {
            true => json!(Timestamp::from_millisecond(millis).unwrap()),
            false => json!(millis as f64 / 1000.0),
        };
        let (duration, blackout) = (intent.seconds() as i64, intent.kind == Kind::Blackout);
        let booking = json!({ "stream": "index.mpd", "start": start, "duration": duration, "blackout": blackout, "viewer": viewer });
        let reply = self.fleet.replica(0).api(Method::POST, "breaks", booking).await;
        assert_eq!(reply.status, 201, "{}", reply.body);
        reply.json()
    }

    async fn judge_pods(&self, mpd: &str) {
        for (number, uri) in mpd.split(" uri=\"").skip(1).enumerate() {
            let path = uri.split('"').next().unwrap().strip_prefix(HOST).unwrap();
            let reply = self.fleet.replica(0).get(&format!("{path}?{}", self.script.query())).await;
            if reply.status == 404 && !self.script.hidden().is_empty() {
                continue;
            }
            assert_eq!(reply.status, 200, "{path}: {}", reply.body);
            let (pod, mut items) = (reply.body, BTreeMap::new());
            self.script.note(&read(&pod), &mut items);
            let is_hidden =
                |item: &Item| matches!(item, Item::Segment(index) if self.script.hidden().contains(index));
            assert!(!items.values().any(is_hidden), "{path} shows what a blackout hides");
            self.keep(&format!("pod{number}"), &pod);
        }
    }

    /// Every other run has a second viewer, who has the same choices in HLS.
    fn hls_player(&self) -> Option<HlsPlayer> {
        self.seed
            .is_multiple_of(2)
            .then(|| HlsPlayer::new(&self.script.query().edit("session=ann", "session=hal")))
    }

    /// The same laws, for all that an HLS viewer has been given. No rendition lacks a segment.
    fn judge_hls(&self, player: &HlsPlayer, programme: std::ops::Range<i128>) {
        let _shown = ShowOnPanic(|| player.held[0].clone());
        let item =
            |(_, segment)| self.script.programme.index_of(segment).map_or(Item::AdOrSlate, Item::Segment);
        self.script.judge(&player.video().map(item).collect::<Vec<_>>(), programme);
        assert!(player.given.iter().flat_map(BTreeMap::values).all(|segment| !segment.is_gap));
    }

    async fn watch_title(&self) {
        if let Some(mut player) = self.hls_player() {
            for replica in [0, 1] {
                player.must_refresh(&self.fleet.replica(replica)).await;
            }
            self.judge_hls(&player, 0..self.script.programme.segments);
        }
        let (first, mut items) = (self.mpd(0).await, BTreeMap::new());
        let _shown = ShowOnPanic(|| first.clone());
        self.keep("title", &first);
        self.script.note(&read(&first), &mut items);
        self.script.judge(&items.into_values().collect::<Vec<_>>(), 0..self.script.programme.segments);
        self.judge_pods(&first).await;

        // An operator's second thoughts are for new viewers.
        let replica = self.fleet.replica(0);
        let listed = replica.api(Method::GET, "breaks?stream=index.mpd", Value::Null).await.json();
        if let Some(id) =
            listed["breaks"][0]["id"].as_str().filter(|_| listed["breaks"][0]["blackout"].is_null())
        {
            assert_eq!(replica.api(Method::DELETE, &format!("breaks/{id}"), Value::Null).await.status, 204);
        }
        let last = self.script.programme.segments;
        self.book(
            &Intent { kind: Kind::Span, way: Way::Booking, segments: last - 1..last, jitter: 0 },
            Value::Null,
        )
        .await;
        for replica in [0, 1] {
            assert_eq!(periods(&self.mpd(replica).await), periods(&first), "a second request differs");
        }
    }

    async fn watch_live(&self) {
        let (mut items, mut copy) = (BTreeMap::new(), None::<PlayerCopy>);
        let mut player = self.hls_player();
        for edge in LIVE_RUN {
            sleep_until(edge * SEGMENT + 700 * MS).await;
            let patch_url = copy.as_ref().and_then(PlayerCopy::patch_url);
            if let Some((copy, url)) = copy.as_mut().zip(patch_url.as_ref()) {
                copy.apply(&self.get(&self.fleet.replica(0), url.strip_prefix(HOST).unwrap()).await);
            }
            let mpd = self.mpd(0).await;
            let _shown = ShowOnPanic(|| mpd.clone());
            match &copy {
                Some(copy) if patch_url.is_some() => copy.assert_has_nothing_beyond(&mpd),
                _ => copy = self.script.output.contains("patch").then(|| PlayerCopy::of(&mpd)),
            }
            self.script.note(&read(&mpd), &mut items);
            if let Some(player) = &mut player {
                player.must_refresh(&self.fleet.replica(usize::from(edge % 10 == 9))).await;
            }
            if edge % 10 == 9 {
                self.keep(&format!("edge{edge}"), &mpd);
                self.judge_pods(&mpd).await;
                assert_eq!(periods(&self.mpd(1).await), periods(&mpd), "another replica differs");
            }
        }
        self.script.judge(&items.into_values().collect::<Vec<_>>(), LIVE_RUN.start - 5..LIVE_RUN.end - 2);
        player.inspect(|player| self.judge_hls(player, LIVE_RUN.start - 5..LIVE_RUN.end - 2));
    }
}

/// Each Period's id and times, and all of its tracks.
fn periods(mpd: &str) -> Vec<String> {
    let describe = |period: &crate::testing::SeenPeriod| {
        format!("{} {} {:?} {:?}", period.id, period.start, period.end, period.tracks)
    };
    read(mpd).periods.iter().map(describe).collect()
}

/// Its packager numbered the Representations from 0, as the proxy does, and listed the subtitles last.
fn subtitled_ad() -> Vec<u8> {
    let video = Track::video(90_000, 180_000, 4 * SECOND);
    let audio = Track { id: "1".into(), ..Track::audio_for(&video, 48_000, "spa") };
    let text = Track { id: "2".into(), kind: "text", lang: "eng", ..video.clone() };
    let mpd = Origin::new(vec![Track { id: "0".into(), ..video }, audio, text], Addressing::Number);
    mpd.on_demand(4 * SECOND).edit(r#"id="p""#, r#"id="ad""#).into()
}

fn run(seed: u64) {
    let pick = || Script::pick(&mut Rng::with_seed(seed));
    let _shown = ShowOnPanic(|| format!("{:?}\nSEEDS={seed}..{} replays this", pick(), seed + 1));
    let start = Timestamp::from_second((LIVE_RUN.start * SEGMENT_SECONDS) as i64).unwrap();
    simulate(seed, start, async {
        let script = pick();
        let (programme, events, pod) = (script.programme.clone(), script.events.clone(), script.pod);
        let world = World::new(move |_| Some(programme.mpd(&events, now() / SEGMENT)));
        world.lock().pod = Box::new(|| pod.to_vec());
        world.lock().files.extend(script.programme.files());
        world.lock().files.insert(ad_url("subtitled"), subtitled_ad());
        let run = Run { seed, fleet: Fleet::start(world, &script.rules(), 2).await, script };
        for intent in run.script.intents.iter().filter(|intent| intent.way == Way::Booking) {
            run.book(intent, Value::Null).await;
        }
        let regional = run.script.audience.as_ref().and_then(|audience| audience.blackout.as_ref());
        if let Some(blackout) = regional.filter(|blackout| blackout.way == Way::Booking) {
            run.book(blackout, json!({ "country": { "not": "GB" } })).await;
        }
        if run.script.programme.is_live { run.watch_live().await } else { run.watch_title().await }
    });
}

#[test]
fn no_cue_booking_or_ad_costs_programme() {
    run_all(seeds(0..120), run);
}

#[test]
fn replicas_agree_on_subtitles_that_were_listed_past_a_late_period() {
    run(4653);
}
