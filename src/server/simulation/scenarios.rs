//! Single faults, each at the moment where it does most harm.

use crate::testing::Edit;
use std::time::Duration;

use futures_util::future::join_all;
use hyper::Method;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::broadcast::{Cued, Judge, SEGMENT, broadcast, edge_of};
use super::faults::Fleet;
use super::replica::{HOST, RULES, Replica};
use super::world::{Condition, World};
use super::{now, simulate, sleep_until};
use crate::creative::Change;
use crate::testing::{MS, SECOND, read};

const STALL: Duration = Duration::from_millis(900);
/// The break is cued at 110 s.
const BREAK: i128 = 130;

fn with_fleet(rules: &str, test: impl AsyncFnOnce(&Fleet)) {
    simulate(1, Timestamp::from_second(100).unwrap(), async {
        test(&Fleet::start(World::new(broadcast(vec![Cued::new(BREAK, 20)])), rules, 2).await).await
    });
}

/// Refreshes until `seconds`, and says whether the last MPD has an ad.
async fn watch(replica: &Replica, session: &str, seconds: i128) -> bool {
    let mut judge = Judge::default();
    loop {
        let has_ad = judge
            .judge(&replica.mpd(session).await.body)
            .periods
            .iter()
            .any(|period| period.base.starts_with(HOST));
        sleep_until((now() / SEGMENT + 1) * SEGMENT).await;
        if now() >= seconds * SECOND {
            return has_ad;
        }
    }
}

async fn reasons(replica: &Replica, session: &str) -> Vec<Value> {
    let told = replica.api(Method::GET, &format!("sessions/{session}"), Value::Null).await.json();
    told["breaks"][0]["skipped"].as_array().unwrap().iter().map(|skip| skip["reason"].clone()).collect()
}

async fn refresh_crowd(replica: &Replica, count: usize) {
    join_all((0..count).map(async |number| replica.mpd(&format!("s{number}")).await)).await;
}

#[test]
fn a_stall_or_an_outage_as_the_cue_comes_costs_the_break_nothing() {
    for length in [STALL, Duration::from_secs(8)] {
        with_fleet(RULES, async |fleet| {
            watch(&fleet.replica(0), "ann", 110).await;
            fleet.replica(0).api(Method::GET, "breaks", Value::Null).await;
            fleet.redis.stall(length);
            assert!(watch(&fleet.replica(0), "ann", BREAK + 6).await);
            assert_eq!(fleet.world.lock().ad_calls.len(), 1);
        });
    }
}

#[test]
fn a_stall_as_the_break_begins_costs_it_nothing() {
    with_fleet(RULES, async |fleet| {
        watch(&fleet.replica(0), "ann", BREAK + 2).await;
        fleet.redis.stall(STALL);
        assert!(watch(&fleet.replica(0), "ann", BREAK + 6).await);
    });
}

#[test]
fn a_viewer_whose_first_request_spans_the_start_of_a_break_gets_its_ads() {
    // The break's first segment is published at 2 s, and the replica reads it within half a second.
    for millis in (1800..2600).step_by(50) {
        with_fleet(RULES, async |fleet| {
            let replica = fleet.replica(0);
            fleet.redis.set_latency(Duration::from_millis(60)..Duration::from_millis(61));
            let joining = async {
                sleep_until(BREAK * SECOND + millis * MS).await;
                replica.mpd("bob").await;
                sleep_until(now() + SEGMENT).await;
                watch(&replica, "bob", BREAK + 8).await
            };
            // Other viewers keep the replica's copy of the stream fresh.
            let crowd = async {
                sleep_until((BREAK - 2) * SECOND).await;
                while now() < (BREAK + 4) * SECOND {
                    replica.mpd("ann").await;
                    sleep_until(now() + 100 * MS).await;
                }
            };
            let ((), has_ad) = tokio::join!(crowd, joining);
            assert!(has_ad, "no ad for a viewer who joined at {millis} ms");
        });
    }
}

#[test]
fn a_replica_that_met_a_session_only_after_a_flush_does_not_take_up_its_earlier_break() {
    simulate(1, Timestamp::from_second(100).unwrap(), async {
        let cues = vec![Cued::new(BREAK, 20), Cued::new(174, 10)];
        let fleet = Fleet::start(World::new(broadcast(cues)), RULES, 2).await;
        let (first, second) = (fleet.replica(0), fleet.replica(1));
        assert!(watch(&first, "ann", 144).await);
        fleet.redis.flush();
        let writing_back = async {
            sleep_until(146 * SECOND).await;
            watch(&first, "ann", 180).await
        };
        assert_eq!(tokio::join!(watch(&second, "ann", 180), writing_back), (true, true));
    });
}

