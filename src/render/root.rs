//! The MPD element around the Periods, kept true of whatever is spliced in.

use std::fmt::Write;

use super::content_urls::ContentUrls;
use super::hole::{RootHole, RootTemplate};
use super::period::{LIVE_PROFILE, ON_DEMAND_PROFILE};
use super::shape::{Document, Shape};
use crate::format::mpd::{Addressing, Mpd, NAMESPACE, Period, Representation, order};
use crate::format::time::Time;
use crate::format::xml::{Element, Node, escape_into};
use crate::splice::{Body, Slot, Snapshot};

const MIXED_PROFILE: &str = "http://dashif.org/guidelines/dash-if-mixed-ondemand";
const FULL_PROFILE: &str = "urn:mpeg:dash:profile:full:2011";
const URL_PARAMETERS: &str = "urn:mpeg:dash:urlparam:2025";
const TOTALS: [&str; 4] = ["profiles", "mediaPresentationDuration", "minBufferTime", "maxSegmentDuration"];

/// The text before the first Period and after the last.
pub(super) struct Root {
    pub head: RootTemplate,
    pub tail: RootTemplate,
}

/// Which of a session's own URLs an MPD names.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Locations {
    None,
    Mpd,
    MpdAndPatch,
}

impl Root {
    /// `with_ads`: Periods from elsewhere are in it, or may come.
    pub fn of(mpd: &Mpd, located: bool, with_ads: bool, urls: Option<&ContentUrls>) -> Self {
        let locations = if located { Locations::Mpd } else { Locations::None };
        Self::with_tail(mpd, &mpd.tail, locations, with_ads, urls)
    }

    /// With a place for a `PatchLocation`.
    pub fn patched(mpd: &Mpd, with_ads: bool, urls: Option<&ContentUrls>) -> Self {
        Self::with_tail(mpd, &mpd.tail, Locations::MpdAndPatch, with_ads, urls)
    }

    /// With no `Location`, which would name a session, and declaring that it has a `RequestParam`.
    pub fn guided(mpd: &Mpd, with_ads: bool, urls: Option<&ContentUrls>) -> Self {
        let descriptor = Element::new("EssentialProperty").with("schemeIdUri", URL_PARAMETERS);
        let mut tail = mpd.tail.clone();
        tail.insert(order::place("MPD", &tail, &descriptor.name), Node::Element(descriptor));
        Self::with_tail(mpd, &tail, Locations::None, with_ads, urls)
    }

    /// That of a static MPD of one pod. It has what a Period of the content may refer to.
    pub fn of_pod(mpd: &Mpd) -> Self {
        let mut tag = mpd.element.shell();
        tag.attributes.retain(|(name, _)| name.starts_with("xmlns:"));
        let mut head = open_tag(&tag.with("xmlns", NAMESPACE).with("type", "static"));
        let is_referred_to =
            |e: &&Element| matches!(e.name.as_str(), "InitializationSet" | "ContentProtection");
        let children: Vec<Node> =
            mpd.element.elements().filter(is_referred_to).cloned().map(Node::Element).collect();
        write_children(&children, true, &mut head);
        let mut tail = RootTemplate::default();
        tail.text.push_str("</MPD>\n");
        Self { head: head.finish(), tail: tail.finish() }
    }

    fn with_tail(
        mpd: &Mpd,
        after: &[Node],
        locations: Locations,
        with_ads: bool,
        urls: Option<&ContentUrls>,
    ) -> Self {
        let for_players = |children: &[Node]| -> Vec<Node> {
            let one = |node: &Node| match (node, urls) {
                (Node::Element(element), Some(urls)) => Node::Element(urls.root_child(element, &mpd.url)),
                _ => node.clone(),
            };
            children.iter().map(one).collect()
        };
        let mut tag = mpd.element.shell();
        tag.attributes.retain(|(name, _)| !TOTALS.contains(&name.as_str()));
        let mut head = open_tag(&tag);
        let children = for_players(&mpd.element.children);
        let (information, others) = children.split_at(order::place("MPD", &children, "BaseURL"));
        write_children(information, with_ads, &mut head);
        if locations != Locations::None {
            head.text.push_str("<Location>");
            head.hole(RootHole::Location);
            head.text.push_str("</Location>\n");
        }
        if locations == Locations::MpdAndPatch {
            head.hole(RootHole::PatchLocation);
        }
        write_children(others, with_ads, &mut head);
        let mut tail = RootTemplate::default();
        write_children(&for_players(after), with_ads, &mut tail);
        tail.text.push_str("</MPD>\n");
        Self { head: head.finish().with_token_holes(), tail: tail.finish().with_token_holes() }
    }
}

