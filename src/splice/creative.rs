//! An ad's MPD, read once and shared by every session that plays it.

mod resigning;

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use url::Url;

pub use resigning::Resigning;

use super::{FittedAd, MediaFacts};
use crate::format::mpd::{Mpd, Period, Representation, Resource, Segment, TrackLayout, one_mpd_each};
use crate::format::reason::{Reason, Skip};
use crate::format::time::Time;
use crate::format::{digest, xml};

/// Stands for the proxy in the URL of a creative that the proxy serves, since its address can
/// differ from request to request.
pub const HOSTED: &str = "http://dashsplice.invalid";
const MAX_SEGMENTS: u64 = 20_000;
const MAX_TRACKS: usize = 256;
const MAX_PERIODS: usize = 16;
const MAX_INITIALIZATION_SETS: usize = 32;

/// All that a creative is made from. It is stored, so that every replica writes the same Period
/// even if the ad's host later changes or loses the MPD.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CreativeSource {
    pub url: Url,
    pub mpd: String,
    #[serde(rename = "evidence")]
    pub media_facts: MediaFacts,
    /// The URL that it was asked by, if another viewer's signature can take the place of that one's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asked: Option<Url>,
    /// Those of the content that it is held to, as XML.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub initialization_sets: Vec<String>,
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
    /// If the MPD has several Periods, each as a creative of its own. Only these are played and stored.
    pub parts: Vec<Arc<Creative>>,
    /// Whether any of its URLs has a query.
    has_queries: bool,
    /// Weak, because a fitted ad holds its creative.
    fitted: Mutex<Vec<(Arc<TrackLayout>, Weak<FittedAd>)>>,
}

impl CreativeSource {
    /// With no evidence yet.
    pub fn new(url: Url, bytes: &[u8]) -> Self {
        Self {
            url,
            mpd: xml::decode(bytes).into_owned(),
            media_facts: MediaFacts::default(),
            asked: None,
            initialization_sets: Vec::new(),
        }
    }

    pub fn initialization_sets_of(content: &Mpd) -> Vec<String> {
        content
            .element
            .all("InitializationSet")
            .take(MAX_INITIALIZATION_SETS)
            .map(ToString::to_string)
            .collect()
    }

    pub fn parse(&self) -> Result<Mpd, Skip> {
        let mut mpd = Mpd::parse(self.mpd.as_bytes(), &self.url).map_err(|error| unplayable(&error))?;
        if mpd.dynamic {
            return Err(unplayable(&"it is dynamic, and an ad is static"));
        } else if mpd.periods.len() > MAX_PERIODS {
            return Err(unplayable(&format_args!("it has more than {MAX_PERIODS} Periods")));
        } else if mpd.representations().count() > MAX_TRACKS {
            return Err(unplayable(&format_args!("it has more than {MAX_TRACKS} Representations")));
        }
        mpd.resolve_url_parameters(None);
        self.media_facts.apply(&mut mpd);
        let count =
            |track: &Representation| track.segments.timeline.as_ref().map_or(0, |timeline| timeline.count());
        if mpd.representations().any(|track| count(track) > MAX_SEGMENTS) {
            return Err(unplayable(&format_args!("it has no end, or more than {MAX_SEGMENTS} segments")));
        }
        Ok(mpd)
    }
}

fn unplayable(cause: &dyn std::fmt::Display) -> Skip {
    Skip::new(Reason::Unplayable, format!("the ad's MPD: {cause}"))
}

impl Creative {
    /// A creative of one Period.
    pub fn new(source: CreativeSource) -> Result<Self, Skip> {
        let creative = Self::read(source)?;
        match creative.mpd.periods.len() {
            1 => Ok(creative),
            count => Err(unplayable(&format_args!("it has {count} Periods, and an ad has one"))),
        }
    }

    /// A creative of any number of Periods. Its fitted ad must be played as [`FittedAd::periods`].
    pub fn of_periods(source: CreativeSource) -> Result<Self, Skip> {
        let mut whole = Self::read(source)?;
        if whole.mpd.periods.len() > 1 {
            let texts = one_mpd_each(&whole.source.mpd, &whole.mpd).map_err(|error| unplayable(&error))?;
            for mpd in texts {
                whole.parts.push(Arc::new(Self::new(CreativeSource { mpd, ..whole.source.clone() })?));
            }
            if whole.parts.is_empty() {
                return Err(unplayable(&"none of its Periods has a length"));
            }
        }
        Ok(whole)
    }

    fn read(source: CreativeSource) -> Result<Self, Skip> {
        let key = digest::hex(&serde_json::to_vec(&source).unwrap_or_default(), 16);
        let mpd = source.parse()?;
        let has_queries = Self::sample_urls(&mpd).any(|url| url.query().is_some());
        Ok(Self { key, mpd, source, has_queries, parts: Vec::new(), fitted: Mutex::default() })
    }

