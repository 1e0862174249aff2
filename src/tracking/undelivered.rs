//! Each session's beacons that did not reach their tracker.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hyper::StatusCode;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::beacon::{Beacon, BeaconOutcome};
use crate::platform::store::{self, Store};

const MAX_SESSIONS: u64 = 20_000;
const MAX_GROUPS: usize = 16;
const KEPT_FOR: Duration = Duration::from_secs(3600);
/// A tracker fails for a whole audience at once, which must not cost the store a write for each.
const MAX_SHARED_AT_ONCE: usize = 200;

/// Beacons of one ad that failed at one tracker in the same way.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FailedBeacons {
    #[schema(required)]
    ad: Option<String>,
    /// Its host.
    #[schema(required)]
    tracker: Option<String>,
    /// `failed`, `dropped` or `refused`.
    outcome: String,
    /// The tracker's last answer, if it gave one.
    #[schema(required)]
    status: Option<u16>,
    count: u32,
}

/// By `[session.uuid]`.
pub struct Undelivered {
    store: Store,
    by_session: Cache<String, Arc<Mutex<Vec<FailedBeacons>>>>,
    unshared: Mutex<BTreeSet<String>>,
}

fn key(session: &str) -> String {
    format!("undelivered:{session}")
}

fn add(groups: &mut Vec<FailedBeacons>, new: FailedBeacons) {
    let is_alike = |old: &FailedBeacons| {
        (&old.ad, &old.tracker, &old.outcome, old.status) == (&new.ad, &new.tracker, &new.outcome, new.status)
    };
    if let Some(old) = groups.iter_mut().find(|old| is_alike(old)) {
        old.count = old.count.saturating_add(new.count);
        return;
    }
    if groups.len() == MAX_GROUPS {
        groups.remove(0);
    }
    groups.push(new);
}

impl Undelivered {
    pub fn new(store: Store) -> Self {
        let cache = Cache::builder().max_capacity(MAX_SESSIONS).time_to_idle(KEPT_FOR);
        Self {
            store,
            by_session: cache.eviction_policy(EvictionPolicy::lru()).build(),
            unshared: Mutex::default(),
        }
    }

    pub fn note(&self, beacon: &Beacon, outcome: BeaconOutcome, status: Option<StatusCode>) {
        let has_failed = !matches!(outcome, BeaconOutcome::Sent | BeaconOutcome::Retried);
        let Some(session) = beacon.source.session.as_ref().filter(|_| has_failed) else { return };
        let failed = FailedBeacons {
            ad: beacon.ad.as_deref().map(str::to_owned),
            tracker: beacon.url.as_ref().and_then(Url::host_str).map(str::to_owned),
            outcome: outcome.name().into(),
            status: status.map(|status| status.as_u16()),
            count: 1,
        };
        add(&mut self.by_session.get_with_by_ref(session, Arc::default).lock(), failed);
        let mut unshared = self.unshared.lock();
        if self.store.is_shared() && (unshared.len() as u64) < MAX_SESSIONS {
            unshared.insert(session.clone());
        }
    }

    /// Tells other replicas of some of the sessions that have new failures. `replica` names this one.
    pub async fn share(&self, replica: &str) {
        let sessions: Vec<String> =
            std::iter::from_fn(|| self.unshared.lock().pop_first()).take(MAX_SHARED_AT_ONCE).collect();
        let write = async |session: String| {
            let packed = store::pack(&self.own(&session));
            if self.store.put(&key(&session), &[(replica, &packed)], KEPT_FOR).await.is_err() {
                self.unshared.lock().insert(session);
            }
        };
        join_all(sessions.into_iter().map(write)).await;
    }

    /// On every replica. `replica` names this one.
    pub async fn of_session(&self, session: &str, replica: &str) -> Vec<FailedBeacons> {
        let mut groups = self.own(session);
        let stored = self.store.get_all(&key(session)).await.unwrap_or_default();
        for (_, packed) in stored.iter().filter(|(writer, _)| *writer != replica) {
            for group in store::unpack::<Vec<FailedBeacons>>(packed).unwrap_or_default() {
                add(&mut groups, group);
            }
        }
        groups
    }

    fn own(&self, session: &str) -> Vec<FailedBeacons> {
        self.by_session.get(session).map(|groups| groups.lock().clone()).unwrap_or_default()
    }
}
