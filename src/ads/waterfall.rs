//! Waterfalls: several ads for one slot, which are tried in order until one plays.

use futures_util::future::BoxFuture;

use super::ad::Ad;
use crate::format::vast;

/// The longest chain of fallbacks that is kept with an ad.
pub const MAX_FALLBACKS: usize = 8;

/// Says whether an ad would play in the break, so that no later buyer is asked in vain.
pub trait Audition: Sync {
    fn can_play<'a>(&'a self, ad: &'a Ad) -> BoxFuture<'a, bool>;
}

/// For an answer that serves many viewers: every step of a waterfall is resolved.
pub struct Unknown;

impl Audition for Unknown {
    fn can_play<'a>(&'a self, _: &'a Ad) -> BoxFuture<'a, bool> {
        Box::pin(async { false })
    }
}

/// The ads that compete for one slot, in the order to try them. Often there is only one.
pub type Waterfall<'a> = Vec<&'a vast::Ad>;

/// A pod's slots, in order. A waterfall's ads share a `sequence`.
pub fn of_pod<'a>(mut ads: Vec<&'a vast::Ad>) -> Vec<Waterfall<'a>> {
    ads.sort_by_key(|ad| ad.sequence);
    let mut slots = Vec::new();
    for same in ads.chunk_by(|one, other| one.sequence == other.sequence) {
        if same.iter().any(|ad| ad.fallback_index.is_some()) {
            slots.push(in_order(same.to_vec()));
        } else {
            slots.extend(same.iter().map(|&ad| vec![ad]));
        }
    }
    slots
}

/// The slots of ads with no `sequence`. A second index of 0 starts another waterfall.
pub fn of_stand_alone<'a>(ads: Vec<&'a vast::Ad>) -> Vec<Waterfall<'a>> {
    let is_first = |ad: &&vast::Ad| ad.fallback_index == Some(0);
    let mut slots: Vec<Waterfall<'a>> = Vec::new();
    for ad in ads {
        let waterfall = slots.iter_mut().rfind(|slot| slot.iter().any(|ad| ad.fallback_index.is_some()));
        match waterfall {
            Some(slot) if ad.fallback_index.is_some() && !(is_first(&ad) && slot.iter().any(is_first)) => {
                slot.push(ad)
            }
            _ => slots.push(vec![ad]),
        }
    }
    slots.into_iter().map(in_order).collect()
}

fn in_order(mut slot: Waterfall<'_>) -> Waterfall<'_> {
    slot.sort_by_key(|ad| ad.fallback_index);
    slot
}

/// `first`, with `next` to play in its place if it cannot. What makes it too long goes to `dropped`.
pub fn chain(mut first: Vec<Ad>, next: Vec<Ad>, dropped: &mut Vec<Ad>) -> Vec<Ad> {
    let mut end = &mut first;
    while !end.is_empty() {
        end = &mut end[0].fallback;
    }
    *end = next;
    shorten(&mut first, MAX_FALLBACKS, dropped);
    first
}

fn shorten(ads: &mut [Ad], fallbacks: usize, dropped: &mut Vec<Ad>) {
    for ad in ads {
        shorten(&mut ad.fallback, fallbacks.saturating_sub(1), dropped);
        if fallbacks == 0 {
            dropped.append(&mut ad.fallback);
        }
    }
}