#[test]
fn a_claim_that_never_reached_the_store_is_blamed_on_the_store() {
    with_fleet(RULES, async |fleet| {
        watch(&fleet.replica(0), "ann", 108).await;
        fleet.redis.stop();
        watch(&fleet.replica(0), "ann", BREAK).await;
        fleet.redis.start();
        sleep_until((BREAK + 2) * SECOND).await;
        assert!(!watch(&fleet.replica(0), "ann", BREAK + 6).await);
        assert_eq!(reasons(&fleet.replica(0), "ann").await, ["store_unavailable"]);
    });
}

#[test]
fn a_call_that_died_with_its_replica_or_failed_early_is_made_once_more() {
    for is_killed in [true, false] {
        with_fleet(RULES, async |fleet| {
            fleet.world.lock().ad_server = Condition::Hangs;
            watch(&fleet.replica(0), "ann", 112).await;
            if is_killed {
                fleet.replica(0).kill();
            }
            fleet.world.lock().ad_server = Condition::Well;
            assert!(watch(&fleet.replica(1), "ann", BREAK + 6).await);
            assert_eq!(fleet.world.lock().ad_calls.len(), 2);
        });
    }
}

#[test]
fn a_stall_writes_no_session_back_and_a_flush_writes_each_in_one_call() {
    with_fleet(RULES, async |fleet| {
        let calls_of_a_round = async || {
            let before = fleet.redis.calls("session:");
            refresh_crowd(&fleet.replica(0), 50).await;
            sleep_until(now() + SECOND / 2).await;
            fleet.redis.calls("session:") - before
        };
        calls_of_a_round().await;
        fleet.redis.stall(STALL);
        fleet.replica(0).mpd("newcomer").await;
        sleep_until(now() + 2 * SECOND).await;
        assert_eq!(calls_of_a_round().await, 0);
        fleet.redis.flush();
        sleep_until(now() + 2 * SECOND).await;
        assert_eq!(calls_of_a_round().await, 50);
        assert!(fleet.redis.fields("session:tv:s49").contains_key("profile"));
    });
}

#[test]
fn deciding_sessions_share_their_read_of_the_board() {
    with_fleet(RULES, async |fleet| {
        refresh_crowd(&fleet.replica(0), 50).await;
        sleep_until((BREAK + 2) * SECOND).await;
        let before = fleet.redis.calls("board:");
        for number in 0..50 {
            fleet.replica(0).mpd(&format!("s{number}")).await;
        }
        // One for the stream's refresh, and one for all the decisions.
        assert_eq!(fleet.redis.calls("board:") - before, 2);
    });
}

#[test]
fn a_push_holds_on_every_replica_from_its_acknowledgement() {
    with_fleet(RULES, async |fleet| {
        sleep_until((BREAK + 2) * SECOND).await;
        fleet.replica(1).mpd("early").await;
        let listed = fleet.replica(0).api(Method::GET, "breaks", Value::Null).await.json();
        let path = format!("breaks/{}/decision", listed["breaks"][0]["id"].as_str().unwrap());
        let push = json!({ "ads": [{ "url": "https://ads.test/a/index.mpd" }] });
        assert_eq!(fleet.replica(0).api(Method::PUT, &path, push).await.status, 200);
        assert_eq!(read(&fleet.replica(1).mpd("ann").await.body).outline(), "c@0 a@130000");
    });
}

#[test]
fn a_decision_that_cannot_be_restored_is_counted_explained_and_left_as_it_is() {
    with_fleet(RULES, async |fleet| {
        assert!(watch(&fleet.replica(0), "ann", BREAK + 4).await);
        let fields = fleet.redis.fields("session:tv:ann");
        let field = fields.keys().find(|field| field.ends_with(":decision")).unwrap();
        fleet.redis.set("session:tv:ann", field, b"\x01damaged");
        assert!(!watch(&fleet.replica(1), "ann", BREAK + 8).await);
        assert_eq!(fleet.replica(1).metric(&["store_unreadable", "decision"]), 1.0);
        assert_eq!(reasons(&fleet.replica(1), "ann").await, ["decision_unreadable"]);
        assert_eq!(fleet.redis.fields("session:tv:ann")[field], b"\x01damaged");
    });
}

