//! Finding, starting and keeping sessions. At the cap, new ones are refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::decide::Memos;
use super::held::{Lease, Leases, Second};
use super::profile::{Profile, is_valid_id};
use super::pushes::SessionPushes;
use super::shares::Shares;
use super::state::Session;
use super::stored::{Field, Stored};
use super::write_back;
use crate::ads::Device;
use crate::channel::{BreakName, Channel, Push};
use crate::platform::store::{self, StoreError};
use crate::tracking::Beacons;

/// A live session that makes no second request is forgotten after this.
const TRIAL: Duration = Duration::from_secs(120);
const MAX_SHARED_HEADERS: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_sessions: usize,
    pub max_new_per_second: u32,
}

/// Why a new session is not taken on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this replica holds as many sessions as --max-sessions allows")]
    Sessions,
    #[error("sessions are starting faster than --max-new-sessions allows")]
    NewSessions,
    #[error("this replica is near --max-connections, and keeps the rest for current viewers")]
    Connections,
    #[error("this replica is near {0}, and keeps the rest for addresses that have fewer sessions")]
    Share(&'static str),
    #[error("this replica is near its memory limit, and keeps the rest for current viewers")]
    Memory,
}

impl Refusal {
    pub fn cause(self) -> &'static str {
        match self {
            Self::Sessions => "sessions",
            Self::NewSessions => "new_sessions",
            Self::Connections => "connections",
            Self::Share(_) => "session_share",
            Self::Memory => "memory",
        }
    }
}

#[derive(Clone)]
pub struct Sessions(Arc<Directory>);

struct Directory {
    held: Leases,
    /// One copy of each `User-Agent` and the like, which a crowd has few of.
    headers: Cache<Arc<str>, Arc<str>>,
    limits: Limits,
    /// The current second, and the sessions that have started in it.
    started: Mutex<(Second, Shares)>,
    is_short_of_memory: AtomicBool,
    epoch: Instant,
    pushes: SessionPushes,
    memos: Memos,
    beacons: Beacons,
}

fn seconds(duration: Duration) -> u32 {
    (duration.as_secs() + u64::from(duration.subsec_nanos() > 0)).try_into().unwrap_or(u32::MAX)
}

impl Sessions {
    pub fn new(limits: Limits, beacons: Beacons) -> Self {
        Self(Arc::new(Directory {
            held: Leases::new(),
            headers: Cache::new(MAX_SHARED_HEADERS),
            started: Mutex::new((0, Shares::new())),
            is_short_of_memory: false.into(),
            pushes: SessionPushes::new(),
            memos: Memos::new(),
            beacons,
            limits,
            epoch: Instant::now(),
        }))
    }

    /// The session, if this replica holds it. Asking keeps it alive.
    pub fn held(&self, channel: &Arc<Channel>, id: &str, now: Instant) -> Option<Arc<Session>> {
        let now = self.second(now);
        let Lease { session, until } = self.0.held.get(channel, id, now)?;
        let needed = now
            .saturating_add(seconds(channel.services.session_idle))
            .saturating_add(session.stay.load(Relaxed));
        if until <= needed {
            self.renew(&session, !session.on_trial.swap(false, Relaxed));
        }
        Some(session)
    }

    /// The session, from the store if another replica started it.
    pub async fn find(&self, channel: &Arc<Channel>, id: &str) -> Option<Arc<Session>> {
        if let Some(session) = self.held(channel, id, Instant::now()) {
            return Some(session);
        }
        let stored = Stored::new(channel, id);
        let packed = stored.get(Field::Profile).await.ok()??;
        Some(self.insert(channel, id, stored.unpack(Field::Profile, &packed)?, true))
    }

    /// The session with that id, started with `profile` if no replica has it. `crowded` asks for
    /// new viewers to be turned away.
    pub async fn open(
        &self,
        channel: &Arc<Channel>,
        id: &str,
        profile: Profile,
        crowded: bool,
    ) -> Result<Arc<Session>, Refusal> {
        if let Some(refusal) = self.refusal(crowded).or_else(|| self.take_turn(&profile.device)) {
            // A viewer of a replica that has gone is no new viewer, and may use a tenth more.
            let room = self.0.held.count()
                < self.0.limits.max_sessions.saturating_add(self.0.limits.max_sessions / 10 + 1);
            return if room { self.find(channel, id).await.ok_or(refusal) } else { Err(refusal) };
        }
        let stored = Stored::new(channel, id);
        let claimed = match channel.services.store.is_shared() {
            true => stored.first_write(Field::Profile, &store::pack(&profile)).await,
            false => Ok(None),
        };
        if let Ok(Some(first)) = &claimed
            && let Some(first) = stored.unpack(Field::Profile, first)
        {
            return Ok(self.insert(channel, id, first, true));
        }
        channel.metrics.sessions_started.inc();
        Ok(self.insert(channel, id, profile, claimed.is_ok()))
    }

