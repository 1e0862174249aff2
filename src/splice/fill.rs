//! Choosing the ads that fit a break.

use std::sync::Arc;

use super::hls::Fit;
use super::pod::MAX_TRIM;
use super::{Asset, Creative, FittedAd, Pod, PodAd, Snapshot};
use crate::format::reason::{Reason, Skip};
use crate::format::time::{ROUNDING, Time};
use crate::splice::breaks::{Break, Mode, Opening};

/// A Period shorter than this upsets players.
const SHORTEST_PERIOD: Time = Time::from_millis(250);
const MAX_SLATE_LOOPS: i64 = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Bumpers play around the ads, inside the break, and never alone.
    OpeningBumper,
    Ad,
    /// Stands in for an ad that cannot play.
    Spare,
    ClosingBumper,
}

#[derive(Clone, Debug)]
pub struct Candidate {
    pub role: Role,
    pub creative: Arc<Creative>,
    pub asset: Option<Asset>,
    pub categories: Vec<String>,
}

/// What is the same whenever one creative is offered, under whatever URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct CreativeId(u64);

impl CreativeId {
    pub fn of(fitted: &FittedAd) -> Self {
        let url = &fitted.creative.source.url;
        let name = fitted.asset.as_ref().map_or(&url[..url::Position::AfterPath], |asset| &asset.value);
        Self(u64::from_str_radix(&crate::format::digest::hex(name.as_bytes(), 12), 16).unwrap_or_default())
    }
}

#[derive(Clone, Default)]
pub struct Offer<'a> {
    /// In the order of their roles.
    pub candidates: Vec<Candidate>,
    /// Ads that failed before they came this far. Each leaves room for a spare.
    pub failed: usize,
    pub allow_repeats: bool,
    /// What the viewer has had too lately to have again.
    pub recent: Vec<CreativeId>,
    /// No ad follows another of its category.
    pub separates_categories: bool,
    /// With no slate, the filler hides the content.
    pub hides_content: bool,
    pub slate: Option<Arc<Creative>>,
    pub filler: Option<Arc<Creative>>,
    /// If the ads leave more than this unfilled, the break stays as it is.
    pub max_unfilled: Option<Time>,
    /// `None` for a DASH session.
    pub hls: Option<Fit<'a>>,
}

pub struct Filled {
    pub pod: Pod,
    /// For each ad of the pod, which candidate it is.
    pub played: Vec<usize>,
    /// What did not play, and which candidate it was. The slate is none.
    pub skips: Vec<(Option<usize>, Skip)>,
}

impl Snapshot {
    /// Fills a break whose start is fixed.
    pub fn fill(&self, at: &Break, opening: &Opening, offer: &Offer<'_>) -> Filled {
        let start = opening.start;
        let end = at.end.unwrap_or_else(|| self.grid.forecast_nearest(at.signal.end)).max(start);
        let room = if at.mode == Mode::Insert { Time::MAX } else { end - start + MAX_TRIM };
        let fit = |candidate: &Candidate| {
            let fitted = candidate.creative.fitted_to(&opening.layout, candidate.asset.as_ref())?;
            offer.hls.map_or(Ok(()), |fit| fit.check(&fitted)).map(|()| fitted)
        };
        let fitted: Vec<_> = offer.candidates.iter().map(fit).collect();
        let mut filled = Some(choose(offer, &fitted, room, true))
            .filter(|filled| {
                filled
                    .played
                    .iter()
                    .any(|&index| matches!(offer.candidates[index].role, Role::Ad | Role::Spare))
            })
            .unwrap_or_else(|| choose(offer, &fitted, room, false));
        let ads_end = start + filled.pod.ads_duration();
        if at.mode == Mode::Insert {
            return filled;
        }
        // A break with no length has nothing to measure the ads against.
        let measurable = at.signal.duration().is_some() && !at.is_blackout();
        if offer.max_unfilled.is_some_and(|most| measurable && end - ads_end > most) {
            let skip =
                Skip::new(Reason::Underfilled, format!("the ads would leave {} s unfilled", end - ads_end));
            filled.skips.extend(filled.played.drain(..).map(|index| (Some(index), skip.clone())));
            filled.pod = Pod::default();
            return filled;
        }

        let mut loopable = |creative: &Option<Arc<Creative>>, is_last_resort: bool| {
            let fitted = creative.as_ref()?.fitted_to(&opening.layout, None).and_then(|slate| {
                match offer.hls {
                    // A blackout holds, even if it has to break a rule of HLS.
                    Some(_) if is_last_resort && at.is_blackout() => Fit::check_format(&slate)?,
                    Some(fit) => fit.check(&slate)?,
                    None => {}
                }
                // Only the loops in a live window are listed, and a blackout can last for days.
                let is_unbounded = at.is_blackout() && self.window.is_some();
                let too_short = slate.duration <= MAX_TRIM
                    || (!is_unbounded && slate.duration.scaled(MAX_SLATE_LOOPS, 1) < end - start);
                if too_short {
                    Err(Skip::new(Reason::Unplayable, "it is too short to loop through this break"))
                } else {
                    Ok(slate)
                }
            });
            fitted.map_err(|skip| filled.skips.push((None, skip.of("slate")))).ok()
        };
        let (slate, filler) = (loopable(&offer.slate, offer.filler.is_none()), loopable(&offer.filler, true));
        let pod = &mut filled.pod;
        pod.slate = slate.or_else(|| filler.clone().filter(|_| at.is_blackout() || offer.hides_content));
        let rest = end - ads_end;
        match &pod.slate {
            _ if rest <= ROUNDING => {}
            Some(_) if rest < SHORTEST_PERIOD && !at.is_blackout() && !self.starts_period(start) => {
                pod.delay = rest
            }
            Some(slate) => {
                let last_loop = Time::from_nanos(rest.as_nanos() % slate.duration.as_nanos());
                if rest > slate.duration && last_loop > ROUNDING && last_loop < SHORTEST_PERIOD {
                    pod.slate_trim = SHORTEST_PERIOD;
                }
            }
            None if pod.ads.is_empty() || self.grid.forecast(ads_end - MAX_TRIM) <= ads_end + ROUNDING => {}
            None => pod.delay = self.grid.forecast(ads_end).min(end) - ads_end,
        }
        pod.filler = filler.filter(|_| pod.slate.is_none() && !pod.ads.is_empty());
        filled
    }