    /// Whether it is known where each audio and video segment is.
    pub fn lists_segments(&self) -> bool {
        self.mpd.periods.iter().flat_map(Period::main_tracks).all(|track| track.segments.timeline.is_some())
    }

    /// Where each track's header and first segment are, which shows how all its URLs are signed.
    pub fn sample_urls(mpd: &Mpd) -> impl Iterator<Item = Url> {
        mpd.representations().flat_map(|track| {
            let first = track.segments.timeline.as_ref().and_then(|timeline| track.media(timeline.first()?));
            let first = first.map_or_else(|| track.base.clone(), |segment| segment.url);
            track.initialization().map(|header| header.url).into_iter().chain([first])
        })
    }

    /// What makes its URLs those of the viewer who was offered it as `own`. `None` if they are already.
    pub fn resigning<'a>(&'a self, own: Option<&'a Url>) -> Option<Resigning<'a>> {
        let (asked, own) = (self.source.asked.as_ref()?, own?);
        let resigning = Resigning::new(asked, own);
        // Most ads sign only the query of the MPD's own URL, which its segments do not inherit.
        let may_change = resigning.moves_folder() || self.has_queries;
        let changes = |url: Url| resigning.of_url(&url) != url;
        (asked != own && may_change && Self::sample_urls(&self.mpd).any(changes)).then_some(resigning)
    }

    /// One of its URLs, for the viewer who was offered it as `own`.
    pub fn signed_for(&self, url: Url, own: Option<&Url>) -> Url {
        match self.resigning(own) {
            Some(resigning) => resigning.of_url(&url),
            None => url,
        }
    }

    pub fn period(&self) -> Option<&Period> {
        self.mpd.periods.first()
    }

    /// The path on the proxy of the folder that holds the creative, if the proxy serves it.
    pub fn hosted_path(&self) -> Option<&str> {
        let path = self.source.url.as_str().strip_prefix(HOSTED)?;
        path.get(..=path.rfind('/')?).filter(|path| path.starts_with('/'))
    }

    /// The creative as it stands in for content of that layout.
    pub fn fitted_to(
        self: &Arc<Self>,
        layout: &Arc<TrackLayout>,
        asset: Option<&Asset>,
    ) -> Result<Arc<FittedAd>, Skip> {
        const MAX_LAYOUTS: usize = 64;
        let mut known = self.fitted.lock();
        known.retain(|entry| entry.1.strong_count() > 0);
        let mut alive = known.iter().filter(|entry| entry.0 == *layout).filter_map(|entry| entry.1.upgrade());
        if let Some(fitted) = alive.find(|fitted| fitted.asset.as_ref() == asset) {
            return Ok(fitted);
        }
        let fitted = Arc::new(FittedAd::new(self.clone(), layout, asset)?);
        if known.len() < MAX_LAYOUTS {
            known.push((layout.clone(), Arc::downgrade(&fitted)));
        }
        Ok(fitted)
    }

    /// For a decision that has been made. An earlier release did not look at the dynamic range, and
    /// what it gave a viewer must still play.
    pub fn fitted_as_decided(
        self: &Arc<Self>,
        layout: &Arc<TrackLayout>,
        asset: Option<&Asset>,
    ) -> Result<Arc<FittedAd>, Skip> {
        self.fitted_to(layout, asset).or_else(|_| {
            let mut layout = TrackLayout::clone(layout);
            layout.sets.iter_mut().for_each(|set| set.dynamic_range = None);
            self.fitted_to(&Arc::new(layout), asset)
        })
    }

    /// The header of a track, counting the creative's Representations from zero.
    pub fn header(&self, track: usize) -> Option<Resource> {
        self.mpd.representations().nth(track)?.initialization()
    }

    /// A media segment of a track.
    pub fn segment(&self, track: usize, number: u64) -> Option<Resource> {
        let (track, segment) = self.find_segment(track, number)?;
        track.media(segment)
    }

    /// The time in the ad that a media segment covers.
    pub fn span_of(&self, track: usize, number: u64) -> Option<std::ops::Range<Time>> {
        let (track, segment) = self.find_segment(track, number)?;
        Some(track.segments.elapsed(segment.t)..track.segments.elapsed(segment.t + segment.d))
    }

    fn find_segment(&self, track: usize, number: u64) -> Option<(&Representation, Segment)> {
        let track = self.mpd.representations().nth(track)?;
        let mut segments = track.segments.timeline.as_ref()?.segments();
        Some((track, segments.find(|segment| segment.number == number)?))
    }
}
