//! The laws of any MPD's markup: ids are unique, and every reference resolves.

use std::collections::BTreeSet;

use crate::format::xml::Element;
use crate::testing::Seen;

fn unique<'a>(what: &str, ids: impl Iterator<Item = &'a str>) -> BTreeSet<&'a str> {
    let mut seen = BTreeSet::new();
    for id in ids {
        assert!(seen.insert(id), "{what} {id} is repeated");
    }
    seen
}

fn descendants(element: &Element) -> Vec<&Element> {
    element.elements().flat_map(descendants).chain([element]).collect()
}

fn values<'a>(
    elements: &'a [&'a Element],
    name: &'a str,
    attribute: &'a str,
) -> impl Iterator<Item = &'a str> {
    elements
        .iter()
        .filter(move |element| element.name == name)
        .filter_map(move |element| element.get(attribute))
}

fn assert_resolve<'a>(lists: impl Iterator<Item = &'a str>, ids: &BTreeSet<&str>) {
    for id in lists.flat_map(str::split_whitespace) {
        assert!(ids.contains(id), "a reference to {id} finds nothing");
    }
}

pub fn judge(seen: &Seen) {
    let all = descendants(&seen.root);
    let periods = unique("Period", values(&all, "Period", "id"));
    assert_resolve(
        values(&all, "ContentProtection", "ref"),
        &unique("refId", values(&all, "ContentProtection", "refId")),
    );
    for period in &seen.periods {
        let own = descendants(&period.element);
        let tracks = unique("Representation", values(&own, "Representation", "id"));
        assert_resolve(values(&own, "Representation", "dependencyId"), &tracks);
        let sets = unique("AdaptationSet", values(&own, "AdaptationSet", "id"));
        assert_resolve(values(&own, "Preselection", "preselectionComponents"), &sets);
        assert_resolve(
            period.tracks.iter().filter_map(|track| Some(track.link.as_ref()?.1.as_str())),
            &periods,
        );
    }
    for pair in seen.periods.windows(2) {
        assert!(pair[0].start < pair[1].start, "{} is empty", pair[0].id);
        assert_eq!(pair[0].end, Some(pair[1].start), "{} does not meet {}", pair[0].id, pair[1].id);
    }
}
