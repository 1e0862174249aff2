//! Random runs of a fleet, each judged by the live rules and the promises of `docs/operate/failures.md`.
//!
//! `SEEDS=17..18 cargo test --lib seeds -- --nocapture` replays a run, and a wider range tries more.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use hyper::Method;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::broadcast::{Cued, Judge, SEGMENT, broadcast, edge_of};
use super::faults::{Fault, Fleet, Kind};
use super::hls_player::{HlsPlayer, is_content};
use super::replica::{HOST, RULES, Replica, SLATE};
use super::runner::{ShowOnPanic, run_all, seeds};
use super::world::World;
use super::{now, simulate, sleep_until};
use crate::testing::{MS, PlayerCopy, SECOND, Seen, read};

const RUN: Range<i128> = 100 * SECOND..200 * SECOND;
/// With no fault for this long before a break, it must be filled.
const LAST_SECONDS: i128 = 10 * SECOND;
/// Enough for a dead replica's beacons to be taken over, and for a break's last ad to be due.
const BEACON_WAIT: i128 = 40 * SECOND;

const AUDIENCES: &str = "[viewer.facts]\ntier = { parameter = 'tier' }\ncountry = { parameter = 'country' }\n\
    [[rule]]\nviewer = { tier = 'premium' }\naction = 'content'\n";
const BLACKOUT: &str = "[[blackout]]\nviewer = { country = 'FR' }\ncue = { command = 'splice_insert' }\n";

/// How a load balancer places a viewer's requests.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Routing {
    Sticky,
    /// Another replica now and then.
    Drifting,
    Random,
    /// Each request goes to two replicas at once.
    Racing,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Watching {
    Stitched,
    Patched,
    Guided,
    /// Stitched, for a viewer whom a rule spares the ads.
    Subscriber,
    /// Stitched, for a viewer to whom each cued break is a blackout.
    Abroad,
    /// Stitched, as HLS.
    Hls,
}

/// All that a seed picks before the run begins.
#[derive(Debug)]
struct Script {
    replicas: usize,
    has_slate: bool,
    cues: Vec<Cued>,
    /// A break that is booked through the API in place of the last cue, and whether it is then cancelled.
    booking: Option<(Cued, bool)>,
    faults: Vec<Fault>,
    /// When each viewer joins.
    viewers: Vec<(i128, Routing, Watching)>,
}

impl Script {
    fn pick(random: &mut Rng) -> Self {
        let mut cue = |earliest: i128| {
            let notice = [-3, 0, 3, 8, 14, 18, 24, 24][random.usize(..8)];
            let mut cued = Cued::new(earliest + 2 * random.i128(0..4), notice);
            if random.u8(..4) == 0 {
                cued.shown.end = cued.start.max(cued.shown.start) + 4 * SECOND;
            }
            if random.u8(..4) == 0 {
                let end = cued.start + 6 * SECOND;
                cued.early_return = Some((end, end + random.i128(-2..2) * SEGMENT));
            }
            cued
        };
        let mut cues = vec![cue(130), cue(160)];
        let is_booked = random.u8(..3) == 0;
        let booking = is_booked.then(|| (Cued::new(cues.pop().unwrap().start / SECOND, 24), random.bool()));
        let routings = [Routing::Sticky, Routing::Drifting, Routing::Random, Routing::Racing];
        let mut viewers: Vec<_> = routings
            .map(|routing| (RUN.start + random.i128(0..4000) * MS, routing, Watching::Stitched))
            .into();
        let watchings =
            [Watching::Stitched, Watching::Patched, Watching::Guided, Watching::Subscriber, Watching::Abroad];
        let watching = watchings[random.usize(..5)];
        viewers.push((RUN.start + random.i128(0..70_000) * MS, routings[random.usize(..4)], watching));
        let faults = Fault::pick(random, RUN.start + 5 * SECOND..RUN.end - 25 * SECOND);
        let (replicas, has_slate) = (random.usize(2..4), random.bool() || watching == Watching::Abroad);
        viewers.push((RUN.start + random.i128(0..40_000) * MS, routings[random.usize(..3)], Watching::Hls));
        Self { replicas, has_slate, cues, booking, faults, viewers }
    }

