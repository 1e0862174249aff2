//! A cue as JSON and as text for people.

use std::fmt;

use serde_json::{Value, json};

use super::{SegmentationDescriptor, SpliceCommand, SpliceEvent, SpliceInfoSection, Upid, to_hex};
use crate::format::time::{Ticks, Timescale};

impl SpliceInfoSection {
    /// Times are 90 kHz ticks, before `pts_adjustment`. What the cue does not carry is `null`.
    pub fn to_json(&self) -> Value {
        let (command_type, command_name) = self.command.type_and_name();
        let mut fields = json!({
            "command_type": command_type,
            "command_name": command_name,
            "tier": self.tier,
            "pts_adjustment": self.pts_adjustment,
            "pts_time": self.pts_time(),
        });
        let own = match &self.command {
            SpliceCommand::Schedule(events) => {
                let entry = |event: &SpliceEvent<_>| {
                    merged(json!({ "utc_splice_time": event.time }), event_json(Some(event)))
                };
                json!({ "events": events.iter().map(entry).collect::<Value>() })
            }
            SpliceCommand::Private { identifier, bytes } => {
                json!({ "identifier": identifier, "private_bytes": to_hex(bytes) })
            }
            _ => Value::Null,
        };
        fields = merged(merged(fields, event_json(self.splice_insert())), own);
        let others =
            self.other_descriptors.iter().map(|d| json!({ "tag": d.tag, "bytes": to_hex(&d.bytes) }));
        fields["segmentation_descriptors"] =
            self.segmentation_descriptors.iter().map(segmentation_json).collect();
        fields["other_descriptors"] = others.collect();
        fields
    }
}

fn merged(mut first: Value, second: Value) -> Value {
    if let (Value::Object(first), Value::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}

fn event_json<T: serde::Serialize>(event: Option<&SpliceEvent<T>>) -> Value {
    let live = event.filter(|event| !event.cancel);
    let break_duration = live.and_then(|event| event.break_duration);
    json!({
        "splice_event_id": event.map(|event| event.event_id),
        "cancel": event.map(|event| event.cancel),
        "out_of_network": live.map(|event| event.out_of_network),
        "splice_immediate": live.map(|event| event.immediate),
        "components": live.map(|event| components_json(&event.components, "time")),
        "break_duration": break_duration.map(|length| length.duration),
        "auto_return": break_duration.map(|length| length.auto_return),
        "unique_program_id": live.map(|event| event.unique_program_id),
        "avail_num": live.map(|event| event.avail_num),
        "avails_expected": live.map(|event| event.avails_expected),
    })
}

fn components_json<T: serde::Serialize>(components: &[(u8, T)], time_name: &str) -> Value {
    components.iter().map(|(tag, time)| json!({ "tag": tag, time_name: time })).collect()
}

fn segmentation_json(descriptor: &SegmentationDescriptor) -> Value {
    let live = Some(descriptor).filter(|descriptor| !descriptor.cancel);
    let upid =
        |upid: &Upid| json!({ "type": upid.upid_type, "hex": to_hex(&upid.bytes), "text": upid.text() });
    json!({
        "event_id": descriptor.event_id,
        "cancel": descriptor.cancel,
        "type_id": live.map(|d| d.type_id),
        "type_name": live.map(|d| type_name(d.type_id)),
        "duration": descriptor.duration,
        "upid_type": live.map(|d| d.upid.upid_type),
        "upids": live.map(|d| d.upid.parts().iter().map(upid).collect::<Value>()),
        "segment_num": live.map(|d| d.segment.num),
        "segments_expected": live.map(|d| d.segment.expected),
        "sub_segment_num": descriptor.sub_segment.map(|position| position.num),
        "sub_segments_expected": descriptor.sub_segment.map(|position| position.expected),
        "components": live.map(|d| components_json(&d.components, "pts_offset")),
        "delivery_restrictions": descriptor.restrictions.map(|restrictions| json!({
            "web_delivery_allowed": restrictions.web_delivery_allowed,
            "no_regional_blackout": restrictions.no_regional_blackout,
            "archive_allowed": restrictions.archive_allowed,
            "device_restrictions": restrictions.device_restrictions,
        })),
    })
}

/// The fields of the JSON form that are present, one a line, so the two never disagree.
impl fmt::Display for SpliceInfoSection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.command.type_and_name().1)?;
        write_fields(f, &self.to_json(), 2)
    }
}

