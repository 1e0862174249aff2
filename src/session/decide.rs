//! Making a decision: a push, else the ad server's answer, else the fixed pod; then slate.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{OptionFuture, join_all};
use jiff::Timestamp;
use moka::future::Cache;
use tokio::time::Instant;

use super::decision::{Decision, Origin, Pulled, Record, label};
use super::{Visit, beacons};
use crate::ads::{Ad, Answer};
use crate::channel::rules::HttpUrl;
use crate::channel::{Push, Settings};
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::splice::breaks::{Break, BreakId, Mode, Opening};
use crate::splice::{Asset, Candidate, Offer, Pod, Role, Snapshot};

/// An answer's ads past this many are not looked at.
const MAX_ADS: usize = 64;

/// What a break is decided from.
pub(super) struct Case<'a> {
    pub visit: &'a Visit,
    pub snapshot: &'a Snapshot,
    pub settings: &'a Settings,
    pub at: &'a Break,
    pub opening: &'a Opening,
    pub push: Option<Arc<Push>>,
    /// Or why there is none, if there should have been.
    pub pulled: Result<Pulled, Option<Reason>>,
    /// For creatives that are not at hand.
    pub deadline: Instant,
}

/// A decision, and what to report if it is the one that stands.
pub(super) struct Outcome {
    pub decision: Arc<Decision>,
    pub reasons: Vec<Reason>,
    /// Error URLs and their codes.
    pub errors: Vec<(Vec<String>, u16)>,
    /// The break's seconds, and how many of them are ads and slate.
    pub seconds: [Time; 3],
}

/// Sessions with nothing of their own in a decision share it, which is most of them at a live
/// event. It is made anew each second, so that an ad that becomes ready is soon played.
pub(super) struct Memos(Cache<MemoKey, Arc<Outcome>>);

#[derive(PartialEq, Eq, Hash)]
struct MemoKey {
    stream: (Arc<str>, Arc<str>),
    id: BreakId,
    /// The break's start and expected end.
    span: (Time, Time),
    push: Option<(BTreeMap<String, String>, Timestamp)>,
    missing: Option<Reason>,
    client_tracking: bool,
}

impl Memos {
    pub fn new() -> Self {
        Self(Cache::builder().max_capacity(10_000).time_to_live(Duration::from_secs(1)).build())
    }
}

/// The ads to choose from.
struct Lineup<'a> {
    source: Origin,
    ads: Vec<(Role, &'a Ad)>,
    failed: usize,
}

struct Attempt {
    pod: Pod,
    played: Vec<Ad>,
    /// Whether anything but bumpers and slate plays.
    has_ads: bool,
    /// A threshold chose to leave the break alone.
    declined: bool,
}

fn fixed(url: &HttpUrl) -> Ad {
    Ad { dash: Some(url.0.clone()), ..Ad::default() }
}

