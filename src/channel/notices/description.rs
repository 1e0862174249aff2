//! A break as the API shows it. The doc comments here are published in the OpenAPI document.

use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::channel::{BreakName, Identity};
use crate::format::conditions::Conditions;
use crate::format::time::Time;
use crate::splice::Snapshot;
use crate::splice::breaks::{Blackout, Break, Cue, Mode, Source};

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[schema(as = Break)]
pub struct BreakDescription {
    /// The same on every replica.
    pub id: String,
    pub channel: String,
    /// Its path, with the query that picks its content.
    pub stream: String,
    #[schema(inline)]
    pub state: BreakState,
    #[schema(inline)]
    start: Start,
    /// The start on the origin's MPD timeline.
    presentation_time: f64,
    /// Null while unknown.
    #[schema(required)]
    duration: Option<f64>,
    mode: ModeName,
    #[schema(inline)]
    source: SourceName,
    #[schema(required)]
    cue: Option<CueDescription>,
    /// Only a blackout for an audience, or with an alternate, has this.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(inline, nullable = false)]
    blackout: Option<BlackoutDescription>,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
struct BlackoutDescription {
    /// That of its `[[blackout]]`. Null if it was booked.
    #[schema(required)]
    name: Option<String>,
    #[schema(schema_with = viewer_schema)]
    viewer: Conditions,
    /// Without its query.
    #[schema(required)]
    alternate: Option<String>,
    replay: bool,
}

fn viewer_schema() -> utoipa::openapi::ObjectBuilder {
    Conditions::api_schema("The conditions on a viewer's facts.")
}

/// Only events say `cancelled`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BreakState {
    Coming,
    Current,
    Past,
    OnDemand,
    Cancelled,
}

/// RFC 3339 if live, else seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(untagged)]
enum Start {
    Instant(Timestamp),
    Seconds(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = Mode)]
pub enum ModeName {
    Auto,
    Replace,
    Insert,
    Remove,
    Split,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum SourceName {
    Cue,
    Rules,
    Scheduled,
    Blackout,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[schema(as = Cue)]
struct CueDescription {
    #[schema(inline)]
    command: Command,
    #[schema(required, format = Int64)]
    event_id: Option<u32>,
    #[schema(required)]
    segmentation_type_id: Option<u8>,
    /// The `scte.*` URL variables, without the prefix.
    #[schema(value_type = BTreeMap<String, String>)]
    scte: Map<String, Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Command {
    SpliceInsert,
    TimeSignal,
}

pub fn describe(channel: &str, stream: &Identity, ad_break: &Break, snapshot: &Snapshot) -> BreakDescription {
    let live = snapshot.window.is_some();
    let signal = &ad_break.signal;
    let state = if !live {
        BreakState::OnDemand
    } else if ad_break.opening.is_none() {
        BreakState::Coming
    } else if ad_break.end.is_none() {
        BreakState::Current
    } else {
        BreakState::Past
    };
    let start = match snapshot.mpd.availability_start_time {
        Some(anchor) if live => Start::Instant(ad_break.start().after(anchor)),
        _ => Start::Seconds(ad_break.start().as_secs_f64()),
    };
    let duration = match ad_break.end {
        Some(end) => Some(end - ad_break.start()),
        None if signal.duration().is_some() => Some(signal.end - signal.start),
        None => None,
    };
    BreakDescription {
        id: BreakName { title: stream.title.clone(), id: ad_break.id }.to_string(),
        channel: channel.to_owned(),
        stream: stream.name.to_string(),
        state,
        start,
        presentation_time: ad_break.start().as_secs_f64(),
        duration: duration.map(|duration| duration.max(Time::ZERO).as_secs_f64()),
        mode: ad_break.mode.into(),
        source: match signal.source {
            Source::Cue(_) => SourceName::Cue,
            Source::Rules => SourceName::Rules,
            Source::Scheduled => SourceName::Scheduled,
            Source::Blackout => SourceName::Blackout,
        },
        cue: signal.cue().map(CueDescription::from),
        blackout: snapshot.find_blackout(ad_break.id).map(|Blackout { terms, .. }| BlackoutDescription {
            name: terms.name.as_deref().map(str::to_owned),
            viewer: terms.viewer.clone(),
            alternate: terms
                .alternate
                .as_ref()
                .and_then(|alternate| Some(alternate.split('?').next()?.to_owned())),
            replay: terms.replay,
        }),
    }
}

impl From<Mode> for ModeName {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Auto => Self::Auto,
            Mode::Replace => Self::Replace,
            Mode::Insert => Self::Insert,
            Mode::Remove => Self::Remove,
            Mode::Split => Self::Split,
        }
    }
}

impl From<&Cue> for CueDescription {
    fn from(cue: &Cue) -> Self {
        Self {
            command: if cue.segmentation_type.is_some() {
                Command::TimeSignal
            } else {
                Command::SpliceInsert
            },
            event_id: cue.event_id,
            segmentation_type_id: cue.segmentation_type,
            scte: cue.variables.iter().map(|(name, value)| (name.clone(), value.as_str().into())).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::splice::breaks::CueKind;

    #[test]
    fn the_api_and_inspect_show_a_cue_alike() {
        let bare = Cue::new(Time::ZERO, CueKind::Out);
        let variables = vec![("upid".into(), "x".into()), ("avail_num".into(), "1".into())];
        let full = Cue { segmentation_type: Some(0x34), event_id: Some(u32::MAX), variables, ..bare.clone() };
        for cue in [bare, full] {
            assert_eq!(
                serde_json::to_string(&CueDescription::from(&cue)).unwrap(),
                cue.to_json().to_string()
            );
        }
    }
}
