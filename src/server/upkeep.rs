//! Housekeeping. Each task is apart, so that one which waits for a disk or the network holds up no other.

use std::sync::Arc;
use std::time::Duration;

use super::fleet;
use super::proxy::Proxy;
use crate::platform::{log, machine};

const SWEEP_EVERY: Duration = Duration::from_secs(1);
const TEND_CHANNELS_EVERY: Duration = Duration::from_secs(10);
const TEND_CREATIVES_EVERY: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_secs(10);

/// Frees expired sessions, and keeps new ones out while memory is short.
pub(super) async fn tend_sessions(proxy: Arc<Proxy>) {
    let most_resident = proxy.config.caps.resident_bytes as u64;
    while proxy.closing.run_until_cancelled(tokio::time::sleep(SWEEP_EVERY)).await.is_some() {
        let sessions = proxy.sessions.clone();
        let sweeping = tokio::task::spawn_blocking(move || {
            sessions.sweep();
            sessions.set_short_of_memory(machine::resident_bytes().is_some_and(|held| held > most_resident));
        });
        // A panic is logged where it happens, and the next sweep starts afresh.
        let _ = sweeping.await;
    }
}

/// Frees the streams that nobody watches, and the bookings and pushes that have expired.
pub(super) async fn tend_channels(proxy: Arc<Proxy>) {
    while proxy.closing.run_until_cancelled(tokio::time::sleep(TEND_CHANNELS_EVERY)).await.is_some() {
        sweep_channels(&proxy).await;
    }
}

pub(super) async fn sweep_channels(proxy: &Proxy) {
    proxy.streams.sweep();
    for channel in proxy.channels.load_full().values() {
        channel.board.drop_expired().await;
    }
}

/// Learns of the blocks that other replicas were told of.
pub(super) async fn read_orders(proxy: Arc<Proxy>) {
    while proxy.closing.run_until_cancelled(tokio::time::sleep(TEND_CREATIVES_EVERY)).await.is_some() {
        proxy.services.creatives.read_orders().await;
    }
}

pub(super) async fn follow_up_creatives(proxy: Arc<Proxy>) {
    while proxy.closing.run_until_cancelled(tokio::time::sleep(TEND_CREATIVES_EVERY)).await.is_some() {
        proxy.services.creatives.follow_up().await;
    }
}

/// Tells other replicas what their consoles show of this one.
pub(super) async fn share_figures(proxy: Arc<Proxy>) {
    // Each start adds a report, so each clears the old ones.
    fleet::others(&proxy).await;
    while !proxy.closing.is_cancelled() {
        fleet::publish(&proxy, true).await;
        proxy.sessions.beacons().undelivered().share(&proxy.replica).await;
        tokio::time::sleep(fleet::PUBLISH_EVERY).await;
    }
}

/// Says in the log that lines are missing from it.
pub(super) async fn report_log_gaps(proxy: Arc<Proxy>) {
    let mut reported = (0, 0);
    while proxy.closing.run_until_cancelled(tokio::time::sleep(REPORT_EVERY)).await.is_some() {
        let dropped = (log::limited_lines(), log::unwritten_lines());
        if dropped != reported {
            let (repeated, unwritten) = (dropped.0 - reported.0, dropped.1 - reported.1);
            tracing::warn!(repeated, unwritten, "lines were left out of the log");
            reported = dropped;
        }
    }
}