    fn has_fault(&self, span: Range<i128>, is_of_kind: impl Fn(Kind) -> bool) -> bool {
        self.faults.iter().any(|fault| is_of_kind(fault.kind) && fault.touches(&span))
    }
}

struct Run {
    script: Script,
    fleet: Fleet,
    /// Whether the API acknowledged the booking, and its cancellation.
    acknowledged: RefCell<[bool; 2]>,
    /// Each reply, to tell whether two runs are the same.
    trace: RefCell<crc32fast::Hasher>,
}

#[derive(Default)]
struct Viewer {
    id: String,
    /// Of all its MPDs, and of each replica's.
    judge: Judge,
    judge_of_replica: BTreeMap<usize, Judge>,
    replica: Option<usize>,
    /// The start of each ad Period that it has been given.
    ad_starts: BTreeSet<i128>,
    /// The ad at each of those starts, in the breaks that no outage has touched.
    agreed_ads: BTreeMap<i128, String>,
    /// A patched viewer's MPD.
    copy: Option<PlayerCopy>,
    hls: Option<HlsPlayer>,
    /// Each pod that a guided viewer has asked for, with the first ad in it.
    pods: BTreeMap<String, Option<String>>,
    /// The start of each of the programme's video segments that it has been given.
    programme: BTreeSet<i128>,
    fetched: BTreeSet<String>,
    /// The query of each impression that it has earned.
    impressions: BTreeSet<String>,
}

impl Run {
    async fn watch(&self, index: usize) -> Viewer {
        let (joins_at, routing, watching) = self.script.viewers[index];
        let mut viewer = Viewer { id: format!("v{index}"), ..Viewer::default() };
        sleep_until(joins_at).await;
        while now() < RUN.end {
            let living = self.fleet.living();
            let stays = routing == Routing::Sticky || (routing == Routing::Drifting && fastrand::u8(..5) > 0);
            let kept = viewer.replica.filter(|replica| stays && living.contains(replica));
            let index = kept.or(fastrand::choice(living)).unwrap();
            if watching == Watching::Patched {
                self.patch(&mut viewer, index).await;
            }
            let query = match watching {
                Watching::Stitched | Watching::Hls => format!("{}&ads.country=GB", viewer.id),
                Watching::Patched => format!("{}&splice.patch=1", viewer.id),
                Watching::Subscriber => format!("{}&ads.tier=premium", viewer.id),
                Watching::Abroad => format!("{}&ads.country=FR", viewer.id),
                Watching::Guided => format!("{}&splice.guided=1", viewer.id),
            };
            // The twin's answer is dropped, as a player's own retry is, but what it decided stands.
            let twin = async {
                if routing == Routing::Racing {
                    self.fleet.any_living().mpd(&query).await;
                }
            };
            if watching == Watching::Hls {
                self.refresh_hls(&mut viewer, index, &query).await;
            } else {
                tokio::join!(twin, self.refresh(&mut viewer, index, &query));
            }
            sleep_until(now() + SEGMENT + fastrand::i128(0..100) * MS).await;
        }
        viewer
    }

    /// A replica may refuse a patch, and the player then asks for the whole MPD.
    async fn patch(&self, viewer: &mut Viewer, index: usize) {
        let Some(url) = viewer.copy.as_ref().and_then(PlayerCopy::patch_url) else {
            return viewer.copy = None;
        };
        let reply = self.fleet.replica(index).get(url.strip_prefix(HOST).unwrap()).await;
        match viewer.copy.as_mut() {
            Some(copy)
                if reply.status == 200 && !self.script.has_fault(RUN.start..now(), Kind::is_outage) =>
            {
                if reply.body.contains("<add ") {
                    copy.apply(&reply.body);
                }
            }
            _ => viewer.copy = None,
        }
    }

