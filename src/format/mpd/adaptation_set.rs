//! Adaptation Sets and their Representations.

use std::fmt::Write;
use std::ops::Range;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use url::Url;

use super::base_url::{self, Base};
use super::segments::{Inherited, LastTimeline};
use super::{Addressing, Budget, MpdError, Resource, Segment, Segments};
use crate::format::subtitles::Syntax;
use crate::format::time::Time;
use crate::format::xml::{Element, Node};

/// Packagers also write the second, with a hyphen.
const TRICK_MODE: [&str; 2] =
    ["http://dashif.org/guidelines/trickmode", "http://dashif.org/guide-lines/trickmode"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ContentType {
    Video,
    Audio,
    Text,
    Image,
    Other,
}

impl ContentType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Text => "text",
            Self::Image => "image",
            Self::Other => "application",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum LinkKind {
    Continuity,
    Connectivity,
}

impl LinkKind {
    pub fn scheme(self) -> &'static str {
        match self {
            Self::Continuity => "urn:mpeg:dash:period-continuity:2015",
            Self::Connectivity => "urn:mpeg:dash:period-connectivity:2015",
        }
    }

    fn of(descriptor: &Element) -> Option<Self> {
        match descriptor.get("schemeIdUri").filter(|_| descriptor.name.ends_with("Property"))?.trim() {
            "urn:mpeg:dash:period-continuity:2015" | "urn:dvb:dash:period_continuity:2014" => {
                Some(Self::Continuity)
            }
            "urn:mpeg:dash:period-connectivity:2015" => Some(Self::Connectivity),
            _ => None,
        }
    }
}

