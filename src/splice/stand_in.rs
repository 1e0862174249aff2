//! Which of an ad's Adaptation Sets stands in for each of the content's (IOP 7.4, 7.5).

mod initialization_set;
mod language;
mod preference;

use std::collections::HashSet;

use initialization_set::InitializationSet;
use preference::Mismatch;
pub use preference::Preference;

use super::Creative;
use crate::format::mpd::{AdaptationSet, ContentType, Period, Rung, SetLayout, TrackLayout, codec_family};
use crate::format::reason::{Reason, Skip};

/// Every player has these, so where the content offers one, some viewers can play nothing else.
const BASELINE: [&str; 2] = ["avc", "aac"];
/// The family of a track that states no `@codecs`. Content that has it may be in any codec.
const UNSTATED: &str = "";
/// Each set of the content gets a copy of one of the ad's.
const MAX_SETS: usize = 256;

/// What plays in place of one of the content's sets.
#[derive(Debug)]
pub struct StandIn {
    pub content: SetLayout,
    /// The ad's set as its MPD has it, with only the Representations that play.
    pub set: AdaptationSet,
    /// Their places among the creative's.
    pub places: Vec<usize>,
    /// The ids of the content's InitializationSets that they keep to.
    pub initialization_sets: Vec<String>,
    mismatch: Mismatch,
}

/// Codec families.
type Families = HashSet<String>;

/// One of the ad's sets.
struct Offered<'a> {
    set: &'a AdaptationSet,
    layout: SetLayout,
    preference: Preference,
    /// The place of its first Representation among the creative's.
    first_place: usize,
}

/// One of the content's sets.
struct Needed<'a> {
    layout: &'a SetLayout,
    preference: Preference,
    families: Families,
    /// What every decoder of those also plays.
    fallbacks: Families,
}

/// `ad` is the creative's Period.
pub(super) fn choose(creative: &Creative, ad: &Period, layout: &TrackLayout) -> Result<Vec<StandIn>, Skip> {
    if layout.sets.len() > MAX_SETS {
        let cause = format!("the content has more than {MAX_SETS} Adaptation Sets for an ad to stand in for");
        return Err(Skip::new(Reason::MissingTrack, cause));
    }
    let limits = creative.source.initialization_sets.iter();
    let limits: Vec<_> = limits.filter_map(|text| InitializationSet::parse(text)).collect();
    let offered = Offered::all(ad);
    let needs: Vec<Needed<'_>> = layout.sets.iter().map(|set| Needed::of(set, layout)).collect();
    let mut chosen: Vec<Option<StandIn>> =
        needs.iter().map(|need| need.best(&offered, &need.families, &limits)).collect();
    for (index, need) in needs.iter().enumerate() {
        if need.layout.content_type == ContentType::Text {
            continue;
        }
        let alike = needs.iter().zip(&chosen).filter(|(other, stand_in)| {
            stand_in.is_some() && other.layout.content_type == need.layout.content_type
        });
        let served: Vec<&Needed<'_>> = alike.map(|(other, _)| other).collect();
        let covered = || served.iter().flat_map(|other| other.families.iter().cloned());
        chosen[index] = match chosen[index].take() {
            // The viewer's language matters more than the viewer's codec.
            Some(own) if own.mismatch.is_foreign() => {
                let baseline = covered().filter(|family| BASELINE.contains(&family.as_str())).collect();
                let other = need.best(&offered, &baseline, &limits);
                other.filter(|other| other.mismatch.is_native()).or(Some(own))
            }
            Some(own) => Some(own),
            None if need.is_essential(&served) => {
                // The proxy made it for this very content, in the codecs that the rules or ffmpeg allow.
                let is_own = creative.hosted_path().is_some() && !is_restricted(&need.families);
                let any = is_own.then(|| need.best(&offered, &[UNSTATED.into()].into(), &limits));
                Some(any.flatten().ok_or_else(|| need.refusal(&offered))?)
            }
            None if served.iter().any(|other| other.preference.is_like(&need.preference)) => None,
            // A language must not vanish because it comes only in a codec that the ad lacks.
            None => need.best(&offered, &covered().collect(), &[]),
        };
    }
    let chosen: Vec<StandIn> = chosen.into_iter().flatten().collect();
    if !chosen.iter().any(|stand_in| stand_in.set.is_main()) {
        let cause = "the content has no audio or video for the ad to stand in for";
        return Err(Skip::new(Reason::MissingTrack, cause));
    }
    check_protection(&chosen, layout)?;
    Ok(chosen)
}

/// Whether it is video such as 360°, for which flat video is no stand-in.
fn is_restricted(families: &Families) -> bool {
    families.iter().any(|family| family.starts_with("resv."))
}

impl<'a> Offered<'a> {
    fn all(ad: &'a Period) -> Vec<Self> {
        let mut tracks = 0;
        let offered = |set: &'a AdaptationSet| {
            let first_place = tracks;
            tracks += set.representations.len();
            let layout =
                SetLayout::of(set).filter(|_| set.is_main() || set.content_type == ContentType::Text)?;
            Some(Self { set, preference: Preference::of(&layout), layout, first_place })
        };
        ad.sets.iter().filter_map(offered).collect()
    }

    /// The indexes of its tracks that are in one of `families`, and within the limits.
    fn playable(&self, families: &Families, limits: &[&InitializationSet]) -> Vec<usize> {
        let is_playable = |index: &usize| {
            let track = &self.set.representations[*index];
            let rung = Rung::of(self.set, track);
            let family = codec_family(&rung.codecs);
            // Flat video is all that an MPD with no `@codecs` can be taken for.
            let is_unstated = family == UNSTATED && !families.is_empty() && !is_restricted(families);
            (is_unstated || families.contains(UNSTATED) || families.contains(&family))
                && track.element.get("dependencyId").is_none()
                && !self.set.is_trick_mode(track)
                && limits.iter().all(|limit| !limit.in_all_periods || limit.allows(&rung))
        };
        (0..self.set.representations.len()).filter(is_playable).collect()
    }
}

