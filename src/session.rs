//! Sessions: who is watching, and what was decided for them. A session holds no document.

mod ask;
mod beacons;
mod context;
mod decide;
mod decision;
mod directory;
mod explanation;
mod recall;
mod report;
mod settle;
mod stored;
mod tracking;
mod viewing;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};

use compact_str::CompactString;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use beacons::SegmentRequest;
pub use directory::{Limits, Refusal, Sessions};
pub use explanation::{Explanation, ReasonName, Skipped};
pub use report::explain;

use crate::ads::Device;
use crate::channel::Channel;
use crate::render::{Output, Viewer};
use crate::splice::Snapshot;
use crate::stream::{Stream, View};
use viewing::Viewing;

/// A viewer can watch several titles under one id. The oldest makes way for more.
const MAX_VIEWINGS: usize = 8;

pub struct Session {
    pub id: CompactString,
    pub channel: Arc<Channel>,
    pub profile: Profile,
    viewings: Mutex<Vec<Viewing>>,
    /// Held while breaks are decided, so that concurrent requests agree.
    gate: tokio::sync::Mutex<()>,
    /// When it may be forgotten, in seconds from the start of the process.
    expires: AtomicU32,
    /// For how long it is kept after a request, beyond the usual, in seconds.
    stay: AtomicU32,
    /// The store's generation when all of it was known to be there. Zero: it is not.
    stored_in: AtomicU32,
    /// It has made one request, and may never make another.
    on_trial: AtomicBool,
}

/// What a session is started with. It never changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    pub started: Timestamp,
    /// The player parameters, as a query string.
    pub params: Box<str>,
    pub device: Device,
    /// The player sends the beacons, from the tracking JSON.
    pub client_tracking: bool,
    /// The stream that it was started for by POST.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Box<str>>,
}

impl Profile {
    fn params(&self) -> url::form_urlencoded::Parse<'_> {
        url::form_urlencoded::parse(self.params.as_bytes())
    }
}

/// 1 to 64 URL-safe characters. Dots alone would climb the path of a segment's URL.
pub fn is_valid_id(id: &str) -> bool {
    (1..=64).contains(&id.len())
        && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~".contains(&b))
        && id != "."
        && id != ".."
}

/// An id that cannot be guessed, since it is all that guards a session.
pub fn new_id() -> Option<String> {
    use base64::Engine;
    let random: [u8; 15] = ring::rand::generate(&ring::rand::SystemRandom::new()).ok()?.expose();
    Some(base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(random))
}

impl Session {
    /// Its stream of that target, which saves a look-up on each refresh.
    pub fn stream(&self, target: &str) -> Option<Arc<Stream>> {
        self.viewings.lock().iter().find(|viewing| *viewing.target == *target)?.stream.upgrade()
    }

    /// The stream that it last began to watch.
    pub fn target(&self) -> Option<Arc<str>> {
        self.viewings
            .lock()
            .last()
            .map(|viewing| viewing.target.clone())
            .or_else(|| self.profile.target.as_deref().map(Arc::from))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.channel.metrics.sessions.dec();
    }
}

/// Why a session cannot be given its MPD.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum SessionError {
    #[error("the origin has started its timeline over, so this session cannot go on; start a new one")]
    Restarted,
    #[error("the session's breaks could not be decided")]
    Interrupted,
}

/// One request of one session for one stream.
#[derive(Clone)]
pub struct Visit {
    pub session: Arc<Session>,
    pub stream: Arc<Stream>,
    pub view: Arc<View>,
}

impl Visit {
    /// The session's MPD.
    pub async fn manifest(&self, sessions: &Sessions, viewer: &Viewer<'_>) -> Result<Output, SessionError> {
        let write = |viewing: &Viewing, snapshot: &Snapshot| {
            Some(viewing.renderer(&self.view)?.write(&viewing.plan(snapshot), viewer))
        };
        self.with_settled(sessions, write).await?.ok_or(SessionError::Interrupted)
    }

    /// Runs `read` once every break that has begun is decided. Most requests find that so already.
    async fn with_settled<T>(
        &self,
        sessions: &Sessions,
        read: impl Fn(&Viewing, &Snapshot) -> T,
    ) -> Result<T, SessionError> {
        for _ in 0..2 {
            if let Some(result) = self.if_settled(&read) {
                return Ok(result);
            }
            // On a task of its own, so that a viewer who hangs up leaves nothing half done.
            let settling =
                self.session.channel.services.tasks.spawn(Box::pin(self.clone().settle(sessions.clone())));
            settling.await.map_err(|_| SessionError::Interrupted)??;
        }
        self.if_settled(&read).ok_or(SessionError::Interrupted)
    }

    fn if_settled<T>(&self, read: impl Fn(&Viewing, &Snapshot) -> T) -> Option<T> {
        let mut viewings = self.session.viewings.lock();
        let viewing = viewings.iter_mut().find(|viewing| viewing.title == self.stream.title)?;
        let snapshot = viewing.snapshot(&self.view)?;
        let asks = || self.session.channel.settings.load().rules.ads.vast.is_some();
        if viewing.undecided(snapshot).next().is_some()
            || (viewing.unasked(snapshot).next().is_some() && asks())
        {
            return None;
        }
        if viewing.stream.as_ptr() != Arc::as_ptr(&self.stream) {
            (viewing.target, viewing.stream) = (self.stream.target.clone(), Arc::downgrade(&self.stream));
        }
        if let Some(expired) = viewing.tidy(snapshot) {
            self.session.save_progress(viewing, expired);
        }
        self.session.write_back_if_lost();
        Some(read(viewing, snapshot))
    }

    /// Runs `change` on this visit's viewing, if there is one.
    fn viewing<T>(&self, change: impl FnOnce(&mut Viewing) -> T) -> Option<T> {
        self.session.viewings.lock().iter_mut().find(|viewing| viewing.title == self.stream.title).map(change)
    }
}
