//! Finds the `sidx` of an ad's single files, where its MPD does not say.
//!
//! Without an index, the ad's segments cannot be listed in a live break or tracked.

use std::ops::RangeInclusive;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::media;
use crate::format::mpd::{Addressing, Mpd, Representation, Resource};
use crate::format::xml::{self, Element};
use crate::platform::fetch::{Client, Guard};

/// An index follows the header, which is small in a fragmented file.
const HEAD_BYTES: u64 = 32 << 10;
const MAX_FILES: usize = 32;

fn lacks_index(track: &Representation) -> bool {
    matches!(track.segments.addressing, Addressing::Base | Addressing::File) && track.index().is_none()
}

/// The MPD's text with an `@indexRange` for each index that was found. `mpd` is what `text` reads as.
pub async fn with_indexes(
    text: &str,
    mpd: &Mpd,
    client: &Client,
    guard: &Guard,
    deadline: Instant,
) -> Option<String> {
    let sets = mpd.periods.iter().flat_map(|period| &period.sets);
    let tracks = sets.flat_map(|set| set.representations.iter().map(move |track| (set.is_main(), track)));
    let wanted = tracks.enumerate().filter(|(_, (is_main, track))| *is_main && lacks_index(track));
    let mut reads = Vec::new();
    for (place, (_, track)) in wanted.take(MAX_FILES) {
        let head = Resource { url: track.base.clone(), range: Some(0..=HEAD_BYTES - 1) };
        let request = media::request(&head, guard, HEAD_BYTES, deadline);
        reads.push(async move { Some((place, index_range(&client.get(request).await.ok()?.body)?)) });
    }
    let found: Vec<(usize, RangeInclusive<usize>)> = join_all(reads).await.into_iter().flatten().collect();
    if found.is_empty() {
        return None;
    }
    let mut root = xml::parse(text.as_bytes()).ok()?;
    let sets = children(&mut root, "Period").flat_map(|period| children(period, "AdaptationSet"));
    let mut elements: Vec<&mut Element> = sets.flat_map(|set| children(set, "Representation")).collect();
    for (place, range) in found {
        let element = elements.get_mut(place)?;
        let stated = element.take(|child| child.is("SegmentBase")).pop();
        let name = element.name.replace("Representation", "SegmentBase");
        let base = stated.unwrap_or_else(|| Element::new(&name));
        element.push(base.with("indexRange", format!("{}-{}", range.start(), range.end())));
    }
    Some(root.to_string())
}

fn children<'a>(parent: &'a mut Element, name: &'a str) -> impl Iterator<Item = &'a mut Element> {
    parent.elements_mut().filter(move |child| child.local_name() == name)
}

/// Where the `sidx` box is, among the boxes that start a file.
fn index_range(head: &[u8]) -> Option<RangeInclusive<usize>> {
    let mut start = 0;
    loop {
        let (size, kind) = head.get(start..)?.first_chunk::<8>()?.split_first_chunk::<4>()?;
        let size = usize::try_from(u32::from_be_bytes(*size)).ok()?;
        if size < 8 || kind == b"moof" {
            return None;
        }
        let end = start.checked_add(size)?;
        if kind == b"sidx" {
            return Some(start..=end - 1);
        }
        start = end;
    }
}
