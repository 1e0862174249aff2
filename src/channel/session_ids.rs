//! Counting a fleet's sessions, of which several replicas can hold the same one.
//!
//! Each replica gives the smallest digests of its ids. Below the lowest cut, those are a whole and fair
//! sample of the fleet's sessions, and show how far the replicas overlap.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const SAMPLE_SIZE: usize = 256;

/// How many sessions have each digest. `None` with no shared store.
pub struct SessionIds(Option<Mutex<BTreeMap<u32, u32>>>);

/// In rising order.
#[derive(Default, Serialize, Deserialize)]
pub struct SessionSample(Vec<u32>);

fn digest(id: &str) -> u32 {
    crc32fast::hash(id.as_bytes())
}

impl SessionIds {
    pub fn new(is_shared: bool) -> Self {
        Self(is_shared.then(Mutex::default))
    }

    pub fn add(&self, id: &str) {
        if let Some(counts) = &self.0 {
            *counts.lock().entry(digest(id)).or_default() += 1;
        }
    }

    pub fn remove(&self, id: &str) {
        let Some(counts) = &self.0 else { return };
        let (digest, mut counts) = (digest(id), counts.lock());
        match counts.get_mut(&digest) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&digest)),
        }
    }

    pub fn sample(&self) -> SessionSample {
        let smallest =
            self.0.as_ref().map(|counts| counts.lock().keys().take(SAMPLE_SIZE).copied().collect());
        SessionSample(smallest.unwrap_or_default())
    }
}

impl SessionSample {
    /// How many different sessions there are among the `held` of the replicas that gave those samples.
    pub fn distinct(held: u64, samples: &[Self]) -> u64 {
        let cut =
            samples.iter().filter_map(|sample| sample.0.get(SAMPLE_SIZE - 1)).min().unwrap_or(&u32::MAX);
        let all: Vec<&u32> = samples.iter().flat_map(|sample| &sample.0).filter(|&own| own <= cut).collect();
        let different = all.iter().collect::<BTreeSet<_>>().len() as u64;
        (held * different).checked_div(all.len() as u64).unwrap_or(held)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn count(replicas: [Range<u32>; 3]) -> u64 {
        let held = replicas.iter().map(|viewers| viewers.len() as u64).sum();
        let sample = |viewers: Range<u32>| {
            let ids = SessionIds::new(true);
            ids.add("gone");
            viewers.for_each(|viewer| ids.add(&format!("viewer-{viewer}")));
            ids.remove("gone");
            ids.sample()
        };
        SessionSample::distinct(held, &replicas.map(sample))
    }

    #[test]
    fn a_session_counts_once_however_many_replicas_hold_it() {
        assert_eq!(count([0..0, 0..0, 0..0]), 0);
        assert_eq!(count([0..100, 50..200, 0..7]), 200);
        assert_eq!(count([0..9000, 0..9000, 0..9000]), 9000);
        assert_eq!(count([0..3000, 3000..6000, 6000..9000]), 9000);
        assert!(count([0..6000, 3000..9000, 0..1000]).abs_diff(9000) < 900);
    }
}