impl<'a> Needed<'a> {
    fn of(layout: &'a SetLayout, content: &TrackLayout) -> Self {
        let of_set =
            |set: &SetLayout| -> Families { set.rungs.iter().map(|r| codec_family(&r.codecs)).collect() };
        let has = |families: &Families, name: &str| {
            families.iter().any(|all| all.split(',').any(|one| one == name))
        };
        let (families, mut fallbacks) = (of_set(layout), Families::new());
        if has(&families, "xhe-aac") {
            fallbacks.insert("aac".into());
        }
        if has(&families, "dvh") && content.sets.iter().any(|set| has(&of_set(set), "hevc")) {
            fallbacks.insert("hevc".into());
        }
        Self { layout, preference: Preference::of(layout), families, fallbacks }
    }

    /// Whether some viewer of this set could play none of the stand-ins for `served`.
    fn is_essential(&self, served: &[&Self]) -> bool {
        let is_only_sdr = self.preference.is_for_every_screen()
            && !served.iter().any(|other| other.preference.is_for_every_screen());
        served.is_empty()
            || is_only_sdr
            || is_restricted(&self.families)
            || BASELINE.iter().any(|&family| self.families.contains(family))
    }

    /// The ad's set that a viewer who chose this one would choose.
    fn best(
        &self,
        offered: &[Offered<'_>],
        families: &Families,
        limits: &[InitializationSet],
    ) -> Option<StandIn> {
        let content = self.layout;
        let limits: Vec<&InitializationSet> = limits.iter().filter(|limit| limit.covers(content)).collect();
        let channels = |set: &SetLayout| set.rungs.first().and_then(|rung| rung.channels);
        let height =
            |set: &SetLayout| set.rungs.iter().filter_map(|rung| rung.height).max().unwrap_or_default();
        let candidates = offered.iter().filter(|own| {
            own.layout.content_type == content.content_type && self.preference.can_show(&own.preference)
        });
        let ranked = candidates.filter_map(|own| {
            let exact = own.playable(families, &limits);
            let is_fallback = exact.is_empty();
            let tracks = if is_fallback { own.playable(&self.fallbacks, &limits) } else { exact };
            let rank = (
                self.preference.mismatch(&own.preference)?,
                is_fallback,
                !own.preference.is_main(),
                channels(&own.layout) != channels(content),
                height(&own.layout).abs_diff(height(content)),
            );
            (!tracks.is_empty()).then_some((rank, own, tracks))
        });
        let ((mismatch, ..), own, tracks) = ranked.min_by_key(|(rank, ..)| *rank)?;
        let representations = tracks.iter().map(|&index| own.set.representations[index].clone()).collect();
        let set = AdaptationSet { representations, ..own.set.clone() };
        let kept = limits
            .iter()
            .filter(|limit| set.representations.iter().all(|r| limit.allows(&Rung::of(&set, r))));
        Some(StandIn {
            content: content.clone(),
            places: tracks.iter().map(|index| own.first_place + index).collect(),
            initialization_sets: kept.map(|limit| limit.id.clone()).collect(),
            set,
            mismatch,
        })
    }

    fn refusal(&self, offered: &[Offered<'_>]) -> Skip {
        let kind = self.layout.content_type.name();
        let own: Vec<&Offered<'_>> =
            offered.iter().filter(|own| own.layout.content_type == self.layout.content_type).collect();
        if own.is_empty() {
            return Skip::new(Reason::MissingTrack, format!("the content has {kind} and the ad has none"));
        }
        let codecs = |set: &SetLayout| set.rungs.first().map(|rung| rung.codecs.clone()).unwrap_or_default();
        let cause = if self.best(offered, &self.families, &[]).is_some() {
            format!("all the ad's {kind} is beyond the content's InitializationSet")
        } else if own.iter().any(|own| !own.playable(&self.families, &[]).is_empty()) {
            "the content has SDR video, and in that codec the ad has only HDR".to_owned()
        } else {
            let own: Vec<String> = own.iter().map(|own| codecs(&own.layout)).collect();
            format!("the content's {kind} is {} and the ad's is {}", codecs(self.layout), own.join(", "))
        };
        Skip::new(Reason::CodecMismatch, cause)
    }
}

fn check_protection(chosen: &[StandIn], layout: &TrackLayout) -> Result<(), Skip> {
    let is_shared = |system: &String| {
        system.starts_with("urn:uuid:") && layout.sets.iter().any(|set| set.protection.contains(system))
    };
    let mut sets = chosen.iter().filter_map(|stand_in| SetLayout::of(&stand_in.set));
    if sets.any(|own| !own.protection.is_empty() && !own.protection.iter().any(is_shared)) {
        return Err(Reason::DrmMismatch.into());
    }
    Ok(())
}
