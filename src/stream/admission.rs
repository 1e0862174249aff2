//! The way from a viewer's request to a stream: its tokens are checked, and a new path or query is paid for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::budget::Caller;
use super::directory::Streams;
use super::error::{NotAdmitted, OriginError};
use super::limits::Limits;
use super::state::Stream;
use super::target::{is_variant, path_of};
use super::token_check;
use super::verdicts::{Digest, Verdict, Verdicts};
use crate::channel::{Channel, Settings};
use crate::render::Tokens;

/// How long a viewer whose token has passed before waits for it to be checked again.
const RECHECK_PATIENCE: Duration = Duration::from_secs(1);

/// A viewer's claim to a stream.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub channel: &'a Arc<Channel>,
    pub settings: &'a Arc<Settings>,
    pub target: &'a str,
    pub tokens: Tokens<'a>,
}

pub struct Admission {
    streams: Streams,
    verdicts: Arc<Verdicts>,
    /// By channel, so that a flood on one costs the others nothing.
    limits: Mutex<BTreeMap<Arc<str>, Arc<Limits>>>,
}

impl Admission {
    pub fn new(streams: Streams, max_sessions: usize) -> Self {
        // A viewer who has renewed a token leaves the old one behind.
        let verdicts = Verdicts::new((max_sessions as u64).saturating_mul(2).max(10_000));
        Self { streams, verdicts: Arc::new(verdicts), limits: Mutex::default() }
    }

    /// Whether the origin has accepted the claim lately. Most requests need no more than this.
    pub fn has_passed(&self, claim: Claim<'_>, now: Instant) -> bool {
        matches!(self.verdicts.get(self.digest(claim), now), Verdict::Passed)
    }

    /// Has the origin judge the claim, unless it has done so lately.
    pub async fn check(&self, claim: Claim<'_>, caller: Caller) -> Result<(), NotAdmitted> {
        let digest = self.digest(claim);
        match self.verdicts.get(digest, Instant::now()) {
            Verdict::Passed => Ok(()),
            Verdict::Refused(refusal) => Err(refusal.into()),
            Verdict::Due => self.recheck(claim, digest).await,
            Verdict::Unknown => self.first_check(claim, digest, caller).await,
        }
    }

    async fn first_check(&self, claim: Claim<'_>, digest: Digest, caller: Caller) -> Result<(), NotAdmitted> {
        if let Some(pending) = self.verdicts.pending(digest) {
            return Ok(pending.answer.await?);
        }
        let Claim { channel, target, .. } = claim;
        let limits = self.limits(channel);
        // Or one good token could have the origin asked about any number of queries.
        let is_new_variant = is_variant(target) && self.streams.find(channel, target).is_none();
        if is_new_variant && limits.variants.lane(caller).is_none() {
            return Err(NotAdmitted::Variants);
        }
        let ticket = limits.ticket(caller).await?;
        // Another request with this token may have been ahead in the queue.
        let known = match self.verdicts.get(digest, Instant::now()) {
            Verdict::Passed | Verdict::Due => Some(Ok(())),
            Verdict::Refused(refusal) => Some(Err(refusal)),
            Verdict::Unknown => None,
        };
        if let Some(answer) = known {
            ticket.settle(None);
            return Ok(answer?);
        }
        if let Some(pending) = self.verdicts.pending(digest) {
            ticket.settle(None);
            return Ok(pending.answer.await?);
        }
        let (asking, streams) = (self.ask(claim), self.streams.clone());
        let (channel, target) = (channel.clone(), target.to_owned());
        let check = async move {
            let answer = asking.await;
            ticket.settle(answer.as_ref().err());
            if answer.is_ok() && is_new_variant && streams.find(&channel, &target).is_none() {
                limits.variants.charge(caller);
                streams.open(&channel, &target);
            }
            answer
        };
        Ok(self.verdicts.check(digest, check).answer.await?)
    }

