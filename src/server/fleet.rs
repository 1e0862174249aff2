//! Each replica's figures in the store, from which any of them can give the fleet's.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::figures::Figures;
use super::proxy::Proxy;
use crate::format::time::Time;
use crate::platform::{clock, store};

const KEY: &str = "figures";
pub const PUBLISH_EVERY: Duration = Duration::from_secs(2);
/// A replica that has been silent for this long has died.
const SILENT_FOR: Duration = Duration::from_secs(10);
/// One replica places an ad and another starts it, so the funnel needs the counts of those that have gone.
const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);
const MAX_STREAMS: usize = 20;

#[derive(Serialize, Deserialize)]
pub struct Report {
    at: Timestamp,
    pub is_running: bool,
    pub channels: BTreeMap<String, Figures>,
}

pub async fn publish(proxy: &Proxy, is_running: bool) {
    let store = &proxy.services.store;
    if !store.is_shared() {
        return;
    }
    let mut held = proxy.streams.by_channel();
    let mut report = Report { at: clock::now(), is_running, channels: BTreeMap::new() };
    for (name, channel) in proxy.channels.load().iter() {
        let mut figures = Figures::of(channel, &held.take(channel));
        figures.streams.retain(|stream| stream.is_watched());
        figures.streams.sort_by_key(|stream| stream.idle);
        // Some of each, since one stream that works outweighs any number of made-up paths.
        let (failing, working): (Vec<_>, Vec<_>) =
            figures.streams.drain(..).partition(|stream| stream.is_failing());
        figures
            .streams
            .extend([failing, working].into_iter().flat_map(|some| some.into_iter().take(MAX_STREAMS)));
        if !is_running {
            figures.keep_counts();
        }
        report.channels.insert(name.clone(), figures);
    }
    if let Err(error) = store.put(KEY, &[(&proxy.replica, &store::pack(&report))], KEPT_FOR).await {
        tracing::debug!(%error, "this replica's figures were not shared");
    }
}

/// What the other replicas last said, or nothing while the store is away. Old reports are removed.
pub async fn others(proxy: &Proxy) -> Vec<Report> {
    let (store, now) = (&proxy.services.store, clock::now());
    let stored = store.get_all(KEY).await.unwrap_or_default();
    let (mut reports, mut expired) = (Vec::new(), Vec::new());
    for (replica, packed) in stored.iter().filter(|(replica, _)| **replica != *proxy.replica) {
        let Ok(mut report) = store::unpack::<Report>(packed) else { continue };
        let age = Time::between(report.at, now).to_std();
        if age > KEPT_FOR {
            expired.push(replica.as_str());
            continue;
        }
        report.is_running &= age < SILENT_FOR;
        for figures in report.channels.values_mut() {
            figures.streams.iter_mut().for_each(|stream| stream.idle += age);
            if !report.is_running {
                figures.keep_counts();
            }
        }
        reports.push(report);
    }
    let _ = store.remove(KEY, &expired).await;
    reports
}
