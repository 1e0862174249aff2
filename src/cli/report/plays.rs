//! Counts an event once for each play of an ad, however many URLs the ad has for it, in bounded memory.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;

use super::line::{Beacon, Line};

/// An ad has no more URLs than this.
const MAX_URLS: usize = 256;
/// How many events [`RecentEvents`] is sure to remember.
const REMEMBERED: usize = 200_000;

/// One event of one row.
#[derive(Default)]
pub struct Plays {
    /// How many beacons were sent to each of the event's URLs.
    by_url: Vec<u64>,
    /// Plays in lines that do not say which URL they were for.
    unnumbered: u64,
}

impl Plays {
    /// `beacon` is that of `line`, and was sent.
    pub fn add(&mut self, line: &Line, beacon: &Beacon, recent: &mut RecentEvents) {
        let Some(index) = beacon.url_index else {
            self.unnumbered += u64::from(!recent.has_another_url(line, beacon));
            return;
        };
        let index = usize::from(index).min(MAX_URLS);
        if self.by_url.len() <= index {
            self.by_url.resize(index + 1, 0);
        }
        self.by_url[index] += 1;
    }

    /// That of the URL which was reached most often, so that a third party's outage takes nothing away.
    pub fn count(&self) -> u64 {
        self.by_url.iter().copied().max().unwrap_or(0) + self.unnumbered
    }
}

/// The second release does not number an event's URLs. Their lines have one `due`, and are close together.
#[derive(Default)]
pub struct RecentEvents {
    hasher: RandomState,
    /// The hash of each event, and of the beacon that was counted for it.
    newer: HashMap<u64, u64>,
    older: HashMap<u64, u64>,
}

impl RecentEvents {
    /// Whether another beacon of the same event has been counted.
    fn has_another_url(&mut self, line: &Line, beacon: &Beacon) -> bool {
        if line.transaction.is_none() || beacon.due.is_none() {
            return false;
        }
        let event = self.hasher.hash_one((&line.transaction, &beacon.ad, &beacon.event, &beacon.due));
        let own = self.hasher.hash_one((line.time, &beacon.tracker));
        if let Some(&counted) = self.newer.get(&event).or_else(|| self.older.get(&event)) {
            return counted != own;
        }
        if self.newer.len() == REMEMBERED {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(event, own);
        false
    }
}
