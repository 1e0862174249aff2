//! A creative as it stands in for content of one layout.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use url::Url;

use super::hls::AdTracks;
use super::link::Identity;
use super::stand_in::{self, StandIn};
use super::{Asset, Creative};
use crate::format::mpd::{
    AdaptationSet, Addressing, ContentType, Representation, Rung, Segments, TrackLayout, codec_family,
};
use crate::format::reason::{Reason, Skip};
use crate::format::svta;
use crate::format::time::{Ticks, Time, Timescale};

const SHORTEST: Time = Time::from_millis(100);
/// With `@duration`, a last segment this short is the MPD's rounding and does not exist.
const PHANTOM: Time = Time::from_millis(100);

#[derive(Clone, Debug)]
pub struct FittedAd {
    pub creative: Arc<Creative>,
    pub asset: Option<Asset>,
    /// As long as its shortest audio or video track.
    pub duration: Time,
    /// How far into the creative every track has begun.
    pub lead: Time,
    pub longest_segment: Time,
    /// The same of only its audio and video.
    pub(super) longest_media_segment: Time,
    pub(super) hls_tracks: AdTracks,
    pub(super) identities: Vec<Identity>,
    /// In the order of the content's sets.
    pub sets: Arc<[StandIn]>,
    /// It is released segment by segment.
    pub is_live: bool,
    /// How long before its end each segment may be asked for, if that is needed.
    pub availability_time_offset: Option<Time>,
    /// The URL of its MPD for the one viewer that it is for, whose signature its URLs are to have.
    pub offered_as: Option<Url>,
    /// That of its first audio or video track.
    addressing: Option<Addressing>,
    /// It is known where each audio and video segment is.
    is_timed: bool,
    /// When any of its segments starts, in order.
    starts: Vec<Time>,
    /// Those of the creative's parts, if it has any. Of the rest, only `duration` is then of the whole.
    parts: Vec<Arc<FittedAd>>,
}

impl FittedAd {
    pub(super) fn new(
        creative: Arc<Creative>,
        layout: &Arc<TrackLayout>,
        asset: Option<&Asset>,
    ) -> Result<Self, Skip> {
        let parts = creative.parts.iter().map(|part| part.fitted_to(layout, asset));
        let parts = parts.collect::<Result<Vec<_>, _>>()?;
        let Some(first) = parts.first() else { return Self::of_period(creative, layout, asset) };
        let duration = parts.iter().fold(Time::ZERO, |total, part| total + part.duration);
        let first = Self::clone(first);
        Ok(Self { creative, duration, parts, ..first })
    }

    fn of_period(creative: Arc<Creative>, layout: &TrackLayout, asset: Option<&Asset>) -> Result<Self, Skip> {
        let own = creative.period().ok_or(Reason::Unplayable)?;
        let stand_ins = stand_in::choose(&creative, own, layout)?;
        let sets = || stand_ins.iter().map(|stand_in| &stand_in.set);
        let (lead, duration) = coverage(&stand_ins, own.length())?;
        let main = || sets().flat_map(AdaptationSet::main_tracks).map(|track| &track.segments);
        let is_timed = main().all(|segments| segments.timeline.is_some());
        if layout.live && !is_timed {
            return Err(Skip::new(
                Reason::Unplayable,
                "the ad's MPD does not say where its segments are, and a live break must list them",
            ));
        }
        let all = || sets().flat_map(|set| &set.representations).map(|track| &track.segments);
        let longest_segment =
            all().filter_map(|segments| segments.longest_duration()).max().unwrap_or_default();
        let starts = all().flat_map(|s| {
            s.timeline.iter().flat_map(|t| t.segments()).map(|segment| s.elapsed(segment.t) - lead)
        });
        let starts = starts.collect::<BTreeSet<Time>>().into_iter().collect();
        let mut places = stand_ins.iter().map(|stand_in| &stand_in.places);
        let named = stand_ins.iter().map(|stand_in| (stand_in.content.id.as_str(), &stand_in.set));
        let identities = Identity::of_sets(named, |_| {
            (foldhash::fast::FixedState::default().hash_one((&creative.key, places.next())), None)
        });
        let longest_media_segment = main().filter_map(Segments::longest_duration).max().unwrap_or_default();
        let addressing = main().next().map(|segments| segments.addressing);
        Ok(Self {
            creative,
            asset: asset.cloned(),
            duration,
            lead,
            longest_segment,
            longest_media_segment,
            hls_tracks: AdTracks::default(),
            identities,
            sets: stand_ins.into(),
            is_live: layout.live,
            availability_time_offset: availability_time_offset(layout, longest_segment),
            offered_as: None,
            addressing,
            is_timed,
            starts,
            parts: Vec::new(),
        })
    }

    /// The ad's own sets that play, with only the tracks that do.
    pub fn own_sets(&self) -> impl Iterator<Item = &AdaptationSet> + Clone {
        self.sets.iter().map(|stand_in| &stand_in.set)
    }

    /// The ad's name for players: the one that it was offered under, else its creative's key.
    pub fn identifier(&self) -> Asset {
        let by_key = || Asset { scheme: "urn:dashsplice:creative".into(), value: self.creative.key.clone() };
        self.asset.clone().unwrap_or_else(by_key)
    }

    /// SVTA 2053 signalling of only what the fitted ad itself knows.
    pub fn svta_slot(&self) -> svta::Slot {
        let Asset { scheme, value } = self.identifier();
        svta::Slot::linear(self.duration.as_secs_f64(), vec![svta::Identifier { scheme, value }])
    }