    /// Only a refusal ends a pass. An origin that is slow or down does not.
    async fn recheck(&self, claim: Claim<'_>, digest: Digest) -> Result<(), NotAdmitted> {
        let (limits, asking) = (self.limits(claim.channel), self.ask(claim));
        let pending = self.verdicts.check(digest, async move {
            let _permit = limits.rechecks.acquire().await;
            asking.await
        });
        match tokio::time::timeout_at(pending.began + RECHECK_PATIENCE, pending.answer).await {
            Ok(Err(refusal @ OriginError::TokenRefused(_))) => Err(refusal.into()),
            _ => Ok(()),
        }
    }

    /// The stream of `target`. It is fetched first, at the caller's cost, if it may be made up.
    /// `predecessor` gives the target that the caller's session last had for that title.
    pub async fn open(
        &self,
        channel: &Arc<Channel>,
        target: &str,
        caller: Caller,
        predecessor: impl Future<Output = Option<Arc<str>>>,
    ) -> Result<Arc<Stream>, NotAdmitted> {
        let held = self.streams.find(channel, target);
        if let Some(stream) = held.as_ref().filter(|stream| !is_doubtful_and_due(stream)) {
            return Ok(stream.clone());
        }
        let limits = self.limits(channel);
        let ticket = match limits.ticket(caller).await {
            Ok(ticket) => ticket,
            // What the origin last said is of more use to a viewer than a 503.
            Err(why) => return Err(held.and_then(|stream| stream.health().failure).map_or(why, Into::into)),
        };
        match self.streams.find(channel, target) {
            // A request that was ahead in the queue pays for the fetch.
            Some(stream) if !is_doubtful_and_due(&stream) => {
                ticket.settle(None);
                return Ok(stream);
            }
            None if is_variant(target) && limits.variants.lane(caller).is_some() => {
                limits.variants.charge(caller)
            }
            None if is_variant(target) => {
                // An origin that denies the bare path checks tokens that the rules do not name. A query
                // that it accepts was then not made up.
                let bare = self.streams.open(channel, path_of(target));
                let failure = self.streams.view(&bare, Instant::now()).await.err();
                if !failure.as_ref().is_some_and(OriginError::is_denial) {
                    ticket.settle(failure.as_ref());
                    return Err(NotAdmitted::Variants);
                }
            }
            _ => {}
        }
        let (streams, stream) = (self.streams.clone(), self.streams.open(channel, target));
        if is_variant(target)
            && stream.health().view.is_none()
            && let Some(predecessor) = predecessor.await
        {
            streams.inherit(&stream, &predecessor).await;
        }
        // At once, so that the requests which follow see a fetch under way and pay nothing.
        streams.start_refresh(&stream);
        // On a task of its own, so that a caller who hangs up is still charged.
        let fetching = tokio::spawn(async move {
            ticket.settle(stream.awaited_view().await.err().as_ref());
            stream
        });
        fetching.await.map_err(|_| OriginError::Interrupted.into())
    }

    fn ask(&self, claim: Claim<'_>) -> impl Future<Output = Result<(), OriginError>> + use<> {
        let Claim { channel, target, .. } = claim;
        let view = self.streams.find(channel, target).and_then(|stream| stream.health().view);
        let in_use = view.map_or_else(|| channel.origin_to_start_with(), |view| view.origin);
        let (client, settings) = (channel.services.client.clone(), claim.settings.clone());
        let target = token_check::with_tokens(target, claim.tokens);
        async move { token_check::ask(&client, &settings, in_use, &target).await }
    }

    /// A verdict outlives a change to the rules, unless that is to the origin which gave it.
    fn digest(&self, claim: Claim<'_>) -> Digest {
        let origin = claim.settings.rules.origin.url.0.as_str();
        self.verdicts.digest((&claim.channel.name, origin, claim.target, claim.tokens))
    }

    fn limits(&self, channel: &Channel) -> Arc<Limits> {
        self.limits.lock().entry(channel.name.clone()).or_insert_with(|| Arc::new(Limits::new())).clone()
    }
}

/// Whether a request would fetch a stream that has never worked, or whose query the origin now refuses.
fn is_doubtful_and_due(stream: &Stream) -> bool {
    let current = stream.current.load();
    let Some(failure) = &current.failure else { return false };
    let is_doubtful = current.view.is_none() || (is_variant(&stream.target) && failure.is_passed_on());
    is_doubtful && Instant::now() >= current.refresh_at && !stream.is_refreshing()
}
