//! A decision: what one break plays for a session, and why. It never changes once made.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::ads::{Ad, Answer};
use crate::channel::rules::Action;
use crate::creative::{Creatives, RecallError};
use crate::format::mpd::{PlayerBeacons, TrackLayout};
use crate::format::reason::Skip;
use crate::format::time::Time;
use crate::format::vast::Tracking;
use crate::platform::store::{self, StoreError};
use crate::splice::{Asset, Creative, FittedAd, Pod, PodAd};
use crate::tracking::{self, AdPlace, Playout};

pub(super) struct Decision {
    pub pod: Arc<Pod>,
    /// Only beacons and the API need more than the pod, so this is let go once it is packed away.
    record: Mutex<Option<Arc<DecisionRecord>>>,
    packed: OnceLock<Box<[u8]>>,
}

/// What the ad server was asked, and what it said.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct AdResponse {
    pub url: Option<String>,
    pub answer: Answer,
    /// A VMAP's beacons for the break.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tracking: Vec<Tracking>,
    /// The call failed with time left for another.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_early_failure: bool,
}

/// Where the ads of a decision came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DecidedBy {
    #[default]
    None,
    AdServer,
    Push,
    Pod,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct DecisionRecord {
    pub source: DecidedBy,
    /// The rule or the blackout that decided.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<Arc<str>>,
    #[serde(skip_serializing_if = "is_fill")]
    pub action: Action,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asked: Option<String>,
    /// The id or URL of each ad in the answer.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub offered: Vec<String>,
    pub ads: Vec<Played>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub skips: Vec<Skip>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tracking: Vec<Tracking>,
    pub delay: Time,
    /// Creative keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slate: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filler: Option<String>,
    pub slate_trim: Time,
    /// Only if the server tracks an ad. The first two releases stored none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub playout: Option<Playout>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Played {
    pub creative: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asset: Option<Asset>,
    pub tracked: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub direct_audio: bool,
    /// The player's beacons as an EventStream, which earlier releases copy into the MPD.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub callbacks: Option<Arc<str>>,
    pub ad: Ad,
}

fn is_fill(action: &Action) -> bool {
    *action == Action::Fill
}

/// Why a stored decision cannot be played here.
#[derive(Debug, thiserror::Error)]
pub(super) enum RestoreError {
    #[error(transparent)]
    Unreadable(#[from] StoreError),
    #[error(transparent)]
    Creative(#[from] RecallError),
    #[error("a creative no longer suits the content: {}", .0.detail)]
    Unsuited(Skip),
}

impl Decision {
    /// `ads` are those of the pod, in order. The pod's own facts are added to `record`.
    pub fn new(pod: Arc<Pod>, ads: Vec<Ad>, mut record: DecisionRecord) -> Self {
        let key = |fitted: &Arc<FittedAd>| fitted.creative.key.clone();
        let played = |(own, ad): (&PodAd, Ad)| Played {
            creative: key(&own.fitted),
            asset: own.fitted.asset.clone(),
            tracked: own.tracked,
            direct_audio: own.direct_audio,
            callbacks: own.beacons.as_ref().map(|beacons| beacons.as_event_stream().into()),
            ad,
        };
        record.ads = pod.ads.iter().zip(ads).map(played).collect();
        record.delay = pod.delay;
        record.slate_trim = pod.slate_trim;
        record.slate = pod.slate.as_ref().map(key);
        record.filler = pod.filler.as_ref().map(key);
        Self { pod, record: Some(Arc::new(record)).into(), packed: OnceLock::new() }
    }

    /// The decision that another replica stored.
    pub async fn restore(
        packed: &[u8],
        layout: &Arc<TrackLayout>,
        creatives: &Creatives,
    ) -> Result<Self, RestoreError> {
        let record: DecisionRecord = store::unpack(packed)?;
        let mut ads = Vec::with_capacity(record.ads.len());
        let of = record.ads.len();
        for (place, Played { creative, asset, tracked, direct_audio, callbacks, ad }) in (1..).zip(record.ads)
        {
            let creative = creatives.recall(&creative).await?;
            let fitted =
                creative.fitted_as_decided(layout, asset.as_ref()).map_err(RestoreError::Unsuited)?;
            let moments =
                tracking::moments(&ad, AdPlace { place, of, duration: fitted.duration }, &record.tracking);
            ads.push(PodAd {
                moments: moments.iter().filter(|_| tracked).map(|moment| moment.time).collect(),
                fitted: fitted.signed_for(ad.dash.as_ref(), tracked),
                tracked,
                direct_audio,
                beacons: callbacks.and_then(|stream| PlayerBeacons::parse(&stream)).map(Box::new),
            });
        }
        let mut looped = [None, None];
        for (fitted, key) in looped.iter_mut().zip([record.slate, record.filler]) {
            if let Some(key) = key {
                let creative = creatives.recall(&key).await?;
                *fitted = Some(creative.fitted_as_decided(layout, None).map_err(RestoreError::Unsuited)?);
            }
        }
        let [slate, filler] = looped;
        let pod = Pod {
            delay: record.delay,
            ads: ads.into(),
            slate,
            slate_trim: record.slate_trim,
            filler,
            is_removal: record.action == Action::Remove,
        };
        Ok(Self {
            pod: creatives.pods.share(pod),
            record: None.into(),
            packed: Box::<[u8]>::from(packed).into(),
        })
    }

    pub fn record(&self) -> Arc<DecisionRecord> {
        let unpacked = self.record.lock().clone();
        unpacked.unwrap_or_else(|| Arc::new(store::unpack(self.packed()).unwrap_or_default()))
    }

    /// The record as it is stored.
    pub fn packed(&self) -> &[u8] {
        self.packed.get_or_init(|| store::pack(&self.record.lock().clone()).into())
    }

    /// Keeps the record only in its packed form, which is a fraction of the size. Gives false if
    /// that had been done.
    pub fn pack_away(&self) -> bool {
        self.packed();
        self.record.lock().take().is_some()
    }

    pub fn creatives(&self) -> impl Iterator<Item = &Arc<Creative>> {
        let Pod { ads, slate, filler, .. } = &*self.pod;
        ads.iter().map(|ad| &ad.fitted).chain(slate).chain(filler).map(|fitted| &fitted.creative)
    }
}

/// How an ad is named in reports: by its VAST id, else by its URL without the query.
pub(super) fn label(ad: &Ad) -> String {
    ad.id
        .clone()
        .or_else(|| ad.dash.as_ref().or(ad.source.as_ref()).map(crate::platform::fetch::redact))
        .unwrap_or_default()
}
