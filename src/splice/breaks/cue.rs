//! Events to cues: which start a break, which end one and which cancel one.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::SAME_INSTANT;
use crate::format::mpd::{Event, Mpd};
use crate::format::scte35::SpliceInfoSection;
use crate::format::time::{Time, Timescale};

const SCTE_35: &str = "urn:scte:scte35:";
const ADOBE_SIMPLE: &str = "urn:com:adobe:dpi:simple:";
const MAX_WARNINGS: usize = 100;
/// How many coming cues, and how many new ones, one refresh compares.
const MAX_MOVES: usize = 256;

/// In the order in which cues of one instant apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CueKind {
    In,
    Out,
    Cancel,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cue {
    pub time: Time,
    pub kind: CueKind,
    /// The segmentation type that starts the pair; `None` for a `splice_insert`.
    pub segmentation_type: Option<u8>,
    /// From the payload, since the Event's own id changes between refreshes.
    pub event_id: Option<u32>,
    pub duration: Option<Time>,
    /// When a cancel withdrew it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cancelled: Option<Time>,
    /// The `scte.*` URL variables of a cue-out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub variables: Vec<(String, String)>,
}

/// A cue that a later message has put at another time.
pub struct Move {
    pub from: Cue,
    pub to: Cue,
}

pub struct CueReader<'a> {
    /// The segmentation types that start a break.
    pub types: &'a [u8],
    /// A live break cannot be zero seconds long, so there zero means unknown.
    pub live: bool,
}

impl CueReader<'_> {
    /// Every cue in the MPD's events, which are marked, and a warning for each that was unreadable.
    pub fn read(&self, mpd: &mut Mpd) -> (Vec<Cue>, Vec<String>) {
        let (mut cues, mut warnings) = (Vec::new(), Vec::new());
        for period in &mut mpd.periods {
            for stream in &mut period.event_streams {
                let scheme = stream.id.scheme.to_ascii_lowercase();
                if !scheme.starts_with(SCTE_35) && !scheme.starts_with(ADOBE_SIMPLE) {
                    continue;
                }
                if stream.in_media_time {
                    let cause = "its times are media time with no presentationTimeOffset, and are read so";
                    warnings.push(format!("Period {}, EventStream {scheme}: {cause}", period.id));
                }
                for event in &mut stream.events {
                    match self.of_event(event, scheme.starts_with(ADOBE_SIMPLE)) {
                        Ok(found) => {
                            event.is_cue = !found.is_empty();
                            cues.extend(found);
                        }
                        Err(cause) if warnings.len() < MAX_WARNINGS => {
                            let id = event.element.get("id").unwrap_or("with no id");
                            warnings.push(format!("Period {}, Event {id} is ignored: {cause}", period.id));
                        }
                        Err(_) => {}
                    }
                }
            }
        }
        (cues, warnings)
    }

    fn of_event(&self, event: &Event, simple: bool) -> Result<Vec<Cue>, String> {
        let time = event.time.ok_or("its presentationTime or its stream's timescale is not a number")?;
        match SpliceInfoSection::decode_within(&event.element) {
            Ok(section) => Ok(self.of_section(&section, time, event.duration)),
            // In Adobe's simple scheme the Event is the whole cue.
            Err(_) if simple => {
                Ok(vec![Cue { duration: self.known(event.duration), ..Cue::new(time, CueKind::Out) }])
            }
            Err(error) => Err(error.to_string()),
        }
    }

    /// `time` and `duration` are those of the Event or `emsg` box: the payload's PTS is another clock.
    pub fn of_section(&self, section: &SpliceInfoSection, time: Time, duration: Option<Time>) -> Vec<Cue> {
        let out = |own: Option<_>, index| Cue {
            duration: self.known(duration).or(self.known(own.map(|ticks| Timescale::MPEG.time(ticks)))),
            variables: section.variables(index),
            ..Cue::new(time, CueKind::Out)
        };
        if let Some(insert) = section.splice_insert() {
            let cue = match (insert.cancel, insert.out_of_network) {
                (true, _) => Cue::new(time, CueKind::Cancel),
                (_, true) => out(insert.break_duration.map(|stated| stated.duration), None),
                (_, false) => Cue::new(time, CueKind::In),
            };
            return vec![Cue { event_id: Some(insert.event_id), ..cue }];
        }
        let cues = section.segmentation_descriptors.iter().enumerate().filter_map(|(index, descriptor)| {
            // Each end type is its start type plus one (SCTE 35, table 23).
            let (own, before) = (descriptor.type_id, descriptor.type_id.wrapping_sub(1));
            let (cue, start_type) = match () {
                () if descriptor.cancel => (Cue::new(time, CueKind::Cancel), 0),
                () if self.types.contains(&own) => (out(descriptor.duration, Some(index)), own),
                () if self.types.contains(&before) => (Cue::new(time, CueKind::In), before),
                () => return None,
            };
            Some(Cue { segmentation_type: Some(start_type), event_id: Some(descriptor.event_id), ..cue })
        });
        cues.collect()
    }

    fn known(&self, duration: Option<Time>) -> Option<Time> {
        duration.filter(|&duration| !self.live || duration > Time::ZERO)
    }
}

