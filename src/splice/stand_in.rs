//! Which of an ad's Adaptation Sets stands in for each of the content's (IOP 7.4, 7.5).

mod initialization_set;

use std::collections::{HashMap, HashSet};

use compact_str::format_compact;

use initialization_set::InitializationSet;

use crate::format::mpd::{AdaptationSet, ContentType, Period, Rung, SetLayout, TrackLayout, codec_family};
use crate::format::reason::{Reason, Skip};
use crate::format::xml::{self, Element, Node};

/// Every player has these, so where the content offers one, some viewers can play nothing else.
const BASELINE: [&str; 2] = ["avc", "aac"];
/// Each set of the content gets a copy of one of the ad's.
const MAX_SETS: usize = 256;

/// A set for the ad's Period, and each of its Representations' place among the creative's.
pub(super) struct StandIn {
    pub set: AdaptationSet,
    pub tracks: Vec<usize>,
}

/// `initialization_sets` are the content's, as XML.
pub(super) fn choose(
    ad: &Period,
    layout: &TrackLayout,
    initialization_sets: &[String],
) -> Result<Vec<StandIn>, Skip> {
    if layout.sets.len() > MAX_SETS {
        let cause = format!("the content has more than {MAX_SETS} Adaptation Sets for an ad to stand in for");
        return Err(Skip::new(Reason::MissingTrack, cause));
    }
    let limits: Vec<_> =
        initialization_sets.iter().filter_map(|text| InitializationSet::parse(text)).collect();
    let mut chosen: Vec<Option<StandIn>> =
        layout.sets.iter().map(|content| best(ad, content, &families(content), &limits)).collect();
    for (index, content) in
        layout.sets.iter().enumerate().filter(|(_, content)| content.content_type != ContentType::Text)
    {
        if chosen[index].is_some() {
            continue;
        }
        let same_type = || {
            layout.sets.iter().zip(&chosen).filter(|(other, _)| other.content_type == content.content_type)
        };
        let covered: HashSet<String> =
            same_type().filter(|(_, chosen)| chosen.is_some()).flat_map(|(set, _)| families(set)).collect();
        let needed = |family: &String| BASELINE.contains(&family.as_str()) || family.starts_with("resv.");
        if covered.is_empty() || families(content).iter().any(needed) {
            if best(ad, content, &families(content), &[]).is_some() {
                let kind = content.content_type.name();
                return Err(Skip::new(
                    Reason::CodecMismatch,
                    format!("all the ad's {kind} is beyond the content's InitializationSet"),
                ));
            }
            return Err(refusal(ad, content));
        }
        // A language must not vanish because it comes only in a codec that the ad lacks.
        if !same_type().any(|(other, chosen)| chosen.is_some() && other.lang == content.lang) {
            chosen[index] = best(ad, content, &covered, &[]);
        }
    }
    let mut chosen: Vec<StandIn> = chosen.into_iter().flatten().collect();
    if !chosen.iter().any(|stand_in| stand_in.set.is_main()) {
        return Err(Skip::new(
            Reason::MissingTrack,
            "the content has no audio or video for the ad to stand in for",
        ));
    }
    check_protection(&chosen, layout)?;
    make_ids_unique(&mut chosen);
    Ok(chosen)
}

fn families(set: &SetLayout) -> HashSet<String> {
    set.rungs.iter().map(|rung| codec_family(&rung.codecs)).collect()
}

fn refusal(ad: &Period, content: &SetLayout) -> Skip {
    let kind = content.content_type.name();
    let sets = ad.sets.iter().filter(|set| set.content_type == content.content_type && set.is_main());
    let offered: Vec<&str> =
        sets.filter_map(|set| set.common(set.representations.first()?, "codecs")).collect();
    let wanted = content.rungs.first().map_or("", |rung| &rung.codecs);
    match offered.is_empty() {
        true => Skip::new(Reason::MissingTrack, format!("the content has {kind} and the ad has none")),
        false => Skip::new(
            Reason::CodecMismatch,
            format!("the content's {kind} is {wanted} and the ad's is {}", offered.join(", ")),
        ),
    }
}

/// The ad's set that a player who chose `content` would choose.
fn best(
    ad: &Period,
    content: &SetLayout,
    families: &HashSet<String>,
    limits: &[InitializationSet],
) -> Option<StandIn> {
    let limits: Vec<&InitializationSet> = limits.iter().filter(|limit| limit.covers(content)).collect();
    let is_text = content.content_type == ContentType::Text;
    let mut first_track = 0;
    let candidates = ad.sets.iter().filter_map(|set| {
        let first = first_track;
        first_track += set.representations.len();
        let own = SetLayout::of(set)
            .filter(|own| own.content_type == content.content_type && (is_text || set.is_main()))?;
        let playable = |index: &usize| {
            let track = &set.representations[*index];
            let rung = Rung::of(set, track);
            let family = codec_family(&rung.codecs);
            // Flat video is all that an MPD with no `@codecs` can be taken for.
            let unstated = families.contains("")
                || (family.is_empty() && !families.iter().any(|f| f.starts_with("resv.")));
            track.element.get("dependencyId").is_none()
                && (unstated || families.contains(&family))
                && limits.iter().all(|limit| !limit.in_all_periods || limit.allows(&rung))
        };
        let kept: Vec<usize> = (0..set.representations.len()).filter(playable).collect();
        let same_language = primary(&own.lang) == primary(&content.lang);
        (!kept.is_empty() && (same_language || !is_text)).then_some((
            rank(&own, content, same_language),
            set,
            kept,
            first,
        ))
    });
    let (_, set, kept, first) = candidates.min_by_key(|candidate| candidate.0)?;
    let mut set = AdaptationSet {
        representations: kept.iter().map(|&i| set.representations[i].clone()).collect(),
        ..set.clone()
    };
    dress(&mut set, content);
    refer_to(&mut set, &limits);
    Some(StandIn { set, tracks: kept.iter().map(|index| first + index).collect() })
}

