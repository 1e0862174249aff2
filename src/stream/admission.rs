//! The way from a viewer's request to a stream: its tokens are checked, and a new query is paid for.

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
        match self.verdicts.get(digest, Instant::now()) {
            Verdict::Passed | Verdict::Due => return Ok(()),
            Verdict::Refused(refusal) => return Err(refusal.into()),
            Verdict::Unknown => {}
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

    /// The stream of `target`. One with a query is fetched first if it is new or was refused.
    /// `predecessor` gives the target that the caller's session last had for that title.
    pub async fn open(
        &self,
        channel: &Arc<Channel>,
        target: &str,
        caller: Caller,
        predecessor: impl Future<Output = Option<Arc<str>>>,
    ) -> Result<Arc<Stream>, NotAdmitted> {
        if !is_variant(target) {
            return Ok(self.streams.open(channel, target));
        }

        if let Some(stream) = self.streams.find(channel, target)
            && !is_refused_and_due(&stream)
        {
            return Ok(stream);
        }
        let limits = self.limits(channel);
        let ticket = limits.ticket(caller).await?;
        if self.streams.find(channel, target).is_none() {
            if limits.variants.lane(caller).is_some() {
                limits.variants.charge(caller);
            } else if !self.origin_demands_query(channel, target).await {
                return Err(NotAdmitted::Variants);
            }
        }
        let (streams, stream) = (self.streams.clone(), self.streams.open(channel, target));
        if stream.health().view.is_none()
            && let Some(predecessor) = predecessor.await
        {
            streams.inherit(&stream, &predecessor).await;
        }
        // On a task of its own, so that a caller who hangs up is still charged.
        let fetching = tokio::spawn(async move {
            ticket.settle(streams.view(&stream, Instant::now()).await.err().as_ref());
            stream
        });
        fetching.await.map_err(|_| OriginError::Interrupted.into())
    }

    /// Such an origin checks tokens that the rules do not name, so a query that it accepts was not made up.
    async fn origin_demands_query(&self, channel: &Arc<Channel>, target: &str) -> bool {
        let bare = self.streams.open(channel, path_of(target));
        self.streams.view(&bare, Instant::now()).await.is_err_and(|error| error.is_denial())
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

fn is_refused_and_due(stream: &Stream) -> bool {
    let current = stream.current.load();
    current.failure.as_ref().is_some_and(OriginError::is_passed_on) && Instant::now() >= current.refresh_at
}
