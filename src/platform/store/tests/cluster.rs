//! A Cluster with a shard that is away, or a slot on the move.

use std::ops::RangeInclusive;

use futures_util::FutureExt;

use super::rig::{Redis, free_port, until};
use super::*;

const LOW: RangeInclusive<usize> = 0..=8191;
const HIGH: RangeInclusive<usize> = 8192..=16383;

pub fn key_in(slots: RangeInclusive<usize>) -> String {
    (0..).map(|number| format!("key{number}")).find(|key| slots.contains(&Slot::of(key).index())).unwrap()
}

/// Masters of the low slots, the high slots and none.
async fn start(user: &str) -> [Redis; 3] {
    let mut nodes = Vec::<Redis>::new();
    let mut seed = None;
    for slots in [Some(LOW), Some(HIGH), None] {
        let bus = free_port();
        // No node is given up for dead while a test runs.
        let member = format!("cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 60000\n{user}");
        let node = Redis::start(&member).await;
        node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", nodes.len() + 1));
        if let Some(slots) = slots {
            node.run(&format!("CLUSTER ADDSLOTSRANGE {} {}", slots.start(), slots.end()));
        }
        let (seed_port, seed_bus) = *seed.get_or_insert((node.port, bus));
        node.run(&format!("CLUSTER MEET 127.0.0.1 {seed_port} {seed_bus}"));
        nodes.push(node);
    }
    for node in &nodes {
        node.until_it_says("CLUSTER INFO", "cluster_state:ok").await;
        for other in &nodes {
            node.until_it_says("CLUSTER NODES", &id(other)).await;
        }
    }
    nodes.try_into().ok().unwrap()
}

fn url(seed: &Redis) -> String {
    format!("redis+cluster://proxy:secret@127.0.0.1:{}", seed.port)
}

fn id(node: &Redis) -> String {
    node.ask("CLUSTER MYID").unwrap()
}

/// The steps of "Live reconfiguration" in the Cluster specification.
struct Move<'a> {
    slot: usize,
    source: &'a Redis,
    target: &'a Redis,
}

impl<'a> Move<'a> {
    fn begin(key: &str, source: &'a Redis, target: &'a Redis) -> Self {
        let slot = Slot::of(key).index();
        target.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)));
        source.run(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)));
        Self { slot, source, target }
    }

    fn carry_keys(&self) {
        for key in
            self.source.ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {} 100", self.slot)).unwrap()
        {
            self.source.run(&format!("MIGRATE 127.0.0.1 {} {key} 0 20000", self.target.port));
        }
    }

    fn end(self) {
        for node in [self.target, self.source] {
            node.run(&format!("CLUSTER SETSLOT {} NODE {}", self.slot, id(self.target)));
        }
    }
}

fn markers(node: &Redis) -> Vec<String> {
    let keys: Vec<String> = node.ask("KEYS dashsplice:marker:*").unwrap();
    keys.iter().map(|key| key.replace("dashsplice:", "")).collect()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_slot_that_moves_is_served_throughout_and_loses_nothing() {
    let [low, _high, spare] = &start(&format!("{} +xadd +xgroup|create", documented_user())).await;
    let store = open(&url(low)).await;
    // The hardest slot to move is that of the shard's marker.
    let marker = markers(low).remove(0);
    let key = |name: &str| format!("{{dashsplice:{marker}}}{name}");
    let is_kept = async || store.get(&key("old"), "field").await.unwrap().is_some();
    write(&store, &key("old")).await.unwrap();

    let moving = Move::begin(&marker, low, spare);
    assert!(is_kept().await);
    exercise(&store, &key("new")).await;
    exercise_queues(&store, &key("new")).await;
    exercise_queues(&store, "over both shards").await;
    moving.carry_keys();
    assert!(is_kept().await);
    until("the source has another marker", async || !markers(low).is_empty()).await;
    moving.end();
    assert!(is_kept().await);
    exercise(&store, &key("later")).await;
    until("the target has a marker of its own", async || markers(spare).len() == 2).await;
    let generations = || [Slot::of(&marker), Slot::of(&markers(low)[0])].map(|slot| store.generation(slot));
    assert!(store.is_up() && generations() == [1, 1]);

    spare.run("FLUSHALL");
    until("the target's generation rises", async || generations() == [2, 1]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn without_the_right_to_ask_a_moving_slot_costs_only_its_own_keys() {
    let [low, high, _spare] = &start(MINIMAL_USER).await;
    let store = open(&url(low)).await;
    let moving = Move::begin("{a}", high, low);
    let error = write(&store, "{a}").await.unwrap_err();
    assert!(matches!(error, StoreError::Refused { .. }) && error.to_string().contains("asking"), "{error}");
    assert!(store.is_up());
    exercise(&store, &key_in(LOW)).await;
    exercise(&store, &key_in(HIGH)).await;
    moving.carry_keys();
    moving.end();
    exercise(&store, "{a}").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_shard_that_is_away_costs_only_its_own_keys() {
    let [low, mut high, _spare] = start(&format!("{} +xadd +xgroup|create", documented_user())).await;
    let (near, far) = (key_in(LOW), key_in(HIGH));
    let store = Store::open(&format!("{}?timeout_ms=3000", url(&high)), |_| {}).await.unwrap();
    let generations = || [&near, &far].map(|key| store.generation(Slot::of(key)));

    high.process.signal("STOP");
    // More calls than there are turns, all still waiting when the other shard has answered.
    let mut stuck: Vec<_> =
        (0..1000).map(|_| Box::pin(tokio::task::unconstrained(write(&store, &far)))).collect();
    assert!(stuck.iter_mut().all(|call| call.now_or_never().is_none()));
    exercise(&store, &near).await;
    assert!(store.is_up_at(Slot::of(&far)));
    assert!(join_all(stuck).await.iter().all(Result::is_err));
    assert!(!store.is_up() && !store.is_up_at(Slot::of(&far)) && store.is_up_at(Slot::of(&near)));
    write(&store, &near).await.unwrap();
    high.process.signal("CONT");
    until("the shard is back", async || store.is_up()).await;
    assert_eq!(generations(), [1, 1]);

    high.process.kill();
    let newcomer = Store::open(&patient(&url(&low)), |_| {}).await.unwrap();
    write(&newcomer, &near).await.unwrap();
    high.restart().await;
    until("the shard's generation rises", async || generations() == [1, 2]).await;
}