    /// Why a session started now would be refused.
    pub fn refusal(&self, crowded: bool) -> Option<Refusal> {
        if crowded {
            Some(Refusal::Connections)
        } else if self.0.is_short_of_memory.load(Relaxed) {
            Some(Refusal::Memory)
        } else {
            (self.0.held.count() >= self.0.limits.max_sessions).then_some(Refusal::Sessions)
        }
    }

    pub fn set_short_of_memory(&self, is_short: bool) {
        self.0.is_short_of_memory.store(is_short, Relaxed);
    }

    /// Counts a new session of that device, unless it is refused.
    fn take_turn(&self, device: &Device) -> Option<Refusal> {
        if self.0.held.is_kept_from(device, self.0.limits.max_sessions) {
            return Some(Refusal::Share("--max-sessions"));
        }
        let (now, most) = (self.second(Instant::now()), self.0.limits.max_new_per_second as usize);
        let (second, started) = &mut *self.0.started.lock();
        if *second < now {
            (*second, *started) = (now, Shares::new());
        }
        if started.total() >= most {
            return Some(Refusal::NewSessions);
        }
        if started.is_kept_from(device, most) {
            return Some(Refusal::Share("--max-new-sessions"));
        }
        started.add(device);
        None
    }

    fn insert(
        &self,
        channel: &Arc<Channel>,
        id: &str,
        mut profile: Profile,
        is_stored: bool,
    ) -> Arc<Session> {
        let Device { user_agent, referer, accept_language, .. } = &mut profile.device;
        for header in [user_agent, referer, accept_language].into_iter().flatten() {
            *header = self.0.headers.get_with(header.clone(), || header.clone());
        }
        let (idle, now) = (channel.services.session_idle, self.second(Instant::now()));
        let trial = if profile.client_tracking { idle } else { TRIAL.min(idle) };
        let session = Arc::new(Session::new(channel, id, profile, is_stored));
        self.0
            .held
            .insert(Lease { session, until: now.saturating_add(seconds(trial)).saturating_add(1) }, now)
    }

    /// An on-demand viewer is silent between ads, so the session stays for the title's length.
    pub(super) fn keep_for(&self, session: &Arc<Session>, length: Duration) {
        session.stay.fetch_max(seconds(length), Relaxed);
        session.on_trial.store(false, Relaxed);
        self.renew(session, true);
    }

    /// Grants half as much again as is needed, so that most requests renew nothing.
    fn renew(&self, session: &Arc<Session>, in_store: bool) {
        let lease = seconds(session.channel.services.session_idle.saturating_mul(3) / 2)
            .saturating_add(session.stay.load(Relaxed));
        let until = self.second(Instant::now()).saturating_add(lease).saturating_add(1);
        self.0.held.renew(Lease { session: session.clone(), until });
        if in_store {
            write_back::renew(session);
        }
    }

    fn second(&self, now: Instant) -> Second {
        now.saturating_duration_since(self.0.epoch).as_secs().try_into().unwrap_or(u32::MAX)
    }

    /// Frees expired sessions.
    pub fn sweep(&self) {
        self.0.held.sweep(self.second(Instant::now()));
    }

    /// A few of the channel's sessions, for the console.
    pub fn sample(&self, channel: &Arc<Channel>, count: usize) -> Vec<Arc<Session>> {
        let all = self.0.held.sessions().take(10_000);
        let viewers = all.filter(|session| is_valid_id(&session.id));
        viewers.filter(|session| Arc::ptr_eq(&session.channel, channel)).take(count).collect()
    }

    /// Keeps a decision for one session. Returns whether that session's break is decided already.
    pub async fn push(
        &self,
        channel: &Arc<Channel>,
        id: &str,
        name: &BreakName,
        push: &Push,
    ) -> Result<bool, StoreError> {
        let is_decided_here = || {
            let lease = self.0.held.get(channel, id, self.second(Instant::now()));
            lease.is_some_and(|lease| lease.session.decision(name).is_some())
        };
        Ok(!self.0.pushes.push((channel, id), name, push, is_decided_here).await?)
    }

    pub(super) fn pushes(&self) -> &SessionPushes {
        &self.0.pushes
    }

    pub fn beacons(&self) -> &Beacons {
        &self.0.beacons
    }

    pub(super) fn memos(&self) -> &Memos {
        &self.0.memos
    }
}
