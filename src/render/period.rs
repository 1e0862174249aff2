//! A part of a Period as text, in the schema's order. Content and ads share this.

use super::hole::{PeriodHole, PeriodTemplate};
use super::segment_info::{Notation, SegmentInfo};
use crate::format::mpd::{AdaptationSet, Addressing, ContentType, Period, Representation, order};
use crate::format::time::Time;
use crate::format::xml::Node;
use crate::splice::{Extent, LinkKinds};

pub(super) const LIVE_PROFILE: &str = "urn:mpeg:dash:profile:isoff-live:2011";
pub(super) const ON_DEMAND_PROFILE: &str = "urn:mpeg:dash:profile:isoff-on-demand:2011";
const LAST_SEGMENT: &str = "http://dashif.org/guidelines/last-segment-number";

pub(super) struct PeriodText<'a> {
    pub period: &'a Period,
    pub extent: Extent,
    pub notation: Notation,
    pub links: LinkKinds,
    /// The presentation mixes profiles, so each set names its own (IOP 8.2.3).
    pub mixed: bool,
    /// The rest of a BaseURL that starts on the proxy, in place of the Period's own.
    pub proxied: Option<&'a str>,
}

impl PeriodText<'_> {
    pub fn write(&self, events: impl FnOnce(&mut PeriodTemplate)) -> PeriodTemplate {
        let period = self.period;
        let mut out = PeriodTemplate::default();
        out.text.push_str("<Period id=\"");
        out.hole(PeriodHole::Timing);
        let mut others = period.element.shell();
        others.attributes.retain(|(name, _)| !matches!(name.as_str(), "id" | "start" | "duration"));
        others.write_attributes(&mut out.text);
        out.text.push('>');
        if let Some(rest) = self.proxied {
            out.text.push_str("<BaseURL>");
            out.hole(PeriodHole::Base);
            out.text.push_str(rest);
            out.text.push_str("</BaseURL>");
        } else if !period.sets.is_empty() || !period.is_remote() {
            period.base_urls.iter().for_each(|base| base.write(&mut out.text));
        }
        // The Period's other children go before its EventStreams, between those and its sets, or last.
        let modelled = ["EventStream", "AdaptationSet"].map(|name| order::rank("Period", name));
        let place = |node: &Node| match node {
            Node::Element(e) => modelled.partition_point(|&rank| rank < order::rank("Period", &e.name)),
            _ => 1,
        };
        let children = |out: &mut PeriodTemplate, at: usize| {
            period
                .element
                .children
                .iter()
                .filter(|node| place(node) == at)
                .for_each(|node| node.write(&mut out.text));
        };
        children(&mut out, 0);
        events(&mut out);
        children(&mut out, 1);
        for (index, set) in period.sets.iter().enumerate() {
            self.write_set(index, set, &mut out);
        }
        children(&mut out, 2);
        out.text.push_str("</Period>\n");
        out.finish()
    }

    fn write_set(&self, index: usize, set: &AdaptationSet, out: &mut PeriodTemplate) {
        let tracks = self.offered(set);
        if tracks.is_empty() && !set.representations.is_empty() {
            return;
        }
        let mut tag = set.element.shell().with("id", &set.id);
        if let Some(first) = tracks.first().filter(|_| self.mixed && tag.get("profiles").is_none()) {
            let templated = first.segments.addressing == Addressing::Template;
            tag.set("profiles", if templated { LIVE_PROFILE } else { ON_DEMAND_PROFILE });
        }
        tag.write_open(&mut out.text);
        out.text.push('>');
        let children = &set.element.children;
        let (descriptors, others) =
            children.split_at(order::place("AdaptationSet", children, "SupplementalProperty"));
        // The origin's last segment is past the cut, and ExoPlayer would load up to it.
        let is_outdated = |node: &Node| {
            self.extent.to.is_some()
                && matches!(node, Node::Element(e) if e.get("schemeIdUri") == Some(LAST_SEGMENT))
        };
        descriptors.iter().filter(|node| !is_outdated(node)).for_each(|node| node.write(&mut out.text));
        if let Some(kind) = self.links.get(index) {
            out.text.extend(["<SupplementalProperty schemeIdUri=\"", kind.scheme(), "\" value=\""]);
            out.hole(PeriodHole::Link(index));
            out.text.push_str("\"/>");
        }
        others.iter().for_each(|node| node.write(&mut out.text));

        let (shared, cuts) = self.cuts(set, &tracks);
        if let Some(shared) = shared {
            shared.write(&mut out.text);
        }
        for (track, cut) in tracks.iter().zip(&cuts) {
            let Some(cut) = cut else {
                track.element.write(&mut out.text);
                continue;
            };
            track.element.write_open(&mut out.text);
            out.text.push('>');
            track.element.children.iter().for_each(|node| node.write(&mut out.text));
            cut.write(&mut out.text);
            track.element.write_close(&mut out.text);
        }
        set.element.write_close(&mut out.text);
    }

    /// The set's tracks that this part of the Period has.
    pub fn offered<'s>(&self, set: &'s AdaptationSet) -> Vec<&'s Representation> {
        let start = self.period.start + self.extent.from.max(Time::ZERO);
        set.representations.iter().filter(|track| track.is_offered_at(start)).collect()
    }

    /// The segment information that is written on the set, and that on each of `tracks`.
    pub fn cuts<'s>(
        &self,
        set: &AdaptationSet,
        tracks: &[&'s Representation],
    ) -> (Option<SegmentInfo<'s>>, Vec<Option<SegmentInfo<'s>>>) {
        let is_sidecar = |track: &Representation| {
            set.content_type == ContentType::Text && track.segments.addressing == Addressing::File
        };
        let length = self.period.length().filter(|_| !self.notation.live);
        let of_track = |track: &&'s Representation| match is_sidecar(track) {
            true => SegmentInfo::of_sidecar(&track.base, length, &self.extent),
            false => SegmentInfo::of(&track.segments, &self.extent, self.notation),
        };
        let mut cuts: Vec<_> = tracks.iter().map(of_track).collect();
        let has_sidecar = tracks.iter().any(|track| is_sidecar(track));
        (if has_sidecar { None } else { SegmentInfo::take_shared(&mut cuts) }, cuts)
    }
}
