//! What the origin has said of viewers' tokens, kept by digest and only in this replica's memory.

use std::hash::{BuildHasher, Hash, RandomState};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::error::OriginError;

/// A pass is checked again after this and up to a minute more, so that an audience spreads out.
const RECHECK_AFTER: Duration = Duration::from_secs(120);
const RECHECK_SPREAD_MILLIS: u64 = 60_000;
/// Or after this, when the last try got no answer.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// A pass that the origin has not confirmed for this long is gone.
const PASS_LASTS: Duration = Duration::from_secs(3600);
/// Short, since a token can be refused for being a few seconds early.
const REFUSAL_LASTS: Duration = Duration::from_secs(5);
const MAX_REFUSALS: u64 = 100_000;

/// A SipHash under a key that never leaves the process, so a caller cannot search for a collision.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Digest(u64);

pub(super) enum Verdict {
    Passed,
    /// It has passed, and is to be checked again.
    Due,
    Refused(OriginError),
    Unknown,
}

/// A check that is under way. It goes on when those who wait for it hang up.
#[derive(Clone)]
pub(super) struct Pending {
    pub began: Instant,
    pub answer: Shared<BoxFuture<'static, Result<(), OriginError>>>,
}

#[derive(Clone, Copy)]
struct Pass {
    confirmed: Instant,
    recheck_at: Instant,
}

pub(super) struct Verdicts {
    key: RandomState,
    passes: Cache<Digest, Pass, foldhash::fast::RandomState>,
    /// Apart from the passes, which a flood of refusals must not evict.
    refusals: Cache<Digest, (OriginError, Instant)>,
    pending: Mutex<foldhash::HashMap<Digest, Pending>>,
}

impl Verdicts {
    pub fn new(max_passes: u64) -> Self {
        let passes = Cache::builder().max_capacity(max_passes).eviction_policy(EvictionPolicy::lru());
        let refusals = Cache::builder().max_capacity(MAX_REFUSALS).eviction_policy(EvictionPolicy::lru());
        Self {
            key: RandomState::new(),
            passes: passes.time_to_live(PASS_LASTS).build_with_hasher(Default::default()),
            refusals: refusals.time_to_live(REFUSAL_LASTS).build(),
            pending: Mutex::default(),
        }
    }

    pub fn digest(&self, request: impl Hash) -> Digest {
        Digest(self.key.hash_one(request))
    }

    pub fn get(&self, digest: Digest, now: Instant) -> Verdict {
        if let Some(pass) = self.passes.get(&digest)
            && now < pass.confirmed + PASS_LASTS
        {
            return if now < pass.recheck_at { Verdict::Passed } else { Verdict::Due };
        }
        match self.refusals.get(&digest) {
            Some((refusal, at)) if now < at + REFUSAL_LASTS => Verdict::Refused(refusal),
            _ => Verdict::Unknown,
        }
    }

    pub fn pending(&self, digest: Digest) -> Option<Pending> {
        self.pending.lock().get(&digest).cloned()
    }

    /// Starts `check` and records its answer, unless a check of that digest is under way.
    pub fn check(
        self: &Arc<Self>,
        digest: Digest,
        check: impl Future<Output = Result<(), OriginError>> + Send + 'static,
    ) -> Pending {
        let start = || {
            let verdicts = self.clone();
            let task = tokio::spawn(async move {
                // A check that panics must not stay pending for ever.
                let answer =
                    AssertUnwindSafe(check).catch_unwind().await.unwrap_or(Err(OriginError::Interrupted));
                verdicts.record(digest, &answer);
                verdicts.pending.lock().remove(&digest);
                answer
            });
            let answer = task.map(|answer| answer.unwrap_or(Err(OriginError::Interrupted)));
            Pending { began: Instant::now(), answer: answer.boxed().shared() }
        };
        self.pending.lock().entry(digest).or_insert_with(start).clone()
    }

    fn record(&self, digest: Digest, answer: &Result<(), OriginError>) {
        let now = Instant::now();
        match answer {
            Ok(()) => {
                let spread = Duration::from_millis(fastrand::u64(..RECHECK_SPREAD_MILLIS));
                self.passes.insert(digest, Pass { confirmed: now, recheck_at: now + RECHECK_AFTER + spread });
            }
            Err(refusal @ OriginError::TokenRefused(_)) => {
                self.refusals.insert(digest, (refusal.clone(), now));
                self.passes.invalidate(&digest);
            }
            Err(_) => {
                if let Some(pass) = self.passes.get(&digest) {
                    self.passes.insert(digest, Pass { recheck_at: now + RETRY_AFTER, ..pass });
                }
            }
        }
    }
}
