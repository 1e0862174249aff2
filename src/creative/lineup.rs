//! The ads of one break with their creatives, each giving way to its fallback if it cannot play.

use std::sync::Arc;

use futures_util::future::{BoxFuture, join_all};
use tokio::time::Instant;

use super::creatives::Creatives;
use super::options::LoadOptions;
use crate::ads::{Ad, Audition};
use crate::format::mpd::TrackLayout;
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::splice::breaks::{Break, Mode, Opening};
use crate::splice::{Asset, Candidate, MAX_TRIM, Offer, Pod, PodAd, Role, Snapshot};

/// Loads ads for one break.
#[derive(Clone, Copy)]
pub struct BreakLoader<'a> {
    pub creatives: &'a Creatives,
    pub options: LoadOptions<'a>,
    pub snapshot: &'a Snapshot,
    pub ad_break: &'a Break,
}

#[derive(Default)]
pub struct Lineup<'a> {
    entries: Vec<(&'a Ad, Candidate)>,
    /// Ads that cannot be loaded and have no fallback. Each leaves room for a spare.
    failed: usize,
    skips: Vec<(&'a Ad, Skip)>,
}

/// A break as it is filled.
pub struct Placed<'a> {
    pub pod: Pod,
    /// For each of the pod's Periods.
    pub played: Vec<Ad>,
    pub skips: Vec<(&'a Ad, Skip)>,
    pub slate_skips: Vec<Skip>,
}

impl<'a> Lineup<'a> {
    fn append(&mut self, other: Self) {
        self.insert(self.entries.len(), other);
    }

    fn insert(&mut self, index: usize, other: Self) {
        self.entries.splice(index..index, other.entries);
        self.failed += other.failed;
        self.skips.extend(other.skips);
    }
}

impl<'a> BreakLoader<'a> {
    pub fn load(self, ads: Vec<(Role, &'a Ad)>, layout: &'a Arc<TrackLayout>) -> BoxFuture<'a, Lineup<'a>> {
        Box::pin(async move {
            let loading: Vec<_> = ads.into_iter().map(|(role, ad)| self.load_one(role, ad, layout)).collect();
            let mut lineup = Lineup::default();
            for loaded in join_all(loading).await {
                lineup.append(loaded);
            }
            lineup
        })
    }

    async fn load_one(self, role: Role, ad: &'a Ad, layout: &'a Arc<TrackLayout>) -> Lineup<'a> {
        let mut options = self.options;
        if !ad.fallback.is_empty() {
            // A slow host leaves the fallback half of the time.
            options.deadline -= options.deadline.saturating_duration_since(Instant::now()) / 2;
        }
        match self.creatives.of_ad(ad, layout, options).await {
            Ok(creative) => {
                let candidate =
                    Candidate { role, creative, asset: asset(ad), categories: ad.categories.clone() };
                Lineup { entries: vec![(ad, candidate)], ..Lineup::default() }
            }
            Err(skip) => self.give_way(role, ad, skip, layout).await,
        }
    }

    async fn give_way(self, role: Role, ad: &'a Ad, skip: Skip, layout: &'a Arc<TrackLayout>) -> Lineup<'a> {
        let mut lineup = self.load(ad.fallback.iter().map(|next| (role, next)).collect(), layout).await;
        lineup.failed += usize::from(role == Role::Ad && ad.fallback.is_empty());
        lineup.skips.insert(0, (ad, skip));
        lineup
    }

    /// Fills the break with the lineup, and with what else `offer` holds.
    pub async fn fill(
        self,
        mut lineup: Lineup<'a>,
        opening: &'a Opening,
        mut offer: Offer<'a>,
    ) -> Placed<'a> {
        let filled = loop {
            offer.candidates = lineup.entries.iter().map(|(_, candidate)| candidate.clone()).collect();
            offer.failed = lineup.failed;
            offer.hls = self.options.hls;
            let filled = self.snapshot.fill(self.ad_break, opening, &offer);
            let replaceable = filled.skips.iter().find_map(|(index, skip)| {
                let has_fallback = !lineup.entries[(*index)?].0.fallback.is_empty();
                (has_fallback && skip.reason != Reason::Underfilled).then_some(((*index)?, skip.clone()))
            });
            let Some((index, skip)) = replaceable else { break filled };
            let (ad, candidate) = lineup.entries.remove(index);
            lineup.insert(index, self.give_way(candidate.role, ad, skip, &opening.layout).await);
        };
        let mut placed =
            Placed { pod: filled.pod, played: Vec::new(), skips: lineup.skips, slate_skips: Vec::new() };
        for (index, skip) in filled.skips {
            match index {
                Some(index) => {
                    let ad = lineup.entries[index].0;
                    self.creatives.seen.of(ad).note_skip(&skip);
                    placed.skips.push((ad, skip));
                }
                None => placed.slate_skips.push(skip),
            }
        }
        // An ad is chosen whole, and then plays as a Period for each of its own.
        let mut periods = Vec::new();
        for (own, index) in placed.pod.ads.iter().zip(filled.played) {
            self.creatives.seen.of(lineup.entries[index].0).note_play();
            let parts = own.fitted.periods();
            let lengths: Vec<Time> = parts.iter().map(|part| part.duration).collect();
            placed.played.extend(lineup.entries[index].0.as_played(&lengths));
            periods.extend(parts.into_iter().map(|fitted| PodAd { fitted, ..own.clone() }));
        }
        placed.pod.ads = periods.into();
        placed
    }
}

impl Audition for BreakLoader<'_> {
    fn can_play<'a>(&'a self, ad: &'a Ad) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            let (mpd, ad_break) = (&self.snapshot.mpd, self.ad_break);
            let layout = match (&ad_break.opening, mpd.periods.get(mpd.period_at(ad_break.start()))) {
                (Some(opening), _) => opening.layout.clone(),
                (None, Some(period)) => Arc::new(TrackLayout::of(period, self.snapshot.window.is_some())),
                (None, None) => return false,
            };
            let creative = self.creatives.of_ad(ad, &layout, self.options).await;
            let Ok(fitted) = creative.and_then(|creative| creative.fitted_to(&layout, None)) else {
                return false;
            };
            if self.options.hls.is_some_and(|fit| fit.check(&fitted).is_err()) {
                return false;
            }
            ad_break.mode == Mode::Insert
                || fitted.duration <= ad_break.expected_end() - ad_break.start() + MAX_TRIM
        })
    }
}

/// The ad's UniversalAdId as an AssetIdentifier (IOP v5 part 5).
fn asset(ad: &Ad) -> Option<Asset> {
    let id = ad.universal_ad_id.as_ref()?;
    Some(if id.registry.to_ascii_lowercase().starts_with("ad-id") {
        Asset { scheme: "urn:smpte:ul:060E2B34.01040101.01200900.00000000".into(), value: id.value.clone() }
    } else {
        Asset {
            scheme: "urn:dashsplice:universal-ad-id".into(),
            value: format!("{} {}", id.registry, id.value),
        }
    })
}
