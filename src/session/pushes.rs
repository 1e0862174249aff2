//! Decisions that are pushed for one session, and the one write that decides a break.
//!
//! A push is written only while the break has no decision, and a decision only while the push is
//! the one that it was made from. So a push that is acknowledged is what the viewer gets.

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::state::Session;
use super::stored::{Field, Fields, Stored};
use crate::channel::{BreakName, Channel, Identity, Push};
use crate::platform::store::{self, StoreError};
use crate::splice::breaks::BreakId;

const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);
const MAX_BYTES: u64 = 256 << 20;

/// A push as it is stored.
pub(super) type PackedPush = Arc<[u8]>;

/// What came of the write that decides a break.
pub(super) enum Verdict {
    /// The decision stands, and this replica is the one to count it.
    Won,
    /// Another replica's decision stands.
    Lost(Vec<u8>),
    /// The session's push is now this one, and the break is still undecided.
    Pushed(Option<PackedPush>),
}

/// It holds the pushes only when there is no shared store. A session need not have started.
pub(super) struct SessionPushes {
    in_memory: Cache<(Arc<str>, Box<str>, BreakName), PackedPush>,
    /// Makes a push and a decision one after the other, as the store would.
    writing: Mutex<()>,
}

impl SessionPushes {
    pub fn new() -> Self {
        let weigher = |_: &_, packed: &PackedPush| (256 + packed.len()).try_into().unwrap_or(u32::MAX);
        let cache = Cache::builder().max_capacity(MAX_BYTES).weigher(weigher).time_to_live(KEPT_FOR);
        Self { in_memory: cache.eviction_policy(EvictionPolicy::lru()).build(), writing: Mutex::default() }
    }

    /// Gives false, and keeps nothing, if the break is decided. `is_decided_here` is about this replica.
    pub async fn push(
        &self,
        (channel, id): (&Channel, &str),
        name: &BreakName,
        push: &Push,
        is_decided_here: impl Fn() -> bool,
    ) -> Result<bool, StoreError> {
        let packed = store::pack(push);
        if !channel.services.store.is_shared() {
            let _writing = self.writing.lock();
            let is_open = !is_decided_here();
            if is_open {
                self.in_memory.insert((channel.name.clone(), id.into(), name.clone()), packed.into());
            }
            return Ok(is_open);
        }
        if is_decided_here() {
            return Ok(false);
        }
        let stored = Stored { ttl: KEPT_FOR, ..Stored::new(channel, id) };
        let found = stored.put_if(&[(Field::Decision(name), None)], &[(Field::Push(name), &packed)]).await?;
        Ok(found.is_none())
    }

    /// A push for the session that named the break by another of its stream's titles. `stored` is the session.
    pub fn under_other_title(
        &self,
        session: &Session,
        stream: &Identity,
        id: BreakId,
        stored: &Fields,
    ) -> Option<PackedPush> {
        stream.other_titles().into_iter().find_map(|title| {
            let name = BreakName { title, id };
            let in_store = stored.get(Field::Push(&name)).map(Into::into);
            in_store.or_else(|| {
                self.in_memory.get(&(session.channel.name.clone(), session.id.as_str().into(), name))
            })
        })
    }

    /// Decides the break, unless it is decided or its push is no longer `seen`. `play` is called
    /// if the decision stands, and `packed` if it is to be stored.
    pub async fn decide<'a>(
        &self,
        session: &Session,
        name: &BreakName,
        seen: Option<&[u8]>,
        packed: impl FnOnce() -> &'a [u8],
        play: impl FnOnce(),
    ) -> Verdict {
        if !session.channel.services.store.is_shared() {
            let key = (session.channel.name.clone(), session.id.as_str().into(), name.clone());
            let _writing = self.writing.lock();
            let push = self.in_memory.get(&key);
            if push.as_deref() != seen {
                return Verdict::Pushed(push);
            } else if push.is_some() {
                self.in_memory.invalidate(&key);
            }
            play();
            return Verdict::Won;
        }
        let verdict = Self::decide_in_store(session, name, seen, packed()).await;
        if matches!(verdict, Verdict::Won) {
            play();
        }
        verdict
    }

    async fn decide_in_store(
        session: &Session,
        name: &BreakName,
        seen: Option<&[u8]>,
        packed: &[u8],
    ) -> Verdict {
        let (decision, winner, mark) = (Field::Decision(name), Field::Winner(name), session.mark());
        let expected = [(decision, None), (winner, None), (Field::Push(name), seen)];
        match session.stored().put_if(&expected, &[(decision, packed), (winner, &mark)]).await {
            Ok(None) => Verdict::Won,
            // Two replicas can make the very same decision, so only the mark tells whose it is.
            Ok(Some([Some(first), winner, _])) if first != packed || winner.as_deref() != Some(&mark) => {
                Verdict::Lost(first)
            }
            Ok(Some([None, _, push])) if push.as_deref() != seen => Verdict::Pushed(push.map(Into::into)),
            // The reply to this replica's first try was lost.
            Ok(Some(_)) => Verdict::Won,
            Err(error) => {
                session.note_failed_write(&error);
                Verdict::Won
            }
        }
    }
}
