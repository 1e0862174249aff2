//! An ad's Period with its segments addressed through the proxy, which fires their beacons.

use std::sync::Arc;

use super::route::SegmentPath;
use crate::format::mpd::{Addressing, ContentType, Period, Representation, URL_TEMPLATES};
use crate::format::xml::Element;

/// Names each video segment by its [`SegmentPath`], below a BaseURL on the proxy. So is each audio
/// segment, unless `direct_audio`. The tracks have their [`SegmentPath::track_id`]s.
pub(super) fn through_proxy(period: &mut Period, direct_audio: bool) {
    for set in &mut period.sets {
        let is_main = set.is_main();
        let is_direct = !is_main || (direct_audio && set.content_type == ContentType::Audio);
        set.element.take(|e| e.name == "BaseURL");
        for track in &mut set.representations {
            if is_main {
                track.index_to_list();
            }
            if is_direct {
                track.set_base_url(track.base.clone().as_str());
            } else {
                address_through_proxy(track);
            }
        }
    }
}

fn address_through_proxy(track: &mut Representation) {
    track.element.take(|e| e.name == "BaseURL");
    let id = &track.id().to_owned();
    let header = track.initialization();
    let segments = &mut track.segments;
    segments.element.children.clear();
    segments.element.attributes.retain(|(name, _)| !URL_TEMPLATES.contains(&name.as_str()));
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
