//! The bound on the beacons that a replica holds, and each tracker's share of it.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::Semaphore;
use url::Origin;

use super::concurrency::Gate;
use crate::tracking::beacon::{Beacon, BeaconOutcome};

/// About what a beacon takes beside its URL and the device's headers.
const OVERHEAD_BYTES: usize = 512;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub queue_bytes: usize,
    /// Requests in flight, to all trackers and to any one.
    pub connections: usize,
    pub connections_per_tracker: usize,
}

impl Limits {
    pub const DEFAULT: Self =
        Self { queue_bytes: 256 << 20, connections: 8192, connections_per_tracker: 2048 };
}

/// A scheme, host and port that has beacons waiting.
pub struct Tracker {
    pub origin: Origin,
    pub gate: Gate,
}

pub struct Rooms {
    limits: Limits,
    connections: Arc<Semaphore>,
    /// Only trackers that have beacons waiting, so the bytes bound it.
    shares: Mutex<HashMap<Origin, Share>>,
    /// The sum of the shares. It changes only while they are locked.
    bytes: Gauge,
}

struct Share {
    tracker: Arc<Tracker>,
    bytes: usize,
}

/// One beacon's room in the queue, given back when dropped.
pub struct Room {
    rooms: Arc<Rooms>,
    pub tracker: Arc<Tracker>,
    bytes: usize,
}

impl Rooms {
    pub fn new(limits: Limits, bytes: Gauge) -> Arc<Self> {
        let connections = Arc::new(Semaphore::new(limits.connections));
        Arc::new(Self { limits, connections, shares: Mutex::default(), bytes })
    }

    pub fn free_bytes(&self) -> usize {
        self.limits.queue_bytes.saturating_sub(self.bytes.get() as usize)
    }

    /// A tracker may hold twice what is free, so however many are dead, those that keep up find room.
    pub fn admit(self: &Arc<Self>, beacon: &Beacon) -> Result<Room, BeaconOutcome> {
        let url = beacon.url.as_ref().ok_or(BeaconOutcome::Refused)?;
        let origin = url.origin();
        if !origin.is_tuple() {
            return Err(BeaconOutcome::Refused);
        }
        let device = &beacon.source.device;
        let headers = [&device.user_agent, &device.referer, &device.accept_language];
        let bytes = OVERHEAD_BYTES
            + url.as_str().len()
            + headers.into_iter().flatten().map(|header| header.len()).sum::<usize>();

        let mut shares = self.shares.lock();
        let held = shares.get(&origin).map_or(0, |share| share.bytes);
        if held + bytes > 2 * self.free_bytes().saturating_sub(bytes) {
            return Err(BeaconOutcome::Dropped);
        }
        let share = shares.entry(origin).or_insert_with_key(|origin| {
            let gate = Gate::new(self.limits.connections_per_tracker, self.connections.clone());
            Share { tracker: Arc::new(Tracker { origin: origin.clone(), gate }), bytes: 0 }
        });
        share.bytes += bytes;
        self.bytes.inc_by(bytes as i64);
        Ok(Room { rooms: self.clone(), tracker: share.tracker.clone(), bytes })
    }

    #[cfg(test)]
    pub fn trackers(&self) -> usize {
        self.shares.lock().len()
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let mut shares = self.rooms.shares.lock();
        self.rooms.bytes.dec_by(self.bytes as i64);
        if let Some(share) = shares.get_mut(&self.tracker.origin) {
            share.bytes -= self.bytes;
            if share.bytes == 0 {
                shares.remove(&self.tracker.origin);
            }
        }
    }
}
