//! An MPD, read once into typed timing with inheritance resolved.
//!
//! Each type keeps the element it came from, less the children that it models, so whatever the
//! proxy does not understand is written back. The elements keep their attributes as stated.

mod adaptation_set;
mod alternative;
mod attributes;
mod base_url;
mod beacons;
mod event;
mod normalize;
pub mod order;
mod patch;
mod pattern;
mod period;
mod protection;
mod runs;
mod segment_timeline;
mod segments;
mod split;
mod stored;
mod timeline;
mod track_layout;
mod url_parameters;
mod urls;

use jiff::Timestamp;
use url::Url;

pub use adaptation_set::{AdaptationSet, ContentType, Link, LinkKind, Representation, marks_trick_mode};
pub use alternative::{Alternative, AlternativeKind, LIST_PROFILE};
pub use beacons::{BeaconEvent, BeaconScheme, PlayerBeacons};
pub use event::{Event, EventStream, StreamId};
pub use patch::{PatchError, apply_patch};
pub use period::Period;
pub use runs::{Run, Segment};
pub use segments::{Addressing, Resource, Segments};
pub use split::one_mpd_each;
pub use timeline::Timeline;
pub use track_layout::{DynamicRange, Rung, SetLayout, TrackLayout, codec_family};
pub use urls::{URL_TEMPLATES, UrlKind, file_name};

use crate::format::time::Time;
use crate::format::xml::{self, Element, Node, XmlError};
use attributes::Attributes;

pub const NAMESPACE: &str = "urn:mpeg:dash:schema:mpd:2011";
/// The default limit on an MPD's size, after decompression.
pub const MAX_BYTES: usize = 16 << 20;
/// Inheritance multiplies: one long timeline or template can apply to many Representations.
const MAX_RESOLVED_BYTES: usize = 256 << 20;

/// Why a document cannot be used as an MPD.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum MpdError {
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error("the root element is <{0}>, not <MPD>")]
    NotMpd(String),
    #[error("the MPD has no Period")]
    NoPeriod,
    #[error("the MPD is over {} MiB once inheritance is resolved", MAX_RESOLVED_BYTES >> 20)]
    TooLarge,
    #[error("{place}: {cause}")]
    Invalid { place: String, cause: String },
}

impl MpdError {
    /// Adds the enclosing element to the place.
    fn within(self, name: &str, id: &str) -> Self {
        match self {
            Self::Invalid { place, cause } => Self::Invalid { place: format!("{name} {id}, {place}"), cause },
            other => other,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Mpd {
    /// The root, with the children that stood before the first Period. BaseURLs have moved to
    /// the Periods.
    pub element: Element,
    /// The root's children after the first Period, less the Periods.
    pub tail: Vec<Node>,
    /// Where the MPD was fetched, after redirects.
    pub url: Url,
    pub dynamic: bool,
    pub availability_start_time: Option<Timestamp>,
    pub publish_time: Option<Timestamp>,
    pub media_presentation_duration: Option<Time>,
    pub minimum_update_period: Option<Time>,
    pub time_shift_buffer_depth: Option<Time>,
    pub suggested_presentation_delay: Option<Time>,
    pub min_buffer_time: Option<Time>,
    pub max_segment_duration: Option<Time>,
    pub periods: Vec<Period>,
}

impl Mpd {
    pub fn parse(bytes: &[u8], url: &Url) -> Result<Self, MpdError> {
        let mut root = xml::parse(bytes)?;
        if root.local_name() != "MPD" {
            return Err(MpdError::NotMpd(root.local_name().to_owned()));
        }
        normalize::normalize(&mut root, url);
        protection::write_out_references(&mut root)?;
        let first_period =
            root.children.iter().position(|n| matches!(n, Node::Element(e) if e.name == "Period"));
        let children = root.children.split_off(first_period.ok_or(MpdError::NoPeriod)?);
        let mut tail = Element { children, ..Element::default() };
        let periods = tail.take(|e| e.name == "Period");
        let mut base_urls = root.take(|e| e.name == "BaseURL");
        base_urls.extend(tail.take(|e| e.name == "BaseURL"));

        let dynamic = root.get("type").is_some_and(|kind| kind == "dynamic");
        let media_presentation_duration = root.duration("mediaPresentationDuration")?;
        let base_urls = base_url::resolve(&[base_url::of_document(url)], base_urls);
        Ok(Self {
            url: url.clone(),
            dynamic,
            availability_start_time: root.date_time("availabilityStartTime")?,
            publish_time: root.date_time("publishTime").unwrap_or_default(),
            media_presentation_duration,
            minimum_update_period: root.duration("minimumUpdatePeriod")?,
            time_shift_buffer_depth: root.duration("timeShiftBufferDepth")?,
            // These three only advise the player, so a misspelt one must not cost the stream.
            suggested_presentation_delay: root.duration("suggestedPresentationDelay").unwrap_or_default(),
            min_buffer_time: root.duration("minBufferTime").unwrap_or_default(),
            max_segment_duration: root.duration("maxSegmentDuration").unwrap_or_default(),
            periods: period::read_all(periods, &base_urls, url, dynamic, media_presentation_duration)?,
            element: root,
            tail: tail.children,
        })
    }

    /// The identifiers in `@profiles`.
    pub fn profiles(&self) -> impl Iterator<Item = &str> {
        self.element.get("profiles").unwrap_or_default().split(',').map(str::trim).filter(|p| !p.is_empty())
    }

    pub fn representations(&self) -> impl Iterator<Item = &Representation> {
        self.periods.iter().flat_map(|period| &period.sets).flat_map(|set| &set.representations)
    }

    pub fn representations_mut(&mut self) -> impl Iterator<Item = &mut Representation> {
        self.periods.iter_mut().flat_map(|period| &mut period.sets).flat_map(|set| &mut set.representations)
    }

    /// The index of the Period that holds `time`, or of the nearest one.
    pub fn period_at(&self, time: Time) -> usize {
        self.periods.partition_point(|period| period.start <= time).saturating_sub(1)
    }
}

/// What is left of [`MAX_RESOLVED_BYTES`].
struct Budget(usize);

impl Budget {
    fn spend(&mut self, bytes: usize) -> Result<(), MpdError> {
        self.0 = self.0.checked_sub(bytes).ok_or(MpdError::TooLarge)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests;