    /// Whether a break with no slate could leave time that neither ads nor content can take.
    pub fn may_need_filler(&self, at: &Break) -> bool {
        at.is_blackout() || self.window.is_some()
    }

    fn starts_period(&self, time: Time) -> bool {
        self.mpd.periods.get(self.mpd.period_at(time)).is_some_and(|period| period.start == time)
    }
}

/// Whole ads, in order, while they fit. One that does not is passed over for a shorter one.
fn choose(offer: &Offer<'_>, fitted: &[Result<Arc<FittedAd>, Skip>], room: Time, bumpers: bool) -> Filled {
    let is_bumper = |role: Role| matches!(role, Role::OpeningBumper | Role::ClosingBumper);
    let all = || {
        offer.candidates.iter().zip(fitted).enumerate().filter(|(_, (c, _))| bumpers || !is_bumper(c.role))
    };
    let reserved =
        all().filter(|(_, (c, _))| is_bumper(c.role)).filter_map(|(_, (_, fitted))| fitted.as_ref().ok());
    let mut left = reserved.fold(room, |left, bumper| left - bumper.duration);
    let (mut ads, mut played, mut skips) = (Vec::<PodAd>::new(), Vec::new(), Vec::new());
    let mut spares_wanted = offer.failed;
    let mut waiting: Vec<_> = all().collect();
    while !waiting.is_empty() {
        let last_categories = played.last().map(|&last: &usize| &offer.candidates[last].categories);
        let clashes = |candidate: &Candidate| {
            let last = last_categories.filter(|_| offer.separates_categories);
            last.is_some_and(|last| candidate.categories.iter().any(|category| last.contains(category)))
        };
        // An ad that clashes waits for one of another category to go before it.
        let role = waiting[0].1.0.role;
        let next =
            waiting.iter().position(|(_, (candidate, _))| candidate.role == role && !clashes(candidate));
        let (index, (candidate, fitted)) = waiting.remove(next.unwrap_or(0));
        if candidate.role == Role::Spare && spares_wanted == 0 {
            continue;
        }
        let repeats = |ad: &PodAd| {
            ad.fitted.creative.source.url == candidate.creative.source.url
                || (candidate.asset.is_some() && ad.fitted.asset == candidate.asset)
        };
        let admitted = fitted.clone().and_then(|fitted| match fitted.duration {
            _ if is_bumper(candidate.role) => Ok(fitted),
            _ if !offer.allow_repeats && ads.iter().any(repeats) => Err(Reason::Duplicate.into()),
            _ if !offer.recent.is_empty() && offer.recent.contains(&CreativeId::of(&fitted)) => {
                Err(Reason::Repeated.into())
            }
            _ if next.is_none() => Err(Reason::SameCategory.into()),
            // Once the break is full, the allowance for trimming is no room for another ad.
            duration if duration > left || left <= MAX_TRIM + ROUNDING => {
                let cause = format!(
                    "the ad is {duration} s long and {} s of the break is left",
                    (left - MAX_TRIM).max(Time::ZERO)
                );
                Err(Skip::new(Reason::DoesNotFit, cause))
            }
            duration => {
                left = left - duration;
                Ok(fitted)
            }
        });
        match admitted {
            Ok(fitted) => {
                spares_wanted -= usize::from(candidate.role == Role::Spare);
                ads.push(PodAd {
                    fitted,
                    tracked: false,
                    direct_audio: false,
                    moments: [].into(),
                    beacons: None,
                });
                played.push(index);
            }
            Err(skip) => {
                spares_wanted += usize::from(candidate.role == Role::Ad);
                skips.push((Some(index), skip));
            }
        }
    }
    Filled { pod: Pod { ads: ads.into(), ..Pod::default() }, played, skips }
}
