//! A fitted ad as a Period that can stand in the content's MPD.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::proxied::through_proxy;
use super::route::SegmentPath;
use crate::format::mpd::{AdaptationSet, ContentType, Period, SetLayout, order};
use crate::format::xml::{self, Element};
use crate::splice::{FittedAd, StandIn};

/// Where a player asks for an ad's audio and video.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Delivery {
    Direct,
    /// At the proxy, which fires the beacons.
    Proxied,
    /// Its video fires the beacons, and its audio comes straight from its host.
    ProxiedVideo,
}

pub(super) fn of(fitted: &FittedAd, delivery: Delivery) -> Period {
    let mut period = fitted.creative.period().map(Period::without_sets).unwrap_or_default();
    period.sets = fitted.sets.iter().map(dressed).collect();
    tidy(&mut period, fitted);
    if let Some(resigning) = fitted.creative.resigning(fitted.offered_as.as_ref()) {
        period.walk_urls(
            &(),
            |base_urls, ()| {
                for base in base_urls {
                    *base = base.shell().with_text(resigning.of_text(&base.text()));
                }
            },
            |track, ()| {
                track.base = resigning.of_url(&track.base);
                track.segments.rewrite_urls(|url, _| resigning.of_text(url));
            },
        );
    }
    // A live ad is released segment by segment, so an index becomes a list.
    for track in period.tracks_mut().filter(|track| fitted.is_live && track.segments.timeline.is_some()) {
        track.index_to_list();
        if let Some(offset) = fitted.availability_time_offset {
            track.segments.element.set("availabilityTimeOffset", offset);
        }
    }
    give_ids(&mut period, fitted, delivery);
    if delivery != Delivery::Direct {
        through_proxy(&mut period, delivery == Delivery::ProxiedVideo);
    }
    period
}

/// One set can stand in for several, and Shaka Player refuses a repeated Representation id.
fn give_ids(period: &mut Period, fitted: &FittedAd, delivery: Delivery) {
    let (mut taken, mut copies) = (HashSet::new(), HashMap::new());
    let mut sets: Vec<_> = period.sets.iter_mut().zip(fitted.sets.iter()).collect();
    // A proxied track's id is a part of its URLs, so those come first and the others give way.
    let is_proxied = |stand_in: &StandIn| delivery != Delivery::Direct && stand_in.set.is_main();
    sets.sort_by_key(|(_, stand_in)| !is_proxied(stand_in));
    for (set, stand_in) in sets {
        for (track, &place) in set.representations.iter_mut().zip(&stand_in.places) {
            let name = |copy: u32| match copy {
                _ if is_proxied(stand_in) => SegmentPath::track_id(place, copy),
                0 => track.id().to_owned(),
                _ => format!("{}-{}", track.id(), copy + 1),
            };
            let unused = copies.entry(place).or_insert(0..u32::MAX);
            let id = unused.map(name).find(|id| taken.insert(id.clone())).unwrap_or_default();
            if id != track.id() {
                track.rename(&id);
            }
        }
    }
}

fn dressed(stand_in: &StandIn) -> AdaptationSet {
    let mut set = stand_in.set.clone();
    dress(&mut set, &stand_in.content);
    if !stand_in.initialization_sets.is_empty() {
        set.element.set("initializationSetRef", stand_in.initialization_sets.join(" "));
        // These may speak of Representations that were left out.
        for name in ["maxWidth", "maxHeight", "maxFrameRate", "maxBandwidth"] {
            set.element.remove(name);
        }
    }
    set
}

/// Gives the set the id and the labels by which the player follows the content's, and takes away
/// all that names another set or track.
pub(super) fn dress(set: &mut AdaptationSet, content: &SetLayout) {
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
        let scheme = e.get("schemeIdUri").unwrap_or_default();
        ["adaptation-set-switching", "preselection", "trickmode"].iter().any(|kind| scheme.contains(kind))
    };
    let is_video = content.content_type == ContentType::Video;
    element.take(|e| {
        names_other_sets(e)
            || matches!(e.name.as_str(), "Label" | "Role" | "Viewpoint")
            || (e.name == "Accessibility" && !is_video)
    });
    for selector in content.selectors.iter().filter_map(|text| xml::parse(text.as_bytes()).ok()) {
        order::insert(element, selector);
    }
    for track in &mut set.representations {
        for name in ["dependencyId", "associationId", "associationType"] {
            track.element.remove(name);
        }
    }
}

/// Leaves the Period what it needs to stand in another MPD, and nothing that named its old sets.
fn tidy(period: &mut Period, fitted: &FittedAd) {
    let root = &fitted.creative.mpd.element;
    period.event_streams.retain(|stream| !stream.id.scheme.starts_with("urn:scte:scte35:"));
    // A player would put whatever the link gives, of any length, in the ad's place.
    for element in period.sets.iter_mut().map(|set| &mut set.element).chain([&mut period.element]) {
        element.attributes.retain(|(name, _)| !name.ends_with(":href") && !name.ends_with(":actuate"));
    }
    let own = period.element.take(|e| e.name == "AssetIdentifier").into_iter().next();
    period.element.take(|e| {
        matches!(e.name.as_str(), "Preselection" | "Subset" | "EmptyAdaptationSet" | "ServiceDescription")
    });
    let asset = fitted.identifier();
    let named = Element::new("AssetIdentifier").with("schemeIdUri", asset.scheme).with("value", asset.value);
    order::insert(&mut period.element, own.filter(|_| fitted.asset.is_none()).unwrap_or(named));
    for protection in root.all("ContentProtection").filter(|e| e.get("refId").is_none()) {
        period.element.push(protection.clone());
    }

    let mut used = BTreeSet::new();
    let tracks = period.sets.iter().flat_map(|set| &set.representations);
    let runs =
        tracks.clone().flat_map(|track| &track.segments.timeline).flat_map(|timeline| timeline.runs.iter());
    for extra in runs.filter_map(|run| run.extra) {
        used.extend(extra.split_whitespace().filter_map(|word| Some(word.split_once(':')?.0.to_owned())));
    }
    let elements = tracks
        .flat_map(|track| [&track.element, &track.segments.element].into_iter().chain(&*track.segments.list))
        .chain(period.sets.iter().map(|set| &set.element));
    let events = period
        .event_streams
        .iter()
        .flat_map(|stream| stream.events.iter().map(|event| &event.element).chain([&stream.element]));
    elements
        .chain(events)
        .chain(&period.base_urls)
        .chain([&period.element])
        .for_each(|element| note_prefixes(element, &mut used));
    for prefix in used {
        let name = format!("xmlns:{prefix}");
        if let (None, Some(namespace)) = (period.element.get(&name), root.get(&name)) {
            period.element.set(&name, namespace);
        }
    }
}

fn note_prefixes(element: &Element, used: &mut BTreeSet<String>) {
    let names = element.attributes.iter().map(|(name, _)| name).chain([&element.name]);
    used.extend(names.filter_map(|name| Some(name.split_once(':')?.0.to_owned())));
    element.elements().for_each(|child| note_prefixes(child, used));
}
