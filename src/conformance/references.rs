//! Ids are unique, and every reference to one resolves.
//!
//! These rules read the XML, since reading an MPD writes its ContentProtection references out.

use std::collections::{HashMap, HashSet};

use super::report::Quoted;
use super::{Report, Rule, Severity};
use crate::format::mpd::marks_trick_mode;
use crate::format::xml::Element;

const SWITCHING: &str = "urn:mpeg:dash:adaptation-set-switching:2016";
const PRESELECTION: &str = "urn:mpeg:dash:preselection:2016";

/// The ids that a part of the MPD may name.
#[derive(Default)]
struct Ids<'a> {
    protections: HashSet<&'a str>,
    initialization_sets: HashSet<&'a str>,
    /// A Period's Adaptation Sets, and their ContentComponents.
    sets: HashSet<&'a str>,
    tracks: HashSet<&'a str>,
}

pub(super) fn check(root: &Element, report: &mut Report) {
    let initialization_sets = root.all("InitializationSet").filter_map(id).collect();
    let mut ids = Ids { initialization_sets, ..Ids::default() };
    visit(root, "MPD", &mut |element, place| {
        let Some(own) = element.get("refId").filter(|_| element.is("ContentProtection")) else { return };
        if !ids.protections.insert(own.trim()) {
            let message = format!("An earlier ContentProtection has the @refId {}.", Quoted(own));
            report.error(Rule::ProtectionId, place, message);
        }
    });
    for (index, child) in root.elements().enumerate() {
        let place = name(child, index);
        ids.note_period(child, &place, report);
        // What a remote set brings is not known.
        let is_whole = child.all("AdaptationSet").all(|set| set.get_loosely("href").is_none());
        visit(child, &place, &mut |element, place| ids.check_references(element, is_whole, place, report));
    }
}

fn id(element: &Element) -> Option<&str> {
    element.get("id").map(str::trim)
}

fn name(element: &Element, index: usize) -> String {
    match id(element) {
        Some(id) => format!("{} {}", element.local_name(), Quoted(id)),
        None => format!("{} (child {})", element.local_name(), index + 1),
    }
}

/// Visits `element`, which is at `place`, and all below it that can hold an id or a reference.
fn visit<'a>(element: &'a Element, place: &str, each: &mut impl FnMut(&'a Element, &str)) {
    each(element, place);
    for (index, child) in element.elements().enumerate() {
        match child.local_name() {
            "Period" => visit(child, &name(child, index), each),
            "AdaptationSet" | "Representation" => {
                visit(child, &format!("{place}, {}", name(child, index)), each)
            }
            "InitializationSet" | "Preselection" | "SubRepresentation" => visit(child, place, each),
            _ => each(child, place),
        }
    }
}

impl<'a> Ids<'a> {
    fn note_period(&mut self, period: &'a Element, place: &str, report: &mut Report) {
        let sets = || period.all("AdaptationSet").chain(period.all("EmptyAdaptationSet"));
        self.sets = sets().chain(sets().flat_map(|set| set.all("ContentComponent"))).filter_map(id).collect();
        let mut tracks = HashMap::new();
        for track in sets().flat_map(|set| set.all("Representation")) {
            let Some((own, earlier)) = id(track).and_then(|own| Some((own, tracks.insert(own, track)?)))
            else {
                continue;
            };
            // The standard allows one Representation in several sets. Shaka Player does not, when live.
            let severity = if earlier == track { Severity::Warning } else { Severity::Error };
            let message = format!("More than one of its Representations has the id {}.", Quoted(own));
            report.add(severity, Rule::RepresentationId, place, message);
        }
        self.tracks = tracks.into_keys().collect();
    }

    fn check_references(&self, element: &Element, is_whole_period: bool, place: &str, report: &mut Report) {
        let mut check = |what: &str, list: Option<&str>, known: &HashSet<&str>, kind: &str| {
            let names =
                list.unwrap_or_default().split([' ', ',', '\t', '\n']).filter(|name| !name.is_empty());
            for missing in names.filter(|name| !known.contains(name)) {
                let message = format!("{what} names {}, and no {kind} has that id.", Quoted(missing));
                report.error(Rule::Reference, place, message);
            }
        };
        if element.is("ContentProtection") {
            check("ContentProtection@ref", element.get("ref"), &self.protections, "ContentProtection");
        }
        let stated = element.get("initializationSetRef");
        check("@initializationSetRef", stated, &self.initialization_sets, "InitializationSet");
        if !is_whole_period {
            return;
        }
        for name in ["dependencyId", "associationId"] {
            check(&format!("@{name}"), element.get(name), &self.tracks, "Representation of the Period");
        }
        let value = element.get("value");
        let (what, sets) = match (element.local_name(), element.get("schemeIdUri").map(str::trim)) {
            ("Preselection", _) => ("A Preselection", element.get("preselectionComponents")),
            ("Subset", _) => ("A Subset", element.get("contains")),
            (_, Some(SWITCHING)) => ("A switching descriptor", value),
            // Its value is a tag, a comma and the components.
            (_, Some(PRESELECTION)) => ("A Preselection", value.and_then(|v| Some(v.split_once(',')?.1))),
            _ if marks_trick_mode(element) => ("A trick-mode descriptor", value),
            _ => return,
        };
        check(what, sets, &self.sets, "Adaptation Set of the Period");
    }
}
