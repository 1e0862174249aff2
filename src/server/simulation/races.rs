//! One on-demand session's requests, raced across replicas with a push, under random faults.
//!
//! The viewer then stays away until every cache has let go, and comes back.

use std::cell::RefCell;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use hyper::Method;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::faults::{Fault, Fleet, Kind};
use super::replica::{HOST, RULES, Replica};
use super::runner::{ShowOnPanic, run_all, seeds};
use super::world::{Condition, World};
use super::{now, simulate, sleep_until};
use crate::testing::{Addressing, Edit, MS, Origin, SECOND, ad_url, read};

const START: i128 = 100 * SECOND;
/// The requests race at this time, and the viewer is back at that, in mid-title.
const RACE: i128 = 106 * SECOND;
const RETURN: i128 = 400 * SECOND;
const BREAKS: [i128; 2] = [0, 20];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Viewer {
    Vast,
    /// The ad server adds a break to the title's.
    Vmap,
    /// It asks for the first break's pod.
    Guided,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Audience {
    Session,
    Everyone,
}

#[derive(Debug)]
struct Script {
    viewer: Viewer,
    /// When each request is made, after [`RACE`].
    requests: Vec<i128>,
    /// A push of the ad `e` for the first break, and when it is made.
    push: Option<(Audience, i128)>,
    faults: Vec<Fault>,
}

impl Script {
    fn pick(random: &mut Rng) -> Self {
        let spread = [1, 30, 400][random.usize(..3)];
        let audience = [None, Some(Audience::Session), Some(Audience::Session), Some(Audience::Everyone)];
        Self {
            viewer: [Viewer::Vast, Viewer::Vmap, Viewer::Guided][random.usize(..3)],
            requests: (0..random.usize(2..5)).map(|_| random.i128(0..spread) * MS).collect(),
            push: audience[random.usize(..4)].map(|audience| (audience, random.i128(-400..600) * MS)),
            faults: if random.bool() {
                Fault::pick(random, START + 2 * SECOND..RACE + 4 * SECOND)
            } else {
                Vec::new()
            },
        }
    }

    fn has_fault(&self, is_of_kind: impl Fn(Kind) -> bool) -> bool {
        self.faults.iter().any(|fault| is_of_kind(fault.kind))
    }
}

struct Run {
    script: Script,
    fleet: Fleet,
    first_break: String,
    /// What each request was given: every Period's ad and start.
    given: RefCell<Vec<Vec<(String, i128)>>>,
}

impl Run {
    async fn start(script: Script) -> Self {
        let title = Origin::plain(600, Addressing::Time).on_demand(600 * SECOND);
        let world = World::new(move |_| Some(title.clone()));
        world.lock().latency = Duration::from_millis(1)..Duration::from_millis(fastrand::u64(2..150));
        world.lock().pod =
            Box::new(|| [vec!["short", "d"], vec!["d"], vec!["a"]][fastrand::usize(..3)].clone());
        world.lock().files.insert("https://ads.test/vmap".into(), vmap());
        let server =
            if script.viewer == Viewer::Vmap { RULES.edit("/vast?", "/vmap?") } else { RULES.into() };
        let rules = format!("{server}[breaks]\nat = {:?}\n", BREAKS.map(|seconds| format!("{seconds}s")));
        let fleet = Fleet::start(world, &rules, 3).await;
        fleet.redis.set_latency(Duration::from_millis(1)..Duration::from_millis(fastrand::u64(2..30)));
        let listed = fleet.replica(0).api(Method::GET, "breaks?stream=index.mpd", Value::Null).await.json();
        let first_break = listed["breaks"][0]["id"].as_str().unwrap().to_owned();
        Self { script, fleet, first_break, given: RefCell::default() }
    }

    async fn ask(&self, at: i128) {
        sleep_until(at).await;
        self.ask_at(&self.fleet.any_living()).await;
    }

    async fn ask_at(&self, replica: &Replica) {
        let reply = match self.script.viewer {
            Viewer::Guided => replica.get("/v1/pod/tv/index.mpd/0.mpd?session=ann").await,
            _ => replica.mpd("ann").await,
        };
        let has_no_origin =
            reply.status >= 500 && self.script.has_fault(|kind| matches!(kind, Kind::Origin(_)));
        if replica.is_dead() || has_no_origin {
            return;
        }
        assert_eq!(reply.status, 200, "{}", reply.body);
        let name = |base: &str| base.strip_prefix(HOST).unwrap_or(base).to_owned();
        let periods = read(&reply.body).periods;
        self.given
            .borrow_mut()
            .push(periods.iter().map(|period| (name(&period.base), period.start)).collect());
    }

    /// Whether it was acknowledged in time to be what the viewer gets.
    async fn push(&self) -> bool {
        let Some((audience, after)) = self.script.push else { return false };
        sleep_until(RACE + after).await;
        let mut push = json!({ "ads": [{ "url": ad_url("e") }] });
        if audience == Audience::Session {
            push["session"] = "ann".into();
        }
        let replica = self.fleet.any_living();
        let reply = replica.api(Method::PUT, &format!("breaks/{}/decision", self.first_break), push).await;
        assert!(matches!(reply.status, 200 | 409) || !self.script.faults.is_empty(), "{}", reply.body);
        let is_in_time =
            audience == Audience::Session || self.fleet.metric(&["funnel_total", "\"placed\""]) == 0.0;
        let has_been_decided =
            self.fleet.redis.fields("session:tv:ann").keys().any(|name| name.ends_with("-0:decision"));
        reply.status == 200
            && !replica.is_dead()
            && is_in_time
            && (audience == Audience::Session || !has_been_decided)
    }

    fn judge(&self, is_pushed: bool) {
        let (script, given) = (&self.script, self.given.borrow());
        if script.has_fault(Kind::is_outage) {
            return;
        }
        assert!(
            given.windows(2).all(|pair| pair[0] == pair[1]),
            "the session was given different ads: {given:#?}"
        );
        let has_push = given[0][0].0 == ad_url("e").trim_end_matches("index.mpd");
        assert!(has_push || !is_pushed, "an acknowledged push was lost: {given:#?}");
        if script.has_fault(|kind| kind == Kind::Kill) {
            return;
        }
        let ads = given[0].iter().filter(|(base, _)| !base.contains("origin.test")).count();
        assert_eq!(self.fleet.metric(&["funnel_total", "\"placed\""]), ads as f64, "the ads were miscounted");
        if script.faults.is_empty() {
            let starts = given[0].windows(2).filter(|pair| pair[0].0.contains("origin.test")).count();
            let mid_rolls = match script.viewer {
                Viewer::Vast => 1,
                Viewer::Vmap => 2,
                Viewer::Guided => 0,
            };
            assert_eq!((starts, ads > 0), (mid_rolls, true), "a break has no ad: {given:#?}");
            let calls = self.fleet.world.lock().ad_calls.clone();
            let is_repeated = |call| calls.iter().filter(|other| *other == call).count() > 1;
            // Two replicas can each get a VMAP, for a break of their own, and then each resolves it.
            assert!(script.viewer == Viewer::Vmap || !calls.iter().any(is_repeated), "{calls:#?}");
        }
    }
}

fn vmap() -> Vec<u8> {
    let ad_break = |seconds| {
        format!(
            r#"<AdBreak timeOffset="00:00:{seconds:02}" breakType="linear"><AdSource>
            <AdTagURI>https://ads.test/vast?at={seconds}</AdTagURI></AdSource></AdBreak>"#
        )
    };
    let breaks: String = BREAKS.into_iter().chain([40]).map(ad_break).collect();
    format!(r#"<VMAP xmlns="http://www.iab.net/videosuite/vmap" version="1.0">{breaks}</VMAP>"#).into()
}

fn run(seed: u64) {
    let pick = || Script::pick(&mut Rng::with_seed(seed));
    let _shown = ShowOnPanic(|| format!("{:?}\nSEEDS={seed}..{} replays this", pick(), seed + 1));
    simulate(seed, Timestamp::from_nanosecond(START).unwrap(), async {
        let run = Run::start(pick()).await;
        let requests = join_all(run.script.requests.iter().map(|after| run.ask(RACE + after)));
        let faults = join_all(run.script.faults.iter().map(|fault| fault.inflict(&run.fleet)));
        let (.., is_pushed) = tokio::join!(requests, faults, run.push());
        let has_been_served = !run.given.borrow().is_empty();
        sleep_until(RETURN).await;
        run.fleet.sweep().await;
        run.ask(now()).await;
        if has_been_served {
            run.judge(is_pushed);
        }
    });
}

#[test]
fn racing_requests_of_one_session_agree_under_random_faults() {
    run_all(seeds(0..60), run);
}

fn with_run(viewer: Viewer, push: Option<(Audience, i128)>, test: impl AsyncFnOnce(&Run)) {
    simulate(1, Timestamp::from_nanosecond(START).unwrap(), async {
        test(&Run::start(Script { viewer, requests: Vec::new(), push, faults: Vec::new() }).await).await
    });
}

#[test]
fn a_replica_with_a_vmap_does_not_wait_for_a_call_that_another_has_claimed() {
    with_run(Viewer::Vmap, None, async |run| {
        run.fleet.redis.set("session:tv:ann", &format!("{}:ask", run.first_break), b"mark");
        run.ask(RACE).await;
        run.judge(false);
    });
}

#[test]
fn a_pushed_ad_has_time_to_load_after_the_ad_server_has_hung() {
    for viewer in [Viewer::Vast, Viewer::Vmap, Viewer::Guided] {
        // The push comes before the request, or while that waits.
        for push in [(Audience::Session, -SECOND), (Audience::Session, SECOND), (Audience::Everyone, SECOND)]
        {
            with_run(viewer, Some(push), async |run| {
                run.fleet.world.lock().ad_server = Condition::Hangs;
                run.fleet.world.lock().latency = Duration::from_millis(250)..Duration::from_millis(250);
                // The push goes to the one replica that there is, and the viewer to one that has not loaded it.
                (1..3).for_each(|index| run.fleet.replica(index).kill());
                let other = Replica::start(&run.fleet.world, &run.fleet.redis, &run.fleet.rules).await;
                let (is_pushed, ()) = tokio::join!(run.push(), async {
                    sleep_until(RACE).await;
                    run.ask_at(&other).await
                });
                assert!(is_pushed);
                assert_eq!(run.given.borrow()[0][0].0, "https://ads.test/e/", "{viewer:?}, {push:?}");
            });
        }
    }
}
