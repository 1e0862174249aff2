//! Reads the XML form of a cue. An absent attribute is zero or false, as packagers omit many.

use std::str::FromStr;

use jiff::Timestamp;

use super::{
    BreakDuration, DeliveryRestrictions, Position, Scte35Error, SegmentationDescriptor, SpliceCommand,
    SpliceEvent, SpliceInfoSection, Upid, from_base64, from_hex,
};
use crate::format::time::{Ticks, parse_date_time};
use crate::format::xml::{Element, token};

type Read<T> = Result<T, Scte35Error>;

impl SpliceInfoSection {
    /// Reads a `SpliceInfoSection` element.
    pub fn from_xml(section: &Element) -> Read<Self> {
        let command = section.elements().find_map(|child| command(child).transpose());
        Ok(Self {
            pts_adjustment: ticks(section, "ptsAdjustment")?.unwrap_or_default(),
            tier: number(section, "tier")?.unwrap_or(0xfff),
            command: command.ok_or(Scte35Error::NoCommand)??,
            segmentation_descriptors: section
                .all("SegmentationDescriptor")
                .map(segmentation)
                .collect::<Read<_>>()?,
            other_descriptors: Vec::new(),
        })
    }
}

fn command(element: &Element) -> Read<Option<SpliceCommand>> {
    Ok(Some(match element.local_name().to_ascii_lowercase().as_str() {
        "splicenull" => SpliceCommand::Null,
        "spliceschedule" => {
            let events = element.all("Event").map(|entry| event(entry, utc_splice_time));
            SpliceCommand::Schedule(events.collect::<Read<_>>()?)
        }
        "spliceinsert" => SpliceCommand::Insert(event(element, splice_time)?),
        "timesignal" => SpliceCommand::TimeSignal { pts_time: splice_time(element)? },
        "bandwidthreservation" => SpliceCommand::BandwidthReservation,
        "privatecommand" => {
            let text = element.child("PrivateBytes").map(Element::text).unwrap_or_default();
            SpliceCommand::Private {
                identifier: number(element, "identifier")?.unwrap_or_default(),
                bytes: from_hex(&token(&text)).ok_or_else(|| invalid("PrivateBytes".into(), &text))?,
            }
        }
        _ => return Ok(None),
    }))
}

fn event<T: Default>(element: &Element, time: fn(&Element) -> Read<Option<T>>) -> Read<SpliceEvent<T>> {
    let event_id = number(element, "spliceEventId")?.unwrap_or_default();
    if flag(element, "spliceEventCancelIndicator")? {
        return Ok(SpliceEvent { event_id, cancel: true, ..SpliceEvent::default() });
    }
    let break_duration = match element.child("BreakDuration") {
        Some(child) => {
            let auto_return = flag(child, "autoReturn")?;
            ticks(child, "duration")?.map(|duration| BreakDuration { auto_return, duration })
        }
        None => None,
    };
    Ok(SpliceEvent {
        event_id,
        cancel: false,
        out_of_network: flag(element, "outOfNetworkIndicator")?,
        immediate: flag(element, "spliceImmediateFlag")?,
        time: time(element.child("Program").unwrap_or(element))?,
        components: components(element, time)?,
        break_duration,
        unique_program_id: number(element, "uniqueProgramId")?.unwrap_or_default(),
        avail_num: number(element, "availNum")?.unwrap_or_default(),
        avails_expected: number(element, "availsExpected")?.unwrap_or_default(),
    })
}

fn segmentation(element: &Element) -> Read<SegmentationDescriptor> {
    // Some packagers borrow the name that `SpliceInsert` uses.
    let event_id = number(element, "segmentationEventId")?.or(number(element, "spliceEventId")?).unwrap_or(0);
    if flag(element, "segmentationEventCancelIndicator")? {
        return Ok(SegmentationDescriptor { event_id, cancel: true, ..SegmentationDescriptor::default() });
    }
    // Some put on the UPID element what follows the UPID in the binary form.
    let byte = |name| {
        let mut holders = std::iter::once(element).chain(element.all("SegmentationUpid"));
        holders.find_map(|holder| number::<u8>(holder, name).transpose()).transpose()
    };
    let position = |num, expected| -> Read<_> {
        let expected = byte(expected)?.unwrap_or_default();
        Ok(byte(num)?.map(|num| Position { num, expected }))
    };
    Ok(SegmentationDescriptor {
        event_id,
        cancel: false,
        type_id: byte("segmentationTypeId")?.unwrap_or_default(),
        duration: ticks(element, "segmentationDuration")?,
        restrictions: element.child("DeliveryRestrictions").map(restrictions).transpose()?,
        components: components(element, |child| Ok(ticks(child, "ptsOffset")?.unwrap_or_default()))?,
        upid: descriptor_upid(element)?,
        segment: position("segmentNum", "segmentsExpected")?.unwrap_or_default(),
        sub_segment: position("subSegmentNum", "subSegmentsExpected")?,
    })
}