/// Names the InitializationSets that the set keeps to.
fn refer_to(set: &mut AdaptationSet, limits: &[&InitializationSet]) {
    let rungs: Vec<Rung> = set.representations.iter().map(|track| Rung::of(set, track)).collect();
    let kept = limits.iter().filter(|limit| rungs.iter().all(|rung| limit.allows(rung)));
    let ids: Vec<&str> = kept.map(|limit| limit.id.as_str()).collect();
    if !ids.is_empty() {
        set.element.set("initializationSetRef", ids.join(" "));
        // These may speak of Representations that were left out.
        for name in ["maxWidth", "maxHeight", "maxFrameRate", "maxBandwidth"] {
            set.element.remove(name);
        }
    }
}

fn primary(lang: &Option<String>) -> Option<String> {
    lang.as_deref()?.split('-').next().map(str::to_ascii_lowercase)
}

/// Lower is better: language, then role, then channels, then picture size.
fn rank(own: &SetLayout, content: &SetLayout, same_language: bool) -> (bool, bool, bool, u32) {
    let special = |set: &SetLayout| {
        let is_special = |selector: &&String| {
            selector.starts_with("<Accessibility")
                || (selector.starts_with("<Role") && !selector.contains("\"main\""))
        };
        set.selectors.iter().filter(is_special).count() > 0
    };
    let channels = |set: &SetLayout| set.rungs.first().and_then(|rung| rung.channels);
    let height = |set: &SetLayout| set.rungs.iter().filter_map(|rung| rung.height).max().unwrap_or_default();
    (
        !same_language,
        special(own) != special(content),
        channels(own) != channels(content),
        height(own).abs_diff(height(content)),
    )
}

/// Gives the set the id and the labels by which the player follows the content's.
pub fn dress(set: &mut AdaptationSet, content: &SetLayout) {
    set.id = content.id.as_str().into();
    let element = &mut set.element;
    for name in ["group", "initializationSetRef", "lang", "selectionPriority", "profiles"] {
        element.remove(name);
    }
    element.set("contentType", content.content_type.name());
    for (name, value) in [("lang", &content.lang), ("selectionPriority", &content.selection_priority)] {
        value.iter().for_each(|value| element.set(name, value));
    }
    let names_other_sets = |e: &Element| {
        e.get("schemeIdUri").is_some_and(|scheme| {
            scheme.contains("adaptation-set-switching") || scheme.contains("preselection")
        })
    };
    let is_video = content.content_type == ContentType::Video;
    element.take(|e| {
        names_other_sets(e)
            || matches!(e.name.as_str(), "Label" | "Role" | "Viewpoint")
            || (e.name == "Accessibility" && !is_video)
    });
    for selector in content.selectors.iter().filter_map(|text| xml::parse(text.as_bytes()).ok()) {
        const ORDER: [&str; 10] = [
            "Label",
            "ProducerReferenceTime",
            "ContentPopularityRate",
            "Resync",
            "Accessibility",
            "Role",
            "Rating",
            "Viewpoint",
            "ContentComponent",
            "BaseURL",
        ];
        let place = |e: &Element| ORDER.iter().position(|name| e.name == name);
        let at = element
            .children
            .iter()
            .position(|node| matches!(node, Node::Element(e) if place(e) > place(&selector)));
        element.children.insert(at.unwrap_or(element.children.len()), Node::Element(selector));
    }
}

fn check_protection(chosen: &[StandIn], layout: &TrackLayout) -> Result<(), Skip> {
    for own in chosen
        .iter()
        .filter_map(|stand_in| SetLayout::of(&stand_in.set))
        .filter(|own| !own.protection.is_empty())
    {
        let shared = |system: &String| {
            system.starts_with("urn:uuid:") && layout.sets.iter().any(|set| set.protection.contains(system))
        };
        if !own.protection.iter().any(shared) {
            return Err(Reason::DrmMismatch.into());
        }
    }
    Ok(())
}

/// One set can stand in for several, and Shaka Player refuses a repeated Representation id.
fn make_ids_unique(chosen: &mut [StandIn]) {
    let (mut seen, mut copies) = (HashSet::new(), HashMap::<String, u32>::new());
    for StandIn { set, .. } in chosen {
        for track in &mut set.representations {
            let own = track.id().to_owned();
            let copy = copies.entry(own.clone()).and_modify(|copy| *copy += 1).or_insert(1);
            let free =
                (*copy..).map(|n| if n == 1 { own.as_str().into() } else { format_compact!("{own}-{n}") });
            let Some(id) = free.into_iter().find(|id| seen.insert(id.clone())).filter(|id| *id != own) else {
                continue;
            };
            for (_, template) in &mut track.segments.element.attributes {
                *template = template.replace("$RepresentationID$", &own.replace('$', "$$")).into();
            }
            track.element.set("id", id);
        }
    }
}
