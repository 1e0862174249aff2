//! A creative as the Period that stands in for content of one layout.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use url::Url;

use super::link::Identity;
use super::stand_in::{self, StandIn};
use super::{Asset, Creative};
use crate::format::mpd::{
    AdaptationSet, Addressing, ContentType, Period, Representation, Rung, TrackLayout, codec_family,
};
use crate::format::reason::{Reason, Skip};
use crate::format::svta;
use crate::format::time::{Ticks, Time, Timescale};
use crate::format::xml::{Element, Node};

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
    pub(super) identities: Vec<Identity>,
    /// With its segments addressed where they are.
    pub period: Period,
    /// For each set of `period`, its Representations' places among the creative's.
    pub places: Vec<Vec<usize>>,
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
        let (sets, tracks): (Vec<_>, Vec<_>) =
            stand_in::choose(own, layout, &creative.source.initialization_sets)?
                .into_iter()
                .map(|StandIn { set, tracks }| (set, tracks))
                .unzip();
        let mut direct = own.clone();
        direct.sets = sets;
        let (lead, duration) = coverage(&direct)?;
        let timed = direct.main_tracks().all(|track| track.segments.timeline.is_some());
        if layout.live && !timed {
            return Err(Skip::new(
                Reason::Unplayable,
                "the ad's MPD does not say where its segments are, and a live break must list them",
            ));
        }
        let all = || direct.sets.iter().flat_map(|set| &set.representations).map(|track| &track.segments);
        let longest_segment =
            all().filter_map(|segments| segments.longest_duration()).max().unwrap_or_default();
        let starts = all().flat_map(|s| {
            s.timeline.iter().flat_map(|t| t.segments()).map(|segment| s.elapsed(segment.t) - lead)
        });
        let starts = starts.collect::<BTreeSet<Time>>().into_iter().collect();
        tidy(&mut direct, &creative, asset);
        if layout.live {
            make_live(&mut direct, layout, longest_segment);
        }
        let mut places = tracks.iter();
        let identities = Identity::of_sets(&direct, |_| {
            (foldhash::fast::FixedState::default().hash_one((&creative.key, places.next())), None)
        });
        let asset = asset.cloned();
        Ok(Self {
            creative,
            asset,
            duration,
            lead,
            longest_segment,
            identities,
            period: direct,
            places: tracks,
            starts,
            parts: Vec::new(),
        })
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
        if tracked && self.period.sets.iter().all(AdaptationSet::is_main) {
            return self.clone();
        }
        let Some(resigning) = self.creative.resigning(own) else { return self.clone() };
        let mut signed = Self::clone(self);
        resigning.rewrite_period(&mut signed.period);
        Arc::new(signed)
    }

    /// Whether its segment requests can pass through the proxy.
    pub fn is_trackable(&self) -> bool {
        self.period.main_tracks().all(|track| track.segments.timeline.is_some())
            && self.parts.iter().all(|part| part.is_trackable())
    }

    /// Whether its video can fire the beacons, and its audio has the URLs that other viewers' has.
    pub fn can_have_direct_audio(&self, own: Option<&Url>) -> bool {
        let is_video = |set: &AdaptationSet| set.is_main() && set.content_type == ContentType::Video;
        self.period.sets.iter().any(is_video) && self.creative.resigning(own).is_none()
    }

    pub fn addressing(&self, tracked: bool) -> Option<Addressing> {
        match self.period.main_tracks().next()?.segments.addressing {
            Addressing::Base if tracked && self.is_trackable() => Some(Addressing::List),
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
fn coverage(period: &Period) -> Result<(Time, Time), Skip> {
    let unplayable = |cause: String| Skip::new(Reason::Unplayable, cause);
    let has_video = period.sets.iter().any(|set| set.content_type == ContentType::Video);
    let (mut lead, mut end) = (Time::ZERO, period.length().unwrap_or(Time::MAX));
    let mut audio = Vec::new();
    for set in period.sets.iter().filter(|set| set.is_main()) {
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
            if segments.duration.is_some()
                && period.length().is_some_and(|length| length - last_start < PHANTOM)
            {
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
        _ if rung.codecs.ends_with(".5") || rung.codecs.ends_with(".29") => 2048,
        _ => 1024,
    };
    Timescale::new(rung.sampling_rate.unwrap_or(48_000)).map_or(Time::ZERO, |rate| rate.time(Ticks(samples)))
}

/// Leaves the Period what it needs to stand in another MPD, and nothing that named its old sets.
fn tidy(period: &mut Period, creative: &Creative, asset: Option<&Asset>) {
    let root = &creative.mpd.element;
    period.event_streams.retain(|stream| !stream.id.scheme.starts_with("urn:scte:scte35:"));
    // A player would put whatever the link gives, of any length, in the ad's place.
    for element in period.sets.iter_mut().map(|set| &mut set.element).chain([&mut period.element]) {
        element.attributes.retain(|(name, _)| !name.ends_with(":href") && !name.ends_with(":actuate"));
    }
    let own = period.element.take(|e| e.name == "AssetIdentifier").into_iter().next();
    period.element.take(|e| {
        matches!(e.name.as_str(), "Preselection" | "Subset" | "EmptyAdaptationSet" | "ServiceDescription")
    });
    let identifier = |scheme: &str, value: &str| {
        Element::new("AssetIdentifier").with("schemeIdUri", scheme).with("value", value)
    };
    let stated = asset.map(|asset| identifier(&asset.scheme, &asset.value)).or(own);
    period.element.push(stated.unwrap_or_else(|| identifier("urn:dashsplice:creative", &creative.key)));
    root.all("ContentProtection").for_each(|protection| period.element.push(protection.clone()));

    let mut used = BTreeSet::new();
    let tracks = period.sets.iter().flat_map(|set| &set.representations);
    let runs =
        tracks.clone().flat_map(|track| &track.segments.timeline).flat_map(|timeline| timeline.runs.iter());
    for extra in runs.filter_map(|run| run.extra) {
        used.extend(extra.split_whitespace().filter_map(|word| Some(word.split_once(':')?.0.to_owned())));
    }
    let elements = tracks
        .flat_map(|track| [&track.element, &track.segments.element].into_iter().chain(&*track.segments.list))
        .chain(period.sets.iter().map(|set| &set.element));
    let events = period
        .event_streams
        .iter()
        .flat_map(|stream| stream.events.iter().map(|event| &event.element).chain([&stream.element]));
    elements
        .chain(events)
        .chain(&period.base_urls)
        .chain([&period.element])
        .for_each(|element| note_prefixes(element, &mut used));
    for prefix in used {
        let name = format!("xmlns:{prefix}");
        if let (None, Some(namespace)) = (period.element.get(&name), root.get(&name)) {
            period.element.set(&name, namespace);
        }
    }
}

fn note_prefixes(element: &Element, used: &mut BTreeSet<String>) {
    let names = element.attributes.iter().map(|(name, _)| name).chain([&element.name]);
    used.extend(names.filter_map(|name| Some(name.split_once(':')?.0.to_owned())));
    element.elements().for_each(|child| note_prefixes(child, used));
}

/// A live ad is released segment by segment, so an index becomes a list.
fn make_live(period: &mut Period, layout: &TrackLayout, longest_segment: Time) {
    // By the clock a segment is available at its end, which for a long one would starve the player.
    let longer =
        layout.segment_duration.is_some_and(|content| longest_segment > content + content.scaled(1, 4));
    let early = longer || layout.availability_time_offset > Time::ZERO;
    for track in period.sets.iter_mut().flat_map(|set| &mut set.representations) {
        index_to_list(track);
        if early && track.segments.timeline.is_some() {
            track
                .segments
                .element
                .set("availabilityTimeOffset", longest_segment + layout.availability_time_offset);
        }
    }
}

pub fn index_to_list(track: &mut Representation) {
    let header = track.initialization().and_then(|header| header.range);
    let segments = &mut track.segments;
    if segments.addressing != Addressing::Base || segments.timeline.is_none() {
        return;
    }
    let mut list = Element::new("SegmentList").with("timescale", segments.timescale);
    list.set("presentationTimeOffset", segments.presentation_time_offset);
    let range = header.map(|range| {
        Element::new("Initialization").with("range", format!("{}-{}", range.start(), range.end()))
    });
    list.children.extend(segments.element.child("Initialization").cloned().or(range).map(Node::Element));
    (segments.element, segments.addressing) = (list, Addressing::List);
}
