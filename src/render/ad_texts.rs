//! The text of ad Periods, written once for all the streams and viewers that play an ad.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use dashmap::DashMap;

use super::ad_period::{self, Delivery};
use super::events;
use super::hole::{PeriodHole, PeriodTemplate};
use super::ladder::Ladder;
use super::period::PeriodText;
use super::route::SegmentPath;
use super::segment_info::Notation;
use super::uniform;
use crate::format::mpd::Period;
use crate::format::time::Time;
use crate::splice::{Extent, FittedAd, HOSTED, LinkKinds};

const MAX_VARIANTS: usize = 128;
/// Texts of ads that have gone are dropped when this many more have come, at the least.
const SWEEP_EVERY: usize = 256;

/// All that differs between the texts of one fitted ad.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Variant {
    /// How many of the segment starts are released.
    pub released: usize,
    /// The Period's length, when it is trimmed.
    pub trimmed: Option<Time>,
    pub links: LinkKinds,
    pub delivery: Delivery,
    pub mixed: bool,
    pub ept_delta: bool,
    /// The key of the ladder that it is given, in the uniform output.
    pub ladder: Option<u64>,
}

/// Keeps a text for about as long as its fitted ad lives. Clones share their texts.
#[derive(Clone, Default)]
pub struct AdTexts(Arc<Texts>);

#[derive(Default)]
struct Texts {
    /// By the fitted ad's address, which the `Weak` keeps from being used again.
    by_ad: DashMap<usize, Variants, foldhash::fast::RandomState>,
    sweep_at: AtomicUsize,
}

struct Variants {
    fitted: Weak<FittedAd>,
    /// What the latest text was written from. A live ad needs a text for each segment that is released.
    period: (Delivery, Arc<Period>),
    texts: Vec<(Variant, Arc<PeriodTemplate>)>,
}

impl AdTexts {
    pub(super) fn get(
        &self,
        fitted: &Arc<FittedAd>,
        variant: Variant,
        ladder: Option<&Ladder>,
    ) -> Arc<PeriodTemplate> {
        let Texts { by_ad, sweep_at } = &*self.0;
        let address = Arc::as_ptr(fitted).addr();
        let mut period = None;
        if let Some(variants) = by_ad.get(&address) {
            if let Some((_, text)) = variants.texts.iter().find(|(known, _)| *known == variant) {
                return text.clone();
            }
            period = (variants.period.0 == variant.delivery).then(|| variants.period.1.clone());
        }
        let period = period.unwrap_or_else(|| Arc::new(ad_period::of(fitted, variant.delivery)));
        let text = Arc::new(write(fitted, &period, variant, ladder));
        if by_ad.len() >= sweep_at.load(Ordering::Relaxed) {
            by_ad.retain(|_, variants| variants.fitted.strong_count() > 0);
            sweep_at.store(2 * by_ad.len() + SWEEP_EVERY, Ordering::Relaxed);
        }
        let period = (variant.delivery, period);
        let none_yet =
            || Variants { fitted: Arc::downgrade(fitted), period: period.clone(), texts: Vec::new() };
        let mut variants = by_ad.entry(address).or_insert_with(none_yet);
        variants.period = period;
        let texts = &mut variants.texts;
        if texts.len() >= MAX_VARIANTS {
            texts.remove(MAX_VARIANTS / 2);
        }
        texts.push((variant, text.clone()));
        text
    }
}

fn write(fitted: &FittedAd, period: &Period, variant: Variant, ladder: Option<&Ladder>) -> PeriodTemplate {
    let lead = fitted.lead;
    let to = lead + variant.trimmed.unwrap_or(fitted.duration);
    let limit = fitted.first_unreleased(variant.released).map(|start| lead + start);
    let key = SegmentPath::creative_part(&fitted.creative.key);
    let proxied =
        if variant.delivery == Delivery::Direct { fitted.creative.hosted_path() } else { Some(key.as_str()) };
    let text = PeriodText {
        period,
        extent: Extent { from: lead, to: Some(to), limit },
        notation: Notation { live: false, explicit: true, ept_delta: variant.ept_delta },
        links: variant.links,
        mixed: variant.mixed,
        proxied,
    };
    let Some(ladder) = ladder else { return with_hosted_holes(with_events(text), fitted) };
    let mut period = period.clone();
    uniform::ad(&mut period, &fitted.creative.mpd.url, proxied, ladder, lead + fitted.duration);
    let text =
        PeriodText { period: &period, links: LinkKinds::default(), mixed: false, proxied: None, ..text };
    uniform::with_proxy_holes(with_hosted_holes(with_events(text), fitted), proxied).with_token_holes()
}

/// Leaves a hole for the proxy where a URL leads straight to a creative that it serves.
fn with_hosted_holes(template: PeriodTemplate, fitted: &FittedAd) -> PeriodTemplate {
    let Some(path) = fitted.creative.hosted_path() else { return template };
    let folder = [HOSTED, path].concat();
    template.with_more_holes(|text| text.find(&folder).map(|at| (at..at + HOSTED.len(), PeriodHole::Proxy)))
}

fn with_events(text: PeriodText<'_>) -> PeriodTemplate {
    let (period, lead, to) = (text.period, text.extent.from, text.extent.to.unwrap_or(Time::MAX));
    text.write(|out| {
        for stream in &period.event_streams {
            let inside = stream.events.iter().filter(|event| period.place_of(event) < period.start + to);
            events::write(stream, inside, period.start + lead, &mut out.text);
        }
        out.hole(PeriodHole::AdEvents);
    })
}