impl Cue {
    pub fn new(time: Time, kind: CueKind) -> Self {
        Self {
            time,
            kind,
            segmentation_type: None,
            event_id: None,
            duration: None,
            cancelled: None,
            variables: Vec::new(),
        }
    }

    /// As `inspect` and the API show it.
    pub fn to_json(&self) -> serde_json::Value {
        let variables = self.variables.iter().map(|(name, value)| (name.clone(), value.as_str().into()));
        serde_json::json!({
            "command": if self.segmentation_type.is_some() { "time_signal" } else { "splice_insert" },
            "event_id": self.event_id,
            "segmentation_type_id": self.segmentation_type,
            "scte": variables.collect::<serde_json::Map<_, _>>(),
        })
    }

    /// What stays the same when a cue is repeated in a later refresh.
    pub fn identity(&self) -> (Time, CueKind, Option<u8>, Option<u32>) {
        (self.time, self.kind, self.segmentation_type, self.event_id)
    }

    /// `splice_event_id` and `segmentation_event_id` are separate spaces.
    pub(super) fn has_event_of(&self, other: &Self) -> bool {
        self.event_id.is_some()
            && self.event_id == other.event_id
            && self.segmentation_type.is_some() == other.segmentation_type.is_some()
    }

    /// Withdraws each known cue at or after `edge` that one of `seen` replaces. Call before
    /// [`Cue::merge`].
    pub fn withdraw_replaced(known: &mut Vec<Self>, seen: &[Self], edge: Time) -> Vec<Move> {
        let is_new = |cue: &&Self| known.binary_search_by_key(&cue.identity(), Self::identity).is_err();
        let mut new: Vec<&Self> = seen.iter().rev().filter(is_new).take(MAX_MOVES).collect();
        let mut moves = Vec::new();
        if new.is_empty() {
            return moves;
        }
        let listed: HashSet<_> = seen.iter().map(Self::identity).collect();
        let first_coming = known.partition_point(|cue| cue.time < edge);
        for index in (first_coming..known.len().min(first_coming + MAX_MOVES)).rev() {
            let old = &mut known[index];
            let is_listed = listed.contains(&old.identity());
            let replacements = (0..new.len()).filter(|&at| new[at].replaces(old, is_listed));
            let Some(nearest) = replacements.min_by_key(|&at| (new[at].time - old.time).abs()) else {
                continue;
            };
            moves.push(Move { from: old.clone(), to: new.remove(nearest).clone() });
            if is_listed {
                // If it were forgotten, the next refresh would take it for the latest message.
                old.cancelled = Some(old.time);
            } else {
                known.remove(index);
            }
        }
        moves
    }

    fn replaces(&self, old: &Self, old_is_listed: bool) -> bool {
        let same_message = self.kind == old.kind
            && self.kind != CueKind::Cancel
            && self.segmentation_type == old.segmentation_type
            && self.has_event_of(old);
        if !same_message || old.cancelled.is_some() {
            return false;
        }
        if !old_is_listed {
            return true;
        }
        // Some encoders give every break one event id, and some repeat a cue with the time that is left.
        let (Some(length), Some(old_length)) = (self.duration, old.duration) else { return false };
        let (end, old_end) = (self.time + length, old.time + old_length);
        self.time < old_end && old.time < end && (end - old_end).abs() > SAME_INSTANT
    }

    /// Adds newly seen cues to the known ones, in time order. A repeat updates its length.
    ///
    /// A cancel is applied once, as it arrives, so that it cannot reach a later break that reuses
    /// the event id.
    pub fn merge(known: &mut Vec<Self>, mut seen: Vec<Self>, max_duration: Time) {
        const MAX_CUES: usize = 10_000;
        seen.sort_by_key(Self::identity);
        seen.dedup_by_key(|cue| cue.identity());
        seen.truncate(MAX_CUES);
        let old = known.len();
        for cue in seen {
            match known[..old].binary_search_by_key(&cue.identity(), Self::identity) {
                Ok(index) => known[index].duration = cue.duration.or(known[index].duration),
                Err(_) => known.push(cue),
            }
        }
        let cancels: Vec<Self> =
            known[old..].iter().filter(|cue| cue.kind == CueKind::Cancel).cloned().collect();
        known.sort_by_key(Self::identity);
        for cancel in cancels {
            let mut first_end = None;
            for out in known.iter_mut().filter(|cue| cue.kind == CueKind::Out && cue.has_event_of(&cancel)) {
                let end = out.time + out.duration.unwrap_or(max_duration);
                if end >= cancel.time && out.time <= *first_end.get_or_insert(end) {
                    out.cancelled.get_or_insert(cancel.time);
                }
            }
        }
        known.drain(..known.len().saturating_sub(MAX_CUES));
    }
}
