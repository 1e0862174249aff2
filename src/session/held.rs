//! The sessions in a replica's memory, each until its lease runs out.
//!
//! This is no cache: it has no capacity, since any eviction could take a viewer who is watching.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use compact_str::CompactString;
use dashmap::{DashMap, Entry};

use super::state::Session;
use crate::channel::Channel;

/// A sweep holds up the requests of one shard at a time.
const SHARDS: usize = 256;

/// Whole seconds from the start of the process.
pub(super) type Second = u32;

/// The channel's address, which its sessions keep from being used again, and the session's id.
type Key = (usize, CompactString);

pub(super) struct Held {
    leases: DashMap<Key, Lease, foldhash::fast::RandomState>,
    count: AtomicUsize,
}

#[derive(Clone)]
pub(super) struct Lease {
    pub session: Arc<Session>,
    /// It is here and not in the session, so that a sweep reads no session.
    pub until: Second,
}

fn key(channel: &Arc<Channel>, id: &str) -> Key {
    (Arc::as_ptr(channel).addr(), id.into())
}

impl Held {
    pub fn new() -> Self {
        Self { leases: DashMap::with_hasher_and_shard_amount(Default::default(), SHARDS), count: 0.into() }
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub fn get(&self, channel: &Arc<Channel>, id: &str, now: Second) -> Option<Lease> {
        Some(self.leases.get(&key(channel, id))?.clone()).filter(|lease| now < lease.until)
    }

    /// Holds the session, unless another of its id is held. Gives the one that is.
    pub fn insert(&self, lease: Lease, now: Second) -> Arc<Session> {
        let session = lease.session.clone();
        match self.leases.entry(key(&session.channel, &session.id)) {
            Entry::Occupied(held) if now < held.get().until => return held.get().session.clone(),
            entry => self.put(entry, lease),
        }
        session
    }

    /// Holds the session even if it had been let go.
    pub fn renew(&self, lease: Lease) {
        self.put(self.leases.entry(key(&lease.session.channel, &lease.session.id)), lease);
    }

    fn put(&self, entry: Entry<'_, Key, Lease>, lease: Lease) {
        if matches!(entry, Entry::Vacant(_)) {
            self.count.fetch_add(1, Relaxed);
        }
        entry.insert(lease);
    }

    /// Lets go of the sessions whose leases have run out.
    pub fn sweep(&self, now: Second) {
        self.leases.retain(|_, lease| {
            let is_over = lease.until <= now;
            if is_over {
                self.count.fetch_sub(1, Relaxed);
            }
            !is_over
        });
    }

    pub fn sessions(&self) -> impl Iterator<Item = Arc<Session>> {
        self.leases.iter().map(|lease| lease.session.clone())
    }
}