    /// Whether the store has been well from before the cue of the break at `time` until now.
    fn has_been_well_for(&self, time: i128) -> bool {
        let cued =
            self.script.cues.iter().find(|cued| (cued.start..cued.start + cued.length).contains(&time));
        cued.is_some_and(|cued| {
            let has_notice = cued.shown.start + LAST_SECONDS <= cued.start;
            has_notice && !self.script.has_fault(cued.shown.start - SEGMENT..now() + 1, Kind::is_outage)
        })
    }

    /// Asks for each pod as its break is about to begin, and again from any replica.
    async fn fetch_pods(&self, viewer: &mut Viewer, mpd: &str) {
        for uri in mpd.split(" uri=\"").skip(1) {
            let path = uri.split('"').next().unwrap().strip_prefix(HOST).unwrap();
            let start =
                path.rsplit('/').next().unwrap().trim_end_matches(".mpd").parse::<i128>().unwrap() * MS;
            let replica = self.fleet.any_living();
            if !(start - 2 * SEGMENT..start + 2 * SEGMENT).contains(&now()) {
                continue;
            }
            let reply = replica.get(&format!("{path}?session={}", viewer.id)).await;
            if reply.status != 200 || replica.is_dead() {
                assert!(!self.script.faults.is_empty(), "{path}: {}", reply.body);
                continue;
            }
            let ad = read(&reply.body)
                .periods
                .into_iter()
                .map(|period| period.base)
                .find(|base| base.starts_with(HOST));
            viewer.ad_starts.extend(ad.as_ref().map(|_| start));
            let first = viewer.pods.entry(path.to_owned()).or_insert(ad.clone());
            assert!(
                *first == ad || !self.has_been_well_for(start),
                "{path} changed from {first:?} to {ad:?}"
            );
        }
    }

    async fn refresh(&self, viewer: &mut Viewer, index: usize, query: &str) {
        let (script, replica, asked_at) = (&self.script, self.fleet.replica(index), now());
        let reply = replica.mpd(query).await;
        if replica.is_dead() {
            return;
        }
        self.trace.borrow_mut().update(format!("{} {}", now(), reply.body).as_bytes());
        let during = |is_of_kind: fn(Kind) -> bool| script.has_fault(asked_at..now() + 1, is_of_kind);
        let has_origin_fault = during(|kind| matches!(kind, Kind::Origin(_)));
        if reply.status != 200 && has_origin_fault && script.has_fault(RUN.start..now(), Kind::is_outage) {
            // A new replica can have neither the origin's MPD nor the store's copy.
            return;
        }
        assert_eq!(reply.status, 200, "{}", reply.body);
        let has_store_fault = during(|kind| kind.is_outage() || kind == Kind::StoreHiccup);
        if viewer.replica.is_some() && !has_store_fault && !has_origin_fault {
            assert!(now() - asked_at < SECOND, "a refresh waited for {} ms", (now() - asked_at) / MS);
        }
        let patience = if has_store_fault { 6 * SECOND } else { SECOND };
        // Viewers do not wait for an origin that has just failed, so one more refresh can be stale.
        let may_be_stale =
            script.has_fault(asked_at - SEGMENT..now() + 1, |kind| matches!(kind, Kind::Origin(_)));
        assert!(
            may_be_stale || edge_of(&reply.body) + SEGMENT + patience > asked_at,
            "the stream stands still"
        );

        let is_new_replica = viewer.replica.replace(index) != Some(index);
        if is_new_replica && script.has_fault(RUN.start..now(), Kind::is_outage) {
            viewer.judge = Judge::default();
        }
        let _shown = ShowOnPanic(|| {
            format!("{} was given this by replica {index} at {} ms:\n{}", viewer.id, now() / MS, reply.body)
        });
        viewer.judge_of_replica.entry(index).or_default().judge(&reply.body);
        let seen = viewer.judge.judge(&reply.body).clone();
        // Whatever an outage did to earlier breaks, the replicas agree again on those that follow it.
        for period in seen.periods.iter().filter(|period| self.has_been_well_for(period.start)) {
            let first = viewer.agreed_ads.entry(period.start).or_insert_with(|| period.base.clone());
            assert_eq!(*first, period.base, "the replicas differ at {} ms", period.start / MS);
        }
        match &viewer.copy {
            Some(copy) if !is_new_replica && !has_store_fault => copy.assert_has_nothing_beyond(&reply.body),
            _ => viewer.copy = query.contains("patch").then(|| PlayerCopy::of(&reply.body)),
        }
        drop(_shown);
        self.fetch_pods(viewer, &reply.body).await;
        if std::env::var_os("TRACE").is_some() {
            println!("{} {} at replica {index}: {}", now() / MS, viewer.id, seen.outline());
        }
        viewer
            .ad_starts
            .extend(seen.periods.iter().filter(|period| period.base.starts_with(HOST)).map(|ad| ad.start));
        let content = seen.periods.iter().filter(|period| period.is_content());
        viewer
            .programme
            .extend(content.flat_map(|period| &period.tracks[0].segments).map(|segment| segment.start));
        self.fetch_new_ads(viewer, &seen, &replica).await;
    }

