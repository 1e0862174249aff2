//! Prometheus metrics. Every label is a channel's name or comes from a fixed list.

mod funnel;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::RwLock;
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

pub use self::funnel::{ASKED_AGAIN, Funnel, JOINED_LATE, PUSHED_OVER, Stage, UNTRACKED};
use crate::format::reason::Reason;
use crate::format::time::Time;

type Labels = Vec<(&'static str, String)>;
type Counters = Family<Labels, Counter>;
type Seconds = Counter<f64, AtomicU64>;
type Histograms = Family<Labels, Histogram, fn() -> Histogram>;

fn labels<const N: usize>(pairs: [(&'static str, &str); N]) -> Labels {
    pairs.map(|(name, value)| (name, value.to_owned())).into()
}

fn latency() -> Histogram {
    Histogram::new([0.0001, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0])
}

pub struct Metrics {
    registry: Registry,
    requests: Counters,
    request_duration: Histograms,
    origin_requests: Counters,
    origin_duration: Histograms,
    origin_age: Family<Labels, Gauge<f64, AtomicU64>>,
    origin_in_use: Family<Labels, Gauge>,
    stale_responses: Counters,
    breaks: Counters,
    cue_warnings: Counters,
    break_seconds: Family<Labels, Seconds>,
    filled_seconds: Family<Labels, Seconds>,
    ad_server_requests: Counters,
    ad_server_duration: Histograms,
    skips: Counters,
    rule_decisions: Counters,
    funnel: Counters,
    funnel_losses: Counters,
    beacons: Counters,
    /// Handles into `beacons` by channel and outcome, so that counting one builds no labels.
    beacon_handles: RwLock<HashMap<String, HashMap<String, Counter>>>,
    conditioning_jobs: Counters,
    conditioning_duration: Histogram,
    sessions: Family<Labels, Gauge>,
    sessions_started: Counters,
    shed: Counters,
    store_requests: Counters,
    store_duration: Histogram,
    store_unreadable: Counters,
    rules_reloads: Counters,
    log_dropped_lines: Counters,
    pub task_restarts: Counter,
    pub beacon_queue_bytes: Gauge,
    pub beacons_unstored: Counter,
    pub beacons_taken_over: Counter,
    pub journal_lost_lines: Counter,
    pub connections: Gauge,
    pub store_up: Gauge,
    pub store_full: Gauge,
    pub rules_valid: Gauge,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        fn plain<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            add(registry, name, help, M::default())
        }
        let timed = |registry: &mut Registry, name, help| {
            add(registry, name, help, Histograms::new_with_constructor(latency))
        };
        let mut registry = Registry::with_prefix("dashsplice");
        let r = &mut registry;
        // A gauge, since Prometheus's older text format has no info type.
        let build_info: Family<Labels, Gauge> =
            plain(r, "build_info", "Always 1, with the release's version");
        build_info.get_or_create(&labels([("version", env!("CARGO_PKG_VERSION"))])).set(1);
        let slow = Histogram::new([1.0, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0]);
        let metrics = Self {
            requests: plain(r, "requests", "Player requests, by route and status"),
            request_duration: timed(
                r,
                "request_duration_seconds",
                "Time to answer a player's request, by route",
            ),
            origin_requests: plain(r, "origin_requests", "Fetches of origin MPDs, by outcome"),
            origin_duration: timed(r, "origin_duration_seconds", "Time to fetch an origin MPD"),
            origin_age: plain(
                r,
                "origin_age_seconds",
                "Longest time since the edge of a watched live stream moved",
            ),
            origin_in_use: plain(
                r,
                "origin_in_use",
                "The last origin in the list that a watched stream uses: 0 is origin.url, and backups count from 1",
            ),
            stale_responses: plain(
                r,
                "stale_responses",
                "Responses made from the last good MPD while the origin failed",
            ),
            breaks: plain(r, "breaks", "Breaks found"),
            cue_warnings: plain(r, "cue_warnings", "Cues that were unreadable or doubtful"),
            break_seconds: plain(r, "break_seconds", "Seconds of break decided, over all sessions"),
            filled_seconds: plain(
                r,
                "filled_seconds",
                "Seconds of break given to ads or slate, over all sessions",
            ),
            ad_server_requests: plain(r, "ad_server_requests", "Calls to the ad server, by outcome"),
            ad_server_duration: timed(
                r,
                "ad_server_duration_seconds",
                "Time for the ad server's answer, wrappers included",
            ),
            rule_decisions: plain(
                r,
                "rule_decisions",
                "Breaks of one viewer that a rule or a blackout decided",
            ),
            skips: plain(r, "skips", "Ads and answers that did not play, by reason"),
            funnel: plain(r, "funnel", "Ad calls and ads, by the stage that they reached"),
            funnel_losses: plain(r, "funnel_losses", "Answers and ads that fell short of a stage, by reason"),
            beacons: plain(r, "beacons", "Beacons, by outcome"),
            beacon_handles: RwLock::default(),
            beacon_queue_bytes: plain(r, "beacon_queue_bytes", "Size of the beacons that this replica holds"),
            beacons_unstored: plain(
                r,
                "beacons_unstored",
                "Beacons that Redis did not take, and so were only in memory",
            ),
            beacons_taken_over: plain(
                r,
                "beacons_taken_over",
                "Beacons taken over from a replica that died or stopped",
            ),
            journal_lost_lines: plain(
                r,
                "journal_lost_lines",
                "Lines that could not be written to the journal",
            ),
            conditioning_jobs: plain(r, "conditioning_jobs", "Transcodes, by outcome"),
            conditioning_duration: add(
                r,
                "conditioning_duration_seconds",
                "Time that a transcode took",
                slow,
            ),
            sessions: plain(r, "sessions", "Sessions that this replica holds"),
            sessions_started: plain(r, "sessions_started", "Sessions started"),
            shed: plain(r, "shed", "Requests refused with 503, by the cap that was reached"),
            store_requests: plain(r, "store_requests", "Calls to the store, by outcome"),
            store_duration: add(r, "store_duration_seconds", "Time that a call to the store took", latency()),
            store_unreadable: plain(
                r,
                "store_unreadable",
                "Stored values that could not be restored, by kind",
            ),
            rules_reloads: plain(r, "rules_reloads", "Changes to the rules folder, by outcome"),
            connections: plain(r, "connections", "Open connections on the player port"),
            store_up: plain(r, "store_up", "1 while the store answers"),
            store_full: plain(r, "store_full", "1 while the store refuses writes for lack of memory"),
            log_dropped_lines: plain(r, "log_dropped_lines", "Lines that were left out of the log, by cause"),
            task_restarts: plain(r, "task_restarts", "Background tasks that died and were started again"),
            rules_valid: plain(r, "rules_valid", "0 while a rules file is bad and its old rules are kept"),
            registry,
        };
        // A series that starts at zero lets `increase` see its first event.
        let zero = |family: &Counters, name, values: &[&str]| {
            values.iter().for_each(|value| drop(family.get_or_create(&labels([(name, value)]))))
        };
        zero(
            &metrics.shed,
            "cause",
            &[
                "connections",
                "sessions",
                "new_sessions",
                "session_share",
                "memory",
                "origin_checks",
                "new_queries",
            ],
        );
        zero(&metrics.store_requests, "outcome", &["ok", "error"]);
        zero(
            &metrics.store_unreadable,
            "kind",
            &["session", "decision", "creative", "stream", "board", "beacon"],
        );
        zero(&metrics.rules_reloads, "outcome", &["ok", "error"]);
        zero(
            &metrics.conditioning_jobs,
            "outcome",
            &["conditioned", "queue_full", "unplayable", "media_unavailable", "media_timeout"],
        );
        metrics.rules_valid.set(1);
        metrics
    }

    pub fn encode(&self) -> String {
        let mut out = String::new();
        // Writing to a String cannot fail.
        let _ = text::encode(&mut out, &self.registry);
        out
    }

    /// `channel` is empty for a request that names none that exists.
    pub fn request(&self, channel: &str, route: &str, status: &str, took: Duration) {
        self.requests
            .get_or_create(&labels([("channel", channel), ("route", route), ("status", status)]))
            .inc();
        self.request_duration
            .get_or_create(&labels([("channel", channel), ("route", route)]))
            .observe(took.as_secs_f64());
    }

    pub fn beacon(&self, channel: &str, outcome: &str) {
        if let Some(counter) = self.beacon_handles.read().get(channel).and_then(|known| known.get(outcome)) {
            counter.inc();
            return;
        }
        let counter = self.beacons.get_or_create_owned(&labels([("channel", channel), ("outcome", outcome)]));
        counter.inc();
        self.beacon_handles.write().entry(channel.into()).or_default().insert(outcome.into(), counter);
    }

    /// How many of the channel's beacons have had each outcome.
    pub fn beacons_of(&self, channel: &str) -> BTreeMap<String, u64> {
        let handles = self.beacon_handles.read();
        handles
            .get(channel)
            .into_iter()
            .flatten()
            .map(|(outcome, count)| (outcome.clone(), count.get()))
            .collect()
    }

    pub fn conditioning(&self, outcome: &str, took: Duration) {
        self.conditioning_jobs.get_or_create(&labels([("outcome", outcome)])).inc();
        self.conditioning_duration.observe(took.as_secs_f64());
    }

    /// `None` for a call that failed.
    pub fn store_call(&self, took: Option<Duration>) {
        self.store_requests
            .get_or_create(&labels([("outcome", if took.is_some() { "ok" } else { "error" })]))
            .inc();
        took.inspect(|took| self.store_duration.observe(took.as_secs_f64()));
    }

    /// Logs and counts a stored value that cannot be restored.
    pub fn unreadable(&self, kind: &str, key: &str, cause: &dyn std::fmt::Display) {
        self.store_unreadable.get_or_create(&labels([("kind", kind)])).inc();
        tracing::warn!(kind, key, %cause, "a stored value cannot be restored");
    }

    pub fn set_log_dropped_lines(&self, cause: &str, count: u64) {
        self.log_dropped_lines.get_or_create(&labels([("cause", cause)])).inner().store(count, Relaxed);
    }

    pub fn shed(&self, cause: &str) {
        self.shed.get_or_create(&labels([("cause", cause)])).inc();
    }

    pub fn rules_reloaded(&self, valid: bool) {
        self.rules_reloads.get_or_create(&labels([("outcome", if valid { "ok" } else { "error" })])).inc();
        self.rules_valid.set(valid.into());
    }
}

/// A break's length, and how much of it is ads and slate.
#[derive(Clone, Copy, Default)]
pub struct FilledTime {
    pub length: Time,
    pub ads: Time,
    pub slate: Time,
}

/// One channel's series. Those on the hot path are held as handles.
pub struct ChannelMetrics {
    all: Arc<Metrics>,
    name: String,
    manifests: Counter,
    manifest_duration: Histogram,
    /// Made at the first patch, since most channels have none.
    patches: OnceLock<(Counter, Histogram)>,
    pub origin_age: Gauge<f64, AtomicU64>,
    pub origin_in_use: Gauge,
    pub stale_responses: Counter,
    pub breaks: Counter,
    pub cue_warnings: Counter,
    pub sessions: Gauge,
    pub sessions_started: Counter,
    pub break_seconds: Seconds,
    pub ad_seconds: Seconds,
    pub slate_seconds: Seconds,
    pub funnel: Funnel,
}

impl ChannelMetrics {
    pub fn new(all: &Arc<Metrics>, name: &str) -> Self {
        let own = labels([("channel", name)]);
        let with = |key, value| labels([("channel", name), (key, value)]);
        let served = labels([("channel", name), ("route", "manifest"), ("status", "200")]);
        let outcomes: [(&Counters, &[&str]); 3] = [
            (&all.origin_requests, &["ok", "unchanged", "error", "timeout", "invalid", "went_back"]),
            (&all.ad_server_requests, &["ads", "no_ad", "timeout", "error"]),
            (&all.beacons, &["sent", "retried", "failed", "dropped", "refused"]),
        ];
        for (family, outcomes) in outcomes {
            outcomes.iter().for_each(|outcome| {
                drop(family.get_or_create(&labels([("channel", name), ("outcome", outcome)])))
            });
        }
        Reason::ALL.iter().for_each(|reason| drop(all.skips.get_or_create(&with("reason", reason.name()))));
        drop((
            all.origin_duration.get_or_create_owned(&own),
            all.ad_server_duration.get_or_create_owned(&own),
        ));
        Self {
            manifests: all.requests.get_or_create_owned(&served),
            manifest_duration: all.request_duration.get_or_create_owned(&with("route", "manifest")),
            patches: OnceLock::new(),
            origin_age: all.origin_age.get_or_create_owned(&own),
            origin_in_use: all.origin_in_use.get_or_create_owned(&own),
            stale_responses: all.stale_responses.get_or_create_owned(&own),
            breaks: all.breaks.get_or_create_owned(&own),
            cue_warnings: all.cue_warnings.get_or_create_owned(&own),
            sessions: all.sessions.get_or_create_owned(&own),
            sessions_started: all.sessions_started.get_or_create_owned(&own),
            break_seconds: all.break_seconds.get_or_create_owned(&own),
            ad_seconds: all.filled_seconds.get_or_create_owned(&with("with", "ads")),
            slate_seconds: all.filled_seconds.get_or_create_owned(&with("with", "slate")),
            funnel: Funnel::new(name, &all.funnel, &all.funnel_losses),
            all: all.clone(),
            name: name.to_owned(),
        }
    }

    pub fn decided_by_rule(&self, rule: &str, action: &str) {
        self.all
            .rule_decisions
            .get_or_create(&labels([("channel", &self.name), ("rule", rule), ("action", action)]))
            .inc();
    }

    pub fn manifest_served(&self, took: Duration) {
        self.manifests.inc();
        self.manifest_duration.observe(took.as_secs_f64());
    }

    pub fn patch_served(&self, took: Duration) {
        let (count, duration) = self.patches.get_or_init(|| {
            let route = labels([("channel", &self.name), ("route", "patch")]);
            let served = labels([("channel", &self.name), ("route", "patch"), ("status", "200")]);
            (
                self.all.requests.get_or_create_owned(&served),
                self.all.request_duration.get_or_create_owned(&route),
            )
        });
        count.inc();
        duration.observe(took.as_secs_f64());
    }

    pub fn origin_fetch(&self, outcome: &str, took: Duration) {
        self.timed_outcome(&self.all.origin_requests, &self.all.origin_duration, outcome, took);
    }

    pub fn ad_server_call(&self, outcome: &str, took: Duration) {
        self.timed_outcome(&self.all.ad_server_requests, &self.all.ad_server_duration, outcome, took);
    }

    pub fn skip(&self, reason: Reason) {
        self.all.skips.get_or_create(&labels([("channel", &self.name), ("reason", reason.name())])).inc();
    }

    pub fn decided(&self, FilledTime { length, ads, slate }: FilledTime) {
        self.break_seconds.inc_by(length.as_secs_f64());
        self.ad_seconds.inc_by(ads.as_secs_f64());
        self.slate_seconds.inc_by(slate.as_secs_f64());
    }

    fn timed_outcome(&self, counters: &Counters, histograms: &Histograms, outcome: &str, took: Duration) {
        counters.get_or_create(&labels([("channel", &self.name), ("outcome", outcome)])).inc();
        histograms.get_or_create(&labels([("channel", &self.name)])).observe(took.as_secs_f64());
    }
}
