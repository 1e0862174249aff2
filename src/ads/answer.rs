//! What an ad server's answer comes to, and how much one may hold and cost.

use serde::{Deserialize, Serialize};

use super::ad::Ad;
use crate::format::reason::{Reason, Skip};
use crate::format::vast::AdBreak;
use crate::platform::fetch::Allowance;

/// The most ads and spares for one break.
pub(super) const MAX_ADS: usize = 64;
/// Further skips are counted, and not listed.
const MAX_SKIPS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    /// In playing order: the pod, or with no pod the stand-alone ads.
    pub ads: Vec<Ad>,
    /// Stand-alone ads beside a pod, to stand in for ads that cannot play.
    pub spares: Vec<Ad>,
    /// What failed. Its error URLs have been fired.
    pub skips: Vec<Skip>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Ads(Answer),
    /// A VMAP's breaks.
    Schedule(Vec<AdBreak>),
}

/// What one call to an ad server may lead to, over all its wrappers and all the breaks of its VMAP.
#[derive(Debug)]
pub struct Budget {
    /// For documents, with their redirects.
    pub(super) requests: Allowance,
    pub(super) error_beacons: Allowance,
    /// With fallbacks. Each costs requests for its media.
    pub(super) ads: Allowance,
}

impl Budget {
    const REQUESTS: usize = 256;
    const ERROR_BEACONS: usize = 256;
    pub(super) const ADS: usize = 512;
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            requests: Allowance::new(Self::REQUESTS),
            error_beacons: Allowance::new(Self::ERROR_BEACONS),
            ads: Allowance::new(Self::ADS),
        }
    }
}

impl Answer {
    /// Several answers for one break, in playing order. Ads that a break has no room for become skips.
    pub fn joined(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut all = Self::default();
        for part in parts {
            all.ads.extend(part.ads);
            all.spares.extend(part.spares);
            all.skips.extend(part.skips);
        }
        let ads = all.ads.split_off(all.ads.len().min(MAX_ADS));
        let spares = all.spares.split_off(all.spares.len().min(MAX_ADS - all.ads.len()));
        all.skips.extend(ads.iter().chain(&spares).map(|ad| too_many().of(&ad.label())));
        shorten(&mut all.skips);
        all
    }
}

pub(super) fn too_many() -> Skip {
    Skip::new(Reason::TooManyAds, format!("the break has more than {MAX_ADS} ads"))
}

/// Puts one skip in the place of those past the limit.
fn shorten(skips: &mut Vec<Skip>) {
    if skips.len() > MAX_SKIPS + 1 {
        let detail = format!("{} more did not play, and are not listed", skips.len() - MAX_SKIPS);
        skips.truncate(MAX_SKIPS);
        skips.push(Skip::new(Reason::TooManyAds, detail));
    }
}