impl Case<'_> {
    pub async fn decide(&self, memos: &Memos) -> Arc<Outcome> {
        let missing = self.pulled.as_ref().err();
        let is_own = self.push.as_ref().map_or(missing.is_none(), |push| push.for_session);
        if is_own || self.settings.rules.tracking.callbacks || self.is_private() {
            return Arc::new(self.work_out().await);
        }
        let key = MemoKey {
            stream: (self.visit.session.channel.name.clone(), self.visit.stream.target.clone()),
            id: self.at.id,
            span: (self.opening.start, self.at.expected_end()),
            push: self.push.as_ref().map(|push| (push.audience.clone(), push.at)),
            missing: missing.copied().flatten(),
            client_tracking: self.visit.session.profile.client_tracking,
        };
        if let Some(known) = memos.0.get(&key).await {
            return known;
        }
        memos.0.get_with(key, Box::pin(async { Arc::new(self.work_out().await) })).await
    }

    fn is_private(&self) -> bool {
        self.snapshot.find_break(self.at.id).is_none()
    }

    fn is_live_preroll(&self) -> bool {
        self.snapshot.window.is_some() && self.is_private()
    }

    async fn work_out(&self) -> Outcome {
        let rules = &self.settings.rules;
        let mut record = Record::default();
        let mut errors = Vec::new();
        let answer = match (&self.push, &self.pulled) {
            (Some(push), _) => Some((Origin::Push, &push.answer)),
            (None, Ok(pulled)) => {
                (record.asked, record.tracking) = (pulled.url.clone(), pulled.tracking.clone());
                Some((Origin::AdServer, &pulled.answer))
            }
            (None, Err(missing)) => {
                record.skips.extend(missing.map(Skip::from));
                None
            }
        };
        let mut attempt = None;
        if let Some((source, Answer { ads, spares, skips })) = answer {
            let all = ads.iter().map(|ad| (Role::Ad, ad)).chain(spares.iter().map(|ad| (Role::Spare, ad)));
            let lineup = Lineup { source, ads: all.take(MAX_ADS).collect(), failed: 0 };
            record.offered = lineup.ads.iter().map(|(_, ad)| label(ad)).collect();
            record.skips.extend(skips.iter().cloned());
            // A push is the last word, even if it is for no ads.
            let stands = |attempt: &Attempt| attempt.has_ads || attempt.declined || source == Origin::Push;
            attempt = Some(self.attempt(lineup, &mut record, &mut errors).await).filter(stands);
        }
        let attempt = match attempt {
            Some(attempt) => attempt,
            None => {
                let pod = match &rules.preroll {
                    _ if self.at.is_blackout() => &[],
                    Some(preroll) if self.is_live_preroll() => preroll.pod.as_slice(),
                    _ => rules.ads.pod.as_slice(),
                };
                let pod: Vec<Ad> = pod.iter().map(fixed).collect();
                let source = if pod.is_empty() { record.source } else { Origin::Pod };
                self.attempt(
                    Lineup { source, ads: pod.iter().map(|ad| (Role::Ad, ad)).collect(), failed: 0 },
                    &mut record,
                    &mut errors,
                )
                .await
            }
        };
        record.skips.dedup();
        self.conclude(attempt, record, errors)
    }

    async fn attempt(
        &self,
        mut lineup: Lineup<'_>,
        record: &mut Record,
        errors: &mut Vec<(Vec<String>, u16)>,
    ) -> Attempt {
        let (channel, rules, shape) =
            (&self.visit.session.channel, &self.settings.rules.ads, &self.opening.shape);
        let (creatives, order) = (&channel.services.creatives, channel.order(self.settings, self.deadline));
        let is_preroll = self.is_live_preroll()
            || self
                .snapshot
                .mpd
                .periods
                .first()
                .is_some_and(|first| self.snapshot.window.is_none() && self.opening.start <= first.start);
        let bumpers = [&rules.opening_bumper, &rules.closing_bumper]
            .map(|url| url.as_ref().filter(|_| !is_preroll && !lineup.ads.is_empty()).map(fixed));
        let opening = bumpers[0].iter().map(|ad| (Role::OpeningBumper, ad));
        let all: Vec<(Role, &Ad)> =
            opening.chain(lineup.ads).chain(bumpers[1].iter().map(|ad| (Role::ClosingBumper, ad))).collect();

        let replaces = self.at.mode == Mode::Replace;
        let slate_url = rules.slate.as_ref().filter(|_| replaces && !self.is_live_preroll());
        let (loaded, slate) = tokio::join!(
            join_all(all.iter().map(|(_, ad)| creatives.of_ad(ad, shape, order)).collect::<Vec<_>>()),
            OptionFuture::from(slate_url.map(|url| creatives.at(&url.0, order))),
        );
        let slate = slate.and_then(|slate| slate.map_err(|skip| record.skips.push(skip.of("slate"))).ok());
        let needs_filler = replaces
            && (slate.is_none() || self.at.is_blackout())
            && self.snapshot.may_need_filler(self.at)
            && (self.at.is_blackout() || !all.is_empty());
        let filler = match OptionFuture::from(needs_filler.then(|| creatives.filler(shape, order))).await {
            // The content stays on view, which is what a blackout is there to prevent.
            Some(Err(skip)) if self.at.is_blackout() && slate.is_none() => {
                record.skips.push(skip.of("filler"));
                None
            }
            filler => filler.and_then(Result::ok),
        };

        let mut skip = |ad: &Ad, skip: Skip| {
            // The code for a refused address speaks of wrappers, and this was a media file.
            let code =
                if skip.reason == Reason::AddressRefused { Some(401) } else { skip.reason.vast_code() };
            errors.extend(code.filter(|_| !ad.errors.is_empty()).map(|code| (ad.errors.clone(), code)));
            record.skips.push(skip.of(&label(ad)));
        };
        let (mut candidates, mut ads) = (Vec::new(), Vec::new());
        for (&(role, ad), creative) in all.iter().zip(loaded) {
            match creative {
                Ok(creative) => {
                    candidates.push(Candidate { role, creative, asset: asset(ad) });
                    ads.push(ad);
                }
                Err(cause) => {
                    lineup.failed += usize::from(role == Role::Ad);
                    skip(ad, cause);
                }
            }
        }
        let max_unfilled = rules.max_unfilled.filter(|_| !is_preroll).map(|span| span.0);
        let offer = Offer {
            candidates,
            failed: lineup.failed,
            allow_repeats: lineup.source == Origin::Pod,
            slate,
            filler,
            max_unfilled,
        };
        let filled = self.snapshot.fill(self.at, self.opening, &offer);
        let declined = filled.skips.iter().any(|(_, skip)| skip.reason == Reason::Underfilled);
        let mut of_slate = Vec::new();
        for (candidate, cause) in filled.skips {
            match candidate {
                Some(index) => skip(ads[index], cause),
                None => of_slate.push(cause),
            }
        }
        record.skips.append(&mut of_slate);
        record.source = lineup.source;
        Attempt {
            has_ads: !filled.played.is_empty(),
            declined,
            played: filled.played.iter().map(|&index| ads[index].clone()).collect(),
            pod: filled.pod,
        }
    }

    fn conclude(
        &self,
        Attempt { mut pod, played, .. }: Attempt,
        record: Record,
        mut errors: Vec<(Vec<String>, u16)>,
    ) -> Outcome {
        let (session, tracking, count) = (&self.visit.session, &self.settings.rules.tracking, played.len());
        for (place, (own, ad)) in (1..).zip(pod.ads.iter_mut().zip(&played)) {
            let moments = beacons::moments(ad, own.rendition.duration, &record.tracking, (place, count));
            own.tracked = tracking.server
                && !session.profile.client_tracking
                && !moments.is_empty()
                && own.rendition.is_trackable();
            if tracking.callbacks && !moments.is_empty() {
                let context =
                    session.break_context(&self.visit.stream.break_name(self.at.id), self.at, self.snapshot);
                own.callbacks =
                    Some(beacons::callbacks(&moments, ad, (place, own.rendition.duration), context).into());
            }
        }
        if played.is_empty() {
            // VMAP's code for a break whose source gave nothing to play.
            let urls: Vec<String> =
                record.tracking.iter().filter(|t| t.event == "error").map(|t| t.url.clone()).collect();
            errors.extend((!urls.is_empty()).then_some((urls, 1008)));
        }
        let ads = pod.ads_duration();
        let length = self.at.signal.duration.filter(|_| self.at.mode == Mode::Replace && !self.is_private());
        let (offered, ads) = length.map_or((ads, ads), |length| (length, ads.min(length)));
        let slate = if pod.slate.is_some() { offered - ads } else { Time::ZERO };
        let seconds = if self.at.is_blackout() { [Time::ZERO; 3] } else { [offered, ads, slate] };
        let reasons = record.skips.iter().map(|skip| skip.reason).collect();
        Outcome { decision: Arc::new(Decision::new(pod, played, record)), reasons, errors, seconds }
    }
}

/// The ad's UniversalAdId as an AssetIdentifier (IOP v5 part 5).
fn asset(ad: &Ad) -> Option<Asset> {
    let id = ad
        .universal_ad_id
        .as_ref()
        .filter(|id| !id.value.is_empty() && !id.value.eq_ignore_ascii_case("unknown"))?;
    Some(if id.registry.to_ascii_lowercase().starts_with("ad-id") {
        Asset { scheme: "urn:smpte:ul:060E2B34.01040101.01200900.00000000".into(), value: id.value.clone() }
    } else {
        Asset {
            scheme: "urn:dashsplice:universal-ad-id".into(),
            value: format!("{} {}", id.registry, id.value),
        }
    })
}
