//! The order in which the MPD's schema wants each element's children.

use crate::format::xml::{Element, Node};

/// Where the schema allows elements of other namespaces.
const OTHER: &str = "*";
const MPD: &str = "ProgramInformation BaseURL Location PatchLocation RequestParam ServiceDescription \
    InitializationSet InitializationGroup InitializationPresentation ContentProtection Period Metrics \
    EssentialProperty SupplementalProperty UTCTiming LeapSecondInformation *";
const PERIOD: &str = "ImportedMPD BaseURL RequestParam SegmentBase SegmentList SegmentTemplate AssetIdentifier \
    EventStream ServiceDescription ContentProtection AdaptationSet Subset SupplementalProperty \
    EmptyAdaptationSet GroupLabel Preselection *";
/// Those of an Adaptation Set and of a Representation, which agree where they share a name.
const TRACKS: &str = "FramePacking AudioChannelConfiguration ContentProtection OutputProtection \
    EssentialProperty SupplementalProperty InbandEventStream Switching RandomAccess GroupLabel Label \
    ProducerReferenceTime ContentPopularityRate Resync * Accessibility Role Rating Viewpoint ContentComponent \
    BaseURL ExtendedBandwidth SubRepresentation SegmentBase SegmentList SegmentTemplate Representation";
const SEGMENTS: &str =
    "Initialization RepresentationIndex FailoverContent * SegmentTimeline BitstreamSwitching SegmentURL";

/// Children of `parent` come in the order of their ranks.
pub fn rank(parent: &str, child: &str) -> usize {
    let order = match parent {
        "MPD" => MPD,
        "Period" => PERIOD,
        "SegmentBase" | "SegmentList" | "SegmentTemplate" => SEGMENTS,
        _ => TRACKS,
    };
    let find = |wanted: &str| order.split(' ').position(|name| name == wanted);
    find(child).or_else(|| find(OTHER)).unwrap_or_default()
}

/// Where among the `children` of a `parent` one more of that name goes.
pub fn place(parent: &str, children: &[Node], name: &str) -> usize {
    let own = rank(parent, name);
    let is_before = |node: &Node| matches!(node, Node::Element(e) if rank(parent, &e.name) <= own);
    children.iter().rposition(is_before).map_or(0, |last| last + 1)
}

/// Adds `child` where the schema wants it, after any others of its name.
pub fn insert(parent: &mut Element, child: Element) {
    parent.children.insert(place(&parent.name, &parent.children, &child.name), Node::Element(child));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::xml;

    #[test]
    fn a_child_goes_on_the_schemas_side_of_a_vendors_element() {
        let mut set =
            xml::parse(b"<AdaptationSet><ContentProtection/><v:x/><Rating/></AdaptationSet>").unwrap();
        for name in ["BaseURL", "Role", "Label", "FramePacking"] {
            insert(&mut set, Element::new(name));
        }
        let names: Vec<&str> = set.elements().map(|child| child.name.as_str()).collect();
        assert_eq!(names, ["FramePacking", "ContentProtection", "Label", "v:x", "Role", "Rating", "BaseURL"]);
    }
}