    /// What plays, in order: one fitted ad for each Period of the creative.
    pub fn periods(self: &Arc<Self>) -> Vec<Arc<Self>> {
        if self.parts.is_empty() { vec![self.clone()] } else { self.parts.clone() }
    }

    /// As it is written for the viewer who was offered the ad as `own`. That is this very fitted ad,
    /// shared with other viewers, unless the Period's text holds a signature.
    pub fn signed_for(self: &Arc<Self>, own: Option<&Url>, tracked: bool) -> Arc<Self> {
        let is_all_proxied = tracked && self.own_sets().all(AdaptationSet::is_main);
        if is_all_proxied || self.creative.resigning(own).is_none() {
            return self.clone();
        }
        Arc::new(Self { offered_as: own.cloned(), ..Self::clone(self) })
    }

    /// Whether its segment requests can pass through the proxy.
    pub fn is_trackable(&self) -> bool {
        self.is_timed && self.parts.iter().all(|part| part.is_trackable())
    }

    /// Whether its video can fire the beacons, and its audio has the URLs that other viewers' has.
    pub fn can_have_direct_audio(&self, own: Option<&Url>) -> bool {
        let is_video = |set: &AdaptationSet| set.is_main() && set.content_type == ContentType::Video;
        self.own_sets().any(is_video) && self.creative.resigning(own).is_none()
    }

    pub fn addressing(&self, tracked: bool) -> Option<Addressing> {
        match self.addressing? {
            Addressing::Base if (tracked || self.is_live) && self.is_trackable() => Some(Addressing::List),
            addressing => Some(addressing),
        }
    }

    /// How many segment starts come before `until`.
    pub fn released_before(&self, until: Time) -> usize {
        self.starts.partition_point(|&start| start < until)
    }

    /// The start of the first segment that is held back, when `released` starts are not.
    pub fn first_unreleased(&self, released: usize) -> Option<Time> {
        self.starts.get(released).copied()
    }
}

/// Where every audio and video track has begun, and how long they all last from there.
fn coverage(stand_ins: &[StandIn], length: Option<Time>) -> Result<(Time, Time), Skip> {
    let unplayable = |cause: String| Skip::new(Reason::Unplayable, cause);
    let sets = stand_ins.iter().map(|stand_in| &stand_in.set);
    let has_video = sets.clone().any(|set| set.content_type == ContentType::Video);
    let (mut lead, mut end) = (Time::ZERO, length.unwrap_or(Time::MAX));
    let mut audio = Vec::new();
    for set in sets.filter(|set| set.is_main()) {
        for track in &set.representations {
            let segments = &track.segments;
            let Some(timeline) = &segments.timeline else {
                if matches!(segments.addressing, Addressing::Template | Addressing::List) {
                    return Err(unplayable(format!(
                        "the ad's Representation {} has no timeline and no @duration",
                        track.id()
                    )));
                }
                continue;
            };
            let (from, mut to) = segments.span().ok_or_else(|| {
                unplayable(format!("the ad's Representation {} has no segments", track.id()))
            })?;
            if timeline.runs.pairs().any(|(before, after)| {
                segments.timescale.time(after.t - before.end()) > audio_frame(set, track)
            }) {
                return Err(unplayable(format!("the ad's Representation {} has a gap", track.id())));
            }
            let last_start = timeline.last().map_or(to, |last| segments.elapsed(last.t));
            if segments.duration.is_some() && length.is_some_and(|length| length - last_start < PHANTOM) {
                to = last_start;
            }
            match set.content_type {
                ContentType::Audio if has_video => audio.push((from, to, audio_frame(set, track))),
                _ => (lead, end) = (lead.max(from), end.min(to)),
            }
        }
    }
    // Audio frames do not end where video frames do. Starting later would cost the first keyframe.
    for (from, to, frame) in audio {
        if from > lead + frame.scaled(4, 1) {
            return Err(unplayable(format!("the ad's audio starts {} s after its video", from - lead)));
        } else if to + frame <= end {
            end = to;
        }
    }
    match end - lead {
        _ if end == Time::MAX => Err(unplayable("the ad's MPD does not say how long it is".into())),
        duration if duration < SHORTEST => Err(unplayable(format!("the ad is {duration} s long"))),
        duration => Ok((lead, duration)),
    }
}

fn audio_frame(set: &AdaptationSet, track: &Representation) -> Time {
    let rung = Rung::of(set, track);
    let samples = match codec_family(&rung.codecs).as_str() {
        "ac-3" | "ec-3" => 1536,
        "xhe-aac" => 2048,
        _ if rung.codecs.ends_with(".5") || rung.codecs.ends_with(".29") => 2048,
        _ => 1024,
    };
    Timescale::new(rung.sampling_rate.unwrap_or(48_000)).map_or(Time::ZERO, |rate| rate.time(Ticks(samples)))
}

/// By the clock a segment is available at its end, which for a long one would starve the player.
fn availability_time_offset(layout: &TrackLayout, longest_segment: Time) -> Option<Time> {
    let is_longer =
        layout.segment_duration.is_some_and(|content| longest_segment > content + content.scaled(1, 4));
    let is_early = layout.live && (is_longer || layout.availability_time_offset > Time::ZERO);
    is_early.then(|| longest_segment + layout.availability_time_offset)
}