fn restrictions(element: &Element) -> Read<DeliveryRestrictions> {
    Ok(DeliveryRestrictions {
        web_delivery_allowed: flag(element, "webDeliveryAllowedFlag")?,
        no_regional_blackout: flag(element, "noRegionalBlackoutFlag")?,
        archive_allowed: flag(element, "archiveAllowedFlag")?,
        device_restrictions: number(element, "deviceRestrictions")?.unwrap_or_default(),
    })
}

/// One element is a UPID and several are a MID. With none, it may be an attribute.
fn descriptor_upid(descriptor: &Element) -> Read<Upid> {
    let parts: Vec<_> = descriptor.all("SegmentationUpid").collect();
    match parts[..] {
        [] => upid(descriptor, descriptor.get_loosely("segmentationUpid").unwrap_or_default()),
        [only] => upid(only, &only.text()),
        _ => {
            let mut bytes = Vec::new();
            for element in parts {
                let text = element.text();
                let part = upid(element, &text)?;
                let length = u8::try_from(part.bytes.len());
                bytes
                    .extend([part.upid_type, length.map_err(|_| invalid("SegmentationUpid".into(), &text))?]);
                bytes.extend(part.bytes);
            }
            Ok(Upid { upid_type: Upid::MID, bytes })
        }
    }
}

fn upid(element: &Element, text: &str) -> Read<Upid> {
    let upid_type = number(element, "segmentationUpidType")?.unwrap_or_default();
    let format = element.get_loosely("segmentationUpidFormat").map(|name| token(name).to_ascii_lowercase());
    // ISCI, Ad-ID and TID are text of a fixed length, which may look like hex.
    let fixed_text = matches!((upid_type, text.len()), (0x02, 8) | (0x03 | 0x07, 12));
    let decoded = match format.as_deref() {
        Some("base-64" | "base64") => from_base64(&token(text)),
        Some("hexbinary") => from_hex(&token(text)),
        None if !fixed_text => from_hex(&token(text)),
        _ => None,
    };
    // A UPID that does not decode is kept as written: it is no reason to lose a break.
    let mut bytes = decoded.unwrap_or_else(|| text.into());
    if upid_type == Upid::MPU
        && let Ok(Some(identifier)) = number::<u32>(element, "formatIdentifier")
        && !bytes.starts_with(&identifier.to_be_bytes())
    {
        bytes.splice(..0, identifier.to_be_bytes());
    }
    Ok(Upid { upid_type, bytes })
}

fn components<T>(parent: &Element, time: impl Fn(&Element) -> Read<T>) -> Read<Vec<(u8, T)>> {
    let component = |child| Ok((number(child, "componentTag")?.unwrap_or_default(), time(child)?));
    parent.all("Component").map(component).collect()
}

fn splice_time(parent: &Element) -> Read<Option<Ticks>> {
    parent.child("SpliceTime").map_or(Ok(None), |time| ticks(time, "ptsTime"))
}

fn utc_splice_time(element: &Element) -> Read<Option<Timestamp>> {
    attribute(element, "utcSpliceTime", |text| parse_date_time(text).ok())
}

fn ticks(element: &Element, name: &str) -> Read<Option<Ticks>> {
    Ok(number::<u64>(element, name)?.map(Ticks::from))
}

/// Decimal, as the schema has it, or `0x34`, as the standard's tables do.
fn number<T: FromStr + TryFrom<u64>>(element: &Element, name: &str) -> Read<Option<T>> {
    attribute(element, name, |text| match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok()?.try_into().ok(),
        None => text.parse().ok(),
    })
}

fn flag(element: &Element, name: &str) -> Read<bool> {
    let value = attribute(element, name, |text| match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    });
    Ok(value?.unwrap_or_default())
}

fn attribute<T>(element: &Element, name: &str, read: impl Fn(&str) -> Option<T>) -> Read<Option<T>> {
    let text = element.get_loosely(name).map(token).filter(|text| !text.is_empty());
    text.map(|text| read(&text).ok_or_else(|| invalid(format!("{}@{name}", element.local_name()), &text)))
        .transpose()
}

fn invalid(place: String, value: &str) -> Scte35Error {
    Scte35Error::Value { place, value: value.chars().take(60).collect() }
}