fn write_fields(f: &mut fmt::Formatter<'_>, object: &Value, indent: usize) -> fmt::Result {
    const VALUE_COLUMN: usize = 28;
    let width = VALUE_COLUMN.saturating_sub(indent);
    for (name, value) in object.as_object().into_iter().flatten() {
        let shown = match (name.as_str(), value, value.as_u64()) {
            (_, Value::Null, _) | ("command_name", ..) => continue,
            (_, Value::Array(_) | Value::Object(_), _) => {
                let list = value.as_array();
                let heading = if list.is_some() { name.trim_end_matches('s') } else { name };
                for item in list.map_or(std::slice::from_ref(value), Vec::as_slice) {
                    write!(f, "\n{:indent$}{heading}", "")?;
                    write_fields(f, item, indent + 2)?;
                }
                continue;
            }
            (
                "pts_adjustment" | "pts_time" | "pts_offset" | "time" | "break_duration" | "duration",
                _,
                Some(ticks),
            ) => {
                format!("{} s ({ticks} ticks)", Timescale::MPEG.time(Ticks::from(ticks)))
            }
            ("command_type" | "type_id" | "upid_type" | "type" | "tag" | "tier", _, Some(code)) => {
                format!("{code:#04x}")
            }
            // JSON's quoting keeps a cue's control characters away from the terminal.
            _ => value.to_string(),
        };
        write!(f, "\n{:indent$}{name:width$} {shown}", "")?;
    }
    Ok(())
}

impl SpliceCommand {
    fn type_and_name(&self) -> (u8, &'static str) {
        match self {
            Self::Null => (0x00, "Splice Null"),
            Self::Schedule(_) => (0x04, "Splice Schedule"),
            Self::Insert(_) => (0x05, "Splice Insert"),
            Self::TimeSignal { .. } => (0x06, "Time Signal"),
            Self::BandwidthReservation => (0x07, "Bandwidth Reservation"),
            Self::Private { .. } => (0xff, "Private Command"),
        }
    }
}

fn type_name(type_id: u8) -> String {
    // Most types come in pairs: an even start and an odd end.
    let pair = match type_id & !1 {
        0x10 => "Program",
        0x20 => "Chapter",
        0x22 => "Break",
        0x24 => "Opening Credit",
        0x26 => "Closing Credit",
        0x30 => "Provider Advertisement",
        0x32 => "Distributor Advertisement",
        0x34 => "Provider Placement Opportunity",
        0x36 => "Distributor Placement Opportunity",
        0x38 => "Provider Overlay Placement Opportunity",
        0x3a => "Distributor Overlay Placement Opportunity",
        0x3c => "Provider Promo",
        0x3e => "Distributor Promo",
        0x40 => "Unscheduled Event",
        0x42 => "Alternate Content Opportunity",
        0x44 => "Provider Ad Block",
        0x46 => "Distributor Ad Block",
        0x50 => "Network",
        _ => return unpaired_type_name(type_id).into(),
    };
    format!("{pair} {}", if type_id & 1 == 0 { "Start" } else { "End" })
}

fn unpaired_type_name(type_id: u8) -> &'static str {
    match type_id {
        0x00 => "Not Indicated",
        0x01 => "Content Identification",
        0x02 => "Private",
        0x12 => "Program Early Termination",
        0x13 => "Program Breakaway",
        0x14 => "Program Resumption",
        0x15 => "Program Runover Planned",
        0x16 => "Program Runover Unplanned",
        0x17 => "Program Overlap Start",
        0x18 => "Program Blackout Override",
        0x19 => "Program Join",
        0x1a => "Program Immediate Resumption",
        _ => "Reserved",
    }
}
