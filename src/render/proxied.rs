//! An ad's Period with its segments addressed through the proxy, which fires their beacons.

use std::sync::Arc;

use super::route::SegmentPath;
use crate::format::mpd::{Addressing, Period, Representation};
use crate::format::xml::{Element, Node};
use crate::splice::index_to_list;

/// Names each audio and video segment by its [`SegmentPath`], below a BaseURL on the proxy.
pub(super) fn through_proxy(mut period: Period, places: &[Vec<usize>]) -> Period {
    let mut copies = std::collections::HashMap::new();
    for (set, places) in period.sets.iter_mut().zip(places) {
        let main = set.is_main();
        set.element.take(|e| e.name == "BaseURL");
        for (track, place) in set.representations.iter_mut().zip(places) {
            track.element.take(|e| e.name == "BaseURL");
            if !main {
                let at = track
                    .element
                    .children
                    .iter()
                    .position(|node| matches!(node, Node::Element(e) if e.name == "SubRepresentation"));
                let base = Node::Element(Element::new("BaseURL").with_text(track.base.as_str()));
                track.element.children.insert(at.unwrap_or(track.element.children.len()), base);
                continue;
            }
            index_to_list(track);
            let copy: &mut u32 = copies.entry(*place).or_default();
            let id = SegmentPath::track_id(*place, *copy);
            *copy += 1;
            address_through_proxy(track, &id);
            track.element.set("id", id);
        }
    }
    period
}

fn address_through_proxy(track: &mut Representation, id: &str) {
    let header = track.initialization();
    let segments = &mut track.segments;
    segments.element.children.clear();
    segments.element.attributes.retain(|(name, _)| {
        !matches!(name.as_str(), "media" | "initialization" | "index" | "bitstreamSwitching")
    });
    // A redirect cannot add a byte range, so ranges stay in the MPD.
    if let Some(header) = header {
        match header.range.map(|range| format!("{}-{}", range.start(), range.end())) {
            None if segments.addressing == Addressing::Template => {
                segments.element.set("initialization", SegmentPath::header_part("$RepresentationID$"))
            }
            range => {
                let element = Element::new("Initialization").with("sourceURL", SegmentPath::header_part(id));
                segments
                    .element
                    .push(range.into_iter().fold(element, |element, range| element.with("range", range)));
            }
        }
    }
    if segments.addressing == Addressing::Template {
        segments.element.set("media", SegmentPath::media_part("$RepresentationID$", "$Number$"));
    }
    for (index, url) in Arc::make_mut(&mut segments.list).iter_mut().enumerate() {
        url.set("media", SegmentPath::media_part(id, segments.start_number.saturating_add(index as u64)));
    }
}