#[test]
fn a_decision_stands_though_its_creative_is_blocked_and_lost_from_the_store() {
    with_fleet(RULES, async |fleet| {
        let (first, second) = (fleet.replica(0), fleet.replica(1));
        assert!(watch(&first, "ann", BREAK + 4).await);
        let creatives = &first.proxy.services.creatives;
        for seen in creatives.list_seen().await {
            creatives.order(&seen.id, Change::Block).await.unwrap();
        }
        second.proxy.services.creatives.read_orders().await;
        let mpd = first.mpd("ann").await.body;
        let mut keys = mpd.split('/').map(|part| format!("creative:{part}"));
        let key = keys.find(|key| !fleet.redis.fields(key).is_empty()).expect(&mpd);
        fleet.redis.set(&key, "source", b"\x01damaged");
        assert!(watch(&second, "ann", BREAK + 8).await);
    });
}

#[test]
fn a_stream_that_has_gone_is_polled_ever_more_rarely() {
    with_fleet(RULES, async |fleet| {
        fleet.replica(0).mpd("ann").await;
        fleet.world.lock().mpd = Box::new(|_| None);
        for second in 101..700 {
            sleep_until(second * SECOND).await;
            fleet.replica(0).api(Method::GET, "breaks", Value::Null).await;
        }
        // The wait doubles each time, and ten minutes is under 2^10 seconds.
        assert!(fleet.replica(0).metric(&["origin_requests_total", "refused"]) <= 11.0);
    });
}

#[test]
fn replicas_fail_over_together_and_return_once_the_first_origin_has_proven_itself() {
    let rules = RULES.edit("[ads]", "backups = ['https://backup.test/c/']\n[ads]");
    with_fleet(&rules, async |fleet| {
        // The host in each replica's MPD, after that many more seconds of viewing.
        let hosts_after = async |seconds: i128| {
            let (until, mut hosts) = (now() + seconds * SECOND, Vec::new());
            while now() < until {
                hosts.clear();
                for replica in [fleet.replica(0), fleet.replica(1)] {
                    let seen = read(&replica.mpd("ann").await.body);
                    hosts.push(seen.periods.last().unwrap().base.split('/').nth(2).unwrap().to_owned());
                }
                sleep_until(now() + SEGMENT).await;
            }
            hosts
        };
        fleet.world.lock().mpd = Box::new(broadcast(Vec::new()));
        assert_eq!(hosts_after(4).await, ["origin.test"; 2]);
        fleet.world.lock().origin = Condition::Errs;
        assert_eq!(hosts_after(1).await, ["origin.test"; 2], "one lost request changes nothing");
        assert_eq!(hosts_after(4).await, ["backup.test"; 2]);
        fleet.world.lock().origin = Condition::Well;
        assert_eq!(hosts_after(280).await, ["backup.test"; 2]);
        assert_eq!(hosts_after(60).await, ["origin.test"; 2]);
    });
}

#[test]
fn a_look_at_a_first_origin_that_hangs_does_not_hold_up_the_backup() {
    let rules = RULES.edit("[ads]", "backups = ['https://backup.test/c/']\n[ads]");
    with_fleet(&rules, async |fleet| {
        let step = Duration::from_millis(300).as_nanos() as i128;
        let (failed_over, end) = (now() + 20 * SECOND, now() + 60 * SECOND);
        for turn in 0.. {
            let edge = edge_of(&fleet.replica(turn % 2).mpd("ann").await.body);
            fleet.world.lock().origin = Condition::Hangs;
            // A view may be served for half a second after the origin has a newer one.
            assert!(now() < failed_over || now() - edge < SEGMENT + SECOND, "{edge} at {}", now());
            if now() >= end {
                break;
            }
            sleep_until(now() + step).await;
        }
    });
}

#[test]
fn a_session_whose_query_changes_in_mid_break_keeps_the_break_that_the_origin_has_dropped() {
    for next_replica in [0, 1] {
        with_fleet(RULES, async |fleet| {
            let cued = Cued { shown: 110 * SECOND..(BREAK + 3) * SECOND, ..Cued::new(BREAK, 20) };
            let mut page = broadcast(vec![cued]);
            // One query picks another programme on the same timeline.
            fleet.world.lock().mpd = Box::new(move |url| match url.query() {
                Some("programme=other") => page(url).map(|mpd| mpd.edit("media=\"", "media=\"other/")),
                _ => page(url),
            });
            assert!(watch(&fleet.replica(0), "ann&token=first", BREAK + 6).await);
            assert!(watch(&fleet.replica(next_replica), "ann&token=second", BREAK + 8).await);
            let other = fleet.replica(next_replica).mpd("ann&programme=other").await;
            assert_eq!(read(&other.body).outline(), "c@0");
        });
    }
}
