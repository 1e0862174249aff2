//! An ad in one rendition: which of its tracks plays there, and whether it may.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::TargetDuration;
use super::cadence::SLACK;
use super::rendition::{Kind, Rendition};
use crate::format::mpd::{AdaptationSet, ContentType, Representation, Resource, Rung, codec_family};
use crate::format::reason::{Reason, Skip};
use crate::format::time::{ROUNDING, Time};
use crate::splice::{FittedAd, Snapshot};

const MAX_KEPT: usize = 128;

/// The track that plays, or for subtitles the one whose segments the empty ones go by.
#[derive(Debug)]
pub struct AdTrack {
    /// The place of its set among the fitted ad's, and its own in that.
    set: usize,
    track: usize,
    /// Its place among the creative's Representations.
    pub place: usize,
    pub header: Option<Resource>,
    pub segments: Vec<AdSegment>,
    /// Its segments' times are exact, so even a last one of a single frame exists.
    is_exact_video: bool,
}

#[derive(Debug)]
pub struct AdSegment {
    pub number: u64,
    /// From the ad's start.
    pub span: Range<Time>,
    pub media: Option<Resource>,
}

/// What has been worked out for a fitted ad.
#[derive(Clone, Debug, Default)]
pub struct AdTracks(Arc<Mutex<Vec<Choice>>>);

type Choice = (Rendition, Option<Arc<AdTrack>>);

/// What an HLS session asks of an ad, since its playlists were begun before any ad was known.
#[derive(Clone, Copy)]
pub struct Fit<'a> {
    pub snapshot: &'a Snapshot,
    /// Each ad has playlists of its own.
    pub is_guided: bool,
}

impl AdTrack {
    fn of(fitted: &FittedAd, rendition: &Rendition) -> Option<Self> {
        let first_main = || {
            let is_video = |set: &AdaptationSet| set.content_type == ContentType::Video;
            let set = fitted.own_sets().position(is_video);
            Some((set.or_else(|| fitted.own_sets().position(AdaptationSet::is_main))?, 0))
        };
        // The stand-in for the rendition's own set has been chosen with more care.
        let own = fitted.sets.iter().position(|stand_in| {
            (&stand_in.content.id, &stand_in.content.lang) == (&rendition.layout.id, &rendition.layout.lang)
        });
        let in_own = |set: usize| Some((set, rendition.track_in([&fitted.sets[set].set].into_iter())?.1));
        let (set, track) = match rendition.kind {
            Kind::WebVtt | Kind::Imsc => first_main()?,
            _ => {
                own.and_then(in_own).or_else(|| rendition.track_in(fitted.own_sets())).or_else(first_main)?
            }
        };
        let stand_in = &fitted.sets[set];
        let own = stand_in.set.representations.get(track)?;
        let time = |ticks| own.segments.elapsed(ticks) - fitted.lead;
        let segments = own.segments.timeline.as_ref()?.segments().map(|segment| AdSegment {
            number: segment.number,
            span: time(segment.t)..time(segment.t + segment.d),
            media: own.media(segment),
        });
        Some(Self {
            set,
            track,
            place: *stand_in.places.get(track)?,
            header: own.initialization(),
            segments: segments.filter(|segment| segment.span.end > SLACK).collect(),
            is_exact_video: stand_in.set.content_type == ContentType::Video
                && own.segments.duration.is_none(),
        })
    }

    pub fn in_ad<'a>(&self, fitted: &'a FittedAd) -> (&'a AdaptationSet, &'a Representation) {
        let set = &fitted.sets[self.set].set;
        (set, &set.representations[self.track])
    }

    /// How many segments play if the ad is `length` long. A live playlist leaves out a sliver.
    pub(super) fn count(&self, length: Time, is_live: bool) -> u64 {
        let sliver = if self.is_exact_video && !is_live { ROUNDING } else { SLACK };
        self.segments.partition_point(|segment| segment.span.start + sliver < length).max(1) as u64
    }
}

impl FittedAd {
    /// `None` if it is not known where its segments are.
    pub fn track_for(&self, rendition: &Rendition) -> Option<Arc<AdTrack>> {
        let mut known = self.hls_tracks.0.lock();
        let is_this = |(own, _): &&Choice| own.id == rendition.id && own == rendition;
        if let Some((_, track)) = known.iter().find(is_this) {
            return track.clone();
        }
        let track = AdTrack::of(self, rendition).filter(|track| !track.segments.is_empty()).map(Arc::new);
        if known.len() < MAX_KEPT {
            known.push((rendition.clone(), track.clone()));
        }
        track
    }

    /// The target duration that its audio and video need.
    pub fn target_duration(&self) -> TargetDuration {
        // A duration can gain this much at each end.
        TargetDuration::covering(self.longest_media_segment + SLACK + SLACK)
    }
}

impl Fit<'_> {
    /// `None` where a playlist is written once, and can cover whatever its ads have.
    fn target_duration(self) -> Option<TargetDuration> {
        let snapshot = self.snapshot;
        let is_fixed = snapshot.window.is_some() || snapshot.options.hls.target_duration.is_some();
        (is_fixed && !self.is_guided).then(|| snapshot.target_duration())
    }

    /// Whether HLS can list it at all. That is enough for what hides the programme.
    pub fn check_format(fitted: &Arc<FittedAd>) -> Result<(), Skip> {
        for part in fitted.periods() {
            for set in part.own_sets().filter(|set| set.is_main()) {
                if let Some(Err(cause)) = set.main_tracks().map(|track| Kind::of(set, track)).min() {
                    return Err(Skip::new(Reason::Unplayable, format!("HLS cannot carry the ad: {cause}")));
                }
            }
        }
        Ok(())
    }

    pub fn check(self, fitted: &Arc<FittedAd>) -> Result<(), Skip> {
        Self::check_format(fitted)?;
        for part in fitted.periods() {
            if let Some(target) = self.target_duration().filter(|&target| part.target_duration() > target) {
                let (longest, target) = (part.longest_media_segment, target.0);
                let cause =
                    format!("the ad has a segment of {longest} s, and the target duration is {target} s");
                return Err(Skip::new(Reason::SegmentTooLong, cause));
            }
            let mut renditions = self.snapshot.ladder().offered().filter(|own| own.kind.is_main());
            renditions.try_for_each(|rendition| check_codec(&part, rendition))?;
        }
        Ok(())
    }
}

/// A variant's `CODECS` must name every format in its segments (RFC 8216bis, 4.4.6.2).
fn check_codec(fitted: &FittedAd, rendition: &Rendition) -> Result<(), Skip> {
    let track = fitted.track_for(rendition).ok_or(Reason::Unplayable)?;
    let (set, track) = track.in_ad(fitted);
    let (own, wanted) = (codec_family(&Rung::of(set, track).codecs), rendition.family());
    if set.content_type == rendition.layout.content_type
        && (own == wanted || own.is_empty() || wanted.is_empty())
    {
        return Ok(());
    }
    Err(Skip::new(
        Reason::CodecMismatch,
        format!("the content has an HLS rendition in {wanted}, and the ad has none"),
    ))
}
