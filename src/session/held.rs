//! The sessions in a replica's memory, each until its lease runs out.
//!
//! This is no cache: it has no capacity, since any eviction could take a viewer who is watching.

use std::sync::Arc;

use compact_str::CompactString;
use dashmap::{DashMap, Entry};
use parking_lot::Mutex;

use super::shares::Shares;
use super::state::Session;
use crate::ads::Device;
use crate::channel::Channel;

/// A sweep holds up the requests of one shard at a time.
const SHARDS: usize = 256;

/// Whole seconds from the start of the process.
pub(super) type Second = u32;

/// The channel's address, which its sessions keep from being used again, and the session's id.
type Key = (usize, CompactString);

pub(super) struct Leases {
    leases: DashMap<Key, Lease, foldhash::fast::RandomState>,
    shares: Mutex<Shares>,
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

impl Leases {
    pub fn new() -> Self {
        Self {
            leases: DashMap::with_hasher_and_shard_amount(Default::default(), SHARDS),
            shares: Shares::new().into(),
        }
    }

    pub fn count(&self) -> usize {
        self.shares.lock().total()
    }

    /// Whether the rest of `cap` is kept for clients that hold fewer sessions than this one.
    pub fn is_kept_from(&self, device: &Device, cap: usize) -> bool {
        self.shares.lock().is_kept_from(device, cap)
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
        match &entry {
            Entry::Occupied(held) if Arc::ptr_eq(&held.get().session, &lease.session) => {}
            Entry::Occupied(held) => {
                let mut shares = self.shares.lock();
                shares.remove(&held.get().session.profile.device);
                shares.add(&lease.session.profile.device);
            }
            Entry::Vacant(_) => self.shares.lock().add(&lease.session.profile.device),
        }
        entry.insert(lease);
    }

    /// Lets go of the sessions whose leases have run out.
    pub fn sweep(&self, now: Second) {
        self.leases.retain(|_, lease| {
            let is_over = lease.until <= now;
            if is_over {
                self.shares.lock().remove(&lease.session.profile.device);
            }
            !is_over
        });
    }

    pub fn sessions(&self) -> impl Iterator<Item = Arc<Session>> {
        self.leases.iter().map(|lease| lease.session.clone())
    }
}
