//! Cues: what starts, ends or cancels a break or another segmentation event.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::SAME_INSTANT;
use crate::format::scte35::{DeliveryRestrictions, SegmentationDescriptor};
use crate::format::time::Time;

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
    /// With no length of its own, that of the Event which it shares with others.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at_most: Option<Time>,
    /// When a cancel withdrew it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cancelled: Option<Time>,
    /// The `scte.*` URL variables of a cue-out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub variables: Vec<(String, String)>,
    /// The descriptor of a cue-out. A `splice_insert` can have one too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub segmentation: Option<Segmentation>,
    /// `None` for a message that is for every tier.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tier: Option<u16>,
    /// It starts and ends no break: a programme, a chapter, or a kind of break that the rules leave out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_informative: bool,
}

/// What a segmentation descriptor says of its event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segmentation {
    pub event_id: u32,
    pub type_id: u8,
    /// As text. A MID holds several.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub upids: Vec<String>,
    /// `None` when delivery is not restricted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restrictions: Option<DeliveryRestrictions>,
}

impl Segmentation {
    pub(super) fn of(descriptor: &SegmentationDescriptor) -> Self {
        Self {
            event_id: descriptor.event_id,
            type_id: descriptor.type_id,
            upids: descriptor.upid.texts(),
            restrictions: descriptor.restrictions,
        }
    }
}

/// A cue that a later message has put at another time.
pub struct Move {
    pub from: Cue,
    pub to: Cue,
}

impl Cue {
    pub fn new(time: Time, kind: CueKind) -> Self {
        Self {
            time,
            kind,
            segmentation_type: None,
            event_id: None,
            duration: None,
            at_most: None,
            cancelled: None,
            variables: Vec::new(),
            segmentation: None,
            tier: None,
            is_informative: false,
        }
    }

    pub fn command(&self) -> &'static str {
        if self.segmentation_type.is_some() { "time_signal" } else { "splice_insert" }
    }

    /// As `inspect` and the API show it.
    pub fn to_json(&self) -> serde_json::Value {
        let variables = self.variables.iter().map(|(name, value)| (name.clone(), value.as_str().into()));
        serde_json::json!({
            "command": self.command(),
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

    /// Whether it is a cue-out that no cancel withdrew before it began.
    pub(super) fn is_standing_start(&self) -> bool {
        self.kind == CueKind::Out && self.cancelled.is_none_or(|at| at > self.time + SAME_INSTANT)
    }

    /// Some encoders give a break and the ads in it one id, so the type counts too.
    pub(super) fn is_restated_by(&self, other: &Self) -> bool {
        self.has_event_of(other) && self.segmentation_type == other.segmentation_type
    }

    /// Whether this cue-in names the event of `start`, or of the descriptor in its `splice_insert`.
    pub(super) fn is_own_end_of(&self, start: &Self) -> bool {
        let names = |event: &Segmentation| {
            // One ad's end is not the end of the break whose `splice_insert` began with that ad.
            let is_one_ad = matches!(event.type_id, 0x30 | 0x32) && start.duration.is_some();
            (self.event_id, self.segmentation_type) == (Some(event.event_id), Some(event.type_id))
                && !is_one_ad
        };
        self.is_restated_by(start) || start.segmentation.as_ref().is_some_and(names)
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
        let same_message = self.kind == old.kind && self.kind != CueKind::Cancel && self.is_restated_by(old);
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

    /// Parts `seen` into the cues of breaks and the informative ones. A cancel can be for either.
    pub fn part(seen: Vec<Self>) -> (Vec<Self>, Vec<Self>) {
        let (mut informative, mut of_breaks): (Vec<Self>, Vec<Self>) =
            seen.into_iter().partition(|cue| cue.is_informative);
        let is_segmentation_cancel =
            |cue: &&Self| cue.kind == CueKind::Cancel && cue.segmentation_type.is_some();
        informative.extend(of_breaks.iter().filter(is_segmentation_cancel).cloned());
        // A break that the rules leave out starts nothing, but a cue-in after it is not an earlier cue's.
        let is_break = |cue: &&Self| {
            cue.kind == CueKind::Out
                && cue.segmentation_type.is_some_and(|id| super::reader::KINDS_OF_BREAK.contains(&id))
        };
        let withdrawn = |cue: &Self| Self { cancelled: Some(cue.time), ..cue.clone() };
        of_breaks.extend(informative.iter().filter(is_break).map(withdrawn));
        (of_breaks, informative)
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
                Ok(index) => {
                    let known = &mut known[index];
                    known.duration = cue.duration.or(known.duration);
                    (known.segmentation, known.tier) = (cue.segmentation, cue.tier);
                }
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
