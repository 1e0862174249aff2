//! A part of a Period as text, in the schema's order. Content and ads share this.

use super::hole::{PeriodHole, PeriodTemplate};
use crate::format::mpd::{AdaptationSet, Addressing, ContentType, Period, Representation};
use crate::format::time::Time;
use crate::format::xml::{Element, Node};
use crate::splice::{Cut, Extent, LinkKinds, cut, cut_sidecar};

pub(super) const LIVE_PROFILE: &str = "urn:mpeg:dash:profile:isoff-live:2011";
pub(super) const ON_DEMAND_PROFILE: &str = "urn:mpeg:dash:profile:isoff-on-demand:2011";
const LAST_SEGMENT: &str = "http://dashif.org/guidelines/last-segment-number";

/// The children of a set that come before a SupplementalProperty, or among them.
const DESCRIPTORS: [&str; 6] = [
    "FramePacking",
    "AudioChannelConfiguration",
    "ContentProtection",
    "OutputProtection",
    "EssentialProperty",
    "SupplementalProperty",
];

pub(super) struct PeriodText<'a> {
    pub period: &'a Period,
    pub extent: Extent,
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
        let place = |node: &Node| match node {
            Node::Element(e) if e.name == "AssetIdentifier" => 0,
            Node::Element(e) if e.name != "ServiceDescription" && e.name != "ContentProtection" => 2,
            _ => 1,
        };
        let children = |out: &mut PeriodTemplate, at: u8| {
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
        let is_descriptor =
            |node: &Node| matches!(node, Node::Element(e) if DESCRIPTORS.contains(&e.name.as_str()));
        let children = &set.element.children;
        let (descriptors, others) =
            children.split_at(children.iter().rposition(is_descriptor).map_or(0, |last| last + 1));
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
            write_cut(&shared, out);
        }
        for (track, cut) in tracks.iter().zip(&cuts) {
            let Some(cut) = cut else {
                track.element.write(&mut out.text);
                continue;
            };
            track.element.write_open(&mut out.text);
            out.text.push('>');
            track.element.children.iter().for_each(|node| node.write(&mut out.text));
            write_cut(cut, out);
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
    ) -> (Option<Cut<'s>>, Vec<Option<Cut<'s>>>) {
        let is_sidecar = |track: &Representation| {
            set.content_type == ContentType::Text && track.segments.addressing == Addressing::File
        };
        let cuts = tracks.iter().map(|track| match is_sidecar(track) {
            true => {
                cut_sidecar(&track.base, self.period.length().filter(|_| !self.extent.live), &self.extent)
            }
            false => cut(&track.segments, &self.extent),
        });
        let mut cuts: Vec<Option<Cut<'_>>> = cuts.collect();
        let shared = if tracks.iter().any(|track| is_sidecar(track)) { None } else { take_shared(&mut cuts) };
        (shared, cuts)
    }
}

/// Lifts to the set the template that its Representations share, leaving each what is its own.
fn take_shared<'a>(cuts: &mut [Option<Cut<'a>>]) -> Option<Cut<'a>> {
    let first = cuts.first()?.as_ref().filter(|first| first.info.name == "SegmentTemplate")?;
    let is_url = |name: &str| matches!(name, "media" | "initialization" | "index" | "bitstreamSwitching");
    let timing = |cut: &'_ Cut<'_>| cut.info.attributes.iter().filter(|(name, _)| !is_url(name)).count();
    let alike = |cut: &Cut<'_>| {
        (&cut.info.name, &cut.info.children, &cut.timeline)
            == (&first.info.name, &first.info.children, &first.timeline)
            && timing(cut) == timing(first)
            && cut
                .info
                .attributes
                .iter()
                .all(|(name, value)| is_url(name) || first.info.get(name) == Some(value))
    };
    if !cuts.iter().all(|cut| cut.as_ref().is_some_and(alike)) {
        return None;
    }
    let mut shared = first.clone();
    shared
        .info
        .attributes
        .retain(|(name, value)| cuts.iter().flatten().all(|cut| cut.info.get(name) == Some(value)));
    for slot in cuts {
        *slot = slot.take().and_then(|Cut { info, .. }| {
            let mut own = info.shell();
            own.attributes.retain(|(name, _)| shared.info.get(name).is_none());
            (!own.attributes.is_empty()).then_some(Cut { info: own, timeline: None, urls: &[] })
        });
    }
    Some(shared)
}

fn write_cut(cut: &Cut<'_>, out: &mut PeriodTemplate) {
    let Cut { info, timeline, urls } = cut;
    if timeline.is_none() && urls.is_empty() {
        info.write(&mut out.text);
    } else {
        info.write_open(&mut out.text);
        out.text.push('>');
        let (late, early): (Vec<&Element>, _) = info.elements().partition(|e| e.name == "BitstreamSwitching");
        early.iter().for_each(|child| child.write(&mut out.text));
        timeline.iter().for_each(|timeline| timeline.write(&mut out.text));
        late.into_iter().chain(*urls).for_each(|child| child.write(&mut out.text));
        info.write_close(&mut out.text);
    }
}
