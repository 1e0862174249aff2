//! Making a decision: a push, else the ad server's answer, else the fixed pod; then slate.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use jiff::Timestamp;
use moka::future::Cache;
use tokio::time::Instant;

use super::accounts::Tally;
use super::context::{Position, break_variables, position};
use super::decision::{DecidedBy, Decision, DecisionRecord, label};
use super::offer::Offered;
use super::reporter::Reporter;
use super::visit::{BreakContext, Visit};
use crate::ads::{Ad, Answer};
use crate::channel::Policy;
use crate::channel::rules::{Action, HttpUrl};
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::platform::clock;
use crate::platform::metrics::FilledTime;
use crate::splice::breaks::{BreakId, Mode, Opening};
use crate::splice::viewing::Scope;
use crate::splice::{Creative, CreativeId, Offer, Pod, Role};
use crate::tracking::{self, AdPlace, Playout, SignaledAd};

/// An answer's ads past this many are not looked at.
const MAX_ADS: usize = 64;
/// How often a blackout looks whether its filler has been made.
const FILLER_POLL: Duration = Duration::from_millis(100);
/// VAST's code for a media file that cannot be found.
const FILE_NOT_FOUND: u16 = 401;
/// VMAP's code for a break whose source gave nothing to play.
const NO_AD_RESPONSE: u16 = 1008;

/// All that one break is decided from.
pub(super) struct Decider<'a> {
    pub visit: &'a Visit,
    pub policy: &'a Policy,
    pub subject: &'a BreakContext,
    pub opening: &'a Opening,
    pub offered: Offered,
    /// For creatives that are not at hand.
    pub deadline: Instant,
}

/// A decision, and what to report if it is the one that stands.
pub(super) struct Outcome {
    pub decision: Arc<Decision>,
    pub reasons: Vec<Reason>,
    pub tally: Tally,
    /// Error URLs and their codes.
    pub errors: Vec<(Vec<String>, u16)>,
    pub seconds: FilledTime,
}

/// Sessions with nothing of their own in a decision share it, which is most of them at a live
/// event. It is made anew each second, so that an ad that becomes ready is soon played.
pub(super) struct Memos(Cache<MemoKey, Arc<Outcome>>);

#[derive(PartialEq, Eq, Hash)]
struct MemoKey {
    channel: Arc<str>,
    target: Arc<str>,
    id: BreakId,
    start: Time,
    end: Time,
    /// A push's audience, and when it was posted.
    push: Option<(BTreeMap<String, String>, Timestamp)>,
    missing: Option<Reason>,
    /// The policy's rule, its action, and the address of its settings.
    policy: (Option<Arc<str>>, Action, usize),
    reporter: Reporter,
    /// For an HLS session, whether it is guided.
    hls: Option<bool>,
    second: i64,
}

impl Memos {
    pub fn new() -> Self {
        Self(Cache::builder().max_capacity(10_000).time_to_live(Duration::from_secs(5)).build())
    }
}

/// What is noted on the way to a decision.
#[derive(Default)]
struct Notes {
    record: DecisionRecord,
    errors: Vec<(Vec<String>, u16)>,
}

impl Notes {
    fn skip(&mut self, ad: &Ad, skip: Skip) {
        // The code for a refused address speaks of wrappers, and this was a media file.
        let code = if skip.reason == Reason::AddressRefused {
            Some(FILE_NOT_FOUND)
        } else {
            skip.reason.vast_code()
        };
        if let Some(code) = code
            && !ad.errors.is_empty()
        {
            self.errors.push((ad.errors.clone(), code));
        }
        self.record.skips.push(skip.of(&label(ad)));
    }
}

/// A break as one source's ads fill it.
struct Filling {
    pod: Pod,
    played: Vec<Ad>,
    /// A threshold chose to leave the break alone.
    is_declined: bool,
}

fn fixed(url: &HttpUrl) -> Ad {
    Ad { dash: Some(url.0.clone()), ..Ad::default() }
}

