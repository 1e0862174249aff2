//! An ad's MPD, read once and shared by every session that plays it.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use url::Url;

use super::{Evidence, Rendition};
use crate::format::mpd::{Mpd, Period, Representation, Resource, Shape};
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::format::{digest, xml};

/// Stands for the proxy in the URL of a creative that the proxy serves, since its address can
/// differ from request to request.
pub const HOSTED: &str = "http://dashsplice.invalid";
const MAX_SEGMENTS: u64 = 20_000;
const MAX_TRACKS: usize = 256;

/// All that a creative is made from. It is stored, so that every replica writes the same Period
/// even if the ad's host later changes or loses the MPD.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CreativeSource {
    pub url: Url,
    pub mpd: String,
    pub evidence: Evidence,
}

/// The scheme and value of an AssetIdentifier.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Asset {
    pub scheme: String,
    pub value: String,
}

#[derive(Debug)]
pub struct Creative {
    /// A digest of `source`, in hex.
    pub key: String,
    pub source: CreativeSource,
    pub mpd: Mpd,
    /// Weak, because a rendition holds its creative.
    renditions: Mutex<Vec<(Arc<Shape>, Weak<Rendition>)>>,
}

impl CreativeSource {
    /// With no evidence yet.
    pub fn new(url: Url, bytes: &[u8]) -> Self {
        Self { url, mpd: xml::decode(bytes).into_owned(), evidence: Evidence::default() }
    }

    pub fn parse(&self) -> Result<Mpd, Skip> {
        let unplayable =
            |cause: &dyn std::fmt::Display| Skip::new(Reason::Unplayable, format!("the ad's MPD: {cause}"));
        let mut mpd = Mpd::parse(self.mpd.as_bytes(), &self.url).map_err(|error| unplayable(&error))?;
        if mpd.dynamic {
            return Err(unplayable(&"it is dynamic, and an ad is static"));
        } else if mpd.periods.len() > 1 {
            return Err(unplayable(&format_args!("it has {} Periods, and an ad has one", mpd.periods.len())));
        } else if mpd.representations().count() > MAX_TRACKS {
            return Err(unplayable(&format_args!("it has more than {MAX_TRACKS} Representations")));
        }
        mpd.resolve_url_parameters(None);
        self.evidence.apply(&mut mpd);
        let count =
            |track: &Representation| track.segments.timeline.as_ref().map_or(0, |timeline| timeline.count());
        if mpd.representations().any(|track| count(track) > MAX_SEGMENTS) {
            return Err(unplayable(&format_args!("it has no end, or more than {MAX_SEGMENTS} segments")));
        }
        Ok(mpd)
    }
}

impl Creative {
    pub fn new(source: CreativeSource) -> Result<Self, Skip> {
        let key = digest::hex(&serde_json::to_vec(&source).unwrap_or_default(), 16);
        Ok(Self { key, mpd: source.parse()?, source, renditions: Mutex::default() })
    }

    pub(super) fn period(&self) -> Option<&Period> {
        self.mpd.periods.first()
    }

    /// The path on the proxy of the folder that holds the creative, if the proxy serves it.
    pub fn hosted_path(&self) -> Option<&str> {
        let path = self.source.url.as_str().strip_prefix(HOSTED)?;
        path.get(..=path.rfind('/')?).filter(|path| path.starts_with('/'))
    }

    /// The creative as it stands in for content of that shape.
    pub fn rendition(
        self: &Arc<Self>,
        shape: &Arc<Shape>,
        asset: Option<&Asset>,
    ) -> Result<Arc<Rendition>, Skip> {
        const MAX_RENDITIONS: usize = 64;
        let mut known = self.renditions.lock();
        known.retain(|entry| entry.1.strong_count() > 0);
        let mut alive = known.iter().filter(|entry| entry.0 == *shape).filter_map(|entry| entry.1.upgrade());
        if let Some(rendition) = alive.find(|rendition| rendition.asset.as_ref() == asset) {
            return Ok(rendition);
        }
        let rendition = Arc::new(Rendition::new(self.clone(), shape, asset)?);
        if known.len() < MAX_RENDITIONS {
            known.push((shape.clone(), Arc::downgrade(&rendition)));
        }
        Ok(rendition)
    }

    /// The header of a track, counting the creative's Representations from zero.
    pub fn header(&self, track: usize) -> Option<Resource> {
        self.mpd.representations().nth(track)?.initialization()
    }

    /// A media segment of a track, and the time in the ad that it covers.
    pub fn segment(&self, track: usize, number: u64) -> Option<(Resource, std::ops::Range<Time>)> {
        let track = self.mpd.representations().nth(track)?;
        let segment =
            track.segments.timeline.as_ref()?.segments().find(|segment| segment.number == number)?;
        Some((
            track.media(segment)?,
            track.segments.elapsed(segment.t)..track.segments.elapsed(segment.t + segment.d),
        ))
    }
}