/// A period-continuity or period-connectivity descriptor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub kind: LinkKind,
    /// The id of the Period that it names.
    pub period: CompactString,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AdaptationSet {
    /// Less its Representations, segment information and links.
    pub element: Element,
    /// `@id`, or one made from the set's place when it has none.
    pub id: CompactString,
    pub content_type: ContentType,
    pub links: Vec<Link>,
    pub representations: Vec<Representation>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Representation {
    /// Less its segment information.
    pub element: Element,
    /// Where the first BaseURL of each level leads.
    pub base: Url,
    /// The finite `@availabilityTimeOffset`s of all levels, added up.
    pub availability_time_offset: Time,
    pub segments: Segments,
    /// The family of its CMAF header, once that has been read.
    pub header: Option<u64>,
    /// When a live origin did not offer it. A Period that starts then goes without it.
    pub absent: Vec<Range<Time>>,
}

impl AdaptationSet {
    pub(super) fn read(
        mut element: Element,
        id: CompactString,
        (base, inherited): (&Base, &Inherited),
        length: Option<Time>,
        budget: &mut Budget,
    ) -> Result<Self, MpdError> {
        let link = |e: &Element| Some(Link { kind: LinkKind::of(e)?, period: e.get("value")?.into() });
        let links = element.take(|e| LinkKind::of(e).is_some()).iter().filter_map(link).collect();
        let base = base.below(element.elements().find(|e| e.name == "BaseURL"));
        let inherited = inherited.below(&mut element, budget)?;
        let mut last = LastTimeline::default();
        let mut representations = Vec::new();
        for mut element in element.take(|e| e.name == "Representation") {
            budget.spend(512 + base.url.as_str().len())?;
            let base = base.below(element.elements().find(|e| e.name == "BaseURL"));
            let segments = inherited
                .below(&mut element, budget)
                .and_then(|merged| merged.resolve(length, &mut last, budget))
                .map_err(|error| error.within("Representation", element.get("id").unwrap_or("with no id")))?;
            let availability_time_offset =
                base.offset + base_url::offset(&segments.element).unwrap_or_default();
            representations.push(Representation {
                element,
                base: base.url,
                availability_time_offset,
                segments,
                header: None,
                absent: Vec::new(),
            });
        }
        let mut set = Self { element, id, content_type: ContentType::Other, links, representations };
        set.content_type = set.find_content_type();
        set.lift_text_type();
        Ok(set)
    }

    /// dash.js takes a text set with a SegmentTemplate and no `@mimeType` of its own for MP4, and
    /// then never starts its Period. Shaka Packager states the type on each Representation.
    fn lift_text_type(&mut self) {
        let stated = self.representations.first().and_then(|first| first.element.get("mimeType"));
        let Some(plain) = stated.filter(|stated| Syntax::of_media_type(stated).is_some()).map(str::to_owned)
        else {
            return;
        };
        if self.element.get("mimeType").is_none() {
            for track in &mut self.representations {
                track.element.attributes.retain(|(name, value)| name != "mimeType" || *value != plain);
            }
            self.element.set("mimeType", plain);
        }
    }

    /// An attribute that may stand on the Representation or on the set.
    pub fn common<'a>(&'a self, representation: &'a Representation, name: &str) -> Option<&'a str> {
        representation.element.get(name).or_else(|| self.element.get(name))
    }

    /// The children of that name, of the set and of its Representations.
    pub fn descriptors<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.element.all(name).chain(self.representations.iter().flat_map(move |r| r.element.all(name)))
    }

    /// Audio or video that playback waits for: not text, thumbnails or trick mode.
    pub fn is_main(&self) -> bool {
        self.main_tracks().next().is_some()
    }

    /// Whether the track is only for fast forward and rewind (IOP 4.3, 3.2.9).
    pub fn is_trick_mode(&self, track: &Representation) -> bool {
        let is_fast = |rate: &str| rate.trim().parse().is_ok_and(|rate: f64| rate > 1.0);
        let is_unmarked_trick_mode = self.common(track, "codingDependency") == Some("false")
            && self.common(track, "maxPlayoutRate").is_some_and(is_fast);
        is_unmarked_trick_mode
            || self.trick_mode_descriptor().is_some()
            || track.element.elements().any(marks_trick_mode)
    }

    /// What says that the whole set is the trick mode of another.
    pub fn trick_mode_descriptor(&self) -> Option<&Element> {
        let is_only_able = |e: &Element| e.name == "SupplementalProperty" && e.get("value") == Some(&self.id);
        self.element.elements().find(|e| marks_trick_mode(e) && !is_only_able(e))
    }

    /// Whether it announces SCTE-35 in its segments.
    pub fn carries_cues(&self) -> bool {
        let scte35 = |stream: &Element| {
            stream.get("schemeIdUri").is_some_and(|scheme| scheme.starts_with("urn:scte:scte35:"))
        };
        self.descriptors("InbandEventStream").any(scte35)
    }

    /// The Representations that playback waits for.
    pub fn main_tracks(&self) -> impl Iterator<Item = &Representation> {
        let is_media = matches!(self.content_type, ContentType::Video | ContentType::Audio);
        self.representations.iter().filter(move |track| is_media && !self.is_trick_mode(track))
    }

    /// The header family that all its Representations share.
    pub fn header(&self) -> Option<u64> {
        let first = self.representations.first()?.header?;
        self.representations.iter().all(|r| r.header == Some(first)).then_some(first)
    }

    fn find_content_type(&self) -> ContentType {
        let first = self.representations.first();
        let common = |name| {
            first.and_then(|r| r.element.get(name)).or_else(|| self.element.get(name)).unwrap_or_default()
        };
        let (mime, codecs) = (common("mimeType").to_ascii_lowercase(), common("codecs"));
        let stated = self.element.get("contentType").unwrap_or_default().trim();
        let named = [ContentType::Video, ContentType::Audio, ContentType::Text, ContentType::Image];
        let by = |text: &str| named.into_iter().find(|kind| text.trim().starts_with(kind.name()));
        let is_text = mime.contains("ttml") || codecs.starts_with("stpp") || codecs.starts_with("wvtt");
        by(stated)
            .or(is_text.then_some(ContentType::Text))
            .or_else(|| by(&mime))
            .unwrap_or(ContentType::Other)
    }
}