    async fn refresh_hls(&self, viewer: &mut Viewer, index: usize, query: &str) {
        let (script, replica) = (&self.script, self.fleet.replica(index));
        let had_outage = || script.has_fault(RUN.start..now() + 6 * SECOND, Kind::is_outage);
        let player = viewer.hls.get_or_insert_with(|| HlsPlayer::new(&format!("session={query}")));
        if viewer.replica.replace(index) != Some(index) && had_outage() {
            player.held.clear();
        }
        if let Err(reply) = player.refresh(&replica).await {
            return assert!(replica.is_dead() || had_outage(), "{}", reply.body);
        }
        self.trace.borrow_mut().update(player.held.concat().as_bytes());
        viewer
            .programme
            .extend(player.video().filter(|(_, segment)| is_content(segment)).map(|(date, _)| date));
        let firsts: Vec<(i128, String)> =
            player.ad_starts().map(|(date, path)| (date, path.into())).collect();
        for (start, path) in firsts {
            viewer.ad_starts.insert(start);
            // The ads' host has no media here, so no cut copy can be made.
            self.fetch_ad(viewer, path.split('?').next().unwrap(), &replica).await;
        }
    }

    /// Fetches the first segment of each ad, twice over as a player that retries does.
    async fn fetch_new_ads(&self, viewer: &mut Viewer, seen: &Seen, replica: &Replica) {
        for period in &seen.periods {
            let Some(path) = period.tracks[0].segments[0].url.strip_prefix(HOST) else { continue };
            self.fetch_ad(viewer, path, replica).await;
        }
    }

    async fn fetch_ad(&self, viewer: &mut Viewer, path: &str, replica: &Replica) {
        if !viewer.fetched.insert(path.to_owned()) {
            return;
        }
        let statuses = [replica.get(path).await.status, self.fleet.any_living().get(path).await.status];
        if replica.is_dead() {
            return;
        }
        assert_eq!(statuses[0], 302, "{path}");
        let is_excused =
            self.script.has_fault(RUN.start..now(), |kind| kind.is_outage() || kind == Kind::Kill);
        assert!(statuses[1] == 302 || is_excused, "{path}");
        let [.., name, place, _creative, _track, _file] = path.split('/').collect::<Vec<_>>()[..] else {
            panic!("{path}")
        };
        viewer.impressions.insert(format!("session={}&break={name}&place={place}", viewer.id));
    }

    async fn book(&self) {
        let Some((cued, is_cancelled)) = &self.script.booking else { return };
        sleep_until(cued.shown.start).await;
        let start = Timestamp::from_nanosecond(cued.start).unwrap();
        let booking =
            json!({ "stream": "index.mpd", "start": start, "duration": (cued.length / SECOND) as i64 });
        let replica = self.fleet.any_living();
        let reply = replica.api(Method::POST, "breaks", booking).await;
        self.acknowledged.borrow_mut()[0] = reply.status == 201 && !replica.is_dead();
        if *is_cancelled && reply.status == 201 {
            sleep_until(cued.start - 10 * SECOND).await;
            let (replica, path) =
                (self.fleet.any_living(), format!("breaks/{}", reply.json()["id"].as_str().unwrap()));
            let status = replica.api(Method::DELETE, &path, Value::Null).await.status;
            self.acknowledged.borrow_mut()[1] = status == 204 && !replica.is_dead();
        }
    }

