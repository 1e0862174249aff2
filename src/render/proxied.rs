//! An ad's Period with its segments addressed through the proxy, which fires their beacons.

use std::sync::Arc;

use super::absolute::{fill_in_names, set_base_url};
use super::route::SegmentPath;
use crate::format::mpd::{Addressing, ContentType, Period, Representation};
use crate::format::xml::Element;
use crate::splice::index_to_list;

/// Names each video segment by its [`SegmentPath`], below a BaseURL on the proxy. So is each audio
/// segment, unless `direct_audio`.
pub(super) fn through_proxy(mut period: Period, places: &[Vec<usize>], direct_audio: bool) -> Period {
    let mut copies = std::collections::HashMap::new();
    for (set, places) in period.sets.iter_mut().zip(places) {
        let is_main = set.is_main();
        let is_direct = !is_main || (direct_audio && set.content_type == ContentType::Audio);
        set.element.take(|e| e.name == "BaseURL");
        for (track, place) in set.representations.iter_mut().zip(places) {
            track.element.take(|e| e.name == "BaseURL");
            if is_direct {
                let base = track.base.clone();
                set_base_url(track, base.as_str());
            }
            if !is_main {
                continue;
            }
            index_to_list(track);
            // Direct audio has this id too, since a replica of an earlier release gives it.
            let copy: &mut u32 = copies.entry(*place).or_default();
            let id = SegmentPath::track_id(*place, *copy);
            *copy += 1;
            if is_direct {
                fill_in_names(track);
            } else {
                address_through_proxy(track, &id);
            }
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
