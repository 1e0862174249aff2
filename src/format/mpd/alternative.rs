//! Alternative MPD events and List MPDs (ISO/IEC 23009-1, 6th edition, 5.16).

use super::attributes::Attributes;
use super::event::{Event, EventStream};
use super::period::Period;
use super::{Mpd, MpdError};
use crate::format::time::Time;

pub const LIST_PROFILE: &str = "urn:mpeg:dash:profile:list:2024";

/// Whether an alternative presentation lengthens the timeline or takes the content's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AlternativeKind {
    Insert,
    Replace,
}

impl AlternativeKind {
    pub const ALL: [Self; 2] = [Self::Insert, Self::Replace];

    /// `None` for a stream of other events.
    pub fn of(stream: &EventStream) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| stream.id.scheme == kind.scheme())
    }

    pub fn scheme(self) -> &'static str {
        match self {
            Self::Insert => "urn:mpeg:dash:event:alternativeMPD:insert:2025",
            Self::Replace => "urn:mpeg:dash:event:alternativeMPD:replace:2025",
        }
    }

    /// The name of the Event's child.
    pub fn element(self) -> &'static str {
        match self {
            Self::Insert => "InsertPresentation",
            Self::Replace => "ReplacePresentation",
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Replace => "replace",
        }
    }
}

/// What one Alternative MPD event says.
#[derive(Clone, Debug)]
pub struct Alternative {
    pub kind: AlternativeKind,
    pub start: Time,
    /// For how long it may still start.
    pub duration: Option<Time>,
    /// The resolution URL, as written.
    pub uri: String,
    pub earliest_resolution: Option<Time>,
    pub max_duration: Option<Time>,
    pub return_offset: Option<Time>,
    pub skip_after: Option<Time>,
    /// 1: a seek past it still plays it. 2: only if it is the last one passed.
    pub no_jump: u64,
    /// It revises the event of the same id.
    pub is_update: bool,
}

impl Alternative {
    /// `event` is one of `stream`, which is of that kind.
    pub fn read(kind: AlternativeKind, stream: &EventStream, event: &Event) -> Result<Self, MpdError> {
        let invalid = |place: String, cause: &str| MpdError::Invalid { place, cause: cause.into() };
        let name = kind.element();
        let element =
            event.element.child(name).ok_or_else(|| invalid("Event".into(), &format!("it has no {name}")))?;
        let uri = element.get("uri").map(str::trim).filter(|uri| !uri.is_empty());
        let time = |attribute: &str| match element.ticks(attribute)? {
            Some(ticks) if ticks.0 < 0 => Err(invalid(format!("{name}@{attribute}"), "it is negative")),
            ticks => Ok(ticks.map(|ticks| stream.timescale.time(ticks))),
        };
        let no_jump = element.number("noJump")?.unwrap_or_default();
        if no_jump > 2 {
            return Err(invalid(format!("{name}@noJump"), "it is not 0, 1 or 2"));
        }
        Ok(Self {
            kind,
            start: event.time.ok_or_else(|| invalid("Event".into(), "its time cannot be read"))?,
            duration: event.duration,
            uri: uri.ok_or_else(|| invalid(name.into(), "it has no @uri"))?.to_owned(),
            earliest_resolution: time("earliestResolutionTimeOffset")?,
            max_duration: time("maxDuration")?,
            return_offset: time("returnOffset")?,
            skip_after: element.duration("skipAfter")?,
            no_jump,
            is_update: event.element.get("status") == Some("update"),
        })
    }
}

impl Period {
    /// Its Alternative MPD events, each as it was read.
    pub fn alternatives(&self) -> impl Iterator<Item = (&Event, Result<Alternative, MpdError>)> {
        let streams =
            self.event_streams.iter().filter_map(|stream| Some((AlternativeKind::of(stream)?, stream)));
        streams.flat_map(|(kind, stream)| {
            stream.events.iter().map(move |event| (event, Alternative::read(kind, stream, event)))
        })
    }

    /// The URL of the MPD that stands for it in a List MPD, as written.
    pub fn imported_mpd(&self) -> Option<String> {
        Some(self.element.child("ImportedMPD")?.text())
    }
}

impl Mpd {
    pub fn is_list(&self) -> bool {
        self.element.get("type") == Some("list")
    }
}
