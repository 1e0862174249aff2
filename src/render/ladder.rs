//! One ladder for every Period, for players that join Periods by Representation id.

use std::hash::BuildHasher;

use compact_str::CompactString;

use super::ad_period::dress;
use super::text;
use crate::format::mpd::{
    AdaptationSet, ContentType, Period, Representation, Rung, SetLayout, codec_family, order,
};
use crate::format::time::Time;
use crate::format::xml::Element;
use crate::splice::Preference;

/// The audio, video and text that a Period of the content offers.
pub(super) struct Ladder {
    sets: Vec<LadderSet>,
    /// Whether the proxy can serve an empty text track.
    proxied: bool,
    /// Equal for equal ladders.
    pub key: u64,
}

#[derive(Hash)]
struct LadderSet {
    layout: SetLayout,
    /// `@label`, which is not the standard's, but names a track in video.js.
    label: Option<CompactString>,
    trick_mode: Option<Element>,
    tracks: Vec<(CompactString, Rung)>,
}

impl Ladder {
    /// What `period` offers in a part that starts at `time`.
    pub fn of(period: &Period, time: Time, proxied: bool) -> Self {
        let sets: Vec<_> = period.sets.iter().filter_map(|set| LadderSet::of(set, time)).collect();
        let key = foldhash::quality::FixedState::default().hash_one((&sets, proxied));
        Self { sets, proxied, key }
    }

    /// Whether `period` has just these sets and ids already.
    pub fn is_of(&self, period: &Period) -> bool {
        let sets = || period.sets.iter().filter(|set| is_on_ladder(set));
        let is_same = |(own, set): (&LadderSet, &AdaptationSet)| {
            own.layout.id == set.id
                && own.layout.lang.as_deref() == set.element.get("lang")
                && own.tracks.iter().map(|(id, _)| id.as_str()).eq(set.representations.iter().map(|r| r.id()))
        };
        sets().count() == self.sets.len() && self.sets.iter().zip(sets()).all(is_same)
    }

    /// Gives `period` this ladder's sets, each filled from the nearest of its own. Its URLs must
    /// be absolute. Text that it lacks is empty for `length`.
    pub fn impose(&self, period: &mut Period, length: Time) {
        if period.sets.is_empty() {
            return;
        }
        let stand_in = |wanted: &LadderSet| match wanted.nearest(&period.sets) {
            Some(source) => Some(wanted.filled_from(source)),
            None if wanted.layout.content_type == ContentType::Text => {
                let in_mp4 = wanted.tracks.iter().any(|(_, rung)| rung.codecs.starts_with("wvtt"));
                Some(wanted.filled_from(&text::empty_set(length, in_mp4, self.proxied)))
            }
            None => None,
        };
        period.sets = self.sets.iter().filter_map(stand_in).collect();
        period.element.take(|e| matches!(e.name.as_str(), "Preselection" | "Subset"));
    }
}

fn is_on_ladder(set: &AdaptationSet) -> bool {
    matches!(set.content_type, ContentType::Video | ContentType::Audio | ContentType::Text)
        && !set.representations.is_empty()
}

impl LadderSet {
    fn of(set: &AdaptationSet, time: Time) -> Option<Self> {
        if !is_on_ladder(set) {
            return None;
        }
        // A layout leaves out what cannot play alone or is not offered now, and a ladder does not.
        let mut offered = set.clone();
        offered.representations.retain(|track| track.is_offered_at(time));
        for track in &mut offered.representations {
            track.absent.clear();
            track.element.remove("dependencyId");
        }
        Some(Self {
            layout: SetLayout::of(&offered)?,
            label: set.element.get("label").map(Into::into),
            trick_mode: set.trick_mode_descriptor().cloned(),
            tracks: offered.representations.iter().map(|r| (r.id().into(), Rung::of(set, r))).collect(),
        })
    }

    /// Text in another language is no stand-in, but any picture or sound is better than a stall.
    fn nearest<'a>(&self, sets: &'a [AdaptationSet]) -> Option<&'a AdaptationSet> {
        let layout = &self.layout;
        let wanted = Preference::of(layout);
        let family = |set: &SetLayout| set.rungs.first().map(|rung| codec_family(&rung.codecs));
        let with_distance = |set: &'a AdaptationSet| {
            let is_usable = set.is_main() || set.content_type == ContentType::Text;
            let own =
                SetLayout::of(set).filter(|own| is_usable && own.content_type == layout.content_type)?;
            let mismatch = wanted.mismatch(&Preference::of(&own))?;
            Some(((mismatch, family(&own) != family(layout), own.id != layout.id), set))
        };
        sets.iter().filter_map(with_distance).min_by_key(|(distance, _)| *distance).map(|(_, set)| set)
    }

    fn filled_from(&self, source: &AdaptationSet) -> AdaptationSet {
        let tracks = self.tracks.iter().filter_map(|(id, rung)| stand_in_track(source, id, rung));
        let mut set = AdaptationSet {
            element: source.element.clone(),
            id: source.id.clone(),
            content_type: source.content_type,
            links: Vec::new(),
            representations: tracks.collect(),
        };
        dress(&mut set, &self.layout);
        let element = &mut set.element;
        for name in ["label", "minBandwidth", "maxBandwidth"] {
            element.remove(name);
        }
        if let Some(label) = &self.label {
            element.set("label", label);
        }
        if let Some(descriptor) = &self.trick_mode {
            order::insert(element, descriptor.clone());
        }
        set
    }
}

fn plays_alone(track: &Representation) -> bool {
    track.element.get("dependencyId").is_none()
}

/// The nearest rung by codec, then height, then bit rate. It keeps its own codec and size, and
/// takes the content's `@bandwidth`, since video.js ranks the whole title by its first Period's.
fn stand_in_track(source: &AdaptationSet, id: &str, wanted: &Rung) -> Option<Representation> {
    let distance = |track: &&Representation| {
        let own = Rung::of(source, track);
        (
            codec_family(&own.codecs) != codec_family(&wanted.codecs),
            own.height.zip(wanted.height).map(|(own, wanted)| own.abs_diff(wanted)),
            own.bandwidth.abs_diff(wanted.bandwidth),
        )
    };
    let alone = source.representations.iter().filter(|track| plays_alone(track));
    let mut track = alone.min_by_key(distance)?.clone();
    track.rename(id);
    track.element.remove("mediaStreamStructureId");
    if wanted.bandwidth > 0 {
        track.element.set("bandwidth", wanted.bandwidth);
    }
    Some(track)
}