fn open_tag(tag: &Element) -> RootTemplate {
    let mut head = RootTemplate::default();
    head.text.push_str("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    tag.write_open(&mut head.text);
    head.hole(RootHole::Totals);
    head.text.push_str(">\n");
    head
}

/// The root of a live stream's last MPD, where that has to be static.
pub(super) fn turned_static(snapshot: &Snapshot, urls: Option<&ContentUrls>) -> Root {
    let mut mpd = snapshot.mpd.clone();
    mpd.element.set("type", "static");
    for name in ["timeShiftBufferDepth", "suggestedPresentationDelay"] {
        mpd.element.remove(name);
    }
    Root::of(&mpd, snapshot.options.proxied, snapshot.may_fill, urls)
}

/// A UTCTiming whose value is the time itself.
pub(super) fn is_direct_clock(node: &Node) -> bool {
    let Node::Element(element) = node else { return false };
    element.name == "UTCTiming"
        && element.get("schemeIdUri").is_some_and(|scheme| scheme.contains(":utc:direct:"))
}

fn write_children(children: &[Node], with_ads: bool, out: &mut RootTemplate) {
    for node in children {
        match node {
            // Either would lead the player away from the proxy.
            Node::Element(e) if e.name == "Location" || e.name == "PatchLocation" => continue,
            Node::Element(e) if e.name == "InitializationSet" && with_ads => {
                e.clone().with("inAllPeriods", "false").write(&mut out.text)
            }
            Node::Element(e) if is_direct_clock(node) => {
                let mut tag = e.shell();
                tag.remove("value");
                tag.write_open(&mut out.text);
                out.text.push_str(" value=\"");
                out.hole(RootHole::Now);
                out.text.push_str("\"/>");
            }
            node => node.write(&mut out.text),
        }
        out.text.push('\n');
    }
}

/// What the ads in a plan mean for the MPD's own attributes.
#[derive(Default, Hash)]
pub(super) struct Totals {
    pub with_ads: bool,
    /// On demand, with single-file Periods beside templated ones (IOP 8.2.3).
    pub mixed: bool,
    /// Plain-text subtitles come from the proxy, a part for each Period.
    pub copies_text: bool,
    /// On demand, with a SegmentList beside other addressing, which only the full profile allows.
    listed: bool,
    /// An ad that does not claim the CMAF profile is in it, or may come.
    beyond_cmaf: bool,
    longest_segment: Time,
    min_buffer_time: Time,
    end: Option<Time>,
}

fn is_cmaf(profile: &str) -> bool {
    profile.contains("cmaf")
}

impl Totals {
    pub fn of(snapshot: &Snapshot, slots: &[Slot<'_>], document: Document<'_>, shape: Shape) -> Self {
        let totals = Self::of_ads(snapshot, slots);
        match document {
            Document::Stitched => totals.of_session(snapshot, slots, shape == Shape::Uniform),
            Document::Guided(_) => totals,
            // A pod's MPD ends with its last Period, whatever the content's does.
            Document::Pod => Self { end: slots.last().and_then(|slot| slot.end), ..totals },
        }
    }

    fn of_ads(snapshot: &Snapshot, slots: &[Slot<'_>]) -> Self {
        let mpd = &snapshot.mpd;
        // A live MPD's claims cannot come and go with its breaks.
        let mut totals =
            Self { with_ads: snapshot.may_fill, beyond_cmaf: snapshot.may_fill, ..Self::default() };
        for slot in slots {
            if let Body::Alternate { part, .. } = slot.body {
                totals.add_alternate(&snapshot.alternate_part(part).period, mpd);
            }
            let Body::Ad { fitted, ad, .. } = slot.body else { continue };
            totals.with_ads = true;
            totals.longest_segment = totals.longest_segment.max(fitted.longest_segment);
            totals.min_buffer_time =
                totals.min_buffer_time.max(fitted.creative.mpd.min_buffer_time.unwrap_or_default());
            if !mpd.dynamic {
                let content = mpd
                    .periods
                    .iter()
                    .find_map(|period| period.reference())
                    .map(|track| track.segments.addressing);
                let both = [content, fitted.addressing(ad.is_some_and(|ad| ad.tracked))];
                totals.listed |= both[0] != both[1] && both.contains(&Some(Addressing::List));
                totals.mixed = !totals.listed
                    && (totals.mixed || (both[0] != both[1] && both.contains(&Some(Addressing::Template))));
                totals.beyond_cmaf |= !fitted.creative.mpd.profiles().any(is_cmaf);
            }
        }
        let floats = mpd.periods.last().is_some_and(|period| period.floating);
        totals.end = match (slots.last(), mpd.periods.last()) {
            // The stated total counts a remote Period's length, which is not known here.
            (Some(slot), Some(last)) if floats => {
                let moved = slot.end.zip(last.end).map_or(Time::ZERO, |(ours, theirs)| ours - theirs);
                mpd.media_presentation_duration.map(|total| total + moved)
            }
            (Some(slot), _) => slot.end.or(mpd.media_presentation_duration),
            (None, _) => Some(Time::ZERO),
        };
        totals
    }

    fn add_alternate(&mut self, period: &Period, mpd: &Mpd) {
        let longest = period.main_tracks().filter_map(|track| track.segments.longest_duration()).max();
        self.longest_segment = self.longest_segment.max(longest.unwrap_or_default());
        (self.with_ads, self.beyond_cmaf) = (true, true);
        let addressing = |period: &Period| period.reference().map(|track| track.segments.addressing);
        if !mpd.dynamic && addressing(period) != mpd.periods.iter().find_map(addressing) {
            (self.listed, self.mixed) = (true, false);
        }
    }

    /// Only a session's own MPD can name the proxy's copies of subtitles.
    fn of_session(mut self, snapshot: &Snapshot, slots: &[Slot<'_>], uniform: bool) -> Self {
        let is_moved =
            |slot: &Slot<'_>| matches!(slot.body, Body::Content { from, .. } if from != slot.start);
        self.copies_text =
            snapshot.options.proxied && snapshot.window.is_none() && (uniform || slots.iter().any(is_moved));
        if uniform {
            // With no BaseURL, an indexed file is written as a list.
            let is_indexed = |track: &Representation| {
                track.segments.addressing == Addressing::Base && track.segments.timeline.is_some()
            };
            self.listed |= std::mem::take(&mut self.mixed) || snapshot.mpd.representations().any(is_indexed);
        }
        self
    }

    pub fn write(&self, mpd: &Mpd, out: &mut String) {
        if self.mixed {
            let _ = write!(out, " profiles=\"{MIXED_PROFILE},{LIVE_PROFILE},{ON_DEMAND_PROFILE}\"");
        } else if mpd.element.get("profiles").is_some() {
            let mut held =
                mpd.profiles().filter(|profile| !(self.listed || self.beyond_cmaf && is_cmaf(profile)));
            out.push_str(" profiles=\"");
            escape_into(out, held.next().unwrap_or(FULL_PROFILE));
            for profile in held {
                out.push(',');
                escape_into(out, profile);
            }
            out.push('"');
        }
        let durations = [
            (" mediaPresentationDuration=\"", self.end),
            (" minBufferTime=\"", mpd.min_buffer_time.map(|own| own.max(self.min_buffer_time))),
            (" maxSegmentDuration=\"", mpd.max_segment_duration.map(|own| own.max(self.longest_segment))),
        ];
        for (name, duration) in durations.into_iter().filter_map(|(name, duration)| Some((name, duration?))) {
            out.push_str(name);
            duration.push_xs(out);
            out.push('"');
        }
    }
}