impl Decider<'_> {
    pub async fn decide(self, memos: &Memos) -> Arc<Outcome> {
        let Some(key) = self.memo_key() else { return Arc::new(self.work_out().await) };
        if let Some(known) = memos.0.get(&key).await {
            return known;
        }
        memos.0.get_with(key, Box::pin(async { Arc::new(self.work_out().await) })).await
    }

    fn reporter(&self) -> Reporter {
        Reporter::of(&self.visit.session.profile, &self.policy.tracking)
    }

    /// `None` if the decision is the session's own.
    fn memo_key(&self) -> Option<MemoKey> {
        let form = self.visit.session.profile.form;
        let has_own_events = self.reporter() == Reporter::Callbacks || form.svta;
        let has_history = self.policy.settings.rules.ads.repeat_after.is_some();
        if has_own_events || has_history || self.subject.scope != Scope::Stream {
            return None;
        }
        let (push, missing) = match &self.offered {
            Offered::Push(push) if !push.for_session => (Some((push.audience.clone(), push.at)), None),
            Offered::Push(_) | Offered::Response(_) => return None,
            Offered::Missing(reason) => (None, Some(*reason)),
            Offered::Nothing => (None, None),
        };
        Some(MemoKey {
            channel: self.visit.session.channel.name.clone(),
            target: self.visit.stream.target.clone(),
            id: self.subject.ad_break.id,
            start: self.opening.start,
            end: self.subject.ad_break.expected_end(),
            push,
            missing,
            policy: (self.policy.rule.clone(), self.policy.action, Arc::as_ptr(&self.policy.settings).addr()),
            reporter: self.reporter(),
            hls: form.is_hls.then_some(form.is_guided()),
            second: clock::now().as_second(),
        })
    }

    async fn work_out(&self) -> Outcome {
        let mut notes = Notes::default();
        notes.record.rule.clone_from(&self.policy.rule);
        let is_pushed = matches!(self.offered, Offered::Push(_));
        notes.record.action = if is_pushed { Action::Fill } else { self.policy.action };
        if notes.record.action == Action::Remove && self.subject.snapshot.window.is_some() {
            notes.record.action = Action::Content;
        }
        let filling = match &self.offered {
            _ if matches!(notes.record.action, Action::Content | Action::Remove) => {
                let pod = Pod { is_removal: notes.record.action == Action::Remove, ..Pod::default() };
                Some(Filling { pod, played: Vec::new(), is_declined: false })
            }
            _ if notes.record.action == Action::Slate => None,
            // A push is the last word, even if it is for no ads.
            Offered::Push(push) => Some(self.fill_from(DecidedBy::Push, &push.answer, &mut notes).await),
            Offered::Response(response) => {
                notes.record.asked.clone_from(&response.url);
                notes.record.tracking.clone_from(&response.tracking);
                let filling = self.fill_from(DecidedBy::AdServer, &response.answer, &mut notes).await;
                (!filling.played.is_empty() || filling.is_declined).then_some(filling)
            }
            Offered::Missing(reason) => {
                notes.record.skips.push(Skip::from(*reason));
                None
            }
            Offered::Nothing => None,
        };
        let filling = match filling {
            Some(filling) => filling,
            None => self.fill_from_rules(&mut notes).await,
        };
        notes.record.skips.dedup();
        self.conclude(filling, notes)
    }

    async fn fill_from(&self, source: DecidedBy, answer: &Answer, notes: &mut Notes) -> Filling {
        let ads = answer.ads.iter().map(|ad| (Role::Ad, ad));
        let spares = answer.spares.iter().map(|ad| (Role::Spare, ad));
        let lineup: Vec<(Role, &Ad)> = ads.chain(spares).take(MAX_ADS).collect();
        notes.record.source = source;
        notes.record.offered = lineup.iter().map(|(_, ad)| label(ad)).collect();
        notes.record.skips.extend(answer.skips.iter().cloned());
        self.fill(lineup, notes).await
    }

    async fn fill_from_rules(&self, notes: &mut Notes) -> Filling {
        let rules = &self.policy.settings.rules;
        let urls = match &rules.preroll {
            _ if self.policy.action == Action::Slate => &[],
            Some(preroll) if self.subject.scope == Scope::LivePreroll => preroll.pod.as_slice(),
            _ => rules.ads.pod.as_slice(),
        };
        let pod: Vec<Ad> = urls.iter().map(fixed).collect();
        if !pod.is_empty() {
            notes.record.source = DecidedBy::Pod;
        }
        self.fill(pod.iter().map(|ad| (Role::Ad, ad)).collect(), notes).await
    }

    async fn fill(&self, lineup: Vec<(Role, &Ad)>, notes: &mut Notes) -> Filling {
        let BreakContext { ad_break, snapshot, scope } = self.subject;
        let rules = &self.policy.settings.rules.ads;
        let loader = self.visit.loader(self.subject, self.policy, self.deadline);
        let is_preroll = position(self.subject.scoped(), snapshot) == Position::Before;
        let has_bumpers = !is_preroll && !lineup.is_empty();
        let bumper = |url: &Option<HttpUrl>| url.as_ref().filter(|_| has_bumpers).map(fixed);
        let (opening, closing) = (bumper(&rules.opening_bumper), bumper(&rules.closing_bumper));
        let mut all: Vec<(Role, &Ad)> = opening.iter().map(|ad| (Role::OpeningBumper, ad)).collect();
        all.extend(lineup);
        all.extend(closing.iter().map(|ad| (Role::ClosingBumper, ad)));

        let has_slate = ad_break.mode == Mode::Replace && *scope != Scope::LivePreroll;
        let slate_url = rules.slate.as_ref().filter(|_| has_slate);
        let (loaded, slate) = tokio::join!(
            loader.load(all.clone(), &self.opening.layout),
            OptionFuture::from(slate_url.map(|url| loader.creatives.at(&url.0, loader.options))),
        );
        let mut offer = Offer {
            allow_repeats: notes.record.source == DecidedBy::Pod,
            max_unfilled: rules
                .max_unfilled
                .filter(|_| !is_preroll && !self.hides_content())
                .map(|span| span.0),
            recent: rules.repeat_after.map(|span| self.recent_creatives(span.0)).unwrap_or_default(),
            separates_categories: rules.separate_categories,
            hides_content: self.hides_content(),
            ..Offer::default()
        };
        match slate {
            Some(Ok(slate)) => offer.slate = Some(slate),
            Some(Err(skip)) => notes.record.skips.push(skip.of("slate")),
            None => {}
        }
        if self.hides_content() || (offer.slate.is_none() && !all.is_empty()) {
            offer.filler = self.filler(offer.slate.is_some(), notes).await;
        }

        let mut placed = loader.fill(loaded, self.opening, offer).await;
        let is_declined = placed.skips.iter().any(|(_, skip)| skip.reason == Reason::Underfilled);
        for (ad, skip) in placed.skips {
            notes.skip(ad, skip);
        }
        notes.record.skips.append(&mut placed.slate_skips);
        Filling { pod: placed.pod, played: placed.played, is_declined }
    }

    fn hides_content(&self) -> bool {
        self.policy.action == Action::Slate
    }

    fn recent_creatives(&self, span: Time) -> Vec<CreativeId> {
        let at = self.visit.plays_at(self.subject);
        self.visit.session.history.lock().near(at, span)
    }

    /// Black and silence, if the break could leave time that nothing else can take.
    async fn filler(&self, has_slate: bool, notes: &mut Notes) -> Option<Arc<Creative>> {
        let BreakContext { ad_break, snapshot, .. } = self.subject;
        if ad_break.mode != Mode::Replace || !(self.hides_content() || snapshot.may_need_filler(ad_break)) {
            return None;
        }
        let loader = self.visit.loader(self.subject, self.policy, self.deadline);
        // With neither, the content stays on view, which is what a blackout is there to prevent.
        let is_essential = self.hides_content() && !has_slate;
        loop {
            let skip = match loader.creatives.filler(&self.opening.layout, loader.options).await {
                Ok(filler) => return Some(filler),
                Err(skip) if is_essential => skip,
                Err(_) => return None,
            };
            if skip.reason != Reason::Conditioning || Instant::now() + FILLER_POLL >= self.deadline {
                notes.record.skips.push(skip.of("filler"));
                return None;
            }
            tokio::time::sleep(FILLER_POLL).await;
        }
    }

    fn conclude(
        &self,
        Filling { mut pod, played, .. }: Filling,
        Notes { mut record, mut errors }: Notes,
    ) -> Outcome {
        let (reporter, form) = (self.reporter(), self.visit.session.profile.form);
        for (index, (own, ad)) in pod.ads.iter_mut().zip(&played).enumerate() {
            let place = AdPlace { place: index + 1, of: played.len(), duration: own.fitted.duration };
            let moments = tracking::moments(ad, place, &record.tracking);
            own.tracked = reporter == Reporter::Server && !moments.is_empty() && own.fitted.is_trackable();
            own.direct_audio = own.tracked && own.fitted.can_have_direct_audio(ad.dash.as_ref());
            own.moments =
                if own.tracked { moments.iter().map(|moment| moment.time).collect() } else { [].into() };
            own.fitted = own.fitted.signed_for(ad.dash.as_ref(), own.tracked);
            let context = || self.visit.context(self.subject, self.policy);
            if form.svta {
                let signaled = SignaledAd { ad, fitted: &own.fitted, place, of_break: &record.tracking };
                own.beacons = Some(signaled.signal(reporter == Reporter::Svta, context()).into());
            } else if reporter == Reporter::Callbacks && !moments.is_empty() {
                let opens_mpd = form.is_guided() && index == 0;
                own.beacons = Some(tracking::callbacks(&moments, ad, place, opens_mpd, context()).into());
            }
        }
        if pod.ads.iter().any(|own| own.tracked) {
            let snapshot = &self.subject.snapshot;
            let variables =
                || break_variables(self.subject.scoped(), snapshot, self.policy.settings.rules.ads.dialect);
            let variables = Playout::named_variables(&played, &record.tracking, variables);
            record.playout =
                Some(Playout { variables, is_live: snapshot.window.is_some(), ..Playout::of(&pod) });
        }
        let error_urls = record.tracking.iter().filter(|tracking| tracking.event == "error");
        let error_urls: Vec<String> = error_urls.map(|tracking| tracking.url.clone()).collect();
        if played.is_empty() && !error_urls.is_empty() {
            errors.push((error_urls, NO_AD_RESPONSE));
        }
        let seconds = self.seconds(&pod);
        let reasons = record.skips.iter().map(|skip| skip.reason).collect();
        let tally = Tally::of(&pod, &played, &record.skips);
        let pod = self.visit.session.channel.services.creatives.pods.share(pod);
        Outcome { decision: Arc::new(Decision::new(pod, played, record)), reasons, tally, errors, seconds }
    }

    fn seconds(&self, pod: &Pod) -> FilledTime {
        let BreakContext { ad_break, scope, .. } = self.subject;
        if ad_break.is_blackout() {
            return FilledTime::default();
        }
        let has_own_length = ad_break.mode == Mode::Replace && *scope == Scope::Stream;
        let length = ad_break.signal.duration().filter(|_| has_own_length).unwrap_or(pod.ads_duration());
        let ads = pod.ads_duration().min(length);
        FilledTime { length, ads, slate: if pod.slate.is_some() { length - ads } else { Time::ZERO } }
    }
}