    /// Returns how many breaks had to be filled.
    fn judge_breaks(&self, viewer: &Viewer, (joined_at, _, watching): (i128, Routing, Watching)) -> usize {
        match watching {
            Watching::Subscriber => self.judge_subscriber(viewer),
            Watching::Abroad => self.judge_blackouts(viewer),
            _ => return self.judge_ads(viewer, joined_at),
        }
        0
    }

    fn judge_subscriber(&self, viewer: &Viewer) {
        let own = format!("session={}&", viewer.id);
        assert!(viewer.ad_starts.is_empty(), "a subscriber was given ads");
        assert!(!self.fleet.world.lock().ad_calls.iter().any(|call| call.as_str().contains(&own)));
    }

    /// No fault shows the programme, once its cue has come in time.
    fn judge_blackouts(&self, viewer: &Viewer) {
        let is_in_time =
            |cued: &&Cued| cued.shown.start + LAST_SECONDS <= cued.start && cued.shown.end == i128::MAX;
        for cued in self.script.cues.iter().filter(is_in_time) {
            let end = cued.early_return.map_or(cued.start + cued.length, |(end, _)| end);
            let shown = viewer.programme.range(cued.start..end).next();
            assert_eq!(shown, None, "{} was given a segment that a blackout covers", viewer.id);
        }
    }

    fn judge_ads(&self, viewer: &Viewer, joined_at: i128) -> usize {
        let (script, [is_booked, is_cancelled]) = (&self.script, *self.acknowledged.borrow());
        let has_ad =
            |cued: &Cued| viewer.ad_starts.range(cued.start..cued.start + cued.length).next().is_some();
        let mut due: Vec<&Cued> = script.cues.iter().collect();
        match &script.booking {
            Some(_) if script.has_fault(RUN, Kind::loses_data) => {}
            Some((cued, false)) if is_booked => due.push(cued),
            Some((cued, true))
                if is_cancelled
                    && !script.has_fault(cued.start - 11 * SECOND..cued.start, Kind::is_outage) =>
            {
                assert!(!has_ad(cued), "{} was given a break that had been cancelled", viewer.id);
            }
            _ => {}
        }
        due.retain(|cued| {
            let last_seconds = cued.start - LAST_SECONDS..cued.start + 3 * SEGMENT;
            cued.shown.start.max(joined_at) <= last_seconds.start
                && !script.has_fault(last_seconds, |kind| kind != Kind::StoreHiccup)
        });
        for cued in &due {
            assert!(has_ad(cued), "{} got no ad in the break at {} s", viewer.id, cued.start / SECOND);
        }
        due.len()
    }

