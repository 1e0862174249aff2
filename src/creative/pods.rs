//! One copy of each pod. A crowd gets few different ones, and a session keeps only its own URLs.

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;

use crate::format::time::Time;
use crate::splice::{FittedAd, Pod};

const MAX_PODS: u64 = 4096;
/// A crowd is decided within seconds, and a pod keeps its creatives in memory.
const KEPT_FOR: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Pods(Cache<Key, Arc<Pod>, foldhash::fast::RandomState>);

/// Fitted ads are named by their addresses, which the kept pod keeps from being used again.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    /// Each with whether it is tracked, whether its audio is direct, and its moments.
    ads: Vec<(usize, bool, bool, Box<[Time]>)>,
    loops: [Option<usize>; 2],
    trims: [Time; 2],
    is_removal: bool,
}

fn address(fitted: &Arc<FittedAd>) -> usize {
    Arc::as_ptr(fitted).addr()
}

impl Pods {
    pub fn new() -> Self {
        Self(
            Cache::builder()
                .max_capacity(MAX_PODS)
                .time_to_live(KEPT_FOR)
                .build_with_hasher(Default::default()),
        )
    }

    /// A pod with one viewer's beacons or signature in it stays that viewer's own.
    pub fn share(&self, pod: Pod) -> Arc<Pod> {
        let Pod { delay, ads, slate, slate_trim, filler, is_removal } = &pod;
        if ads.iter().any(|ad| ad.beacons.is_some() || ad.fitted.offered_as.is_some()) {
            return Arc::new(pod);
        }
        let key = Key {
            ads: ads
                .iter()
                .map(|ad| (address(&ad.fitted), ad.tracked, ad.direct_audio, ad.moments.clone()))
                .collect(),
            loops: [slate, filler].map(|looped| looped.as_ref().map(address)),
            trims: [*delay, *slate_trim],
            is_removal: *is_removal,
        };
        self.0.get_with(key, || Arc::new(pod))
    }
}