pub fn marks_trick_mode(descriptor: &Element) -> bool {
    descriptor.name.ends_with("Property")
        && descriptor.get("schemeIdUri").is_some_and(|scheme| TRICK_MODE.contains(&scheme.trim()))
}

impl Representation {
    pub fn id(&self) -> &str {
        self.element.get("id").unwrap_or_default()
    }

    pub fn is_offered_at(&self, time: Time) -> bool {
        !self.absent.iter().any(|range| range.contains(&time))
    }

    /// Where the CMAF header is.
    pub fn initialization(&self) -> Option<Resource> {
        let info = &self.segments.element;
        if let Some(template) = info.get("initialization") {
            return self.resource(&self.expand(template, None), None);
        }
        match info.child("Initialization") {
            Some(element) => {
                self.resource(element.get("sourceURL").unwrap_or_default(), element.get("range"))
            }
            // In a self-initializing file the header is all that comes before the index.
            None => {
                let Resource { url, range } = self.index()?;
                Some(Resource { url, range: Some(0..=range?.start().checked_sub(1)?) })
            }
        }
    }

    /// Where the `sidx` of a SegmentBase Representation is.
    pub fn index(&self) -> Option<Resource> {
        let info = Some(&self.segments.element).filter(|_| self.segments.addressing == Addressing::Base)?;
        match info.child("RepresentationIndex") {
            Some(element) => {
                self.resource(element.get("sourceURL").unwrap_or_default(), element.get("range"))
            }
            None => self.resource("", Some(info.get("indexRange")?)),
        }
    }

    /// Turns a SegmentBase whose index has been read into a SegmentList of byte ranges.
    pub fn index_to_list(&mut self) {
        if self.segments.addressing != Addressing::Base || self.segments.timeline.is_none() {
            return;
        }
        let header = self.initialization().and_then(|header| header.range).map(|range| {
            Element::new("Initialization").with("range", format!("{}-{}", range.start(), range.end()))
        });
        let segments = &mut self.segments;
        let mut list = Element::new("SegmentList").with("timescale", segments.timescale);
        list.set("presentationTimeOffset", segments.presentation_time_offset);
        list.children.extend(segments.element.child("Initialization").cloned().or(header).map(Node::Element));
        (segments.element, segments.addressing) = (list, Addressing::List);
    }

    /// Where a media segment is.
    pub fn media(&self, segment: Segment) -> Option<Resource> {
        match self.segments.listed(segment.number) {
            Some(url) => self.resource(url.get("media").unwrap_or_default(), url.get("mediaRange")),
            None => self.resource(&self.expand(self.segments.element.get("media")?, Some(segment)), None),
        }
    }

    /// Fills in a URL template (IOP 6.4.2.3). With no segment, `$Number$` and `$Time$` stay.
    pub fn expand(&self, template: &str, segment: Option<Segment>) -> String {
        let mut url = String::new();
        for (index, part) in template.split('$').enumerate() {
            let (name, format) = part.split_once('%').unwrap_or((part, ""));
            let width = format.trim_end_matches('d').parse::<usize>().unwrap_or(0).min(64);
            let _ = match (name, segment) {
                _ if index % 2 == 0 => url.write_str(part),
                ("", _) => url.write_str("$"),
                ("RepresentationID", _) => url.write_str(self.id()),
                ("Bandwidth", _) => {
                    write!(url, "{:0>width$}", self.element.get("bandwidth").unwrap_or_default())
                }
                ("Number", Some(segment)) => write!(url, "{:0width$}", segment.number),
                ("Time", Some(segment)) => write!(url, "{:0width$}", segment.t.0),
                _ => write!(url, "${part}$"),
            };
        }
        url
    }

    fn resource(&self, reference: &str, range: Option<&str>) -> Option<Resource> {
        let range = match range.map(|range| range.split_once('-')) {
            Some(Some((first, last))) => Some(first.parse().ok()?..=last.parse().ok()?),
            Some(None) => return None,
            None => None,
        };
        Some(Resource { url: self.base.join(reference).ok()?, range })
            .filter(|r| r.range.as_ref().is_none_or(|r| !r.is_empty()))
    }
}