    /// How often the tracker has had each impression that was earned.
    fn impression_counts<'a>(&self, viewers: &'a [Viewer]) -> Vec<(&'a str, usize)> {
        let world = self.fleet.world.lock();
        let count = |impression| world.beacons.iter().filter(|url| url.query() == Some(impression)).count();
        let earned = viewers.iter().flat_map(|viewer| &viewer.impressions);
        earned.map(|impression| (impression.as_str(), count(impression))).collect()
    }

    async fn judge_beacons(&self, viewers: &[Viewer]) {
        let is_any_missing = || self.impression_counts(viewers).iter().any(|&(_, count)| count == 0);
        while is_any_missing() && now() < RUN.end + BEACON_WAIT {
            sleep_until(now() + SECOND).await;
        }
        let kills = self.script.faults.iter().filter(|fault| fault.kind == Kind::Kill).count();
        let had_outage = self.script.has_fault(RUN, Kind::is_outage);
        for (impression, count) in self.impression_counts(viewers) {
            // A beacon that the store missed is only in the memory of one replica.
            assert!(count > 0 || (had_outage && kills > 0), "an impression was lost: {impression}");
            // A replica that dies can have a beacon in flight.
            assert!(
                count <= 1 + kills || had_outage,
                "an impression was counted {count} times: {impression}"
            );
        }
    }

    fn judge_counts(&self) {
        let (script, world) = (&self.script, self.fleet.world.lock());
        let had = |is_of_kind: fn(Kind) -> bool| script.has_fault(RUN, is_of_kind);
        let most_calls = match had(|kind| kind.is_outage() || matches!(kind, Kind::Kill | Kind::AdServer(_)))
        {
            _ if had(Kind::loses_data) => usize::MAX,
            true => 2,
            false => 1,
        };
        for call in &world.ad_calls {
            let count = world.ad_calls.iter().filter(|other| *other == call).count();
            assert!(count <= most_calls, "the ad server was asked {count} times: {call}");
        }
        if !had(Kind::is_outage) {
            assert_eq!(
                self.fleet.metric(&["skips_total", "store_unavailable"]),
                0.0,
                "the store was blamed falsely"
            );
            assert_eq!(self.fleet.metric(&["store_unreadable"]), 0.0);
        }
    }
}

/// Returns a digest of the run, and how many breaks had to be filled.
fn run(seed: u64) -> (u32, usize) {
    let _shown = ShowOnPanic(|| {
        format!("{:?}\nSEEDS={seed}..{} replays this", Script::pick(&mut Rng::with_seed(seed)), seed + 1)
    });
    simulate(seed, Timestamp::from_nanosecond(RUN.start).unwrap(), async {
        let script = Script::pick(&mut Rng::with_seed(seed));
        let world = World::new(broadcast(script.cues.clone()));
        world.lock().latency = Duration::from_millis(1)..Duration::from_millis(fastrand::u64(2..80));
        // No two answers need be alike, so a replica that asked again would give other Periods.
        world.lock().pod = Box::new(|| {
            [vec!["short", "d"], vec!["d", "short"], vec!["a", "short"]][fastrand::usize(..3)].clone()
        });
        let rules = [
            RULES,
            if script.has_slate { SLATE } else { "" },
            AUDIENCES,
            if script.viewers.iter().any(|viewer| viewer.2 == Watching::Abroad) { BLACKOUT } else { "" },
        ]
        .concat();
        let fleet = Fleet::start(world, &rules, script.replicas).await;
        fleet.redis.set_latency(Duration::from_millis(1)..Duration::from_millis(fastrand::u64(2..30)));
        let run = Run { script, fleet, acknowledged: RefCell::default(), trace: RefCell::default() };

        let watching = join_all((0..run.script.viewers.len()).map(|index| run.watch(index)));
        let faults = join_all(run.script.faults.iter().map(|fault| fault.inflict(&run.fleet)));
        let upkeep = async {
            while now() < RUN.end {
                sleep_until(now() + 10 * SECOND).await;
                run.fleet.sweep().await;
            }
        };
        let (viewers, ..) = tokio::join!(watching, faults, run.book(), upkeep);
        let joins = run.script.viewers.iter().copied();
        let filled = viewers.iter().zip(joins).map(|(viewer, script)| run.judge_breaks(viewer, script)).sum();
        run.judge_counts();
        run.judge_beacons(&viewers).await;
        (run.trace.into_inner().finalize(), filled)
    })
}

#[test]
fn a_fleet_keeps_its_promises_under_random_faults() {
    let runs = run_all(seeds(0..24), run);
    let filled: usize = runs.iter().map(|(_, filled)| filled).sum();
    assert!(runs.len() == 1 || filled >= runs.len(), "too few breaks had to be filled: {filled}");
}

#[test]
fn a_seed_replays_exactly() {
    let is_eventful = |seed: &u64| Script::pick(&mut Rng::with_seed(*seed)).faults.len() > 2;
    let seed = (0..).find(is_eventful).unwrap();
    assert_eq!(run(seed), run(seed));
}
